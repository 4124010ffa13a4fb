"""Rating factors from weather tables: one for all lines, or one for each."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gets._errors import InputError, listing
from pypsa_gets._io.weather.names import LOOKALIKES
from pypsa_gets._io.weather.quantities import (
    QUANTITIES,
    TEMPERATURE,
    WIND_DIRECTION,
    WIND_SPEED,
    checked,
)
from pypsa_gets._network.rating.factors import Rater
from pypsa_gets._network.rating.timing import Interpolant, Match, Timing

_REMEDY = "add_dlr takes °C, m/s, degrees and W/m², and NaN for what is missing."


def tables_by_line(weather: Any) -> dict[str, pd.DataFrame] | None:
    """Each line's table, if the weather is given line by line."""
    if isinstance(weather, pd.DataFrame) and weather.columns.nlevels == 2:
        level = int(weather.columns.get_level_values(0).isin(QUANTITIES).any())
        lines = weather.columns.unique(level)
        return {str(line): weather.xs(line, axis=1, level=level) for line in lines}
    if not isinstance(weather, Mapping) or not weather:
        return None
    if not any(key in QUANTITIES for key in weather):
        if all(np.isscalar(value) and not isinstance(value, str) for value in weather.values()):
            return None
        return {str(line): as_table(table) for line, table in weather.items()}
    if all(isinstance(value, pd.DataFrame) for value in weather.values()):
        return tables_by_line(pd.concat(dict(weather), axis=1))
    return None


def as_table(weather: Any) -> pd.DataFrame:
    """One table, from a DataFrame or from the quantities by name."""
    if isinstance(weather, pd.Series):
        is_row = weather.index.isin(QUANTITIES).any()
        weather = weather.to_dict() if is_row else weather.to_frame()
    if isinstance(weather, Mapping):
        constant = all(np.ndim(value) == 0 for value in weather.values())
        try:
            weather = pd.DataFrame([weather] if constant else dict(weather))
        except ValueError as error:
            raise InputError(f"The weather's entries do not form one table: {error}") from error
    if not isinstance(weather, pd.DataFrame):
        raise InputError(
            "weather must be a DataFrame, a dict of them by line, an xarray Dataset or a path, "
            f"not {type(weather).__name__}."
        )
    if not isinstance(weather.index, pd.DatetimeIndex):
        stamped = weather.select_dtypes(["datetime", "datetimetz"]).columns
        named = [name for name in weather if str(name).lower() in ("time", "timestamp", "datetime")]
        if len(stamped) or named:
            return weather.set_index([*stamped, *named][0])
    return weather


def table_factors(tables: list[pd.DataFrame], rater: Rater, timing: Timing) -> np.ndarray:
    """α by snapshot and line. `tables` has each line's weather; lines may share a table."""
    sharing: dict[int, list[int]] = {}
    for line, table in enumerate(tables):
        sharing.setdefault(id(table), []).append(line)
    result = np.empty((len(timing.snapshots), len(tables)), order="F")
    for members in sharing.values():
        table, lines = tables[members[0]], np.array(members)
        whose = "" if len(sharing) == 1 else f" of line '{rater.lines[members[0]]}'"
        label = f"The weather{whose}"
        match = timing.match(table.index, table.attrs, label)
        weather = _at_moments(_columns(table, rater, lines, label, timing), match, label)
        factors = match.per_snapshot(rater.factors(weather, lines, np.zeros_like(lines)))
        if len(sharing) == 1:
            return factors
        result[:, lines] = factors
    return result


def floats(series: pd.Series, label: str) -> np.ndarray:
    try:
        return series.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        wrong = series[pd.to_numeric(series, errors="coerce").isna() & series.notna()]
        example = f": {wrong.iloc[0]!r} at {wrong.index[0]}" if len(wrong) else ""
        raise InputError(f"{label} holds something other than numbers{example}.") from None


def wind_vector(direction: np.ndarray, speed: Any) -> np.ndarray:
    """The wind as complex numbers, which interpolate across north. 0 without a direction."""
    # A calm has next to no say in the direction of the wind before and after it.
    weight = np.where(np.isnan(speed), 1.0, np.maximum(speed, 1e-6))
    return np.nan_to_num(weight * np.exp(1j * np.radians(direction)))


def interpolate_direction(
    interpolant: Interpolant, direction: np.ndarray, speed: Any
) -> np.ndarray:
    if not interpolant.weight.any():
        return interpolant.of(direction)
    vector = interpolant.of(wind_vector(direction, speed))
    return np.where(vector == 0, np.nan, np.angle(vector, deg=True))


def _columns(
    table: pd.DataFrame, rater: Rater, lines: np.ndarray, label: str, timing: Timing
) -> dict[str, np.ndarray]:
    """The checked values of the quantities that the ratings use."""
    names = [str(name).strip().lower().replace(" ", "_") for name in table.columns]
    needed = (TEMPERATURE, WIND_SPEED) if WIND_SPEED in rater.quantities else (TEMPERATURE,)
    if not set(names) & (set(rater.quantities) - {WIND_DIRECTION}):
        raise InputError(
            f"{label} has no column {' or '.join(map(repr, needed))}, only "
            f"{listing(table.columns, 8) or 'an index'}. Rename them, or use read_weather."
        )
    # One conversion is much faster than one for each column, and thousands of tables may come.
    whole = table.to_numpy() if all(dtype == np.float64 for dtype in table.dtypes) else None
    columns = {}
    for quantity in rater.quantities:
        if quantity == WIND_DIRECTION and not rater.follows_wind(lines).any():
            continue
        if names.count(quantity) > 1:
            raise InputError(f"{label} has more than one column '{quantity}'.")
        if quantity in names:
            if whole is not None:
                values = whole[:, names.index(quantity)]
            else:
                values = floats(table.iloc[:, names.index(quantity)], f"{label}'s {quantity}")
            columns[quantity] = checked(
                quantity, values, lambda row: f"{label} at {table.index[row]}", _REMEDY
            )
            continue
        similar = [name for name in names if LOOKALIKES[quantity].search(name)]
        if similar:
            message = (
                f"{label} has no column '{quantity}', but it has {listing(similar)}. Rename that "
                "column to use it, or drop it to keep the static value."
            )
            if quantity in needed:
                raise InputError(message)
            timing.note(quantity, message)
    return columns


def _at_moments(columns: dict[str, np.ndarray], match: Match, label: str) -> dict[str, np.ndarray]:
    whole = match.interpolant(label)
    weather = {}
    for quantity, values in columns.items():
        named = f"{label}'s {quantity}"
        match.refuse_conflicts(named, values)
        if quantity == WIND_DIRECTION:
            aligned = interpolate_direction(whole, values, columns.get(WIND_SPEED, 1.0))
        else:
            aligned = match.interpolant(named, ~np.isnan(values)).of(values)
        weather[quantity] = aligned[:, None]
    if WIND_DIRECTION in weather:
        unknown = np.isnan(weather[WIND_DIRECTION]) & (weather.get(WIND_SPEED, 1.0) > 0)
        if unknown.any():
            match.timing.note(
                "direction",
                f"{label} has a missing or variable wind_direction at {unknown.sum()} time(s), "
                f"first {match.snapshot(unknown.argmax())}. The wind is then taken to blow along "
                "each line, which cools least.",
            )
    return weather
