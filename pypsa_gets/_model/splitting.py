"""Busbar splitting: each element picks a busbar, and busbar 2 balances by itself.

PyPSA's bus balance covers the sum of both busbars. The first element of a substation stays on
busbar 1, which breaks the symmetry between the two.
"""

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.grid import Grid
from pypsa_gets._lp.linear import Linear
from pypsa_gets._lp.program import Model
from pypsa_gets._model.opf import Opf


def movable(grid: Grid) -> Array:
    """By element: whether it may sit on busbar 2."""
    bus = grid.elements.bus
    is_first = np.arange(len(bus)) == grid.elements.first[bus]
    return np.asarray(grid.controllable[grid.branch_count + bus] & ~is_first)


def offsets_of_ends(grid: Grid, gap: Linear) -> Linear:
    """By branch: the offset that it gains from the gap that each of its ends sees."""
    ends = np.flatnonzero(grid.elements.branch >= 0)
    return gap.combine(
        ends, grid.elements.branch[ends], grid.branch_count, grid.elements.sign[ends]
    )


def on_second_busbar(
    model: Model,
    name: str,
    value: Linear,
    low: Array | float,
    high: Array | float,
    on_busbar_2: Linear,
    where: Array,
) -> Linear:
    """By element: `value` where it is on busbar 2 and 0 elsewhere, for low ≤ value ≤ high."""
    part = model.variables(name, len(where), np.minimum(low, 0), np.maximum(high, 0), where=where)
    on_busbar_1 = 1.0 - on_busbar_2
    model.between(f"{name}-second", on_busbar_2 * low, part, on_busbar_2 * high, where)
    model.between(f"{name}-first", on_busbar_1 * low, value - part, on_busbar_1 * high, where)
    return part


def busbar_splitting(model: Model, opf: Opf) -> tuple[Linear, Linear, Linear]:
    """Returns which buses are split, which elements are on busbar 2, and each branch's offset."""
    grid = opf.grid
    buses, bus = len(grid.buses), grid.elements.bus
    may_split = grid.controllable[grid.branch_count :]
    may_move = movable(grid)
    is_end = may_move & (grid.elements.branch >= 0)
    limit = grid.max_breaker_angle[grid.branch_count :]

    is_split = model.binaries("split", buses, where=may_split)
    on_busbar_2 = model.binaries("on_busbar2", len(bus), where=may_move)
    stays = is_split.take(bus) - on_busbar_2
    model.constrain("moves_if_split", stays, lower=0.0, where=may_move)
    model.constrain(
        "split_if_moved", on_busbar_2.sum_into(bus, buses) - is_split, lower=0.0, where=may_split
    )

    power = on_second_busbar(
        model, "busbar2_power", opf.injection, *opf.ranges.injection, on_busbar_2, may_move
    )
    model.constrain("busbar2_balance", power.sum_into(bus, buses), 0.0, 0.0, where=may_split)

    gap = model.variables("coupler_gap", buses, -limit, limit, where=may_split)
    seen = model.variables("end_gap", len(bus), -limit[bus], limit[bus], where=is_end)
    model.between(
        "end_gap-second", on_busbar_2 * -limit[bus], seen, on_busbar_2 * limit[bus], is_end
    )
    model.between(
        "end_gap-first", stays * -limit[bus], gap.take(bus) - seen, stays * limit[bus], is_end
    )
    return is_split, on_busbar_2, offsets_of_ends(grid, seen)
