"""The benefit study, against figures worked out by hand, PyPSA's own, and the identities."""

import json

import numpy as np
import pandas as pd
import pytest
from grids import random_grid

import pypsa_gets as gets
from pypsa_gets._show.cli import main

from .setups import QUICK, corridor, unchanged
from .test_account import text_of
from .test_planning import PYPSA

slow = pytest.mark.slow


def two_areas():
    """200 MW cross under N-1, and 300 with dynamic ratings. With no limit all 400 would."""
    n = corridor(2)
    n.snapshot_weightings = n.snapshot_weightings.mul([1.0, 2.0], axis=0)
    n.buses["area"] = [1.0, 2.0]
    n.add("Load", "village", bus="a", p_set=100.0)
    n.add("Carrier", "gas", co2_emissions=0.2)
    n.generators.loc["dear", ["carrier", "efficiency"]] = "gas", 0.5
    n.generators_t.p_max_pu["cheap"] = 1.0
    gets.add_contingencies(n, lines=[], groups={603: [("Line", "1")]})
    n.lines.loc["3", "s_nom"] = 150.0
    gets.add_dlr_factors(n, 1.5)
    return n


@pytest.fixture(scope="module")
def study():
    with unchanged(n := two_areas()):
        return gets.benefits(n, "area", **QUICK)


def test_the_table_by_hand(study):
    hourly = {
        "production_cost": [13_000, 9_000],
        "overload_cost": [0, 0],
        "shedding_cost": [0, 0],
        "load_shed": [0, 0],
        "congestion_cost": [8_000, 4_000],
        "load_payment": [21_000, 21_000],
        "load_weighted_price": [14, 14],
        "generator_revenue": [13_000, 9_000],
        "congestion_rent": [8_000, 12_000],
        "curtailment": [600, 500],
        "emissions": [80, 40],
    }
    assert list(study.table.index) == list(hourly)
    np.testing.assert_allclose(
        study.table[["untouched", "optimised"]], 3 * np.array([*hourly.values()]), atol=1e-4
    )


def test_the_areas_by_hand(study):
    """The west sells at 10 and the east buys at 50, so the rent takes the whole saving."""
    west, east = (study.by_area.optimised[area] / 3 for area in "12")
    assert (west.production_cost, east.production_cost) == pytest.approx((4_000, 5_000))
    assert west.adjusted_production_cost == pytest.approx(4_000 - 300 * 10)
    assert east.adjusted_production_cost == pytest.approx(5_000 + 300 * 50)
    assert (west.congestion_rent, west.net_export, east.emissions) == pytest.approx(
        (6_000, 300, 40)
    )
    sums = study.by_area.groupby("figure").sum().loc[study.table.index]
    np.testing.assert_allclose(
        *(t.drop("load_weighted_price") for t in (sums, study.table)), atol=1e-6
    )


def test_the_constraint_is_named_by_what_trips(study):
    columns = ["grid", "name", "outage_component", "outage", "trips"]
    assert study.constraints[columns].to_numpy().tolist() == [
        [grid, "2", "Line", "1", "Line 1, a to b"] for grid in ("untouched", "optimised")
    ]
    figures = study.constraints[["hours", "mean_price", "rent", "annual_rent"]]
    np.testing.assert_allclose(figures.iloc[0], [3, 80, 24_000, 8_000 * 8760])
    assert "603" not in repr(study)


def test_it_is_written_out(study, tmp_path):
    assert json.loads(json.dumps(study.to_dict(), allow_nan=False))["by_area"][0] == pytest.approx(
        {"area": "1", "figure": "production_cost", "untouched": 9_000, "optimised": 12_000}
    )
    study.to_csv(tmp_path / "table.csv")
    assert pd.read_csv(tmp_path / "table.csv", index_col=0).untouched.emissions == pytest.approx(
        240
    )
    study.to_csv(tmp_path / "table.csv", "constraints")
    assert pd.read_csv(tmp_path / "table.csv").rent.tolist() == pytest.approx([24_000, 36_000])


@slow
def test_the_command_and_its_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    two_areas().export_to_netcdf("grid.nc")
    (tmp_path / "study.toml").write_text('grid = "grid.nc"\n[benefits]\nareas = "area"')
    assert main(["benefits", "--study", "study.toml", "--report", "page.html", "--verbose"]) == 0
    assert "Assumed: DLR" in capsys.readouterr().out
    page = text_of("page.html")
    for words in ("Congestion cost 24,000 12,000 -12,000", "Who gains", "Line 1, a to b 3 80.00"):
        assert words in page


def with_links(n):
    n.add("Link", "dc", bus0="a0", bus1="a2", p_nom=8.0, efficiency=0.95, marginal_cost=0.5)
    n.add("Link", "back", bus0="a1", bus1="a3", p_nom=5.0, p_min_pu=-1.0)


def with_storage(n):
    n.add("StorageUnit", "battery", bus="a1", p_nom=10.0, max_hours=2, state_of_charge_initial=8.0)
    n.add("Bus", "heat", carrier="heat")
    n.add("Load", "radiators", bus="heat", p_set=9.0)
    n.add("Link", "pump", bus0="a2", bus1="heat", p_nom=50.0, efficiency=3.0)
    n.add("ShuntImpedance", "leak", bus="a3", g=2 / n.buses.v_nom["a3"] ** 2)


