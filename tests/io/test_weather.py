"""Plain tables, as people and spreadsheets save them."""

import re
import zipfile
from datetime import time

import numpy as np
import openpyxl
import pandas as pd
import pytest

import pypsa_gets as gets

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TIMES = pd.date_range("2024-03-12 22:00", periods=4, freq="h")
CLEAN = pd.DataFrame(
    {
        "temperature": [-3.5, 0.0, 12.25, 20.0],
        "wind_speed": [0.0, 2.5, 5.0, 10.0],
        "wind_direction": [0.0, 90.0, 202.5, 315.0],
        "irradiance": [0.0, 99.0, 999.0, 1050.5],
    },
    TIMES.rename("time"),
)
TEXT = CLEAN.to_csv()
HEADER, ROWS = TEXT.split("\n", 1)
GERMAN = CLEAN.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M")


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **arguments):
        (tmp_path / "w.csv").write_bytes(text.encode(encoding))
        return gets.read_weather(tmp_path / "w.csv", **arguments)

    return read


def assert_clean(table, wanted=CLEAN):
    assert list(table.index) == list(wanted.index)
    assert list(table) == list(wanted)
    np.testing.assert_allclose(table, wanted, atol=1e-9)


def with_times(names, spell):
    rows = [
        f"{spell(t)},{row.split(',', 1)[1]}"
        for t, row in zip(TIMES, ROWS.split("\n"), strict=False)
    ]
    return "\n".join([HEADER.replace("time", names), *rows])


def in_units(header, temperature, wind_speed):
    table = CLEAN.assign(
        temperature=temperature(CLEAN.temperature), wind_speed=wind_speed * CLEAN.wind_speed
    )
    return header + "\n" + table.to_csv(header=False)


