"""The devices that a study may build: their sizes, their costs and their projects."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._errors import InputError, listing
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.tables import schema
from pypsa_gets._model.building import Menu, Plan
from pypsa_gets._model.technologies import BY_KEY
from pypsa_gets._model.technologies.base import SeriesDevice
from pypsa_gets._model.technologies.topology import TOPOLOGY
from pypsa_gets._network.bridge.gather import gather_grid
from pypsa_gets._network.declarations.building import drop_capital_costs
from pypsa_gets._studies.technologies import DECLARE_FIRST, Device, copy_without, declared_devices

Technologies = Iterable[str] | str | None
Sizes = Mapping[str, Mapping[Any, Any]]


class Item(NamedTuple):
    """A device in one size. Without a `size` it is as declared."""

    device: Device
    site: int
    level: int = 1
    size: Any = None

    def __str__(self) -> str:
        return str(self.device) + ("" if self.size is None else f" (size {self.size})")


def kinds_named(names: Iterable[Any] | str, argument: str) -> list[str]:
    given = [names] if isinstance(names, str) or not np.iterable(names) else list(names)
    kinds = [str(name).lower() for name in given]
    if unknown := [kind for kind in kinds if kind not in BY_KEY]:
        raise InputError(
            f"`{argument}` takes {listing(BY_KEY, len(BY_KEY))}, not {listing(unknown)}."
        )
    return kinds


def checked_sizes(sizes: Sizes | None) -> dict[str, dict[Any, Any]]:
    """By technology, from the smallest size up."""
    if not isinstance(sizes, Mapping | None):
        raise InputError(f"`sizes` must be like {{'sssc': {{0.05: 1e5}}}}, not {sizes!r}.")
    found = {}
    for kind, own in zip(kinds_named(sizes or {}, "sizes"), (sizes or {}).values(), strict=True):
        if not BY_KEY[kind].size_argument:
            sized = [key for key, each in BY_KEY.items() if each.size_argument]
            raise InputError(f"`sizes` takes {listing(sized)}. '{kind}' has no size.")
        if not isinstance(own, Mapping | pd.Series) or not len(own):
            raise InputError(f"`sizes` needs {{size: cost}} for '{kind}', not {own!r}.")
        for size in dict(own):
            if not all(isinstance(v, Real) for v in (size if isinstance(size, tuple) else [size])):
                raise InputError(f"A size of '{kind}' must be a number, not {size!r}.")
        found[kind] = dict(sorted(own.items(), key=lambda pair: _extent(pair[0])))
    return found


def _extent(size: Any) -> float:
    return float(np.abs(np.subtract(size, 1)).max() if isinstance(size, tuple) else size)


@dataclass(frozen=True)
class Candidates:
    """`n` is a copy of the user's network on which all of them are declared."""

    n: pypsa.Network
    grid: Grid
    items: list[Item]

    @classmethod
    def of(
        cls, n: pypsa.Network, snapshots: pd.Index, technologies: Technologies, sizes: Sizes
    ) -> "Candidates":
        """A technology that has sizes, and is declared nowhere, is declared on `n` everywhere."""
        drop_capital_costs(n)
        for kind, own in sizes.items():
            technology = BY_KEY[kind]
            names = {c: technology.declared(n, c) for c in technology.components}
            for size in own:  # which also checks them
                technology.declare(n, names if any(map(len, names.values())) else None, size)
                if not any(len(technology.declared(n, c)) for c in technology.components):
                    raise InputError(f"In `sizes`, '{kind}' of size {size} would do nothing.")
        devices = declared_devices(n)
        if technologies is not None:
            kinds = kinds_named(technologies, "technologies")
            if missing := sorted(set(kinds) - {device.technology for device in devices}):
                raise InputError(
                    f"The network has no candidate for {listing(missing)}. {DECLARE_FIRST}"
                )
            if left_out := sorted(set(sizes) - set(kinds)):
                raise InputError(f"`sizes` has {listing(left_out)}, which `technologies` has not.")
            devices = [device for device in devices if device.technology in kinds]
        grid = gather_grid(n, snapshots)
        site_of = {grid.label(site): site for site in range(len(grid.sites))}
        may_act = grid.controllable & ~grid.sites.mask(grid.rules.start) & grid.can_ever_switch
        items = [
            Item(device, site_of[device[1:]], level, size)
            for device in devices
            if BY_KEY[device.technology].group != TOPOLOGY or may_act[site_of[device[1:]]]
            for level, size in enumerate(sizes.get(device.technology, [None]), 1)
        ]
        if not items:
            raise InputError(f"The network has no candidate for a device. {DECLARE_FIRST}")
        return cls(n, grid, items)

    @property
    def menu(self) -> Menu:
        """At no cost."""
        return Menu(
            np.array([item.device.technology for item in self.items], dtype=object),
            np.array([item.site for item in self.items]),
            np.array([item.level for item in self.items]),
            np.zeros(len(self.items)),
            self.grid.branch_count,
        )

    @property
    def largest(self) -> Plan:
        """Every device, in its largest size."""
        return frozenset({item.device: k for k, item in enumerate(self.items)}.values())

    def resize(self, n: pypsa.Network, items: Iterable[Item]) -> None:
        """Declare some items on a network in their sizes."""
        names: dict[tuple[str, Any], dict[str, list[str]]] = {}
        for (kind, component, name), _, _, size in (i for i in items if i.size is not None):
            names.setdefault((kind, size), {}).setdefault(component, []).append(name)
        for (kind, size), own in names.items():
            BY_KEY[kind].declare(n, own, size)

    def network(self, plan: Plan) -> pypsa.Network:
        """A copy with only a plan's items."""
        built = [self.items[k] for k in sorted(plan)]
        others = {item.device: None for item in self.items}.keys() - {item.device for item in built}
        copy = copy_without(self.n, sorted(others))
        self.resize(copy, built)
        return copy

    def table(self) -> pd.DataFrame:
        """By item: its device, its `sizing`, and for a series device its rating in `mvar`."""
        table = pd.DataFrame([item.device for item in self.items], columns=list(Device._fields))
        sizing, mvar = np.full((2, len(table)), np.nan)
        menu, rating = self.menu, schema.branch_column(self.n, "s_nom")
        for kind, level in dict.fromkeys(zip(menu.technology, menu.level.tolist(), strict=True)):
            own = (menu.technology == kind) & (menu.level == level)
            size, technology = self.items[own.argmax()].size, BY_KEY[kind]
            if technology.size_argument:
                declared = technology.sizes(self.n)[menu.site[own]]
                sizing[own] = declared if size is None else _extent(size)
            if isinstance(technology, SeriesDevice):
                angle = technology.widest_angle(technology.sized(self.grid, size), rating)
                mvar[own] = (np.radians(angle) * rating)[menu.site[own]]
        return table.assign(sizing=sizing, mvar=mvar)

    def projects(self, projects: Mapping[str, Any] | None) -> list[tuple[str, list[Device]]]:
        """Sets that are built together. Bare names make a set for each technology."""
        if not isinstance(projects, Mapping | None):
            raise InputError(f"`projects` must be like {{'north': ['1', '2']}}, not {projects!r}.")
        devices, found = list(dict.fromkeys(item.device for item in self.items)), []
        for label, members in (projects or {}).items():
            if isinstance(members, Mapping):
                members = [(kind, name) for kind, own in members.items() for name in _listed(own)]
            if not (parts := [tuple(map(str, _listed(member))) for member in _listed(members)]):
                raise InputError(f"Project '{label}' is empty.")
            named = [_devices_named(label, part, devices) for part in parts]
            if any(len(part) > 1 and part[0].lower() in BY_KEY for part in parts):
                found.append((str(label), [device for own in named for device in own]))
                continue
            for kind in dict.fromkeys(device.technology for own in named for device in own):
                alike = [device for own in named for device in own if device.technology == kind]
                found.append((str(label), alike))
        return found


def _listed(values: Any) -> list[Any]:
    return [values] if isinstance(values, str) or not np.iterable(values) else list(values)


def _devices_named(project: Any, member: tuple[str, ...], devices: list[Device]) -> list[Device]:
    """A member is a name, after its technology or its component or both."""
    words = {word.lower() for word in member[:-1]}
    found = [
        device
        for device in devices
        if (device.name,) == member[-1:] and words <= {device.technology, device.component.lower()}
    ]
    shown = " ".join(member)
    if not found:
        raise InputError(f"Project '{project}' holds '{shown}', which is no candidate.")
    if len(components := sorted({device.component for device in found})) > 1:
        raise InputError(
            f"In project '{project}', '{shown}' may be a {' or a '.join(components)}. Write it "
            f"like {(components[-1], member[-1])}."
        )
    return found
