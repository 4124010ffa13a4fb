"""The mixed-integer problem on the user's solver."""

import math
from dataclasses import replace

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.topology.actions import Schedule
from pypsa_gets._model import formulations
from pypsa_gets._model.formulations import Milp
from pypsa_gets._model.lp.program import Program
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.technologies.combined import effect_of
from pypsa_gets._model.technologies.vid import VID
from pypsa_gets._solve.devices.tuning import tune
from pypsa_gets._solve.dispatch.cheapest import dispatch
from pypsa_gets._solve.gate.outage_check import Checker, states_of
from pypsa_gets._solve.point import Decisions, Point, binding_cases
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.solvers.backends import Limits

_OUTAGES_A_ROUND = 3


def count_binaries(opf: Opf) -> int:
    """Under outages each counts several times, since it acts in several copies of the grid."""
    grid = replace(opf.grid, controllable=opf.grid.ever_controllable)
    switches = int(grid.controllable.sum() + grid.may_move.sum()) * opf.grid.can_ever_switch
    copies = 1 + opf.is_secure * (8 if opf.has_remedies else 3)
    return (int(opf.directed.sum()) + switches * opf.snapshots) * copies


def solve_milp(problem: Problem, budget: Budget, nodes: int | None = None) -> None:
    """Improve the best point and the bound.

    Islands are allowed at first. Closing a breaker onto one seldom costs anything, and the
    constraints that forbid them are added only where it does. So are the outages.
    """
    opf, problem.was_searched = problem.opf, True
    connected, outages = opf.is_secure, binding_cases(problem.point) if problem.best else []

    def closes_gap(bound: float) -> bool:
        gap = problem.options.gap * abs(problem.cost) / 2
        return problem.proven or problem.cost - bound <= gap < math.inf

    while True:
        milp, best = formulations.exact(opf, connected=connected).secured(outages), problem.best
        program = milp.program()
        start = _start(milp, program, best) if best else None
        limits = Limits(0.9 * problem.options.gap, budget, nodes, start, closes_gap)
        found = problem.options.solver.solve(program, limits)
        if found.status == "infeasible" and problem.best is None:
            problem.prove_by_milp(math.inf)
        if found.values is not None:
            problem.offer(point_of(problem, milp, found.values))
        problem.prove_by_milp(found.bound)
        if (
            found.values is None
            or found.status != "optimal"
            or problem.proven
            or budget.seconds <= 0
        ):
            return
        if opf.is_secure and (more := _failed_outages(milp, found.values, outages)):
            outages += more
        elif connected or opf.grid.allows(milp.schedule(found.values)):
            return
        connected = True


def _start(milp: Milp, program: Program, best: Point) -> tuple[Array, Array] | None:
    """Only a whole one. HiGHS would complete a part by a MILP, whose bounds it reports as ours."""
    columns, values = milp.binaries(best.schedule, milp.opf.direction(best.values))
    own = np.flatnonzero(milp.opf.program.integer)
    if len(columns) + len(own) < program.integer.sum():
        return None
    return np.append(columns, own), np.append(values, np.round(best.values[own]))


def _failed_outages(
    milp: Milp, values: Array, known: list[tuple[int, int]]
) -> list[tuple[int, int]]:
    """In each snapshot, the worst few of those that have no copy yet."""
    opf, failed = milp.opf, []
    effect = effect_of(milp.settings(values), opf.flow.shape)
    overload = opf.recourse.overload.value(values)
    for t, state in enumerate(states_of(opf, milp.schedule(values), effect, values)):
        others = np.setdiff1d(opf.grid.outages_in(t), [k for when, k in known if when == t]).astype(
            int
        )
        limits = opf.limits(values)[t]
        found = Checker(opf.grid, t, state).findings(
            opf.grid.security.outages, others, limits, {}, 1e-5
        )
        excess = np.abs(found.flow) - found.limit - overload[t, found.branch]
        if opf.interfaces:
            excess = np.append(excess, found.passed.beyond(opf.interfaces.excess.value(values)[t]))
        order = np.argsort(-excess, kind="stable")[: (excess > 1e-5).sum()]
        worst = np.append(found.outage, found.passed.outage)[order].tolist()
        failed += [(t, k) for k in [*dict.fromkeys([*found.islands, *worst])][:_OUTAGES_A_ROUND]]
    return failed


def point_of(problem: Problem, milp: Milp, values: Array, own: Array | None = None) -> Point | None:
    """The operating point under the decisions of a mixed-integer solution, without its islands.

    The solution is given by column of `milp`, and in `own` by column of the problem's OPF.
    """
    own = values if own is None else own
    opf = problem.opf.with_integers_at(own)
    schedule = rejoined(opf.grid, milp.schedule(values))
    if not opf.grid.allows(schedule):
        return None
    if not opf.is_secure:
        return dispatch(opf, Decisions(schedule, opf.direction(own)), problem.options)
    held = {key: settings for key, settings in milp.settings(values).items() if key == VID.key}
    curative = opf.grid.security.curative
    playbooks = (
        milp.copies.playbooks(schedule, values, curative.devices)
        if milp.copies and curative
        else ()
    )
    tuned = Problem(opf, problem.options)
    for settings in (held, {})[: 1 + bool(held)]:
        tuned.dispatch(Decisions(schedule, None, settings, playbooks))
    if held and tuned.best:
        tune(tuned, Budget())
    return tuned.best


def rejoined(grid: Grid, schedule: Schedule) -> Schedule:
    """The schedule with breakers closed until it has no island."""
    repaired = []
    for snapshot, topology in enumerate(schedule):
        islands = grid.wiring(snapshot, topology).islands().max()
        for action in sorted(topology):
            if islands + 1 == len(grid.layout(snapshot).references):
                break
            if (fewer := grid.wiring(snapshot, topology - {action}).islands().max()) < islands:
                topology, islands = topology - {action}, fewer
        repaired.append(topology)
    return tuple(repaired)
