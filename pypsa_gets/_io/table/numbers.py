"""Cells as numbers, whichever marks they use for decimals and thousands."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from pypsa_gets._errors import InputError

# Sign, digits with their marks, exponent, trailing minus, and whatever follows.
NUMBER = re.compile(r"([+-]?)([.,]?\d[\d.,]*)(e[+-]?\d+)?(-?)\s*(.*)")
GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # 1,050: a fraction, or a thousand and fifty
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(?:(,)(?:\d\d,)*\d{3}(?:,\d{3})*|(\.)\d{3}(?:\.\d{3})*)")
_CURRENCY = re.compile(r"^([+-]?)[€$£¥] ?|\s?[€$£¥]$")
_EMPTY = ("", "nan", "na", "n/a", "<na>", "null", "none")
_INFINITE = re.compile(r"([+-]?)(inf|infinity|∞)")
_OTHER = {".": ",", ",": "."}


def tidy(cell: str) -> str:
    """In lower case, with a plain minus, and without spaces or apostrophes between thousands."""
    text = unicodedata.normalize("NFKC", cell.replace("º", "°")).strip().lower().replace("−", "-")
    text = re.sub(r"(?<=\d)[ '’](?=\d{3}(?!\d))|^'", "", text)
    return re.sub(r"^\((\d[\d.,]*)\)$|^–(?=\d)", r"-\1", text)


def is_empty(cell: str) -> bool:
    return cell.strip().lower() in _EMPTY


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some of the cells use in a way that can only be decimal."""
    matches = (NUMBER.match(_CURRENCY.sub(r"\1", tidy(cell))) for cell in cells)
    return {mark for match in matches if match and (mark := _decimal_mark(match[2]))}


def _decimal_mark(digits: str) -> str | None:
    marks = re.findall(r"[.,]", digits)
    is_clear = marks and marks.count(marks[-1]) == 1 and not GROUPED.fullmatch(digits)
    return marks[-1] if is_clear else None


class Numbers:
    """Reads the numbers of one file, which must all use the same decimal mark.

    The first cell that shows the mark settles it. Until then, 1,050 is read by the mark that the
    user has `stated`. Without that it is a fraction if its mark is the `usual` one for such a
    file, and is otherwise refused.
    """

    def __init__(self, usual: str | None, stated: str | None) -> None:
        self._usual, self._stated = usual, stated
        self.mark: str | None = None
        self.doubt = ""  # the error to raise, should the usual mark prove wrong

    def learn(self, cells: Iterable[str]) -> None:
        """Take the mark from the first of the cells that shows it."""
        if self.mark is None:
            shown = (decimal_marks([cell]) for cell in cells if "." in cell or "," in cell)
            self.mark = next((marks.pop() for marks in shown if marks), None)

    def read(self, cells: Sequence[str], place: Callable[[int], str]) -> np.ndarray:
        """The values, with NaN for an empty cell. `place` words a position for an error."""
        joined = "\0".join(cells)
        foreign = "_" + (_OTHER[self.mark] if self.mark else ".,")
        if cells and not any(character in joined for character in foreign):
            with suppress(ValueError):  # the quick way, for a row of plain numbers
                plain = joined.replace(",", ".").split("\0") if self.mark == "," else cells
                return np.array([float(cell or "nan") for cell in plain])
        values: dict[str, float] = {}
        for position, cell in enumerate(cells):
            if cell not in values:
                values[cell] = self._number(cell, partial(place, position))
        return np.array([values[cell] for cell in cells], dtype=float)

    def _number(self, cell: str, place: Callable[[], str]) -> float:
        if is_empty(cell):
            return np.nan
        text = _CURRENCY.sub(r"\1", tidy(cell))
        if infinite := _INFINITE.fullmatch(text):
            return float(infinite[1] + "inf")
        match = NUMBER.fullmatch(text)
        if not match or match[5] not in ("", "%"):
            raise InputError(f"{place()}: '{cell}' is not a number.")
        sign, digits, exponent, minus, per_cent = match.groups("")
        power = int(exponent[1:] or 0) - 2 * bool(per_cent)
        return float(f"{minus or sign}{self._plain(digits, cell, place)}e{power}")

    def _plain(self, digits: str, cell: str, place: Callable[[], str]) -> str:
        if digits.isdecimal():
            return digits
        if self.mark is None and GROUPED.fullmatch(digits):
            if not self._stated:
                self.doubt = (
                    f"{place()}: '{cell}' may be {digits[:-4]}{digits[-3:]} or a fraction, and no "
                    "other number in the file tells. Save it without thousands marks and with one "
                    f"more decimal place, or pass decimal='{digits[-4]}' if it is a fraction."
                )
                if digits[-4] != self._usual:
                    raise InputError(self.doubt)
            self.mark = self._stated or self._usual
        self.mark = self.mark or _decimal_mark(digits)
        # Alone, 1.234.567 proves nothing: German spreadsheets make it of 1.234567.
        mark = self.mark or self._stated or "."
        whole, _, fraction = digits.partition(mark)
        grouped = _THOUSANDS.fullmatch(whole)
        if not re.fullmatch(r"\d*", fraction) or not (grouped or re.fullmatch(r"\d*", whole)):
            raise InputError(
                f"{place()}: '{cell}' is not a number with this file's decimal mark, '{mark}'."
            )
        return f"{whole.replace(_OTHER[mark], '')}.{fraction}"
