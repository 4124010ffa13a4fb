"""Time axes: steps, zones and typical years."""

import re
from datetime import timedelta, timezone, tzinfo
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gets._errors import InputError
from pypsa_gets._io.table.dates import DAY, TYPICAL_YEAR

# Keys of `DataFrame.attrs`.
TIMEZONE_ATTR = "timezone"
TYPICAL_ATTR = "typical_year"


def seconds(times: pd.DatetimeIndex) -> np.ndarray:
    """To the nearest second, whatever resolution pandas holds. Times with a zone count in UTC."""
    times = times if times.tz is None else times.tz_convert(None)
    return (times.to_numpy().astype("datetime64[ms]").astype(np.int64) + 500) // 1000


def from_seconds(stamps: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(stamps.astype("datetime64[s]").astype("datetime64[ns]"))


def usual_step(stamps: np.ndarray) -> int:
    """Seconds between routine rows, unmoved by gaps and by extra reports. 0 for a single row."""
    steps = np.diff(np.sort(stamps))
    steps = np.sort(steps[steps > 0])
    if not len(steps):
        return 0
    values, counts = np.unique(steps, return_counts=True)
    return int(max(values[counts.argmax()], steps[(len(steps) - 1) // 2]))


def offset_name(hours: float) -> str:
    """A fixed offset as pandas spells it, such as "UTC-06:00"."""
    return str(timezone(timedelta(hours=hours)))


def zone_named(name: Any) -> tzinfo:
    """The time zone for a name such as "Europe/Berlin", "UTC-6" or "+05:30"."""
    offset = re.fullmatch(r"(?:UTC|GMT)?\s*([+-])(\d\d?):?(\d\d)?", str(name))
    try:
        if offset:
            sign, hours, minutes = offset.groups("0")
            return timezone(int(f"{sign}1") * timedelta(hours=int(hours), minutes=int(minutes)))
        zone = pd.Timestamp("2000-01-01", tz=name).tzinfo if isinstance(name, str) else name
    except (KeyError, ValueError, OSError):
        zone = None
    if not isinstance(zone, tzinfo):
        raise InputError(f"{name!r} is no time zone. Use a name like 'Europe/Berlin' or 'UTC-6'.")
    return zone


def in_year(times: pd.DatetimeIndex, year: int = TYPICAL_YEAR) -> pd.DatetimeIndex:
    """The same days and times in a common year. 29 February becomes the 28th."""
    day = times.day_of_year.to_numpy() - 1
    day -= np.asarray(times.is_leap_year) & (day >= 59)
    start = np.datetime64(f"{year}-01-01", "s").astype(np.int64)
    return from_seconds(start + day.astype(np.int64) * DAY + seconds(times) % DAY)


def has_mixed_years(times: pd.DatetimeIndex) -> bool:
    """Whether whole months, each once, are taken from years that do not follow on."""
    stamps = np.sort(seconds(times))
    if len(stamps) < 2 or stamps[-1] - stamps[0] <= 367 * DAY:
        return False
    # A month may end with its 24:00, which is dated in the next one.
    inner = times[seconds(times) % DAY > 0]
    months, rows = np.unique(inner.year * 12 + inner.month - 1, return_counts=True)
    whole = rows.sum() * usual_step(stamps) > 300 * DAY
    return bool(whole and len(months) == len(set(months % 12)) == 12)


def as_typical_year(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Rows of mixed years in one year. NaT marks a 29 February, which has no place in it."""
    stamps = seconds(times)
    # A midnight that no row follows is the 24:00 of the day before, and moves with that day.
    closing = (stamps % DAY == 0) & ~np.isin(stamps + usual_step(stamps), stamps)
    follows = np.isin(stamps - usual_step(stamps), stamps)
    days = from_seconds(stamps - closing)
    leap_day = (days.month == 2) & (days.day == 29) & (follows | ~closing)
    return from_seconds(seconds(in_year(days)) + closing).where(~leap_day)
