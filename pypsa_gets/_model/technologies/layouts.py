"""The switches of the source's substations, as kept in `n.meta`, and the buses that they join."""

from __future__ import annotations

import json
import warnings
from collections import defaultdict
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import DisjointSet

from pypsa_gets._errors import InputError, listing
from pypsa_gets._grid.tables import schema
from pypsa_gets._grid.tables.ports import port_table, ports_in_service
from pypsa_gets._grid.topology.switchgear import Label, Port, Switch, Switchgear, Yard

if TYPE_CHECKING:
    import pypsa

_SETTING = "switchgear"


class SourceLayout(NamedTuple):
    """Nodes are the source's own buses. The bus that stands for a node is named by a number."""

    switches: list[Switch]  # between nodes
    own: list[tuple[Label, Switch]]  # of branches
    ports: list[tuple[Port, int]]  # those not at the node that their bus is named for
    nodes: list[tuple[int, str]]  # the same for the ends of `switches`, with their buses
    # The nodes that are busbar sections. A source that names them is taken to show every breaker
    # at its `nodes`. With None they are inferred, and so are the breakers that are left out.
    busbars: list[int] | None = None


def store_layout(n: pypsa.Network, layout: SourceLayout) -> None:
    # One string, because `n.copy()` would otherwise copy every entry.
    schema.update_settings(n, **{_SETTING: json.dumps(layout, separators=(",", ":"))})


def source_layout(n: pypsa.Network) -> SourceLayout:
    if (stored := schema.settings(n).get(_SETTING)) is None:
        raise InputError(
            "`as_built` needs the substations' switches, which only `from_pandapower` of this "
            "release keeps. Convert the net again, or say what is possible by `fixed` or `splits`."
        )
    switches, own, ports, nodes, *busbars = json.loads(stored)

    def switch(cells: list[Any]) -> Switch:
        return (read := Switch(*cells))._replace(ends=(read.ends[0], read.ends[1]))

    return SourceLayout(
        list(map(switch, switches)),
        [(tuple(label), switch(cells)) for label, cells in own],
        [(tuple(port), node) for port, node in ports],
        list(map(tuple, nodes)),
        *busbars,
    )


def merged_buses(n: pypsa.Network) -> dict[str, str]:
    """For each bus that became another's second busbar: that other."""
    return dict(schema.settings(n).get("merged_buses", {}))


def as_built_buses(n: pypsa.Network) -> pd.Index:
    return n.buses.index[schema.column(n, "Bus", schema.AS_BUILT) > 0]


def stored_switchgear(n: pypsa.Network) -> Switchgear | None:
    """In the state that the source has it. None if no bus is held as built."""
    if (buses := as_built_buses(n)).empty:
        return None
    layout, ports = source_layout(n), port_table(n)
    bus_of, moved = _bus_of_nodes(n, layout), dict(layout.ports)
    switches = defaultdict(list)
    for switch in layout.switches:
        if bus_of[switch.ends[0]] == bus_of[switch.ends[1]]:
            switches[bus_of[switch.ends[0]]].append(switch)

    nodes: dict[str, dict[Port, int]] = {bus: {} for bus in buses}
    ends: dict[Label, Any] = defaultdict(tuple)
    for row in _leaders_in_service(n, ports).itertuples():
        if row.component in schema.BRANCH_COMPONENTS:
            ends[row.component, row.name] += (row.bus,)
        if row.bus in nodes:
            port, home = (row.component, row.name, row.port), _node(row.bus)
            node = moved.get(port, home)
            nodes[row.bus][port] = node if bus_of.get(node) == row.bus else home
    own: dict[Label, tuple[Switch, ...]] = {}
    for label, switch in layout.own:
        own[label] = (*own.get(label, ()), switch)
    yards = {bus: Yard(tuple(switches[bus]), nodes[bus]) for bus in buses if nodes[bus]}
    return Switchgear(yards, own, dict(ends), {bus: yard.apart() for bus, yard in yards.items()})


def _node(bus: str) -> int:
    """The node that a bus is named for, where new elements connect."""
    return int(bus) if bus.isdecimal() else -1


