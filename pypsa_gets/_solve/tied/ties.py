"""Loosen what ties an OPF's snapshots, so that the kernel can take them one at a time."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pypsa_gets._arrays import Array
from pypsa_gets._model.opf import Opf
from pypsa_gets._solve.point import Point


def held_apart(opf: Opf, values: Array) -> Opf:
    """With investments held at `values`, and each row across snapshots cut into one for each.

    The parts of a row share its slack by their numbers of columns, so any dispatch of the hours
    keeps the whole row. The first part takes the row's place, and the others come last.
    """
    if opf.snapshots == 1:
        return opf
    outside = np.flatnonzero(opf.snapshot_of < 0)
    program = opf.program.fixing(outside, values[outside])
    is_free, ties = program.lower < program.upper, opf.rows_with_several_hours(opf.snapshot_of >= 0)
    entries, count = program.matrix.tocoo(), len(program.row_lower)
    is_cut = np.isin(entries.row, ties)
    row, column, weight = entries.row[is_cut], entries.col[is_cut], entries.data[is_cut]
    when = np.maximum(opf.snapshot_of[column], 0)
    keys, part = np.unique(row.astype(int) * opf.snapshots + when, return_inverse=True)
    whole, own = keys // opf.snapshots, np.bincount(part, weight * values[column], len(keys))
    free = np.bincount(part, is_free[column], len(keys))
    share = np.maximum(free, 1e-9) / np.maximum(np.bincount(whole, free, count)[whole], 1)
    total, is_first = (program.matrix @ values)[whole], np.diff(whole, prepend=-1) > 0
    place = np.where(is_first, whole, count + np.cumsum(~is_first) - 1)
    lower, upper = (
        np.pad(side, (0, (~is_first).sum())) for side in (program.row_lower, program.row_upper)
    )
    lower[place] = own + share * np.minimum(lower[whole] - total, 0)
    upper[place] = own + share * np.maximum(upper[whole] - total, 0)
    rows = entries.row.copy()
    rows[is_cut] = place[part]
    matrix = sparse.csr_array((entries.data, (rows, entries.col)), (len(lower), len(values)))
    return replace(
        opf, program=replace(program, matrix=matrix, row_lower=lower, row_upper=upper), derated={}
    )


def priced_apart(opf: Opf, point: Point) -> Opf:
    """With the rows across snapshots in the cost instead, at a point's duals.

    A search then finds what pays only with other storage levels or shares of a cap. Its dispatch is
    no valid one.
    """
    program, ties = opf.program, opf.rows_with_several_hours(opf.snapshot_of >= 0)
    is_tied = np.isin(np.arange(len(program.cost)), program.matrix[ties].indices)
    # At its own price a column is indifferent, and one without bounds would run away.
    reach = 2 * np.abs(point.values[is_tied]).max(initial=1.0)
    bounded = replace(
        program.priced(ties, point.row_duals[ties]),
        lower=np.where(is_tied & np.isinf(program.lower), -reach, program.lower),
        upper=np.where(is_tied & np.isinf(program.upper), reach, program.upper),
    )
    return replace(opf, program=bounded, derated={})


def rent_investments(opf: Opf, point: Point, snapshot: int, rows: Array, columns: Array) -> Array:
    """By column: what one snapshot's `rows` and outages pay for a unit of an investment."""
    rows = rows[rows < len(point.row_duals)]
    rent = point.row_duals[rows] @ opf.program.matrix[rows]
    if opf.is_secure:
        size = opf.recourse.size.positions[snapshot]
        for _, _, stage, branch, price in point.binding[point.binding[:, 0] == snapshot]:
            if branch < len(size) and size[int(branch)] >= 0:
                rent[size[int(branch)]] += (
                    price * opf.grid.security.limits[snapshot, int(stage), int(branch)]
                )
    return np.asarray(np.maximum(rent, 0.0)[columns])
