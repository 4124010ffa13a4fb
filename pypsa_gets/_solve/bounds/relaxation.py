"""The bound of the relaxed problem."""

import math

from pypsa_gets._model import formulations
from pypsa_gets._model.constraints.outages import add_copies
from pypsa_gets._solve import notes
from pypsa_gets._solve.bounds.cuts import with_cuts
from pypsa_gets._solve.point import binding_cases, noise
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.solvers.backends import Limits

_CUTS_SHARE = 0.1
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
    program = formulations.relaxed(opf).model.program()
    solver, gap = problem.options.solver, problem.options.gap
    if opf.is_secure:
        program = with_cuts(
            opf, program, budget.part(_CUTS_SHARE), problem.cost - noise(problem.cost)
        )
    found = solver.solve(program.relaxed(), Limits(gap))
    if found.values is None and (problem.best or found.status != "infeasible"):
        problem.remark(notes.NO_RELAXATION)
    if found.values is not None:
        problem.relaxed_direction = opf.direction(found.values)
        problem.prove(found.bound)
        if program.integer.any() and not problem.proven:
            nodes = None if budget.timed else 200
            found = solver.solve(program, Limits(gap / 2, budget.part(0.2), nodes))
            problem.prove(found.bound)
    if found.status == "infeasible" and problem.best is None:
        problem.prove(math.inf)
    problem.log("Relaxed")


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
