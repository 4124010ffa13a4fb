"""The bound of the relaxed problem."""

import math

from pypsa_gets._dispatch import notes
from pypsa_gets._dispatch.problem import Problem
from pypsa_gets._lp.backends import Limits
from pypsa_gets._model import formulations
from pypsa_gets._runtime.effort import Effort


def relax(problem: Problem, effort: Effort) -> None:
    """Bound the problem by its relaxation, once."""
    opf = problem.opf
    if problem.is_relaxed or effort.stop.requested:
        return
    problem.is_relaxed = True
    if not opf.has_decisions:
        problem.prove(problem.best.bound if problem.best else math.inf)
        return
    program = formulations.relaxed(opf).model.program()
    solver, gap = problem.options.solver, problem.options.gap
    found = solver.solve(program.relaxed(), Limits(gap))
    if found.values is None and (problem.best or found.status != "infeasible"):
        problem.remark(notes.NO_RELAXATION)
    if found.values is not None:
        problem.relaxed_direction = opf.direction(found.values)
        problem.prove(found.bound)
        if program.integer.any() and not problem.proven:
            nodes = None if effort.timed else 200
            found = solver.solve(program, Limits(gap / 2, effort.part(0.2), nodes))
            problem.prove(found.bound)
    if found.status == "infeasible" and problem.best is None:
        problem.prove(math.inf)
    problem.log("Relaxed")
