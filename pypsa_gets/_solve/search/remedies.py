"""The search for curative switching actions, outage by outage, with the dispatch following."""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import chain

import numpy as np

from pypsa_gets._grid.outages.contingencies import LONG, NO_REMEDY, Playbook, Remedy, with_remedy
from pypsa_gets._grid.topology.actions import UNTOUCHED, Move
from pypsa_gets._solve.kernel.solver import HourSolver
from pypsa_gets._solve.point import noise
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.search.candidates import Ranking
from pypsa_gets._solve.settings import SETTINGS

_TRIALS = 3  # what a trial with remedies counts as


def improve_remedies(
    solver: HourSolver, ranking: Ranking, rng: np.random.Generator, budget: Budget
) -> bool:
    """Until no binding outage finds a better remedy. Returns whether the cost fell."""
    first, seen = solver.cost, set[int]()
    while not budget.spent and (waiting := [k for k in _binding(solver) if k not in seen]):
        before = solver.cost
        _improve_one(solver, ranking, waiting[0], rng, budget)
        if solver.cost > before - 1e-4 * abs(before):
            seen.add(waiting[0])
    return solver.cost < first - noise(first)


def drop_idle_remedies(solver: HourSolver, ceiling: float) -> None:
    """Drop each remedy, or else each part of it, without which the cost stays below a ceiling."""

    def take(outage: int, remedy: Remedy) -> bool:
        return solver.move_to(solver.topology, ceiling, _with(solver.playbook, outage, remedy))

    for outage, remedy in solver.playbook.items():
        if take(outage, NO_REMEDY) or len(remedy.moves) + len(remedy.susceptances) == 1:
            continue
        for move in remedy.moves:
            now = solver.playbook.get(outage, NO_REMEDY)
            take(outage, now.with_moves(other for other in now.moves if other != move))
        for setting in remedy.susceptances:
            now = solver.playbook.get(outage, NO_REMEDY)
            take(
                outage,
                now._replace(susceptances=tuple(s for s in now.susceptances if s != setting)),
            )


def _binding(solver: HourSolver, is_kept: bool = True) -> list[int]:
    """The outages whose long-term limits cost something, the dearest first."""
    k, prices = solver.kernel, Counter[int]()
    basis = k.kept if is_kept else k.basis
    for case, dual in zip(k.pool.case[basis.row[: basis.size]].tolist(), basis.dual, strict=False):
        if case >= 0 and case % 2 == LONG and dual > 1e-7:
            prices[case // 2] += dual
    return [outage for outage, _ in prices.most_common()]


def _improve_one(
    solver: HourSolver, ranking: Ranking, outage: int, rng: np.random.Generator, budget: Budget
) -> None:
    """One more action, or one in place of another.

    A remedy that gains nothing is kept if it frees its outage, since another may bind alike.
    """
    topology, origin, curative = solver.topology, solver.playbook, solver.grid.security.curative
    assert curative is not None
    best, lowest, remedy = origin, solver.cost, origin.get(outage, NO_REMEDY)
    kept = list(remedy.moves)
    if len(kept) >= curative.max_actions or (kept and rng.random() < SETTINGS.forcing):
        del kept[rng.integers(len(kept))]
        solver.move_to(topology, playbook=_with(origin, outage, remedy.with_moves(kept)))
    budget.spend(SETTINGS.ranking_trials)
    tried = 0.0
    for move in _moves(solver, ranking, outage, kept):
        if tried >= SETTINGS.remedies_tried or budget.spent:
            break
        changed = remedy.with_moves([*kept, move])
        playbook = _with(origin, outage, changed)
        budget.spend(_TRIALS)
        cost = solver.attempt(topology, lowest + noise(lowest), playbook)
        tried += 0.2 if solver.made_island else 1
        is_freed = cost < math.inf and outage not in _binding(solver, is_kept=False)
        pays = is_freed or cost < lowest - noise(lowest)
        if pays and solver.grid.is_intact(solver.snapshot, changed.topology(topology)):
            best, lowest = playbook, cost
            if is_freed:
                break
    if best is not solver.playbook:
        solver.move_to(topology, playbook=best)


def _moves(solver: HourSolver, ranking: Ranking, outage: int, kept: list[Move]) -> Iterator[Move]:
    """New actions by their rank, and among the first of them the closing of preventive ones."""
    grid, security = solver.grid, solver.grid.security
    assert security.curative is not None
    allowed = security.curative.sites.copy()
    lost = [branch for branch, share in security.outages[outage].branches if share == 1]
    allowed[[move.site for move in kept] + lost] = False
    closing = [
        Move(action.site, UNTOUCHED) for action in sorted(solver.topology) if allowed[action.site]
    ]
    ranked = ranking.ranked(allowed & ~grid.sites.mask(solver.topology), 2 * outage + LONG)
    opening = (Move(action.site, frozenset([action])) for action in ranked)
    first = [move for _, move in zip(range(3), opening, strict=False)]
    return chain(first, closing[: SETTINGS.remedies_tried // 3], opening)


def _with(playbook: Playbook, outage: int, remedy: Remedy) -> Playbook:
    return with_remedy((playbook,), 0, outage, remedy)[0]
