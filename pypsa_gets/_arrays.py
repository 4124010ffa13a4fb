"""Small array helpers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def ranges(starts: Array, counts: Array) -> Array:
    """The concatenation of `range(start, start + count)` for each pair."""
    return np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())


def rank_in_group(groups: Array) -> Array:
    """For sorted group numbers, each entry's position within its group."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


def lookup(values: Array, positions: Array, missing: float = 0.0) -> Array:
    """`values[positions]`, with `missing` wherever the position is −1."""
    return np.append(values, missing)[positions]


def positions_in(ordered: Array, values: Array) -> Array:
    """Where each value stands in a sorted array, or −1."""
    place = np.searchsorted(ordered, values)
    return np.where(np.append(ordered, -2)[place] == values, place, -1)


def scaled(limits: Array, factors: Array) -> Array:
    """Their product. No limit stays none, even times 0."""
    is_finite = np.isfinite(limits) & np.isfinite(factors)
    return np.multiply(limits, factors, out=np.full(is_finite.shape, np.inf), where=is_finite)


def distinct(values: Array) -> Array:
    """As `np.unique` of integers, which is far slower where they are nearly sorted."""
    ordered = np.sort(values, axis=None, kind="stable")
    return np.asarray(ordered[np.diff(ordered, prepend=ordered[:1] - 1) > 0])
