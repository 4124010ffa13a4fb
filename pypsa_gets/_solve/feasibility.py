"""When the untouched grid is infeasible: look for decisions that help, or say where it fails."""

from dataclasses import replace

import numpy as np

from pypsa_gets._arrays import Array, lookup
from pypsa_gets._bounds.milp import count_binaries, solve_milp
from pypsa_gets._bounds.relaxation import relax
from pypsa_gets._dispatch.point import Decisions
from pypsa_gets._dispatch.problem import Problem
from pypsa_gets._errors import listing
from pypsa_gets._runtime.effort import Effort
from pypsa_gets._solve.strategy import improve

_LARGEST_MILP = 1000  # binaries, without a time limit


def make_feasible(problem: Problem, effort: Effort) -> str:
    """Give the problem an operating point. Returns why there is none, or ""."""
    opf, options = problem.opf, problem.options
    relax(problem, effort)
    elastic = Problem(opf.elastic(), replace(options, topology_method="search"))
    elastic.dispatch(Decisions(problem.start))
    if elastic.best and not problem.proven:
        elastic.prove(0.0)
        improve(elastic, effort.part(0.7))
        problem.dispatch(elastic.point.decisions(opf))
    is_unbounded = effort.timed or options.topology_method == "milp"
    is_affordable = effort.seconds > 0 and (is_unbounded or count_binaries(opf) <= _LARGEST_MILP)
    if is_affordable and not (problem.best or problem.proven):
        solve_milp(problem, effort, None if is_unbounded else 2000)
    if problem.best:
        return ""
    verdict = (
        "No operating point meets every limit"
        if problem.proven
        else "No operating point was found within the effort allowed"
    )
    return f"{verdict}. {_explanation(elastic)}"


def _explanation(elastic: Problem) -> str:
    if elastic.best is None:
        return (
            "Shedding load would not help: limits contradict each other. Look at minimum against "
            "maximum outputs, storage levels, ramps, phase shifts, angle limits and added "
            "constraints."
        )
    opf, grid, point = elastic.opf, elastic.opf.grid, elastic.point
    has_row = opf.balance >= 0
    imbalance = np.zeros((2, *has_row.shape))
    imbalance[:, has_row] = point.values[-2 * has_row.sum() :].reshape(2, -1)
    worst = int(imbalance.sum(axis=(0, 2)).argmax())
    lacking, spilt = imbalance[:, worst]
    findings = [
        f"{power.sum():,.6g} MW {problem} bus {listing(grid.buses[_largest(power)])}"
        for power, problem in (
            (lacking, "cannot be delivered to"),
            (spilt, "that must be generated cannot leave"),
        )
        if len(_largest(power))
    ]
    is_closed = ~grid.flags(point.schedule[worst])[0]
    full = _largest(np.abs(lookup(point.column_duals, opf.flow[worst])) * is_closed)[:3]
    cause = f" At their limit: {', '.join(map(grid.describe, full))}." if len(full) else ""
    remedy = "`add_load_shedding` (or --voll) lets demand go unserved at a price."
    if len(_largest(spilt)):
        remedy += " A surplus needs lower minimum outputs, or somewhere to go."
    finding = " and ".join(findings) or "the balance fails narrowly"
    return f"In snapshot '{grid.snapshots[worst]}', {finding}.{cause} {remedy}"


def _largest(amounts: Array) -> Array:
    """The positions of the amounts that are not 0, largest first."""
    return np.argsort(-amounts, kind="stable")[: (amounts > 1e-6).sum()]
