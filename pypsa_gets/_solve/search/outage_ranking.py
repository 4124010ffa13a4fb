"""Which actions are worth an LP under outages: preventive ones, and curative ones for one outage.

A candidate's score is the relief of each binding branch times its price, less a price on every
overload that it adds. A branch is relieved only as far as its worst case is.
"""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from pypsa_gets._arrays import Array, lookup
from pypsa_gets._grid.flows.factors import IslandError
from pypsa_gets._grid.outages.contingencies import LONG, NO_OUTAGE, NO_REMEDY, Outage, Remedy
from pypsa_gets._grid.topology.actions import UNTOUCHED, Action, Move, Topology
from pypsa_gets._grid.topology.catalogue import Candidates, Cuts
from pypsa_gets._model.opf import Opf
from pypsa_gets._solve.dispatch.outage_rows import OutageRows, Solved
from pypsa_gets._solve.dispatch.switched import SwitchedLP
from pypsa_gets._solve.search.outage_forecast import Effects, View, worst_outages
from pypsa_gets._solve.search.ranking import Ranking

_CUT_ENTRIES = 600_000  # branches that candidates cut × all branches
_SHORTLIST = 250  # candidates that are held against all watched branches
_WATCHED = 250
_LISTED, _REMEDIES, _PER_SITE = 30, 3, 3
_RESAMPLED = 0.05  # how often, since large substations offer a sample of their splits
_ORIGINS = 4  # actions in force that are tried in other states
_VIEWS = 6  # outages that are followed one by one
_CAUTION, _RELIEF = (0.05, 2.0), (0.05, 0.6)  # ranges to draw from; the second of a limit

_Scored = tuple[float, int, Callable[[], Move]]  # with the site, and the way to make the move


@dataclass(frozen=True)
class _Prices:
    """By branch: of relief, and the most of it that counts. And one price for new overloads."""

    relief: Array
    useful: Array
    overload: float

    def score(self, excess: Array, branches: Array) -> Array:
        gain = -np.maximum(excess, -self.useful[branches]) @ self.relief[branches]
        return np.asarray(gain - self.overload * np.maximum(excess, 0).sum(axis=1))


