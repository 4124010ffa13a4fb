"""Many snapshots that storage, ramps, caps, commitment or investments tie together.

The untouched grid is solved once: whole where there is time for that, and else in windows. Each
round then holds the ties where the best point has them, searches every snapshot by itself, and
solves the dispatch again under the new decisions, whole or in windows.
"""

import math
import time
from collections.abc import Callable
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
from pypsa_gets._solve.feasibility import make_feasible
from pypsa_gets._solve.gate.confirm import Outcome, conclude, cost_parts, seconds_to_confirm
from pypsa_gets._solve.method import finish, is_approximated
from pypsa_gets._solve.point import Decisions, Options, Point, noise
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.published_vid.methods import approximate
from pypsa_gets._solve.runtime.budget import Budget, Stop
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
_WINDOWS_SHARE = 0.2  # for the baseline in windows, and again for the answer
_SECONDS_TO_WRITE = 5e-6  # for each coefficient


@dataclass(frozen=True)
class EarlierSolution:
    """What an earlier solution says: values by column and prices by row, NaN where nothing."""

    values: Array
    prices: Array


def solve_long(
    problem: Problem, budget: Budget, passes: Passes, start: EarlierSolution | None
) -> Outcome:
    """As `method.solve`, for a tied problem that is too large to solve whole after each change."""
    rounds = _Rounds(passes, start)
    baselines = rounds.start_from_baseline(problem, budget)
    if problem.best is None and (failure := make_feasible(problem, budget)):
        return conclude(problem, baselines, failure)
    if is_approximated(problem.opf, problem.options):
        approximate(problem, budget, rounds.improve)
    else:
        rounds.improve(problem, budget)
    return finish(problem, budget, rounds.revised(problem, baselines, budget))


class _Rounds:
    """One problem's way through the passes."""

    def __init__(self, passes: Passes, start: EarlierSolution | None = None) -> None:
        self._passes, self._start = passes, start
        self._is_whole = True  # whether the dispatch is solved again in one piece
        self._resolve_seconds = 0.0
        self._unproven: dict[int, tuple[Opf, Point]] = {}  # baselines, by their row of the costs

    def start_from_baseline(self, problem: Problem, budget: Budget) -> Array:
        """Offer the baseline, and for a large problem find its bound too."""
        opf, total = problem.opf, budget.seconds
        budget.reserve(min(_SECONDS_TO_WRITE * opf.size + seconds_to_confirm(opf), 0.2 * total))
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
        costs = offer_baseline(problem, grids, [points[row] for row in range(len(grids))])
        if problem.best and not problem.is_relaxed and (opf.has_decisions or self._unproven):
            problem.is_relaxed = True
            passes = _WINDOWS_SHARE * budget.seconds / max(self._resolve_seconds, 1e-9)
            if self._start is None and (passes >= 0.3 or not opf.has_decisions):
                problem.prove(self._passes.bound(opf, problem.point, has_time=passes >= 2))
                problem.log("Bounded in windows")
            if self._start is None and problem.bound == -math.inf:
                problem.remark(notes.NO_RELAXATION)
        return costs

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
        seconds = 0.25 * budget.seconds if budget.timed else None
        tasks: list[Callable[..., Any]] = [
            partial(_baseline, grids[row], options, seconds, budget.stop) for row in rows
        ]
        wants_bound = self._start is None and (opf.has_decisions or not rows)
        if wants_bound and (rows or whole_seconds(opf) / 2 <= allowed):
            tasks.append(partial(_relaxation, opf, options))
        calls = [partial(lambda task: task, task) for task in tasks]
        is_light = opf.size < INTERIOR_FROM
        found = self._passes.run(calls, [1] * len(calls), is_light, name=repr(rows).encode())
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
            point = self._passes.dispatched(opf, blank_point(opf, values))
        if point is None:  # what was held does not suit the grid
            options = by_size(opf, problem.options)
            return dispatch(opf, Decisions(problem.start), options, budget)
        self._is_whole, self._resolve_seconds = False, time.monotonic() - began
        if not len(rows_across(opf, window_spans(opf))):
            return point
        if self._start:
            prices = np.where(np.isnan(self._start.prices), point.row_duals, self._start.prices)
            point = replace(point, row_duals=prices)
        point = self._passes.refined(opf, point, budget, self._resolve_seconds)
        self._unproven[row] = opf, point
        problem.remark(notes.UNPROVEN_BASELINE)
        return point

    def improve(self, problem: Problem, budget: Budget) -> None:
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
        rounds = budget.part(1 - _WINDOWS_SHARE * bool(self._unproven))
        has_caps = bool(problem.point.row_duals[long_rows(opf)].any())
        idle = 0
        for number in count() if budget.timed else range(_UNTIMED_ROUNDS + has_caps):
            # A round is worth its fixed costs only with several times as long to search.
            is_priced = has_caps and number % 2 == 1
            fixed = self._resolve_seconds * (3 if is_priced and not self._is_whole else 1)
            left = rounds.seconds - min(1.2 * fixed, 0.3 * rounds.seconds)
            if problem.proven or left <= (0.05 * budget.seconds if number and budget.timed else 0):
                break
            seconds = left if left < 10 * fixed or number >= 3 else max(0.45 * left, 5 * fixed)
            cost, lasting = (
                problem.cost,
                Budget.lasting(seconds if budget.timed else None, budget.stop),
            )
            is_quick = self._round(problem, number, is_priced, lasting, rounds) < 0.2 * seconds
            idle = idle + 1 if problem.cost >= cost - noise(cost) else 0
            if idle > has_caps and is_quick:
                break
        if not self._is_whole:
            if self._unproven or not budget.timed:
                last = budget.part(0.8)
                problem.offer(self._passes.refined(opf, problem.point, last, self._resolve_seconds))
            if len(rows_across(opf, window_spans(opf))):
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
        elif not self._is_whole and not is_priced:
            problem.offer(passes.dispatched(opf, problem.point, number % 3 == 1, budget))
        elif not self._is_whole and (valid := passes.dispatched(opf, found, budget=budget)):
            problem.offer(passes.refined(opf, valid, budget.part(0.6), self._resolve_seconds))
        if budget.seconds > 0 and is_new and not is_priced:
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

    def revised(self, problem: Problem, baselines: Array, budget: Budget) -> Array:
        """Baselines that are no proven optimum also get to start from the answer's ties."""
        for row, (opf, point) in self._unproven.items():
            if not problem.opf.has_decisions or budget.seconds < 0.7 * self._resolve_seconds:
                break
            other = self._passes.dispatched(opf, blank_point(opf, problem.point.values), True)
            if other and other.cost < point.cost:
                baselines[row if problem.opf.derated else slice(None)] = cost_parts(opf, other)
                problem.offer(other if row == 0 else None)
                if row == bool(problem.opf.derated):
                    record_shedding(problem, opf, other)
        return baselines


def whole_seconds(opf: Opf) -> float:
    """Roughly, on one core."""
    return float(_SECONDS * (opf.size / _SIZE) ** _GROWTH)


def _baseline(
    opf: Opf, options: Options, seconds: float | None, stop: Stop, _: float | None
) -> list[Point | None]:
    """Empty if it was given up."""
    decisions = Decisions((opf.grid.rules.previous,) * opf.snapshots)
    try:
        return [dispatch(opf, decisions, by_size(opf, options), Budget.lasting(seconds, stop))]
    except SolverError:
        if options.solver.seconds == math.inf:
            raise
        return []


def _relaxation(opf: Opf, options: Options, _: float | None = None) -> tuple[float, Array | None]:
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
