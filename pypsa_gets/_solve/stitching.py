"""One point for an OPF, from the points of spans of its snapshots."""

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd

from pypsa_gets._arrays import Array
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.technologies import SERIES_DEVICES
from pypsa_gets._model.technologies.combined import in_use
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
    parts = list(parts)
    schedule, playbooks = list(base.schedule), list(base.playbooks or ({},) * opf.snapshots)
    settings = {key: own.copy() for key, own in base.settings.items()}
    values, column_duals = base.values.copy(), base.column_duals.copy()
    busbar_duals, offset_values = base.busbar_duals.copy(), base.offset_values.copy()
    angle_duals = 0 * offset_values if base.angle_duals is None else base.angle_duals.copy()
    row_duals, found = base.row_duals.copy(), [(np.zeros(0, dtype=int), np.zeros(0))]
    binding, is_replaced = [], np.zeros(opf.snapshots, dtype=bool)
    for span, point in parts:
        columns, rows = opf.extent(span)
        values[columns], column_duals[columns] = point.values, point.column_duals
        found.append((rows, point.row_duals))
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
    rows, duals = map(np.concatenate, zip(*found, strict=True))
    row_duals[rows], is_shared = duals, np.bincount(rows)[rows] > 1
    if is_shared.any():
        medians = pd.Series(duals[is_shared]).groupby(rows[is_shared]).median()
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
        fallbacks=min(base.fallbacks + sum(point.fallbacks for _, point in parts), opf.snapshots),
    )


def point_during(opf: Opf, point: Point, span: slice) -> Point:
    """Of independent snapshots: the point of `opf.select(span)`."""
    columns, rows = opf.extent(span)
    values, when = point.values[columns], point.binding[:, 0]
    costs = (opf.program.cost[columns] + opf.program.quadratic[columns] * values) @ values
    return Point(
        point.schedule[span],
        in_use({key: own[span] for key, own in point.settings.items()}),
        values,
        float(costs + opf.constant[span].sum()),
        point.row_duals[rows],
        point.column_duals[columns],
        point.busbar_duals[span],
        point.offset_values[span],
        playbooks=point.playbooks[span],
        binding=point.binding[(span.start <= when) & (when < span.stop)] - [span.start, 0, 0, 0, 0],
        angle_duals=None if point.angle_duals is None else point.angle_duals[span],
    )
