"""The node-breaker grid: buses, branches and the elements that pick a busbar."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from pypsa_gets._arrays import Array
from pypsa_gets._grid.interfaces import INTERFACE, Interfaces
from pypsa_gets._grid.outages.contingencies import Contingencies
from pypsa_gets._grid.topology.actions import Action, Schedule, Sites, Topology
from pypsa_gets._grid.topology.patterns import Splits
from pypsa_gets._grid.topology.rules import Rules
from pypsa_gets._grid.topology.switchgear import Switchgear


@dataclass(frozen=True)
class Layout:
    """The graph of the branches that are in service, which investment periods can change."""

    active: Array  # by branch
    cycles: sparse.csr_array  # cycles × branches
    meshed: Array  # by branch: whether it lies on a cycle
    island: Array  # by bus
    references: Array  # by island: the bus whose angle is 0


@dataclass(frozen=True)
class Elements:
    """What picks a busbar, sorted by bus with the branch ends first."""

    bus: Array
    branch: Array  # −1 for generators, loads and the like
    sign: Array  # of the branch's flow into the bus: −1 at bus0, +1 at bus1, else 0
    first: Array  # by bus, and one more: where its elements begin
    of_branch: Array  # branches × 2
    ports: pd.DataFrame  # `port_table` of what is in service, with each row's `element`

    def __len__(self) -> int:
        return len(self.bus)

    def at(self, bus: int) -> range:
        """The elements of a substation."""
        return range(self.first[bus], self.first[bus + 1])

    @cached_property
    def leaders(self) -> list[tuple[str, str, str]]:
        """By element: its component, name and port."""
        leaders = self.ports[self.ports.leads].sort_values("element")
        return list(zip(leaders.component, leaders.name, leaders.port, strict=True))


@dataclass(frozen=True)
class Grid:
    """A network over some snapshots. Angles are in degrees, reactances in degrees per MW.

    DC sub-networks use resistance for reactance and voltage for angle, scaled alike.
    """

    snapshots: pd.Index
    buses: pd.Index
    branches: pd.MultiIndex  # (component, name)
    ends: Array  # branches × 2 buses
    reactance: Array
    shift: Array  # snapshots × branches; 0 where the shift is a variable
    angle_min: Array
    angle_max: Array
    devices: Mapping[str, Array]  # by stored column: what is declared on each branch
    is_dc: Array  # by bus
    controllable: Array  # by site: whether it may open or split
    elements: Elements
    layouts: tuple[Layout, ...]
    layout_of: Array  # by snapshot
    rules: Rules
    contingencies: Contingencies | None = None
    patterns: Mapping[int, Splits] = field(default_factory=dict)  # by bus, where not all is allowed
    switchgear: Switchgear | None = None  # in the starting topology
    interfaces: Interfaces | None = None

    @property
    def branch_count(self) -> int:
        return len(self.ends)

    @cached_property
    def sites(self) -> Sites:
        return Sites(len(self.ends), len(self.buses))

    @property
    def active(self) -> Array:
        """Snapshots × branches: whether in service."""
        return np.stack([layout.active for layout in self.layouts])[self.layout_of]

    @property
    def may_open(self) -> Array:
        """By branch."""
        return self.sites.at_branches(self.controllable)

    @property
    def may_split(self) -> Array:
        """By bus."""
        return self.sites.at_buses(self.controllable)

    @property
    def may_move(self) -> Array:
        """By element: whether it may sit on busbar 2. The first of a substation never does."""
        bus = self.elements.bus
        return np.asarray(self.may_split[bus] & (np.arange(len(bus)) != self.elements.first[bus]))

    @property
    def can_switch(self) -> bool:
        limits = (self.rules.change_limit(0), self.rules.change_limit(1))
        return bool(self.controllable.any()) and self.rules.max_actions != 0 and any(limits)

    @property
    def security(self) -> Contingencies:
        """For code that only runs where there are contingencies."""
        assert self.contingencies is not None
        return self.contingencies

    @property
    def secure_interfaces(self) -> Interfaces | None:
        """The interfaces, if any of them holds after outages."""
        is_any = self.contingencies and self.interfaces and self.interfaces.after_outages.any()
        return self.interfaces if is_any else None

    @property
    def can_ever_switch(self) -> bool:
        """Before an outage, or after it."""
        return self.can_switch or bool(self.contingencies and self.contingencies.can_switch)

    @property
    def ever_controllable(self) -> Array:
        curative = self.contingencies and self.contingencies.curative
        return (
            self.controllable | curative.sites
            if curative and curative.can_switch
            else self.controllable
        )

    def outages_in(self, snapshot: int) -> Array:
        return np.flatnonzero(self.security.applies[self.layout_of[snapshot]])

    def preventive(self) -> "Grid":
        """The grid with no curative action."""
        return replace(
            self, contingencies=self.contingencies and replace(self.security, curative=None)
        )

    def lone_branches(self, topology: Topology) -> set[int]:
        """Those with an end on a busbar of its own. Their loss cuts off nothing but that busbar."""
        ends = []
        for action in (action for action in topology if action.members):
            everything = self.elements.at(self.sites.bus(action.site))
            ends += list(action.members) * (len(action.members) == 1)
            ends += [everything.start] * (len(action.members) == len(everything) - 1)
        return set(self.elements.branch[ends].tolist()) - {-1}

    @property
    def max_breaker_angle(self) -> Array:
        """By site: the largest angle across it when open."""
        dc_limit = np.degrees(self.rules.max_dc_voltage_gap)
        by_bus = np.where(self.is_dc, dc_limit, self.rules.max_angle)
        return self.sites.join(by_bus[self.ends[:, 0]], by_bus)

    def layout(self, snapshot: int) -> Layout:
        return self.layouts[self.layout_of[snapshot]]

    def during(self, snapshots: slice | Array) -> "Grid":
        """The grid over other snapshots, given by position."""
        return replace(
            self,
            snapshots=self.snapshots[snapshots],
            shift=self.shift[snapshots],
            layout_of=self.layout_of[snapshots],
            contingencies=self.contingencies and self.contingencies.during(snapshots),
            interfaces=self.interfaces and self.interfaces.during(snapshots),
        )

    def reach(self, acting: Array) -> Array:
        """By branch: the widest angle offset that the breakers of some sites can give it."""
        angles = np.where(acting, self.max_breaker_angle, 0.0)
        by_end = self.sites.at_buses(angles)[self.ends]
        return np.asarray(self.sites.at_branches(angles) + by_end.sum(axis=1))

    def without_switching(self) -> "Grid":
        """The grid held in the topology that it stands in."""
        held = self.rules.previous
        rules = replace(self.rules.between_snapshots_free(), start=held, max_actions=0)
        return replace(self, controllable=self.sites.mask(held), rules=rules)

    def split(self, bus: int, members: Iterable[int]) -> Topology:
        """The action that parts `members` from the rest of a substation, if there is a rest."""
        side = set(members)
        everything = self.elements.at(bus)
        if everything.start in side:
            side = set(everything) - side
        return frozenset([Action(self.sites.of_bus(bus), tuple(sorted(side)))] if side else [])

    def topology(self, is_open: Array, on_busbar_2: Array) -> Topology:
        """The topology given by a flag for each branch and for each element."""
        actions = {Action(branch) for branch in np.flatnonzero(is_open).tolist()}
        moved = np.flatnonzero(on_busbar_2)
        for bus in np.unique(self.elements.bus[moved]).tolist():
            actions |= self.split(bus, moved[self.elements.bus[moved] == bus].tolist())
        return frozenset(actions)

    def flags(self, topology: Topology) -> tuple[Array, Array]:
        """Which branches are open, and which elements are on busbar 2."""
        is_open = np.zeros(self.branch_count, dtype=bool)
        on_busbar_2 = np.zeros(len(self.elements), dtype=bool)
        is_open[[action.site for action in topology if not action.members]] = True
        on_busbar_2[[member for action in topology for member in action.members]] = True
        return is_open, on_busbar_2

    def schedule_flags(self, schedule: Schedule) -> tuple[Array, Array, Array]:
        """By snapshot: which branches are open, elements on busbar 2, and buses split."""
        is_open, on_busbar_2 = map(np.stack, zip(*map(self.flags, schedule), strict=True))
        is_split = np.zeros((len(schedule), len(self.buses)), dtype=bool)
        snapshot, element = np.nonzero(on_busbar_2)
        is_split[snapshot, self.elements.bus[element]] = True
        return is_open, on_busbar_2, is_split

    def wiring(self, snapshot: int, topology: Topology) -> "Wiring":
        """The busbars and closed branches that a topology leaves."""
        is_open, on_busbar_2 = self.flags(topology)
        split_buses = np.unique(self.elements.bus[on_busbar_2])
        node = self.elements.bus.copy()
        node[on_busbar_2] = len(self.buses) + np.searchsorted(split_buses, node[on_busbar_2])
        closed = self.layout(snapshot).active & ~is_open
        ends = np.where(
            self.elements.of_branch >= 0, np.append(node, 0)[self.elements.of_branch], self.ends
        )
        return Wiring(len(self.buses) + len(split_buses), split_buses, node, ends, closed)

    def can_make(self, action: Action) -> bool:
        """Whether the substation allows it."""
        if (bus := self.sites.bus(action.site)) not in self.patterns:
            return True
        first = int(self.elements.first[bus])
        return self.patterns[bus].has(sum(1 << int(member) - first for member in action.members))

    def is_intact(self, snapshot: int, topology: Topology) -> bool:
        """Whether a topology can be made, makes no island and leaves each busbar its branches."""
        if self.patterns and not all(map(self.can_make, topology)):
            return False
        wiring = self.wiring(snapshot, topology)
        if wiring.islands().max() + 1 != len(self.layout(snapshot).references):
            return False
        degree = np.bincount(wiring.ends[wiring.closed].ravel(), minlength=wiring.nodes)
        busbars = np.concatenate([degree[wiring.split_buses], degree[len(self.buses) :]])
        return bool((busbars >= self.rules.min_branches_per_busbar).all())

    def hops(self, site: int) -> Array:
        """By site: how many branches away from the given one it lies."""
        bus = self.sites.join(self.ends[:, 0], np.arange(len(self.buses)))
        graph = _graph(len(self.buses), self.ends).tocsr()
        by_bus = dijkstra(graph, directed=False, indices=bus[site], unweighted=True)
        return self.sites.join(by_bus[self.ends].min(axis=1), by_bus)

    def allows(self, schedule: Schedule, known: Schedule = ()) -> bool:
        """Whether a schedule keeps every rule. The topologies of `known` are taken as intact."""
        new = {
            (self.layout_of[snapshot], topology): snapshot
            for snapshot, topology in enumerate(schedule)
            if not known or topology != known[snapshot]
        }
        return self.rules.allow(schedule) and all(
            self.is_intact(snapshot, key[1]) for key, snapshot in new.items()
        )

    def label(self, site: int) -> tuple[str, str]:
        """A site's component and name."""
        if self.sites.is_bus(site):
            return "Bus", self.buses[self.sites.bus(site)]
        return self._branch_labels[site]

    @cached_property
    def _branch_labels(self) -> list[tuple[str, str]]:
        return list(self.branches)

    def limit_label(self, index: int) -> tuple[str, str]:
        """Of a limit after an outage: its branch, or beyond the branches its interface."""
        if self.interfaces and index >= self.branch_count:
            return INTERFACE, self.interfaces.names[(index - self.branch_count) // 2]
        return self.label(index)

    def describe(self, site: int) -> str:
        """A branch or bus in words."""
        component, name = self.label(site)
        return f"{component.lower()} '{name}'"


@dataclass(frozen=True)
class Wiring:
    """A bus-branch graph. Its nodes are the buses, then the second busbar of each split bus."""

    nodes: int
    split_buses: Array
    node: Array  # by element
    ends: Array  # branches × 2 nodes
    closed: Array  # by branch

    def islands(self) -> Array:
        return islands(self.nodes, self.ends[self.closed])


def islands(nodes: int, ends: Array) -> Array:
    """The number of each node's connected component."""
    return np.asarray(connected_components(_graph(nodes, ends), directed=False)[1])


def _graph(nodes: int, ends: Array) -> sparse.coo_array:
    return sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(nodes, nodes))
