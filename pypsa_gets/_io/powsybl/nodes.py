"""The nodes and switches of the voltage levels, and the bus that each terminal belongs to."""

from collections import defaultdict, deque
from collections.abc import Iterable
from typing import Any

import pandas as pd
from scipy.cluster.hierarchy import DisjointSet

from pypsa_gets._grid.tables import schema
from pypsa_gets._grid.topology.switchgear import Label, Port, Switch
from pypsa_gets._io.operating_point import Frames
from pypsa_gets._io.powsybl.source import Source
from pypsa_gets._model.technologies.layouts import SourceLayout

PORTS = ("bus", "bus0", "bus1")
# Each table of things with terminals, and the sides that its columns name.
SIDES = {
    "lines": "12",
    "2_windings_transformers": "12",
    "3_windings_transformers": "123",
    **dict.fromkeys(
        [
            "boundary_lines",
            "generators",
            "batteries",
            "loads",
            "shunt_compensators",
            "static_var_compensators",
            "vsc_converter_stations",
            "lcc_converter_stations",
            "busbar_sections",
        ],
        ("",),
    ),
}
NO_NODE = -1

_Place = tuple[str, int | str]  # a voltage level, and a node or a configured bus of it


class Nodes:
    """Numbers the places that switches can part. Those that a wire joins are one node."""

    def __init__(self, source: Source) -> None:
        self._source = source
        levels = source["voltage_levels"]
        self._detailed = set(levels.index[levels.topology_kind == "NODE_BREAKER"])
        self._wires, self._numbers = DisjointSet(), dict[_Place, int]()
        self.switches = self._read_switches()
        self._bus_of = self._connected_buses()
        self._nearest = self._nearest_buses()
        self._first_bus = {
            level: bus for bus, level in source["buses"].voltage_level_id[::-1].items()
        }

    def terminal(self, table: pd.DataFrame, side: str = "", port: str = "bus") -> dict[str, Any]:
        """The columns of a port: its bus, its node, and its table, id and side in the source.

        What is cut off gets the nearest bus. A level with no bus has one of its own name.
        """
        nodes, levels = self._at(table, side), table[f"voltage_level{side}_id"]
        buses = [
            bus or self._nearest.get(node) or self._first_bus.get(level, level)
            for bus, node, level in zip(table[f"bus{side}_id"], nodes, levels, strict=True)
        ]
        return {
            port: buses,
            f"node_{port}": nodes,
            f"terminal_{port}": [
                (*origin, side) for origin in zip(table.table, table.element, strict=True)
            ],
            f"has_bay_{port}": levels.isin(self._detailed).to_numpy(),
        }

    def layout(self, frames: Frames) -> SourceLayout:
        """A branch end in a level without bays has a breaker of its own: its terminal."""
        ports: list[tuple[Port, int]] = []
        own: list[tuple[Label, Switch]] = []
        nodes = {node: self._bus_of[node] for switch in self.switches for node in switch.ends}
        for component, frame in frames.items():
            for port in frame.columns.intersection(PORTS):
                rows = frame[frame[f"node_{port}"] != NO_NODE]
                for name, node in rows[f"node_{port}"].astype(int).items():
                    ports += [((component, name, port), node)] * (node in nodes)
                if component in schema.BRANCH_COMPONENTS:
                    bare = rows.loc[~rows[f"has_bay_{port}"].astype(bool)]
                    for name, bus, node, closed in bare[
                        [port, f"node_{port}", "active"]
                    ].itertuples():
                        switch = Switch(
                            -1 - len(own), f"{name} at {bus}", True, closed, (node, node)
                        )
                        own.append(((component, name), switch))
        sections = self._at(self._source["busbar_sections"], "")
        configured = [
            node for (level, _), node in self._numbers.items() if level not in self._detailed
        ]
        busbars = sorted(nodes.keys() & {*sections, *configured}) if sections else None
        return SourceLayout(self.switches, own, ports, list(nodes.items()), busbars)

    def first_nodes(self, buses: Iterable[str]) -> list[int]:
        """A node of each bus, for what the source connects to no node in particular."""
        first = {bus: node for node, bus in reversed(self._bus_of.items())}
        return [first.get(bus, NO_NODE) for bus in buses]

    def _number(self, place: _Place) -> int:
        self._wires.add(place)
        return self._numbers.setdefault(self._wires[place], len(self._numbers))

    def _places(self, levels: pd.Series, nodes: pd.Series, buses: pd.Series) -> list[_Place]:
        return [
            (level, node if level in self._detailed else bus)
            for level, node, bus in zip(levels, nodes.tolist(), buses, strict=True)
        ]

    def _at(self, table: pd.DataFrame, side: str) -> list[int]:
        columns = f"voltage_level{side}_id", f"node{side}", f"bus_breaker_bus{side}_id"
        return list(map(self._number, self._places(*(table[column] for column in columns))))

    def _read_switches(self) -> list[Switch]:
        """Nobody can operate a fictitious switch, and no plan may close one to earth."""
        table, grid = self._source["switches"], self._source.grid
        ends = [
            self._places(table.voltage_level_id, table[f"node{k}"], table[f"bus_breaker_bus{k}_id"])
            for k in "12"
        ]
        rows = list(zip(table.itertuples(), *ends, strict=True))
        wires = [(one, other) for row, one, other in rows if row.fictitious and not row.open]
        for level in sorted(self._detailed):
            pairs = grid.get_node_breaker_topology(level).internal_connections.to_numpy().tolist()
            wires += [((level, one), (level, other)) for one, other in pairs]
        for one, other in wires:
            self._wires.add(one)
            self._wires.add(other)
            self._wires.merge(one, other)
        earthed, switches = set(self._at(self._source["grounds"], "")), []
        for number, (row, one, other) in enumerate(rows):
            nodes = self._number(one), self._number(other)
            if not row.fictitious and nodes[0] != nodes[1] and earthed.isdisjoint(nodes):
                switch = Switch(number, row.Index, row.kind != "DISCONNECTOR", not row.open, nodes)
                switches.append(switch._replace(is_load_switch=row.kind == "LOAD_BREAK_SWITCH"))
        return switches

    def _connected_buses(self) -> dict[int, str]:
        """By node. Those that are part of no bus get a name that no bus has."""
        known: dict[int, str] = {}
        for kind, sides in reversed(SIDES.items()):
            table = self._source[kind]
            for side in sides:
                pairs = zip(self._at(table, side), table[f"bus{side}_id"], strict=True)
                known |= {node: bus for node, bus in pairs if bus}
        joined = DisjointSet([*known, *self._numbers.values()])
        for switch in self.switches:
            if switch.closed:
                joined.merge(*switch.ends)
        named = {joined[node]: bus for node, bus in known.items()}
        self._live = [node for node in joined if joined[node] in named]
        return {node: named.get(joined[node], f"spare node {joined[node]}") for node in joined}

    def _nearest_buses(self) -> dict[int, str]:
        neighbours = defaultdict(list)
        for one, other in (switch.ends for switch in self.switches):
            neighbours[one].append(other)
            neighbours[other].append(one)
        nearest, queue = {node: self._bus_of[node] for node in self._live}, deque(self._live)
        while queue:
            node = queue.popleft()
            for other in neighbours[node]:
                if other not in nearest:
                    nearest[other] = nearest[node]
                    queue.append(other)
        return nearest


def inner_port(names: Iterable[str], port: str = "bus") -> dict[str, Any]:
    """The columns of a port at a bus that the source does not have."""
    return {
        port: list(names),
        f"node_{port}": NO_NODE,
        f"terminal_{port}": None,
        f"has_bay_{port}": True,
    }
