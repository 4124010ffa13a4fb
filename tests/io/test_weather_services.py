"""The formats of weather services: small files written here, and real ones."""

import csv
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pypsa
import pytest

import pypsa_gets as gets

PVLIB_NAMES = ["temp_air", "wind_speed", "wind_direction", "ghi"]
NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def read(*lines):
        (tmp_path / "weather.txt").write_text("\n".join(lines), encoding="utf-8")
        return gets.read_weather(tmp_path / "weather.txt")

    return read


def assert_table(table, times, values, timezone):
    assert list(table.index) == list(pd.to_datetime(times))
    np.testing.assert_allclose(table, values, atol=1e-9)
    assert table.attrs["timezone"] == timezone


def epw(source, rows_per_hour, *rows):
    head = [f"LOCATION,Town,,XYZ,{source},1,12.9,77.6,5.5,900", *["COMMENTS 1,none"] * 6]
    lines = [*head, f"DATA PERIODS,1,{rows_per_hour},Data,Monday,1/1,12/31"]
    for when, (temperature, wind, direction, sun) in rows:
        fields = ["0"] * 30
        fields[1], fields[8], fields[15], fields[16] = temperature, sun, direction, wind
        lines.append(",".join(map(str, [when, *fields])))
    return lines


def test_epw(read):
    rows = ("2019,6,1,24,60", (21, 3, 90, 0)), ("2019,6,2,1,60", (99.9, 999, 999, 9999))
    table = read(*epw("AMY", 1, *rows))
    assert_table(
        table, ["2019-06-01 23:00", "2019-06-02 00:00"], [[21, 3, 90, 0], [NAN] * 4], "UTC+05:30"
    )
    assert not table.attrs["typical_year"]
    typical = read(*epw("IWEC Data", 1, *rows))
    assert (typical.attrs["typical_year"], typical.index[0].year) == (True, 1990)


def test_epw_with_half_hours(read):
    values = 21, 3, 90, 500
    table = read(*epw("AMY", 2, ("2019,6,1,13,30", values), ("2019,6,1,13,60", values)))
    assert_table(table, ["2019-06-01 12:00", "2019-06-01 12:30"], [values] * 2, "UTC+05:30")


@pytest.mark.parametrize("name", ["723170TYA.CSV", "703165TY.csv"])
def test_tmy3_matches_pvlib(name):
    path = Path(pvlib.__file__).parent / "data" / name
    table, (wanted, site) = gets.read_weather(path), pvlib.iotools.read_tmy3(path)
    hours = pd.date_range("1990-01-01 01:00", periods=8760, freq="h")
    assert_table(table, hours, wanted[PVLIB_NAMES], f"UTC{site['TZ']:+03.0f}:00")

    n = pypsa.Network()
    n.set_snapshots(pd.to_datetime(["2032-01-01 00:00", "2032-03-01 00:00", "2032-07-04 12:00"]))
    n.add("Bus", ["a", "b"])
    n.add("Line", "l", bus0="a", bus1="b", x=1)
    gets.add_dlr(n, table)
    rows = wanted.iloc[[8759, 59 * 24 - 1, 184 * 24 + 11]]
    amperes = gets.ampacity(rows.temp_air, rows.wind_speed, 90, rows.ghi)
    np.testing.assert_allclose(n.lines_t.s_max_pu["l"], amperes / gets.ampacity())


def test_nsrdb(read):
    table = read(
        "Source,Location ID,Time Zone,Local Time Zone,Temperature Units,Wind Speed",
        "NSRDB,7,0,-7,c,m/s",
        "Year,Month,Day,Hour,Minute,Clearsky GHI,GHI,Dew Point,Wind Speed,Temperature",
        "2020,2,29,18,30,800,410,-4,2.5,7",
    )
    assert_table(table, ["2020-02-29 18:30"], [[7, 2.5, 410]], "UTC")


def test_open_meteo(read):
    table = read(
        "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation",
        "52.5,13.4,38.0,7200,Europe/Berlin,CEST",
        "",
        "time,apparent_temperature (°F),temperature_2m (°F),wind_speed_80m (mp/h),"
        "windspeed_10m (mp/h),wind_gusts_10m (mp/h),shortwave_radiation (W/m²)",
        "2024-06-01T12:00,70,68,20,10,30,640",
    )
    assert_table(table, ["2024-06-01 12:00"], [[20, 4.4704, 640]], "UTC+02:00")


@pytest.mark.parametrize(
    ("station", "pressure", "first", "second"),
    [
        ("72000000001", "29.1", [10, 4.4704], [5, 2.2352]),
        ("7.2E+10", "29.1", [10, 4.4704], [5, 2.2352]),
        ("72000000001", "", [10, 4.4704], [5, 2.2352]),
        ("USW00000001", "985.2", [50, 10], [41, 5]),
        ("USW00000001", "", [50, 10], [41, 5]),
    ],
)
def test_lcd_in_both_unit_systems(read, station, pressure, first, second):
    rows = ["00:53:00,FM-15,50,10,270", "00:53:00,SOD  ,,,", "01:53:00,FM-15,41,5,VRB",
            "01:53:00,FM-16,42,5,VRB", "02:53:00,FM-15,120s,0,000", "23:59:00,SOM,,,"]  # fmt: skip
    table = read(
        "STATION,DATE,REPORT_TYPE,HourlyDryBulbTemperature,HourlyWindSpeed,HourlyWindDirection,"
        "HourlyStationPressure",
        *(f"{station},2022-05-01T{row},{pressure}" for row in rows),
    )
    times = [f"2022-05-01 0{hour}:53" for hour in range(3)]
    assert_table(table, times, [[*first, 270], [*second, NAN], [NAN, 0, 0]], None)


