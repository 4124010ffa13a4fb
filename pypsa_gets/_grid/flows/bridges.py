"""The branches whose loss parts a grid."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from pypsa_gets._arrays import Array
from pypsa_gets._grid.grid import Wiring


def bridges(wiring: Wiring, references: Array) -> dict[int, Array]:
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
    found = {}
    for branch, low, high in zip(closed[is_bridge], lower[is_bridge], stop[is_bridge], strict=True):
        island = np.searchsorted(edges_of_islands, low, side="right")
        begin, end = edges_of_islands[island - 1 : island + 1]
        is_smaller = 2 * (high - low) <= end - begin
        found[int(branch)] = (
            order[low:high] if is_smaller else np.append(order[begin:low], order[high:end])
        )
    return found
