"""Which actions are worth a trial: those that would relieve the binding limits most."""

from collections.abc import Iterator

import numpy as np

from pypsa_gets._arrays import Array, ranges
from pypsa_gets._grid.topology.actions import Action
from pypsa_gets._grid.topology.catalogue import Listing, list_actions
from pypsa_gets._solve.kernel.compiled.ranking import Candidates, bound, rank
from pypsa_gets._solve.kernel.compiled.state import BALANCE, PROGRAM
from pypsa_gets._solve.kernel.solver import HourSolver
from pypsa_gets._solve.settings import SETTINGS

_LARGEST_TABLE = 30_000_000  # entries


class Ranking:
    """Of the actions at every site that may ever act, from a solver's incumbent."""

    def __init__(
        self, solver: HourSolver, rng: np.random.Generator, listing: Listing | None = None
    ) -> None:
        self._solver, self._rng, grid = solver, rng, solver.grid
        live = solver.opf.carries_power
        self.listing = listing or solver.opf.memory.kept(
            (
                "actions",
                live.tobytes(),
                grid.controllable.tobytes(),
                grid.ever_controllable.tobytes(),
            ),
            lambda: list_actions(grid, live, SETTINGS.listed_per_site, SETTINGS.listed_in_all),
        )
        self._counts = np.diff(self.listing.first)
        self._record = Candidates(
            site=self.listing.sites,
            member_start=self.listing.member_start,
            member=self.listing.members,
            least=np.zeros(len(self.listing.sites)),
            sums=np.zeros(0),
            by_column=np.zeros((0, 0)),
        )
        self._factors: object = None

    def ranked(self, allowed: Array, case: int | None = None) -> Iterator[Action]:
        """The best first. `allowed` marks sites. With a `case`, only its limits count."""
        settings, rng = SETTINGS, self._rng
        self._solver.rewind()
        rows, prices = self._rows(case)
        if not prices.any() or not len(chosen := self._chosen(allowed)):
            return
        cautions = settings.caution if case is None else settings.curative_caution
        relief, caution = (
            low * (high / low) ** rng.random() for low, high in (settings.relief, cautions)
        )
        scores = self.scores(chosen, rows, prices, relief, caution * prices[prices > 0].mean())
        taken: dict[int, int] = {}
        order = np.argsort(-scores)[: min(np.isfinite(scores).sum(), 40 * settings.failures)]
        chosen = chosen[order]
        for number, site in zip(chosen.tolist(), self.listing.sites[chosen].tolist(), strict=True):
            taken[site] = taken.get(site, 0) + 1
            if taken[site] <= settings.tried_per_site:
                yield self.listing.action(number)

    def bounds(self, chosen: Array, enough: float = np.inf) -> Array:
        """For each of some listed actions, a cost that the incumbent cannot go below with it."""
        solver, found = self._solver, np.full(len(chosen), -np.inf)
        k, hour, grid = solver.kernel, solver.hour, solver.grid
        rows, duals = k.basis.row[: k.basis.size], k.basis.dual[: k.basis.size]
        wanted = np.flatnonzero((np.abs(duals) > 0) & (k.pool.case[rows] != BALANCE))
        wanted = wanted[np.argsort(k.pool.case[rows[wanted]])]
        rows, duals, cases = rows[wanted], duals[wanted], k.pool.case[rows[wanted]]
        shape = grid.branch_count + len(grid.elements), len(hour.cost)
        is_plain = not solver.controls and (k.cases.lost[cases[cases >= 0] // 2] >= 0).all()
        if not is_plain or shape[0] * shape[1] > _LARGEST_TABLE or len(chosen) < shape[1] / 10:
            return found
        record = self._prepared(rows, duals)
        if record.by_column.shape != shape:
            record.by_column, record.columns = np.zeros(shape), np.zeros((4, shape[1]))
        bound(k, record, chosen, rows, enough, found)
        # Opening a branch lifts its angle limit, which the bound takes to stay.
        lifted = hour.row_branch[k.pool.index[rows[cases == PROGRAM]]]
        found[np.isin(record.site[chosen], lifted) | np.isnan(found)] = -np.inf
        return found

    def scores(
        self, chosen: Array, rows: Array, prices: Array, relief: float, caution: float
    ) -> Array:
        """As `rank` gives them. −∞ for an action that makes an island, or too wide an angle."""
        scores, record = np.empty(len(chosen)), self._prepared(rows, prices)
        rank(self._solver.kernel, record, chosen, rows, relief, caution, scores)
        return scores

    def _prepared(self, rows: Array, prices: Array) -> Candidates:
        k, record = self._solver.kernel, self._record
        if self._factors is not k.factors:
            self._factors, record.stiffness = k.factors, np.full(len(record.site), np.nan)
        if len(record.sums) < (width := 4 * len(rows) + 1 + k.updates.depth):
            record.sums, record.terms = np.zeros(2 * width), np.zeros((5, width))
            record.table = np.zeros((k.factors.branches, 2 * width))
        record.terms[0, : len(rows)] = prices
        return record

    def _rows(self, case: int | None) -> tuple[Array, Array]:
        """The dearest binding rows and some that bound lately, with their duals."""
        basis, pool = self._solver.kernel.basis, self._solver.kernel.pool
        count, binding = pool.count, basis.row[: basis.size]
        duals, cases = np.zeros(count), pool.case[:count]
        duals[binding] = basis.dual[: basis.size]
        is_wanted = cases != BALANCE if case is None else cases == case
        is_wanted &= (pool.bound[:count] < np.inf) & (pool.is_equality[:count] == 0)
        priced, others = (np.flatnonzero(is_wanted & own) for own in (duals > 1e-7, duals <= 1e-7))
        priced = priced[np.argsort(-duals[priced])[: SETTINGS.ranking_rows]]
        others = others[np.argsort(-pool.needed[others], kind="stable")[: SETTINGS.guard_rows]]
        return np.concatenate([priced, others]), np.append(duals[priced], np.zeros(len(others)))

    def _chosen(self, allowed: Array) -> Array:
        """A sample of large substations' splits. On a large grid, sites near the congestion."""
        rng, grid, k = self._rng, self._solver.grid, self._solver.kernel
        sites = np.flatnonzero(allowed & (self._counts > 0))
        counts = np.minimum(self._counts[sites], SETTINGS.ranked_per_site)
        if counts.sum() > SETTINGS.ranked_at_once:
            by_offset, flow = k.effects[-grid.branch_count :], k.basis.state[: grid.branch_count]
            reactance = np.abs(grid.reactance)
            strain = np.abs(by_offset) * (np.abs(flow) + 10) * (reactance + 2 * reactance.mean())
            by_bus = np.bincount(grid.ends.ravel(), np.repeat(strain, 2), len(grid.buses))
            promise = np.append(strain, by_bus / 2)[sites] / counts**0.5
            order = np.argsort(-promise * np.exp(1.5 * rng.standard_normal(len(sites))))
            order = order[: np.searchsorted(np.cumsum(counts[order]), SETTINGS.ranked_at_once)]
            sites, counts = sites[order], counts[order]
        # The splits of a large substation are listed in random order, so a run of them is a sample.
        return ranges(
            self.listing.first[sites] + rng.integers(self._counts[sites] - counts + 1), counts
        )
