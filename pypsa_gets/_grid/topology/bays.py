"""A substation as busbars and bays, and the states of each bay that an operator would accept.

A bay is what hangs together once the busbars are taken away: a feeder with its selectors, a
coupler, or a diameter of a breaker-and-a-half station. Bays are small, so their states can be
listed, and those of one shape share the list. A state is acceptable if it enlarges no fault:

- Busbars and elements that a breaker or an open switch parts in the source are never joined without
  a breaker. So no bay bridges two busbars by its selectors, and no two lines share a breaker.
- A busbar that trips with a branch or generator, for want of a breaker, takes no further bays.

Sets of busbars and elements are bit masks, with the busbars first.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from pypsa_gets._grid.topology.links import Link, components, neighbours_by
from pypsa_gets._grid.topology.patterns import mask_of, places_in

_MOST_LINKS = 9  # of a bay; a larger one is parted at a node that then counts as a busbar

Groups = frozenset[int]  # what a bay's closed links join; a busbar on its own is left out


class Care(IntEnum):
    """How much of a fault's effect a plan must keep. Each level includes those before it."""

    ZONES = 0  # the two rules above
    NEIGHBOURS = 1  # no element comes to hang on another's breakers, as in an opened ring
    OUTAGES = 2  # what a fault takes out does not shrink either


class Feeder(NamedTuple):
    """Where an element connects."""

    node: int
    can_fail: bool = True
    has_breaker: bool = False  # of its own, beside the substation's switches


class Bay(NamedTuple):
    links: tuple[Link, ...]
    elements: int
    busbars: int
    states: Mapping[Groups, tuple[int, ...]]  # the masks of closed links that give each
    start: Groups
    frail: Collection[Groups] = ()  # states that join busbars only until an element of it fails


class Station(NamedTuple):
    busbars: int  # how many
    elements: int
    bays: tuple[Bay, ...]  # in an order that is done with each busbar early

    @property
    def busbar_mask(self) -> int:
        return (1 << self.busbars) - 1


class _Shape(NamedTuple):
    """A bay in numbers of its own. Its first nodes are its busbars."""

    links: tuple[tuple[int, int, bool, bool], ...]  # ends, whether it has a breaker, and is closed
    feeders: tuple[Feeder, ...]
    busbars: int
    exposed: tuple[int, ...]  # sets of its busbars that trip with some element
    care: Care


def station_of(
    links: Sequence[Link], feeders: Sequence[Feeder], busbars: Collection[int], care: Care
) -> Station:
    hubs, parts = _parted(links, [feeder.node for feeder in feeders], busbars)
    zone = components(
        [*hubs, *(feeder.node for feeder in feeders)],
        (link.ends for link in links if link.closed and not link.has_breaker),
    )
    tripping = {zone[f.node] for f in feeders if f.can_fail and not f.has_breaker}
    if care == Care.ZONES:  # the corners of a ring are no busbars
        tripping &= {zone[node] for node in hubs if node in busbars}
    place, bays = {node: k for k, node in enumerate(hubs)}, []
    for inside, own in parts:
        ends = [node for link in own for node in link.ends]
        reached = sorted(place.keys() & ends, key=place.__getitem__)
        held = [k for k, feeder in enumerate(feeders) if feeder.node in inside]
        local = {node: k for k, node in enumerate(dict.fromkeys([*reached, *ends, *inside]))}
        exposed = {mask_of(local[b] for b in reached if zone[b] == z) for z in tripping} - {0}
        shape = _Shape(
            tuple((local[e.ends[0]], local[e.ends[1]], e.has_breaker, e.closed) for e in own),
            tuple(feeders[k]._replace(node=local[feeders[k].node]) for k in held),
            len(reached),
            tuple(sorted(exposed)),
            care,
        )
        bays.append(_placed(shape, own, [place[b] for b in reached], [len(hubs) + k for k in held]))
    for node, k in place.items():
        if held := [len(hubs) + e for e, feeder in enumerate(feeders) if feeder.node == node]:
            groups = frozenset([mask_of([k, *held])])
            bays.append(Bay((), mask_of(held), 1 << k, {groups: (0,)}, groups))
    return Station(len(hubs), len(feeders), tuple(sorted(bays, key=lambda bay: bay.busbars)))


def _parted(
    links: Sequence[Link], occupied: Sequence[int], busbars: Collection[int]
) -> tuple[list[int], list[tuple[set[int], list[Link]]]]:
    """The nodes that count as busbars, nearest first, and each bay's other nodes and links."""
    around = neighbours_by(links)
    hubs = around.keys() & set(busbars)
    while True:
        inner = (link.ends for link in links if hubs.isdisjoint(link.ends))
        bay_of = components([node for node in (*around, *occupied) if node not in hubs], inner)
        parts = defaultdict[int, tuple[set[int], list[Link]]](lambda: (set(), []))
        for node, bay in bay_of.items():
            parts[bay][0].add(node)
        couplers: list[tuple[set[int], list[Link]]] = []
        for link in links:
            if ends := [node for node in link.ends if node not in hubs]:
                parts[bay_of[ends[0]]][1].append(link)
            else:
                couplers.append((set(), [link]))
        if hubs.isdisjoint(occupied) and len({bay_of[node] for node in occupied}) == 1:
            hubs.add(max(occupied, key=lambda node: len(around[node])))
        elif large := [inside for inside, own in parts.values() if len(own) > _MOST_LINKS]:
            far = {node: k for k, node in enumerate(_by_distance(around, sorted(hubs)))}
            hubs.add(max(sorted(large[0]), key=lambda n: (len(around[n]), far.get(n, 0))))
        else:
            order = dict.fromkeys([*_by_distance(around, sorted(hubs)[:1]), *sorted(hubs)])
            return [node for node in order if node in hubs], [*parts.values(), *couplers]


