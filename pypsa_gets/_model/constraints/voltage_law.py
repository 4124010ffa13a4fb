"""Kirchhoff's voltage law, and the limits on angle differences. Angles are in degrees."""

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._model.lp.linear import Linear
from pypsa_gets._model.lp.program import Model
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.technologies.combined import extreme_effects


def voltage_law(model: Model, opf: Opf, angle: Linear) -> list[Array]:
    """C·angle = 0, for the cycles C. Returns the rows of each snapshot."""
    rows = []
    for number, cycles in enumerate(opf.cycles):
        count = cycles.shape[0]
        cycle = np.repeat(np.arange(count), np.diff(cycles.indptr))
        rows.append(
            model.constrain(
                "voltage_law" + f"_{number}" * (number > 0),
                angle.combine(cycles.indices, cycle, count, cycles.data),
                0.0,
                0.0,
                where=(opf.grid.layout_of == number)[:, None],
            )
        )
    return [rows[layout][snapshot] for snapshot, layout in enumerate(opf.grid.layout_of)]


def angle_limits(model: Model, opf: Opf, angle: Linear, is_open: Linear) -> Array:
    """angle_min ≤ x′·f + shift ≤ angle_max on closed branches, where that can bind.

    An open branch keeps only its shift, so its limits widen to take that in. Returns the rows.
    """
    grid = opf.grid
    if np.isinf(grid.angle_min).all() and np.isinf(grid.angle_max).all():
        return np.full(opf.flow.shape, -1)
    low, high = opf.ranges.flow
    susceptance, _, device_shift = extreme_effects(grid)
    widest = np.maximum(-low, high) * np.abs(grid.reactance) / susceptance + device_shift
    shift_low, shift_high = opf.ranges.shift
    can_exceed = (shift_low - widest < grid.angle_min) | (shift_high + widest > grid.angle_max)
    binds = (opf.flow >= 0) & (can_exceed | opf.ranges.guessed_flow)
    below, above = open_margins(opf)
    if len(is_open.cells):
        model.constrain(
            "closed_angle-lower",
            angle + is_open * below,
            lower=grid.angle_min,
            where=binds & (below > 0),
        )
        model.constrain(
            "closed_angle-upper",
            angle - is_open * above,
            upper=grid.angle_max,
            where=binds & (above > 0),
        )
        is_open = Linear.fixed(np.ones(binds.shape))
    return model.constrain(
        "angle",
        angle,
        grid.angle_min - is_open.constant * below,
        grid.angle_max + is_open.constant * above,
        where=binds,
    )


def open_margins(opf: Opf) -> tuple[Array, Array]:
    """How far each branch's shift can lie below and above its angle limits."""
    low, high = (np.clip(shift, -360, 360) for shift in opf.ranges.shift)
    return np.maximum(opf.grid.angle_min - low, 0), np.maximum(high - opf.grid.angle_max, 0)
