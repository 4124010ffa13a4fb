"""Branch and bound over sites, which proves optimality where few actions are allowed.

A loose site has every angle offset that it could give, and none of its constraints. So one LP
with k loose sites bounds every topology that acts at those sites alone.
"""

import math
from collections.abc import Iterator
from itertools import combinations

from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.rules import UNTOUCHED, Action, Topology
from pypsa_gets._model.block import Block
from pypsa_gets._solve.effort import Effort
from pypsa_gets._solve.point import noise
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.warm import LOOSE, WarmLP

_MOST_DEPTH = 12


class _Unfinished(Exception):
    pass


def site_sets(block: Block) -> float:
    """How many LPs the first level takes; infinity where the method does not apply."""
    grid = block.grid
    sites = int(grid.controllable.sum())
    depth = min(sites, grid.rules.max_actions or sites)
    is_plain = block.snapshots == 1 and not (grid.has_vids or block.program.integer.any())
    applies = (
        is_plain and not (grid.rules.start or grid.rules.couple_snapshots) and depth <= _MOST_DEPTH
    )
    return math.comb(sites, depth) if applies else math.inf


def enumerate_sites(problem: Problem, effort: Effort) -> None:
    """Improve the best point and the bound, as far as the effort goes."""
    if lp := problem.warm():
        _Tree(problem, lp, effort).explore()


class _Tree:
    def __init__(self, problem: Problem, lp: WarmLP, effort: Effort) -> None:
        self.problem, self.lp, self.effort, self.grid = problem, lp, effort, lp.grid
        self.best = lp.schedule
        self.cutoff = lp.cost - noise(lp.cost)

    def explore(self) -> None:
        sites = self.grid.controllable.nonzero()[0].tolist()
        depth = min(len(sites), self.grid.rules.max_actions or len(sites))
        bound = -math.inf
        try:
            self.lp.move_to((UNTOUCHED,))  # every trial is then a few actions away
            bounded = [
                (self._cost(UNTOUCHED, chosen), chosen) for chosen in combinations(sites, depth)
            ]
            for bound, chosen in sorted(bounded):
                if bound >= self.cutoff:
                    break
                self._branch(UNTOUCHED, tuple(sorted(chosen, key=self._states_at)))
            bound = math.inf
        except _Unfinished:
            pass
        if self.lp.move_to(self.best):
            self.problem.adopt(self.lp)
        self.problem.prove(min(bound, self.cutoff) - self.lp.error)

    def _cost(self, decided: Topology, loose: tuple[int, ...]) -> float:
        if self.effort.spent or self.problem.proven:
            raise _Unfinished
        self.effort.spend()
        cost = self.lp.cost_of((decided | {Action(site, LOOSE) for site in loose},), self.cutoff)
        if not self.lp.is_certain:
            cost = self.lp.cost_of((decided | {Action(site, LOOSE) for site in loose},))
        if not self.lp.is_certain:
            raise _Unfinished
        return cost

    def _branch(self, decided: Topology, loose: tuple[int, ...]) -> None:
        for state in _states(self.grid, loose[0]):
            topology = decided | state
            cost = self._cost(topology, loose[1:])
            if cost >= self.cutoff:
                continue
            if loose[1:]:
                self._branch(topology, loose[1:])
            elif self.grid.is_intact(0, topology):
                self.best, self.cutoff = (topology,), cost - noise(cost)
                self.problem.note(cost)

    def _states_at(self, site: int) -> int:
        return (
            len(self.grid.elements.at(site - self.grid.branch_count))
            if site >= self.grid.branch_count
            else 0
        )


def _states(grid: Grid, site: int) -> Iterator[Topology]:
    yield UNTOUCHED
    if site < grid.branch_count:
        yield frozenset([Action(site)])
        return
    others = grid.elements.at(site - grid.branch_count)[1:]
    for size in range(1, len(others) + 1):
        for members in combinations(others, size):
            if grid.elements.branch[members[0]] >= 0:
                yield frozenset([Action(site, members)])
