"""The snapshots of a folder, and which of them each row of a series is for."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from pypsa_gets._errors import InputError
from pypsa_gets._io.clock import from_seconds
from pypsa_gets._io.pypsa_files.columns import Columns
from pypsa_gets._io.pypsa_files.tables import Reading
from pypsa_gets._io.table.dates import Place, is_date
from pypsa_gets._io.table.times import TIME, row_times

LEVELS = ("period", "timestep", "snapshot")
_WEIGHTINGS = ("objective", "stores", "generators", "weightings")
_WHOLE = re.compile(r"(-?\d{1,18})(?:[.,]0*)?")
_NEARLY_A_DATE = re.compile(r"(\d[-/.]\d|\b(19|20)\d\d\b).*\d:\d\d")


@dataclass
class Snapshots:
    index: pd.Index
    numbers: pd.Index | None  # by which PyPSA labels the rows of series, where they are sure
    frame: pd.DataFrame | None = None  # as PyPSA's importer takes it

    def positions(self, labels: list[list[str]], place: Place, reading: Reading) -> np.ndarray:
        """Each row's snapshot, by the one or two columns of `labels`."""
        *periods, cells = labels
        if not periods and (numbers := whole_numbers(cells)) is not None:
            return self._checked(self._numbered(numbers), cells, place)
        own = self.index.get_level_values(-1)
        if not periods and self.numbers is not None and cells[0] not in own.astype(str):
            numbered = self.numbers.astype(str).get_indexer(cells)
            if numbered[0] >= 0:  # numbers with a total or a note among them: name that row
                return self._checked(numbered, cells, place)
        options = [pd.Index(cells)] if (whole := whole_numbers(cells)) is None else [whole]
        if isinstance(own, pd.DatetimeIndex):
            options = _readings(cells, place, reading)
        if self.index.nlevels > 1 and periods:
            years = [match[1] if (match := _WHOLE.fullmatch(c)) else "0" for c in periods[0]]
            options = [pd.MultiIndex.from_arrays([list(map(int, years)), o]) for o in options]
        elif not own.is_unique:
            raise InputError(f"{place(0)}: '{cells[0]}' needs its period, in a column 'period'.")
        among = self.index if options[0].nlevels > 1 else own
        found = sorted((among.get_indexer(o) for o in options), key=lambda rows: (rows < 0).sum())
        if len(found) > 1 and (found[1] >= 0).all() and (found[0] != found[1]).any():
            _times(cells, None, place, reading.notes)  # both readings fit, so this says why
        return self._checked(found[0], cells, place)

    def _numbered(self, numbers: pd.Index) -> np.ndarray:
        options = [] if self.numbers is None else [self.numbers]
        if self.index.inferred_type == "integer":
            options.append(self.index)
        if self.numbers is not None and len(numbers) == len(self.index):
            options.append(pd.RangeIndex(1, len(numbers) + 1))
            options.append(pd.RangeIndex(len(numbers)))
        found = [option.get_indexer(numbers) for option in options]
        if (
            isinstance(self.index, pd.DatetimeIndex)
            and 10_000 < numbers.min() <= numbers.max() < 10**5
        ):
            days = pd.to_datetime(numbers, unit="D", origin="1899-12-30")  # as spreadsheets count
            found.append(self.index.get_indexer(days))
        return min(found, key=lambda rows: (rows < 0).sum(), default=np.full(len(numbers), -1))

    def _checked(self, rows: np.ndarray, cells: list[str], place: Place) -> np.ndarray:
        if (rows < 0).any():
            row = int(np.argmax(rows < 0))
            known = "snapshots.csv" if self.frame is not None else "a folder without snapshots.csv"
            raise InputError(f"{place(row)}: '{cells[row]}' is no snapshot of {known}.")
        if (twice := pd.Index(rows).duplicated()).any():
            row = int(np.argmax(twice))
            raise InputError(f"{place(row)}: snapshot '{cells[row]}' has a row already.")
        return rows


