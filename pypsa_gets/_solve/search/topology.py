"""The search for one hour's topology: descend, undo a few actions, descend again.

Every cost here is an exact solve on the kernel. The intact grid is the case of no outages.
"""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import islice

import numpy as np

from pypsa_gets._grid.outages.contingencies import SHORT, Playbook
from pypsa_gets._grid.topology.actions import Action, Topology, changed_sites, with_state
from pypsa_gets._solve.kernel.solver import HourSolver
from pypsa_gets._solve.point import noise
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.search.candidates import Ranking
from pypsa_gets._solve.search.remedies import drop_idle_remedies, improve_remedies
from pypsa_gets._solve.settings import SETTINGS

_State = tuple[float, Topology, Playbook]


class TopologySearch:
    """It works on the hour that the solver has loaded, from the solver's incumbent."""

    def __init__(self, solver: HourSolver, rng: np.random.Generator) -> None:
        self.solver, self.rng, self.grid, self.rules = solver, rng, solver.grid, solver.grid.rules
        self.ranking = Ranking(solver, rng)
        self._can_switch = self.grid.can_switch
        self._can_cure = bool(self.grid.contingencies and self.grid.security.can_switch)
        self._needs_check = self.rules.min_branches_per_busbar > 1
        self._most = math.inf if self.rules.max_actions is None else self.rules.max_actions
        self._target = -math.inf
        self._before_ruin = math.inf  # the cost that a round must get back to

    def run(
        self,
        budget: Budget,
        hints: Iterable[Topology] = (),
        target: float = -math.inf,
        patience: float = math.inf,
        reached: Callable[[float], object] = float,
    ) -> None:
        """Until the budget is spent, the `target` is reached, or so many rounds in a row fail.

        The best becomes the incumbent, without the actions that save nothing. `reached` is told
        each new least cost.
        """
        solver, first, self._target = self.solver, self.solver.cost, target
        self.offer(hints, budget)
        best = self._state()
        self._aim_at_short_term(budget)
        self._descend(budget)
        here = self._state()
        best = min(here, best, key=lambda state: state[0])
        valley, stale, stuck = best[0], 0, 0
        reached(best[0])
        while stale < patience and best[0] > self._target and not budget.spent:
            is_restart = stuck >= SETTINGS.rounds_to_restart
            self._before_ruin = math.inf if is_restart else here[0]
            undone = self._ruin(budget, is_restart)
            if is_restart:
                self._aim_at_short_term(budget)
            self._descend(budget, undone)
            stale, stuck = stale + 1, stuck + 1
            if solver.cost < best[0] - noise(best[0]):
                best, stale = self._state(), 0
                reached(best[0])
            if is_restart or solver.cost < valley - 1e-3 * abs(first - valley):
                valley, stuck = solver.cost, 0
            stake = min(first - best[0], 10 * (best[0] - target))
            heat = SETTINGS.temperature * stake / max(len(best[1]), 3)
            if is_restart or solver.cost <= here[0] + heat * self.rng.exponential():
                here = self._state()
            else:
                self._go_to(here)
        self._before_ruin = math.inf
        self._go_to(best)
        self.prune()

    def offer(self, topologies: Iterable[Topology], budget: Budget) -> bool:
        """Move to the cheapest of some topologies, the first among equals. False if none pays."""
        solver, first = self.solver, self.solver.cost
        for topology in dict.fromkeys(topologies):
            if topology != solver.topology and solver.is_congested and budget.seconds > 0:
                budget.spend(1 + len(topology) / 2)
                self.take(topology, solver.cost - noise(solver.cost))
        return solver.cost < first

    def take(self, topology: Topology, cutoff: float) -> bool:
        """Make a topology the incumbent, if it keeps the rules and costs less than the cut-off."""
        solver = self.solver
        if self.rules.actions(topology) > self._most:
            return False
        if is_taken := solver.attempt(topology, cutoff) < math.inf and self._is_allowed(topology):
            solver.keep()
        return is_taken

    def ranked(self) -> Iterator[Action]:
        """Actions to add to the incumbent, the most promising first."""
        topology, sites = self.solver.topology, self.grid.sites
        allowed = self.grid.controllable & ~sites.mask(topology)
        if self.rules.actions(topology) >= self._most:
            allowed &= sites.mask(self.rules.start)
        return self.ranking.ranked(allowed) if allowed.any() else iter(())

    def cure(self, budget: Budget) -> bool:
        """Look for better curative actions. Returns whether the cost fell."""
        return self._can_cure and improve_remedies(self.solver, self.ranking, self.rng, budget)

    def prune(self) -> None:
        """Undo what saves nothing."""
        solver, start, before = self.solver, self.rules.start, None
        while before != (solver.topology, solver.playbook):
            before, ceiling = (solver.topology, solver.playbook), solver.cost + noise(solver.cost)
            for site in self._changed():
                self.take(with_state(solver.topology, site, start), ceiling)
            drop_idle_remedies(solver, ceiling)

    def _aim_at_short_term(self, budget: Budget) -> None:
        """Start where the short-term limits cost least, since remedies may mend the others."""
        solver, here = self.solver, self._state()
        if not (self._can_cure and self._can_switch) or solver.playbook or budget.spent:
            return
        hour, limit, target = solver.hour, solver.hour.limit, self._target
        hour.limit, self._can_cure = limit[[SHORT, SHORT]], False
        solver.load(solver.snapshot)
        if solver.move_to(here[1]):
            self.run(budget.part(0.1), patience=SETTINGS.most_undone * 3)
        hour.limit, self._can_cure, self._target = limit, True, target
        solver.load(solver.snapshot)
        if solver.move_to(solver.topology) or solver.move_to(here[1]):
            self.cure(budget)

    def _descend(self, budget: Budget, tabu: Collection[Action] = ()) -> None:
        """`tabu` actions wait until no other pays."""
        origin, skipped = self.solver.topology, set(tabu)
        while self.solver.cost > self._target and not budget.spent:
            if not self.solver.is_congested:  # so no topology costs less
                self._target = self.solver.cost
                return
            if self._can_switch and (self._add(budget, skipped) or self._adjust(budget, origin)):
                continue
            origin, skipped = self.solver.topology, set()
            if not (self.cure(budget) or (tabu and self._put_back(tabu, budget))):
                return
            tabu = ()

    def _add(self, budget: Budget, skipped: set[Action]) -> bool:
        """Take the best of the actions tried, or each that pays. Those that fail are `skipped`.

        The two ways find other valleys, so they take turns unless actions are scarce.
        """
        solver, best, failures, first = self.solver, None, 0.0, self.solver.cost
        cutoff, sites = first - self._least_gain(), set[int]()
        takes_best = self._most < 10 or self.rng.random() < 0.5
        patience = SETTINGS.failures * (1.0 if self._most < 10 else self.rng.uniform(0.25, 1.0))
        for number, action in enumerate(self.ranked()):
            budget.spend(1 if number else SETTINGS.ranking_trials)
            if failures >= patience or budget.spent:
                break
            if action in skipped or action.site in sites:
                continue
            topology = solver.topology | {action}
            cost = solver.attempt(topology, cutoff)
            if cost == math.inf or not self._is_allowed(topology):
                failures += 0.2 if solver.made_island else 1
                skipped.update([action] * (best is None))
            elif takes_best:
                best, cutoff, failures = topology, cost - noise(cost), failures + 1
            else:
                solver.keep()
                sites.add(action.site)
                cutoff, failures = cost - self._least_gain(), patience / 2
                if cost <= self._target or self.rules.actions(topology) >= self._most:
                    break
        return (best is not None and solver.move_to(best)) or solver.cost < first

    def _adjust(self, budget: Budget, origin: Topology) -> bool:
        """Close a breaker, or move one element of a new split to the other busbar."""
        solver, grid, first = self.solver, self.grid, self.solver.cost
        actions = [action for action in sorted(solver.topology) if grid.controllable[action.site]]
        for place in self.rng.permutation(len(actions))[: SETTINGS.failures].tolist():
            action, others = actions[place], solver.topology - {actions[place]}
            trials = [others, with_state(others, action.site, self.rules.start)]
            if action.members and (action not in origin or self.rng.random() < 1 / len(actions)):
                bus = grid.sites.bus(action.site)
                live = [e for e in grid.elements.at(bus) if solver.opf.carries_power[e]]
                splits = (
                    grid.split(bus, {element}.symmetric_difference(action.members))
                    for element in live
                )
                trials += [others | split for split in splits if all(map(grid.can_make, split))]
            for topology in dict.fromkeys(trials):
                budget.spend()
                if budget.spent or (
                    topology != solver.topology
                    and self.take(topology, solver.cost - self._least_gain())
                ):
                    break
        return solver.cost < first

    def _put_back(self, actions: Iterable[Action], budget: Budget) -> bool:
        solver, first = self.solver, self.solver.cost
        for action in sorted(actions):
            budget.spend()
            if all(other.site != action.site for other in solver.topology):
                self.take(solver.topology | {action}, solver.cost - self._least_gain())
        return solver.cost < first

    def _ruin(self, budget: Budget, is_restart: bool) -> Topology:
        """Undo some actions, or force one that does not pay by itself. Returns those undone."""
        solver, rng, present = self.solver, self.rng, self.solver.topology
        budget.spend(5)
        if solver.playbook:
            share = 1.0 if is_restart else rng.random() ** 2
            kept = {
                k: r for k, r in solver.playbook.items() if r.susceptances or rng.random() > share
            }
            if solver.move_to(present, playbook=kept) and rng.random() < SETTINGS.forcing:
                return frozenset()
        for _ in range(5 * self._can_switch):
            sites, is_forced = self._changed(), rng.random() < SETTINGS.forcing
            count = (
                len(sites)
                if is_restart
                else rng.integers(min(len(sites), SETTINGS.most_undone) or 1) + 1
            )
            if is_forced and not is_restart:
                count = int(len(sites) >= self._most)
            topology = solver.topology
            for site in self._some_of(sites)[:count]:
                topology = with_state(topology, site, self.rules.start)
            if topology != solver.topology and not self.take(topology, math.inf):
                is_restart = False
                continue
            if is_forced or not sites:
                budget.spend(SETTINGS.ranking_trials)
                ranked = list(islice(self.ranked(), 3 * SETTINGS.failures))
                order = rng.permutation(len(ranked)).tolist()
                any(self.take(topology | {ranked[place]}, math.inf) for place in order[:10])
            break
        return present - solver.topology

    def _some_of(self, sites: list[int]) -> list[int]:
        """In random order, or by their distance from one of them."""
        order = self.rng.permutation(sites).tolist()
        if len(sites) > SETTINGS.most_undone and self.rng.random() < 0.5:
            order.sort(key=self.grid.hops(order[0]).__getitem__)
        return list(order)

    def _changed(self) -> list[int]:
        return sorted(changed_sites(self.rules.start, self.solver.topology))

    def _least_gain(self) -> float:
        """A round that would need many small steps to get back to its start ends early."""
        cost = self.solver.cost
        left, behind = min(cost - self._target, 0.1 * abs(cost)), cost - self._before_ruin
        return max(noise(cost), 1e-4 * left, SETTINGS.least_recovery * behind)

    def _is_allowed(self, topology: Topology) -> bool:
        """The kernel has ruled out islands already."""
        return not self._needs_check or self.grid.is_intact(self.solver.snapshot, topology)

    def _state(self) -> _State:
        return self.solver.cost, self.solver.topology, self.solver.playbook

    def _go_to(self, state: _State) -> None:
        if state[1:] != self._state()[1:]:
            self.solver.move_to(state[1], playbook=state[2])
