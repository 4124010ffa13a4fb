"""Algorithm 1 of Chang et al.: cut the grid where its duals are small, and switch in each part."""

from dataclasses import fields, replace

import networkx as nx
import numpy as np
from networkx.algorithms.community import kernighan_lin_bisection

from pypsa_gets._arrays import Array
from pypsa_gets._grid.grid import islands
from pypsa_gets.ac._circuit.circuit import Circuit, Ports, Units
from pypsa_gets.ac._circuit.equations import summing
from pypsa_gets.ac._options import AcOptions, Clock
from pypsa_gets.ac._relaxation.problem import Relaxation, Relaxed, Switching

# Candidates may not be cut, so too many of them would leave nothing to cut.
_CANDIDATES_PER_PART = 8
_NODES_PER_PART = 24
_WHOLE = 1e-3  # a share this near to 0 or 1 is decided


def switch_by_parts(
    circuit: Circuit, switching: Switching, root: Relaxed, options: AcOptions, clock: Clock
) -> tuple[Array, Array]:
    """Which branches are closed, and each node's part."""
    assert options.partitions is not None
    free = np.flatnonzero(switching.free)
    doubt = np.abs(root.closed_share - circuit.branches.closed)[free]
    candidates = np.zeros(len(switching.free), dtype=bool)
    candidates[
        free[np.argsort(-doubt, kind="stable")][: _CANDIDATES_PER_PART * options.partitions]
    ] = True
    part = partition(circuit, candidates, _sensitivity(circuit, root), options.partitions)

    closed = circuit.branches.closed.copy()
    for number in range(part.max() + 1):
        inside = part == number
        own = candidates & inside[circuit.branches.ends[:, 0]]
        allowed = switching.max_actions
        if allowed is not None:
            allowed -= int((closed != circuit.branches.closed).sum())
        if own.any():
            piece = _piece(circuit, inside, root)
            found = _branch_and_bound(piece, Switching(own, allowed), options, clock)
            closed[own] = (root.closed_share >= 0.5 if found is None else found)[own]
    return closed, part


def _sensitivity(circuit: Circuit, root: Relaxed) -> Array:
    """By node: the duals of its limits on active and reactive injection, added up.

    Where a unit can still move, the active one is the price less that unit's marginal cost.
    """
    units, ports, prices = circuit.units, circuit.ports, root.prices
    marginal = (units.linear_cost + 2 * units.quadratic_cost * root.p)[ports.unit]
    movable = (units.p_min < units.p_max)[ports.unit]
    active = np.abs(prices.active)
    rents = np.abs(prices.active[ports.node] - marginal)
    np.minimum.at(active, ports.node[movable], rents[movable])
    return active + np.abs(prices.reactive)


def partition(circuit: Circuit, uncut: Array, sensitivity: Array, parts: int) -> Array:
    """Each node's part, by repeated bisection with the `uncut` branches contracted."""
    ends = circuit.branches.ends
    cluster = islands(circuit.nodes, ends[uncut])
    graph = nx.Graph()
    graph.add_nodes_from(range(cluster.max() + 1))
    for pair in ends[circuit.branches.closed]:
        start, end = cluster[pair].tolist()
        if start != end:
            earlier = graph.get_edge_data(start, end, {"weight": 0.0})["weight"]
            graph.add_edge(start, end, weight=earlier + float(sensitivity[pair].sum()))

    load = np.bincount(cluster[ends[uncut, 0]], minlength=len(graph))
    groups = [sorted(graph)]
    while len(groups) < parts and (divisible := [group for group in groups if len(group) > 1]):
        largest = max(divisible, key=lambda group: (load[group].sum(), len(group)))
        groups.remove(largest)
        piece = graph.subgraph(largest)
        tries = (kernighan_lin_bisection(piece, seed=seed) for seed in range(8))
        groups += map(sorted, min(tries, key=lambda two: nx.cut_size(piece, *two, "weight")))
    number = np.zeros(len(graph), dtype=int)
    for i, group in enumerate(groups):
        number[group] = i
    return number[cluster]


def _piece(circuit: Circuit, inside: Array, root: Relaxed) -> Circuit:
    """The circuit within some nodes. What crosses their border is held at the relaxed flow."""
    branches, units, ports, shunts = circuit.branches, circuit.units, circuit.ports, circuit.shunts
    within = np.asarray(inside[branches.ends].all(axis=1))
    crossing = inside[branches.ends] & ~within[:, None]
    drawn = summing(branches.ends[crossing], circuit.nodes) @ root.power[crossing]
    border = np.flatnonzero(drawn)

    own = np.ones(len(units.p_min), dtype=bool)
    own[ports.unit[~inside[ports.node]]] = False
    kept = replace(
        units,
        p_min=np.where(own, units.p_min, root.p),
        p_max=np.where(own, units.p_max, root.p),
        q_min=np.where(own, units.q_min, 0.0),
        q_max=np.where(own, units.q_max, 0.0),
    )
    p, q, zero = drawn[border].real, drawn[border].imag, np.zeros(len(border))
    loads = Units(p, p, q, q, zero, zero, zero)
    return replace(
        circuit,
        branches=replace(branches, closed=branches.closed & within),
        units=Units(*(np.r_[getattr(kept, f.name), getattr(loads, f.name)] for f in fields(Units))),
        ports=Ports(
            np.r_[ports.unit, len(own) + np.arange(len(border))],
            np.r_[ports.node, border],
            np.r_[ports.element, np.full(len(border), -1)],
            np.r_[ports.share * inside[ports.node], zero - 1],
        ),
        shunts=replace(shunts, g=shunts.g * inside[shunts.node], b=shunts.b * inside[shunts.node]),
    )


def _branch_and_bound(
    circuit: Circuit, switching: Switching, options: AcOptions, clock: Clock
) -> Array | None:
    """Which branches are closed in the best mixed-integer SDP solution found, depth first."""
    best, least = None, np.inf
    stack = [(circuit.branches.closed, switching, -np.inf)]
    solves = 0
    while stack and clock.left and (solves < _NODES_PER_PART or clock.seconds is not None):
        closed, rest, bound = stack.pop()
        if bound >= least or (rest.max_actions or 0) < 0 or not (closed | rest.free).any():
            continue
        solves += 1
        node = replace(circuit, branches=replace(circuit.branches, closed=closed))
        relaxed = Relaxation(node, rest, options, integer=False).solve(clock)
        if relaxed is None or relaxed.cost >= least:
            continue
        share = relaxed.closed_share
        doubt = np.where(rest.free, np.minimum(share, 1 - share), 0.0)
        if doubt.max() <= _WHOLE:
            best = np.where(rest.free, share > 0.5, closed)
            least = relaxed.cost - options.mip_gap * abs(relaxed.cost)
            continue
        branch = int(doubt.argmax())
        others = rest.free & (np.arange(len(closed)) != branch)
        for state in (share[branch] < 0.5, share[branch] >= 0.5):
            decided = closed.copy()
            decided[branch] = state
            left = rest.max_actions
            left = None if left is None else left - int(state != closed[branch])
            stack.append((decided, Switching(others, left), relaxed.cost))
    return best
