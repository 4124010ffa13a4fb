"""The untouched grid, against which savings are measured."""

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._dispatch import notes
from pypsa_gets._dispatch.point import Decisions, Point, noise
from pypsa_gets._dispatch.problem import Problem
from pypsa_gets._dispatch.switched import dispatch
from pypsa_gets._model.opf import Opf
from pypsa_gets._runtime.effort import Effort
from pypsa_gets._solve.gate import cost_parts


def start_from_baseline(problem: Problem, effort: Effort) -> Array:
    """Offer the baseline to the problem. Returns its costs, and those at static ratings."""
    opf = problem.opf.without_devices().preventive()

    def solved(untouched: Opf) -> tuple[Point | None, Array]:
        point = dispatch(untouched, Decisions(problem.start), problem.options, effort.part(0.25))
        is_mixed = untouched.program.integer.any()
        if (
            point
            and is_mixed
            and not problem.is_within_gap(point.cost, point.bound + noise(point.cost))
        ):
            problem.remark(notes.UNPROVEN_BASELINE)
        return point, cost_parts(untouched, point)

    static_costs = solved(opf.at_static_ratings())[1] if opf.derated else None
    baseline, costs = solved(opf)
    problem.offer(baseline)
    if baseline:
        problem.baseline_flows = opf.flow_values(baseline.values).astype(np.float32)
    problem.log("Solved the baseline")
    return np.stack([costs, costs if static_costs is None else static_costs])