def _leaders_in_service(n: pypsa.Network, ports: pd.DataFrame) -> pd.DataFrame:
    return ports_in_service(n, ports).query("leader == index")


def _bus_of_nodes(n: pypsa.Network, layout: SourceLayout) -> dict[int, str]:
    """A spare busbar, with nothing on it, goes to the first bus that can reach it."""
    merged = merged_buses(n)
    bus_of = {node: merged.get(bus, bus) for node, bus in layout.nodes}
    used = set(port_table(n).bus)
    owners = DisjointSet(bus_of.values())
    owner = {bus: bus for bus in used.intersection(bus_of.values())}
    for switch in layout.switches:
        one, other = (owners[bus_of[node]] for node in switch.ends)
        if one != other and not (one in owner and other in owner):
            owners.merge(one, other)
            if found := owner.get(one) or owner.get(other):
                owner[owners[one]] = found
    return {node: owner.get(owners[bus], bus) for node, bus in bus_of.items()}


def open_couplers(n: pypsa.Network, buses: pd.Index) -> list[tuple[str, str]]:
    """The pairs of buses that are one substation running split, where `buses` has one of them."""
    layout, ports = source_layout(n), port_table(n)
    bus_of = _bus_of_nodes(n, layout)
    stations = DisjointSet(bus_of.values())
    for switch in layout.switches:
        stations.merge(*(bus_of[node] for node in switch.ends))
    live = _leaders_in_service(n, ports)
    grids = DisjointSet(n.buses.index)
    for _, ends in live[live.component.isin(schema.BRANCH_COMPONENTS)].groupby(_OWNER).bus:
        grids.merge(*ends)
    between = set(ports.groupby(_OWNER).bus.agg(frozenset))
    occupied, taken = set(live.bus), {*merged_buses(n).values(), *starts_split(n)}

    pairs, left = [], []
    for station in stations.subsets():
        parts = sorted(station & occupied, key=_node)
        if len(parts) < 2 or not buses.isin(parts).any():
            continue
        is_plain = len(parts) == 2 and frozenset(parts) not in between and taken.isdisjoint(parts)
        if is_plain and grids.connected(*parts) and np.isclose(*n.buses.v_nom[parts]):
            pairs.append((parts[0], parts[1]))
        else:
            left += parts
    if left:
        warnings.warn(
            f"The open switches between bus {listing(left)} stay open. They may close only where "
            "a substation runs as two buses of one grid, with no branch between the two.",
            stacklevel=4,
        )
    return pairs


_OWNER = ["component", "name"]


def starts_split(n: pypsa.Network) -> set[str]:
    return {
        bus
        for (component, port), rows in port_table(n).groupby(["component", "port"])
        for bus in rows.bus[
            schema.column(n, component, f"{schema.STARTS_ON_BUSBAR_2}_{port}")[rows.name].to_numpy()
            > 0
        ]
    }


def merge_buses(n: pypsa.Network, pairs: list[tuple[str, str]]) -> None:
    """The second bus of each pair becomes the first one's second busbar, and starts apart."""
    if not pairs:
        return
    into = {second: first for first, second in pairs}
    ports = port_table(n)
    for (component, port), rows in ports[ports.bus.isin(into)].groupby(["component", "port"]):
        names = pd.Index(rows.name)
        n.components[component].static.loc[names, port] = rows.bus.map(into).to_numpy()
        column = f"{schema.STARTS_ON_BUSBAR_2}_{port}"
        schema.set_column(n, component, column, pd.Series(1.0, names))
    for first, second in pairs:
        both = n.buses.loc[[first, second]]
        if both.v_mag_pu_min.max() <= both.v_mag_pu_max.min():
            n.buses.loc[first, "v_mag_pu_min"] = both.v_mag_pu_min.max()
            n.buses.loc[first, "v_mag_pu_max"] = both.v_mag_pu_max.min()
    n.remove("Bus", list(into))
    schema.update_settings(n, merged_buses=merged_buses(n) | into, has_starting_topology=True)
