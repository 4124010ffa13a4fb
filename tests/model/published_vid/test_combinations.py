"""The published methods beside topology, ratings, storage and limits, and through the hook."""

import signal
import sys
from functools import cache, partial

import pandas as pd
import pytest
from grids import assert_valid, random_grid

import pypsa_gets as gets
from pypsa_gets._solve.problem import Problem

METHODS = ["mccormick", "iterative_mccormick", "sos2", "bilinear"]
slow = partial(pytest.param, marks=pytest.mark.slow)


@pytest.fixture(scope="module")
def n():
    return random_grid(0)


def equipped(seed, coupled=False):
    n = random_grid(seed, snapshots=2, shifter=True, quadratic=coupled)
    gets.add_vid(n, susceptance_range=0.1)
    gets.add_line_switching(n)
    gets.add_busbar_splitting(n, ["a1"])
    gets.add_dlr_factors(n, pd.DataFrame({"al0": [1.2, 0.9]}, n.snapshots))
    if coupled:
        n.add("StorageUnit", "battery", bus="a1", p_nom=10.0, state_of_charge_initial=5.0)
    return n


@cache
def exact(seed, coupled=False):
    return gets.optimize(equipped(seed, coupled), topology_method="milp", mip_gap=1e-6).objective


def assert_ordered(method, result, optimum):
    assert result.lower_bound <= optimum * (1 + 1e-5)
    assert result.objective >= optimum * (1 - 1e-5)
    if method == "mccormick":
        assert result.model_objective <= optimum * (1 + 2e-4)
    elif method != "iterative_mccormick":
        assert result.objective == pytest.approx(optimum, rel=2e-4)
        assert result.model_objective == pytest.approx(optimum, rel=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("seed", "topology_method", "coupled"),
    [(6, "auto", False), (1, "milp", False), (3, "auto", True)],
)
def test_with_topology_and_ratings(method, seed, topology_method, coupled):
    n = equipped(seed, coupled)
    result = gets.optimize(n, vid_method=method, topology_method=topology_method)
    assert_valid(n, result)
    assert_ordered(method, result, exact(seed, coupled))
    assert seed != 6 or len(result.actions)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mccormick", "sos2"])
@pytest.mark.parametrize(("solver", "coupled"), [("highs", False), ("gurobi", True)])
def test_hook(method, solver, coupled):
    n = equipped(1, coupled)
    n.optimize(
        extra_functionality=partial(gets.extra_functionality, vid_method=method),
        solver_name=solver,
        reformulate_sos="auto",
        include_objective_constant=True,
    )
    claimed = n.objective
    result = gets.finish(n)
    assert_valid(n, result, n.snapshots[:1])
    assert result.model_objective == pytest.approx(claimed)
    assert result.lower_bound <= exact(1, coupled) * (1 + 1e-5) <= result.objective * (1 + 2e-5)
    if method == "sos2":
        assert result.objective == pytest.approx(exact(1, coupled), rel=1e-3)


@pytest.mark.slow
def test_rolling_horizon_keeps_the_claims_of_the_snapshots_kept():
    n = random_grid(1, snapshots=3)
    gets.add_vid(n, susceptance_range=0.3)
    whole = gets.optimize(n, vid_method="mccormick")
    rolled = gets.optimize_with_rolling_horizon(n, horizon=2, overlap=1, vid_method="mccormick")
    assert rolled.model_objective == pytest.approx(whole.model_objective)
    assert rolled.model_objective < rolled.objective
    assert list(rolled.details["vid_steps"].snapshot) == list(n.snapshots)


def test_iteration_widens_its_step_where_the_devices_alone_make_the_grid_feasible():
    n = random_grid(0, buses=2, extra=0, shedding=False)
    n.generators["p_nom"] = [100.0, 0.0]
    n.loads_t.p_set.loc[:] = [100.0, 0.0]
    n.lines[["x", "s_nom"]] = [[10.0, 40.0], [10.0, 62.0]]
    gets.add_vid(n, susceptance_range=0.3)
    result = gets.optimize(n, vid_method="iterative_mccormick")
    assert result.baseline is None
    assert result.details["vid_steps"].reach.iloc[0] == pytest.approx(0.2)
    assert result.objective == pytest.approx(100 * n.generators.marginal_cost.iloc[0])
    assert_valid(n, result)


@pytest.mark.parametrize("method", ["iterative_mccormick", "bilinear", slow("sos2")])
def test_without_time_the_baseline_stands_and_a_note_says_so(method):
    n = equipped(1)
    result = gets.optimize(n, vid_method=method, time_limit=0)
    assert result.objective == pytest.approx(result.baseline)
    assert "not solved" in " ".join(result.notes)


@pytest.mark.parametrize("solver", ["highs", slow("gurobi")])
def test_bilinear_records_its_incumbents_and_obeys_ctrl_c(monkeypatch, solver):
    note, incumbents = Problem.reach, []

    def interrupting(problem, cost):
        note(problem, cost)
        if sys._getframe(1).f_globals["__name__"].endswith("native"):
            incumbents.append(cost)
            if len(incumbents) == 1:
                signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Problem, "reach", interrupting)
    n = random_grid(5, buses=7, extra=4)
    gets.add_vid(n)
    gets.add_line_switching(n)
    result = gets.optimize(n, vid_method="bilinear", topology_method="milp", solver_name=solver)
    assert "interrupted" in " ".join(result.notes)
    assert result.objective <= min(incumbents) + 1e-2
    assert result.history.cost.is_monotonic_decreasing
    assert_valid(n, result)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("McCormick", None, "must be one of"),
        ("mccormick", {"step": 0.1}, "takes none"),
        ("sos2", {"points": 3}, "takes 'susceptance_points', 'angle_points'"),
        ("sos2", {"angle_points": 1}, "at least 2"),
        ("sos2", {"angle_points": 3.5}, "whole number"),
        ("iterative_mccormick", {"step": 0}, "above 0"),
        ("iterative_mccormick", {"step": float("nan")}, "above 0"),
        ("iterative_mccormick", 0.05, "must be a dict"),
    ],
)
def test_bad_options(n, method, options, message):
    with pytest.raises(gets.InputError, match=message):
        gets.optimize(n, vid_method=method, vid_options=options)


def test_the_hook_refuses_what_is_no_single_linear_model(n):
    with pytest.raises(gets.InputError, match=r"to `gets\.optimize`"):
        gets.extra_functionality(n, n.snapshots, vid_method="bilinear")


def test_bilinear_names_its_extra(n, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    with pytest.raises(gets.MissingExtraError, match=r"pypsa-gets\[scip\]"):
        gets.optimize(n, vid_method="bilinear")
