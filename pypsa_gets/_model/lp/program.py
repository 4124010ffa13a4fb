"""An optimisation problem in matrix form, and the builder that extends one."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pypsa_gets._arrays import Array, lookup, positions_in
from pypsa_gets._model.lp.linear import Linear


@dataclass(frozen=True)
class Program:
    """Minimise offset + cost·x + quadratic·x² within bounds on x and on matrix·x."""

    matrix: sparse.csr_array
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    cost: Array
    quadratic: Array
    integer: Array
    offset: float = 0.0

    @classmethod
    def empty(cls) -> "Program":
        none = np.zeros(0)
        return cls(sparse.csr_array((0, 0)), none, none, none, none, none, none, none > 0)

    def column_costs(self, values: Array) -> Array:
        return np.asarray((self.cost + self.quadratic * values) * values)

    def objective(self, values: Array) -> float:
        return self.offset + float(self.column_costs(values).sum())

    def violation(self, values: Array) -> float:
        """The most by which a bound is broken, beyond a millionth of the terms that it holds."""
        size, activity = np.abs(values), self.matrix @ values
        rows = np.maximum(self.row_lower - activity, activity - self.row_upper)
        columns = np.maximum(self.lower - values, values - self.upper)
        excess = np.concatenate([rows - 1e-6 * (abs(self.matrix) @ size), columns - 1e-6 * size])
        return float(excess.max(initial=0.0))

    def relaxed(self) -> "Program":
        return replace(self, integer=np.zeros_like(self.integer))

    def extends(self, other: "Program") -> bool:
        """Whether it is the other one, but for further columns that are in no row."""
        count, (rows, _) = len(other.cost), other.matrix.shape
        names = ("row_lower", "row_upper", "lower", "upper", "cost", "quadratic")
        return (
            self.matrix.shape[0] == rows
            and self.matrix.nnz == other.matrix.nnz
            and not (self.matrix[:, :count] != other.matrix).nnz
            and not self.cost[count:].any()
            and bool((self.lower[count:] == self.upper[count:]).all())
            and all(
                np.allclose(
                    getattr(self, name)[: len(theirs := getattr(other, name))], theirs, 1e-12, 0
                )
                for name in names
            )
        )

    def with_columns(self, entries: sparse.sparray, upper: Array) -> "Program":
        """With more columns, which cost nothing and start at 0."""
        added = (0, len(upper))
        return replace(
            self,
            matrix=sparse.hstack([self.matrix, entries], format="csr"),
            upper=np.append(self.upper, upper),
            lower=np.pad(self.lower, added),
            cost=np.pad(self.cost, added),
            quadratic=np.pad(self.quadratic, added),
            integer=np.pad(self.integer, added),
        )

    def fixing(self, columns: Array, values: Array | float) -> "Program":
        lower, upper, integer = self.lower.copy(), self.upper.copy(), self.integer.copy()
        lower[columns] = upper[columns] = values
        integer[columns] = False
        return replace(self, lower=lower, upper=upper, integer=integer)

    def part(
        self, rows: Array, columns: Array, held: Array | None = None, is_rival: Array | None = None
    ) -> "Program":
        """Some rows over some sorted columns, with the others at `held`, or else at 0.

        A row's slack is shared by number among its columns that are rivals.
        """
        entries = self.matrix[rows].tocoo()
        place = positions_in(columns, entries.col)
        lower = self.row_lower[rows]
        upper = self.row_upper[rows]
        inside = place >= 0

        def total(weights: Array) -> Array:
            return np.bincount(entries.row, weights, len(rows))

        if held is not None and is_rival is not None:
            terms, rivals = entries.data * held[entries.col], is_rival[entries.col]
            own, rest = total(terms * inside), total(terms * ~inside)
            lower, upper, others = lower - rest, upper - rest, total(rivals & ~inside)
            mine = np.maximum(total(rivals & inside), 1)
            share = mine / (mine + others)
            lower = np.where(others > 0, own + share * np.minimum(lower - own, 0), lower)
            upper = np.where(others > 0, own + share * np.maximum(upper - own, 0), upper)
        cells = entries.data[inside], (entries.row[inside], place[inside])
        return Program(
            sparse.csr_array(cells, shape=(len(rows), len(columns))),
            lower,
            upper,
            self.lower[columns],
            self.upper[columns],
            self.cost[columns],
            self.quadratic[columns],
            self.integer[columns],
        )

    def tightened(self, kept: Array) -> "Program":
        """With each row that has one free column as that column's bounds, but for those `kept`."""
        entries, is_free = self.matrix.tocoo(), self.lower < self.upper
        count, free = len(self.row_lower), is_free[entries.col] & (entries.data != 0)
        is_single = np.bincount(entries.row, free, count) == 1
        is_single[kept] = False
        alone = free & is_single[entries.row]
        rest = (self.matrix @ np.where(is_free, 0.0, self.lower))[entries.row[alone]]
        row, column, weight = entries.row[alone], entries.col[alone], entries.data[alone]
        ends = (np.array([self.row_lower[row], self.row_upper[row]]) - rest) / weight
        tight = {
            name: getattr(self, name).copy()
            for name in ("lower", "upper", "row_lower", "row_upper")
        }
        np.maximum.at(tight["lower"], column, ends.min(axis=0))
        np.minimum.at(tight["upper"], column, ends.max(axis=0))
        tight["row_lower"][row], tight["row_upper"][row] = -np.inf, np.inf
        return replace(self, **tight | {"lower": np.minimum(tight["lower"], tight["upper"])})

    def priced(self, rows: Array, duals: Array) -> "Program":
        """With some rows in the cost instead, at these duals: a Lagrangian relaxation.

        A dual whose sign belongs to a side without a limit counts as 0.
        """
        limit = np.where(duals > 0, self.row_lower[rows], self.row_upper[rows])
        duals, limit = duals * np.isfinite(limit), np.nan_to_num(limit, posinf=0.0, neginf=0.0)
        lower, upper = self.row_lower.copy(), self.row_upper.copy()
        lower[rows], upper[rows] = -np.inf, np.inf
        cost, offset = self.cost - duals @ self.matrix[rows], self.offset + float(duals @ limit)
        return replace(self, row_lower=lower, row_upper=upper, cost=cost, offset=offset)

    def blended(self, other: "Program", columns: Array, rows: Array) -> "Program":
        """With the marked columns' bounds and the marked rows taken from a program of its shape."""
        change = sparse.diags_array(rows * 1.0) @ (other.matrix - self.matrix)
        return replace(
            self,
            matrix=(self.matrix + change).tocsr() if change.nnz else self.matrix,
            row_lower=np.where(rows, other.row_lower, self.row_lower),
            row_upper=np.where(rows, other.row_upper, self.row_upper),
            lower=np.where(columns, other.lower, self.lower),
            upper=np.where(columns, other.upper, self.upper),
        )

    def with_integers_at(self, values: Array) -> "Program":
        """The continuous problem left once the integers are as in `values`."""
        columns = np.flatnonzero(self.integer)
        return self.fixing(columns, np.round(values[columns])) if len(columns) else self


