"""One snapshot of a network as static tables, refusing what a MATPOWER case cannot hold."""

import re
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._errors import InputError, UnsupportedError, listing
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._io.building import add_table
from pypsa_gets._model.technologies import SERIES_DEVICES

Tables = dict[str, pd.DataFrame]

STORAGE = ("StorageUnit", "Store")
_CONNECTED = (*schema.BRANCH_COMPONENTS, "Generator", "Load", "ShuntImpedance", "Link", *STORAGE)
_RESULT_OF = {"Generator": "p", "StorageUnit": "p", "Store": "p", "Link": "p0"}
_DECISIONS = {schema.OPEN: 0.0, schema.SPLIT: 0.0, **{d.setting: d.idle for d in SERIES_DEVICES}}
_SOLVE_FIRST = "Optimise, and write `reconfigured_network(n, snapshot)`."


def snapshot_tables(n: pypsa.Network, snapshot: Any) -> Tables:
    """Each component's table at one snapshot. Units gain `dispatch`, which is NaN if unknown."""
    network.refuse_scenarios(n)
    moment = network.snapshot_index(n, snapshot)
    if len(moment) != 1:
        raise InputError(
            f"A MATPOWER case holds one snapshot, not {len(moment)}. Name it with `snapshot=`."
        )
    if n.buses.empty:
        raise InputError("The network has no buses.")
    tables = {component: _at_snapshot(n, component, moment) for component in ("Bus", *_CONNECTED)}
    _refuse_decisions(n, moment)
    _refuse_features(n, tables)
    return tables | _per_unit_branches(n, tables)


def refuse(component: str, bad: pd.Series, reason: str) -> None:
    """Raise if any element is marked as bad, naming it."""
    if bad.any():
        raise UnsupportedError(
            f"{component} {listing(bad.index[bad.to_numpy(bool)])} cannot be written as a "
            f"MATPOWER case: {reason}"
        )


def _at_snapshot(n: pypsa.Network, component: str, moment: pd.Index) -> pd.DataFrame:
    c = n.components[component]
    static = c.static.copy()
    for attribute, frame in c.dynamic.items():
        if attribute in static and not frame.empty:
            static[attribute] = network.dense(n, component, attribute, moment)[0]
    if component != "Bus":
        static["active"] = network.activity(n, component, moment)[0]
    if component in _RESULT_OF:
        result = c.dynamic[_RESULT_OF[component]].reindex(index=moment, columns=static.index)
        static["dispatch"] = static.p_set.astype(float).fillna(result.iloc[0].astype(float))
    return static


def _refuse_decisions(n: pypsa.Network, moment: pd.Index) -> None:
    for component in ("Bus", *schema.BRANCH_COMPONENTS):
        for name, default in _DECISIONS.items():
            refuse(
                component,
                schema.table(n, component, name, moment).iloc[0] != default,
                "the optimiser's decision on it is not applied yet. Write "
                "`reconfigured_network(n, snapshot)`.",
            )


def _refuse_features(n: pypsa.Network, tables: Tables) -> None:
    for component in ("GlobalConstraint", "Process"):
        names = n.components[component].static.index
        refuse(component, pd.Series(True, names), "the format has no such element.")
    for component in _CONNECTED:
        static = tables[component]
        for column in static:
            if column.endswith("_nom_extendable"):
                refuse(component, static[column], f"its capacity is still open. {_SOLVE_FIRST}")
            elif column in ("bus", "bus0", "bus1"):
                lost = ~static[column].astype(object).isin(n.buses.index)
                refuse(component, lost, f"its `{column}` is not a bus.")
            elif re.fullmatch(r"bus\d+", column):
                refuse(component, static[column].fillna("") != "", "a DC line has only two ends.")
        for attribute, curves in getattr(n.components[component], "piecewise", {}).items():
            names = curves.columns.get_level_values(0).unique()
            refuse(component, pd.Series(True, names), f"its `{attribute}` is a piecewise curve.")
    for component in _RESULT_OF:
        static = tables[component]
        over_time = static.get("committable", component in STORAGE)
        refuse(
            component,
            static.active & over_time & static.dispatch.isna(),
            f"what it may do depends on other hours, so it needs a `p_set`. {_SOLVE_FIRST}",
        )
    for component in schema.BRANCH_COMPONENTS:
        static = tables[component]
        missing = static[["r", "x", "b", "s_nom"]].isna().any(axis=1) & (static["type"] == "")
        refuse(component, missing, "its `r`, `x`, `b` or `s_nom` is not a finite number.")
        refuse(component, static.bus0.map(n.buses.carrier) == "DC", "it is part of a DC grid.")
    transformers = tables["Transformer"]
    if "phase_shift_min" in transformers:
        free = transformers.phase_shift_min < transformers.phase_shift_max
        refuse("Transformer", free, f"its phase shift is still open. {_SOLVE_FIRST}")


def _per_unit_branches(n: pypsa.Network, tables: Tables) -> Tables:
    """PyPSA works out standard types and per-unit values in place, so it gets a scratch network."""
    network.refuse_unknown_types(n)
    scratch = pypsa.Network()
    types = {name: n.components[name].static for name in ("LineType", "TransformerType")}
    with network.quiet():
        for component, static in types.items():
            scratch.components[component].static = static.copy()
        for component in ("Bus", *schema.BRANCH_COMPONENTS):
            add_table(scratch, component, tables[component])
    with np.errstate(all="ignore"):
        scratch.calculate_dependent_values()
    return {name: scratch.components[name].static for name in schema.BRANCH_COMPONENTS}
