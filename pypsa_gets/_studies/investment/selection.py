"""The best plan, a bound on every other, and the best plan of each number of devices."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations, islice

import numpy as np

from pypsa_gets._model.building import Plan
from pypsa_gets._model.lp.program import Program
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._studies.investment.benders import Benders, Row
from pypsa_gets._studies.investment.convex import ConvexCost
from pypsa_gets._studies.investment.operation import System

# Without a time limit the effort is counted, so that a run repeats exactly. A round counts the
# coefficients of its master problem, and so many for each snapshot that it solves.
_WORK = 700_000
_SNAPSHOT_WORK = 1.5
_SEARCHED_WORK = 100  # where each takes a search
_LEAST_WORK = 2000
ENUMERATED_UP_TO = 40_000  # plans × coefficients of their LPs, where no cut is a proof
_SMALLEST_LP = 200  # coefficients; anything smaller takes as long
_FAILURES = 8  # plans in a row that gain nothing, after which estimates are looked at no further
_SMALL_PLANS = 8  # up to this many devices, each number gets a search of its own
_CURVE_WORK = 130_000  # a longer curve leaves out some numbers


@dataclass
class Selection:
    """`units` gives each item the number of its project, or else one of its own."""

    system: System
    rules: Program
    units: Sequence[int]
    count: int | None
    gap: float
    bound: float = math.inf  # on the net saving over the snapshots
    is_exhaustive: bool = False
    was_cut_short: bool = False
    main: Benders = field(init=False)

    def __post_init__(self) -> None:
        self.main = Benders(self.system, self.rules, self.system.cost)
        self.bound = self.main.bound

    @property
    def best(self) -> Plan:
        return self.main.best() or frozenset()

    @property
    def is_proven(self) -> bool:
        return self._is_close(self.bound, self.main.net(self.best))

    def run(self, effort: Budget) -> None:
        main, seconds = self.main, effort.seconds
        if main.operation.is_convex:
            self._prove(main, effort.with_trials(_WORK))
            self.bound = main.bound
        elif (plans := self._few_plans()) is not None:
            self._enumerate(plans, effort)
        else:
            self._bound(effort.part(0.2))
            self._start(effort.part(0.3))
            self._search(None, effort.with_trials(_WORK))
        self.was_cut_short = effort.seconds <= 0.05 * seconds < math.inf

    def complete(self, everything: Plan, effort: Budget) -> None:
        """Solve the plans that the tables need: without each device, with all, and the curve's."""
        self._prune(effort)
        self.main.operation.value([everything], everything, effort)
        self._fill_curve(effort)
        self._prune(effort)

    def curve(self) -> list[Plan]:
        """The best that is known of each number of devices, and the best of all among them."""
        best = self.best
        sizes = {len(plan) for plan in self.main.operation.costs if len(plan) <= self._longest}
        plans = (best if size == len(best) else self.main.best(size) for size in sorted(sizes))
        return [plan for plan in plans if plan is not None]

    @property
    def _longest(self) -> int:
        """One more than the best shows what the next device would add."""
        return min(len(self.best) + 1, self.count or len(self.units))

    def _fill_curve(self, effort: Budget) -> None:
        """Take the least missed devices off the best plan one by one. Search if they are few."""
        most = self._longest
        main, best, effort = self.main, self.best, effort.with_trials(_WORK / 4)
        operation, chain, plan = main.operation, [], best
        losses = {k: main.net(best - {k}) for k in best if best - {k} in operation.costs}
        for k in sorted(best, key=lambda k: -losses.get(k, 0.0)):
            plan = frozenset(other for other in plan if self.units[other] != self.units[k])
            chain.append(plan)
        work = operation.snapshots * (_SNAPSHOT_WORK if operation.is_convex else _SEARCHED_WORK)
        operation.value(chain[:: math.ceil(len(chain) * work / _CURVE_WORK) or 1], best, effort)
        if most > _SMALL_PLANS or self.is_exhaustive:
            return
        for size in (size for size in range(1, most + 1) if size != len(best)):
            share = effort.part(1 / (most + 1 - size))
            if operation.is_convex:
                self._descend(main, [self._count(size)], size, share)
            else:
                self._search(size, share)

    def _prune(self, effort: Budget) -> None:
        """Solve the best plan without each device. If that nets as much, it is the best plan.

        The likely ones go first, since every change of the plan starts the others afresh.
        """
        main, plan = self.main, None
        while plan != (plan := self.best):
            units = [frozenset(k for k in plan if self.units[k] == self.units[own]) for own in plan]
            doubtful, operation = units, main.operation
            while doubtful and operation.is_convex:
                best = self.best
                enough = main.net(best) - self.system.noise
                doubtful = [
                    own for own in doubtful if own <= best and main.promise(best - own) > enough
                ]
                operation.value((best - own for own in doubtful), best, effort)
                known = (own for own in doubtful if best - own in operation.costs)
                doubtful = [
                    own for own in known if self.best != best and main.net(best - own) > enough
                ]
            if plan == self.best:
                operation.value(
                    [*(plan - {k} for k in plan), *(plan - own for own in units)], plan, effort
                )

    def _prove(self, benders: Benders, effort: Budget) -> None:
        """Most of the effort goes into the bound, and the rest into the best plan's cheap items."""
        benders.relax(effort.part(0.5))
        if not self._descend(benders, [], None, effort.part(0.7)):
            self._descend(benders, benders.like(benders.best() or frozenset()), None, effort)
            self._descend(benders, [], None, effort)

    def _descend(
        self,
        benders: Benders,
        rows: list[Row],
        size: int | None,
        effort: Budget,
        patience: float = math.inf,
    ) -> bool:
        """Visit the master's plans until too many in a row gain nothing. True if none is left."""
        failures = 0
        while not effort.spent and failures < patience:
            best = benders.best(size)
            reached = -math.inf if best is None else benders.net(best)
            if not rows and self._is_close(benders.bound, reached):
                return True
            effort.spend(self._work(benders))
            if not benders.step(rows, best, self.gap, effort):
                return True
            failures = failures + 1 if benders.best(size) == best else 0
        return False

    def _search(self, size: int | None, effort: Budget) -> None:
        """Estimates hold only near their plan, so the master goes a few devices from the best."""
        main, radius, units = self.main, 1, np.array(self.units)
        weights = 1 / np.bincount(units, 1 / np.bincount(main.menu.device)[main.menu.device])[units]
        while radius <= 3 and not effort.spent and not (size is None and self.is_proven):
            centre = main.best(size) or main.best(size and size - 1) or frozenset()
            main.visit(centre)
            away = {k: -weight if k in centre else weight for k, weight in enumerate(weights)}
            near = (away, -math.inf, radius - weights[list(centre)].sum() + 1e-6)
            rows = [near] if size is None else [near, self._count(size)]
            self._descend(main, rows, size, effort, _FAILURES)
            if radius == 3 and main.best(size) in (centre, None):
                self._try_neighbours(centre, size, effort)
            radius = radius + 1 if main.best(size) in (centre, None) else 1

    def _try_neighbours(self, centre: Plan, size: int | None, effort: Budget) -> None:
        """An estimate can be too low, since a device changes the flows that it was made for."""
        main, level, sets = self.main, self.main.menu.level, dict[tuple[int, int], set[int]]()
        for k, unit in enumerate(self.units):
            sets.setdefault((unit, level[k]), set()).add(k)
        bases = (centre, main.best(len(centre) - 1) or frozenset())
        plans = dict.fromkeys(base | added for base in bases for added in sets.values())
        new = [p for p in plans if size in (None, len(p)) and p not in main.operation.bounds]
        for plan in sorted(filter(main.allows, new), key=main.promise, reverse=True)[:_FAILURES]:
            if not effort.spent:
                effort.spend(self._work(main))
                main.visit(plan)

    @staticmethod
    def _work(benders: Benders) -> float:
        each = _SNAPSHOT_WORK if benders.operation.is_convex else _SEARCHED_WORK
        return max(benders.size + each * benders.operation.snapshots, _LEAST_WORK)

    def _start(self, effort: Budget) -> None:
        """From the best ratings and SSSCs for the grid with no VID and no switching."""
        if held := self.system.modelled(ConvexCost.held, effort):
            benders = Benders(held, self.rules, held.cost)
            self._prove(benders, effort.with_trials(_WORK / 2))
            if not effort.stop.requested:
                self.main.visit(benders.best() or frozenset())

    def _bound(self, effort: Budget) -> None:
        relaxed = self.system.modelled(ConvexCost.relaxed, effort)
        if relaxed and not any(window.has_guessed_ranges for window in relaxed.windows):
            benders = Benders(relaxed, self.rules, self.system.cost)
            self._prove(benders, effort.with_trials(_WORK / 8))
            self.bound = min(self.bound, benders.bound)

    def _enumerate(self, plans: list[Plan], effort: Budget) -> None:
        main, bounds = self.main, self.main.operation.bounds
        for plan in plans:
            if effort.seconds > 0:
                main.visit(plan)
        if set(plans) <= bounds.keys():
            self.is_exhaustive, prices = True, main.menu.cost
            least = min(bounds[plan] + prices[list(plan)].sum() for plan in plans)
            self.bound = min(self.bound, self.system.cost - least)
        if not self.is_proven:
            self._bound(effort)

    def _few_plans(self) -> list[Plan] | None:
        """All that are allowed, unless they are too many to solve."""
        count, windows = len(self.main.menu), self.system.windows
        size = sum(max(w.static.size, _SMALLEST_LP * w.static.snapshots) for w in windows)
        most = ENUMERATED_UP_TO // size

        def allowed() -> Iterator[Plan]:
            for length in range(min(self.count or count, count) + 1):
                if math.comb(count, length) > 50 * most:  # too many even to look through
                    yield from [frozenset()] * (most + 1)
                yield from filter(
                    self.main.allows, map(frozenset, combinations(range(count), length))
                )

        plans = list(islice(allowed(), most + 1))
        return plans if len(plans) <= most else None

    def _count(self, size: int) -> Row:
        return dict.fromkeys(range(len(self.main.menu)), 1.0), size, size

    def _is_close(self, bound: float, net: float) -> bool:
        return bound - net <= max(self.gap * abs(bound), self.system.noise)
