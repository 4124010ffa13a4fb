"""From an approximation's solution, whose flows may be impossible, to a valid operating point.

The devices are held at the settings that the approximation chose, and only the dispatch is solved
again. Letting them move would hand every method the exact model's answer, and hide its error.
"""

import numpy as np

from pypsa_gets._arrays import Array, lookup
from pypsa_gets._model.formulations import Milp
from pypsa_gets._model.published_vid.envelope import CHANGE
from pypsa_gets._model.technologies.vid import VID
from pypsa_gets._solve.bounds.milp import point_of, rejoined
from pypsa_gets._solve.dispatch.cheapest import dispatch
from pypsa_gets._solve.point import Decisions, Point, cheapest, noise
from pypsa_gets._solve.problem import Problem

_FLOW_TOLERANCE = 1e-4  # MW


def chosen_susceptance(milp: Milp, values: Array) -> Array:
    """The model's own b, as a multiple of nominal."""
    chosen = 1 + lookup(values, milp.model.columns(CHANGE))
    return np.asarray(np.clip(chosen, *VID.extremes(milp.opf.grid)))


def repaired(problem: Problem, milp: Milp, values: Array, own: Array) -> Point | None:
    """The cheaper dispatch under two readings of a setting: the model's b, and its flow / angle.

    The solution is given by column of `milp` in `values`, and of the problem's OPF in `own`.
    """
    opf, grid = problem.opf, problem.opf.grid
    schedule = rejoined(grid, milp.schedule(values))
    if not grid.allows(schedule):
        return None
    held = opf.with_integers_at(own)
    flow, angle = opf.flow_values(own), milp.offsets[VID.key].angle.value(values)
    implied, detour = VID.setting_for(grid, flow, angle), angle / grid.reactance

    def at(susceptance: Array) -> Point | None:
        return dispatch(held, Decisions(schedule, held={VID.key: susceptance}), problem.options)

    point = at(implied)
    if np.abs(flow / implied - flow - detour).max(initial=0) > _FLOW_TOLERANCE:
        return cheapest([point, at(chosen_susceptance(milp, values))])
    # These flows are possible. Where rounding shuts them out, holding only their signs does not.
    claim = opf.program.objective(own) + grid.rules.cost(schedule)
    if point is None or point.cost > claim + 10 * noise(claim):
        return cheapest([point, point_of(problem, milp, values, own)])
    return point
