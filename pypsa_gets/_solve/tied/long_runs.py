"""Many snapshots that storage, ramps, caps, commitment or investments tie together.

The untouched grid is solved once: whole where there is time for that, and else in windows. Each
round then holds the ties where the best point has them, searches every snapshot by itself, and
solves the dispatch again under the new decisions, whole or in windows.
"""

import math
import time
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._errors import SolverError
from pypsa_gets._model import formulations
from pypsa_gets._model.opf import Opf
from pypsa_gets._solve import notes
from pypsa_gets._solve.baselines import (
    is_proven,
    offer_baseline,
    record_shedding,
    untouched_grids,
)
from pypsa_gets._solve.bounds.relaxation import relax
from pypsa_gets._solve.dispatch.cheapest import dispatch
from pypsa_gets._solve.gate.confirm import cost_parts
from pypsa_gets._solve.point import Decisions, Options, Point, noise
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.runtime.workers import Task
from pypsa_gets._solve.settings import SETTINGS
from pypsa_gets._solve.solvers.backends import Limits
from pypsa_gets._solve.solvers.solver import Solver
from pypsa_gets._solve.stitching import blank_point
from pypsa_gets._solve.strategy import improve
from pypsa_gets._solve.tied.passes import (
    INTERIOR_FROM,
    Passes,
    by_size,
    long_rows,
    rows_across,
    window_spans,
)

_UNTIMED_ROUNDS = 2
# An interior point solve of this many coefficients takes about so long, growing with this power.
_SIZE, _SECONDS, _GROWTH = 580_000, 40.0, 1.5
_UNTIMED_SECONDS = 600.0  # the longest such solve that a run without a time limit begins
_LARGEST_SECURE = 60_000  # coefficients, up to which outage rows are found on the whole LP
_BASELINE_SHARE = 0.4  # of the time, that a whole solve may be expected to take
_RESOLVE_SHARE = 0.08  # the same for each later one
_WINDOWS_SHARE = 0.2  # for the baseline in windows, and again for the bound
_REVISING_SHARE = 0.05  # for another try at that baseline, from the answer
_SECONDS_TO_WRITE = 5e-6  # for each coefficient


@dataclass(frozen=True)
class EarlierSolution:
    """What an earlier solution says: values by column and prices by row, NaN where nothing."""

    values: Array
    prices: Array


