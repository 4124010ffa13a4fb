"""After an outage, the power across a cut must fit on what is left of it, in any topology.

    Σ ±f_l ≤ Σ (limit_l + overload_l) − the limits of what is lost            over a cut's branches

A dispatch keeps all of these for an outage just if some transport flow survives it. So one maximum
flow for each outage finds a broken one.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from pypsa_gets._arrays import Array
from pypsa_gets._grid.outages.contingencies import LONG, SHORT
from pypsa_gets._model.lp.program import Program
from pypsa_gets._model.opf import Opf
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.solvers.editable import EditableLP, summed
from pypsa_gets._solve.solvers.secants import Secants

_MOST_ROUNDS = 12
_REMEMBERED = 100
_INTEGER_RANGE = 1e9  # SciPy's maximum flow takes whole numbers


class Cut(NamedTuple):
    outage: int
    branches: tuple[int, ...]
    signs: tuple[float, ...]


def with_cuts(opf: Opf, program: Program, budget: Budget, target: float) -> Program:
    """A relaxed program with the cuts that bind. It stops once its cost reaches the target."""
    linear = program.relaxed()
    if linear.quadratic.any():
        secants = Secants(linear)
        linear = secants.program(
            secants.evenly(np.zeros(len(linear.cost)), 0.0, 8)
            if len(secants.columns)
            else np.zeros((0, 2))
        )
    lp, cuts, known = EditableLP(linear), dict[tuple[int, Cut], int](), opf.memory.cuts
    new = [
        (t, cut)
        for t in range(opf.snapshots)
        for cut in known
        if opf.grid.security.applies[opf.grid.layout_of[t], cut.outage]
    ]
    duals = np.zeros(0)
    for number in range(_MOST_ROUNDS + 1):
        for case in new:
            cuts[case] = _add(lp, opf, *case)
        if not (cost := lp.solve()) < math.inf:
            break
        lp.save()
        duals = lp.row_duals
        if number == _MOST_ROUNDS or cost >= target:
            break
        found = (
            (t, cut) for t in range(opf.snapshots) for cut in _broken(opf, t, lp.values, budget)
        )
        if not (new := [case for case in dict.fromkeys(found) if case not in cuts]):
            break
    binding = [
        case
        for case, row in cuts.items()
        if not cost < math.inf or row >= len(duals) or abs(duals[row]) > 1e-9
    ]
    known[:] = [*dict.fromkeys([cut for _, cut in binding] + known)][:_REMEMBERED]
    whole = EditableLP(program)
    for case in cuts if program.quadratic.any() or program.integer.any() else binding:
        _add(whole, opf, *case)
    return whole.program()


def _limits(opf: Opf, snapshot: int) -> Array:
    """Redispatch changes what crosses a cut, but not until the short-term limits have held."""
    security = opf.grid.security
    return np.asarray(security.limits[snapshot, SHORT if security.redispatch else LONG])


def _left(opf: Opf, snapshot: int, outage: int) -> Array:
    left = (opf.flow[snapshot] >= 0) * 1.0
    for branch, share in opf.grid.security.outages[outage].branches:
        left[branch] *= 1 - share
    return left


def _add(lp: EditableLP, opf: Opf, snapshot: int, cut: Cut) -> int:
    branches, left = np.array(cut.branches), _left(opf, snapshot, cut.outage)
    rest = branches[left[branches] > 0]
    limit, cells, own = (
        _limits(opf, snapshot)[rest] * left[rest],
        snapshot * len(left) + rest,
        opf.recourse,
    )
    flow = opf.flow[snapshot, branches]
    entries = summed(flow[flow >= 0], np.array(cut.signs)[flow >= 0])
    if np.isinf(limit).any():
        return lp.add_rows([entries])[0]
    for part, factor in ((own.size, limit), (own.overload, np.ones(len(rest)))):
        whose, columns, weights = part.terms(cells)
        entries |= summed(columns, -weights * factor[whose])
    row = lp.add_rows([entries])[0]
    lp.bound_row(
        row,
        upper=float(
            limit @ own.size.constant[snapshot, rest] + own.overload.constant[snapshot, rest].sum()
        ),
    )
    return row


def _broken(opf: Opf, snapshot: int, values: Array, budget: Budget) -> Iterator[Cut]:
    """Send the flow of each outage's heaviest branch over the room that the others have left."""
    grid, own = opf.grid, opf.recourse
    flow, overload = opf.flow_values(values)[snapshot], own.overload.value(values)[snapshot]
    limit = np.minimum(_limits(opf, snapshot) * own.size.value(values)[snapshot], 1e30)
    every = grid.security.outages
    cases = [
        (k, max(every[k].branches, key=lambda lost: abs(flow[lost[0]]) * lost[1]))
        for k in grid.outages_in(snapshot).tolist()
        if every[k].branches and not every[k].units
    ]
    cases.sort(key=lambda case: -abs(flow[case[1][0]]) * case[1][1])
    tails, heads = np.concatenate([grid.ends, grid.ends[:, ::-1]]).T
    pairs, arc = np.unique(tails * len(grid.buses) + heads, return_inverse=True)
    starts = np.searchsorted(pairs // len(grid.buses), np.arange(len(grid.buses) + 1))
    shape = (len(grid.buses),) * 2
    graph = sparse.csr_array(
        (np.zeros(len(pairs), dtype=np.int32), pairs % len(grid.buses), starts), shape=shape
    )
    for outage, (lost, _) in cases[: max(2_000_000 // grid.branch_count, 50)]:
        left = _left(opf, snapshot, outage)
        most = (limit * left + overload) * (left > 0)
        if budget.seconds <= 0:
            return
        if (needed := abs(flow[lost]) - most[lost]) <= 1e-4:
            continue
        room = np.maximum(np.concatenate([most - flow, most + flow]), 0) * np.tile(left == 1, 2)
        scale = _INTEGER_RANGE / (needed * np.diff(starts).max())
        graph.data = (np.minimum(np.bincount(arc, room), 1.01 * needed) * scale).astype(np.int32)
        source, sink = grid.ends[lost][:: 1 if flow[lost] > 0 else -1].tolist()
        found = maximum_flow(graph, source, sink)
        if found.flow_value < needed * scale * (1 - 1e-5):
            inside = np.zeros(len(grid.buses))
            inside[
                breadth_first_order(
                    sparse.csr_array(graph - found.flow > 0), source, return_predecessors=False
                )
            ] = 1.0
            signs = inside[grid.ends[:, 0]] - inside[grid.ends[:, 1]]
            yield Cut(
                outage, tuple(np.flatnonzero(signs).tolist()), tuple(signs[signs != 0].tolist())
            )
