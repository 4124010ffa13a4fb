"""The splits that a substation allows, as patterns: rows with an entry for each of its elements.

A split is allowed if it matches a row. The first element is never on the second busbar.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import networkx as nx
import numpy as np

from pypsa_gets._arrays import Array, rank_in_group

FIRST, SECOND, EITHER = 0, 1, 2
MOST_PATTERNS = 20_000


def normalised(patterns: Array) -> Array:
    """The same splits with the first element on busbar 1, and without those that part nothing."""
    rows = np.asarray(patterns, dtype=np.int8)
    mirrored = np.where(rows == EITHER, EITHER, 1 - rows)
    rows = np.vstack([rows, mirrored])
    rows = rows[rows[:, 0] != SECOND]
    rows[:, 0] = FIRST
    return np.unique(rows[rows.any(axis=1)], axis=0).astype(np.int8)


def common(ours: Array, theirs: Array) -> Array:
    """The splits that two sets of normalised patterns both allow."""
    one, other = ours[:, None], theirs[None]
    agree = ((one == other) | (one == EITHER) | (other == EITHER)).all(axis=2)
    return normalised(np.minimum(one, other)[agree])


def matches(patterns: Array, on_busbar_2: Array) -> bool:
    return bool(((patterns == on_busbar_2) | (patterns == EITHER)).all(axis=1).any())


def expanded(patterns: Array, most: float, seed: int) -> Array:
    """The splits themselves, as rows of 0 and 1. A sample, where there are more than `most`."""
    is_free = patterns == EITHER
    counts = 2.0 ** is_free.sum(axis=1)
    if counts.sum() <= most:
        row = np.repeat(np.arange(len(patterns)), counts.astype(int))
        place = np.maximum(np.cumsum(is_free, axis=1) - 1, 0)[row]
        bits = rank_in_group(row)[:, None] >> place & 1
    else:
        rng = np.random.default_rng(seed)
        row = rng.choice(len(patterns), int(most), p=counts**0.5 / (counts**0.5).sum())
        bits = rng.random((len(row), patterns.shape[1])) < rng.random((len(row), 1))
    return np.unique(np.where(is_free[row], bits, patterns[row]), axis=0)


@lru_cache(maxsize=4096)
def reachable(switches: tuple[tuple[int, int], ...], nodes: tuple[int, ...]) -> Array | None:
    """The two-way splits that switches between nodes can make of the elements at `nodes`.

    Each is a cut that leaves both sides connected, and such a cut lies within one biconnected
    block. None if they take more than `MOST_PATTERNS`.
    """
    graph = nx.Graph([pair for pair in switches if pair[0] != pair[1]])
    graph.add_nodes_from(nodes)
    _drop_passages(graph, set(nodes))
    rows = [np.zeros(len(nodes), dtype=int)]
    for members in nx.biconnected_components(graph):
        block = graph.subgraph(members)
        # An element belongs to the node of the block that it hangs from.
        paths = nx.multi_source_dijkstra_path(graph, members)
        anchors = [paths[node][0] for node in nodes]
        for sides in _cuts(block, anchors, {}):
            rows.append(np.array([sides.get(anchor, EITHER) for anchor in anchors]))
            if len(rows) > MOST_PATTERNS:
                return None
    return normalised(np.array(rows))


def _drop_passages(graph: nx.Graph, occupied: set[int]) -> None:
    """Switches in series act as one, and a dead end adds nothing."""
    waiting = list(graph)
    while waiting:
        node = waiting.pop()
        if node in graph and node not in occupied and graph.degree[node] <= 2:
            neighbours = list(graph[node])
            graph.remove_node(node)
            graph.add_edges_from([neighbours] * (len(neighbours) == 2))
            waiting += neighbours


def _cuts(
    block: nx.Graph, anchors: Sequence[int], sides: dict[int, int]
) -> Iterator[dict[int, int]]:
    """The ways to complete `sides`. A node that is left out may take either."""
    groups = [{n for n, own in sides.items() if own == side} for side in (FIRST, SECOND)]
    for side in (side for side in (FIRST, SECOND) if groups[side]):
        room = set(block) - groups[1 - side]
        reached = _reached(block, groups[side], room)
        if not groups[side] <= reached:
            return
        if room - reached:  # cut off from this side
            yield from _cuts(block, anchors, sides | dict.fromkeys(room - reached, 1 - side))
            return

    def is_bay(node: int) -> bool:
        return anchors.count(node) <= 1 and all(not g.isdisjoint(block[node]) for g in groups)

    undecided = [node for node in block if node not in sides]
    choices = [node for node in undecided if not is_bay(node)]
    if not choices and all(g and _reached(block, g, g) == g for g in groups):
        yield sides
    elif undecided:
        node = max(choices or undecided, key=lambda node: len(block[node]))
        for side in (FIRST, SECOND)[: 1 + bool(sides)]:
            yield from _cuts(block, anchors, sides | {node: side})


def _reached(graph: nx.Graph, group: set[int], room: set[int]) -> set[int]:
    """From one node of a group, through `room`."""
    found, waiting = {min(group)}, [min(group)]
    while waiting:
        new = room.intersection(graph[waiting.pop()]) - found
        found |= new
        waiting += new
    return found
