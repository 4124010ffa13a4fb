"""`from_solution` on a part of the hours that were solved together.

PyPSA's model of such a part closes storage cycles and spends whole caps within it, which the
earlier solution does not. So what ties the part to the other hours is held in the model itself.
"""

import re
from typing import Any

import numpy as np
import pandas as pd
import pypsa
from linopy.constants import TERM_DIM

from pypsa_gets._arrays import Array
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._model.lp.export import labelled
from pypsa_gets._network.bridge import model, solution

NOTE = (
    "Capacities, commitment and storage are held as the earlier solve left them, in the bound too. "
    "Of each cap, these snapshots get what they used then, and what is known to have been spare."
)
_OWN_LIMITS = re.compile(r"\w+-(fix|ext)-.*")  # as opposed to rows that reach into other hours
_TOLERANCE = 1e-3


def is_part(n: pypsa.Network, snapshots: pd.Index) -> bool:
    """A single snapshot counts as one, since its model shows no ties that could be held."""
    solution.require_results(n, snapshots)
    return len(snapshots) == 1 or solution.has_results(n, n.snapshots).sum() > len(snapshots)


def hold_part(n: pypsa.Network, snapshots: pd.Index) -> None:
    """Change the present model, which is that of `snapshots`."""
    m = n.model
    size = 1 + max(int(variable.labels.max()) for _, variable in m.variables.items())
    values, is_held, held = np.full(size + 1, np.nan), np.zeros(size + 1, dtype=bool), []
    for name, variable in m.variables.items():
        if (found := solution.stored_values(n, name, variable, snapshots)) is not None:
            is_whole = name in m.binaries or name in m.integers
            values[found[0]] = np.round(found[1]) if is_whole else found[1]
            if is_whole or solution.is_held_variable(name, variable):
                is_held[found[0]] = True
                held.append(name)
    values[-1], is_held[-1] = 0.0, True  # the label −1 stands for no variable

    for name in list(m.constraints):
        rows = m.constraints[name]
        if model.BALANCE.fullmatch(name):
            continue
        if is_held[rows.vars.to_numpy()].all():
            if _OWN_LIMITS.fullmatch(name):
                _require_kept(name, rows, values)
            m.remove_constraints(name)
        elif name.startswith(("GlobalConstraint-", "Generator-e_sum_")):
            _share_cap(n, name, values)
    for name in held:
        variable = m.variables[name]
        labels = variable.labels
        own = labels.copy(data=values[labels.to_numpy()]).clip(variable.lower, variable.upper)
        m.add_constraints(
            variable == own.fillna(0.0),
            name=f"held_{name.replace('-', '_')}",
            mask=labels >= 0,
        )


def _used(rows: Any, values: Array) -> Any:
    terms = rows.coeffs.fillna(0.0) * rows.vars.copy(data=values[rows.vars.to_numpy()])
    return terms.sum(TERM_DIM, skipna=False)


def _require_kept(name: str, rows: Any, values: Array) -> None:
    used = _used(rows, values)
    excess = (used - rows.rhs).where(rows.sign != ">=", rows.rhs - used)
    if ((excess > _TOLERANCE + 1e-6 * abs(used)) & (rows.labels >= 0)).any():
        raise solution.broken(f"'{name}'")


def _share_cap(n: pypsa.Network, name: str, values: Array) -> None:
    rows = n.model.constraints[name]
    used, whole = _used(rows, values), _used_in_all_hours(n, name, rows)
    if used.isnull().any():
        raise solution.broken(f"'{name}', or do not say how much of it these snapshots used")
    spare = 0 * used if whole is None else rows.rhs - whole
    spare = spare.clip(min=0) * (rows.sign == "<=") + spare.clip(max=0) * (rows.sign == ">=")
    left, sign, mask = rows.lhs, rows.sign, rows.labels >= 0
    n.model.remove_constraints(name)
    n.model.add_constraints(left, sign, used + spare, name=name, mask=mask)


def _used_in_all_hours(n: pypsa.Network, name: str, rows: Any) -> Any:
    """The left side of a cap over the whole horizon. None unless generators alone make it up."""
    if n.has_investment_periods:
        return None
    power = schema.table(n, "Generator", "p", n.snapshots)
    energy = power.mul(n.snapshot_weightings.generators, axis=0)
    if name.startswith("Generator-"):
        names = rows.labels.indexes["name"]
        return labelled(energy.sum()[names].to_numpy(), [names])
    own = n.model.variables["Generator-p"].labels.to_numpy() if len(n.generators) else []
    cap = name.removeprefix("GlobalConstraint-")
    if cap not in n.global_constraints.index or not np.isin(rows.vars, np.append(own, -1)).all():
        return None
    kind, attribute = n.global_constraints.loc[cap, ["type", "carrier_attribute"]]
    if kind == "operational_limit":
        return float(energy.sum()[n.generators.carrier == attribute].sum())
    if kind != "primary_energy":
        return None
    intensity = n.generators.carrier.map(n.carriers[attribute]).fillna(0.0)
    fuel = energy / network.dense(n, "Generator", "efficiency", n.snapshots)
    return float((fuel.sum() * intensity)[intensity != 0].sum())
