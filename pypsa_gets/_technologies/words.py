"""Actions as rows of a table, with a sentence each."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.actions import Action, Topology
from pypsa_gets._grid.contingencies import PHASE_SHIFT, REDISPATCH, Remedy
from pypsa_gets._grid.grid import Grid
from pypsa_gets._technologies import SERIES_DEVICES
from pypsa_gets._technologies.base import SeriesDevice
from pypsa_gets._technologies.vid import VID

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
            else ("split", f"split {place}: {_in_words(second)} apart from {_in_words(first)}")
        )
    return {
        "action": verb,
        "component": component,
        "name": name,
        "busbar_1": first,
        "busbar_2": second,
        "description": text,
    }


def changes_between(before: Topology, after: Topology) -> list[tuple[Action, bool]]:
    """For each site that differs: its new action, or its old one marked as undone."""
    changed = {action.site: (action, True) for action in before - after}
    changed |= {action.site: (action, False) for action in after - before}
    return [changed[site] for site in sorted(changed)]


def remedy_rows(
    grid: Grid, topology: Topology, settings: Mapping[str, Array], remedy: Remedy
) -> list[dict[str, Any]]:
    """`value` is a device's new setting, or the MW by which a unit moves.

    `settings` are the present ones by branch. `ports` are those on busbar 2.
    """
    rows = [
        {
            **action_row(grid, action, undone),
            "value": math.nan,
            "ports": tuple(grid.elements.leaders[e] for e in action.members if not undone),
        }
        for action, undone in changes_between(topology, remedy.topology(topology))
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
            device, ones = (
                next(d for d in SERIES_DEVICES if d.key == kind),
                np.ones(grid.branch_count),
            )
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
