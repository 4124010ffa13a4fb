"""Dynamic line rating: the calls that equip lines with it."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import astuple
from datetime import timedelta, tzinfo
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from pypsa_gets._errors import InputError, UnsupportedError, listing
from pypsa_gets._grid.tables.kinds import checked
from pypsa_gets._grid.tables.plausibility import LARGEST_FACTOR, looks_like_per_cent
from pypsa_gets._grid.tables.schema import known_names
from pypsa_gets._io.weather import read_weather
from pypsa_gets._io.weather.quantities import QUANTITIES, TEMPERATURE
from pypsa_gets._model.technologies import dlr as storage
from pypsa_gets._model.technologies.base import checked_capital_costs
from pypsa_gets._network.rating import heat, routes
from pypsa_gets._network.rating.arguments import PerLine
from pypsa_gets._network.rating.baseline import baseline_lines, store_baseline, store_on_baseline
from pypsa_gets._network.rating.basis import basis_of
from pypsa_gets._network.rating.conductors import Conductor, conductor_named
from pypsa_gets._network.rating.factors import Rater
from pypsa_gets._network.rating.gridded import grid_factors, with_standard_axes
from pypsa_gets._network.rating.tables import as_table, floats, table_factors, tables_by_line
from pypsa_gets._network.rating.timing import Timing

ByLine: TypeAlias = float | Mapping[str, float] | pd.Series
Names: TypeAlias = str | Iterable[str] | None


@checked
def add_dlr(
    n: pypsa.Network,
    weather: pd.DataFrame | Mapping[str, Any] | xr.Dataset | str | PathLike[str],
    lines: Names = None,
    *,
    standard: str = "ieee738",
    conductor: Conductor | str | Mapping[str, Conductor | str] | pd.Series = "Drake",
    max_temperature: ByLine = 100.0,
    emissivity: ByLine = 0.8,
    absorptivity: ByLine = 0.8,
    elevation: ByLine = 0.0,
    static_temperature: ByLine = 40.0,
    static_wind_speed: ByLine = 0.5,
    static_wind_angle: ByLine = 90.0,
    static_irradiance: ByLine = 1000.0,
    wind_angle: ByLine | None = None,
    azimuth: ByLine | None = None,
    ambient_only: bool = False,
    min_factor: ByLine | None = None,
    max_factor: ByLine | None = None,
    snapshot_timezone: str | tzinfo | None = None,
    typical_year: bool | None = None,
    max_gap: str | timedelta = "3h",
    within_snapshot: Literal["start", "mean", "min"] = "start",
    emergency_temperature: ByLine | None = None,
    baseline: bool = False,
    capital_cost: ByLine | None = None,
) -> None:
    """Rate lines by the weather: s_max_pu = the line's own s_max_pu × α.

    α = I(weather) / I(static) is the ratio of two steady ampacities. It is 1 in the static
    conditions, and below 1 in calmer or hotter hours. Calling again replaces a line's α.
    Arguments from `conductor` to `max_factor` take one value, or a dict or Series by line.

    Parameters
    ----------
    weather
        A DataFrame with `temperature` (°C), `wind_speed` (m/s), `wind_direction` (degrees from
        north) and `irradiance` (W/m²), of which any that is lacking keeps its static value. Or
        a dict of such tables by line, a gridded xarray Dataset or atlite cutout, or a file's path.
    lines
        By default the lines that the weather names, or else all but underground cables.
    standard
        "ieee738" or "cigre601".
    conductor
        A name in `CONDUCTORS`, or a `Conductor`.
    max_temperature, emissivity, absorptivity, elevation
        The conductor's limit in °C, its surface, and its height above sea level in m.
    static_temperature, static_wind_speed, static_wind_angle, static_irradiance
        The conditions that the line's own rating assumes.
    wind_angle
        A fixed angle in degrees between wind and line. By default it follows from the wind's
        direction and the line's azimuth, and is `static_wind_angle` if either is lacking.
    azimuth
        The line's bearing in degrees from north. By default it follows from its buses' x and y.
    ambient_only
        Take only the temperature from the weather.
    min_factor, max_factor
        A floor and a cap on α.
    snapshot_timezone
        The zone that the snapshots are in. By default they share the clock of weather whose
        index has no zone, and are UTC for weather whose index has one.
    typical_year
        Match by day and time, whatever the year. By default only typical-year files are.
    max_gap
        The longest gap in the weather that is filled, with a warning.
    within_snapshot
        For weather finer than the snapshots: α at the snapshot's "start", or the "mean" or the
        "min" of α while the snapshot lasts.
    emergency_temperature
        What the conductor may reach after an outage, in °C. The weather's rating at that
        temperature then stands for the lines' `long_term` rating. The floor and the cap grow with
        the static ampacity.
    baseline
        The grid has these ratings already, as with ambient-adjusted ones. They count as untouched
        in every saving and study, and a dynamic rating replaces them on its lines.
    capital_cost
        Of rating each line, over the horizon. The solve then decides which lines to rate.
    """
    _refuse_scenarios(n)
    timing = Timing(n, snapshot_timezone, typical_year, max_gap, within_snapshot)
    with _opened(weather) as source:
        by_line = None if isinstance(source, xr.Dataset) else tables_by_line(source)
        names = _chosen(n, lines, by_line, timing)
        each = PerLine(names, n.components["Line"].static.index)
        limits = _limits(each, min_factor, max_factor)
        costs = _capital_costs(capital_cost, names, baseline)
        if not len(names):
            return timing.warn()

        conductors = map(conductor_named, each.values("conductor", conductor, "Drake"))
        sizes = np.array([astuple(item) for item in conductors]).T
        span = heat.Span._make(
            [
                *sizes,
                each.numbers("max_temperature", max_temperature, 100.0),
                each.numbers("emissivity", emissivity, 0.8),
                each.numbers("absorptivity", absorptivity, 0.8),
                each.numbers("elevation", elevation, 0.0),
            ]
        )
        ends = routes.line_ends(n, names)
        bearing = each.numbers("azimuth", azimuth, None)
        fixed_angle = heat.acute(each.numbers("wind_angle", wind_angle, None))
        rater = Rater(
            lines=names,
            standard=heat.standard_named(standard),
            span=span,
            static={
                "temperature": each.numbers("static_temperature", static_temperature, 40.0),
                "wind_speed": each.numbers("static_wind_speed", static_wind_speed, 0.5),
                "irradiance": each.numbers("static_irradiance", static_irradiance, 1000.0),
            },
            static_angle=heat.acute(each.numbers("static_wind_angle", static_wind_angle, 90.0)),
            fixed_angle=np.full(len(names), np.nan) if ambient_only else fixed_angle,
            azimuth=np.where(np.isnan(bearing), routes.azimuths(ends), bearing),
            quantities=(TEMPERATURE,) if ambient_only else QUANTITIES,
        )

        if isinstance(source, xr.Dataset):
            given, rate = {*QUANTITIES}, partial(grid_factors, source, ends)
        else:
            tables = (
                [as_table(source)] * len(names) if by_line is None else [by_line[k] for k in names]
            )
            given, rate = {*tables[0].columns}, partial(table_factors, tables)

        def factors_by(rater: Rater) -> np.ndarray:
            factors = rate(rater, timing)
            return np.asarray(np.clip(factors, *limits, out=factors))

        factors, emergency = factors_by(rater), None
        if emergency_temperature is not None:
            hottest = each.numbers("emergency_temperature", emergency_temperature, None)
            hot = rater.hotter(hottest)
            emergency = factors_by(hot) * hot.static_current / rater.static_current
            emergency[:, np.isnan(hottest)] = 0.0
    label = f"'{Path(weather).name}'" if isinstance(weather, str | PathLike) else "given weather"
    timing.warn()
    if baseline:
        return store_baseline(n, names, factors, emergency)
    basis = basis_of(rater, label, given, conductor, limits)
    store_on_baseline(n, names, factors, emergency, basis)
    storage.DLR.store_capital_costs(n, "Line", costs)


@checked
def add_dlr_factors(
    n: pypsa.Network,
    factors: pd.DataFrame | pd.Series | Mapping[str, float] | float,
    lines: Names = None,
    *,
    min_factor: ByLine | None = None,
    max_factor: ByLine | None = None,
    snapshot_timezone: str | tzinfo | None = None,
    typical_year: bool | None = None,
    max_gap: str | timedelta = "3h",
    within_snapshot: Literal["start", "mean", "min"] = "start",
    baseline: bool = False,
    capital_cost: ByLine | None = None,
) -> None:
    """Rate lines by ready-made factors α, as from a sensor or another tool.

    Parameters
    ----------
    factors
        Multiples of each line's own rating: a DataFrame by time and line, a Series by time for
        all lines, a dict or Series of constants by line, or one number.

    The other arguments are those of `add_dlr`.
    """
    _refuse_scenarios(n)
    timing = Timing(n, snapshot_timezone, typical_year, max_gap, within_snapshot)
    all_lines = n.components["Line"].static.index
    given = _factor_series(factors, all_lines, n.snapshots)
    names = _chosen(n, lines, given if isinstance(given, dict) else None, timing)
    limits = _limits(PerLine(names, all_lines), min_factor, max_factor)
    costs = _capital_costs(capital_cost, names, baseline)
    aligned = np.empty((len(n.snapshots), len(names)), order="F")
    for i, name in enumerate(names):
        if isinstance(given, dict):
            aligned[:, i] = _aligned(given[name], f"The factor of line '{name}'", timing)
        else:
            aligned[:, i] = aligned[:, 0] if i else _aligned(given, "The factor", timing)
    timing.warn()
    if len(names):
        store = store_baseline if baseline else store_on_baseline
        store(n, names, np.clip(aligned, *limits, out=aligned))
    if not baseline:
        storage.DLR.store_capital_costs(n, "Line", costs)


@checked
def remove_dlr(n: pypsa.Network, lines: Names = None, *, baseline: bool = False) -> None:
    """Give lines, by default all, their own `s_max_pu` back, with any baseline rating.

    `baseline=True` removes their baseline ratings instead.
    """
    _refuse_scenarios(n)
    rated = baseline_lines(n) if baseline else storage.rated_lines(n)
    if lines is not None:
        rated = rated.intersection(known_names(n, "Line", lines), sort=False)
    if len(rated) and baseline:
        store_baseline(n, rated, None)
    elif len(rated):
        storage.remove_factors(n, rated)


def weather_times(weather: pd.DataFrame | xr.Dataset | str | PathLike[str]) -> pd.Index:
    """The times of a table or a grid of weather."""
    with _opened(weather) as source:
        is_grid = isinstance(source, xr.Dataset)
        return with_standard_axes(source).get_index("time") if is_grid else source.index


def _refuse_scenarios(n: pypsa.Network) -> None:
    if n.has_scenarios:
        raise UnsupportedError(
            "Dynamic ratings cannot be set on a network with scenarios. Rate it before "
            "n.set_scenarios."
        )


@contextmanager
def _opened(weather: Any) -> Iterator[Any]:
    """The weather itself, for a file or an atlite cutout that holds it."""
    if not isinstance(weather, str | PathLike):
        inner = None if isinstance(weather, pd.DataFrame) else getattr(weather, "data", None)
        yield inner if isinstance(inner, xr.Dataset) else weather
    elif Path(weather).suffix.lower() not in (".nc", ".nc4"):
        yield read_weather(weather)
    else:
        try:
            dataset = xr.open_dataset(Path(weather).absolute(), cache=False)
        except (OSError, ValueError) as error:
            raise InputError(f"{weather} cannot be read as netCDF: {error}") from error
        with dataset:
            yield dataset


def _chosen(
    n: pypsa.Network, lines: Names, given: Mapping[str, Any] | None, timing: Timing
) -> pd.Index:
    """The lines to rate, where `given` has the data of each if it comes line by line."""
    if lines is not None:
        names = known_names(n, "Line", lines)
        if given is not None and (lacking := [name for name in names if name not in given]):
            raise InputError(f"There is no data for line {listing(lacking)}.")
        return names
    if given is not None:
        return known_names(n, "Line", given)
    names, buried = n.components["Line"].static.index, routes.is_cable(n)
    if buried.any():
        timing.note(
            "cables",
            f"Line {listing(names[buried])} is an underground cable and keeps its static "
            "rating. Name it in `lines` to rate it anyway.",
        )
    return names[~buried]


def _capital_costs(given: ByLine | None, lines: pd.Index, baseline: bool) -> pd.Series:
    if baseline and given is not None:
        raise InputError("A `baseline` rating is there already, so it has no `capital_cost`.")
    return checked_capital_costs(given, "Line", lines)


def _limits(each: PerLine, floor: Any, cap: Any) -> tuple[np.ndarray, np.ndarray]:
    low, high = each.numbers("min_factor", floor, 0.0), each.numbers("max_factor", cap, np.inf)
    for name, values, wrong in (
        ("min_factor", low, low > LARGEST_FACTOR),
        ("max_factor", high, looks_like_per_cent(high)),
    ):
        if wrong.any():
            raise InputError(
                f"{name} is {values[wrong][0]:g} on line {listing(each.lines[wrong], 3)}. It is a "
                "multiple of the line's own rating, not per cent: 130 % is 1.3."
            )
    if (low > high).any():
        raise InputError(f"min_factor is above max_factor on {listing(each.lines[low > high])}.")
    return low, high


def _factor_series(
    factors: Any, lines: pd.Index, snapshots: pd.Index
) -> pd.Series | dict[str, pd.Series]:
    """One series for all lines, or a series for each."""
    if isinstance(factors, xr.DataArray):
        over_time = [dim for dim in factors.dims if dim in ("time", "snapshot")]
        factors = factors.transpose(*over_time, ...).to_pandas()
    if isinstance(factors, pd.DataFrame) and not factors.columns.is_unique:
        twice = factors.columns[factors.columns.duplicated()]
        raise InputError(f"The factors have more than one column for line {listing(twice)}.")
    if isinstance(factors, pd.Series):
        by_name = factors.index.inferred_type == "string" and not factors.index.equals(snapshots)
        if not (by_name and factors.index.isin(lines).any()):
            return factors
    if isinstance(factors, pd.DataFrame | pd.Series | Mapping):
        return {str(line): pd.Series(values) for line, values in factors.items()}
    if np.ndim(factors) > 1:
        raise InputError("factors must be a DataFrame, so that its columns name the lines.")
    return pd.Series([factors] if np.ndim(factors) == 0 else factors)


def _aligned(series: pd.Series, label: str, timing: Timing) -> np.ndarray:
    values = floats(series, label)
    wrong = (values < 0) | (values > LARGEST_FACTOR)
    if wrong.any():
        raise InputError(
            f"{label} is {values[wrong][0]:g} at {series.index[wrong][0]}. Factors are multiples "
            f"of the line's own rating, from 0 to {LARGEST_FACTOR:g}: divide amperes or MW by "
            "the static rating, and use NaN for what is missing."
        )
    match = timing.match(series.index, series.attrs, label)
    match.refuse_conflicts(label, values)
    return match.per_snapshot(match.interpolant(label, ~np.isnan(values)).of(values)[:, None])[:, 0]
