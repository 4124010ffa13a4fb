"""What a result says of itself is true, or it is withheld."""

import logging
import multiprocessing
import os
import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
import pypsa
import pytest
from grids import random_grid, through_hook
from oracles.internals import untouched_problem

import pypsa_gets as gets
from pypsa_gets._network.calls.arguments import checked_options
from pypsa_gets._solve.gate.confirm import conclude
from pypsa_gets._solve.kernel import solver as kernel_solver
from pypsa_gets._solve.kernel.compiled.state import FAILED
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.runtime.workers import Workers


def switchable(**shape):
    n = random_grid(1, **shape)
    gets.add_line_switching(n)
    return n


def said(result):
    return " ".join(result.notes)


@pytest.mark.withdraws_a_bound
def test_a_bound_above_a_known_cost_is_withdrawn(monkeypatch):
    prove = Problem.prove
    monkeypatch.setattr(Problem, "prove", lambda self, bound: prove(self, 100 * bound))
    result = gets.optimize(switchable())
    assert (result.status, result.lower_bound) == ("feasible", None)
    assert "withdrawn" in said(result)


def test_the_gate_believes_no_cost_and_no_flow():
    problem = untouched_problem(random_grid(1))
    true, baselines = problem.point, np.zeros((2, 2))
    problem.best = replace(true, cost=1.0)
    assert conclude(problem, baselines).point.cost == pytest.approx(true.cost)
    problem.opf = replace(problem.opf, grid=replace(problem.opf.grid, reactance=np.arange(1.0, 8)))
    with pytest.raises(gets.SolverError, match="away from a power flow"):
        conclude(problem, baselines)


@pytest.mark.parametrize("solve", [partial(gets.optimize, topology_method="milp"), through_hook])
def test_no_bound_rests_on_a_guessed_flow(solve):
    """With w open, the capacitor drives 21 times the transfer round a loop, and all costs 500."""
    n = pypsa.Network()
    n.add("Bus", list("abz"), v_nom=100.0)
    lines = {"x": [1, -1.05, 2, 1, 1], "s_nom": [np.inf, np.inf, 5, 1, 100]}
    n.add("Line", list("lcwyz"), bus0=list("aaazz"), bus1="b", **lines)
    n.add("Generator", list("abz"), bus=list("abz"), p_nom=100.0, marginal_cost=[10, 100, 20])
    n.add("Load", "town", bus="b", p_set=50.0)
    gets.add_line_switching(n, lines=list("wly"))
    gets.set_switching_limits(n, max_actions=1)
    result = solve(n)
    assert result.lower_bound <= 500.01
    assert result.status == "optimal" or "guessed" in said(result)


def test_hours_without_time_are_said_and_not_kept(tmp_path):
    n = switchable(snapshots=2)
    hurried = gets.optimize(n, time_limit=0, checkpoint=tmp_path, workers=1)
    assert "time ran out" in said(hurried)
    assert gets.optimize(n, checkpoint=tmp_path, workers=1).objective < hurried.objective - 1


def test_numerical_trouble_is_said(monkeypatch):
    untouched = gets.optimize(random_grid(1, snapshots=3)).objective
    monkeypatch.setattr(kernel_solver, "solve", lambda *_: FAILED)
    result = gets.optimize(switchable(snapshots=3), topology_method="search")
    assert "Numerical trouble" in said(result)
    assert "so HiGHS did" in said(result)
    assert (result.status, result.objective) == ("feasible", pytest.approx(untouched))


def test_the_stages_are_logged(caplog):
    with caplog.at_level(logging.INFO, "pypsa_gets"):
        gets.optimize(switchable())
    assert all(stage in caplog.text for stage in ("baseline", "Relaxed", "Searched", "Checked"))


def test_workers_bound_the_solvers_threads(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    options = checked_options("exact", "auto", 1e-4, "highs", None, None)
    assert (options.threads, options.solver.all_options) == (1, {"threads": 1})


@pytest.mark.parametrize(("journey", "left"), [(4, 596), (-50, 600), (3600, 590)])
def test_a_budget_pays_for_its_journey_but_not_for_a_wrong_clock(journey, left, monkeypatch):
    monkeypatch.setattr(time, "monotonic", lambda: 7.0)
    monkeypatch.setattr(time, "time", lambda: 1000.0)
    sent = pickle.dumps(Budget(deadline=607.0))
    monkeypatch.setattr(time, "monotonic", lambda: 90.0)
    monkeypatch.setattr(time, "time", lambda: 1000.0 + journey)
    assert pickle.loads(sent).seconds == left


def process_ids(count=3):
    return set(Workers(2).map([lambda _: os.getpid()] * count, [1] * count, Budget(), False))


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_has_a_pool_of_its_own():
    process_ids()
    child = multiprocessing.get_context("fork").Process(target=process_ids)
    child.start()
    child.join(120)
    child.kill()
    assert child.exitcode == 0


@pytest.mark.slow
def test_a_call_that_fails_leaves_the_pool_of_another():
    with ThreadPoolExecutor(1) as thread:
        other = thread.submit(process_ids, 200)
        with pytest.raises(gets.SolverError, match="killed"):
            Workers(2).map([lambda _: os._exit(1)] * 2, [1, 1], Budget(), False)
        assert other.result()
