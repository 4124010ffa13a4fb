"""The cost of each hour under each topology, found on the kernel when it is first asked for."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.outages.contingencies import Playbook
from pypsa_gets._grid.topology.actions import Action, Topology, with_state
from pypsa_gets._grid.topology.rules import Rules
from pypsa_gets._model.opf import Opf
from pypsa_gets._solve.dispatch.cheapest import dispatch
from pypsa_gets._solve.kernel.compiled.state import FAILED
from pypsa_gets._solve.kernel.solver import HourSolver
from pypsa_gets._solve.point import Decisions, Options, noise
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.search.remedies import drop_idle_remedies
from pypsa_gets._solve.search.topology import TopologySearch
from pypsa_gets._solve.settings import SETTINGS

_PATIENCE = 12  # rounds of the hourly search without a gain
_KEPT_PLAYBOOKS = 3  # of an hour, beside the given one, to try with each new topology


def with_action(topology: Topology, action: Action) -> Topology:
    return with_state(topology, action.site, frozenset([action]))


def with_one_less(rules: Rules, topology: Topology) -> list[Topology]:
    """Each with one site put back as it starts."""
    sites = sorted({action.site for action in topology ^ rules.start})
    return [with_state(topology, site, rules.start) for site in sites]


class CostTable:
    """`rows` has, by hour, what is known. A topology that cannot be used costs infinity.

    Where curative switching is allowed, a cost is that under the best playbook tried so far.
    """

    def __init__(self, opf: Opf, given: Decisions, options: Options, seed: Sequence[int]) -> None:
        self.opf, self.grid, self.hours = opf, opf.grid, range(opf.snapshots)
        self.rows: list[dict[Topology, float]] = [{} for _ in self.hours]
        self.rng = np.random.default_rng(seed)
        self.can_cure = opf.is_secure and opf.grid.security.can_switch
        program = opf.program.tightened(opf.balance[opf.balance >= 0])  # bounds cost less than rows
        self.solver = solver = HourSolver(replace(opf, program=program), given.held)
        if program.quadratic.any():
            solver.load(0)
            solver.refine(options.gap * abs(solver.attempt(given.schedule[0])) / 10)
        self._given, self._options = given, options
        self._playbooks: dict[tuple[int, Topology], Playbook] = {}
        self._favourites: list[list[Playbook]] = [[] for _ in self.hours]
        self._cured: set[tuple[int, Topology]] = set()
        self._is_allowed: dict[tuple[int, Topology], bool] = {}

    def price(self, hour: int, topologies: Iterable[Topology], budget: Budget) -> int:
        """Fill some cells of a row, and count the new ones."""
        row, solver = self.rows[hour], self.solver
        new = [topology for topology in dict.fromkeys(topologies) if topology not in row]
        given = list(self._given.playbooks[hour : hour + 1])
        playbooks = [{}, *filter(None, given + self._favourites[hour])]
        for topology in new:
            row[topology] = math.inf
            if not self.allows(hour, topology):
                continue
            if solver.snapshot != hour:
                solver.load(hour)
            for playbook in playbooks:
                cost = solver.attempt(topology, row[topology], playbook)
                if cost < solver.cost:  # good topologies are alike, so the next is near the best
                    solver.keep()
                elif solver.status == FAILED:
                    cost = self._by_lp(hour, topology, playbook)
                self._record(hour, topology, cost, playbook)
            budget.spend(len(playbooks))
        return len(new)

    def columns(self, topologies: Sequence[Topology], hours: Array, budget: Budget) -> Array:
        """Topologies × the given hours, with NaN where the time ran out."""
        for hour in np.sort(hours).tolist():
            if budget.seconds > 0:
                self.price(hour, topologies, budget)
        rows = [self.rows[hour] for hour in hours.tolist()]
        cells = [row.get(topology, math.nan) for topology in topologies for row in rows]
        return np.reshape(cells, (len(topologies), len(rows)))

    def playbook(self, hour: int, topology: Topology) -> Playbook:
        return self._playbooks.get((hour, topology), {})

    def allows(self, hour: int, topology: Topology) -> bool:
        key, rules = (self.grid.layout_of[hour], topology), self.grid.rules
        if key not in self._is_allowed:
            is_few = rules.max_actions is None or rules.actions(topology) <= rules.max_actions
            self._is_allowed[key] = is_few and (
                self.grid.is_intact(hour, topology)
                if rules.min_branches_per_busbar > 1
                else all(map(self.grid.can_make, topology))  # the kernel finds islands
            )
        return self._is_allowed[key]

    def search(self, hour: int, hints: Sequence[Topology], budget: Budget) -> Topology:
        """The best topology that the hourly search finds, which is priced."""
        self.price(hour, hints, budget)
        best = min(hints, key=self.rows[hour].__getitem__)
        if budget.spent or not self._stand_at(hour, best):
            return best
        self._search.run(budget, patience=_PATIENCE)
        self._take(hour)
        return self.solver.topology

    def additions(self, hour: int, topology: Topology, count: int, budget: Budget) -> list[Action]:
        """The further actions that promise most, which are priced."""
        self.price(hour, [topology], budget)
        if not self._stand_at(hour, topology):
            return []
        actions = list(islice(self._search.ranked(), count))
        budget.spend(SETTINGS.ranking_trials)
        self.price(hour, [with_action(topology, action) for action in actions], budget)
        return actions

    def cure(self, hour: int, topology: Topology, budget: Budget) -> bool:
        """Search a cell's playbook, once. Returns whether that made it cheaper."""
        if not self.can_cure or (hour, topology) in self._cured or budget.spent:
            return False
        self._cured.add((hour, topology))
        self.price(hour, [topology], budget)
        if not self._stand_at(hour, topology):
            return False
        while self._search.cure(budget):
            pass
        drop_idle_remedies(self.solver, self.solver.cost + noise(self.solver.cost))
        return self._take(hour)

    @cached_property
    def _search(self) -> TopologySearch:
        return TopologySearch(self.solver, self.rng)

    def _stand_at(self, hour: int, topology: Topology) -> bool:
        if self.rows[hour][topology] == math.inf:
            return False
        if self.solver.snapshot != hour:
            self.solver.load(hour)
        return self.solver.move_to(topology, playbook=self.playbook(hour, topology))

    def _take(self, hour: int) -> bool:
        """Record the solver's incumbent, and try its playbook with later topologies."""
        solver, favourites = self.solver, self._favourites[hour]
        if solver.playbook and solver.playbook not in favourites:
            favourites[:] = [solver.playbook, *favourites][:_KEPT_PLAYBOOKS]
        return self._record(hour, solver.topology, solver.cost, solver.playbook)

    def _record(self, hour: int, topology: Topology, cost: float, playbook: Playbook) -> bool:
        if is_cheaper := cost + noise(cost) < self.rows[hour].setdefault(topology, math.inf):
            self.rows[hour][topology] = cost
            if playbook or (hour, topology) in self._playbooks:
                self._playbooks[hour, topology] = playbook
        return is_cheaper

    def _by_lp(self, hour: int, topology: Topology, playbook: Playbook) -> float:
        if not self.grid.is_intact(hour, topology):
            return math.inf
        span = slice(hour, hour + 1)
        playbooks = (playbook,) if self.opf.is_secure else ()
        decisions = Decisions((topology,), None, self._given.during(span).held, playbooks)
        point = dispatch(self.opf.select(span, fixed_values(self.opf)), decisions, self._options)
        return point.cost if point else math.inf


def fixed_values(opf: Opf) -> Array:
    """By column. Only fixed columns reach into another hour."""
    return np.where(opf.program.lower == opf.program.upper, opf.program.lower, 0.0)
