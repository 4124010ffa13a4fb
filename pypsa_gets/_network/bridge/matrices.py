"""A linopy model as a `Program`, and a solution's way back."""

from dataclasses import dataclass, replace

import linopy
import numpy as np
import pandas as pd
import pypsa
from scipy import sparse

from pypsa_gets import _private_api
from pypsa_gets._arrays import Array, lookup
from pypsa_gets._errors import InputError, UnsupportedError
from pypsa_gets._grid.tables import schema
from pypsa_gets._model.lp.program import Program
from pypsa_gets._network.bridge.model import labels, model_snapshots


@dataclass(frozen=True)
class Matrices:
    """A model's program, with the linopy label of each column and row."""

    program: Program
    column_labels: Array
    row_labels: Array
    column_at: Array  # by label, and −1 for the label −1
    row_at: Array


def read_matrices(model: linopy.Model) -> Matrices:
    _refuse_unsupported(model)
    raw = model.matrices
    quadratic = np.zeros(len(raw.vlabels))
    if raw.Q is not None:
        quadratic = raw.Q.diagonal() / 2
        if np.count_nonzero(raw.Q.data) > np.count_nonzero(quadratic) or (quadratic < 0).any():
            raise UnsupportedError(
                "Quadratic costs must be convex and each in one variable. The objective holds a "
                "negative `marginal_cost_quadratic` or a product of two variables."
            )
    matrix = sparse.csr_array(raw.A)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    program = Program(
        matrix,
        np.where(raw.sense == "<", -np.inf, raw.b),
        np.where(raw.sense == ">", np.inf, raw.b),
        raw.lb,
        raw.ub,
        raw.c,
        quadratic,
        raw.vtypes != "C",
    )
    for bad, own, items in (
        (np.isnan(raw.b), raw.clabels, model.constraints),
        (np.isnan(raw.lb) | np.isnan(raw.ub) | ~np.isfinite(raw.c), raw.vlabels, model.variables),
    ):
        if bad.any():
            name, where = items.get_label_position(int(own[bad][0]))
            raise InputError(f"'{name}' holds a missing or infinite value at {where}.")
    return Matrices(
        program,
        raw.vlabels,
        raw.clabels,
        _positions(raw.vlabels, _private_api.variable_label_count(model)),
        _positions(raw.clabels, _private_api.constraint_label_count(model)),
    )


def _positions(labels: Array, count: int) -> Array:
    positions = np.full(count + 1, -1)
    positions[labels] = np.arange(len(labels))
    return positions


def _refuse_unsupported(model: linopy.Model) -> None:
    scaled = [name for name, v in model.variables.items() if (v.solver_scaling != 1).any()]
    features = {
        "A maximising objective": model.objective.sense != "min",
        "A scaled objective": model.objective.scaling != 1,
        "Variable scaling": scaled,
        "A semi-continuous variable": list(model.semi_continuous),
        "An SOS constraint": [name for name in model.variables.sos if not name.startswith("gets_")],
        "An indicator constraint": [
            name for name, c in model.constraints.items() if c.is_indicator
        ],
        "A security constraint, which assumes the untouched grid,": [
            name for name in model.constraints if "-security-" in name
        ],
    }
    for feature, found in features.items():
        if found:
            example = f": '{found[0]}'" if isinstance(found, list) else ""
            raise UnsupportedError(f"{feature} is not supported{example}.")


