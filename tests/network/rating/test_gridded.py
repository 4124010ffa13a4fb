import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracles.rating import HOURS, alpha, assert_close, grid, rated

import pypsa_gets as gets
from pypsa_gets._network.rating import gridded

RANGES = {
    "temperature": (0, 35),
    "wind_speed": (0, 8),
    "wind_direction": (0, 360),
    "irradiance": (0, 900),
}


def field(seed=0, time=HOURS):
    rng = np.random.default_rng(seed)
    axes = {"time": time, "y": np.arange(49.5, 51.6, 0.25), "x": np.arange(9.5, 11.6, 0.25)}
    shape = [len(axis) for axis in axes.values()]
    return xr.Dataset({k: (list(axes), rng.uniform(*v, shape)) for k, v in RANGES.items()}, axes)


@pytest.mark.parametrize("seed", range(3))
def test_the_worst_point_matches_a_dense_walk_along_each_line(seed, monkeypatch):
    monkeypatch.setattr(gridded, "_BLOCK", 100)  # several slices of time
    n, dataset = grid(), field(seed)
    n.buses[["x", "y"]] = np.random.default_rng(seed).uniform((9.4, 49.4), (11.6, 51.6), (3, 2))
    factors = rated(dataset, n, azimuth=0)
    for line, ends in n.lines.iterrows():
        x, y = np.linspace(*n.buses.loc[[ends.bus0, ends.bus1], ["x", "y"]].to_numpy(), 5000).T
        walk = dataset.sel(x=xr.DataArray(x), y=xr.DataArray(y), method="nearest")
        angle = np.degrees(np.arcsin(abs(np.sin(np.radians(walk.wind_direction)))))
        wanted = alpha(walk.temperature, walk.wind_speed, angle, walk.irradiance).min(axis=1)
        assert_close(factors[line], wanted)


def test_an_atlite_cutout(tmp_path):
    plain, roughness = field(), 0.1
    cutout = xr.Dataset(
        {
            "temperature": plain.temperature + 273.15,
            "wnd100m": plain.wind_speed * 1.5,  # ln(100 / 0.1) / ln(10 / 0.1)
            "roughness": xr.full_like(plain.temperature.isel(time=0, drop=True), roughness),
            "wnd_azimuth": np.radians((plain.wind_direction + 180) % 360),
            "influx_direct": plain.irradiance * 0.7,
            "influx_diffuse": plain.irradiance * 0.3,
        }
    ).assign_coords(lon=plain.x, lat=plain.y)
    cutout.to_netcdf(tmp_path / "cutout.nc")
    wanted = rated(plain)
    assert_close(rated(type("Cutout", (), {"data": cutout})()), wanted)
    assert_close(rated(tmp_path / "cutout.nc"), wanted)
    with pytest.warns(UserWarning, match="only at 100 m"):
        assert (rated(cutout.drop_vars("roughness")) >= wanted).all(axis=None)


def test_era5_west_of_greenwich():
    plain = field()
    blows_from = np.radians(plain.wind_direction)
    era5 = xr.Dataset(
        {
            "t2m": (plain.temperature + 273.15).assign_attrs(units="K"),
            "u10": (-plain.wind_speed * np.sin(blows_from)).assign_attrs(units="m s**-1"),
            "v10": (-plain.wind_speed * np.cos(blows_from)).assign_attrs(units="m s**-1"),
            "ssrd": (plain.irradiance * 3600).assign_attrs(units="J m**-2"),
        }
    )
    era5 = era5.assign_coords(x=(era5.x - 10.5) % 360).sortby("x").sortby("y", ascending=False)
    era5 = era5.rename(x="longitude", y="latitude", time="valid_time").transpose("longitude", ...)
    n = grid()
    n.buses["x"] -= 10.5
    assert_close(rated(era5, n), rated(plain))


def test_era5_sunlight_is_that_of_one_hour_whatever_the_step():
    coarse = field(time=pd.date_range(HOURS[0], periods=3, freq="3h"))
    era5 = coarse.assign(ssrd=coarse.irradiance * 3600).drop_vars("irradiance")
    assert_close(rated(era5), rated(coarse))


def test_coarser_steps_are_interpolated():
    coarse = field(time=pd.date_range(HOURS[0], periods=3, freq="3h")).drop_vars("wind_direction")
    assert_close(rated(coarse), rated(coarse.interp(time=HOURS)))


def test_missing_values_matter_only_under_a_line():
    dataset = field()
    wanted = rated(dataset)
    dataset.temperature.loc[:, 51.0, 11.0] = np.nan
    assert_close(rated(dataset), wanted)
    dataset.temperature.loc[HOURS[2], 50.5, 10.0] = np.nan
    with pytest.raises(gets.InputError, match=r"02:00:00, latitude 50.5, longitude 10 is missing"):
        rated(dataset)


@pytest.mark.parametrize(
    ("dataset", "cause"),
    [
        (field().sel(x=slice(9, 10.5)), "does not cover line 'east', 'cross'"),
        (field(time=HOURS[:3]), "does not cover the snapshots"),
        (field().rename(x="column"), "needs a dimension named 'x'"),
        (field()[["irradiance"]], "has no temperature"),
        (field().expand_dims(member=2), "also runs over 'member'"),
        (field().assign(wind_speed=field().wind_speed.assign_attrs(units="Bft")), "'Bft'"),
    ],
)
def test_bad_datasets(dataset, cause):
    with pytest.raises(gets.InputError, match=cause):
        rated(dataset)


def test_buses_without_coordinates():
    n = grid()
    n.buses.loc["c", ["x", "y"]] = 0.0
    with pytest.raises(gets.InputError, match=r"needs coordinates.*'east', 'cross'"):
        rated(field(), n)


@pytest.mark.parametrize(("step", "longitude"), [(1, 10), (3, 10), (1, 150)])
def test_era5_land_sums_sunlight_from_midnight(step, longitude, monkeypatch):
    """The value at 00 UTC is the whole of the day before."""
    monkeypatch.setattr(gridded, "_BLOCK", 500)
    hours = pd.date_range("2024-01-01 01:00", periods=48, freq="h")
    sun = 300 * np.cos((hours.hour.to_numpy() + longitude / 15 - 12) * np.pi / 12).clip(0)
    sums = (3600 * sun).reshape(2, 24).cumsum(axis=1).ravel()[step - 1 :: step]
    times = hours[step - 1 :: step]
    plain = field(time=times).assign(irradiance=("time", sun.reshape(-1, step).mean(axis=1)))
    land = plain.drop_vars("irradiance").assign(ssrd=("time", sums, {"units": "J m**-2"}))
    n = grid(times)
    wanted = rated(plain, n).copy()
    assert_close(rated(land, n), wanted)
    assert_close(rated(land.isel(time=slice(None, None, -1)), n), wanted)


def test_era5_land_that_starts_with_the_sum_of_the_day_before():
    sums = [2e7, 0, 0, 0, 0, 3600 * 50]
    dark = field().assign(irradiance=("time", [0, 0, 0, 0, 0, 50.0]))
    assert_close(rated(dark.drop_vars("irradiance").assign(ssrd=("time", sums))), rated(dark))


@pytest.mark.parametrize("sun", [np.arange(6) * 100.0, np.full(6, 500.0)])
def test_sunlight_that_only_rises_or_only_stays_could_be_either(sun):
    morning = field().assign(irradiance=("time", sun))
    era5 = morning.assign(ssrd=morning.irradiance * 3600).drop_vars("irradiance")
    with pytest.warns(UserWarning, match="too few hours"):
        assert_close(rated(era5), rated(morning))
