"""Interfaces after outages, against the enumeration of decisions and against PyPSA's `lpf`."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from grids import random_grid, through_search_hook, two_towns
from oracles.cases import branches_of, some
from oracles.checks import solve
from oracles.secure import BruteForce, Study
from oracles.secure_checks import declare

import pypsa_gets as gets


def with_link(hours=1):
    """Nothing but the interfaces limits the lines. The link can carry 60 MW to the town."""
    n = two_towns(hours)
    n.lines["s_nom"] = 1000.0
    n.add("Link", "dc", bus0="a", bus1="b", p_nom=60.0)
    return n


def lpf_sum(n, snapshot, members, outage=None, curative=True):
    grid = gets.reconfigured_network(n, snapshot, outage, curative)
    grid.lpf()
    return sum(
        weight * grid.components[c].dynamic["p0"][name].iloc[0]
        for (c, name), weight in members.items()
        if grid.components[c].static.active[name]
    )


def test_a_flowgate_binds_after_an_outage_and_has_its_price():
    """Line 1 takes half of the lines' transfer once another is lost."""
    n = with_link(2)
    gets.add_contingencies(n, ["2"])
    lower = pd.Series([-100.0, -np.inf], n.snapshots)
    gets.add_interface(n, "gate", {("Line", "1"): -1}, 5, lower, after_outages=True)
    result = gets.optimize(n)
    assert result.costs.objective.tolist() == pytest.approx([20_000 - 40 * 260, 4_000])
    (row,) = result.binding.itertuples()
    assert (row.component, row.name, row.outage) == ("Interface", "gate", "2")
    assert (row.flow, row.limit, row.price) == pytest.approx((-100, 100, 80))
    assert result.interfaces.price.tolist() == pytest.approx([0, 0])

    gets.add_interface(n, "gate", {("Line", "1"): -1}, 5, -80, after_outages=True)
    checked = gets.n_minus_1(n)
    found = checked.overloads[checked.overloads.grid == "reconfigured"]
    assert (found.component + " " + found.name).tolist() == ["Interface gate"] * 2
    assert found.loading.iloc[0] == pytest.approx(100 / 80)
    assert checked.table.overloading.tolist() == [1, 1]


def test_a_hard_interface_that_cannot_hold_is_named():
    n = with_link()
    n.remove("Generator", "dear")
    gets.add_contingencies(n, ["2"])
    gets.add_interface(n, "gate", {("Line", "1"): 1}, 150, after_outages=True)
    with pytest.raises(gets.InfeasibleError, match="interface 'gate' is passed by 20 MW"):
        gets.optimize(n)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "penalty"), [("search", 15), ("hook", None), (through_search_hook, None)]
)
def test_a_lost_link_leaves_the_sum_and_its_power_joins_the_lines(method, penalty):
    """The lines count twice, so all that crosses counts twice once the link is lost."""
    n = with_link()
    members = {("Line", name): 2 for name in "123"} | {("Link", "dc"): 1}
    gets.add_contingencies(n, links=["dc"])
    gets.add_interface(n, "cut", members, 500, after_outages=True, penalty=penalty)
    result = method(n) if callable(method) else solve(n, method)
    transfer, paid = (400, 15 * 300) if penalty else (250, 0)
    assert result.objective == pytest.approx(20_000 - 40 * transfer + paid)
    assert result.interfaces.penalty.sum() == pytest.approx(paid)
    assert gets.n_minus_1(n).overloads_are_priced == bool(penalty)
    assert lpf_sum(n, n.snapshots[0], members, ("Link", "dc")) == pytest.approx(2 * transfer)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["search", "hook"])
def test_a_curative_move_of_a_link_counts(method):
    """The link must relieve line 3 after an outage, and the interface lets it carry 25 MW."""
    n = with_link()
    n.lines.loc["3", "s_nom"], n.links["marginal_cost"] = 100.0, 45.0
    gets.add_contingencies(n, ["1"])
    gets.set_emergency_ratings(n, short_term=2.0)
    gets.allow_curative(n, 0, redispatch={"dc": 60})
    gets.add_interface(n, "dc", {("Link", "dc"): 1}, 25, after_outages=True)
    assert solve(n, method).objective == pytest.approx(20_000 - 40 * 225)


def random_study(seed):
    """Two interfaces, each tighter than what the secure optimum without them would need."""
    rng = np.random.default_rng(seed)
    n = random_grid(seed, buses=5, extra=4, shifter=seed % 3 == 0)
    n.lines["s_nom"] *= 2.5
    n.add("Generator", "ag2", bus="a2", p_nom=60.0, marginal_cost=30.0)
    n.lines.loc[some(rng, list(n.lines.index), seed % 3), "num_parallel"] = 2.0
    branches = branches_of(n)
    outages = [[branch] for branch in some(rng, branches, 5)]
    outages += [[("Generator", "ag2")], some(rng, branches, 2)] * (seed % 2)
    study = Study(outages, some(rng, branches, 3), some(rng, list(n.buses.index), 1), 1)
    if seed % 4 == 3:
        study = replace(study, short_term=1.5, curative=1, max_actions=0)
    if seed % 5 == 1:
        study = replace(study, ssscs=dict.fromkeys(some(rng, branches, 2), 0.005))
    free = n.copy()
    declare(free, replace(study, max_actions=0, curative=None, ssscs={}))
    gets.optimize(free)
    for k, penalty in enumerate([None, 12.0]):
        members = {branch: rng.choice([-1.0, 0.5, 1.0]) for branch in some(rng, branches, 3)}
        flow = lpf_sum(free, n.snapshots[0], members)
        limits = sorted([flow * 0.95, -np.sign(flow) * 60])
        study.interfaces[f"i{k}"] = members, *limits, penalty
    return n, study


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 3])
def test_every_method_matches_brute_force_and_power_flows(seed):
    n, study = random_study(seed)
    oracle = BruteForce(n, study)
    optimum, snapshot = oracle.optimum(), n.snapshots[0]
    baseline = BruteForce(n, replace(study, curative=None, ssscs={})).cost({})
    declare(n, study)
    for method in ("hook", "milp", "search"):
        result = solve(n, method)
        assert result.objective == pytest.approx(optimum, rel=1e-5), method
        assert result.baseline == pytest.approx(baseline)
        assert result.lower_bound <= optimum * (1 + 1e-6)
    assert "Interface" in set(result.binding.component)
    outages = [
        own[0] if len(own := study.outages[k]) == 1 else f"group {k}" for k in oracle.outages
    ]
    members, lower, upper, _ = study.interfaces["i1"]
    sums = [lpf_sum(n, snapshot, members, outage, False) for outage in (None, *outages)]
    if study.curative:
        sums += [lpf_sum(n, snapshot, members, outage) for outage in outages]
    excess = max(max(sums) - upper, lower - min(sums), 0.0)
    assert result.interfaces.excess.iloc[1] == pytest.approx(excess, abs=0.02)
