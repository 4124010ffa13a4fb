"""The nearest state of a substation's bays that parts its elements in a given way."""

import heapq
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from itertools import accumulate, count
from operator import or_

from pypsa_gets._grid.topology.bays import Groups, Station

Blocks = frozenset[int]  # disjoint sets of busbars, each joined in itself
Efforts = Sequence[Mapping[Groups, int]]  # by bay: what it takes to reach each state


def merged(blocks: Blocks, joins: Iterable[int]) -> Blocks:
    for join in joins:
        met = [block for block in blocks if block & join]
        blocks = blocks.difference(met) | {reduce(or_, met, join)}
    return blocks


def can_detach(station: Station, bay: int, groups: Groups, elements: int) -> bool:
    """Whether a bay can part some elements from all else, and keep the rest as it is."""
    rest = (group & ~elements for group in groups)
    kept = (g for g in rest if g.bit_count() > 1 or g & ~station.busbar_mask)
    after, own = frozenset([*kept, elements]), station.bays[bay]
    return after in own.states and after not in own.frail


def nearest_state(
    station: Station, second: int, isolated: int = 0, efforts: Efforts | None = None
) -> list[Groups] | None:
    """For each bay, the state that gives two sides at the least effort. None if there is none.

    `second` and `isolated` are sets of elements. Without `efforts`, each bay that changes counts 1.
    A side may not come to hang on one frail bay. That bay then gets a partner, or else is relieved.
    """
    bays = station.bays
    left = list(efforts or [{g: int(g != bay.start) for g in bay.states} for bay in bays])
    while (state := _shortest_path(station, second, isolated, left)) is not None:
        weak = _weak_bays(station, state)
        if not (weak := weak and weak - _weak_bays(station, [bay.start for bay in bays])):
            return state
        k = min(weak)
        for j in (j for j, bay in enumerate(bays) if j != k and bay.busbars == bays[k].busbars):
            both = [*left]
            for own in (j, k):
                both[own] = {g: effort for g, effort in left[own].items() if g in bays[own].frail}
            paired = _shortest_path(station, second, isolated, both)
            if paired and not _weak_bays(station, paired):
                return paired
        left[k] = {groups: own for groups, own in left[k].items() if groups not in bays[k].frail}
    return None


def _weak_bays(station: Station, state: list[Groups]) -> set[int]:
    """Those in which one fault would part the elements of other bays."""
    weak, busbars = set(), station.busbar_mask
    for k in (k for k, bay in enumerate(station.bays) if state[k] in bay.frail):
        rest = merged(frozenset(), (group for own in state[:k] + state[k + 1 :] for group in own))
        if any(sum(bool(own & g and own & ~busbars) for own in rest) > 1 for g in state[k]):
            weak.add(k)
    return weak


def _shortest_path(
    station: Station, second: int, isolated: int, efforts: Efforts
) -> list[Groups] | None:
    """Through the bays. Its nodes say which busbars are joined so far, and to which side."""
    bays, shift = station.bays, station.busbars
    moves = [
        [
            (effort, groups, labels)
            for groups, effort in own.items()
            if (labels := _labelled(groups, shift, second << shift, isolated << shift)) is not None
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
