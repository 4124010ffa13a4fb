"""A substation's switches as a graph of links, each of which is some switches in series."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import NamedTuple, TypeVar

Node = TypeVar("Node", bound=Hashable)


class Switch(NamedTuple):
    number: int  # in the source
    name: str
    breaks_load: bool
    closed: bool
    ends: tuple[int, int] = (-1, -1)  # nodes; a branch's own switch has its one node twice
    is_load_switch: bool = False  # it breaks load, but clears no fault

    @property
    def is_breaker(self) -> bool:
        return self.breaks_load and not self.is_load_switch


class Link(NamedTuple):
    ends: tuple[int, int]
    switches: tuple[int, ...]  # their places among the substation's
    has_breaker: bool
    closed: bool


def components(nodes: Iterable[Node], pairs: Iterable[tuple[Node, Node]]) -> dict[Node, Node]:
    """For each node, and each end of a pair: one node that stands for all that it is joined to.

    SciPy's classes take several times as long on the thousands of tiny graphs that come here.
    """
    parent = {node: node for node in nodes}

    def root(node: Node) -> Node:
        while (above := parent.setdefault(node, node)) != node:
            parent[node] = node = parent[above]
        return node

    for one, other in pairs:
        first, second = root(one), root(other)
        parent[second] = first
    return {node: root(node) for node in parent}


def links_of(switches: Sequence[Switch], kept: Collection[int]) -> list[Link]:
    """Dead ends drop out. A node that is `kept` always stays an end."""
    links = {
        k: Link(switch.ends, (k,), switch.is_breaker, switch.closed)
        for k, switch in enumerate(switches)
        if switch.ends[0] != switch.ends[1]
    }
    at = defaultdict[int, set[int]](set)
    for k, link in links.items():
        for node in link.ends:
            at[node].add(k)
    waiting = list(at)
    while waiting:
        if (node := waiting.pop()) in kept or not 0 < len(at[node]) <= 2:
            continue
        numbers = sorted(at.pop(node))
        parts = [links.pop(k) for k in numbers]
        far = [sum(link.ends) - node for link in parts]
        for end in far:
            at[end].difference_update(numbers)
        if len(set(far)) == 2:
            one, other = parts
            links[numbers[0]] = Link(
                (far[0], far[1]),
                one.switches + other.switches,
                one.has_breaker or other.has_breaker,
                one.closed and other.closed,
            )
            for end in far:
                at[end].add(numbers[0])
        waiting += far
    return [links[k] for k in sorted(links)]


def neighbours_by(links: Iterable[Link]) -> dict[int, list[int]]:
    found = defaultdict[int, list[int]](list)
    for one, other in (link.ends for link in links):
        found[one].append(other)
        found[other].append(one)
    return found


def likely_busbars(switches: Sequence[Switch], occupied: Collection[int]) -> set[int]:
    """For a source that names none: the nodes that feed several bays, or outrank their neighbours.

    A node ranks by its number of ways out. Between equals, the one with a single feeder is a bay.
    """
    around = neighbours_by(links_of(switches, occupied))
    leaves = {node for node in occupied if len(around[node]) == 1}
    inner = {node: set(near) - leaves for node, near in around.items() if node not in leaves}
    feeders = {node: (node in occupied) + len(leaves.intersection(around[node])) for node in inner}
    rank = {
        node: len(around[node]) + (node in occupied) - (feeders[node] == 1) / 2 for node in inner
    }

    def is_busbar(node: int) -> bool:
        below = sum(rank[other] < rank[node] for other in inner[node])
        above = sum(rank[other] > rank[node] for other in inner[node])
        return feeders[node] > 1 or below >= max(above, 1)

    return set(filter(is_busbar, inner)) or _coupled(switches)


def _coupled(switches: Sequence[Switch]) -> set[int]:
    """The ends of each breaker between which one node can select: a double busbar of one bay."""
    selects = defaultdict[int, set[int]](set)
    for one, other in (switch.ends for switch in switches if not switch.is_breaker):
        selects[one].add(other)
        selects[other].add(one)
    couplers = (
        s.ends for s in switches if s.is_breaker and selects[s.ends[0]] & selects[s.ends[1]]
    )
    return {node for ends in couplers for node in ends}
