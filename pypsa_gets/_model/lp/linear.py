"""Arrays of linear expressions, snapshots × items.

The fast path builds a model for each snapshot and each sub-problem, thousands in a run. Labelled
linopy expressions cost milliseconds an operation, so the formulation is written on these bare
arrays, and exported to linopy where PyPSA's own solve needs it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pypsa_gets._arrays import Array, ranges


@dataclass(frozen=True)
class Linear:
    """Entry `cells[k]` of the flattened array holds `weights[k]` times column `columns[k]`."""

    cells: Array
    columns: Array
    weights: Array
    constant: Array

    __array_ufunc__ = None  # so that `array * linear` reaches __rmul__

    @classmethod
    def of(cls, columns: Array) -> "Linear":
        """The variables in the given columns; 0 where the column is −1."""
        cells = np.flatnonzero(columns >= 0)
        return cls(cells, columns.ravel()[cells], np.ones(len(cells)), np.zeros(columns.shape))

    @classmethod
    def fixed(cls, constant: Array) -> "Linear":
        nothing = np.zeros(0, dtype=int)
        return cls(nothing, nothing, np.zeros(0), np.asarray(constant, dtype=float))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.constant.shape

    @property
    def positions(self) -> Array:
        """The inverse of `of`."""
        columns = np.full(self.shape, -1)
        columns.ravel()[self.cells] = self.columns
        return columns

    def __add__(self, other: "Linear | Array | float") -> "Linear":
        if not isinstance(other, Linear):
            return Linear(self.cells, self.columns, self.weights, self.constant + other)
        return Linear(
            np.concatenate([self.cells, other.cells]),
            np.concatenate([self.columns, other.columns]),
            np.concatenate([self.weights, other.weights]),
            self.constant + other.constant,
        )

    def __mul__(self, factor: Array | float) -> "Linear":
        weights = self.weights * np.broadcast_to(factor, self.shape).ravel()[self.cells]
        kept = weights != 0
        return Linear(self.cells[kept], self.columns[kept], weights[kept], self.constant * factor)

    def __sub__(self, other: "Linear | Array | float") -> "Linear":
        return self + other * -1.0

    def __rsub__(self, other: Array | float) -> "Linear":
        return self * -1.0 + other

    __radd__ = __add__
    __rmul__ = __mul__

    def combine(
        self, source: Array, target: Array, size: int, weight: Array | float = 1.0
    ) -> "Linear":
        """New items: `target[k]` gains `weight[k]` times item `source[k]`, in each snapshot."""
        snapshots, items = self.shape
        weight = np.broadcast_to(weight, source.shape)
        order = np.argsort(source, kind="stable")
        first = np.searchsorted(source[order], np.arange(items + 1))
        snapshot, item = np.divmod(self.cells, max(items, 1))
        counts = np.diff(first)[item]
        picked = order[ranges(first[item], counts)]
        constant = np.zeros((snapshots, size))
        if self.constant.any():
            np.add.at(constant.T, target, (self.constant[:, source] * weight).T)
        return Linear(
            np.repeat(snapshot, counts) * size + target[picked],
            np.repeat(self.columns, counts),
            np.repeat(self.weights, counts) * weight[picked],
            constant,
        )

    def take(self, items: Array) -> "Linear":
        """The given items, which may repeat."""
        return self.combine(items, np.arange(len(items)), len(items))

    def sum_into(self, target: Array, size: int) -> "Linear":
        """Each item added to its target among `size` new ones."""
        return self.combine(np.arange(len(target)), target, size)

    def total(self) -> "Linear":
        """The sum over items, for each snapshot."""
        return self.sum_into(np.zeros(self.shape[1], dtype=int), 1)

    def at(self, snapshots: Array) -> "Linear":
        """The given snapshots, which may repeat."""
        cells = snapshots[:, None] * self.shape[1] + np.arange(self.shape[1])
        return Linear(*self.terms(cells.ravel()), self.constant[snapshots])

    def lagged(self, steps: int) -> "Linear":
        """Each snapshot holding what stood `steps` before it, or 0."""
        cells = self.cells + steps * self.shape[1]
        kept = cells < self.constant.size
        constant = np.zeros(self.shape)
        constant[steps:] = self.constant[: max(self.shape[0] - steps, 0)]
        return Linear(cells[kept], self.columns[kept], self.weights[kept], constant)

    def terms(self, cells: Array) -> tuple[Array, Array, Array]:
        """Each term of some cells: which of them it belongs to, its column and its weight."""
        order, first = self._by_cell
        counts = first[cells + 1] - first[cells]
        terms = order[ranges(first[cells], counts)]
        return np.repeat(np.arange(len(cells)), counts), self.columns[terms], self.weights[terms]

    @cached_property
    def _by_cell(self) -> tuple[Array, Array]:
        order = np.argsort(self.cells, kind="stable")
        return order, np.searchsorted(self.cells[order], np.arange(self.constant.size + 1))

    def value(self, solution: Array) -> Array:
        return self._summed(self.weights * solution[self.columns])

    def range(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The least and greatest values that the given column bounds allow."""
        low, high = self.weights * lower[self.columns], self.weights * upper[self.columns]
        return self._summed(np.minimum(low, high)), self._summed(np.maximum(low, high))

    def _summed(self, terms: Array) -> Array:
        sums = np.bincount(self.cells, terms, minlength=self.constant.size)
        return np.asarray(self.constant + sums.reshape(self.shape))
