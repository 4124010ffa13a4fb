"""Matrix rows and columns as linopy variables and constraints."""

from collections.abc import Callable, Iterator, Mapping
from itertools import chain
from typing import Any

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pypsa_gets._arrays import Array, lookup, rank_in_group
from pypsa_gets._model.lp.program import Family, Model, Program


def add_families(
    model: linopy.Model,
    ours: Model,
    labels: Array,
    snapshots: pd.Index,
    prefix: str,
    named: Callable[[str], Mapping[str, pd.Index]] = lambda family: {},
) -> Array:
    """Add what a `Model` added to its base, whose columns have the given labels.

    `named(family)` may give the components whose names its items have, end to end. Returns the
    labels of all its columns.
    """
    program = ours.program()
    labels = np.pad(labels, (0, len(program.cost) - len(labels)))

    def used(family: Family) -> Iterator[tuple[Array, list[pd.Index], str]]:
        is_used, first = np.asarray((family.positions >= 0).any(axis=0)), 0
        numbers = {"": pd.RangeIndex(len(is_used), name=f"{prefix}{family.name}_item")}
        for component, names in (named(family.name) or numbers).items():
            items = np.flatnonzero(is_used[first : first + len(names)])
            if len(items):
                name = f"{prefix}{component}{'-' * bool(component)}{family.name}"
                yield family.positions[:, first + items], [snapshots, names[items]], name
            first += len(names)

    for columns, coords, name in chain(*map(used, ours.variable_families)):
        added = _add_columns(model, program, columns, coords, name)
        labels[columns[columns >= 0]] = added.labels.to_numpy()[columns >= 0]
    for rows, coords, name in chain(*map(used, ours.constraint_families)):
        _add_rows(model, program, labels, rows, coords, name)

    priced = np.flatnonzero(program.cost[len(ours.base.cost) :]) + len(ours.base.cost)
    if len(priced):
        costs = weighted_sum(model, labels[priced], program.cost[priced])
        model.objective = model.objective.expression + costs
    return labels


def to_linopy(program: Program) -> tuple[linopy.Model, Array, Array]:
    """A linear program as a model of its own, without its offset; its column and row labels."""
    model = linopy.Model()
    labels = np.zeros(len(program.cost), dtype=int)
    for name, chosen in (("continuous", ~program.integer), ("integer", program.integer)):
        if len(columns := np.flatnonzero(chosen)):
            axis = pd.Index(columns, name=name)
            labels[columns] = _add_columns(model, program, columns, [axis], name).labels
    row_labels = np.full((2, len(program.row_lower)), -1)
    # Rows of like length go together, because linopy pads each to the longest.
    length = np.ceil(np.log2(np.diff(program.matrix.indptr) + 1))
    for group in np.unique(length):
        rows = np.flatnonzero(length == group)
        axis = pd.Index(rows, name=f"row{group:.0f}")
        for side, added in _add_rows(model, program, labels, rows, [axis], f"rows{group:.0f}"):
            row_labels[side, rows] = np.maximum(row_labels[side, rows], added.labels.to_numpy())
    model.objective = weighted_sum(model, labels, program.cost)
    return model, labels, row_labels


def weighted_sum(model: linopy.Model, labels: Array, weights: Array) -> linopy.LinearExpression:
    return linopy.LinearExpression(
        xr.Dataset({"coeffs": ("_term", weights), "vars": ("_term", labels)}), model
    )


def solution_by_label(model: linopy.Model) -> Array:
    values = np.zeros(model._xCounter + 1)
    for _, variable in model.variables.items():
        values[variable.labels.to_numpy()] = variable.solution.to_numpy()
    values[-1] = 0.0
    return values


def duals_by_label(model: linopy.Model) -> Array:
    duals = np.zeros(model._cCounter + 1)
    for _, constraint in model.constraints.items():
        duals[constraint.labels.to_numpy()] = constraint.dual.to_numpy()
    duals[-1] = 0.0
    return duals


def labelled(values: Array, coords: list[pd.Index]) -> xr.DataArray:
    """Values on the given axes. A snapshot axis may be a MultiIndex, which has no name."""
    dims = ["snapshot" if isinstance(c, pd.MultiIndex) else str(c.name) for c in coords]
    array = xr.DataArray(values, dims=dims + ["_term"] * (values.ndim - len(dims)))
    for dim, index in zip(dims, coords, strict=True):
        is_multi = isinstance(index, pd.MultiIndex)
        array = array.assign_coords(
            xr.Coordinates.from_pandas_multiindex(index, dim) if is_multi else {dim: index}
        )
    return array


def _add_columns(
    model: linopy.Model, program: Program, columns: Array, coords: list[pd.Index], name: str
) -> Any:
    return model.add_variables(
        labelled(lookup(program.lower, columns), coords),
        labelled(lookup(program.upper, columns), coords),
        name=name,
        mask=labelled(columns >= 0, coords),
        integer=bool(program.integer[columns[columns >= 0]].any()),
    )


def _add_rows(
    model: linopy.Model,
    program: Program,
    labels: Array,
    rows: Array,
    coords: list[pd.Index],
    name: str,
) -> list[tuple[int, Any]]:
    """Returns each constraint added, with 1 if it holds upper bounds and else 0."""
    if not rows.size:
        return []
    present = np.flatnonzero(rows >= 0)
    entries = sparse.csr_array(program.matrix[rows.ravel()[present]]).tocoo()
    term = rank_in_group(entries.row)
    shape = (rows.size, term.max(initial=0) + 1)
    weights, variables = np.zeros(shape), np.full(shape, -1)
    weights[present[entries.row], term] = entries.data
    variables[present[entries.row], term] = labels[entries.col]
    terms = {
        "coeffs": labelled(weights.reshape(*rows.shape, -1), coords),
        "vars": labelled(variables.reshape(*rows.shape, -1), coords),
    }
    expression = linopy.LinearExpression(xr.Dataset(terms), model)
    lower, upper = lookup(program.row_lower, rows, -np.inf), lookup(program.row_upper, rows, np.inf)
    has_terms = (variables[:, 0] >= 0).reshape(rows.shape)
    sides = [
        ("=", "", lower, lower == upper),
        (">=", "-from", lower, (lower < upper) & np.isfinite(lower)),
        ("<=", "-to", upper, (lower < upper) & np.isfinite(upper)),
    ]
    sides = [
        (sign, suffix, bound, mask & has_terms)
        for sign, suffix, bound, mask in sides
        if (mask & has_terms).any()
    ]
    added = []
    for sign, suffix, bound, mask in sides:
        constraint = model.add_constraints(
            expression,
            sign,
            labelled(np.where(mask, bound, 0.0), coords),
            name=name + suffix * (len(sides) > 1),
            mask=labelled(mask, coords),
        )
        added.append((int(sign == "<="), constraint))
    return added
