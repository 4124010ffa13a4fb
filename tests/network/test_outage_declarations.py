"""Declaring outages and ratings, on grids small enough to work out by hand."""

import html
import json

import numpy as np
import pandas as pd
import pytest
from grids import random_grid
from oracles.cases import branches_of
from oracles.secure import BruteForce, Study
from oracles.secure_checks import declare
from studies.setups import QUICK, unchanged

import pypsa_gets as gets
from pypsa_gets._grid.tables.network import empty_network
from pypsa_gets._show.cli import main


def corridor(lines=2, demand=150.0, **line):
    """Lines of 100 MW bring power at 10 to a town that can make its own at 50."""
    n = empty_network("")
    n.add("Bus", ["a", "b"], v_nom=380.0)
    n.add(
        "Line",
        [f"l{k}" for k in range(lines)],
        bus0="a",
        bus1="b",
        x=10.0,
        **{"s_nom": 100.0, **line},
    )
    n.add("Generator", ["cheap", "dear"], bus=["a", "b"], p_nom=300.0, marginal_cost=[10.0, 50.0])
    n.add("Load", "town", bus="b", p_set=demand)
    return n


@pytest.mark.slow
def test_a_double_circuit_loses_one_circuit_unless_it_is_lost_whole():
    n = corridor(1, s_nom=200.0, num_parallel=2.0)
    gets.optimize(n)
    checked = gets.n_minus_1(n)
    assert (checked.islands.empty, checked.overloads.loading.max()) == (True, pytest.approx(1.5))
    gets.add_contingencies(n)
    assert gets.optimize(n).objective == pytest.approx(100 * 10 + 50 * 50)
    left = gets.reconfigured_network(n, outage=("Line", "l0")).lines.loc["l0"]
    assert (left.s_nom, left.x) == pytest.approx((100, 20))
    gets.add_contingencies(n, whole_branches=True)
    result = gets.optimize(n)
    assert (result.objective, list(result.details["left_out"].outage)) == (
        pytest.approx(1500),
        ["l0"],
    )
    assert "line 'l0'" in " ".join(result.notes)


def test_an_insecure_grid_is_named_and_then_priced():
    n = corridor()
    n.remove("Generator", "dear")
    gets.add_contingencies(n, "l0")
    with pytest.raises(
        gets.InfeasibleError,
        match=r"line 'l0' overloads line 'l1' by 50 MW.*overload_cost.*shedding",
    ):
        gets.optimize(n)
    gets.set_emergency_ratings(n, 1.2, overload_cost=7)
    n.generators["marginal_cost"] = 0.0
    result = gets.optimize(n)
    assert (result.objective, result.overloads.overload.item()) == pytest.approx((7 * 30, 30))


def test_a_margin_is_not_counted_twice_in_silence():
    n = corridor(3, 195.0, s_max_pu=0.7)
    gets.optimize(n)
    assert "s_max_pu" in " ".join(gets.n_minus_1(n).notes)


def test_the_weather_rates_the_emergency_limit_at_its_own_temperature():
    n = corridor(demand=300.0)
    n.set_snapshots(pd.to_datetime(["2030-01-01"]))
    weather = {"temperature": 10.0, "wind_speed": 1.0, "irradiance": 0.0}
    gets.add_dlr(n, pd.DataFrame(weather, n.snapshots), emergency_temperature=130)
    gets.add_contingencies(n)
    gets.set_emergency_ratings(n, 1.1)
    static = gets.ampacity(
        temperature=40, wind_speed=0.5, irradiance=1000, wind_angle=90, max_temperature=100
    )
    limit = 100 * gets.ampacity(**weather, wind_angle=90, max_temperature=130) / static
    result = gets.optimize(n)
    assert (result.objective, result.static_baseline) == pytest.approx(
        (15_000 - 40 * limit, 15_000 - 40 * 110)
    )


@pytest.mark.parametrize("seed", [0, pytest.param(5, marks=pytest.mark.slow)])
def test_a_vid_is_tuned_as_well_as_any_setting_of_a_sweep(seed):
    n = random_grid(seed, buses=5, extra=4)
    study, line = Study([[branch] for branch in branches_of(n)], long_term=1.1), ("Line", "al0")
    oracle, costs = BruteForce(n, study), []
    for setting in np.linspace(0.5, 1.5, 21):
        study.susceptance = {line: setting}
        costs.append(oracle.cost({}))
    declare(n, study)
    gets.add_vid(n, "al0", susceptance_range=0.5)
    result = gets.optimize(n)
    study.susceptance = {line: n.lines_t.gets_susceptance["al0"].item()}
    assert result.objective == pytest.approx(oracle.cost({}))
    assert result.lower_bound <= result.objective <= min(costs) * (1 + 1e-4) < costs[10]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda n: gets.add_contingencies(n, "nowhere"), "no line named 'nowhere'"),
        (lambda n: gets.add_contingencies(n, "l0", groups={"g": [("Bus", "a")]}), "pair"),
        (lambda n: gets.add_contingencies(n, shares={"cheap": -1}), "-1 for generator 'cheap'"),
        (lambda n: gets.remove_contingencies(n, groups="g"), "no group"),
        (lambda n: gets.set_emergency_ratings(n, {"l1": np.nan}), "nan for line 'l1'"),
        (lambda n: gets.set_emergency_ratings(n, 1.3, 1.2), "below `long_term` on line 'l0'"),
        (lambda n: gets.set_emergency_ratings(n, "file"), "read_matpower"),
        (
            lambda n: gets.set_emergency_ratings(n, pd.DataFrame({"l0": [1.2]}, ["then"])),
            "lacks snapshot",
        ),
        (lambda n: gets.allow_curative(n, redispatch={"dear": {"up": -1}}), "'dear'"),
        (lambda n: gets.allow_curative(n, 0.5), "whole number"),
    ],
)
def test_refusals(call, message):
    n = corridor()
    with unchanged(n), pytest.raises(gets.InputError, match=message):
        call(n)


