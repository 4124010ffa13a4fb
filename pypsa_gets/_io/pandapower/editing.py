"""Changes to the tables of a pandapower net, made without pandapower."""

from collections.abc import MutableMapping
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gets._io.pandapower.buses import SWITCH_CODES
from pypsa_gets._io.pandapower.tables import Net
from pypsa_gets._io.pandapower.transformers import (
    PAIRS,
    pair_rating,
    short_circuit_impedance,
    star_impedances,
)

Tables = MutableMapping[str, Any]

_REACTANCE_COLUMNS = {
    "line": ("x_ohm_per_km",),
    "impedance": ("xft_pu", "xtf_pu"),
    "switch": ("z_ohm",),
    "xward": ("x_ohm",),
}


def set_cells(net: Tables, kind: str, element: Any, **values: Any) -> None:
    """Write numbers into one row or several. A column that is missing is added, empty."""
    table = net[kind]
    for column, value in values.items():
        table[column] = table[column].astype(float) if column in table else np.nan
        table.loc[element, column] = value


def append_row(net: Tables, kind: str, **values: Any) -> int:
    """Add an element and return its index. The columns keep their types, as pandapower needs."""
    table = net.get(kind, pd.DataFrame())
    index = int(table.index.max()) + 1 if len(table) else 0
    columns = {}
    for column in table.columns.union(list(values), sort=False):
        if column not in table:
            columns[column] = pd.Series([*[None] * len(table), values[column]]).array
            continue
        dtype = table[column].dtype
        kinds = {"b": False, "i": 0, "u": 0, "f": np.nan} if isinstance(dtype, np.dtype) else {}
        value = values.get(column, kinds.get(dtype.kind))
        if dtype.kind in "iu" and isinstance(value, float) and not value.is_integer():
            dtype = np.dtype(float)
        columns[column] = pd.Series([*table[column], value], dtype=dtype).array
    net[kind] = pd.DataFrame(columns, pd.Index([*table.index, index], dtype="int64"))
    return index


def add_switch(net: Tables, bus: int, element: int, code: str, name: str) -> None:
    """Add an open circuit breaker."""
    cells = {"type": "CB", "closed": False, "name": name, "z_ohm": 0.0}
    append_row(net, "switch", bus=bus, element=element, et=code, **cells)


def add_injection(net: Tables, kind: str, bus: int, name: str, p: float, q: float = 0.0) -> None:
    """Add a load, an sgen or a shunt of fixed power."""
    cells: dict[str, Any] = {"scaling": 1.0}
    if kind == "shunt":
        cells = {"vn_kv": net["bus"].vn_kv[bus], "step": 1, "max_step": 1}
    elif kind == "load" and kind in net:
        cells |= {column: 0.0 for column in net[kind] if str(column).startswith("const_")}
    append_row(net, kind, name=name, bus=bus, p_mw=p, q_mvar=q, in_service=True, **cells)


def add_busbar(net: Tables, bus: int) -> int:
    """Add a second busbar like a bus, with an open coupler to it, and return its index."""
    cells = {column: values[bus] for column, values in net["bus"].items()}
    label = bus if pd.isna(cells.get("name")) else cells["name"]
    second = append_row(net, "bus", **{**cells, "name": f"{label} busbar 2"})
    if bus in getattr(net.get("bus_geodata"), "index", []):
        net["bus_geodata"].loc[second] = net["bus_geodata"].loc[bus]
    add_switch(net, bus, second, "b", f"{label} coupler")
    return second


def branch_switches(net: Tables, kind: str, element: int, column: str | None = None) -> pd.Index:
    """The switches of a branch, or of its end in one bus column."""
    switch = net.get("switch")
    if kind not in SWITCH_CODES or switch is None or switch.empty:
        return pd.Index([], dtype="int64")
    found = (switch.et == SWITCH_CODES[kind]) & (switch.element == element)
    if column is not None:
        found &= switch.bus == net[kind].at[element, column]
    return switch.index[found]


def move_port(net: Tables, kind: str, element: int, column: str, bus: int) -> None:
    """Connect one end of an element to another bus, with the switches at that end."""
    for switch in branch_switches(net, kind, element, column):
        net["switch"].at[switch, "bus"] = bus
    net[kind].at[element, column] = bus


def set_state(net: Tables, kind: str, element: int, winding: str, closed: bool) -> None:
    """Connect or disconnect an element: by its switches where it has some, or by `in_service`."""
    if kind == "switch":
        net[kind].at[element, "closed"] = closed
        return
    column = f"{winding}_bus" if kind == "trafo3w" else None
    own = branch_switches(net, kind, element, column)
    for switch in own:
        net["switch"].at[switch, "closed"] = closed
    if closed or (own.empty and column is None):
        if "in_service" not in net[kind]:
            net[kind]["in_service"] = True
        net[kind].at[element, "in_service"] = closed
    elif own.empty:
        add_switch(net, net[kind].at[element, column], element, "t3", f"{kind} {element} {winding}")


def scale_reactances(net: Tables, kind: str, factors: pd.DataFrame) -> None:
    """Multiply series reactances. `factors` has a row for each element and a column by part."""
    if kind in _REACTANCE_COLUMNS:
        for column in net[kind].columns.intersection(_REACTANCE_COLUMNS[kind]):
            scaled = net[kind].loc[factors.index, column] * factors[""]
            set_cells(net, kind, factors.index, **{column: scaled})
        return

    view = Net(net)
    trafo = view[kind].rows(view[kind].index.to_series().isin(factors.index))
    if kind == "trafo":
        impedances = {"": _stretch(short_circuit_impedance(view, trafo, ""), factors[""])}
    else:
        star = {
            winding: _stretch(z, factors.get(winding, pd.Series(1.0, z.index)))
            for winding, z in star_impedances(view, trafo).items()
        }
        impedances = {
            f"_{pair}": (star[one] + star[other]) * pair_rating(trafo, pair)
            for pair, (one, other) in PAIRS.items()
        }
    voltages = pd.DataFrame(
        {
            f"vk{infix}_percent": 100 * np.copysign(z.abs(), np.imag(z))
            for infix, z in impedances.items()
        }
    )
    tabular = trafo.flag("tap_dependency_table", False)
    set_cells(net, kind, trafo.index[~tabular], **voltages[~tabular])
    for element in trafo.index[tabular]:
        _set_at_present_step(net, kind, element, voltages.loc[element])


def _stretch(z: pd.Series, factor: pd.Series) -> pd.Series:
    return np.real(z) + 1j * np.imag(z) * factor.reindex(z.index).fillna(1.0)


def _set_at_present_step(net: Tables, kind: str, element: int, values: pd.Series) -> None:
    """Others may share the characteristic, so the transformer gets a changed copy of it."""
    name = "trafo_characteristic_table"
    table, trafo = net[name], net[kind].loc[element]
    own = table[table.id_characteristic == trafo.id_characteristic_table].copy()
    own["id_characteristic"] = fresh = int(table.id_characteristic.max()) + 1
    for column, value in values.items():
        own[column] = own[column].astype(float).mask(own.step == trafo.tap_pos, value)
    net[name] = pd.concat([table, own], ignore_index=True)
    net[kind].at[element, "id_characteristic_table"] = fresh
