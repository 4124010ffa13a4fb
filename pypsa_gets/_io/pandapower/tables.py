"""Checked access to a net's tables, whether they came from pandapower or from JSON."""

import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pypsa_gets._errors import InputError, listing

_CONVERTED = (
    *("bus", "line", "trafo", "trafo3w", "impedance", "dcline", "switch", "ext_grid", "gen"),
    *("sgen", "storage", "load", "motor", "shunt", "ward", "xward"),
)
_FLAGS = {"true": True, "false": False, "1": True, "0": False, "1.0": True, "0.0": False}


class Table:
    """One element table. Its errors name the element and the column."""

    def __init__(self, kind: str, frame: pd.DataFrame) -> None:
        self.kind = kind
        self.frame = frame
        self.index = frame.index
        self.in_service = self.flag("in_service", True)
        if kind in ("line", "trafo"):  # without circuits or a finite reactance, it is not there
            self.in_service &= self._floats("parallel") != 0
            self.in_service &= ~np.isinf(self._floats("x_ohm_per_km"))

    def __contains__(self, column: str) -> bool:
        return column in self.frame.columns

    def rows(self, mask: pd.Series) -> "Table":
        """The table of some of the elements."""
        return Table(self.kind, self.frame[mask])

    def named(self, mask: pd.Series) -> str:
        """Some of the elements, for a message."""
        return f"{self.kind} {listing(self.index[mask])}"

    def require(self, good: ArrayLike, problem: str, error: type[InputError] = InputError) -> None:
        """Refuse the elements in service for which `good` is false."""
        if (bad := ~np.asarray(good, bool) & self.in_service.to_numpy()).any():
            raise error(f"pandapower {self.named(bad)}: {problem}.")

    def cells(self, column: str) -> pd.Series:
        """A column as it is, all None where the table lacks it."""
        if column in self:
            return self.frame[column]
        return pd.Series([None] * len(self.index), self.index, dtype=object)

    def number(self, column: str, default: float | pd.Series | None = None) -> pd.Series:
        """A numeric column. Without a default, every element in service needs a finite value."""
        if default is None and column not in self and len(self.index):
            raise InputError(
                f"The pandapower table `{self.kind}` has no column `{column}`. If the net is older "
                "than pandapower 2.0, load it with pandapower and save it again."
            )
        values = self._floats(column)
        if default is None:
            self.require(np.isfinite(values), f"`{column}` is missing or not finite")
        else:
            values = np.where(np.isnan(values), default, values)
        return pd.Series(values, self.index)

    def _floats(self, column: str) -> np.ndarray:
        if column not in self:
            return np.full(len(self.index), np.nan)
        cells = self.frame[column]
        if cells.dtype.kind not in "iuf":
            numbers = pd.to_numeric(cells, errors="coerce")
            if (bad := numbers.isna() & cells.notna()).any():
                shown = reprlib.repr(cells[bad].iloc[0])
                raise InputError(f"pandapower {self.named(bad)}: `{column}` is {shown}, no number.")
            cells = numbers
        return cells.to_numpy(float, copy=True, na_value=np.nan)

    def positive(self, column: str, default: float | pd.Series | None = None) -> pd.Series:
        """A numeric column that must lie above 0."""
        values = self.number(column, default)
        array = values.to_numpy()
        self.require((array > 0) & np.isfinite(array), f"`{column}` must be above 0")
        return values

    def flag(self, column: str, default: bool) -> pd.Series:
        """A column of true and false."""
        if column not in self:
            return pd.Series(default, self.index, dtype=bool)
        cells = self.frame[column]
        if cells.dtype == bool:
            return cells.copy()
        given = cells.notna().to_numpy()
        flags = np.full(len(cells), default)
        parsed = [_FLAGS.get(str(cell).strip().lower()) for cell in cells[given]]
        if None in parsed:
            element = self.index[given][parsed.index(None)]
            raise InputError(
                f"pandapower {self.kind} '{element}': `{column}` is {cells[element]!r}, "
                "not true or false."
            )
        flags[given] = parsed
        return pd.Series(flags, self.index)

    def text(self, column: str) -> pd.Series:
        """A column of strings, empty where it has no value."""
        cells = self.cells(column)
        texts = ["" if gap else str(cell) for cell, gap in zip(cells, cells.isna(), strict=True)]
        return pd.Series(texts, self.index, dtype=object)

    def choice(self, column: str, *allowed: str) -> pd.Series:
        """A column that holds one of some words."""
        # pandapower's own casts and converters leave these spellings of "none" behind.
        words = self.text(column).map(lambda w: "" if w in ("nan", "None", "<NA>", "False") else w)
        known = words.isin(allowed)
        if not known[self.in_service].all():
            word = words[~known & self.in_service].iloc[0]
            self.require(known, f"`{column}` is '{word}', not one of {listing(allowed, 9)}")
        return words

    def reference(self, column: str, target: "Table") -> pd.Series:
        """A column of indices into another table."""
        values = self.number(column)
        if (bad := target.index.get_indexer(values.to_numpy()) < 0).any():
            raise InputError(
                f"pandapower {self.named(bad)}: `{column}` is {values[bad].iloc[0]:.15g}, "
                f"and the net has no such {target.kind}."
            )
        return values.astype("int64")

    def lookup(self, source: "Table", step_column: str, wanted: pd.Series) -> "Table":
        """For each wanted element, the row of its characteristic table at its present step."""
        users = self.rows(wanted)
        keys = zip(source.number("id_characteristic"), source.number("step"), strict=True)
        row_of = {key: row for row, key in enumerate(keys)}
        ids = users.number("id_characteristic_table", np.nan)
        steps = users.number(step_column, np.nan)
        rows = pd.Series([row_of.get(key, -1) for key in zip(ids, steps, strict=True)], users.index)
        users.require(rows >= 0, f"`{source.kind}` has no row for its `{step_column}`")
        found = rows[rows >= 0]
        frame = source.frame.iloc[found.to_numpy(int)].set_axis(found.index)
        return Table(f"{source.kind} of {self.kind}", frame)