def _by_distance(around: Mapping[int, list[int]], sources: Iterable[int]) -> list[int]:
    found = list(sources)
    for node in found:
        found += [other for other in dict.fromkeys(around[node]) if other not in found]
    return found


def _placed(shape: _Shape, links: list[Link], busbars: list[int], elements: list[int]) -> Bay:
    bits = [1 << place for place in (*busbars, *elements)]

    def placed(groups: Groups) -> Groups:
        return frozenset(sum(bits[k] for k in places_in(group)) for group in groups)

    start, states, frail = _states(shape)
    return Bay(
        tuple(links),
        mask_of(elements),
        mask_of(busbars),
        {placed(groups): closed for groups, closed in states.items()},
        placed(start),
        frozenset(map(placed, frail)),
    )


@lru_cache(maxsize=4096)
def _states(shape: _Shape) -> tuple[Groups, dict[Groups, tuple[int, ...]], set[Groups]]:
    """The source's state, every acceptable one, and those that are frail."""
    start = _State(shape, mask_of(k for k, link in enumerate(shape.links) if link[3]))
    sound = defaultdict[Groups, tuple[int, ...]](tuple)
    frail = defaultdict[Groups, tuple[int, ...]](tuple)
    for closed in range(1 << len(shape.links)):
        if (state := _State(shape, closed)).may_follow(start):
            is_frail = shape.care > Care.ZONES and state.is_frail()
            (frail if is_frail else sound)[state.groups] += (closed,)
    if start.groups in frail and start.is_frail():  # it may always stay as it is
        sound.pop(start.groups, None)
    return start.groups, {**frail, **sound}, frail.keys() - sound.keys()


class _State:
    """A bay with some of its links closed."""

    def __init__(self, shape: _Shape, closed: int) -> None:
        self._shape = shape
        self._links = [shape.links[k] for k in places_in(closed)]
        self._nodes = [*range(shape.busbars), *(feeder.node for feeder in shape.feeders)]
        self._busbars = (1 << shape.busbars) - 1
        self._zone = components(self._nodes, (link[:2] for link in self._links if not link[2]))
        guarded = mask_of(shape.busbars + k for k, f in enumerate(shape.feeders) if f.has_breaker)
        self._failing = [
            shape.busbars + k
            for k, f in enumerate(shape.feeders)
            if f.can_fail and not f.has_breaker
        ]
        self.zones = self._sets(self._zone, guarded)
        self.groups = self._joined(self._links, 0)

    def may_follow(self, start: "_State") -> bool:
        if not all(any(zone & ~old == 0 for old in start.zones) for zone in self.zones):
            return False
        if any(self._fed_by(own) & ~start._fed_by(own) for own in self._shape.exposed):
            return False
        care = self._shape.care
        return (care < Care.NEIGHBOURS or self._keeps_neighbours(start)) and (
            care < Care.OUTAGES or self._keeps_outages(start)
        )

    def is_frail(self) -> bool:
        def joins(groups: Groups) -> set[int]:
            return {own for group in groups if (own := group & self._busbars).bit_count() > 1}

        return any(joins(self._cleared(k)) != joins(self.groups) for k in self._failing)

    def _keeps_neighbours(self, start: "_State") -> bool:
        shape = self._shape
        return all(not self._cut_off_by(k) & ~start._cut_off_by(k) for k in self._failing) and all(
            len(self._remains(k)) <= max(len(start._remains(k)), 1)
            for k in places_in(sum(shape.exposed))
        )

    def _keeps_outages(self, start: "_State") -> bool:
        """An element that is switched off counts as it did."""
        exposed = self._shape.exposed
        opened = sum(group for group in self.groups if group.bit_count() == 1)
        faults = sum(exposed) | mask_of(self._failing)
        return (
            all(start._fed_by(own) & ~opened == self._fed_by(own) for own in exposed)
            and all(zone in self.zones for zone in start.zones if zone & faults)
            and all(
                self._cut_off_by(k) == start._cut_off_by(k) & ~opened
                for k in self._failing
                if not opened >> k & 1
            )
        )

    def _fed_by(self, busbars: int) -> int:
        """The elements that reach none but those."""
        own = (g for g in self.groups if g & busbars and not g & self._busbars & ~busbars)
        return sum(group & ~self._busbars for group in own)

    def _cut_off_by(self, element: int) -> int:
        """The elements that lose their way to the rest when the zone of one is cleared."""
        before = next(group for group in self.groups if group >> element & 1)
        remains = self._remains(element)
        return 0 if len(remains) == 1 and not before & self._busbars else sum(remains)

    def _remains(self, place: int) -> list[int]:
        """The groups without a busbar that are left when the zone of a busbar or element clears."""
        before = sum(group for group in self.groups if group >> place & 1)
        return [
            group for group in self._cleared(place) if group & before and not group & self._busbars
        ]

    def _cleared(self, place: int) -> Groups:
        zone = self._zone[self._nodes[place]]
        dead = {node for node, own in self._zone.items() if own == zone}
        gone = mask_of(k for k, node in enumerate(self._nodes) if node in dead)
        return self._joined([link for link in self._links if dead.isdisjoint(link[:2])], gone)

    def _joined(self, links: list[tuple[int, int, bool, bool]], without: int) -> Groups:
        groups = self._sets(components(self._nodes, (link[:2] for link in links)), without)
        return frozenset(g for g in groups if g.bit_count() > 1 or not g & self._busbars)

    def _sets(self, root: Mapping[int, int], without: int) -> set[int]:
        masks = defaultdict[int, int](int)
        for k, node in enumerate(self._nodes):
            masks[root[node]] |= 1 << k & ~without
        return set(masks.values()) - {0}
