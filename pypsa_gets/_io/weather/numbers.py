"""Cells as readings: numbers with units, compass points and codes for "missing"."""

import re
from collections.abc import Callable, Iterable

import numpy as np

from pypsa_gets._errors import InputError
from pypsa_gets._io.table.numbers import GROUPED, NUMBER, decimal_marks, tidy
from pypsa_gets._io.weather.quantities import (
    IRRADIANCE,
    TEMPERATURE,
    WIND_DIRECTION,
    WIND_SPEED,
    unit_named,
)

_MISSING = re.compile(
    r"[-–—*/?. ]*|-?nan|n/?a|n\.a\.?|<na>|null|none|missing|m|mm|x|no data|k\.a\.|#.*|\\n"
)
_VARIABLE = re.compile(r"vrb|var|variable|calm")
_COMPASS = "n nne ne ene e ese se sse s ssw sw wsw w wnw nw nnw"
_POINTS = {name: 22.5 * i for i, name in enumerate(_COMPASS.split())}
_POINTS |= {"north": 0.0, "east": 90.0, "south": 180.0, "west": 270.0}
_BOTH_MARKS = re.compile(r"\d{1,3}(,\d{3})+\.\d*|\d{1,3}(\.\d{3})+,\d*")
_NINES = (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999)
_CODES = (*_NINES, 7777, 8888, 9900, 32767, 32768)
_SHORT_CODES = (99, 99.9, 99.99)


def parse_numbers(
    quantity: str,
    cells: list[str],
    file_marks: Callable[[], set[str]],
    missing: set[str],
    place: Callable[[int], str],
) -> tuple[np.ndarray, str | None]:
    """The cells' values, NaN where missing, and the unit that they carry, if any."""
    distinct = dict.fromkeys(cells, np.nan)
    marks: set[str] | None = None
    units = set()
    for cell in distinct:
        text = tidy(cell)
        if text in missing or _MISSING.fullmatch(text):
            continue
        if quantity == WIND_DIRECTION and (text in _POINTS or _VARIABLE.fullmatch(text)):
            distinct[cell] = _POINTS.get(text, np.nan)
            continue
        if quantity == WIND_SPEED and text == "calm":
            distinct[cell] = 0.0
            continue
        match = NUMBER.fullmatch(text)
        sign, digits, exponent, minus, suffix = match.groups("") if match else [""] * 5
        if _BOTH_MARKS.fullmatch(digits):
            digits = re.sub(r"[.,](?=.*[.,])", "", digits)
        elif GROUPED.fullmatch(digits) and (quantity == IRRADIANCE or digits[-3:] == "999"):
            if marks is None:
                marks = decimal_marks(distinct) or file_marks()
            if digits[-4] not in marks and _is_thousands(quantity, digits, marks, distinct):
                digits = digits[:-4] + digits[-3:]
        unit = unit_named(quantity, suffix) if suffix else None
        if not re.fullmatch(r"\d*[.,]?\d*", digits) or not digits or (suffix and not unit):
            raise InputError(
                f"{place(cells.index(cell))}: the {quantity} '{cell}' is not a number. If it "
                f"marks a missing value, pass missing_values=['{cell}']."
            )
        distinct[cell] = float((minus or sign) + digits.replace(",", ".") + exponent)
        units |= {unit} - {None}
        if len(units) > 1:
            raise InputError(f"{place(cells.index(cell))}: '{cell}' changes the column's unit.")
    return np.array([distinct[cell] for cell in cells]), next(iter(units), None)


def is_code(quantity: str, values: np.ndarray, unit: str) -> np.ndarray:
    """Whether each value, in the file's own unit, is one of the usual codes for "missing"."""
    codes = [-code for code in (*_SHORT_CODES, *_CODES)]
    if quantity == IRRADIANCE:
        codes += [c for c in _CODES if c > 2000 or unit not in ("W/m²", "Wh/m²", "kJ/m²")]
        codes = [code for code in codes if code < 0 or unit != "J/m²"]
    else:
        codes += _CODES
    if quantity == WIND_SPEED or (quantity == TEMPERATURE and unit != "°F"):
        codes += _SHORT_CODES
    if quantity in (WIND_SPEED, WIND_DIRECTION):
        codes += [-9, -9.9, -9.99, 990]
    return np.isin(values.round(3), codes)


def missing_spellings(values: Iterable[object]) -> set[str]:
    return {tidy(str(value)) for value in values}


def _is_thousands(quantity: str, digits: str, marks: set[str], column: Iterable[str]) -> bool:
    """For digits like 1,050 whose mark is nowhere else seen as a decimal mark."""
    if set(digits) <= set("9.,"):
        return bool(marks) or len(list(column)) > 1
    if quantity != IRRADIANCE:
        return False
    return bool(marks) or any(cell.isdecimal() and int(cell) > 20 for cell in column)
