"""Curative actions in the network's `meta`, by the names of what they act on."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._errors import InputError
from pypsa_gets._grid.outages.contingencies import PHASE_SHIFT, REDISPATCH, Outage, Playbook, Remedy
from pypsa_gets._grid.tables import schema
from pypsa_gets._grid.topology.actions import Action, Move
from pypsa_gets._model.technologies import SERIES_DEVICES
from pypsa_gets._model.technologies.vid import VID
from pypsa_gets._network.results import display
from pypsa_gets._network.results.operation import Operation

_STORED = ("outage_component", "outage", "action", "component", "name", "value", "ports")


def store_playbooks(n: pypsa.Network, snapshots: pd.Index, rows: list[dict[str, Any]]) -> None:
    """In place of any earlier ones for these snapshots. A row's snapshot is a position."""
    stored = dict(schema.settings(n).get("playbooks", {}))
    if not (stored or rows):
        return
    keys = list(map(str, snapshots))
    for key in keys:
        stored.pop(key, None)
    for row in rows:
        stored.setdefault(keys[row["snapshot"]], []).append(
            display.plain([row[name] for name in _STORED])
        )
    schema.update_settings(n, playbooks=stored)


def stored_actions(n: pypsa.Network, snapshot: Any) -> dict[tuple[str, str], list[dict[str, Any]]]:
    """By outage."""
    found: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for values in schema.settings(n).get("playbooks", {}).get(str(snapshot), []):
        found.setdefault((values[0], values[1]), []).append(dict(zip(_STORED, values, strict=True)))
    return found


def remedy_of(operation: Operation, snapshot: int, actions: list[dict[str, Any]]) -> Remedy:
    grid, moves, susceptances, amounts = operation.grid, [], [], []
    for row in actions:
        kind, label, value = row["action"], (row["component"], row["name"]), row["value"]
        try:
            if kind == REDISPATCH:
                units = grid.contingencies and grid.security.redispatch
                amounts.append((kind, (units.labels if units else ()).index(label), value))
                continue
            if kind in ("split", "join"):
                bus = grid.buses.get_loc(label[1])
                members = [grid.elements.leaders.index(tuple(port)) for port in row["ports"]]
                moves.append(Move(grid.sites.of_bus(bus), grid.split(bus, members)))
                continue
            branch = grid.branches.get_loc(label)
        except (KeyError, ValueError) as error:
            raise InputError(
                f"A stored curative action on {label[0].lower()} '{label[1]}' no longer fits the "
                "network. Run `gets.optimize(n)`."
            ) from error
        if kind in ("open", "close"):
            moves.append(Move(branch, frozenset([Action(branch)] * (kind == "open"))))
        elif kind == VID.key:
            susceptances.append((branch, value))
        elif kind == PHASE_SHIFT:
            amounts.append((kind, branch, value - operation.phase_shift[snapshot, branch]))
        else:
            device = next(each for each in SERIES_DEVICES if each.key == kind)
            now = (
                operation.settings[kind][snapshot, branch]
                if kind in operation.settings
                else device.idle
            )
            amounts.append(
                (
                    kind,
                    branch,
                    float(device.effect(value).shift - device.effect(np.array(now)).shift),
                )
            )
    return Remedy(tuple(moves), tuple(susceptances), tuple(amounts))


def stored_playbook(operation: Operation, snapshot: int, outages: Sequence[Outage]) -> Playbook:
    stored = stored_actions(operation.n, operation.grid.snapshots[snapshot])
    return {
        k: remedy_of(operation, snapshot, stored[outage[:2]])
        for k, outage in enumerate(outages)
        if outage[:2] in stored
    }
