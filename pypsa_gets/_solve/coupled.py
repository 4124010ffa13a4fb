"""Snapshots that storage, ramps, commitment or other constraints tie together.

Each round holds the ties where the best point has them, searches every snapshot by itself, and
solves the whole again under the new topologies.
"""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._dispatch.point import Options, dispatch
from pypsa_gets._dispatch.problem import Problem
from pypsa_gets._grid.rules import Schedule, Topology
from pypsa_gets._model.opf import Opf
from pypsa_gets._runtime.effort import Effort, Stop
from pypsa_gets._runtime.workers import Workers
from pypsa_gets._solve.strategy import improve, relax
from pypsa_gets._solve.sweep import default_trials, prune_all, sweep

LARGEST_WHOLE = 20_000  # coefficients, up to which a search on the whole LP pays too
_ROUND_SHARES = (0.3, 0.4, 0.5, 1.0)  # of the time that is left
_UNTIMED_ROUNDS = 2


def chunks_of(snapshots: int, run_length: int, size: int) -> list[slice]:
    """Spans that one worker solves in turn. They never hang on the number of workers."""
    length = min(round(1.2 * run_length**0.5), 96, max(300_000 * snapshots // size, 1))
    length = (
        snapshots
        if run_length <= 8 and size <= LARGEST_WHOLE
        else max(min(length, -(-run_length // 2)), 1)
    )
    return [slice(start, min(start + length, snapshots)) for start in range(0, snapshots, length)]


def is_light(opf: Opf) -> bool:
    """Whether starting processes would take longer than the work."""
    return opf.size <= (3_000 if opf.grid.can_switch else 200_000)


def improve_coupled(
    workers: Workers, problem: Problem, effort: Effort, hints: Sequence[Schedule] = ()
) -> None:
    opf, grid = problem.opf, problem.opf.grid
    by_snapshot = opf.snapshots > 1 and grid.can_switch and not grid.rules.couple_snapshots
    if not by_snapshot or problem.options.topology_method == "milp":
        improve(problem, effort, hints)
        return
    relax(problem, effort)
    is_small = opf.size <= LARGEST_WHOLE
    rounds = effort.part(0.4) if is_small else effort
    for hint in hints:
        _resolve(problem, hint, None, rounds)
    whole_seconds = 0.0
    for number, share in enumerate(
        _ROUND_SHARES if effort.timed else _ROUND_SHARES[:_UNTIMED_ROUNDS]
    ):
        seconds = share * rounds.seconds - whole_seconds
        if problem.proven or seconds <= 0:
            break
        cost = problem.cost
        schedule, direction = _search_snapshots(
            workers, problem, Effort.lasting(seconds if effort.timed else None, effort.stop), number
        )
        began = time.monotonic()
        if schedule != problem.point.schedule and not _resolve(
            problem, schedule, direction, effort
        ):
            _resolve_in_turn(problem, schedule, direction, rounds)
        whole_seconds = time.monotonic() - began
        if problem.cost >= cost and (is_small or not effort.timed):
            break
    if is_small:
        improve(problem, effort)


def _resolve(problem: Problem, schedule: Schedule, direction: Array | None, effort: Effort) -> bool:
    opf = problem.opf
    if direction is None and opf.grid.has_vids:
        nominal = dispatch(opf.with_integers_at(problem.point.values), schedule, problem.options)
        direction = nominal.direction(opf) if nominal else None
    held = problem.offer(
        dispatch(opf.with_integers_at(problem.point.values), schedule, problem.options, direction)
    )
    if opf.program.integer.any() and effort.seconds > 0:
        return (
            problem.offer(
                dispatch(opf, schedule, problem.options, direction, effort=effort.part(0.2))
            )
            or held
        )
    return held


def _resolve_in_turn(
    problem: Problem, schedule: Schedule, direction: Array | None, effort: Effort
) -> None:
    """Snapshots that each used the same slack of a tie do not fit together. Take them in turn."""
    if not (lp := problem.warm()):
        return
    for snapshot, topology in enumerate(schedule):
        if topology != lp.schedule[snapshot] and effort.seconds > 0:
            signs = lp.direction.copy()
            signs[snapshot] = 0 if direction is None else direction[snapshot]
            lp.move_to(
                (*lp.schedule[:snapshot], topology, *lp.schedule[snapshot + 1 :]),
                signs,
                cutoff=lp.cost,
            )
    problem.adopt(lp)


def _search_snapshots(
    workers: Workers, problem: Problem, effort: Effort, seed: int
) -> tuple[Schedule, Array | None]:
    best = problem.point
    opf = problem.opf.with_integers_at(best.values)
    options = replace(problem.options, topology_method="search", threads=1, seed=seed)
    chunks = chunks_of(opf.snapshots, opf.snapshots, opf.size)
    schedule, direction = list(best.schedule), best.direction(opf)

    def task(number: int, seconds: float | None) -> partial[list[tuple[Topology, Array]]]:
        chunk = chunks[number]
        parts = [opf.select(slice(t, t + 1), best.values) for t in range(chunk.start, chunk.stop)]
        trials = default_trials(parts[0], opf.snapshots)
        return partial(
            _search_held,
            parts,
            schedule[chunk],
            direction[chunk],
            options,
            trials,
            seconds,
            effort.stop,
        )

    for number, found in workers.run(
        task, [c.stop - c.start for c in chunks], effort, is_light(opf)
    ):
        schedule[chunks[number]], direction[chunks[number]] = zip(*found, strict=True)
    return tuple(schedule), direction if opf.grid.has_vids else None


def _search_held(
    parts: list[Opf],
    schedule: list[Topology],
    direction: Array,
    options: Options,
    trials: float,
    seconds: float | None,
    stop: Stop,
) -> list[tuple[Topology, Array]]:
    effort = Effort.lasting(seconds, stop)
    problems = [
        Problem(
            part,
            options,
            dispatch(part, (topology,), options, signs[None] if part.grid.has_vids else None),
        )
        for part, topology, signs in zip(parts, schedule, direction, strict=True)
    ]
    sweep(
        [problem for problem in problems if problem.best],
        effort.part(0.92),
        trials,
        each_alone=False,
    )
    prune_all(problems)
    return [
        (problem.best.schedule[0], problem.best.direction(problem.opf)[0])
        if problem.best
        else (topology, np.asarray(signs))
        for problem, topology, signs in zip(problems, schedule, direction, strict=True)
    ]
