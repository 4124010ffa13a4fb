"""The bound of the relaxed problem."""

import math
from dataclasses import replace

import numpy as np

from pypsa_gets._model import formulations
from pypsa_gets._model.constraints.outages import add_copies
from pypsa_gets._model.opf import Opf
from pypsa_gets._solve import notes
from pypsa_gets._solve.bounds.cuts import with_cuts
from pypsa_gets._solve.point import binding_cases, noise
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.solvers.backends import Limits, Solution

_CUTS_SHARE = 0.1
_LARGEST_LP = 15_000  # coefficients; the simplex method slows down faster than a program grows
_MOST_COPIED = 8_000  # flows


def relax(problem: Problem, budget: Budget) -> None:
    """Bound the problem by its relaxation, once."""
    opf = problem.opf
    if problem.is_relaxed or budget.stop.requested:
        return
    problem.is_relaxed = True
    if not opf.has_decisions:
        problem.prove(problem.best.bound if problem.best else math.inf)
        return
    # The rules between snapshots only add to the cost, so spans without them give a bound too.
    free = replace(opf, grid=replace(opf.grid, rules=opf.grid.rules.between_snapshots_free()))
    most = _LARGEST_LP if problem.options.solver.name == "highs" else 0  # a licence may limit size
    count = min(-(-opf.size // max(most, 1)), opf.snapshots) if free.is_separable else 1
    length = -(-opf.snapshots // max(count, 1))
    spans = [slice(t, min(t + length, opf.snapshots)) for t in range(0, opf.snapshots, length)]
    cutting, bound, values = budget.part(_CUTS_SHARE), 0.0, np.zeros(len(opf.program.cost))
    for number, span in enumerate(spans):
        own = replace(free.select(span), memory=opf.memory) if len(spans) > 1 else opf
        target = problem.cost - noise(problem.cost) if len(spans) == 1 else math.inf
        found = _relaxed(own, problem, cutting.part(1 / (len(spans) - number)), budget, target)
        if found.values is None:
            is_infeasible = found.status == "infeasible" and problem.best is None
            problem.prove(math.inf) if is_infeasible else problem.remark(notes.NO_RELAXATION)
            return
        columns = opf.extent(span)[0] if len(spans) > 1 else slice(None)
        bound, values[columns] = bound + found.bound, found.values[: len(own.program.cost)]
    problem.relaxed_direction = opf.direction(values)
    if opf.snapshots > 1 and opf.is_separable and not opf.program.integer.any():
        costs = opf.snapshot_costs(values)
        problem.hourly_bounds = costs - max(costs.sum() - bound, 0.0)
    problem.prove(bound)
    problem.log("Relaxed")


def _relaxed(
    opf: Opf, problem: Problem, cutting: Budget, budget: Budget, target: float
) -> Solution:
    program, found = formulations.relaxed(opf).model.program(), None
    solver, gap = problem.options.solver, problem.options.gap
    if opf.is_secure:
        program, found = with_cuts(opf, program, cutting, target)
    if found is None or solver.name != "highs" or solver.options:
        found = solver.solve(program.relaxed(), Limits(gap))
    if (
        found.values is not None
        and program.integer.any()
        and not problem.is_close(target, found.bound)
    ):
        mixed = solver.solve(program, Limits(gap / 2, budget.part(0.2), budget.nodes(200)))
        return replace(found, bound=max(found.bound, mixed.bound))
    return found


def relax_with_copies(problem: Problem, budget: Budget) -> None:
    """Under outages: a relaxed copy of the flows for those that bind at the best point.

    Unlike the cuts, these keep the voltage law wherever no breaker can break it.
    """
    opf, grid = problem.opf, problem.opf.grid
    outages = binding_cases(problem.point)[: _MOST_COPIED // max(grid.branch_count, 1)]
    is_transport = (grid.reach(grid.controllable) > 0)[grid.layout(0).meshed].all()
    if is_transport or not outages or problem.proven or budget.seconds <= 0:
        return
    intact = formulations.relaxed(opf)
    program = add_copies(intact.model, opf, intact.offsets, None, outages).model.program()
    found = problem.options.solver.solve(program.relaxed(), Limits(problem.options.gap, budget))
    if found.status == "optimal":
        problem.prove(found.bound)
