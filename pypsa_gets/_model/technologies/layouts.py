"""The switches of the source's substations, as kept in `n.meta`, and the buses that they join."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import DisjointSet

from pypsa_gets._errors import InputError, listing, warn
from pypsa_gets._grid.outages.contingencies import GROUP
from pypsa_gets._grid.tables import schema
from pypsa_gets._grid.tables.ports import port_table, ports_in_service
from pypsa_gets._grid.topology.bays import Care
from pypsa_gets._grid.topology.designs import Drawing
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


def source_layout(n: pypsa.Network, needed_by: str = "as_built") -> SourceLayout:
    if (stored := schema.settings(n).get(_SETTING)) is None:
        raise InputError(
            f"`{needed_by}` needs the substations' switches, which only `from_pandapower` and "
            "`read_powsybl` keep. Convert the grid again, or describe the substations by `fixed` "
            "and `splits` of `add_busbar_splitting`, and by `groups` of `add_contingencies`."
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


def outages_by_breakers(n: pypsa.Network) -> set[Label]:
    """The declared outages that follow the breakers."""
    groups = schema.settings(n).get("groups", {})
    found = {(GROUP, name) for name, group in groups.items() if group.get("by_breakers")}
    for c in (c for c in n.components if schema.BY_BREAKERS in c.static):
        flags = (schema.column(n, c.name, own) > 0 for own in (schema.OUTAGE, schema.BY_BREAKERS))
        found.update((c.name, name) for name in c.static.index[np.logical_and(*flags)])
    return found


def stored_switchgear(n: pypsa.Network, buses: pd.Index | None = None) -> Switchgear | None:
    """In the state that the source has it. By default of the buses held as built, if any is."""
    if (buses := as_built_buses(n) if buses is None else buses).empty:
        return None
    layout, live = source_layout(n), _leaders_in_service(n, port_table(n))
    drawing = _drawing(n, layout, live, merged_buses(n))
    care = _care(n)
    yards = {bus: _yard(drawing, bus, care) for bus in buses if bus in drawing.nodes}
    ends: dict[Label, Any] = defaultdict(tuple)
    for component, name, bus in zip(live.component, live.name, live.bus, strict=True):
        if component in schema.BRANCH_COMPONENTS:
            ends[component, name] += (bus,)
    own: dict[Label, tuple[Switch, ...]] = {}
    for label, switch in layout.own:
        own[label] = (*own.get(label, ()), switch)
    return Switchgear(yards, own, dict(ends), {bus: yard.apart() for bus, yard in yards.items()})


def _care(n: pypsa.Network) -> Care:
    """The list of outages is made once, so it must hold under every topology."""
    if outages_by_breakers(n):
        return Care.OUTAGES
    failing = (c.name for c in n.components if schema.OUTAGE in c.static)
    has_outages = any(schema.column(n, c, schema.OUTAGE).any() for c in failing)
    return Care.NEIGHBOURS if has_outages or schema.settings(n).get("groups") else Care.ZONES


def _yard(drawing: Drawing, bus: str, care: Care) -> Yard:
    design = drawing.design(bus, care)
    return Yard(design.switches, drawing.nodes[bus], design)


def _drawing(
    n: pypsa.Network, layout: SourceLayout, live: pd.DataFrame, merged: Mapping[str, str]
) -> Drawing:
    """A switch to another bus is left out, so a station's other nodes stay as they are."""
    buses = [merged.get(bus, bus) for bus in live.bus]
    bus_of, placed = _bus_of_nodes(layout, buses, merged), dict(layout.ports)
    switches = defaultdict[str, tuple[Switch, ...]](tuple)
    for switch in layout.switches:
        if bus_of[switch.ends[0]] == bus_of[switch.ends[1]]:
            switches[bus_of[switch.ends[0]]] += (switch,)

    # What is new connects at the node that its bus is named for, or else at a busbar of it.
    busbars = None if layout.busbars is None else frozenset(layout.busbars)
    ranked = sorted(
        layout.nodes, key=lambda row: (row[0] != _node(row[1]), row[0] not in (busbars or ()))
    )
    home = {bus: node for node, bus in reversed(ranked)}
    nodes = defaultdict[str, dict[Port, int]](dict)
    ports = zip(live.component, live.name, live.port, strict=True)
    for port, bus, first in zip(ports, buses, live.bus, strict=True):
        is_placed = port in placed and bus_of.get(placed[port]) == bus
        nodes[bus][port] = placed[port] if is_placed else home.get(first, _node(first))

    node_of = {port: node for own in nodes.values() for port, node in own.items()}
    own = defaultdict[Port, list[Switch]](list)
    for label, switch in layout.own:
        ends = [end for end in ((*label, "bus0"), (*label, "bus1")) if end in node_of]
        at = [end for end in ends if node_of[end] == switch.ends[0]]
        for end in at or [end for end in ends if end not in placed] or ends:
            own[end].append(switch)
    internal = set(n.buses.index[schema.column(n, "Bus", schema.INTERNAL) > 0])
    return Drawing(dict(switches), dict(nodes), dict(own), placed, busbars, internal)


