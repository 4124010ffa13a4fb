"""The program of a model with dynamic line ratings, taken back to the static ones."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pypsa
from scipy import sparse

from pypsa_gets._arrays import Array
from pypsa_gets._bridge.matrices import Matrices
from pypsa_gets._bridge.model import labels, model_snapshots
from pypsa_gets._lp.program import Program
from pypsa_gets._tables import network, schema

_RATED = re.compile(r"Line-(fix|ext)-s-(lower|upper)|Line-(loss_upper|loss_tangents)(-.*)?")


def at_static_ratings(
    n: pypsa.Network, snapshots: pd.Index, matrices: Matrices, program: Program
) -> Program | None:
    """None where no rating is dynamic."""
    factor = schema.table(n, "Line", schema.DLR_FACTOR, snapshots).to_numpy()
    if (factor == 1).all():
        return None
    dynamic = network.dense(n, "Line", "s_max_pu", snapshots)
    stored = schema.table(n, "Line", schema.STATIC_S_MAX_PU, snapshots).to_numpy()
    static = np.divide(dynamic, factor, out=stored.copy(), where=factor > 0)
    lines, model = n.lines, n.model
    largest = lines.s_nom_max.where(lines.s_nom_extendable, lines.s_nom).to_numpy()
    matrix, lower, upper = program.matrix, program.row_lower.copy(), program.row_upper.copy()

    def by_line(item: object) -> Array:
        return labels(item, model_snapshots(n), lines.index)

    for name in filter(_RATED.fullmatch, model.constraints):
        rows = matrices.row_at[by_line(model.constraints[name])]
        changed = (rows >= 0) & (factor != 1) & (static != dynamic)
        rows, line = rows[changed], np.nonzero(changed)[1]
        rating = static[changed] * largest[line]
        sign, bounds = (1.0, upper) if name.endswith("upper") else (-1.0, lower)
        if "-fix-" in name:
            bounds[rows] = sign * rating
        elif "-ext-" in name:
            capacity = model.variables["Line-s_nom"].labels.to_series()
            columns = matrices.column_at[capacity[lines.index[line]].to_numpy()]
            change = sign * (dynamic - static)[changed]
            matrix = matrix + sparse.csr_array((change, (rows, columns)), shape=matrix.shape)
        elif name.endswith("loss_upper"):
            upper[rows] = lines.r_pu_eff.to_numpy()[line] * rating**2
        elif len(rows):  # tangents touch the loss curve at fixed shares of the rating
            ratio = 1 / np.where(factor > 0, factor, 1.0)[changed]
            columns = matrices.column_at[by_line(model.variables["Line-s"])][changed]
            change = (ratio - 1) * matrix[rows, columns]
            matrix = matrix + sparse.csr_array((change, (rows, columns)), shape=matrix.shape)
            lower[rows] *= ratio**2
    return replace(program, matrix=matrix, row_lower=lower, row_upper=upper)
