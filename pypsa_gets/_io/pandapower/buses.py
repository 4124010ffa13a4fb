"""Buses and switches: what is joined into one substation, and what is cut off."""

import json
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gets._errors import InputError
from pypsa_gets._grid.tables import schema
from pypsa_gets._io.building import islands_of
from pypsa_gets._io.pandapower.draft import Draft
from pypsa_gets._io.pandapower.tables import Net, Table

SWITCH_CODES = {"line": "l", "trafo": "t", "trafo3w": "t3"}
_ENDS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
}


def switches(net: Net, code: str) -> Table:
    """The switches of one type: "b" between buses, or one of `SWITCH_CODES`."""
    switch = net["switch"]
    return switch.rows(switch.choice("et", "b", *SWITCH_CODES.values()) == code)


def couplers(net: Net) -> Table:
    """The closed switches without impedance between two buses in service."""
    bus, switch = net["bus"], switches(net, "b")
    joins = switch.flag("closed", True) & (switch.number("z_ohm", 0.0) <= 0)
    for column in ("bus", "element"):
        joins &= switch.reference(column, bus).isin(bus.index[bus.in_service])
    return switch.rows(joins)


def substations(net: Net) -> pd.Series:
    """For each bus, the name of its PyPSA bus: the lowest index among those joined to it."""
    bus, switch = net["bus"], couplers(net)
    start, end = switch.reference("bus", bus), switch.reference("element", bus)
    v_nom = bus.positive("vn_kv")
    same = np.isclose(v_nom.loc[start], v_nom.loc[end], rtol=1e-6)
    switch.require(same, "it joins buses of different `vn_kv`")
    lowest = bus.index.to_series().groupby(islands_of(bus.index, start, end)).transform("min")
    return lowest.astype(str).astype(object)


def closed_ends(net: Net, kind: str) -> pd.DataFrame:
    """For each branch and each of its bus columns, whether every switch there is closed."""
    table, switch = net[kind], switches(net, SWITCH_CODES[kind])
    switch = switch.rows(~switch.flag("closed", True))
    element, bus = switch.reference("element", table), switch.reference("bus", net["bus"])
    placed = pd.Series(False, switch.index)
    closed = {}
    for column in _ENDS[kind]:
        here = bus == table.reference(column, net["bus"]).loc[element].to_numpy()
        closed[column] = ~table.index.isin(element[here])
        placed |= here
    # A two-ended branch is open whichever end its switch is at.
    if kind == "trafo3w":
        switch.require(placed, "its `bus` is at no winding of its transformer")
    else:
        closed[_ENDS[kind][0]] &= ~table.index.isin(element[~placed])
    return pd.DataFrame(closed, table.index)


def add_buses(draft: Draft) -> None:
    """One bus for each substation, with the tightest limits of its members."""
    bus = draft.net["bus"]
    members = pd.DataFrame(
        {
            "low": bus.number("min_vm_pu", 0.0),
            "high": bus.number("max_vm_pu", np.inf),
            "v_set": np.nan,
            "held": np.nan,
            **coordinates(draft.net),
        }
    )
    for kind, column, setpoint in (
        ("dcline", "from_bus", "vm_from_pu"),
        ("dcline", "to_bus", "vm_to_pu"),
        ("gen", "bus", "vm_pu"),
        ("ext_grid", "bus", "vm_pu"),
    ):
        units = draft.net[kind].rows(draft.net[kind].in_service)
        if units.index.empty:
            continue
        at, v_set = units.reference(column, bus), units.number(setpoint, 1.0)
        found = pd.DataFrame(
            {
                "low": units.number("min_vm_pu", 0.0),
                "high": units.number("max_vm_pu", np.inf),
                "v_set": v_set,
                "held": v_set.mask(units.flag("controllable", kind != "ext_grid")),
            }
        )
        members = pd.concat([members, found.set_axis(at.to_numpy())])
    joined = members.groupby(draft.substation.loc[members.index].to_numpy("int64")).agg(
        {"low": "max", "high": "min", "v_set": "last", "held": "last", "x": "first", "y": "first"}
    )
    leaders = bus.rows(bus.index.to_series().isin(joined.index))
    joined = joined.loc[leaders.index]
    draft.add(
        "Bus",
        leaders,
        {},
        bare_name=True,
        v_nom=leaders.number("vn_kv"),
        v_mag_pu_set=joined.v_set,
        v_mag_pu_min=joined.held.fillna(joined.low),
        v_mag_pu_max=joined.held.fillna(joined.high),
        x=joined.x,
        y=joined.y,
    )


def add_helper_buses(
    draft: Draft, table: Table, beside: str, part: str, **attributes: Any
) -> pd.Series:
    """A bus inside each element, at the voltage level and place of one of its own buses."""
    for axis, values in coordinates(draft.net).items():
        attributes[axis] = draft.at_bus(table, beside, values)
    attributes[schema.INTERNAL] = 1.0
    return draft.add("Bus", table, {}, part=part, v_nom=draft.v_nom(table, beside), **attributes)


def coordinates(net: Net) -> dict[str, pd.Series]:
    """`x` and `y` of each bus, from GeoJSON (pandapower 3) or `bus_geodata` (pandapower 2)."""
    bus, old = net["bus"], net["bus_geodata"]
    points = np.array([_point(index, geo) for index, geo in bus.cells("geo").items()])
    return {
        axis: pd.Series(values, bus.index).fillna(old.number(axis, np.nan))
        for axis, values in zip("xy", points.T, strict=True)
    }


def _point(bus: Any, geo: Any) -> tuple[float, float]:
    try:
        shape = json.loads(geo) if isinstance(geo, str) and geo not in ("", "nan", "None") else geo
        if not isinstance(shape, dict):
            return np.nan, np.nan
        # A busbar may be drawn as a line, whose middle is its place.
        points = np.atleast_2d(np.array(shape["coordinates"], float))
        x, y = points.reshape(-1, points.shape[-1]).mean(axis=0)[:2]
    except (KeyError, RecursionError, TypeError, ValueError) as error:
        raise InputError(f"pandapower bus '{bus}': `geo` is no GeoJSON point or line.") from error
    return x, y
