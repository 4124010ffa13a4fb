"""What the package changes in the rows and bounds that PyPSA has built."""

from typing import Any

import linopy
import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from pypsa_gets import _private_api
from pypsa_gets._arrays import Array
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._network.bridge.model import BALANCE, VOLTAGE_LAW, shunt_demand

_NO_LIMIT = 1e8  # MW; linopy would drop a row whose limit is infinite


def amend_model(n: pypsa.Network, snapshots: pd.Index) -> None:
    _count_shunts(n, snapshots)
    _cap_shedding(n, snapshots)
    _idle_unbuilt(n)


def lift_voltage_law(model: linopy.Model) -> None:
    """The angle limits stay as rows that never bind, through which PyPSA writes their duals."""
    for name in filter(VOLTAGE_LAW.fullmatch, list(model.constraints)):
        if name.endswith(("-lower", "-upper")):
            limit = _NO_LIMIT if name.endswith("-upper") else -_NO_LIMIT
            editable(model, name).update(rhs=xr.full_like(model.constraints[name].rhs, limit))
        else:
            model.remove_constraints(name)


def hold_variables(model: linopy.Model, labels: Array, values: Array) -> None:
    """Fix some variables. Integer ones become continuous, so that the solve has prices."""
    by_label = np.full(_private_api.variable_label_count(model) + 1, np.nan)
    by_label[labels] = values
    for _, variable in model.variables.items():
        own = variable.labels.copy(data=by_label[variable.labels.to_numpy()])
        if own.notnull().any():
            variable.relax()
            variable.update(lower=own.fillna(variable.lower), upper=own.fillna(variable.upper))


def editable(model: linopy.Model, name: str) -> Any:
    """The constraints of a sparse model are frozen."""
    constraint = model.constraints[name].mutable()
    if constraint is not model.constraints[name]:
        model.constraints.add(constraint)
    return constraint


def _count_shunts(n: pypsa.Network, snapshots: pd.Index) -> None:
    """Add the shunts' conductance to the bus balances, which PyPSA's optimiser leaves out."""
    demand = shunt_demand(n, snapshots)
    if not demand.any():
        return
    by_bus = pd.DataFrame(demand.T).groupby(n.shunt_impedances.bus.to_numpy()).sum()
    for name in filter(BALANCE.fullmatch, list(n.model.constraints)):
        balance = editable(n.model, name)
        added = by_bus.reindex(balance.rhs.indexes["name"], fill_value=0.0).to_numpy()
        balance.update(rhs=balance.rhs + xr.DataArray(added, dims=("name", "snapshot")))


def _cap_shedding(n: pypsa.Network, snapshots: pd.Index) -> None:
    """Shed no more than the demand, even if that has fallen since `add_load_shedding`."""
    shedding = n.generators.index[schema.column(n, "Generator", schema.SHEDDING) > 0]
    if shedding.empty or (name := "Generator-fix-p-upper") not in n.model.constraints:
        return
    limit = n.model.constraints[name].rhs
    names = limit.indexes["name"]
    demand = np.nan_to_num(network.dense(n, "Load", "p_set", snapshots)) * -n.loads.sign.to_numpy()
    demand = np.maximum(demand, 0.0) * network.activity(n, "Load", snapshots)
    # Clustering renames both: a generator whose load is gone takes its bus's loads that have none.
    is_bare = ~(n.loads.index + schema.SHEDDING_SUFFIX).isin(shedding)
    bare = pd.DataFrame((demand * is_bare).T).groupby(n.loads.bus.to_numpy()).sum()
    most = bare.reindex(n.generators.bus[names], fill_value=0.0).to_numpy(float, copy=True).T
    load = n.loads.index.get_indexer(names.str.removesuffix(schema.SHEDDING_SUFFIX))
    most[:, load >= 0] = demand[:, load[load >= 0]]
    cap = xr.DataArray(np.where(names.isin(shedding), most, np.inf), dims=("snapshot", "name"))
    if (excess := limit > cap + 1e-9).any():
        editable(n.model, name).update(rhs=limit.where(~excess, cap))


def _idle_unbuilt(n: pypsa.Network) -> None:
    """Outside the voltage law, a branch without circuits would carry what its rating allows."""
    for component in schema.BRANCH_COMPONENTS:
        names = n.components[component].static.index[network.unbuilt(n, component)]
        for name in (f"{component}-s", f"{component}-loss") if len(names) else ():
            if name in n.model.variables:
                variable = n.model.variables[name]
                is_built = ~variable.labels["name"].isin(list(names))
                variable.update(
                    lower=variable.lower.where(is_built, 0.0),
                    upper=variable.upper.where(is_built, 0.0),
                )
