"""Numbers that cannot be meant. PyPSA would solve with most of them, and say nothing."""

import numpy as np
import pandas as pd
import pypsa
from numpy.typing import ArrayLike

from pypsa_gets._arrays import Array
from pypsa_gets._errors import InputError
from pypsa_gets._grid.tables.network import activity, dense

LARGEST_FACTOR = 20.0  # no rating, availability or efficiency is this many times its base
_LIFTED = 300.0  # above this, a factor is no per cent either, but a way to say "no limit"

_DISPATCHED = ("p_nom", "p_min_pu", "p_max_pu", "marginal_cost")
_EFFICIENCIES = ("efficiency_store", "efficiency_dispatch")
# PyPSA would read a missing demand or cost as 0, and a missing limit as none.
NEEDED = {
    "Load": ("p_set",),
    "Line": ("s_nom", "s_max_pu"),
    "Transformer": ("s_nom", "s_max_pu"),
    "Generator": _DISPATCHED,
    "StorageUnit": (*_DISPATCHED, "inflow", "max_hours", "standing_loss", *_EFFICIENCIES),
    "Store": ("e_nom", "e_min_pu", "e_max_pu", "standing_loss"),
    "Link": (*_DISPATCHED, "efficiency"),
}
_NOT_NEGATIVE = ("s_nom", "s_max_pu", "max_hours", *_EFFICIENCIES)
# Each size, and the limits that are multiples of it.
_LIMITS = {"p_nom": ("p_min_pu", "p_max_pu"), "e_nom": ("e_min_pu", "e_max_pu")}
# A transformer's s_nom is often a mere base, and a link's efficiency may convert units.
_FACTORS = {
    "Line": {"s_max_pu": "s_nom"},
    "Generator": {"p_max_pu": "p_nom"},
    "StorageUnit": {"p_max_pu": "p_nom", **dict.fromkeys(_EFFICIENCIES, "")},
    "Store": {"e_max_pu": "e_nom"},
    "Link": {"p_max_pu": "p_nom"},
}


def looks_like_per_cent(factors: ArrayLike) -> Array:
    values = np.asarray(factors)
    return np.asarray((values > LARGEST_FACTOR) & (values <= _LIFTED))


def refuse_implausible(n: pypsa.Network, snapshots: pd.Index) -> None:
    """Only what is in service in these snapshots counts."""
    _refuse_weightings(n.snapshot_weightings.loc[snapshots], "snapshot")
    if n.has_investment_periods:
        periods = snapshots.unique(0) if snapshots.nlevels > 1 else n.investment_periods
        _refuse_weightings(n.investment_period_weightings.loc[periods], "period")
    for component, attributes in NEEDED.items():
        for attribute in attributes if len(n.components[component].static) else ():
            _refuse_values(n, component, attribute, snapshots)


def _refuse_weightings(weightings: pd.DataFrame, of: str) -> None:
    values = weightings.to_numpy(float)
    for row, column in np.argwhere(~np.isfinite(values) | (values < 0))[:1]:
        raise InputError(
            f"The `{weightings.columns[column]}` weighting of {of} '{weightings.index[row]}' is "
            f"{values[row, column]:g}. It must be a finite number, 0 or more."
        )


def _refuse_values(n: pypsa.Network, component: str, attribute: str, snapshots: pd.Index) -> None:
    c = n.components[component]
    static = c.static
    varies = static.index.isin(c.dynamic[attribute].columns if attribute in c.dynamic else [])
    values = dense(n, component, attribute, snapshots if varies.any() else snapshots[:1])
    counts = ~static.get(f"{attribute}_extendable", pd.Series(False, static.index)).to_numpy(bool)

    def refuse(wrong: Array, problem: str) -> None:
        if not wrong.any():
            return
        for row, item in np.argwhere(wrong & counts & activity(n, component, snapshots))[:1]:
            value = values[row if len(values) > 1 else 0, item]
            when = f" in snapshot '{snapshots[row]}'" if varies[item] else ""
            raise InputError(
                f"`{attribute}` of {component} '{static.index[item]}' is "
                f"{'missing' if np.isnan(value) else format(value, 'g')}{when}. {problem}".strip()
            )

    # A load that was never given a demand has none.
    refuse(np.isnan(values) & (varies | (attribute != "p_set")), "")
    if attribute in ("p_set", "marginal_cost", "inflow", "efficiency"):
        refuse(np.isinf(values), "It must be finite.")
    if attribute in _NOT_NEGATIVE:
        refuse(values < 0, "It cannot be negative.")
    if attribute in _LIMITS and (values < 0).any():
        low, high = (dense(n, component, limit, snapshots) for limit in _LIMITS[attribute])
        refuse((values < 0) & (low < high), "A negative size puts its lower limit above its upper.")
    if attribute == "standing_loss":
        refuse(values > 1, "It is a share for each hour, so 1 % is 0.01.")
    if (size := _FACTORS.get(component, {}).get(attribute)) is not None:
        # On a size of 1, the factors are a known way to give limits in MW.
        is_factor = static[size].to_numpy(float) > 1 if size else True
        # An availability in MW that merely passes through this range is no per cent.
        in_range = values.max(axis=0, initial=0.0) <= _LIFTED
        refuse(
            looks_like_per_cent(values) & in_range & is_factor,
            "It is a factor, not per cent: 70 % is 0.7."
            + f" For more, raise `{size}`." * bool(size),
        )
