"""Solve the untouched grid, choose procedures, and solve again under their schedule."""

import math
import time
from collections import Counter
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._errors import InfeasibleError, SolverError
from pypsa_gets._model.opf import Opf
from pypsa_gets._network.calls.call import Call
from pypsa_gets._network.results.display import counted
from pypsa_gets._solve.gate.confirm import seconds_to_confirm
from pypsa_gets._solve.point import noise
from pypsa_gets._solve.run import Run
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.schedules.horizon import Horizon
from pypsa_gets._solve.schedules.long_runs import hours_are_tied
from pypsa_gets._studies.procedures.choice import Choice, choose
from pypsa_gets._studies.procedures.operation import (
    Operated,
    operated_under,
    solved,
    table_is_exact,
    untied,
    without_procedures,
)

_MOST_HINTS = 12


class Found(NamedTuple):
    choice: Choice
    rows: Array  # of the choice, by hour
    before: Operated
    after: Operated
    curve: list[float]  # up to one more than the count
    is_tied: bool


def find(opf: Opf, count: int, duration: int, is_held_out: Array, call: Call) -> Found:
    """Caps are priced first. If that leads to no saving they are held, which is always valid."""
    run, budget, is_tied = call.run, replace(call.budget), hours_are_tied(opf)
    reference = before = without_procedures(opf, run, budget.part(0.2), is_tied)
    if before.tally.failure:
        free = replace(opf.grid, rules=opf.grid.rules.between_snapshots_free())
        reference = solved(replace(opf, grid=free), run, budget.part(0.3))
        if reference.tally.failure:
            raise InfeasibleError(reference.tally.failure)
    # The last solve and its writing take about as long as all that came before, and the check.
    budget.reserve(time.time() - call.began + seconds_to_confirm(opf) / run.workers.processes)
    study = _Study(opf, count, duration, is_held_out, before, reference, is_tied, run, budget)
    for is_priced in (True, False)[: 1 + is_tied]:
        choice = study.choose(untied(opf, reference.point, is_priced) if is_tied else opf)
        found = study.operate(choice)
        if found and (found.rows.any() or not np.any(choice.rows(choice.menus[count]))):
            break
    if found is None and not before.tally.failure:
        raise SolverError("The schedule that was found has no dispatch. Please report this.")
    if found is None:
        raise InfeasibleError(
            f"The untouched grid is infeasible, and no schedule of {counted(count, 'procedure')} "
            f"was found that mends every snapshot. {before.tally.failure} Allow more of them, or "
            "call `add_load_shedding`."
        )
    return found


@dataclass(frozen=True)
class _Study:
    """The `reference` is a feasible answer, whose ties, VIDs and playbooks the choice is given."""

    opf: Opf
    count: int
    duration: int
    is_held_out: Array
    before: Operated
    reference: Operated
    is_tied: bool
    run: Run
    budget: Budget

    def choose(self, hours: Opf) -> Choice:
        point, rules = self.reference.point, replace(hours.grid.rules, min_duration=self.duration)
        given = replace(point.held_decisions(hours), schedule=(rules.start,) * hours.snapshots)
        if hours.is_secure and not given.playbooks:
            given = replace(given, playbooks=({},) * hours.snapshots)
        infeasible = np.flatnonzero(np.isnan(self.before.tally.costs[0, :-1]))
        needed = Counter(point.schedule[t] for t in infeasible).most_common(_MOST_HINTS)
        horizon = Horizon(hours, given, self.run.options, self.run.workers)
        budget = self.budget.part(1.0 if table_is_exact(self.opf, self.is_tied) else 0.6)
        hints = [topology for topology, _ in needed]
        return choose(horizon, rules, self.count, hints, self.is_held_out, budget)

    def operate(self, choice: Choice) -> Found | None:
        """The cheapest with up to `count`. Where the table is an estimate, each count is solved."""
        count, is_exact = self.count, table_is_exact(self.opf, self.is_tied)
        schedules = list(map(cache(choice.rows), choice.menus))
        sizes = [count] if is_exact else [count, *range(count + 2)]
        solves = self._solves(choice, {size: schedules[size] for size in sizes})
        best = None
        for size in sorted(solves.keys() - {count + 1}):
            if best is None or solves[size].cost < solves[best].cost - noise(solves[best].cost):
                best = size
        if best is None or (rows := schedules[best]) is None:
            return None
        after = solves[best]
        before = solves.get(0, self.before if rows.any() else after)
        curve = np.array([solves[k].cost if k in solves else math.nan for k in range(count + 2)])
        if is_exact:
            totals = [math.nan if own is None else choice.total(own) for own in schedules]
            curve = after.cost + np.array(totals) - totals[best]
        curve = np.where(np.isnan(curve), math.nan, np.fmin.accumulate(curve))
        curve[0], curve[count] = before.cost, after.cost
        return Found(choice, rows, before, after, curve.tolist(), self.is_tied)

    def _solves(self, choice: Choice, schedules: dict[int, Array | None]) -> dict[int, Operated]:
        """By count. Those for the curve alone are left out once the time is up."""
        known: dict[bytes, Operated | None] = {}
        if self.is_tied and not self.before.tally.failure:
            known[np.zeros(self.opf.snapshots, dtype=int).tobytes()] = self.before
        solves = {}
        for size, rows in schedules.items():
            if rows is None:
                continue
            if rows.tobytes() not in known and (size in (0, self.count) or self.budget.seconds > 0):
                arguments = self.reference, self.run, self.budget, self.is_tied
                known[rows.tobytes()] = operated_under(self.opf, choice.decisions(rows), *arguments)
            if own := known.get(rows.tobytes()):
                solves[size] = own
        return solves
