"""The worst single-branch outage of every branch at once, from the LODF.

After the loss of k, branch l carries f_l + R′_lk·z_k, where z_k = f_k / (D_k − R′_kk).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.flows.factors import SINGULAR, Factors, IslandError, Response, Transfers
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.topology.actions import Action, Topology

_WHOLE_UP_TO = 8_000_000  # branches × outages that every trial is screened for
_WATCHED_ENTRIES = 5_000_000  # the same on larger grids, where it covers the likeliest branches
_NEAR_ACTIONS = 24  # branches that are watched beside those, for each of two reasons
_ENTRIES_AT_ONCE = 500_000
_EXACT_UP_TO = 100_000  # entries; beyond, single precision picks the branches to look at
_ROUGH_ERROR = 0.5  # MW


class Worst(NamedTuple):
    """Pairs of a branch and an outage, with the flow and what it exceeds the limit by."""

    branch: Array
    outage: Array
    flow: Array
    excess: Array


class Screen:
    """The kernels of one layout at one setting of the susceptances.

    Attributes
    ----------
    outages, lost, share
        The outages of a single branch, that branch, and how much of it is lost.
    position
        By outage: its place among those, or −1.
    others
        The outages of groups and units.
    """

    def __init__(self, grid: Grid, snapshot: int, susceptance: Array) -> None:
        self._grid, self._layout, self.susceptance = grid, grid.layout(snapshot), susceptance
        self.response = Response(self._layout, grid.reactance / susceptance)
        every, applying = grid.security.outages, grid.outages_in(snapshot).tolist()
        self.outages = np.array([k for k in applying if every[k].is_single], dtype=int)
        self.others = [k for k in applying if not every[k].is_single]
        pairs = np.reshape([every[k].branches[0] for k in self.outages], (-1, 2))
        self.lost, self.share = pairs[:, 0].astype(int), pairs[:, 1]
        self.position = np.full(len(every), -1)
        self.position[self.outages] = np.arange(len(self.outages))
        self.softness = (1 - self.share) / (self.share * self.response.reactance[self.lost])  # D
        self.is_whole = grid.branch_count * len(self.lost) <= _WHOLE_UP_TO
        self._watched = np.arange(grid.branch_count if self.is_whole else 0)
        self._block: Array | None = None
        self._screened_flow = np.zeros(grid.branch_count)
        self._screened_actions: set[Action] = set()

    @cached_property
    def transfers(self) -> Transfers:
        return Transfers(self._grid, self._layout, self.response.reactance)

    def scales(self, factors: Factors, topology: Topology) -> Array:
        """1 / (D − R′_kk) by outage; 0 where it changes nothing. Raises IslandError."""
        stiffness = self.softness - factors.diagonal(self.lost)
        is_idle = np.abs(stiffness) <= SINGULAR * np.abs(self.response.diagonal[self.lost])
        if is_idle.any():
            idle = set(self.lost[is_idle].tolist()) - {action.site for action in topology}
            if idle and idle - self._grid.lone_branches(topology):
                raise IslandError
        return np.divide(1.0, stiffness, out=np.zeros(len(stiffness)), where=~is_idle)

    def after(self, factors: Factors, angles: Array, flow: Array, branches: Array) -> Array:
        """Branches × outages: the flows, given z."""
        rows = self.response.rows(branches).take(self.lost, axis=1)
        rows -= factors.pushed[:, branches].T @ factors.relief[:, self.lost]
        rows *= angles
        rows += flow[branches, None]
        return rows

    def overloads(
        self,
        factors: Factors,
        scales: Array,
        flow: Array,
        limit: Array,
        slack: Array,
        among: Array | None,
        thorough: bool,
    ) -> Worst:
        """The worst outage of each branch that passes its limit and slack.

        `among` marks the outages that count. Large grids are screened whole only if `thorough`.
        """
        angles = scales * flow[self.lost]
        own = flow[self.lost] + factors.diagonal(self.lost) * angles
        own_excess = np.abs(own) - (1 - self.share) * np.minimum(limit[self.lost], 1e30)
        columns = np.arange(len(angles)) if among is None else np.flatnonzero(among)
        partial = columns[self.share[columns] < 1]
        parts = [(self.lost[partial], self.outages[partial], own[partial], own_excess[partial])]
        if len(columns):
            branches = self._suspects(factors, angles, flow, limit + slack, thorough)
            step = max(_ENTRIES_AT_ONCE // len(angles), 1)
            for some in (branches[k : k + step] for k in range(0, len(branches), step)):
                after = self.after(factors, angles, flow, some)
                after = after if among is None else after[:, columns]
                worst = np.abs(after).argmax(axis=1)
                after = after[np.arange(len(some)), worst]
                parts.append(
                    (some, self.outages[columns[worst]], after, np.abs(after) - limit[some])
                )
        found = Worst(*map(np.concatenate, zip(*parts, strict=True)))
        is_over = found.excess - slack[found.branch] > tolerance(found.flow)
        return Worst(*(values[is_over] for values in found))

    def watched(self) -> Array:
        """The branches that every trial is screened for."""
        return self._watched

    def _suspects(
        self, factors: Factors, angles: Array, flow: Array, room: Array, thorough: bool
    ) -> Array:
        if len(flow) * len(angles) <= _EXACT_UP_TO:
            return self._watched
        if not self.is_whole and (thorough or not len(self._watched)):
            return self._screen_all(factors, angles, flow, room)
        if self._block is None:
            self._block = self.response.rows(self._watched)[:, self.lost].astype(
                np.float32, order="C"
            )
        branches = self._watched
        peaks = self._peaks(self._block, branches, factors, angles, flow)
        suspects = branches[peaks > room[branches] - _ROUGH_ERROR]
        if self.is_whole:
            return suspects
        growth = (np.abs(flow) - np.abs(self._screened_flow)) / np.maximum(room, 1e-6)
        is_new = [action not in self._screened_actions for action in factors.actions]
        touched = np.abs(factors.pushed[is_new] * factors.relief[is_new]).sum(axis=0)
        touched *= np.abs(self.response.reactance) * np.isfinite(room)
        most = _NEAR_ACTIONS * (1 + sum(is_new) // 2)
        near = [np.argsort(-score)[:most] for score in (growth, touched)]
        return np.unique(np.concatenate([suspects, *near]))

    def _screen_all(self, factors: Factors, angles: Array, flow: Array, room: Array) -> Array:
        rated, peaks = np.flatnonzero(np.isfinite(room)), np.zeros(len(flow))
        step = max(_ENTRIES_AT_ONCE // len(flow), 1)
        for some in (rated[k : k + step] for k in range(0, len(rated), step)):
            block = self.response.rows_once(some).astype(np.float32).take(self.lost, axis=1)
            peaks[some] = self._peaks(block, some, factors, angles, flow)
        order = np.argsort(-peaks / np.maximum(room, 1e-6), kind="stable")
        self._watched, self._block = np.sort(order[: _WATCHED_ENTRIES // len(angles)]), None
        self._screened_flow, self._screened_actions = flow, set(factors.actions)
        return np.flatnonzero(peaks > room - _ROUGH_ERROR)

    def _peaks(
        self, block: Array, branches: Array, factors: Factors, angles: Array, flow: Array
    ) -> Array:
        """By branch: its largest flow after any outage, in single precision."""
        pushed = factors.pushed[:, branches].T.astype(np.float32)
        relief, scale = factors.relief[:, self.lost].astype(np.float32), angles.astype(np.float32)
        high, low = np.empty((2, len(branches)))
        step = max(_EXACT_UP_TO // len(angles), 1)  # so that the passes stay in the cache
        for rows in (slice(k, k + step) for k in range(0, len(branches), step)):
            change = pushed[rows] @ relief
            np.subtract(block[rows], change, out=change)
            change *= scale
            high[rows], low[rows] = change.max(axis=1), change.min(axis=1)
        return np.asarray(np.maximum(flow[branches] + high, -flow[branches] - low))


def tolerance(flow: Array) -> Array:
    """The MW by which a limit may be passed without getting a row."""
    return np.asarray(1e-6 + 1e-9 * np.abs(flow))
