"""An OPF under given decisions as one linear program, for what the kernel cannot solve.

That is snapshots that are tied, integers, VIDs that follow their flows, and numerical trouble.
"""

import math
from dataclasses import replace

import numpy as np

from pypsa_gets._arrays import Array, lookup
from pypsa_gets._errors import InputError, SolverError
from pypsa_gets._model import formulations
from pypsa_gets._model.lp.program import Program
from pypsa_gets._model.opf import Opf
from pypsa_gets._solve.dispatch.outage_rows import OutageRows
from pypsa_gets._solve.kernel.limits import IslandError
from pypsa_gets._solve.point import Decisions, Options, Point, settings_in_use
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.solvers.backends import Limits, Solution
from pypsa_gets._solve.solvers.editable import EditableLP
from pypsa_gets._solve.solvers.secants import Secants

_MOST_PIECES = 32


class WholeLP:
    """With a point `near` it is linear: integers are held as there, and chords fit there."""

    def __init__(
        self, opf: Opf, options: Options, decisions: Decisions, near: Point | None = None
    ) -> None:
        opf = opf.with_integers_at(near.values) if near else opf
        self.opf, self.options, self.decisions = opf, options, decisions
        self.model = formulations.decided(
            opf, decisions.schedule, decisions.direction, decisions.held
        )
        program = self.model.model.program()
        program = replace(program, offset=program.offset + opf.grid.rules.cost(decisions.schedule))
        self.is_exact = not (program.quadratic.any() or program.integer.any())
        if near and not self.is_exact:
            secants, error = Secants(program), options.gap * abs(near.cost) / 4
            program = secants.program(secants.evenly(near.values, error, _MOST_PIECES))
        self.lp = EditableLP(program)
        self.outages = OutageRows(self.lp, self.model, decisions) if opf.is_secure else None

    def solve_warm(self, primal: bool = False) -> float:
        """On HiGHS, with the outage rows that it needs. Infinite or NaN without an answer."""
        try:
            if self.outages:
                self.outages.add_remembered()
            while (cost := self.lp.solve(primal)) < math.inf and self.outages:
                if not self.outages.add_broken(self.lp.values):
                    break
        except IslandError:
            return math.inf
        return cost

    def warm_point(self, cost: float) -> Point:
        return self._point(cost, cost, self.lp.values, self.lp.row_duals, self.lp.column_duals)

    def solve(self, budget: Budget | None = None) -> Point | None:
        """On the user's solver. `budget` limits the search over integers, once it has some."""
        solver, outages = self.options.solver, self.outages
        if outages and self.is_exact:  # a warm LP finds the outage rows faster than cold solves
            cost = self.solve_warm()
            if cost < math.inf and solver.name == "highs" and not solver.options:
                return self.warm_point(cost)
        # Most of the outage rows show without the integers.
        for is_relaxed in (True, False)[not (outages and self.lp.program.integer.any()) :]:
            while True:
                program = self.lp.program.relaxed() if is_relaxed else self.lp.program
                if (found := _solved(program, self.options, budget)).values is None:
                    return None
                try:
                    if not (outages and outages.add_broken(found.values)):
                        break
                except IslandError:
                    return None
        assert found.values is not None
        reduced = program.cost + 2 * program.quadratic * found.values
        reduced -= program.matrix.T @ found.row_duals
        return self._point(found.objective, found.bound, found.values, found.row_duals, reduced)

    def _point(
        self, cost: float, bound: float, values: Array, row_duals: Array, column_duals: Array
    ) -> Point:
        opf, model, schedule = self.opf, self.model, self.decisions.schedule
        rows, columns = opf.program.matrix.shape
        angle_duals = lookup(row_duals, model.angle_rows)
        by_offset = [
            opf.cycles_of[layout] @ row_duals[own]
            for layout, own in zip(opf.grid.layout_of, model.cycle_rows, strict=True)
        ]
        point = Point(
            schedule,
            settings_in_use(opf, schedule, model.settings(values), self.decisions.held),
            values[:columns],
            cost,
            row_duals[:rows],
            column_duals[:columns],
            lookup(row_duals, model.model.rows("busbar2_balance")),
            np.stack(by_offset) + angle_duals,
            bound,
            angle_duals=angle_duals,
        )
        if not self.outages:
            return point
        return replace(
            point, playbooks=self.outages.playbooks(values), binding=self.outages.binding(row_duals)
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
