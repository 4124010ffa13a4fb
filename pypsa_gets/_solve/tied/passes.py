"""Passes over a tied OPF: spans of snapshots side by side, each with what ties it held or priced.

A pass from a valid point gives a valid point that costs no more.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from pypsa_gets._arrays import Array
from pypsa_gets._model import formulations
from pypsa_gets._model.lp.program import Program
from pypsa_gets._model.opf import Opf
from pypsa_gets._solve.bounds.cuts import with_cuts
from pypsa_gets._solve.dispatch.cheapest import dispatch
from pypsa_gets._solve.point import Decisions, Options, Point, cheapest
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.runtime.budget import Budget, Stop
from pypsa_gets._solve.runtime.checkpoint import Checkpoint, digest
from pypsa_gets._solve.runtime.spans import chunks_of, is_light, lengths
from pypsa_gets._solve.runtime.workers import Task, Workers
from pypsa_gets._solve.solvers.backends import Limits
from pypsa_gets._solve.solvers.solver import Solver
from pypsa_gets._solve.stitching import stitched
from pypsa_gets._solve.strategy import default_trials, improve
from pypsa_gets._solve.tied.ties import held_apart

T = TypeVar("T")

INTERIOR_FROM = 50_000  # coefficients, from which the interior point method beats simplex
_WINDOW_SIZE, _SHORTEST_WINDOW = 40_000, 24  # coefficients and snapshots
_PRICE_ROUNDS, _PRICING_SHARE = 6, 0.4
_CUT_TRIALS = 5000  # for the cuts of a window's bound


def window_spans(opf: Opf, shifted: bool = False) -> list[slice]:
    """An even number of them. `shifted` ones reach from the middle of each to the next."""
    length = max(_WINDOW_SIZE * opf.snapshots / opf.size, _SHORTEST_WINDOW)
    marks = np.linspace(0, opf.snapshots, 4 * math.ceil(opf.snapshots / length / 2) + 1)
    edges = np.unique([0, *marks[int(shifted) :: 2].round().astype(int), opf.snapshots])
    return [slice(*pair) for pair in pairwise(edges.tolist())]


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
        make: Callable[[int], Task[T]],
        sizes: Sequence[int],
        budget: Budget,
        is_light: bool,
        name: bytes,
    ) -> list[T]:
        """`make` gives the task of each size. A checkpoint keeps their results under the `name`."""
        store, keys = self.checkpoint, [name + str(k).encode() for k in range(len(sizes))]
        found = [store.recall(key) if store else None for key in keys]
        missing = [number for number, own in enumerate(found) if own is None]
        tasks, sizes = map(make, missing), [sizes[number] for number in missing]
        for number, result in self.workers.run(tasks, sizes, budget, is_light):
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
        """Each task gets its span with the rest held at the point, and then the `arguments`."""
        decisions, options = point.decisions(opf), self.options.on_one_core()
        budget, program, name = budget or Budget(stop=self.stop), opf.program, b""

        def make(number: int) -> Task[T]:
            span = spans[number]
            own, held = opf.select(span, point.values), point.values[opf.extent(span)[0]]
            return partial(task, _Part(own, decisions.during(span), held, options), *arguments)

        if self.checkpoint:
            words = (
                task.__name__,
                arguments,
                spans,
                len(opf.devices),
                [*map(sorted, point.schedule)],
            )
            name = digest(words, [point.values, program.cost, program.upper, program.row_upper])
        found = self.run(make, lengths(spans), budget, is_light(opf, budget), name)
        return zip(spans, found, strict=True)

    def by_hour(self, opf: Opf, point: Point) -> Point | None:
        """Each snapshot at its cheapest with its ties held, which the kernel finds quickly.

        The point need not be valid. None if some window has no solution even with its ties free.
        """
        opf = opf.with_integers_at(point.values)
        found = list(self._over(opf, window_spans(opf), point, _by_hour))
        solved = [(span, own) for span, own in found if own]
        return stitched(opf, point, solved) if len(solved) == len(found) else None

    def by_window(self, opf: Opf, point: Point, budget: Budget, shifted: bool = False) -> Point:
        """From a valid point: each window at its cheapest, for as long as there is time."""
        opf = opf.with_integers_at(point.values)
        found = self._over(opf, window_spans(opf, shifted), point, _by_window, budget=budget)
        return stitched(opf, point, [(span, own) for span, own in found if own])

    def searched(
        self, problem: Problem, budget: Budget, seed: int, opf: Opf | None = None
    ) -> Point:
        """Each snapshot searched by itself, in the problem's OPF or in another form of it."""
        best = problem.point
        opf = (opf or problem.opf).with_integers_at(best.values)
        chunks = chunks_of(opf.snapshots, opf.snapshots, opf.size)
        found = list(self._over(opf, chunks, best, _search, opf.snapshots, seed, budget=budget))
        points, were_searched, details = zip(*(own for _, own in found), strict=True)
        problem.hear(any(were_searched), *details)
        return stitched(opf, best, [pair for pair in zip(chunks, points, strict=True) if pair[1]])

    def searched_at_prices(self, problem: Problem, budget: Budget, seed: int) -> Point:
        """The same with caps priced, which finds what pays only with more or less of one.

        The point has the best one's shares of the caps, and is not valid until it is dispatched.
        """
        opf, best = problem.opf, problem.point
        rows = long_rows(opf)
        priced = replace(opf, program=opf.program.priced(rows, best.row_duals[rows]))
        found = self.searched(problem, budget, seed, priced)
        capped = np.unique(opf.program.matrix[rows].indices)
        found.values[capped] = best.values[capped]
        return replace(found, cost=math.inf)

    def refined(self, opf: Opf, point: Point, budget: Budget, shifted: bool = False) -> Point:
        """From a valid point: with caps shared anew among the windows, and each then solved."""
        opf = opf.with_integers_at(point.values)
        point, prices = self._with_caps_shared(opf, point, budget.part(_PRICING_SHARE))
        if budget.seconds > 0:
            point = self.by_window(opf, point, budget, shifted)
        duals = point.row_duals.copy()
        duals[list(prices)] = list(prices.values())
        return replace(point, row_duals=duals)

    def _with_caps_shared(
        self, opf: Opf, point: Point, budget: Budget
    ) -> tuple[Point, dict[int, float]]:
        """Also returns, by row, the prices of the caps that gave the best bound.

        By Dantzig and Wolfe's method, the hours answer to prices of the caps, and an LP mixes each
        window's answers so that the caps hold. Any mixture is valid, since the decisions stay.
        """
        program, rows, values = opf.program, long_rows(opf), None
        prices, starts = point.row_duals[rows], [window.start for window in window_spans(opf)]
        window = np.searchsorted(starts, opf.snapshot_of, side="right") - 1
        activity, answers = program.matrix[rows] @ point.values, [point.values]
        room = np.minimum(activity - program.row_lower[rows], program.row_upper[rows] - activity)
        is_settled = (prices == 0).all() and (room > 0.2 * np.abs(activity)).all()
        bounds, cost = list[tuple[float, Array]](), point.cost
        while not is_settled and len(bounds) < _PRICE_ROUNDS and budget.seconds > 0:
            priced = replace(opf, program=program.priced(rows, prices))
            answers.append((self.by_hour(priced, point) or point).values)
            bounds.append((priced.program.objective(answers[-1]), prices))
            if (mixed := _mixed(program, rows, window, answers)) is not None:
                values = mixed[0]
                prices = (prices + mixed[1]) / 2
                cost = program.objective(mixed[0])
            is_settled = cost - max(bound for bound, _ in bounds) <= self.options.gap * abs(cost)
        found = None if values is None else self.by_hour(opf, replace(point, values=values))
        best = zip(rows, max(bounds, key=itemgetter(0))[1], strict=True) if bounds else ()
        return cheapest([point, found]) or point, dict(best)

    def bound(self, opf: Opf, point: Point) -> float:
        """The relaxation with its ties priced by the point's duals.

        Those between windows come from relaxed windows that reach across them.
        """
        windows, program = window_spans(opf), opf.program
        duals, counts = np.zeros((2, len(program.row_lower)))
        for span, (_, own) in self._over(opf, window_spans(opf, True), point, _relax, False):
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


