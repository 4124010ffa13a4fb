"""What solving an OPF comes to, checked by an independent power flow."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pypsa_gets._arrays import Array, lookup
from pypsa_gets._dispatch.point import Point, dispatch
from pypsa_gets._dispatch.problem import Problem
from pypsa_gets._errors import SolverError
from pypsa_gets._grid.power_flow import PowerFlow
from pypsa_gets._model.opf import Opf
from pypsa_gets._runtime.effort import Effort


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
    opf, options = problem.opf, problem.options
    baseline = static = dispatch(opf, problem.start, options, effort=effort.part(0.25))
    if opf.static_program is not None:
        static = dispatch(opf.at_static_ratings(), problem.start, options, effort=effort.part(0.25))
    problem.offer(baseline)
    if baseline:
        problem.baseline_flows = opf.flow_values(baseline.values).astype(np.float32)
    return np.stack([cost_parts(opf, baseline), cost_parts(opf, static)])


def cost_parts(opf: Opf, point: Point | None) -> Array:
    if point is None:
        return np.full(opf.snapshots + 1, np.nan)
    by_snapshot = opf.snapshot_costs(point.values)
    return np.append(by_snapshot, point.cost - by_snapshot.sum())


def conclude(problem: Problem, baselines: Array, failure: str = "") -> Outcome:
    opf, point = problem.opf, problem.best
    nothing = np.full((2, *opf.balance.shape), np.nan)
    return Outcome(
        point=point,
        costs=np.vstack([cost_parts(opf, point), baselines]),
        angles=checked_angles(opf, point) if point else nothing,
        bound=min(problem.bound, problem.cost) if point else math.nan,
        claimed=math.nan if problem.claimed is None else problem.claimed,
        steps=np.array(problem.steps).reshape(-1, 3),
        failure=failure,
        details=problem.details,
        baseline_flows=problem.baseline_flows,
    )


def checked_angles(opf: Opf, point: Point) -> Array:
    """The angles of a power flow on the chosen topology, which must give the optimiser's flows."""
    grid, elements = opf.grid, opf.grid.elements
    flows, shifts = opf.flow_values(point.values), opf.shifts.value(point.values)
    injections = opf.injection.value(point.values)
    angles = np.empty((2, *opf.balance.shape))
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
