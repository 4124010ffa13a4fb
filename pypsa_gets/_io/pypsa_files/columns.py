"""A file with a row for each item, as columns of the types that PyPSA expects."""

import re
from collections.abc import Callable, Collection
from contextlib import suppress
from copy import copy
from pathlib import Path

import numpy as np
import pandas as pd

from pypsa_gets._errors import InputError
from pypsa_gets._io.pypsa_files.tables import Reading, Table
from pypsa_gets._io.table.numbers import is_empty

# Spreadsheets write truth values in the language of their menus.
_TRUE = "true wahr vrai verdadero vero waar verdadeiro sant sand sann tosi prawda pravda истина"
_FALSE = "false falsch faux falso onwaar falskt falsk usann epätosi fałsz nepravda ложь"
_WORDS = dict.fromkeys(_TRUE.split(), True) | dict.fromkeys(_FALSE.split(), False)
_FLAGS = _WORDS | {"yes": True, "no": False, "ja": True, "nein": False}
_ONE_OR_ZERO = re.compile(r"([01])([.,]0*)?")


def key(label: str) -> str:
    """A column's name as PyPSA spells its attributes."""
    return re.sub(r"[\s-]+", "_", label.strip().lower())


class Columns:
    """`known` are the names to expect. They are recognised in any case, and with spaces."""

    def __init__(self, path: Path, known: Collection[str], reading: Reading) -> None:
        self.table = table = Table(path, lambda cells: sum(key(c) in known for c in cells), reading)
        for i, label in enumerate(table.header):
            if key(label) in known and key(label) not in table.header:
                table.header[i] = key(label)
        table.refuse_repeated_columns()
        rows = list(table.rows())
        self.lines = [line for line, _ in rows]
        self._cells = [[cells[i].strip() for _, cells in rows] for i in range(len(table.header))]
        used = [i for i, name in enumerate(table.header) if name or any(self._cells[i])]
        unnamed = [i for i in used if not table.header[i]]
        for line, cells in rows:
            table.refuse_unnamed(line, cells, unnamed[1:])
        # The one column without a name is the index that pandas wrote.
        self._position = {table.header[i]: i for i in used}
        self.names = list(self._position)
        self.expect_numbers([])

    def __contains__(self, name: str) -> bool:
        return name in self._position

    def place(self, name: str) -> Callable[[int], str]:
        return lambda row: self.table.place(self.lines[row], self._position[name])

    def expect_numbers(self, names: Collection[str]) -> None:
        """Let these columns show the decimal mark. Names and notes must have no say in it."""
        self._numbers = self.table.numbers([self._position[n] for n in names if n in self])

    def text(self, name: str) -> list[str]:
        return self._cells[self._position[name]]

    def labels(self, name: str) -> list[str]:
        """Text that tells the rows apart."""
        cells = self.text(name)
        if "" in cells:
            raise InputError(f"{self.place(name)(cells.index(''))}: the name is missing.")
        self.refuse_repeats(pd.Index(cells), name)
        return cells

    def refuse_repeats(self, index: pd.Index, name: str) -> None:
        if not index.is_unique:
            row = int(np.argmax(index.duplicated()))
            raise InputError(
                f"{self.place(name)(row)}: '{self.text(name)[row]}' repeats line "
                f"{self.lines[list(index).index(index[row])]}."
            )

    def numbers(self, name: str) -> np.ndarray:
        return self._numbers.read(self.text(name), self.place(name))

    def filled_numbers(self, name: str) -> np.ndarray:
        values = self.numbers(name)
        self.refuse(name, np.isnan(values), "gives no number, and one is needed")
        return values

    def flags(self, name: str) -> np.ndarray:
        """1, 0, or NaN for an empty cell."""
        values = np.array([_flag(cell) for cell in self.text(name)], dtype=float)
        self.refuse(name, values < 0, "is neither True nor False")
        return values

    def guessed(self, name: str) -> np.ndarray:
        """A column of the user's own: numbers or truth values if all of it is, and else text."""
        cells = self.text(name)
        if all(re.fullmatch(r"-?\d{1,18}", cell) for cell in cells):
            return np.array(cells, dtype=np.int64)
        with suppress(InputError):
            return copy(self._numbers).read(cells, self.place(name))
        values = [_WORDS.get(cell.lower(), cell) for cell in cells]
        if all(isinstance(value, bool) for value in values):
            return np.array(values)
        is_flag = all(isinstance(value, bool) or not value for value in values)
        return np.array(values if is_flag else cells, dtype=object)

    def refuse(self, name: str, wrong: np.ndarray, problem: str) -> None:
        if wrong.any():
            row = int(np.argmax(wrong))
            cell = self.text(name)[row]
            raise InputError(
                f"{self.place(name)(row)}: {repr(cell) if cell else 'the cell'} {problem}."
            )


def _flag(cell: str) -> float:
    if digit := _ONE_OR_ZERO.fullmatch(cell):
        return int(digit[1])
    return np.nan if is_empty(cell) else _FLAGS.get(cell.lower(), -1)
