"""The gate through which every answer leaves.

It believes nothing that a solver or the search says. The cost is recomputed from the answer, each
limit and rule is checked, an independent power flow must give the same flows, before and
after every outage, and a bound must lie below the cost.
"""

import logging
import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._errors import SolverError
from pypsa_gets._grid.topology.actions import UNTOUCHED
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.technologies import SERIES_DEVICES
from pypsa_gets._solve import notes
from pypsa_gets._solve.gate.interface_check import interface_table, with_true_excess
from pypsa_gets._solve.gate.outage_check import checkers_of, states_of
from pypsa_gets._solve.gate.outage_tables import security_tables
from pypsa_gets._solve.point import Point
from pypsa_gets._solve.problem import Problem, bound_tolerance
from pypsa_gets._solve.stitching import blank_point, stitched

_log = logging.getLogger(__name__)

# Tables among an outcome's details, from which a result splits its saving.
UNTOUCHED_SHEDDING, DEVICES_ALONE = "untouched_shedding", "devices_alone"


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


def joined_point(opf: Opf, outcomes: list[Outcome]) -> Point:
    """From the outcomes of spans that follow each other; NaN in those that have no point."""
    if len(outcomes) == 1 and outcomes[0].point:
        return outcomes[0].point
    parts = [
        (span, o.point) for span, o in zip(spans_of(outcomes), outcomes, strict=True) if o.point
    ]
    whole = stitched(opf, blank_point(opf, np.full(len(opf.program.cost), np.nan)), parts)
    return replace(whole, cost=sum(point.cost for _, point in parts))


def spans_of(outcomes: list[Outcome]) -> list[slice]:
    edges = np.cumsum([0, *(outcome.angles.shape[1] for outcome in outcomes)]).tolist()
    return list(map(slice, edges[:-1], edges[1:]))


class Verdict(NamedTuple):
    status: str
    lower_bound: float | None
    notes: tuple[str, ...] = ()


def relative_gap(cost: float, bound: float) -> float:
    """How far a cost may lie above the optimum, as a share of the cost."""
    distance = cost - bound
    return distance / max(abs(cost), 1e-9) if distance > 1e-6 else 0.0


def judge(cost: float, bound: float | None, gap: float) -> Verdict:
    """What a bound says about a true cost. One that exceeds it by more than rounding is wrong."""
    if bound is None or math.isnan(bound) or bound == -math.inf:
        return Verdict("feasible", None)
    if bound > cost + bound_tolerance(cost):
        _log.error("The bound %s lies above the known cost %s.", bound, cost)
        return Verdict("feasible", None, (notes.BOUND_WITHDRAWN,))
    is_optimal = relative_gap(cost, bound) <= gap + 1e-7
    return Verdict("optimal" if is_optimal else "feasible", cost if bound > cost else bound)


def seconds_to_confirm(opf: Opf) -> float:
    """Roughly, with the last dispatch, if every snapshot has a topology of its own."""
    outages = len(opf.grid.security.outages) if opf.is_secure else 0
    return opf.snapshots * (2e-3 + opf.grid.branch_count * (4e-6 + 2e-8 * outages))


def conclude(problem: Problem, baselines: Array, failure: str = "") -> Outcome:
    opf, point = problem.opf, problem.best
    if point and point.fallbacks:
        problem.remark(notes.BY_HIGHS, point.fallbacks)
    if point and opf.is_secure:
        values, tables = security_tables(opf, point)
        point = replace(point, values=values)
        problem.details.update(tables)
    if point and opf.interfaces:
        if not opf.is_secure:
            point = replace(point, values=with_true_excess(opf, point.values))
        problem.details["interfaces"] = interface_table(opf, point)
    costs = cost_parts(opf, point)
    angles, bound = np.full((2, *opf.balance.shape), np.nan), math.nan
    if point:
        angles = verified_angles(opf, point)
        _, kept, remarks = judge(float(costs.sum()), problem.bound, problem.options.gap)
        bound = -math.inf if kept is None else kept
        for text in remarks:
            problem.remark(text)
        problem.details[DEVICES_ALONE] = _devices_alone(problem, float(baselines[0].sum()))
        problem.log("Checked the answer")
    return Outcome(
        point=point and replace(point, cost=float(costs.sum())),
        costs=np.vstack([costs, baselines]),
        angles=angles,
        bound=bound,
        claimed=math.nan if problem.claimed is None else problem.claimed,
        steps=np.array(problem.steps).reshape(-1, 3),
        failure=failure,
        details=problem.details,
        baseline_flows=problem.baseline_flows,
    )


