"""What the files of weather services leave unsaid: units, time zones and their own quirks."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from pypsa_gets._io.clock import offset_name
from pypsa_gets._io.table.cells import Row
from pypsa_gets._io.table.dates import HOUR
from pypsa_gets._io.weather.header import Header
from pypsa_gets._io.weather.names import words
from pypsa_gets._io.weather.quantities import QUANTITIES, TEMPERATURE, WIND_SPEED

_EPW_COLUMNS = {0: "year", 1: "month", 2: "day", 3: "hour", 4: "minute"}
_EPW_COLUMNS |= dict(zip((6, 21, 20, 13), QUANTITIES, strict=True))
_EPW_WIDTH = 35


@dataclass
class Source:
    """The conventions of a file's origin."""

    timezone: str | None = None
    typical_year: bool = False
    units: dict[str, str | None] = field(default_factory=dict)  # None: the user must say
    is_lcd: bool = False
    epw_rows_per_hour: int = 0
    doubt: str = ""  # a warning, unless the user gives the unit of the wind


def epw_header(head: list[Row]) -> Header | None:
    """Names for the columns of an EnergyPlus weather file, which has none."""
    firsts = [cells[0].upper() for _, cells in head]
    if "LOCATION" not in firsts or "DATA PERIODS" not in firsts:
        return None
    labels = [_EPW_COLUMNS.get(i, "") for i in range(_EPW_WIDTH)]
    return Header([labels], firsts.index("DATA PERIODS") + 1)


def identify(head: list[Row], header: Header, where: str) -> Source:
    rows = [cells for _, cells in head]
    preamble, sample = rows[: header.start], rows[header.start :]
    labels = ["".join(words(header.name(i))) for i in range(header.width)]

    def values(label: str) -> list[str]:
        columns = [i for i, name in enumerate(labels) if name == label]
        return [cells[i] for i in columns for cells in sample if i < len(cells) and cells[i]]

    if epw_header(head):
        site = next(cells for cells in preamble if cells[0].upper() == "LOCATION")
        # Counted from the end, as the name of a place may hold a comma.
        filled = [cell for cell in site if cell]
        return Source(
            timezone=_zone(filled[-2]) if len(filled) > 4 else None,
            typical_year=bool(re.search(r"\b(TMY|IWEC|CWEC)", " ".join(site[4:6]).upper())),
            epw_rows_per_hour=int(_number([*preamble[-1], "", ""][2]) or 1),
        )
    if {"etrnwm2", "drybulbc"} <= set(labels):  # TMY3
        zones = [_zone(cells[3]) for cells in preamble if len(cells) >= 7 and cells[0].isdigit()]
        return Source(timezone=next(iter(zones), None), typical_year=True)
    if "hourlydrybulbtemperature" in labels:
        return Source(units=_lcd_units(values), is_lcd=True)

    source = Source(timezone=_stated_zone(preamble[: -len(header.rows)]))
    if "wspd" in labels and {"coco", "tsun", "wpgt"} & set(labels):  # Meteostat
        source.units = {WIND_SPEED: "km/h"}
    if {"windspeed", "feelslike"} <= set(labels):  # Visual Crossing: km/h or mph, never m/s
        source.units = {TEMPERATURE: None, WIND_SPEED: None}
    if {"temperature2m", "windspeed10m"} <= set(labels) and len(header.rows) == 1:
        source.doubt = (
            f"{where} has Open-Meteo's column names but no units. Its wind is read as m/s; if it "
            "is in km/h, Open-Meteo's default, pass units={'wind_speed': 'km/h'}."
        )
    return source


def epw_starts(hours: list[str], minutes: list[str], rows_per_hour: int) -> list[str]:
    """The time of day at which each row's interval starts. Its hour and minute give the end."""
    starts = []
    for hour, minute in zip(hours, minutes, strict=True):
        within = (_number(minute) or 60) - 60 / rows_per_hour if rows_per_hour > 1 else 0
        start = round(((_number(hour) or 0) - 1) * 60 + within)
        starts.append(f"{start // 60}:{start % 60:02}" if start >= 0 else f"hour {hour}:{minute}")
    return starts


def zone_in(labels: list[str]) -> str | None:
    """The zone that the names of the time columns state, as in "Time (UTC+1)"."""
    text = " ".join(labels).upper()
    stated = re.search(r"(?:UTC|GMT)(?:\s*([+-])\s*(\d\d?):?(\d\d)?)?", text)
    # Beside a local time of day, one in UTC says nothing about the one that is read.
    if not stated or (len(labels) > 1 and not stated[1] and "LOCAL" in text):
        return None
    sign, hours, minutes = stated.groups("")
    return _zone(f"{sign}{int(hours or 0) + int(minutes or 0) / 60}")


def _lcd_units(values: Callable[[str], list[str]]) -> dict[str, str | None]:
    """NOAA's first version is in °F and mph and its second in °C and m/s, under the same names."""
    labels = ("hourlystationpressure", "hourlyaltimetersetting", "hourlysealevelpressure")
    pressures = [p for label in labels for p in map(_number, values(label)) if p]
    station = "".join(values("station")[:1])
    if pressures:
        metric = bool(np.median(pressures) > 100)  # hPa, not inches of mercury
    elif re.fullmatch(r"[A-Z]{2}\w{9}|\w\d{9,10}", station):
        metric = station[:2].isalpha()
    else:
        return {TEMPERATURE: None, WIND_SPEED: None}
    return {TEMPERATURE: "°C" if metric else "°F", WIND_SPEED: "m/s" if metric else "mph"}


def _stated_zone(preamble: list[list[str]]) -> str | None:
    """The offset in a row of site data under its labels, as NSRDB and Open-Meteo give it."""
    for labels, cells in pairwise(preamble):
        site = dict(zip((label.lower() for label in labels), cells, strict=False))
        if (seconds := _number(site.get("utc_offset_seconds", ""))) is not None:
            return _zone(str(seconds / HOUR))
        if "time zone" in site:
            return _zone(site["time zone"])
    return None


def _zone(hours: str) -> str | None:
    number = _number(hours)
    return offset_name(number) if number is not None and abs(number) <= 14 else None


def _number(cell: str) -> float | None:
    try:
        number = float(cell.replace(",", ".").replace("−", "-"))
    except ValueError:
        return None
    return number if np.isfinite(number) else None
