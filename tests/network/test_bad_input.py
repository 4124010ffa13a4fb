"""Each mistake gets an error that names its cause, and leaves the network as it was."""

import sys

import numpy as np
import pandas as pd
import pypsa
import pytest
from grids import random_grid, through_hook

import pypsa_gets as gets


@pytest.fixture(scope="module")
def untouched():
    return random_grid(1, shifter=True)


@pytest.fixture
def n():
    return random_grid(1, shifter=True, shedding=False)


def tables(n):
    return {
        (c.name, name): frame.to_json(date_format="iso")
        for c in n.components
        for name, frame in {"static": c.static, **c.dynamic}.items()
        if not frame.empty
    }, dict(n.meta)


@pytest.mark.parametrize(
    ("call", "arguments", "message"),
    [
        ("add_vid", {"lines": ["al0", "nope"]}, "no line named 'nope'"),
        ("add_vid", {"lines": "at"}, "'at' is a transformer"),
        ("add_vid", {"susceptance_range": 1}, "0 ≤ r < 1"),
        ("add_vid", {"susceptance_range": -0.1}, "0 ≤ r < 1"),
        ("add_vid", {"susceptance_range": np.nan}, "0 ≤ r < 1"),
        ("add_vid", {"susceptance_range": "10%"}, "must be a number"),
        ("add_vid", {"susceptance_range": (1.2, 3)}, "low ≤ 1 ≤ high"),
        ("add_vid", {"susceptance_range": {"al0": 0.1, "at": 2}}, "transformer 'at'"),
        ("add_vid", {"susceptance_range": {"nope": 0.1}}, "'nope'"),
        ("add_vid", {"susceptance_range": pd.Series(0.1, ["al0", "al0"])}, "more than one"),
        ("add_line_switching", {"lines": "al0", "transformers": "nope"}, "'nope'"),
        ("add_busbar_splitting", {"buses": ["nope"]}, "no bus named 'nope'"),
        ("set_switching_limits", {"max_actions": -1}, "max_actions"),
        ("set_switching_limits", {"max_changes": 1.5}, "max_changes"),
        ("set_switching_limits", {"max_angle": np.inf}, "max_angle"),
        ("set_switching_limits", {"min_duration": 0}, "min_duration"),
        ("set_switching_limits", {"switching_cost": -1}, "switching_cost"),
        ("set_starting_topology", {"splits": {"a0": [("Line", "al1")]}}, "connected to bus 'a0'"),
        ("set_starting_topology", {"splits": {"a0": ("Line", "al0")}}, "pairs"),
        ("add_load_shedding", {"voll": 0}, "voll"),
        ("optimize", {"snapshots": ["2031-01-01"]}, "no snapshot '2031-01-01'"),
        ("optimize", {"snapshots": []}, "empty"),
        ("optimize", {"topology_method": "best"}, "topology_method"),
        ("optimize", {"time_limit": -1}, "time_limit"),
        ("optimize", {"timelimit": 1}, "timelimit"),
        ("optimize", {"client": "my cluster"}, "distributed.Client"),
        ("optimize_with_rolling_horizon", {"horizon": 2, "overlap": 2}, "overlap"),
        ("finish", {}, "last solve was not that"),
        ("reconfigured_network", {}, "holds no answer"),
    ],
)
def test_bad_arguments(untouched, call, arguments, message):
    before = tables(untouched)
    with pytest.raises(gets.InputError, match=message):
        getattr(gets, call)(untouched, **arguments)
    assert tables(untouched) == before


