"""Gather what each substation allows."""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pypsa

from pypsa_gets._arrays import Array
from pypsa_gets._errors import InputError, UnsupportedError, listing
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.tables import schema
from pypsa_gets._grid.topology.actions import Action
from pypsa_gets._grid.topology.patterns import (
    EITHER,
    FIRST,
    MOST_PATTERNS,
    SECOND,
    common,
    normalised,
    reachable,
)
from pypsa_gets._grid.topology.switchgear import Switchgear, Yard
from pypsa_gets._model.technologies.layouts import stored_switchgear
from pypsa_gets._model.technologies.words import switched


def with_stations(n: pypsa.Network, grid: Grid) -> Grid:
    """The grid with its restrictions. The state that a substation starts in is always allowed."""
    gear, stored = stored_switchgear(n), schema.settings(n).get("stations", {})
    is_restricted = schema.column(n, "Bus", schema.RESTRICTED).to_numpy() > 0
    if gear is None and not is_restricted.any():
        return grid
    if gear is not None:
        gear = switched(grid, gear, None, grid.rules.start)[0]
    controllable, patterns = grid.controllable.copy(), {}
    starts_apart = grid.flags(grid.rules.start)[1]
    for bus in np.flatnonzero(grid.may_split).tolist():
        name, own, limits = grid.buses[bus], grid.elements.at(bus), []
        if gear and name in gear.yards:
            limits.append(_as_built(grid, bus, gear.yards[name]))
        if is_restricted[bus]:
            limits += _declared(grid, bus, stored.get(name))
        if limits:
            patterns[bus] = normalised(np.vstack([reduce(common, limits), starts_apart[own]]))
            controllable[grid.sites.of_bus(bus)] = len(patterns[bus]) > 0
    if gear is not None:
        for branch in np.flatnonzero(grid.may_open).tolist():
            controllable[branch] = _can_open(grid, gear, branch)
    return replace(grid, controllable=controllable, patterns=patterns, switchgear=gear)


def station_notes(n: pypsa.Network, grid: Grid) -> list[str]:
    if grid.switchgear is None:
        return []
    declared = (schema.branch_column(n, schema.SWITCHABLE) > 0) & grid.layout(0).meshed
    held = [grid.label(b)[1] for b in np.flatnonzero(declared & ~grid.may_open).tolist()]
    return [f"As built, branch {listing(held)} has no switch, so it stays closed."] * bool(held)


def _can_open(grid: Grid, gear: Switchgear, branch: int) -> bool:
    label = grid.label(branch)
    if label in gear.own or Action(branch) in grid.rules.start:
        return True
    is_known = all(bus in gear.yards for bus in gear.ends[label])
    return not is_known or gear.switch(label, closed=False)[1] is not None


def _as_built(grid: Grid, bus: int, yard: Yard) -> Array:
    nodes = tuple(yard.node_of[grid.elements.leaders[e]] for e in grid.elements.at(bus))
    found = reachable(tuple(switch.ends for switch in yard.switches), nodes)
    if found is None:
        raise UnsupportedError(
            f"The switches of bus '{grid.buses[bus]}' allow more than {MOST_PATTERNS:,} kinds of "
            "split. Declare it without `as_built`, and list those that are wanted in `splits`."
        )
    return found


def _declared(grid: Grid, bus: int, rules: dict[str, Any] | None) -> list[Array]:
    """Elements that are out of service, or gone, restrict nothing."""
    name, own = grid.buses[bus], grid.elements.at(bus)
    if rules is None:
        raise InputError(
            f"Bus '{name}' has lost its `fixed` or `splits`, as renaming and clustering do. "
            "Call `add_busbar_splitting` for it again."
        )
    ports = grid.elements.ports[grid.elements.ports.bus == name]
    place = dict(zip(zip(ports.component, ports.name, strict=True), ports.element, strict=True))

    def pattern(sides: list[tuple[Any, Any, int]], rest: int) -> Array:
        row = np.full(len(own), rest)
        for component, element, side in sides:
            if (component, element) in place:
                row[place[component, element] - own.start] = side
        return row

    found = []
    if "fixed" in rules:
        found.append([pattern([(c, e, side - 1) for c, e, side in rules["fixed"]], EITHER)])
    if "splits" in rules:
        found.append([pattern([(c, e, SECOND) for c, e in s], FIRST) for s in rules["splits"]])
    return [normalised(np.reshape(rows, (-1, len(own)))) for rows in found]
