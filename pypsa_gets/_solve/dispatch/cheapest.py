"""The cheapest operating point under given decisions."""

import math
from dataclasses import replace

import numpy as np

from pypsa_gets._model.opf import Opf
from pypsa_gets._solve.dispatch.whole import WholeLP
from pypsa_gets._solve.kernel.answers import Answers
from pypsa_gets._solve.kernel.solver import HourSolver
from pypsa_gets._solve.point import Decisions, Options, Point
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.stitching import stitched


def dispatch(
    opf: Opf, decisions: Decisions, options: Options, budget: Budget | None = None
) -> Point | None:
    """None if there is none. `budget` limits only the search over PyPSA's own integers.

    Hours that nothing ties go to the kernel. HiGHS takes those for which it has no answer.
    """
    is_directed = opf.has_directions and decisions.direction is not None
    is_directed &= not all(d.key in decisions.held for d in opf.devices if d.needs_direction)
    if is_directed or opf.program.integer.any() or not opf.has_independent_hours:
        return dispatch_whole(opf, decisions, options, budget)
    if not (solver := HourSolver(opf, decisions.held)).hours.is_complete:
        return dispatch_whole(opf, decisions, options, budget)
    answers, others = Answers(solver), []
    for t, topology in enumerate(decisions.schedule):
        solver.load(t)
        if solver.move_to(topology, playbook=decisions.playbook(t)) and answers.take():
            continue
        if solver.made_island:
            return None
        if opf.snapshots == 1 or (opf.snapshot_of < 0).any():
            whole = dispatch_whole(opf, decisions, options)
            return whole and replace(whole, fallbacks=opf.snapshots)
        hour = slice(t, t + 1)
        if (point := dispatch_whole(opf.select(hour), decisions.during(hour), options)) is None:
            return None
        others.append((hour, replace(point, fallbacks=1)))
    solver.remember()
    if not others:
        return answers.point()
    point = stitched(opf, answers.point(), others)
    return replace(point, bound=point.cost)


def dispatch_whole(
    opf: Opf, decisions: Decisions, options: Options, budget: Budget | None = None
) -> Point | None:
    """As one program on the user's solver."""
    return WholeLP(opf, options, decisions).solve(budget)


def with_least_amounts(opf: Opf, point: Point) -> Point:
    """With the intact grid's operation held, move the curative controls no further than needed."""
    if not any(remedy.amounts for playbook in point.playbooks for remedy in playbook.values()):
        return point
    held, nothing = np.setdiff1d(np.arange(len(point.values)), opf.flow), 0 * point.values
    program = replace(opf.program.fixing(held, point.values[held]), cost=nothing, quadratic=nothing)
    idle = {device.key: np.full(opf.flow.shape, device.idle) for device in opf.devices}
    fixed, decisions = replace(opf, program=program), point.decisions(opf)
    vars(fixed)["ranges"] = opf.ranges  # the controls keep their whole range
    solver, playbooks = HourSolver(fixed, idle | dict(point.settings), 1.0), list(point.playbooks)
    for t, topology in enumerate(point.schedule):
        solver.load(t)
        if solver.attempt(topology, playbook=decisions.playbook(t)) < math.inf:
            playbooks[t] = solver.remedies(t, decisions.playbook(t), solver.values)
    return replace(point, playbooks=tuple(playbooks))