FAHRENHEIT_MPH = (lambda c: c * 1.8 + 32, 3600 / 1609.344)
LAYOUTS = {
    "clean": TEXT,
    "tabs": TEXT.replace(",", "\t"),
    "bars": TEXT.replace(",", " | "),
    "spaces": CLEAN.to_csv(sep=" ", date_format="%Y-%m-%dT%H:%M").replace(" ", "   "),
    "decimal commas": GERMAN,
    "quoted decimal commas": CLEAN.to_csv(decimal=","),
    "thousands commas": TEXT.replace("1050.5", '"1,050.5"'),
    "thousands points": GERMAN.replace("1050,5", "1.050,5"),
    "thousands spaces": GERMAN.replace("1050,5", "1\xa0050,5"),
    "minus sign": TEXT.replace("-3.5", "−3.5"),
    "brackets": TEXT.replace("-3.5", "(3.5)"),
    "titles": "sep=,\nWeather at the mast\nDate,2024-04-01\nTemperature,at 2 m\n\n" + TEXT,
    "comments": "# made, by, hand\n# " + TEXT + "# 2024, end\n",
    "totals and notes": TEXT + ",,,,\nTotal,28.75,17.5,607.5,2148.5\nSource: mast 4, 2024\n",
    "two files joined": TEXT + TEXT,
    "newest first": CLEAN[::-1].to_csv(),
    "time last": CLEAN.reset_index().iloc[:, ::-1].to_csv(index=False),
    "unnamed index": CLEAN.rename_axis(None).to_csv(),
    "row numbers": CLEAN.reset_index().to_csv(),
    "other columns": CLEAN.assign(wind_gust=30, dew_point_temperature=1, dni=5).to_csv(),
    "compass": TEXT.replace("202.5", "SSW").replace("315.0", "NW"),
    "pvlib": "Timestamp,temp_air,wind_speed,wind_direction,ghi\n" + ROWS,
    "words": "Date/Time,Air Temperature,WindSpeed,Wind dir.,Solar radiation\n" + ROWS,
    "German": "Zeit,Lufttemperatur [°C],Windgeschwindigkeit in m/s,Windrichtung,Globalstrahlung\n"
    + ROWS,
    "US units": in_units("time,Temp (°F),Wind (mph),Wind (°),GHI (W/m^2)", *FAHRENHEIT_MPH),
    "suffixes": in_units("time,temp_f,wind_speed_mph,wind_dir_deg,ghi_w_m2", *FAHRENHEIT_MPH),
    "kelvin": in_units("t,T2M [K],WS10M (km/h),WD10M,G(h)", lambda c: c + 273.15, 3.6),
    "row of units": in_units(HEADER + "\n,deg F,mph,deg,W/m2", *FAHRENHEIT_MPH),
    "units above": in_units(",°C,knots,°,W/m²\n\n" + HEADER, lambda c: c, 3600 / 1852),
    "units in cells": re.sub(
        r"(:00,[^,]+,)([^,]+)", lambda m: f"{m[1]}{float(m[2]) * 3.6} km/h", TEXT
    ),
}
SPELLINGS = [
    "%Y-%m-%dT%H:%M",
    "%Y-%m-%dT%H:%M:%S.000Z",
    "%Y/%m/%d %H:%M",
    "%d/%m/%Y %H:%M",
    "%d.%m.%y %H:%M",
    "%m/%d/%Y %I:%M:%S %p",
    "%m/%d/%y %I %p",
    "%d %b %Y %H:%M",
    "%d-%b-%y %H:%M",
    '"%a, %B %d, %Y %H:%M"',
    "%Y%m%d%H",
    "%Y%m%d:%H%M",
    "%Y-%m-%d %H",
    "%Y年%m月%d日 %H:%M",
]
SPLIT_TIMES = {
    "Date,Time": lambda t: f"{t:%Y-%m-%d},{t.hour}:00",
    "Date,Heure": lambda t: f"{t:%d/%m/%Y,%Hh%M}",
    "Time,Date": lambda t: f"{t:%I:%M %p},{t:%Y%m%d}",
    "date,hour": lambda t: f"{t:%Y-%m-%d},{t.hour}",
    "date,hour ending": lambda t: f"{t:%Y-%m-%d},{t.hour + 1}",
    "date,time": lambda t: f"{t:%Y-%m-%d},{t:%H%M}",
    "Datum,Uhrzeit": lambda t: f"{t:%d.%m.%Y},{t:%H:%M}" if t.hour % 22 == 0 else f",{t:%H:%M}",
    "YEAR,MO,DY,HR": lambda t: f"{t:%Y,%m,%d,%H}",
    "date,timestamp": lambda t: f"{t:%Y-%m-%d},{t}",
    "datetime": lambda t: "2024-03-12 24:00" if t.hour == 0 else t,
    "time": lambda t: f"{(t - pd.Timestamp('1899-12-30')) / pd.Timedelta(days=1):.5f}",
    "timestamp": lambda t: int(t.timestamp()),
    "Day,Time [local time]": lambda t: f"{t:%Y-%m-%d,%H:%M}-{t.hour + 1:02}:00",
    "period": lambda t: f"{t:%d.%m.%Y %H:%M} - {t + pd.Timedelta(hours=1):%d.%m.%Y %H:%M}",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(read, layout):
    assert_clean(read(LAYOUTS[layout]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(read, encoding):
    assert_clean(read(LAYOUTS["US units"].replace("\n", "\r\n"), encoding))


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_date_spellings(read, spelling):
    assert_clean(read(with_times("time", lambda t: t.strftime(spelling))))


@pytest.mark.parametrize("names", SPLIT_TIMES)
def test_times_in_parts_or_as_numbers(read, names):
    assert_clean(read(with_times(names, SPLIT_TIMES[names])))


def test_day_and_month_are_not_guessed_in_silence(read):
    text = "time,temperature,wind_speed\n01/02/2024 22:00,1,1\n01/02/2024 23:00,1,1\n"
    with pytest.raises(gets.InputError, match=r"line 2.*'01/02/2024' is ambiguous.*dayfirst"):
        read(text)
    assert read(text, dayfirst=True).index[0].month == 2
    assert read(text, dayfirst=False).index[0].month == 1
    assert read(text.replace("time", "time (DD/MM/YYYY)")).index[0].month == 2
    with pytest.warns(UserWarning, match="read as 2024-02-01"):
        assert read(text + "02/02/2024 00:00,1,1").index[0].month == 2


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["850", '"1,050"'], [850, 1050]),
        (["850", "1.050"], [850, 1050]),
        (["850.125", "1.050"], [850.125, 1.05]),
        (['"850,5"', '"1,050"'], [850.5, 1.05]),
        (["-2", '"9,999"'], [0, np.nan]),
    ],
)
def test_a_mark_before_three_digits(read, cells, values):
    rows = [f"{t},1,1,{cell}" for t, cell in zip(TIMES, cells, strict=False)]
    table = read("\n".join(["time,temperature,wind_speed,irradiance", *rows]))
    np.testing.assert_array_equal(table.irradiance, values)


