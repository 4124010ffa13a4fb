"""A linear program whose rows and columns come and go, kept warm in one HiGHS instance."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import highspy
import numpy as np
from scipy import sparse

from pypsa_gets._arrays import Array
from pypsa_gets._model.lp.program import Program
from pypsa_gets._solve.solvers.backends import load_highs
from pypsa_gets._solve.solvers.basis import Basis

Entries = Mapping[int, float]  # by position

_DUAL, _PRIMAL = 1, 4
_OPTIONS = {
    # Steepest-edge weights are recomputed whenever the basis is set, which does not pay.
    "simplex_dual_edge_weight_strategy": 1,
}
_STATUS = highspy.HighsModelStatus
_DECIDED = (_STATUS.kOptimal, _STATUS.kInfeasible, _STATUS.kObjectiveBound)


class EditableLP:
    """A program with added columns and rows. An added row owns its entries in added columns.

    Nothing is ever deleted, so positions and the saved basis stay valid. What is released is
    idle, and is used again once the saved basis does not depend on it.

    Attributes
    ----------
    values, row_duals, column_duals, basic
        Of the saved solution. Basic rows count from −1 downwards.
    troubles
        How many solves ended in numerical trouble.
    """

    def __init__(self, base: Program) -> None:
        self.base = base
        self.row_count, self.column_count = base.matrix.shape
        self._columns: dict[int, Entries] = {}
        self._rows: dict[int, dict[int, float]] = {}
        self._costs: dict[int, float] = {}
        self._column_bounds: dict[int, tuple[float, float]] = {}
        self._row_bounds: dict[int, tuple[float, float]] = {}
        self._spare_columns: list[int] = []
        self._spare_rows: list[int] = []
        self._highs: highspy.Highs | None = None
        self._basis: highspy.HighsBasis | None = None
        self._basis_shape, self._is_at_saved = base.matrix.shape, False
        self.values = self.row_duals = self.column_duals = np.zeros(0)
        self.basic = np.zeros(0, dtype=int)
        self.troubles = 0

    def add_column(self, entries: Entries, cost: float = 0.0) -> int:
        """The new column is held at 0."""
        if self._spare_columns:
            column = self._spare_columns.pop()
            if self._highs:
                for row, weight in _changes(self._columns[column], entries):
                    self._highs.changeCoeff(row, column, weight)
                self._highs.changeColCost(column, cost)
        else:
            column, self.column_count = self.column_count, self.column_count + 1
            if self._highs:
                self._highs.addCol(cost, 0.0, 0.0, len(entries), *_compressed([entries])[1:])
        self._columns[column], self._costs[column], self._is_at_saved = entries, cost, False
        return column

    def add_rows(self, rows: Sequence[Entries]) -> list[int]:
        """The new rows have no bounds."""
        reused = [self._spare_rows.pop() for _ in rows[: len(self._spare_rows)]]
        for row, entries in zip(reused, rows, strict=False):
            self.set_row(row, entries)
        rest = rows[len(reused) :]
        new = range(self.row_count, self.row_count + len(rest))
        self._rows.update(zip(new, map(dict, rest), strict=True))
        self.row_count, self._is_at_saved = new.stop, False
        if self._highs and rest:
            free, (starts, columns, weights) = np.full(len(rest), np.inf), _compressed(rest)
            self._highs.addRows(len(rest), -free, free, len(weights), starts[:-1], columns, weights)
        return [*reused, *new]

    def set_row(self, row: int, entries: Entries) -> None:
        if self._highs:
            for column, weight in _changes(self._rows[row], entries):
                self._highs.changeCoeff(row, column, weight)
        self._rows[row], self._is_at_saved = dict(entries), False

    def set_entries(
        self, rows: Sequence[int], columns: Sequence[int], weights: Sequence[float]
    ) -> None:
        """Of added rows, one by one."""
        change, own = self._highs and self._highs.changeCoeff, self._rows
        for row, column, weight in zip(rows, columns, weights, strict=True):
            own[row][column] = weight
            if change:
                change(row, column, weight)
        self._is_at_saved = False

    def bound_column(self, column: int, lower: float, upper: float) -> None:
        self._column_bounds[column] = lower, upper
        if self._highs:
            self._highs.changeColBounds(column, lower, upper)

    def bound_row(self, row: int, lower: float = -math.inf, upper: float = math.inf) -> None:
        is_new = self._row_bounds.get(row) != (lower, upper)
        self._row_bounds[row] = lower, upper
        if self._highs and is_new:
            self._highs.changeRowBounds(row, lower, upper)

    def bound_columns(self, columns: Array, lower: Array, upper: Array) -> None:
        self._column_bounds.update(_by_position(columns, lower, upper))
        if self._highs:
            self._highs.changeColsBounds(len(columns), columns, lower, upper)

    def bound_rows(self, rows: Array, lower: Array, upper: Array) -> None:
        self._row_bounds.update(_by_position(rows, lower, upper))
        if self._highs:
            self._highs.changeRowsBounds(len(rows), rows, lower, upper)

    def release(self, columns: Sequence[int] = (), rows: Sequence[int] = ()) -> None:
        """Give back added columns that are not basic in the saved basis, and rows that are."""
        for column in columns:
            self.bound_column(column, 0.0, 0.0)
        for row in rows:
            self.bound_row(row)
        self._spare_columns += columns
        self._spare_rows += rows

    def program(self) -> Program:
        """As it stands now."""
        base, shape = self.base, (self.row_count, self.column_count)
        if not (self._columns or self._rows or self._column_bounds or self._row_bounds):
            return base
        rows, columns = (0, shape[0] - len(base.row_lower)), (0, shape[1] - len(base.cost))
        matrix = base.matrix.copy()
        matrix.resize(shape)
        matrix = matrix + _matrix(self._rows, shape) + _matrix(self._columns, shape[::-1]).T
        cost = np.pad(base.cost, columns)
        cost[list(self._costs)] = list(self._costs.values())
        bounds = np.pad([base.lower, base.upper], ((0, 0), columns))
        row_bounds = np.hstack(
            [[base.row_lower, base.row_upper], np.tile([[-np.inf], [np.inf]], rows[1])]
        )
        for table, changed in ((bounds, self._column_bounds), (row_bounds, self._row_bounds)):
            table[:, list(changed)] = np.reshape(list(changed.values()), (-1, 2)).T
        quadratic, integer = np.pad(base.quadratic, columns), np.pad(base.integer, columns)
        return Program(
            sparse.csr_array(matrix),
            row_bounds[0],
            row_bounds[1],
            bounds[0],
            bounds[1],
            cost,
            quadratic,
            integer,
            base.offset,
        )

    @property
    def highs(self) -> highspy.Highs:
        if self._highs is None:
            self._highs = load_highs(replace(self.program(), offset=0.0), _OPTIONS)
        return self._highs

    def rewind(self) -> None:
        """Let the next solve start from the saved basis, not from where the last one ended."""
        if self._basis is None:
            self.highs.clearSolver()
            return
        if not self._is_at_saved:
            rows, columns = self._basis_shape
            if rows < self.row_count:
                self._basis.row_status += [highspy.HighsBasisStatus.kBasic] * (
                    self.row_count - rows
                )
            if columns < self.column_count:
                idle = [highspy.HighsBasisStatus.kLower] * (self.column_count - columns)
                self._basis.col_status += idle
            self._basis_shape = self.row_count, self.column_count
            self.highs.setBasis(self._basis)

    def start_from(self, other: "EditableLP") -> None:
        """From the saved basis of an LP whose rows and columns are the first of this one's."""
        if other._basis is not None:
            self._basis, self._basis_shape = highspy.HighsBasis(), other._basis_shape
            self._basis.row_status, self._basis.col_status = (
                other._basis.row_status,
                other._basis.col_status,
            )
            self._basis.valid = True
        self.rewind()

    def solve(self, cutoff: float = math.inf, primal: bool = False) -> float:
        """The optimum; infinity if infeasible or not below the cut-off, and NaN in trouble."""
        highs, self._is_at_saved = self.highs, False
        highs.setOptionValue("objective_bound", cutoff - self.base.offset)
        highs.setOptionValue("simplex_strategy", _PRIMAL if primal else _DUAL)
        highs.run()
        if highs.getModelStatus() not in _DECIDED:
            highs.clearSolver()  # a cold start mostly cures it
            highs.run()
        if (status := highs.getModelStatus()) not in _DECIDED:
            self.troubles += 1
            return math.nan
        cost = highs.getObjectiveValue() + self.base.offset
        return float(cost) if status == _STATUS.kOptimal and cost < cutoff else math.inf

    def solution(self) -> Array:
        """The values of the last solve."""
        return np.array(self.highs.getSolution().col_value)

    def save(self) -> None:
        """Keep the last solve."""
        solution = self.highs.getSolution()
        self.values, self.column_duals = np.array(solution.col_value), np.array(solution.col_dual)
        self.row_duals = np.array(solution.row_dual)
        self.basic = self.highs.getBasicVariables()[1]
        self._basis, self._is_at_saved = self.highs.getBasis(), True
        self._basis_shape = self.row_count, self.column_count
        basic = set(self.basic.tolist()) if self._spare_columns or self._spare_rows else set()
        self._spare_columns = [column for column in self._spare_columns if column not in basic]
        self._spare_rows = [row for row in self._spare_rows if -1 - row in basic]

    def basis(self) -> Basis:
        """The saved basis, factorised."""
        rows, columns = len(self.row_duals), len(self.values)
        added = (0, self.column_count - columns)
        return Basis(
            self.highs,
            np.concatenate([self.basic, -1 - np.arange(rows, self.row_count)]),
            np.pad(self.values, added),
            np.concatenate(
                [np.pad(self.column_duals, added), self.row_duals, np.zeros(self.row_count - rows)]
            ),
        )


