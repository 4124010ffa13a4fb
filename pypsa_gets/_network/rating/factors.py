"""The rating factor α = I(weather) / I(static) of many lines at many times."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gets._errors import InputError, listing
from pypsa_gets._io.weather.quantities import IRRADIANCE, TEMPERATURE, WIND_DIRECTION, WIND_SPEED
from pypsa_gets._network.rating import heat

_BLOCK = 2**16  # values worked on at once, so that the temporaries stay in the cache


@dataclass
class Rater:
    """Everything about the lines that their factors depend on. Arrays run over the lines."""

    lines: pd.Index
    standard: str
    span: heat.Span
    static: dict[str, np.ndarray]  # temperature, wind speed and irradiance
    static_angle: np.ndarray
    fixed_angle: np.ndarray  # NaN where the angle follows the wind
    azimuth: np.ndarray  # NaN where unknown
    quantities: tuple[str, ...]  # what is taken from the weather

    def __post_init__(self) -> None:
        terms = heat.heat_terms(self.standard, self.span, **self.static)
        self.static_current = heat.current(self.standard, self.span, terms, self.static_angle)
        if not self.static_current.all():
            raise InputError(
                f"Line {listing(self.lines[self.static_current == 0])} can carry no current in "
                "the static conditions: the air and the sun alone heat it to max_temperature."
            )
        settings = np.column_stack([*self.span, *self.static.values()])
        self._kind = np.unique(settings, axis=0, return_inverse=True)[1].ravel()

    def hotter(self, temperature: np.ndarray) -> "Rater":
        """For a higher conductor temperature; the present one where that is NaN."""
        if (too_low := temperature < self.span.max_temperature).any():
            raise InputError(
                "emergency_temperature lies below max_temperature on "
                f"{listing(self.lines[too_low])}."
            )
        return replace(
            self,
            span=self.span._replace(
                max_temperature=np.fmax(temperature, self.span.max_temperature)
            ),
        )

    def follows_wind(self, lines: np.ndarray) -> np.ndarray:
        """Whether the wind's direction matters to each of the lines."""
        return np.isnan(self.fixed_angle[lines]) & ~np.isnan(self.azimuth[lines])

    def factors(
        self, weather: Mapping[str, np.ndarray], lines: np.ndarray, sites: np.ndarray
    ) -> np.ndarray:
        """α by time and line, at the worst of each line's sites.

        `weather` holds arrays by time and site. `lines` and `sites` list pairs of positions,
        grouped by line.
        """
        starts = np.flatnonzero(np.r_[True, np.diff(lines) != 0])
        # Lines of one kind at one site share all of the heat balance but the wind's angle.
        _, leaders, state = np.unique(
            sites * len(self.lines) + self._kind[lines], return_index=True, return_inverse=True
        )
        each, leading = lines[:, None], lines[leaders, None]
        leading_span, span = self.span.take(leading), self.span.take(each)
        fixed = np.where(np.isnan(self.fixed_angle), self.static_angle, self.fixed_angle)[each]
        follows = self.follows_wind(each) & (WIND_DIRECTION in weather)

        count = len(next(iter(weather.values())))
        result = np.empty((len(starts), count))
        height = max(_BLOCK // len(lines), 1)
        for top in range(0, count, height):
            # Time runs along the last axis here, so that picking a site copies a run of memory.
            block = {name: values[top : top + height].T.copy() for name, values in weather.items()}
            conditions = [
                block[name][sites[leaders]] if name in block else self.static[name][leading]
                for name in (TEMPERATURE, WIND_SPEED, IRRADIANCE)
            ]
            terms = heat.heat_terms(self.standard, leading_span, *conditions)
            angle: Any = fixed
            if follows.any():
                angle = heat.acute(block[WIND_DIRECTION][sites] - self.azimuth[each])
                # fmax turns an unknown direction into 0: along the line, which cools least.
                angle = np.where(follows, np.fmax(angle, 0.0), fixed)
            shared = heat.Heat(*(term[state] for term in terms))
            amperes = heat.current(self.standard, span, shared, angle)
            worst = np.minimum.reduceat(amperes, starts) if len(starts) < len(lines) else amperes
            worst = worst / self.static_current[each[starts]]
            # Rounding must not make the static conditions differ from the static rating.
            result[:, top : top + height] = np.where(np.abs(worst - 1) < 1e-12, 1.0, worst)
        return result.T
