"""Interfaces on the intact grid, against hand calculations and PyPSA's own model."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from grids import assert_valid, random_grid, through_hook, through_search_hook, two_towns

import pypsa_gets as gets

CUT = {("Line", name): 1 for name in "123"}


def hourly(n, values):
    return pd.Series(values, n.snapshots, dtype=float)


def with_link(hours=2):
    """The link runs against the lines, and can carry 50 MW either way."""
    n = two_towns(hours)
    n.add("Link", "dc", bus0="b", bus1="a", p_nom=50.0, p_min_pu=-1.0)
    return n


def rolling(n):
    return gets.optimize_with_rolling_horizon(n, horizon=2, overlap=1, workers=1)


SOLVES = [
    gets.optimize,
    *(
        pytest.param(solve, marks=pytest.mark.slow)
        for solve in (through_hook, through_search_hook, rolling)
    ),
]


@pytest.mark.parametrize("solve", SOLVES)
def test_hard_and_soft_limits_have_their_prices(solve):
    """Each MW across saves 40. Passing "soft" costs 15 of that, and "cut" cannot be passed."""
    n = with_link(3)
    n.snapshot_weightings["objective"] = [1.0, 2.0, 1.0]
    gets.add_interface(n, "cut", CUT | {("Link", "dc"): -1}, hourly(n, [320, 0, np.inf]))
    reverse = [("Line", "1", -3), ("Link", "dc")]
    gets.add_interface(n, "soft", reverse, np.inf, lower=-200, penalty=15)
    result = solve(n)
    cut, soft = (result.interfaces[result.interfaces.name == name] for name in ("cut", "soft"))
    np.testing.assert_allclose(cut.flow, [320, 0, 350], atol=1e-6)
    np.testing.assert_allclose(cut.price, [25, 40, 0], atol=1e-6)
    np.testing.assert_allclose(soft.price, [15, 0, 15], atol=1e-6)
    np.testing.assert_allclose(soft.excess, [120, 0, 150], atol=1e-6)
    np.testing.assert_allclose(soft.rent, [15 * 320, 0, 15 * 350], atol=1e-4)
    assert list(cut.snapshot) == list(n.snapshots)
    assert result.interfaces.penalty.sum() == pytest.approx(15 * 270)
    assert result.objective == pytest.approx(4 * 400 * 50 - 40 * 670 + 15 * 270)
    assert "'soft' passed by up to 150.00 MW, at a penalty of 4,050.00" in repr(result)
    pd.testing.assert_frame_equal(gets.load_result(n).interfaces, result.interfaces)


@pytest.mark.parametrize("form", ["nc", pytest.param("csv", marks=pytest.mark.slow)])
def test_interfaces_survive_files_and_fewer_snapshots(form, tmp_path):
    n = with_link(3)
    gets.add_interface(n, "old", CUT, hourly(n, [1, 2, 3]))
    gets.add_interface(
        n, "A/B → east", CUT, hourly(n, [0, 90, np.inf]), hourly(n, [-9, 0, -np.inf])
    )
    gets.remove_interface(n, "old")
    (n.export_to_netcdf if form == "nc" else n.export_to_csv_folder)(tmp_path / f"n.{form}")
    n = pypsa.Network(tmp_path / f"n.{form}").copy(snapshots=n.snapshots[1:])
    np.testing.assert_allclose(gets.optimize(n).interfaces.flow, [90, 300])


def test_what_an_interface_has_lost_is_named():
    n = two_towns(2)
    gets.add_interface(n, "cut", CUT, hourly(n, [100, 200]))
    part = n.slice_network(snapshots=slice(1, None))
    with pytest.raises(gets.InputError, match="lost the interfaces"):
        gets.optimize(part)
    part.meta = n.meta
    assert gets.optimize(part).objective == pytest.approx(200 * 60)
    longer = n.copy()
    longer.set_snapshots(pd.date_range(n.snapshots[0], periods=3, freq="h"))
    with pytest.raises(gets.InputError, match=r"interface 'cut' has no value for .*19:00"):
        gets.optimize(longer)
    n.remove("Line", "2")
    with pytest.raises(gets.InputError, match="no line '2', which interface 'cut' holds"):
        gets.optimize(n)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"branches": {("Line", "9"): 1}}, "no line named '9'"),
        ({"branches": {("Generator", "cheap"): 1}}, "'Generator', 'cheap'"),
        ({"branches": {}}, "empty"),
        ({"branches": "1"}, "must be a dict"),
        ({"branches": {("Line", "1"): 1, "1": 1}}, "line '1' twice"),
        *(({"branches": {"1": sign}}, "weight of line '1'") for sign in (0, "+", np.nan, True)),
        *(({"limit": limit}, "`limit`") for limit in (np.nan, -np.inf, "100", None, [1])),
        ({"limit": pd.Series([1.0])}, "`limit` lacks snapshot"),
        ({"lower": 101}, "`lower` is 101"),
        *(({"penalty": penalty}, "`penalty`") for penalty in (0, -1, np.inf)),
    ],
)
def test_bad_declarations_are_named_and_change_nothing(arguments, words, towns):
    with pytest.raises(gets.InputError, match=f"Interface 'cut': .*{words}"):
        gets.add_interface(towns, "cut", **{"branches": CUT, "limit": 100} | arguments)
    assert not towns.meta


@pytest.fixture(scope="module")
def towns():
    return two_towns()


def test_an_unknown_interface_cannot_be_removed(towns):
    with pytest.raises(gets.InputError, match="no interface named 'west'"):
        gets.remove_interface(towns, "west")


def test_a_least_flow_on_an_inactive_line_is_infeasible_by_name():
    n = two_towns()
    n.lines.loc["1", "active"] = False
    gets.add_interface(n, "idle", {("Line", "1"): 1}, 50, lower=7)
    with pytest.raises(gets.InfeasibleError, match="interface 'idle' is passed by 7 MW"):
        gets.optimize(n)


def test_ac_refuses_interfaces_by_name():
    n = two_towns()
    gets.add_interface(n, "cut", CUT, 100)
    with pytest.raises(gets.UnsupportedError, match="Interface 'cut'"):
        gets.ac.optimize(n)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 3])
def test_switching_matches_pypsa_on_each_topology(seed):
    """One interface is a single line that must carry something, so that it may not open."""
    n = random_grid(seed, buses=5, extra=3)
    free = n.copy()
    flow = (gets.optimize(free), free.lines_t.p0.iloc[0])[1]
    a, b, c = flow.abs().nlargest(3).index
    sign = np.sign(flow)

    def rows(m, _):
        s = m.model["Line-s"]
        pair = sum(float(sign[k] * w) * s.sel(name=k, drop=True) for k, w in ((a, 1), (b, 0.5)))
        m.model.add_constraints(pair <= 0.8 * (abs(flow[a]) + 0.5 * abs(flow[b])))
        m.model.add_constraints(float(sign[c]) * s.sel(name=c) >= 1.0)

    costs = []
    for opened in ([], *([name] for name in n.lines.index.difference([a, b, c]))):
        m = n.copy()
        m.remove("Line", opened)
        m.optimize(extra_functionality=rows, log_to_console=False, include_objective_constant=True)
        costs.append(m.objective if m.model.status == "ok" else np.inf)
    gets.add_line_switching(n, n.lines.index.difference([a, b]))
    gets.set_switching_limits(n, max_actions=1, max_angle=360)
    limit = 0.8 * (abs(flow[a]) + 0.5 * abs(flow[b]))
    gets.add_interface(n, "pair", {a: sign[a], b: 0.5 * sign[b]}, limit)
    gets.add_interface(n, "least", {c: sign[c]}, np.inf, 1.0)
    for method in ("search", "milp"):
        result = gets.optimize(n, topology_method=method, workers=1, mip_gap=1e-6)
        assert (result.objective, result.baseline) == pytest.approx((min(costs), costs[0]))
        assert_valid(n, result)


@pytest.mark.slow
def test_a_market_does_not_see_an_interface_and_its_redispatch_does():
    n = two_towns()
    gets.add_interface(n, "cut", CUT, 120, lower=10)
    study = gets.redispatch(n)
    assert study.market.objective == pytest.approx(400 * 10)
    assert study.table.cost.tolist() == pytest.approx([280 * 40] * 2)
    assert any("'cut'" in note for note in study.notes)
