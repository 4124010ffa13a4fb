"""The gate's check of an answer against its interfaces, and the table that says what it found."""

from typing import Any

import numpy as np

from pypsa_gets._arrays import Array, lookup
from pypsa_gets._errors import SolverError
from pypsa_gets._model.opf import Opf
from pypsa_gets._solve.point import Point

INTERFACE_COLUMNS = ["name", "flow", "lower", "limit", "price", "rent", "excess", "penalty"]
_TOLERANCE = 1e-3  # MW, beside a millionth of the flow


def with_true_excess(opf: Opf, values: Array, after_outages: Array | float = 0.0) -> Array:
    """The values with the excesses that their flows give, or `after_outages` if that is more."""
    interfaces, terms, values = opf.grid.interfaces, opf.interfaces, values.copy()
    if interfaces is None or terms is None:
        return values
    flow = terms.flow.value(values)
    excess, paid = np.maximum(interfaces.excess(flow), after_outages), terms.excess.value(values)
    for t, k in np.argwhere(excess - paid > _TOLERANCE + 1e-6 * np.abs(flow)):
        raise SolverError(
            f"The answer for snapshot '{opf.grid.snapshots[t]}' passes the limit of interface "
            f"'{interfaces.names[k]}' by {excess[t, k]:.3g} MW. Look for extreme numbers or loose "
            "solver tolerances."
        )
    columns = terms.excess.positions
    excess *= (lookup(opf.program.upper, columns) > 0) & (excess > 1e-6)
    values[columns[columns >= 0]] = excess[columns >= 0]
    return values


def interface_table(opf: Opf, point: Point) -> list[dict[str, Any]]:
    """A row for each snapshot and interface."""
    interfaces, terms = opf.grid.interfaces, opf.interfaces
    if interfaces is None or terms is None:
        return []
    flow, excess = terms.flow.value(point.values), terms.excess.value(point.values)
    worth = -lookup(point.row_duals, terms.rows).sum(axis=2)  # of one MW more, weighted
    weights = terms.weights[:, None]
    price = np.divide(np.abs(worth), weights, out=np.zeros(worth.shape), where=weights != 0)
    penalty = excess * lookup(opf.program.cost, terms.excess.positions)
    figures = flow, interfaces.lower, interfaces.upper, price, worth * flow + 0.0, excess, penalty
    return [
        {"snapshot": t, **dict(zip(INTERFACE_COLUMNS, (name, *row), strict=True))}
        for t, own in enumerate(np.dstack(figures).tolist())
        for name, row in zip(interfaces.names, own, strict=True)
    ]
