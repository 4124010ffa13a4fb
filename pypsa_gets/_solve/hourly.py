"""Apply a method that takes one hour to each hour of a problem."""

import math
from dataclasses import replace

import numpy as np

from pypsa_gets._solve.point import noise
from pypsa_gets._solve.problem import Method, Problem
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.stitching import point_during, stitched


def each_hour(
    problem: Problem,
    method: Method,
    budget: Budget,
    is_needed: bool = False,
) -> None:
    """Snapshots that are tied get it together. Unless it `is_needed`, it ends with the time."""
    opf, best = problem.opf, problem.point
    if opf.snapshots == 1 or not opf.is_separable:
        method(problem, budget)
        return
    known = problem.hourly_bounds
    bounds = np.full(opf.snapshots, -math.inf) if known is None else known.copy()
    costs, parts, hours = opf.snapshot_costs(best.values), [], []
    waiting = [
        t
        for t in range(opf.snapshots)
        if is_needed or not problem.is_within_gap(costs[t], bounds[t])
    ]
    for number, t in enumerate(waiting):
        if budget.stop.requested or (budget.seconds <= 0 and not is_needed):
            break
        span = slice(t, t + 1)
        own, point = replace(opf.select(span), memory=opf.memory), point_during(opf, best, span)
        hour = Problem(own, problem.options, point, bounds[t], is_relaxed=True)
        if problem.relaxed_direction is not None:
            hour.relaxed_direction = problem.relaxed_direction[span]
        method(hour, budget.part(1 / (len(waiting) - number)))
        bounds[t] = hour.bound
        parts += [(span, hour.point)] * (hour.point is not point)
        hours.append(hour)
    if parts and not problem.offer(joined := stitched(opf, best, parts)):
        problem.best = joined if joined.cost <= best.cost + 3 * noise(best.cost) else best
    problem.hear(any(hour.was_searched for hour in hours), *(hour.details for hour in hours))
    problem.hourly_bounds = bounds
    problem.prove(float(bounds.sum()))
