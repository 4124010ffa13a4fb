"""A report says in plain sentences what was found, in figures worked out by hand."""

import re
from html import unescape
from pathlib import Path

import pandas as pd
import pypsa
import pytest

import pypsa_gets as gets
from pypsa_gets._show.cli import main
from pypsa_gets._show.money import Money
from pypsa_gets._show.report.wording import without_code

QUICK = {"workers": 1, "progress": False}


def triangle(hours=1.0):
    """Line ac lets 90 MW through at 10, and 60 MW cost 50: 2,400 an hour above the least."""
    n = pypsa.Network()
    n.snapshot_weightings.loc[:] = hours
    n.add("Bus", list("abc"), v_nom=380.0)
    ends = {"bus0": list("aba"), "bus1": list("bcc")}
    n.add("Line", ["ab", "bc", "ac"], x=20.0, s_nom=[200.0, 200.0, 60.0], **ends)
    n.add("Generator", ["cheap", "dear"], bus=["a", "c"], p_nom=400.0, marginal_cost=[10.0, 50.0])
    n.add("Load", "town", bus="c", p_set=150.0)
    return n


def text_of(path):
    body = Path(path).read_text(encoding="utf-8").partition("<body>")[2]
    return unescape(re.sub(r"\s+", " ", re.sub(r"<[^>]+>", " ", body)))


@pytest.mark.parametrize(
    ("amount", "currency", "words"),
    [
        (737_123_456, "$", "$737 M"),
        (-1_250_001, "€", "-€1.25 M"),
        (999_600_000, "$", "$1.00 bn"),
        (999_999.7, "", "1.00 M"),
        (999_700, "", "999,700"),
        (2.5e12, "$", "$2,500 bn"),
        (12.345e6, "EUR", "EUR\xa012.3 M"),
        (12.5, "$", "$12.50"),
        (-1e-9, "$", "$0"),
        (float("nan"), "$", "–"),
    ],
)
def test_money_reads_as_it_is_said(amount, currency, words):
    assert Money(currency)(amount) == words


def test_only_a_year_is_called_a_year():
    periods = [Money("$", hours, 24).period for hours in (8760, 8784, 24, 8000, None)]
    assert ["a year" in period for period in periods] == [True, True, False, False, False]
    assert "scaled" in Money("$", 8760, 24).scaling(False)
    assert "scaled" in Money("$", 24, 24).scaling(True)
    assert not Money("$", 8760, 8760).scaling(True)


def test_notes_keep_their_facts_and_lose_their_code():
    note = "Left out: 1 outage, of line 'a_1'. `details['left_out']` lists them. Check it."
    assert without_code(note) == "Left out: 1 outage, of line 'a_1'. Check it."
    assert without_code("Unit 'g' has no `p_set`.") == "Unit 'g' has no set point."
    assert without_code("no cap (see `max_factor`)") == "no cap"


def test_a_plain_dispatch_claims_no_saving_and_draws_one_map(tmp_path):
    result = gets.optimize(n := triangle(), **QUICK)
    gets.write_report(path := tmp_path / "page.html", result, n, currency="$", solve=False)
    page = text_of(path)
    assert "Operating the grid costs $3,900 in the hour studied." in page
    assert not re.search("Saving|a year|before and after|of 1 snapshot|`", page)
    for answer, cause in (([], "empty"), ([result, 3], "not about a int")):
        with pytest.raises(gets.InputError, match=cause):
            gets.write_report(path, answer, n)


STUDY = """
grid = "grid.nc"
title = "Three buses"
currency = "$"

[add_reconductoring]
lines = ["ac"]
factor = 1.25

[add_line_switching]
lines = ["ac"]

[benefits]

[procedures]
count = 1

[optimize]
workers = 1
"""


@pytest.mark.slow
def test_a_study_file_makes_one_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    triangle(8760).export_to_netcdf("grid.nc")
    Path("study.toml").write_text(STUDY)
    assert main(["study", "study.toml", "--csv", "tables"]) == 0
    printed, page = " ".join(capsys.readouterr().out.split()), text_of("study.html")
    for words in ("costs $21.0 M a year", "saves $13.1 M a year", "do not add up", "scaled"):
        assert words in printed
        assert words in page.partition("What congestion costs")[0]
    assert page.startswith(" Three buses")
    table = pd.read_csv("tables/benefits_table.csv", index_col="figure")
    assert table.untouched.congestion_cost == pytest.approx(2400 * 8760)


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ("", "names no study"),
        ("[benefits]\n[place]", r"\[place\] in .*\(`count`\), or what they cost \(`costs`\)"),
        ("currency = 3", "`currency` in .* must be text"),
    ],
)
def test_a_study_file_is_checked_before_any_solve(tmp_path, monkeypatch, capsys, tables, cause):
    triangle().export_to_netcdf(tmp_path / "grid.nc")
    (tmp_path / "study.toml").write_text(f'grid = "grid.nc"\n{tables}')
    assert main(["study", str(tmp_path / "study.toml")]) == 2
    assert re.search(cause, capsys.readouterr().err)
    assert not (tmp_path / "study.html").exists()


