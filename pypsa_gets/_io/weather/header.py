"""Finds the header of a table among titles and notes, and the columns to read."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pypsa_gets._errors import InputError, listing, warn
from pypsa_gets._io.table.cells import Row
from pypsa_gets._io.table.times import DATE_PARTS, DAY_OF_YEAR, TIME
from pypsa_gets._io.weather import names
from pypsa_gets._io.weather.names import Meaning
from pypsa_gets._io.weather.quantities import (
    QUANTITIES,
    STANDARD_UNIT,
    TEMPERATURE,
    WIND_SPEED,
    unit_named,
)

_MOST_HEADER_ROWS = 4
_NUMERIC = re.compile(r"[(+\-−]?[.,]?\d[\d\s.,:/+\-TZeE)]*|.*\d:\d\d.*")
_HEIGHT = re.compile(r"(\d+(?:[.,]\d+)?) ?m?")
_HEIGHT_LABEL = re.compile(r"height|level|h(ö|oe)he|hauteur|altura|^z\b", re.IGNORECASE)
_NUMBERING_LABEL = re.compile(r"sensor|channel|kanal|serial|column|station|\bid\b", re.IGNORECASE)
_DATE = re.compile(r"\d+([-/.])\d+\1\d+|\d[ -][^\W\d]{3,}[ -]\d|\d:\d\d")


@dataclass
class Header:
    """The rows that label a table's columns, the one with their names first."""

    rows: list[list[str]]
    start: int  # the first row of data, as a position in the sheet's head
    above: list[list[str]] = field(default_factory=list)  # may hold units or group names
    notes: list[str] = field(default_factory=list)  # the lines before it, and just after it
    heights: list[str] = field(default_factory=list)  # a row of them, in m

    @property
    def width(self) -> int:
        return max(map(len, self.rows))

    def labels(self, column: int) -> list[str]:
        rows = [*self.rows, *self.above]
        return [row[column] for row in rows if column < len(row) and row[column]]

    def name(self, column: int) -> str:
        return next(iter(self.labels(column)), f"column {column}")

    def meaning(self, column: int) -> Meaning | None:
        own = [row[column] for row in self.rows if column < len(row) and row[column]]
        if not own:
            own = self.labels(column)[:1]
        meant = next(filter(None, map(names.meaning, own)), None)
        for cell in [*self.heights[column : column + 1], *own[1:]]:
            if meant and meant.height is None and (height := _HEIGHT.fullmatch(cell)):
                meant = meant._replace(height=float(height[1].replace(",", ".")))
        return meant

    def all_names(self) -> str:
        return listing((self.name(i) for i in range(self.width) if self.labels(i)), 12)


@dataclass
class TableLayout:
    """Which columns hold what."""

    time: dict[str, list[int]]  # TIME and DATE_PARTS
    quantities: dict[str, int]
    units: dict[str, str]  # where the header states them


def is_data(cells: list[str]) -> bool:
    return sum(bool(_NUMERIC.fullmatch(cell)) for cell in cells) >= 2 or (
        len(cells) > 1 and any(_DATE.search(cell) and cell[0].isdigit() for cell in cells)
    )


def as_note(cells: list[str]) -> str:
    return ", ".join(filter(None, cells))


def _numbers_columns(cells: list[str], named: list[str], below: list[str]) -> bool:
    """Whether a row of numbers is still header: heights, or the numbers of sensors."""
    others = [cell for cell in cells if not _HEIGHT.fullmatch(cell)]
    if any(map(_DATE.search, others)):
        return False
    # A reading may name its sensor too, but then so does the row below.
    labels = [
        cell
        for cell, under in zip(cells, below, strict=False)
        if under[:1].isdigit() or not is_data(below)
    ]
    if any(map(_is_label, labels)):
        return True
    # Without a known label it might be a reading that lacks its time, unless the names need it.
    filled = [name for name in named if name]
    is_bare = bool(others) and sum(map(bool, others)) < 2 and not re.search(r"\d", "".join(others))
    return is_bare and len(set(filled)) < len(filled)


