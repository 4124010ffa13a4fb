"""The sign flips that take the directed devices of a warm LP, such as VIDs, to a local optimum."""

import math
from dataclasses import replace

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.topology.actions import Schedule
from pypsa_gets._model.technologies.base import NO_FLOW
from pypsa_gets._solve.dispatch.switched import SwitchedLP
from pypsa_gets._solve.point import noise

_MOST_FLIPS = 60
_HOPE = 3  # times the last gain: the most that further flips are expected to give


def flip_signs(lp: SwitchedLP, needed: float = math.inf) -> None:
    """Free every device along its flow, and turn round those whose flow is held at zero.

    Gives up once the cost is unlikely to come down to what is `needed`.
    """
    if not lp.has_directions or lp.cost <= lp.floor:
        return
    flow = lp.flows
    direction = np.where(
        np.abs(flow) > NO_FLOW, np.sign(flow), np.where(lp.direction, lp.direction, 1)
    )
    gain, stalls = math.inf, 0
    if (direction != lp.direction).any():
        before = lp.cost
        lp.turn(direction.astype(int))
        gain = before - lp.cost
    for _ in range(_MOST_FLIPS):
        if stalls > 1 or lp.cost <= lp.floor or lp.cost - _HOPE * gain > needed:
            return
        is_closed = ~lp.grid.schedule_flags(lp.schedule)[0]
        stuck, before = lp.binding_devices & (np.abs(lp.flows) <= NO_FLOW) & is_closed, lp.cost
        # Their flow is zero, so the basis stays feasible.
        if not (stuck.any() and lp.turn(np.where(stuck, -1, 1) * lp.direction, primal=True)):
            return
        stalls = stalls + 1 if lp.cost > before - noise(before) else 0
        gain = gain if stalls else before - lp.cost


def settle(
    lp: SwitchedLP, schedule: Schedule, direction: Array | None = None, needed: float = math.inf
) -> bool:
    """Go to a schedule with every device at its best, by way of idle, which holds no sign."""
    options = [np.zeros_like(lp.direction), lp.direction] if direction is None else [direction]
    moved = any(
        lp.move_to(replace(lp.decisions, schedule=schedule, direction=option))
        for option in options[: 1 + lp.has_directions]
    )
    if moved:
        flip_signs(lp, needed)
    return moved
