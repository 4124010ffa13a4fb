"""Prove a topology optimal by trying every other, where there are few enough.

Most are not even solved. The duals of a topology bound the cost of each with one action more, and
only those whose bound lies below the best cost get a trial. A pair of actions is bounded from both.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.topology.actions import Topology, state_at, with_state
from pypsa_gets._grid.topology.catalogue import count_actions, list_actions, states
from pypsa_gets._model.opf import Opf
from pypsa_gets._solve.kernel.solver import HourSolver
from pypsa_gets._solve.point import Decisions, noise
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.search.candidates import Ranking
from pypsa_gets._solve.settings import SETTINGS

_MOST_LISTED = 3_000_000
_BOUNDS_PER_TRIAL = 100  # that take as long
_LARGEST_TABLE = 100_000_000  # pairs of actions that are remembered at once


class _Unfinished(Exception):
    pass


def trials_to_enumerate(opf: Opf) -> float:
    """About how many it takes for each snapshot; infinity where the method does not apply."""
    grid, rules = opf.grid, opf.grid.rules
    can_cure = bool(grid.contingencies and grid.security.can_switch)
    is_linear = not (opf.has_directed_devices or opf.program.integer.any() or can_cure)
    is_hourly = opf.snapshots == 1 or opf.is_separable
    if not (is_linear and is_hourly and grid.can_switch) or rules.couple_snapshots:
        return math.inf
    counts = count_actions(grid)
    counts = np.sort(counts[counts > 0])
    depth = min(rules.max_actions or len(counts), len(counts))
    if counts.sum() > _MOST_LISTED or depth > 20:
        return math.inf
    ways = np.eye(depth + 1)[0]  # by the number of actions
    for count in counts[:-1]:
        ways[1:] += count * ways[:-1].copy()
    # Each topology with room for one more action is solved, and the next actions are bounded.
    solved = ways[:-1].sum()
    return float(5 * solved + (ways.sum() + solved * counts[-1:].sum()) / _BOUNDS_PER_TRIAL)


def enumerate_topologies(problem: Problem, budget: Budget) -> None:
    """Of one snapshot. It proves nothing unless it ends within the budget."""
    opf, workers = problem.opf, problem.workers
    seconds = trials_to_enumerate(opf) / SETTINGS.enumerated_in_a_second
    # Without a deadline the number of workers must not bear on the answer.
    is_shared = budget.timed and seconds > SETTINGS.seconds_for_helpers and not workers.client
    shares = workers.processes if is_shared else 1
    start = opf, problem.point.schedule[0], problem.cost, problem.options.gap, shares
    if shares == 1:
        found = [_enumerate(*start, 0, budget)]
    else:
        tasks = (partial(_enumerate, *start, share) for share in range(shares))
        found = workers.map(tasks, [1] * shares, budget, is_light=False)
    problem.was_searched = True
    for topology in dict.fromkeys(topology for topology, _ in found):
        problem.dispatch(Decisions((topology,)))
    problem.prove(bound := min(bound for _, bound in found))
    problem.log("Tried every topology" if bound > -math.inf else "Tried some topologies")


def _enumerate(
    opf: Opf, best: Topology, cost: float, gap: float, shares: int, share: int, budget: Budget
) -> tuple[Topology, float]:
    """One share's best topology, and a bound on its costs, which is −∞ if it did not end."""
    solver, rules = HourSolver(opf), opf.grid.rules
    if not solver.hours.is_complete:
        return best, -math.inf
    solver.load(0)
    solver.refine(gap * abs(cost) / 10)
    tree = _Tree(solver, best, cost + solver.error, budget, slice(share, None, shares))
    try:
        tree.explore(rules.start, 0, rules.max_actions or math.inf)
    except _Unfinished:
        return tree.best, -math.inf
    return tree.best, -math.inf if solver.failures else tree.cutoff - solver.error


