"""The steady heat balance of a bare conductor, on linerate's equations.

At its highest allowed temperature a conductor sheds what it gains, I²R + q_solar = q_convection +
q_radiation, so the current is a closed form. Every function broadcasts over arrays.
"""

from typing import Any, NamedTuple

import numpy as np
from linerate.equations import convective_cooling, dimensionless
from linerate.equations.cigre601 import convective_cooling as cigre
from linerate.equations.ieee738 import convective_cooling as ieee
from linerate.equations.joule_heating import compute_resistance
from linerate.equations.radiative_cooling import compute_radiative_cooling
from linerate.equations.solar_heating import compute_solar_heating

from pypsa_gets._errors import InputError

IEEE_738 = "ieee738"
CIGRE_601 = "cigre601"
# Where the fits of the brochure's Table 4 end. linerate's own model stops at 4,000: see dlr.md.
_CIGRE_MAX_REYNOLDS = 50_000
_AIR_HEAT_CAPACITY = 1005.0  # J/(kg K)


class Span(NamedTuple):
    """A conductor as it hangs. Each field is a number or an array, in SI units and °C."""

    diameter: Any
    resistance_25: Any
    resistance_75: Any
    strand_diameter: Any
    max_temperature: Any
    emissivity: Any
    absorptivity: Any
    elevation: Any

    def take(self, positions: np.ndarray) -> "Span":
        return Span(*(field[positions] for field in self))


class Heat(NamedTuple):
    """The terms of the balance that do not depend on the wind's angle, in W/m."""

    forced_across: Any
    natural: Any
    net_radiation: Any


def standard_named(standard: str) -> str:
    name = "".join(filter(str.isalnum, str(standard).lower()))
    for known in (IEEE_738, CIGRE_601):
        if name in (known, known[:-3]):
            return known
    raise InputError(f"standard must be '{IEEE_738}' or '{CIGRE_601}', not {standard!r}.")


def heat_terms(
    standard: str, span: Span, temperature: Any, wind_speed: Any, irradiance: Any
) -> Heat:
    # Air hotter than the conductor leaves no rating, just as air at its temperature does.
    air = np.minimum(temperature, span.max_temperature)
    convection = _ieee_convection if standard == IEEE_738 else _cigre_convection
    emitted = compute_radiative_cooling(span.max_temperature, air, span.diameter, span.emissivity)
    absorbed = compute_solar_heating(span.absorptivity, irradiance, span.diameter)
    forced, natural = convection(span, air, wind_speed)
    return Heat(forced, natural, emitted - absorbed)


def current(standard: str, span: Span, heat: Heat, wind_angle: Any) -> np.ndarray:
    """Amperes, for a wind at `wind_angle` degrees (0 to 90) to the line."""
    angle = np.radians(wind_angle)
    if standard == IEEE_738:
        share = ieee.compute_wind_direction_factor(angle)
    else:
        share = cigre.correct_wind_direction_effect_on_nusselt_number(1.0, angle, _roughness(span))
    joule = np.maximum(share * heat.forced_across, heat.natural) + heat.net_radiation
    resistance = compute_resistance(
        span.max_temperature, 25.0, 75.0, span.resistance_25, span.resistance_75
    )
    return np.sqrt(np.maximum(joule, 0.0) / resistance)


def acute(degrees: Any) -> np.ndarray:
    """The angle from 0 to 90 degrees between two axes whose directions differ by `degrees`."""
    return np.abs(degrees - 180.0 * np.rint(degrees / 180.0))


def _ieee_convection(span: Span, air: Any, wind_speed: Any) -> tuple[Any, Any]:
    film = ieee.compute_air_temperature_at_boundary_layer(span.max_temperature, air)
    density = ieee.compute_air_density(film, span.elevation)
    viscosity = ieee.compute_kinematic_viscosity_of_air(
        ieee.compute_dynamic_viscosity_of_air(film), density
    )
    reynolds = dimensionless.compute_reynolds_number(wind_speed, span.diameter, viscosity)
    # The standard's equations 3a and 3b. linerate's version loops in Python, over one axis only.
    fit = np.maximum(1.01 + 1.35 * reynolds**0.52, 0.754 * reynolds**0.6)
    forced = fit * ieee.compute_thermal_conductivity_of_air(film) * (span.max_temperature - air)
    natural = ieee.compute_natural_convection(density, span.diameter, span.max_temperature, air)
    return forced, natural


def _cigre_convection(span: Span, air: Any, wind_speed: Any) -> tuple[Any, Any]:
    film = (span.max_temperature + air) / 2
    conductivity = cigre.compute_thermal_conductivity_of_air(film)
    dynamic = cigre.compute_dynamic_viscosity_of_air(film)
    viscosity = cigre.compute_kinematic_viscosity_of_air(
        dynamic, cigre.compute_air_density(film, span.elevation)
    )
    reynolds = dimensionless.compute_reynolds_number(wind_speed, span.diameter, viscosity)
    forced = cigre.compute_perpendicular_flow_nusseltnumber(
        np.minimum(reynolds, _CIGRE_MAX_REYNOLDS), _roughness(span)
    )
    natural = cigre.compute_horizontal_natural_nusselt_number(
        dimensionless.compute_grashof_number(span.diameter, span.max_temperature, air, viscosity),
        dimensionless.compute_prandtl_number(conductivity, dynamic, _AIR_HEAT_CAPACITY),
    )
    per_nusselt = convective_cooling.compute_convective_cooling(
        span.max_temperature, air, 1.0, conductivity
    )
    return per_nusselt * forced, per_nusselt * natural


def _roughness(span: Span) -> Any:
    return dimensionless.compute_conductor_roughness(
        np.asarray(span.diameter), np.asarray(span.strand_diameter)
    )