@pytest.mark.slow
def test_procedures_on_the_built_grid_add_to_the_plan(tmp_path):
    """The new conductor lets 22.5 MW more through, and opening the line the last 37.5."""
    gets.add_reconductoring(n := triangle(), ["ac"], factor=1.25)
    cost = gets.Cost(capital=20e6, yearly=2_884_000)
    plan = gets.place(n, costs=cost, **QUICK)
    gets.add_line_switching(built := plan.network.copy(), ["ac"])
    book = gets.procedures(built, 1, **QUICK)
    gets.write_report(path := tmp_path / "page.html", [plan, book], currency="$", solve=False)
    findings = text_of(path).partition("What to build")[0]
    for words in (
        "saves $900 in the hour studied. All of it is production cost.",
        "Scaled to a year, it saves $7.88 M.",
        "pays back in 4.0 years",
        "saves $1,500 in the hour studied",
        "Together they save $2,400 in the hour studied",
        "scaled to a year from 1 snapshot",
    ):
        assert words in findings


def page_of(tmp_path, *arguments, **options):
    gets.write_report(path := tmp_path / "page.html", *arguments, currency="$", **options)
    return text_of(path)


def test_a_plan_names_its_limits_and_its_causes_beside_what_is_installed(tmp_path):
    """The rating lets 123.75 MW through for 99. That serves 21 MW more, and spares 3.75 at 50."""
    n = triangle()
    n.generators.loc["dear", "p_nom"] = 30.0
    gets.add_load_shedding(n, 1000)
    gets.add_reconductoring(n, "ac", 1.1)
    gets.add_dlr_factors(n, 1.25)
    cost = gets.Cost(capital=1e6, lifetime=15)
    plan = gets.place(n, 1, costs=cost, technologies=["dlr"], **QUICK)
    parts = {"production cost": -60, "penalties": 0, "shed load": 21_000}
    assert plan.saving_by_cause.to_dict() == pytest.approx(parts)
    page = page_of(tmp_path, plan, solve=False)
    assert (
        "saves $20,940 in the hour studied. That is -$60.00 in production cost and $21,000" in page
    )
    assert "no plan with at most 1 device nets more" in page
    assert "15 years at 7%" in page


def test_the_n_minus_1_check_that_is_passed_is_the_one_shown(tmp_path):
    """Line ac carries all 90 MW once ab is lost: 150 % of its rating, and 125 % of 1.2 times it."""
    result = gets.optimize(n := triangle(), **QUICK)
    check = gets.n_minus_1(n, emergency_rating=1.2, **QUICK)
    page = page_of(tmp_path, result, n, checks=[check])
    assert "125%" in page
    assert not re.search("150%|→|reconfigured|Nothing studied", page)


def test_under_outages_the_maps_show_the_worst_loading():
    """With a rating of 75 MW on ac, the dispatch sends that much, and 50 MW while all is intact."""
    gets.add_contingencies(n := triangle())
    gets.add_reconductoring(n, "ac", 1.25)
    gets.optimize(n, **QUICK)

    def labels(**options):
        return [
            {own.get_label() for own in ax.collections}
            for ax in gets.plot.before_after(n, **options)
        ]

    before, after = labels(after_outages=True)
    assert "overloaded" in before
    assert {"overloaded", "at the limit"} & after == {"at the limit"}
    assert not {"overloaded", "at the limit"} & set.union(*labels())


@pytest.mark.slow
def test_a_page_says_which_figures_are_those_of_ac(tmp_path, pglib):
    n = gets.read_matpower(pglib("case5_pjm"))
    gets.add_line_switching(n)
    linear, check = gets.optimize(n, **QUICK), gets.ac.check(n)
    page = page_of(tmp_path, check, n)
    assert f"The technologies save ${linear.saving:,.0f}" in page
    assert f"In AC, the decisions that hold there save ${check.saving:,.0f}." in page
    page = page_of(tmp_path, gets.ac.repair(n, time_limit=2), n)
    assert "These figures are from an AC power flow." in page
    assert "No branch is at its limit" not in page


def test_a_redispatch_prints_its_actions():
    gets.add_line_switching(n := triangle(), "ac")
    assert "Action: Open line 'ac'" in repr(gets.redispatch(n, **QUICK))
