"""Iterated local search over topologies, on a warm LP."""

import math
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from pypsa_gets._grid.outages.contingencies import with_remedy
from pypsa_gets._grid.topology.actions import Move, Schedule, applied, changed_sites, state_at
from pypsa_gets._solve.dispatch.sign_flips import flip_signs, settle
from pypsa_gets._solve.dispatch.switched import SwitchedLP
from pypsa_gets._solve.point import noise
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.search.outage_ranking import OutageRanking
from pypsa_gets._solve.search.playbook import binding_outages, improve_playbooks
from pypsa_gets._solve.search.ranking import Ranking

_RANKING_TRIALS = 10  # a ranking takes as long as this many trial LPs
_BATCH = 6  # moves that compete, where actions are scarce
_FAILURES, _FAILURES_AFTER_GAIN = 20, 5  # in a row, that end a step
_LEAST_GAIN = 1e-4  # of the gap
_DRIFT = 0.3  # of the gap: how far above the best cost the search may wander
_BLUR = 0.3
_KICK_ATTEMPTS = 5
_FORCING_SHARE, _LARGE_SHARE, _LOCAL_SHARE = 0.4, 0.15, 0.5  # of the kicks
_FURTHER_SPANS = 2
_PLAYBOOK_SHARE = 0.3
_STUCK_ROUNDS = 25
_DEVICES_KEPT = 0.3


