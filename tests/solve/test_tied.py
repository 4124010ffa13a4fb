"""Runs that are tied together, against PyPSA's solve of the whole."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from grids import assert_valid, random_grid

import pypsa_gets as gets
from pypsa_gets._solve.settings import SETTINGS
from pypsa_gets._solve.tied import long_runs, passes


def tied(seed=0, extendable=False):
    """Cyclic storage, a cap that binds, and an energy limit."""
    n = random_grid(seed, buses=5, extra=3, snapshots=16)
    n.add("Carrier", "coal", co2_emissions=1.0)
    n.generators.loc["ag0", "carrier"] = "coal"
    n.add("StorageUnit", "battery", bus="a3", p_nom=25, max_hours=2, cyclic_state_of_charge=True)
    n.add("Generator", "river", bus="a2", p_nom=30, e_sum_max=150)
    prices = 45 + 25 * np.sin(np.arange(16) / 2)
    n.generators_t.marginal_cost = pd.DataFrame({"ag1": prices}, n.snapshots)
    n.add("GlobalConstraint", "co2", sense="<=", constant=500.0)
    if extendable:
        n.add(
            "Generator", "new", bus="a1", p_nom_extendable=True, capital_cost=300, marginal_cost=20
        )
    return n


def plain(n):
    n = n.copy()
    n.optimize(solver_name="highs", log_to_console=False, include_objective_constant=True)
    n.model.solver_model = None
    return n


def assert_ties_hold(n):
    assert n.generators_t.p.ag0.sum() <= 500 + 1e-4
    assert n.generators_t.p.river.sum() <= 150 + 1e-4
    level, power = n.storage_units_t.state_of_charge.battery, n.storage_units_t.p.battery
    np.testing.assert_allclose(np.roll(level, 1) - power, level, atol=1e-5)


@pytest.fixture
def as_if_large(monkeypatch):
    """Returns a function that makes a whole solve look as long as it says."""

    def pretend(seconds):
        monkeypatch.setitem(vars(SETTINGS), "largest_whole", 0)
        monkeypatch.setattr(passes, "_WINDOW_SIZE", 0)
        monkeypatch.setattr(passes, "_SHORTEST_WINDOW", 4)
        monkeypatch.setattr(long_runs, "whole_seconds", lambda opf: seconds)

    return pretend


@pytest.fixture(scope="module")
def references():
    """PyPSA's cost, and that of the search on the whole problem."""
    n = tied()
    untouched = plain(n).objective
    gets.add_line_switching(n, ["al0", "al2", "al5"])
    whole = gets.optimize(n, topology_method="search", workers=1).objective
    assert whole < 0.99 * untouched
    return untouched, whole


@pytest.mark.parametrize("seconds", [0, 900, 1e9], ids=["whole", "relaxed", "windows"])
def test_each_way_keeps_the_ties_and_bounds_the_optimum(references, as_if_large, seconds):
    n = tied()
    untouched, optimum = references
    gets.add_line_switching(n, ["al0", "al2", "al5"])
    as_if_large(seconds)
    result = gets.optimize(n, workers=1)
    assert_ties_hold(n)
    assert_valid(n, result, n.snapshots[::8])
    assert untouched - 1e-4 <= result.baseline <= untouched * (1.02 if seconds else 1 + 1e-9)
    assert ("no proven optimum" in " ".join(result.notes)) == bool(seconds)
    assert 0.5 * optimum < result.lower_bound <= optimum
    assert result.objective < optimum + 0.5 * (untouched - optimum)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_bound_of_windows_lies_just_below_the_whole_optimum(as_if_large, seed):
    n = tied(seed)
    optimum = plain(n).objective
    as_if_large(1e9)
    result = gets.optimize(n, workers=1)
    assert 0.85 * optimum < result.lower_bound <= optimum + 1e-4 <= result.objective + 2e-4


@pytest.mark.slow
@pytest.mark.parametrize("is_large", [False, True])
def test_from_solution_holds_what_the_results_say(as_if_large, is_large):
    n = tied(6 if is_large else 8, extendable=True)
    n.generators.loc["new", "p_nom_max"] = 5 if is_large else np.inf
    n = plain(n)
    cost, size = n.objective, n.generators.p_nom_opt["new"]
    level = n.storage_units_t.state_of_charge.copy()
    assert size > 1
    gets.add_line_switching(n)
    free = gets.optimize(n.copy(), topology_method="search", workers=1)
    if is_large:
        as_if_large(0)
    result = gets.optimize(n, from_solution=True, workers=1)
    assert n.generators.p_nom_opt["new"] == pytest.approx(size)
    np.testing.assert_allclose(n.storage_units_t.state_of_charge, level, atol=1e-6)
    assert_ties_hold(n)
    assert result.baseline == pytest.approx(cost)
    assert result.lower_bound <= free.objective
    assert result.objective < cost


def test_from_solution_refuses_results_that_are_missing_or_of_other_data():
    n = tied()
    with pytest.raises(gets.InputError, match="needs results in the network"):
        gets.optimize(n, from_solution=True)
    n = plain(n)
    n.storage_units["efficiency_store"] = 0.5
    with pytest.raises(gets.InputError, match="StorageUnit-energy_balance"):
        gets.optimize(n, from_solution=True)


def test_a_run_whose_only_round_prices_the_caps_says_that_it_searched(as_if_large, monkeypatch):
    n = tied()
    gets.add_line_switching(n, ["al0", "al2", "al5"])
    as_if_large(1e9)
    monkeypatch.setattr(long_runs, "count", lambda: [0])
    result = gets.optimize(n, workers=1, time_limit=600)
    assert len(result.actions)
    assert not any("before any action" in note for note in result.notes)


def test_a_killed_run_resumes_from_its_steps(as_if_large, tmp_path, monkeypatch):
    n = tied()
    gets.add_line_switching(n, ["al0", "al2", "al5"])
    as_if_large(1e9)
    first = gets.optimize(n.copy(), workers=1, checkpoint=tmp_path)
    (tmp_path / "window-000000.npz").unlink()
    for name in ("dispatch", "improve"):
        monkeypatch.setattr(passes, name, lambda *_, **__: pytest.fail("solved again"))
    assert gets.optimize(n, workers=1, checkpoint=tmp_path).objective == first.objective


@pytest.mark.slow
def test_windows_are_secure_and_the_same_on_processes(as_if_large, monkeypatch):
    n = tied()
    gets.add_line_switching(n)
    gets.add_contingencies(n)
    gets.set_emergency_ratings(n, 1.5)
    as_if_large(1e9)
    alone = gets.optimize(n.copy(), workers=1)
    monkeypatch.setattr(passes, "is_light", lambda *_: False)
    assert gets.optimize(n, workers=2).objective == pytest.approx(alone.objective, rel=1e-3)
    assert_ties_hold(n)
    assert gets.n_minus_1(n, workers=1).table.overloading.sum() == 0


@pytest.mark.slow
def test_the_pypsa_eur_example(tmp_path):
    solved = plain(tied())
    solved.export_to_netcdf(tmp_path / "in.nc")
    script = runpy.run_path(Path(__file__).parents[2] / "examples" / "pypsa_eur.py")
    script["main"]([str(tmp_path / "in.nc"), str(tmp_path / "out.nc"), "--seconds", "4"])
    result = gets.load_result(gets.read_pypsa(tmp_path / "out.nc"))
    assert result.objective < result.baseline == pytest.approx(solved.objective)
    assert (tmp_path / "out.html").exists()
