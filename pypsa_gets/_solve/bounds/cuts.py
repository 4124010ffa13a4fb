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
from pypsa_gets._solve.solvers.backends import Solution
from pypsa_gets._solve.solvers.editable import EditableLP, Row
from pypsa_gets._solve.solvers.secants import Secants

_MOST_ROUNDS = 16
_TRIALS_PER_OUTAGE = 2  # what a maximum flow counts as
_REMEMBERED = 100
_INTEGER_RANGE = 1e9  # SciPy's maximum flow takes whole numbers


class Cut(NamedTuple):
    outage: int
    branches: tuple[int, ...]
    signs: tuple[float, ...]


def with_cuts(
    opf: Opf, program: Program, budget: Budget, target: float
) -> tuple[Program, Solution | None]:
    """A relaxed program with its broken cuts, and its solution where its costs are linear.

    Known cuts are checked in every snapshot, and new ones sought while the budget lasts. It stops
    once its cost reaches the target.
    """
    linear, own = program.relaxed(), opf.recourse
    if linear.quadratic.any():
        secants, none = Secants(linear), np.zeros((0, 2))
        linear = secants.program(
            secants.evenly(0 * linear.cost, 0.0, 8) if len(secants.columns) else none
        )
    lp, known, rows = EditableLP(linear), opf.memory.cuts, dict[tuple[int, Cut], Row]()
    for number in range(_MOST_ROUNDS + 1):
        cost = lp.solve() if number else lp.solve_like(opf.memory.relaxed_bases)
        if not cost < target or number == _MOST_ROUNDS:
            break
        flow, overload, size = (
            part.value(lp.values) for part in (opf.flows, own.overload, own.size)
        )
        new = [(t, cut) for cut in known for t in _breaking(opf, cut, flow, overload, size)]
        for t in range(opf.snapshots * (not new)):
            new += [(t, cut) for cut in _broken(opf, t, flow[t], overload[t], size[t], budget)]
        if not (added := {case: _row(opf, *case) for case in new if case not in rows}):
            break
        known[:] = [*dict.fromkeys([cut for _, cut in added] + known)][:_REMEMBERED]
        rows |= added
        lp.add_rows([*added.values()])
    whole = EditableLP(program)
    whole.add_rows([*rows.values()])
    is_solved = cost < math.inf and not program.quadratic.any()
    return whole.program, Solution(
        "optimal", lp.values, cost, cost, lp.row_duals
    ) if is_solved else None


def _limits(opf: Opf) -> Array:
    """Redispatch changes what crosses a cut, but not until the short-term limits have held."""
    security = opf.grid.security
    return np.asarray(security.limits[:, SHORT if security.redispatch else LONG])


def _left(opf: Opf, outage: int, branches: Array) -> Array:
    lost = dict(opf.grid.security.outages[outage].branches)
    return np.array([1 - lost.get(branch, 0.0) for branch in branches.tolist()])


def _breaking(opf: Opf, cut: Cut, flow: Array, overload: Array, size: Array) -> list[int]:
    """The snapshots in which some values break a cut."""
    branches = np.array(cut.branches)
    left = _left(opf, cut.outage, branches) * (opf.flow[:, branches] >= 0)
    limit = np.minimum(_limits(opf)[:, branches], 1e30) * size[:, branches]
    room = ((limit * left + overload[:, branches]) * (left > 0)).sum(axis=1)
    applies = opf.grid.security.applies[opf.grid.layout_of, cut.outage]
    return list(np.flatnonzero(applies & (flow[:, branches] @ cut.signs > room + 1e-4)).tolist())


def _row(opf: Opf, snapshot: int, cut: Cut) -> Row:
    branches, own = np.array(cut.branches), opf.recourse
    flow = opf.flow[snapshot, branches]
    left = _left(opf, cut.outage, branches) * (flow >= 0)
    rest = branches[left > 0]
    limit = _limits(opf)[snapshot, rest] * left[left > 0]
    cells = snapshot * opf.grid.branch_count + rest
    if np.isinf(limit).any():
        return Row(flow[:0], np.zeros(0), -math.inf, math.inf)
    columns, weights = [flow[flow >= 0]], [np.array(cut.signs)[flow >= 0]]
    for part, factor in ((own.size, limit), (own.overload, np.ones(len(rest)))):
        whose, column, weight = part.terms(cells)
        columns, weights = [*columns, column], [*weights, -weight * factor[whose]]
    upper = limit @ own.size.constant[snapshot, rest] + own.overload.constant[snapshot, rest].sum()
    return Row(np.concatenate(columns), np.concatenate(weights), -math.inf, float(upper))


def _broken(
    opf: Opf, snapshot: int, flow: Array, overload: Array, size: Array, budget: Budget
) -> Iterator[Cut]:
    """Send the flow of each outage's heaviest branch over the room that the others have left."""
    if budget.spent:
        return
    grid, limit = opf.grid, np.minimum(_limits(opf)[snapshot], 1e30) * size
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
        left = (opf.flow[snapshot] >= 0) * 1.0
        for branch, share in every[outage].branches:
            left[branch] *= 1 - share
        most = (limit * left + overload) * (left > 0)
        budget.spend(_TRIALS_PER_OUTAGE)
        if budget.spent:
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
