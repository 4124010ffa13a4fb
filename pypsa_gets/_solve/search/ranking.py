"""Which changes to a topology are worth an LP, the most promising first."""

from collections import Counter
from dataclasses import replace

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.topology.actions import UNTOUCHED, Move, Topology
from pypsa_gets._grid.topology.catalogue import Candidates, Catalogue
from pypsa_gets._model.opf import Opf
from pypsa_gets._solve.dispatch.switched import SwitchedLP
from pypsa_gets._solve.search.forecast import Forecast

_ENTRIES = 1_500_000  # of the dense tables of one forecast
_LISTED = 60
_PER_SITE = 3
_FORESEEN_PER_OTHER = 4  # in the order of trying
# How many times a forecast counts the cost of mending broken limits. It is drawn for each ranking.
_CAUTION, _BOLD_CAUTION, _BOLD_SHARE = (1.0, 6.0), (0.15, 1.0), 0.2


class Ranking:
    def __init__(self, opf: Opf, rng: np.random.Generator) -> None:
        self.grid, self.rng = replace(opf.grid, controllable=opf.grid.ever_controllable), rng
        self._catalogue = Catalogue(self.grid, opf.carries_power)
        reactance = np.abs(self.grid.reactance)
        # Roughly the MW that one degree of offset moves.
        self._stiffness = 1 / (reactance + 2 * np.median(reactance))
        self._branches_at = self.grid.sites.join(1.0, self._catalogue.ends / 2)
        by_bus = np.bincount(
            self.grid.ends.ravel(), np.repeat(self._stiffness, 2), len(self.grid.buses)
        )
        self._site_stiffness = self.grid.sites.join(self._stiffness, by_bus / 2)
        self._looks = np.zeros(len(self.grid.controllable))

    def ranked(
        self,
        lp: SwitchedLP,
        span: range,
        snapshot: int,
        blur: float = 0.0,
        new_actions: bool = True,
    ) -> list[Move]:
        """Moves for a span, from the topology of one of its snapshots.

        `blur` is the spread of a random factor on each estimate.
        """
        topology = lp.schedule[snapshot]
        undoing = self._undoing(lp, snapshot, blur)
        worth, most = (
            lp.offset_values(snapshot) * lp.flows[snapshot],
            max(_ENTRIES / lp.lp.row_count, 30),
        )
        sites = self._sites(worth, topology, self.grid.controllable & new_actions, most)
        candidates = self._catalogue.at(sites, topology)
        if not len(candidates):
            return undoing
        members = {action.site: action.members for action in topology}

        def listed(scores: Array, most: int) -> list[Move]:
            rows, taken = [], Counter[int]()
            for row in np.argsort(-scores, kind="stable")[: 4 * most].tolist():
                taken[site := candidates.sites[row]] += 1
                if scores[row] > -np.inf and taken[site] <= _PER_SITE:
                    rows.append(row)
            return [self._catalogue.move(candidates, row, members) for row in rows[:most]]

        try:
            forecast = Forecast(lp, span, snapshot, candidates)
        except RuntimeError:  # a basis too close to singular
            return listed(self.rng.random(len(candidates)), _LISTED) + undoing
        foreseen = listed(self._savings(lp, forecast, candidates, blur), _LISTED)
        push = forecast.push
        is_blind = (push > 1e-9) & (forecast.gain <= 0)
        blind = listed(np.where(is_blind, self._blurred(push, 1.0), -np.inf), _LISTED // 4)
        # The kinds of estimate do not compare, so each keeps its own order.
        order = [(float(rank), move) for rank, move in enumerate(foreseen)]
        for others, offset, growth in ((undoing, 0.6, 0.25), (blind, 0.9, 0.0)):
            order += [
                (_FORESEEN_PER_OTHER * (rank + offset) * (1 + growth * rank), move)
                for rank, move in enumerate(others)
            ]
        moves = [move for _, move in sorted(order, key=lambda entry: entry[0])]
        if len(moves) < _LISTED:  # a forecast holds for small steps only
            moves += listed(self.rng.random(len(candidates)), _LISTED - len(moves))
        return list(dict.fromkeys(moves))

    def _blurred(self, scores: Array, blur: float) -> Array:
        return scores * np.exp(blur * self.rng.standard_normal(scores.shape)) if blur else scores

    def _sites(self, worth: Array, topology: Topology, allowed: Array, most: float) -> Array:
        """Sites with at `most` so many branches, by the `worth` of the congestion through those."""
        grid = self.grid
        strain = np.abs(worth) / self._stiffness
        by_bus = np.bincount(grid.ends.ravel(), np.repeat(strain, 2), len(grid.buses))
        promise = grid.sites.join(strain, by_bus / 2) * allowed
        for action in topology:
            bus = grid.sites.bus(action.site)
            promise[action.site] = by_bus[bus] + 1e-6 if action.members else 0.0
        sites = np.flatnonzero(promise > 1e-9)
        if min(self._branches_at[sites].sum(), grid.branch_count) <= most:
            return sites
        chance = self._blurred(promise[sites], 1.0) / 2 ** self._looks[sites]
        sites = sites[np.argsort(-chance, kind="stable")]
        kept = sites[: np.searchsorted(np.cumsum(self._branches_at[sites]), most) + 1]
        self._looks *= 1 - len(kept) / len(sites)
        self._looks[kept] += 1
        return np.sort(kept)

    def _savings(
        self, lp: SwitchedLP, forecast: Forecast, candidates: Candidates, blur: float
    ) -> Array:
        gain = forecast.gain
        beyond = np.abs(forecast.angle).max(axis=0) / self.grid.max_breaker_angle[candidates.sites]
        chosen = np.flatnonzero((gain > 1e-9) & (beyond < 2))
        most = max(2 * _ENTRIES // lp.lp.row_count, 100)
        if len(chosen) > most:
            chosen = np.sort(self.rng.choice(chosen, most, replace=False))
        scores = np.full(len(candidates), -np.inf)
        if len(chosen):
            low, high = _BOLD_CAUTION if self.rng.random() < _BOLD_SHARE else _CAUTION
            caution = low * (high / low) ** self.rng.random()
            scores[chosen] = self._blurred(forecast.savings(chosen, caution), blur)
        return scores

    def _undoing(self, lp: SwitchedLP, snapshot: int, blur: float) -> list[Move]:
        """Closing each breaker, by the first-order saving of the flow that it would carry."""
        actions = sorted(lp.schedule[snapshot])
        angle, price = (
            np.array([lp.breaker(snapshot, action) for action in actions]).reshape(-1, 2).T
        )
        gains = -price * angle * self._site_stiffness[[action.site for action in actions]]
        order = np.argsort(-self._blurred(gains, blur), kind="stable")
        return [Move(actions[k].site, UNTOUCHED) for k in order.tolist()]
