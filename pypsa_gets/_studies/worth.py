"""What a device would save, to first order, from the duals of an operating point."""

from functools import lru_cache
from itertools import combinations

import numpy as np

from pypsa_gets._arrays import Array, lookup
from pypsa_gets._dispatch.point import Point
from pypsa_gets._grid.power_flow import PowerFlow
from pypsa_gets._lp.program import Program
from pypsa_gets._model.opf import Opf

_MOST_SITES = 150  # of each kind, in a snapshot: those where an angle offset is worth most
_EVERY_SUBSET_UP_TO = 9  # branch ends; at larger substations, one to three of them move
_NOTHING = 1e-7


def offset_worth(opf: Opf, point: Point) -> Array:
    """Snapshots × branches: what one more degree of angle offset would save.

    That is the sum of the voltage law's duals over the branch's cycles, which is what remains
    of the flow's optimality condition beside the duals that a point keeps.
    """
    program, grid, elements = opf.program, opf.grid, opf.grid.elements
    pull = program.cost - program.matrix.T @ point.row_duals - point.column_duals
    on_busbar_2 = grid.schedule_flags(point.schedule)[1]
    by_end = point.busbar_duals[:, elements.bus] * on_busbar_2 * elements.sign
    by_end = np.pad(by_end, ((0, 0), (0, 1)))
    pull = lookup(pull, opf.flow) - by_end[:, elements.of_branch].sum(axis=2)
    pull[(np.abs(pull) < _NOTHING) | (opf.flow < 0)] = 0.0
    return np.asarray(pull * point.susceptance / grid.reactance)


def branch_of_rows(opf: Opf) -> Array:
    """By row: a branch whose flow it holds, or −1."""
    branch = np.full(len(opf.program.cost) + 1, -1)
    branch[opf.flow] = np.arange(opf.grid.branch_count)
    entries = opf.program.matrix.tocoo()
    rows = np.full(entries.shape[0], -1)
    np.maximum.at(rows, entries.row, branch[entries.col])
    return rows


def rating_savings(opf: Opf, rated: Program, point: Point) -> Array:
    """By branch: each limit's dual, times how far the limit lies further out in `rated`."""

    def relief(duals: Array, bounds: tuple[Array, Array], wider: tuple[Array, Array]) -> Array:
        old, new = (np.where(duals > 0, *pair) for pair in (bounds, wider))
        moved = (old != new) & (np.abs(duals) > _NOTHING) & np.isfinite(old) & np.isfinite(new)
        return np.asarray(duals * np.subtract(old, new, out=np.zeros(len(old)), where=moved))

    now = opf.program
    by_column = relief(point.column_duals, (now.lower, now.upper), (rated.lower, rated.upper))
    by_row = relief(
        point.row_duals, (now.row_lower, now.row_upper), (rated.row_lower, rated.row_upper)
    )
    by_row += point.row_duals * (rated.matrix @ point.values - now.matrix @ point.values)
    savings = lookup(by_column, opf.flow).sum(axis=0)
    if by_row.any():
        savings += np.bincount(branch_of_rows(opf) + 1, by_row, len(savings) + 1)[1:]
    return np.asarray(savings)


def vid_savings(opf: Opf, point: Point, worth: Array, low: Array, high: Array) -> Array:
    """By branch: the worth of the angle that susceptances from `low` to `high` can add or take."""
    value = worth * opf.grid.reactance * opf.flow_values(point.values)
    return np.asarray(np.maximum(value * (1 / high - 1), value * (1 / low - 1)).sum(axis=0))


def topology_savings(opf: Opf, point: Point, worth: Array, sites: Array) -> Array:
    """By site: the worth of the angle that its best action opens, wherever that pays."""
    grid, elements = opf.grid, opf.grid.elements
    savings = np.zeros(len(sites))
    flows, injections = opf.flow_values(point.values), opf.injection.value(point.values)
    for t in np.flatnonzero(worth.any(axis=1) & sites.any()).tolist():
        try:
            power_flow = PowerFlow(grid, t, point.schedule[t], point.susceptance[t])
        except RuntimeError:  # negative reactances can cancel exactly
            continue
        by_branch = np.abs(worth[t] * grid.reactance) * (np.abs(flows[t]) + 1)
        by_bus = np.bincount(grid.ends.ravel(), np.repeat(by_branch, 2), len(grid.buses))
        lines, buses = (
            _largest(rough * free)
            for rough, free in zip(
                (by_branch, by_bus), np.split(sites, [grid.branch_count]), strict=True
            )
        )
        needed = np.union1d(lines, np.flatnonzero(np.isin(grid.ends, buses).any(axis=1)))
        offsets = np.zeros((grid.branch_count, len(needed)), order="F")
        offsets[needed, np.arange(len(needed))] = 1.0
        stiffness = -power_flow.response(offsets)[needed]
        floor = 1e-9 * np.abs(power_flow.admittance).max()
        limit = grid.max_breaker_angle

        own = np.diagonal(stiffness)[np.searchsorted(needed, lines)]
        savings[lines] += _gain(worth[t, lines], flows[t, lines], own, floor, limit[lines])
        for bus in buses.tolist():
            at = np.array(elements.at(bus))
            ends = at[elements.branch[at] >= 0]
            units = injections[t, at[len(ends) :]]
            ends = ends[power_flow.wiring.closed[elements.branch[ends]]]
            moved = _subsets(len(ends), grid.rules.min_branches_per_busbar)
            signs, branches = moved * elements.sign[ends], elements.branch[ends]
            local = np.searchsorted(needed, branches)
            value = signs @ worth[t, branches]
            helping = np.where(value > 0, units[units > 0].sum(), units[units < 0].sum())
            own = ((signs @ stiffness[np.ix_(local, local)]) * signs).sum(axis=1)
            site = grid.branch_count + bus
            through = moved @ injections[t, ends] + helping
            savings[site] += _gain(value, through, own, floor, limit[site]).max(initial=0.0)
    return savings


def _largest(scores: Array) -> Array:
    best = np.argsort(-scores, kind="stable")[:_MOST_SITES]
    return best[scores[best] > 0]


def _gain(worth: Array, through: Array, stiffness: Array, floor: float, limit: Array) -> Array:
    """Opening a breaker drives its flow to 0 with the angle flow / stiffness, unless it islands."""
    gap = np.divide(through, stiffness, out=np.zeros(len(worth)), where=np.abs(stiffness) > floor)
    return np.asarray(np.maximum(worth * np.clip(gap, -limit, limit), 0.0))


@lru_cache(maxsize=256)
def _subsets(ends: int, least: int) -> Array:
    """0/1 rows: the branch ends that may move to busbar 2."""
    most = ends - least if ends <= _EVERY_SUBSET_UP_TO else min(max(3, least), ends - least)
    chosen = [c for size in range(least, most + 1) for c in combinations(range(ends), size)]
    masks = np.zeros((len(chosen), ends))
    for row, members in enumerate(chosen):
        masks[row, list(members)] = 1.0
    return masks