@pytest.mark.parametrize(
    "code", ["", "n/a", "---", "#DIV/0!", "M", "-99", "-999.0", "999.9", "9999", "-9900"]
)
def test_missing_values_never_become_numbers(read, code):
    table = read(TEXT.replace("0.0,2.5,90.0,99.0", ",".join([code] * 4)))
    assert_clean(table, CLEAN.drop(TIMES[1]).reindex(TIMES))


def test_codes_that_are_real_values_elsewhere(read):
    table = read(
        f"time,temp (F),wind,direction\n{TIMES[0]},99.9,99.9,99\n{TIMES[1]},-1,1,999",
        missing_values=[-1],
        units={"wind_speed": "m/s"},
    )
    np.testing.assert_allclose(table, [[37.7222, np.nan, 99], [np.nan, 1, np.nan]], atol=1e-3)


def test_energy_is_spread_over_its_step(read):
    rows = "\n".join(f"2024-06-01 12:{minute}0,1,1,36" for minute in range(3))
    assert read("time,temp,wind,radiation (J/cm²)\n" + rows).irradiance.tolist() == [600] * 3


def test_columns_and_units_settle_the_rest(read):
    text = in_units("when,a,b (Bft?),c,d", *FAHRENHEIT_MPH)
    columns = dict(zip(["time", *CLEAN], ["when", "a", "b", "c", "d"], strict=True))
    units = {"temperature": "degF", "wind_speed": "mph"}
    assert_clean(read(text, columns=columns, units=units))
    assert_clean(read(text, columns={v: k for k, v in columns.items()}, units=units))
    assert_clean(read(ROWS, columns={role: i for i, role in enumerate(columns)}))
    assert_clean(read(TEXT, columns={"wind_speed": None}), CLEAN.drop(columns="wind_speed"))
    with pytest.raises(gets.InputError, match=r"unit 'Bft\?'.*units="):
        read(text, columns=columns, units={"temperature": "F"})


def test_what_is_left_out_is_said(read):
    with pytest.warns(UserWarning, match="no column that is clearly the wind_speed"):
        assert list(read(CLEAN[["temperature"]].to_csv())) == ["temperature"]
    with pytest.warns(UserWarning, match="irradiance. Perhaps it is 'direct_radiation'"):
        read(TEXT.replace("irradiance", "direct_radiation"))
    with pytest.warns(UserWarning, match="well above the height"):
        read(TEXT.replace("wind_speed", "wind_speed_100m"))
    with pytest.warns(UserWarning, match="second table starts at line 7"):
        assert_clean(read(TEXT + "\ntime,temperature_max\n2024-03-12,30\n"))