class Net:
    """A net's tables by name, with the remarks that reading them gave rise to."""

    def __init__(self, content: Mapping[str, Any]) -> None:
        if not isinstance(content.get("bus"), pd.DataFrame) or content["bus"].empty:
            raise InputError("This is no pandapower net with buses: its `bus` table is empty.")
        self.content = content
        self.remarks: list[str] = []
        self._tables: dict[str, Table] = {}

    def __getitem__(self, kind: str) -> Table:
        if kind not in self._tables:
            frame = self.content.get(kind)
            if frame is None:
                frame = pd.DataFrame()
            if not isinstance(frame, pd.DataFrame):
                raise InputError(f"The pandapower entry `{kind}` is not a table.")
            index = pd.to_numeric(frame.index.to_flat_index().to_series(), errors="coerce")
            if (
                bad := ((index % 1 != 0) | (index.abs() > 2**53) | index.duplicated()).to_numpy(
                    bool
                )
            ).any():
                raise InputError(
                    f"The pandapower table `{kind}` has the index {listing(frame.index[bad])}, "
                    "which is repeated, too large or not a whole number."
                )
            if len(twice := frame.columns[frame.columns.duplicated()]):
                raise InputError(f"The pandapower table `{kind}` has {listing(twice)} twice.")
            self._tables[kind] = Table(kind, frame.set_axis(index.to_numpy("int64")))
        return self._tables[kind]

    def remark(self, table: Table, mask: pd.Series, text: str) -> None:
        """Note something that the user should know about some elements in service."""
        if (mask := mask & table.in_service).any():
            self.remarks.append(f"pandapower {table.named(mask)}: {text}.")

    def frequency(self) -> float:
        """The grid's frequency in Hz."""
        given = self.content.get("f_hz", 50.0)
        try:
            if 0 < float(given) < np.inf:
                return float(given)
        except (TypeError, ValueError):
            pass
        raise InputError(f"The net's `f_hz` is {given!r}, not a frequency.")

    def others(self) -> list[Table]:
        """The tables of elements that are connected to a bus, but of no kind that is converted."""
        return [
            self[kind]
            for kind, frame in self.content.items()
            if kind not in _CONVERTED
            and not str(kind).startswith(("res_", "_"))
            and isinstance(frame, pd.DataFrame)
            and len(frame)
            and "in_service" in frame
            and any(column in frame for column in ("bus", "from_bus", "bus_dc", "from_bus_dc"))
        ]
