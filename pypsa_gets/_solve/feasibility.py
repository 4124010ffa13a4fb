"""When the untouched grid is infeasible: look for decisions that help, or say where it fails."""

from dataclasses import replace

import numpy as np

from pypsa_gets._arrays import Array, lookup
from pypsa_gets._errors import listing
from pypsa_gets._model.elastic import elastic
from pypsa_gets._solve.bounds.milp import count_binaries, solve_milp
from pypsa_gets._solve.bounds.relaxation import relax
from pypsa_gets._solve.gate.outage_tables import security_tables
from pypsa_gets._solve.point import Decisions
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.strategy import improve

_LEAST_TRIALS = 10_000
_LARGEST_MILP = 1000  # binaries, without a time limit


def make_feasible(problem: Problem, budget: Budget) -> str:
    """Give the problem an operating point. Returns why there is none, or ""."""
    opf, options = problem.opf, problem.options
    relax(problem, budget)
    least = Problem(elastic(opf), replace(options, topology_method="search"))
    least.dispatch(Decisions(problem.start))
    if least.best and not problem.proven:
        least.prove(0.0)
        improve(least, budget.part(0.7).with_trials(max(budget.trials, _LEAST_TRIALS)))
        problem.dispatch(least.point.decisions(opf))
    is_unbounded = budget.timed or options.topology_method == "milp"
    is_affordable = budget.seconds > 0 and (is_unbounded or count_binaries(opf) <= _LARGEST_MILP)
    if is_affordable and not (problem.best or problem.proven):
        solve_milp(problem, budget, None if is_unbounded else 2000)
    if problem.best:
        return ""
    verdict = (
        "No operating point meets every limit"
        if problem.proven
        else "No operating point was found within the effort allowed"
    )
    return f"{verdict}. {_explanation(least)}"


def _explanation(least: Problem) -> str:
    if least.best is None:
        return (
            "Shedding load would not help: limits contradict each other. Look at minimum against "
            "maximum outputs, storage levels, ramps, phase shifts, angle limits and added "
            "constraints."
        )
    opf, grid, point = least.opf, least.opf.grid, least.point
    passed = _passed_interfaces(least)
    are_priced = opf.is_secure and opf.grid.security.overload_cost != np.inf
    if opf.is_secure and not are_priced and (overloads := _overloads(least)):
        return f"{overloads} {passed}".strip()
    has_row = opf.balance >= 0
    imbalance = np.zeros((2, *has_row.shape))
    imbalance[:, has_row] = point.values[-2 * has_row.sum() :].reshape(2, -1)
    if passed and imbalance.sum() < 1e-6:
        return passed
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


def _passed_interfaces(least: Problem) -> str:
    """The hard ones that even the least violation passes, in the snapshot where it is worst."""
    opf, interfaces = least.opf, least.opf.grid.interfaces
    if opf.interfaces is None or interfaces is None:
        return ""
    excess = opf.interfaces.excess.value(least.point.values) * np.isinf(interfaces.penalty)
    worst = int(excess.sum(axis=1).argmax())
    findings = "; ".join(
        f"interface '{interfaces.names[k]}' is passed by {excess[worst, k]:,.6g} MW"
        for k in _largest(excess[worst])[:5]
    )
    return findings and (
        f"In snapshot '{opf.grid.snapshots[worst]}', at best, {findings}. `penalty` in "
        "`add_interface` allows that at a price."
    )


def _overloads(least: Problem) -> str:
    """Where outages are the only trouble: those that overload most."""
    opf, point = least.opf, least.point
    if point.values[-2 * (opf.balance >= 0).sum() :].sum() > 1e-6:
        return ""
    rows = sorted(security_tables(opf, point)[1]["overloads"], key=lambda row: -row["overload"])
    if not rows:
        return ""
    worst = [row for row in rows if row["snapshot"] == rows[0]["snapshot"]]
    findings = "; ".join(
        f"the loss of {row['outage_component'].lower()} '{row['outage']}' overloads "
        f"{row['component'].lower()} '{row['name']}' by {row['overload']:,.6g} MW"
        for row in worst[:5]
    )
    more = f"; and {len(worst) - 5} more" * (len(worst) > 5)
    return (
        f"The grid cannot be made secure in snapshot '{opf.grid.snapshots[rows[0]['snapshot']]}'. "
        f"At best, {findings}{more}. `overload_cost` in `set_emergency_ratings` (--overload-cost) "
        "allows that at a price, and `add_load_shedding` (--voll) lets demand go unserved."
    )


def _largest(amounts: Array) -> Array:
    """The positions of the amounts that are not 0, largest first."""
    return np.argsort(-amounts, kind="stable")[: (amounts > 1e-6).sum()]
