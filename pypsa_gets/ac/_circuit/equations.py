"""The branch equations, for numbers, for CasADi's symbols and for CVXPY's alike.

Flows are linear in the products of the terminal voltages. The exact model writes those products
in polar form; the relaxations make them variables.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pypsa_gets._arrays import Array

Multiply = Callable[[Any, Any], Any]


class Products(NamedTuple):
    """|V₀|², |V₁|², and c + js = V₀·V₁*."""

    w0: Any
    w1: Any
    c: Any
    s: Any


class Flows(NamedTuple):
    """Into the branch, at each end."""

    p0: Any
    q0: Any
    p1: Any
    q1: Any


def series_admittance(r: Any, x: Any) -> tuple[Any, Any]:
    """g + jb = 1 / (r + jx)."""
    square = r * r + x * x
    return r / square, -x / square


def behind_transformers(
    outer: Products, tap: Any, side: Any, shift: Any, times: Multiply = operator.mul
) -> Products:
    """The products at the impedance, with the tap on side 0 or 1 and the shift on side 0."""
    tap0, tap1 = 1 + (1 - side) * (tap - 1), 1 + side * (tap - 1)
    cos, sin = np.cos(shift) / tap, np.sin(shift) / tap
    return Products(
        times(1 / tap0**2, outer.w0),
        times(1 / tap1**2, outer.w1),
        times(cos, outer.c) + times(sin, outer.s),
        times(cos, outer.s) - times(sin, outer.c),
    )


def pi_flows(
    inner: Products, g: Any, b: Any, shunt_g: Any, shunt_b: Any, times: Multiply = operator.mul
) -> Flows:
    """S₀ = (y + y_shunt / 2)*·|V₀|² − y*·V₀·V₁* with y = g + jb, and its mirror image S₁."""
    own_g, own_b = g + shunt_g / 2, b + shunt_b / 2
    gc, gs, bc, bs = times(g, inner.c), times(g, inner.s), times(b, inner.c), times(b, inner.s)
    return Flows(
        times(own_g, inner.w0) - gc - bs,
        bc - gs - times(own_b, inner.w0),
        times(own_g, inner.w1) - gc + bs,
        bc + gs - times(own_b, inner.w1),
    )


def summing(groups: Array, size: int) -> sparse.csc_matrix:
    """The matrix that adds each entry of a vector to its group."""
    entries = np.ones(len(groups)), (groups, np.arange(len(groups)))
    return sparse.csc_matrix(entries, shape=(size, len(groups)))
