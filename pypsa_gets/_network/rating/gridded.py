"""Rating factors from gridded weather, at the worst cell that each line crosses."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_gets._errors import InputError, listing
from pypsa_gets._io import clock
from pypsa_gets._io.table.dates import HOUR
from pypsa_gets._io.weather import quantities
from pypsa_gets._io.weather.quantities import IRRADIANCE, TEMPERATURE, WIND_DIRECTION, WIND_SPEED
from pypsa_gets._network.rating.accumulated import AccumulatedRadiation
from pypsa_gets._network.rating.factors import Rater
from pypsa_gets._network.rating.routes import eastward, is_geographic
from pypsa_gets._network.rating.tables import interpolate_direction
from pypsa_gets._network.rating.timing import Interpolant, Timing, as_times

_LABEL = "The gridded weather"
_REMEDY = "State the variable's unit in its `units` attribute."
_BLOCK = 2**21  # values of one variable that are in memory at once
_AXES = {
    "time": ("time", "valid_time", "snapshot"),
    "y": ("y", "lat", "latitude"),
    "x": ("x", "lon", "longitude"),
}
# Our own names first, then atlite's, ERA5's and CF's. Several names in one entry are parts.
_VARIABLES = {
    TEMPERATURE: ["temperature", "t2m", "tas", "air_temperature"],
    WIND_SPEED: [
        "wind_speed", "wnd10m", "u10 v10", "uas vas", "si10", "sfcWind", "wnd100m", "u100 v100",
    ],
    WIND_DIRECTION: ["wind_direction", "u10 v10", "uas vas", "wnd_azimuth", "u100 v100"],
    IRRADIANCE: ["irradiance", "influx", "influx_direct influx_diffuse", "ssrd", "rsds", "ghi"],
}  # fmt: skip
_UNIT_UNLESS_STATED = {"wnd_azimuth": "rad", "ssrd": "J/m²"}
_ROUGHNESS = "roughness"


def grid_factors(dataset: xr.Dataset, ends: np.ndarray, rater: Rater, timing: Timing) -> np.ndarray:
    """α by snapshot and line. The dataset is read in slices of time, so it may be lazy."""
    dataset = with_standard_axes(dataset)
    lines, rows, columns = _cells_crossed(dataset, ends, rater.lines)
    window = {
        "y": slice(rows.min(), rows.max() + 1),
        "x": slice(columns.min(), columns.max() + 1),
    }
    dataset = dataset.isel(window)
    cells, sites = np.unique(
        (rows - rows.min()) * dataset.sizes["x"] + columns - columns.min(), return_inverse=True
    )
    sources = _sources(dataset, rater, timing)
    index = dataset.get_index("time")
    if not index.is_unique:
        raise InputError(f"{_LABEL} has the time {index[index.duplicated()][0]} more than once.")
    match = timing.match(index, dataset.attrs, _LABEL)
    interpolant = match.interpolant(_LABEL)
    summed = (
        _summed_sunlight(dataset, cells, timing) if sources.get(IRRADIANCE) == ["ssrd"] else None
    )

    result = np.empty((len(match.moments), len(rater.lines)), order="F")
    height = max(_BLOCK // (dataset.sizes["x"] * dataset.sizes["y"]), 1)
    for top in range(0, len(result), height):
        before, after, weight = (part[top : top + height] for part in interpolant)
        needed = np.union1d(before, after)
        local = Interpolant(np.searchsorted(needed, before), np.searchsorted(needed, after), weight)
        known = {"ssrd": summed(needed)} if summed else {}
        reader = _Reader(dataset, needed, cells, (match.step or HOUR) / HOUR, known)
        read = {quantity: reader.quantity(quantity, names) for quantity, names in sources.items()}
        weather = {
            quantity: interpolate_direction(local, values, read.get(WIND_SPEED, 1.0))
            if quantity == WIND_DIRECTION
            else local.of(values)
            for quantity, values in read.items()
        }
        result[top : top + height] = rater.factors(weather, lines, sites)
    return match.per_snapshot(result)


def with_standard_axes(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset over `time`, `y` and `x`, whatever it calls them."""
    for axis, names in _AXES.items():
        name = next((name for name in names if name in dataset.dims), None)
        if name is None and axis == "time":
            scalar = next((name for name in names if name in dataset.coords), "time")
            dataset, name = dataset.expand_dims(scalar), scalar
        if name is None or (axis != "time" and name not in dataset.coords):
            raise InputError(
                f"{_LABEL} needs a dimension named {listing(names)} with coordinates in degrees. "
                f"It has {listing(dataset.dims)}."
            )
        if name != axis:
            dataset = dataset.drop_vars(axis, errors="ignore").rename({name: axis})
    return dataset