@pytest.mark.parametrize(
    ("label", "zone"), [("time", None), ("time_utc", "UTC"), ("Time (GMT-3:30)", "UTC-03:30")]
)
def test_a_zone_in_the_header_is_noted(read, label, zone):
    table = read(TEXT.replace("time", label))
    assert_clean(table)
    assert table.attrs["timezone"] == zone


def test_of_two_clocks_one_is_read_and_named(read):
    text = with_times("time,time_utc", lambda t: f"{t},{t - pd.Timedelta(hours=1)}")
    with pytest.warns(UserWarning, match="'time', 'time_utc', and the first is read"):
        local = read(text)
    assert_clean(local)
    assert local.attrs["timezone"] is None
    utc = read(text, columns={"time": "time_utc"})
    assert_clean(utc.shift(freq="h"))
    assert utc.attrs["timezone"] == "UTC"


@pytest.mark.parametrize(
    ("header", "row", "quantity", "unit"),
    [
        ("temp (F),wind,ghi", "40,5,500", "wind_speed", "mph"),
        ("temp,wind (mph),ghi", "40,5,500", "temperature", "F"),
        ("temp,wind,ghi", "10,14,500", "wind_speed", "km/h"),
        ("temp,wind,ghi", "10,5,0.5", "irradiance", "kW/m2"),
    ],
)
def test_an_unstated_unit_that_looks_wrong_is_questioned(read, header, row, quantity, unit):
    week = pd.date_range("2024-01-01", periods=168, freq="h")
    text = "\n".join([f"time,{header}", *(f"{t},{row}" for t in week)])
    with pytest.warns(UserWarning, match=f"states no unit for the {quantity}"):
        assumed = read(text)
    assert (read(text, units={quantity: unit})[quantity] != assumed[quantity]).all()


def test_summer_time(read):
    local = pd.date_range("2024-10-27 01:00", periods=4, freq="h", tz="Europe/Berlin")
    in_utc = CLEAN.set_axis(local.tz_convert(None))
    for zone in ("%z", " %Z"):
        with pytest.warns(UserWarning, match="moved to UTC"):
            table = read(CLEAN.set_axis(local).to_csv(date_format=f"%Y-%m-%d %H:%M{zone}"))
        assert_clean(table, in_utc)
    naive = CLEAN.set_axis(local.tz_localize(None))
    for text in (naive.to_csv(), naive[::-1].to_csv()):
        with pytest.warns(UserWarning, match="moved to UTC"):
            table = read(text, timezone="Europe/Berlin")
        assert_clean(table, in_utc)
        assert table.attrs["timezone"] == "UTC"
    with pytest.warns(UserWarning, match="summer time ends"):
        assert_clean(read(naive.to_csv()), naive.iloc[[0, 1, 3]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        (HEADER, "no rows of data"),
        ("Dear colleague,\nhere is the weather.", "no table of weather"),
        (in_units(HEADER, lambda c: c + 273.15, 1), "line 2.*kelvin.*units="),
        (in_units(HEADER, *FAHRENHEIT_MPH), "line 5.*Fahrenheit"),
        (TEXT.replace(",2.5,", ",-2.5,"), "line 3.*wind_speed of -2.5"),
        (TEXT.replace("12.25", "about 12"), "line 4.*'about 12' is not a number"),
        (TEXT.replace("12.25", "12,25"), "line 4 has 6 fields"),
        (TEXT.replace("12.25", '"12.25'), "line 4.*quotation mark"),
        (TEXT.replace("03-13 00", "02-31 00"), "line 4.*'2024-02-31' is not a date"),
        (TEXT.replace("03-13 00", "03-13 25"), "line 4.*not a valid time"),
        (TEXT.replace("2024-03-13 00:00:00", ""), "line 4.*time is missing"),
        (TEXT.replace("2024-03-13 00:00:00", "noon"), "line 4.*'noon' is not a date"),
        (TEXT.replace("03-13 00", "03-13 01"), "line 5 repeats the time .* of line 4"),
        (TEXT.replace("23:00:00", "23:00:00+01:00"), "no offset from UTC"),
        (TEXT.replace("temperature", "theta"), "clearly the temperature.*'theta'.*columns="),
        (TEXT.replace("wind_speed", "wind_speed (0.1 m/s)"), "Perhaps it is 'wind_speed"),
        (TEXT.replace("wind_direction", "temp"), "several columns.*'temperature', 'temp'"),
        (HEADER + "\n,°C,Bft,°,W/m²\n" + ROWS, "unit 'Bft'"),
        ("Wind and gusts in knots\n" + TEXT, "mentions 'knots'"),
        (TEXT + "Note: wind in km/h", "mentions 'km/h'"),
        (LAYOUTS["spaces"].replace("12.25", "     "), "line 4 has 4 fields.*Spaces separate"),
        (CLEAN.assign(temperature=np.nan).to_csv(), "'temperature' has no values"),
        (CLEAN.to_csv(index=False), "no column of dates"),
        (with_times("hour", lambda t: t.hour), "hours but no dates"),
        (CLEAN.assign(station=list("aabb")).to_csv(), "mixes the stations 'a', 'b'"),
    ],
    ids=lambda value: value[:25],
)
def test_bad_files_are_refused_by_cause(read, text, cause):
    with pytest.raises(gets.InputError, match=cause):
        read(text)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"columns": {"temperature": "T"}}, "no column 'T'"),
        ({"columns": {"humidity": "rh"}}, "key 'humidity'"),
        ({"units": {"wind_speed": "furlongs"}}, "no unit of wind_speed"),
        ({"timezone": "Atlantis"}, "no time zone"),
        ({"sheet": "Data"}, "no sheet 'Data'"),
    ],
)
def test_bad_arguments(read, arguments, cause):
    with pytest.raises(gets.InputError, match=cause):
        read(TEXT, **arguments)


