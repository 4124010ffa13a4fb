"""Every split that a substation's bays can make, and the nearest state that makes a given one."""

import heapq
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import reduce
from itertools import accumulate, combinations, count, product
from operator import or_

from pypsa_gets._grid.topology.bays import Bay, Groups, Station
from pypsa_gets._grid.topology.patterns import Choice, Pattern, Splits, places_in

Blocks = frozenset[int]  # disjoint sets of busbars, each joined in itself
_Ways = Mapping[Blocks, list[Groups]]  # a bay's states, by the busbars that they join


def splits_of(station: Station) -> Splits:
    """The busbars are parted in two in each way that the couplers allow. Then the bays choose."""
    busbars, size = station.busbar_mask, station.elements
    ways = [_ways(bay, busbars) for bay in station.bays]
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


def can_detach(station: Station, bay: int, groups: Groups, elements: int) -> bool:
    """Whether a bay can part some elements from all else, and keep the rest as it is."""
    rest = (group & ~elements for group in groups)
    kept = (g for g in rest if g.bit_count() > 1 or g & ~station.busbar_mask)
    return frozenset([*kept, elements]) in station.bays[bay].states


def _ways(bay: Bay, busbars: int) -> _Ways:
    found: dict[Blocks, list[Groups]] = {}
    for groups in bay.states:
        if all(group & busbars for group in groups):
            joins = frozenset(g & busbars for g in groups if (g & busbars).bit_count() > 1)
            found.setdefault(joins, []).append(groups)
    return found


def _merged(blocks: Blocks, joins: Iterable[int]) -> Blocks:
    for join in joins:
        met = [block for block in blocks if block & join]
        blocks = blocks.difference(met) | {reduce(or_, met, join)}
    return blocks


def _singles(busbars: int) -> Blocks:
    return frozenset(1 << k for k in places_in(busbars))


def _sides(busbars: int, joins: Sequence[int]) -> Iterator[tuple[int, int]]:
    """Pairs of sets of busbars that can each be joined, and to which no busbar can be added."""
    joins = sorted(set(joins))

    def pieces(within: int) -> list[int]:
        return sorted(_merged(_singles(within), filter(None, (join & within for join in joins))))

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
        usable = [
            joins
            for joins in own
            if joins and all(not j & ~sides[0] or not j & ~sides[1] for j in joins)
        ]
        # A feeder between just two busbars loses no choice by joining them.
        if bay.elements and bay.busbars.bit_count() > 2:
            feeders.append((k, usable))
        elif usable:
            reached = {_merged(blocks, joins) for blocks in reached for joins in usable}
    if frozenset(sides) in reached:
        return [(frozenset(sides), {})]
    found: list[tuple[Blocks, dict[int, Blocks]]] = [(blocks, {}) for blocks in reached]
    for k, usable in feeders:
        found += [
            (more, duties | {k: joins})
            for blocks, duties in found
            for joins in usable
            if (more := _merged(blocks, joins)) != blocks
        ]
    return found


def nearest_state(
    station: Station,
    second: int,
    isolated: int = 0,
    efforts: Sequence[Mapping[Groups, int]] | None = None,
) -> list[Groups] | None:
    """For each bay, the state that gives two sides at the least effort. None if there is none.

    `second` and `isolated` are sets of elements. Without `efforts`, each bay that changes counts 1.
    This is a shortest path through the bays, whose nodes say which of the busbars that later bays
    touch are joined so far, and to which side.
    """
    bays, shift = station.bays, station.busbars
    efforts = efforts or [{g: int(g != bay.start) for g in bay.states} for bay in bays]
    moves = [
        [
            (effort, groups, blocks)
            for groups, effort in own.items()
            if (blocks := _labelled(groups, shift, second << shift, isolated << shift)) is not None
        ]
        for own in efforts
    ]
    if not all(moves):
        return None
    touched = [reduce(or_, (b for move in own for b in move[2]), 0) for own in moves]
    to_come = [*accumulate(reversed(touched), or_, initial=0)][::-1]
    least = [*accumulate((min(m[0] for m in own) for own in reversed(moves)), initial=0)][::-1]

    order, seen = count(1), set()
    queue: list[tuple[int, int, int, Blocks, list[Groups]]] = [(least[0], 0, 0, frozenset(), [])]
    while queue:
        estimate, _, _, blocks, path = heapq.heappop(queue)
        if (k := len(path)) == len(bays):
            return path
        if (k, blocks) in seen:
            continue
        seen.add((k, blocks))
        for effort, groups, added in moves[k]:
            if (after := _advanced(blocks, added, shift, to_come[k + 1])) is not None:
                total = estimate - least[k] + effort + least[k + 1]
                heapq.heappush(queue, (total, -k - 1, next(order), after, [*path, groups]))
    return None


def _labelled(groups: Groups, shift: int, second: int, isolated: int) -> list[int] | None:
    """Each group's busbars, and after them a bit for its side. None if it mixes the sides."""
    busbars, blocks = (1 << shift) - 1, []
    for group in groups:
        elements = group & ~busbars
        if elements & isolated:
            if group.bit_count() > 1:
                return None
        elif elements & second and elements & ~second:
            return None
        else:
            side = 0 if not elements else 2 if elements & second else 1
            blocks.append(group & busbars | side << shift)
    return blocks


def _advanced(blocks: Blocks, added: list[int], shift: int, to_come: int) -> Blocks | None:
    """None if the sides meet, or if a piece of one can no longer reach the rest of it."""
    busbars, now = (1 << shift) - 1, list(blocks)
    for block in added:
        joined = reduce(or_, (other for other in now if other & block & busbars), block)
        if joined >> shift == 3:
            return None
        now = [other for other in now if not other & block & busbars] + [joined]
    kept = []
    for block in now:
        side, open_ends = block & ~busbars, block & busbars & to_come
        if open_ends and (side or open_ends.bit_count() > 1):
            kept.append(side | open_ends)
        elif side and (side & to_come or sum(bool(other & side) for other in now) > 1):
            return None
    return frozenset(kept)
