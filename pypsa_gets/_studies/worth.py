"""What a device would save, to first order, from the duals of an operating point."""

from dataclasses import replace

import numpy as np

from pypsa_gets._arrays import Array, lookup
from pypsa_gets._dispatch.point import Point
from pypsa_gets._grid.actions import UNTOUCHED
from pypsa_gets._grid.catalogue import Catalogue
from pypsa_gets._grid.factors import Factors, IslandError, Response
from pypsa_gets._lp.program import Program
from pypsa_gets._model.opf import Opf

_MOST_SITES = 150  # of each kind, in a snapshot: those where an angle offset is worth most
_NOTHING = 1e-7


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
        savings += np.bincount(opf.branch_of_rows + 1, by_row, len(savings) + 1)[1:]
    return np.asarray(savings)


def topology_savings(opf: Opf, point: Point, sites: Array) -> Array:
    """By site: the worth of the angle that its best action opens, wherever that pays."""
    grid, worth = replace(opf.grid, controllable=sites), point.offset_values
    catalogue, savings = Catalogue(grid, opf.carries_power), np.zeros(len(sites))
    flows, injections = opf.flow_values(point.values), opf.injection.value(point.values)
    reactance = grid.reactance / point.effect.susceptance
    for t in np.flatnonzero((np.abs(worth) > _NOTHING).any(axis=1) & sites.any()).tolist():
        try:
            factors = Factors(grid, t, Response(grid.layout(t), reactance[t]), point.schedule[t])
        except IslandError:  # negative reactances can cancel exactly
            continue
        by_branch = np.abs(worth[t] * grid.reactance) * (np.abs(flows[t]) + 1)
        by_bus = np.bincount(grid.ends.ravel(), np.repeat(by_branch, 2), len(grid.buses))
        buses = grid.sites.of_bus(_largest(by_bus * grid.may_split))
        candidates = catalogue.at(np.append(_largest(by_branch * grid.may_open), buses), UNTOUCHED)
        cut, signs = candidates.offsets(grid.elements)
        angle = -(candidates.shifts @ injections[t]) / factors.stiffness(cut, signs)
        limit = grid.max_breaker_angle[candidates.sites]
        gain, best = (signs @ worth[t, cut]) * np.clip(angle, -limit, limit), np.zeros(len(sites))
        np.fmax.at(best, candidates.sites, gain)
        savings += best
    return savings


def _largest(scores: Array) -> Array:
    best = np.argsort(-scores, kind="stable")[:_MOST_SITES]
    return best[scores[best] > 0]
