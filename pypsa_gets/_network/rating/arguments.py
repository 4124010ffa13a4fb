"""Checks of numeric arguments, which hold one value for all lines or one for each."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gets._errors import InputError, listing

# The range of each argument, and its unit.
_RANGES = {
    "temperature": (-90, 60, " °C"),
    "wind_speed": (0, 75, " m/s"),
    "wind_angle": (-360, 360, " degrees"),
    "azimuth": (-360, 360, " degrees"),
    "irradiance": (0, 2000, " W/m²"),
    "max_temperature": (20, 300, " °C"),
    "emissivity": (0, 1, ""),
    "absorptivity": (0, 1, ""),
    "elevation": (-500, 6000, " m"),
    "min_factor": (0, np.inf, ""),
    "max_factor": (0, np.inf, ""),
}


def in_range(name: str, value: Any) -> np.ndarray:
    """The argument as floats, if all of it is within its range."""
    low, high, unit = _RANGES[name.removeprefix("static_").replace("emergency_", "max_")]
    try:
        numbers = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, not {value!r}.") from None
    wrong = ~((numbers >= low) & (numbers <= high))
    if wrong.any():
        raise InputError(
            f"{name} must be from {low:g} to {high:g}{unit}, not {numbers[wrong].flat[0]:g}."
        )
    return numbers


class PerLine:
    """Spreads arguments over the lines that are being rated."""

    def __init__(self, lines: pd.Index, all_lines: pd.Index) -> None:
        self.lines = lines
        self._all_lines = all_lines

    def values(self, name: str, value: Any, default: Any) -> list[Any]:
        """One value for each line. Lines that a mapping leaves out get `default`."""
        if isinstance(value, Mapping | pd.Series):
            given = {str(line): item for line, item in value.items() if not _is_blank(item)}
            unknown = [line for line in given if line not in self._all_lines]
            if unknown:
                raise InputError(f"{name} names {listing(unknown)}: the network has no such line.")
            return [given.get(line, default) for line in self.lines]
        if np.ndim(value) == 0:
            return [default if value is None else value] * len(self.lines)
        raise InputError(f"{name} must be one value, or a dict or Series by line name.")

    def numbers(self, name: str, value: Any, default: float | None) -> np.ndarray:
        """The same as checked floats, with NaN for a default of None."""
        values = self.values(name, value, default)
        given = np.array([item is not None for item in values], dtype=bool)
        numbers = np.full(len(values), np.nan)
        numbers[given] = in_range(name, [item for item in values if item is not None])
        return numbers


def _is_blank(item: Any) -> bool:
    return item is None or (isinstance(item, float) and np.isnan(item))