def _is_label(cell: str) -> bool:
    return bool(_HEIGHT_LABEL.search(cell) or _NUMBERING_LABEL.search(cell))


def find_header(head: list[Row], columns: Mapping[str, Any]) -> tuple[Header | None, int]:
    """The likeliest header, and how many quantities it names."""
    rows = [cells for _, cells in head]
    data = [is_data(cells) for cells in rows]
    asked = {
        _key(name): role
        for role, given in columns.items()
        for name in _listed(given)
        if isinstance(name, str)
    }
    best, best_score = None, (0, 0, 0)
    for i, cells in enumerate(rows):
        if data[i] or sum(map(bool, cells)) < 2:
            continue
        meanings = [names.meaning(cell) for cell in cells]
        roles = {found.role for found in meanings if found}
        roles |= {asked[key] for key in map(_key, cells) if key in asked}
        reach = range(i + 1, min(i + 1 + _MOST_HEADER_ROWS, len(rows)))
        start = next((j for j in reach if data[j]), len(rows) if len(reach) < 2 else None)
        if start is None:
            continue
        labels, heights = rows[i:start], list[str]()
        while start + 1 < len(rows) and _numbers_columns(rows[start], cells, rows[start + 1]):
            heights = rows[start] if any(map(_HEIGHT_LABEL.search, rows[start])) else heights
            start += 1
            while start + 1 < min(len(rows), reach.stop + 1) and not data[start]:
                labels, start = [*labels, rows[start]], start + 1
        length = next((j for j in range(start, len(rows)) if not data[j]), len(rows)) - start
        score = (len(roles & set(QUANTITIES)), len(roles), length)
        if score > best_score:
            above = []
            for j in range(i - 1, max(i - 3, -1), -1):
                if data[j] or sum(map(bool, rows[j])) < 2:
                    break
                above.append(rows[j])
            notes = [as_note(row) for row in (*rows[:i], *rows[start : start + 1])]
            best, best_score = Header(labels, start, above, notes, heights), score
    if best is None and any(data):
        start = data.index(True)
        best = Header([[""] * len(rows[start])], start)
    return best, best_score[0]


def choose_columns(
    header: Header, sample: list[list[str]], columns: Mapping[str, Any], where: str
) -> TableLayout:
    """Match the header's columns to times and quantities. `sample` has some rows of data."""
    labels = {label for i in range(header.width) for label in header.labels(i)}
    if isinstance(joined := columns.get(TIME), str) and set(joined.split(",")) <= labels:
        columns = {**columns, TIME: joined.split(",")}  # as the command line passes a list
    given = {
        role: [_position(header, name, where) for name in _listed(wanted)]
        for role, wanted in columns.items()
    }
    taken = {column for positions in given.values() for column in positions}
    meanings = {i: header.meaning(i) for i in range(header.width) if i not in taken}

    time = {role: given[role] for role in (TIME, *DATE_PARTS) if given.get(role)}
    if len(time.get(TIME, [])) > 1:
        time |= _by_part(time.pop(TIME), header)
    else:
        for role in (TIME, *DATE_PARTS):
            found = [i for i, meant in meanings.items() if meant and meant.role == role]
            if found and role not in given:
                time[role] = found
    if TIME not in time and not ("year" in time and time.keys() & {"day", DAY_OF_YEAR}):
        dated = (i for cells in sample for i, cell in enumerate(cells) if _DATE.search(cell))
        if (column := next(dated, None)) is not None:
            time[TIME] = [column]

    chosen = {}
    for quantity in QUANTITIES:
        if quantity in given:
            column = next(iter(given[quantity]), None)
        else:
            column = _best(quantity, meanings, header, where)
        if column is not None:
            chosen[quantity] = column
    unread = [
        header.name(i)
        for i, meant in meanings.items()
        if meant is None and header.labels(i) and i not in time.get(TIME, [])
    ]
    for quantity in QUANTITIES:
        if quantity not in chosen and quantity not in given:
            _report_lacking(quantity, unread, header, where)
    if not chosen:
        raise InputError(f"{where}: `columns` leaves no quantity to read.")
    if not time:
        raise InputError(
            f"{where} has no column of dates and times among {header.all_names()}. Name it with "
            "columns={'time': ...}."
        )
    units = {q: unit for q, column in chosen.items() if (unit := _unit(q, header, column))}
    return TableLayout(time, chosen, units)


