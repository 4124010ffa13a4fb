"""The program of a model, without some of the technologies that change its ratings."""

import re
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pypsa
from scipy import sparse

from pypsa_gets._arrays import Array
from pypsa_gets._model.lp.program import Program
from pypsa_gets._model.technologies.combined import ratings_in_use, without_ratings
from pypsa_gets._network.bridge.matrices import Matrices, component_columns
from pypsa_gets._network.bridge.model import labels, model_snapshots

_RATED = re.compile(r"Line-(fix|ext)-s-(lower|upper)|Line-(loss_upper|loss_tangents)(-.*)?")


def derated_programs(
    n: pypsa.Network, snapshots: pd.Index, matrices: Matrices, program: Program, chosen: Array
) -> dict[frozenset[str], Program]:
    """For each set of the rating technologies in use: the program without those.

    The `chosen` lines are left as they are, since columns of the program decide their ratings.
    """
    used, programs = ratings_in_use(n, snapshots), {}
    is_chosen = np.isin(np.arange(len(n.lines)), chosen)
    for off in (c for size in range(len(used)) for c in combinations(used, size + 1)):
        dynamic, static = (without_ratings(n, snapshots, each) for each in ((), off))
        static = np.where(is_chosen, dynamic, static)
        programs[frozenset(r.key for r in off)] = _rerated(n, matrices, program, dynamic, static)
    return programs


def _rerated(
    n: pypsa.Network, matrices: Matrices, program: Program, dynamic: Array, static: Array
) -> Program:
    """With the lines' `s_max_pu` changed from `dynamic` to `static`."""
    lines, model = n.lines, n.model
    largest = lines.s_nom_max.where(lines.s_nom_extendable, lines.s_nom).to_numpy()
    matrix, lower, upper = program.matrix, program.row_lower.copy(), program.row_upper.copy()

    for name in filter(_RATED.fullmatch, model.constraints):
        rows = matrices.row_at[labels(model.constraints[name], model_snapshots(n), lines.index)]
        changed = (rows >= 0) & (static != dynamic)
        rows, line = rows[changed], np.nonzero(changed)[1]
        rating = static[changed] * largest[line]
        sign, bounds = (1.0, upper) if name.endswith("upper") else (-1.0, lower)
        if "-fix-" in name:
            bounds[rows] = sign * rating
        elif "-ext-" in name:
            columns = component_columns(n, matrices, "Line", "s_nom", lines.index)[changed]
            change = sign * (dynamic - static)[changed]
            matrix = matrix + sparse.csr_array((change, (rows, columns)), shape=matrix.shape)
        elif name.endswith("loss_upper"):
            upper[rows] = lines.r_pu_eff.to_numpy()[line] * rating**2
        elif len(rows):  # tangents touch the loss curve at fixed shares of the rating
            was = dynamic[changed]
            ratio = np.divide(static[changed], was, out=np.ones(len(was)), where=was > 0)
            columns = component_columns(n, matrices, "Line", "s", lines.index)[changed]
            change = (ratio - 1) * matrix[rows, columns]
            matrix = matrix + sparse.csr_array((change, (rows, columns)), shape=matrix.shape)
            lower[rows] *= ratio**2
    return replace(program, matrix=matrix, row_lower=lower, row_upper=upper)
