"""One snapshot of a solved network, as a plain network with the decisions applied."""

from collections.abc import Sequence
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import pypsa

from pypsa_gets import _private_api
from pypsa_gets._errors import InputError
from pypsa_gets._grid.tables import marks, network, schema
from pypsa_gets._grid.tables.interfaces import store_interfaces, stored_interfaces
from pypsa_gets._grid.tables.ports import MULTI_PORTS, ONE_PORTS, port_columns
from pypsa_gets._model.technologies import TECHNOLOGIES
from pypsa_gets._model.technologies.base import Effect
from pypsa_gets._model.technologies.combined import stored_effects
from pypsa_gets._model.technologies.dlr import RATED
from pypsa_gets._network.results.ac_state import apply_ac_state
from pypsa_gets._network.results.operation import stale

_CONNECTED = (*schema.BRANCH_COMPONENTS, *ONE_PORTS, *MULTI_PORTS)
_DECLARATIONS = (
    *(column for technology in TECHNOLOGIES for column in technology.columns),
    schema.STARTS_OPEN,
    schema.AS_BUILT,
    schema.RESTRICTED,
    schema.OUTAGE,
    RATED,
    schema.BASELINE_ON,
    *marks.MARKS,
    schema.STARTS_ON_BUSBAR_2,
)
_SHIFTER_SHARE = 1e-4  # of a line's reactance, which its phase shifter takes over
_SHIFTER_RATING = 1e6  # MW
_Tables = dict[str, pd.DataFrame]


def reconfigure(
    n: pypsa.Network,
    snapshot: Any = None,
    *,
    check: bool = True,
    lost: Sequence[tuple[str, str, float]] = (),
) -> pypsa.Network:
    """The plain network of one snapshot. `check` refuses results that do not fit the decisions.

    `lost` are branches with the share of them that has failed.
    """
    network.refuse_scenarios(n)
    network.refuse_unknown_types(n)
    moment = network.snapshot_index(n, snapshot)
    if len(moment) != 1:
        raise InputError(f"Name one snapshot, not {len(moment)}.")
    marks.refuse_lost(n, schema.settings(n))
    tables = {c: _frozen(n, c, moment) for c in ("Bus", *_CONNECTED)}
    _split_buses(n, moment, tables)
    if check:
        _check_balance(n, moment, tables)
    _set_dispatch(n, moment, tables)

    plain = network.empty_network(n.name)
    plain.set_snapshots(moment.get_level_values(-1))
    plain.snapshot_weightings = n.snapshot_weightings.loc[moment].set_axis(plain.snapshots)
    with network.quiet():
        for component in ("Carrier", "LineType", "TransformerType", "Shape"):
            plain.components[component].static = n.components[component].static.copy()
        _private_api.set_crs(plain, n.crs)
        _add(n, moment, plain, "GlobalConstraint", _global_constraints(n, moment))
        for component, static in tables.items():
            _add(n, moment, plain, component, static)
    plain.calculate_dependent_values()
    if schema.settings(n).get("physics") == "ac":
        apply_ac_state(n, moment, plain)
    effects = stored_effects(n, moment)
    for component, effect in effects.items():
        _set_branches(n, moment, plain, component, effect)
    for component in _CONNECTED:
        _fix_capacities(plain, component)
    for component, name, share in lost:
        _lose(plain, component, name, share)
    plain.calculate_dependent_values()
    switching = (
        "limits",
        "has_starting_topology",
        "groups",
        "curative",
        "playbooks",
        "stations",
        "result",
    )
    plain.meta = {
        **n.meta,
        schema.META_KEY: {k: v for k, v in schema.settings(n).items() if k not in switching},
    }
    if interfaces := stored_interfaces(n, moment):
        store_interfaces(plain, interfaces)
    if check and schema.settings(n).get("physics", "dc") == "dc":
        _check_voltage_law(n, moment, plain, effects)
    _add_shifters(plain, effects["Line"].shift)
    return plain


def _stored(n: pypsa.Network, component: str, table: str, moment: pd.Index) -> pd.Series:
    return schema.table(n, component, table, moment).iloc[0]


def _add(
    n: pypsa.Network, moment: pd.Index, plain: pypsa.Network, component: str, static: pd.DataFrame
) -> None:
    """With the user's own columns and series, and piecewise curves."""
    if static.empty:
        return
    source, c = n.components[component], plain.components[component]
    is_standard = static.columns.isin(source.defaults.index)
    plain.add(component, static.index, **static.loc[:, is_standard])
    # `add` would warn of a column that is standard for another component, even of PyPSA's own.
    c.static = pd.concat([c.static, static.loc[:, ~is_standard]], axis=1).rename_axis("name")
    for name, frame in source.dynamic.items():
        if name not in source.defaults.index and not name.startswith(("gets_", "mu_")):
            c.dynamic[name] = frame.reindex(moment).set_axis(plain.snapshots)
    for name, curves in getattr(source, "piecewise", {}).items():
        c.piecewise[name] = curves.copy()


