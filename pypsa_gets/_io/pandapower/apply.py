"""The way back: one snapshot's decisions, applied to a copy of the pandapower net."""

import copy
from collections.abc import MutableMapping
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._errors import InputError, UnsupportedError, listing
from pypsa_gets._grid.tables import schema
from pypsa_gets._grid.topology.switchgear import Label
from pypsa_gets._io.operating_point import operating_point
from pypsa_gets._io.pandapower import editing, setpoints, slacks
from pypsa_gets._io.pandapower.branches import line_capacity
from pypsa_gets._io.pandapower.buses import substations, switches
from pypsa_gets._io.pandapower.convert import convert_tables
from pypsa_gets._io.pandapower.draft import PORTS, Frames
from pypsa_gets._io.pandapower.editing import Tables
from pypsa_gets._io.pandapower.names import name_table, stored_names
from pypsa_gets._io.pandapower.switchgear import operate
from pypsa_gets._io.pandapower.tables import Net
from pypsa_gets._model.technologies.layouts import as_built_buses, merged_buses

# A transformer's magnetising branch makes its reactance very slightly non-linear in `vk_percent`.
_REACTANCE_ROUNDS = 6
_REACTANCE_TOLERANCE = 1e-10


def apply_to_pandapower(n: pypsa.Network, net: Any, snapshot: Any = None) -> Any:
    """A copy of a pandapower net with one snapshot of the solved network applied to it.

    The copy has that snapshot's topology, reactances, ratings, dispatch and served demand, so
    `rundcpp` on it gives the optimised flows and `runpp` checks them in AC. Every element keeps
    its index. A second busbar is a new bus behind an open bus-bus switch, but a substation that is
    held `as_built` only has its own switches opened and closed.

    Parameters
    ----------
    n
        A network from `from_pandapower`, solved. It may have been saved and loaded since.
    net
        The net that it was made from, which is left as it is.
    snapshot
        May be left out if the network has only one.
    """
    if not isinstance(net, MutableMapping):
        raise InputError(
            f"`net` must be a pandapower net, not {type(net).__name__}. Load a file with "
            "`pandapower.from_json` first."
        )
    original = _convert(net)
    _check_origin(n, Net(net), original)
    point = operating_point(n, snapshot)
    _check_structure(n, original, point)

    result = copy.deepcopy(net)
    _connect(result, original, point)
    setpoints.set_powers(result, original, point)
    _set_ratings(result, original, point)
    _set_phase_shifts(result, original, point)
    opened = operate(result, n, point)
    _split_substations(result, original, point, as_built_buses(n))
    _disconnect(result, original, point, opened)
    _set_slack_angles(result, _set_reactances(result, point), point)
    _clear_results(result)
    return result


def _convert(net: Tables) -> Frames:
    return convert_tables(Net(net), keep_dispatch=True)


def _check_origin(n: pypsa.Network, net: Net, original: Frames) -> None:
    stored, found = (
        {(r.element_type, r.element, r.name) for r in table.itertuples() if "segment" not in r.part}
        for table in (stored_names(n), name_table(net, substations(net), original))
    )
    if differing := sorted({f"{kind} {element}" for kind, element, _ in stored ^ found}):
        raise InputError(
            f"`net` is not the net that this network was made from: {listing(differing)} differs."
        )


def _check_structure(n: pypsa.Network, original: Frames, point: Frames) -> None:
    """Units and loads may have been added since the conversion, but no buses or branches."""
    added = {"Bus": n.buses.index.difference(original["Bus"].index)}
    for component in (*schema.BRANCH_COMPONENTS, "Link", "Process"):
        static = n.components[component].static
        known = original[component].index if component in original else []
        added[component] = static.index[static.active].difference(known)
    for component, names in added.items():
        if len(names):
            raise UnsupportedError(
                f"{component} {listing(names)} was added after the conversion, and has no "
                "counterpart in the net. Add it to the net and convert again."
            )
    for component, rows in original.items():
        for port in rows.columns.intersection(PORTS):
            now = point[component][port].reindex(rows.index)
            if (moved := now.notna() & (now != rows[port].replace(merged_buses(n)))).any():
                raise InputError(
                    f"{component} {listing(rows.index[moved])} is at another bus than in `net`. "
                    "Make that change in the net and convert again."
                )