def test_services_that_do_not_state_their_units(read):
    assert read("time,temp,wspd,coco", "2024-01-01 00:00,5,36,1").wind_speed.tolist() == [10]
    with pytest.raises(gets.InputError, match="units="):
        read("datetime,temp,feelslike,windspeed", "2024-01-01T00:00,35,30,12")
    with pytest.raises(gets.InputError, match="units="):
        read("DATE,HourlyDryBulbTemperature,HourlyWindSpeed", "2024-01-01T00:00,35,12")
    with pytest.warns(UserWarning, match="km/h, Open-Meteo's default"):
        read("date,temperature_2m,wind_speed_10m", "2024-01-01T00:00,5,12")


@pytest.mark.parametrize(
    ("name", "reader", "timezone"),
    [
        ("austin_camp_mabry_amy2018.epw", pvlib.iotools.read_epw, "UTC-06:00"),
        ("nsrdb_psm3_raw.csv", pvlib.iotools.read_nsrdb_psm4, "UTC-07:00"),
    ],
)
def test_real_files_match_pvlib(shared, name, reader, timezone):
    wanted = reader(shared / "weather" / name)[0].tz_localize(None)[PVLIB_NAMES]
    assert_table(gets.read_weather(shared / "weather" / name), wanted.index, wanted, timezone)


def test_real_open_meteo(shared):
    path = shared / "weather" / "open-meteo-44.04N95.20W438m.csv"
    raw = pd.read_csv(path, skiprows=3)
    assert_table(gets.read_weather(path), raw["time"], raw.iloc[:, [1, 3, 5]], "UTC")


def test_real_dwd(shared):
    path = shared / "weather" / "dwd_poi_observations_current.csv"
    raw = pd.read_csv(path, skiprows=2, sep=";", decimal=",")[::-1]
    times = pd.to_datetime(raw["Datum"] + raw["Uhrzeit (UTC)"], format="%d.%m.%y%H:%M")
    values = raw[["Temperatur (2m)", "Windgeschwindigkeit", "Windrichtung"]] / [1, 3.6, 1]
    assert_table(gets.read_weather(path), times, values, "UTC")
    columns = {
        "time": ["Datum", "Uhrzeit (UTC)"],
        "temperature": "dry_bulb_temperature_at_2_meter_above_ground",
        "wind_speed": "Windgeschwindigkeit",
    }
    assert_table(gets.read_weather(path, columns=columns), times, values, "UTC")


@pytest.mark.parametrize("name", ["lcd_v1_3876540.csv", "LCD_USW00014939_2020.csv"])
def test_real_lcd_matches_its_columns(shared, name):
    with (shared / "weather" / name).open(encoding="utf-8") as file:
        rows = pd.DataFrame(csv.DictReader(file)).set_index("DATE")
    hourly = rows[
        [f"Hourly{part}" for part in ("DryBulbTemperature", "WindSpeed", "WindDirection")]
    ]
    raw = (
        hourly.apply(pd.to_numeric, errors="coerce")
        .replace(999, NAN)
        .dropna(how="all")
        .groupby("DATE")
        .first()
    )
    if name.startswith("lcd_v1"):
        raw = (raw - [32, 0, 0]) * [1 / 1.8, 1609.344 / 3600, 1]
    assert_table(gets.read_weather(shared / "weather" / name), raw.index, raw, None)


@pytest.mark.parametrize("name", ["lcd_v1_3876540.csv", "LCD_USW00014939_2020.csv"])
def test_real_lcd_matches_the_airport_reports_in_its_remarks(shared, name):
    """Each METAR has the wind in knots and tenths of °C, whichever units the columns are in."""
    table = gets.read_weather(shared / "weather" / name)
    reports = {}
    with (shared / "weather" / name).open(encoding="utf-8") as file:
        for row in csv.reader(file):
            found = re.search(
                r" METAR .* (\d{3}|VRB)(\d\d)(G\d+)?KT.* T([01])(\d{3})[01]", " ".join(row)
            )
            if found:
                celsius = int(found[5]) / 10 * (-1) ** int(found[4])
                reports.setdefault(pd.Timestamp(row[1]), [celsius, int(found[2]) * 0.5144])
    assert len(reports) > 1000
    read = table.loc[list(reports), ["temperature", "wind_speed"]]
    errors = np.abs(read - np.array(list(reports.values())))
    assert errors.wind_speed.max() < 0.25  # half a mile an hour
    assert errors.temperature.max() < 0.56  # one degree Fahrenheit