def _devices_alone(problem: Problem, baseline: float) -> list[dict[str, Any]]:
    """What the series devices save before any switching. No row where that is not known."""
    point, grid = problem.point, problem.opf.grid
    remedies = [remedy for playbook in point.playbooks for remedy in playbook.values()]
    if point.schedule == problem.start and not any(remedy.moves for remedy in remedies):
        cost = problem.cost
    elif point.settings or any(remedy.amounts or remedy.susceptances for remedy in remedies):
        cost = problem.unswitched_cost
    else:
        cost = min(problem.unswitched_cost, baseline)
    if math.isinf(cost):
        return list(problem.details.get(DEVICES_ALONE, []))
    return [{"snapshots": len(grid.snapshots), "saving": baseline - cost}]


def verified_cost(opf: Opf, point: Point | None) -> float:
    """For the figures of a study. Infinite where there is no point."""
    if point is None:
        return math.inf
    verified_angles(opf, point)
    if opf.is_secure:
        point = replace(point, values=security_tables(opf, point)[0])
    return float(cost_parts(opf, point).sum())


def cost_parts(opf: Opf, point: Point | None) -> Array:
    """By snapshot, and then the rest: investments and switching."""
    if point is None:
        return np.full(opf.snapshots + 1, np.nan)
    by_snapshot = opf.snapshot_costs(point.values)
    whole = opf.program.objective(point.values) + opf.grid.rules.cost(point.schedule)
    return np.append(by_snapshot, whole - by_snapshot.sum())


def verified_angles(opf: Opf, point: Point) -> Array:
    """The angles of a power flow on the chosen topology, which must give the optimiser's flows."""
    _check_limits(opf, point)
    grid, buses = opf.grid, len(opf.grid.buses)
    states = states_of(opf, point.schedule, point.effect, point.values)
    angles = np.empty((2, *opf.balance.shape))
    for snapshot, checker in checkers_of(grid, states):
        where, state = f"in snapshot '{grid.snapshots[snapshot]}'", states[snapshot]
        wiring = checker.intact.wiring
        power = np.bincount(wiring.node, checker.own, wiring.nodes).astype(float)
        # What the user's own terms add to a balance belongs to no element.
        power[:buses] -= np.bincount(grid.elements.bus, state.injection, buses) * ~grid.may_split
        by_node, expected = checker.intact.solve(power, state.shift)
        error_by_branch = np.abs(expected - state.flow)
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


def _check_limits(opf: Opf, point: Point) -> None:
    where = f"The answer from snapshot '{opf.grid.snapshots[0]}' on"
    if not opf.grid.allows(point.schedule, (UNTOUCHED,) * opf.snapshots):
        raise SolverError(f"{where} has an island or breaks a switching limit. Please report this.")
    for device in SERIES_DEVICES:
        low, high = device.extremes(opf.grid)
        setting = point.settings.get(device.key, device.idle)
        if ((setting < low - 1e-9) | (setting > high + 1e-9)).any():
            raise SolverError(
                f"{where} sets a {device.label} beyond its range. Please report this."
            )
    if (excess := opf.program.violation(point.values)) > 1e-3:
        raise SolverError(
            f"{where} breaks a limit by {excess:.3g}. Look for extreme numbers or loose solver "
            "tolerances."
        )
