"""Many hours that only the topology ties: all but the choice of the schedule is done in spans."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pypsa_gets._errors import SolverError
from pypsa_gets._model.opf import Opf
from pypsa_gets._solve import notes
from pypsa_gets._solve.baselines import start_from_baseline
from pypsa_gets._solve.bounds.relaxation import relax
from pypsa_gets._solve.dispatch.cheapest import with_least_amounts
from pypsa_gets._solve.gate.confirm import (
    DEVICES_ALONE,
    UNTOUCHED_SHEDDING,
    Outcome,
    conclude,
    cost_parts,
    joined_point,
    seconds_to_confirm,
    spans_of,
)
from pypsa_gets._solve.hourly import each_hour
from pypsa_gets._solve.method import is_approximated, solve_span
from pypsa_gets._solve.point import Decisions, Options
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.runtime.spans import chunks_of, is_light, lengths
from pypsa_gets._solve.runtime.workers import Task, Workers
from pypsa_gets._solve.schedules.horizon import PART_HOURS
from pypsa_gets._solve.schedules.search import search_schedule
from pypsa_gets._solve.strategy import default_trials, improve, set_devices


def solve_scheduled(
    opf: Opf, options: Options, workers: Workers, budget: Budget
) -> list[Outcome] | None:
    """None if this method does not suit the problem, or the untouched grid is infeasible."""
    is_searched = options.topology_method != "milp" and not is_approximated(opf, options)
    if not (is_searched and opf.grid.rules.couple_snapshots and opf.snapshots > PART_HOURS):
        return None
    if hours_are_tied(opf):
        return None
    starts = unswitched(opf, options, workers, budget.part(0.2))
    if any(start.failure for start in starts):
        return None
    searching = budget.part(0.8)
    searching.reserve(2 * seconds_to_confirm(opf) / workers.processes)
    start = joined_point(opf, starts).held_decisions(opf)
    found = search_schedule(opf, start, options, searching, workers=workers)
    outcomes = confirmed(opf, found, starts, options, workers, budget, is_bounded=True)
    if not all(outcome.point for outcome in outcomes):
        raise SolverError("The schedule that was found has no dispatch. Please report this.")
    if budget.timed and not budget.stop.requested:
        is_late = found.schedule == start.schedule and searching.seconds <= 0
        text = notes.NO_TIME_TO_SEARCH if is_late else notes.TIME_LIMIT
        outcomes[0].details.setdefault("notes", []).append(
            {"text": text, "snapshots": opf.snapshots}
        )
    return outcomes


def hours_are_tied(opf: Opf) -> bool:
    """By anything but the limits on switching. Commitment counts, since the search holds it."""
    return bool(opf.program.integer.any()) or not opf.without_switching().is_separable


def unswitched(opf: Opf, options: Options, workers: Workers, budget: Budget) -> list[Outcome]:
    """The baselines, and the best point with the topology held. The gate need not have seen it."""
    held, spans = opf.without_switching(), chunks_of(opf.snapshots, opf.snapshots, opf.size)
    options = options.on_one_core()
    tasks = (partial(_unswitched, held.select(span), options, opf.snapshots) for span in spans)
    found = workers.map(tasks, lengths(spans), budget, is_light(held, budget))
    return [outcome for outcomes in found for outcome in outcomes]


def confirmed(
    opf: Opf,
    decisions: Decisions,
    starts: Sequence[Outcome],
    options: Options,
    workers: Workers,
    budget: Budget,
    is_bounded: bool = False,
) -> list[Outcome]:
    """The cheapest dispatch under some decisions, through the gate, with the starts' baselines."""
    rules, spans = opf.grid.rules, spans_of(list(starts))
    if not rules.allow(decisions.schedule):  # which the gate cannot see from one span
        raise SolverError("The schedule breaks a switching limit. Please report this.")

    def task(span: slice, start: Outcome) -> Task[Outcome]:
        own = opf.select(span), decisions.during(span), replace(start, point=None)
        return partial(_confirmed, *own, options.on_one_core(), opf.snapshots, is_bounded)

    light = is_light(opf.without_switching(), budget)
    first, *others = workers.map(map(task, spans, starts), lengths(spans), budget, light)
    first.costs[0, -1] += (fee := rules.cost(decisions.schedule))
    point = first.point and replace(first.point, cost=first.point.cost + fee)
    return [replace(first, point=point), *others]


def baseline_details(details: Mapping[str, Any]) -> dict[str, Any]:
    """What one answer's details say of the untouched grid, and so holds for any other."""
    doubts = [row for row in details.get("notes", []) if row["text"] == notes.UNPROVEN_BASELINE]
    kept = {name: details.get(name, []) for name in (UNTOUCHED_SHEDDING, DEVICES_ALONE)}
    return kept | {"notes": doubts}


def _unswitched(opf: Opf, options: Options, run_length: int, budget: Budget) -> list[Outcome]:
    problem = Problem(opf, options)
    baselines = start_from_baseline(problem, budget)
    if np.isnan(baselines).any():
        return solve_span(opf, options, run_length, (), budget)
    improve(problem, budget.with_trials(default_trials(opf, run_length)))
    costs = np.vstack([cost_parts(opf, problem.point), baselines])
    angles, steps = np.full((2, *opf.balance.shape), np.nan), np.zeros((0, 3))
    saving = float(baselines[0].sum()) - min(problem.unswitched_cost, float(baselines[0].sum()))
    details = problem.details | {DEVICES_ALONE: [{"snapshots": opf.snapshots, "saving": saving}]}
    flows = problem.baseline_flows
    return [Outcome(problem.point, costs, angles, -math.inf, math.nan, steps, "", details, flows)]


def _confirmed(
    opf: Opf,
    decisions: Decisions,
    start: Outcome,
    options: Options,
    run_length: int,
    is_bounded: bool,
    budget: Budget,
) -> Outcome:
    budget = budget.with_trials(default_trials(opf, run_length))
    details = baseline_details(start.details)
    problem = Problem(opf, options, details=details, baseline_flows=start.baseline_flows)
    budget.reserve(seconds_to_confirm(opf))
    if problem.dispatch(decisions):
        if is_bounded and budget.seconds > 0:
            relax(problem, budget)
        elif is_bounded:
            problem.remark(notes.NO_RELAXATION)
        if opf.has_directed_devices:
            each_hour(problem, set_devices, budget, is_needed=opf.has_directions)
        problem.best = with_least_amounts(opf, problem.point)
    return conclude(problem, start.costs[1:])
