"""What a device would save, to first order, from the duals of an operating point."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pypsa_gets._arrays import Array, lookup
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.topology.catalogue import Listing, list_actions
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.technologies.base import SeriesDevice
from pypsa_gets._solve.kernel.compiled.rows import case_flows, weigh_case
from pypsa_gets._solve.kernel.solver import HourSolver
from pypsa_gets._solve.point import Point
from pypsa_gets._studies.investment.windows import Window

_MOST_SITES = 150  # of each kind: those where an angle offset is worth most
_SPLITS_PER_SITE = 256
_NOTHING = 1e-7


def rating_slopes(window: Window, point: Point) -> Array:
    """Snapshots × columns of the menu: each limit's dual, times how far a grade moves it."""
    opf, shares = window.static, window.menu.shares[1:]
    duals = lookup(point.column_duals, opf.flow) * ~opf.grid.schedule_flags(point.schedule)[0]
    t, branch = np.nonzero(np.abs(duals) > _NOTHING)
    limit, price = (duals[t, branch] < 0).astype(int), np.abs(duals[t, branch])
    if len(binding := _on_branches(opf, point)):
        when, _, stage, after = binding[:, :4].astype(int).T
        t, limit, branch = np.append(t, when), np.append(limit, 2 + stage), np.append(branch, after)
        size = opf.recourse.size.value(point.values)[when, after]
        price = np.append(price, binding[:, 4] * size)
    slopes = np.zeros((opf.snapshots, window.menu.columns + 1))
    for columns, gains, other in zip(shares, window.gains, window.graded[1:], strict=True):
        np.add.at(slopes, (t, columns[branch]), -price * gains[t, limit, branch])
        if not window.is_linear:
            slopes[:, columns] -= _savings_in_rows(opf, other, point)
    return slopes[:, :-1]


def _savings_in_rows(opf: Opf, rated: Opf, point: Point) -> Array:
    """Snapshots × branches: what the rows of losses and of extendable lines save."""
    now, other, duals = opf.program, rated.program, point.row_duals
    old, new = (np.where(duals > 0, own.row_lower, own.row_upper) for own in (now, other))
    moved = np.subtract(old, new, out=np.zeros(len(old)), where=np.isfinite(old) & np.isfinite(new))
    by_row = duals * (moved + other.matrix @ point.values - now.matrix @ point.values)
    entries, savings = now.matrix.tocoo(), np.zeros((opf.snapshots, opf.grid.branch_count + 1))
    when = np.zeros(len(old), dtype=int)
    np.maximum.at(when, entries.row, opf.snapshot_of[entries.col])
    np.add.at(savings, (when, opf.branch_of_rows), by_row)
    return savings[:, :-1]


@dataclass(frozen=True)
class Worth:
    """Prices the angles that devices and breakers add, in each state in which a limit binds.

    Those angles grow with the flows, which an outage changes.
    """

    opf: Opf
    point: Point

    def of_device(self, fitted: Grid, device: SeriesDevice) -> Array:
        """Snapshots × branches: what a device, as declared in `fitted`, saves."""
        when, flow, worth = self._states
        by_flow = np.zeros(self.opf.flow.shape)
        np.add.at(by_flow, when, worth * flow * fitted.reactance)
        gains = (
            by_flow * (1 / effect.susceptance - 1) + self.point.offset_values * effect.shift
            for effect in map(device.effect, device.extremes(fitted))
        )
        return np.asarray(np.maximum(*gains))

    def of_sites(self, sites: Array) -> Array:
        """Snapshots × sites: what the best action saves at each of those that are marked."""
        opf, (when, flow, worth) = self.opf, self._states
        grid, savings = replace(opf.grid, controllable=sites), np.zeros((len(sites), opf.snapshots))
        by_branch = (np.abs(worth * grid.reactance) * (np.abs(flow) + 1)).sum(axis=0)
        by_bus = np.bincount(grid.ends.ravel(), np.repeat(by_branch, 2), len(grid.buses))
        buses = grid.sites.of_bus(_largest(by_bus * grid.may_split))
        if not len(promising := np.append(_largest(by_branch * grid.may_open), buses)):
            return savings.T
        only = replace(
            grid, controllable=np.isin(np.arange(len(sites)), promising), contingencies=None
        )
        actions = list_actions(only, opf.carries_power, _SPLITS_PER_SITE, math.inf)
        elements, injections = grid.elements, opf.injection.value(self.point.values)
        entries = np.ones(len(actions.members)), actions.members, actions.member_start
        members = sparse.csr_array(entries, shape=(len(actions.sites), len(elements)))
        stiffness, limit = self._stiffness(actions), grid.max_breaker_angle[actions.sites]
        for t in np.unique(when[(np.abs(worth) > _NOTHING).any(axis=1)]).tolist():
            own = when == t
            moved = (flow[own] - flow[t])[:, elements.branch] * elements.sign
            angles = -(members @ (injections[t] + moved).T).T / stiffness
            by_end = worth[own][:, elements.branch] * elements.sign
            gains = (members @ by_end.T).T * np.clip(angles, -limit, limit)
            np.maximum.at(savings[:, t], actions.sites, gains.sum(axis=0))
        return savings.T

    @cached_property
    def _solver(self) -> HourSolver:
        return HourSolver(self.opf, self.point.settings)

    @cached_property
    def _states(self) -> tuple[Array, Array, Array]:
        """Each intact snapshot, then each limit that binds after an outage.

        By state: its snapshot, its flows, and what one more degree on each branch saves in it.
        """
        opf, point, count = self.opf, self.point, self.opf.grid.branch_count
        binding = _on_branches(opf, point)
        when = np.append(np.arange(opf.snapshots), binding[:, 0]).astype(int)
        flow, worth = opf.flow_values(point.values)[when], np.zeros((len(when), count))
        injections, worth[: opf.snapshots] = opf.injection.value(point.values), point.offset_values
        for row, (*place, price) in enumerate(binding.tolist(), opf.snapshots):
            (t, outage, stage, branch), solver = map(int, place), self._solver
            solver.load(t)
            solver.switch(point.schedule[t], {})
            k, case = solver.kernel, 2 * outage + stage
            k.basis.state[:count], k.basis.inputs[: injections.shape[1]] = flow[t], injections[t]
            if case_flows(k, case):
                flow[row] = k.other_state[:count]
                weigh_case(k, case, branch, math.copysign(price, flow[row, branch]), True)
                worth[row] = -k.effects[-count:]
                worth[t] -= worth[row]
        return when, flow, worth

    def _stiffness(self, actions: Listing) -> Array:
        """Of each one's breaker, with all others closed. Infinite where it makes an island."""
        solver, found = self._solver, np.full(len(actions.sites), np.inf)
        solver.load(self.opf.snapshots - 1)
        for row in range(len(found)):
            is_whole = solver.switch(frozenset([actions.action(row)]), {})
            if is_whole and (updates := solver.kernel.updates).depth:
                found[row] = updates.stiffness[updates.depth - 1]
        return found


def _on_branches(opf: Opf, point: Point) -> Array:
    """The limits of branches that bind after outages."""
    return np.asarray(point.binding[point.binding[:, 3] < opf.grid.branch_count])


def _largest(scores: Array) -> Array:
    best = np.argsort(-scores, kind="stable")[:_MOST_SITES]
    return best[scores[best] > 0]
