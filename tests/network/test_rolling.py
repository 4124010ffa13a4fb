"""Rolling horizons: ours, and PyPSA's with the hook."""

from contextlib import suppress

import numpy as np
import pypsa
import pytest
from oracles import features as studies
from oracles.checks import assert_physical, declare, stored_schedule
from oracles.intact import Freedoms, Oracle

import pypsa_gets as gets

LINES = [("Line", "al0"), ("Line", "al4")]
slow = pytest.mark.slow


def ours(n, horizon, overlap=0, **arguments):
    return gets.optimize_with_rolling_horizon(n, horizon=horizon, overlap=overlap, **arguments)


def pypsas(n, horizon, overlap=0, hook=gets.extra_functionality):
    n.optimize.optimize_with_rolling_horizon(
        horizon=horizon,
        overlap=overlap,
        extra_functionality=hook,
        include_objective_constant=True,
        mip_rel_gap=1e-7,
    )
    return hook and gets.finish(n)


def with_features(snapshots, *features):
    n, rng = studies.moving_congestion(snapshots), np.random.default_rng(0)
    for feature in features:
        feature(n, rng)
    return n


@pytest.mark.slow
def test_nothing_declared_rolls_like_pypsa():
    n = with_features(4, studies.storage_unit, studies.commitment)
    n.storage_units["standing_loss"] = 0.0  # PyPSA skips it in the first snapshot of each window
    if not pypsa.__version__.startswith("1.2."):  # whose own second window would be infeasible
        n.generators.loc["ag0", ["ramp_limit_up", "ramp_limit_down"]] = 0.15
    n.snapshot_weightings["objective"] = [1.0, 1.1, 1.2, 1.3]  # or the battery is indifferent
    plain = n.copy()
    pypsas(plain, 2, hook=None)
    result = ours(n, 2)
    np.testing.assert_allclose(n.generators_t.p, plain.generators_t.p, atol=1e-4)
    assert list(n.generators_t.status.ag1) == pytest.approx(list(plain.generators_t.status.ag1))
    assert n.storage_units.state_of_charge_initial.battery == 8.0
    assert (result.lower_bound, result.baseline) == (None, pytest.approx(result.objective))


@pytest.mark.slow
@pytest.mark.parametrize("roll", [ours, pypsas])
def test_each_window_is_optimal_after_the_topologies_before_it(roll):
    n = with_features(4)
    limits = {"max_changes": 1, "min_duration": 2, "switching_cost": 20.0}
    freedoms = Freedoms(LINES, ["a1"], limits=limits)
    windows = [Oracle(n, freedoms, n.snapshots[start : start + 2]) for start in (0, 2)]
    declare(n, freedoms)
    result = roll(n, 2)
    first = stored_schedule(n, windows[0])
    assert first[-1]
    expected = windows[0].optimum() + windows[1].optimum(history=first)
    assert result.objective == pytest.approx(expected)
    for window in windows:
        assert_physical(n, window)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("roll", "horizon", "overlap"),
    [
        (ours, 3, 1),
        (pypsas, 3, 1),
        (ours, 1, 0),
        (pypsas, 1, 0),
    ],
)
def test_storage_levels_run_on_across_windows(roll, horizon, overlap):
    n = with_features(4, studies.storage_unit, studies.quadratic_costs, studies.shunt)
    if roll is pypsas:
        n.storage_units["standing_loss"] = 0.0
    freedoms = Freedoms(LINES, vids={LINES[0]: (0.8, 1.2)})
    oracle = Oracle(n, freedoms)
    declare(n, freedoms)
    result = roll(n, horizon, overlap)
    assert_physical(n, oracle)
    battery = {name: table.battery for name, table in n.storage_units_t.items() if table.size}
    level = battery["state_of_charge"]
    gain = 0.9 * battery["p_store"] - battery["p_dispatch"] + battery["inflow"] - battery["spill"]
    expected = (1 - n.storage_units.standing_loss.battery) * level.shift() + gain
    np.testing.assert_allclose(level[1:], expected[1:], atol=1e-5)
    power = n.generators_t.p
    cost = power * n.generators.marginal_cost + power**2 * n.generators.marginal_cost_quadratic
    assert result.objective == pytest.approx(cost.sum().sum() + 0.5 * battery["p_dispatch"].sum())
    assert oracle.optimum() - 0.01 <= result.objective <= result.baseline + 0.01


def with_an_impossible_hour():
    n = with_features(3)
    gets.add_line_switching(n, "al0")
    n.add("Load", "smelter", bus="a1", p_set=[0.0, 1e4, 0.0])
    return n


def test_an_infeasible_window_keeps_those_before_it():
    n = with_an_impossible_hour()
    with pytest.raises(
        gets.InfeasibleError, match=r"begins at '2030-01-01 01:00.*bus 'a1'"
    ) as caught:
        ours(n, 1)
    assert list(caught.value.result.costs.index) == [n.snapshots[0]]
    assert caught.value.network.generators_t.p.iloc[0].sum() > 0
    assert n.generators_t.p.empty


@slow
def test_pypsas_horizon_goes_on_after_an_infeasible_hour():
    n = with_an_impossible_hour()
    with pytest.raises(gets.InfeasibleError, match="bus 'a1'") as caught:
        pypsas(n, 1)
    result = gets.finish(n, skip_infeasible=True)
    assert list(result.infeasible) == list(caught.value.result.infeasible) == [n.snapshots[1]]
    expected = Oracle(n, Freedoms(LINES[:1]), n.snapshots[::2]).optimum()
    assert result.objective == pytest.approx(expected, rel=1e-4)


@slow
def test_a_loop_over_hours_goes_on_after_an_infeasible_one():
    n, finished = with_an_impossible_hour(), []
    for hour in n.snapshots:
        n.optimize([hour], extra_functionality=gets.extra_functionality)
        with suppress(gets.InfeasibleError):
            finished += list(gets.finish(n).costs.index)
    assert finished == list(n.snapshots[::2])


@pytest.mark.parametrize(
    ("feature", "name"),
    [
        (studies.cyclic_store, "e_cyclic"),
        (studies.extendable_lines, "s_nom_extendable"),
        (studies.emission_limit, "Global constraint 'co2'"),
        (studies.energy_limit, "e_sum_max"),
        (studies.delayed_link, "delay"),
    ],
)
def test_what_spans_the_horizon_is_refused_by_name(feature, name):
    with pytest.raises(gets.UnsupportedError, match=name):
        ours(with_features(4, feature), 2)
