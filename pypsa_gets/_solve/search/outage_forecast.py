"""What candidates would do to the limits after outages, with the dispatch held.

A candidate a that carries p opens to the angle α = −p / s, where r = R′a and s = aᵀr. It leaves

    f + r·α        R′ − r·rᵀ / s

so the LODF are those after the action. Many good actions change nothing else.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.outages.contingencies import LONG, SHORT
from pypsa_gets._grid.topology.catalogue import Cuts
from pypsa_gets._solve.dispatch.outage_rows import OutageRows
from pypsa_gets._solve.dispatch.post_outage import PostOutage

_OUTAGES_PER_BRANCH = 3
_BRIDGE = 1e-5  # of a stiffness: what single precision leaves of it on a bridge


@dataclass(frozen=True)
class View:
    """A state of the grid, and the limits to watch in it.

    Attributes
    ----------
    limit
        By branch: what it may carry in this state.
    further
        By branch: positions among the screen's outages that may follow, with their `further_limit`.
    """

    post_outage: PostOutage
    flow: Array
    injection: Array
    limit: Array
    further: Array | None = None
    further_limit: Array | None = None


class Effects:
    """Of some candidates in one view. `is_valid` is false for those that make an island.

    Single precision is enough for a ranking.
    """

    def __init__(self, view: View, cuts: Cuts) -> None:
        self._view, self._factors, self._cuts = view, view.post_outage.factors, cuts
        rows = self._factors.rows(cuts.branches)
        stiffness = self._factors.stiffness(cuts, rows)
        self.is_valid = ~np.isnan(stiffness)
        inverse = np.where(self.is_valid, 1 / stiffness, 0.0)
        self.angle = _single(-(cuts.candidates.shifts @ view.injection) * inverse)
        self._rows, self._inverse, self._flow = map(_single, (rows, inverse, view.flow))

    def flows(self, chosen: Array, branches: Array) -> Array:
        """Candidates × branches."""
        own = self._cuts.signs[chosen] @ self._rows[:, branches]
        return np.asarray(self._flow[branches] + own * self.angle[chosen, None])

    def flows_after(self, chosen: Array, branches: Array, outages: Array) -> Array:
        """Candidates × pairs of a branch and a position among the screen's outages."""
        screen, signs, angle = (
            self._view.post_outage.screen,
            self._cuts.signs[chosen].T,
            self.angle[chosen],
        )
        outages, place = np.unique(outages, return_inverse=True)
        lost, (distinct, branch) = screen.lost[outages], np.unique(branches, return_inverse=True)
        at_lost, own = self._rows[:, lost].T @ signs, (self._rows[:, distinct].T @ signs)[branch]
        taken = at_lost * self._inverse[chosen]
        stiffness = (
            _single(screen.softness[outages] - self._factors.diagonal(lost))[:, None]
            + at_lost * taken
        )
        stiffness[
            np.abs(stiffness) <= _BRIDGE * _single(np.abs(screen.response.diagonal[lost]))[:, None]
        ] = np.inf
        across = (self._flow[lost, None] + at_lost * angle) / stiffness
        own *= (angle - taken * across)[place]
        own += _single(self._factors.entries(branches, lost[place]))[:, None] * across[place]
        own += self._flow[branches, None]
        return np.asarray(own.T)

    def excess(self, chosen: Array, branches: Array) -> Array:
        """Candidates × branches: the most by which each passes its limit, or stays below it."""
        view = self._view
        excess = np.abs(self.flows(chosen, branches)) - _single(view.limit[branches])
        if view.further is None or view.further_limit is None or not view.further.size:
            return np.asarray(excess)
        count = view.further.shape[1]
        after = np.abs(
            self.flows_after(chosen, np.tile(branches, count), view.further[branches].T.ravel())
        )
        after -= _single(view.further_limit[branches].T.ravel())
        return np.asarray(reduce(np.maximum, np.hsplit(after, count), excess))

    def parts_the_grid(self, chosen: Array) -> Array:
        """By candidate: whether some single outage would then cut something off."""
        screen, signs = self._view.post_outage.screen, self._cuts.signs[chosen]
        before = _single(screen.softness - self._factors.diagonal(screen.lost))
        floor = _single(_BRIDGE * np.abs(screen.response.diagonal[screen.lost]))
        after = before + (signs @ self._rows[:, screen.lost]) ** 2 * self._inverse[chosen, None]
        bridges = ((np.abs(after) <= floor) & (np.abs(before) > floor)).sum(axis=1)
        # An opened branch is itself such a one, to no harm.
        is_listed = np.zeros(len(self._flow), dtype=np.float32)
        is_listed[screen.lost[screen.share == 1]] = 1.0
        ends = np.abs(signs)
        return np.asarray(
            bridges > (ends.sum(axis=1) == 1) * (ends @ is_listed[self._cuts.branches])
        )


def _single(values: Array) -> Array:
    return values.astype(np.float32)


def worst_outages(
    rows: OutageRows, view: View, limits: Array, branches: Array
) -> tuple[View, Array]:
    """The view with the worst single outages of some branches, and those branches' largest flows.

    `limits` are by stage and branch.
    """
    screen, factors = rows.screen, view.post_outage.factors
    count = min(_OUTAGES_PER_BRANCH, len(screen.lost))
    further, peak = np.zeros((len(view.flow), count), dtype=int), np.abs(view.flow)
    further_limit = np.full(further.shape, np.inf)
    if count:
        angles = screen.scales(factors, view.post_outage.topology) * view.flow[screen.lost]
        size = np.abs(screen.after(factors, angles, view.flow, branches))
        stage = np.where(np.isin(screen.outages, rows.tended), SHORT, LONG)
        peak[branches] = size.max(axis=1)
        if (stage == SHORT).any():
            size[:, stage == SHORT] -= np.nan_to_num(
                limits[SHORT, branches] - limits[LONG, branches], posinf=1e9
            )[:, None]
        for rank in range(count):
            further[branches, rank] = worst = size.argmax(axis=1)
            further_limit[branches, rank] = limits[stage[worst], branches]
            size[np.arange(len(branches)), worst] = -np.inf
    return replace(view, further=further, further_limit=further_limit), peak
