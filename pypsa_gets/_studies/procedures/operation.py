"""The grid operated without procedures and under a schedule of them, confirmed by the gate."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.outages.contingencies import NO_OUTAGE, Outage
from pypsa_gets._model.opf import Opf
from pypsa_gets._network.results.summary import Tally
from pypsa_gets._solve import notes
from pypsa_gets._solve.dispatch.cheapest import dispatch, with_least_amounts
from pypsa_gets._solve.gate.confirm import Outcome, conclude, joined_point
from pypsa_gets._solve.gate.interface_check import interface_table
from pypsa_gets._solve.point import Decisions, Point
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.run import Run, solve_opf
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.schedules.long_runs import baseline_details, confirmed, unswitched
from pypsa_gets._solve.settings import SETTINGS
from pypsa_gets._solve.strategy import default_trials, set_devices
from pypsa_gets._solve.tied.long_runs import whole_seconds
from pypsa_gets._solve.tied.passes import Passes, by_size, long_rows
from pypsa_gets._solve.tied.ties import held_apart

Limit = tuple[str, Outage]  # a branch or interface in words, after an outage or in the intact grid
_PRICED = 1e-6  # per MW and hour
_WHOLE_SECONDS = 60.0  # up to which tied hours are solved in one piece


@dataclass(frozen=True)
class Operated:
    """An answer for the whole horizon. Its figures are NaN in hours that are infeasible."""

    opf: Opf
    outcomes: list[Outcome]
    point: Point
    tally: Tally

    @classmethod
    def of(cls, opf: Opf, outcomes: list[Outcome]) -> "Operated":
        failure = next((own.failure for own in outcomes if own.failure), "")
        tally = replace(Tally.joined(list(map(Tally.of, outcomes))), failure=failure)
        return cls(opf, outcomes, joined_point(opf, outcomes), tally)

    @property
    def cost(self) -> float:
        return float(self.tally.costs[0].sum())

    @property
    def parts(self) -> Array:
        """By hour: the costs of production, of penalties and of shed load."""
        shed, penalties = self.opf.strain_costs(self.point.values)
        return np.stack([self.tally.costs[0, :-1] - penalties - shed, penalties, shed])

    def prices(self, weights: Array) -> dict[Limit, Array]:
        """Of each limit that binds: by hour, per MW and hour."""
        opf, point = self.opf, self.point
        found = defaultdict[Limit, Array](lambda: np.zeros(opf.snapshots))
        is_closed = (opf.flow >= 0) & ~opf.grid.schedule_flags(point.schedule)[0]
        intact = np.abs(opf.flow_values(point.column_duals)) + _row_prices(opf, point)
        for branch in np.flatnonzero((intact * is_closed > _PRICED).any(axis=0)).tolist():
            found[opf.grid.describe(branch), NO_OUTAGE] = intact[:, branch] * is_closed[:, branch]
        for hour, outage, _, branch, dual in point.binding.tolist():
            component, name = opf.grid.limit_label(int(branch))
            limit = f"{component.lower()} '{name}'", opf.grid.security.outages[int(outage)]
            found[limit][int(hour)] += dual
        for row in interface_table(opf, point):
            hour, limit = row["snapshot"], (f"interface '{row['name']}'", NO_OUTAGE)
            found[limit][hour] = row["price"] * weights[hour]
        per_hour = np.divide(1.0, weights, out=np.zeros(len(weights)), where=weights > 0)
        return {
            limit: np.where(duals * per_hour > _PRICED, duals * per_hour, 0.0)
            for limit, duals in found.items()
        }


def _row_prices(opf: Opf, point: Point) -> Array:
    """With losses or an extendable branch, a rating is a row that holds one flow and no other."""
    prices = np.zeros(opf.flow.shape)
    rows = np.setdiff1d(np.flatnonzero(point.row_duals), opf.balance)
    rows = np.setdiff1d(rows, opf.interfaces.rows) if opf.interfaces else rows
    entries = opf.program.matrix[rows].tocoo()
    cell = np.full(len(opf.program.cost) + 1, -1)
    cell[opf.flow] = np.arange(opf.flow.size).reshape(opf.flow.shape)
    is_flow, is_other = cell[entries.col] >= 0, opf.snapshot_of[entries.col] < 0
    is_other |= np.isin(entries.col, opf.loss)
    is_alone = np.bincount(entries.row, ~is_other, len(rows))[entries.row] == 1
    is_tangent = np.abs(entries.data) != 1
    chosen = is_flow & is_alone & ~is_tangent
    np.add.at(
        prices.reshape(-1),
        cell[entries.col[chosen]],
        np.abs(point.row_duals[rows[entries.row[chosen]]]),
    )
    return prices


def solved(opf: Opf, run: Run, budget: Budget) -> Operated:
    """As `optimize` solves it."""
    return Operated.of(opf, solve_opf(opf, run, budget))


def without_procedures(opf: Opf, run: Run, budget: Budget, is_tied: bool) -> Operated:
    """A start and a yardstick, which the gate need not have seen."""
    if is_tied:
        return solved(opf.without_switching(), run, budget)
    return Operated.of(opf, unswitched(opf, run.options, run.workers, budget))


def table_is_exact(opf: Opf, is_tied: bool) -> bool:
    """Whether a solve under a schedule gives just the sum of its hours' costs on the kernel."""
    has_cures = opf.is_secure and opf.grid.security.can_switch
    return not (is_tied or has_cures or opf.program.quadratic.any() or opf.has_directed_devices)