def _sources(dataset: xr.Dataset, rater: Rater, timing: Timing) -> dict[str, list[str]]:
    """The dataset's variables for each quantity that it has."""
    sources = {}
    for quantity in rater.quantities:
        options = (entry.split() for entry in _VARIABLES[quantity])
        if names := next((names for names in options if set(names) <= set(dataset)), None):
            sources[quantity] = names
    lacking = [q for q in (TEMPERATURE, WIND_SPEED) if q in rater.quantities and q not in sources]
    for quantity in lacking:
        message = (
            f"{_LABEL} has no {quantity}: none of its variables ({listing(dataset, 8)}) is "
            f"{listing(_VARIABLES[quantity], 4)}."
        )
        if not sources.keys() & {TEMPERATURE, WIND_SPEED}:
            raise InputError(f"{message} Rename the right one.")
        timing.note(quantity, f"{message} The static value is used.")
    if "100" in sources.get(WIND_SPEED, [""])[0] and _ROUGHNESS not in dataset:
        timing.note(
            "height",
            f"{_LABEL} has wind only at 100 m, and no '{_ROUGHNESS}' to bring it down to the "
            "lines' height. It is used as it is, which overstates the ratings.",
        )
    return sources


def _summed_sunlight(
    dataset: xr.Dataset, cells: np.ndarray, timing: Timing
) -> Callable[[np.ndarray], np.ndarray] | None:
    """If `ssrd` is a sum since 00 UTC, what gives the irradiance at some rows."""
    times = as_times(dataset.get_index("time"))
    unit = quantities.unit_named(IRRADIANCE, str(dataset.ssrd.attrs.get("units", "J/m²")))
    if times is None or unit != "J/m²":
        return None

    def read(rows: np.ndarray) -> np.ndarray:
        return _Reader(dataset, rows, cells, 1.0, {}).raw("ssrd")

    sums = AccumulatedRadiation(clock.seconds(times))
    accumulate = sums.accumulate(read)
    if accumulate is None:
        timing.note(
            "ssrd",
            f"{_LABEL}'s 'ssrd' is read as one hour's sunlight, as in ERA5, but has too few hours "
            "to tell. If it is ERA5-Land's sum since 00 UTC, give it whole days.",
        )
    return partial(sums.irradiance, read) if accumulate else None


class _Reader:
    """Reads some rows of time at the cells that the lines cross.

    `known` has those variables that are read already, in their standard unit.
    """

    def __init__(
        self,
        dataset: xr.Dataset,
        rows: np.ndarray,
        cells: np.ndarray,
        step_hours: float,
        known: dict[str, np.ndarray],
    ) -> None:
        contiguous = rows[-1] - rows[0] == len(rows) - 1
        self._dataset = dataset.isel(time=slice(rows[0], rows[-1] + 1) if contiguous else rows)
        self._cells, self._step_hours, self._known = cells, step_hours, known

    def quantity(self, quantity: str, names: list[str]) -> np.ndarray:
        """Checked values in the standard unit, by time and cell."""
        is_vector = len(names) == 2 and quantity != IRRADIANCE
        parts = [self._converted(WIND_SPEED if is_vector else quantity, name) for name in names]
        if not is_vector:
            values = sum(parts[1:], parts[0])
        elif quantity == WIND_SPEED:
            values = np.hypot(*parts)
        else:
            values = np.degrees(np.arctan2(-parts[0], -parts[1]))
        if quantity == WIND_SPEED and "100" in names[0] and _ROUGHNESS in self._dataset:
            length = self.raw(_ROUGHNESS).clip(1e-5, 5.0)
            values = values * np.log(10 / length) / np.log(100 / length)
        place = self._place(names[0])
        if np.isnan(values).any():
            raise InputError(
                f"{place(*np.argwhere(np.isnan(values))[0])} is missing, in a cell that a line "
                "crosses. Fill the gap first, for example with Dataset.interpolate_na."
            )
        return quantities.checked(quantity, values, place, _REMEDY)

    def _converted(self, quantity: str, name: str) -> np.ndarray:
        if name in self._known:
            return self._known[name]
        values = self.raw(name)
        stated = str(self._dataset[name].attrs.get("units", ""))
        unit = quantities.unit_named(quantity, stated)
        # atlite's wnd_azimuth can carry the unit of the wind that it was computed from.
        if stated and unit is None and name != "wnd_azimuth":
            raise InputError(
                f"{_LABEL} gives '{name}' in {stated!r}, which is none of "
                f"{quantities.unit_choices(quantity)}."
            )
        if unit is None and quantity == TEMPERATURE and (values > 150).all():
            unit = "K"  # as weather models and atlite have it; no air is that hot in °C or °F
        unit = unit or _UNIT_UNLESS_STATED.get(name, quantities.STANDARD_UNIT[quantity])
        # ERA5 sums over the last hour, also in a download of every third or sixth hour.
        hours = 1.0 if name == "ssrd" else self._step_hours
        return quantities.to_standard(quantity, values, unit, hours)

    def raw(self, name: str) -> np.ndarray:
        variable = self._dataset[name].variable
        extra = {dim: size for dim, size in variable.sizes.items() if dim not in _AXES}
        if any(size > 1 for size in extra.values()):
            raise InputError(
                f"{_LABEL}'s '{name}' also runs over {listing(extra)}. Select one value of that "
                "with Dataset.sel."
            )
        sizes = {axis: self._dataset.sizes[axis] for axis in _AXES}
        cube = variable.isel(dict.fromkeys(extra, 0)).compute().set_dims(sizes).to_numpy()
        return cube.reshape(len(cube), -1)[:, self._cells].astype(float)

    def _place(self, name: str) -> Callable[..., str]:
        def place(row: int, site: int) -> str:
            y, x = divmod(self._cells[site], self._dataset.sizes["x"])
            at = [self._dataset.get_index(a)[i] for a, i in zip(_AXES, (row, y, x), strict=True)]
            return f"{_LABEL}'s '{name}' at {at[0]}, latitude {at[1]:g}, longitude {at[2]:g}"

        return place


