"""Matching weather to snapshots."""

import numpy as np
import pandas as pd
import pytest
from oracles import rating as reference
from oracles.rating import HOURS, alpha, assert_close, expected, grid, weather

import pypsa_gets as gets

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TWO_DAYS = pd.date_range("2024-06-30", periods=48, freq="h")


def rated(table, snapshots=HOURS, **arguments):
    n = None if snapshots is HOURS else grid(snapshots)
    return reference.rated(table, n, lines="north", **arguments)["north"]


@pytest.mark.parametrize("unit", ["s", "ns"])
def test_rows_are_matched_by_time_not_by_order(unit):
    table = weather(TWO_DAYS.as_unit(unit))
    shuffled = pd.concat([table, table[20:30]]).sample(frac=1, random_state=0)
    assert_close(rated(shuffled), expected(table.loc[HOURS]))


def test_times_as_text_or_in_a_column():
    table = weather(TWO_DAYS)
    for form in (table.set_axis(TWO_DAYS.astype(str)), table.reset_index(), table.to_period("h")):
        assert_close(rated(form), expected(table.loc[HOURS]))


def test_coarser_weather_is_interpolated_and_its_last_row_lasts_a_step():
    table = pd.DataFrame({"temperature": [10, 16], "wind_speed": [1, 4]}, HOURS[::3])
    assert_close(rated(table), alpha([10, 12, 14, 16, 16, 16], [1, 2, 3, 4, 4, 4]))


def test_daily_weather_for_hourly_snapshots_is_warned_of():
    with pytest.warns(UserWarning, match="only every 24 h"):
        rated(weather(pd.date_range("2024-07-01", periods=3)))


def test_direction_is_interpolated_across_north():
    table = pd.DataFrame({"wind_speed": 5, "wind_direction": [330, 50]}, HOURS[[0, 2]])
    assert_close(rated(table, HOURS[:3]), alpha(40, 5, [30, 10, 50]))


@pytest.mark.parametrize(("within", "reduce"), [("start", "first"), ("mean",) * 2, ("min",) * 2])
def test_finer_weather(within, reduce):
    table = weather(pd.date_range(HOURS[0], periods=60, freq="10min"))
    wanted = pd.Series(expected(table), table.index).resample("h").agg(reduce)[:6]
    assert_close(rated(table, within_snapshot=within), wanted)


def test_a_snapshot_does_not_last_through_skipped_time():
    table, apart = weather(TWO_DAYS), TWO_DAYS[[0, 1, 30, 31]]
    assert_close(rated(table, apart, within_snapshot="min"), expected(table.loc[apart]))


def test_reports_off_the_hour():
    table = pd.DataFrame({"temperature": np.arange(6.0)}, HOURS + pd.Timedelta("45min"))
    assert_close(rated(table), alpha([0, 0.25, 1.25, 2.25, 3.25, 4.25]))


@pytest.mark.parametrize(
    "holed", [lambda t, rows: t.drop(rows), lambda t, rows: t.drop(rows).reindex(t.index)]
)
def test_short_gaps_are_filled_and_long_ones_refused(holed):
    table = weather(TWO_DAYS)
    short = holed(table, HOURS[1:4])
    with pytest.warns(UserWarning, match=r"gaps.*3 h between 2024-07-01 00:00") as caught:
        filled = rated(short)
    assert caught.pop(UserWarning).filename == reference.__file__  # the caller, not the package
    assert_close(filled, expected(short.reindex(HOURS).interpolate()))
    with pytest.raises(gets.InputError, match=r"gap of 4 h between 2024-07-01 00:00.*max_gap"):
        rated(holed(table, HOURS[1:5]))
    with pytest.warns(UserWarning, match="gaps"):
        rated(holed(table, HOURS[1:5]), max_gap="4h")
    assert_close(rated(holed(table, TWO_DAYS[2:20])), expected(table.loc[HOURS]))


def test_a_gap_at_the_edge_takes_the_nearest_value():
    table = pd.DataFrame({"temperature": [np.nan, 5, 6, 7, 8, np.nan]}, HOURS)
    with pytest.warns(UserWarning, match="gaps"):
        assert_close(rated(table), alpha([5, 5, 6, 7, 8, 8]))


@pytest.mark.parametrize(
    "index", [HOURS[1:], HOURS[:-1], HOURS[:1], HOURS - pd.Timedelta(days=366)]
)
def test_weather_that_does_not_cover_the_snapshots(index):
    with pytest.raises(gets.InputError, match="does not cover the snapshots: it runs from"):
        rated(weather(index))


