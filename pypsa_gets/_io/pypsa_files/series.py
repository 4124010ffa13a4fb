"""Files with a column for each component: time series, and piecewise curves."""

from collections.abc import Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from pypsa_gets._errors import InputError, listing
from pypsa_gets._io.pypsa_files.columns import key
from pypsa_gets._io.pypsa_files.snapshots import LEVELS, Snapshots
from pypsa_gets._io.pypsa_files.tables import Reading, Table
from pypsa_gets._io.table.cells import Row

_LABEL_HEADS = ("", *LEVELS, "snapshots", "name", "index", "time", "timestamp", "datetime", "date")


@dataclass
class Series:
    """`lines` has the file's line for each snapshot."""

    frame: pd.DataFrame
    table: Table
    lines: np.ndarray

    def first(self, cells: np.ndarray) -> str:
        """The place of the first of some cells, given by snapshot and column."""
        row, column = np.argwhere(cells)[0]
        return self.table.place(
            self.lines[row], self.table.header.index(self.frame.columns[column])
        )


def read_series(
    path: Path, names: pd.Index, snapshots: Snapshots, is_input: bool, reading: Reading
) -> Series:
    """`names` are the components. Results for others are left out, and inputs are refused."""
    known = set(names)

    def knows(cells: list[str]) -> int:
        # Components may be named by numbers, but a row of data starts with its snapshot.
        is_data = cells[0][:1].isdigit() and cells[0] not in known
        named = sum(cell in known for cell in cells)
        return (
            0
            if is_data
            else named + (any(cells[1:]) and key(cells[0]) in _LABEL_HEADS[1:]) + _is_bare(cells)
        )

    table = Table(path, knows, reading)
    table.refuse_repeated_columns()
    header = table.header
    labelled = _label_columns(table, known)
    unnamed = [i for i, name in enumerate(header) if not name and i not in labelled]
    named = [i for i, name in enumerate(header) if name and i not in labelled]
    _check_names([header[i] for i in named], names, table, is_input)
    columns = [i for i in named if header[i] in known]

    lines, labels, values = [], [], []
    for (line, cells), numbers in _numbers(table, table.rows(), columns):
        table.refuse_unnamed(line, cells, unnamed)
        lines.append(line)
        labels.append([cells[i].strip() for i in labelled])
        values.append(numbers)
    if not lines:
        raise InputError(f"'{path}' has a header but no rows of data.")
    count = len(snapshots.index)
    if labelled and (snapshots.frame is not None or len(lines) > 1):
        by_column = [list(cells) for cells in zip(*labels, strict=True)]
        rows = snapshots.positions(by_column, lambda row: table.place(lines[row]), reading)
    elif len(lines) <= count and snapshots.numbers is not None:
        rows = np.arange(len(lines))
    else:
        raise InputError(
            f"{table.place(lines[-1])}: no first column says which snapshot this is for."
        )
    if len(rows) < count:
        lacking = snapshots.index.delete(rows)
        raise InputError(
            f"'{path}' ends at line {lines[-1]}, with {len(rows)} rows for {count} snapshots. It "
            f"has none for {listing(lacking, 3)}."
        )
    order = np.argsort(rows)
    index = pd.Index([header[i] for i in columns], dtype=object)
    frame = pd.DataFrame(np.array([values[i] for i in order]), snapshots.index, index)
    return Series(frame, table, np.array(lines)[order])


def read_curves(path: Path, names: pd.Index, reading: Reading) -> pd.DataFrame:
    """Breakpoints, under a row of components and a row of attributes."""
    table = Table(path, lambda cells: 2 * (key(cells[0]) == "name"), reading)
    rows = list(table.rows())
    if len(rows) < 2 or key(rows[0][1][0]) != "attribute":
        raise InputError(f"'{path}' needs the rows 'name' and 'attribute', and then breakpoints.")
    columns = [i for i, name in enumerate(table.header) if i and name]
    _check_names([table.header[i] for i in columns], names, table, is_input=True)
    heads = pd.MultiIndex.from_tuples([(table.header[i], rows[0][1][i]) for i in columns])
    points = [row for row in rows[1:] if key(row[1][0]) != "breakpoint"]
    for line, cells in points:
        if not cells[0].strip().isdecimal():
            raise InputError(
                f"{table.place(line)}: '{cells[0]}' is not the number of a breakpoint."
            )
    points.sort(key=lambda row: int(row[1][0]))
    return pd.DataFrame(
        [values for _, values in _numbers(table, iter(points), columns)], columns=heads
    )


def _numbers(
    table: Table, rows: Iterator[Row], columns: list[int]
) -> Iterator[tuple[Row, np.ndarray]]:
    """Row by row, so that a large file is never in memory as cells of text."""
    numbers = table.numbers(columns)

    def place(line: int, position: int) -> str:
        return table.place(line, columns[position])

    for line, cells in rows:
        yield (line, cells), numbers.read([cells[i] for i in columns], partial(place, line))


def _is_bare(cells: list[str]) -> bool:
    """Whether a row has the shape of PyPSA's header: one empty cell, and names."""
    return len(cells) > 1 and not cells[0] and all(cells[1:])


def _label_columns(table: Table, known: set[str]) -> list[int]:
    """The column of snapshots, after that of their periods if there is one."""
    header = table.header
    others = [i for i, name in enumerate(header) if name not in known and table.has_cells(i)]
    heads = {key(header[i]): i for i in reversed(others)}
    if "period" in heads and (step := heads.get("timestep", heads.get("snapshot"))) is not None:
        return [heads["period"], step]
    usual = [i for i in others if key(header[i]) in _LABEL_HEADS]
    return usual[:1] or [i for i in others[:1] if not any(header[:i])]


def _check_names(found: list[str], names: pd.Index, table: Table, is_input: bool) -> None:
    unknown = list(dict.fromkeys(name for name in found if name not in names))
    if not unknown:
        return
    owner = table.path.stem.partition("-")[0]
    message = f"{table.place(table.header_line)} names {listing(unknown)}, which {owner}.csv lacks."
    if not is_input:
        table.reading.notes.append(f"{message} That column is not read.")
        return
    close = get_close_matches(unknown[0], list(names.difference(found)), 1)
    raise InputError(message + (f" Is '{close[0]}' meant?" if close else ""))