def _global_constraints(n: pypsa.Network, moment: pd.Index) -> pd.DataFrame:
    """Those that hold in the moment's investment period."""
    static = n.global_constraints
    if moment.nlevels == 1:
        return static
    period = static.investment_period
    return static[period.isna() | (period == moment[0][0])].assign(investment_period=np.nan)


def _frozen(n: pypsa.Network, component: str, moment: pd.Index) -> pd.DataFrame:
    """A component's static table, with the inputs that vary in time as they are at the moment."""
    c = n.components[component]
    dropped = [name for name in c.static if name.startswith(_DECLARATIONS) or name == "sub_network"]
    static = c.static.drop(columns=dropped)
    for attribute, frame in c.dynamic.items():
        if attribute in static and not frame.empty:
            static[attribute] = network.dense(n, component, attribute, moment)[0]
    if component != "Bus":
        static["active"] = network.activity(n, component, moment)[0]
    if component in schema.BRANCH_COMPONENTS:
        static["active"] &= _stored(n, component, schema.OPEN, moment) < 0.5
    return static


def _split_buses(n: pypsa.Network, moment: pd.Index, tables: _Tables) -> None:
    buses = tables["Bus"]
    split = buses.index[_stored(n, "Bus", schema.SPLIT, moment) > 0.5]
    second = {bus: bus + schema.BUSBAR_2_SUFFIX for bus in split}
    for bus in split:
        while second[bus] in buses.index:
            second[bus] += "'"
    tables["Bus"] = pd.concat([buses, buses.loc[split].rename(index=second).assign(control="PQ")])
    for component in _CONNECTED:
        static = tables[component]
        for port in port_columns(n, component):
            moved = _stored(n, component, f"{schema.ON_BUSBAR_2}_{port}", moment) > 0.5
            if moved.any():
                static.loc[moved, port] = static.loc[moved, port].replace(second)


def _set_dispatch(n: pypsa.Network, moment: pd.Index, tables: _Tables) -> None:
    """Dispatch goes into `p_set`. What a linear power flow cannot derive from it becomes loads."""
    for component in ("Generator", "StorageUnit", "Store"):
        tables[component]["p_set"] = _stored(n, component, "p", moment)
    extra_loads = []

    def draw(component: str, port: str, power: pd.Series, label: str) -> None:
        static = tables[component]
        needed = (
            (static.active | (component in schema.BRANCH_COMPONENTS))
            & (power.abs() > 1e-9)
            & (static[port] != "")
        )
        loads = pd.DataFrame({"bus": static[port], "p_set": power})[needed]
        extra_loads.append(
            loads.set_axis([f"{component} {name} {label} {port}" for name in loads.index])
        )

    if schema.settings(n).get("physics", "dc") == "dc":
        for component in schema.BRANCH_COMPONENTS:
            for port in ("bus0", "bus1"):
                draw(component, port, _stored(n, component, "loss", moment) / 2, "loss at")
    links = tables["Link"]
    links["p_set"] = _stored(n, "Link", "p0", moment)
    for port in port_columns(n, "Link")[1:]:
        name = "efficiency" + ("" if port == "bus1" else port[3:])
        power = _stored(n, "Link", f"p{port[3:]}", moment)
        curves = getattr(n.components["Link"], "piecewise", {}).get(name, pd.DataFrame())
        is_curved = links.index.isin(curves.columns.get_level_values(0)) & (links.p_set != 0)
        links[name] = links[name].mask(is_curved, -power / links.p_set)
        draw("Link", port, power + links[name] * links.p_set, "remainder at")
    for port in port_columns(n, "Process"):
        draw("Process", port, _stored(n, "Process", f"p{port[3:]}", moment), "at")
    tables["Process"] = tables["Process"].assign(active=False)
    if added := [loads.assign(active=True, sign=-1.0) for loads in extra_loads if len(loads)]:
        tables["Load"] = pd.concat([tables["Load"], *added])


def _set_branches(
    n: pypsa.Network, moment: pd.Index, plain: pypsa.Network, component: str, effect: Effect
) -> None:
    static, susceptance = plain.components[component].static, effect.susceptance
    is_dc = static.bus0.map(plain.buses.carrier) == "DC"
    static["x"] /= susceptance.where(~is_dc, 1.0)
    static["r"] /= susceptance.where(is_dc, 1.0)
    expanded = static.s_nom_extendable & (static.s_nom_opt != static.s_nom)
    static.loc[(susceptance != 1) | expanded, "type"] = ""  # a standard type would overwrite x
    if component == "Transformer":
        if "phase_shift_opt" in n.transformers_t and not n.transformers_t.phase_shift_opt.empty:
            static["phase_shift"] = _stored(n, component, "phase_shift_opt", moment)
            static[["phase_shift_min", "phase_shift_max"]] = 0.0
        static["phase_shift"] += effect.shift
        static.loc[effect.shift != 0, "type"] = ""
        # Impedances are per unit of s_nom, which expansion changes.
        growth = (static.s_nom_opt.clip(lower=1e-6) / static.s_nom).where(expanded, 1.0)
        static["s_nom_opt"] = static.s_nom * growth
        static[["r", "x"]] = static[["r", "x"]].mul(growth, axis=0)
        static[["g", "b"]] = static[["g", "b"]].div(growth, axis=0)


