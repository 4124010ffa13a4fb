"""How a network stores its interfaces: in `n.meta`, with each hourly limit as a series.

PyPSA's series must belong to a component, so a limit hangs on the interface's first member.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import count
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pypsa_gets._arrays import Array
from pypsa_gets._errors import InputError, listing
from pypsa_gets._grid.tables import schema

if TYPE_CHECKING:
    import pypsa

MEMBERS = (*schema.BRANCH_COMPONENTS, "Link")
_SETTING = "interfaces"
_NO_LIMIT = {"lower": -np.inf, "upper": np.inf}


class Interface(NamedTuple):
    """`lower` and `upper` are in MW, by snapshot."""

    members: Mapping[tuple[str, str], float]
    lower: Array
    upper: Array
    after_outages: bool = False
    penalty: float | None = None


def interface_names(n: pypsa.Network) -> list[str]:
    return list(_entries(n))


def stored_interfaces(n: pypsa.Network, snapshots: pd.Index) -> dict[str, Interface]:
    """Refuses those that have lost a member or a limit since they were declared."""
    found = {}
    for name, entry in _entries(n).items():
        members = {(component, own): weight for component, own, weight in entry["members"]}
        for component, own in members:
            if own not in n.components[component].static.index:
                raise InputError(
                    f"The network has no {component.lower()} '{own}', which interface '{name}' "
                    "holds. Declare the interface again, or call `remove_interface`."
                )
        lower, upper = (_limit(n, name, entry, side, snapshots) for side in _NO_LIMIT)
        found[name] = Interface(members, lower, upper, entry["after_outages"], entry["penalty"])
    return found


def store_interfaces(n: pypsa.Network, interfaces: Mapping[str, Interface]) -> None:
    """In place of any of the same names."""
    entries = _without(n, interfaces)
    tables = (f"gets_interface_limit_{number}" for number in count())
    taken = {entry[side] for entry in entries.values() for side in _NO_LIMIT}
    for name, interface in interfaces.items():
        entry: dict[str, Any] = {
            "members": [[*label, float(weight)] for label, weight in interface.members.items()],
            "after_outages": interface.after_outages,
            "penalty": interface.penalty,
        }
        component, first = next(iter(interface.members))
        for side, values in zip(_NO_LIMIT, (interface.lower, interface.upper), strict=True):
            entry[side] = float(values[0]) if np.isfinite(values[0]) else None
            if (values != values[0]).any():
                entry[side] = next(table for table in tables if table not in taken)
                series = pd.DataFrame({first: values}, n.snapshots).rename_axis(columns="name")
                n.components[component].dynamic[entry[side]] = series
        entries[name] = entry
    schema.update_settings(n, **{_SETTING: entries})


def drop_interfaces(n: pypsa.Network, names: Iterable[str]) -> None:
    schema.update_settings(n, **{_SETTING: _without(n, names)})


def _entries(n: pypsa.Network) -> dict[str, dict[str, Any]]:
    return dict(schema.settings(n).get(_SETTING) or {})


def _without(n: pypsa.Network, names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """The other entries. Also removes the series of those named."""
    entries = _entries(n)
    for entry in filter(None, [entries.pop(name, None) for name in names]):
        for side in _NO_LIMIT:
            n.components[entry["members"][0][0]].dynamic.pop(entry[side], None)
    return entries


def _limit(
    n: pypsa.Network, name: str, entry: Mapping[str, Any], side: str, snapshots: pd.Index
) -> Array:
    if not isinstance(stored := entry[side], str):
        return np.full(len(snapshots), _NO_LIMIT[side] if stored is None else stored)
    component, first, _ = entry["members"][0]
    table = n.components[component].dynamic.get(stored, pd.DataFrame(index=snapshots))
    values = table.reindex(index=snapshots, columns=[first]).to_numpy(float)[:, 0]
    if len(missing := snapshots[np.isnan(values)]):
        raise InputError(
            f"The hourly {side} limit of interface '{name}' has no value for snapshot "
            f"{listing(missing, 3)}. Declare the interface again."
        )
    return values
