"""A program as it stands, on the user's solver, with its true costs and its integers free."""

import math
from dataclasses import replace

from pypsa_gets._arrays import Array
from pypsa_gets._errors import InputError, SolverError
from pypsa_gets._model.lp.program import Program
from pypsa_gets._solve.dispatch.secured import Secured
from pypsa_gets._solve.point import Options
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.solvers.backends import Limits, Solution
from pypsa_gets._solve.solvers.editable import EditableLP


def solve_cold(
    lp: EditableLP, outages: Secured | None, options: Options, budget: Budget | None
) -> tuple[Solution, Array] | None:
    """The solution and its reduced costs. None if there is none."""
    # Most of the outage rows show without the integers.
    for is_relaxed in (True, False)[not (outages and lp.base.integer.any()) :]:
        while True:
            program = lp.program().relaxed() if is_relaxed else lp.program()
            if (found := _solved(program, options, budget)).values is None:
                return None
            if (
                added := outages.add_broken(found.values, thorough=True) if outages else False
            ) is None:
                return None
            if not added:
                break
    if outages:
        outages.remember(found.row_duals)
    return (
        found,
        program.cost + 2 * program.quadratic * found.values - program.matrix.T @ found.row_duals,
    )


def _solved(program: Program, options: Options, budget: Budget | None) -> Solution:
    """The duals are those with the integers held."""
    solver, gap = options.solver, options.gap
    is_mixed, found = program.integer.any(), None
    if is_mixed and budget is not None and not budget.spent:
        found = solver.solve(program, Limits(gap / 2, budget))
    if found is None or (found.status == "stopped" and found.values is None):
        hurried = budget is not None and is_mixed
        found = solver.solve(program, Limits(math.inf if hurried else gap / 2))
    if found.values is not None and is_mixed:
        found = replace(
            solver.solve(program.with_integers_at(found.values), Limits(gap)), bound=found.bound
        )
    if found.status == "unbounded":
        raise InputError(
            "The cost has no lower limit: something that earns money has no capacity limit."
        )
    if found.values is None and found.status != "infeasible":
        raise SolverError(
            f"The solver '{solver.name}' stopped without an answer. Check `solver_options`."
        )
    return found