def _add_shifters(plain: pypsa.Network, shift: pd.Series) -> None:
    """PyPSA's lines have no phase shift, so one that needs it ends in a transformer."""
    lines = plain.lines[(shift != 0) & plain.lines.active]
    if lines.empty:
        return
    names = lines.index + " shifter"
    while names.isin([*plain.buses.index, *plain.transformers.index]).any():
        names += "'"
    ends = plain.buses.loc[lines.bus1, ["x", "y", "carrier"]].set_axis(names)
    with network.quiet():
        plain.add("Bus", names, v_nom=plain.buses.v_nom[lines.bus0].to_numpy(), **ends)
        plain.add(
            "Transformer",
            names,
            bus0=names,
            bus1=lines.bus1.to_numpy(),
            x=_SHIFTER_SHARE * _SHIFTER_RATING * lines.x_pu_eff.to_numpy(),
            s_nom=_SHIFTER_RATING,
            phase_shift=shift[lines.index].to_numpy(),
        )
    plain.lines.loc[lines.index, "bus1"] = names
    plain.lines.loc[lines.index, "x"] *= 1 - _SHIFTER_SHARE
    plain.lines.loc[lines.index, "type"] = ""
    plain.calculate_dependent_values()


def _fix_capacities(plain: pypsa.Network, component: str) -> None:
    static = plain.components[component].static
    for capacity in ("p_nom", "s_nom", "e_nom"):
        if f"{capacity}_extendable" in static:
            is_extendable = static[f"{capacity}_extendable"]
            static[capacity] = static[f"{capacity}_opt"].where(is_extendable, static[capacity])
            static[f"{capacity}_extendable"] = False


def _lose(plain: pypsa.Network, component: str, name: str, share: float) -> None:
    static = plain.components[component].static
    if share == 1:
        static.loc[name, "active"] = False
        return
    static.loc[name, "type"] = ""
    static.loc[name, ["s_nom", "s_nom_opt", "num_parallel"]] *= 1 - share
    if component == "Line":  # a transformer's are per unit of `s_nom`
        static.loc[name, ["r", "x"]] /= 1 - share
        static.loc[name, ["g", "b"]] *= 1 - share


def _check_balance(n: pypsa.Network, moment: pd.Index, tables: _Tables) -> None:
    parts = []
    for component in _CONNECTED:
        static = tables[component]
        for port in port_columns(n, component):
            if component == "Load":
                power = static.p_set * static.sign
            else:
                power = _stored(n, component, f"p{port[3:]}", moment) * static.get("sign", -1.0)
            parts.append(power[static.active].groupby(static[port][static.active]).sum())
    surplus = pd.concat(parts).drop("", errors="ignore")
    tolerance = 1e-3 + 1e-5 * surplus.abs().max()
    surplus = surplus.groupby(level=0).sum().abs()
    if n.buses_t.p.empty or (surplus > tolerance).any():
        is_unsolved = n.buses_t.p.empty or not surplus.any()
        symptom = (
            "it has no results" if is_unsolved else f"bus '{surplus.idxmax()}' does not balance"
        )
        raise stale(moment[0], symptom)


def _check_voltage_law(
    n: pypsa.Network, moment: pd.Index, plain: pypsa.Network, effects: dict[str, Effect]
) -> None:
    """Angles that follow the flows along a spanning tree must fit every other branch too."""
    parts = []
    for component, effect in effects.items():
        static = plain.components[component].static
        flow = _stored(n, component, "p0", moment) - _stored(n, component, "loss", moment) / 2
        is_dc = static.bus0.map(plain.buses.carrier) == "DC"
        impedance = static.x_pu_eff.where(~is_dc, static.r_pu_eff)
        across = flow * impedance + np.radians(static.get("phase_shift", effect.shift))
        part = static[["bus0", "bus1"]].assign(across=across, per_mw=impedance.abs(), flow=flow)
        parts.append(part[static.active].assign(component=component))
    branches = pd.concat(parts)
    graph = nx.Graph()
    for row in branches.sort_values("per_mw", ascending=False).itertuples():
        graph.add_edge(row.bus0, row.bus1, weight=row.per_mw, row=row)
    tree, angle = nx.minimum_spanning_tree(graph, ignore_nan=True), dict.fromkeys(graph, 0.0)
    for known, bus in nx.dfs_edges(tree):
        row = tree.edges[known, bus]["row"]
        angle[bus] = angle[known] + (row.across if bus == row.bus0 else -row.across)
    error = (branches.bus0.map(angle) - branches.bus1.map(angle) - branches.across).abs()
    tolerance = 1e-6 + branches.per_mw * (1e-2 + 1e-4 * branches.flow.abs().max())
    for row in branches[(error > tolerance).to_numpy()].itertuples():
        symptom = f"the flow on {row.component.lower()} '{row.Index}' does not fit the grid"
        raise stale(moment[0], symptom)
