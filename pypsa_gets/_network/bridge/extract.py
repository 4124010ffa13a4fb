"""Read the network's present model as an `Opf`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._arrays import Array, lookup
from pypsa_gets._errors import UnsupportedError
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._model.lp.linear import Linear
from pypsa_gets._model.opf import Opf
from pypsa_gets._network.bridge.building import Building
from pypsa_gets._network.bridge.interfaces import LOWER, UPPER, read_interfaces
from pypsa_gets._network.bridge.matrices import (
    Folding,
    Matrices,
    branch_columns,
    component_columns,
    read_matrices,
)
from pypsa_gets._network.bridge.model import (
    BALANCE,
    VOLTAGE_LAW,
    by_period,
    labels,
    model_snapshots,
    shunt_demand,
    snapshot_positions,
)
from pypsa_gets._network.bridge.ratings import derated_programs
from pypsa_gets._network.bridge.recourse import read_recourse
from pypsa_gets._solve.point import Point

OURS = "gets_"  # begins the name of each variable and constraint that the hook adds


@dataclass(frozen=True)
class Extracted:
    """An OPF, with its way back to the model's labels."""

    opf: Opf
    matrices: Matrices
    folding: Folding
    angle_rows: Array  # lower and upper × snapshots × branches: PyPSA's own limits, or −1

    def by_label(self, point: Point) -> tuple[Array, Array]:
        """The point's values and duals."""
        program, values = self.matrices.program, point.values
        duals = self.folding.row_duals(program, values, point.row_duals, point.column_duals)
        if point.angle_duals is not None:  # ours are per degree, and PyPSA's per MW
            per_mw = point.angle_duals * self.opf.grid.reactance / point.effect.susceptance
            for rows, side in zip(self.angle_rows, (np.maximum, np.minimum), strict=True):
                duals[rows[rows >= 0]] = side(per_mw, 0.0)[rows >= 0]
        primal = lookup(values, self.matrices.column_at[:-1], np.nan)
        return primal, lookup(duals, self.matrices.row_at[:-1], np.nan)


def extract(n: pypsa.Network, grid: Grid, matrices: Matrices | None = None) -> Extracted:
    """The model without PyPSA's voltage law and without the hook's constraints."""
    model, snapshots = n.model, model_snapshots(n)
    matrices = matrices or read_matrices(model)
    constant = network.constant_costs(n, grid.snapshots, by_period(n))
    program = replace(matrices.program, offset=float(constant.sum()))

    wanted = np.ones(program.matrix.shape[0] + 1, dtype=bool)
    balance = np.full((len(snapshots), len(grid.buses)), -1)
    needed = []
    for name, constraint in model.constraints.items():
        if BALANCE.fullmatch(name):
            rows = matrices.row_at[labels(constraint, snapshots, grid.buses)]
            balance = np.maximum(balance, rows)
        elif name in (LOWER, UPPER):  # a row even while none of its members is in service
            needed.append(matrices.row_at[constraint.labels.to_numpy()].ravel())
        elif VOLTAGE_LAW.fullmatch(name) or name.startswith(OURS):
            wanted[matrices.row_at[constraint.labels.to_numpy()]] = False

    building = Building(n, grid)
    derated = derated_programs(n, grid.snapshots, matrices, program, building.lines)
    rows = np.concatenate([balance.ravel(), *needed])
    folding = Folding.of([program, *derated.values()], wanted[:-1], rows[rows >= 0])
    if grid.contingencies:
        weights = network.cost_weights(n, grid.snapshots, by_period(n))
        grid = replace(grid, contingencies=replace(grid.security, weights=weights))
    flow, loss, shift = (
        np.where(grid.active, branch_columns(n, matrices, attribute), -1)
        for attribute in ("s", "loss", "phase_shift")
    )
    opf = Opf(
        grid=grid,
        program=folding.apply(program),
        derated={off: folding.apply(other) for off, other in derated.items()},
        flow=flow,
        loss=loss,
        shift=shift,
        balance=np.where(balance >= 0, np.searchsorted(folding.kept, balance), -1),
        injection=_injections(n, grid, matrices, balance, flow, loss),
        snapshot_of=_snapshot_of(n, matrices),
        constant=constant,
        after_outage=read_recourse(n, grid, matrices) if grid.contingencies else None,
        shedding=_shedding(n, matrices),
        interfaces=read_interfaces(n, grid, matrices, folding.kept) if grid.interfaces else None,
    )
    opf = building.read(opf, matrices)
    _check_balances(opf)
    return Extracted(opf, matrices, folding, matrices.row_at[_angle_labels(n)])


def _shedding(n: pypsa.Network, matrices: Matrices) -> Linear | None:
    names = n.generators.index[network.sheds(n)]
    if names.empty or "Generator-p" not in n.model.variables:
        return None
    columns = component_columns(n, matrices, "Generator", "p", names)
    return (Linear.of(columns) * lookup(matrices.program.cost, columns)).total()


