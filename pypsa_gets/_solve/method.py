"""The method from start to finish: the baseline, a bound, the search, and the independent check."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.topology.actions import Schedule
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.technologies.vid import VID
from pypsa_gets._solve import notes
from pypsa_gets._solve.baselines import start_from_baseline
from pypsa_gets._solve.dispatch.cheapest import with_least_amounts
from pypsa_gets._solve.feasibility import make_feasible
from pypsa_gets._solve.gate.confirm import Outcome, conclude, seconds_to_confirm
from pypsa_gets._solve.point import Options
from pypsa_gets._solve.problem import Method, Problem
from pypsa_gets._solve.published_vid.methods import approximate
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.strategy import default_trials, improve


def solve(
    problem: Problem, budget: Budget, baselines: Array | None = None, method: Method = improve
) -> Outcome:
    """`baselines` are the untouched grid's costs, where the problem has been started from those."""
    if baselines is None:
        baselines = start_from_baseline(problem, budget)
    budget.reserve(seconds_to_confirm(problem.opf))
    if problem.best is None and (failure := make_feasible(problem, budget)):
        return conclude(problem, baselines, failure)
    if is_approximated(problem.opf, problem.options):
        approximate(problem, budget, method)
    else:
        method(problem, budget)
    _remark_on_time(problem, budget)
    problem.best = with_least_amounts(problem.opf, problem.point)
    return conclude(problem, baselines)


def solve_span(
    opf: Opf, options: Options, run_length: int, hints: Sequence[Schedule], budget: Budget
) -> list[Outcome]:
    """Independent hours together, or in halves where some of them must speak for themselves."""
    budget = budget.with_trials(default_trials(opf, run_length))
    problem, baselines, half = Problem(opf, options), None, opf.snapshots // 2
    if not (half and is_approximated(opf, options)):
        baselines = start_from_baseline(problem, budget)
        if not (half and np.isnan(baselines).any()):
            return [solve(problem, budget, baselines, partial(improve, hints=hints))]
    outcomes = []
    for span, share in ((slice(0, half), half / opf.snapshots), (slice(half, opf.snapshots), 1.0)):
        own = replace(opf.select(span), memory=opf.memory)
        outcomes += solve_span(own, options, run_length, hints, budget.part(share))
        hints = [*hints, *(o.point.schedule[-1:] for o in outcomes[-1:] if o.point)]
    return outcomes


def _remark_on_time(problem: Problem, budget: Budget) -> None:
    is_searchable = problem.opf.grid.can_ever_switch
    if budget.timed and not (problem.proven or budget.stop.requested):
        if is_searchable and not problem.was_searched:
            problem.remark(notes.NO_TIME_TO_SEARCH)
        elif is_searchable or problem.options.topology_method != "search" or budget.spent:
            problem.remark(notes.TIME_LIMIT)


def is_approximated(opf: Opf, options: Options) -> bool:
    return options.vid_method != "exact" and VID in opf.devices