def read_snapshots(path: Path, reading: Reading) -> Snapshots:
    columns = Columns(path, {*LEVELS, *_WEIGHTINGS, "name"}, reading)
    if not columns.lines:
        raise InputError(f"'{path}' has no snapshots.")
    weightings = [name for name in columns.names if name in _WEIGHTINGS]
    others = [name for name in columns.names if name not in (*LEVELS, *_WEIGHTINGS)]
    levels = [name for name in LEVELS if name in columns]
    if "timestep" in levels and "snapshot" in levels:
        levels.remove("snapshot")
    if not set(levels) - {"period"}:  # older releases head the column otherwise
        if not others:
            raise InputError(f"'{path}' has no column 'snapshot'.")
        levels.append(others.pop(len(others) > 1 and others[0] == ""))
    numbers = whole_numbers(columns.text(others[0])) if others else None
    if numbers is not None and (others[0] in ("", "index") or others[0] == columns.names[0]):
        columns.refuse_repeats(numbers, others.pop(0))
    else:
        numbers = None
    if "" in others:
        wrong = np.array([not _WHOLE.fullmatch(cell) for cell in columns.text("")])
        columns.refuse("", wrong, "is not the number of a snapshot")
    if others:
        reading.notes.append(f"'{path}': the column '{others[0]}' is not read.")

    columns.expect_numbers(weightings)
    index = _labels(columns, levels[-1], reading).rename("snapshot")
    if len(levels) > 1:
        index = pd.MultiIndex.from_arrays([years(columns, "period"), index], names=LEVELS[:2])
    columns.refuse_repeats(index, levels[-1])
    frame = pd.DataFrame({name: columns.filled_numbers(name) for name in weightings}, index)
    if numbers is not None:
        frame, numbers = frame.iloc[numbers.argsort()], numbers.sort_values()
    elif index.is_monotonic_increasing or index.get_level_values(-1).dtype.kind != "M":
        numbers = pd.RangeIndex(len(index))
    else:
        frame = frame.sort_index()
        reading.notes.append(f"'{path}' is not in the order of time, and is put in that order.")
    return Snapshots(frame.index, numbers, frame.reset_index())


def years(columns: Columns, name: str) -> pd.Index:
    wrong = np.array([not _WHOLE.fullmatch(cell) for cell in columns.text(name)])
    columns.refuse(name, wrong, "is not a year")
    return pd.Index(columns.numbers(name).astype(np.int64))


def whole_numbers(cells: list[str]) -> pd.Index | None:
    matches = [match for match in map(_WHOLE.fullmatch, cells) if match]
    return pd.Index([int(m[1]) for m in matches]) if len(matches) == len(cells) else None


def _labels(columns: Columns, name: str, reading: Reading) -> pd.Index:
    """Whole numbers, times or text."""
    cells, place = columns.text(name), columns.place(name)
    wrong = np.array([not cell.strip("#") for cell in cells])  # "####" is a column too narrow
    columns.refuse(name, wrong, "is no snapshot")
    if (numbers := whole_numbers(cells)) is not None:
        return numbers
    if any(map(is_date, cells)):
        return _times(cells, reading.dayfirst, place, reading.notes)
    if all(re.fullmatch(r"(19|20|21)\d\d-(0\d|1[0-2])", cell) for cell in cells):
        return _times([f"{cell}-01" for cell in cells], None, place, reading.notes)
    if _NEARLY_A_DATE.search(cells[0]):
        reading.notes.append(
            f"{place(0)}: '{cells[0]}' is not understood as a time, so the snapshots are mere "
            "labels. Times like 2030-01-31 13:00 are always understood."
        )
    return pd.Index(cells, dtype=object)


def _times(cells: list[str], dayfirst: bool | None, place: Place, notes: list[str]) -> pd.Index:
    stamps, offsets = row_times({TIME: [cells]}, dayfirst, place, notes.append)
    if offsets is not None and offsets.any():
        notes.append(f"{place(0)}: PyPSA's snapshots have no zone, so these are moved to UTC.")
    return from_seconds(stamps if offsets is None else stamps - offsets)


def _readings(cells: list[str], place: Place, reading: Reading) -> list[pd.Index]:
    """The times with the day first and with the month first. The snapshots settle which."""
    found = []
    for dayfirst in (True, False) if reading.dayfirst is None else (reading.dayfirst,):
        with suppress(InputError):
            found.append(_times(cells, dayfirst, place, []))
    if not found and any(map(is_date, cells)):
        found.append(_times(cells, reading.dayfirst, place, reading.notes))
    return found or [pd.Index(cells, dtype=object)]
