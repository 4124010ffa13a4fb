"""Finite ranges for the quantities that binaries switch on and off."""

from dataclasses import dataclass

import numpy as np

from pypsa_gets._arrays import Array, lookup
from pypsa_gets._grid.grid import Grid
from pypsa_gets._model.lp.linear import Linear
from pypsa_gets._model.lp.program import Program
from pypsa_gets._model.technologies.combined import extreme_effects

# Where the network itself limits no transfer, this many times its peak demand does.
_HEADROOM = 10.0
_PROPAGATION_ROUNDS = 4


@dataclass(frozen=True)
class Ranges:
    """Pairs are (least, greatest), by snapshot and branch or element."""

    flow: tuple[Array, Array]
    loss: Array
    shift: tuple[Array, Array]
    injection: tuple[Array, Array]
    guessed_flow: Array  # where the range is generous, and not proven
    guessed_injection: Array
    is_guess: bool  # whether the largest transfer is one


def finite_ranges(
    grid: Grid, program: Program, flow: Array, loss: Array, shifts: Linear, injection: Linear
) -> Ranges:
    """The ranges that the program implies, and the largest transfer where it implies none."""
    lower, upper = program.lower, program.upper
    wanted = np.concatenate([flow[flow >= 0], injection.columns])
    if np.isinf(lower[wanted]).any() or np.isinf(upper[wanted]).any():
        lower, upper = propagate(program)
    least, greatest = injection.range(lower, upper)
    shift = shifts.range(lower, upper)
    largest, is_guess = _largest_flow(grid, least, greatest, shift)

    def capped(low: Array, high: Array) -> tuple[Array, Array]:
        return np.where(np.isinf(low), -largest, low), np.where(np.isinf(high), largest, high)

    flows = lookup(lower, flow), lookup(upper, flow)
    return Ranges(
        is_guess=bool(is_guess.any()),
        flow=capped(*flows),
        loss=np.minimum(lookup(upper, loss), largest),
        shift=shift,
        injection=capped(least, greatest),
        guessed_flow=is_guess & np.isinf(flows).any(axis=0),
        guessed_injection=is_guess & (np.isinf(least) | np.isinf(greatest)),
    )


def _largest_flow(
    grid: Grid, least: Array, greatest: Array, shift: tuple[Array, Array]
) -> tuple[Array, Array]:
    """By snapshot, in a column: all the power that can be moved, and what shifters circulate.

    With positive reactances no branch carries more than that, whatever the topology. Also
    returns whether the figure is a guess.
    """
    units = grid.elements.branch < 0
    supply = np.maximum(greatest[:, units], 0)
    demand = np.maximum(-least[:, units], 0)
    transfer = np.minimum(supply.sum(axis=1), demand.sum(axis=1))
    is_guess = np.isinf(transfer) | (grid.reactance < 0).any()
    peak = np.where(np.isfinite(demand), demand, 0).sum(axis=1).max()
    transfer = np.where(np.isfinite(transfer), transfer, _HEADROOM * max(peak, 1.0))
    _, susceptance, device_shift = extreme_effects(grid)
    widest = np.minimum(np.maximum(-shift[0], shift[1]), 180.0) + device_shift
    circulating = (widest * susceptance / np.abs(grid.reactance)).sum(axis=1)
    resonant = _HEADROOM if (grid.reactance < 0).any() else 1.0
    return np.asarray(resonant * (transfer + circulating))[:, None], is_guess[:, None]


def propagate(program: Program) -> tuple[Array, Array]:
    """Column bounds, tightened by what each row leaves with its other terms at their extremes."""
    entries = program.matrix.tocoo()
    row, column, weight = entries.row, entries.col, entries.data
    lower, upper = program.lower.copy(), program.upper.copy()

    def others(terms: Array, infinity: float) -> Array:
        endless = np.isinf(terms)
        finite = np.where(endless, 0.0, terms)
        rest = np.bincount(row, finite)[row] - finite
        return np.where(np.bincount(row, endless)[row] > endless, infinity, rest)

    for _ in range(_PROPAGATION_ROUNDS):
        at_lower, at_upper = weight * lower[column], weight * upper[column]
        most = (program.row_upper[row] - others(np.minimum(at_lower, at_upper), -np.inf)) / weight
        least = (program.row_lower[row] - others(np.maximum(at_lower, at_upper), np.inf)) / weight
        np.minimum.at(upper, column, np.where(weight > 0, most, least))
        np.maximum.at(lower, column, np.where(weight > 0, least, most))
        if (lower > upper + 1e-6).any():  # infeasible: the solver will say so
            return program.lower, program.upper
    return lower, upper
