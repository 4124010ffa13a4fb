"""Bring a pypowsybl network into the topology of a snapshot, and check that it got there."""

from typing import Any

import pandas as pd
import pypsa

from pypsa_gets._errors import InputError, listing
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._io.operating_point import Frames
from pypsa_gets._io.powsybl.nodes import PORTS
from pypsa_gets._io.switching import switching_steps

_OWNER = ["component", "name"]


def terminals(original: Frames, point: Frames) -> pd.DataFrame:
    """A row for each port that is a terminal in the source: where it is, and where it is wanted."""
    found = []
    for component in sorted(original.keys() - {"Bus"}):
        rows, now = original[component], point[component].to_dict("index")
        for port in rows.columns.intersection(PORTS):
            cells = rows[[port, f"terminal_{port}", f"has_bay_{port}", "active"]].dropna()
            for name, bus, terminal, has_bay, active in cells.itertuples():
                own = now.get(name, {port: bus, "active": False, f"second_{port}": False})
                state = own[port], own[f"second_{port}"], has_bay, active, own["active"]
                found.append((component, name, *terminal, *state))
    columns = [*_OWNER, "kind", "element", "side", "bus", "second", "has_bay", "was", "wanted"]
    return pd.DataFrame(found, columns=columns)


def operate(grid: Any, n: pypsa.Network, point: Frames, ports: pd.DataFrame) -> None:
    """Afterwards `ports` has the column `final_bus`."""
    changes = ports.was != ports.wanted
    # A station with bays can only do what its switches can, whether or not it was declared so.
    held = n.buses.index[schema.column(n, "Bus", schema.AS_BUILT) > 0]
    touched = n.buses.index.intersection(ports.bus[ports.has_bay & (changes | ports.second)])
    if len(touched.difference(held)):
        n = network.copy_without_model(n)
        schema.set_column(n, "Bus", schema.AS_BUILT, pd.Series(1.0, touched))
    try:
        steps, _ = switching_steps(n, point)
    except InputError as error:
        if touched.difference(held).empty:
            raise
        raise InputError(
            f"{error} Declare `add_busbar_splitting(n, as_built=True)` first, so that it offers "
            "only what they can."
        ) from error
    # Negative numbers are terminals, which follow below.
    if states := {switch.name: not switch.closed for switch in steps if switch.number >= 0}:
        grid.update_switches(id=list(states), open=list(states.values()))

    _add_busbars(grid, ports[ports.second & ~ports.has_bay & ~ports.bus.isin(held)])
    ports["final_bus"] = _buses(grid, ports)
    is_on = (ports.final_bus != "").groupby([ports.component, ports.name]).transform("all")
    for row in ports[changes & ((is_on != ports.wanted) | ~ports.has_bay)].itertuples():
        _update(grid, row, f"connected{row.side}", bool(row.wanted))
    ports["final_bus"] = _buses(grid, ports)
    _check(ports)


def _add_busbars(grid: Any, moved: pd.DataFrame) -> None:
    for bus, rows in moved.groupby("bus"):
        first, name = next(rows.itertuples()), f"{bus}{schema.BUSBAR_2_SUFFIX}"
        columns = [f"voltage_level{first.side}_id", f"bus_breaker_bus{first.side}_id"]
        level, old = _table(grid, first.kind, columns).loc[first.element, columns]
        grid.create_buses(id=name, voltage_level_id=level)
        grid.create_switches(
            id=f"{bus} coupler",
            voltage_level_id=level,
            bus1_id=old,
            bus2_id=name,
            kind="BREAKER",
            open=True,
        )
        for row in rows.itertuples():
            _update(grid, row, f"bus_breaker_bus{row.side}_id", name)


def _check(ports: pd.DataFrame) -> None:
    """pypowsybl's own bus view must show the planned busbars."""
    is_on = (ports.final_bus != "").groupby([ports.component, ports.name]).transform("all")
    live = ports[ports.wanted]
    busbar = live.bus + live.second.astype(str)
    is_wrong = (live.final_bus.groupby(busbar).transform("nunique") > 1) | (
        busbar.groupby(live.final_bus).transform("nunique") > 1
    )
    # The loads of a dead island are inactive without being disconnected.
    is_stuck = (is_on != ports.wanted) & (ports.was | ports.wanted)
    if is_stuck.any():
        raise InputError(
            f"The source's switches cannot connect or disconnect "
            f"{listing(ports.name[is_stuck].unique())} as planned. Offer only what they can, with "
            "`add_busbar_splitting(n, as_built=True)`."
        )
    if is_wrong.any():
        raise InputError(
            f"The source's switches cannot give bus {listing(live.bus[is_wrong].unique())} its "
            "planned busbars. Offer only what they can, with `add_busbar_splitting(n, "
            "as_built=True)`."
        )


def _buses(grid: Any, ports: pd.DataFrame) -> pd.Series:
    """The bus that each terminal is on, or "" if it is on none."""
    found = pd.Series("", ports.index, object)
    for (kind, side), rows in ports.groupby(["kind", "side"]):
        buses = _table(grid, kind, [f"bus{side}_id"]).iloc[:, 0]
        found[rows.index] = buses[rows.element].to_numpy()
    return found


def _table(grid: Any, kind: str, columns: list[str]) -> pd.DataFrame:
    return getattr(grid, f"get_{kind}")(attributes=columns)


def _update(grid: Any, port: Any, column: str, value: Any) -> None:
    getattr(grid, f"update_{port.kind}")(id=port.element, **{column: value})
