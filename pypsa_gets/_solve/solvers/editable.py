"""A linear program that gains rows and columns, kept warm in one HiGHS instance."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from pypsa_gets._arrays import Array
from pypsa_gets._model.lp.program import Program
from pypsa_gets._solve.solvers.backends import load_highs

_DUAL, _PRIMAL = 1, 4
_STATUS = highspy.HighsModelStatus
_DECIDED = (_STATUS.kOptimal, _STATUS.kInfeasible)


class Row(NamedTuple):
    """A column may stand more than once."""

    columns: Array
    weights: Array
    lower: float
    upper: float


class EditableLP:
    """`values` and the duals are those of the last solve that had an answer."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.values = self.row_duals = self.column_duals = np.zeros(0)

    @cached_property
    def _highs(self) -> highspy.Highs:
        """Made for the first solve. A program that other solvers take never needs it."""
        return load_highs(self.program, {"simplex_dual_edge_weight_strategy": 1})

    def add_rows(self, rows: Sequence[Row]) -> range:
        old, starts = self.program, np.cumsum([0, *(len(row.columns) for row in rows)])
        first = len(old.row_lower)
        if not rows:
            return range(first, first)
        columns, weights, lower, upper = zip(*rows, strict=True)
        entries = np.concatenate(weights), np.concatenate(columns).astype(int), starts
        new = sparse.csr_array(entries, shape=(len(rows), len(old.cost)))
        new.sum_duplicates()
        self.program = replace(
            old,
            matrix=sparse.vstack([old.matrix, new], format="csr"),
            row_lower=np.append(old.row_lower, lower),
            row_upper=np.append(old.row_upper, upper),
        )
        if "_highs" in vars(self):
            self._highs.addRows(len(rows), np.array(lower), np.array(upper), *_compressed(new))
        return range(first, first + len(rows))

    def add_columns(self, upper: Array, entries: sparse.sparray | None = None) -> Array:
        """They cost nothing, and start at 0."""
        old, nothing = self.program, np.zeros(len(upper))
        new = sparse.csc_array((len(old.row_lower), len(upper)) if entries is None else entries)
        self.program = old.with_columns(new, upper)
        if "_highs" in vars(self):
            self._highs.addCols(len(upper), nothing, nothing, upper, *_compressed(new))
        return len(old.cost) + np.arange(len(upper))

    def bound_columns(self, columns: Array, lower: Array, upper: Array) -> None:
        """For `solve` alone, as is the next: `program` keeps its bounds."""
        self._highs.changeColsBounds(len(columns), columns, lower, upper)

    def bound_rows(self, rows: Array, lower: Array, upper: Array) -> None:
        self._highs.changeRowsBounds(len(rows), rows, lower, upper)

    def solve_like(self, bases: dict[tuple[int, int], Any]) -> float:
        """From the basis of the last program of this shape, which this one's then replaces."""
        if (shape := self.program.matrix.shape) in bases:
            self._highs.setBasis(bases[shape])
        if (cost := self.solve()) < math.inf:
            bases[shape] = self._highs.getBasis()
        return cost

    def solve(self, primal: bool = False) -> float:
        """The optimum; infinity if there is none, and NaN after numerical trouble."""
        highs = self._highs
        highs.setOptionValue("simplex_strategy", _PRIMAL if primal else _DUAL)
        highs.run()
        if highs.getModelStatus() not in _DECIDED:
            highs.clearSolver()  # a cold start mostly cures it
            highs.run()
        if (status := highs.getModelStatus()) != _STATUS.kOptimal:
            return math.inf if status in _DECIDED else math.nan
        solution = highs.getSolution()
        self.values, self.column_duals = np.array(solution.col_value), np.array(solution.col_dual)
        self.row_duals = np.array(solution.row_dual)
        return float(highs.getObjectiveValue())


def _compressed(matrix: sparse.csr_array | sparse.csc_array) -> tuple[int, Array, Array, Array]:
    starts, places = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
    return matrix.nnz, starts, places, matrix.data
