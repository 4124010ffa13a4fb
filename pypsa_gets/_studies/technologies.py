"""The devices that a network declares, and copies that have fewer of them."""

from collections.abc import Collection, Iterable
from itertools import product
from typing import NamedTuple

import pandas as pd
import pypsa

from pypsa_gets._grid.tables import marks, network, schema
from pypsa_gets._model.technologies import BY_KEY, SERIES_DEVICES, TECHNOLOGIES
from pypsa_gets._model.technologies.base import Technology
from pypsa_gets._model.technologies.combined import remove_technologies
from pypsa_gets._model.technologies.topology import TOPOLOGY, Breaking
from pypsa_gets._network.bridge.contingencies import has_contingencies
from pypsa_gets._network.bridge.gather import declared_rules

DECLARE_FIRST = (
    f"Declare what it can do first: {', '.join(f'`{each.call}`' for each in TECHNOLOGIES)}, or on "
    "the command line --weather, --vid, --switching or --splitting."
)
CURATIVE = "Curative controls"
_REDISPATCH = tuple(product(("Generator", "Link"), (schema.CURATIVE_UP, schema.CURATIVE_DOWN)))


class Device(NamedTuple):
    technology: str
    component: str
    name: str

    def __str__(self) -> str:
        kind = BY_KEY[self.technology]
        preposition = "of" if isinstance(kind, Breaking) else "on"
        return f"{kind.label} {preposition} {self.component.lower()} '{self.name}'"


def declared_devices(n: pypsa.Network) -> list[Device]:
    return [
        Device(technology.key, component, name)
        for technology in TECHNOLOGIES
        for component in technology.components
        for name in technology.declared(n, component)
    ]


def declared_groups(n: pypsa.Network) -> dict[str, Technology]:
    """What `compare` switches on and off, each with one of its technologies."""
    kinds = [BY_KEY[key] for key in dict.fromkeys(d.technology for d in declared_devices(n))]
    curative = schema.settings(n).get("curative") or {}
    can_switch = declared_rules(n).max_actions != 0 or curative.get("max_actions")
    return {kind.group: kind for kind in kinds if can_switch or kind.group != TOPOLOGY}


def has_curative_controls(n: pypsa.Network) -> bool:
    """Whether something that is no technology may move after an outage."""
    if not (has_contingencies(n) and (curative := schema.settings(n).get("curative"))):
        return False
    ranges = n.components["Transformer"].static.filter(like="phase_shift_m")
    has_shifters = curative["devices"] and (ranges != 0).any(axis=None)
    return bool(has_shifters or any(schema.column(n, *own).any() for own in _REDISPATCH))


def remove_curative_controls(n: pypsa.Network) -> None:
    """Phase shifters may go on moving where series devices do, since one flag allows both."""
    for component, column in _REDISPATCH:
        if column in (static := n.components[component].static):
            static[column] = 0.0
    has_devices = any(len(d.declared(n, c)) for d in SERIES_DEVICES for c in d.components)
    if not has_devices and (curative := schema.settings(n).get("curative")):
        schema.update_settings(n, curative={**curative, "devices": False})


def copy_without(n: pypsa.Network, devices: Iterable[Device]) -> pypsa.Network:
    copy = network.copy_without_model(n)
    names: dict[tuple[str, str], list[str]] = {}
    for device in devices:
        names.setdefault((device.technology, device.component), []).append(device.name)
    for (key, component), own in names.items():
        BY_KEY[key].remove(copy, component, pd.Index(own))
    return copy


def with_only(n: pypsa.Network, groups: Collection[str]) -> pypsa.Network:
    """A copy with some groups of technologies. Without topology, no breaker moves."""
    marks.refuse_lost(n, schema.settings(n))  # setting the limits below would hide that
    copy = network.copy_without_model(n)
    remove_technologies(copy, (t for t in TECHNOLOGIES if t.group not in (*groups, TOPOLOGY)))
    if TOPOLOGY not in groups:
        limits = schema.settings(n).get("limits", {})
        curative = schema.settings(n).get("curative")
        schema.update_settings(
            copy,
            limits={**limits, "max_actions": 0},
            curative=curative and {**curative, "max_actions": 0},
        )
    return copy


def redeclare(copy: pypsa.Network, n: pypsa.Network) -> None:
    """Give a copy from `with_only` its series devices and its other freedoms back."""
    for component, column in _REDISPATCH:
        if column in n.components[component].static:
            schema.set_column(copy, component, column, schema.column(n, component, column))
    for component, device in product(schema.BRANCH_COMPONENTS, SERIES_DEVICES):
        for column, idle in device.columns.items():
            if column in n.components[component].static:
                schema.set_column(
                    copy, component, column, schema.column(n, component, column, idle)
                )
    stored = schema.settings(n)
    schema.update_settings(copy, limits=stored.get("limits", {}), curative=stored.get("curative"))
