"""Divide an OPF among the workers: in spans of hours where nothing ties them, else as a whole."""

import logging
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

from pypsa_gets._errors import UnsupportedError
from pypsa_gets._grid.topology.actions import Topology
from pypsa_gets._model.opf import Opf
from pypsa_gets._solve import notes
from pypsa_gets._solve.gate.confirm import Outcome
from pypsa_gets._solve.joints import harmonise
from pypsa_gets._solve.method import is_approximated, solve, solve_span
from pypsa_gets._solve.point import Options
from pypsa_gets._solve.problem import Problem, Watcher
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.runtime.checkpoint import Checkpoint
from pypsa_gets._solve.runtime.spans import chunks_of, is_light, lengths
from pypsa_gets._solve.runtime.workers import Task, Workers
from pypsa_gets._solve.schedules.long_runs import solve_scheduled
from pypsa_gets._solve.settings import SETTINGS
from pypsa_gets._solve.strategy import default_trials
from pypsa_gets._solve.tied.long_runs import EarlierSolution, Rounds, bound_of, whole_seconds
from pypsa_gets._solve.tied.passes import Passes

_log = logging.getLogger(__name__)
_BOUND_SHARE = 0.15
NO_APPROXIMATION = "The published VID models know no outages. Use vid_method='exact'."


@dataclass(frozen=True)
class Run:
    """What all the OPFs of one call share. `used` counts the topologies of the solved ones."""

    options: Options
    workers: Workers
    snapshots: int
    watcher: Watcher
    finished: Callable[[list[Outcome]], None]
    time_limit: float = math.inf
    checkpoint: Checkpoint | None = None
    used: Counter[Topology] = field(default_factory=Counter)

    def count_topologies(self, outcomes: list[Outcome]) -> None:
        self.used.update(t for own in outcomes if own.point for t in own.point.schedule)


def solve_opf(
    opf: Opf,
    run: Run,
    budget: Budget,
    first_snapshot: int = 0,
    start: EarlierSolution | None = None,
) -> list[Outcome]:
    """The outcomes of spans that follow each other. An infeasible hour has one of its own."""
    if opf.is_secure and is_approximated(opf, run.options):
        raise UnsupportedError(NO_APPROXIMATION)
    if not opf.grid.can_switch:
        opf = opf.without_switching()
    is_apart, spans = opf.snapshots > 1 and opf.is_separable, [slice(0, opf.snapshots)]
    if is_apart:
        spans = chunks_of(opf.snapshots, run.snapshots, opf.size)
    store = run.checkpoint
    solved = [store.load(first_snapshot + span.start) if store else None for span in spans]
    for outcomes in filter(None, solved):
        run.finished(outcomes)
    missing = [number for number, outcomes in enumerate(solved) if not outcomes]

    def task(number: int) -> Task[list[Outcome]]:
        if not is_apart:
            return partial(_solve_together, opf, run, start)
        own, options = opf.select(spans[number]), run.options.on_one_core()
        hints = [(topology,) for topology, _ in run.used.most_common(SETTINGS.favourites)]
        return partial(solve_span, own, options, run.snapshots, hints)

    _log.info("Solving %d snapshots in %d of %d parts.", opf.snapshots, len(missing), len(spans))
    sizes, workers = lengths(spans[k] for k in missing), run.workers if is_apart else Workers()
    for number, outcomes in workers.run(map(task, missing), sizes, budget, is_light(opf, budget)):
        solved[missing[number]] = outcomes
        if store and not budget.stop.requested:
            store.save(first_snapshot + spans[missing[number]].start, outcomes)
        run.finished(outcomes)
        if budget.timed:  # else the answer would hang on the order in which the spans end
            run.count_topologies(outcomes)
    everything = [outcome for outcomes in solved for outcome in outcomes or ()]
    if is_apart and opf.grid.can_switch and not is_approximated(opf, run.options):
        everything = harmonise(opf, run.options, everything, budget)
        run.count_topologies(everything)
    return everything


def _solve_together(
    opf: Opf, run: Run, start: EarlierSolution | None, budget: Budget
) -> list[Outcome]:
    if outcomes := solve_scheduled(opf, run.options, run.workers, budget):
        return outcomes
    problem = Problem(
        opf, run.options, watcher=run.watcher, workers=run.workers, log_level=logging.INFO
    )
    budget = budget.with_trials(default_trials(opf, opf.snapshots))
    if opf.has_independent_hours or opf.size <= SETTINGS.largest_whole:
        return [solve(problem, budget)]
    rounds = Rounds(Passes(run.workers, run.options, budget.stop, run.checkpoint), start)
    return [solve(problem, budget, rounds.start_from_baseline(problem, budget), rounds.improve)]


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
