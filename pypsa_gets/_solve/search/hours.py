"""Search independent hours in turn, each from the topologies that paid in the others."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.topology.actions import Schedule, Topology
from pypsa_gets._model.opf import Opf
from pypsa_gets._solve import notes
from pypsa_gets._solve.kernel.solver import HourSolver
from pypsa_gets._solve.point import Decisions, noise
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.search.remedies import drop_idle_remedies
from pypsa_gets._solve.search.smoothing import smooth
from pypsa_gets._solve.search.topology import TopologySearch
from pypsa_gets._solve.settings import SETTINGS

_FIRST_HOUR = 3  # times the others' share, since it has no neighbour to start from
_FIRST_PASS = 0.9  # of the budget
_SCOUT = 0.4  # of that pass, for a first hour whose answer must serve the others


class HourlySearch:
    """The devices that `start` holds keep their settings. An infeasible hour stays as it is.

    Attributes
    ----------
    costs
        By snapshot, of the decisions so far; infinite until it has been looked at.
    notes
        What the result must say, and for how many snapshots.
    """

    def __init__(self, opf: Opf, start: Decisions, seed: int = 0) -> None:
        # The search needs no duals of rows, and bounds are cheaper.
        program = opf.program.tightened(opf.balance[opf.balance >= 0])
        self.solver = HourSolver(replace(opf, program=program), start.held)
        self._search = TopologySearch(self.solver, np.random.default_rng(seed))
        self._start, self._schedule = start, list(start.schedule)
        self._playbooks = [start.playbook(t) for t in range(opf.snapshots)]
        self.costs, self._wins = np.full(opf.snapshots, math.inf), Counter[Topology]()
        self.notes = Counter[str]()

    @property
    def decisions(self) -> Decisions:
        return replace(
            self._start, schedule=tuple(self._schedule), playbooks=tuple(self._playbooks)
        )

    def run(
        self,
        budget: Budget,
        hints: Sequence[Schedule] = (),
        targets: Array | None = None,
        patience: float = math.inf,
        weights: Array | None = None,
        reached: Callable[[float], object] = float,
    ) -> None:
        """`targets` are costs that are good enough. A hint of one topology is for every hour.

        The hours share the budget by their `weights`.
        """
        solver, count = self.solver, len(self.costs)
        self._wins.update(hint[0] for hint in hints if len(hint) == 1)
        first_pass, alike = budget.part(_FIRST_PASS if count > 1 else 1.0), []
        weights = np.ones(count) if weights is None else weights.copy()
        weights[0] *= _FIRST_HOUR
        # In a hurry all hours get the favourites first. If none is known, one hour finds some.
        is_hurried = budget.size < SETTINGS.hurried_seconds * count
        scouts = int(is_hurried and not any(self._wins))
        for t in range(count):
            if is_hurried and t == scouts:
                self._offer_favourites(range(t, count), budget)
            if first_pass.seconds <= 0:
                if untried := int(np.isinf(self.costs[t:]).sum()):
                    self.notes[notes.NO_TIME_TO_SEARCH] = untried
                break
            if not self._visit(t):
                self.notes[notes.SEARCH_SKIPPED] += 1
                continue
            alike.append((f"{solver.cost:.8g}", t))
            share = weights[t] / weights[t:].sum()
            share = first_pass.part(max(share, _SCOUT) if t < scouts else share)
            if t and self._playbooks[t - 1]:
                solver.move_to(
                    self._schedule[t - 1], solver.cost - noise(solver.cost), self._playbooks[t - 1]
                )
            others = [hint[t] for hint in hints if len(hint) == count]
            others = [*self._schedule[t - 1 : t], *others, *self._favourites()]
            target = -math.inf if targets is None else targets[t]
            self._search.run(share, others, target, patience, reached)
            self._note(t)
            self._wins[solver.topology] += 1
        best = dict(sorted(alike, key=lambda pair: -self.costs[pair[1]]))
        for mark, t in reversed(alike if count > 1 else []):
            if budget.seconds > 0 and self._visit(t):
                # Hours that cost the same untouched are mostly equal, and then get equal answers.
                others = [self._schedule[best[mark]], *self._schedule[t + 1 : t + 2]]
                self.offer(t, others + self._favourites())
        if budget.seconds > 0:
            self.smooth()
        if solver.failures:
            self.notes[notes.TRIALS_FAILED] = min(solver.failures, count)
        solver.remember()

    def offer(self, snapshot: int, topologies: Sequence[Topology]) -> None:
        """Let the hour that was visited last take the cheapest."""
        if self._search.offer(topologies, Budget()):
            self._search.prune()
            self._note(snapshot)

    def cure(self, budget: Budget) -> None:
        """Choose the curative actions alone."""
        for t in filter(self._visit, range(len(self.costs))):
            self._search.cure(budget.part(1 / (len(self.costs) - t)))
            drop_idle_remedies(self.solver, self.solver.cost + noise(self.solver.cost))
            self._note(t)

    def smooth(self) -> None:
        """Let hours share a topology where that costs nothing."""
        smooth(self.solver.grid.rules, tuple(self._schedule), self.adopt)

    def adopt(self, span: range, topology: Topology) -> bool:
        """Give some hours a topology, unless one of them would cost more."""
        for t in span:
            if self.costs[t] == math.inf:
                return False
            self.solver.load(t)
            ceiling = self.costs[t] + noise(self.costs[t])
            if not self.solver.move_to(topology, ceiling, self._playbooks[t]):
                return False
        self._schedule[span.start : span.stop] = [topology] * len(span)
        return True

    def _offer_favourites(self, hours: range, budget: Budget) -> None:
        """They give most of the saving, so every hour gets them before any is searched."""
        for t in hours:
            if budget.seconds > 0 and self._visit(t):
                self._note(t)
                self.offer(t, self._favourites()[: SETTINGS.first_favourites])

    def _visit(self, snapshot: int) -> bool:
        self.solver.load(snapshot)
        return self.solver.move_to(self._schedule[snapshot], playbook=self._playbooks[snapshot])

    def _note(self, t: int) -> None:
        solver = self.solver
        self._schedule[t] = solver.topology
        self._playbooks[t] = solver.playbook
        self.costs[t] = solver.cost

    def _favourites(self) -> list[Topology]:
        """The most used, and among equals the latest."""
        ranked = sorted(self._wins, key=self._wins.__getitem__)[::-1]
        return ranked[: SETTINGS.favourites]
