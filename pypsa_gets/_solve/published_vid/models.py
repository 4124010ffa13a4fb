"""One solve of a published VID model, with the topology held or free."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.topology.actions import Schedule
from pypsa_gets._model import formulations
from pypsa_gets._model.formulations import DeviceModel
from pypsa_gets._model.lp.program import Program
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.published_vid.envelope import Envelope
from pypsa_gets._model.published_vid.interpolation import Interpolation
from pypsa_gets._model.published_vid.product import product_vids, products
from pypsa_gets._model.technologies.vid import VID
from pypsa_gets._solve.bounds.milp import rejoined
from pypsa_gets._solve.point import Point, cheapest
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.published_vid.repair import repaired
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.solvers.backends import Limits, Solution
from pypsa_gets._solve.solvers.native import Extras, NativeGurobi, NativeScip
from pypsa_gets._solve.solvers.secants import Secants

_NODE_WORK = 50_000  # nodes × rows² for each trial LP, in a run that nothing else would end
_MOST_PIECES = 200


@dataclass(frozen=True)
class Scope:
    """What a model may decide about the topology."""

    schedule: Schedule  # held, or else the start
    is_free: bool


@dataclass(frozen=True)
class Claim:
    """What a model's solver came back with."""

    milp: formulations.Milp
    found: Solution

    def repaired(self, problem: Problem) -> Point | None:
        if (values := self.found.values) is None:
            return None
        return repaired(problem, self.milp, values, values[: len(problem.opf.program.cost)])


def solve_model(problem: Problem, vids: DeviceModel, scope: Scope, budget: Budget) -> Claim:
    """Islands are allowed at first, as in the papers, and forbidden only where they save money."""
    opf = problem.opf if scope.is_free else _with_sites_of(problem.opf, scope.schedule)
    claim = _solve(
        problem, vids, formulations.exact(opf, {VID.key: vids}, connected=False), scope, budget
    )
    found, grid = claim.found, opf.grid
    if found.values is None or found.status != "optimal":
        return claim
    if grid.allows(schedule := claim.milp.schedule(found.values)):
        return claim
    if grid.allows(schedule := rejoined(grid, schedule)):
        held = solve_model(problem, vids, Scope(schedule, is_free=False), budget)
        if held.found.objective <= found.objective + problem.options.gap * abs(found.objective) / 4:
            return Claim(held.milp, replace(held.found, bound=found.bound))
    connected = _solve(problem, vids, formulations.exact(opf, {VID.key: vids}), scope, budget)
    if connected.found.values is None:
        return claim
    bound = max(found.bound, connected.found.bound)
    return Claim(connected.milp, replace(connected.found, bound=bound))


def _with_sites_of(opf: Opf, schedule: Schedule) -> Opf:
    """The OPF with no more switches than a schedule needs."""
    rules = opf.grid.rules
    controllable = opf.grid.sites.mask(*schedule, rules.start, *rules.history)
    return replace(opf, grid=replace(opf.grid, controllable=controllable))


def _solve(
    problem: Problem, vids: DeviceModel, milp: formulations.Milp, scope: Scope, budget: Budget
) -> Claim:
    model, solver = milp.model, problem.options.solver
    switches = milp.binaries(scope.schedule)
    starts = [switches] * scope.is_free
    sets: list[Array] = []
    if isinstance(vids, Interpolation):
        if solver.name == "gurobi":
            sets = vids.add_members(model)
        else:
            vids.add_binaries(model)
            if near := _near_optimum(problem, scope.schedule, budget):
                flow = milp.opf.flow_values(near.values)
                starts.append(
                    vids.binaries(model, milp.opf.flows_for(VID), near.effect.susceptance, flow)
                )
    program = model.program() if scope.is_free else model.program().fixing(*switches)
    start: Any = tuple(map(np.concatenate, zip(*starts, strict=True))) or None
    nodes = _nodes(problem, program, budget)
    limits = Limits(0.9 * problem.options.gap, budget, None if nodes is None else nodes + 1, start)

    if budget.seconds <= 0:
        return Claim(milp, Solution("stopped"))
    if vids is product_vids:
        extras = Extras(products(model), found=problem.reach)
        native = NativeGurobi if solver.name == "gurobi" else NativeScip
        options = solver.all_options if solver.name in ("gurobi", "scip") else {}
        return Claim(milp, native(options, extras).solve(program, limits))
    if sets:
        return Claim(milp, _on_native_sets(problem, program, sets, limits))
    if nodes == 0 and start:  # even the root of the tree would take minutes
        found = solver.solve(program.fixing(*start), limits)
        return Claim(milp, replace(found, status="stopped", bound=-np.inf))
    return Claim(milp, solver.solve(program, limits))


def _nodes(problem: Problem, program: Program, budget: Budget) -> int | None:
    if budget.timed or problem.options.topology_method == "milp":
        return None
    return int(budget.trials * _NODE_WORK / len(program.row_lower) ** 2)


def _near_optimum(problem: Problem, schedule: Schedule, budget: Budget) -> Point | None:
    """A start for the grid model, without which HiGHS finds only poor points on large grids.

    The model's LP relaxation is the McCormick envelope, so this rounds that.
    """
    envelope = solve_model(problem, Envelope(), Scope(schedule, is_free=False), budget.part(0.5))
    known = problem.best if problem.point.schedule == schedule else None
    return cheapest([known, envelope.repaired(problem)])


def _on_native_sets(
    problem: Problem, program: Program, sets: list[Array], limits: Limits
) -> Solution:
    """Quadratic costs become linear pieces, as in the package's other mixed-integer problems."""
    secants, near, columns = Secants(program), problem.point, len(program.cost)
    points, error = np.zeros((0, 2)), 0.0
    if len(secants.columns):
        points = secants.evenly(near.values, limits.gap * abs(near.cost) / 8, _MOST_PIECES)
        error = secants.error(points)
    gurobi = NativeGurobi(problem.options.solver.all_options, Extras(sets=sets))
    found = gurobi.solve(secants.program(points), replace(limits, gap=limits.gap / 2))
    found = replace(found, bound=found.bound - error)
    if found.values is None:
        return found
    values = found.values[:columns]
    return replace(found, values=values, objective=program.objective(values))