def test_two_values_for_one_time():
    with pytest.raises(gets.InputError, match="two values for 2024-07-01 02:00"):
        rated(pd.concat([weather(), weather(HOURS[2:3], seed=1)]))


def test_time_zones():
    utc = weather(TWO_DAYS.tz_localize("UTC"))
    berlin = utc.tz_convert("Europe/Berlin")
    assert_close(rated(utc), expected(utc[24:30]))
    with pytest.warns(UserWarning, match="taken as UTC"):
        assert_close(rated(berlin), expected(utc[24:30]))
    assert_close(rated(utc, snapshot_timezone="Europe/Berlin"), expected(utc[22:28]))
    assert_close(rated(berlin, snapshot_timezone="UTC-6"), expected(utc[30:36]))
    with pytest.raises(gets.InputError, match="has no time zone"):
        rated(weather(), snapshot_timezone="UTC")


def test_a_file_keeps_its_clock_unless_the_snapshots_have_a_zone():
    table = weather(TWO_DAYS)
    table.attrs["timezone"] = "UTC-06:00"
    assert_close(rated(table), expected(table[24:30]))
    assert_close(rated(table, snapshot_timezone="UTC"), expected(table[18:24]))


def test_the_night_when_summer_time_ends():
    table = weather(pd.date_range("2024-10-27", periods=6, freq="h", tz="Europe/Berlin"))
    assert_close(
        rated(table, table.index.tz_convert(None), snapshot_timezone="UTC"), expected(table)
    )
    local = table.index.tz_localize(None).unique()
    wanted = expected(table)[[0, 1, 2, 4, 5]]
    assert_close(rated(table, local, snapshot_timezone="Europe/Berlin"), wanted)


@pytest.mark.parametrize("year", [2023, 2020])
def test_any_year_serves_as_a_typical_one_on_request(year):
    table = weather(pd.date_range(f"{year}", f"{year + 1}", freq="h"))
    snapshots = pd.to_datetime(
        ["2031-12-31 23:00", "2032-01-01 00:00", "2032-02-29 12:00", "2032-03-01 00:00"]
    )
    same = [f"{year}-{day}" for day in ("12-31 23:00", "01-01 00:00", "02-28 12:00", "03-01 00:00")]
    assert_close(rated(table, snapshots, typical_year=True), expected(table.loc[same]))
    with pytest.raises(gets.InputError, match="typical_year=True"):
        rated(table, snapshots)
    with pytest.raises(gets.InputError, match="does not cover"):
        rated(table[:2000], HOURS, typical_year=True)


def test_months_of_mixed_years_are_a_typical_year():
    hours = pd.date_range("2023", periods=8760, freq="h")
    parts = {"month": hours.month, "day": hours.day, "hour": hours.hour}
    mixed = pd.to_datetime(pd.DataFrame({"year": 1980 + hours.month * 8 % 13, **parts}))
    table = weather(pd.DatetimeIndex(mixed))
    assert_close(rated(table, hours), expected(table))


def test_investment_periods():
    periods = pd.MultiIndex.from_product([[2030, 2040], HOURS])
    assert_close(rated(weather(), periods), np.tile(expected(weather()), 2))
    assert_close(rated(weather(periods)[::-1], periods), expected(weather(periods)))
    numbered = pd.MultiIndex.from_product([[2030, 2040], range(6)])
    assert_close(rated(weather(), numbered), np.tile(expected(weather()), 2))


def test_snapshots_that_are_not_times():
    assert_close(rated(weather(), range(1, 7)), expected(weather()))
    assert_close(rated(weather(range(6)), range(1, 7)), expected(weather()))
    assert_close(rated(weather(range(6)), [4, 2]), expected(weather())[[4, 2]])
    assert_close(rated(weather(range(6))), expected(weather()))
    assert_close(rated(weather()[:1], None), expected(weather()[:1]))
    assert_close(rated(weather().iloc[2], None), expected(weather())[2])
    with pytest.raises(gets.InputError, match=r"6 rows.*'now'.*n.set_snapshots\(weather.index\)"):
        rated(weather(), None)
    with pytest.raises(gets.InputError, match="snapshot 1 is missing"):
        rated(pd.DataFrame({"temperature": [1, np.nan, 3]}), range(3))
