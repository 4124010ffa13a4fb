"""Which methods a problem gets, and in what order."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pypsa_gets._grid.rules import Schedule
from pypsa_gets._model import formulations
from pypsa_gets._solve.backends import Limits
from pypsa_gets._solve.effort import Effort
from pypsa_gets._solve.enumeration import enumerate_sites, site_sets
from pypsa_gets._solve.mixed import count_binaries, solve_milp
from pypsa_gets._solve.point import operate
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.search import Search

_SMALL_VID_PROBLEM = 60  # binaries; beyond, the MILP takes many times as long as the sign flips
_TRIALS_PER_BINARY = 12  # what a run must be allowed before a MILP is worth starting


def relax(problem: Problem, effort: Effort) -> None:
    """Bound the problem by its relaxation, once."""
    block = problem.block
    if problem.relaxed_direction is not None or effort.stop.requested:
        return
    problem.relaxed_direction = np.ones(block.flow.shape, dtype=int)
    if not (block.grid.can_switch or block.grid.has_vids):
        problem.prove(problem.best.bound if problem.best else math.inf)
        return
    program = formulations.relaxed(block).program()
    solver, gap = problem.options.solver, problem.options.gap
    found = solver.solve(program.relaxed(), Limits(gap))
    if found.values is not None:
        problem.relaxed_direction = np.where(block.flow_values(found.values) >= 0, 1, -1)
        problem.prove(found.bound)
        if program.integer.any() and not problem.proven:
            found = solver.solve(
                program, Limits(gap / 2, effort.part(0.2), None if effort.timed else 200)
            )
            problem.prove(found.bound)
    if found.status == "infeasible" and problem.best is None:
        problem.prove(math.inf)


def improve(problem: Problem, effort: Effort, hints: Sequence[Schedule] = ()) -> None:
    """Lower the cost and raise the bound of a problem that has an operating point."""
    grid, method = problem.block.grid, problem.options.topology_method
    allowance = effort.trials
    relax(problem, effort)
    if problem.proven or effort.stop.requested or not (grid.can_switch or grid.has_vids):
        return
    if grid.has_vids:
        _steer_vids(problem)
    if method == "milp":
        _solve_exactly(problem, effort)
        return
    binaries = count_binaries(problem.block)
    if grid.can_switch and not problem.proven:
        _search(problem, effort, hints)
    _recommit(problem, effort)
    is_small = binaries * _TRIALS_PER_BINARY <= allowance and (
        grid.can_switch or binaries <= _SMALL_VID_PROBLEM
    )
    if method == "auto" and (effort.timed or is_small):
        _solve_exactly(
            problem, effort, None if effort.timed else max(int(3e8 / max(binaries, 1) ** 3), 20)
        )


def _solve_exactly(problem: Problem, effort: Effort, nodes: int | None = None) -> None:
    if not problem.proven and effort.seconds > 0:
        solve_milp(problem, effort, nodes)


def _steer_vids(problem: Problem) -> None:
    """Sign flips from the best point, and from the flows of the relaxation."""
    if not (lp := problem.warm()):
        return
    lp.steer()
    problem.adopt(lp)
    if not (problem.proven or problem.block.grid.can_switch) and lp.settle(
        lp.schedule, problem.relaxed_direction
    ):
        problem.adopt(lp)


def _recommit(problem: Problem, effort: Effort) -> None:
    """The warm LP holds PyPSA's own integers. Choose them again for the new decisions."""
    block = problem.block
    if not block.program.integer.any() or problem.proven or effort.seconds <= 0:
        return
    # A topology may pay only under another commitment, which a search without integers can see.
    free = Problem(
        replace(block, program=block.program.relaxed()),
        replace(problem.options, topology_method="search"),
        problem.best,
    )
    free.offer(operate(free.block, problem.point.schedule, free.options))
    improve(free, effort.part(0.3) if effort.timed else effort.with_trials(300))
    for point in (problem.point, free.point):
        direction = point.direction(block) if block.grid.has_vids else None
        if effort.seconds > 0:
            problem.offer(
                operate(block, point.schedule, problem.options, direction, effort=effort.part(0.3))
            )
    if block.grid.has_vids:
        _steer_vids(problem)


def _search(problem: Problem, effort: Effort, hints: Sequence[Schedule]) -> None:
    if not (lp := problem.warm()):
        return
    search = Search(problem, lp, problem.options.seed)
    for hint in hints:
        search.consider(hint)
    sets = site_sets(problem.block)
    enumerates = sets <= (effort.seconds * 300 if effort.timed else effort.trials / 2)
    search.run(
        effort.part(0.3 if enumerates else 0.9),
        patience=3 if enumerates else 10 + count_binaries(problem.block) // 2,
    )
    search.return_to_best()
    problem.adopt(lp)
    if enumerates and not problem.proven:
        enumerate_sites(problem, effort)
