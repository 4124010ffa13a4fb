"""What a device would save, to first order, from the duals of an operating point."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pypsa_gets._arrays import Array, lookup
from pypsa_gets._grid.flows.factors import Factors, IslandError, Response
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.outages.contingencies import NO_OUTAGE, NO_REMEDY
from pypsa_gets._grid.topology.actions import UNTOUCHED
from pypsa_gets._grid.topology.catalogue import Catalogue, Cuts
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.technologies.base import SeriesDevice
from pypsa_gets._solve.dispatch.post_outage import Intact, PostOutage
from pypsa_gets._solve.dispatch.screening import Screen
from pypsa_gets._solve.point import Point
from pypsa_gets._solve.search.outage_forecast import Effects, View

_MOST_SITES = 150  # of each kind, in a snapshot: those where an angle offset is worth most
_NOTHING = 1e-7


def rating_savings(opf: Opf, wider_opf: Opf, point: Point) -> Array:
    """By branch: each limit's dual, times how far the limit lies further out in `rated`."""

    def relief(duals: Array, bounds: tuple[Array, Array], wider: tuple[Array, Array]) -> Array:
        old, new = (np.where(duals > 0, *pair) for pair in (bounds, wider))
        moved = (old != new) & (np.abs(duals) > _NOTHING) & np.isfinite(old) & np.isfinite(new)
        return np.asarray(duals * np.subtract(old, new, out=np.zeros(len(old)), where=moved))

    now, rated = opf.program, wider_opf.program
    by_column = relief(point.column_duals, (now.lower, now.upper), (rated.lower, rated.upper))
    by_row = relief(
        point.row_duals, (now.row_lower, now.row_upper), (rated.row_lower, rated.row_upper)
    )
    by_row += point.row_duals * (rated.matrix @ point.values - now.matrix @ point.values)
    savings = lookup(by_column, opf.flow).sum(axis=0)
    if by_row.any():
        savings += np.bincount(opf.branch_of_rows + 1, by_row, len(savings) + 1)[1:]
    if opf.is_secure:
        when, _, stage, branch = point.binding[:, :4].astype(int).T
        old, new = (each.limits(point.values)[when, stage, branch] for each in (opf, wider_opf))
        savings += np.bincount(branch, point.binding[:, 4] * (new - old), len(savings))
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
        cuts = Cuts(candidates, grid.elements)
        angle = -(candidates.shifts @ injections[t]) / factors.stiffness(
            cuts, factors.rows(cuts.branches)
        )
        limit = grid.max_breaker_angle[candidates.sites]
        gain, best = (
            (cuts.signs @ worth[t, cuts.branches]) * np.clip(angle, -limit, limit),
            np.zeros(len(sites)),
        )
        if opf.is_secure:
            gain = _secure_gains(opf, point, t, cuts)
        np.fmax.at(best, candidates.sites, gain)
        savings += best
    return savings


def _largest(scores: Array) -> Array:
    best = np.argsort(-scores, kind="stable")[:_MOST_SITES]
    return best[scores[best] > 0]


def device_savings(opf: Opf, fitted: Grid, device: SeriesDevice, point: Point) -> Array:
    """By branch: the worth of the angle that a device, as declared in `fitted`, can add."""
    flow, worth = opf.flow_values(point.values), point.offset_values
    # A susceptance adds an angle in proportion to the flow, which an outage changes.
    by_flow = worth * flow
    for t, after, weights in _binding(opf, point):
        own = _offset_worth(after, weights)
        by_flow[t] += own * (after.flow - flow[t])
    gains = (
        by_flow * fitted.reactance * (1 / effect.susceptance - 1) + worth * effect.shift
        for effect in map(device.effect, device.extremes(fitted))
    )
    return np.asarray(np.maximum(*gains).sum(axis=0))


def _offset_worth(view: View, weights: Array) -> Array:
    branches = np.flatnonzero(weights)
    return np.asarray(-weights[branches] @ view.post_outage.factors.rows(branches))


def _binding(
    opf: Opf, point: Point, snapshot: int | None = None
) -> Iterator[tuple[int, View, Array]]:
    """For each binding outage: the grid after it, and by branch the price of more flow there."""
    grid, cases = opf.grid, point.binding[:, :3].astype(int)
    for t in np.unique(cases[:, 0]).tolist() if snapshot is None else [snapshot]:
        susceptance = point.effect.susceptance[t]
        screen = opf.memory.screen(
            int(grid.layout_of[t]), susceptance, partial(Screen, grid, t, susceptance)
        )
        intact = Intact(
            opf.flow_values(point.values)[t], opf.injection.value(point.values)[t], lambda _: 0.0
        )
        for outage in np.unique(cases[cases[:, 0] == t, 1]).tolist():
            post_outage = PostOutage(
                grid, t, screen, point.schedule[t], grid.security.outages[outage], NO_REMEDY
            )
            flow, injection = post_outage.state(intact)
            own = point.binding[(cases[:, 0] == t) & (cases[:, 1] == outage)]
            prices = np.bincount(own[:, 3].astype(int), own[:, 4], len(flow))
            yield t, View(post_outage, flow, injection, np.abs(flow)), prices * np.sign(flow)


def _secure_gains(opf: Opf, point: Point, snapshot: int, cuts: Cuts) -> Array:
    """What candidates do to each binding limit, in the state in which it binds, times its price."""
    grid, gains, every = opf.grid, np.zeros(len(cuts.signs)), np.arange(len(cuts.signs))
    cases = [(view, np.abs(prices)) for _, view, prices in _binding(opf, point, snapshot)]
    susceptance = point.effect.susceptance[snapshot]
    screen = opf.memory.screen(
        int(grid.layout_of[snapshot]), susceptance, partial(Screen, grid, snapshot, susceptance)
    )
    flow, injection = (
        opf.flow_values(point.values)[snapshot],
        opf.injection.value(point.values)[snapshot],
    )
    intact = View(
        PostOutage(grid, snapshot, screen, point.schedule[snapshot], NO_OUTAGE, NO_REMEDY),
        flow,
        injection,
        np.abs(flow),
    )
    cases.append((intact, np.abs(lookup(point.column_duals, opf.flow[snapshot])) * (flow != 0)))
    for view, prices in cases:
        effects, branches = Effects(view, cuts), np.flatnonzero(prices)
        gains -= np.where(
            effects.is_valid, effects.excess(every, branches) @ prices[branches], np.nan
        )
    return gains