def with_splits(n):
    gets.add_busbar_splitting(n)
    gets.add_line_switching(n)
    gets.set_switching_limits(n, max_actions=2, max_angle=360)


def with_devices(n):
    gets.add_vid(n, "al0", susceptance_range=0.2)
    gets.add_sssc(n, "al1", max_voltage=0.002)


def with_outages(n):
    gets.add_contingencies(n, links=n.links.index)
    gets.set_emergency_ratings(n, 1.1, overload_cost=60)


def with_interface(n):
    gets.add_interface(n, "cut", {("Line", "al0"): 1, ("Link", "back"): -1}, 3, -3, penalty=4)


def with_expansion(n):
    n.lines.loc["al0", ["s_nom_extendable", "capital_cost"]] = True, 30.0


@pytest.mark.parametrize(
    "features",
    [
        (with_links, with_interface, with_outages),
        *(
            pytest.param(own, marks=slow)
            for own in [
                (with_links, with_storage, with_expansion),
                (with_splits,),
                (with_devices,),
                (with_splits, with_devices, with_outages),
            ]
        ),
    ],
    ids=lambda features: "-".join(feature.__name__ for feature in features),
)
def test_payments_less_revenue_are_the_limits_rents(features):
    n = random_grid(1, snapshots=2, shifter=True)
    n.snapshot_weightings["objective"] = [2.0, 3.0]
    for feature in features:
        feature(n)
    study = gets.benefits(n, dict(zip(n.buses.index, "xxyy", strict=False)), **QUICK)
    assert (with_splits in features) == bool(len(study.result.actions))
    for grid, own in study.table.items():
        rent = study.constraints.rent[study.constraints.grid == grid].sum()
        assert own.load_payment - own.generator_revenue == pytest.approx(own.congestion_rent)
        assert own.congestion_rent == pytest.approx(rent, rel=1e-5)
        assert rent > 1
        total = own.filter(like="_cost").drop("congestion_cost").sum()
        assert total == pytest.approx(study.results[grid].objective)
        assert study.by_area[grid].xs("production_cost", level=1)[
            ["x", "y"]
        ].sum() == pytest.approx(own.production_cost)


@slow
@pytest.mark.parametrize("has_own_rule", [False, True])
def test_congestion_cost_is_against_pypsa_with_vast_ratings(has_own_rule):
    n = random_grid(2, snapshots=2, islands=2)
    with_links(n)

    def rule(n, _):
        n.model.add_constraints(n.model["Link-p"].sum() <= 1, name="trade")

    own = {"extra_functionality": rule} if has_own_rule else {}
    study = gets.benefits(n, **own, **QUICK)
    n.optimize(**own, **PYPSA)
    cost, statistics = n.objective, n.statistics.revenue(components="Load", round=9)
    n.lines["s_nom"] *= 1e4
    n.optimize(**own, **PYPSA)
    assert study.table.untouched.congestion_cost == pytest.approx(cost - n.objective)
    assert cost > n.objective + 1
    shed = study.table.untouched.shedding_cost
    assert study.table.untouched.load_payment + shed == pytest.approx(-statistics.sum())


@slow
def test_baseline_ratings_are_untouched_and_an_hour_without_weight_is_free():
    n = corridor(2)
    n.snapshot_weightings["objective"] = [1.0, 0.0]
    gets.add_dlr_factors(n, 1.1, baseline=True)
    gets.add_dlr_factors(n, 1.2)
    table = gets.benefits(n, **QUICK).table
    assert table.loc["congestion_cost"].tolist() == pytest.approx([70 * 40, 40 * 40])
    assert table.loc["congestion_rent"].tolist() == pytest.approx([330 * 40, 360 * 40])


@slow
def test_an_untouched_grid_that_cannot_be_operated_is_said_so(tmp_path):
    n = corridor()
    n.remove("Generator", "dear")
    gets.add_dlr_factors(n, 2.0)
    study = gets.benefits(n, {"a": "west", "b": "east"}, **QUICK)
    assert study.table.untouched.isna().all()
    assert study.table.optimised.production_cost == pytest.approx(4_000)
    assert study.constraints.empty
    assert "untouched grid cannot be operated" in repr(study)
    gets.write_report(tmp_path / "page.html", study)


@pytest.mark.parametrize(
    ("areas", "message"),
    [
        ("region", "`areas` is 'region', and the buses have no such column"),
        ("country", "The column 'country' gives no area to bus 'b'"),
        ({"a": 1}, "no area to bus 'b'"),
        ({"a": 1, "b": 1, "z": 2}, "no bus named 'z'"),
        ({"west": ["a"], "east": ["b"]}, "no bus named 'west'"),
        ({"a": [1, 2], "b": 1}, "bus 'a' .* no single name"),
        (3, "a column of the buses, or a dict"),
    ],
)
def test_bad_areas_are_named(areas, message):
    n = corridor()
    n.buses["country"] = ["DE", ""]
    with pytest.raises(gets.InputError, match=message):
        gets.benefits(n, areas)
