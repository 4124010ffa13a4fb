"""What candidates would do to the limits after outages, with the dispatch held.

A candidate a that carries p opens to the angle α = −p / s, where r = R′a and s = aᵀr. It leaves

    f + r·α        R′ − r·rᵀ / s

so the LODF are those after the action. Many good actions change nothing else.
"""

from dataclasses import dataclass, replace

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.catalogue import Candidates
from pypsa_gets._grid.contingencies import LONG, SHORT
from pypsa_gets._grid.factors import SINGULAR
from pypsa_gets._security.aftermath import Aftermath
from pypsa_gets._security.rows import OutageRows

_OUTAGES_PER_BRANCH = 3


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

    aftermath: Aftermath
    flow: Array
    injection: Array
    limit: Array
    further: Array | None = None
    further_limit: Array | None = None


class Effects:
    """Of some candidates in one view. `is_valid` is false for those that make an island."""

    def __init__(self, view: View, candidates: Candidates) -> None:
        self._view, self._factors = view, view.aftermath.factors
        self._cut, self._signs = candidates.offsets(view.aftermath.grid.elements)
        self._rows = self._factors.rows(self._cut)
        stiffness = self._factors.stiffness(self._cut, self._signs, self._rows)
        self.is_valid = ~np.isnan(stiffness)
        self._inverse = np.nan_to_num(1 / stiffness)
        self.angle = -(candidates.shifts @ view.injection) * self._inverse

    def excess(self, chosen: Array, branches: Array) -> Array:
        """Candidates × branches: the most by which each passes its limit, or stays below it."""
        view, signs, angle = self._view, self._signs[chosen], self.angle[chosen, None]
        own = signs @ self._rows[:, branches]
        flow = view.flow[branches] + own * angle
        excess = np.abs(flow) - view.limit[branches]
        if view.further is None or view.further_limit is None or not view.further.size:
            return np.asarray(excess)
        screen = view.aftermath.screen
        outages, place = np.unique(view.further[branches], return_inverse=True)
        lost, place = screen.lost[outages], place.reshape(len(branches), -1)
        at_lost = signs @ self._rows[:, lost]
        taken = at_lost * self._inverse[chosen, None]
        stiffness = screen.softness[outages] - self._factors.diagonal(lost) + at_lost * taken
        is_stiff = np.abs(stiffness) > SINGULAR * np.abs(screen.response.diagonal[lost])
        across = np.divide(
            view.flow[lost] + at_lost * angle, stiffness, out=np.zeros_like(taken), where=is_stiff
        )
        for k, limit in zip(place.T, view.further_limit[branches].T, strict=True):
            between = self._factors.entries(lost[k], branches) - own * taken[:, k]
            np.maximum(excess, np.abs(flow + between * across[:, k]) - limit, out=excess)
        return np.asarray(excess)

    def parts_the_grid(self, chosen: Array) -> Array:
        """By candidate: whether some single outage would then cut something off."""
        screen, cut = self._view.aftermath.screen, self._cut
        before = screen.softness - self._factors.diagonal(screen.lost)
        floor = SINGULAR * np.abs(screen.response.diagonal[screen.lost])
        signs = self._signs[chosen]
        after = before + (signs @ self._rows[:, screen.lost]) ** 2 * self._inverse[chosen, None]
        bridges = ((np.abs(after) <= floor) & (np.abs(before) > floor)).sum(axis=1)
        # An opened branch is itself such a one, to no harm.
        is_listed = np.isin(cut, screen.lost[screen.share == 1]) * 1.0
        return np.asarray(bridges > (np.diff(signs.indptr) == 1) * (abs(signs) @ is_listed))


def worst_outages(
    rows: OutageRows, view: View, limits: Array, branches: Array
) -> tuple[View, Array]:
    """The view with the worst single outages of some branches, and those branches' largest flows.

    `limits` are by stage and branch.
    """
    screen, factors = rows.screen, view.aftermath.factors
    count = min(_OUTAGES_PER_BRANCH, len(screen.lost))
    further, peak = np.zeros((len(view.flow), count), dtype=int), np.abs(view.flow)
    further_limit = np.full(further.shape, np.inf)
    if count:
        angles = screen.scales(factors, view.aftermath.topology) * view.flow[screen.lost]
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
