"""Snapshots that storage, ramps, commitment or other constraints tie together.

Each round holds the ties where the best point has them, searches every snapshot by itself, and
solves the whole again under the new topologies.
"""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from pypsa_gets._bounds.relaxation import relax
from pypsa_gets._dispatch.point import Decisions, Options
from pypsa_gets._dispatch.problem import Problem
from pypsa_gets._dispatch.switched import dispatch
from pypsa_gets._grid.actions import Schedule
from pypsa_gets._model.memory import Memory
from pypsa_gets._model.opf import Opf
from pypsa_gets._runtime.effort import Effort, Stop
from pypsa_gets._runtime.workers import Workers
from pypsa_gets._solve.strategy import improve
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
    return opf.size <= (3_000 if opf.grid.can_switch or opf.is_secure else 200_000)


def improve_coupled(
    workers: Workers, problem: Problem, effort: Effort, hints: Sequence[Schedule] = ()
) -> None:
    opf, grid = problem.opf, problem.opf.grid
    by_snapshot = opf.snapshots > 1 and grid.can_ever_switch and not grid.rules.couple_snapshots
    if not by_snapshot or problem.options.topology_method == "milp":
        improve(problem, effort, hints)
        return
    relax(problem, effort)
    is_small = opf.size <= LARGEST_WHOLE
    rounds = effort.part(0.4) if is_small else effort
    for hint in hints:
        _resolve(problem, Decisions(hint), rounds)
    whole_seconds = 0.0
    for number, share in enumerate(
        _ROUND_SHARES if effort.timed else _ROUND_SHARES[:_UNTIMED_ROUNDS]
    ):
        seconds = share * rounds.seconds - whole_seconds
        if problem.proven or seconds <= 0:
            break
        cost = problem.cost
        found = _search_snapshots(
            workers, problem, Effort.lasting(seconds if effort.timed else None, effort.stop), number
        )
        began = time.monotonic()
        is_new = found.schedule != problem.point.schedule or opf.is_secure
        if is_new and not _resolve(problem, found, effort):
            _resolve_in_turn(problem, found, rounds)
        whole_seconds = time.monotonic() - began
        problem.log(f"Ended round {number + 1}")
        if problem.cost >= cost and (is_small or not effort.timed):
            break
    if is_small:
        improve(problem, effort)


def _resolve(problem: Problem, decisions: Decisions, effort: Effort) -> bool:
    opf = problem.opf
    committed = opf.with_integers_at(problem.point.values)
    if decisions.direction is None and opf.has_directions:
        idle = dispatch(committed, decisions, problem.options)
        decisions = idle.decisions(opf) if idle else decisions
    is_taken = problem.offer(dispatch(committed, decisions, problem.options))
    if opf.program.integer.any() and effort.seconds > 0:
        is_taken |= problem.dispatch(decisions, effort.part(0.2))
    return is_taken


def _resolve_in_turn(problem: Problem, decisions: Decisions, effort: Effort) -> None:
    """Snapshots that each used the same slack of a tie do not fit together. Take them in turn."""
    if not (lp := problem.warm()):
        return
    for t, topology in enumerate(decisions.schedule):
        if topology != lp.schedule[t] and effort.seconds > 0:
            parts = lp.decisions.by_snapshot()
            parts[t] = decisions.by_snapshot()[t]
            lp.move_to(replace(Decisions.joined(parts), held=lp.held), lp.cost)
    problem.adopt(lp)


class _Searched(NamedTuple):
    decisions: Decisions
    was_searched: bool
    details: dict[str, Any]


def _search_snapshots(workers: Workers, problem: Problem, effort: Effort, seed: int) -> Decisions:
    best = problem.point
    opf = problem.opf.with_integers_at(best.values)
    options = problem.options.on_one_core(topology_method="search", seed=seed)
    chunks = chunks_of(opf.snapshots, opf.snapshots, opf.size)
    decisions = best.decisions(opf).by_snapshot()

    def task(number: int, seconds: float | None) -> partial[list[_Searched]]:
        chunk = chunks[number]
        parts = [opf.select(slice(t, t + 1), best.values) for t in range(chunk.start, chunk.stop)]
        trials = default_trials(parts[0], opf.snapshots)
        return partial(_search_held, parts, decisions[chunk], options, trials, seconds, effort.stop)

    sizes = [chunk.stop - chunk.start for chunk in chunks]
    for number, found in workers.run(task, sizes, effort, is_light(opf)):
        decisions[chunks[number]] = [each.decisions for each in found]
        for each in found:
            problem.was_searched |= each.was_searched
            problem.hear(each.details)
    return Decisions.joined(decisions)


def _search_held(
    parts: list[Opf],
    starts: list[Decisions],
    options: Options,
    trials: float,
    seconds: float | None,
    stop: Stop,
) -> list[_Searched]:
    effort = Effort.lasting(seconds, stop)
    memory = Memory()
    parts = [replace(part, memory=memory) for part in parts]
    problems = [
        Problem(part, options, dispatch(part, start, options))
        for part, start in zip(parts, starts, strict=True)
    ]
    feasible = [problem for problem in problems if problem.best]
    sweep(feasible, effort.part(0.92), trials, each_alone=False)
    prune_all(problems)
    return [
        _Searched(
            p.best.decisions(p.opf) if p.best else start, p.was_searched or p.proven, p.details
        )
        for p, start in zip(problems, starts, strict=True)
    ]
