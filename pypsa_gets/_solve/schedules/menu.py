"""A few topologies that serve a horizon well between them, found on a sample of its hours."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import combinations, islice

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.topology.actions import Topology, with_state
from pypsa_gets._grid.topology.catalogue import states
from pypsa_gets._solve.point import noise
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.schedules.horizon import Horizon
from pypsa_gets._solve.schedules.standing import improve_standing
from pypsa_gets._solve.schedules.table import CostTable, with_one_less
from pypsa_gets._solve.settings import SETTINGS

Menu = tuple[int, ...]  # rows of a table of costs
Judge = Callable[[Array], Array]  # from menus × entries to the cost of each menu

_LEAST_SAMPLE = 48  # hours
_HOURS_A_SECOND = 4  # of a sample that a core gets through, with all the work on it
_MOST_CANDIDATES = 120
_MOST_LISTED = 400  # topologies, up to which all may be priced
_ROUNDS = 3


def every_topology(horizon: Horizon) -> list[Topology] | None:
    """None unless pricing all in every hour is about as quick as a search."""
    grid, most = horizon.opf.grid, min(_MOST_LISTED, round(horizon.trials))
    rules, found = grid.rules, [grid.rules.start]
    room = math.inf if rules.max_actions is None else rules.max_actions
    for site in np.flatnonzero(grid.controllable).tolist():
        own = list(islice(states(grid, site), most + 1))
        bases = [topology for topology in found if rules.actions(topology) < room]
        found += [with_state(base, site, state) for state in own for base in bases]
        if len(found := list(dict.fromkeys(found))) > most:
            return None
    return sorted(found, key=rules.actions)


def sample_hours(horizon: Horizon, budget: Budget, among: Array | None = None) -> Array:
    """One at random from each of some equal stretches, so that no time of day is favoured."""
    count = max(round(SETTINGS.sample_hours * horizon.pace), _LEAST_SAMPLE)
    in_time = _HOURS_A_SECOND * horizon.pace * budget.seconds * horizon.workers.processes
    count = count if horizon.is_short else round(min(count, max(in_time, _LEAST_SAMPLE / 4)))
    among = np.arange(horizon.hours) if among is None else among
    edges = np.linspace(0, len(among), min(count, len(among)) + 1).astype(int)
    return among[np.random.default_rng(horizon.options.seed).integers(edges[:-1], edges[1:])]


def best_menu(judge: Judge, rows: int, count: int, start: Menu = (), most: int = 0) -> Menu:
    """`count` of the rows after the first: the best of up to `most` menus, or greedy and swaps."""
    others, count = range(1, rows), min(count, rows - 1)

    def best(menus: Iterable[Menu]) -> tuple[Menu, float]:
        listed = list(menus)
        costs = judge(np.array(listed, dtype=int))
        first = int(np.argmax(costs <= costs.min() + noise(costs.min()) / 4))
        return listed[first], float(costs[first])

    if math.comb(len(others), count) <= max(most, 1):
        return best(combinations(others, count))[0]
    menu, cost = best([start])
    while len(menu) < count:
        menu, cost = best((*menu, row) for row in others if row not in menu)
    while True:
        rests = combinations(menu, count - 1)
        other, less = best((*rest, row) for rest in rests for row in others if row not in menu)
        if not less + noise(less) < cost:
            return menu
        menu, cost = other, less


def search_hours(
    hints: Sequence[Topology], trials: float, table: CostTable, budget: Budget
) -> list[tuple[Topology, float]]:
    """By hour: the best topology found and its cost, or NaN if the time ran out."""
    found: list[tuple[Topology, float]] = []
    for hour in table.hours:
        if budget.seconds <= 0:
            return found + [(hints[0], math.nan)] * (len(table.hours) - hour)
        share = budget.part(1 / (len(table.hours) - hour), trials + len(hints))
        best = table.search(hour, [*(last for last, _ in found[-1:]), *hints], share)
        found.append((best, table.rows[hour][best]))
    return found


def hourly_optima(
    horizon: Horizon, hints: Sequence[Topology], trials: float, budget: Budget
) -> tuple[list[Topology], Array]:
    spans, found = horizon.spans(), []
    jobs = [(span, partial(search_hours, hints, trials)) for span in spans]
    for span, own in zip(spans, horizon.run(jobs, budget), strict=True):
        found += own or [(hints[0], math.nan)] * (span.stop - span.start)
    return [topology for topology, _ in found], np.array([cost for _, cost in found])


def bearable(costs: Array) -> Array:
    """With a cost in place of infinity and NaN that outweighs all the others."""
    is_known = np.isfinite(costs)
    dearest = np.abs(np.where(is_known, costs, 0.0)).max(axis=0)
    return np.where(is_known, costs, 2 * dearest.sum() + 1)


class Candidates:
    """Topologies with their `costs` in each hour of a sample. The first is the starting one."""

    def __init__(self, sample: Horizon, hints: Sequence[Topology], budget: Budget) -> None:
        self.sample, rules = sample, sample.opf.grid.rules
        self.topologies: list[Topology] = []
        self.costs = np.zeros((0, sample.hours))
        self.blocks = np.arange(sample.hours)  # the first of hours that share a topology
        hints = list(dict.fromkeys([rules.start, *hints]))
        self.add(hints, budget)
        optima, least = hourly_optima(sample, hints, sample.trials / 2, budget.part(0.4))
        worth = defaultdict[Topology, float](float)
        savings = np.subtract(*bearable(np.stack([self.costs[0], least])))
        for topology, saving in zip(optima, savings.tolist(), strict=True):
            worth[topology] += max(saving, 0.0)
            for fewer in with_one_less(rules, topology):
                worth[fewer] += max(saving, 0.0) / 4
        count = min(round(sample.trials / 2), _MOST_CANDIDATES)
        self.add(sorted(worth, key=lambda topology: -worth[topology])[:count], budget)

    def add(self, topologies: Iterable[Topology], budget: Budget) -> None:
        new = [own for own in dict.fromkeys(topologies) if own not in self.topologies]
        # In batches that double, so that a deadline leaves whole rows.
        while new and (budget.seconds > 0 or not self.topologies):
            size = max(len(self.topologies), 4) if budget.timed else len(new)
            self.costs = np.vstack([self.costs, self.sample.price(new[:size], budget)])
            self.topologies, new = self.topologies + new[:size], new[size:]

    def menu(self, count: int, budget: Budget, rounds: int = _ROUNDS) -> list[Topology]:
        """The best so many, if each block takes its cheapest of them or the starting topology."""
        menu = self._choose(count)
        for done in range(rounds):
            costs = bearable(self.costs)
            ceilings = [costs[[0, *(k for k in menu if k != own)]].min(axis=0) for own in menu]
            has_news = self._improve(menu, ceilings, budget.part(1 / (rounds - done)))
            menu = self._choose(count, menu)
            if not has_news:
                break
        rules, before = self.sample.opf.grid.rules, None
        while menu != before:  # no entry keeps an action that saves nothing
            self.add(
                (t for row in menu for t in with_one_less(rules, self.topologies[row])), budget
            )
            before, menu = menu, self._choose(count, menu)
        return [self.topologies[row] for row in menu]

    def singles(self, count: int, starts: int, budget: Budget) -> list[Topology]:
        """The best so many to keep through all hours, after a search from some of them."""
        costs = bearable(np.vstack([self.costs, np.full(self.sample.hours, math.inf)]))
        best = np.argsort(costs[:-1].sum(axis=1), kind="stable")[:starts].tolist()
        rows = list(dict.fromkeys([*best, 0] if starts > 1 else best))
        self._improve(rows, [costs[-1]] * len(rows), budget)
        order = np.argsort(bearable(self.costs).sum(axis=1), kind="stable")
        return [self.topologies[row] for row in order[:count]]

    def _choose(self, count: int, start: Menu = ()) -> Menu:
        costs = np.add.reduceat(bearable(self.costs), self.blocks, axis=1)
        actions = np.array(list(map(self.sample.opf.grid.rules.actions, self.topologies)))
        fees = 2 * noise(costs.min(axis=0).sum()) * actions

        def judge(menus: Array) -> Array:
            totals = [costs[[0, *menu]].min(axis=0).sum() for menu in menus.tolist()]
            return np.asarray(totals + fees[menus].sum(axis=1))

        return best_menu(judge, len(costs), count, start)

    def _improve(self, rows: Sequence[int], ceilings: Sequence[Array], budget: Budget) -> bool:
        sample, known = self.sample, len(self.topologies)
        trials = sample.hours * sample.trials / 4
        jobs = [
            (slice(0, sample.hours), partial(improve_standing, self.topologies[row], own, trials))
            for row, own in zip(rows, ceilings, strict=True)
        ]
        for topology, costs in filter(None, sample.run(jobs, budget)):
            if topology not in self.topologies:
                self.topologies.append(topology)
                self.costs = np.vstack([self.costs, costs])
        return len(self.topologies) > known
