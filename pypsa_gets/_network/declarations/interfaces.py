"""The declaration of interfaces: limits on weighted sums of flows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gets._arrays import Array
from pypsa_gets._errors import InputError, listing
from pypsa_gets._grid.tables import network
from pypsa_gets._grid.tables.arguments import Names, checked_amount, known_label
from pypsa_gets._grid.tables.components_api import with_tables
from pypsa_gets._grid.tables.interfaces import (
    MEMBERS,
    Interface,
    drop_interfaces,
    interface_names,
    store_interfaces,
)

if TYPE_CHECKING:
    import pypsa

_EXAMPLE = '{("Line", "12"): 1, ("Link", "dc"): -1}'


@with_tables
def add_interface(
    n: pypsa.Network,
    name: str | int,
    branches: Mapping[Any, float] | pd.Series | Iterable[Any],
    limit: float | pd.Series,
    lower: float | pd.Series | None = None,
    *,
    after_outages: bool = False,
    penalty: float | None = None,
) -> None:
    """Keep a weighted sum of flows between `lower` and `limit`. It replaces one of the same name.

    Parameters
    ----------
    branches
        The weight of each line's, transformer's or link's flow from `bus0` to `bus1`:
        `{("Line", "12"): 1, ("Link", "dc"): -1}`. Or a list of `(component, name, weight)`, in
        which the weight is 1 by default.
    limit, lower
        In MW: numbers, or Series by snapshot. By default the sum has no lower limit.
    after_outages
        The limits also hold after each outage of `add_contingencies`.
    penalty
        Allows the limits to be passed. The worst excess in each snapshot costs this much per MW
        and hour, as a part of the objective.
    """
    network.refuse_scenarios(n)
    if not isinstance(name, str | int | np.integer) or not str(name).strip():
        raise InputError(f"An interface needs a name, not {name!r}.")
    try:
        interface = Interface(
            _members(n, branches),
            _by_snapshot(n, "lower", lower, -np.inf),
            _by_snapshot(n, "limit", limit, np.inf),
            bool(after_outages),
            None if penalty is None else checked_amount("penalty", penalty),
        )
        for t in np.flatnonzero(interface.lower > interface.upper):
            raise InputError(
                f"`lower` is {interface.lower[t]:g} in snapshot '{n.snapshots[t]}', above the "
                f"`limit` of {interface.upper[t]:g}. A limit on the reverse flow is negative."
            )
    except InputError as error:
        raise type(error)(f"Interface '{name}': {error}") from None
    store_interfaces(n, {str(name): interface})


@with_tables
def remove_interface(n: pypsa.Network, name: Names | int = None) -> None:
    """Remove an interface, or a list of them. By default, all."""
    network.refuse_scenarios(n)
    known = interface_names(n)
    if name is None:
        name = known
    names = list(map(str, name)) if np.iterable(name) and not isinstance(name, str) else [str(name)]
    if unknown := [each for each in names if each not in known]:
        raise InputError(f"The network has no interface named {listing(unknown)}.")
    drop_interfaces(n, names)


def _members(n: pypsa.Network, branches: Any) -> dict[tuple[str, str], float]:
    if isinstance(branches, Mapping | pd.Series):
        pairs = list(branches.items())
    elif np.iterable(branches) and not isinstance(branches, str | pd.DataFrame):
        pairs = [
            (row[:2], row[2]) if isinstance(row, tuple | list) and len(row) == 3 else (row, 1.0)
            for row in branches
        ]
    else:
        raise InputError(f"`branches` must be a dict such as {_EXAMPLE}, not {branches!r}.")
    if not pairs:
        raise InputError(f"`branches` is empty. Give a dict such as {_EXAMPLE}.")
    members = {}
    for given, weight in pairs:
        label = known_label(n, given, MEMBERS)
        described = f"{label[0].lower()} '{label[1]}'"
        if label in members:
            raise InputError(f"`branches` holds {described} twice.")
        if not (_is_number(weight) and np.isfinite(float(weight)) and weight != 0):
            raise InputError(
                f"The weight of {described} is {weight!r}. It must be a finite number other than "
                "0: 1 counts the flow from bus0 to bus1, and -1 the reverse."
            )
        members[label] = float(weight)
    return members


def _by_snapshot(n: pypsa.Network, argument: str, given: Any, no_limit: float) -> Array:
    if given is None and argument == "lower":
        given = no_limit
    if isinstance(given, pd.Series):
        if getattr(given.index, "tz", None) and not getattr(n.snapshots, "tz", None):
            given = given.tz_convert(None)  # PyPSA's snapshots are in UTC
        if given.index.has_duplicates:
            twice = given.index[given.index.duplicated()]
            raise InputError(f"`{argument}` has snapshot {listing(twice, 3)} twice.")
        is_alike = given.index.nlevels == n.snapshots.nlevels
        if len(missing := n.snapshots[~n.snapshots.isin(given.index)] if is_alike else n.snapshots):
            raise InputError(f"`{argument}` lacks snapshot {listing(missing, 3)}.")
        given = given.reindex(n.snapshots)
        values = pd.to_numeric(given, errors="coerce").to_numpy(float, na_value=np.nan)
    elif _is_number(given):
        values = np.full(len(n.snapshots), float(given))
    else:
        raise InputError(f"`{argument}` must be a number or a Series by snapshot, not {given!r}.")
    for t in np.flatnonzero(np.isnan(values) | (values == -no_limit)):
        shown = f"{given.iloc[t]} in snapshot '{n.snapshots[t]}'" if np.ndim(given) else given
        raise InputError(f"`{argument}` is {shown}. It must be in MW, or {no_limit} for no limit.")
    return np.asarray(values)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
