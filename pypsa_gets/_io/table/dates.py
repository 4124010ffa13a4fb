"""Cells as times, however they are spelled."""

import re
import unicodedata
from calendar import isleap
from collections.abc import Callable
from datetime import date, datetime
from typing import NamedTuple

import numpy as np
from dateutil import parser

from pypsa_gets._errors import InputError

Place = Callable[[int], str]
Warn = Callable[[str], None]

HOUR = 3_600  # seconds, the unit of every time axis here
DAY = 24 * HOUR
TYPICAL_YEAR = 1990  # the year that a typical year is dated in; any without 29 February would do

_EPOCH = date(1970, 1, 1).toordinal()
_SERIAL_EPOCH = 25_569  # 1970-01-01 as spreadsheets count days
_YEARS = range(1800, 2262)
# Hours ahead of UTC. Abbreviations with several meanings, such as CST and IST, are left out.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2, "eest": 3}
_ZONES |= {"edt": -4, "est": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8}
_ZONE = rf"\s*(?P<zone>(?:utc|gmt)?\s*[+-]\d\d?(?::?\d\d)?(?: utc)?|{'|'.join(_ZONES)})?"
_CLOCK = (
    r"(?P<h>\d\d?)(?:[:h](?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?|(?=\s*[ap]\.?m))"
    r"\s*(?:(?P<half>[ap])\.?m\.?|uhr)?"
)
_STAMP = re.compile(rf"(?:(?P<date>.*?)(?:(?<=\d)[t_]|[\s,]+))?{_CLOCK}{_ZONE}")
_COMPACT = re.compile(
    rf"(?P<date>(?:19|20|21)\d{{6}})(?:[t :_]?(?P<h>\d\d)(?P<m>\d\d)?(?P<s>\d\d)?)?{_ZONE}"
)
_DATE_AND_HOUR = re.compile(
    rf"(?P<date>\d+[-/.]\d+[-/.]\d+)[t ](?P<h>\d\d?)(?:\.(?P<m>\d\d)(?:\.(?P<s>\d\d))?)?{_ZONE}"
)
_THREE_NUMBERS = re.compile(r"(\d{1,4})([-/.年])\s?(\d\d?)[-/.月]\s?(\d{1,4})[.日]?")
_DECIMAL = re.compile(r"\d+([.,]\d*)?(e[+-]?\d+)?")


class Stamp(NamedTuple):
    """A cell taken apart. The date is text, days since 1970, or "" for a time of day alone."""

    date: str | int
    seconds: float = 0.0
    offset: int | None = None  # seconds ahead of UTC


def split_stamp(cell: str) -> Stamp | None:
    """The parts of a date, a time of day or both. None if the time of day is impossible."""
    text = unicodedata.normalize("NFKC", cell).strip().lower()
    match = _COMPACT.fullmatch(text) or _STAMP.fullmatch(text) or _DATE_AND_HOUR.fullmatch(text)
    if not match:
        return _counted(text) if _DECIMAL.fullmatch(text) else Stamp(text)
    parts = match.groupdict("")
    hour, minute = int(parts["h"] or 0), int(parts["m"] or 0)
    second = float(parts["s"].replace(",", ".") or 0)
    if parts.get("half"):
        hour = hour % 12 + 12 * (parts["half"] == "p") if hour <= 12 else 99
    seconds = hour * HOUR + minute * 60 + second
    if seconds > DAY or minute > 59 or second > 60:
        return None
    offset = _ZONES[parts["zone"]] * HOUR if parts["zone"] in _ZONES else None
    if shift := re.search(r"([+-])(\d\d?):?(\d\d)?(?!\d)", parts["zone"]):
        offset = int(f"{shift[1]}1") * (int(shift[2]) * HOUR + int(shift[3] or 0) * 60)
    return Stamp(parts["date"], seconds, offset)


def _counted(text: str) -> Stamp:
    """A spreadsheet's serial number, or seconds or milliseconds of Unix time."""
    number = float(text.replace(",", "."))
    if 10_000 < number < 100_000:
        # Serial numbers are often saved with five decimals, which is not quite to the second.
        return Stamp(int(number) - _SERIAL_EPOCH, 60 * round(number % 1 * DAY / 60))
    for per_second in (1, 1000):
        if 1e8 < number / per_second < 5e9:
            days, seconds = divmod(number / per_second, DAY)
            return Stamp(int(days), seconds, 0)
    return Stamp(text)


