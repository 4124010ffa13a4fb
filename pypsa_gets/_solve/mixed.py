"""The mixed-integer problem on the user's solver."""

import math

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.rules import Schedule
from pypsa_gets._model import formulations
from pypsa_gets._model.block import Block
from pypsa_gets._model.splitting import movable
from pypsa_gets._solve.backends import Limits
from pypsa_gets._solve.effort import Effort
from pypsa_gets._solve.point import Point, operate
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.search import is_valid


def count_binaries(block: Block) -> int:
    grid = block.grid
    switches = int(grid.controllable.sum() + movable(grid).sum()) * grid.can_switch
    return int(block.has_vid.sum()) + switches * block.snapshots


def solve_milp(problem: Problem, effort: Effort, nodes: int | None = None) -> None:
    """Improve the best point and the bound.

    Islands are allowed at first. Closing a breaker onto one seldom costs anything, and the
    constraints that forbid them are added only where it does.
    """
    for connected in (False, True):
        full = formulations.full(problem.block, connected=connected)
        best = problem.best
        start = full.binaries(best.schedule, best.direction(problem.block)) if best else None

        def closes_gap(bound: float) -> bool:
            return (
                problem.proven
                or problem.cost - bound <= problem.options.gap * abs(problem.cost) / 2 < math.inf
            )

        limits = Limits(0.9 * problem.options.gap, effort, nodes, start, closes_gap)
        found = problem.options.solver.solve(full.model.program(), limits)
        if found.status == "infeasible" and problem.best is None:
            problem.prove(math.inf)
        if found.values is not None:
            problem.offer(point_of(problem, full.schedule(found.values), found.values))
        problem.prove(found.bound)
        if (
            found.values is None
            or found.status != "optimal"
            or problem.proven
            or effort.seconds <= 0
        ):
            return
        if is_valid(problem.block.grid, full.schedule(found.values)):
            return


def point_of(problem: Problem, schedule: Schedule, values: Array) -> Point | None:
    """The operating point under the decisions of a mixed-integer solution, without its islands."""
    block = problem.block.with_integers_at(values)
    schedule = rejoined(block.grid, schedule)
    if not is_valid(block.grid, schedule):
        return None
    direction = np.where(block.flow_values(values) >= 0, 1, -1) if block.grid.has_vids else None
    return operate(block, schedule, problem.options, direction)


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
