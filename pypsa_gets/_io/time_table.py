"""A table with a row for each time and a column for each line or bus, as a study names it."""

import re
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from difflib import get_close_matches
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from pypsa_gets._errors import InputError, listing, warn
from pypsa_gets._grid.tables.kinds import checked
from pypsa_gets._io.clock import from_seconds
from pypsa_gets._io.pypsa_files.columns import key
from pypsa_gets._io.pypsa_files.snapshots import whole_numbers
from pypsa_gets._io.pypsa_files.tables import Reading, Table
from pypsa_gets._io.table.dates import Place, is_date, split_stamp
from pypsa_gets._io.table.numbers import NUMBER, tidy
from pypsa_gets._io.table.times import TIME, fullest_dates, row_times

_TIME_HEAD = re.compile(r"(date_?)?time(stamp|step)?|date|snapshots?|hour|period|datum|(uhr)?zeit")


@checked
def read_time_table(
    path: Path,
    names: Collection[str],
    snapshots: pd.Index,
    *,
    by_snapshot: bool = True,
    one_for_all: bool = False,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> pd.DataFrame | pd.Series:
    """The numbers under each of the `names` that the file has.

    With `by_snapshot` each snapshot needs a full row, and other rows are left out. Without it,
    dated rows come as they are, in UTC if they state an offset. With `one_for_all`, a single
    column may have any name, and is returned as a Series.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"`decimal` must be '.' or ',', not {decimal!r}.")
    known, reading = set(names), Reading(decimal, dayfirst)
    table = Table(path, partial(_header_cells, known), reading)
    capitals = Counter(name.upper() for name in known)
    spelled = {name.upper(): name for name in known if capitals[name.upper()] == 1}
    table.header = [spelled.get(cell.upper(), _name(cell, known)) for cell in table.header]
    table.refuse_repeated_columns()
    labelled = _label_columns(table, known)
    columns = [i for i, name in enumerate(table.header) if name and i not in labelled]
    for remarks in [i for i in columns if table.header[i] not in known and _is_text(table, i)]:
        reading.notes.append(f"{table.place(table.header_line, remarks)} is text, and is not read.")
        columns.remove(remarks)
    heads = [table.header[i] for i in columns]
    is_series = one_for_all and len(columns) == 1
    if not is_series:
        _check_names(heads, known, table)

    unnamed = [i for i, name in enumerate(table.header) if not name and i not in labelled]
    numbers, lines, labels, values = table.numbers(columns), [], [], []

    def cell(line: int, position: int) -> str:
        return table.place(line, columns[position])

    for line, cells in table.rows():
        table.refuse_unnamed(line, cells, unnamed)
        lines.append(line)
        labels.append([cells[i].strip() for i in labelled])
        values.append(numbers.read([cells[i] for i in columns], partial(cell, line)))
    reading.refuse_doubtful_marks()

    def place(row: int) -> str:
        return table.place(lines[row])

    by_head = {i: list(cells) for i, cells in zip(labelled, zip(*labels, strict=True), strict=True)}
    index = _index(table, by_head, snapshots, place)
    frame = pd.DataFrame(np.array(values), index, heads)
    if by_snapshot or not isinstance(index, pd.DatetimeIndex):
        rows = _rows_of(snapshots, index, path, place)
        frame = frame.iloc[rows].set_axis(snapshots)
        for row, position in np.argwhere(frame.isna().to_numpy() & by_snapshot):
            raise InputError(f"{cell(lines[rows[row]], position)} has no value.")
    for note in reading.notes:
        warn(note)
    return frame.iloc[:, 0] if is_series else frame


def _name(cell: str, known: set[str]) -> str:
    """A spreadsheet may format the name 12 as 12.00 or 1.2E+01, or harden a name's spaces."""
    plain = tidy(cell) if re.fullmatch(r"\d+[.,]00?|\d([.,]\d+)?E\+\d\d", cell) else ""
    plain = f"{float(plain.replace(',', '.')):.15g}" if plain else " ".join(cell.split())
    return plain if cell not in known and plain in known else cell


def _is_text(table: Table, column: int) -> bool:
    return not any(NUMBER.fullmatch(tidy(cell)) for cell in table.sample(column))


def _is_time_head(cell: str) -> bool:
    return bool(_TIME_HEAD.fullmatch(re.sub(r"_?(\(.*\)|\[.*\]|utc)$", "", key(cell))))


def _is_stamp(cell: str) -> bool:
    stamp = split_stamp(cell) if re.search(r"\d[-/:]\d|\d\.\d+\.\d", cell) else None
    return stamp is not None and (not stamp.date or is_date(cell))


def _header_cells(known: set[str], cells: list[str]) -> int:
    """Lines may be named by numbers, but a row of data starts with its time."""
    first = _name(next(cell for cell in cells if cell), known)
    is_data = first[0].isdigit() and first not in known
    if sum(map(bool, cells)) + (not cells[0]) < 2 or is_data:
        return 0
    return sum(_name(cell, known) in known or _is_time_head(cell) for cell in cells)


def _label_columns(table: Table, known: set[str]) -> list[int]:
    """Those that say which snapshot a row is for: a date and a time of day may stand apart."""
    header = table.header
    if not any(map(table.has_cells, range(len(header)))):
        raise InputError(f"'{table.path}' has a header but no rows of data.")
    if header[0] not in known and is_date(header[0]):
        raise InputError(f"{table.place(table.header_line)} must be a header, and is data.")
    others = [i for i, name in enumerate(header) if name not in known and table.has_cells(i)]
    timed = [i for i in others if _is_time_head(header[i]) or _is_stamp(table.sample(i)[0])]
    leading = [i for i in others[:1] if not any(header[:i]) and not (timed and header[i])]
    found = sorted({*leading, *timed})
    if not found:
        raise InputError(f"{table.place(table.header_line)} has no column of times.")
    return found


def _check_names(heads: list[str], known: set[str], table: Table) -> None:
    where = table.place(table.header_line)
    if not heads:
        raise InputError(f"{where} has no column beside the times.")
    if unknown := [name for name in heads if name not in known]:
        close = get_close_matches(unknown[0], sorted(known.difference(heads)), 1)
        hint = f" Is '{close[0]}' meant?" if close else ""
        raise InputError(f"{where} names {listing(unknown)}, which the grid lacks.{hint}")


def _index(
    table: Table, labels: dict[int, list[str]], snapshots: pd.Index, place: Place
) -> pd.Index:
    """Times, or the labels of snapshots that are no times. After the periods, if it has those."""
    own = snapshots.get_level_values(-1)
    period = next((i for i in labels if key(table.header[i]) == "period"), None)
    periods = None if period is None or len(labels) == 1 else labels.pop(period)
    if len(labels) > 1 and not table.header[first := min(labels)] and not is_date(labels[first][0]):
        del labels[first]  # the row numbers that pandas writes
    cells = labels[max(labels)]
    if isinstance(own, pd.DatetimeIndex) or (cells[0] not in own.astype(str) and is_date(cells[0])):
        dated, fullest = fullest_dates(labels)
        if not dated:
            raise InputError(f"{place(0)}: '{cells[0]}' is no time such as 2030-01-31 13:00.")
        if len({tuple(labels[i]) for i in fullest}) > 1:
            heads = listing(table.header[i] for i in fullest)
            raise InputError(f"'{table.path}' has times in each of {heads}. Keep one column.")
        chosen = [cells for i, cells in labels.items() if i == fullest[0] or i not in dated]
        index = _times(chosen, own, table.reading, place)
    elif own.inferred_type == "integer" and (whole := whole_numbers(cells)) is not None:
        index = whole
    else:
        index = pd.Index(cells)
    if periods is None or snapshots.nlevels == 1:
        return index
    if (years := whole_numbers(periods)) is None:
        raise InputError(f"'{table.path}': the column 'period' must hold years.")
    return pd.MultiIndex.from_arrays([years, _naive(index)])


def _times(columns: list[list[str]], own: pd.Index, reading: Reading, place: Place) -> pd.Index:
    """Where only one reading of 01/02/2030 meets the snapshots, that is the one meant."""

    def read(dayfirst: bool | None, notes: list[str]) -> pd.Index:
        stamps, offsets = row_times({TIME: columns}, dayfirst, place, notes.append)
        if offsets is None:
            return from_seconds(stamps)
        return from_seconds(stamps - offsets).tz_localize("UTC")

    meeting = []
    for dayfirst in (True, False) if reading.dayfirst is None else ():
        with suppress(InputError):
            times = read(dayfirst, [])
            meeting += [times] * bool(_naive(times).isin(own).any())
    return meeting[0] if len(meeting) == 1 else read(reading.dayfirst, reading.notes)


def _naive(index: pd.Index) -> pd.Index:
    """PyPSA's snapshots have no zone, and stand for UTC."""
    return index.tz_convert(None) if getattr(index, "tz", None) else index


def _rows_of(snapshots: pd.Index, index: pd.Index, path: Path, place: Place) -> np.ndarray:
    index = _naive(index)
    if (twice := index.duplicated()).any():
        row = int(np.argmax(twice))
        raise InputError(f"{place(row)}: '{index[row]}' has a row already.")
    wanted = snapshots if index.nlevels > 1 else snapshots.get_level_values(-1)
    rows = index.get_indexer(wanted.astype(str) if index.inferred_type == "string" else wanted)
    if (rows < 0).any():
        raise InputError(
            f"'{path}' runs from '{index[0]}' to '{index[-1]}', and has no row for snapshot "
            f"{listing(snapshots[rows < 0], 3)}."
        )
    return np.asarray(rows)
