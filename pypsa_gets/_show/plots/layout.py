"""Where to draw the buses."""

from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import pypsa
from scipy import sparse
from scipy.sparse.csgraph import connected_components, shortest_path

from pypsa_gets._arrays import Array
from pypsa_gets._grid.tables import schema
from pypsa_gets._grid.topology.actions import changed_sites
from pypsa_gets._network.results.names import source_names
from pypsa_gets._network.results.operation import AT_LIMIT, Operation

_SPRINGS_UP_TO = 350  # buses; the method takes quadratic time and memory
_PIVOTS = 40
_ZOOMED = 40  # buses
_SMOOTHING_ROUNDS = 30


def positions(n: pypsa.Network, edges: Array) -> Array:
    """Buses × 2: their coordinates, or a layout of the graph if most have none."""
    count = len(n.buses)
    given = n.buses[["x", "y"]].to_numpy(float, copy=True)
    graph = sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), shape=(count, count))
    graph = ((graph + graph.T) > 0).astype(float)
    known = np.isfinite(given).all(axis=1)
    at_origin = known & ~given.any(axis=1)  # PyPSA's default
    if at_origin.sum() > 1:
        known &= ~at_origin
    if 2 * known.sum() < count or not np.ptp(given[known], axis=0).any():
        return _laid_out(graph)

    given[~known] = given[known].mean(axis=0)
    degree = graph.sum(axis=1)
    free = ~known & (degree > 0)
    for _ in range(_SMOOTHING_ROUNDS * free.any()):
        given[free] = (graph @ given)[free] / degree[free, None]
    if (np.abs(given) <= (180, 90)).all() and n.srid == 4326:
        given[:, 0] *= np.cos(np.radians(given[:, 1].mean()))
    return np.asarray(given)


class Geometry(NamedTuple):
    buses: Array  # buses × 2
    links: Array  # their ends
    is_shown: Array  # by bus
    names: list[str]

    def holds(self, points: Array) -> Array:
        """Whether each point lies within the part that is shown."""
        shown = self.buses[self.is_shown]
        return np.asarray(
            ((points >= shown.min(axis=0)) & (points <= shown.max(axis=0))).all(axis=1)
        )


def geometry_of(operation: Operation, around: Any = None) -> Geometry:
    n, grid = operation.n, operation.grid
    links = n.links[n.links.active]
    ends = np.column_stack([n.buses.index.get_indexer(links[end]) for end in ("bus0", "bus1")])
    ends = ends[(ends >= 0).all(axis=1)]
    buses = positions(n, np.vstack([grid.ends, ends]))
    is_shown = np.ones(len(buses), dtype=bool)
    if around is not None:
        is_shown = _near(buses, n.buses.index.get_loc(schema.known_names(n, "Bus", [around])[0]))
    return Geometry(buses, ends, is_shown, list(source_names(n)))


def _near(buses: Array, centre: int) -> Array:
    distance = np.abs(buses - buses[centre]).max(axis=1)
    return np.asarray(distance <= np.sort(distance)[min(_ZOOMED, len(buses)) - 1])


def busiest(operation: Operation, most: int) -> list[str]:
    """Buses around which a snapshot changes most: by actions, or else by branches at a limit."""
    grid, buses = operation.grid, geometry_of(operation).buses
    sites = sorted(changed_sites(grid.rules.start, operation.schedule[0]))
    at = grid.sites.join(grid.ends[:, 0], np.arange(len(buses)))[sites].astype(int)
    at = at if len(at) else grid.ends[operation.loading[0] >= AT_LIMIT, 0]
    centres: list[str] = []
    while len(at) and len(centres) < most:
        centre = max(at.tolist(), key=lambda bus: _near(buses, bus)[at].sum())
        centres.append(grid.buses[centre])
        at = at[~_near(buses, centre)[at]]
    return centres


def _laid_out(graph: sparse.csr_array) -> Array:
    count = graph.shape[0]
    if count < 3:
        return np.column_stack([np.arange(count, dtype=float), np.zeros(count)])
    # Islands are tied in a chain, which keeps their distances finite.
    firsts = np.unique(connected_components(graph, directed=False)[1], return_index=True)[1]
    ties = sparse.csr_array((np.full(len(firsts) - 1, 3.0), (firsts[:-1], firsts[1:])), graph.shape)
    graph = graph + ties + ties.T
    points = _scaled_distances(graph)
    if count <= _SPRINGS_UP_TO:
        springs = nx.kamada_kawai_layout(
            nx.from_scipy_sparse_array(graph), pos=dict(enumerate(points))
        )
        points = np.array([springs[bus] for bus in range(count)])
    points -= points.mean(axis=0)
    points = points @ np.linalg.svd(points, full_matrices=False)[2].T  # widest across
    width, height = np.ptp(points, axis=0)
    return np.asarray(points * [1, np.clip(0.85 * width / max(height, 1e-9), 1, 1.6)])


def _scaled_distances(graph: sparse.csr_array) -> Array:
    """Pivot MDS (Brandes and Pich, 2007): the main axes of the distances to a few buses."""
    rows, pivot = [], 0
    for _ in range(min(_PIVOTS, graph.shape[0])):
        rows.append(shortest_path(graph, directed=False, indices=pivot))
        pivot = int(np.min(rows, axis=0).argmax())
    squares = np.array(rows).T ** 2
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    left, sizes, _ = np.linalg.svd(squares, full_matrices=False)
    points = left[:, :2] * np.sqrt(sizes[:2])
    points *= np.max(rows) / np.ptp(points, axis=0).max()
    # Buses with the same neighbours would coincide.
    return np.asarray(points + np.random.default_rng(0).normal(0, 0.12, points.shape))
