"""The gate's check of an answer against every outage, and the tables that say what it found."""

from typing import Any

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._errors import SolverError
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.interfaces import SIDE_SIGNS
from pypsa_gets._grid.outages.changes import remaining
from pypsa_gets._grid.outages.contingencies import LONG, NO_REMEDY, PHASE_SHIFT, SHORT, Remedy
from pypsa_gets._grid.topology.actions import Topology, changed_sites
from pypsa_gets._model.constraints.curative_controls import controls_of
from pypsa_gets._model.lp.linear import Linear
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.technologies.base import Offset
from pypsa_gets._model.technologies.vid import VID
from pypsa_gets._model.technologies.words import remedy_rows
from pypsa_gets._solve.gate.interface_check import with_true_excess
from pypsa_gets._solve.gate.outage_check import Checker, checkers_of, states_of
from pypsa_gets._solve.point import Point

Rows = list[dict[str, Any]]
_TOLERANCE = 1e-3  # MW, beside a millionth of the flow


def security_tables(opf: Opf, point: Point) -> tuple[Array, dict[str, Rows]]:
    """The point's values with the overloads that power flows give, and the rows of each table."""
    grid, security = opf.grid, opf.grid.security
    values, limits = point.values.copy(), opf.limits(point.values)
    paid, columns = opf.recourse.overload.value(values), opf.recourse.overload.positions
    tables: dict[str, Rows] = {"binding": [], "overloads": [], "curative": []}
    passed = np.zeros((opf.snapshots, len(grid.interfaces or ())))
    for t, checker in checkers_of(grid, states_of(opf, point.schedule, point.effect, values)):
        playbook = point.playbooks[t] if point.playbooks else {}
        found = checker.findings(security.outages, grid.outages_in(t), limits[t], playbook, 1e-7)
        where = f"The answer for snapshot '{grid.snapshots[t]}'"
        for outage in found.islands:
            raise SolverError(
                f"{where} lets {security.outages[outage]} cut something off. Please report this."
            )
        np.maximum.at(passed[t], found.passed.side // 2, found.passed.flow - found.passed.limit)
        excess = np.abs(found.flow) - found.limit
        for k in np.flatnonzero(excess - paid[t, found.branch] > _TOLERANCE + 1e-6 * found.limit):
            raise SolverError(
                f"{where} overloads {grid.describe(found.branch[k])} by {excess[k]:.3g} MW after "
                f"the loss of {security.outages[found.outage[k]]}. Look for extreme reactances or "
                "loose solver tolerances."
            )
        order = np.argsort(-excess, kind="stable")
        worst = order[np.sort(np.unique(found.branch[order], return_index=True)[1])]
        worst = worst[columns[t, found.branch[worst]] >= 0]
        values[columns[t, columns[t] >= 0]] = 0.0
        values[columns[t, found.branch[worst]]] = excess[worst]
        for k in worst[excess[worst] > 1e-6].tolist():
            row = limit_row(
                grid,
                t,
                found.outage[k],
                found.stage[k],
                found.branch[k],
                found.flow[k],
                found.limit[k],
            )
            cost = excess[k] * opf.program.cost[columns[t, found.branch[k]]]
            tables["overloads"].append({**row, "overload": float(excess[k]), "cost": float(cost)})
        tables["binding"] += _binding(grid, t, checker, point, limits[t])
        for outage, remedy in sorted(playbook.items()):
            if not _is_allowed(opf, point, t, remedy):
                raise SolverError(f"{where} has a forbidden curative action. Please report this.")
            tables["curative"] += _curative(opf, point, t, checker, outage, limits[t, LONG])
    values = with_true_excess(opf, values, passed)
    return values, {k: sorted(rows, key=lambda row: row["snapshot"]) for k, rows in tables.items()}


def limit_row(
    grid: Grid, snapshot: int, outage: int, stage: int, branch: int, flow: float, limit: float
) -> dict[str, Any]:
    lost, (component, name) = grid.security.outages[outage], grid.limit_label(branch)
    return {
        "snapshot": snapshot,
        "outage_component": lost.component,
        "outage": lost.name,
        "component": component,
        "name": name,
        "rating": "short_term" if stage == SHORT else "long_term",
        "flow": float(flow),
        "limit": float(limit),
    }


def _binding(grid: Grid, snapshot: int, checker: Checker, point: Point, limits: Array) -> Rows:
    own, weight = point.binding[point.binding[:, 0] == snapshot], grid.security.weights[snapshot]
    own = own[np.argsort(-own[:, 4], kind="stable")]
    outages, rows = grid.security.outages, []

    for (outage, stage, branch), price in zip(
        own[:, 1:4].astype(int).tolist(), own[:, 4].tolist(), strict=True
    ):
        lost, side = outages[outage], branch - grid.branch_count
        remedy = point.remedy(snapshot, outage) if stage == LONG else NO_REMEDY
        if grid.interfaces and side >= 0:
            sums = checker.side_flows([lost], remedy, checker.flows(lost, remedy)[None])[0]
            flow = sums[side] * SIDE_SIGNS[side % 2]
            limit = grid.interfaces.side_limits[snapshot, side]
        else:
            flow = checker.flow(lost, remedy, branch)
            limit = limits[stage, branch] * remaining(grid, lost)[branch]
        row = limit_row(grid, snapshot, outage, stage, branch, flow, limit)
        rows.append({**row, "price": price / weight if weight else 0.0})
    return rows


def _is_allowed(opf: Opf, point: Point, snapshot: int, remedy: Remedy) -> bool:
    grid, curative, before = opf.grid, opf.grid.security.curative, point.schedule[snapshot]
    sites = sorted(changed_sites(before, after := remedy.topology(before)))
    if curative is None or len(sites) > curative.max_actions or not curative.sites[sites].all():
        return False
    low, high = VID.extremes(grid)
    if not all(low[b] - 1e-9 <= value <= high[b] + 1e-9 for b, value in remedy.susceptances):
        return False
    most = _most_amounts(opf, point, snapshot) if remedy.amounts else {}
    return (not sites or grid.is_intact(snapshot, after)) and all(
        abs(amount) <= most[kind, np.sign(amount)][item] + 1e-4
        for kind, item, amount in remedy.amounts
    )


def _most_amounts(opf: Opf, point: Point, snapshot: int) -> dict[tuple[str, float], Array]:
    offsets, most = {}, {}
    for device in opf.devices:
        setting = point.settings.get(device.key, np.full(opf.flow.shape, device.idle))
        offsets[device.key] = Offset(Linear.fixed(device.effect(setting).shift + 0 * setting))
    for control in controls_of(opf, offsets):
        caps = [cap.value(point.values)[snapshot] for cap in control.caps]
        most[control.kind, control.sign] = control.fitted[snapshot] * np.min(
            [control.reach, *caps], axis=0
        )
    return most


def _curative(
    opf: Opf, point: Point, snapshot: int, checker: Checker, outage: int, limit: Array
) -> Rows:
    grid, remedy = opf.grid, point.remedy(snapshot, outage)
    lost = grid.security.outages[outage]
    rating = np.where(limit > 0, limit, np.inf) * remaining(grid, lost)
    before, after = (
        float((np.abs(checker.flows(lost, own)) / rating).max()) for own in (NO_REMEDY, remedy)
    )
    settings = {key: values[snapshot] for key, values in point.settings.items()}
    settings[PHASE_SHIFT] = opf.shifts.value(point.values)[snapshot]
    return playbook_rows(
        grid, snapshot, outage, point.schedule[snapshot], settings, remedy, before, after
    )


def playbook_rows(
    grid: Grid,
    snapshot: int,
    outage: int,
    topology: Topology,
    settings: dict[str, Array],
    remedy: Remedy,
    before: float,
    after: float,
) -> Rows:
    """`before` and `after` are the worst loadings around the remedy."""
    lost = grid.security.outages[outage]
    shared = {"snapshot": snapshot, "outage_component": lost.component, "outage": lost.name}
    return [
        {
            **shared,
            **row,
            "description": f"If {lost} trips, {row['description']}",
            "loading_before": before,
            "loading_after": after,
        }
        for row in remedy_rows(grid, topology, settings, remedy)
    ]
