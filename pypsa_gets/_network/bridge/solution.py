"""What an earlier solve left in a network, as columns and rows of its present model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._arrays import Array, positions_in
from pypsa_gets._errors import InputError, listing
from pypsa_gets._model.lp.program import Program
from pypsa_gets._model.opf import Opf
from pypsa_gets._network.bridge import model
from pypsa_gets._network.bridge.extract import Extracted
from pypsa_gets._solve.tied.long_runs import EarlierSolution

_STORAGE = ("StorageUnit-", "Store-")
_TABLES = {"s": "p0"}  # where a variable's values are not under its own name
_TOLERANCE = 1e-3


def has_results(n: pypsa.Network, snapshots: pd.Index) -> Array:
    dispatch = n.generators_t.p.reindex(snapshots)
    is_solved = dispatch.notna().all(axis=1) & dispatch.fillna(0).any(axis=1)
    is_solved |= n.buses_t.marginal_price.reindex(snapshots).fillna(0).any(axis=1)
    return np.asarray(is_solved)


def require_results(n: pypsa.Network, snapshots: pd.Index) -> None:
    if len(unsolved := snapshots[~has_results(n, snapshots)]):
        raise InputError(
            f"`from_solution` needs results in the network, and snapshot "
            f"{listing(unsolved, 3)} has none. Solve it first, by PyPSA or without it."
        )


def is_held_variable(name: str, variable: Any) -> bool:
    """Storage and capacities. Whole numbers are held too."""
    return name.startswith(_STORAGE) or "snapshot" not in variable.dims


def broken(constraint: str) -> InputError:
    return InputError(
        f"The results in the network break {constraint}, so they belong to other data, snapshots "
        "or options. Solve it again, or leave out `from_solution`."
    )


def held_at_results(n: pypsa.Network, extracted: Extracted) -> tuple[Opf, EarlierSolution]:
    """The OPF with capacities, commitment and storage held, and the rest of the results."""
    opf, matrices = extracted.opf, extracted.matrices
    snapshots, program = opf.grid.snapshots, opf.program
    require_results(n, snapshots)
    values, is_held = np.full(len(program.cost) + 1, np.nan), np.zeros(len(program.cost) + 1, bool)
    for name, variable in n.model.variables.items():
        if (found := stored_values(n, name, variable, snapshots)) is not None:
            columns = matrices.column_at[found[0]]
            values[columns] = found[1]
            is_held[columns] = is_held_variable(name, variable)
    values = np.clip(values[:-1], program.lower, program.upper)
    is_held = (is_held[:-1] | program.integer) & ~np.isnan(values)
    values = np.where(program.integer, np.round(values), values)

    prices = np.full(len(program.row_lower) + 1, np.nan)
    for name, price in n.global_constraints.mu.items():
        if f"GlobalConstraint-{name}" in n.model.constraints:
            rows = matrices.row_at[
                n.model.constraints[f"GlobalConstraint-{name}"].labels.to_numpy()
            ]
            prices[positions_in(extracted.folding.kept, rows)] = price

    def held(own: Program) -> Program:
        own = own.fixing(np.flatnonzero(is_held), values[is_held])
        rows = np.flatnonzero(abs(own.matrix) @ (own.lower < own.upper) == 0)
        rows = np.setdiff1d(rows, opf.balance)
        terms, fixed = own.matrix[rows], np.where(own.lower < own.upper, 0.0, own.lower)
        excess = np.maximum(
            own.row_lower[rows] - terms @ fixed, terms @ fixed - own.row_upper[rows]
        )
        for row in rows[excess > _TOLERANCE + 1e-6 * (abs(terms) @ np.abs(fixed))][:1]:
            label = matrices.row_labels[extracted.folding.kept[row]]
            name, where = n.model.constraints.get_label_position(int(label))
            raise broken(f"'{name}' at {where}")
        return own.priced(rows, np.zeros(len(rows)))  # another solver's rounding must not count

    derated = {off: held(other) for off, other in opf.derated.items()}
    return replace(opf, program=held(program), derated=derated), EarlierSolution(
        values, prices[:-1]
    )


def stored_values(
    n: pypsa.Network, name: str, variable: Any, snapshots: pd.Index
) -> tuple[Array, Array] | None:
    """A variable's labels and its stored values. None if it is not one of PyPSA's."""
    component, _, attribute = name.partition("-")
    if component not in n.all_components or not set(variable.dims) <= {"snapshot", "name"}:
        return None
    c, attribute = n.components[component], _TABLES.get(attribute, attribute)
    if set(variable.dims) == {"name"} and f"{attribute}_opt" in c.static:
        own = variable.labels.to_series()
        return own.to_numpy(), c.static[f"{attribute}_opt"][own.index].to_numpy(float)
    if len(variable.dims) < 2 or attribute not in c.dynamic:
        return None
    default = c.defaults.default.get(attribute, 0.0)  # files leave out such columns
    stored = c.dynamic[attribute].reindex(index=snapshots, columns=c.static.index)
    stored = stored.fillna(0.0 if pd.isna(default) else default).to_numpy(float)
    return model.labels(variable, model.model_snapshots(n), c.static.index), stored