@pytest.mark.parametrize(
    ("table", "name", "attribute", "value", "message"),
    [
        ("lines", "al2", "x", 0.0, "Line 'al2' has zero reactance"),
        ("lines", "al2", "x", np.nan, "Line 'al2' has no finite reactance"),
        ("lines", "al2", "bus1", "", "`bus1` of Line 'al2'"),
        ("lines", "al2", "s_nom", np.nan, "al2"),
        ("transformers", "at", "phase_shift", np.nan, "`phase_shift` of transformer 'at'"),
        ("generators", "ag0", "bus", "nowhere", "'nowhere', which is not a bus"),
        ("generators", "ag0", "marginal_cost", np.nan, "ag0"),
        ("generators", "ag0", "p_max_pu", np.nan, "ag0"),
        ("generators", "ag0", "marginal_cost_quadratic", -1.0, "convex"),
        ("buses", "a0", "carrier", "DC", "joins a DC bus to an AC bus"),
    ],
)
def test_bad_networks(n, table, name, attribute, value, message):
    getattr(n, table).loc[name, attribute] = value
    before = tables(n)
    with pytest.raises(gets.InputError, match=message):
        gets.optimize(n)
    assert tables(n) == before


def test_gap_in_a_load_profile(n):
    n.loads_t.p_set.iloc[0, 1] = np.nan
    with pytest.raises(gets.InputError, match="`p_set` of Load 'ad1'"):
        gets.optimize(n)


def test_a_path_is_no_network():
    with pytest.raises(gets.InputError, match="read_matpower"):
        gets.add_vid("case5.m")


def test_scenarios_are_refused_by_name(n):
    gets.add_line_switching(n)
    n.set_scenarios({"dry": 0.5, "wet": 0.5})
    for call in (gets.optimize, gets.add_vid, gets.optimize_with_rolling_horizon):
        with pytest.raises(gets.UnsupportedError, match="scenarios"):
            call(n)
    with pytest.raises(gets.UnsupportedError, match="scenarios"):
        gets.extra_functionality(n, n.snapshots)


def test_security_constraints_are_refused_by_name():
    n = random_grid(1)
    gets.add_line_switching(n)
    with pytest.raises(gets.UnsupportedError, match="security constraint"):
        n.optimize.optimize_security_constrained(
            branch_outages=["al0"], extra_functionality=gets.extra_functionality
        )


def test_starting_topology_with_an_island(n):
    gets.set_starting_topology(n, n.lines.index)
    with pytest.raises(gets.InputError, match="cuts off a part of the grid"):
        gets.optimize(n)


def test_missing_solvers(untouched, monkeypatch):
    with pytest.raises(gets.SolverError, match="'abacus' is not installed"):
        gets.optimize(untouched, solver_name="abacus")
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    with pytest.raises(gets.MissingExtraError, match=r"pypsa-gets\[gurobi\]"):
        gets.optimize(untouched, solver_name="gurobi")


def two_buses(**plant):
    n = pypsa.Network()
    n.add("Bus", ["plant", "town"])
    n.add("Line", "feeder", bus0="plant", bus1="town", x=0.01, s_nom=60.0)
    n.add("Generator", "coal", bus="plant", **{"p_nom": 200.0, "marginal_cost": 10.0} | plant)
    n.add("Load", "homes", bus="town", p_set=100.0)
    return n


@pytest.mark.parametrize("solve", [gets.optimize, through_hook])
def test_infeasibility_is_located(solve):
    where = "40 MW cannot be delivered to bus 'town'.*line 'feeder'.*add_load_shedding"
    with pytest.raises(gets.InfeasibleError, match=where):
        solve(two_buses())


def test_a_surplus_is_told_from_a_shortage():
    n = two_buses(p_min_pu=0.4)
    gets.add_load_shedding(n)
    with pytest.raises(gets.InfeasibleError, match="20 MW that must be generated cannot leave"):
        gets.optimize(n)


def test_contradicting_limits():
    with pytest.raises(gets.InfeasibleError, match="Shedding load would not help"):
        gets.optimize(two_buses(p_min_pu=0.6, p_max_pu=0.5))


def test_load_on_an_unconnected_bus():
    n = two_buses()
    n.add("Bus", "farm")
    n.add("Load", "barn", bus="farm", p_set=1.0)
    with pytest.raises(gets.InfeasibleError, match="bus 'farm'"):
        gets.optimize(n)


def test_network_without_costs():
    with pytest.raises(gets.InputError, match="no costs"):
        gets.optimize(two_buses(marginal_cost=0.0))
