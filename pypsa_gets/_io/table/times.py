"""One time for each row, from whichever columns hold dates and times of day."""

import re
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from pypsa_gets._errors import InputError
from pypsa_gets._io.table.dates import (
    DAY,
    HOUR,
    TYPICAL_YEAR,
    Place,
    Stamp,
    Warn,
    day_of_year,
    days_since_1970,
    parse_dates,
    split_stamp,
)

TIME = "time"
DAY_OF_YEAR = "day_of_year"
DATE_PARTS = ("year", "month", "day", DAY_OF_YEAR, "hour", "minute")

_PLAIN_ISO = re.compile(r"(19|20)\d\d-\d\d-\d\d[T ]\d\d:\d\d(:\d\d)?", re.ASCII)
_INTERVAL = re.compile(
    r"(?P<start>.{0,30}?\d:\d\d)(?:(?P<spaced> [-–] |–)|-)(?P<end>.{0,30}\d:\d\d)"
)


def row_times(
    columns: Mapping[str, list[list[str]]], dayfirst: bool | None, place: Place, warn: Warn
) -> tuple[np.ndarray, np.ndarray | None]:
    """Seconds since 1970 on the file's clock, and each row's offset from UTC if it states one."""
    columns = {role: list(map(_starts, group)) for role, group in columns.items()}
    candidates = [*columns.get(TIME, []), *columns.get("hour", [])]
    clocks = [cells for cells in candidates if _is_time_of_day(cells)]
    clocks.sort(key=lambda cells: ":" not in cells[-1])
    dated = [cells for cells in columns.get(TIME, []) if not _is_time_of_day(cells)]
    if not dated and "year" not in columns:
        dated = [cells for cells in columns.get("day", []) if not _is_time_of_day(cells)]
    stamps: list[Stamp] = []
    within = np.zeros(1)
    if dated:
        cells = dated[0]
        if not clocks and (plain := _plain_iso(cells)) is not None:
            return plain, None
        stamps = _split(_filled_down(cells) if clocks else cells, place)
        days = parse_dates([stamp.date for stamp in stamps], dayfirst, place, warn)
    elif {"year", "month", "day"} <= columns.keys():
        days = _from_parts({part: columns[part][0] for part in ("year", "month", "day")}, place)
    elif "year" in columns and (counted := columns.get(DAY_OF_YEAR) or columns.get("day")):
        days, within = _from_days_of_year(columns["year"][0], counted[0], place)
        if DAY_OF_YEAR not in columns and max(_numbers(counted[0], "day", place)) < 32:
            raise InputError(
                f"{place(0)}: the rows have years and days, but no months. If these are days of "
                "the year, name their column 'DOY'."
            )
    else:
        lacking = "days of the year but no year" if DAY_OF_YEAR in columns else "hours but no dates"
        raise InputError(f"{place(0)}: the rows have {lacking}. Add a column of dates.")
    seconds = np.array([stamp.seconds for stamp in stamps]) if stamps else within * (not clocks)
    if clocks and not seconds.any():
        if any(":" in cell or "h" in cell for cell in clocks[0]):
            stamps = _split(clocks[0], place, dated=False)
            seconds = np.array([stamp.seconds for stamp in stamps])
        else:
            seconds = _from_hours(_numbers(clocks[0], "hour", place), place)
            if "minute" in columns:
                seconds += 60 * _numbers(columns["minute"][0], "minute", place)
    return days * DAY + np.rint(seconds).astype(np.int64), _offsets(stamps, place)


def fullest_dates(columns: Mapping[int, list[str]]) -> tuple[list[int], list[int]]:
    """The columns with dates, and those of them that say most: a time stamp, beside a date."""
    dated = [i for i, cells in columns.items() if not _is_time_of_day(_starts(cells[:100]))]
    if len(dated) < 2:
        return dated, dated
    distinct = {i: len(set(columns[i])) for i in dated}
    return dated, [i for i in dated if distinct[i] > 0.9 * max(distinct.values())]


def _starts(cells: list[str]) -> list[str]:
    """The start of each interval, if the cells are like "13:00-14:00". Else the cells."""
    if not _INTERVAL.fullmatch(cells[0]):
        return cells
    found = [_INTERVAL.fullmatch(cell) for cell in cells]
    # An offset from UTC looks the same, but stays put or changes by one hour for the summer.
    ends = {match["end"] for match in found if match}
    if len(ends) <= 2 and not any(match["spaced"] for match in found if match):
        return cells
    return [match["start"] if match else cell for match, cell in zip(found, cells, strict=True)]