def test_damaged_files_raise_only_input_errors(read, recwarn):
    rng, refused = np.random.default_rng(0), 0
    texts = [*LAYOUTS.values(), *(with_times(*item) for item in SPLIT_TIMES.items())]
    for _ in range(150):
        text = texts[rng.integers(len(texts))]
        at = rng.integers(len(text))
        try:
            read(
                text[:at]
                + "".join(rng.choice(list(',;:"\n-.e 09/'), 2))
                + text[at + rng.integers(9) :]
            )
        except gets.InputError:
            refused += 1
    assert 25 < refused < 150


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "w.xlsx"
    book.active.append(["Notes", "none"])
    sheet = book.create_sheet("Mast")
    for row in (["Weather"], [], [None, "Date", "Time", *CLEAN]):
        sheet.append(row)
    for stamp, values in CLEAN.iterrows():
        sheet.append([None, stamp.date(), time(stamp.hour), *values])
    sheet["D4"] = "-3,5"
    book.save(path)
    assert_clean(gets.read_weather(path))

    book.copy_worksheet(sheet)["D4"] = "frost"
    book.save(path)
    with pytest.raises(gets.InputError, match=r"'Mast', 'Mast Copy'\. Choose one with sheet="):
        gets.read_weather(path)
    assert_clean(gets.read_weather(path, sheet="Mast"))
    with pytest.raises(gets.InputError, match=r"sheet 'Mast Copy', row 4.*'frost'"):
        gets.read_weather(path, sheet="Mast Copy")

    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(gets.InputError, match="damaged"):
        gets.read_weather(path)


def test_size_limits(read, tmp_path, monkeypatch):
    monkeypatch.setattr("pypsa_gets._io.weather.read.MAX_BYTES", 1000)
    with pytest.raises(gets.InputError, match="larger than the limit"):
        read(TEXT * 10)
    with zipfile.ZipFile(tmp_path / "w.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", " " * 5000)
    with pytest.raises(gets.InputError, match="unpacks to more"):
        gets.read_weather(tmp_path / "w.xlsx")
