"""A sparse basis of short cycles, for Kirchhoff's voltage law."""

from collections import deque

import numpy as np
from scipy import sparse

from pypsa_gets._arrays import Array

_Neighbours = list[list[tuple[int, int, int]]]  # for each bus: (other bus, branch, direction)


def cycle_basis(buses: int, ends: Array, active: Array) -> sparse.csr_array:
    """Cycles × branches, ±1 where a cycle runs along or against a branch.

    Buses join in breadth-first order. Each branch that closes a loop takes the shortest way
    round through the branches that joined before it, so the cycles are independent and short.
    """
    everything: _Neighbours = [[] for _ in range(buses)]
    for branch, (start, end) in zip(
        np.flatnonzero(active).tolist(), ends[active].tolist(), strict=True
    ):
        everything[start].append((end, branch, 1))
        if end != start:
            everything[end].append((start, branch, -1))

    joined: _Neighbours = [[] for _ in range(buses)]
    present = [False] * buses
    cycles: list[list[tuple[int, int]]] = []
    for bus in _breadth_first(everything):
        present[bus] = True
        for other, branch, direction in everything[bus]:
            if not present[other]:
                continue
            if joined[bus] or other == bus:
                cycles.append([(branch, direction), *_shortest_path(joined, other, bus)])
            if other != bus:
                joined[bus].append((other, branch, direction))
                joined[other].append((bus, branch, -direction))

    steps = np.array([step for cycle in cycles for step in cycle], dtype=int).reshape(-1, 2)
    starts = np.cumsum([0, *map(len, cycles)])
    return sparse.csr_array(
        (steps[:, 1].astype(float), steps[:, 0], starts), shape=(len(cycles), len(ends))
    )


def _breadth_first(neighbours: _Neighbours) -> list[int]:
    seen = [False] * len(neighbours)
    order = []
    for root in range(len(neighbours)):
        queue = deque([] if seen[root] else [root])
        seen[root] = True
        while queue:
            order.append(queue.popleft())
            for other, _, _ in neighbours[order[-1]]:
                if not seen[other]:
                    seen[other] = True
                    queue.append(other)
    return order


def _shortest_path(neighbours: _Neighbours, start: int, goal: int) -> list[tuple[int, int]]:
    reached_by = {start: (start, -1, 0)}
    queue = deque([start])
    while goal not in reached_by:
        bus = queue.popleft()
        for other, branch, direction in neighbours[bus]:
            if other not in reached_by:
                reached_by[other] = (bus, branch, direction)
                queue.append(other)
    path = []
    while goal != start:
        goal, branch, direction = reached_by[goal]
        path.append((branch, direction))
    return path
