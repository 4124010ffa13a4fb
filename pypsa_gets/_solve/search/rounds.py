"""One round of the search on any problem: take its hours apart, search them, and dispatch again."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.topology.actions import Schedule, with_topology
from pypsa_gets._model.opf import Opf
from pypsa_gets._solve import notes
from pypsa_gets._solve.dispatch.cheapest import dispatch
from pypsa_gets._solve.point import Point
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.schedules.search import search_schedule
from pypsa_gets._solve.search.hours import HourlySearch
from pypsa_gets._solve.tied.ties import held_apart, priced_apart, rent_investments

_PATIENCE = 20  # rounds without gain that end a search, and more with the square of the sites


def search(
    problem: Problem, budget: Budget, hints: Sequence[Schedule] = (), is_priced: bool = False
) -> None:
    """From the best point, whose integers and VID settings stay. Ties are held, or else priced."""
    best, options = problem.point, problem.options
    opf = problem.opf.with_integers_at(best.values)
    start, apart = best.held_decisions(opf), priced_apart(opf, best) if is_priced else opf
    if opf.grid.rules.couple_snapshots if is_priced else not opf.has_independent_hours:
        apart = held_apart(apart, best.values)
    apart = apart.with_flow_costs_apart()
    if opf.grid.rules.couple_snapshots:
        found = search_schedule(apart, start, options, budget, hints, problem.workers)
        problem.was_searched = True
    else:
        hours = HourlySearch(apart, start, options.seed)
        if is_priced and opf.snapshots > 1:
            _let_investments_shrink(hours, opf, best)
        elif not hours.solver.hours.is_complete:
            problem.remark(notes.NOT_FOR_THE_KERNEL)
            return
        targets = problem.good_enough() if opf.has_independent_hours else None
        patience = _PATIENCE + opf.grid.ever_controllable.sum() ** 2 / 3
        reached = problem.reach if opf.snapshots == 1 and apart is problem.opf else float
        hours.run(budget, hints, targets, patience, _weights(opf, best, targets), reached)
        found, said = hours.decisions, [{"text": k, "snapshots": n} for k, n in hours.notes.items()]
        problem.hear(bool(np.isfinite(hours.costs).any()), {"notes": said})
    has_new_remedies = [*filter(None, found.playbooks)] != [*filter(None, start.playbooks)]
    if has_new_remedies or found.schedule != start.schedule:
        is_taken = problem.offer(dispatch(opf, found, options))
        for t in range(opf.snapshots * (is_priced and not is_taken)):  # some hours may pay
            schedule = with_topology(problem.point.schedule, range(t, t + 1), found.schedule[t])
            if (
                budget.seconds > 0
                and schedule != problem.point.schedule
                and opf.grid.allows(schedule)
            ):
                problem.offer(dispatch(opf, replace(start, schedule=schedule), options))
    problem.log("Searched")


def _weights(opf: Opf, point: Point, targets: Array | None) -> Array | None:
    """Hours with more to save get more of the budget."""
    if targets is None or not np.isfinite(targets).all():
        return None
    stakes = np.sqrt(np.maximum(opf.snapshot_costs(point.values) - targets, 0.0))
    return np.asarray(stakes + stakes.mean() / 2 + 1e-9)


def _let_investments_shrink(hours: HourlySearch, opf: Opf, point: Point) -> None:
    """Each hour may use less of an investment than is built, and saves the rent that it pays."""
    solver = hours.solver
    for t in range(opf.snapshots):
        solver.load(t)
        hour, columns = solver.hour, solver.hours.columns(t)
        own = np.flatnonzero(
            np.append(opf.snapshot_of, 0)[np.minimum(columns, len(opf.snapshot_of))] < 0
        )
        hour.cost, hour.upper = hour.cost.copy(), hour.upper.copy()
        hour.cost[own] = rent_investments(opf, point, t, solver.hours.rows(t), columns[own])
        hour.upper[own] = np.maximum(point.values[columns[own]] + 1e-6, hour.lower[own])
