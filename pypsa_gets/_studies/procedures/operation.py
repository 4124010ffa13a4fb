"""The grid operated without procedures and under a schedule of them, confirmed by the gate."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.outages.contingencies import NO_OUTAGE, Outage
from pypsa_gets._model.opf import Opf
from pypsa_gets._network.results.summary import Tally
from pypsa_gets._solve.dispatch.cheapest import with_least_amounts
from pypsa_gets._solve.gate.confirm import DEVICES_ALONE, UNTOUCHED_SHEDDING, Outcome, conclude
from pypsa_gets._solve.point import Decisions, Options, Point
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.run import Run, solve_opf
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.schedules.horizon import PART_HOURS
from pypsa_gets._solve.stitching import blank_point, stitched
from pypsa_gets._solve.tied.passes import is_light

Limit = tuple[str, Outage]  # a branch or interface in words, after an outage or in the intact grid
_PRICED = 1e-6  # per MW and hour


@dataclass(frozen=True)
class Operated:
    """An answer for the whole horizon. Its figures are NaN in hours that are infeasible."""

    opf: Opf
    point: Point
    angles: Array
    tally: Tally

    @classmethod
    def of(cls, opf: Opf, outcomes: list[Outcome]) -> "Operated":
        tally = Tally.joined(list(map(Tally.of, outcomes)))
        edges = np.cumsum([0, *(own.angles.shape[1] for own in outcomes)]).tolist()
        spans = zip(map(slice, edges, edges[1:]), outcomes, strict=False)
        point = outcomes[0].point
        if len(outcomes) > 1 or point is None:
            blank = blank_point(opf, np.full(len(opf.program.cost), np.nan))
            point = stitched(opf, blank, [(span, own.point) for span, own in spans if own.point])
        failure = next((own.failure for own in outcomes if own.failure), "")
        angles = np.hstack([own.angles for own in outcomes])
        return cls(opf, point, angles, replace(tally, failure=failure))

    @property
    def cost(self) -> float:
        return float(self.tally.costs[0].sum())

    @property
    def parts(self) -> Array:
        """By hour: the costs of production, of overloads and of shed load."""
        opf, overloads = self.opf, np.zeros(self.opf.snapshots)
        for row in self.tally.details.get("overloads", []):
            overloads[row["snapshot"]] += row["cost"]
        for row in self.tally.details.get("interfaces", []):
            overloads[row["snapshot"]] += row["penalty"]
        shed = opf.shedding.value(self.point.values)[:, 0] if opf.shedding else 0 * overloads
        return np.stack([self.tally.costs[0, :-1] - overloads - shed, overloads, shed])

    def prices(self, weights: Array) -> dict[Limit, Array]:
        """Of each limit that binds: by hour, per MW and hour."""
        opf, point = self.opf, self.point
        found = defaultdict[Limit, Array](lambda: np.zeros(opf.snapshots))
        is_closed = (opf.flow >= 0) & ~opf.grid.schedule_flags(point.schedule)[0]
        intact = np.abs(opf.flow_values(point.column_duals)) + _row_prices(opf, point)
        for branch in np.flatnonzero((intact * is_closed > _PRICED).any(axis=0)).tolist():
            found[opf.grid.describe(branch), NO_OUTAGE] = intact[:, branch] * is_closed[:, branch]
        for hour, outage, _, branch, dual in point.binding.tolist():
            limit = opf.grid.describe(int(branch)), opf.grid.security.outages[int(outage)]
            found[limit][int(hour)] += dual
        for row in self.tally.details.get("interfaces", []):
            hour, limit = row["snapshot"], (f"interface '{row['name']}'", NO_OUTAGE)
            found[limit][hour] = row["price"] * weights[hour]
        per_hour = np.divide(1.0, weights, out=np.zeros(len(weights)), where=weights > 0)
        return {
            limit: np.where(duals * per_hour > _PRICED, duals * per_hour, 0.0)
            for limit, duals in found.items()
        }

    def against(self, reference: "Operated") -> "Operated":
        """With the other's baselines. No bound holds for a choice of procedures."""
        own, other = self.tally, reference.tally
        kept = {name: other.details.get(name, []) for name in (UNTOUCHED_SHEDDING, DEVICES_ALONE)}
        tally = replace(
            own,
            costs=np.vstack([own.costs[0], other.costs[1:]]),
            bound=-math.inf,
            claimed=math.nan,
            details=own.details | kept,
            baseline_flows=other.baseline_flows,
        )
        return replace(self, tally=tally)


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


