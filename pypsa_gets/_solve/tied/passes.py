"""Passes over a tied OPF: spans of snapshots side by side, each with what ties it held or priced.

A pass from a valid point gives a valid point that costs no more.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from operator import itemgetter
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from pypsa_gets._arrays import Array
from pypsa_gets._model import formulations
from pypsa_gets._model.lp.program import Program
from pypsa_gets._model.opf import Opf
from pypsa_gets._solve.bounds.cuts import with_cuts
from pypsa_gets._solve.dispatch.cheapest import dispatch
from pypsa_gets._solve.point import Decisions, Options, Point
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.runtime.budget import Budget, Stop
from pypsa_gets._solve.runtime.checkpoint import Checkpoint, digest
from pypsa_gets._solve.runtime.workers import Workers
from pypsa_gets._solve.settings import SETTINGS
from pypsa_gets._solve.solvers.backends import Limits
from pypsa_gets._solve.solvers.solver import Solver
from pypsa_gets._solve.stitching import stitched
from pypsa_gets._solve.strategy import default_trials, improve
from pypsa_gets._solve.tied.ties import held_apart

T = TypeVar("T")

INTERIOR_FROM = 50_000  # coefficients, from which the interior point method beats simplex
_WINDOW_SIZE, _SHORTEST_WINDOW = 40_000, 24  # coefficients and snapshots
_PRICE_ROUNDS = 4
_CUT_TRIALS = 5000  # for the cuts of a window's bound


def chunks_of(snapshots: int, run_length: int, size: int) -> list[slice]:
    """Spans that one worker solves in turn. They never hang on the number of workers."""
    length = min(round(1.2 * run_length**0.5), 96, max(300_000 * snapshots // size, 1))
    length = (
        snapshots
        if run_length <= 8 and size <= SETTINGS.largest_whole
        else max(min(length, -(-run_length // 2)), 1)
    )
    return [slice(start, min(start + length, snapshots)) for start in range(0, snapshots, length)]


def window_spans(opf: Opf, shifted: bool = False) -> list[slice]:
    """An even number of them. `shifted` ones reach from the middle of each to the next."""
    length = max(_WINDOW_SIZE * opf.snapshots / opf.size, _SHORTEST_WINDOW)
    marks = np.linspace(0, opf.snapshots, 4 * math.ceil(opf.snapshots / length / 2) + 1)
    edges = np.unique([0, *marks[int(shifted) :: 2].round().astype(int), opf.snapshots])
    return [slice(*pair) for pair in pairwise(edges.tolist())]


def is_light(opf: Opf, budget: Budget | None = None) -> bool:
    """Whether starting processes would take longer than the work."""
    if budget and budget.seconds < SETTINGS.seconds_for_helpers / 2:
        return True
    is_searched = opf.grid.can_ever_switch or opf.has_directed_devices
    return opf.size <= (
        3_000 if is_searched or (opf.is_secure and not opf.is_separable) else 300_000
    )


def by_size(opf: Opf, options: Options) -> Options:
    return replace(options, solver=replace(options.solver, interior=opf.size >= INTERIOR_FROM))


def rows_across(opf: Opf, spans: Sequence[slice], at_least: int = 2) -> Array:
    """The rows whose free columns lie in so many spans. Investments count as one more."""
    program = opf.program
    free = np.flatnonzero(program.lower < program.upper)
    span = np.searchsorted([each.start for each in spans], opf.snapshot_of[free], side="right")
    entries = np.ones(len(free), dtype=bool), (free, span)
    lying = sparse.csr_array(entries, shape=(len(program.cost), len(spans) + 1))
    return np.flatnonzero(np.diff((program.matrix.astype(bool) @ lying).indptr) >= at_least)


def long_rows(opf: Opf) -> Array:
    """Caps and the like, as against what ties a snapshot to the next."""
    hours = [slice(t, t + 1) for t in range(opf.snapshots)]
    return np.intersect1d(rows_across(opf, window_spans(opf)), rows_across(opf, hours, 4))


@dataclass(frozen=True)
class Passes:
    workers: Workers
    options: Options
    stop: Stop
    checkpoint: Checkpoint | None = None

    def run(
        self,
        calls: Sequence[Callable[[], Callable[[float | None], T]]],
        sizes: Sequence[int],
        is_light: bool,
        budget: Budget | None = None,
        name: bytes | None = None,
    ) -> list[T]:
        """Each of `calls` makes a task, which takes its seconds. Under a `name` they are kept."""
        store = self.checkpoint if name is not None else None
        keys = [(name or b"") + str(number).encode() for number in range(len(calls))]
        found = [store.recall(key) if store else None for key in keys]
        missing = [number for number, own in enumerate(found) if own is None]

        def task(number: int, seconds: float | None) -> Callable[[], T]:
            return partial(calls[missing[number]](), seconds)

        own_sizes = [sizes[number] for number in missing]
        for number, result in self.workers.run(task, own_sizes, budget or Budget(), is_light):
            found[missing[number]] = [result]
            if store and not (self.stop.requested or result is None):
                store.keep(keys[missing[number]], [result])
        return [own[0] for own in found if own is not None]

    def _over(
        self,
        opf: Opf,
        spans: list[slice],
        point: Point,
        task: Callable[..., T],
        *arguments: Any,
        budget: Budget | None = None,
    ) -> Iterator[tuple[slice, T]]:
        decisions, options = point.decisions(opf), self.options.on_one_core()

        def call(span: slice) -> Callable[[float | None], T]:
            held = point.values[opf.extent(span)[0]]
            own = opf.select(span, point.values), decisions.during(span), held, options
            return partial(task, *own, self.stop, *arguments)

        name = (
            None
            if self.checkpoint is None
            else digest(
                (
                    task.__name__,
                    arguments,
                    spans,
                    len(opf.devices),
                    [sorted(t) for t in point.schedule],
                ),
                [point.values, opf.program.cost, opf.program.upper, opf.program.row_upper],
            )
        )
        sizes = [span.stop - span.start for span in spans]
        found = self.run(
            [partial(call, span) for span in spans], sizes, is_light(opf, budget), budget, name
        )
        return zip(spans, found, strict=True)

    def dispatched(
        self, opf: Opf, point: Point, shifted: bool = False, budget: Budget | None = None
    ) -> Point | None:
        """Each window at its cheapest, as far as the effort goes.

        None if the point is not valid, and some window is left without a solution.
        """
        opf = opf.with_integers_at(point.values)
        found = list(self._over(opf, window_spans(opf, shifted), point, _dispatch, budget=budget))
        solved = [(span, own) for span, own in found if own]
        is_whole = len(solved) == len(found) or point.cost < math.inf
        return stitched(opf, point, solved) if is_whole else None

    def searched(self, problem: Problem, budget: Budget, seed: int) -> Point:
        """Each snapshot searched by itself."""
        best = problem.point
        opf = problem.opf.with_integers_at(best.values)
        chunks = chunks_of(opf.snapshots, opf.snapshots, opf.size)
        found = list(self._over(opf, chunks, best, _search, opf.snapshots, seed, budget=budget))
        problem.was_searched |= any(was_searched for _, (_, was_searched, _) in found)
        problem.hear(*(details for _, (*_, details) in found))
        return stitched(opf, best, [(chunk, point) for chunk, (point, *_) in found if point])

    def searched_at_prices(self, problem: Problem, budget: Budget, seed: int) -> Point:
        """The same with caps priced, which finds what pays only with more or less of one.

        The point has the best one's shares of the caps, and is not valid until it is dispatched.
        """
        opf, best = problem.opf, problem.point
        rows = long_rows(opf)
        priced = replace(opf, program=opf.program.priced(rows, best.row_duals[rows]))
        found = self.searched(Problem(priced, problem.options, best), budget, seed)
        capped = np.unique(opf.program.matrix[rows].indices)
        found.values[capped] = best.values[capped]
        return replace(found, cost=math.inf)

    def refined(self, opf: Opf, point: Point, budget: Budget, pass_seconds: float) -> Point:
        """With caps shared anew among the windows, and then the levels between those moved.

        By Dantzig and Wolfe's method, the windows answer to prices of the caps, and an LP mixes
        their answers so that the caps hold. Any mixture is valid, since the decisions are the same.
        """
        opf = opf.with_integers_at(point.values)
        program, rows, start = opf.program, long_rows(opf), point
        prices, starts = point.row_duals[rows], [window.start for window in window_spans(opf)]
        window = np.searchsorted(starts, opf.snapshot_of, side="right") - 1
        activity, answers = program.matrix[rows] @ point.values, [point.values]
        room = np.minimum(activity - program.row_lower[rows], program.row_upper[rows] - activity)
        is_settled = (prices == 0).all() and (room > 0.2 * np.abs(activity)).all()
        highest = -math.inf, prices
        for _ in range(_PRICE_ROUNDS * (not is_settled)):
            if budget.seconds <= 1.5 * pass_seconds:  # the last pass should still fit
                break
            priced = replace(opf, program=program.priced(rows, prices))
            answers.append((self.dispatched(priced, point) or point).values)
            highest = max(
                highest, (priced.program.objective(answers[-1]), prices), key=itemgetter(0)
            )
            if (mixed := _mixed(program, rows, window, answers)) is not None:
                start, prices = (
                    replace(point, values=mixed[0], cost=math.inf),
                    (prices + mixed[1]) / 2,
                )
        if start is point and budget.seconds <= 0:
            return point
        found = self.dispatched(opf, start, True, budget if start is point else None)
        best = found if found and found.cost < point.cost else point
        duals = best.row_duals.copy()
        if len(answers) > 2:  # the prices that gave the best bound
            duals[rows] = highest[1]
        return replace(best, row_duals=duals)

    def bound(self, opf: Opf, point: Point, has_time: bool = True) -> float:
        """The relaxation with its ties priced by the point's duals.

        If there is time, those between windows come from relaxed windows that reach across them.
        """
        windows, program = window_spans(opf), opf.program
        duals, counts = np.zeros((2, len(program.row_lower)))
        shifted = window_spans(opf, True) if has_time else []
        for span, (_, own) in self._over(opf, shifted, point, _relax, False):
            if len(own):
                duals[rows := opf.extent(span)[1]] += own
                counts[rows] += 1
        rows = rows_across(opf, windows)
        counts[long_rows(opf)] = 0
        duals = np.where(counts > 0, duals / np.maximum(counts, 1), point.row_duals)
        priced = program.priced(rows, duals[rows])
        # An investment takes whichever end of its range is cheaper at these prices.
        outside = np.flatnonzero(opf.snapshot_of < 0)
        outside = outside[np.abs(priced.cost[outside]) > 0]
        ends = np.where(priced.cost > 0, program.lower, program.upper)[outside]
        rest = priced.cost[outside] @ ends + priced.offset - program.offset
        has_cuts = opf.is_secure and not len(opf.recourse.size.cells)
        found = self._over(replace(opf, program=priced), windows, point, _relax, has_cuts)
        return float(rest + sum(bound for _, (bound, _) in found))


def _dispatch(
    opf: Opf, decisions: Decisions, held: Array, options: Options, stop: Stop, seconds: float | None
) -> Point | None:
    return None if seconds == 0 else dispatch(opf, decisions, by_size(opf, options))


def _relax(
    opf: Opf,
    _: Decisions,
    held: Array,
    options: Options,
    stop: Stop,
    has_cuts: bool,
    __: float | None,
) -> tuple[float, Array]:
    program = formulations.relaxed(opf).model.program().relaxed()
    if has_cuts:
        program = with_cuts(opf, program, Budget(trials=_CUT_TRIALS, stop=stop), math.inf)[0]
    found = options.solver.solve(program, Limits(options.gap))
    return found.bound, found.row_duals[: len(opf.program.row_lower)]


def _search(
    opf: Opf,
    decisions: Decisions,
    held: Array,
    options: Options,
    stop: Stop,
    run_length: int,
    seed: int,
    seconds: float | None,
) -> tuple[Point | None, bool, dict[str, Any]]:
    budget = Budget.lasting(seconds, stop).with_trials(default_trials(opf, run_length))
    options = replace(options, topology_method="search", seed=options.seed + seed)
    problem = Problem(held_apart(opf, held), options, is_relaxed=True)
    if budget.seconds <= 0 or not problem.dispatch(decisions):
        return None, False, {}
    improve(problem, budget.part(0.95))
    own = problem.point.row_duals[: len(opf.program.row_lower)]
    return replace(problem.point, row_duals=own), problem.was_searched, problem.details


def _mixed(
    program: Program, rows: Array, window: Array, answers: list[Array]
) -> tuple[Array, Array] | None:
    """The cheapest mixture of each window's answers that keeps some rows, and those rows' duals."""
    inside, count = np.flatnonzero(window >= 0), window.max() + 1
    own = sparse.csr_array((np.ones(len(inside)), (inside, window[inside])), (len(window), count))
    ties, first = program.matrix[rows], answers[0]
    # In changes from the first answer, which keeps the numbers small.
    usage = sparse.hstack([ties @ sparse.diags_array(x - first) @ own for x in answers])
    cost = np.concatenate(
        [(program.column_costs(x) - program.column_costs(first)) @ own for x in answers]
    )
    now, zeros = ties @ first, np.zeros(len(cost))
    master = Program(
        sparse.vstack([usage, sparse.hstack([sparse.eye_array(count)] * len(answers))], "csr"),
        np.append(np.minimum(program.row_lower[rows] - now, 0), np.ones(count)),
        np.append(np.maximum(program.row_upper[rows] - now, 0), np.ones(count)),
        zeros,
        zeros + 1,
        cost,
        zeros,
        zeros > 0,
    )
    found = Solver().solve(master, Limits(0.0))
    if found.values is None:
        return None
    weights = found.values.reshape(len(answers), count)
    change = sum((x - first) * (own @ w) for x, w in zip(answers, weights, strict=True))
    return first + change, found.row_duals[: len(rows)]
