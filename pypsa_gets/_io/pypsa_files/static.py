"""The table of one kind of component, such as lines.csv."""

import re
from collections.abc import Collection, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gets._errors import InputError, listing
from pypsa_gets._grid.tables.schema import META_KEY
from pypsa_gets._io.pypsa_files.columns import Columns, key
from pypsa_gets._io.pypsa_files.tables import Reading

_OWN_PREFIX = f"{META_KEY}_"
# Where PyPSA's default for an empty cell, 0 or 1 kV, would quietly make it another study.
_ESSENTIAL = {
    "Bus": ("v_nom",),
    "Generator": ("p_nom", "marginal_cost"),
    "Load": ("p_set",),
    "Line": ("s_nom", "x"),
    "Transformer": ("s_nom", "x"),
    "Link": ("p_nom",),
    "StorageUnit": ("p_nom",),
    "Store": ("e_nom",),
    "GlobalConstraint": ("constant",),
}
_FROM_TYPE = {"Line": ("r", "x", "g", "b"), "Transformer": ("r", "x", "g", "b", "s_nom")}
_PORT = re.compile(r"(bus|efficiency|rate|delay|cyclic_delay)([2-9]|\d\d+)")
_TOTAL = re.compile(r"(grand )?total|sum|summe|gesamt|average|mean", re.IGNORECASE)
_KINDS = {"string": "text", "geometry": "text", "boolean": "flag", "int": "whole"}


def like_attribute(name: str, attributes: Collection[str]) -> str | None:
    """The attribute that a name of the user's own may be a slip for."""
    if name.startswith((_OWN_PREFIX, "mu_")) or _PORT.fullmatch(name):
        return None
    return next(iter(get_close_matches(key(name), list(attributes), 1, 0.87)), None)


class Static:
    """`component` is PyPSA's entry for the kind, which lists its attributes."""

    def __init__(self, path: Path, component: Any, reading: Reading) -> None:
        self._name, self._defaults, self._reading = component.name, component.defaults, reading
        own_name = component.name.lower()  # PyPSA before 1.0 heads the names so
        self._columns = columns = Columns(path, {*self._defaults.index, own_name}, reading)
        index = next((name for name in (own_name, "name") if name in columns), columns.names[0])
        if index != "name" and index in self._defaults.index:
            raise InputError(f"{self._header()} has no column 'name'.")
        if "" in columns and index:
            wrong = np.array([not cell.isdecimal() for cell in columns.text("")])
            columns.refuse("", wrong, "stands in a column that has no name in the header")
        kinds = {name: self._kind(name) for name in columns.names if name not in (index, "")}
        columns.expect_numbers([name for name in kinds if kinds[name] in ("number", "whole")])
        names = pd.Index(columns.labels(index), name="name", dtype=object)
        if len(names) > 2 and _TOTAL.fullmatch(names[-1]) and component.name == "Bus":
            # Elsewhere, such a row is refused for having no bus.
            reading.notes.append(f"{columns.place(index)(-1)}: '{names[-1]}' is read as a bus.")
        # The user's own columns come last, when the decimal mark is surest.
        read = {
            name: self._read(name, kinds[name])
            for name in sorted(kinds, key=lambda n: not kinds[n])
        }
        self.frame = pd.DataFrame({name: read[name] for name in kinds}, names)
        self._check_own_columns([name for name, kind in kinds.items() if not kind])

    def check_buses(self, buses: pd.DataFrame) -> None:
        for name in ("bus", "bus0", "bus1"):
            if self._is_required(name) and name not in self.frame and len(self.frame):
                raise InputError(f"{self._header()} has no column '{name}'.")
        for name in self.frame:
            if re.fullmatch(r"bus\d*", name) and self._attribute(name):
                cells = self.frame[name]
                unknown = ~cells.isin(buses.index) & ((cells != "") | self._is_required(name))
                self._columns.refuse(name, unknown.to_numpy(), "names no bus of buses.csv")

    def fill_empty_cells(self, varying: Mapping[str, pd.Index], buses: pd.DataFrame) -> None:
        """With PyPSA's defaults, where they may serve. `varying` have the attribute elsewhere."""
        frame, filled = self.frame, {}
        for name in frame.columns.intersection(self._defaults.index):
            default, is_empty = self._defaults.default[name], frame[name].isna().to_numpy()
            if not is_empty.any() or pd.isna(default):
                continue
            if "Input" in self._defaults.status[name]:
                matters = is_empty & ~frame.index.isin(varying.get(name, []))
                matters &= ~self._is_unused(name, buses)
                if name in _ESSENTIAL.get(self._name, ()):
                    self._columns.refuse(name, matters, "gives no number, and one is needed")
                if matters.any():
                    filled[f"{name} = {default}"] = int(np.argmax(matters))
            frame[name] = frame[name].fillna(float(default))
        if filled:
            line = self._columns.lines[min(filled.values())]
            self._reading.notes.append(
                f"{self._columns.table.place(line)} is the first with an empty cell. Such cells "
                f"take PyPSA's defaults: {listing(filled)}."
            )

    def _is_unused(self, name: str, buses: pd.DataFrame) -> np.ndarray:
        frame = self.frame
        unused = pd.Series(False, frame.index)
        unused |= frame.get("active", 1) == 0
        unused |= frame.get(f"{name}_extendable", 0) == 1
        if name in _FROM_TYPE.get(self._name, ()):
            unused |= frame.get("type", "") != ""
        if (self._name, name) == ("Line", "x") and "carrier" in buses:
            unused |= frame.bus0.map(buses.carrier) == "DC"
        return unused.to_numpy()

    def _attribute(self, name: str) -> str | None:
        """The attribute whose type a column has. Further ports of a link follow its first."""
        port = _PORT.fullmatch(name) if self._name in ("Link", "Process") else None
        options = [name, f"{port[1]}1", port[1]] if port else [name]
        return next((option for option in options if option in self._defaults.index), None)

    def _kind(self, name: str) -> str | None:
        if attribute := self._attribute(name):
            return _KINDS.get(self._defaults.type[attribute], "number")
        return "number" if name.startswith(_OWN_PREFIX) else None

    def _is_required(self, name: str) -> bool:
        return "required" in self._defaults.status.get(name, "")

    def _read(self, name: str, kind: str | None) -> np.ndarray:
        columns = self._columns
        if kind is None:
            return columns.guessed(name)
        if kind == "text":
            return np.array(columns.text(name), dtype=object)
        values = columns.flags(name) if kind == "flag" else columns.numbers(name)
        if kind == "whole":
            is_whole = np.isfinite(values) & (values == np.rint(values))
            columns.refuse(name, ~is_whole & ~np.isnan(values), "is not a whole number")
        return values

    def _check_own_columns(self, names: list[str]) -> None:
        """PyPSA keeps any column, and uses its default for the one that was meant."""
        inputs = self._defaults.index[self._defaults.status.str.contains("Input")]
        lacking = inputs.difference(self.frame.columns)
        for name in names:
            if (bare := key(re.sub(r"[(\[].*| in .*", "", name))) in lacking:
                raise InputError(
                    f"{self._header()} has the column '{name}'. Name it '{bare}', and give it in "
                    "PyPSA's unit."
                )
            if meant := like_attribute(name, lacking):
                self._reading.notes.append(
                    f"{self._header()}: PyPSA ignores the column '{name}'. Is '{meant}' meant?"
                )

    def _header(self) -> str:
        return self._columns.table.place(self._columns.table.header_line)