class OutageRanking(Ranking):
    def __init__(self, opf: Opf, rng: np.random.Generator) -> None:
        super().__init__(opf, rng)
        alike = opf.carries_power.tobytes() + self.grid.controllable.tobytes()
        self._kept: dict[int, Cuts] = opf.memory.candidates.setdefault(alike, {})  # by site
        self._most_cut = max(_CUT_ENTRIES / self.grid.branch_count, 150)

    def ranked(
        self,
        lp: SwitchedLP,
        span: range,
        snapshot: int,
        blur: float = 0.0,
        new_actions: bool = True,
    ) -> list[Move]:
        rows, solved = lp.secured(snapshot)
        topology, prices = lp.schedule[snapshot], rows.prices(lp.lp.row_duals)
        by_branch = np.abs(lookup(lp.lp.column_duals, lp.opf.flow[snapshot]))
        by_branch += _row_prices(lp, snapshot)
        by_branch[[action.site for action in topology if not action.members]] = 0.0
        size, rating = np.abs(solved.intact.flow), np.abs(lp.opf.ranges.flow).max(axis=0)[snapshot]
        rating = np.where(by_branch > 1e-9, size, np.maximum(rating, size))
        followed = Counter[tuple[int, int]]()
        for limit, price in prices.items():
            by_branch[limit.branch] += price
            if rows.screen.position[limit.outage] < 0 or (
                limit.stage == LONG and limit.outage in rows.tended
            ):
                followed[limit[:2]] += price  # type: ignore[assignment]
        watched = np.union1d(rows.screen.watched(), np.flatnonzero(by_branch))
        limits = solved.limits + solved.overload
        now, peak = worst_outages(
            rows, _view(rows, solved, NO_OUTAGE, NO_REMEDY, rating), limits, watched
        )
        loading = peak / np.maximum(limits[LONG], 1e-6) + 10 * (by_branch > 0)
        watched = watched[np.argsort(-loading[watched], kind="stable")[:_WATCHED]]
        cases = [case for case, _ in followed.most_common(_VIEWS)]

        def views(undone: tuple[Move, ...]) -> list[View]:
            first = _view(rows, solved, NO_OUTAGE, Remedy(undone), rating) if undone else now
            found = [replace(first, further=now.further, further_limit=now.further_limit)]
            for outage, stage in cases:
                remedy = rows.remedy(outage, stage, solved.values)
                kept = [move for move in remedy.moves if all(move.site != u.site for u in undone)]
                found.append(
                    _view(
                        rows,
                        solved,
                        self.grid.security.outages[outage],
                        remedy.with_moves([*kept, *undone]),
                        limits[stage],
                    )
                )
            return found

        allowed = lp.grid.controllable & ~self.grid.sites.mask(topology) & new_actions
        worth = lp.offset_values(snapshot) * peak
        scored = self._moves(
            views, topology, allowed, worth, self._prices(by_branch, solved), watched, blur
        )
        undoing = [move for move in self._undoing(lp, snapshot, 1.0) if move not in scored]
        for rank, move in enumerate(undoing):
            scored.insert(4 * rank + 3, move)
        return scored

    def remedies(
        self, lp: SwitchedLP, snapshot: int, outage: int, blur: float = 0.0
    ) -> list[Remedy]:
        """Other curative actions for an outage: one more, or one in place of a present one."""
        rows, solved = lp.secured(snapshot)
        curative, present = self.grid.security.curative, rows.remedy(outage, LONG, solved.values)
        assert curative is not None
        by_branch, worth = np.zeros((2, self.grid.branch_count))
        for limit, price in rows.prices(lp.lp.row_duals).items():
            if limit[:2] == (outage, LONG):
                by_branch[limit.branch] += price
                worth += price * limit.sign * rows.post_outage(outage).by_offset(limit.branch)
        kept = list(present.moves)
        if len(kept) >= curative.max_actions or (kept and self.rng.random() < 0.3):
            del kept[self.rng.integers(len(kept))]
        limit_after, lost = (
            solved.limits[LONG] + solved.overload,
            self.grid.security.outages[outage],
        )

        def views(undone: tuple[Move, ...]) -> list[View]:
            return [_view(rows, solved, lost, present.with_moves([*kept, *undone]), limit_after)]

        try:
            origin = views(())[0]
        except IslandError:
            return []
        allowed = curative.sites.copy()
        allowed[
            [move.site for move in kept] + [branch for branch, share in lost.branches if share == 1]
        ] = False
        acting = frozenset(action for action in origin.post_outage.topology if allowed[action.site])
        loading = np.abs(origin.flow) / np.maximum(origin.limit, 1e-6) + 10 * (by_branch > 0)
        watched = np.argsort(-loading, kind="stable")[: 2 * _WATCHED]
        worth = np.abs(worth * origin.flow) + 1e-6 * (self.grid.branch_count <= _WATCHED)
        allowed &= ~self.grid.sites.mask(acting)
        moves = self._moves(
            views, acting, allowed, worth, self._prices(by_branch, solved), watched, blur, _REMEDIES
        )
        return [present._replace(amounts=()).with_moves([*kept, move]) for move in moves]

    def _prices(self, by_branch: Array, solved: Solved) -> _Prices:
        caution, share = (
            low * (high / low) ** self.rng.random() for low, high in (_CAUTION, _RELIEF)
        )
        typical = by_branch[by_branch > 1e-9].mean() if (by_branch > 1e-9).any() else 1.0
        size = np.where(
            np.isfinite(solved.limits[LONG]), solved.limits[LONG], np.abs(solved.intact.flow)
        )
        return _Prices(
            by_branch,
            np.where(solved.overload > 0, solved.overload, share * size),
            caution * typical,
        )

    def _moves(
        self,
        views: Callable[[tuple[Move, ...]], list[View]],
        acting: Topology,
        allowed: Array,
        worth: Array,
        prices: _Prices,
        watched: Array,
        blur: float,
        listed: int = _LISTED,
    ) -> list[Move]:
        """New actions at the `allowed` sites, and other states of some that are `acting`."""
        origins: list[tuple[tuple[Move, ...], Array]] = [
            ((), self._sites(worth, UNTOUCHED, allowed, self._most_cut))
        ]
        actions = sorted(acting)
        chance = self._blurred(
            np.array([np.abs(worth[self._branches_of(a)]).sum() + 1e-9 for a in actions]), 1.5
        )
        for k in np.argsort(-chance, kind="stable")[:_ORIGINS].tolist():
            site = actions[k].site
            origins.append(
                ((Move(site, UNTOUCHED),), np.array([site] * bool(actions[k].members), dtype=int))
            )
        scored: list[_Scored] = []
        for undone, sites in origins:
            with suppress(IslandError):
                scored += self._scored(views(undone), undone, sites, prices, watched, blur)
        moves, taken = list[Move](), Counter[int]()
        for _, site, make in sorted(scored, key=lambda entry: -entry[0]):
            taken[site] += 1
            if (
                taken[site] <= _PER_SITE
                and len(moves) < listed
                and not ((move := make()).state and move.state <= acting)
            ):
                moves.append(move)
        return moves

    def _scored(
        self,
        views: list[View],
        undone: tuple[Move, ...],
        sites: Array,
        prices: _Prices,
        watched: Array,
        blur: float,
    ) -> list[_Scored]:
        if not (len(sites) or undone):
            return []
        cuts = self._cuts(sites)
        candidates, count = cuts.candidates, len(cuts.signs) - 1
        effects = [Effects(view, cuts) for view in views]
        is_valid = np.all([each.is_valid for each in effects], axis=0)
        is_valid &= np.isin(candidates.sites, sites)
        if views[0].further is not None:
            is_valid &= np.abs(effects[0].angle) < 2 * self.grid.max_breaker_angle[candidates.sites]
        is_valid[count] = bool(undone)
        chosen = np.flatnonzero(is_valid)

        def scores(branches: Array) -> Array:
            return prices.score(
                reduce(np.maximum, (each.excess(chosen, branches) for each in effects)), branches
            )

        if len(chosen) > _SHORTLIST:
            rough = scores(np.flatnonzero(prices.relief > 1e-9))
            chosen = chosen[np.argsort(-self._blurred(rough, 0.3), kind="stable")[:_SHORTLIST]]
        if views[0].further is not None:
            chosen = chosen[~effects[0].parts_the_grid(chosen)]
        final = self._blurred(scores(watched), blur)
        return [
            (
                final[k],
                int(candidates.sites[chosen[k]]),
                partial(self._catalogue.move, candidates, chosen[k], {}),
            )
            if chosen[k] < count
            else (final[k], undone[0].site, lambda: undone[0])
            for k in np.argsort(-final, kind="stable")[
                : 2 * _LISTED if not undone else _PER_SITE + 1
            ].tolist()
        ]

    def _cuts(self, sites: Array) -> Cuts:
        """Of those sites at least, and a last row that moves nothing."""
        is_small = self.grid.branch_count <= self._most_cut
        key = (
            int(sites[0]) if len(sites) == 1 else -2 if not len(sites) else -1 if is_small else None
        )
        if key in self._kept and self.rng.random() > _RESAMPLED:
            return self._kept[key]
        own = self._catalogue.at(
            np.flatnonzero(self.grid.controllable) if key == -1 else sites, UNTOUCHED
        )
        shifts = own.shifts.copy()
        shifts.resize(len(own) + 1, shifts.shape[1])
        cuts = Cuts(Candidates(np.append(own.sites, 0), shifts), self.grid.elements)
        if key is not None:
            self._kept[key] = cuts
        return cuts

    def _branches_of(self, action: Action) -> Array:
        grid = self.grid
        buses = [grid.sites.bus(action.site)] if action.members else grid.ends[action.site].tolist()
        branches = grid.elements.branch[
            [element for bus in buses for element in grid.elements.at(bus)]
        ]
        return np.asarray(branches[branches >= 0])


def _view(rows: OutageRows, solved: Solved, outage: Outage, remedy: Remedy, limit: Array) -> View:
    post_outage = rows.after(outage, remedy._replace(amounts=()))
    return View(
        post_outage, *post_outage.state(solved.intact, remedy), limit * post_outage.remaining
    )


def _row_prices(lp: SwitchedLP, snapshot: int) -> Array:
    """By branch: the price of those limits of the intact grid that are rows, such as angles."""
    return np.asarray(
        np.abs(lookup(lp.lp.row_duals, lp.model.angle_rows[snapshot]) * lp.grid.reactance)
    )
