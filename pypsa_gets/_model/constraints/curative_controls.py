"""The controls that may move after an outage, in proportion to what they do."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.outages.contingencies import PHASE_SHIFT, REDISPATCH, Outage
from pypsa_gets._model.lp.linear import Linear
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.technologies.base import Offset


class Control(NamedTuple):
    """One direction of one kind of control. Each amount lies between 0 and all of its limits.

    Items are branches, whose angle moves, or for redispatch the listed units.
    """

    kind: str
    sign: float
    fitted: Array  # snapshots × items
    reach: Array  # by item
    caps: tuple[Linear, ...]


def controls_of(opf: Opf, offsets: Mapping[str, Offset]) -> list[Control]:
    curative, found = opf.grid.security.curative, []

    def add(
        kind: str, fitted: Array, now: Linear, low: Array, high: Array, built: Linear | float = 1.0
    ) -> None:
        reach = (high - low).max(axis=0) if low.ndim > 1 else high - low
        for sign, room in ((1.0, now * -1.0 + built * high), (-1.0, now - built * low)):
            found.extend([Control(kind, sign, fitted, reach, (room,))] * bool(fitted.any()))

    if curative and curative.devices:
        low, high = (np.clip(shift, -360, 360) for shift in opf.ranges.shift)
        add(PHASE_SHIFT, opf.shift >= 0, opf.shifts, low, high)
        for device in (device for device in opf.devices if not device.needs_direction):
            low, high = (device.effect(end).shift for end in device.extremes(opf.grid))
            fitted, angle = opf.flows_for(device).fitted, offsets[device.key].angle
            add(device.key, fitted, angle, low, high, _built(opf, device.key))
    if units := opf.grid.security.redispatch:
        own = opf.recourse
        for sign, reach, room in ((1.0, units.up, own.room_up), (-1.0, units.down, own.room_down)):
            found.append(
                Control(
                    REDISPATCH,
                    sign,
                    (own.reserve.positions >= 0) & (reach > 0),
                    reach,
                    (room, own.reserve),
                )
            )
    return found


def _built(opf: Opf, key: str) -> Linear | float:
    """A decision that is held counts as a constant, since an hour's program may lack its column."""
    if key not in opf.built:
        return 1.0
    least, most = opf.built[key].range(opf.program.lower, opf.program.upper)
    return Linear.fixed(least) if np.array_equal(least, most) else opf.built[key]


def lost_units(opf: Opf, outage: Outage) -> Array:
    """By listed unit: whether the outage takes it."""
    units = opf.grid.security.redispatch
    assert units is not None
    return np.asarray(np.isin(units.elements[:, 0], outage.units))
