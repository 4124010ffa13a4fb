"""After an outage only the monitored branches keep to their limits."""

from dataclasses import replace

import pypsa
import pytest
from grids import random_grid, two_towns
from oracles.cases import branches_of
from oracles.checks import solve
from oracles.secure import BruteForce, Study
from oracles.secure_checks import declare

import pypsa_gets as gets


def weak_third():
    """Line 3 carries a third of the transfer, and half of it after an outage."""
    n = two_towns()
    n.lines.loc["3", "s_nom"] = 80.0
    gets.add_contingencies(n)
    gets.set_monitored(n, [("Line", "1"), ("Line", "2")])
    return n


def test_an_unmonitored_line_may_be_overloaded_after_an_outage(tmp_path):
    weak_third().export_to_netcdf(tmp_path / "n.nc")
    n = pypsa.Network(tmp_path / "n.nc")
    result = gets.optimize(n)
    assert result.objective == pytest.approx(200 * 10 + 200 * 50)
    assert "2 of 3 branches monitored" in result.assumptions["Outages"]
    assert set(gets.n_minus_1(n, emergency_rating=0.9).overloads.name) == {"1", "2"}
    gets.set_monitored(n, None)
    assert set(gets.n_minus_1(n).overloads.query("grid == 'reconfigured'").name) == {"3"}


def test_the_intact_limits_hold_with_nothing_monitored():
    n = weak_third()
    n.add("Bus", "c", v_nom=220.0)
    n.add("Line", ["4", "5"], bus0="b", bus1="c", x=1.0, s_nom_extendable=True, capital_cost=1.0)
    gets.set_monitored(n, [])
    assert gets.optimize(n).objective == pytest.approx(240 * 10 + 160 * 50)


@pytest.mark.parametrize(
    ("branches", "words"),
    [
        ([("Line", "9")], "no line named '9'"),
        ([("Generator", "cheap")], "'Generator', 'cheap'"),
        ("1", "list of"),
    ],
)
def test_bad_lists_are_named_and_change_nothing(branches, words):
    n = weak_third()
    with pytest.raises(gets.InputError, match=words):
        gets.set_monitored(n, branches)
    assert n.lines.gets_unmonitored.tolist() == [0, 0, 1]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_every_method_matches_brute_force(seed):
    n = random_grid(seed, buses=5, extra=5)
    branches = branches_of(n)
    study = Study([[b] for b in branches], branches[:4], ["a1"], 1, unmonitored=branches[2:8])
    optimum = BruteForce(n, study).optimum()
    assert optimum < 0.999 * BruteForce(n, replace(study, unmonitored=[])).optimum()
    declare(n, study)
    for method in ("search", "milp", "hook"):
        assert solve(n, method).objective == pytest.approx(optimum, rel=1e-5), method
