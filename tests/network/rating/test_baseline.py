"""Ratings that the grid has already. Each MW more across the three lines saves 40 an hour."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from grids import two_towns

import pypsa_gets as gets

COLD = {"temperature": 0.0}


def cost(*transfers):
    return sum(400 * 50 - 40 * transfer for transfer in transfers)


def ratings(n):
    return n.get_switchable_as_dense("Line", "s_max_pu").to_numpy()


def ambient(n):
    gets.add_dlr_factors(n, pd.Series([1.1, 0.9], n.snapshots), baseline=True)


def test_a_dynamic_rating_saves_only_what_it_adds_to_the_baseline():
    n = two_towns(2)
    ambient(n)
    gets.add_dlr_factors(n, 1.2)
    result = gets.optimize(n)
    assert (result.static_baseline, result.objective) == pytest.approx(
        (cost(330, 270), cost(360, 360))
    )
    assert "0.9 to 1.1 times" in result.assumptions["Baseline ratings"]


@pytest.mark.parametrize("is_first", [True, False])
def test_either_order_gives_the_same_ratings_and_each_can_be_removed(is_first):
    n = two_towns(2)
    n.lines["s_max_pu"] = 0.5
    n.lines_t.s_max_pu["2"] = [0.6, 0.8]
    own = ratings(n)
    calls = [ambient, lambda n: gets.add_dlr_factors(n, {"1": 1.5, "2": 0.0})]
    gets.add_dlr_factors(n, 0.0, baseline=True)
    for call in calls if is_first else calls[::-1]:
        call(n)
    np.testing.assert_allclose(ratings(n), own * [[1.5, 0, 1.1], [1.5, 0, 0.9]])
    other = n.copy()
    gets.remove_dlr(n)
    np.testing.assert_allclose(ratings(n), own * [[1.1], [0.9]])
    gets.remove_dlr(other, baseline=True)
    np.testing.assert_allclose(ratings(other), own * [1.5, 0, 1])
    gets.remove_dlr(other)
    np.testing.assert_allclose(ratings(other), own)
    assert list(other.lines_t.s_max_pu) == ["2"]


def test_a_dynamic_rating_replaces_the_emergency_rating_too():
    n = two_towns()
    n.loads["p_set"], n.generators["p_nom"] = 1000.0, 1000.0
    gets.add_contingencies(n)
    gets.set_emergency_ratings(n, long_term=1.05)
    gets.add_dlr(n, COLD, emergency_temperature=150, baseline=True)
    gets.add_dlr(n, COLD)
    static = gets.ampacity(temperature=40, wind_speed=0.5, irradiance=1000)
    normal, hot = (
        gets.ampacity(temperature=0, wind_speed=0.5, irradiance=1000, max_temperature=limit)
        for limit in (100, 150)
    )
    result = gets.optimize(n)
    assert result.static_baseline == pytest.approx(50_000 - 40 * 200 * hot / static)
    assert result.objective == pytest.approx(50_000 - 40 * 200 * 1.05 * normal / static)


@pytest.mark.slow
def test_studies_and_files_keep_the_baseline(tmp_path):
    n = two_towns(2)
    ambient(n)
    gets.add_contingencies(n)
    n.export_to_netcdf(tmp_path / "n.nc")
    n = pypsa.Network(tmp_path / "n.nc")
    alone = gets.optimize(n)
    assert (alone.saving, alone.objective) == pytest.approx((0, cost(220, 180)), abs=1e-6)
    assert not any("margin" in note for note in alone.notes)
    gets.add_dlr_factors(n, 1.2)
    gets.add_reconductoring(n, None, 1.25)
    costs = sorted(result.objective for result in gets.compare(n).results.values())
    assert costs == pytest.approx([cost(300, 300), cost(275, 225), cost(240, 240), cost(220, 180)])


def test_a_margin_that_is_set_later_is_noted_and_then_taken():
    n = two_towns(2)
    ambient(n)
    n.lines.loc["3", "s_max_pu"] = 0.5
    assert any("line '3' was changed" in note for note in gets.optimize(n).notes)
    ambient(n)
    np.testing.assert_allclose(ratings(n)[:, 2], [0.55, 0.45])
