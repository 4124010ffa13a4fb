"""How a flag comes on top of what is declared: it changes what it names, and keeps the rest.

Only declarations whose plain call would erase something need an entry in `ON_TOP`.
"""

from collections.abc import Callable
from typing import Any

import pandas as pd
import pypsa

import pypsa_gets as gets
from pypsa_gets._errors import InputError
from pypsa_gets._grid.tables import schema
from pypsa_gets._grid.tables.arguments import checked_count
from pypsa_gets._model.technologies.layouts import source_layout
from pypsa_gets._network.bridge.contingencies import has_contingencies
from pypsa_gets._network.declarations.emergency_ratings import stored_multiples


def _splitting(n: pypsa.Network, as_built: bool = False) -> None:
    if not as_built:
        taken = schema.column(n, "Bus", schema.SPLITTABLE) + schema.column(
            n, "Bus", schema.INTERNAL
        )
        gets.add_busbar_splitting(n, n.buses.index[taken == 0])
        return
    stations = schema.settings(n).get("stations")
    restricted = schema.column(n, "Bus", schema.RESTRICTED)
    gets.add_busbar_splitting(n, as_built=True)
    if stations:
        schema.update_settings(n, stations=stations)
        schema.set_column(n, "Bus", schema.RESTRICTED, restricted.reindex(n.buses.index).fillna(0))


def _limits(n: pypsa.Network, **given: Any) -> None:
    gets.set_switching_limits(n, **schema.settings(n).get("limits", {}) | given)


def _outages(
    n: pypsa.Network, secure: bool = False, groups: Any = None, by_breakers: bool = False
) -> None:
    if groups is not None:
        gets.add_contingencies(n, groups=groups)
    if secure:  # a branch that is declared to fail whole stays so
        lines, transformers = (
            (declared := schema.column(n, component, schema.OUTAGE)).index[declared == 0]
            for component in schema.BRANCH_COMPONENTS
        )
        gets.add_contingencies(n, lines, transformers)
    if by_breakers:
        _follow_breakers(n)


def _follow_breakers(n: pypsa.Network) -> None:
    source_layout(n, needed_by="--by-breakers")
    if not has_contingencies(n):
        raise InputError("--by-breakers needs --secure.")
    for c in (c for c in n.components if schema.OUTAGE in c.static):
        schema.set_column(n, c.name, schema.BY_BREAKERS, pd.Series(1.0, c.static.index))
    groups = schema.settings(n).get("groups", {})
    schema.update_settings(n, groups={k: own | {"by_breakers": True} for k, own in groups.items()})


def _ratings(n: pypsa.Network, **given: Any) -> None:
    kept = {**stored_multiples(n), "overload_cost": schema.settings(n).get("overload_cost")}
    gets.set_emergency_ratings(n, **kept | given)


def _curative(n: pypsa.Network, max_actions: int) -> None:
    count = checked_count("curative", max_actions, 0)
    if kept := schema.settings(n).get("curative"):
        schema.update_settings(n, curative=kept | {"max_actions": count})
    else:
        gets.allow_curative(n, count)


ON_TOP: dict[str, Callable[..., None]] = {
    "add_busbar_splitting": _splitting,
    "set_switching_limits": _limits,
    "add_contingencies": _outages,
    "set_emergency_ratings": _ratings,
    "allow_curative": _curative,
}
