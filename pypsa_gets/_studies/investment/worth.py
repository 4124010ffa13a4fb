"""What a device would save, to first order, from the duals of an operating point."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pypsa_gets._arrays import Array, lookup
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.topology.actions import UNTOUCHED, Action
from pypsa_gets._grid.topology.catalogue import Candidates, Catalogue
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.technologies.base import SeriesDevice
from pypsa_gets._solve.kernel.compiled.rows import case_flows, weigh_case
from pypsa_gets._solve.kernel.solver import HourSolver
from pypsa_gets._solve.point import Point

_MOST_SITES = 150  # of each kind: those where an angle offset is worth most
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
        actions = Catalogue(grid, opf.carries_power).at(promising, UNTOUCHED)
        cut, signs = actions.offsets(grid.elements)
        stiffness, limit = self._stiffness(actions), grid.max_breaker_angle[actions.sites]
        elements, injections = grid.elements, opf.injection.value(self.point.values)
        for t in np.unique(when[(np.abs(worth) > _NOTHING).any(axis=1)]).tolist():
            own = when == t
            moved = (flow[own] - flow[t])[:, elements.branch] * elements.sign
            angles = -(actions.shifts @ (injections[t] + moved).T).T / stiffness
            gains = (signs @ worth[own][:, cut].T).T * np.clip(angles, -limit, limit)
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
        when = np.append(np.arange(opf.snapshots), point.binding[:, 0]).astype(int)
        flow, worth = opf.flow_values(point.values)[when], np.zeros((len(when), count))
        injections, worth[: opf.snapshots] = opf.injection.value(point.values), point.offset_values
        for row, (*place, price) in enumerate(point.binding.tolist(), opf.snapshots):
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

    def _stiffness(self, actions: Candidates) -> Array:
        """Of each one's breaker, with all others closed. Infinite where it makes an island."""
        solver, found = self._solver, np.full(len(actions), np.inf)
        solver.load(self.opf.snapshots - 1)
        members = np.split(actions.shifts.indices, actions.shifts.indptr[1:-1])
        for row, site in enumerate(actions.sites.tolist()):
            moved = sorted(members[row].tolist()) if solver.grid.sites.is_bus(site) else []
            is_whole = solver.switch(frozenset([Action(site, tuple(moved))]), {})
            if is_whole and (updates := solver.kernel.updates).depth:
                found[row] = updates.stiffness[updates.depth - 1]
        return found


def _largest(scores: Array) -> Array:
    best = np.argsort(-scores, kind="stable")[:_MOST_SITES]
    return best[scores[best] > 0]
