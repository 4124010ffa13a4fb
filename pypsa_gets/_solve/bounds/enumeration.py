"""Prove a topology optimal by trying every other, where there are few enough.

Most are not even solved. The duals of a topology bound the cost of each with one action more, and
only those whose bound lies below the best cost get a trial.
"""

import math
from dataclasses import replace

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

_MOST_LISTED = 3_000_000
_BOUNDS_PER_TRIAL = 100  # that take as long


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
    solver = HourSolver(problem.opf)
    if not solver.hours.is_complete:
        return
    solver.load(0)
    solver.refine(problem.options.gap * abs(problem.cost) / 10)
    tree = _Tree(solver, problem.point.schedule[0], problem.cost + solver.error, budget)
    try:
        tree.explore(
            problem.opf.grid.rules.start, 0, problem.opf.grid.rules.max_actions or math.inf
        )
        is_proof = not solver.failures
    except _Unfinished:
        is_proof = False
    problem.was_searched = True
    problem.dispatch(Decisions((tree.best,)))
    if is_proof:
        problem.prove(tree.cutoff - solver.error)
    problem.log("Tried every topology" if is_proof else "Tried some topologies")


class _Tree:
    """Sites act in a fixed order, with those that have the most actions last."""

    def __init__(self, solver: HourSolver, best: Topology, cost: float, budget: Budget) -> None:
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
        is_solved = self._try(topology, math.inf)
        if self._solver.made_island or not room or first == len(self._order):
            return
        if room > 1:
            for place in range(first, len(self._order)):
                more = topology | {listing.action(self._order[place])}
                self.explore(more, len(starts) + self._next_site[place], room - 1)
            return
        chosen = self._order[first:]
        self._budget.spend(len(chosen) / _BOUNDS_PER_TRIAL)
        bounds = self._ranking.bounds(chosen) if is_solved else np.full(len(chosen), -np.inf)
        self._try_each(topology, chosen[bounds < self.cutoff], bounds[bounds < self.cutoff])

    def _try_each(self, topology: Topology, chosen: Array, bounds: Array) -> None:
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
            self._solver.keep()
        return cost < math.inf
