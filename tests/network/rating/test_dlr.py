"""The factor: its arguments, the wind's angle and weather by line."""

import numpy as np
import pandas as pd
import pytest
from oracles.rating import HOURS, STATIC, alpha, assert_close, expected, grid, rated, weather

import pypsa_gets as gets


def test_the_factor_is_the_ratio_of_two_ampacities():
    table = weather().assign(irradiance=np.linspace(0, 900, 6))
    wanted = alpha(table.temperature, table.wind_speed, 90, table.irradiance)
    assert_close(rated(table), np.column_stack([wanted] * 3))


@pytest.mark.parametrize("standard", ["ieee738", "cigre601"])
def test_static_conditions_give_one_and_worse_weather_less(standard):
    table = pd.DataFrame(STATIC, HOURS)
    table.loc[HOURS[1], "wind_speed"] = 0
    table.loc[HOURS[2], "temperature"] = 45
    factors = rated(table, standard=standard)["north"].to_numpy()
    assert (factors[[0, 3]] == 1).all()
    assert (factors[[1, 2]] < 0.97).all()


def test_what_the_weather_lacks_keeps_its_static_value():
    table = weather()
    assert_close(rated(table[["temperature"]]).north, alpha(table.temperature))
    assert_close(rated(table[["wind_speed"]]).north, alpha(wind_speed=table.wind_speed))


def test_ambient_only_ignores_wind_and_sun():
    table = weather().assign(irradiance=np.nan, wind_direction=0)
    assert_close(rated(table, ambient_only=True).north, alpha(table.temperature))


def test_floor_and_cap():
    table = weather().assign(temperature=40, wind_speed=[0, 0.4, 0.6, 1, 5, 9])
    factors = rated(table, min_factor=0.9, max_factor={"north": 1.3})
    assert_close(factors.north, expected(table).clip(0.9, 1.3))
    assert_close(factors.east, expected(table).clip(0.9))


def test_settings_by_line():
    own = gets.Conductor(0.02, 1e-4, 1.2e-4, 0.003)
    factors = rated(
        {"temperature": 5, "wind_speed": 4},
        conductor={"north": "hawk", "east": own},
        max_temperature=pd.Series({"east": 80}),
        static_temperature={"cross": 25},
        elevation={"north": 1500},
        standard="cigre601",
    )
    settings = {
        "north": (40, {"conductor": "Hawk", "elevation": 1500}),
        "east": (40, {"conductor": own, "max_temperature": 80}),
        "cross": (25, {}),
    }
    for line, (static, setting) in settings.items():
        now, then = (gets.ampacity(*w, standard="cigre601", **setting) for w in [(5, 4), (static,)])
        assert_close(factors[line], now / then)


def test_the_wind_angle_follows_from_the_buses():
    from pyproj import Geod

    table = weather().assign(wind_direction=[0, 90, 180, 300, 360, 45])
    factors = rated(table)
    for line, angles in {"north": [0, 90, 0, 60, 0, 45], "east": [90, 0, 90, 30, 90, 45]}.items():
        assert_close(factors[line], alpha(table.temperature, table.wind_speed, angles))
    out, back, _ = Geod(ellps="sphere").inv(10, 51, 11, 50)
    along = {"temperature": 10, "wind_speed": 5, "wind_direction": (out + back + 180) / 2}
    assert rated(along).cross.iloc[0] == pytest.approx(alpha(10, 5, 0), rel=1e-3)


@pytest.mark.parametrize(
    ("x", "y", "angle"),
    [
        ([0, 0, 0], [0, 0, 0], 90),  # no coordinates
        ([0, 10, 11], [0, 50, 50], 90),  # none at one end
        ([0, 0, 1], [0, 1, 0], 0),  # a sketch that starts at the origin
        ([179.5, -179.5, 179], [0, 0, 1], 90),  # across the date line
        ([5e5, 5e5, 6e5], [55e5, 56e5, 55e5], 0),  # metres
    ],
)
def test_a_north_wind_with_odd_coordinates(x, y, angle):
    n = grid()
    n.buses["x"], n.buses["y"] = np.array([x, y], float)
    north_wind = {"temperature": 10, "wind_speed": 5, "wind_direction": 0}
    assert_close(rated(north_wind, n).north, alpha(10, 5, angle))


def test_a_given_angle_or_azimuth_overrides_the_coordinates():
    north_wind = {"temperature": 10, "wind_speed": 5, "wind_direction": 0}
    factors = rated(north_wind, wind_angle={"north": 45}, azimuth={"east": 20})
    assert_close(factors[["north", "east"]].iloc[0], alpha(10, 5, [45, 20]))


def test_an_unknown_direction_is_the_worst_one():
    table = weather().assign(wind_direction=[90, np.nan, 90, 90, 90, 90])
    with pytest.warns(UserWarning, match="variable wind_direction at 1 time"):
        factors = rated(table)
    assert_close(factors.north, alpha(table.temperature, table.wind_speed, [90, 0, 90, 90, 90, 90]))


