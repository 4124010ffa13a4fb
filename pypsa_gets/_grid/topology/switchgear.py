"""The breakers and disconnectors that exist, and how to operate them to reach a topology."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

from pypsa_gets._grid.topology.arrangements import splits_of
from pypsa_gets._grid.topology.bays import Care, Feeder, Station, station_of
from pypsa_gets._grid.topology.links import Switch, components, links_of
from pypsa_gets._grid.topology.nearest import can_detach, nearest_state
from pypsa_gets._grid.topology.patterns import Splits, mask_of
from pypsa_gets._grid.topology.sequences import Step, step_to, under_load

__all__ = ["Design", "Label", "Port", "Step", "Switch", "Switchgear", "Yard"]

Port = tuple[str, str, str]  # component, name and bus column
Label = tuple[str, str]


class Design(NamedTuple):
    """A substation as the source has it. What is acceptable is judged against this state."""

    switches: tuple[Switch, ...]
    feeders: tuple[Feeder, ...]  # by element
    busbars: frozenset[int]
    care: Care = Care.ZONES


@dataclass(frozen=True)
class Yard:
    """A substation's switches in some state, and the node of each element in service."""

    switches: tuple[Switch, ...]
    node_of: Mapping[Port, int]  # in the order of the grid's elements
    design: Design

    def apart(self) -> frozenset[Port]:
        """The elements that its switches now part from the first."""
        nodes = [*self.node_of.values()]
        root = components(nodes, (switch.ends for switch in self.switches if switch.closed))
        return frozenset(p for p, node in self.node_of.items() if root[node] != root[nodes[0]])

    def splits(self) -> Splits:
        return _splits(self.design)

    def can_set(self, second: frozenset[Port], isolated: frozenset[Port] = frozenset()) -> bool:
        """Whether there is a `step_to` that, without working it out."""
        station = _station(self.design)
        sides, apart = self._mask(second), self._mask(isolated)
        if apart.bit_count() == 1 and not sides and _starts_whole(self.design):
            element = apart << station.busbars
            k = next(k for k, bay in enumerate(station.bays) if bay.elements & element)
            if can_detach(station, k, station.bays[k].start, element):
                return True
        return nearest_state(station, sides, apart) is not None

    def step_to(self, second: frozenset[Port], isolated: frozenset[Port]) -> Step | None:
        """To two busbars, with some elements on neither. None if the switches cannot do that."""
        return _step(self.design, self.switches, self._mask(second), self._mask(isolated))

    def _mask(self, ports: frozenset[Port]) -> int:
        return mask_of(k for k, port in enumerate(self.node_of) if port in ports)


@dataclass(frozen=True)
class Switchgear:
    """The substations that are held as built, in some state."""

    yards: Mapping[str, Yard]  # by bus
    own: Mapping[Label, tuple[Switch, ...]]  # by branch
    ends: Mapping[Label, tuple[str, str]]  # the buses of each branch in service
    second: Mapping[str, frozenset[Port]]  # by bus: what is on the second busbar
    isolated: frozenset[Port] = frozenset()  # branch ends whose bays are open
    under_load: frozenset[int] = frozenset()  # the disconnectors that had to move under load

    def split(self, bus: str, second: Iterable[Port]) -> tuple["Switchgear", Step | None]:
        """With nothing on the `second` busbar, this joins the two."""
        if (yard := self.yards.get(bus)) is None:
            return self, None
        gear, step = replace(self, second={**self.second, bus: frozenset(second)})._settled(bus)
        loaded = under_load(yard.switches, [*yard.node_of.values()], step or ())
        return replace(gear, under_load=self.under_load | loaded), step

    def has_bay_to_open(self, branch: Label) -> bool:
        return any(
            self.yards[bus].can_set(self.second[bus], frozenset([port]))
            for bus, port in self._bays(branch)
        )

    def switch(self, branch: Label, closed: bool) -> tuple["Switchgear", Step | None]:
        """By the branch's own switches, or else by its bays. None if it has neither."""
        if own := self.own.get(branch):
            # A breaker opens first and closes last.
            order = sorted(own, key=lambda switch: switch.breaks_load == closed)
            after = tuple(switch._replace(closed=closed) for switch in order)
            step = tuple(new for old, new in zip(order, after, strict=True) if old != new)
            return replace(self, own={**self.own, branch: after})._carrying(step), step
        gear, steps = self, list[Step]()
        for bus, port in self._bays(branch):
            isolated = gear.isolated - {port} if closed else gear.isolated | {port}
            if (found := replace(gear, isolated=isolated)._settled(bus))[1] is not None:
                gear, steps = found[0], [*steps, found[1]]
        if not steps:
            return gear, None
        if len({bus for bus, _ in self._bays(branch)}) > 1:
            steps.sort(key=lambda step: any(switch.breaks_load for switch in step) == closed)
        return gear._carrying(step := sum(steps, ())), step

    def _carrying(self, step: Step) -> "Switchgear":
        """A branch's disconnectors carry no load if a switch at either end breaks it."""
        if any(switch.breaks_load for switch in step):
            return self
        return replace(self, under_load=self.under_load.union(s.number for s in step))

    def _bays(self, branch: Label) -> list[tuple[str, Port]]:
        ends = zip(self.ends[branch], ("bus0", "bus1"), strict=True)
        return [(bus, (*branch, column)) for bus, column in ends if bus in self.yards]

    def _settled(self, bus: str) -> tuple["Switchgear", Step | None]:
        yard = self.yards[bus]
        if not (step := yard.step_to(self.second[bus], self.isolated)):
            return self, step
        last = {switch.number: switch for switch in step}
        after = replace(yard, switches=tuple(last.get(s.number, s) for s in yard.switches))
        return replace(self, yards={**self.yards, bus: after}), step


# A network is gathered anew for each window and each study, so these outlive a `Switchgear`.


@lru_cache(maxsize=16384)
def _station(design: Design) -> Station:
    kept = design.busbars.union(feeder.node for feeder in design.feeders)
    links = links_of(design.switches, kept)
    return station_of(links, design.feeders, design.busbars, design.care)


@lru_cache(maxsize=16384)
def _splits(design: Design) -> Splits:
    return splits_of(_station(design))


@lru_cache(maxsize=16384)
def _starts_whole(design: Design) -> bool:
    nodes = [feeder.node for feeder in design.feeders]
    root = components(nodes, (switch.ends for switch in design.switches if switch.closed))
    return len({root[node] for node in nodes}) == 1


@lru_cache(maxsize=16384)
def _step(design: Design, switches: tuple[Switch, ...], second: int, isolated: int) -> Step | None:
    live = [feeder.node for feeder in design.feeders]
    root = components(live, (switch.ends for switch in switches if switch.closed))
    sides = [("alone", k) if isolated >> k & 1 else second >> k & 1 for k in range(len(live))]
    pairs = {(root[node], side) for node, side in zip(live, sides, strict=True)}
    if len(pairs) == len(set(sides)) == len({root[node] for node in live}):
        return ()
    return step_to(_station(design), switches, live, second, isolated)
