"""One point for an OPF, from the points of spans of its snapshots."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_gets._arrays import Array
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.technologies import SERIES_DEVICES
from pypsa_gets._model.technologies.combined import in_use
from pypsa_gets._solve.gate.confirm import Outcome
from pypsa_gets._solve.point import Point


def blank_point(opf: Opf, values: Array) -> Point:
    """Values on the grid as it starts, which need be no solution."""
    return Point(
        (opf.grid.rules.previous,) * opf.snapshots,
        {},
        values,
        math.inf,
        0 * np.resize(values, len(opf.program.row_lower)),
        0 * values,
        np.zeros(opf.balance.shape),
        np.zeros(opf.flow.shape),
    )


def stitched(opf: Opf, base: Point, parts: Iterable[tuple[slice, Point]]) -> Point:
    """`base` with some spans replaced. A row that several of them hold takes their median dual."""
    schedule, playbooks = list(base.schedule), list(base.playbooks or ({},) * opf.snapshots)
    settings = {key: own.copy() for key, own in base.settings.items()}
    values, column_duals = base.values.copy(), base.column_duals.copy()
    busbar_duals, offset_values = base.busbar_duals.copy(), base.offset_values.copy()
    angle_duals = 0 * offset_values if base.angle_duals is None else base.angle_duals.copy()
    row_duals, found = (
        base.row_duals.copy(),
        [pd.Series(dtype=float, index=pd.Index([], dtype=int))],
    )
    binding, is_replaced = [], np.zeros(opf.snapshots, dtype=bool)
    for span, point in parts:
        columns, rows = opf.extent(span)
        values[columns], column_duals[columns] = point.values, point.column_duals
        found.append(pd.Series(point.row_duals, rows))
        busbar_duals[span], offset_values[span] = point.busbar_duals, point.offset_values
        angle_duals[span] = 0.0 if point.angle_duals is None else point.angle_duals
        schedule[span], is_replaced[span] = point.schedule, True
        playbooks[span] = point.playbooks or ({},) * len(point.schedule)
        binding.append(point.binding + np.array([span.start, 0, 0, 0, 0]))
        for device in SERIES_DEVICES:
            if device.key in point.settings and device.key not in settings:
                settings[device.key] = np.full(opf.flow.shape, device.idle)
            if device.key in settings:
                settings[device.key][span] = point.settings.get(device.key, device.idle)
    binding.append(base.binding[~is_replaced[base.binding[:, 0].astype(int)]])
    medians = pd.concat(found).groupby(level=0).median()
    row_duals[medians.index] = medians
    return Point(
        tuple(schedule),
        in_use(settings),
        values,
        opf.program.objective(values) + opf.grid.rules.cost(schedule),
        row_duals,
        column_duals,
        busbar_duals,
        offset_values,
        playbooks=tuple(playbooks) if any(playbooks) else (),
        binding=np.vstack(binding),
        angle_duals=angle_duals,
    )


def joined_point(opf: Opf, outcomes: list[Outcome]) -> Point:
    """From the outcomes of independent snapshots; NaN in those that have no point."""
    if len(outcomes) == 1 and outcomes[0].point:
        return outcomes[0].point
    parts = [(slice(t, t + 1), own.point) for t, own in enumerate(outcomes) if own.point]
    whole = stitched(opf, blank_point(opf, np.full(len(opf.program.cost), np.nan)), parts)
    return replace(whole, cost=sum(point.cost for _, point in parts))