class _Part(NamedTuple):
    opf: Opf
    decisions: Decisions
    values: Array
    options: Options


def _by_hour(part: _Part, _: Budget) -> Point | None:
    opf, decisions, values, options = part
    point = None if opf.has_directions else dispatch(held_apart(opf, values), decisions, options)
    if point is None:
        return dispatch(opf, decisions, by_size(opf, options))
    return replace(point, row_duals=point.row_duals[: len(opf.program.row_lower)])


def _by_window(part: _Part, budget: Budget) -> Point | None:
    opf, decisions, _, options = part
    return dispatch(opf, decisions, by_size(opf, options)) if budget.seconds > 0 else None


def _relax(part: _Part, has_cuts: bool, budget: Budget) -> tuple[float, Array]:
    opf, options = part.opf, part.options
    program = formulations.relaxed(opf).model.program().relaxed()
    if has_cuts:
        program = with_cuts(opf, program, budget.part(1, _CUT_TRIALS), math.inf)[0]
    found = options.solver.solve(program, Limits(options.gap))
    return found.bound, found.row_duals[: len(opf.program.row_lower)]


def _search(
    part: _Part, run_length: int, seed: int, budget: Budget
) -> tuple[Point | None, bool, dict[str, Any]]:
    opf, decisions, held, options = part
    budget = budget.with_trials(default_trials(opf, run_length))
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
