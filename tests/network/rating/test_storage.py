"""Factors multiply the line's own limit once, whatever happens to the network in between."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from oracles.rating import HOURS, assert_close, expected, grid, weather

import pypsa_gets as gets
from pypsa_gets._grid.tables.schema import DLR_FACTOR, STATIC_S_MAX_PU

OWN = np.array([0.9, 0.0, 0.5, 1.0, 0.7, 0.6])


@pytest.fixture
def n():
    """One line with a time-varying limit of its own, one with a static one, and one at 1."""
    n = grid()
    n.lines.loc["east", "s_max_pu"] = 0.8
    n.lines_t.s_max_pu["north"] = OWN
    return n


def through_netcdf(n, folder):
    n.export_to_netcdf(folder / "n.nc")
    return pypsa.Network(folder / "n.nc")


def through_csv(n, folder):
    n.export_to_csv_folder(folder / "n")
    return pypsa.Network(folder / "n")


@pytest.mark.parametrize("moved", [lambda n, _: n.copy(), through_netcdf, through_csv])
def test_a_second_call_replaces_the_first(n, moved, tmp_path, recwarn):
    gets.add_dlr(n, weather(seed=1))
    gets.add_dlr_factors(
        n, {"east": 1.25, "north": [0, 2, 0, 1, 1, 1]}
    )  # 0.8 × 1.25 is the default
    n = moved(n, tmp_path)
    assert_close(n.lines_t.s_max_pu.east, 1)
    n.lines.loc["cross", "s_max_pu"] = 0.5
    gets.add_dlr(n, weather())
    for line, own in {"north": OWN, "east": 0.8, "cross": 0.5}.items():
        assert_close(n.lines_t.s_max_pu[line], own * expected(weather()))
        assert_close(n.lines_t[STATIC_S_MAX_PU][line], own)
        assert_close(n.lines_t[DLR_FACTOR][line], expected(weather()))
    assert not [warning for warning in recwarn if "edited" in str(warning.message)]


def test_removing_restores_the_network(n):
    before = n.copy()
    gets.add_dlr(n, weather())
    gets.remove_dlr(n, "east")
    assert list(n.lines_t[DLR_FACTOR]) == list(n.lines_t.s_max_pu) == ["north", "cross"]
    gets.remove_dlr(n)
    assert n.lines.equals(before.lines)
    assert set(n.lines_t) == set(before.lines_t)
    assert n.lines_t.s_max_pu.equals(before.lines_t.s_max_pu)


def test_other_lines_keep_their_rating(n):
    gets.add_dlr_factors(n, 1.5, "cross")
    gets.add_dlr_factors(n, 2, "east")
    assert_close(n.lines_t.s_max_pu[["north", "cross", "east"]].iloc[0], [0.9, 1.5, 1.6])


def test_new_snapshots_and_new_lines(n):
    gets.add_dlr(n, weather(seed=1))
    longer = pd.date_range(HOURS[3], periods=6, freq="h")
    n.set_snapshots(longer)
    n.remove("Line", "cross")
    n.add("Line", "cross", bus0="b", bus1="c", x=1, s_max_pu=0.4)
    gets.add_dlr_factors(n, 2)
    assert_close(n.lines_t.s_max_pu.north, 2 * np.r_[OWN[3:], 1, 1, 1])
    assert_close(n.lines_t.s_max_pu[["east", "cross"]], [[1.6, 0.8]] * 6)


def test_edits_of_a_rated_limit_are_kept(n):
    gets.add_dlr(n, weather(seed=1))
    n.lines_t.s_max_pu["north"] *= 0.5
    n.lines_t.s_max_pu["east"] = 0.6
    n.lines_t.s_max_pu.loc[HOURS[2], "cross"] = 0
    with pytest.warns(UserWarning, match="'north', 'east', 'cross' was edited"):
        gets.add_dlr_factors(n, 2)
    assert_close(n.lines_t.s_max_pu, np.column_stack([OWN, [1.2] * 6, [2, 2, 0, 2, 2, 2]]))


def test_unlimited_lines_stay_unlimited_at_a_factor_of_zero():
    n = grid()
    n.lines["s_nom"], n.lines["s_max_pu"] = [np.inf, 100, 0], [1, np.inf, 1]
    for _ in range(2):
        gets.add_dlr_factors(n, 0)
        assert (n.lines_t.s_max_pu * n.lines.s_nom).iloc[0].tolist() == [np.inf, np.inf, 0]


def test_pypsa_dispatches_up_to_the_dynamic_rating():
    n = grid()
    n.remove("Line", ["east", "cross"])
    n.add("Generator", ["cheap", "dear"], bus=["a", "b"], p_nom=500, marginal_cost=[1, 9])
    n.add("Load", "town", bus="b", p_set=400)
    gets.add_dlr(n, weather())
    n.optimize(solver_name="highs", log_to_console=False, include_objective_constant=False)
    assert_close(n.lines_t.p0.north, 100 * expected(weather()))