@dataclass(frozen=True)
class Family:
    """A named array of columns or rows, snapshots × items, with −1 where there is none."""

    name: str
    positions: Array


class Model:
    """A program to which named families of variables and constraints are added."""

    def __init__(self, base: Program, snapshots: int) -> None:
        self.base = base
        self.snapshots = snapshots
        self.variable_families: list[Family] = []
        self.constraint_families: list[Family] = []
        self._rows, self._columns = base.matrix.shape
        self._bounds = [(base.lower, base.upper, base.integer)]
        self._row_bounds = [(base.row_lower, base.row_upper)]
        self._entries: list[tuple[Array, Array, Array]] = []
        self._costs: list[Linear] = []

    def variables(
        self,
        name: str,
        items: int,
        lower: Array | float = -np.inf,
        upper: Array | float = np.inf,
        *,
        integer: bool = False,
        where: Array | bool = True,
    ) -> Linear:
        """Add a variable for each snapshot and item, and return them."""
        shape = (self.snapshots, items)
        mask = np.broadcast_to(where, shape)
        columns = _numbered(mask, self._columns)
        lower, upper = (
            np.broadcast_to(bound, shape)[mask].astype(float) for bound in (lower, upper)
        )
        self._bounds.append((lower, upper, np.full(len(lower), integer)))
        self._columns += len(lower)
        self.variable_families.append(Family(name, columns))
        return Linear.of(columns)

    def binaries(self, name: str, items: int, where: Array | bool = True) -> Linear:
        return self.variables(name, items, 0.0, 1.0, integer=True, where=where)

    def constrain(
        self,
        name: str,
        expression: Linear,
        lower: Array | float = -np.inf,
        upper: Array | float = np.inf,
        *,
        where: Array | bool = True,
    ) -> Array:
        """Add lower ≤ expression ≤ upper, and return the rows."""
        mask = np.broadcast_to(where, expression.shape)
        rows = _numbered(mask, self._rows)
        constant = expression.constant
        self._row_bounds.append(((lower - constant)[mask], (upper - constant)[mask]))
        entry_rows = rows.ravel()[expression.cells]
        kept = entry_rows >= 0
        self._entries.append((entry_rows[kept], expression.columns[kept], expression.weights[kept]))
        self._rows += int(mask.sum())
        self.constraint_families.append(Family(name, rows))
        return rows

    def between(
        self, name: str, low: Linear, value: Linear, high: Linear, where: Array | bool = True
    ) -> None:
        """Add low ≤ value ≤ high, where all three hold variables."""
        self.constrain(f"{name}-lower", value - low, lower=0.0, where=where)
        self.constrain(f"{name}-upper", value - high, upper=0.0, where=where)

    @property
    def column_count(self) -> int:
        return int(self._columns)

    def add_cost(self, expression: Linear) -> None:
        self._costs.append(expression)

    def columns(self, name: str) -> Array:
        """The columns of a family of variables."""
        return next(family.positions for family in self.variable_families if family.name == name)

    def rows(self, name: str) -> Array:
        """The rows of a family of constraints."""
        return next(family.positions for family in self.constraint_families if family.name == name)

    def bounds(self, columns: Array) -> tuple[Array, Array]:
        """Of some columns; 0 where the column is −1."""
        lower, upper, _ = map(np.concatenate, zip(*self._bounds, strict=True))
        return lookup(lower, columns), lookup(upper, columns)

    def program(self) -> Program:
        base = self.base.matrix.tocoo()
        entries = [(base.row, base.col, base.data), *self._entries]
        rows, columns, weights = map(np.concatenate, zip(*entries, strict=True))
        matrix = sparse.csr_array((weights, (rows, columns)), shape=(self._rows, self._columns))
        matrix.eliminate_zeros()
        added = (0, self._columns - len(self.base.cost))
        cost = np.pad(self.base.cost, added)
        for expression in self._costs:
            np.add.at(cost, expression.columns, expression.weights)
        row_lower, row_upper = map(np.concatenate, zip(*self._row_bounds, strict=True))
        lower, upper, integer = map(np.concatenate, zip(*self._bounds, strict=True))
        offset = self.base.offset + sum(float(costs.constant.sum()) for costs in self._costs)
        quadratic = np.pad(self.base.quadratic, added)
        return Program(matrix, row_lower, row_upper, lower, upper, cost, quadratic, integer, offset)


def _numbered(mask: Array, first: int) -> Array:
    return np.where(mask, first + np.cumsum(mask).reshape(mask.shape) - 1, -1)


def with_rows(
    program: Program, rows: Iterable[dict[int, float]], lower: float, upper: float
) -> Program:
    """Each row gives its weights by column."""
    rows = list(rows)
    weights = np.array([weight for row in rows for weight in row.values()], dtype=float)
    columns = np.array([column for row in rows for column in row], dtype=int)
    starts = np.cumsum([0, *map(len, rows)])
    added = sparse.csr_array((weights, columns, starts), shape=(len(rows), len(program.cost)))
    return replace(
        program,
        matrix=sparse.vstack([program.matrix, added], format="csr"),
        row_lower=np.append(program.row_lower, np.full(len(rows), lower)),
        row_upper=np.append(program.row_upper, np.full(len(rows), upper)),
    )
