"""Convex constraints on products of voltages.

Each holds for `weight` times the products, so that it serves the parts of a mixture too.
"""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import networkx as nx
import numpy as np
from networkx.algorithms.approximation import treewidth_min_degree
from scipy import sparse

from pypsa_gets._arrays import Array
from pypsa_gets.ac._circuit.equations import Products

Constraints = list[Any]
times = cp.multiply

_RANK_THRESHOLD = 1e-5  # of an eigenvalue, against the largest
_WIDEST_ENVELOPE = np.pi / 3


def take(products: Products, rows: Array) -> Products:
    return Products(*(part[rows] for part in products))


def cone(products: Products) -> Any:
    """c² + s² ≤ w₀·w₁."""
    w0, w1, c, s = products
    return cp.SOC(w0 + w1, cp.vstack([2 * c, 2 * s, w0 - w1]), axis=0)


def voltage_bounds(products: Products, weight: Any, low: Array, high: Array) -> Constraints:
    """`low` and `high` have a column for each end."""
    return [
        limit
        for end, w in enumerate(products[:2])
        for limit in (w >= times(low[:, end] ** 2, weight), w <= times(high[:, end] ** 2, weight))
    ]


def sector(products: Products, least: Array, most: Array, slack: Any = 0.0) -> Constraints:
    """The angle of c + js lies from `least` to `most`, which are at most 180° apart."""
    _, _, c, s = products
    return [
        times(np.cos(most), s) - times(np.sin(most), c) <= slack,
        times(np.sin(least), c) - times(np.cos(least), s) <= slack,
    ]


def lifted_cuts(
    products: Products, weight: Any, low: Array, high: Array, least: Array, most: Array
) -> Constraints:
    """Keep c + js away from the origin (Coffrin, Hijazi and Van Hentenryck, 2017)."""
    w0, w1, c, s = products
    middle, narrowness = (least + most) / 2, np.cos((most - least) / 2)
    sum0, sum1 = (low + high).T
    along = times(sum0 * sum1 * np.cos(middle), c) + times(sum0 * sum1 * np.sin(middle), s)
    spread = high.prod(axis=1) - low.prod(axis=1)
    return [
        along - times(narrowness * v[:, 1] * sum1, w0) - times(narrowness * v[:, 0] * sum0, w1)
        >= times(sign * narrowness * v.prod(axis=1) * spread, weight)
        for v, sign in ((high, -1), (low, 1))
    ]


def angle_envelope(
    products: Products, angle: Any, weight: Any, low: Array, high: Array, least: Array, most: Array
) -> Constraints:
    """McCormick's envelope of s = c·θ, which takes tan θ for θ and so is no relaxation."""
    _, _, c, s = products
    least, most = (np.clip(a, -_WIDEST_ENVELOPE, _WIDEST_ENVELOPE) for a in (least, most))
    c_min = low.prod(axis=1) * np.cos(np.maximum(-least, most))
    c_max = high.prod(axis=1)

    def plane(c_corner: Array, corner: Array) -> Any:
        return times(c_corner, angle) + times(corner, c) - times(c_corner * corner, weight)

    return [
        s >= plane(c_min, least),
        s >= plane(c_max, most),
        s <= plane(c_max, least),
        s <= plane(c_min, most),
    ]


def cliques(pairs: Array) -> list[list[int]]:
    """The maximal cliques of a chordal extension of a graph."""
    if not len(pairs):
        return []
    _, tree = treewidth_min_degree(nx.Graph(pairs.tolist()))
    return sorted(sorted(bag) for bag in tree if not any(bag < other for other in tree[bag]))


@dataclass(frozen=True)
class Hermitian:
    """A Hermitian matrix whose entries are those of a vector.

    On and above its diagonal, `real` and `imaginary` give their positions; −1 stands for zero.
    """

    vector: Any
    real: Array
    imaginary: Array

    def _real_form(self) -> sparse.csr_matrix:
        """The map from the vector to the flattened [[Re, −Im], [Im, Re]]."""
        upper = np.triu(np.ones(self.real.shape, dtype=bool))
        real, imaginary = (np.where(upper, part, part.T) for part in (self.real, self.imaginary))
        sign, ones = 1.0 * upper - upper.T, np.ones(upper.shape)
        position = np.block([[real, imaginary], [imaginary, real]]).ravel()
        factor = np.block([[ones, -sign], [sign, ones]]).ravel()
        rows = np.flatnonzero((position >= 0) & (factor != 0))
        shape = len(position), self.vector.size
        return sparse.csr_matrix((factor[rows], (rows, position[rows])), shape)

    def semidefinite(self) -> Any:
        size = 2 * len(self.real)
        return cp.reshape(self._real_form() @ self.vector, (size, size), order="C") >> 0

    def rank(self) -> int:
        size = 2 * len(self.real)
        values = np.linalg.eigvalsh((self._real_form() @ self.vector.value).reshape(size, size))
        return int((values[::2] > _RANK_THRESHOLD * max(values[-1], 1.0)).sum())
