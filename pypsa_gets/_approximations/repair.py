"""From an approximation's solution, whose flows may be impossible, to a valid operating point.

The devices are held at the settings that the approximation chose, and only the dispatch is solved
again. Letting them move would hand every method the exact model's answer, and hide its error.
"""

import numpy as np

from pypsa_gets._approximations.envelope import CHANGE
from pypsa_gets._arrays import Array, lookup
from pypsa_gets._bounds.milp import point_of, rejoined
from pypsa_gets._dispatch.point import Point, dispatch, noise
from pypsa_gets._dispatch.problem import Problem
from pypsa_gets._grid.rules import Schedule, changed_sites, with_state
from pypsa_gets._model.formulations import Full
from pypsa_gets._runtime.effort import Effort
from pypsa_gets._search.local import is_valid
from pypsa_gets._technologies.vid import susceptance_of

_FLOW_TOLERANCE = 1e-4  # MW


def chosen_susceptance(full: Full, values: Array) -> Array:
    """The model's own b, as a multiple of nominal."""
    grid = full.opf.grid
    chosen = 1 + lookup(values, full.model.columns(CHANGE))
    return np.asarray(np.clip(chosen, grid.susceptance_min, grid.susceptance_max))


def repaired(problem: Problem, full: Full, values: Array, own: Array) -> Point | None:
    """The cheaper dispatch under two readings of a setting: the model's b, and its flow / angle.

    The solution is given by column of `full` in `values`, and of the problem's OPF in `own`.
    """
    opf, grid = problem.opf, problem.opf.grid
    schedule = rejoined(grid, full.schedule(values))
    if not is_valid(grid, schedule):
        return None
    held = opf.with_integers_at(own)
    flow, detour = opf.flow_values(own), full.detour.value(values)
    implied = susceptance_of(grid, flow, detour)
    is_open = grid.schedule_flags(schedule)[0]

    def at(susceptance: Array) -> Point | None:
        return dispatch(held, schedule, problem.options, None, np.where(is_open, 1.0, susceptance))

    point = at(implied)
    if np.abs(flow / implied - flow - detour).max(initial=0) > _FLOW_TOLERANCE:
        return cheapest(point, at(chosen_susceptance(full, values)))
    # These flows are possible. Where rounding shuts them out, holding only their signs does not.
    claim = opf.program.objective(own) + grid.rules.cost(schedule)
    if point is None or point.cost > claim + 10 * noise(claim):
        return cheapest(point, point_of(problem, schedule, own))
    return point


def cheapest(*points: Point | None) -> Point | None:
    return min(filter(None, points), key=lambda point: point.cost, default=None)


def drop_idle_actions(problem: Problem, effort: Effort) -> None:
    """Undo each action that saves nothing while the devices stay as they are set."""
    rules = problem.opf.grid.rules
    before: Schedule = ()
    while problem.best and problem.best.schedule != before:
        before = problem.best.schedule
        spans = [range(len(before))] + [range(t, t + 1) for t in range(len(before))] * (
            len(before) > 1
        )
        for span in spans:
            sites = {s for t in span for s in changed_sites(rules.start, problem.point.schedule[t])}
            for site in sorted(sites):
                if effort.seconds <= 0:
                    return
                _try_undoing(problem, site, span)


def _try_undoing(problem: Problem, site: int, span: range) -> None:
    best, grid = problem.point, problem.opf.grid
    trial = tuple(
        with_state(topology, site, grid.rules.start) if snapshot in span else topology
        for snapshot, topology in enumerate(best.schedule)
    )
    if is_valid(grid, trial, best.schedule):
        held = problem.opf.with_integers_at(best.values)
        problem.offer(dispatch(held, trial, problem.options, None, best.susceptance))
