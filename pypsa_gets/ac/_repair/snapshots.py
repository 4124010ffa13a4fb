"""Search a study's snapshots: side by side, or in turn where switching limits tie them."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.outages.contingencies import Playbooks
from pypsa_gets._grid.topology.actions import Schedule
from pypsa_gets._solve.runtime.budget import Budget, Stop
from pypsa_gets._solve.runtime.pool import one_blas_thread, usable_cores
from pypsa_gets._solve.runtime.workers import Task, Workers
from pypsa_gets.ac._circuit.gather import Study
from pypsa_gets.ac._exact.trials import AcOutcome, AcTrials, Ipopt, SnapshotOutcomes
from pypsa_gets.ac._options import AcOptions, Clock
from pypsa_gets.ac._repair.search import AcSearch

Plans = list[tuple[Schedule, Array]]  # topologies and susceptances, by snapshot
Adviser = Callable[[AcSearch], None]

_LIGHT = 200  # branches × snapshots, up to which starting processes takes longer than the work
_LEAST_SECONDS = 10.0


def search_snapshots(
    study: Study, candidates: Plans, playbooks: Playbooks, options: AcOptions, clock: Clock
) -> list[SnapshotOutcomes]:
    count = len(study.circuits)
    length = count if study.grid.rules.couple_snapshots else max(round((count / 2) ** 0.5), 1)
    chunks = [slice(start, min(start + length, count)) for start in range(0, count, length)]

    def task(chunk: slice) -> Task[list[SnapshotOutcomes]]:
        own = [(schedule[chunk], settings[chunk]) for schedule, settings in candidates]
        return partial(_search_chunk, study.during(chunk), own, playbooks[chunk], options.search)

    workers = Workers(int(options.workers or usable_cores()), options.client)
    budget = Budget.lasting(None if clock.seconds is None else clock.left, Stop())
    is_light = study.grid.branch_count * count <= _LIGHT or clock.left < _LEAST_SECONDS
    found = workers.map(map(task, chunks), [c.stop - c.start for c in chunks], budget, is_light)
    return [each for own in found for each in own]


def _search_chunk(
    study: Study, candidates: Plans, playbooks: Playbooks, descend: bool, budget: Budget
) -> list[SnapshotOutcomes]:
    clock = Clock(budget.seconds if budget.timed else None)
    return search_in_turn(trials_of(study, playbooks), candidates, descend, clock)


def trials_of(study: Study, playbooks: Playbooks = ()) -> list[AcTrials]:
    ipopt, playbooks = Ipopt(study), playbooks or ({},) * len(study.circuits)
    return [AcTrials(study, t, ipopt, playbook) for t, playbook in enumerate(playbooks)]


def search_in_turn(
    trials: list[AcTrials],
    candidates: Plans,
    descend: bool,
    clock: Clock,
    advise: Adviser = lambda search: None,
) -> list[SnapshotOutcomes]:
    chosen: list[AcOutcome] = []
    study = trials[0].study
    with one_blas_thread():
        for t, own in enumerate(trials):
            share = clock.share(1 / (len(trials) - t))
            _ = own.baseline, own.static_baseline  # they count against the share
            search = AcSearch(own, tuple(outcome.topology for outcome in chosen), share)
            advise(search)
            _search(search, candidates, descend)
            chosen.append(search.best)
        if study.grid.rules.couple_snapshots:
            chosen = _best_schedule(study, trials, chosen, candidates)
    return list(map(SnapshotOutcomes.of, trials, chosen))


def _search(search: AcSearch, candidates: Plans, descend: bool) -> None:
    trials = search.trials
    controls = trials.controls
    for topology in dict.fromkeys([trials.grid.rules.start, search.previous]):
        search.consider(topology)
    tried = {(trials.grid.rules.start, controls.nominal.tobytes())}
    for schedule, susceptance in candidates:
        setting = controls.nominal
        setting[: controls.branches] = susceptance[trials.snapshot]
        if (key := (schedule[trials.snapshot], setting.tobytes())) not in tried:
            tried.add(key)
            search.consider(key[0], setting)
    if descend:
        search.descend()
        search.adjust_steps()
    search.prune()


def _best_schedule(
    study: Study, trials: list[AcTrials], chosen: list[AcOutcome], candidates: Plans
) -> list[AcOutcome]:
    """Choosing snapshot by snapshot can trap later ones, so whole schedules compete with it."""
    grid, rules = study.grid, study.grid.rules
    held = [rules.start, *(outcome.topology for outcome in (chosen[0], chosen[-1]))]
    schedules = [(topology,) * len(trials) for topology in held] + [s for s, _ in candidates]
    plans = [chosen]
    for schedule in dict.fromkeys(schedules):
        declared = all(grid.controllable[action.site] for each in schedule for action in each)
        intact = all(grid.is_intact(t, each) for t, each in enumerate(schedule))
        if declared and intact and rules.allow(schedule):
            steps = zip(trials, schedule, chosen, strict=True)
            plans.append([own.known.get(to) or own.tuned(to, near) for own, to, near in steps])

    def merit(plan: list[AcOutcome]) -> tuple[float, float]:
        if excess := sum(outcome.excess for outcome in plan):
            return excess, np.inf
        switching = rules.cost([outcome.topology for outcome in plan])
        return 0.0, study.weights @ [outcome.merit[1] for outcome in plan] + switching

    return min(plans, key=merit)