def _angle_labels(n: pypsa.Network) -> Array:
    snapshots, parts = model_snapshots(n), []
    for component in schema.BRANCH_COMPONENTS:
        names = n.components[component].static.index
        found = np.full((2, len(snapshots), len(names)), -1)
        for name, constraint in n.model.constraints.items():
            if name.startswith(component) and VOLTAGE_LAW.fullmatch(name):
                side = int(name.endswith("upper"))
                found[side] = np.maximum(found[side], labels(constraint, snapshots, names))
        parts.append(found)
    return np.concatenate(parts, axis=2)


def _along(variable: Any, dimension: str, values: Array) -> Array:
    """`values`, which run along one dimension, spread over a variable's shape."""
    dims, shape = variable.labels.dims, variable.labels.shape
    return np.broadcast_to(values.reshape([-1 if d == dimension else 1 for d in dims]), shape)


def _snapshot_of(n: pypsa.Network, matrices: Matrices) -> Array:
    snapshots = model_snapshots(n)
    snapshot_of = np.full(len(matrices.column_labels) + 1, -1)
    for _, variable in n.model.variables.items():
        if "snapshot" in variable.dims:
            when = snapshot_positions(variable.labels.indexes["snapshot"], snapshots)
            columns = matrices.column_at[variable.labels.to_numpy()]
            snapshot_of[columns] = _along(variable, "snapshot", when)
    return snapshot_of[:-1]


def _injections(
    n: pypsa.Network, grid: Grid, matrices: Matrices, balance: Array, flow: Array, loss: Array
) -> Linear:
    """What each element puts into its bus: its share of the terms of the bus balance."""
    elements = grid.elements
    units = elements.ports[~elements.ports.component.isin(schema.BRANCH_COMPONENTS)]
    owner = np.full(len(matrices.column_labels) + 1, -1)
    constant = np.zeros((len(balance), len(elements)))
    element_of: dict[int, int] = {}  # by owner × buses + bus
    owners = 0
    for component, ports in units.groupby("component"):
        names = n.components[component].static.index
        own = names.get_indexer(ports.name)
        keys = (owners + own) * len(grid.buses) + grid.buses.get_indexer(ports.bus)
        element_of |= dict(zip(keys.tolist(), ports.element.tolist(), strict=True))
        for name, variable in n.model.variables.items():
            if name.startswith(f"{component}-") and "name" in variable.dims:
                position = names.get_indexer(variable.labels.indexes["name"])
                numbers = np.where(position >= 0, owners + position, -1)
                columns = matrices.column_at[variable.labels.to_numpy()]
                owner[columns] = _along(variable, "name", numbers)
        if component == "Load":
            power = network.dense(n, "Load", "p_set", grid.snapshots) * n.loads.sign.to_numpy()
            power = np.where(network.activity(n, "Load", grid.snapshots), np.nan_to_num(power), 0.0)
            np.add.at(constant.T, ports.element.to_numpy(), power[:, own].T)
        elif component == "ShuntImpedance":
            constant[:, ports.element] = -shunt_demand(n, grid.snapshots)[:, own]
        owners += len(names)

    snapshot, bus = np.nonzero(balance >= 0)
    terms = matrices.program.matrix[balance[snapshot, bus]].tocoo()
    keys = np.where(owner[terms.col] >= 0, owner[terms.col] * len(grid.buses) + bus[terms.row], -1)
    found = pd.Index([*element_of], dtype=int).get_indexer(pd.Index(keys))
    element = lookup(np.array([*element_of.values()], dtype=int), found, -1)
    known = element >= 0
    of_units = Linear(
        snapshot[terms.row[known]] * len(elements) + element[known],
        terms.col[known],
        terms.data[known],
        constant,
    )
    ends = np.flatnonzero(elements.branch >= 0)
    branch = elements.branch[ends]
    arriving = Linear.of(flow).combine(branch, ends, len(elements), elements.sign[ends])
    lost = Linear.of(loss).combine(branch, ends, len(elements), 0.5)
    return of_units + arriving - lost


def _check_balances(opf: Opf) -> None:
    """A term of a splittable bus's balance that belongs to no element would have no busbar."""
    grid, program = opf.grid, opf.program
    probe = np.random.default_rng(0).uniform(1, 2, len(program.cost))
    probe[(program.lower == 0) & (program.upper == 0)] = 0.0  # such as an unbuilt branch's flow
    ours = opf.injection.sum_into(grid.elements.bus, len(grid.buses)).value(probe)
    theirs = lookup(program.matrix @ probe - program.row_lower, opf.balance)
    differs = (opf.balance >= 0) & ~np.isclose(ours, theirs, rtol=1e-9, atol=1e-6)
    for bus in np.flatnonzero(differs.any(axis=0) & grid.may_split):
        raise UnsupportedError(
            f"The balance of bus '{grid.buses[bus]}' holds a term that belongs to no component, so "
            "it has no busbar. Model the term as a component, or do not let that bus split."
        )
