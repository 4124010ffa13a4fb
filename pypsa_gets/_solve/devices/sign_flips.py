"""VID settings in the intact grid. With the sign of each flow given, they are a linear program.

So free every device along its flow, turn round those whose flow is then held at zero, and repeat.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pypsa_gets._arrays import Array, lookup
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.technologies.base import NO_FLOW
from pypsa_gets._solve.dispatch.cheapest import dispatch
from pypsa_gets._solve.dispatch.whole import WholeLP
from pypsa_gets._solve.point import Decisions, Options, Point, noise

_MOST_FLIPS = 60


def flip_signs(
    opf: Opf, options: Options, near: Point, start: Decisions, floor: float = -math.inf
) -> Point | None:
    """A local optimum, from the directions of `start`, or without those from idle devices.

    PyPSA's integers stay as they are in the point `near`. It ends early at the cost `floor`.
    """
    direction = np.zeros(opf.flow.shape, dtype=int) if start.direction is None else start.direction
    whole = WholeLP(opf, options, Decisions(start.schedule, direction), near)
    lp, is_closed = whole.lp, ~opf.grid.schedule_flags(start.schedule)[0]
    offsets, cost, stalls = whole.model.offsets.values(), whole.solve_warm(), 0
    for number in range(_MOST_FLIPS):
        if not floor < cost < math.inf or stalls > 1:
            break
        flow = opf.flow_values(lp.values)
        is_binding = (
            sum(np.abs(lookup(lp.row_duals, rows)) for o in offsets for rows in o.rows) > 1e-9
        )
        is_stuck = is_binding & (np.abs(flow) <= NO_FLOW) & is_closed
        turned = np.where(is_stuck, -direction, direction)
        turned = np.where(direction == 0, np.where(flow >= 0, 1, -1), turned)
        if not (changed := opf.directed & (turned != direction)).any():
            break
        _direct(whole, turned, changed)
        # The flows that turn are zero, so the basis stays feasible.
        if not (after := whole.solve_warm(primal=number > 0)) < math.inf:
            break
        cost, direction, stalls = after, turned, (stalls + 1) * (after > cost - noise(cost))
    if not cost < math.inf:
        return None
    if whole.is_exact:
        return replace(whole.warm_point(cost), bound=-math.inf)
    return dispatch(whole.opf, Decisions(start.schedule, direction), options)


def _direct(whole: WholeLP, direction: Array, changed: Array) -> None:
    for offset in whole.model.offsets.values():
        places: list[tuple[Any, Array]] = [(whole.lp.bound_columns, own) for own in offset.columns]
        places += [(whole.lp.bound_rows, own) for own in offset.rows]
        for (bound, own), (low, high) in zip(places, offset.bounds(direction), strict=True):
            where = changed & (own >= 0)
            bound(own[where], low[where], high[where])
