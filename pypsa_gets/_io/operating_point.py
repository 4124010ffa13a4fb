"""One snapshot of a network, as plain tables."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._errors import InputError, UnsupportedError, listing
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._grid.tables.ports import port_columns
from pypsa_gets._model.technologies import RATINGS
from pypsa_gets._model.technologies.combined import stored_effects

Frames = dict[str, pd.DataFrame]
ONE_PORTS = ("Generator", "Load", "ShuntImpedance", "StorageUnit", "Store")
_SOURCES = ("Generator", "StorageUnit", "Store")


def operating_point(n: pypsa.Network, snapshot: Any) -> Frames:
    """For each component: `active`, its buses, `second_<port>`, and its powers or parameters.

    One-ports have the injections `p` and `q`. Shedding is taken off its load, and the pieces of a
    cost curve are added to their generator. Branches have `x` and `limit` (MVA).
    """
    now = _one_snapshot(n, snapshot)

    def stored(component: str, name: str) -> pd.Series:
        return schema.table(n, component, name, now).iloc[0]

    def value(component: str, attribute: str) -> pd.Series:
        return n.get_switchable_as_dense(component, attribute, now).iloc[0].astype(float)

    def dispatch(component: str, result: str) -> pd.Series:
        solved = n.components[component].dynamic[result].reindex(index=now).iloc[0].astype(float)
        # A saved network leaves out the columns that are zero throughout.
        fallback = 0.0 if has_results else value(component, "p_set")
        return solved.reindex(n.components[component].static.index).fillna(fallback)

    # PyPSA leaves zeros in the snapshots that it did not solve.
    results = [n.components[c].dynamic["p"].reindex(index=now) for c in _SOURCES]
    has_results = any(table.fillna(0.0).to_numpy().any() for table in results) or (
        len(n.generators_t.p.columns) > 0 and not value("Load", "p_set")[n.loads.active].any()
    )
    split = stored("Bus", schema.SPLIT) > 0.5
    point, effects = {}, stored_effects(n, now)
    if len(shifted := n.lines.index[effects["Line"].shift != 0]):
        raise UnsupportedError(
            f"A device shifts the angle of line {listing(shifted)}, which the source cannot hold."
        )
    for component in (*schema.BRANCH_COMPONENTS, "Link", *ONE_PORTS):
        static = n.components[component].static
        frame = point[component] = static[["active", *port_columns(n, component)]].copy()
        for port in port_columns(n, component):
            moved = stored(component, f"{schema.ON_BUSBAR_2}_{port}") > 0.5
            frame[f"second_{port}"] = moved & static[port].isin(split.index[split])
        if component in schema.BRANCH_COMPONENTS:
            is_closed = stored(component, schema.OPEN) < 0.5
            frame["active"] &= is_closed & network.in_service(n, component)
            capacity = static.s_nom.mask(static.s_nom_extendable & has_results, static.s_nom_opt)
            frame["limit"] = capacity * value(component, "s_max_pu")
            frame["x"] = static.x / effects[component].susceptance
            frame["weather"] = (
                np.prod([r.factor(n, now)[0] for r in RATINGS], axis=0)
                if component == "Line"
                else 1.0
            )
            if component == "Transformer":
                frame["x"] *= static.tap_ratio / static.s_nom
                frame["phase_shift"] = _phase_shift(n, now) + effects[component].shift
        elif component == "Link":
            frame["p"] = dispatch(component, "p0")
            frame["efficiency"] = value(component, "efficiency")
        elif component == "ShuntImpedance":
            square = n.buses.v_nom.loc[static.bus].to_numpy() ** 2
            frame["p"], frame["q"] = -static.g * square, static.b * square
        else:
            p = value(component, "p_set") if component == "Load" else dispatch(component, "p")
            frame["p"], frame["q"] = p * static.sign, value(component, "q_set") * static.sign

    units = point["Generator"]
    helpers = _fold_helpers(n, units, point["Load"])
    point["Generator"] = units = units[~helpers]
    unknown = units.active & units.p.isna() & (n.generators.control[units.index] != "Slack")
    if unknown.any():
        raise InputError(
            f"Generator {listing(units.index[unknown])} has no dispatch in snapshot '{now[0]}'. "
            "Optimise the network first."
        )
    return point


def _phase_shift(n: pypsa.Network, now: pd.Index) -> pd.Series:
    """From PyPSA 1.4 on a phase shift may vary in time, or be a result."""
    shift = n.transformers.phase_shift
    for attribute in ("phase_shift", "phase_shift_opt"):
        if attribute in n.transformers_t:
            row = n.transformers_t[attribute].reindex(index=now, columns=shift.index).iloc[0]
            shift = row.astype(float).fillna(shift)
    return shift


def _fold_helpers(n: pypsa.Network, units: pd.DataFrame, loads: pd.DataFrame) -> pd.Series:
    """Move the power of cost pieces and shedding to their owners, and say which they are."""
    p = units.p.where(units.active, 0.0).fillna(0.0)
    pieces = schema.column(n, "Generator", schema.SEGMENT) > 0
    owners = [name.rpartition(schema.SEGMENT_INFIX)[0] for name in units.index[pieces]]
    units["p"] += p[pieces].set_axis(owners).groupby(level=0).sum().reindex(units.index).fillna(0)

    sheds = schema.column(n, "Generator", schema.SHEDDING) > 0
    shed = p[sheds].rename(lambda name: name.removesuffix(schema.SHEDDING_SUFFIX))
    served = loads.p + shed.reindex(loads.index, fill_value=0.0)
    loads["q"] *= np.where(loads.p != 0, served / loads.p, 1.0)
    loads["p"] = served
    return pieces | sheds


def _one_snapshot(n: pypsa.Network, snapshot: Any) -> pd.Index:
    if snapshot is None:
        if len(n.snapshots) > 1:
            raise InputError(f"The network has {len(n.snapshots)} snapshots: pass `snapshot=`.")
        return n.snapshots
    try:
        found = n.snapshots[
            np.atleast_1d(np.arange(len(n.snapshots))[n.snapshots.get_loc(snapshot)])
        ]
    except (KeyError, TypeError, pd.errors.InvalidIndexError):
        found = n.snapshots[:0]
    if len(found) != 1:
        raise InputError(f"`snapshot` must be one of the network's snapshots, not {snapshot!r}.")
    return found
