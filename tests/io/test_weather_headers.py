"""Units in legends, days of the year, and header rows that hold numbers."""

import pandas as pd
import pytest

import pypsa_gets as gets

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TABLE = "time,T2M,WS10M,ALLSKY_SFC_SW_DWN\n2021-06-01 12:00,50,18,1.8\n2021-06-01 12:30,50,18,1.8\n"
HEIGHTS = "2015-03-01 00:00,1,2,3,4,90\n2015-03-01 01:00,1,2,3,4,90\n"
NAMES = "variable_name,temperature,wind_speed,temperature,wind_speed,wind_direction\n"


@pytest.fixture
def read(tmp_path):
    def read(text, **arguments):
        (tmp_path / "w.csv").write_text(text, encoding="utf-8")
        return gets.read_weather(tmp_path / "w.csv", **arguments)

    return read


@pytest.mark.parametrize(
    ("legend", "values"),
    [
        ("T2M  Air at 2 Meters (C)\nALLSKY_SFC_SW_DWN  Sunlight, all sky (MJ/hr)\n", [50, 18, 500]),
        (
            "# T2M: air [°F]\n# WS10M: wind [km/h]\n# ALLSKY_SFC_SW_DWN: sun [MJ/m^2]\n",
            [10, 5, 1000],
        ),
        ("Units: T2M in °F; WS10M in km/h; ALLSKY_SFC_SW_DWN in kW/m2\n", [10, 5, 1800]),
        ("Temperature unit: Fahrenheit\nWind speed in km/h\n", [10, 5, 1.8]),
        ("ALLSKY_SFC_SW_DWN  Sunlight (kW-hr/m^2/day)\n", [50, 18, 75]),
    ],
)
def test_units_in_a_legend(read, legend, values):
    for text in (legend + TABLE, TABLE + legend):
        assert read(text).iloc[0].tolist() == pytest.approx(values)


@pytest.mark.parametrize(
    ("legend", "cause"),
    [
        ("# WS10M : Mean wind (in 0.1 m/s)\n", "describes column 'WS10M'"),
        ("ALLSKY_SFC_SW_DWN  Sunlight (Btu/ft^2)\n", "Btu.*not known"),
        ("T2M (K)\nT2M (°F)\n", "units 'K', '°F'"),
        ("All energies are in MJ/m2\n", "mentions 'MJ/m'"),
    ],
)
def test_a_legend_that_is_not_understood(read, legend, cause):
    with pytest.raises(gets.InputError, match=cause):
        read(legend + TABLE)
    units = {"temperature": "°C", "wind_speed": "m/s", "irradiance": "W/m²"}
    assert read(legend + TABLE, units=units).iloc[0].tolist() == [50, 18, 1.8]


@pytest.mark.parametrize(
    ("names", "spelling", "time"),
    [
        ("Year,DOY,MST", "%Y,%j,%H%M", None),
        ("Year,DOY,MST", "%Y,%j,%H%M", ["Year", "DOY", "MST"]),
        ("Year,DOY,Logger", "%Y,%j,%H:%M", "Year,DOY,Logger"),
        ("Julian day,Year,Hour,Minute", "%j,%Y,%H,%M", None),
        ("Year,Day,HrMn", "%Y,%j,%H%M", None),
        ("Year,Month,Day,DOY,Time", "%Y,%m,%d,%j,%H:%M", None),
        ("Time", "%Y-%jT%H:%M", None),
    ],
)
def test_days_of_the_year(read, names, spelling, time):
    times = pd.date_range("2020-12-31 22:30", periods=5, freq="30min")  # from day 366
    rows = "".join(f"{stamp:{spelling}},15.5,2.5\n" for stamp in times)
    table = read(f"{names},temperature,wind_speed\n{rows}", columns={"time": time} if time else {})
    assert list(table.index) == list(times)


def test_a_day_with_a_fraction(read):
    table = read("Year,DOY,temperature,wind_speed\n2018,32.5,1,2\n2018,32.54167,1,2\n")
    assert list(table.index) == list(pd.date_range("2018-02-01 12:00", periods=2, freq="h"))


@pytest.mark.parametrize(
    ("names", "row", "cause"),
    [
        ("Year,DOY,Hour", "2019,366,5", "line 2: year 2019 has no day 366"),
        ("Year,Day,Hour", "2019,12,5", "no months"),
        ("DOY,Hour", "12,5", "no year"),
    ],
)
def test_unclear_days_of_the_year(read, names, row, cause):
    with pytest.raises(gets.InputError, match=cause):
        read(f"{names},temperature,wind_speed\n{row},1,2\n")


@pytest.mark.parametrize(
    ("below", "columns"),
    [
        ("height,10,80,2,10,10\n", {}),
        (",10 m,80 m,2 m,10 m,10 m\n", {}),
        ("Height (m),10,80,2,10,10\nunit,°C,m/s,°C,m/s,deg\n", {}),
        ("unit,°C,m/s,°C,m/s,deg\nheight,10,80,2,10,10\n", {}),
        ("sensor,7,8,9,11,10\n", {"temperature": 3, "wind_speed": "4"}),
        (",10,80,2,10,10\ntime,,,,,\n", {"temperature": 3, "wind_speed": 4}),
    ],
)
def test_further_header_rows(read, below, columns):
    """The 10 under the direction is a height, and not the unit "tens of degrees"."""
    assert read(NAMES + below + HEIGHTS, columns=columns).to_numpy().tolist() == [[3, 4, 90]] * 2


def test_a_first_reading_without_a_time_is_no_header(read):
    with pytest.raises(gets.InputError, match="line 2: the time is missing"):
        read("time,temperature,wind_speed\n,2,10\n2015-03-01 01:00,1,2\n")


def test_readings_that_name_their_sensor_are_no_header(read):
    rows = "".join(f"sensor A,2020,1,5,{hour},3,2\n" for hour in range(3))
    assert len(read("id,year,month,day,hour,temperature,wind_speed\n" + rows)) == 3


def test_a_campbell_logger(read):
    head = '"TOA5","Mast","CR1000","4711"\n"TIMESTAMP","RECORD","AirTC","WS_ms"\n'
    rows = '"TS","RN","Deg C","meters/second"\n"","","Avg","Avg"\n"2020-01-05 00:10:00",0,3.5,2\n'
    assert read(head + rows, columns={"temperature": "AirTC"}).iloc[0].tolist() == [3.5, 2]