def untied(opf: Opf, point: Point, is_priced: bool) -> Opf:
    """With everything that ties the hours held at a point, but for caps that may be priced."""
    opf = opf.with_integers_at(point.values)
    if is_priced:
        caps = long_rows(opf)
        opf = replace(opf, program=opf.program.priced(caps, point.row_duals[caps]), derated={})
    return held_apart(opf, point.values)


def operated_under(
    opf: Opf, decisions: Decisions, reference: Operated, run: Run, budget: Budget, is_tied: bool
) -> Operated | None:
    """Every dispatch solved again with the ties free, and confirmed. None if that is infeasible."""
    starts = reference.outcomes
    if is_tied:
        outcomes = [_tied(opf, decisions, reference, run, budget)]
    else:
        outcomes = confirmed(opf, decisions, starts, run.options, run.workers, budget)
    return Operated.of(opf, outcomes) if all(own.point for own in outcomes) else None


def _tied(opf: Opf, decisions: Decisions, reference: Operated, run: Run, budget: Budget) -> Outcome:
    """Whole where that is quick, and else in windows that start from the reference's levels."""
    problem = Problem(
        opf, by_size(opf, run.options), details=baseline_details(reference.tally.details)
    )
    is_quick = not opf.is_secure and whole_seconds(opf) <= min(budget.seconds / 4, _WHOLE_SECONDS)
    if is_quick or opf.size <= SETTINGS.largest_whole:
        committed = opf.with_integers_at(reference.point.values)
        problem.offer(dispatch(committed, decisions, problem.options))
        if opf.program.integer.any() and budget.seconds > 0:
            problem.dispatch(decisions, budget.part(0.3))
        if problem.best and opf.has_directed_devices:
            set_devices(problem, budget.part(0.3).with_trials(default_trials(opf, opf.snapshots)))
    else:
        passes = Passes(run.workers, run.options, budget.stop)
        start = replace(reference.point, schedule=decisions.schedule, playbooks=decisions.playbooks)
        if point := passes.by_hour(opf, start):
            problem.offer(passes.refined(opf, point, budget.part(0.6)))
            problem.remark(notes.PRICES_BY_WINDOW)
    problem.best = problem.best and with_least_amounts(opf, problem.point)
    if all(flows is not None for flows in reference.tally.baseline_flows or [None]):
        problem.baseline_flows = np.array(reference.tally.baseline_flows)
    return conclude(problem, reference.tally.costs[1:])
