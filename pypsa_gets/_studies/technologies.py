"""The devices that a network declares, and copies that have fewer of them."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

import pandas as pd
import pypsa

from pypsa_gets._bridge.gather import declared_rules
from pypsa_gets._rating.dlr import remove_dlr
from pypsa_gets._tables import network, schema
from pypsa_gets._technologies.dlr import rated_lines

DLR, VID, SPLITTING, SWITCHING = KINDS = ("dlr", "vid", "splitting", "switching")
TOPOLOGY = "topology"
LABELS = {
    DLR: "DLR",
    VID: "VID",
    SPLITTING: "Splitting",
    SWITCHING: "Switching",
    TOPOLOGY: "Topology",
}
DECLARE_FIRST = (
    "Declare what it can do first: `add_dlr`, `add_vid`, `add_line_switching` or "
    "`add_busbar_splitting`, or on the command line --weather, --vid, --switching or --splitting."
)
_COLUMNS = {
    VID: {schema.SUSCEPTANCE_MIN: 1.0, schema.SUSCEPTANCE_MAX: 1.0},
    SPLITTING: {schema.SPLITTABLE: 0.0},
    SWITCHING: {schema.SWITCHABLE: 0.0},
}


class Device(NamedTuple):
    technology: str
    component: str
    name: str

    def __str__(self) -> str:
        preposition = "on" if self.technology in (DLR, VID) else "of"
        return f"{LABELS[self.technology]} {preposition} {self.component.lower()} '{self.name}'"


def declared_devices(n: pypsa.Network) -> list[Device]:
    devices = [Device(DLR, "Line", name) for name in rated_lines(n)]
    for kind, columns in _COLUMNS.items():
        for component in ("Bus",) if kind == SPLITTING else schema.BRANCH_COMPONENTS:
            differs = [schema.column(n, component, c) != idle for c, idle in columns.items()]
            has_one = pd.concat(differs, axis=1).any(axis=1)
            devices += [Device(kind, component, name) for name in has_one.index[has_one]]
    return devices


def declared_technologies(n: pypsa.Network) -> tuple[str, ...]:
    """Of DLR, VID and topology, which takes in both switching and splitting."""
    kinds = {device.technology for device in declared_devices(n)}
    if kinds & {SPLITTING, SWITCHING} and declared_rules(n).max_actions != 0:
        kinds.add(TOPOLOGY)
    return tuple(kind for kind in (DLR, VID, TOPOLOGY) if kind in kinds)


def without_devices(n: pypsa.Network, devices: Iterable[Device]) -> pypsa.Network:
    copy = network.copy_without_model(n)
    groups: dict[tuple[str, str], list[str]] = {}
    for device in devices:
        groups.setdefault((device.technology, device.component), []).append(device.name)
    for (kind, component), names in groups.items():
        if kind == DLR:
            remove_dlr(copy, names)
        for column, idle in _COLUMNS.get(kind, {}).items():
            schema.set_column(copy, component, column, pd.Series(idle, names))
    return copy


def with_only(n: pypsa.Network, technologies: Collection[str]) -> pypsa.Network:
    """A copy with some of DLR, VID and topology. Without the last, no breaker moves."""
    dropped = {DLR, VID}.difference(technologies)
    copy = without_devices(n, (d for d in declared_devices(n) if d.technology in dropped))
    if TOPOLOGY not in technologies:
        limits = schema.settings(n).get("limits", {})
        schema.update_settings(copy, limits={**limits, "max_actions": 0})
    return copy


def redeclare(copy: pypsa.Network, n: pypsa.Network) -> None:
    """Give a copy from `with_only` its VIDs and its freedom to switch back."""
    for component in schema.BRANCH_COMPONENTS:
        for column in _COLUMNS[VID]:
            if column in n.components[component].static:
                schema.set_column(copy, component, column, schema.column(n, component, column))
    schema.update_settings(copy, limits=schema.settings(n).get("limits", {}))