def _cells_crossed(dataset: xr.Dataset, ends: np.ndarray, names: pd.Index) -> tuple[Any, Any, Any]:
    """Line, row and column of every cell that a straight line between the ends passes through."""
    unplaced = np.isnan(ends).any(axis=(1, 2))
    if unplaced.any():
        raise InputError(
            f"Gridded weather needs coordinates (buses.x and buses.y) at both ends of line "
            f"{listing(names[unplaced])}. Set them, or leave these out of `lines`."
        )
    x, y = (dataset[axis].to_numpy().astype(float) for axis in ("x", "y"))
    ends = ends.copy()
    if is_geographic(ends) and np.abs(x).max() <= 360:
        # Count longitudes from the lines' own middle, wherever the grid has its seam.
        middle = np.angle(np.exp(1j * np.radians(ends[:, :, 0])).mean(), deg=True)
        x = np.unwrap(x, period=360)
        if np.ptp(x) < 350:
            middle = x.mean()
        x, ends[:, :, 0] = eastward(x - middle), eastward(ends[:, :, 0] - middle)
    orders = [np.argsort(axis, kind="stable") for axis in (x, y)]
    edges = [_edges(axis[order]) for axis, order in zip((x, y), orders, strict=True)]
    low, high = np.array([[edge[0], edge[-1]] for edge in edges]).T
    outside = ((ends < low - 1e-9) | (ends > high + 1e-9)).any(axis=(1, 2))
    if outside.any():
        extent = [f"{float(dataset[a].min()):g} to {float(dataset[a].max()):g}" for a in "xy"]
        raise InputError(
            f"{_LABEL} (longitude {extent[0]}, latitude {extent[1]}) does not cover line "
            f"{listing(names[outside])}. Use a larger area, or leave these out of `lines`."
        )
    found = []
    for line, (start, end) in enumerate(ends):
        cuts = {0.0, 1.0}
        for edge, a, b in zip(edges, start, end, strict=True):
            cuts.update((edge[(edge > min(a, b)) & (edge < max(a, b))] - a) / ((b - a) or 1.0))
        shares = np.array([(a + b) / 2 for a, b in pairwise(sorted(cuts)) if b - a > 1e-9])
        points = start + shares[:, None] * (end - start)
        column, row = (
            order[np.searchsorted(edge[1:-1], along)]
            for order, edge, along in zip(orders, edges, points.T, strict=True)
        )
        found.append(np.stack([np.full(len(row), line), row, column]))
    lines, rows, columns = np.concatenate(found, axis=1)
    return lines, rows, columns


def _edges(centres: np.ndarray) -> np.ndarray:
    """Borders of the cells around sorted centres. A single cell reaches half a degree."""
    if len(centres) == 1:
        return centres[0] + np.array([-0.5, 0.5])
    inner = (centres[1:] + centres[:-1]) / 2
    return np.r_[2 * centres[0] - inner[0], inner, 2 * centres[-1] - inner[-1]]
