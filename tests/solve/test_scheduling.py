"""Each switching rule changes the optimum, and to the one that brute force finds."""

import pandas as pd
import pytest
from grids import random_grid
from oracles.checks import assert_answer, declare, solve, stored_schedule
from oracles.features import moving_congestion
from oracles.intact import Freedoms, Oracle

import pypsa_gets as gets

LINES = [("Line", "al0"), ("Line", "al4")]
RULES = {
    "max_actions": {"max_actions": 1},
    "max_changes": {"max_changes": 1},
    "no_changes": {"max_changes": 0},
    "single_topology": {"single_topology": True},
    "min_duration": {"min_duration": 3},
    "switching_cost": {"switching_cost": 300.0},
    "min_branches": {"min_branches_per_busbar": 2},
    "max_angle": {"max_angle": 1.0},
}


@pytest.fixture(scope="module")
def oracle():
    return Oracle(moving_congestion(), Freedoms(LINES, ["a1"]))


@pytest.fixture(scope="module")
def free_optimum(oracle):
    oracle.freedoms = Freedoms(LINES, ["a1"])
    return oracle.optimum()


def assert_optimal(oracle, freedoms, method):
    n = moving_congestion()
    oracle.freedoms = freedoms
    declare(n, freedoms)
    result = solve(n, method)
    assert_answer(n, result, oracle, oracle.optimum())
    return result


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    ["search", "auto", "milp", "hook"],
)
@pytest.mark.parametrize("rule", RULES)
def test_rule(oracle, free_optimum, rule, method):
    result = assert_optimal(oracle, Freedoms(LINES, ["a1"], limits=RULES[rule]), method)
    assert result.objective > free_optimum + 1


@pytest.mark.slow
@pytest.mark.parametrize("method", ["search", "auto", "hook"])
def test_starting_topology(oracle, method):
    start = {("Line", "al4"): True, "a1": oracle.partition("a1", [("Line", "al1", "bus0")])}
    limits = {"max_changes": 1, "switching_cost": 20.0}
    result = assert_optimal(oracle, Freedoms(LINES, ["a1"], {}, limits, start), method)
    assert result.objective < result.baseline - 1


def test_normally_open_line_closes_only_where_it_pays():
    n = random_grid(0, snapshots=2)
    n.loads_t.p_set *= pd.DataFrame({"ad0": [0.1, 2.0], "ad1": 0.1}, n.snapshots)
    n.add("Line", "spare", bus0="a0", bus1="a1", x=2.0, s_nom=200.0, active=False)
    without = Oracle(n, Freedoms()).optimum()
    gets.set_starting_topology(n, open_lines="spare")
    result = gets.optimize(n)
    assert result.objective < result.baseline == pytest.approx(without)
    assert list(n.lines_t.gets_open.spare) == [1, 0]
    assert list(result.actions.description) == ["Close line 'spare'"]


@pytest.mark.slow
def test_equal_hours_keep_one_topology():
    n = random_grid(1, snapshots=4)
    n.loads_t.p_set.iloc[1:] = n.loads_t.p_set.iloc[0]
    oracle = Oracle(n, Freedoms())
    gets.add_line_switching(n)
    gets.add_busbar_splitting(n)
    solve(n, "search")
    first, *later = stored_schedule(n, oracle)
    assert first
    assert later == [first] * 3
