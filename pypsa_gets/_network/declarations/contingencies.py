"""The declarations of security: which outages count, and what may follow them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import product
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gets._errors import InputError, listing
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._grid.tables.arguments import (
    Names,
    checked_amount,
    checked_count,
    chosen_branches,
    known_label,
    per_branch,
    require,
)
from pypsa_gets._grid.tables.components_api import with_tables
from pypsa_gets._model.technologies.layouts import source_layout

if TYPE_CHECKING:
    import pypsa

_UNITS = ("Generator", "Link")
_FAILING = (*schema.BRANCH_COMPONENTS, *_UNITS)
_REDISPATCH = {"up": schema.CURATIVE_UP, "down": schema.CURATIVE_DOWN, "cost": schema.CURATIVE_COST}


@with_tables
def add_contingencies(
    n: pypsa.Network,
    lines: Names = None,
    transformers: Names = None,
    *,
    links: Names = (),
    generators: Names = (),
    groups: Mapping[Any, Iterable[Any]] | None = None,
    whole_branches: bool = False,
    by_breakers: bool = False,
    shares: Mapping[Any, float] | pd.Series | None = None,
) -> None:
    """Make every solve secure against outages. With nothing listed: of each line and transformer.

    Each call adds to the outages already declared. Those that part the untouched grid are left
    out, and the result lists them.

    Parameters
    ----------
    groups
        By name, things that fail together, as `(component, name)` pairs.
    whole_branches
        Lose all of a branch. By default it loses one circuit: the share min(1, 1/`num_parallel`)
        of its susceptance and rating.
    by_breakers
        Each of these outages takes with it all that no breaker parts from it. This needs the
        switches that `read_powsybl` and `from_pandapower` keep.
    shares
        By generator: in what proportion those of an island make up for power that it loses.
        Generators left out, or added later, take none. By default, each takes in proportion to
        what it can produce in that hour.
    """
    network.refuse_scenarios(n)
    if by_breakers:
        source_layout(n, needed_by="by_breakers")
    units = {
        c: schema.known_names(n, c, () if names is None else names)
        for c, names in zip(_UNITS, (generators, links), strict=True)
    }
    if not isinstance(groups, Mapping | None):
        raise InputError(
            f"`groups` must be a dict of lists of (component, name) pairs, not {groups!r}."
        )
    members = {str(name): _members(n, name, own) for name, own in (groups or {}).items()}
    is_listed = members or any(map(len, units.values()))
    chosen = chosen_branches(n, [] if is_listed and lines is None else lines, transformers) | units
    is_part = network.sheds(n) | (schema.column(n, "Generator", schema.SEGMENT) > 0)
    grouped = [name for own in members.values() for c, name in own if c == "Generator"]
    if parts := [name for name in grouped if is_part[name]]:
        raise InputError(
            f"Generator {listing(parts)} stands for load shedding or a piece of a cost curve, so "
            "it cannot fail."
        )
    # `generators=n.generators.index` takes in those helpers, which fail with their owners or never.
    chosen["Generator"] = chosen["Generator"][~is_part[chosen["Generator"]].to_numpy()]
    if shares is not None:
        given = per_branch(
            "shares", shares, "Generator", schema.known_names(n, "Generator", list(dict(shares)))
        )
        require(
            "shares",
            "Generator",
            (given >= 0) & np.isfinite(given),
            "it must be finite and 0 or more",
            given,
        )
        schema.set_column(
            n, "Generator", schema.PICKUP_SHARE, given.reindex(n.generators.index, fill_value=0.0)
        )
    for component, names in chosen.items():
        if len(names):
            schema.set_column(
                n, component, schema.OUTAGE, pd.Series(1.0 + bool(whole_branches), names)
            )
            if by_breakers or schema.BY_BREAKERS in n.components[component].static:
                flags = pd.Series(float(by_breakers), names)
                schema.set_column(n, component, schema.BY_BREAKERS, flags)
    manner = {"whole": bool(whole_branches)} | ({"by_breakers": True} if by_breakers else {})
    stored = {name: {"members": own, **manner} for name, own in members.items()}
    if stored:  # a call without groups must not hide that a slice has lost some
        schema.update_settings(n, groups={**schema.settings(n).get("groups", {}), **stored})


@with_tables
def remove_contingencies(
    n: pypsa.Network,
    lines: Names = None,
    transformers: Names = None,
    *,
    links: Names = None,
    generators: Names = None,
    groups: Names = None,
) -> None:
    """Take outages off the list. With nothing listed: all of them."""
    network.refuse_scenarios(n)
    given = dict(zip(_FAILING, (lines, transformers, generators, links), strict=True))
    stored = schema.settings(n).get("groups", {})
    if groups is None and all(names is None for names in given.values()):
        given, groups = {c: n.components[c].static.index for c in _FAILING}, list(stored)
    chosen = {c: schema.known_names(n, c, names) for c, names in given.items() if names is not None}
    gone = [] if groups is None else [groups] if isinstance(groups, str) else list(map(str, groups))
    if unknown := [name for name in gone if name not in stored]:
        raise InputError(f"The network has no group of outages named {listing(unknown)}.")
    for component, names in chosen.items():
        if schema.OUTAGE in n.components[component].static:
            schema.set_column(n, component, schema.OUTAGE, pd.Series(0.0, names))
    if groups is not None:
        schema.update_settings(
            n, groups={name: own for name, own in stored.items() if name not in gone}
        )


@with_tables
def allow_curative(
    n: pypsa.Network,
    max_actions: int = 1,
    *,
    devices: bool = True,
    redispatch: pd.DataFrame | Mapping[Any, Any] | None = None,
) -> None:
    """Let actions follow an outage. Each call replaces what the last one allowed.

    Flows keep to the short-term ratings before those actions, and to the long-term ones after.

    Parameters
    ----------
    max_actions
        For each outage: how many of the switchable branches and splittable buses may change.
    devices
        Whether series devices and optimised phase shifters may move.
    redispatch
        The generators and links that may move, by name or `(component, name)`. Each has `up` and
        `down` in MW, and a `cost` per MW and hour of its largest move, as a row of a DataFrame
        or as a dict. One number stands for `up` and `down` at no cost.
    """
    network.refuse_scenarios(n)
    settings = {
        "max_actions": checked_count("max_actions", max_actions, 0),
        "devices": bool(devices),
    }
    if not isinstance(redispatch, pd.DataFrame | pd.Series | Mapping | None):
        raise InputError(f"`redispatch` must be a DataFrame or a dict by unit, not {redispatch!r}.")
    rows = (
        redispatch.iterrows()
        if isinstance(redispatch, pd.DataFrame)
        else dict({} if redispatch is None else redispatch).items()
    )
    table: dict[tuple[str, str], list[float]] = {}
    for unit, row in rows:
        component, name = known_label(n, unit, _UNITS)
        own = {"up": row, "down": row} if isinstance(row, Real) else dict(row)
        if unknown := set(own) - set(_REDISPATCH):
            raise InputError(
                f"`redispatch` takes {listing(_REDISPATCH)} for '{name}', not "
                f"{listing(sorted(unknown))}."
            )
        table[component, name] = [
            checked_amount(
                f"{key}` of {component.lower()} '{name}' in `redispatch",
                own.get(key, 0.0),
                zero_allowed=True,
            )
            for key in _REDISPATCH
        ]
    for component, (place, column) in product(_UNITS, enumerate(_REDISPATCH.values())):
        static = n.components[component].static
        if column in static or any(own == component for own, _ in table):
            static[column] = [
                table.get((component, name), [0.0] * 3)[place] for name in static.index
            ]
    schema.update_settings(n, curative=settings)


def _members(n: pypsa.Network, group: Any, members: Any) -> list[list[str]]:
    if isinstance(members, str) or not np.iterable(members) or not (members := list(members)):
        raise InputError(
            f"Group '{group}' needs a list of (component, name) pairs, not {members!r}."
        )
    return [
        list(label)
        for label in dict.fromkeys(known_label(n, member, _FAILING) for member in members)
    ]