class LocalSearch:
    """Starts from the LP's present decisions, and keeps the best that it meets."""

    def __init__(self, problem: Problem, lp: SwitchedLP, seed: int = 0) -> None:
        self.problem, self.lp, self.grid = problem, lp, lp.grid
        self.rng = np.random.default_rng(seed)
        self.moves = (OutageRanking if lp.outages else Ranking)(lp.opf, self.rng)
        self.best_cost, self.best = lp.cost, lp.decisions
        self._at_least: dict[int, float] = {}  # costs, by the hash of a schedule
        self._failures: Counter[Move] = Counter()
        self._everything = range(lp.opf.snapshots)
        self._descended = False
        self._has_playbooks = lp.opf.is_secure and self.grid.security.can_switch
        self._valley, self._stuck = math.inf, 0  # the lowest cost since a restart, and rounds since
        self.stale = 0  # rounds since the last new best

    @property
    def done(self) -> bool:
        return self.problem.is_close(self.best_cost)

    def run(
        self, budget: Budget, patience: float = math.inf, until: Callable[[], bool] = bool
    ) -> None:
        """Search until the effort is spent, the gap is closed, or so many rounds in a row fail.

        `until` is asked between rounds.
        """
        if not self._descended:
            self._release_devices()
            for span in self._first_spans():
                self._descend(span, budget)
            self._descended = not budget.spent
            self._record()
        while self.stale < patience and not (budget.spent or self.done or until()):
            origin, before = self.lp.decisions, self.lp.cost
            span = self._random_span()
            self._release_devices()
            tabu = self._kick(span, budget)
            # Under limits on changes, a kick may pay only with a change at another time.
            for _ in range(
                _FURTHER_SPANS * (len(self._everything) > 1 and self.grid.rules.couple_snapshots)
            ):
                self._descend(self._random_span(), budget, tabu, _BLUR, keep_tabu=True)
            self._descend(span, budget, tabu, _BLUR)
            self.stale = 0 if self._record() else self.stale + 1
            drift = _DRIFT * min(self.best_cost - self.problem.bound, 0.2 * abs(self.best_cost))
            if self.lp.cost > max(before, self.best_cost + drift * self.rng.random()) + noise(
                before
            ):
                self.lp.move_to(origin)
            self._leave_if_stuck(budget)

    def consider(self, schedule: Schedule) -> None:
        """Move to a schedule from elsewhere, if it is valid and better than the present one."""
        origin, before = self.lp.decisions, self.lp.cost
        if (
            schedule == origin.schedule
            or not self.grid.allows(schedule, origin.schedule)
            or not settle(self.lp, schedule, needed=before)
        ):
            return
        if self.lp.cost < before - noise(before):
            self._descended = False
            self._record()
        else:
            self.lp.move_to(origin)

    def conclude(self, stay: bool = False) -> None:
        """Offer the best to the problem. The search goes on from there, unless it is to `stay`."""
        lp = self.lp
        here = lp.decisions
        is_there = lp.direction is self.best.direction and lp.playbooks == self.best.playbooks
        if lp.schedule != self.best.schedule or not is_there:
            lp.move_to(self.best)
        self.problem.adopt(lp)
        if not lp.is_thorough:  # the full screening may have raised the cost
            self.best_cost, self.best, self._at_least = lp.cost, lp.decisions, {}
        if stay and here.schedule != lp.schedule:
            lp.move_to(here)

    def _leave_if_stuck(self, budget: Budget) -> None:
        """Kicks seldom leave a deep valley. So start afresh, or go back to the best."""
        lp = self.lp
        self._stuck += 1
        if lp.cost < self._valley - 0.01 * min(lp.cost - self.problem.bound, abs(lp.cost)):
            self._valley, self._stuck = lp.cost, 0
        if self._stuck < _STUCK_ROUNDS:
            return
        if self.rng.random() < 0.5 and settle(lp, self.problem.start):
            self._release_devices()
            self._descend(self._everything, budget, blur=_BLUR)
            self._record()
        else:
            lp.move_to(self.best)
        self._valley, self._stuck = lp.cost, 0

    def _record(self) -> bool:
        flip_signs(self.lp)
        if self.lp.cost >= self.best_cost - noise(self.best_cost):
            return False
        self.best_cost, self.best = self.lp.cost, self.lp.decisions
        self._reach()
        return True

    def _reach(self) -> None:
        if self.lp.is_thorough:
            self.problem.reach(self.lp.cost)

    def _release_devices(self) -> None:
        """A free VID holds its flow's sign, which blocks actions. Keep those that earn most."""
        if self.lp.has_directions:
            worth = np.stack([self.lp.offset_values(snapshot) for snapshot in self._everything])
            earning = np.abs(worth * self.grid.reactance * self.lp.flows) * self.lp.opf.directed
            idle = earning <= np.quantile(earning, 1 - _DEVICES_KEPT)
            self.lp.turn(np.where(idle, 0, self.lp.direction))
            self._at_least.clear()

    def _first_spans(self) -> list[range]:
        if len(self._everything) == 1 or self.grid.rules.single_topology:
            return [self._everything]
        return [self._everything, *(range(snapshot, snapshot + 1) for snapshot in self._everything)]

    def _random_span(self) -> range:
        count = len(self._everything)
        if count == 1 or self.grid.rules.change_limit(1) == 0 or self.rng.random() < 0.2:
            return self._everything
        start, stop = sorted(self.rng.choice(count + 1, 2, replace=False).tolist())
        return (range(start, stop), range(start, count), range(start, start + 1))[
            self.rng.integers(3)
        ]

    def _ranked(self, span: range, blur: float) -> list[Move]:
        """Moves for a span, as judged in one of its congested snapshots."""
        snapshot = span.start
        if len(span) > 1:
            strain = (
                np.array(
                    [np.abs(self.lp.offset_values(t) * self.grid.reactance).sum() for t in span]
                )
                + 1e-12
            )
            snapshot = int(self.rng.choice(span, p=strain / strain.sum()))
        rules, topology = self.grid.rules, self.lp.schedule[snapshot]
        is_full = (
            rules.max_actions is not None and not rules.start and len(topology) >= rules.max_actions
        )
        moves = self.moves.ranked(self.lp, span, snapshot, blur, new_actions=not is_full)
        if len(self._everything) > 1:  # what serves a neighbouring snapshot may serve here
            beside = [
                self.lp.schedule[t] for t in (span.start - 1, span.stop) if t in self._everything
            ]
            moves[2:2] = [
                Move(site, state_at(other, site))
                for other in beside
                for site in sorted(changed_sites(topology, other))[:8]
            ]
        # What failed lately goes further back.
        order = sorted(
            range(len(moves)), key=lambda k: (k + 2) * 4 ** min(self._failures[moves[k]], 4)
        )
        return [moves[k] for k in order]

    def _descend(
        self,
        span: range,
        budget: Budget,
        tabu: Collection[Move] = (),
        blur: float = 0.0,
        keep_tabu: bool = False,
    ) -> None:
        """Take improving moves until none is found. `tabu` holds for as long as others are."""
        self._failures.clear()
        while not (budget.spent or self.problem.is_close(self.lp.cost)):
            self.problem.was_searched = True
            if self._switch(span, budget, tabu, blur) or self._cure(span, budget, blur):
                self._reach()
            elif tabu and not keep_tabu:
                tabu = ()
            else:
                return

    def _switch(self, span: range, budget: Budget, tabu: Collection[Move], blur: float) -> bool:
        if not self.grid.can_switch:
            return False
        moves = [move for move in self._ranked(span, blur) if move not in tabu]
        budget.spend(_RANKING_TRIALS)
        return self._step(span, moves, budget)

    def _cure(self, span: range, budget: Budget, blur: float) -> bool:
        if not (self._has_playbooks and isinstance(self.moves, OutageRanking)):
            return False
        return improve_playbooks(self.lp, self.moves, span, budget, blur)

    def _forget_remedies(self, snapshot: int, budget: Budget) -> None:
        """Those of a few binding outages, and of some others."""
        lp, playbooks = self.lp, self.lp.playbooks
        binding = {outage for _, outage in binding_outages(lp, range(snapshot, snapshot + 1))}
        share = self.rng.random() ** 2
        for outage, remedy in playbooks[snapshot].items():
            if self.rng.random() < (0.5 if outage in binding else share):
                playbooks = with_remedy(playbooks, snapshot, outage, remedy.with_moves([]))
        budget.spend()
        lp.move_to(replace(lp.decisions, playbooks=playbooks))

    def _step(self, span: range, moves: list[Move], budget: Budget) -> bool:
        """Try moves in order, and take those that pay until several in a row do not.

        Where actions are scarce, take only the best of a batch.
        """
        lp, rules = self.lp, self.grid.rules
        batch = 1 if rules.max_actions is None else _BATCH
        room = min(lp.cost - self.problem.bound, abs(lp.cost))
        least_gain = max(noise(lp.cost), _LEAST_GAIN * room)
        best, cutoff, tried, failures = None, lp.cost - least_gain, 0, 0
        changed: set[int] = set()
        for move in moves:
            is_enough = (
                tried >= batch
                if best
                else failures >= (_FAILURES_AFTER_GAIN if changed else _FAILURES)
            )
            if budget.spent or is_enough:
                break
            schedule = applied(lp.schedule, span, move)
            key = hash(
                (schedule, *(frozenset(p.items()) for p in lp.playbooks))
                if self._has_playbooks
                else schedule
            )
            is_known = self._at_least.get(key, -math.inf) >= cutoff or schedule == lp.schedule
            if is_known or move.site in changed or not rules.allow(schedule):
                continue
            tried += 1
            budget.spend()
            cost = lp.attempt(schedule, cutoff)
            self._at_least[key] = min(cost, cutoff)
            if cost < math.inf and not self.grid.allows(schedule, lp.schedule):
                cost = self._at_least[key] = math.inf
            if cost < math.inf and tried >= batch:
                lp.keep()
                if rules.max_actions is not None or self.problem.is_close(cost):
                    return True
                changed.add(move.site)
                best, cutoff, failures = None, cost - least_gain, 0
                continue
            lp.revert()
            if cost < math.inf:
                best, cutoff = schedule, cost - noise(cost)
            elif not best:
                failures += 1
                self._failures[move] += 1
        return bool(changed) or (best is not None and lp.switch_to(best))

    def _kick(self, span: range, budget: Budget) -> set[Move]:
        """Undo some actions, or force one that does not pay by itself. Returns the ways back."""
        lp, rules = self.lp, self.grid.rules
        snapshot = int(self.rng.choice(span))
        if self._has_playbooks and (
            not self.grid.can_switch or self.rng.random() < _PLAYBOOK_SHARE
        ):
            self._forget_remedies(snapshot, budget)
            return set()
        present = lp.schedule[snapshot]
        sites = sorted(changed_sites(rules.start, present))
        ranked: list[Move] = []
        for _ in range(_KICK_ATTEMPTS):
            budget.spend()
            if not sites or self.rng.random() < _FORCING_SHARE:
                ranked = ranked or self.moves.ranked(lp, span, snapshot, blur=2.0)
                forced = ranked[int(len(ranked) * self.rng.random() ** 2) :][:1]
                undone = self._some_of(sites)[: int(len(sites) == rules.max_actions)]
            else:
                forced, undone = [], self._some_of(sites)
            moves = [Move(site, state_at(rules.start, site)) for site in undone] + forced
            schedule = lp.schedule
            for move in moves:
                schedule = applied(schedule, span, move)
            if self.grid.allows(schedule, lp.schedule) and lp.switch_to(schedule):
                return {Move(move.site, state_at(present, move.site)) for move in moves}
        return set()

    def _some_of(self, sites: list[int]) -> list[int]:
        """A few of the sites, or seldom most of them; scattered, or close to one another."""
        if not sites:
            return []
        is_large = self.rng.random() < _LARGE_SHARE
        most = len(sites) if is_large else np.clip(round(0.25 * len(sites)), 3, 10)
        order = self.rng.permutation(sites).tolist()
        if len(sites) > 3 and self.rng.random() < _LOCAL_SHARE:
            order.sort(key=self.grid.hops(order[0]).__getitem__)
        return order[: self.rng.integers(most) + 1]
