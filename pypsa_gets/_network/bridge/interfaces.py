"""Interfaces as rows of PyPSA's model, which every method then holds like any other row.

    lower − excess ≤ Σ weight·flow ≤ upper + excess

A hard interface has its excess too, held at 0, so that the search for the cause of an infeasibility
can release it.
"""

import numpy as np
import pandas as pd
import pypsa
from scipy import sparse

from pypsa_gets._arrays import Array, positions_in
from pypsa_gets._errors import UnsupportedError
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.interfaces import Interfaces
from pypsa_gets._grid.tables import network
from pypsa_gets._grid.tables.interfaces import MEMBERS, stored_interfaces
from pypsa_gets._model.lp.export import labelled, weighted_sum
from pypsa_gets._model.lp.linear import Linear
from pypsa_gets._model.opf import InterfaceTerms
from pypsa_gets._network.bridge.matrices import Matrices
from pypsa_gets._network.bridge.model import by_period, labels, model_snapshots

EXCESS, LOWER, UPPER = "interface_excess", "interface_lower", "interface_upper"


def gather_interfaces(n: pypsa.Network, grid: Grid) -> Interfaces | None:
    if not (stored := stored_interfaces(n, grid.snapshots)):
        return None
    ports = grid.elements.ports.query("component == 'Link' and port == 'bus0'")
    element = {("Link", name): own for name, own in zip(ports.name, ports.element, strict=True)}
    branch = {label: k for k, label in enumerate(grid.branches)}
    shared = grid.elements.ports.element[lambda own: own.duplicated()]
    for link in (("Link", name) for name in ports.name[ports.element.isin(shared)]):
        for name in (k for k, own in stored.items() if own.after_outages and link in own.members):
            raise UnsupportedError(
                f"Link '{link[1]}' has a second port at its `bus0`, so interface '{name}' cannot "
                "hold it after outages."
            )

    def weights(places: dict[tuple[str, str], int], count: int) -> sparse.csr_array:
        matrix = sparse.dok_array((len(stored), count))
        for row, interface in enumerate(stored.values()):
            for label in interface.members.keys() & places.keys():
                matrix[row, places[label]] += interface.members[label]
        return sparse.csr_array(matrix)

    return Interfaces(
        names=tuple(stored),
        branches=weights(branch, grid.branch_count),
        links=-weights(element, len(grid.elements)),
        lower=np.column_stack([each.lower for each in stored.values()]),
        upper=np.column_stack([each.upper for each in stored.values()]),
        after_outages=np.array([each.after_outages for each in stored.values()]),
        penalty=np.array([each.penalty or np.inf for each in stored.values()]),
    )


def add_interfaces(n: pypsa.Network, grid: Grid) -> None:
    if (interfaces := grid.interfaces) is None:
        return
    model, coords = n.model, [model_snapshots(n), pd.Index(interfaces.names, name="name")]
    is_soft, shape = np.isfinite(interfaces.penalty), interfaces.upper.shape
    most = labelled(np.broadcast_to(np.where(is_soft, np.inf, 0.0), shape), coords)
    excess = model.add_variables(0.0, most, name=EXCESS).labels.to_numpy()
    flows, weights = _terms(n, grid)
    for name, limit, sign in ((LOWER, interfaces.lower, 1.0), (UPPER, interfaces.upper, -1.0)):
        if (is_limited := np.isfinite(limit)).any():
            terms = np.dstack([flows, excess]), np.dstack([weights, np.full(shape, sign)])
            model.add_constraints(
                weighted_sum(model, *terms, coords),
                ">=" if name == LOWER else "<=",
                labelled(np.where(is_limited, limit, 0.0), coords),
                name=name,
                mask=labelled(is_limited, coords),
            )
    if is_soft.any():
        prices = np.outer(_hour_weights(n, grid), interfaces.penalty[is_soft])
        costs = weighted_sum(model, excess[:, is_soft].ravel(), prices.ravel())
        model.objective = model.objective.expression + costs


def read_interfaces(
    n: pypsa.Network, grid: Grid, matrices: Matrices, kept: Array
) -> InterfaceTerms:
    """`kept` are the rows of the model that the OPF has."""
    assert grid.interfaces is not None
    snapshots, names = model_snapshots(n), pd.Index(grid.interfaces.names)
    flows, weights = _terms(n, grid)
    terms = Linear.of(matrices.column_at[flows].reshape(len(flows), -1))
    terms *= weights.reshape(terms.shape)
    rows = np.full((len(snapshots), len(names), 2), -1)
    for side, name in enumerate((LOWER, UPPER)):
        if name in n.model.constraints:
            rows[..., side] = matrices.row_at[labels(n.model.constraints[name], snapshots, names)]
    return InterfaceTerms(
        flow=terms.sum_into(np.repeat(np.arange(len(names)), flows.shape[2]), len(names)),
        excess=Linear.of(matrices.column_at[labels(n.model.variables[EXCESS], snapshots, names)]),
        rows=positions_in(kept, rows),
        weights=_hour_weights(n, grid),
    )


def _hour_weights(n: pypsa.Network, grid: Grid) -> Array:
    return network.cost_weights(n, grid.snapshots, by_period(n))


def _terms(n: pypsa.Network, grid: Grid) -> tuple[Array, Array]:
    """Snapshots × interfaces × members: the labels of the flows, or −1, and their weights."""
    assert grid.interfaces is not None
    stored, snapshots = stored_interfaces(n, grid.snapshots), model_snapshots(n)
    members = [stored[name].members for name in grid.interfaces.names]
    shape = len(snapshots), len(members), max(map(len, members))
    flows, weights = np.full(shape, -1), np.zeros(shape)
    for component in MEMBERS:
        own = [
            (row, place, name, weight)
            for row, each in enumerate(members)
            for place, ((kind, name), weight) in enumerate(each.items())
            if kind == component
        ]
        variable = "Link-p" if component == "Link" else f"{component}-s"
        if own and variable in n.model.variables:
            row, place, names, weight = map(list, zip(*own, strict=True))
            flows[:, row, place] = labels(n.model.variables[variable], snapshots, pd.Index(names))
            weights[:, row, place] = weight
    return flows, np.where(flows >= 0, weights, 0.0)