def _by_part(listed: list[int], header: Header) -> dict[str, list[int]]:
    """The columns of a time by their roles, if one of them holds the year alone."""
    parts: dict[str, list[int]] = {}
    for column in listed:
        meant = header.meaning(column)
        parts.setdefault(meant.role if meant and meant.role in DATE_PARTS else TIME, []).append(
            column
        )
    return parts if "year" in parts else {TIME: listed}


def _listed(given: Any) -> list[Any]:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def _key(label: str) -> str:
    return " ".join(label.casefold().split())


def _position(header: Header, name: Any, where: str) -> int:
    if isinstance(name, int) and 0 <= name < header.width:
        return name
    for key in (str, _key, lambda label: _key(re.sub(r"[(\[].*", "", label))):
        found = [i for i in range(header.width) if key(str(name)) in map(key, header.labels(i))]
        if len(found) == 1:
            return found[0]
        if found and key is str:
            raise InputError(
                f"{where} has {len(found)} columns named {name!r}. Give the position of one, "
                f"counted from 0, in `columns`: {' or '.join(map(str, found))}."
            )
    if isinstance(name, str) and name.isdecimal() and int(name) < header.width:
        return int(name)  # as the command line passes it
    raise InputError(f"{where} has no column {name!r}. It has {header.all_names() or 'no header'}.")


def _best(
    quantity: str, meanings: Mapping[int, Meaning | None], header: Header, where: str
) -> int | None:
    """The column nearest the usual height of measurement, in the standard unit if in several."""
    found = {i: meant for i, meant in meanings.items() if meant and meant.role == quantity}
    if not found:
        return None
    usual = 2.0 if quantity == TEMPERATURE else 10.0
    distance = {i: abs((meant.height or usual) - usual) for i, meant in found.items()}
    nearest = [i for i in found if distance[i] == min(distance.values())]
    units = [_unit(quantity, header, i) for i in nearest]
    if len(nearest) > 1 and (None in units or len(set(units)) < len(units)):
        raise InputError(
            f"{where} has several columns that may hold the {quantity}: "
            f"{listing(map(header.name, nearest))}. Choose one with columns={{'{quantity}': ...}}."
        )
    column = nearest[
        units.index(STANDARD_UNIT[quantity]) if STANDARD_UNIT[quantity] in units else 0
    ]
    if quantity == WIND_SPEED and (found[column].height or 0) > 40:
        warn(
            f"{where}: the wind in '{header.name(column)}' is from well above the height of most "
            "lines, and will overstate their ratings unless it is scaled down."
        )
    return column


def _unit(quantity: str, header: Header, column: int) -> str | None:
    name, *others = header.labels(column) or [""]
    meant = header.meaning(column)
    in_name = meant.unit if meant and meant.role == quantity else names.unit_in(quantity, name)
    return in_name or next(filter(None, (unit_named(quantity, text) for text in others)), None)


def _report_lacking(quantity: str, unread: list[str], header: Header, where: str) -> None:
    similar = [name for name in unread if names.LOOKALIKES[quantity].search(name)]
    message = (
        f"{where} has no column that is clearly the {quantity}. "
        + (f"Perhaps it is {listing(similar)}. " if similar else "")
        + (f"It has {header.all_names() or 'no header'}. " if not similar else "")
        + f"Name it with columns={{'{quantity}': ...}}, or pass None there to do without."
    )
    if quantity == TEMPERATURE or (quantity == WIND_SPEED and unread):
        raise InputError(message)
    if similar or quantity == WIND_SPEED:
        warn(message)
