"""What the limits of the intact grid cost, read from the duals of an operating point."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._arrays import Array, lookup
from pypsa_gets._grid.tables import network
from pypsa_gets._model.opf import Opf
from pypsa_gets._network.bridge.extract import Extracted
from pypsa_gets._network.bridge.matrices import component_columns
from pypsa_gets._network.bridge.model import by_period
from pypsa_gets._solve.point import Point

INTACT_LIMITS = "intact_limits"  # a table among a result's details
RATING, ANGLE, PHASE_SHIFT = "rating", "angle", "phase_shift"
_LEAST_PRICE = 1e-6  # per MW and hour; an interior point leaves less on every limit


def intact_limit_rows(n: pypsa.Network, extracted: Extracted, point: Point) -> list[dict[str, Any]]:
    """A row for each limit that binds, with its `price` for an hour and its weighted `rent`.

    A phase shift is such a limit too, priced by the degree, since it earns or loses rent.
    """
    opf, grid, effect = extracted.opf, extracted.opf.grid, point.effect
    links = _power_links(n)
    columns = np.hstack([opf.flow, component_columns(n, extracted.matrices, "Link", "p", links)])
    labels = [*grid.branches, *(("Link", name) for name in links)]
    flow, values = lookup(point.values, columns), np.nan_to_num(point.values)
    # A flow of 0 is held by an open breaker or a direction, unless the rating is 0.
    is_limited = np.abs(flow) > 1e-9
    is_limited |= lookup(opf.program.lower, columns) == lookup(opf.program.upper, columns)
    is_limited[:, : grid.branch_count] &= ~grid.schedule_flags(point.schedule)[0]
    shift = opf.shifts.value(values) + effect.shift
    kinds = {  # each with its amount, and what one more unit of that would save
        RATING: (flow, rating_worth(opf, point, columns) * is_limited),
        ANGLE: (opf.flow_values(values), angle_worth(opf, point)),
        PHASE_SHIFT: (shift, point.offset_values * (np.abs(shift) > 1e-9)),
    }
    weights = network.cost_weights(n, grid.snapshots, by_period(n))[:, None]
    rows = []
    for kind, (amount, worth) in kinds.items():
        price = np.divide(np.abs(worth), weights, out=np.zeros(worth.shape), where=weights != 0)
        for t, k in np.argwhere((price > _LEAST_PRICE) & np.isfinite(amount)).tolist():
            rent = float(worth[t, k] * amount[t, k]) + 0.0
            site = {"snapshot": t, "component": labels[k][0], "name": labels[k][1]}
            rows.append({**site, "limit": kind, "price": float(price[t, k]), "rent": rent})
    return rows


def _power_links(n: pypsa.Network) -> pd.Index:
    """Those that touch electric buses alone."""
    electric, buses = network.is_electric(n), n.links.filter(regex=r"^bus\d+$")
    return n.links.index[~buses.isin(list(electric.index[~electric])).any(axis=1)]


def angle_worth(opf: Opf, point: Point) -> Array:
    """Snapshots × branches: what one MW more would save, but for the limits on angles."""
    duals = 0 * point.offset_values if point.angle_duals is None else point.angle_duals
    return np.asarray(-duals * opf.grid.reactance / point.effect.susceptance)


def rating_worth(opf: Opf, point: Point, flows: Array) -> Array:
    """The same for the ratings of some columns of flows.

    A rating is its flow's bound. With losses or a free capacity it is a row of that one flow.
    """
    matrix, is_flow = opf.program.matrix, np.zeros(len(point.values))
    is_flow[flows[flows >= 0]] = 1.0
    duals = np.nan_to_num(point.row_duals)
    for others in (opf.balance, *([opf.interfaces.rows] if opf.interfaces else [])):
        duals[others[others >= 0]] = 0.0
    priced = matrix[rows := np.flatnonzero(duals)]
    is_rating = (priced.astype(bool) @ is_flow == 1) & (abs(priced) @ is_flow == 1)
    return -lookup(point.column_duals + (duals[rows] * is_rating) @ priced, flows)