def summed(positions: Array, weights: Array) -> dict[int, float]:
    """Entries from terms, among which a position may repeat."""
    entries: dict[int, float] = {}
    for position, weight in zip(positions.tolist(), weights.tolist(), strict=True):
        entries[position] = entries.get(position, 0.0) + weight
    return {position: weight for position, weight in entries.items() if weight}


def _changes(old: Entries, new: Entries) -> Iterable[tuple[int, float]]:
    changed = [
        (position, weight) for position, weight in new.items() if old.get(position) != weight
    ]
    return changed + [(position, 0.0) for position in old.keys() - new.keys()]


def _by_position(
    positions: Array, lower: Array, upper: Array
) -> Iterable[tuple[int, tuple[float, float]]]:
    return zip(positions.tolist(), zip(lower.tolist(), upper.tolist(), strict=True), strict=True)


def _compressed(vectors: Sequence[Entries]) -> tuple[Array, Array, Array]:
    return (
        np.cumsum([0, *map(len, vectors)], dtype=np.int32),
        np.array([position for entries in vectors for position in entries], dtype=np.int32),
        np.array([weight for entries in vectors for weight in entries.values()], dtype=float),
    )


def _matrix(rows: Mapping[int, Entries], shape: tuple[int, ...]) -> sparse.csr_array:
    starts, columns, weights = _compressed(list(rows.values()))
    numbers = np.repeat(np.array(list(rows), dtype=int), np.diff(starts))
    return sparse.csr_array((weights, (numbers, columns)), shape=shape)
