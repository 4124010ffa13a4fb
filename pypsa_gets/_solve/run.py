"""Solve an OPF: snapshot by snapshot where nothing ties them, else as a whole."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pypsa_gets._errors import UnsupportedError
from pypsa_gets._model.memory import Memory
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.technologies.vid import VID
from pypsa_gets._solve import notes
from pypsa_gets._solve.baselines import start_from_baseline
from pypsa_gets._solve.feasibility import make_feasible
from pypsa_gets._solve.gate.confirm import Outcome, conclude
from pypsa_gets._solve.point import Options, noise
from pypsa_gets._solve.problem import Problem, Watcher
from pypsa_gets._solve.published_vid.methods import approximate
from pypsa_gets._solve.runtime.budget import Budget, Stop
from pypsa_gets._solve.runtime.checkpoint import Checkpoint
from pypsa_gets._solve.runtime.workers import Workers
from pypsa_gets._solve.search.pruning import least_amounts
from pypsa_gets._solve.strategy import improve
from pypsa_gets._solve.sweep import (
    Improver,
    default_trials,
    prune_all,
    smooth_between,
    sweep,
    take_over,
)
from pypsa_gets._solve.tied.coupled import Coupled, EarlierSolution, bound_of, whole_seconds
from pypsa_gets._solve.tied.passes import LARGEST_WHOLE, Passes, chunks_of, is_light

_log = logging.getLogger(__name__)
_BOUND_SHARE = 0.15
NO_APPROXIMATION = "The published VID models know no outages. Use vid_method='exact'."


@dataclass(frozen=True)
class Run:
    """What all the OPFs of one call share."""

    options: Options
    workers: Workers
    snapshots: int
    watcher: Watcher
    finished: Callable[[list[Outcome]], None]
    time_limit: float = math.inf
    checkpoint: Checkpoint | None = None


def solve_opf(
    opf: Opf,
    run: Run,
    budget: Budget,
    first_snapshot: int = 0,
    start: EarlierSolution | None = None,
) -> list[Outcome]:
    """An outcome for each snapshot if they are independent, else one for all."""
    if opf.is_secure and _is_approximated(opf, run.options):
        raise UnsupportedError(NO_APPROXIMATION)
    if not opf.grid.can_switch:
        opf = opf.without_switching()
    is_apart = opf.snapshots > 1 and opf.is_separable
    if is_apart and not (opf.has_decisions or opf.is_secure) and run.checkpoint is None:
        whole = _solve([opf], run.options, 1, None, budget.stop, log_level=logging.INFO)
        if whole[0].point:  # else each snapshot has to say for itself
            run.finished(whole)
            return whole
    chunks = (
        chunks_of(opf.snapshots, run.snapshots, opf.size) if is_apart else [slice(0, opf.snapshots)]
    )
    solved = [
        run.checkpoint.load(first_snapshot + chunk.start) if run.checkpoint else None
        for chunk in chunks
    ]
    for outcomes in filter(None, solved):
        run.finished(outcomes)
    missing = [number for number, outcomes in enumerate(solved) if not outcomes]

    def task(number: int, seconds: float | None) -> Callable[[], list[Outcome]]:
        if not is_apart:
            return partial(
                _solve,
                [opf],
                run.options,
                1,
                seconds,
                budget.stop,
                Coupled(Passes(run.workers, run.options, budget.stop, run.checkpoint), start),
                run.watcher,
                logging.INFO,
            )
        options = run.options.on_one_core()
        return partial(
            _solve_apart,
            opf.select(chunks[missing[number]]),
            options,
            run.snapshots,
            seconds,
            budget.stop,
        )

    if is_apart:
        _log.info(
            "Solving %d snapshots in %d parts, %d of them from the checkpoint.",
            opf.snapshots,
            len(chunks),
            len(chunks) - len(missing),
        )
    sizes = [chunks[number].stop - chunks[number].start for number in missing]
    for number, outcomes in (run.workers if is_apart else Workers()).run(
        task, sizes, budget, is_light(opf)
    ):
        solved[missing[number]] = outcomes
        if run.checkpoint and not budget.stop.requested:
            run.checkpoint.save(first_snapshot + chunks[missing[number]].start, outcomes)
        run.finished(outcomes)
    everything = [outcome for outcomes in solved for outcome in outcomes or ()]
    # This sets the VIDs by the exact model.
    if is_apart and opf.grid.can_switch and not _is_approximated(opf, run.options):
        _harmonise(opf, run.options, everything, [chunk.start for chunk in chunks[1:]], budget)
    return everything


def solve_held(
    free: Opf, held: Opf, start: EarlierSolution, run: Run, budget: Budget
) -> list[Outcome]:
    """Solve an OPF with some columns held. The bound is that of the `free` one."""
    share = max(1 - whole_seconds(free) / 2 / max(budget.seconds, 1e-9), 1 - _BOUND_SHARE)
    outcomes = solve_opf(held, run, budget.part(share), start=start)
    bound = -math.inf
    if len(outcomes) == 1 and (point := outcomes[0].point) and not budget.stop.requested:
        bound = bound_of(Passes(run.workers, run.options, budget.stop), free, point, budget)
    for outcome in outcomes:
        outcome.details.setdefault("notes", []).append({"text": notes.FROM_SOLUTION})
        outcome.steps[:, 2] = -math.inf
    return [replace(outcome, bound=bound) for outcome in outcomes]


def _solve_apart(
    opf: Opf, options: Options, run_length: int, seconds: float | None, stop: Stop
) -> list[Outcome]:
    return _solve(
        [opf.select(slice(t, t + 1)) for t in range(opf.snapshots)],
        options,
        run_length,
        seconds,
        stop,
    )


def _solve(
    opfs: list[Opf],
    options: Options,
    run_length: int,
    seconds: float | None,
    stop: Stop,
    coupled: Coupled | None = None,
    watcher: Watcher | None = None,
    log_level: int = logging.DEBUG,
) -> list[Outcome]:
    budget, began = Budget.lasting(seconds, stop), time.monotonic()
    trials = default_trials(opfs[0], run_length)
    memory = Memory()
    opfs = [replace(opf, memory=memory) for opf in opfs]
    problems = [Problem(opf, options, watcher=watcher, log_level=log_level) for opf in opfs]
    baselines = [
        coupled.start_from_baseline(problem, budget)
        if coupled
        else start_from_baseline(problem, budget.part(1 / len(problems)))
        for problem in problems
    ]
    if opfs[0].is_secure and not _is_long(
        opfs[0]
    ):  # the last screening and the check take about as long as the baselines
        budget.deadline -= min(time.monotonic() - began, 0.3 * budget.seconds)
    failures = [
        ""
        if problem.best
        else make_feasible(problem, budget.part(1 / len(problems)).with_trials(max(trials, 1000)))
        for problem in problems
    ]
    optimise = partial(_optimise, coupled.improve if coupled else improve, trials)
    if _is_approximated(opfs[0], options):
        approximate(problems, budget, trials, optimise)
    else:
        optimise(problems, budget)
    if coupled and problems[0].best:
        baselines = [coupled.revised(problems[0], baselines[0], budget)]
    for problem in problems:
        _remark_on_time(problem, budget)
        least_amounts(problem)
    return list(map(conclude, problems, baselines, failures))


def _remark_on_time(problem: Problem, budget: Budget) -> None:
    opf = problem.opf
    if not (budget.timed and problem.best) or problem.proven or budget.stop.requested:
        return
    if opf.grid.can_ever_switch and not problem.was_searched:
        problem.remark(notes.NO_TIME_TO_SEARCH)
    elif opf.grid.can_ever_switch or problem.options.topology_method != "search" or budget.spent:
        problem.remark(notes.TIME_LIMIT)


def _is_approximated(opf: Opf, options: Options) -> bool:
    return options.vid_method != "exact" and VID in opf.devices


def _optimise(method: Improver, trials: float, problems: list[Problem], budget: Budget) -> None:
    feasible, is_long = [problem for problem in problems if problem.best], _is_long(problems[0].opf)
    sweep(feasible, budget.part(1.0 if is_long else 0.97), trials, method, each_alone=not is_long)
    if not is_long or problems[0].options.topology_method == "milp":
        prune_all(problems)


def _is_long(opf: Opf) -> bool:
    """Whether it is tied, and too large to be searched and pruned but snapshot by snapshot."""
    return opf.snapshots > 1 and opf.size > LARGEST_WHOLE and not opf.grid.rules.couple_snapshots


def _harmonise(
    opf: Opf, options: Options, outcomes: list[Outcome], joints: list[int], budget: Budget
) -> None:
    """Equal snapshots share their best, and chunks their topologies where that costs nothing."""
    problems: dict[int, Problem] = {}

    def problem_at(snapshot: int) -> Problem:
        if snapshot not in problems:
            problems[snapshot] = Problem(
                opf.select(slice(snapshot, snapshot + 1)), options, outcomes[snapshot].point
            )
        return problems[snapshot]

    rules = opf.grid.rules
    schedule = [outcome.point.schedule[0] if outcome.point else rules.start for outcome in outcomes]
    alike: dict[tuple[str, ...], list[tuple[float, int]]] = {}
    for snapshot, outcome in enumerate(outcomes):
        if outcome.point and outcome.baseline_flows is not None:
            marks = (*outcome.costs[1:, 0], np.abs(outcome.baseline_flows).sum())
            key = tuple(f"{mark:.6g}" for mark in marks)
            alike.setdefault(key, []).append((outcome.point.cost, snapshot))
    for (least, best), *others in map(sorted, alike.values()):
        for cost, snapshot in others:
            if cost > least + noise(least) and not budget.stop.requested:
                take_over(problem_at(snapshot), problem_at(best).point)
                schedule[snapshot] = problem_at(snapshot).point.schedule[0]
    smooth_between(rules, tuple(schedule), problem_at, joints)
    for snapshot, problem in problems.items():
        old = outcomes[snapshot]
        if problem.best is not old.point:
            least_amounts(problem)
            problem.bound, problem.details = old.bound, dict(old.details)
            new = conclude(problem, old.costs[1:])
            outcomes[snapshot] = replace(new, steps=old.steps, baseline_flows=old.baseline_flows)
