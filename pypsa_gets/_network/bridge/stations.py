"""Gather what each substation allows."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pypsa

from pypsa_gets._errors import InputError, listing
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.tables import schema
from pypsa_gets._grid.topology.actions import Action
from pypsa_gets._grid.topology.patterns import Splits, mask_of
from pypsa_gets._grid.topology.switchgear import Switchgear
from pypsa_gets._model.technologies.layouts import outages_by_breakers, stored_switchgear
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
        name, own = grid.buses[bus], grid.elements.at(bus)
        yard = gear.yards.get(name) if gear else None
        if yard or is_restricted[bus]:
            splits = yard.splits() if yard else Splits.every(len(own))
            if is_restricted[bus]:
                splits = _as_declared(grid, bus, splits, stored.get(name))
            patterns[bus] = splits.also(mask_of(np.flatnonzero(starts_apart[own])))
            controllable[grid.sites.of_bus(bus)] = bool(patterns[bus].patterns)
    if gear is not None:
        by_breakers = bool(outages_by_breakers(n))
        for branch in np.flatnonzero(grid.may_open).tolist():
            controllable[branch] = _can_open(grid, gear, branch, by_breakers)
    return replace(grid, controllable=controllable, patterns=patterns, switchgear=gear)


def station_notes(n: pypsa.Network, grid: Grid) -> list[str]:
    return _held_closed(n, grid) + _breaker_notes(n, grid)


def _held_closed(n: pypsa.Network, grid: Grid) -> list[str]:
    if grid.switchgear is None:
        return []
    declared = (schema.branch_column(n, schema.SWITCHABLE) > 0) & grid.layout(0).meshed
    held = [grid.label(b)[1] for b in np.flatnonzero(declared & ~grid.may_open).tolist()]
    why = "" if grid.contingencies is None else " that can open it without changing an outage"
    return [f"As built, branch {listing(held)} has no switch{why}, so it stays closed."] * bool(
        held
    )


def _breaker_notes(n: pypsa.Network, grid: Grid) -> list[str]:
    if grid.contingencies is None or not (declared := outages_by_breakers(n)):
        return []
    outages = [outage for outage in grid.security.outages if outage[:2] in declared]
    wider = [outage.name for outage in outages if outage.taken_along]
    notes = [
        f"By the breakers, {len(wider):,} of {len(outages):,} outages take something else along"
        + (f": {listing(wider)}." if wider else ".")
    ]
    if stubs := sorted({b for outage in outages for b in outage.stubs if grid.may_open[b]}):
        notes.append(
            f"Plans and bounds keep branch {listing([grid.label(b)[1] for b in stubs])} closed: "
            "each ties a part that an outage leaves dead, such as a tee, to the grid's equations."
        )
    if parting := [outage for outage in outages if outage.parted_buses]:
        buses = sorted({bus for outage in parting for bus in outage.parted_buses})
        notes.append(
            f"The outage of {listing([outage.name for outage in parting])} also parts what "
            f"remains of bus {listing(buses)}. The study takes those parts to stay joined."
        )
    return notes


def _can_open(grid: Grid, gear: Switchgear, branch: int, by_breakers: bool) -> bool:
    label = grid.label(branch)
    if Action(branch) in grid.rules.start:
        return True
    if label in gear.own:  # without a breaker it passes faults on, and would cease to
        return not by_breakers or any(switch.is_breaker for switch in gear.own[label])
    is_known = all(bus in gear.yards for bus in gear.ends[label])
    return not is_known or gear.has_bay_to_open(label)


def _as_declared(grid: Grid, bus: int, splits: Splits, rules: dict[str, Any] | None) -> Splits:
    """Elements that are out of service, or gone, restrict nothing."""
    name, own = grid.buses[bus], grid.elements.at(bus)
    if rules is None:
        raise InputError(
            f"Bus '{name}' has lost its `fixed` or `splits`, as renaming and clustering do. "
            "Call `add_busbar_splitting` for it again."
        )
    ports = grid.elements.ports[grid.elements.ports.bus == name]
    place = dict(zip(zip(ports.component, ports.name, strict=True), ports.element, strict=True))

    def mask(members: Iterable[Any]) -> int:
        labels = ((member[0], member[1]) for member in members)
        return mask_of(place[label] - own.start for label in labels if label in place)

    if ties := rules.get("fixed"):
        splits = splits.tied(mask(ties), mask(tie for tie in ties if tie[2] == 2))
    return splits.among(map(mask, rules["splits"])) if "splits" in rules else splits
