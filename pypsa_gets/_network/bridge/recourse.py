"""The variables that outages add to PyPSA's model, and those of its own that they bear on."""

from functools import partial

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._errors import UnsupportedError, listing
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._model.lp.export import labelled, weighted_sum
from pypsa_gets._model.lp.linear import Linear
from pypsa_gets._model.opf import Recourse
from pypsa_gets._network.bridge.matrices import Matrices, branch_columns, component_columns
from pypsa_gets._network.bridge.model import by_period, model_snapshots


def add_recourse(n: pypsa.Network, grid: Grid) -> None:
    """Priced variables for each branch's worst overload and each listed unit's largest move."""
    if (security := grid.contingencies) is None:
        return
    weights = network.cost_weights(n, grid.snapshots, by_period(n))[:, None]
    prices: dict[str, pd.Series] = {}
    if security.overload_cost is not None:
        for component in schema.BRANCH_COMPONENTS:
            present = network.in_service(n, component)
            prices[f"{component}-{schema.OVERLOAD}"] = pd.Series(
                security.overload_cost, present.index[present]
            )
    if units := security.redispatch:
        listed = pd.Series(units.cost, pd.MultiIndex.from_tuples(units.labels))
        prices |= {f"{c}-{schema.RESERVE}": listed[c] for c in listed.index.unique(0)}
    for name, price in prices.items():
        if len(price):
            coords = [model_snapshots(n), pd.Index(price.index, name="name")]
            added = n.model.add_variables(
                labelled(np.zeros((len(weights), len(price))), coords), name=name
            )
            costs = weighted_sum(
                n.model, added.labels.to_numpy().ravel(), (weights * price.to_numpy()).ravel()
            )
            n.model.objective = n.model.objective.expression + costs


def read_recourse(n: pypsa.Network, grid: Grid, matrices: Matrices) -> Recourse:
    columns = partial(component_columns, n, matrices)
    size, overload = (branch_columns(n, matrices, name) for name in ("s_nom", schema.OVERLOAD))
    units = grid.security.redispatch.labels if grid.security.redispatch else ()
    power, reserve, scale = np.full((3, len(grid.snapshots), len(units)), -1)
    least, most = np.zeros((2, *power.shape))
    for component in {component for component, _ in units}:
        own = [k for k, label in enumerate(units) if label[0] == component]
        static = n.components[component].static
        names = pd.Index([units[k][1] for k in own])
        if len(both := names[(static.committable & static.p_nom_extendable)[names]]):
            raise UnsupportedError(
                f"{component} {listing(both)} is committable and extendable, so it cannot be "
                "redispatched."
            )
        power[:, own] = columns(component, "p", names)
        reserve[:, own] = np.where(
            power[:, own] >= 0, columns(component, schema.RESERVE, names), -1
        )
        scale[:, own] = np.maximum(
            columns(component, "p_nom", names), columns(component, "status", names)
        )
        nominal = static.p_nom.mask(static.p_nom_extendable, 1.0)[names].clip(upper=1e9).to_numpy()
        for limit, attribute in ((least, "p_min_pu"), (most, "p_max_pu")):
            limit[:, own] = (
                network.dense(n, component, attribute, grid.snapshots)[
                    :, static.index.get_indexer(names)
                ]
                * nominal
            )
    output, available = Linear.of(power), Linear.of(scale) + (scale < 0) * 1.0
    return Recourse(
        Linear.of(size) + (size < 0) * 1.0,
        Linear.of(overload),
        Linear.of(reserve),
        available * most - output,
        output - available * least,
    )
