"""The arguments of a solve, checked, and its time limit."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any

import numpy as np

from pypsa_gets._errors import InputError, listing

Steps = Mapping[Any, Iterable[float]] | None

_CHOICES = {
    "formulation": ("exact", "soc", "sdp"),
    "flow_limit": ("apparent", "active"),
    "vid_resistance": ("fixed", "together", "apart"),
    "solver_name": ("scip", "gurobi"),
    "switching_model": ("virtual_voltages", "mccormick"),
}
_ONLY_WITH = {
    "solver_name": ("soc",),
    "switching_model": ("soc", "sdp"),
    "big_m": ("soc", "sdp"),
    "angle_envelope": ("soc",),
    "partitions": ("sdp",),
    "transformer_pair": ("sdp",),
    "fictitious_conductance": ("sdp",),
    "reactive_penalty": ("sdp",),
}


@dataclass(frozen=True)
class AcOptions:
    formulation: str = "exact"
    time_limit: float | None = None
    mip_gap: float = 1e-4
    search: bool = True
    flow_limit: str = "apparent"
    vid_resistance: str = "fixed"
    taps: Steps = None
    capacitor_banks: Steps = None
    solver_name: str = "scip"
    switching_model: str = "virtual_voltages"
    big_m: float | None = None
    angle_envelope: bool = False
    partitions: int | None = None
    transformer_pair: bool = False
    fictitious_conductance: float = 0.0
    reactive_penalty: float = 0.0
    voltage_allowance: float = 0.0
    workers: int | None = None
    client: Any = None

    def __post_init__(self) -> None:
        for name, allowed in _CHOICES.items():
            if getattr(self, name) not in allowed:
                raise InputError(
                    f"`{name}` must be one of {listing(allowed)}, not {getattr(self, name)!r}."
                )
        for name in ("mip_gap", "fictitious_conductance", "reactive_penalty", "voltage_allowance"):
            if not _is_number(value := getattr(self, name)) or value < 0:
                raise InputError(f"`{name}` must be a finite number, 0 or more, not {value!r}.")
        for name in ("time_limit", "big_m"):
            if (value := getattr(self, name)) is not None and not (_is_number(value) and value > 0):
                raise InputError(f"`{name}` must be a finite number above 0, not {value!r}.")
        for name in ("partitions", "workers"):
            if (count := getattr(self, name)) is not None and not (
                isinstance(count, Integral) and int(count) >= 1
            ):
                raise InputError(f"`{name}` must be a whole number of at least 1, not {count!r}.")
        for option in fields(self):
            allowed = _ONLY_WITH.get(option.name, _CHOICES["formulation"])
            if self.formulation not in allowed and getattr(self, option.name) != option.default:
                raise InputError(
                    f"`{option.name}` applies to the formulation {listing(allowed)}, "
                    f"not to '{self.formulation}'."
                )
        if self.big_m is not None and self.switching_model != "mccormick":
            raise InputError("`big_m` applies only with `switching_model='mccormick'`.")

    @property
    def uses_transformer_pair(self) -> bool:
        return self.transformer_pair or self.fictitious_conductance > 0


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and bool(np.isfinite(float(value)))


@dataclass(frozen=True)
class Clock:
    """Seconds allowed from now on, or None for no limit."""

    seconds: float | None
    started: float = field(default_factory=time.monotonic)

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started

    @property
    def left(self) -> float:
        return np.inf if self.seconds is None else max(self.seconds - self.elapsed, 0.0)

    def share(self, fraction: float) -> "Clock":
        """A clock for a part of the time that is left."""
        return Clock(None if self.seconds is None else self.left * fraction)
