"""Gurobi, SCIP and linopy's route to any other solver give the brute-force answer too."""

import pytest
from grids import random_grid
from oracles.checks import assert_answer, declare, solve
from oracles.intact import Freedoms, Oracle

import pypsa_gets as gets
from pypsa_gets._solve.solvers import backends, solver


@pytest.fixture(scope="module")
def case():
    n = random_grid(1, quadratic=True)
    freedoms = Freedoms([("Line", "al2")], ["a1"], {("Line", "al0"): (0.7, 1.3)})
    oracle = Oracle(n, freedoms)
    declare(n, freedoms)
    return n, oracle, oracle.optimum()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "module"), [("gurobi", "gurobipy"), ("scip", "pyscipopt")])
def test_other_solvers(case, name, module):
    pytest.importorskip(module)
    n, oracle, optimum = case
    result = gets.optimize(n, topology_method="milp", solver_name=name)
    assert result.status == "optimal"
    assert_answer(n, result, oracle, optimum, 1e-4)


def test_any_solver_through_linopy(monkeypatch):
    monkeypatch.setattr(solver, "backend", backends.Backend)
    n, freedoms = random_grid(1), Freedoms(splittable=["a1"])
    oracle = Oracle(n, freedoms)
    declare(n, freedoms)
    result = solve(n, "milp", solver_options={"output_flag": False})
    assert result.status == "optimal"
    assert_answer(n, result, oracle, oracle.optimum())


@pytest.mark.slow
def test_hook_on_gurobi(case):
    pytest.importorskip("gurobipy")
    n, oracle, optimum = case
    n.optimize(extra_functionality=gets.extra_functionality, solver_name="gurobi")
    assert_answer(n, gets.finish(n), oracle, optimum, 1e-3)


@pytest.mark.slow
def test_scip_stopped_before_any_solution(case):
    pytest.importorskip("pyscipopt")
    n, oracle, optimum = case
    result = solve(n, "milp", solver_name="scip", solver_options={"limits/time": 0})
    assert_answer(n, result, oracle, optimum, within=10)


def test_outgrown_gurobi_licence(case, monkeypatch):
    gurobipy = pytest.importorskip("gurobipy")

    def refuse(*_):
        raise gurobipy.GurobiError(gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED, "Model too large")

    monkeypatch.setattr(backends.Gurobi, "_solve", refuse)
    with pytest.raises(gets.SolverError, match="outgrown the size-limited Gurobi licence"):
        gets.optimize(case[0], solver_name="gurobi")


def test_unknown_solver_option(case):
    with pytest.raises(gets.SolverError, match="no option 'speed'"):
        gets.optimize(case[0], solver_options={"speed": "high"})
