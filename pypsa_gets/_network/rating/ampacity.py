"""The current that a conductor can carry in given weather."""

from dataclasses import astuple
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from pypsa_gets._network.rating import heat
from pypsa_gets._network.rating.arguments import in_range
from pypsa_gets._network.rating.conductors import Conductor, conductor_named


def ampacity(
    temperature: ArrayLike = 40.0,
    wind_speed: ArrayLike = 0.5,
    wind_angle: ArrayLike = 90.0,
    irradiance: ArrayLike = 1000.0,
    *,
    conductor: Conductor | str = "Drake",
    standard: str = "ieee738",
    max_temperature: ArrayLike = 100.0,
    emissivity: ArrayLike = 0.8,
    absorptivity: ArrayLike = 0.8,
    elevation: ArrayLike = 0.0,
) -> Any:
    """The steady current, in amperes, that holds one conductor at `max_temperature`.

    I = √((q_convection + q_radiation − q_solar) / R), and 0 where the sun and the air alone
    make the conductor that hot. The defaults are the static conditions of `add_dlr`.

    Parameters
    ----------
    temperature, wind_speed, wind_angle, irradiance
        Air temperature in °C, wind in m/s and its angle to the line in degrees (90 is across),
        and the sunlight on the conductor in W/m².
    conductor
        A name in `CONDUCTORS`, or a `Conductor`.
    standard
        "ieee738" or "cigre601".
    max_temperature, emissivity, absorptivity, elevation
        The conductor's limit in °C, its surface, and its height above sea level in m.

    Returns
    -------
    A float for numbers. Arrays broadcast; a Series or DataFrame passes on its labels.
    """
    standard = heat.standard_named(standard)
    weather = {"temperature": temperature, "wind_speed": wind_speed, "irradiance": irradiance}
    setting = {
        "max_temperature": max_temperature,
        "emissivity": emissivity,
        "absorptivity": absorptivity,
        "elevation": elevation,
    }
    span = heat.Span(
        *astuple(conductor_named(conductor)), *(in_range(*item) for item in setting.items())
    )
    terms = heat.heat_terms(standard, span, *(in_range(*item) for item in weather.items()))
    amperes = heat.current(standard, span, terms, heat.acute(in_range("wind_angle", wind_angle)))
    for given in (*weather.values(), wind_angle, *setting.values()):
        if isinstance(given, pd.Series | pd.DataFrame) and given.shape == amperes.shape:
            return type(given)(amperes, *given.axes)
    return amperes if amperes.ndim else float(amperes)
