"""What solving a block comes to, checked by an independent power flow."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pypsa_gets._arrays import Array, lookup
from pypsa_gets._errors import SolverError
from pypsa_gets._grid.power_flow import PowerFlow
from pypsa_gets._model.block import Block
from pypsa_gets._solve.effort import Effort
from pypsa_gets._solve.point import Point, operate
from pypsa_gets._solve.problem import Problem


@dataclass(frozen=True)
class Outcome:
    """Costs are by snapshot and then one entry for the rest, or all NaN where infeasible."""

    point: Point | None
    costs: Array  # of the point, the baseline and the static baseline
    angles: Array  # of busbars 1 and 2 × snapshots × buses, in radians
    bound: float
    claimed: float  # NaN unless an approximation made a claim
    steps: Array  # rows of time, cost and bound
    failure: str = ""
    details: dict[str, Any] = field(default_factory=dict)
    baseline_flows: Array | None = None  # snapshots × branches


def start_from_baseline(problem: Problem, effort: Effort) -> Array:
    """Offer the baseline to the problem. Returns its costs, and those at static ratings."""
    block, options = problem.block, problem.options
    baseline = static = operate(block, problem.start, options, effort=effort.part(0.25))
    if block.static_program is not None:
        static = operate(
            block.at_static_ratings(), problem.start, options, effort=effort.part(0.25)
        )
    problem.offer(baseline)
    if baseline:
        problem.baseline_flows = block.flow_values(baseline.values).astype(np.float32)
    return np.stack([cost_parts(block, baseline), cost_parts(block, static)])


def cost_parts(block: Block, point: Point | None) -> Array:
    if point is None:
        return np.full(block.snapshots + 1, np.nan)
    by_snapshot = block.snapshot_costs(point.values)
    return np.append(by_snapshot, point.cost - by_snapshot.sum())


def conclude(problem: Problem, baselines: Array, failure: str = "") -> Outcome:
    block, point = problem.block, problem.best
    nothing = np.full((2, *block.balance.shape), np.nan)
    return Outcome(
        point=point,
        costs=np.vstack([cost_parts(block, point), baselines]),
        angles=checked_angles(block, point) if point else nothing,
        bound=min(problem.bound, problem.cost) if point else math.nan,
        claimed=math.nan if problem.claimed is None else problem.claimed,
        steps=np.array(problem.steps).reshape(-1, 3),
        failure=failure,
        details=problem.details,
        baseline_flows=problem.baseline_flows,
    )


def checked_angles(block: Block, point: Point) -> Array:
    """The angles of a power flow on the chosen topology, which must give the optimiser's flows."""
    grid, elements = block.grid, block.grid.elements
    flows, shifts = block.flow_values(point.values), block.shifts.value(point.values)
    injections = block.injection.value(point.values)
    angles = np.empty((2, *block.balance.shape))
    for snapshot, topology in enumerate(point.schedule):
        where = f"in snapshot '{grid.snapshots[snapshot]}'"
        if topology and not grid.is_intact(snapshot, topology):
            raise SolverError(f"The topology {where} has an island. Please report this.")
        try:
            power_flow = PowerFlow(grid, snapshot, topology, point.susceptance[snapshot])
        except RuntimeError as error:
            raise SolverError(
                f"Reactances cancel each other {where}, so flows are not defined."
            ) from error
        wiring, buses = power_flow.wiring, len(grid.buses)
        own = injections[snapshot] - lookup(flows[snapshot], elements.branch) * elements.sign
        power = np.bincount(wiring.node, own, wiring.nodes).astype(float)
        # What the user's own terms add to a balance belongs to no element.
        unowned = np.bincount(elements.bus, injections[snapshot], buses)
        power[:buses] -= unowned * ~grid.controllable[grid.branch_count :]
        by_node, expected = power_flow.solve(power, shifts[snapshot])
        error_by_branch = np.abs(expected - flows[snapshot])
        if error_by_branch.max(initial=0) > 1e-3 + 1e-5 * np.abs(expected).max(initial=0):
            branch = int(error_by_branch.argmax())
            raise SolverError(
                f"The solver's flow on {grid.describe(branch)} {where} is "
                f"{error_by_branch[branch]:.3g} MW away from a power flow. Look for extreme "
                "reactances or loose solver tolerances."
            )
        angles[:, snapshot] = by_node[:buses]
        angles[1, snapshot, wiring.split_buses] = by_node[buses:]
    return np.asarray(np.radians(angles))
