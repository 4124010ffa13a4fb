"""Matrix rows and columns as linopy variables and constraints.

The one file outside `_network.bridge` that imports linopy: the solvers that have no backend of
their own take a `Program` this way, and they lie below the bridge.
"""

from collections.abc import Sequence
from typing import Any

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from linopy.constants import TERM_DIM
from scipy import sparse

from pypsa_gets import _private_api
from pypsa_gets._arrays import Array, lookup, rank_in_group
from pypsa_gets._model.lp.program import Program


def to_linopy(program: Program) -> tuple[linopy.Model, Array, Array]:
    """A linear program as a model of its own, without its offset; its column and row labels."""
    model = linopy.Model()
    labels = np.zeros(len(program.cost), dtype=int)
    for name, chosen in (("continuous", ~program.integer), ("integer", program.integer)):
        if len(columns := np.flatnonzero(chosen)):
            axis = pd.Index(columns, name=name)
            labels[columns] = add_columns(model, program, columns, [axis], name).labels
    row_labels = np.full((2, len(program.row_lower)), -1)
    # Rows of like length go together, because linopy pads each to the longest.
    length = np.ceil(np.log2(np.diff(program.matrix.indptr) + 1))
    for group in np.unique(length):
        rows = np.flatnonzero(length == group)
        axis = pd.Index(rows, name=f"row{group:.0f}")
        for side, added in add_rows(model, program, labels, rows, [axis], f"rows{group:.0f}"):
            row_labels[side, rows] = np.maximum(row_labels[side, rows], added.labels.to_numpy())
    model.objective = weighted_sum(model, labels, program.cost)
    return model, labels, row_labels


def weighted_sum(
    model: linopy.Model, labels: Array, weights: Array, coords: Sequence[pd.Index] = ()
) -> linopy.LinearExpression:
    """Sums over the last axis of `labels` and `weights`. `coords` are the axes before it."""
    terms = {"coeffs": labelled(weights, coords), "vars": labelled(labels, coords)}
    return linopy.LinearExpression(xr.Dataset(terms), model)


def solution_by_label(model: linopy.Model) -> Array:
    return _by_label(model.variables, "solution", _private_api.variable_label_count(model))


def duals_by_label(model: linopy.Model) -> Array:
    return _by_label(model.constraints, "dual", _private_api.constraint_label_count(model))


def _by_label(items: Any, attribute: str, count: int) -> Array:
    """With a last entry of 0, for the label −1."""
    values = np.zeros(count + 1)
    for _, item in items.items():
        values[item.labels.to_numpy()] = getattr(item, attribute).to_numpy()
    values[-1] = 0.0
    return values


def labelled(values: Array, coords: Sequence[pd.Index]) -> xr.DataArray:
    """Values on the given axes. A snapshot axis may be a MultiIndex, which has no name."""
    dims = ["snapshot" if isinstance(c, pd.MultiIndex) else str(c.name) for c in coords]
    array = xr.DataArray(values, dims=dims + [TERM_DIM] * (values.ndim - len(dims)))
    for dim, index in zip(dims, coords, strict=True):
        is_multi = isinstance(index, pd.MultiIndex)
        array = array.assign_coords(
            xr.Coordinates.from_pandas_multiindex(index, dim) if is_multi else {dim: index}
        )
    return array


def add_columns(
    model: linopy.Model, program: Program, columns: Array, coords: list[pd.Index], name: str
) -> Any:
    return model.add_variables(
        labelled(lookup(program.lower, columns), coords),
        labelled(lookup(program.upper, columns), coords),
        name=name,
        mask=labelled(columns >= 0, coords),
        integer=bool(program.integer[columns[columns >= 0]].any()),
    )


def add_rows(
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
    by_row = (*rows.shape, -1)
    expression = weighted_sum(model, variables.reshape(by_row), weights.reshape(by_row), coords)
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