def days_since_1970(year: int, month: int, day: int) -> int | None:
    try:
        return date(year, month, day).toordinal() - _EPOCH if year in _YEARS else None
    except (ValueError, OverflowError):
        return None


def day_of_year(year: int, day: int) -> int | None:
    """Days since 1970, where 1 January is the year's day 1."""
    first = days_since_1970(year, 1, 1)
    return first + day - 1 if first is not None and 1 <= day <= 365 + isleap(year) else None


def is_date(cell: str) -> bool:
    """Whether the cell holds a date, with or without a time of day, in any order of its parts."""
    stamp = split_stamp(cell)
    orders = ("dmy", "mdy", "ymd")
    return stamp is not None and any(_day(stamp.date, order, False) is not None for order in orders)


def parse_dates(
    dates: list[str | int], dayfirst: bool | None, place: Place, warn: Warn
) -> np.ndarray:
    """Days since 1970. The whole column decides whether 01/02 is in January or February."""
    distinct = list(dict.fromkeys(dates))
    orders = ["dmy", "mdy", "ymd"] if dayfirst is None else ["dmy" if dayfirst else "mdy"]
    readings = {
        order: [_day(text, order, len(orders) == 1) for text in distinct] for order in orders
    }
    known = (tuple(day for day in days if day is not None) for days in readings.values())
    valid = list(dict.fromkeys(days for days in known if len(days) == len(distinct)))
    if not valid:
        best = min(readings.values(), key=lambda days: days.count(None))
        text = distinct[best.index(None)]
        raise InputError(
            f"{place(dates.index(text))}: '{text}' is not a date with a year, or is spelled "
            "unlike the other rows. Dates like 2024-01-31 13:00 are always understood."
        )
    chosen = valid
    if len(valid) > 1:
        chosen = [days for days in valid if len(days) > 1 and max(days) - min(days) < len(days)]
        differing = next(i for i, days in enumerate(zip(*valid, strict=True)) if len(set(days)) > 1)
        text = distinct[differing]
        doubt = f"{place(dates.index(text))}: the date '{text}' is ambiguous"
        if len(chosen) != 1:
            raise InputError(
                f"{doubt}. Write dates like 2024-01-31, or pass dayfirst=True or False."
            )
        warn(
            f"{doubt}, and is read as {date.fromordinal(chosen[0][differing] + _EPOCH)} because "
            "the days then follow one another. Pass dayfirst= to settle it."
        )
    lookup = dict(zip(distinct, chosen[0], strict=True))
    return np.array([lookup[text] for text in dates], dtype=np.int64)


def _day(text: str | int, order: str, forced: bool) -> int | None:
    if isinstance(text, int):
        return text
    if re.fullmatch(r"\d{8}", text):
        return days_since_1970(int(text[:4]), int(text[4:6]), int(text[6:]))
    if re.fullmatch(r"\d{4}-\d{3}", text):
        return day_of_year(int(text[:4]), int(text[5:]))
    match = _THREE_NUMBERS.fullmatch(re.sub(r"^[a-z]+\.?,? (?=\d+[-/.]\d)", "", text))
    if not match:
        return _day_in_words(text)
    first, mark, second, third = match.groups()
    if len(first) == 4:
        order = "ymd"
    elif mark == "." and not forced:
        order = "dmy"
    elif len(third) not in (2, 4) or (order == "ymd" and (mark != "-" or len(third) == 4)):
        return None
    parts = dict(zip(order, map(int, (first, second, third)), strict=True))
    century = 0 if parts["y"] >= 100 else 2000 if parts["y"] < 70 else 1900
    return days_since_1970(parts["y"] + century, parts["m"], parts["d"])


def _day_in_words(text: str) -> int | None:
    """A date with an English month's name. Two defaults show whether a part is lacking."""
    if len(text) > 40 or not re.search(r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", text):
        return None
    if ":" in text:
        return None  # a time of day that was not understood
    try:
        one, other = (
            parser.parse(text, default=datetime(2000 + k, k, k), dayfirst=True, ignoretz=True)
            for k in (1, 3)
        )
    except (ValueError, OverflowError):
        return None
    is_whole_day = one == other and one.time() == datetime.min.time()
    return days_since_1970(one.year, one.month, one.day) if is_whole_day else None