def _wanted(point: Frames, component: str, rows: pd.DataFrame) -> pd.Series:
    return point[component].active.reindex(rows.index, fill_value=False).astype(bool)


def _connect(net: Tables, original: Frames, point: Frames) -> None:
    """Close and put in service what is active in the network, but was not in the net."""
    for component in original.keys() - {"Bus"}:
        rows = original[component]
        for _, row in rows[_wanted(point, component, rows) & ~rows.active].iterrows():
            editing.set_state(net, row.element_type, row.element, row.part, closed=True)
            for column in filter(None, row.filter(like="column_").dropna()):
                _energise(net, net[row.element_type].at[row.element, column])


def _energise(net: Tables, bus: int) -> None:
    view = Net(net)
    if not view["bus"].in_service[bus]:
        net["bus"].at[bus, "in_service"] = True
        # In the network it is a substation of its own, so it must not join its neighbours.
        between = switches(view, "b")
        touches = (between.number("bus") == bus) | (between.number("element") == bus)
        for switch in between.index[touches & (between.number("z_ohm", 0.0) <= 0)]:
            net["switch"].at[switch, "closed"] = False


def _disconnect(net: Tables, original: Frames, point: Frames, opened: set[Label]) -> None:
    """Open what conducts in the net, is not active in the network, and is not `opened` yet."""
    for component, rows in _convert(net).items():
        if component == "Bus" or component not in original:
            continue
        rows = rows[rows.index.isin(original[component].index)]
        rows = rows.drop([name for kind, name in opened if kind == component])
        for row in rows[rows.active & ~_wanted(point, component, rows)].itertuples():
            # The lesser parts of wards and DC lines were set to zero with the other powers.
            if row.element_type not in ("ward", "xward", "dcline") or component == "Link":
                editing.set_state(net, row.element_type, row.element, row.part, closed=False)


def _split_substations(net: Tables, original: Frames, point: Frames, as_built: pd.Index) -> None:
    busbars: dict[str, int] = {}

    def second(bus: str) -> int:
        if bus in as_built:  # what is new connects there, and the switches have done the rest
            return int(bus)
        if bus not in busbars:
            busbars[bus] = editing.add_busbar(net, int(bus))
        return busbars[bus]

    for component, now in point.items():
        for port in now.columns.intersection(PORTS):
            rows = setpoints.principal_rows(original, component)
            is_moved = now[f"second_{port}"] & now.active & ~now[port].isin(as_built)
            moved = now.index[is_moved].intersection(rows.index)
            for _, row in rows.loc[moved].iterrows():
                column = row[f"column_{port}"]
                editing.move_port(net, row.element_type, row.element, column, second(row[port]))
    setpoints.add_missing_injections(net, original, point, second)


def _branch_pairs(frames: Frames, point: Frames) -> list[tuple[pd.DataFrame, pd.DataFrame]]:
    """The branches that are in both, as in the net and as in the network."""
    pairs = []
    for component in frames.keys() & set(schema.BRANCH_COMPONENTS):
        names = frames[component].index.intersection(point[component].index)
        pairs.append((frames[component].loc[names], point[component].loc[names]))
    return pairs


def _set_ratings(net: Tables, original: Frames, point: Frames) -> None:
    for before, now in _branch_pairs(original, point):
        limit = before.s_nom * before.s_max_pu.fillna(1.0)
        rows = before.assign(old=limit, new=now.limit, weather=now.weather)
        changed = ~np.isclose(rows.old, rows.new, rtol=1e-12, atol=0)
        if len(lines := rows[(rows.element_type == "line") & (changed | (rows.weather != 1))]):
            _set_line_ratings(net, lines.set_index("element"), original["Bus"].v_nom)
        for kind in ("trafo", "trafo3w"):
            units = rows[(rows.element_type == kind) & rows.element.isin(rows.element[changed])]
            if len(units):
                # Three windings share one limit, so the tightest stands for all.
                share = (units.new / units.s_nom).groupby(units.element).min()
                percent = 100 * share / Net(net)[kind].number("df", 1.0).loc[share.index]
                percent = percent.where(np.isfinite(percent))
                editing.set_cells(net, kind, share.index, max_loading_percent=percent)


