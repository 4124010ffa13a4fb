"""Searches and relaxations against every topology of a tiny grid."""

from functools import cache

import numpy as np
import pytest
from oracles.ac import ac_grid, assert_ac_valid, costs_by_open_lines, plain_cost, triangle

import pypsa_gets as gets

SEED = 1
RELAXED = {"search": False, "formulation": "soc"}


@cache
def brute_force(seed, most):
    n = ac_grid(seed, extra=2)
    return costs_by_open_lines(n, n.lines.index, most)


def switchable(seed, most):
    n = ac_grid(seed, extra=2)
    gets.add_line_switching(n)
    gets.set_switching_limits(n, max_actions=most)
    return n


def opened(result):
    return tuple(result.actions.name)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "most"),
    [(SEED, 2), *((s, 1 + s % 3) for s in range(2, 6))],
)
def test_search_finds_the_best_topology(seed, most):
    costs, n = brute_force(seed, most), switchable(seed, most)
    best = min(costs.values())
    result = gets.ac.optimize(n)
    assert result.objective == pytest.approx(best, rel=1e-4)
    assert result.objective == pytest.approx(costs[opened(result)], rel=1e-6)
    assert result.baseline == pytest.approx(costs[()], rel=1e-6)
    assert_ac_valid(n, result)


@pytest.mark.parametrize("seed", [SEED, *(pytest.param(s, marks=pytest.mark.slow) for s in (2, 3))])
@pytest.mark.parametrize("switching_model", ["virtual_voltages", "mccormick"])
@pytest.mark.parametrize("formulation", ["soc", "sdp"])
def test_relaxations_bound_every_topology(formulation, switching_model, seed):
    costs = brute_force(seed, 2)
    result = gets.ac.optimize(
        switchable(seed, 2), formulation=formulation, switching_model=switching_model, search=False
    )
    assert result.lower_bound <= min(costs.values()) * (1 + 1e-6)
    assert result.objective == pytest.approx(costs[opened(result)], rel=1e-6)
    assert result.objective <= costs[()] * (1 + 1e-6)


@pytest.mark.parametrize(
    ("solver_name", "switching_model"), [("scip", "virtual_voltages"), ("gurobi", "mccormick")]
)
def test_misocp_equals_the_best_fixed_topology(solver_name, switching_model):
    if solver_name == "gurobi":
        pytest.importorskip("gurobipy")
    n = triangle()
    n.lines["v_ang_max"] = 25.0
    n.lines.loc["direct", "g"] = 5e-4  # a leak of 5 MW, so that even the relaxation opens it
    n.lines.loc["direct", "v_ang_max"] = 2.0  # which an open line must not keep
    closed = gets.ac.optimize(n, formulation="soc").lower_bound
    n.lines.loc["direct", "active"] = False
    without = gets.ac.optimize(n, formulation="soc").lower_bound
    assert without < closed
    n.lines["active"] = True
    gets.add_line_switching(n)
    result = gets.ac.optimize(
        n, **RELAXED, solver_name=solver_name, switching_model=switching_model
    )
    assert opened(result) == ("direct",)
    assert result.lower_bound == pytest.approx(without, rel=2e-4)


@pytest.mark.slow
def test_partitions_keep_candidates_whole_and_the_action_limit(pglib):
    n = gets.read_matpower(pglib("case14_ieee__api"))
    candidates = ["4", "6", "19"]
    gets.add_line_switching(n, candidates)
    gets.set_switching_limits(n, max_actions=1)
    result = gets.ac.optimize(n, formulation="sdp", partitions=2, search=False)
    part = result.details["parts"].iloc[0]
    assert part.nunique() == 2
    assert (n.lines.bus0.map(part) == n.lines.bus1.map(part))[candidates].all()
    assert result.details["relaxation"].partitioned_actions.item() <= 1
    best = min(
        costs_by_open_lines(gets.read_matpower(pglib("case14_ieee__api")), candidates, 1).values()
    )
    assert result.lower_bound <= best * (1 + 1e-6) <= result.objective * (1 + 2e-6)


@pytest.mark.slow
def test_one_partition_is_the_mixed_integer_sdp():
    result = gets.ac.optimize(switchable(SEED, 2), formulation="sdp", partitions=1, search=False)
    found = result.details["relaxation"].partitioned_ac_cost.item()
    assert found == pytest.approx(min(brute_force(SEED, 2).values()), rel=1e-3)


@pytest.mark.slow
def test_splitting_is_searched_and_gives_no_bound():
    n = ac_grid(SEED, extra=2)
    gets.add_busbar_splitting(n)
    result = gets.ac.optimize(n, formulation="soc")
    assert "split" in set(result.actions.action)
    assert result.objective < 0.99 * result.baseline
    assert result.lower_bound is None
    assert "busbar splitting" in str(result)
    assert_ac_valid(n, result)


@pytest.mark.slow
def test_the_angle_across_an_open_line_is_limited():
    n = triangle()
    gets.add_line_switching(n, ["direct"])
    gets.set_switching_limits(n, max_angle=14)
    result = gets.ac.optimize(n)
    angles = np.degrees(n.buses_t.v_ang.iloc[0])
    assert opened(result) == ("direct",)
    assert angles.plant - angles.town == pytest.approx(14, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("formulation", ["soc", "sdp"])
def test_a_line_that_starts_open_closes_where_that_pays(formulation):
    n = triangle(0.97, 18.0)
    closed = plain_cost(n)
    gets.set_starting_topology(n, open_lines=["direct"])
    result = gets.ac.optimize(n, formulation=formulation)
    assert result.actions.action.tolist() == ["close"]
    assert result.objective == pytest.approx(closed, rel=1e-6)
    assert result.objective < result.baseline


@pytest.mark.slow
def test_limits_between_snapshots():
    n = triangle()
    n.set_snapshots(range(2))
    n.loads_t.p_set = n.get_switchable_as_dense("Load", "p_set").mul([0.3, 1.0], axis=0)
    gets.add_line_switching(n)
    free = gets.ac.optimize(n)
    assert free.actions.snapshot.tolist() == [1]

    gets.set_switching_limits(n, max_changes=0)
    held = gets.ac.optimize(n)
    assert held.actions.snapshot.tolist() == [0, 1]
    assert free.objective < held.objective < held.baseline

    gets.set_switching_limits(n, switching_cost=5.0)
    assert gets.ac.optimize(n).objective == pytest.approx(free.objective + 5.0)
    gets.set_switching_limits(n, switching_cost=1.01 * free.saving)
    assert gets.ac.optimize(n).actions.empty


@pytest.mark.slow
def test_switching_mends_an_infeasible_grid():
    n = triangle()
    n.generators.loc["dear", "p_nom"] = 0.0
    assert plain_cost(n) == np.inf
    gets.add_line_switching(n)
    result = gets.ac.optimize(n)
    assert (opened(result), result.baseline) == (("direct",), None)
    assert_ac_valid(n, result)
