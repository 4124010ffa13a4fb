"""Every split that a substation's bays can make."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import reduce
from itertools import combinations, product
from operator import or_

from pypsa_gets._grid.topology.bays import Bay, Groups, Station
from pypsa_gets._grid.topology.nearest import Blocks, can_detach, merged, nearest_state
from pypsa_gets._grid.topology.patterns import Choice, Pattern, Splits, places_in

_MOST_COUPLING_FEEDERS = 3

_Ways = Mapping[Blocks, list[Groups]]  # a bay's states, by the busbars that they join


def splits_of(station: Station) -> Splits:
    """The busbars are parted in two in each way that the couplers allow. Then the bays choose."""
    busbars, size = station.busbar_mask, station.elements
    ways = [_ways(bay, busbars) for bay in station.bays]
    wide = [k for k, bay in enumerate(station.bays) if _is_wide_feeder(bay) and any(ways[k])]
    if len(wide) > _MOST_COUPLING_FEEDERS:  # their breakers are there to select, not to couple
        for k in wide:
            ways[k] = {joins: own for joins, own in ways[k].items() if not joins}
    patterns = [
        pattern
        for sides in _sides(station.busbars, [j for own in ways for joins in own for j in joins])
        for pattern in _patterns(station, ways, sides)
    ]
    # A side may also do without a busbar, as two lines on the middle breaker of a diameter do.
    whole = nearest_state(station, 0)
    alone = {
        group >> station.busbars: (k, group)
        for k, bay in enumerate(station.bays)
        for groups in bay.states
        for group in groups
        if not group & busbars
    }
    possible = [
        side
        for side, (k, group) in alone.items()
        if (whole and can_detach(station, k, whole[k], group)) or nearest_state(station, side)
    ]
    return Splits.of(size, [*patterns, (Choice((1 << size) - 1, tuple(possible)),)])


def _is_wide_feeder(bay: Bay) -> bool:
    """A feeder between just two busbars loses no choice by joining them. One between more does."""
    return bool(bay.elements) and bay.busbars.bit_count() > 2


def _ways(bay: Bay, busbars: int) -> _Ways:
    found: dict[Blocks, list[Groups]] = {}
    for groups in bay.states:
        if all(group & busbars for group in groups) and groups not in bay.frail:
            joins = frozenset(g & busbars for g in groups if (g & busbars).bit_count() > 1)
            found.setdefault(joins, []).append(groups)
    return found


def _singles(busbars: int) -> Blocks:
    return frozenset(1 << k for k in places_in(busbars))


def _sides(busbars: int, joins: Sequence[int]) -> Iterator[tuple[int, int]]:
    """Pairs of sets of busbars that can each be joined, and to which no busbar can be added."""
    joins = sorted(set(joins))

    def pieces(within: int) -> list[int]:
        return sorted(merged(_singles(within), filter(None, (join & within for join in joins))))

    def grown(whole: int, first: int, second: int) -> Iterator[tuple[int, int]]:
        for rest in (piece for piece in pieces(whole & ~first) if not second & ~piece):
            ours = whole & ~rest
            border = reduce(or_, (join for join in joins if join & ours), 0) & rest & ~second
            if nearest := border & -border:
                yield from grown(whole, ours | nearest, second)
                yield from grown(whole, ours, second | nearest)
            else:
                yield ours, rest

    wholes = pieces((1 << busbars) - 1)
    yield from combinations(wholes, 2)
    for whole in wholes:
        yield from grown(whole, whole & -whole, 0)


def _patterns(station: Station, ways: list[_Ways], sides: tuple[int, int]) -> Iterator[Pattern]:
    """Where the couplers do not suffice to join a side, a part of it goes unused."""
    for blocks, duties in _couplings(station, ways, sides):
        parts = ([block for block in blocks if block & side] for side in sides)
        for first, second in product(*parts):
            pattern = []
            for k, bay in enumerate(station.bays):
                if bay.elements:
                    states = [ways[k][duties[k]]] if k in duties else ways[k].values()
                    pattern.append(_choice(station, bay, states, first, second))
                    if not pattern[-1].options:
                        break
            else:
                yield tuple(pattern)


def _choice(
    station: Station, bay: Bay, states: Iterable[list[Groups]], first: int, second: int
) -> Choice:
    busbars = station.busbar_mask
    options = {
        sum(group for group in groups if group & second) >> station.busbars
        for own in states
        for groups in own
        if all(not g & busbars & ~first or not g & busbars & ~second for g in groups)
    }
    return Choice(bay.elements >> station.busbars, tuple(options))


def _couplings(
    station: Station, ways: list[_Ways], sides: tuple[int, int]
) -> list[tuple[Blocks, dict[int, Blocks]]]:
    """How far the sides can be joined, with the feeders that must act as couplers for that."""
    reached, feeders = {_singles(sides[0] | sides[1])}, []
    for k, (bay, own) in enumerate(zip(station.bays, ways, strict=True)):
        usable = [joins for joins in own if not any(j & sides[0] and j & sides[1] for j in joins)]
        if not usable:
            return []
        if _is_wide_feeder(bay):
            feeders.append((k, usable))
        elif any(usable):
            reached = {merged(blocks, joins) for blocks in reached for joins in usable if joins}
    if frozenset(sides) in reached:
        return [(frozenset(sides), {})]
    found: list[tuple[Blocks, dict[int, Blocks]]] = [(blocks, {}) for blocks in reached]
    for k, usable in feeders:
        found += [
            (more, duties | {k: joins})
            for blocks, duties in found
            for joins in usable
            if (more := merged(blocks, joins)) != blocks
        ]
    return found