def _node(bus: str) -> int:
    """The node that a bus is named for."""
    return int(bus) if bus.isdecimal() else -1


def _leaders_in_service(n: pypsa.Network, ports: pd.DataFrame) -> pd.DataFrame:
    return ports_in_service(n, ports).query("leader == index")


def _bus_of_nodes(
    layout: SourceLayout, live: Collection[str], merged: Mapping[str, str]
) -> dict[int, str]:
    """A spare busbar goes to the first bus that can reach it. What is out of service stays dead."""
    bus_of = {node: merged.get(bus, bus) for node, bus in layout.nodes}
    used = {*live, *(bus_of.get(node) for _, node in layout.ports)}
    owners = DisjointSet(bus_of.values())
    owner = {bus: bus for bus in bus_of.values() if bus in used}
    dead = used.difference(live)
    for switch in layout.switches:
        one, other = (owners[bus_of[node]] for node in switch.ends)
        if one != other and not (one in owner and other in owner) and dead.isdisjoint((one, other)):
            owners.merge(one, other)
            if found := owner.get(one) or owner.get(other):
                owner[owners[one]] = found
    return {node: owner.get(owners[bus], bus) for node, bus in bus_of.items()}


def open_couplers(n: pypsa.Network, buses: pd.Index) -> list[tuple[str, str]]:
    """The pairs of buses that are one substation running split, where `buses` has one of them."""
    layout, ports = source_layout(n), port_table(n)
    live, merged = _leaders_in_service(n, ports), merged_buses(n)
    bus_of = _bus_of_nodes(layout, set(live.bus), merged)
    stations = DisjointSet(bus_of.values())
    for switch in layout.switches:
        stations.merge(*(bus_of[node] for node in switch.ends))
    buses_of = defaultdict[Label, set[str]](set)
    for component, name, bus in zip(ports.component, ports.name, ports.bus, strict=True):
        buses_of[component, name].add(bus)
    grids = DisjointSet(n.buses.index)
    for label in zip(live.component, live.name, strict=True):
        if label[0] in schema.BRANCH_COMPONENTS and len(buses_of[label]) == 2:
            grids.merge(*buses_of[label])
    between = set(map(frozenset, buses_of.values()))
    occupied, taken = set(live.bus), {*merged.values(), *starts_split(n)}

    pairs, left = [], []
    for station in stations.subsets():
        parts = sorted(station & occupied, key=lambda bus: (_node(bus), bus))
        if len(parts) < 2 or not buses.isin(parts).any():
            continue
        is_plain = len(parts) == 2 and frozenset(parts) not in between and taken.isdisjoint(parts)
        if is_plain and grids.connected(*parts) and np.isclose(*n.buses.v_nom[parts]):
            pairs.append((parts[0], parts[1]))
        else:
            left += parts
    if pairs:
        drawing = _drawing(n, layout, live, merged | {second: first for first, second in pairs})
        apart = [p for p in pairs if not _yard(drawing, p[0], Care.ZONES).can_set(frozenset())]
        pairs = [pair for pair in pairs if pair not in apart]
        left += [bus for pair in apart for bus in pair]
    if left:
        warn(
            f"The open switches between bus {listing(left)} stay open. They may close only where "
            "a substation runs as two buses of one grid, with no branch between the two, and where "
            "that enlarges no fault.",
        )
    return pairs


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