def test_weather_by_line_in_each_form():
    tables = {"north": weather(seed=1), "east": weather(seed=2)}
    wide = pd.concat(tables, axis=1)
    by_quantity = {name: wide.xs(name, axis=1, level=1) for name in ("temperature", "wind_speed")}
    for form in (tables, wide, wide.swaplevel(axis=1), by_quantity):
        factors = rated(form)
        assert list(factors) == ["north", "east"]
        assert_close(factors, np.column_stack([expected(table) for table in tables.values()]))


def test_a_path_is_read(tmp_path):
    weather().to_csv(tmp_path / "weather.csv")
    assert_close(rated(tmp_path / "weather.csv").east, expected(weather()))


@pytest.mark.parametrize(
    ("column", "cable", "overhead"),
    [("type", "N2XS(FL)2Y 1x120 RM/35 64/110 kV", ""), ("underground", True, False)],
)
def test_cables_are_left_out_unless_named(column, cable, overhead):
    n = grid()
    n.lines[column] = np.where(n.lines.index == "east", cable, overhead).tolist()
    with pytest.warns(UserWarning, match="'east' is an underground cable"):
        assert list(rated(weather(), n)) == ["north", "cross"]
    assert "east" in rated(weather(), n, lines="east")


def test_the_cables_of_a_pandapower_net_are_left_out():
    line = {"from_bus": 0, "to_bus": 1, "length_km": 1, "r_ohm_per_km": 0, "x_ohm_per_km": 1}
    net = {
        "bus": pd.DataFrame({"vn_kv": [20, 20]}),
        "line": pd.DataFrame({**line, "type": ["ol", "cs", None]}),
    }
    n = gets.from_pandapower(net, keep_dispatch=True)
    with pytest.warns(UserWarning, match="'1' is an underground cable"):
        assert list(rated({"temperature": 5}, n)) == ["0", "2"]


def test_a_column_that_looks_like_sunlight_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="no column 'irradiance', but it has 'ghi'"):
        rated(weather().assign(ghi=0))


def test_ready_made_factors_in_each_form():
    ramp = pd.Series(np.linspace(0.8, 1.8, 6), HOURS)
    forms = [
        (pd.DataFrame({"east": ramp}), {"east": ramp}),
        (pd.DataFrame({"east": ramp}).iloc[[5, 0]], {"east": ramp}),
        (ramp, dict.fromkeys(["north", "east", "cross"], ramp)),
        ({"north": 1.2}, {"north": 1.2}),
        (pd.Series({"north": 1.2, "east": 0.9}), {"north": 1.2, "east": 0.9}),
        (1.1, dict.fromkeys(["north", "east", "cross"], 1.1)),
    ]
    for factors, wanted in forms:
        n = grid()
        gets.add_dlr_factors(n, factors, max_factor=1.5)
        assert list(n.lines_t.s_max_pu) == list(wanted)
        assert_close(n.lines_t.s_max_pu, pd.DataFrame(wanted, HOURS).clip(upper=1.5))


@pytest.fixture(scope="module")
def already_rated():
    n = grid()
    gets.add_dlr(n, weather(seed=9), "north")
    return n


@pytest.mark.parametrize(
    ("table", "arguments", "cause"),
    [
        (weather(), {"lines": ["north", "west"]}, "no line named 'west'"),
        ({"west": weather()}, {}, "no line named 'west'"),
        ({"north": weather()}, {"lines": ["east"]}, "no data for line 'east'"),
        (weather(), {"conductor": {"west": "Hawk"}}, "conductor names 'west'"),
        (weather(), {"emissivity": [0.5, 0.6, 0.7]}, "by line name"),
        (weather(), {"min_factor": 1.2, "max_factor": 1.1}, "min_factor is above"),
        (weather(), {"max_temperature": 40}, "no current in the static conditions"),
        (weather(), {"max_gap": "soon"}, "max_gap"),
        (weather(), {"snapshot_timezone": "Mars/Olympus"}, "no time zone"),
        (weather().assign(temperature=285), {}, "kelvin"),
        (weather().assign(wind_speed=-999), {}, "wind_speed of -999"),
        (weather().assign(wind_speed="brisk"), {}, "other than numbers: 'brisk'"),
        (weather().assign(wind_speed=np.nan), {}, "wind_speed has no values"),
        (weather().rename(columns={"temperature": "temp_air"}), {}, "it has 'temp_air'"),
        (weather().set_axis(["a", "b"], axis=1), {}, "no column 'temperature'"),
        ({"north": weather(), "east": weather()[:3]}, {}, "line 'east' does not cover"),
        (weather()[:0], {}, "no rows"),
        (42, {}, "not int"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(already_rated, table, arguments, cause):
    with pytest.raises(gets.InputError, match=cause):
        gets.add_dlr(already_rated, table, **arguments)
    assert list(already_rated.lines_t.s_max_pu) == ["north"]
    assert_close(already_rated.lines_t.s_max_pu.north, expected(weather(seed=9)))


@pytest.mark.parametrize("factor", [-0.1, 1200, np.inf])
def test_factors_that_are_no_multiples(already_rated, factor):
    with pytest.raises(gets.InputError, match=r"line 'east' is .* multiples"):
        gets.add_dlr_factors(already_rated, {"east": factor})


def test_scenarios_are_refused():
    n = grid()
    n.set_scenarios({"low": 0.5, "high": 0.5})
    with pytest.raises(gets.UnsupportedError, match="scenarios"):
        gets.add_dlr(n, weather())
