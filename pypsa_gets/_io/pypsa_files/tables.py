"""One file of a folder as a header and numbered rows."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

from pypsa_gets._errors import InputError, listing
from pypsa_gets._io.table.cells import Row, Sheet, sheets
from pypsa_gets._io.table.numbers import Numbers

MAX_BYTES = 1_000_000_000  # of each file: a year of hours for about 6,000 components
# The decimal mark that goes with a separator. Tabs and bars are used with both.
_USUAL_MARK = {None: ".", ",": ".", ";": ","}
_REMARKS = ("# ", "sep=")
_UNNAMED = re.compile(r"Unnamed: \d+")  # what pandas makes of an empty header cell


@dataclass
class Reading:
    """What the caller has settled, and what to warn of once the whole folder is read."""

    decimal: str | None
    dayfirst: bool | None
    notes: list[str] = field(default_factory=list)
    _readers: dict[str | None, list[Numbers]] = field(default_factory=dict)

    def numbers(self, separator: str | None) -> Numbers:
        """Files with one separator were likely saved by one program, with one decimal mark.

        Not so those with commas, among which are the ones that only PyPSA has written.
        """
        shown = self._shown(separator) if separator not in (",", None) else set()
        stated = self.decimal or (shown.pop() if len(shown) == 1 else None)
        numbers = Numbers(_USUAL_MARK.get(separator), stated)
        self._readers.setdefault(separator, []).append(numbers)
        return numbers

    def refuse_doubtful_marks(self) -> None:
        """The usual mark was assumed for a file, and another like it shows the other mark."""
        for separator, readers in self._readers.items():
            for numbers in readers:
                if numbers.doubt and self._shown(separator) - {numbers.mark}:
                    raise InputError(numbers.doubt)

    def _shown(self, separator: str | None) -> set[str]:
        readers = self._readers.get(separator, [])
        return {numbers.mark for numbers in readers if numbers.mark and not numbers.doubt}


class Table:
    """`knows` counts the cells of a row that the header should have, and so finds the header."""

    def __init__(self, path: Path, knows: Callable[[list[str]], int], reading: Reading) -> None:
        self.path, self.reading = path, reading
        sheet, start = _find_header(path, knows)
        self._row_word = "row" if sheet.name else "line"
        self.header_line, header = sheet.head[start]
        self.header = ["" if _UNNAMED.fullmatch(cell) else cell for cell in header]
        for line, cells in sheet.head[:start]:
            if not _is_title(cells, self.header):
                raise InputError(
                    f"{self.place(line)} stands above the header, which is in {self._row_word} "
                    f"{self.header_line}. If the rows were sorted, move the header back to the top."
                )
            if any(cells[1:]) and not cells[0].startswith(_REMARKS):
                reading.notes.append(f"{self.place(line)} is above the header, and is not read.")
        self._head, self._rest = sheet.head[start + 1 :], sheet.rest
        self._separator = sheet.separator

    def place(self, line: int, column: int | None = None) -> str:
        name = "" if column is None else self.header[column]
        return f"'{self.path}', {self._row_word} {line}" + (f", column '{name}'" if name else "")

    def rows(self) -> Iterator[Row]:
        """The rows below the header, each as wide as it. They can be gone through once."""
        width = len(self.header)
        for line, cells in chain(self._head, self._rest):
            if cells[0].startswith("# ") and not any(cells[1:]):
                continue
            if "".join(cells[width:]).strip():
                raise InputError(
                    f"{self.place(line)} has {len(cells)} fields, and the header has {width}. A "
                    "decimal comma or a separator inside a field needs quotes around the field."
                )
            yield line, cells[:width] + [""] * (width - len(cells))

    def numbers(self, columns: list[int]) -> Numbers:
        """A reader for this file's numbers, which has looked at the start of these columns."""
        numbers = self.reading.numbers(self._separator)
        numbers.learn(cells[i] for _, cells in self._head for i in columns if i < len(cells))
        return numbers

    def sample(self, column: int) -> list[str]:
        """The column's cells that are not empty, among the first rows."""
        return [cells[column] for _, cells in self._head if column < len(cells) and cells[column]]

    def has_cells(self, column: int) -> bool:
        return bool(self.sample(column))

    def refuse_repeated_columns(self) -> None:
        if twice := [name for name, count in Counter(self.header).items() if name and count > 1]:
            raise InputError(f"{self.place(self.header_line)} has {listing(twice)} more than once.")

    def refuse_unnamed(self, line: int, cells: list[str], unnamed: list[int]) -> None:
        for column in unnamed:
            if cells[column].strip():
                raise InputError(
                    f"{self.place(line)}: '{cells[column]}' stands in column {column + 1}, which "
                    "has no name in the header."
                )


def _find_header(path: Path, knows: Callable[[list[str]], int]) -> tuple[Sheet, int]:
    """The separator under which most of the header is known, and the header's position."""
    found = []
    for sheet in sheets(path, MAX_BYTES):
        if sheet.spaced or not sheet.head:
            continue
        scores = ((knows(cells), i) for i, (_, cells) in enumerate(sheet.head))
        wide = (i for i, (_, cells) in enumerate(sheet.head) if any(cells[1:]))
        score, start = next((pair for pair in scores if pair[0]), (0, next(wide, 0)))
        found.append(((score, len(sheet.head[start][1])), sheet, start))
        if score >= 2 and sheet.name is None:
            break
    if not found:
        raise InputError(f"'{path}' is empty.")
    if len(named := [sheet.name for (score, _), sheet, _ in found if sheet.name and score]) > 1:
        raise InputError(f"'{path}' has such a table on each of {listing(named)}. Keep one sheet.")
    _, sheet, start = max(found, key=lambda item: item[0])
    return sheet, start


def _is_title(cells: list[str], header: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    has_numbers = any(re.fullmatch(r"-?[\d.,]+", cell) for cell in filled[1:])
    return filled[0].startswith(_REMARKS) or (len(filled) < len(header) and not has_numbers)
