"""A saving says what it is made of, and a check says on what terms it passed."""

import pandas as pd
import pytest

import pypsa_gets as gets
from pypsa_gets._network.results.account import few_hours_notes
from pypsa_gets._network.results.names import Namer
from pypsa_gets._studies.review.checks import verdict

from .setups import corridor
from .test_account import text_of

CAUSES = ["production cost", "penalties", "shed load"]


def strained(hours=1):
    """Untouched, 300 MW cross with 50 MW of overload on each line, and 50 MW are shed.

    That costs 5,500 in production, 750 in penalties and 50,000 in shed load. At 1.8 times the
    ratings 400 MW cross with 20 MW of overload: 4,000 and 300.
    """
    n = corridor(hours)
    n.generators.loc["dear", "p_nom"] = 50.0
    gets.add_load_shedding(n, 1000)
    gets.add_contingencies(n)
    gets.set_emergency_ratings(n, overload_cost=5)
    gets.add_dlr_factors(n, 1.8)
    return n


def rolling(n):
    return gets.optimize_with_rolling_horizon(n, horizon=1, workers=1)


def hooked(n):
    n.optimize(extra_functionality=gets.hook(workers=1), include_objective_constant=True)
    return gets.finish(n)


@pytest.mark.parametrize(
    "solve", [gets.optimize, *(pytest.param(f, marks=pytest.mark.slow) for f in (rolling, hooked))]
)
def test_the_saving_has_three_parts(solve):
    n = strained(2)
    n.snapshot_weightings["objective"] = [1.0, 2.0]
    result = solve(n)
    assert result.cost_by_cause[CAUSES].tolist() == pytest.approx([12_000, 900, 0], abs=1e-3)
    assert result.saving_by_cause.to_dict() == pytest.approx(
        dict(zip(CAUSES, [4_500, 1_350, 150_000], strict=True))
    )
    assert "production cost 4,500.00; penalties 1,350.00; shed load 150,000.00" in repr(result)
    assert result.to_dict()["saving_from_production"] == pytest.approx(4_500)
    assert "Assumed" not in repr(result)
    assert "Assumed: Shed load: 1,000 per MWh" in result.describe()


def test_soft_interfaces_are_no_production_cost():
    """400 MW cross in place of 300, of which all above 250 pay 15."""
    n = corridor()
    gets.add_interface(n, "cut", [("Line", name) for name in "123"], 250, penalty=15)
    gets.add_dlr_factors(n, 2.0)
    result = gets.optimize(n, workers=1)
    assert result.saving_by_cause.tolist() == pytest.approx([4_000, -1_500, 0])


@pytest.mark.slow
def test_compare_gives_the_parts_and_weighs_prices_by_load():
    compared = gets.compare(strained(), workers=1)
    parts = compared.table.filter(like="saving_from").loc["DLR"]
    assert parts.tolist() == pytest.approx([1_500, 450, 50_000])
    assert compared.table.load_weighted_price["Untouched"] == pytest.approx(1000)
    assert compared.table.congested_lines["DLR"] == 3
    assert "From penalties" in repr(compared)


def test_a_saving_from_few_hours_says_so():
    hours = pd.Series(1.0, range(40))
    before = 100 * hours
    assert not few_hours_notes(before, before - 1, hours)
    after = (before - 1).mask(hours.index == 7, 0.0)
    (note,) = few_hours_notes(before, after, hours)
    assert "72% of it falls in 1 of 40 snapshots" in note
    assert not few_hours_notes(before, after, hours.mask(hours.index == 7, 100.0))


def test_shed_heat_is_not_shed_electricity():
    n = corridor()
    n.remove("Generator", "dear")
    n.add("Bus", ["heat", "street"], carrier=["urban heat", "low voltage"])
    n.add("Load", ["radiators", "lamps"], bus=["heat", "street"], p_set=[30.0, 7.0])
    buses = ["b", "heat", "street"]
    n.add("Generator", buses, bus=buses, carrier="load", p_nom=1e6, marginal_cost=1e3)
    result = gets.optimize(n, workers=1)
    assert (result.load_shed, result.shedding_cost) == pytest.approx((107, 137_000))
    assert "30.00 MWh of urban heat" in repr(result)


@pytest.mark.slow
def test_the_security_banner_says_on_what_terms_it_holds(tmp_path):
    n = strained()
    gets.remove_dlr(n)
    result = gets.optimize(n, workers=1)
    gets.write_report(tmp_path / "page.html", result, n, solve=False)
    page = text_of(tmp_path / "page.html")
    assert "N-1 security: holds only with priced overloads and shed load" in page
    assert "sheds 50.0 MWh" in page
    assert not verdict(gets.n_minus_1(n, emergency_rating=0.9))[1]  # more than was paid for


@pytest.mark.slow
def test_a_plain_secure_dispatch_shows_its_congestion(tmp_path):
    n = corridor()
    gets.add_contingencies(n)
    result = gets.optimize(n, workers=1)
    gets.write_report(tmp_path / "page.html", result, n, solve=False)
    page = text_of(tmp_path / "page.html")
    assert "N-1 security: passed" in page
    assert f"Line {result.binding.name[0]}, a to b 0 1" in page
    result.to_csv(tmp_path / "table.csv")
    assert pd.read_csv(tmp_path / "table.csv").price.sum() == pytest.approx(80)
    result.to_csv(tmp_path / "table.csv", "costs")
    assert pd.read_csv(tmp_path / "table.csv").objective.tolist() == pytest.approx([12_000])
    with pytest.raises(gets.InputError, match="not 'prices'"):
        result.to_csv(tmp_path / "table.csv", "prices")


def test_a_group_is_named_by_what_trips():
    n = corridor()
    gets.add_contingencies(
        n, groups={603: [("Line", "1")], "tower": [("Line", "2"), ("Line", "3")]}
    )
    assert Namer(n)("Group", "603") == "Line 1, a to b"
    assert Namer(n)("Group", "tower") == "Line 2, a to b + Line 3, a to b (tower)"
