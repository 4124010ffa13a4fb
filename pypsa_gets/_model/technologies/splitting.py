"""Declare busbar splitting, and what each substation allows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from pypsa_gets._errors import InputError, listing
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._grid.tables.arguments import Names
from pypsa_gets._grid.tables.components_api import with_tables
from pypsa_gets._grid.tables.ports import port_table
from pypsa_gets._model.technologies.layouts import merge_buses, merged_buses, open_couplers

if TYPE_CHECKING:
    import pypsa


@with_tables
def add_busbar_splitting(
    n: pypsa.Network,
    buses: Names = None,
    *,
    as_built: bool = False,
    fixed: Mapping[Any, Any] | Iterable[tuple[str, Any]] | None = None,
    splits: Mapping[Any, Iterable[Any]] | None = None,
) -> None:
    """Give substations two busbars, between which everything connected there picks one.

    Each call adds to the buses already declared, and replaces the restrictions of its own. An
    element is a `(component, name)` pair such as `("Line", "7")`. Restrictions hold together.

    Parameters
    ----------
    buses
        By default every bus, or with `splits` and without `as_built`, those that it names.
    as_built
        Offer only what the source's switches can do without enlarging a fault. Two buses with an
        open coupler between them become one that starts split, and may join.
    fixed
        Elements tied to a busbar: a list, all on busbar 1, or a dict that gives each 1 or 2. A
        dict by bus of either ties them at that bus alone.
    splits
        By bus, the only splits allowed: each a list of the elements on the second busbar.
    """
    network.refuse_scenarios(n)
    if not isinstance(splits, Mapping | None):
        raise InputError(f"`splits` must be a dict by bus, not {splits!r}.")
    internal = n.buses.index[schema.column(n, "Bus", schema.INTERNAL) > 0]
    if buses is not None:
        names = _buses(n, buses)
    elif splits is not None and not as_built:
        names = _buses(n, [])
    else:
        names = n.buses.index.difference(internal)
    names = names.union(_buses(n, list(splits or {})))
    if len(helpers := names.intersection(internal)):
        raise InputError(
            f"Bus {listing(helpers)} is internal to a converted element and cannot split."
        )

    with network.rollback(n):
        if as_built:
            merge_buses(n, open_couplers(n, names))
            names = _buses(n, names)
        ports, own = port_table(n), dict[str, dict[str, Any]]()
        for bus, ties in _ties(n, ports, names, fixed).items():
            own[bus] = {"fixed": ties}
        for key, listed in (splits or {}).items():
            bus, listed = _buses(n, key)[0], _as_list(f"`splits` of bus '{key}'", listed)
            own.setdefault(bus, {})["splits"] = [
                [
                    _element(ports, "splits", member, bus)[:2]
                    for member in _as_list("A split", split)
                ]
                for split in ([listed] if listed and _is_pair(listed[0]) else listed)
            ]
        stored = schema.settings(n).get("stations", {})
        if stored or own:
            others = {bus: rules for bus, rules in stored.items() if bus not in names}
            schema.update_settings(n, stations=others | own)
        flags = {schema.AS_BUILT: as_built, schema.RESTRICTED: names.isin(list(own))}
        for column, values in (flags | {schema.SPLITTABLE: True}).items():
            if (values := pd.Series(values, names, float)).any() or column in n.buses:
                schema.set_column(n, "Bus", column, values)


def _buses(n: pypsa.Network, names: Any) -> pd.Index:
    """A bus that became a second busbar answers to its old name too."""
    merged = merged_buses(n)
    listed = [names] if isinstance(names, str) or not isinstance(names, Iterable) else names
    return schema.known_names(n, "Bus", [merged.get(str(name), name) for name in listed])


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2 and isinstance(value[0], str)


def _as_list(what: str, value: Any) -> list[Any]:
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise InputError(f"{what} must be a list, not {value!r}.")
    return list(value)


def _element(ports: pd.DataFrame, argument: str, member: Any, bus: str | None) -> list[Any]:
    """Its component, name and buses."""
    if not _is_pair(member):
        raise InputError(
            f'`{argument}` takes (component, name) pairs such as ("Line", "7"), not {member!r}.'
        )
    component, name = member[0], str(member[1])
    buses = list(ports.bus[(ports.component == component) & (ports.name == name)].unique())
    if not buses or (bus is not None and bus not in buses):
        where = "any bus" if bus is None else f"bus '{bus}'"
        raise InputError(f"`{argument}`: no {component} named '{name}' is connected to {where}.")
    return [component, name, buses if bus is None else [bus]]


def _ties(
    n: pypsa.Network, ports: pd.DataFrame, buses: pd.Index, fixed: Any, bus: str | None = None
) -> dict[str, list[list[Any]]]:
    """By bus: the component, name and busbar of each element that is tied."""
    found: dict[str, list[list[Any]]] = {}
    if isinstance(fixed, Mapping):
        entries = list(fixed.items())
    else:
        listed = [fixed] if _is_pair(fixed) else _as_list("`fixed`", [] if fixed is None else fixed)
        entries = [(member, 1) for member in listed]
    for key, value in entries:
        if bus is None and isinstance(fixed, Mapping) and not isinstance(key, tuple):
            for at, ties in _ties(n, ports, buses, value, _buses(n, key)[0]).items():
                found.setdefault(at, []).extend(ties)
            continue
        component, name, own = _element(ports, "fixed", key, bus)
        if not any(value == busbar for busbar in (1, 2)):
            raise InputError(f"`fixed` must give {component} '{name}' 1 or 2, not {value!r}.")
        if buses.intersection(own).empty:
            raise InputError(f"`fixed`: {component} '{name}' is at no bus that this call splits.")
        for at in buses.intersection(own):
            found.setdefault(at, []).append([component, name, int(value)])
    return found