def hours_are_tied(opf: Opf) -> bool:
    """By anything but the limits on switching."""
    return not opf.without_switching().is_separable


def table_is_exact(opf: Opf) -> bool:
    """Whether a solve under a schedule gives just the sum of its hours' costs on the kernel."""
    has_cures = opf.is_secure and opf.grid.security.can_switch
    is_quadratic = bool(opf.program.quadratic.any())
    return not (has_cures or is_quadratic or opf.has_directed_devices or hours_are_tied(opf))


def untied(opf: Opf, point: Point, is_priced: bool) -> Opf:
    """With storage, commitment and capacities held at a point; caps and ramps may be priced."""
    opf = opf.with_integers_at(point.values)
    built = np.flatnonzero(opf.snapshot_of < 0)
    program = opf.program.fixing(built, point.values[built])
    entries = program.matrix.tocoo()
    is_free = (program.lower < program.upper)[entries.col]
    row, column = entries.row[is_free], entries.col[is_free]
    first, last = np.full(entries.shape[0], opf.snapshots), np.full(entries.shape[0], -1)
    np.minimum.at(first, row, when := opf.snapshot_of[column])
    np.maximum.at(last, row, when)
    is_tie, is_between = first < last, (first[row] < when) & (when < last[row])
    is_cap = (program.row_lower < program.row_upper) | (
        np.bincount(row, is_between, len(first)) > 0
    )
    priced = np.flatnonzero(is_tie & is_cap & is_priced)
    is_tie[priced] = False
    # Of a balance that a delayed link reaches into, the hour's own columns stay free.
    home = np.full(len(first) + 1, -1)
    home[opf.balance] = np.arange(opf.snapshots)[:, None]
    held = np.unique(column[is_tie[row] & (home[row] != when)])
    program = program.priced(priced, point.row_duals[priced]).fixing(held, point.values[held])
    return replace(opf, program=program, derated={})


def operated_under(
    opf: Opf, decisions: Decisions, reference: Operated, run: Run, budget: Budget
) -> Operated | None:
    """Every dispatch solved again, with the ties free. None if that is infeasible."""
    assert opf.grid.rules.allow(decisions.schedule)
    if hours_are_tied(opf):
        outcomes = [_operate(opf, decisions, run.options, reference.point.values)]
    else:
        spans = [
            slice(t, min(t + PART_HOURS, opf.snapshots))
            for t in range(0, opf.snapshots, PART_HOURS)
        ]

        def task(number: int, _: float | None) -> Callable[[], Outcome]:
            span = spans[number]
            return partial(
                _operate, opf.select(span), decisions.during(span), run.options.on_one_core()
            )

        found = dict(run.workers.run(task, [1] * len(spans), budget, is_light(opf)))
        outcomes = [found[number] for number in range(len(spans))]
        outcomes[0].costs[0, -1] += opf.grid.rules.cost(decisions.schedule)
    if not all(own.point for own in outcomes):
        return None
    return Operated.of(opf, outcomes).against(reference)


def _operate(
    opf: Opf, decisions: Decisions, options: Options, commitment: Array | None = None
) -> Outcome:
    problem = Problem(opf, options)
    if problem.dispatch(decisions) and opf.has_directions:
        problem.dispatch(problem.point.decisions(opf))
    problem.best = problem.best and with_least_amounts(opf, problem.best)
    return conclude(problem, np.full((2, opf.snapshots + 1), np.nan))