def _set_line_ratings(net: Tables, lines: pd.DataFrame, v_nom: pd.Series) -> None:
    """A changed rating is a changed ampacity, so that `loading_percent` refers to it."""
    both = np.isfinite(lines.old) & np.isfinite(lines.new)
    factor = (lines.new / lines.old).where(both, lines.weather)
    current = Net(net)["line"].number("max_i_ka", np.nan).loc[lines.index] * factor
    editing.set_cells(net, "line", lines.index, max_i_ka=current)
    if len(lines := lines[np.isfinite(lines.old) != np.isfinite(lines.new)]):
        capacity = line_capacity(Net(net)["line"], lines.bus0.map(v_nom)).loc[lines.index]
        percent = (100 * lines.new / capacity).where(np.isfinite(lines.new))
        editing.set_cells(net, "line", lines.index, max_loading_percent=percent)


def _set_phase_shifts(net: Tables, original: Frames, point: Frames) -> None:
    if "Transformer" not in original:
        return
    rows = original["Transformer"]
    change = (point["Transformer"].phase_shift.reindex(rows.index) - rows.phase_shift).fillna(0.0)
    for name, row in rows[change.abs() > 1e-9].iterrows():
        if row.element_type == "impedance":
            raise UnsupportedError(f"Transformer '{name}' has a phase shift, and no impedance can.")
        columns = {"": [""], "hv": ["_mv", "_lv"]}.get(row.part, [f"_{row.part}"])
        for column in (f"shift{infix}_degree" for infix in columns):
            shift = Net(net)[row.element_type].number(column, 0.0)[row.element] + change[name]
            editing.set_cells(net, row.element_type, row.element, **{column: shift})


def _set_reactances(net: Tables, point: Frames) -> Frames:
    """Scale reactances until the net converts to those of the network. Returns that conversion."""
    for _ in range(_REACTANCE_ROUNDS):
        frames, wrong = _convert(net), []
        for rows, now in _branch_pairs(frames, point):
            x = rows.x * rows.tap_ratio / rows.s_nom if "tap_ratio" in rows else rows.x
            rows = rows.assign(factor=now.x / x)
            off = rows[rows.active & ((rows.factor - 1).abs() > _REACTANCE_TOLERANCE)]
            wrong += [group for _, group in off.groupby("element_type")]
        if not wrong:
            return frames
        for rows in wrong:
            factors = rows.pivot(index="element", columns="part", values="factor")
            editing.scale_reactances(net, rows.element_type.iloc[0], factors)
    raise UnsupportedError(
        f"No short-circuit voltage gives {listing(wrong[0].index)} the network's reactance."
    )


def _set_slack_angles(net: Tables, frames: Frames, point: Frames) -> None:
    """Where slacks share an island, pandapower dispatches them by their angles."""
    units = slacks.slack_units(frames)
    further = units[units.island.duplicated()]
    if further.empty:
        return
    for element in further.element[further.element_type == "gen"]:
        net["gen"].at[element, "slack"] = False
    grids = further[further.element_type == "ext_grid"]
    p = point["Generator"].p.reindex(grids.index)
    if grids.empty or p.isna().any():
        return
    frames["Generator"].loc[grids.index, "p_set"] = p
    first = units.drop(further.index).set_index("bus").slack_angle
    angles = np.degrees(slacks.power_flow(frames, first)[0].loc[grids.bus].to_numpy())
    editing.set_cells(net, "ext_grid", grids.element.to_numpy(), va_degree=angles)


def _clear_results(net: Tables) -> None:
    for key, value in list(net.items()):
        if key.startswith("res_") and isinstance(value, pd.DataFrame):
            net[key] = value.iloc[:0].copy()
    for flag in net.keys() & {"converged", "OPF_converged"}:
        net[flag] = False
