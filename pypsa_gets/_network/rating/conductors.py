"""Bare overhead conductors: the data that a heat balance needs, and a small catalogue."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from types import MappingProxyType

from pypsa_gets._errors import InputError


@dataclass(frozen=True)
class Conductor:
    """One bare conductor; of a bundle, one sub-conductor.

    Parameters
    ----------
    diameter
        Outer diameter in m.
    resistance_25, resistance_75
        AC resistance in Ω/m at 25 °C and at 75 °C. It is taken as linear in temperature.
    strand_diameter
        Diameter in m of the outer layer's wires, 0 for a smooth surface. Only CIGRE 601 uses it.
    """

    diameter: float
    resistance_25: float
    resistance_75: float
    strand_diameter: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, Real) or not math.isfinite(value):
                raise InputError(f"A conductor's {name} must be a finite number, not {value!r}.")
        if not 0.001 <= self.diameter <= 0.2:
            raise InputError(
                f"A conductor's diameter is in metres (Drake has 0.02814), not {self.diameter:g}."
            )
        if not 0 < self.resistance_25 <= self.resistance_75 < 0.01:
            raise InputError(
                "A conductor's resistances are in Ω/m (Drake has 7.283e-5 and 8.688e-5) and rise "
                f"with temperature, unlike {self.resistance_25:g} and {self.resistance_75:g}."
            )
        if not 0 <= self.strand_diameter < self.diameter:
            raise InputError(
                f"A conductor's strand_diameter is in metres and below its diameter of "
                f"{self.diameter:g}, unlike {self.strand_diameter:g}."
            )


def _american(inches: float, strand_inches: float, kft_25: float, kft_75: float) -> Conductor:
    """From an ASTM B232 size and its 60 Hz resistances in Ω per 1,000 ft."""
    return Conductor(inches * 0.0254, kft_25 / 304.8, kft_75 / 304.8, strand_inches * 0.0254)


def _european(mm: float, strand_mm: float, km_20: float) -> Conductor:
    """From an EN 50182 size and its DC resistance in Ω/km at 20 °C, without skin effect."""
    at_25, at_75 = (km_20 / 1000 * (1 + 0.00403 * (celsius - 20)) for celsius in (25, 75))
    return Conductor(mm / 1000, at_25, at_75, strand_mm / 1000)


CONDUCTORS: Mapping[str, Conductor] = MappingProxyType(
    {
        "Hawk": _american(0.858, 0.1354, 0.0366, 0.0438),
        "Dove": _american(0.927, 0.1463, 0.0314, 0.0375),
        "Grosbeak": _american(0.990, 0.1564, 0.0275, 0.0328),
        "Tern": _american(1.063, 0.1329, 0.0225, 0.0267),
        "Drake": Conductor(0.02814, 7.283e-5, 8.688e-5, 0.00444),  # as in IEEE 738's example
        "Rail": _american(1.165, 0.1456, 0.0188, 0.0223),
        "Cardinal": _american(1.196, 0.1329, 0.0186, 0.0222),
        "Curlew": _american(1.245, 0.1383, 0.0172, 0.0205),
        "Bluejay": _american(1.259, 0.1573, 0.0163, 0.0193),
        "149-AL1/24-ST1A": _european(17.1, 2.70, 0.1940),
        "184-AL1/30-ST1A": _european(19.0, 3.00, 0.1571),
        "243-AL1/39-ST1A": _european(21.8, 3.45, 0.1188),
        "490-AL1/64-ST1A": _european(30.6, 3.40, 0.0590),
        "679-AL1/86-ST1A": _european(36.0, 4.00, 0.0420),
    }
)


def conductor_named(conductor: Conductor | str) -> Conductor:
    """The conductor itself, or the catalogue's of that name in any letter case."""
    if isinstance(conductor, Conductor):
        return conductor
    for name, known in CONDUCTORS.items():
        if name.lower() == str(conductor).strip().lower():
            return known
    raise InputError(
        f"There is no conductor {conductor!r} in the catalogue. Choose from "
        f"{', '.join(CONDUCTORS)}, or describe it with `Conductor(...)`."
    )