def _plain_iso(cells: list[str]) -> np.ndarray | None:
    """The quick way for the commonest spelling. None if any cell needs a closer look."""
    if all(map(_PLAIN_ISO.fullmatch, cells)):
        with suppress(ValueError):
            return np.array(cells, dtype="datetime64[s]").astype(np.int64)
    return None


def _is_time_of_day(cells: list[str]) -> bool:
    cell = next((cell for cell in cells if cell), "")
    stamp = split_stamp(cell)
    return bool(re.fullmatch(r"\d{1,4}([.,]\d*)?", cell)) or (stamp is not None and not stamp.date)


def _filled_down(cells: list[str]) -> list[str]:
    """A date may be written once for all of its hours."""
    filled = list(cells)
    for i in range(1, len(filled)):
        filled[i] = filled[i] or filled[i - 1]
    return filled


def _split(cells: list[str], place: Place, dated: bool = True) -> list[Stamp]:
    parsed = {}
    for cell in dict.fromkeys(cells):
        stamp = split_stamp(cell)
        if stamp is None or not cell or (stamp.date != "") != dated:
            problem = f"'{cell}' is not a valid time" if cell else "the time is missing"
            raise InputError(f"{place(cells.index(cell))}: {problem}.")
        parsed[cell] = stamp
    return [parsed[cell] for cell in cells]


def _numbers(cells: list[str], part: str, place: Place) -> np.ndarray:
    for cell in dict.fromkeys(cells):
        if not re.fullmatch(r"\d{1,4}([.,]\d*)?([eE][+-]?0?\d)?", cell):
            raise InputError(f"{place(cells.index(cell))}: '{cell}' is no {part}.")
    return np.array([float(cell.replace(",", ".")) for cell in cells])


def _from_parts(parts: Mapping[str, list[str]], place: Place) -> np.ndarray:
    numbers = np.column_stack([_numbers(cells, part, place) for part, cells in parts.items()])
    distinct, first, inverse = np.unique(numbers, axis=0, return_index=True, return_inverse=True)
    counted = []
    for (year, month, day), row in zip(distinct.astype(int).tolist(), first, strict=True):
        counted.append(days_since_1970(year or TYPICAL_YEAR, month, day))
        if counted[-1] is None:
            raise InputError(f"{place(row)}: year {year}, month {month}, day {day} is no date.")
    return np.array(counted, dtype=np.int64)[inverse.ravel()]


def _from_days_of_year(
    years: list[str], days: list[str], place: Place
) -> tuple[np.ndarray, np.ndarray]:
    """Days since 1970, and the seconds that a day's fraction stands for, to the minute."""
    fractions, whole = np.modf(_numbers(days, "day of the year", place))
    pairs = list(zip(map(int, _numbers(years, "year", place)), map(int, whole), strict=True))
    counted = {pair: day_of_year(*pair) for pair in dict.fromkeys(pairs)}
    for (year, day), found in counted.items():
        if found is None:
            raise InputError(
                f"{place(pairs.index((year, day)))}: year {year} has no day {day}. Years have four "
                "digits, and 1 January is day 1."
            )
    return np.array([counted[pair] for pair in pairs]), 60 * np.rint(fractions * DAY / 60)


def _from_hours(hours: np.ndarray, place: Place) -> np.ndarray:
    """Seconds since midnight, from hours 0 to 23 or 1 to 24, from 1330, or from parts of a day."""
    if 0 < hours.max() < 1:
        return 60 * np.rint(hours * DAY / 60)
    if hours.max() >= 100 and ((hours % 100 < 60) & (hours <= 2400)).all():
        return hours // 100 * HOUR + hours % 100 * 60
    if hours.max() > 24:
        raise InputError(
            f"{place(int(np.argmax(hours > 24)))}: {hours[hours > 24][0]:g} is no hour of the day."
        )
    counted_from_one = hours.max() == 24 and hours.min() >= 1
    return (hours - counted_from_one) * HOUR


def _offsets(stamps: list[Stamp], place: Place) -> np.ndarray | None:
    stated = [stamp.offset is not None for stamp in stamps]
    if not any(stated):
        return None
    if not all(stated):
        raise InputError(
            f"{place(stated.index(False))}: this time has no offset from UTC, but others have."
        )
    return np.array([stamp.offset for stamp in stamps], dtype=np.int64)