@dataclass(frozen=True)
class Folding:
    """Turns rows that hold a single variable into bounds, which simplex solvers carry for free."""

    kept: Array  # rows
    folded: Array

    @classmethod
    def of(cls, programs: list[Program], wanted: Array, needed: Array) -> "Folding":
        """Among the `wanted` rows, fold those that are single in every program and not `needed`."""
        single = np.all([np.diff(program.matrix.indptr) <= 1 for program in programs], axis=0)
        for program in programs:  # an empty row that cannot hold must reach the solver
            empty = np.diff(program.matrix.indptr) == 0
            single &= ~(empty & ((program.row_lower > 1e-9) | (program.row_upper < -1e-9)))
        single[needed] = False
        return cls(np.flatnonzero(wanted & ~single), np.flatnonzero(wanted & single))

    def apply(self, program: Program) -> Program:
        _, column, _, low, high = self._bounds(program)
        lower, upper = program.lower.copy(), program.upper.copy()
        np.maximum.at(lower, column, low)
        np.minimum.at(upper, column, high)
        # Rounding can cross the bounds of a pinned column by a hair.
        upper = np.where((lower > upper) & (lower < upper + 1e-7), lower, upper)
        return replace(
            program,
            matrix=program.matrix[self.kept],
            row_lower=program.row_lower[self.kept],
            row_upper=program.row_upper[self.kept],
            lower=lower,
            upper=upper,
        )

    def row_duals(
        self, program: Program, values: Array, kept_duals: Array, column_duals: Array
    ) -> Array:
        """The duals of the unfolded program: a reduced cost goes to the first tightest row.

        That row need not be met exactly, since an interior point stays short of its bounds.
        """
        row, column, weight, low, high = self._bounds(program)
        reduced = lookup(column_duals, column)
        lower, upper = program.lower.copy(), program.upper.copy()
        np.maximum.at(lower, column, low)
        np.minimum.at(upper, column, high)
        tightest = np.where(reduced > 0, lower[column], upper[column])
        # Decisions hold integers, and flows at 0. What that costs belongs to no row.
        is_held = (program.integer | (np.abs(values) < 1e-9))[column]
        reached = np.where(is_held, values[column], tightest)
        binds = np.isclose(np.where(reduced > 0, low, high), reached, rtol=1e-6, atol=1e-6)
        first = np.flatnonzero(binds)[np.unique(column[binds], return_index=True)[1]]
        duals = np.zeros(program.matrix.shape[0])
        duals[self.kept] = kept_duals
        duals[row[first]] = reduced[first] / weight[first]
        return duals

    def _bounds(self, program: Program) -> tuple[Array, ...]:
        starts = program.matrix.indptr
        row = self.folded[starts[self.folded] < starts[self.folded + 1]]
        column, weight = program.matrix.indices[starts[row]], program.matrix.data[starts[row]]
        low, high = program.row_lower[row] / weight, program.row_upper[row] / weight
        return row, column, weight, np.where(weight > 0, low, high), np.where(weight > 0, high, low)


def columns_named(model: linopy.Model, matrices: Matrices, prefix: str) -> Array:
    """The columns of the variables whose names begin with a prefix."""
    labels = [
        v.labels.to_numpy().ravel()
        for name, v in model.variables.items()
        if name.startswith(prefix)
    ]
    columns = matrices.column_at[np.concatenate([[-1], *labels])]
    return np.asarray(columns[columns >= 0])


def component_columns(
    n: pypsa.Network, matrices: Matrices, component: str, attribute: str, names: pd.Index
) -> Array:
    """Snapshots × names: the columns of a variable, or −1. A static one repeats in each row."""
    snapshots, name = model_snapshots(n), f"{component}-{attribute}"
    found = np.full((len(snapshots), len(names)), -1)
    if name in n.model.variables and "snapshot" in n.model.variables[name].dims:
        found = labels(n.model.variables[name], snapshots, names)
    elif name in n.model.variables:
        found[:] = n.model.variables[name].labels.to_series().reindex(names, fill_value=-1)
    return np.asarray(matrices.column_at[found])


def branch_columns(n: pypsa.Network, matrices: Matrices, attribute: str) -> Array:
    """The same over the lines, then the transformers."""
    tables = {c: n.components[c].static for c in schema.BRANCH_COMPONENTS}
    return np.hstack(
        [component_columns(n, matrices, c, attribute, t.index) for c, t in tables.items()]
    )
