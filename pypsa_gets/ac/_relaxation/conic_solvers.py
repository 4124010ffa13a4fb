"""Solve conic problems: continuous ones by Clarabel, mixed-integer ones by SCIP or Gurobi.

The problems have no constant in their objective. Bounds are the solvers' dual bounds, which
CVXPY does not pass on, and which hold even where a solver stops early.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from pypsa_gets._arrays import Array
from pypsa_gets._errors import SolverError, import_extra
from pypsa_gets.ac._options import AcOptions, Clock

_CLARABEL = {"chordal_decomposition_enable": False, "max_iter": 300, "max_threads": 1}
# Small impedances make the problems ill-conditioned, and no one regularisation suits them all.
_REGULARIZATIONS = (1e-7, 1e-6, 1e-8)
_ACCURACY = 3e-5  # of a bound, at which no other regularisation is tried

# Without a time limit, the nodes of the tree are limited, the more so the dearer they are.
_NODES_TIMES_ROWS_SQUARED = 2e9
_MOST_NODES = 5000


def solve_continuous(problem: Any, clock: Clock) -> float | None:
    """A bound on the objective, with the optimum left in the variables; None if none is found."""
    data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts={})
    best, bound = None, -np.inf
    for regularization in _REGULARIZATIONS:
        settings = {"static_regularization_constant": regularization}
        settings |= _CLARABEL | {"time_limit": max(clock.left, 0.01)}
        found = chain.solve_via_data(problem, data, solver_opts=settings)
        if str(found.status) in ("PrimalInfeasible", "MaxTime"):
            break
        if str(found.status) in ("Solved", "AlmostSolved"):
            if (own := _dual_bound(data, found)) > bound:
                best, bound = found, own
            if found.obj_val - bound <= _ACCURACY * max(abs(bound), 1.0):
                break
    if best is None:
        return None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        problem.unpack_results(best, chain, inverse)
    return bound


def _dual_bound(data: dict[str, Any], found: Any) -> float:
    """The dual objective, less what the dual's infeasibility can have added to it."""
    x = np.array(found.x)
    residual = data["A"].T @ np.array(found.z) + data["c"] + (data["P"] @ x if "P" in data else 0)
    return float(min(found.obj_val, found.obj_val_dual) - np.abs(residual) @ np.abs(x))


@dataclass(frozen=True)
class _StandardForm:
    """Minimise c·x with b − A·x zero, then not negative, then in each second-order cone."""

    c: Array
    a: sparse.csr_matrix
    b: Array
    equalities: int
    linear: int
    cones: list[int]
    binary: Array

    def cone_rows(self) -> list[range]:
        ends = self.linear + np.cumsum(self.cones, dtype=int)
        return [range(end - size, end) for end, size in zip(ends, self.cones, strict=True)]


def solve_mixed_integer(
    problem: Any, options: AcOptions, clock: Clock
) -> tuple[float | None, Array | None]:
    """A bound on the objective, and the binaries of the best solution, where there are any."""
    import_extra("pyscipopt", "ac")
    data = problem.get_problem_data(cp.SCIP)[0]
    dims = data["dims"]
    form = _StandardForm(
        c=data["c"],
        a=sparse.csr_matrix(data["A"]),
        b=data["b"],
        equalities=dims.zero,
        linear=dims.zero + dims.nonneg,
        cones=list(dims.soc),
        binary=np.array(sorted(data["bool_vars_idx"]), dtype=int),
    )
    nodes = min(int(_NODES_TIMES_ROWS_SQUARED / len(form.b) ** 2), _MOST_NODES)
    if not clock.left or (clock.seconds is None and not nodes):
        return None, None
    solve = _with_gurobi if options.solver_name == "gurobi" else _with_scip
    return solve(form, options.mip_gap, clock, nodes)


def _with_scip(
    form: _StandardForm, gap: float, clock: Clock, nodes: int
) -> tuple[float | None, Array | None]:
    """CVXPY's own interface reads the whole matrix once for each cone."""
    scip = import_extra("pyscipopt", "ac")
    model = scip.Model()
    model.hideOutput()
    binary = set(form.binary.tolist())
    x = [
        model.addVar(vtype="B", obj=cost) if i in binary else model.addVar(lb=None, obj=cost)
        for i, cost in enumerate(form.c.tolist())
    ]

    def row(i: int) -> Any:
        span = slice(*form.a.indptr[i : i + 2])
        terms = zip(form.a.data[span].tolist(), form.a.indices[span].tolist(), strict=True)
        return scip.quicksum(factor * x[j] for factor, j in terms)

    for i in range(form.linear):
        model.addCons(row(i) == form.b[i] if i < form.equalities else row(i) <= form.b[i])
    for rows in form.cone_rows():
        parts = [model.addVar(lb=0.0 if i == rows.start else None) for i in rows]
        for part, i in zip(parts, rows, strict=True):
            model.addCons(row(i) + part == form.b[i])
        model.addCons(scip.quicksum(part * part for part in parts[1:]) <= parts[0] * parts[0])

    limit = {"limits/totalnodes": nodes} if clock.seconds is None else {"limits/time": clock.left}
    model.setParams({"limits/gap": gap} | limit)
    model.optimize()
    bound = model.getDualbound()
    best = np.array([model.getVal(x[i]) for i in form.binary]) if model.getNSols() else None
    return None if model.isInfinity(abs(bound)) else bound, best


def _with_gurobi(
    form: _StandardForm, gap: float, clock: Clock, nodes: int
) -> tuple[float | None, Array | None]:
    gurobi = import_extra("gurobipy", "gurobi")
    limit = {"NodeLimit": nodes} if clock.seconds is None else {"TimeLimit": clock.left}
    try:
        with (
            gurobi.Env(params={"OutputFlag": 0, "MIPGap": gap} | limit) as environment,
            gurobi.Model(env=environment) as model,
        ):
            kinds = np.full(len(form.c), "C")
            kinds[form.binary] = "B"
            x = model.addMVar(
                len(kinds), np.where(kinds == "B", 0, -np.inf), obj=form.c, vtype=kinds
            )
            senses = np.where(np.arange(form.linear) < form.equalities, "=", "<")
            model.addMConstr(form.a[: form.linear], x, senses, form.b[: form.linear])
            for rows in form.cone_rows():
                parts = model.addMVar(len(rows), np.r_[0, np.full(len(rows) - 1, -np.inf)])
                model.addConstr(form.a[rows.start : rows.stop] @ x + parts == form.b[rows])
                model.addConstr(parts[1:] @ parts[1:] <= parts[0] * parts[0])
            model.optimize()
            bound = getattr(model, "ObjBound", np.inf)
            best = x.X[form.binary] if model.SolCount else None
    except gurobi.GurobiError as error:
        raise SolverError(f"Gurobi failed: {error} Leave out `solver_name` to use SCIP.") from error
    return bound if abs(bound) < 1e20 else None, best