class _Tree:
    """Sites act in a fixed order, with those that have the most actions last.

    A topology belongs to the `share` that holds the place of its last action.
    """

    def __init__(
        self, solver: HourSolver, best: Topology, cost: float, budget: Budget, share: slice
    ) -> None:
        self._solver, self._grid, self._budget = solver, solver.grid, budget
        self.best, self.cutoff, grid = best, cost - noise(cost), solver.grid
        everything = np.ones(len(grid.elements), dtype=bool)
        self._listing = listing = solver.opf.memory.kept(
            ("every action", grid.controllable.tobytes()),
            lambda: list_actions(
                replace(grid, contingencies=None), everything, _MOST_LISTED, math.inf
            ),
        )
        self._ranking = Ranking(solver, np.random.default_rng(0), listing)
        # A site that starts open can mend an island by closing, so those come first.
        self._starts = [a.site for a in sorted(grid.rules.start) if grid.controllable[a.site]]
        sizes = np.diff(listing.first)[listing.sites]
        order = np.lexsort((listing.sites, sizes))
        self._order = order[~np.isin(listing.sites[order], self._starts)]
        changes = np.flatnonzero(np.diff(listing.sites[self._order], append=-1)) + 1
        self._next_site = changes[np.searchsorted(changes, np.arange(len(self._order)), "right")]
        self._own = np.arange(len(self._order))[share]

    def explore(self, topology: Topology, first: int, room: float) -> None:
        """Every topology with up to `room` more changes, at sites from the place `first` on.

        The places of the sites that start open come before those of the listed actions.
        """
        starts, listing = self._starts, self._listing
        for place in range(first, len(starts) if room else 0):
            site = starts[place]
            # The listing leaves out a branch alone on a busbar, since opening it does the same.
            # From a split that would take a second action.
            now = state_at(topology, site)
            for state in (own for own in states(self._grid, site) if own != now):
                self.explore(with_state(topology, site, state), place + 1, room - 1)
        first = max(first - len(starts), 0)
        own = self._own[self._own >= first]
        if room > 2 or not room:
            self._try(topology, math.inf)
            for place in range(first, len(self._order) if room and self._is_whole else 0):
                more = topology | {listing.action(self._order[place])}
                self.explore(more, len(starts) + self._next_site[place], room - 1)
            return
        bounds = self._bounds(topology, own)
        is_whole = self._is_whole
        self._try_each(topology, own, bounds)
        if room == 2 and is_whole and len(own):
            earlier = np.arange(first, len(self._order))
            earlier = earlier[self._next_site[earlier] <= own[-1]]
            for block in np.array_split(own, len(earlier) * len(own) // _LARGEST_TABLE + 1):
                self._try_pairs(topology, earlier, block)

    @property
    def _is_whole(self) -> bool:
        """Whether the last trial made no island. Further actions would not mend one."""
        return not self._solver.made_island

    def _try_pairs(self, topology: Topology, earlier: Array, later: Array) -> None:
        """Each action at the places `earlier` with each at `later` that is at a later site."""
        may_pay, listing = np.zeros((len(earlier), len(later)), dtype=bool), self._listing
        for row, place in enumerate(earlier.tolist()):
            if (first := np.searchsorted(later, self._next_site[place])) < len(later):
                more = topology | {listing.action(self._order[place])}
                may_pay[row, first:] = self._bounds(more, later[first:]) < self.cutoff
        for column in np.flatnonzero(may_pay.any(axis=0)).tolist():
            more = topology | {listing.action(self._order[later[column]])}
            partners = earlier[may_pay[:, column]]
            self._try_each(more, partners, self._bounds(more, partners))

    def _bounds(self, topology: Topology, places: Array) -> Array:
        """Solve a topology, and bound its cost with the action at each of some places."""
        self._budget.spend(len(places) / _BOUNDS_PER_TRIAL)
        if self._try(topology, math.inf):
            return self._ranking.bounds(self._order[places], self.cutoff)
        return np.full(len(places), -np.inf if self._is_whole else np.inf)

    def _try_each(self, topology: Topology, places: Array, bounds: Array) -> None:
        chosen, bounds = self._order[places[bounds < self.cutoff]], bounds[bounds < self.cutoff]
        for number, bound in zip(chosen.tolist(), bounds.tolist(), strict=True):
            if bound < self.cutoff:
                self._try(topology | {self._listing.action(number)}, self.cutoff)

    def _try(self, topology: Topology, cutoff: float) -> bool:
        """One without a cut-off becomes the solver's incumbent."""
        self._budget.spend()
        if self._budget.spent:
            raise _Unfinished
        cost = self._solver.attempt(topology, cutoff)
        if cost < self.cutoff and self._grid.is_intact(0, topology):
            self.best, self.cutoff = topology, cost - noise(cost)
        if cost < cutoff == math.inf:
            self._solver.keep(spare=0)
        return cost < math.inf