class Rounds:
    """The steps of `method.solve`, for a problem too large to solve whole after each change."""

    def __init__(self, passes: Passes, start: EarlierSolution | None = None) -> None:
        self._passes, self._start = passes, start
        self._is_whole = True  # whether the dispatch is solved again in one piece
        self._resolve_seconds, self._baselines = 0.0, np.zeros(0)
        self._unproven: dict[int, tuple[Opf, Point]] = {}  # baselines, by their row of the costs

    def start_from_baseline(self, problem: Problem, budget: Budget) -> Array:
        """Offer the baseline, and for a large problem find its bound too."""
        opf, total = problem.opf, budget.seconds
        budget.reserve(_SECONDS_TO_WRITE * opf.size, most=0.1)
        grids, began = untouched_grids(opf), time.monotonic()
        points, relaxed = self._whole(problem, grids, budget)
        self._resolve_seconds = time.monotonic() - began
        self._is_whole = self._resolve_seconds <= _RESOLVE_SHARE * total
        if not self._is_whole:
            self._resolve_seconds /= len(window_spans(opf)) ** (_GROWTH - 1) * 1.3
        for row, grid in enumerate(grids):
            if row in points and not is_proven(problem, grid, points[row]):
                problem.remark(notes.UNPROVEN_BASELINE)
            elif row not in points:
                share = budget.part(
                    (_WINDOWS_SHARE if opf.has_decisions else 0.6) / (len(grids) - row)
                )
                points[row] = self._in_windows(problem, row, grid, relaxed, share)
        self._baselines = offer_baseline(problem, grids, [points[row] for row in range(len(grids))])
        if problem.best and not problem.is_relaxed and (opf.has_decisions or self._unproven):
            problem.is_relaxed = True
            passes = _WINDOWS_SHARE * budget.seconds / max(self._resolve_seconds, 1e-9)
            if self._start is None and (passes >= 0.5 or not opf.has_decisions):
                problem.prove(self._passes.bound(opf, problem.point))
                problem.log("Bounded in windows")
            if self._start is None and problem.bound == -math.inf:
                problem.remark(notes.NO_RELAXATION)
        return self._baselines

    def _whole(
        self, problem: Problem, grids: list[Opf], budget: Budget
    ) -> tuple[dict[int, Point | None], Array | None]:
        """Those baselines that can be solved whole, and the relaxation's values if it can."""
        opf, options = problem.opf, problem.options
        program, cores = opf.program, self._passes.workers.processes
        is_needed = self._start is None and (
            program.integer.any() or ((opf.snapshot_of < 0) & (program.lower < program.upper)).any()
        )
        share = _BASELINE_SHARE if opf.has_decisions else 0.8
        expected = whole_seconds(opf) * max((len(grids) + opf.has_decisions / 2) / cores, 1)
        allowed = share * budget.seconds if budget.timed else _UNTIMED_SECONDS
        fits = expected <= allowed and not (opf.is_secure and opf.size > _LARGEST_SECURE)
        rows = list(range(len(grids))) if is_needed or (fits and self._start is None) else []
        patience = math.inf if is_needed or not budget.timed else 1.3 * allowed
        threads = max(options.solver.threads // (len(rows) + opf.has_decisions or 1), 1)
        options = replace(
            options, solver=replace(options.solver, seconds=patience, threads=threads)
        )
        seconds = 0.25 * budget.seconds
        tasks: list[Task[Any]] = [partial(_baseline, grids[row], options, seconds) for row in rows]
        wants_bound = self._start is None and (opf.has_decisions or not rows)
        if wants_bound and (rows or whole_seconds(opf) / 2 <= allowed):
            tasks.append(partial(_relaxation, opf, options))
        is_light, name = opf.size < INTERIOR_FROM, repr(rows).encode()
        found = self._passes.run(tasks.__getitem__, [1] * len(tasks), budget, is_light, name)
        values = None
        if len(found) > len(rows) and (relaxed := found[-1])[1] is not None:
            bound, values = relaxed
            problem.is_relaxed, problem.relaxed_direction = True, opf.direction(values)
            problem.prove(bound)
        return {row: own[0] for row, own in zip(rows, found, strict=False) if own}, values

    def _in_windows(
        self, problem: Problem, row: int, opf: Opf, relaxed: Array | None, budget: Budget
    ) -> Point | None:
        values = self._start.values if self._start else relaxed
        values = (
            _ties_alone(opf) if values is None else np.nan_to_num(values[: len(opf.snapshot_of)])
        )
        began, point = time.monotonic(), None
        if values is not None:
            values = np.clip(values, opf.program.lower, opf.program.upper)
            point = self._passes.by_hour(opf, blank_point(opf, values))
        if point is None:  # what was held does not suit the grid
            options = by_size(opf, problem.options)
            return dispatch(opf, Decisions(problem.start), options, budget)
        if is_exact := not len(rows_across(opf, window_spans(opf))):
            budget = Budget(stop=budget.stop)
        elif self._start:
            prices = np.where(np.isnan(self._start.prices), point.row_duals, self._start.prices)
            point = replace(point, row_duals=prices)
        point = self._passes.refined(opf, point, budget)
        self._is_whole, self._resolve_seconds = False, time.monotonic() - began
        if budget.stop.requested or not is_exact:
            if budget.seconds > self._resolve_seconds / 2:
                point = self._passes.refined(opf, point, budget, shifted=True)
            self._unproven[row] = opf, point
            problem.remark(notes.UNPROVEN_BASELINE)
        return point

    def improve(self, problem: Problem, budget: Budget) -> None:
        self._search(problem, budget)
        self._revise_baselines(problem, budget)

    def _search(self, problem: Problem, budget: Budget) -> None:
        opf, grid = problem.opf, problem.opf.grid
        by_snapshot = grid.can_ever_switch or (opf.has_decisions and not self._is_whole)
        if (
            not by_snapshot
            or grid.rules.couple_snapshots
            or problem.options.topology_method == "milp"
        ):
            improve(problem, budget)
            return

        relax(problem, budget)
        rounds = budget.part(1 - _REVISING_SHARE * bool(self._unproven))
        has_caps = bool(problem.point.row_duals[long_rows(opf)].any())
        idle = 0
        for number in count() if budget.timed else range(_UNTIMED_ROUNDS + has_caps):
            # A round is worth its fixed costs only with several times as long to search.
            is_priced = has_caps and number % 2 == self._is_whole
            fixed = self._resolve_seconds
            left = rounds.seconds - min(1.2 * fixed, 0.3 * rounds.seconds)
            if problem.proven or left <= (0.05 * budget.seconds if number and budget.timed else 0):
                break
            seconds = left if left < 10 * fixed or number >= 3 else max(0.45 * left, 5 * fixed)
            cost = problem.cost
            lasting = Budget.lasting(seconds if budget.timed else None, budget.stop)
            is_quick = self._round(problem, number, is_priced, lasting, rounds) < 0.2 * seconds
            idle = idle + 1 if problem.cost >= cost - noise(cost) else 0
            if idle > has_caps and is_quick:
                break
        if not self._is_whole and len(rows_across(opf, window_spans(opf))):
            problem.offer(self._passes.refined(opf, problem.point, rounds, shifted=True))
            problem.remark(notes.PRICES_BY_WINDOW)

    def _round(
        self, problem: Problem, number: int, is_priced: bool, searching: Budget, budget: Budget
    ) -> float:
        """Search, and dispatch again. Returns the seconds that the search took."""
        opf, passes, began = problem.opf, self._passes, time.monotonic()
        found = (passes.searched_at_prices if is_priced else passes.searched)(
            problem, searching, number
        )
        is_new = is_priced or problem.offer(found)
        searched = time.monotonic()
        problem.log("Searched each snapshot")
        if self._is_whole and is_new:
            self._resolve(problem, found.decisions(opf), budget)
        elif not self._is_whole:
            valid = passes.by_hour(opf, found) if is_priced else None
            problem.offer(passes.refined(opf, valid or problem.point, budget, number % 2 == 1))
        if budget.seconds > 0 and is_new:
            self._resolve_seconds = time.monotonic() - searched
        problem.log(f"Ended round {number + 1}")
        return searched - began

    def _resolve(self, problem: Problem, decisions: Decisions, budget: Budget) -> None:
        opf, options = problem.opf, by_size(problem.opf, problem.options)
        committed = opf.with_integers_at(problem.point.values)
        if decisions.direction is None and opf.has_directions:
            idle = dispatch(committed, decisions, options)
            decisions = idle.decisions(opf) if idle else decisions
        point = dispatch(committed, decisions, options)
        # Unlike single snapshots', its prices see the ties.
        if (
            point
            and not problem.offer(point)
            and point.cost <= problem.cost + 3 * noise(point.cost)
        ):
            problem.best = point if point.schedule == problem.point.schedule else problem.best
        if opf.program.integer.any() and budget.seconds > 0:
            problem.dispatch(decisions, budget.part(0.2))

    def _revise_baselines(self, problem: Problem, budget: Budget) -> None:
        """Those that are no proven optimum start again from the answer's ties, in place."""
        for row, (opf, point) in self._unproven.items():
            if not problem.opf.has_decisions or budget.seconds <= 0:
                break
            other = self._passes.by_hour(opf, blank_point(opf, problem.point.values))
            if other and budget.seconds > self._resolve_seconds:
                other = self._passes.by_window(opf, other, budget, shifted=True)
            if other and other.cost < point.cost:
                rows = row if problem.opf.derated else slice(None)
                self._baselines[rows] = cost_parts(opf, other)
                problem.offer(other if row == 0 else None)
                if row == bool(problem.opf.derated):
                    record_shedding(problem, opf, other)


def whole_seconds(opf: Opf) -> float:
    """Roughly, on one core."""
    return float(_SECONDS * (opf.size / _SIZE) ** _GROWTH)


def _baseline(opf: Opf, options: Options, seconds: float, share: Budget) -> list[Point | None]:
    """Empty if it was given up."""
    decisions = Decisions((opf.grid.rules.previous,) * opf.snapshots)
    try:
        return [
            dispatch(opf, decisions, by_size(opf, options), Budget.lasting(seconds, share.stop))
        ]
    except SolverError:
        if options.solver.seconds == math.inf:
            raise
        return []


def _relaxation(opf: Opf, options: Options, _: Budget | None = None) -> tuple[float, Array | None]:
    program = formulations.relaxed(opf).model.program().relaxed()
    found = options.solver.solve(program, Limits(options.gap))
    return found.bound, found.values


def _ties_alone(opf: Opf) -> Array | None:
    """Values that keep every row across snapshots, whatever the grid says."""
    rows = rows_across(opf, [slice(t, t + 1) for t in range(opf.snapshots)])
    program = opf.program
    values = np.clip(0.0, program.lower, program.upper)
    columns = np.unique(program.matrix[rows].indices)
    ties, nothing = program.part(rows, columns).relaxed(), np.zeros(len(columns))
    found = Solver().solve(replace(ties, cost=nothing, quadratic=nothing), Limits(0.0))
    if found.values is None:
        return None
    values[columns] = found.values
    return values


def bound_of(passes: Passes, opf: Opf, point: Point, budget: Budget) -> float:
    """The relaxation's: whole if there is time for that."""
    if opf.size <= SETTINGS.largest_whole or whole_seconds(opf) / 2 <= min(
        budget.seconds, _UNTIMED_SECONDS
    ):
        return _relaxation(opf, passes.options)[0]
    return passes.bound(opf, point)
