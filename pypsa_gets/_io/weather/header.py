"""Finds the header of a table among titles and notes, and the columns to read."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

from pypsa_gets._errors import InputError, listing, warn
from pypsa_gets._io.weather import names
from pypsa_gets._io.weather.cells import Row
from pypsa_gets._io.weather.names import DATE_PARTS, TIME, Meaning
from pypsa_gets._io.weather.quantities import (
    QUANTITIES,
    STANDARD_UNIT,
    TEMPERATURE,
    WIND_SPEED,
    unit_choices,
    unit_named,
)

_MOST_HEADER_ROWS = 4
_NUMERIC = re.compile(r"[(+\-−]?[.,]?\d[\d\s.,:/+\-TZeE)]*|.*\d:\d\d.*")
_OTHER_UNITS = {
    TEMPERATURE: re.compile(r"[°º] ?F\b|\bdeg ?F\b|fahrenheit", re.IGNORECASE),
    WIND_SPEED: re.compile(r"\b(km/?h|kph|mph|knots|kts)\b", re.IGNORECASE),
}
_DATE = re.compile(r"\d+([-/.])\d+\1\d+|\d[ -][^\W\d]{3,}[ -]\d|\d:\d\d")


@dataclass
class Header:
    """The rows that label a table's columns, the one with their names first."""

    rows: list[list[str]]
    start: int  # the first row of data, as a position in the sheet's head
    above: list[list[str]] = field(default_factory=list)  # may hold units or group names
    notes: list[str] = field(default_factory=list)  # the cells before it, and just after it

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
        return next(filter(None, map(names.meaning, own)), None)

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
        length = next((j for j in range(start, len(rows)) if not data[j]), len(rows)) - start
        score = (len(roles & set(QUANTITIES)), len(roles), length)
        if score > best_score:
            above = []
            for j in range(i - 1, max(i - 3, -1), -1):
                if data[j] or sum(map(bool, rows[j])) < 2:
                    break
                above.append(rows[j])
            notes = list(chain(*rows[:i], *rows[start : start + 1]))
            best, best_score = Header(rows[i:start], start, above, notes), score
    if best is None and any(data):
        start = data.index(True)
        best = Header([[""] * len(rows[start])], start)
    return best, best_score[0]


def choose_columns(
    header: Header, sample: list[list[str]], columns: Mapping[str, Any], where: str
) -> TableLayout:
    """Match the header's columns to times and quantities. `sample` has some rows of data."""
    given = {
        role: [_position(header, name, where) for name in _listed(wanted)]
        for role, wanted in columns.items()
    }
    taken = {column for positions in given.values() for column in positions}
    meanings = {i: header.meaning(i) for i in range(header.width) if i not in taken}

    time = {role: given[role] for role in (TIME, *DATE_PARTS) if given.get(role)}
    if len(time.get(TIME, [])) < 2:
        for role in (TIME, *DATE_PARTS):
            found = [i for i, meant in meanings.items() if meant and meant.role == role]
            if found and role not in given:
                time[role] = found
    if TIME not in time and not {"year", "month", "day"} <= time.keys():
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


def refuse_unclear_unit(quantity: str, header: Header, layout: TableLayout, where: str) -> None:
    """For a column without a known unit: stop at any sign that it is not the standard one."""
    column = layout.quantities[quantity]
    for cell in header.notes:
        other = _OTHER_UNITS[quantity].search(cell) if quantity in _OTHER_UNITS else None
        if other:
            raise InputError(
                f"{where} mentions '{other[0]}', and column '{header.name(column)}' states no "
                f"unit. Give it with units={{'{quantity}': ...}}: {unit_choices(quantity)}."
            )
    stated = []
    if names.meaning(header.name(column)) is None:
        brackets = re.findall(r"[(\[]([^)\]]+)", header.name(column))
        stated = [text for text in brackets if not re.fullmatch(r"\d+ ?c?m", text)]
    for row in [*header.rows, *header.above]:
        cells = {q: row[i] for q, i in layout.quantities.items() if i < len(row)}
        below_names = any(row is other for other in header.rows[1:])
        has_units = any(unit_named(*item) for item in cells.items())
        cell = cells.get(quantity, "")
        if names.words(cell) and (has_units or (below_names and "/" in cell)):
            stated += [cell] if cell != header.name(column) else []
    if stated:
        raise InputError(
            f"{where}: the unit '{stated[0]}' of column '{header.name(column)}' is not known. Say "
            f"which it is with units={{'{quantity}': ...}}: {unit_choices(quantity)}."
        )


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
