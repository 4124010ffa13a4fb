"""The four weather quantities: their units and the values that they can take on Earth."""

import re
import unicodedata
from collections.abc import Callable, Mapping

import numpy as np

from pypsa_gets._errors import InputError

TEMPERATURE = "temperature"
WIND_SPEED = "wind_speed"
WIND_DIRECTION = "wind_direction"
IRRADIANCE = "irradiance"
QUANTITIES = (TEMPERATURE, WIND_SPEED, WIND_DIRECTION, IRRADIANCE)

STANDARD_UNIT = {TEMPERATURE: "°C", WIND_SPEED: "m/s", WIND_DIRECTION: "°", IRRADIANCE: "W/m²"}

# Pyranometers read a little below zero at night.
_PLAUSIBLE = {
    TEMPERATURE: (-90.0, 60.0),
    WIND_SPEED: (0.0, 75.0),
    WIND_DIRECTION: (-180.0, 360.0),
    IRRADIANCE: (-50.0, 2000.0),
}
_HOURS_OF_A_WEEK = 168
_WINDIEST_CLIMATE = 9.0  # m/s. Few places on land have a higher median; in km/h most do.
_DULLEST_NOON = 5.0  # W/m². An hour of full sun is 1 kW/m², or 3.6 MJ/m².

# Unit: (scale, offset, spellings). Standard value = value × scale + offset.
_UNITS: dict[str, dict[str, tuple[float, float, str]]] = {
    TEMPERATURE: {
        "°C": (1, 0, "c celsius centigrade oc"),
        "°F": (5 / 9, -160 / 9, "f fahrenheit of"),
        "K": (1, -273.15, "k kelvin"),
    },
    WIND_SPEED: {
        "m/s": (1, 0, "ms ms1 mps msec meterssecond metressecond metersecond metresecond"),
        "km/h": (1 / 3.6, 0, "kmh kmh1 kph kmph kmhr kmhour kilometershour kilometreshour"),
        "mph": (0.44704, 0, "mph mih mihr mileshour milesh"),
        "knots": (1852 / 3600, 0, "kn kt kts knot knots knoten"),
        "ft/s": (0.3048, 0, "fts fts1 fps ftsec feetsecond"),
    },
    WIND_DIRECTION: {
        "°": (1, 0, "degree true n north"),
        "rad": (180 / np.pi, 0, "rad radian radians"),
        "10s deg": (10, 0, "10s 10 tensof"),
    },
    IRRADIANCE: {
        "W/m²": (1, 0, "wm2 wsqm wattm2 wattsm2"),
        "kW/m²": (1000, 0, "kwm2"),
        "Wh/m²": (1, 0, "whm2 whrm2"),
        "kWh/m²": (1000, 0, "kwhm2 kwhrm2"),
        "J/m²": (1 / 3600, 0, "jm2"),
        "kJ/m²": (1 / 3.6, 0, "kjm2"),
        "MJ/m²": (1000 / 3.6, 0, "mjm2"),
        "J/cm²": (10 / 3.6, 0, "jcm2"),
        "MJ/m²/h": (1000 / 3.6, 0, "mjm2h mjm2hr mjm2hour mjhr"),  # the last is NASA POWER's
        "MJ/m²/day": (1000 / 86.4, 0, "mjm2day mjm2d"),
        "kWh/m²/day": (1000 / 24, 0, "kwhm2day kwhm2d kwhrm2day"),
    },
}
_DEGREES = re.compile(r"°|degrees?|deg|grados|grad")


def unit_named(quantity: str, text: str) -> str | None:
    """The unit of `quantity` that `text` spells, if any."""
    plain = unicodedata.normalize("NFKC", text.replace("º", "°")).lower()
    plain = re.sub(r"^in\s|(?<![a-z])per(?![a-z])", "", plain)
    key = re.sub(r"[^a-z0-9]", "", _DEGREES.sub("", plain))
    if not key and _DEGREES.search(plain):
        key = "degree"
    return next((u for u, (*_, known) in _UNITS[quantity].items() if key in known.split()), None)


def unit_choices(quantity: str) -> str:
    return ", ".join(_UNITS[quantity])


def doubts(units: Mapping[str, str | None], values: Mapping[str, np.ndarray]) -> list[str]:
    """Signs that a quantity whose unit is None is not in the standard one."""
    signs = {}
    long = {quantity: v for quantity, v in values.items() if len(v) >= _HOURS_OF_A_WEEK}
    if WIND_SPEED in long and (median := np.nanmedian(long[WIND_SPEED])) > _WINDIEST_CLIMATE:
        signs[WIND_SPEED] = f"half of the values are above {median:.0f}"
    if IRRADIANCE in long and 0 < (peak := np.nanmax(long[IRRADIANCE])) < _DULLEST_NOON:
        signs[IRRADIANCE] = f"it never exceeds {peak:g}"
    if units.get(TEMPERATURE) == "°F":
        signs[WIND_SPEED] = "the temperature is in °F"
    if units.get(WIND_SPEED) == "mph":
        signs[TEMPERATURE] = "the wind is in mph"
    return [
        f"states no unit for the {quantity}, which is read as {STANDARD_UNIT[quantity]}, though "
        f"{sign}. Settle it with units={{'{quantity}': ...}}: {unit_choices(quantity)}."
        for quantity, sign in signs.items()
        if quantity in values and units[quantity] is None
    ]


def to_standard(quantity: str, values: np.ndarray, unit: str, step_hours: float) -> np.ndarray:
    """Values in the standard unit. An energy is the sum over one step of `step_hours`."""
    scale, offset, _ = _UNITS[quantity][unit]
    if quantity == IRRADIANCE and "W/" not in unit and unit.count("/") == 1:
        scale /= step_hours
    return values if (scale, offset) == (1, 0) else values * scale + offset


def implausible(quantity: str, values: np.ndarray) -> np.ndarray:
    low, high = _PLAUSIBLE[quantity]
    return (values < low) | (values > high + 1e-3)


def checked(
    quantity: str, values: np.ndarray, place: Callable[..., str], remedy: str
) -> np.ndarray:
    """The values, if all are plausible. `place` words the position of one that is not."""
    wrong = implausible(quantity, values)
    if not wrong.any():
        return np.maximum(values, 0.0) if quantity == IRRADIANCE else values
    position = tuple(np.argwhere(wrong)[0])
    value = values[position]
    cause = "a missing-value code or another unit"
    if quantity == TEMPERATURE and 60 < value < 335:
        cause = "kelvin" if value > 180 else "degrees Fahrenheit"
    low, high = _PLAUSIBLE[quantity]
    unit = STANDARD_UNIT[quantity]
    raise InputError(
        f"{place(*position)}: a {quantity} of {value:g} {unit} is implausible (outside {low:g} to "
        f"{high:g} {unit}). It may be {cause}. {remedy}"
    )
