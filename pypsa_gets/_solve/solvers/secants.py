"""Quadratic costs as linear pieces, since HiGHS solves no mixed-integer quadratic problem."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pypsa_gets._arrays import Array
from pypsa_gets._model.lp.program import Program

_FARTHEST = 1e6  # stands in for a missing bound
_STEPS = np.array([1, 2, 3, 4, 6, 8, 16, 64, np.inf])
_ZOOM = np.concatenate([-_STEPS[::-1], [0], _STEPS])


class Secants:
    """Joins breakpoints on each quadratic column by chords, with a bounded column for each chord.

    The outer chords run on to the column's bounds, so the true cost is nowhere more than
    `error` below the linear one.
    """

    def __init__(self, program: Program) -> None:
        is_fixed = program.lower == program.upper
        self.columns = np.flatnonzero((program.quadratic != 0) & ~is_fixed)
        self.curvature = program.quadratic[self.columns]
        self.lower, self.upper = program.lower[self.columns], program.upper[self.columns]
        constant = float(program.quadratic[is_fixed] @ program.lower[is_fixed] ** 2)
        self._linear = replace(
            program, quadratic=np.zeros_like(program.quadratic), offset=program.offset + constant
        )
        self._matrices: dict[int, sparse.csr_array] = {}

    def span(self, values: Array) -> tuple[Array, Array]:
        """Each column's bounds; where one is missing, a generous distance from its value."""
        near = values[self.columns]
        reach = 2 * np.abs(near) + np.abs(near).max(initial=1.0)
        return (
            np.where(np.isinf(self.lower), near - reach, self.lower),
            np.where(np.isinf(self.upper), near + reach, self.upper),
        )

    def evenly(self, values: Array, error: float, most: int) -> Array:
        """Breakpoints that keep within an error, if `most` pieces are enough for that."""
        low, high = self.span(values)
        pieces = np.sqrt(self.error(np.column_stack([low, high])) / max(error, 1e-12))
        return np.asarray(
            np.linspace(low, high, int(np.clip(np.ceil(pieces), 1, most)) + 1, axis=1)
        )

    def around(self, centre: Array, step: Array) -> Array:
        """Breakpoints that are `step` apart near the centre, and ever wider further out."""
        low = np.maximum(self.lower, centre - _FARTHEST)
        high = np.minimum(self.upper, centre + _FARTHEST)
        return np.asarray(
            np.clip(centre[:, None] + step[:, None] * _ZOOM, low[:, None], high[:, None])
        )

    def error(self, points: Array) -> float:
        return float(self.curvature @ np.diff(points).max(axis=1) ** 2) / 4

    def program(self, points: Array) -> Program:
        """The linear program. Its new columns and rows come last."""
        old = self._linear
        if not len(points):
            return old
        widths = np.diff(points)
        lower, upper = np.zeros_like(widths), widths.copy()
        lower[:, 0] = self.lower - points[:, 0]
        upper[:, -1] = self.upper - points[:, -2]
        slopes = self.curvature[:, None] * (points[:, :-1] + points[:, 1:])
        return Program(
            self._matrix(widths.shape[1]),
            np.concatenate([old.row_lower, points[:, 0]]),
            np.concatenate([old.row_upper, points[:, 0]]),
            np.concatenate([old.lower, lower.ravel()]),
            np.concatenate([old.upper, upper.ravel()]),
            np.concatenate([old.cost, slopes.ravel()]),
            np.zeros(len(old.cost) + widths.size),
            np.pad(old.integer, (0, widths.size)),
            old.offset + float(self.curvature @ points[:, 0] ** 2),
        )

    def duality_gap(self, values: Array, row_duals: Array) -> float:
        """How far the true cost of a solution can lie above the true optimum."""
        power, marginal = values[self.columns], -row_duals[-len(self.columns) :]
        best = np.clip(marginal / (2 * self.curvature), self.lower, self.upper)
        return float((power - best) @ (self.curvature * (power + best) - marginal))

    def _matrix(self, pieces: int) -> sparse.csr_array:
        if pieces not in self._matrices:
            count, old = len(self.columns), self._linear.matrix
            picks = sparse.csr_array(
                (np.ones(count), self.columns, np.arange(count + 1)), shape=(count, old.shape[1])
            )
            sums = sparse.csr_array(
                (-np.ones(count * pieces), np.arange(count * pieces), pieces * np.arange(count + 1))
            )
            self._matrices[pieces] = sparse.block_array([[old, None], [picks, sums]], format="csr")
        return self._matrices[pieces]
