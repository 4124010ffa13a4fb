"""A search over topologies, in which every step is an exact AC solve.

Two sources take turns to say what is worth one: the DC problem around the AC points found so far,
corrected by how wrong it has been about each action, and the AC duals at the best point.
"""

from collections import Counter, deque
from collections.abc import Iterable, Iterator
from functools import reduce
from itertools import chain, combinations, count

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.topology.actions import Action, Schedule, Topology, changed_sites, with_state
from pypsa_gets._grid.topology.catalogue import splits
from pypsa_gets.ac._exact.guide import runners_up
from pypsa_gets.ac._exact.trials import AcOutcome, AcTrials
from pypsa_gets.ac._options import Clock

_LEAST_SAVING = 1e-5  # the share of the cost that an action must save
_BATCH = 4  # solves before the search moves on from a better point
_PATIENCE = 10  # solves without gain, before it looks around the next best point
_EVERY_SUBSET_UP_TO = 4  # actions
_DESCENT_SHARE = 0.92  # of the time; the rest is for undoing what saves nothing
_FIRST_OPENINGS = 12  # tried before any action is undone

# Without a time limit, the number of solves falls as they get dearer, within these bounds.
_SOLVES_TIMES_BRANCHES, _FEWEST_SOLVES, _MOST_SOLVES = 20_000, 12, 200


