"""What each action of a solved network is, and what it saves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._errors import InputError
from pypsa_gets._grid.tables import network
from pypsa_gets._grid.topology.actions import Action, Schedule, with_state
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.technologies.vid import VID
from pypsa_gets._model.technologies.words import changes_between
from pypsa_gets._network.calls.arguments import checked_time_limit
from pypsa_gets._network.results import display
from pypsa_gets._network.results.decisions import action_table
from pypsa_gets._network.results.operation import Operation
from pypsa_gets._network.results.playbook import stored_playbook
from pypsa_gets._network.results.staleness import changed_inputs, refuse_changes
from pypsa_gets._network.results.stored import stored_result
from pypsa_gets._solve.devices.sign_flips import flip_signs
from pypsa_gets._solve.devices.tuning import tune
from pypsa_gets._solve.dispatch.cheapest import dispatch
from pypsa_gets._solve.gate.confirm import verified_cost
from pypsa_gets._solve.point import Decisions, Options, Point, cheapest
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.runtime.budget import Budget, Stop
from pypsa_gets._solve.search.hours import HourlySearch
from pypsa_gets._solve.tied.ties import held_apart
from pypsa_gets._studies.options import independent_opfs, solver_options

MEANING = (
    "An action's saving is what the cost would rise by without it, ∞ if the grid could not be "
    "operated. Alone, it is the only action. Actions interact, so neither adds up to the total."
)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Explanation(display.Printable):
    """The actions of a solved network, with what they save.

    Attributes
    ----------
    table
        `Result.actions` with two more columns. `saving` is the rise in cost if that action alone
        is undone, and `saving_alone` the fall in cost if it is the only one taken.
    notes
        What a reader of the figures should know.
    """

    table: pd.DataFrame
    notes: tuple[str, ...] = ()
    _joint: pd.DataFrame | None = None  # like `table`, with each total in an action's first row

    @property
    def totals(self) -> pd.DataFrame:
        """By distinct action: how many `snapshots` have it, and its savings over all of them.

        Where storage or caps tie the snapshots, that is not the sum of the rows of `table`.
        """
        groups = (self.table if self._joint is None else self._joint).groupby(
            "description", sort=False
        )
        totals = groups[["saving", "saving_alone"]].agg(lambda part: part.sum(skipna=False))
        totals.insert(0, "snapshots", groups.size())
        return totals.sort_values(["saving", "snapshots"], ascending=False, kind="stable")

    def to_dict(self) -> dict[str, Any]:
        """The figures as JSON values."""
        return dict(
            display.plain({"table": self.table, "totals": self.totals, "notes": self.notes})
        )

    def to_csv(self, path: display.FilePath) -> None:
        """Write `table`."""
        display.write_csv(self.table, path)

    def _parts(self) -> Sequence[str | pd.DataFrame]:
        if self.table.empty:
            return ["No actions."]
        totals = self.totals
        cells = {
            "Saving": totals.saving.apply(display.number, decimals=2),
            "Alone": totals.saving_alone.apply(display.number, decimals=2),
            "Snapshots": totals.snapshots.apply(display.number),
            "Action": totals.index.to_series(),
        }
        return [pd.DataFrame(cells), MEANING, *(f"Note: {note}" for note in self.notes)]


def explain(n: pypsa.Network, *, time_limit: float | None = None, **options: Any) -> Explanation:
    """Say what each action of a solved network saves. `n` stays as it is.

    For each figure the dispatch, storage and devices are optimised again. Costs are weighted as in
    the objective, and leave out the cost of switching.

    Parameters
    ----------
    time_limit
        Seconds, after which the remaining figures are NaN.
    **options
        Those that `optimize` was given.
    """
    budget = Budget.lasting(checked_time_limit(time_limit), Stop())
    network.refuse_scenarios(n)
    copy = network.copy_without_model(n)
    operation = Operation.of(copy)
    refuse_changes(copy, changed_inputs(copy))
    operation.require_fit()
    rules = replace(operation.grid.rules.between_snapshots_free(), max_actions=None)
    grid = replace(operation.grid, rules=rules)
    table = action_table(grid, operation.schedule)
    direction = np.where(operation.flow >= 0, 1, -1)
    options = {"multi_investment_periods": n.has_investment_periods, **options}

    savings: list[tuple[float, ...]] = []
    first, again = 0, []
    with network.quiet():
        for opf in independent_opfs(copy, grid, options) if len(table) else ():
            span = slice(first, first := first + opf.snapshots)
            if budget.spent:
                break
            if any(topology != grid.rules.start for topology in operation.schedule[span]):
                stored = Decisions(operation.schedule[span], direction[span])
                if opf.is_secure:
                    stored = _with_remedies(operation, span, stored)
                costs = _Costs(opf, solver_options(options), stored, budget)
                savings += costs.savings(operation.schedule[span])
                again.append((span, costs.known.get(operation.schedule[span], math.nan)))
    savings += [(math.nan,) * 4] * (len(table) - len(savings))
    joint, columns = table.copy(), ["saving", "saving_alone"]
    table[columns], joint[columns] = np.hsplit(np.reshape(savings, (-1, 4)), 2)
    late = (
        f"Time ran out before {table.saving.isna().sum():,} of {len(table):,} savings were found."
    )
    notes = _mismatch(operation, again) + [late] * bool(table.saving.isna().any())
    return Explanation(table=table, notes=tuple(notes), _joint=joint)


def _mismatch(operation: Operation, again: list[tuple[slice, float]]) -> list[str]:
    """Solved again, the stored decisions of each span should cost what they did."""
    result, grid = stored_result(operation.n), operation.grid
    if result is None or not result.costs.objective.dropna().index.equals(grid.snapshots):
        return []
    by_snapshot = result.costs.objective.dropna()
    whole = result.objective - grid.rules.cost(operation.schedule)
    for span, cost in again:
        was = whole if span == slice(0, len(by_snapshot)) else by_snapshot.iloc[span].sum()
        if cost < was - 1e-3 * abs(was):
            return [
                "Solved again, the stored decisions cost less than they did, and the savings are "
                "measured from there. If the solve had constraints of your own, pass its "
                "`extra_functionality`."
            ]
    return []


def _with_remedies(operation: Operation, span: slice, decisions: Decisions) -> Decisions:
    playbooks = tuple(
        {
            k: remedy._replace(amounts=())
            for k, remedy in stored_playbook(operation, t, operation.security.outages).items()
        }
        for t in range(span.start, span.stop)
    )
    held = {key: own[span] for key, own in operation.settings.items() if key == VID.key}
    return replace(decisions, held=held, playbooks=playbooks)


@dataclass
class _Costs:
    """The cheapest operation of an OPF under one schedule after another."""

    opf: Opf
    options: Options
    stored: Decisions
    budget: Budget
    known: dict[Schedule, float] = field(default_factory=dict)

    def savings(self, schedule: Schedule) -> list[tuple[float, ...]]:
        """In the order of `action_table`: undone and alone, in one snapshot and then in all."""
        start = self.opf.grid.rules.start
        idle = (start,) * len(schedule)
        point = dispatch(self.opf, self.stored, self.options)
        if point is None:
            raise InputError(
                f"The stored decisions cannot be operated from snapshot "
                f"'{self.opf.grid.snapshots[0]}' on. The network has changed since it was "
                "solved, or `explain` lacks the options that `optimize` was given."
            )
        changes = [
            (t, change)
            for t, topology in enumerate(schedule)
            for change in changes_between(self.opf.grid, start, topology)
        ]
        when: dict[tuple[Action, bool], list[int]] = {}
        for t, change in changes:
            when.setdefault(change, []).append(t)

        def savings(site: int, snapshots: list[int]) -> tuple[float, float]:
            undone, alone = (
                tuple(
                    with_state(own, site, source[t]) if t in snapshots else own
                    for t, own in enumerate(origin)
                )
                for origin, source in ((schedule, idle), (idle, schedule))
            )
            costs = [self._cost(point, each) for each in (schedule, undone, idle, alone)]
            return costs[1] - costs[0], costs[2] - costs[3]

        joint = {change: savings(change[0].site, snapshots) for change, snapshots in when.items()}
        return [
            (*savings(change[0].site, [t]), *(joint[change] if t == when[change][0] else (0, 0)))
            for t, change in changes
        ]

    def _cost(self, near: Point, schedule: Schedule) -> float:
        if schedule not in self.known:
            if self.budget.spent:
                return math.nan
            is_intact = self.opf.grid.allows(schedule, self.stored.schedule)
            self.known[schedule] = self._cheapest(near, schedule) if is_intact else math.inf
        return self.known[schedule]

    def _cheapest(self, near: Point, schedule: Schedule) -> float:
        """VIDs start from the answer's directions of flow, and again from idle."""
        opf, options, stored = self.opf, self.options, replace(self.stored, schedule=schedule)
        if opf.has_directions:
            best = cheapest(
                flip_signs(opf, options, near, own) for own in (stored, Decisions(schedule))
            )
            if opf.program.integer.any():  # the flips hold the commitment
                best = cheapest(
                    [best, dispatch(opf, best.decisions(opf) if best else stored, options)]
                )
        elif (best := dispatch(opf, stored, options)) is None and any(stored.playbooks):
            # The stored remedies may cut something off under another topology.
            best = dispatch(opf, replace(stored, playbooks=()), options)
        return verified_cost(opf, self._adapted(best) if best and opf.is_secure else best)

    def _adapted(self, point: Point) -> Point:
        """With the VIDs and the curative actions chosen again for its topology."""
        problem = Problem(self.opf, self.options, point)
        opf = self.opf.with_integers_at(point.values)
        if opf.grid.security.can_switch:
            search = HourlySearch(held_apart(opf, point.values), point.held_decisions(opf))
            search.cure(self.budget)
            problem.offer(dispatch(opf, search.decisions, self.options))
        if opf.has_directed_devices:
            tune(problem, self.budget)
        return problem.point
