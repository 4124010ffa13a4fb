"""An optimisation problem in matrix form, and the builder that extends one."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pypsa_gets._arrays import Array, lookup
from pypsa_gets._lp.linear import Linear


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

    def add_cost(self, expression: Linear) -> None:
        self._costs.append(expression)

    def columns(self, name: str) -> Array:
        """The columns of a family of variables."""
        return next(family.positions for family in self.variable_families if family.name == name)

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
