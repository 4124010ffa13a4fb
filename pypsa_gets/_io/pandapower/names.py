"""The table from pandapower's elements to PyPSA's components, kept in `n.meta`."""

import json

import pandas as pd
import pypsa

from pypsa_gets._errors import InputError
from pypsa_gets._grid.tables import schema
from pypsa_gets._io.pandapower.buses import SWITCH_CODES, couplers, switches
from pypsa_gets._io.pandapower.draft import Frames
from pypsa_gets._io.pandapower.tables import Net, Table
from pypsa_gets._model.technologies.layouts import merged_buses

COLUMNS = ["element_type", "element", "label", "part", "component", "name"]
_SETTING = "pandapower_names"


def pandapower_names(n: pypsa.Network) -> pd.DataFrame:
    """What each element of the pandapower net became, with a row for each of its components.

    `element_type` and `element` are the net's table and index, and `label` is its `name` there.
    `component` and `name` find it in the network. `part` tells apart the components of one
    element, such as the windings of a three-winding transformer.

    Buses joined by closed switches share one name, as do those switches. A switch on a branch has
    its branch's name. An open bus-bus switch has no counterpart, and an empty `component`.
    """
    names = stored_names(n)
    is_bus = names.component == "Bus"
    names.loc[is_bus, "name"] = names.name[is_bus].replace(merged_buses(n))
    return names


def stored_names(n: pypsa.Network) -> pd.DataFrame:
    """As at the conversion."""
    stored = schema.settings(n).get(_SETTING)
    if stored is None:
        raise InputError("This network did not come from `from_pandapower`.")
    return pd.DataFrame(json.loads(stored), columns=COLUMNS)


def store_names(n: pypsa.Network, names: pd.DataFrame) -> None:
    """Keep the table with the network, adding the further pieces of piecewise costs."""
    segment = schema.column(n, "Generator", schema.SEGMENT)
    pieces = segment.index[segment > 0]
    if len(pieces):
        owners = [piece.rpartition(schema.SEGMENT_INFIX)[0] for piece in pieces]
        rows = names[names.component == "Generator"].set_index("name").loc[owners]
        parts = [f"segment {k:.0f}" for k in segment[pieces]]
        names = pd.concat([names, rows.assign(name=pieces.to_numpy(), part=parts)])
    # One string, because `n.copy()` would otherwise copy every cell.
    text = json.dumps(names[COLUMNS].to_dict("list"), separators=(",", ":"))
    schema.update_settings(n, **{_SETTING: text})


def name_table(net: Net, substation: pd.Series, frames: Frames) -> pd.DataFrame:
    """The rows of `pandapower_names` for a converted net."""
    tables = [_rows(net["bus"], "Bus", substation)]
    for component, frame in frames.items():
        own = frame[frame.element_type != "bus"]
        tables.append(own.assign(component=component, name=own.index)[COLUMNS])

    tables += [_rows(table, "", "") for table in net.others()]
    closed = couplers(net)
    tables.append(_rows(closed, "Bus", closed.reference("bus", net["bus"]).map(substation)))
    between = switches(net, "b")
    is_open = ~between.index.isin(closed.index) & (between.number("z_ohm", 0.0) <= 0)
    tables.append(_rows(between.rows(is_open), "", ""))
    for kind, code in SWITCH_CODES.items():
        switch = switches(net, code)
        # A closed switch whose branch was deleted does nothing, and pandapower lets it be.
        exists = switch.number("element").isin(net[kind].index)
        tables.append(_rows(switch.rows(~exists), "", ""))
        switch = switch.rows(exists)
        elements = switch.reference("element", net[kind])
        names = [str(element) for element in elements]
        if kind == "trafo3w":
            buses = net[kind].frame.reindex(index=elements, columns=["hv_bus", "mv_bus", "lv_bus"])
            column = buses.eq(switch.number("bus").to_numpy(), axis=0).to_numpy().argmax(axis=1)
            names = [
                f"{kind} {e} {buses.columns[c][:2]}" for e, c in zip(names, column, strict=True)
            ]
        tables.append(_rows(switch, "Line" if kind == "line" else "Transformer", names))
    return pd.concat([table for table in tables if len(table)], ignore_index=True)


def _rows(table: Table, component: str, names: pd.Series | list[str] | str) -> pd.DataFrame:
    cells = table.kind, table.index, table.text("name"), "", component, names
    return pd.DataFrame(dict(zip(COLUMNS, cells, strict=True)), table.index)
