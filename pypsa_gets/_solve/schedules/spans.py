"""Improve a schedule: price changes to it over the spans in which they pay, and choose again."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pypsa_gets._grid.outages.contingencies import Playbooks
from pypsa_gets._grid.topology.actions import Schedule, Topology, changed_sites, state_at
from pypsa_gets._grid.topology.rules import Rules
from pypsa_gets._solve.point import noise
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.schedules.sequence import Row, improved, score, shortlisted
from pypsa_gets._solve.schedules.table import CostTable, with_action, with_one_less

_TRIED, _SPREAD = 8, 2  # further actions in an hour, and those of them that other hours try
_MOST_SWAPS = 3  # actions of a topology, in whose place others are tried
_CURED_CELLS = 300  # in all, beside those of the schedule


class _Edit(NamedTuple):
    """A new state for some sites, or with None for all."""

    sites: frozenset[int] | None
    state: Topology

    @classmethod
    def between(cls, before: Topology, after: Topology) -> "_Edit":
        sites = frozenset(changed_sites(before, after))
        return cls(sites, frozenset(action for action in after if action.site in sites))

    def of(self, topology: Topology) -> Topology:
        if self.sites is None:
            return self.state
        return self.state.union(action for action in topology if action.site not in self.sites)


class Refined(NamedTuple):
    schedule: Schedule
    playbooks: Playbooks
    saving: float


@dataclass(frozen=True)
class Refinement:
    """A job for the table of one span. Its last `pinned` hours stay, to fit the next span."""

    rules: Rules
    schedule: Schedule
    trials: float  # for each hour; 0 only chooses among the offers, prunes and cures
    offers: Sequence[Topology] = ()  # for every hour
    hints: Sequence[Schedule] = ()
    pinned: int = 0

    def __call__(self, table: CostTable, budget: Budget) -> Refined | None:
        """None if there was no time to price the schedule itself."""
        for hour, topology in enumerate(self.schedule):
            if budget.seconds <= 0:
                return None
            table.price(hour, [topology], budget)
        search = _Search(self, table)
        before = search.score
        search.run(budget.part(0.8))
        search.prune(budget.part(0.6))
        playbooks = tuple(map(table.playbook, table.hours, search.schedule))
        return Refined(search.schedule, playbooks, before - search.score)


class _Search:
    def __init__(self, job: Refinement, table: CostTable) -> None:
        self.job, self.table, self.rules, self.schedule = job, table, job.rules, job.schedule
        self._free = table.hours[: max(len(table.hours) - job.pinned, 0)]
        self._asked: set[tuple[int, Topology]] = set()
        self._stride = max(min(job.rules.min_duration // 2, len(self._free) // 6), 1)

    @property
    def score(self) -> float:
        return score(self.rules, self._rows(), self.schedule)

    def run(self, budget: Budget) -> None:
        table, job = self.table, self.job
        for hour in self._free:
            if budget.seconds > 0:
                table.price(hour, [*job.offers, *(hint[hour] for hint in job.hints)], budget)
        self._choose()
        if job.trials:
            self._cure(budget.part(0.3), _CURED_CELLS // 4)
            work = budget.part(0.8 if table.can_cure else 1.0, job.trials * len(self._free))
            edits = self._hourly_optima(work.part(1 / 3))
            while any(edits):
                self._spread(edits, work)
                self._choose()
                edits = [] if work.spent else self._steps(work)
        self._cure(budget, _CURED_CELLS)

    def prune(self, budget: Budget) -> None:
        """Until every action of the schedule has been left out once."""
        while budget.seconds > 0:
            news = sum(
                self.table.price(hour, with_one_less(self.rules, self.schedule[hour]), budget)
                for hour in self._free
                if budget.seconds > 0
            )
            if not (news and self._choose()):
                return

    def _rows(self) -> list[Row]:
        rows, free = self.table.rows, len(self._free)
        pinned = zip(rows[free:], self.schedule[free:], strict=True)
        return [*rows[:free], *({topology: row[topology]} for row, topology in pinned)]

    def _choose(self) -> bool:
        before, rows = self.schedule, self._rows()
        rows = shortlisted(self.rules, rows, before) if self.job.trials else rows
        self.schedule = improved(self.rules, rows, before)
        return self.schedule != before

    def _cure(self, budget: Budget, cells: int) -> None:
        """The playbooks of the schedule, and then of each hour's cheapest other topologies."""
        table, hours = self.table, self.table.hours
        trials = max(self.job.trials / 4, 100)
        while table.can_cure and budget.seconds > 0:
            for hour, row in enumerate(table.rows):
                share = budget.part(0.7 / (len(hours) - hour))
                rivals = sorted(row, key=row.__getitem__)[: cells // len(hours)]
                for topology in (self.schedule[hour], *rivals):
                    table.cure(hour, topology, share.part(1, trials))
            if not self._choose():
                return

    def _hourly_optima(self, budget: Budget) -> list[list[_Edit]]:
        """By hour: its best topology as a whole, and the steps that lead there."""
        edits: list[list[_Edit]] = [[] for _ in self._free]
        asked, last = self._free[:: self._stride], self.schedule[0]
        for done, hour in enumerate(asked):
            if budget.spent:
                break
            now = self.schedule[hour]
            last = self.table.search(hour, [now, last], budget.part(1 / (len(asked) - done)))
            sites = sorted(changed_sites(now, last))
            edits[hour] = [_Edit(None, last), _Edit.between(now, last)]
            if self.rules.max_changes is not None:
                edits[hour] += [_Edit(frozenset([site]), state_at(last, site)) for site in sites]
        return edits

    def _steps(self, budget: Budget) -> list[list[_Edit]]:
        """By hour: the new ways to drop, add or swap an action, and to move a change in time."""
        edits: list[list[_Edit]] = [[] for _ in self._free]
        for hour in self._free:
            now, row = self.schedule[hour], self.table.rows[hour]
            fewer = with_one_less(self.rules, now)
            found = [_Edit.between(now, other) for other in fewer]
            before = self.schedule[hour - 1] if hour else self.rules.previous
            for other in (before, *self.schedule[hour + 1 : hour + 2]):
                found.append(_Edit(None, other))
                sites = sorted(changed_sites(now, other))
                found += [_Edit(frozenset([site]), state_at(other, site)) for site in sites]
            edits[hour] = [edit for edit in found if edit.of(now) not in row]
            if hour % self._stride or (hour, now) in self._asked or budget.spent:
                continue
            self._asked.add((hour, now))
            self.table.price(hour, fewer, budget)
            is_full = len(fewer) == self.rules.max_actions
            bases = [now] * (not is_full) + sorted(fewer, key=row.__getitem__)[:_MOST_SWAPS]
            tried = [
                with_action(base, action)
                for base in bases
                for action in self.table.additions(hour, base, _TRIED, budget)
            ]
            best = sorted(tried, key=row.__getitem__)[:_SPREAD]
            edits[hour] += [_Edit.between(now, own) for own in best if self._gains(hour, own)]
        return edits

    def _spread(self, edits: list[list[_Edit]], budget: Budget) -> None:
        """Price each edit onwards and backwards from its hour, until it has long ceased to pay."""
        patience = max(self.rules.min_duration, 3)
        for hours in (self._free, self._free[::-1]):
            alive: dict[_Edit, int] = {}
            for hour in hours:
                if budget.seconds <= 0:
                    return
                now = self.schedule[hour]
                alive |= dict.fromkeys(edits[hour], patience)
                edited = {edit: edit.of(now) for edit in alive}
                self.table.price(hour, edited.values(), budget)
                alive = {
                    edit: left
                    for edit, own in edited.items()
                    if (left := patience if self._gains(hour, own) else alive[edit] - 1)
                }

    def _gains(self, hour: int, topology: Topology) -> bool:
        cost = self.table.rows[hour][topology]
        return cost + noise(cost) < self.table.rows[hour][self.schedule[hour]]
