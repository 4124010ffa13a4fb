"""Variable impedance devices.

A device turns the angle x·f across a branch into x·(f + d). The `detour` d, in MW, lies between
lo·f and hi·f, where lo = 1/susceptance_max − 1 and hi = 1/susceptance_min − 1. Each function
here adds one model of that set, and returns d for every snapshot and branch.
"""

from collections.abc import Callable

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.grid import Grid
from pypsa_gets._lp.linear import Linear
from pypsa_gets._lp.program import Model
from pypsa_gets._model.opf import Opf

VidModel = Callable[[Model, Opf], Linear]
NO_FLOW = 1e-6  # MW


def detour_slopes(grid: Grid) -> tuple[Array, Array]:
    return 1 / grid.susceptance_max - 1, 1 / grid.susceptance_min - 1


def susceptance_of(grid: Grid, flow: Array, detour: Array) -> Array:
    """The setting that gives a detour, as a multiple of nominal; nominal where nothing flows."""
    slope = np.divide(detour, flow, out=np.zeros_like(flow), where=np.abs(flow) > NO_FLOW)
    susceptance = 1 / (1 + np.clip(slope, *detour_slopes(grid)))
    return np.clip(susceptance, grid.susceptance_min, grid.susceptance_max)


def flow_reach(opf: Opf) -> tuple[Array, Array]:
    """The most that each branch carries forwards and backwards."""
    low, high = opf.ranges.flow
    return np.maximum(high, 0), np.maximum(-low, 0)


def exact_vids(model: Model, opf: Opf) -> Linear:
    """f = f⁺ − f⁻ with one of them 0, and lo·f⁺ − hi·f⁻ ≤ d ≤ hi·f⁺ − lo·f⁻."""
    count, fitted = opf.grid.branch_count, opf.has_vid
    lo, hi = detour_slopes(opf.grid)
    ahead, back = flow_reach(opf)
    is_forward = model.binaries("vid_forward", count, where=fitted)
    forward = model.variables("vid_forward_flow", count, 0.0, ahead, where=fitted)
    detour = model.variables("vid_detour", count, where=fitted)
    backward = forward - opf.flows
    model.constrain("vid_forward_flow", forward - is_forward * ahead, upper=0.0, where=fitted)
    model.between("vid_backward_flow", backward * 0.0, backward, (1.0 - is_forward) * back, fitted)
    model.between(
        "vid_range", forward * lo - backward * hi, detour, forward * hi - backward * lo, fitted
    )
    return detour


def hull_vids(model: Model, opf: Opf) -> Linear:
    """The convex hull of each device: d lies between the two chords from −F⁻ to F⁺."""
    lo, hi = detour_slopes(opf.grid)
    ahead, back = flow_reach(opf)
    span = np.maximum(ahead + back, NO_FLOW)
    upper_slope, lower_slope = (hi * ahead + lo * back) / span, (lo * ahead + hi * back) / span
    width = (hi - lo) * ahead * back / span
    skewed = np.abs(upper_slope - lower_slope) > 1e-12
    least = np.where(skewed, -np.inf, -width)
    play = model.variables("vid_play", opf.grid.branch_count, least, width, where=opf.has_vid)
    detour = play + opf.flows * upper_slope
    model.constrain(
        "vid_hull", detour - opf.flows * lower_slope, lower=-width, where=opf.has_vid & skewed
    )
    return detour


def directed_bounds(opf: Opf, direction: Array) -> tuple[tuple[Array, Array], ...]:
    """Bounds on d, d − lo·f and d − hi·f, where f has the given sign. 0 means held at nominal."""
    lo, hi = detour_slopes(opf.grid)
    # Bounded columns keep the basis dual feasible; these bounds lie beyond any real detour.
    beyond = 2 * np.maximum(-lo, hi) * np.maximum(*flow_reach(opf)) + 1
    reach = np.where(direction != 0, beyond, 0.0)
    ahead, back = np.where(direction > 0, 0.0, np.inf), np.where(direction < 0, 0.0, np.inf)
    return (-reach, reach), (-ahead, back), (-back, ahead)


def directed_vids(model: Model, opf: Opf, direction: Array) -> tuple[Linear, Array, Array]:
    """The exact model once each flow's sign is given. Also returns its two arrays of rows."""
    lo, hi = detour_slopes(opf.grid)
    own, from_lo, from_hi = directed_bounds(opf, direction)
    detour = model.variables("vid_detour", opf.grid.branch_count, *own, where=opf.has_vid)
    return (
        detour,
        model.constrain("vid_from_lo", detour - opf.flows * lo, *from_lo, where=opf.has_vid),
        model.constrain("vid_from_hi", detour - opf.flows * hi, *from_hi, where=opf.has_vid),
    )
