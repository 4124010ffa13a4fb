"""With the topology fixed, against PyPSA's own security-constrained optimum and its power flow."""

import numpy as np
import pandas as pd
import pytest
from grids import assert_valid, random_grid
from oracles.secure_checks import assert_secure, worst_loading
from studies.setups import QUICK, equipped, in_periods, with_storage

import pypsa_gets as gets


def committed(n):
    n.generators.loc["ag1", ["committable", "p_min_pu", "start_up_cost"]] = True, 0.05, 40.0
    n.generators.loc["ag1", "up_time_before"] = 0
    return n


def extendable(n):
    n.lines.loc[["al0", "al3"], ["s_nom_extendable", "capital_cost"]] = True, 60.0
    return n


def quadratic(n):
    n.generators.loc["ag0", "marginal_cost_quadratic"] = 0.1
    return with_storage(n)


@pytest.mark.slow
@pytest.mark.parametrize(
    "feature",
    [
        with_storage,
        committed,
        extendable,
        quadratic,
    ],
)
def test_the_cost_and_prices_are_pypsas(feature):
    n = feature(random_grid(2, buses=5, extra=4, snapshots=2))
    plain = n.copy()
    plain.optimize.optimize_security_constrained(log_to_console=False)
    gets.add_contingencies(n)
    result = gets.optimize(n)
    assert (result.objective, result.status) == (pytest.approx(plain.objective), "optimal")
    assert len(result.binding)
    if feature is not committed:
        np.testing.assert_allclose(
            n.buses_t.marginal_price, plain.buses_t.marginal_price, rtol=1e-3
        )
    gets.add_line_switching(n)
    gets.add_vid(n)
    gets.set_emergency_ratings(n, short_term=1.5)
    gets.allow_curative(n)
    better = gets.optimize(n, **QUICK)
    assert better.objective < result.objective - 1
    assert_secure(n, better)


def test_a_binding_limit_is_worth_its_price():
    n = random_grid(2, buses=5, extra=4)
    n.snapshot_weightings.loc[:] = 3
    gets.add_contingencies(n)
    result = gets.optimize(n)
    row = result.binding.iloc[0]
    assert abs(row.flow) == pytest.approx(row.limit)
    gets.set_emergency_ratings(n, {row["name"]: 1 + 0.01 / row.limit})
    price = result.binding.price[result.binding.name == row["name"]].sum()
    assert result.objective - gets.optimize(n).objective == pytest.approx(
        3 * 0.01 * price, rel=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("curative", [False, True])
def test_every_technology_passes_a_power_flow_for_each_outage(curative, tmp_path):
    n = equipped(2, buses=5, extra=4, shifter=True)
    n.add("Link", "hvdc", bus0="a0", bus1="a3", p_nom=15.0, p_min_pu=-1.0, efficiency=0.97)
    n.lines.loc["al1", "num_parallel"] = 2.0
    gets.add_sssc(n, ["al2", "al5"], "at", max_voltage=0.01)
    gets.add_reconductoring(n, "al0", 1.3)
    gets.add_contingencies(
        n, ["al0", "al1", "al3", "al4", "al6"], "at", links="hvdc", generators="ag1"
    )
    gets.set_emergency_ratings(n, 0.9, 1.5)
    if curative:
        gets.allow_curative(n, redispatch={"hvdc": 5, "ag0": 3, "ag1": 3})
    result = gets.optimize(n, **QUICK)
    assert result.objective < result.baseline < result.static_baseline
    assert curative == (not result.curative.empty)
    n.export_to_netcdf(tmp_path / "n.nc")
    n, hour = gets.read_pypsa(tmp_path / "n.nc"), n.snapshots[1]
    assert_valid(n, result, [hour])
    outages = [
        (c.name, name)
        for c in n.components
        if "gets_outage" in c.static
        for name in c.static.query("gets_outage > 0").index
    ]
    worst = pd.Series({t: max(worst_loading(n, t, o) for o in outages) for t in n.snapshots})
    assert worst.max() == pytest.approx(0.9, abs=1e-4)
    np.testing.assert_allclose(worst[result.binding.snapshot], 0.9, atol=1e-4)


@pytest.mark.slow
def test_long_runs_hold_the_same_outages(tmp_path):
    n = random_grid(2, buses=5, extra=4, snapshots=6)
    gets.add_line_switching(n, n.lines.index[4:])
    gets.set_switching_limits(n, max_actions=1)
    gets.add_contingencies(n)
    gets.set_emergency_ratings(
        n, pd.DataFrame({"al0": np.linspace(1, 1.2, 6)}, n.snapshots), 1.5, 300
    )
    gets.allow_curative(n)
    first = gets.optimize(n, checkpoint=tmp_path, workers=2)
    again = gets.optimize(n, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(first.curative, again.curative)
    assert len(first.curative)
    distributed = pytest.importorskip("distributed")
    with distributed.Client(
        processes=False, n_workers=2, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as client:
        assert gets.optimize(n, client=client).objective == pytest.approx(first.objective)
    rolled = gets.optimize_with_rolling_horizon(n, horizon=4, overlap=1, workers=1)
    assert (rolled.objective, rolled.baseline) == pytest.approx(
        (first.objective, first.baseline), rel=1e-2
    )
    assert_secure(n, rolled)
    gets.set_switching_limits(n, max_actions=1, max_changes=0)
    assert_secure(n, gets.optimize(n, n.snapshots, **QUICK))
    with pytest.raises(gets.InputError, match="made from other inputs"):
        gets.optimize(n, checkpoint=tmp_path)


@pytest.mark.slow
def test_a_line_that_is_built_later_fails_only_then():
    n = in_periods(random_grid(2, buses=5, extra=4))
    gets.add_contingencies(n)
    gets.add_line_switching(n)
    result = gets.optimize(n, multi_investment_periods=True, **QUICK)
    assert result.details["left_out"].empty
    assert_secure(n, result)
