"""Factorise a grid for the kernel: a spanning tree, and the LU factors of its cycles."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import splu

from pypsa_gets._arrays import Array
from pypsa_gets._errors import SolverError
from pypsa_gets._grid.grid import Grid
from pypsa_gets._solve.kernel.compiled.flows import find_strongest
from pypsa_gets._solve.kernel.compiled.state import Factors

_KEPT_ENTRIES = 30_000_000  # of R
_STRONGEST = 24


def structure(grid: Grid, snapshot: int) -> dict[str, Array]:
    """The fields of `Factors` that no reactance bears on."""
    layout, elements, count = grid.layout(snapshot), grid.elements, grid.branch_count
    outage_of, share, rating = np.full(count, -1), np.ones(count), np.zeros(count)
    if grid.contingencies:
        for number in grid.outages_in(snapshot).tolist()[::-1]:
            if (outage := grid.security.outages[number]).is_single:
                branch, share[branch] = outage.branches[0]
                outage_of[branch] = number if layout.active[branch] else -1
        rating = grid.security.limits[snapshot].min(axis=0)
        rating = np.minimum(rating, np.quantile([1.0, *rating[np.isfinite(rating)]], 0.9))
    return _tree(grid, snapshot) | {
        "island": layout.island,
        "references": layout.references,
        "element_bus": elements.bus,
        "element_branch": elements.branch,
        "element_sign": elements.sign,
        "first_element": elements.first,
        "outage_of": outage_of,
        "left": 1 - share,
        "usual_angle": np.maximum(rating, 1e-3),
    }


def factorise(grid: Grid, snapshot: int, shape: dict[str, Array], susceptance: Array) -> Factors:
    """`shape` is the grid's `structure`."""
    reactance, cycles = grid.reactance / susceptance, grid.layout(snapshot).cycles
    count, cycles_of = grid.branch_count, cycles.T.tocsr()
    try:
        loops = sparse.csc_array(cycles @ sparse.diags_array(reactance) @ cycles_of)
        lu = splu(loops, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise SolverError(
            f"Reactances cancel each other in snapshot '{grid.snapshots[snapshot]}', so flows are "
            "not defined."
        ) from error
    lower, upper = sparse.tril(lu.L, -1, "csc"), sparse.triu(lu.U, 1, "csc")
    slots = min(count, _KEPT_ENTRIES // max(count, 1))
    strongest = (count, _STRONGEST * (grid.contingencies is not None))
    factors = Factors(
        **shape | {"usual_angle": shape["usual_angle"].copy()},
        branches=count,
        reactance=reactance,
        cycle_start=cycles_of.indptr,
        cycle_in=lu.perm_r[cycles_of.indices],
        cycle_out=lu.perm_c[cycles_of.indices],
        cycle_sign=cycles_of.data,
        lower_start=lower.indptr,
        lower_row=lower.indices,
        lower_value=lower.data,
        upper_start=upper.indptr,
        upper_row=upper.indices,
        upper_value=upper.data,
        upper_inverse=1 / lu.U.diagonal(),
        rows=np.empty((slots, count)),
        slot_of=np.full(count, -1),
        slot_owner=np.full(slots, -1),
        diagonal=np.zeros(count),
        softness=shape["left"] / (1 - shape["left"]) / reactance,
        strongest=np.zeros(strongest, dtype=int),
        strongest_response=np.zeros(strongest),
        weaker=np.zeros(count),
        loops=np.zeros(cycles.shape[0]),
        by_bus=np.zeros(len(grid.buses)),
        by_branch=np.zeros(count),
    )
    find_strongest(factors)
    return factors


def _tree(grid: Grid, snapshot: int) -> dict[str, Array]:
    layout, root = grid.layout(snapshot), len(grid.buses)
    active = np.flatnonzero(layout.active)
    ties = np.column_stack([np.full(len(layout.references), root), layout.references])
    edges = np.vstack([grid.ends[active], ties])
    graph = sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), shape=(root + 1, root + 1))
    order, parents = breadth_first_order(graph, root, directed=False)
    bus = order[1 + len(ties) :].astype(int)
    parent, ends = parents[bus].astype(int), np.sort(grid.ends[active], axis=1)
    pairs, first = np.unique(ends[:, 0] * root + ends[:, 1], return_index=True)
    wanted = np.minimum(bus, parent) * root + np.maximum(bus, parent)
    branch = active[first[np.searchsorted(pairs, wanted)]]
    sign = np.where(grid.ends[branch, 0] == bus, 1.0, -1.0)
    return {"tree_bus": bus, "tree_parent": parent, "tree_branch": branch, "tree_sign": sign}
