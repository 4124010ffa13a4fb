"""The untouched grid, against which savings are measured."""

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._model.opf import Opf
from pypsa_gets._solve import notes
from pypsa_gets._solve.dispatch.cheapest import dispatch, dispatch_whole
from pypsa_gets._solve.gate.confirm import UNTOUCHED_SHEDDING, cost_parts
from pypsa_gets._solve.point import Decisions, Point, noise
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.runtime.budget import Budget


def untouched_grids(opf: Opf) -> list[Opf]:
    """That of the baseline, and that at static ratings if it differs."""
    untouched = opf.without_devices().preventive()
    return [untouched, untouched.at_static_ratings()] if opf.derated else [untouched]


def is_proven(problem: Problem, untouched: Opf, point: Point | None) -> bool:
    if point is None or not untouched.program.integer.any():
        return True
    return problem.is_within_gap(point.cost, point.bound + noise(point.cost))


def start_from_baseline(problem: Problem, budget: Budget) -> Array:
    opf, start = problem.opf, Decisions(problem.start)
    # VIDs alone go to HiGHS anyway, which starts one heavily congested hour faster than the kernel.
    is_whole = opf.snapshots == 1 and opf.has_directions and not opf.grid.can_switch
    solve, grids = dispatch_whole if is_whole else dispatch, untouched_grids(opf)
    points = [solve(grid, start, problem.options, budget.part(0.25)) for grid in grids[::-1]]
    points.reverse()
    if not all(map(is_proven, [problem] * 2, grids, points)):
        problem.remark(notes.UNPROVEN_BASELINE)
    return offer_baseline(problem, grids, points)


def offer_baseline(problem: Problem, grids: list[Opf], points: list[Point | None]) -> Array:
    """Returns its costs, and those at static ratings."""
    problem.offer(points[0])
    if points[0]:
        problem.baseline_flows = grids[0].flow_values(points[0].values).astype(np.float32)
    record_shedding(problem, grids[-1], points[-1])
    problem.log("Solved the baseline")
    return np.stack([cost_parts(grids[row], points[row]) for row in (0, -1)])


def record_shedding(problem: Problem, static: Opf, point: Point | None) -> None:
    """What shed load and penalties cost on the untouched grid at static ratings, by snapshot."""
    if point:
        costs = zip(*(part.tolist() for part in static.strain_costs(point.values)), strict=True)
        problem.details[UNTOUCHED_SHEDDING] = [
            {"snapshot": t, "shedding": shedding, "penalties": penalties}
            for t, (shedding, penalties) in enumerate(costs)
            if shedding or penalties
        ]
