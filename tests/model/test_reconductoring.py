"""Reconductoring against plain PyPSA with larger lines."""

import pandas as pd
import pypsa
import pytest
from grids import assert_valid, random_grid, through_hook
from studies.setups import QUICK, rating_factors, unchanged

import pypsa_gets as gets


def plain_cost(s_max_pu):
    n = random_grid(1, snapshots=2)
    n.lines_t.s_max_pu = pd.DataFrame(s_max_pu, n.snapshots, n.lines.index)
    n.optimize(log_to_console=False, include_objective_constant=True)
    return n.objective


@pytest.mark.slow
@pytest.mark.parametrize("weather_first", [True, False])
def test_each_combination_with_dlr_costs_what_pypsa_says(weather_first, tmp_path):
    n = random_grid(1, snapshots=2)
    weather, factor = rating_factors(n, 0, 1.0, 1.1), pd.Series(1.0, n.lines.index)
    factor.iloc[:4] = 1.2
    steps = [
        lambda: gets.add_dlr_factors(n, weather),
        lambda: gets.add_reconductoring(n, n.lines.index[:4], 1.2),
    ]
    for step in steps if weather_first else steps[::-1]:
        step()
    n.export_to_netcdf(tmp_path / "n.nc")
    n = pypsa.Network(tmp_path / "n.nc")
    ratings = [1.0, weather, 0 * weather + factor, weather * factor]
    expected = list(map(plain_cost, ratings))
    assert len(set(expected)) == 4
    table = gets.compare(n, **QUICK).table
    assert list(table.index) == ["Untouched", "DLR", "Reconductoring", "DLR + Reconductoring"]
    assert list(table.cost) == pytest.approx(expected)
    result = through_hook(n)
    assert (result.static_baseline, result.baseline) == pytest.approx(expected[::3])
    assert_valid(n, result)


def test_placing_it_beside_an_sssc():
    n = random_grid(1, buses=3, extra=1)
    gets.add_reconductoring(n, None, 1.5)
    gets.add_sssc(n, "al0", max_voltage=0.0001)
    placed = gets.place(n, 1, **QUICK)
    assert placed.devices.technology.item() == "reconductoring"
    larger = random_grid(1, buses=3, extra=1)
    larger.lines.loc[placed.devices.name.item(), "s_nom"] *= 1.5
    assert placed.result.objective == pytest.approx(gets.optimize(larger).objective)


def test_a_later_margin_is_not_misread():
    n = random_grid(1)
    with unchanged(n), pytest.raises(gets.InputError, match=r"factor.*0\.5.*'al0'"):
        gets.add_reconductoring(n, "al0", 0.5)
    gets.add_reconductoring(n, "al0", 3)
    gets.add_reconductoring(n, "al0", 2)
    assert n.lines.s_max_pu["al0"] == pytest.approx(2)
    n.lines["s_max_pu"] = 0.7
    with pytest.raises(gets.InputError, match="'al0' was changed after"):
        gets.optimize(n)
    gets.add_reconductoring(n, "al0")
    assert n.lines.s_max_pu["al0"] == pytest.approx(1.4)
