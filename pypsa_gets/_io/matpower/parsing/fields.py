"""The raw fields of a case, as each kind of source hands them over."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from pypsa_gets._errors import InputError


@dataclass(frozen=True)
class Matrix:
    """Rows of numbers, padded with NaN where they differ in length."""

    values: NDArray[np.float64]
    widths: NDArray[np.int_]
    lines: Sequence[int] | None = None

    @classmethod
    def of_rows(cls, numbers: Any, widths: Any, lines: Sequence[int] | None = None) -> "Matrix":
        """From all numbers in reading order, and the length of each row."""
        widths = np.asarray(widths, dtype=int)
        widest = widths.max(initial=0)
        if len(widths) * widest > 20 * len(numbers) + 1_000_000:
            raise InputError(f"its row {widths.argmax() + 1} is far longer than the others")
        values = np.full((len(widths), widest), np.nan)
        values[np.arange(widest) < widths[:, None]] = numbers
        return cls(values, widths, lines)


@dataclass(frozen=True)
class Unreadable:
    """A value that could not be worked out. That is an error only if the grid depends on it."""

    error: InputError


@dataclass(frozen=True)
class Field:
    """A named value: a `Matrix`, a string, a list of strings or `Unreadable`."""

    value: Matrix | str | list[str] | Unreadable
    line: int | None = None
    header: str = ""  # the `%column_names%` comment of PowerModels.jl

    @property
    def place(self) -> str:
        return "" if self.line is None else f"line {self.line}: "


Fields = dict[str, Field]


def fields_of_mapping(case: Mapping[str, Any]) -> Fields:
    """The fields of a ppc dict, or of a struct that was loaded from a `.mat` file."""
    fields = {}
    if isinstance(interfaces := case.get("if"), Mapping):
        case = {**case, "if": None, **{f"if.{name}": own for name, own in interfaces.items()}}
    for name, value in case.items():
        try:
            fields[str(name)] = Field(_converted(value))
        except (TypeError, ValueError, OverflowError) as error:
            problem = InputError(f"`{name}` is not a table of real numbers ({error}).")
            fields[str(name)] = Field(Unreadable(problem))
    return fields


def _converted(value: Any) -> Matrix | str | list[str]:
    if isinstance(value, str):
        return value
    if value is None or (isinstance(value, Mapping) and not value):
        value = []
    if sparse.issparse(value):
        value = value.data
    if isinstance(value, pd.DataFrame | pd.Series):
        value = value.to_numpy()
    if isinstance(value, np.ndarray) and value.dtype.kind in "OU":
        value = value.tolist()
    if isinstance(value, list | tuple) and value:
        if any(isinstance(item, str) for item in value):
            return [item if isinstance(item, str) else "" for item in value]
        if np.iterable(value[0]):
            numbers = _real([number for row in value for number in row])
            return Matrix.of_rows(numbers, [len(row) for row in value])
    values = np.atleast_2d(_real(value))
    if values.ndim > 2:
        raise ValueError(f"it has {values.ndim} dimensions")
    if not values.size:
        return Matrix.of_rows([], [])
    return Matrix(values, np.full(len(values), values.shape[1]))


def _real(numbers: Any) -> NDArray[np.float64]:
    array = np.asarray(numbers)
    if np.iscomplexobj(array):
        if array.imag.any():
            raise ValueError("it has complex entries")
        array = array.real
    return array.astype(float)
