"""What a dynamic rating rests on, in words."""

from collections.abc import Collection
from typing import Any

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._io.weather.quantities import WIND_DIRECTION, WIND_SPEED
from pypsa_gets._network.rating.factors import Rater


def basis_of(
    rater: Rater, source: str, given: Collection[str], conductor: Any, limits: tuple[Array, Array]
) -> dict[str, Any]:
    """`given` are the quantities that the weather holds, and `limits` the floors and caps."""
    used = [quantity for quantity in rater.quantities if quantity in given]
    follows = rater.follows_wind(np.arange(len(rater.lines))) & (WIND_DIRECTION in used)
    angles = np.where(np.isnan(rater.fixed_angle), rater.static_angle, rater.fixed_angle)[~follows]
    floor, cap = (np.broadcast_to(limit, len(rater.lines)) for limit in limits)
    static = rater.static
    parts = [
        f"{source}, with {', '.join(used).replace('_', ' ') or 'nothing that is used'}",
        f"{rater.standard.upper()}, {conductor if isinstance(conductor, str) else 'given'} "
        f"conductor at {_span(rater.span.max_temperature)} °C",
        f"static ratings stand for {_span(static['temperature'])} °C, "
        f"{_span(static['wind_speed'])} m/s and {_span(static['irradiance'])} W/m²",
        f"wind at {_span(angles)}° to the line" if len(angles) else "wind from its own direction",
        f"a cap of {_span(cap[np.isfinite(cap)])}" if np.isfinite(cap).any() else "no cap",
        *([f"a floor of {_span(floor[floor > 0])}"] if (floor > 0).any() else []),
    ]
    doubts = {
        "wind that always blows across the line, which cools most (see `wind_angle`)": (
            WIND_SPEED in used and (angles > 89).any()
        ),
        "no cap for breakers and other terminal equipment (see `max_factor`)": np.isinf(cap).any(),
    }
    return {"text": "; ".join(parts), "doubts": [text for text, holds in doubts.items() if holds]}


def _span(values: Any) -> str:
    return " to ".join(dict.fromkeys(f"{v:g}" for v in (np.min(values), np.max(values))))
