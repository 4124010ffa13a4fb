"""The search for a schedule under limits that tie the hours' topologies to each other."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, repeat

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.outages.contingencies import Playbook
from pypsa_gets._grid.topology.actions import Schedule, Topology
from pypsa_gets._model.opf import Opf
from pypsa_gets._solve.point import Decisions, Options, noise
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.runtime.workers import Workers
from pypsa_gets._solve.schedules.horizon import Horizon
from pypsa_gets._solve.schedules.menu import Candidates, every_topology, sample_hours
from pypsa_gets._solve.schedules.sequence import Row, improved
from pypsa_gets._solve.schedules.spans import Refinement
from pypsa_gets._solve.schedules.table import CostTable, with_one_less

_MENU = 4  # topologies that every hour is offered
_SINGLES = 4  # that are priced in every hour, in each round
_SINGLE_ROUNDS = 4
_HARD_HOURS = 8  # that join the sample for each topology that they rule out
_COMMON_HINTS = 6


def search_schedule(
    opf: Opf,
    start: Decisions,
    options: Options,
    budget: Budget,
    hints: Sequence[Schedule] = (),
    workers: Workers | None = None,
) -> Decisions:
    """Decisions that keep the rules and cost no more than the feasible `start`.

    The program must not tie the hours. Of the budget only the deadline counts, since the number of
    trials follows from the size of the problem.
    """
    horizon, rules = Horizon(opf, start, options, workers or Workers()), opf.grid.rules
    can_cure = opf.is_secure and opf.grid.security.can_switch
    common = Counter(chain(start.schedule, *hints)).most_common(_COMMON_HINTS)
    known, everything = [topology for topology, _ in common], every_topology(horizon)
    if not opf.grid.can_switch:
        pass
    elif everything and horizon.is_short:
        _refine(horizon, budget, 0, everything)
    elif everything:
        _choose(horizon, everything, budget.part(0.6 if can_cure else 0.9))
    elif rules.change_limit(1) == 0:
        _search_single(horizon, known, budget.part(0.6 if can_cure else 0.95))
    else:
        _search_sequence(horizon, known, hints, budget)
        return horizon.given
    if can_cure:
        _refine(horizon, budget, 0)
    return horizon.given


def _search_single(horizon: Horizon, known: list[Topology], budget: Budget) -> None:
    """Hours in which the sample's favourites prove infeasible join the sample."""
    hours, rules, priced = sample_hours(horizon, budget), horizon.opf.grid.rules, set[Topology]()
    for _ in range(_SINGLE_ROUNDS):
        candidates = Candidates(horizon.sample(hours), known, budget.part(0.25))
        known = candidates.singles(_SINGLES, 3, budget.part(0.35))
        if budget.timed and not horizon.is_short:  # a deadline may not leave time for all
            _choose(horizon, known[:1], budget)
        costs = _choose(horizon, known, budget)
        priced.update(known)
        ruled_out = [np.flatnonzero(np.isinf(own)) for own in costs]
        spread = [own[:: len(own) // _HARD_HOURS + 1] for own in ruled_out]
        before, hours = hours, np.unique(np.concatenate([hours, *spread]))
        if not len(ruled_out[0]) or len(hours) == len(before) or budget.seconds <= 0:
            break
    while fewer := [t for t in with_one_less(rules, horizon.given.schedule[0]) if t not in priced]:
        priced.update(fewer)
        _choose(horizon, fewer, budget)


def _search_sequence(
    horizon: Horizon, known: list[Topology], hints: Sequence[Schedule], budget: Budget
) -> None:
    """A menu for the whole horizon, and then each span's own changes to it."""
    rules, trials = horizon.opf.grid.rules, horizon.trials
    sample = horizon.sample(sample_hours(horizon, budget.part(0.4)))
    candidates = Candidates(sample, known, budget.part(0.15))
    menu = candidates.menu(_MENU, budget.part(0.15), rounds=0 if horizon.is_short else 1)
    menu += candidates.singles(1, 1, budget.part(0.1))
    offers = [rules.start, rules.previous, *menu]
    for topology in menu if rules.max_changes is not None else ():  # a way there, step by step
        while fewer := with_one_less(rules, topology):
            offers.append(topology := fewer[0])
    offers = list(dict.fromkeys(offers))
    if not horizon.is_short:
        _choose(horizon, offers, budget.part(0.4))
    saving = _refine(horizon, budget, trials, offers if horizon.is_short else menu, hints)
    is_shifted = True
    while budget.timed and budget.seconds > 0 and saving > noise(0.0):
        saving = _refine(horizon, budget, trials := 2 * trials, is_shifted=is_shifted)
        is_shifted = not is_shifted


def _choose(horizon: Horizon, topologies: Sequence[Topology], budget: Budget) -> Array:
    """Schedule some topologies and the present ones at once. Returns their costs by hour."""
    given, spans = horizon.given, horizon.spans()
    jobs = [(span, partial(_cells, given.schedule[span], topologies)) for span in spans]
    # An hour that could not be priced keeps what it has.
    rows: list[Row] = [{topology: 0.0} for topology in given.schedule]
    playbooks = [
        {topology: playbook}
        for topology, playbook in zip(given.schedule, given.playbooks or repeat({}), strict=False)
    ]
    for span, found in zip(spans, horizon.run(jobs, budget.part(0.9)), strict=True):
        for hour, (row, own) in enumerate(found or (), span.start):
            if row[given.schedule[hour]] < math.inf:
                rows[hour], playbooks[hour] = row, own
    schedule = improved(horizon.opf.grid.rules, rows, given.schedule)
    _adopt(horizon, schedule, [own[now] for own, now in zip(playbooks, schedule, strict=True)])
    return np.array([[row.get(topology, math.nan) for row in rows] for topology in topologies])


def _cells(
    schedule: Schedule, topologies: Sequence[Topology], table: CostTable, budget: Budget
) -> list[tuple[Row, dict[Topology, Playbook]]]:
    """By hour, for as long as there is time: the costs and their playbooks."""
    found: list[tuple[Row, dict[Topology, Playbook]]] = []
    for hour, now in enumerate(schedule):
        if budget.seconds <= 0:
            break
        table.price(hour, wanted := [now, *topologies], budget)
        row = {topology: table.rows[hour][topology] for topology in wanted}
        found.append((row, {topology: table.playbook(hour, topology) for topology in wanted}))
    return found


def _adopt(horizon: Horizon, schedule: Sequence[Topology], playbooks: Sequence[Playbook]) -> None:
    own = tuple(playbooks) if horizon.opf.is_secure else ()
    horizon.given = replace(horizon.given, schedule=tuple(schedule), playbooks=own)


def _refine(
    horizon: Horizon,
    budget: Budget,
    trials: float,
    offers: Sequence[Topology] = (),
    hints: Sequence[Schedule] = (),
    is_shifted: bool = False,
) -> float:
    """All spans side by side. Returns the saving."""
    rules, given = horizon.opf.grid.rules, horizon.given
    duration, past = rules.min_duration, (*rules.history, *given.schedule)
    spans = horizon.spans(4 * duration, is_shifted)
    jobs = [
        Refinement(
            replace(rules, history=past[: len(rules.history) + span.start][-duration - 1 :]),
            given.schedule[span],
            trials,
            offers,
            [hint[span] for hint in hints],
            duration * (span.stop < horizon.hours),
        )
        for span in spans
    ]
    schedule, playbooks = list(given.schedule), list(given.playbooks or ({},) * horizon.hours)
    found = horizon.run(list(zip(spans, jobs, strict=True)), budget)
    for span, own in zip(spans, found, strict=True):
        if own:
            schedule[span], playbooks[span] = own.schedule, own.playbooks
    _adopt(horizon, schedule, playbooks)
    return sum(own.saving for own in found if own)