def test_matpowers_tables_and_rates(tmp_path, pglib):
    n, path = gets.read_matpower(pglib("case24_ieee_rts")), tmp_path / "contab.m"
    rows = (
        "1 0 CT_TBRCH 7 BR_STATUS CT_REP 0; % a transformer\n2, 0, 2, 3, 8, 1, 0\n2 0 3 1 11 1 0;\n"
    )
    path.write_text(f"function chgtab = contab\ndefine_constants;\nchgtab = [\n{rows}];\n")
    groups = gets.read_matpower_contingencies(path, n)
    assert groups == {"1": [("Transformer", "7")], "2": [("Generator", "3"), ("Line", "1")]}
    path.write_text(f"chgtab = [\n{rows}3 0 CT_TBRCH 2 RATE_A CT_REP 0;\n];")
    with pytest.raises(gets.UnsupportedError, match="line 5: only outages"):
        gets.read_matpower_contingencies(path, n)
    gets.set_emergency_ratings(n, "file", "file")
    assert (n.lines.gets_long_term["1"], n.lines.gets_short_term["1"]) == pytest.approx(
        (193 / 175, 200 / 175)
    )


def detour():
    """If a strong line trips, the weak one beside them overloads, unless it opens."""
    n = corridor(demand=200.0, s_nom=200.0)
    n.add("Line", "weak", bus0="a", bus1="b", x=20.0, s_nom=45.0)
    gets.add_line_switching(n, "weak")
    gets.set_switching_limits(n, max_actions=0)
    return n


def test_the_playbook_on_the_command_line(tmp_path, capsys):
    detour().export_to_netcdf(grid := tmp_path / "grid.nc")
    flags = [
        "--secure",
        "--curative",
        "1",
        "--short-term-rating",
        "1.5",
        "--overload-cost",
        "900",
        "--json",
    ]
    assert main(["solve", str(grid), *flags, "-o", str(tmp_path / "solved")]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert (answer["objective"], answer["baseline"]) == pytest.approx((2000, 135 * 10 + 65 * 50))
    assert answer["curative"][0]["description"] == "If line 'l0' trips, open line 'weak'"
    assert answer["curative"][0]["loading_before"] == pytest.approx(200 / 3 / 45)
    n = gets.read_pypsa(tmp_path / "solved")
    grids = (
        gets.reconfigured_network(n, outage=("Line", "l0"), curative=cured)
        for cured in (False, True)
    )
    assert [list(grid.lines.active) for grid in grids] == [
        [False, True, True],
        [False, True, False],
    ]
    assert main(["solve", str(grid), "--curative", "1"]) == 2


@pytest.mark.slow
def test_the_studies_follow_the_outages(tmp_path):
    n = detour()
    gets.add_contingencies(n)
    gets.set_emergency_ratings(n, short_term=1.5)
    gets.allow_curative(n)
    compared = gets.compare(n, by="operation", **QUICK)
    costs = {
        "Untouched": 4600,
        "Preventive": 4600,
        "Curative": 2000,
        "Intact, untouched": 2000,
        "Intact": 2000,
    }
    assert compared.table.cost.to_dict() == pytest.approx(costs)
    gets.write_report(tmp_path / "report.html", compared)
    page = html.unescape((tmp_path / "report.html").read_text())
    assert "open line 'weak'" in page.partition("Curative actions")[2]
    assert gets.compare(n, **QUICK).table.cost.to_dict() == pytest.approx(
        {"Untouched": 4600, "Topology": 2000}
    )
    gets.allow_curative(n, 0, devices=False)
    gets.set_switching_limits(n, max_actions=1)
    gets.add_vid(n, "weak", susceptance_range=1e-4)
    gets.add_reconductoring(n, "weak", 1.0001)
    estimate = gets.rank(n).set_index("technology").estimate
    # The weak line takes a third after an outage, and two thirds of any change in its susceptance.
    assert estimate["reconductoring"] == pytest.approx(135 * 1e-4 * 40, rel=1e-2)
    assert estimate["vid"] == pytest.approx(135 * 2 / 3 * 1e-4 * 40, rel=1e-2)
    placed = gets.place(n, 1, **QUICK)
    assert (placed.devices.technology.item(), placed.saving) == ("switching", pytest.approx(2600))
    assert gets.explain(placed.network).table.saving.item() == pytest.approx(2600)
