"""What the loss of any one branch does to a snapshot, from sparse outage factors."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from pypsa_gets._arrays import Array
from pypsa_gets._grid.actions import Topology
from pypsa_gets._grid.grid import Grid, Wiring
from pypsa_gets._grid.power_flow import PowerFlow

_ENTRIES_AT_ONCE = 500_000
_TOLERANCE = 1e-3  # MW
SAME_LOADING = 0.01


class Exposure(NamedTuple):
    """A snapshot's security in three figures."""

    overloading: int  # outages that overload some branch
    islanding: int  # outages that cut something off
    worst_loading: float

    def is_worse_than(self, other: "Exposure") -> bool:
        return (
            self.overloading > other.overloading
            or self.islanding > other.islanding
            or self.worst_loading > max(other.worst_loading, 1.0) + SAME_LOADING
        )


@dataclass(frozen=True)
class Outages:
    """The first three arrays have an entry for each overload."""

    lost: Array  # the branch whose outage causes it
    overloaded: Array
    flow: Array
    worst_loading: float
    islands: dict[int, Array]  # by the lost branch: the nodes that it cuts off
    wiring: Wiring

    @property
    def exposure(self) -> Exposure:
        return Exposure(len(np.unique(self.lost)), len(self.islands), self.worst_loading)


def outages(
    grid: Grid,
    snapshot: int,
    topology: Topology,
    susceptance: Array,
    flow: Array,
    limit: Array,
    among: Array | None = None,
) -> Outages:
    """Lose each closed branch in turn, with the injections held. `among` narrows the overloads.

    The loss of branch k is an angle offset on it that brings its own flow to zero. With R the
    flows' response to offsets, branch l then carries f_l − R_lk / R_kk · f_k.
    """
    power_flow = PowerFlow(grid, snapshot, topology, susceptance)
    wiring = power_flow.wiring
    bridges = _bridges(wiring, grid.layout(snapshot).references)
    meshed = wiring.closed.copy()
    meshed[list(bridges)] = False
    candidates = np.flatnonzero(meshed) if among is None else among[meshed[among]]
    per_mw = np.divide(1.0, limit, out=np.zeros(len(limit)), where=limit > 0)

    found = [(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0))]
    worst = 0.0
    step = max(_ENTRIES_AT_ONCE // max(grid.branch_count, 1), 1)
    for first in range(0, len(candidates), step):
        lost = candidates[first : first + step]
        case = np.arange(len(lost))
        offsets = np.zeros((grid.branch_count, len(lost)), order="F")
        offsets[lost, case] = 1.0
        response = power_flow.response(offsets)
        after = flow[:, None] - response * (flow[lost] / response[lost, case])
        size = np.abs(after)
        worst = max(worst, float((size.max(axis=1) * per_mw).max()))
        which, branch = np.nonzero((size > limit[:, None] + _TOLERANCE).T)
        found.append((lost[which], branch, after[branch, which]))

    # A busbar that holds nothing but the lost branch's end is no island.
    is_empty = np.bincount(wiring.node, minlength=wiring.nodes) <= 1
    is_empty[: len(grid.buses)] &= np.isin(np.arange(len(grid.buses)), wiring.split_buses)
    islands = {k: nodes for k, nodes in bridges.items() if not is_empty[nodes].all()}
    lost, overloaded, flows = map(np.concatenate, zip(*found, strict=True))
    return Outages(lost, overloaded, flows, worst, islands, wiring)


def _bridges(wiring: Wiring, references: Array) -> dict[int, Array]:
    """For each branch whose loss parts an island: the nodes of the smaller part."""
    root, closed = wiring.nodes, np.flatnonzero(wiring.closed)
    ties = np.column_stack([np.full(len(references), root), references])
    edges = np.vstack([wiring.ends[closed], ties])
    graph = sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), shape=(root + 1, root + 1))
    order, parent = depth_first_order(graph, root, directed=False)
    position = np.argsort(order)
    sizes, parents = [1] * (root + 1), parent.tolist()
    for node in order[:0:-1].tolist():
        sizes[parents[node]] += sizes[node]

    # In depth-first order a subtree is a run, and every branch joins a node to an ancestor.
    upper, lower = np.sort(position[wiring.ends[closed]], axis=1).T
    leaving = np.bincount(lower, minlength=root + 1) - np.bincount(upper, minlength=root + 1)
    running = np.concatenate([[0], np.cumsum(leaving)])
    stop = lower + np.array(sizes)[order[lower]]
    is_bridge = (parent[order[lower]] == order[upper]) & (running[stop] - running[lower] == 1)

    edges_of_islands = np.append(np.sort(position[references]), root + 1)
    bridges = {}
    for branch, low, high in zip(closed[is_bridge], lower[is_bridge], stop[is_bridge], strict=True):
        island = np.searchsorted(edges_of_islands, low, side="right")
        begin, end = edges_of_islands[island - 1 : island + 1]
        is_smaller = 2 * (high - low) <= end - begin
        bridges[int(branch)] = (
            order[low:high] if is_smaller else np.append(order[begin:low], order[high:end])
        )
    return bridges