class AcSearch:
    """The best outcome of a snapshot so far, and the ways to improve it."""

    def __init__(self, trials: AcTrials, earlier: Schedule, clock: Clock):
        self.trials, self.earlier, self.clock = trials, earlier, clock
        self.grid, self.rules = trials.grid, trials.grid.rules
        self.previous = earlier[-1] if earlier else self.rules.start
        self.suggested: list[Action] = []
        self.failures: Counter[int] = Counter()
        self.last_solve = np.inf
        self.expected: dict[Topology, tuple[float, AcOutcome]] = {}  # a cost, and whence
        self.errors: dict[Action, list[float]] = {}  # of what was expected
        self.explored: set[Topology] = set()
        self.best = AcOutcome(self.previous, None)
        self._offer(trials.baseline)

    def admits(self, topology: Topology) -> bool:
        """Whether a topology keeps the declarations and the limits, and makes no island."""
        return bool(
            self.grid.controllable[list(changed_sites(self.rules.start, topology))].all()
            and self.rules.allow((*self.earlier, topology))
            and self.grid.is_intact(self.trials.snapshot, topology)
        )

    def _rank(self, outcome: AcOutcome) -> tuple[float, float]:
        if not outcome.feasible:
            return outcome.excess * (1 + 1e-3 * self.rules.actions(outcome.topology)), np.inf
        weight = self.trials.study.weights[self.trials.snapshot] or 1.0
        changes = len(changed_sites(self.previous, outcome.topology))
        hurdle = _LEAST_SAVING * max(abs(outcome.cost), 1.0) * self.rules.actions(outcome.topology)
        return 0.0, weight * (outcome.merit[1] + hurdle) + self.rules.switching_cost * changes

    def _offer(self, outcome: AcOutcome) -> bool:
        better = self._rank(outcome) < self._rank(self.best) and self.admits(outcome.topology)
        if better:
            self.best = outcome
            if not self.rules.couple_snapshots:
                self.trials.cutoff = outcome.merit[1] + _LEAST_SAVING * abs(outcome.cost)
        return better

    def consider(
        self, topology: Topology, setting: Array | None = None, thorough: bool = False
    ) -> AcOutcome | None:
        """Try another method's decisions, and keep its actions as moves for the descent."""
        self.suggested += sorted(topology - set(self.suggested))
        if not self.admits(topology):
            return None
        controls = self.trials.controls
        outcome = self.trials.known.get(topology)
        if outcome is None or (controls.low < controls.high).any() or self.trials.playbook:
            outcome = self.trials.tuned(
                topology, self.best, setting, thorough or not self.best.feasible
            )
        self._offer(outcome)
        return outcome

    def descend(self) -> None:
        """Move to better neighbours until none is in sight, or the effort is spent."""
        whole, self.clock = self.clock, self.clock.share(_DESCENT_SHARE)
        if self.clock.seconds is None:
            allowed = _SOLVES_TIMES_BRANCHES / max(self.grid.branch_count, 1)
            allowed = np.clip(allowed, _FEWEST_SOLVES, _MOST_SOLVES)
            self.last_solve = self.trials.ipopt.solves + allowed * (
                1 + bool(self.grid.contingencies)
            )
        while self.grid.controllable.any() and self._improve(
            _in_turn(self._promising(), self._neighbours()), _BATCH
        ):
            pass
        self.clock, self.last_solve = whole, np.inf

    def narrow(self, plan: AcOutcome) -> None:
        """Look only among the subsets of a plan's actions, with the devices tuned afresh."""
        start = self.rules.start
        sites = sorted(changed_sites(start, plan.topology))
        has_devices = (self.trials.controls.low < self.trials.controls.high).any()
        self._offer(plan)

        def attempt(topology: Topology, thorough: bool = False) -> AcOutcome:
            if topology == plan.topology and not has_devices:
                return plan
            return self.consider(topology, thorough=thorough) or AcOutcome(topology, None)

        if len(sites) <= _EVERY_SUBSET_UP_TO:
            for undone in chain(*(combinations(sites, size) for size in range(len(sites) + 1))):
                attempt(reduce(lambda t, site: with_state(t, site, start), undone, plan.topology))
            return
        # Undo each action that harms, then redo each one that helps.
        current = attempt(plan.topology, True)
        for site in sites:
            fewer = attempt(with_state(current.topology, site, start), not current.feasible)
            current = min(current, fewer, key=self._rank)
        for origin in (current, attempt(start)):
            for site in sites if origin.feasible else ():
                more = attempt(with_state(origin.topology, site, plan.topology))
                origin = min(origin, more, key=self._rank)

    def prune(self) -> None:
        """Undo every action that saves nothing."""
        while self._improve(self._undoings(), 1):
            pass

    def adjust_steps(self) -> None:
        """Move taps and capacitor banks by one step at a time, while that helps."""
        improved = self.best.solution is not None
        while improved:
            improved = False
            for entry, steps in self.trials.controls.choices.items():
                at = int(np.abs(steps - self.best.point.setting[entry]).argmin())
                for to in (at - 1, at + 1):
                    if 0 <= to < len(steps) and self.clock.left:
                        improved |= self._offer(self.trials.stepped(self.best, entry, steps[to]))

    def _improve(self, topologies: Iterable[Topology], batch: int) -> bool:
        origin, tried = self.best, 0
        for topology in topologies:
            if not self.clock.left or self.trials.ipopt.solves >= self.last_solve:
                break
            outcome = self.trials.known.get(topology)
            if outcome is None and self.admits(topology):
                outcome = self.trials.tuned(topology, origin, thorough=not origin.feasible)
                tried += 1
                if self._rank(outcome) >= self._rank(origin):
                    self.failures.update(changed_sites(origin.topology, topology))
            if outcome is not None:
                self._offer(outcome)
            if self.best is not origin and tried >= batch:
                break
        return self.best is not origin

    def _promising(self) -> Iterator[Topology]:
        """By the DC problems around the best points, as long as any promises a gain."""
        known = self.trials.known
        for number in count():
            hoped = {
                topology: cost + sum(map(self._error, topology - origin.topology))
                for topology, (cost, origin) in self.expected.items()
            }
            topology = min(hoped, key=hoped.__getitem__, default=None)
            is_hopeless = topology is None or hoped[topology] >= self.best.merit[1]
            if (is_hopeless or number % _PATIENCE == 0) and self._explore():
                continue
            if topology is None or is_hopeless:
                return
            cost, origin = self.expected.pop(topology)
            if topology in known or not self.admits(topology):
                continue
            yield topology
            if (outcome := known.get(topology)) and (new := topology - origin.topology):
                # What fails outright counts as losing as much as it promised.
                worst = 2 * abs(origin.merit[1] - cost)
                for action in new:
                    error = min(outcome.merit[1] - cost, worst)
                    self.errors.setdefault(action, []).append(error / len(new))

    def _explore(self) -> bool:
        """Ask the DC problem around the best point that has not been asked yet."""
        start = self.trials.baseline
        waiting = [
            outcome
            for outcome in (self.best, *self.trials.known.values())
            if outcome.feasible
            and outcome.topology not in self.explored
            and (outcome is self.best or outcome.merit <= start.merit)
        ]
        if not (waiting and self.clock.left) or len(self.explored) > len(self.trials.known) / 3 + 2:
            return False
        origin, trials = min(waiting, key=self._rank), self.trials
        self.explored.add(origin.topology)
        case = self.grid, trials.snapshot, origin.topology, origin.point
        for topology, change in runners_up(*case, trials.playbook, len(self.explored)).items():
            if origin.merit[1] + change < self.expected.get(topology, (np.inf,))[0]:
                self.expected[topology] = origin.merit[1] + change, origin
        return True

    def _error(self, action: Action) -> float:
        """An action that is new is judged half by the others at its site."""
        if own := self.errors.get(action):
            return sum(own) / len(own)
        others = [errors[-1] for other, errors in self.errors.items() if other.site == action.site]
        return sum(others) / (len(others) + 1)

    def _neighbours(self) -> Iterator[Topology]:
        """The most promising first."""
        here = self.best.topology
        restored = [_toggled(here, action) for action in sorted(self.rules.start & here)]
        suggested = [_toggled(here, a) for a in self.suggested if a not in here]
        suggested.sort(key=lambda there: sum(self.failures[s] for s in changed_sites(here, there)))
        openings = self._openings()
        undone = list(self._undoings())
        opened = [here | {action} for action in openings]
        swaps = (_toggled(fewer, a) for a in (*self.suggested, *openings) for fewer in undone)
        # Parallel branches, for one, may pay to open only together.
        pairs = (here | set(two) for two in combinations(openings[:_FIRST_OPENINGS], 2))
        return chain(
            restored,
            suggested[:_FIRST_OPENINGS],
            opened[:_FIRST_OPENINGS],
            undone,
            self._moved_elements(here),
            suggested,
            opened,
            self._new_splits(here),
            swaps,
            pairs,
        )

    def _undoings(self) -> Iterator[Topology]:
        here, start = self.best.topology, self.rules.start
        return (with_state(here, site, start) for site in sorted(changed_sites(start, here)))

    def _openings(self) -> list[Action]:
        """The closed switchable branches, by the saving that the duals promise."""
        branches = np.flatnonzero(self.grid.may_open)
        branches = branches[self.trials.wired(self.best.topology).branches.closed[branches]]
        solution = self.best.solution
        gain = solution.opening_gain[branches] if solution else np.zeros(len(branches))
        failures = np.array([self.failures[branch] for branch in branches.tolist()])
        return [Action(b) for b in branches[np.lexsort((-gain, failures, gain <= 0))].tolist()]

    def _moved_elements(self, here: Topology) -> Iterator[Topology]:
        for action in sorted(a for a in here if a.members):
            bus = self.grid.sites.bus(action.site)
            for element in self.grid.elements.at(bus):
                yield here - {action} | self.grid.split(bus, set(action.members) ^ {element})

    def _new_splits(self, here: Topology) -> Iterator[Topology]:
        """At the ends of congested branches: that branch and up to two more elements apart."""
        if self.best.solution is None or not self.grid.may_split.any():
            return
        prices, elements = self.best.point.prices.flowgate, self.grid.elements
        congested = np.argsort(-prices, kind="stable")[: (prices > 1e-3 * prices.max()).sum()]
        for others in (1, 2):
            for end in elements.of_branch[congested].ravel().tolist():
                bus = int(elements.bus[end])
                site = self.grid.sites.of_bus(bus)
                if end < 0 or not self.grid.controllable[site]:
                    continue
                for state in splits(self.grid, bus, end, [others]):
                    yield with_state(here, site, state)


def _toggled(topology: Topology, action: Action) -> Topology:
    return with_state(topology, action.site, frozenset([action]) - topology)


def _in_turn(*sources: Iterator[Topology]) -> Iterator[Topology]:
    waiting = deque(sources)
    while waiting:
        if (topology := next(source := waiting.popleft(), None)) is not None:
            waiting.append(source)
            yield topology
