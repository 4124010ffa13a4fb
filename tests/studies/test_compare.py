"""`compare` against brute force and against PyPSA's own figures."""

import json
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from grids import assert_valid, random_grid
from oracles.intact import Freedoms, Oracle
from studies.setups import QUICK, equipped, in_periods, unchanged, with_storage

import pypsa_gets as gets
from pypsa_gets._studies.comparison import compare as module


@pytest.fixture(scope="module")
def study():
    n = with_storage(equipped(1))
    n.snapshot_weightings = n.snapshot_weightings.mul([2.0, 3.0], axis=0)
    wind = pd.Series([0.9, 0.4], n.snapshots)
    n.add("Generator", "wind", bus="a0", p_nom=200.0, p_max_pu=wind)
    gets.set_switching_limits(n, max_actions=1)
    with unchanged(n):
        return n, gets.compare(n, workers=1, topology_method="search")


@pytest.mark.slow
def test_costs_are_those_of_brute_force(study):
    n, compared = study
    static = n.copy()
    gets.remove_dlr(static)
    lines = [("Line", name) for name in n.lines.index]
    topology = Freedoms(lines, list(n.buses.index), limits={"max_actions": 1})
    vids = Freedoms(vids=dict.fromkeys(lines[:2], (0.8, 1.2)))
    expected = {
        "Untouched": Oracle(static, Freedoms()),
        "DLR": Oracle(n, Freedoms()),
        "DLR + VID": Oracle(n, vids),
        "Topology": Oracle(static, topology),
    }
    assert len(compared.table) == 8
    for label, oracle in expected.items():
        assert compared.table.cost[label] == pytest.approx(oracle.optimum(), rel=2e-4)
    assert compared.table.cost[list(expected)].round().is_unique
    assert_valid(compared.network, compared.result)


@pytest.mark.slow
def test_shapley_is_the_mean_over_all_orders(study):
    _, compared = study
    cost = {frozenset(k.split(" + ")) - {"Untouched"}: v for k, v in compared.table.cost.items()}
    for player in ("DLR", "VID", "Topology"):
        earlier = [frozenset(o[: o.index(player)]) for o in permutations(compared.shapley.index)]
        gains = [cost[others] - cost[others | {player}] for others in earlier]
        assert compared.shapley[player] == pytest.approx(np.mean(gains))
    assert compared.shapley.sum() == pytest.approx(compared.table.saving.iloc[-1])


@pytest.mark.slow
def test_indicators_match_a_plain_pypsa_solve(study):
    n, compared = study
    plain = n.copy()
    plain.optimize(solver_name="highs", log_to_console=False, include_objective_constant=True)
    weights, prices = plain.snapshot_weightings.objective, plain.buses_t.marginal_price
    loading = plain.lines_t.p0.abs() / plain.lines.s_nom / plain.lines_t.s_max_pu
    row = compared.table.loc["DLR"]
    assert row.curtailment == pytest.approx(
        plain.statistics.curtailment(groupby=False)["Generator", "wind"], abs=1e-3
    )
    assert row.congestion_rent == pytest.approx(-weights @ (plain.buses_t.p * prices).sum(axis=1))
    assert row.mean_price == pytest.approx(np.average(prices.mean(axis=1), weights=weights))
    assert row.price_spread == pytest.approx(
        np.average(np.ptp(prices.to_numpy(), 1), weights=weights)
    )
    assert row.congested_lines == (loading > 0.9999).any().sum()
    assert min(row.curtailment, row.congestion_rent, row.congested_lines) > 0


@pytest.mark.slow
def test_rent_uses_each_busbars_own_price():
    n = random_grid(1)
    gets.add_busbar_splitting(n)
    gets.set_switching_limits(n, max_actions=1)
    compared = gets.compare(n, **QUICK)
    plain = gets.reconfigured_network(compared.network)
    assert len(plain.buses) == len(n.buses) + 1
    plain.generators["p_set"] = np.nan
    plain.optimize(solver_name="highs", log_to_console=False, include_objective_constant=True)
    rent = -(plain.buses_t.p * plain.buses_t.marginal_price).sum(axis=1).sum()
    assert compared.table.congestion_rent["Topology"] == pytest.approx(rent)


@pytest.mark.slow
@pytest.mark.parametrize("fails", [False, True])
def test_more_freedom_never_costs_more_even_if_its_solve_goes_badly(monkeypatch, fails):
    n = equipped(1, snapshots=1)
    gets.remove_dlr(n)
    calls = []

    def poor_at_last(copy, snapshots, **options):
        calls.append(copy)
        if len(calls) == 4 and fails:
            raise gets.InfeasibleError("Nothing found.")
        if len(calls) == 4:
            gets.add_vid(copy, susceptance_range=0.0)
            gets.set_switching_limits(copy, max_actions=0)
        return module.replace(gets.optimize(copy, snapshots, **options), lower_bound=None)

    monkeypatch.setattr(module, "optimize", poor_at_last)
    compared = gets.compare(n, **QUICK)
    cost = compared.table.cost
    assert cost["VID + Topology"] == min(cost["VID"], cost["Topology"]) < cost["Untouched"]
    assert "makes no use of" in compared.table.note["VID + Topology"]
    assert compared.network.objective == pytest.approx(cost["VID + Topology"])
    assert compared.network.meta["gets"]["limits"] == n.meta["gets"]["limits"]
    assert compared.network.lines.gets_susceptance_min.equals(n.lines.gets_susceptance_min)
    assert_valid(compared.network, compared.result)


def test_the_table_says_when_dlr_raises_the_cost():
    n = random_grid(1)
    gets.add_dlr(n, {"temperature": 45, "wind_speed": 0})
    compared = gets.compare(n)
    assert compared.table.saving["DLR"] < 0
    assert compared.shapley["DLR"] == compared.table.saving["DLR"]
    assert "DLR raises the cost" in compared.table.note["DLR"]
    assert "calm or hot" in repr(compared)


def test_infeasible_combinations_keep_their_row():
    n = random_grid(1, shedding=False)
    n.lines["s_max_pu"] = 0.1
    gets.add_dlr_factors(n, 19.0)
    compared = gets.compare(n)
    assert list(compared.table.status) == ["infeasible", "optimal"]
    assert compared.shapley.isna().all()
    assert "add_load_shedding" in repr(compared)
    assert json.loads(json.dumps(compared.to_dict(), allow_nan=False))["table"][0]["cost"] is None
    gets.add_dlr_factors(n, 1.1)
    with pytest.raises(gets.InfeasibleError):
        gets.compare(n)


@pytest.mark.slow
def test_investment_periods_and_a_starting_topology():
    n = in_periods(random_grid(1))
    gets.add_line_switching(n)
    gets.set_starting_topology(n, open_lines=["al4"])
    compared = gets.compare(n, multi_investment_periods=True, **QUICK)
    plain = n.copy()
    plain.snapshots.name = "snapshot"  # PyPSA 1.2 loses it in the copy
    plain.lines.loc["al4", "active"] = False
    plain.optimize(
        multi_investment_periods=True,
        solver_name="highs",
        log_to_console=False,
        include_objective_constant=True,
    )
    assert compared.table.cost["Untouched"] == pytest.approx(plain.objective)
    assert compared.table.saving["Topology"] > 0


def test_refusals():
    with pytest.raises(gets.InputError, match="no technology"):
        gets.compare(random_grid(1))
    with pytest.raises(gets.InputError, match="checkpoint"):
        gets.compare(equipped(), checkpoint="folder")
    with pytest.raises(gets.InputError, match="time_limit"):
        gets.compare(equipped(), time_limit=-1)
