"""The mixed-integer problem on the user's solver."""

import math

from pypsa_gets._arrays import Array
from pypsa_gets._dispatch.point import Decisions, Point
from pypsa_gets._dispatch.problem import Problem
from pypsa_gets._dispatch.switched import dispatch
from pypsa_gets._grid.actions import Schedule
from pypsa_gets._grid.grid import Grid
from pypsa_gets._lp.backends import Limits
from pypsa_gets._model import formulations
from pypsa_gets._model.opf import Opf
from pypsa_gets._runtime.effort import Effort


def count_binaries(opf: Opf) -> int:
    grid = opf.grid
    switches = int(grid.controllable.sum() + grid.may_move.sum()) * grid.can_switch
    return int(opf.directed.sum()) + switches * opf.snapshots


def solve_milp(problem: Problem, effort: Effort, nodes: int | None = None) -> None:
    """Improve the best point and the bound.

    Islands are allowed at first. Closing a breaker onto one seldom costs anything, and the
    constraints that forbid them are added only where it does.
    """
    problem.was_searched = True
    for connected in (False, True):
        milp = formulations.exact(problem.opf, connected=connected)
        best = problem.best
        start = milp.binaries(best.schedule, problem.opf.direction(best.values)) if best else None

        def closes_gap(bound: float) -> bool:
            return (
                problem.proven
                or problem.cost - bound <= problem.options.gap * abs(problem.cost) / 2 < math.inf
            )

        limits = Limits(0.9 * problem.options.gap, effort, nodes, start, closes_gap)
        found = problem.options.solver.solve(milp.model.program(), limits)
        if found.status == "infeasible" and problem.best is None:
            problem.prove_by_milp(math.inf)
        if found.values is not None:
            problem.offer(point_of(problem, milp.schedule(found.values), found.values))
        problem.prove_by_milp(found.bound)
        if (
            found.values is None
            or found.status != "optimal"
            or problem.proven
            or effort.seconds <= 0
        ):
            return
        if problem.opf.grid.allows(milp.schedule(found.values)):
            return


def point_of(problem: Problem, schedule: Schedule, values: Array) -> Point | None:
    """The operating point under the decisions of a mixed-integer solution, without its islands."""
    opf = problem.opf.with_integers_at(values)
    schedule = rejoined(opf.grid, schedule)
    if not opf.grid.allows(schedule):
        return None
    return dispatch(opf, Decisions(schedule, opf.direction(values)), problem.options)


def rejoined(grid: Grid, schedule: Schedule) -> Schedule:
    """The schedule with breakers closed until it has no island."""
    repaired = []
    for snapshot, topology in enumerate(schedule):
        islands = grid.wiring(snapshot, topology).islands().max()
        for action in sorted(topology):
            if islands + 1 == len(grid.layout(snapshot).references):
                break
            if (fewer := grid.wiring(snapshot, topology - {action}).islands().max()) < islands:
                topology, islands = topology - {action}, fewer
        repaired.append(topology)
    return tuple(repaired)
