"""Actions as rows of a table, with a sentence each."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._errors import listing
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.outages.contingencies import PHASE_SHIFT, REDISPATCH, Remedy
from pypsa_gets._grid.topology.actions import UNTOUCHED, Action, Topology, state_at
from pypsa_gets._grid.topology.switchgear import Step, Switchgear
from pypsa_gets._model.technologies import SERIES_DEVICES
from pypsa_gets._model.technologies.base import SeriesDevice
from pypsa_gets._model.technologies.vid import VID

ACTION_COLUMNS = ["snapshot", "action", "component", "name", "busbar_1", "busbar_2", "description"]


def action_row(grid: Grid, action: Action, undone: bool) -> dict[str, Any]:
    place, (component, name) = grid.describe(action.site), grid.label(action.site)
    verb, first, second = "close" if undone else "open", (), ()
    text = f"{verb} {place}"
    if action.members:
        moved, ports = () if undone else action.members, grid.elements.leaders
        first = tuple(
            ports[e][:2] for e in grid.elements.at(grid.sites.bus(action.site)) if e not in moved
        )  # type: ignore[assignment]
        second = tuple(ports[e][:2] for e in moved)  # type: ignore[assignment]
        verb, text = (
            ("join", f"join the busbars of {place}")
            if undone
            else ("split", f"split {place}: [{_in_words(second)}] apart from [{_in_words(first)}]")
        )
    return {
        "action": verb,
        "component": component,
        "name": name,
        "busbar_1": first,
        "busbar_2": second,
        "description": text,
    }


def changes_between(grid: Grid, before: Topology, after: Topology) -> list[tuple[Action, bool]]:
    """For each site that differs: its new action, or its old one marked as undone.

    With real switches, what closes comes first, so that nothing is cut off on the way.
    """
    changed = {action.site: (action, True) for action in before - after}
    changed |= {action.site: (action, False) for action in after - before}
    changes = [changed[site] for site in sorted(changed)]
    if grid.switchgear:
        changes.sort(key=lambda change: (not change[1], not change[0].members))
    return changes


def switched(
    grid: Grid, gear: Switchgear, before: Topology | None, after: Topology
) -> tuple[Switchgear, list[Step | None]]:
    """The switches after a change of topology, and the step of each of `changes_between`.

    Without `before`, they start as the source has them.
    """
    steps = []
    if before is None:
        is_open = grid.flags(after)[0]
        for label in gear.own.keys() & gear.ends.keys():
            if not is_open[grid.branches.get_loc(label)]:
                gear = gear.switch(label, closed=True)[0]
        for bus in (bus for bus, second in gear.second.items() if second):
            if not state_at(after, grid.sites.of_bus(grid.buses.get_loc(bus))):
                gear = gear.split(bus, [])[0]
    for action, undone in changes_between(grid, before or UNTOUCHED, after):
        if action.members:
            second = [grid.elements.leaders[e] for e in action.members if not undone]
            gear, step = gear.split(grid.label(action.site)[1], second)
        else:
            gear, step = gear.switch(grid.label(action.site), closed=undone)
        steps.append(step)
    return gear, steps


def change_rows(grid: Grid, before: Topology, after: Topology) -> list[dict[str, Any]]:
    """With real switches, each row lists those to operate in `switches`."""
    rows = [action_row(grid, *change) for change in changes_between(grid, before, after)]
    if grid.switchgear is None:
        return rows
    gear = switched(grid, grid.switchgear, grid.rules.start, before)[0]
    gear, steps = switched(grid, replace(gear, under_load=frozenset()), before, after)
    for row, step in zip(rows, steps, strict=True):
        row["switches"] = tuple(("close" if s.closed else "open", s.name) for s in step or ())
        if step:
            words = ", then ".join(f"{verb} '{name}'" for verb, name in row["switches"])
            row["description"] += f" ({words}{_caution(gear, step)})"
    return rows


def _caution(gear: Switchgear, step: Step) -> str:
    loaded = [switch.name for switch in step if switch.number in gear.under_load]
    return f"; disconnector {listing(loaded)} must be relieved of load first" * bool(loaded)


def remedy_rows(
    grid: Grid, topology: Topology, settings: Mapping[str, Array], remedy: Remedy
) -> list[dict[str, Any]]:
    """`value` is a device's new setting, or the MW by which a unit moves.

    `settings` are the present ones by branch. `ports` are those on busbar 2.
    """
    after = remedy.topology(topology)
    rows = [
        {
            **row,
            "value": math.nan,
            "ports": tuple(grid.elements.leaders[e] for e in action.members if not undone),
        }
        for row, (action, undone) in zip(
            change_rows(grid, topology, after), changes_between(grid, topology, after), strict=True
        )
    ]

    def add(kind: str, label: tuple[str, str], value: float, text: str) -> None:
        row = {
            "action": kind,
            "component": label[0],
            "name": label[1],
            "busbar_1": (),
            "busbar_2": (),
        }
        rows.append({**row, "description": text, "value": float(value), "ports": ()})

    def set_device(device: SeriesDevice, branch: int, value: float) -> None:
        add(
            device.key,
            grid.label(branch),
            value,
            f"set the {device.label} on {grid.describe(branch)} to {value:.4g} {device.unit}",
        )

    for branch, susceptance in remedy.susceptances:
        set_device(VID, branch, susceptance)
    for kind, item, amount in remedy.amounts:
        if kind == REDISPATCH and (units := grid.security.redispatch):
            component, name = units.labels[item]
            add(
                kind,
                (component, name),
                amount,
                f"{'raise' if amount > 0 else 'lower'} {component.lower()} '{name}' by "
                f"{abs(amount):,.4g} MW",
            )
        elif kind == PHASE_SHIFT:
            value = settings[kind][item] + amount
            add(
                kind,
                grid.label(item),
                value,
                f"set the phase shift of {grid.describe(item)} to {value:.4g}°",
            )
        else:
            device = next(d for d in SERIES_DEVICES if d.key == kind)
            ones = np.ones(grid.branch_count)
            angle = device.effect(settings.get(kind, device.idle * ones)).shift + amount
            set_device(device, item, device.setting_for(grid, ones, angle)[item])
    return rows


def _in_words(elements: tuple[tuple[str, str], ...]) -> str:
    kinds: dict[str, list[str]] = {}
    for component, name in elements:
        kinds.setdefault(component, []).append(f"'{name}'")
    spelled = {"StorageUnit": "storage unit", "ShuntImpedance": "shunt"}
    groups = []
    for kind, names in kinds.items():
        plural = ("es" if kind == "Process" else "s") * (len(names) > 1)
        groups.append(f"{spelled.get(kind, kind.lower())}{plural} {', '.join(names)}")
    return "; ".join(groups)
