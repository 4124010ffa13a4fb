"""Branch and bound over groups of sites, which tightens the bound where few actions are allowed.

A relaxed site has every angle offset that it could give and none of its constraints. So one LP with
some groups relaxed bounds every topology that acts within those groups alone. A node says how many
actions fall in each group. The lowest node is divided until its groups are single sites, whose
states are then tried one by one.
"""

import heapq
import math
from itertools import count
from typing import NamedTuple

import numpy as np

from pypsa_gets._grid.topology.actions import UNTOUCHED, Topology
from pypsa_gets._grid.topology.catalogue import states
from pypsa_gets._model.opf import Opf
from pypsa_gets._solve.dispatch.switched import SwitchedLP
from pypsa_gets._solve.point import noise
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.runtime.budget import Budget

_MOST_DEPTH = 12
_UNDER_OUTAGES = 1000  # times the work, since the intact grid bounds little
_REPORT_EVERY = 200  # nodes


class _Group(NamedTuple):
    """A stretch of the sites in their order of merit, and the most actions that fall in it."""

    start: int
    stop: int
    actions: int

    @property
    def size(self) -> int:
        return self.stop - self.start


class _Unfinished(Exception):
    pass


def site_sets(opf: Opf) -> float:
    """In how many ways the actions can be placed; infinity where the method does not apply."""
    rules, sites = opf.grid.rules, int(opf.grid.controllable.sum())
    depth = min(sites, rules.max_actions or sites)
    is_plain = opf.snapshots == 1 and not (
        opf.has_directed_devices or opf.program.integer.any() or opf.has_remedies
    )
    applies = is_plain and not (rules.start or rules.couple_snapshots) and depth <= _MOST_DEPTH
    return (
        math.comb(sites, depth) * (_UNDER_OUTAGES if opf.is_secure else 1) if applies else math.inf
    )


def branch_and_bound(problem: Problem, budget: Budget) -> None:
    """Improve the best point and the bound, as far as the effort goes."""
    lp = SwitchedLP.around(problem.opf, problem.options, problem.point)
    # Outage rows hold for one topology, so only the leaves have them.
    inner = (
        SwitchedLP.around(problem.opf.intact(), problem.options, problem.point)
        if lp.outages
        else lp
    )
    inner.breakers.relax([])
    if lp.switch_to(problem.point.schedule):
        _Tree(problem, lp, inner, budget).explore()


class _Tree:
    def __init__(self, problem: Problem, lp: SwitchedLP, inner: SwitchedLP, budget: Budget) -> None:
        self.inner = inner
        self.problem, self.lp, self.budget, self.grid = problem, lp, budget, lp.grid
        self.best = lp.schedule
        self.cutoff = lp.cost - noise(lp.cost)
        self.sites: list[int] = np.flatnonzero(self.grid.controllable).tolist()
        self._elements = self.grid.sites.join(0, np.diff(self.grid.elements.first))
        self._nodes: list[tuple[float, int, Topology, tuple[_Group, ...]]] = []
        self._numbers = count()

    def explore(self) -> None:
        everything = _Group(0, len(self.sites), self.grid.rules.max_actions or len(self.sites))
        bound = -math.inf
        try:
            self.inner.switch_to((UNTOUCHED,))  # every trial is then a few actions away
            self.sites.sort(key=lambda site: self._cost(UNTOUCHED, [site], math.inf))
            self._push(bound, UNTOUCHED, [everything])
            while self._nodes and self._nodes[0][0] < self.cutoff:
                bound, number, decided, groups = heapq.heappop(self._nodes)
                if number % _REPORT_EVERY == 0 or self.problem.is_close(self.cutoff, bound):
                    self.problem.prove(bound - self.lp.error)
                self._divide(bound, decided, groups)
            bound = math.inf
        except _Unfinished:
            pass
        self.inner.breakers.relax([])
        if self.lp.switch_to(self.best):
            self.problem.adopt(self.lp)
        self.problem.prove(min(bound, self.cutoff) - self.lp.error)

    def _divide(self, bound: float, decided: Topology, groups: tuple[_Group, ...]) -> None:
        group = max(groups, key=lambda g: (g.size, -self._elements[self.sites[g.start]]))
        others = [other for other in groups if other is not group]
        if group.size == 1:
            for state in states(self.grid, self.sites[group.start]):
                self._push(bound, decided | state, others)
            return
        middle = group.start + max(group.size // 3, 1)
        for actions in range(group.actions + 1):
            first = _Group(group.start, middle, actions)
            second = _Group(middle, group.stop, group.actions - actions)
            if first.actions <= first.size and second.actions <= second.size:
                self._push(bound, decided, [*others, first, second])

    def _push(self, bound: float, decided: Topology, groups: list[_Group]) -> None:
        parts: list[_Group] = []
        for group in groups:
            if group.actions >= group.size:
                parts += [_Group(k, k + 1, 1) for k in range(group.start, group.stop)]
            elif group.actions:
                parts.append(group)
        relaxed = [site for part in parts for site in self.sites[part.start : part.stop]]
        cost = self._cost(decided, relaxed, self.cutoff)
        if cost >= self.cutoff:
            return
        if parts:
            heapq.heappush(self._nodes, (max(cost, bound), next(self._numbers), decided, (*parts,)))
        elif self.grid.is_intact(0, decided):
            self.best, self.cutoff = (decided,), cost - noise(cost)
            self.problem.reach(cost)

    def _cost(self, decided: Topology, relaxed: list[int], cutoff: float) -> float:
        if self.budget.spent or self.problem.is_close(self.cutoff):
            raise _Unfinished
        self.budget.spend()
        self.inner.breakers.relax(relaxed)
        lp = self.inner if relaxed else self.lp
        cost = lp.cost_of((decided,), cutoff)
        if not (lp.is_certain and lp.is_thorough):
            raise _Unfinished
        return cost
