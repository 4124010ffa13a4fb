"""The four methods, and how each gets its topology.

Each records what its model claimed, and offers the repaired point beside the baseline.
"""

import math
from dataclasses import replace

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._model.formulations import DeviceModel
from pypsa_gets._model.published_vid.envelope import Envelope
from pypsa_gets._model.published_vid.interpolation import Interpolation
from pypsa_gets._model.published_vid.product import product_vids
from pypsa_gets._model.technologies.vid import VID
from pypsa_gets._solve.bounds.milp import count_binaries
from pypsa_gets._solve.bounds.relaxation import relax
from pypsa_gets._solve.dispatch.cheapest import dispatch
from pypsa_gets._solve.point import Decisions, Point
from pypsa_gets._solve.problem import Method, Problem
from pypsa_gets._solve.published_vid.models import Claim, Scope, solve_model
from pypsa_gets._solve.published_vid.repair import chosen_susceptance
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.search.pruning import prune

_SEARCH_SHARE = 0.6  # of the time
_SWITCHES_A_SECOND = 5  # of the budget, up to which "auto" frees a model's topology

NO_CLAIM = (
    "The VID method's model was not solved within the limits, so `model_objective` counts the "
    "true cost in its place."
)
NOT_PROVEN = "The VID method's model was stopped before its optimum was proven."
CUT_SHORT = "Iterative McCormick was stopped before its last step."


def approximate(problem: Problem, budget: Budget, optimise: Method) -> None:
    """Apply the chosen method to a problem that has an operating point.

    `optimise` is the exact method. It lends its topologies, but never its VID settings.
    """
    options, opf, trials = problem.options, problem.opf, budget.trials
    is_searched = opf.grid.can_switch and options.topology_method != "milp"
    scout = Problem(opf, replace(options, vid_method="exact", vid_options={}), problem.best)
    is_small = count_binaries(opf.without_devices()) <= min(_SWITCHES_A_SECOND * budget.size, 80)
    if is_searched:
        optimise(scout, budget.part(_SEARCH_SHARE))
    is_free = not is_searched or (options.topology_method == "auto" and is_small)
    scope = Scope(scout.point.schedule, is_free and opf.grid.can_switch)
    if scope.schedule != problem.point.schedule:
        held = opf.with_integers_at(scout.point.values)
        problem.offer(dispatch(held, Decisions(scope.schedule), options))
    problem.prove(scout.bound)
    problem.hear(scout.was_searched or (scope.is_free and budget.seconds > 0), scout.details)
    _apply(problem, scope, budget.part(0.9).with_trials(trials))
    if scope.is_free:
        prune(problem, budget, hold_devices=True)
    if problem.bound == -math.inf and budget.seconds > 0:
        relax(problem, budget)


def _apply(problem: Problem, scope: Scope, budget: Budget) -> None:
    method, settings = problem.options.vid_method, problem.options.vid_options
    if method == "iterative_mccormick":
        _iterate(problem, scope, budget, settings["step"])
    else:
        vids: DeviceModel = Envelope() if method == "mccormick" else product_vids
        vids = Interpolation(**settings) if method == "sos2" else vids
        claim = solve_model(problem, vids, scope, budget)
        _take(problem, claim)
        # All three hold every valid point of their scope, so their bounds are true ones.
        if scope.is_free or not problem.opf.grid.can_switch:
            problem.prove_by_milp(claim.found.bound)
    if problem.claimed is None:
        problem.remark(NO_CLAIM)


def _iterate(problem: Problem, scope: Scope, budget: Budget, step: float) -> None:
    """Algorithm 1 of Park, Park and Gupta: envelopes of ±step, each centred on the last one's b."""
    opf, grid = problem.opf, problem.opf.grid
    widest = float(np.abs(np.subtract(VID.extremes(grid), 1)).max())
    steps = max(math.ceil(widest / step - 1e-9), 1)
    is_mixed = scope.is_free or opf.program.integer.any()  # else a step cut short gives nothing
    centre: Array | float = 1.0
    for number in range(steps):
        share = budget.part(1 / (steps - number) if is_mixed else 1).with_trials(budget.trials)
        reach = step
        claim = solve_model(problem, Envelope(centre, reach), scope, share)
        # Without load shedding, no feasible point need lie within one step.
        while claim.found.status == "infeasible" and reach < 2 * widest:
            reach *= 2
            claim = solve_model(problem, Envelope(centre, reach), scope, share)
        if claim.found.values is None:
            if number:
                problem.remark(CUT_SHORT)
            return
        point = _take(problem, claim, step=number + 1, reach=reach)
        centre = chosen_susceptance(claim.milp, claim.found.values)
        if point:
            scope = replace(scope, schedule=point.schedule)


def _take(problem: Problem, claim: Claim, **labels: float) -> Point | None:
    if claim.found.values is None:
        return None
    point = claim.repaired(problem)
    problem.offer(point)
    problem.claimed = claim.found.objective
    is_optimal = claim.found.status == "optimal"
    problem.record(
        "vid_steps",
        **labels,
        model_objective=problem.claimed,
        objective=point.cost if point else math.nan,
        status="optimal" if is_optimal else "feasible",
    )
    if not is_optimal:
        problem.remark(NOT_PROVEN)
    return point
