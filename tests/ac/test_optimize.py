"""What `ac.optimize` writes, prices and refuses."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pypsa
import pytest
from oracles.ac import ac_grid, assert_ac_valid, tables_of, triangle

import pypsa_gets as gets


@pytest.fixture(scope="module")
def unchanged():
    """For tests whose calls all fail."""
    n = triangle()
    n.add("Transformer", "tie", bus0="plant", bus1="town", x=0.5, s_nom=10.0)
    n.calculate_dependent_values()
    return n


@pytest.mark.slow
@pytest.mark.parametrize("flow_limit", ["apparent", "active"])
@pytest.mark.parametrize("formulation", ["exact", "soc", "sdp"])
def test_prices_are_the_slopes_of_the_cost(formulation, flow_limit):
    n = triangle(reactive_demand=10.0)
    n.lines.loc["first", "s_nom"] = 25.0
    n.generators.loc["dear", "marginal_cost_quadratic"] = 0.1
    prefix = "" if formulation == "exact" else "relaxed_"

    def solve():
        return gets.ac.optimize(n, formulation=formulation, flow_limit=flow_limit)

    def slope(table, name, attribute, step=0.05):
        costs = []
        for change in (step, -2 * step):
            table.loc[name, attribute] += change
            costs.append(solve().model_objective)
        table.loc[name, attribute] += step
        return pytest.approx((costs[0] - costs[1]) / (2 * step), abs=0.05)

    details = solve().details
    assert details[f"{prefix}prices"].town.item() == slope(n.loads, "demand", "p_set")
    assert details[f"{prefix}reactive_prices"].town.item() == slope(n.loads, "demand", "q_set")
    flowgate = details[f"{prefix}flowgate_prices"]["Line", "first"].item()
    assert -flowgate == slope(n.lines, "first", "s_nom")


@pytest.mark.slow
def test_congestion_rent_is_what_loads_pay_less_what_generators_get(pglib):
    n = gets.read_matpower(pglib("case5_pjm"))
    result = gets.ac.optimize(n)
    price = n.buses_t.marginal_price.iloc[0]
    paid = n.loads.p_set @ n.loads.bus.map(price)
    earned = n.generators_t.p.iloc[0] @ n.generators.bus.map(price)
    assert result.details["congestion_rent"].item() == pytest.approx(paid - earned)


@pytest.mark.slow
def test_islands_links_weights_and_dynamic_ratings():
    n = ac_grid(3, snapshots=2, islands=2, shifter=True, quadratic=True)
    n.snapshot_weightings["objective"] = [2.0, 0.5]
    n.add("Link", "cable", bus0="a0", bus1="b1", p_nom=20.0, efficiency=0.95, marginal_cost=0.5)
    n.generators.loc["bg0", "marginal_cost"] = 40.0
    n.add("Generator", "retired", bus="a1", p_nom=100.0, active=False)
    static = gets.ac.optimize(n)
    gets.add_dlr_factors(n, pd.DataFrame(1.3, n.snapshots, n.lines.index))
    result = gets.ac.optimize(n, formulation="sdp")
    assert result.static_baseline == pytest.approx(static.objective, rel=1e-6)
    assert result.objective == pytest.approx(result.baseline)
    assert result.saving > 0
    assert n.links_t.p0.cable.max() > 1
    assert n.objective == pytest.approx(result.objective)
    assert_ac_valid(n, result)


def test_shed_load_keeps_its_power_factor():
    n = triangle(reactive_demand=20.0)
    n.generators.loc["dear", "p_nom"] = 0.0
    gets.add_load_shedding(n, 1000)
    result = gets.ac.optimize(n)
    p, q = (n.generators_t[name]["demand shedding"].item() for name in "pq")
    assert result.load_shed == pytest.approx(p)
    assert q / p == pytest.approx(0.2)
    assert_ac_valid(n, result)


@pytest.mark.slow
def test_an_answer_survives_storing_and_a_dc_solve_replaces_it(tmp_path):
    n = ac_grid(1, shifter=True)
    gets.add_vid(n)
    result = gets.ac.optimize(n, vid_resistance="together", taps={"at": [0.96, 1.07]})
    n.export_to_netcdf(tmp_path / "solved.nc")
    assert_ac_valid(pypsa.Network(tmp_path / "solved.nc"), result)
    gets.optimize(n)
    grid = gets.reconfigured_network(n, n.snapshots[0])
    assert grid.lines.r.tolist() == n.lines.r.tolist()
    assert grid.transformers.tap_ratio.item() == 1.02


def test_assumptions_are_noted():
    n = triangle()
    n.buses["v_mag_pu_min"], n.buses["v_mag_pu_max"] = 0.0, np.inf
    n.generators = n.generators.drop(columns=["gets_q_min", "gets_q_max"])
    printed = str(gets.ac.optimize(n))
    assert n.buses_t.v_mag_pu.max(axis=None) == pytest.approx(1.1, abs=1e-4)
    assert "0.9 and 1.1 are assumed" in printed
    assert "reactive power is unlimited" in printed


@pytest.mark.parametrize(
    "options", [{"angle_envelope": True}, {"switching_model": "mccormick", "big_m": 5000}]
)
def test_approximations_give_no_bound(options):
    n = triangle()
    gets.add_line_switching(n)
    result = gets.ac.optimize(n, formulation="soc", search=False, **options)
    assert (result.lower_bound, result.status) == (None, "feasible")
    relaxed = gets.ac.optimize(triangle(), formulation="soc").lower_bound
    assert result.model_objective == pytest.approx(relaxed, rel=1e-3)


@pytest.mark.parametrize("formulation", ["soc", pytest.param("sdp", marks=pytest.mark.slow)])
def test_no_time_still_gives_an_operating_point(formulation):
    n = triangle()
    gets.add_line_switching(n)
    result = gets.ac.optimize(n, formulation=formulation, time_limit=1e-6)
    assert result.objective <= result.baseline


@pytest.mark.parametrize("formulation", ["exact", "soc"])
def test_infeasibility_names_the_limit_and_changes_nothing(formulation):
    n = triangle()
    n.generators.loc["dear", "p_nom"] = 0.0
    before = tables_of(n)
    with pytest.raises(gets.InfeasibleError, match=r"line 'direct' carries .* MVA against 60"):
        gets.ac.optimize(n, formulation=formulation)
    assert tables_of(n) == before


@pytest.mark.parametrize(
    ("component", "attributes", "cause"),
    [
        ("StorageUnit", {"p_nom": 1.0}, "stores energy"),
        ("Store", {"e_nom": 1.0}, "stores energy"),
        ("Generator", {"p_nom": 1.0, "committable": True}, "is `committable`"),
        ("Generator", {"p_nom_extendable": True}, "is extendable"),
        ("Generator", {"p_nom": 1.0, "ramp_limit_up": 0.1}, "has a ramp limit"),
        ("Generator", {"p_nom": 1.0, "e_sum_max": 1.0}, "has an energy limit"),
        ("Generator", {"p_nom": 1.0, "p_set": 2.0}, "has a least active power"),
        ("Generator", {"p_nom": 1.0, "marginal_cost_quadratic": -1.0}, "has a negative quadratic"),
    ],
)
def test_components_are_refused_by_name(unchanged, component, attributes, cause):
    unchanged.add(component, "odd", bus="town", **attributes)
    try:
        with pytest.raises(gets.InputError, match=f"{component} 'odd' {cause}"):
            gets.ac.optimize(unchanged, formulation="soc")
    finally:
        unchanged.remove(component, "odd")


def test_dc_sub_networks_are_refused():
    n = triangle()
    n.buses["carrier"] = "DC"
    for call in (gets.ac.optimize, gets.ac.check):
        with pytest.raises(gets.UnsupportedError, match=r"Line 'first'.* DC sub-network"):
            call(n)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formulation": "qc"}, "`formulation` must be one of"),
        ({"time_limit": 0}, "`time_limit` must be"),
        ({"mip_gap": float("nan")}, "`mip_gap` must be"),
        ({"angle_envelope": True}, "applies to the formulation 'soc'"),
        ({"formulation": "sdp", "partitions": 1.5}, "`partitions` must be"),
        ({"formulation": "soc", "big_m": 100}, "only with `switching_model"),
        ({"taps": {"direct": [1.0]}}, "'direct', which is no Transformer"),
        ({"taps": {"tie": [0.0]}}, "ratios above 0"),
        ({"taps": {"tie": 1.05}}, "list of finite numbers for 'tie'"),
        ({"taps": {"tie": "12"}}, "list of finite numbers for 'tie'"),
        ({"capacitor_banks": ["x"]}, "must be a dict"),
        ({"snapshots": ["never"]}, "no snapshot 'never'"),
    ],
)
def test_bad_arguments(unchanged, options, message):
    with pytest.raises(gets.InputError, match=message):
        gets.ac.optimize(unchanged, **options)


@pytest.mark.parametrize(
    ("missing", "options"),
    [("casadi", {}), ("cvxpy", {"formulation": "soc"}), ("clarabel", {"formulation": "sdp"})],
)
def test_calls_name_the_missing_extra(unchanged, monkeypatch, missing, options):
    monkeypatch.setitem(sys.modules, missing, None)
    with pytest.raises(gets.MissingExtraError, match=rf"'{missing}'.*pypsa-gets\[ac\]"):
        gets.ac.optimize(unchanged, **options)


@pytest.mark.slow
def test_import_needs_no_extra():
    code = (
        "import sys; sys.modules.update(casadi=None, cvxpy=None, clarabel=None, pyscipopt=None)\n"
        "import pypsa_gets.ac; pypsa_gets.ac.check(None)"
    )
    ended = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=False
    )
    assert "MissingExtraError" in ended.stderr
    assert "pypsa-gets[ac]" in ended.stderr
