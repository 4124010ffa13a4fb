"""Decisions, and the operating points that they lead to."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.outages.contingencies import NO_REMEDY, Playbook, Playbooks, Remedy
from pypsa_gets._grid.topology.actions import Schedule
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.technologies import SERIES_DEVICES
from pypsa_gets._model.technologies.base import Effect
from pypsa_gets._model.technologies.combined import Settings, effect_of, in_use
from pypsa_gets._solve.solvers.solver import Solver


@dataclass(frozen=True)
class Options:
    vid_method: str = "exact"
    vid_options: Mapping[str, Any] = field(default_factory=dict)
    topology_method: str = "auto"
    gap: float = 1e-4
    solver: Solver = field(default_factory=Solver)
    threads: int = 1  # for strategies that run side by side
    seed: int = 0

    def on_one_core(self, **changes: Any) -> "Options":
        return replace(self, threads=1, solver=replace(self.solver, threads=1), **changes)


@dataclass(frozen=True, eq=False)
class Decisions:
    """What must be chosen before the rest is a linear program.

    Attributes
    ----------
    direction
        Snapshots × branches: the sign of each flow, for the devices that need it. They are idle
        where it is 0 or None.
    held
        The settings of devices that may not move. Under outages, VIDs never do.
    playbooks
        The curative actions, but for their amounts.
    """

    schedule: Schedule
    direction: Array | None = None
    held: Settings = field(default_factory=dict)
    playbooks: Playbooks = ()

    def playbook(self, snapshot: int) -> Playbook:
        return self.playbooks[snapshot] if self.playbooks else {}

    def during(self, snapshots: slice) -> "Decisions":
        return Decisions(
            self.schedule[snapshots],
            None if self.direction is None else self.direction[snapshots],
            {key: settings[snapshots] for key, settings in self.held.items()},
            self.playbooks[snapshots],
        )


@dataclass(frozen=True)
class Point:
    """A physically valid operating point, with the duals of its decisions.

    `binding` has the limits after outages, as rows of snapshot, outage, stage, branch and price.
    """

    schedule: Schedule
    settings: Settings  # of the devices in use
    values: Array  # by column of the OPF
    cost: float
    row_duals: Array
    column_duals: Array
    busbar_duals: Array  # snapshots × buses: what power on busbar 2 is worth over busbar 1
    offset_values: Array  # snapshots × branches: what one more degree of offset would save
    bound: float = -math.inf  # on the cost under the same decisions
    playbooks: Playbooks = ()
    binding: Array = field(default_factory=lambda: np.zeros((0, 5)))
    angle_duals: Array | None = None  # snapshots × branches: of the angle limits, per degree
    fallbacks: int = 0  # snapshots that the kernel gave up, and HiGHS solved

    @property
    def effect(self) -> Effect:
        return effect_of(self.settings, self.offset_values.shape)

    @property
    def is_directed(self) -> bool:
        """Whether a device that needs the direction of its flow is in use."""
        return any(d.needs_direction and d.key in self.settings for d in SERIES_DEVICES)

    def decisions(self, opf: Opf) -> Decisions:
        """Those that lead to this point or a better one."""
        if opf.is_secure:
            return self.held_decisions(opf)
        return Decisions(self.schedule, opf.direction(self.values))

    def held_decisions(self, opf: Opf) -> Decisions:
        """The same, with the devices that need a direction held at their settings."""
        directed = [d.key for d in opf.devices if d.needs_direction and d.key in self.settings]
        playbooks = tuple(
            {k: own._replace(amounts=()) for k, own in playbook.items() if own[:2] != NO_REMEDY[:2]}
            for playbook in self.playbooks
        )
        return Decisions(self.schedule, None, {k: self.settings[k] for k in directed}, playbooks)

    def remedy(self, snapshot: int, outage: int) -> Remedy:
        return self.playbooks[snapshot].get(outage, NO_REMEDY) if self.playbooks else NO_REMEDY


def settings_in_use(opf: Opf, schedule: Schedule, found: Settings, held: Settings) -> Settings:
    """Held devices are idle on open branches, unless those may close after an outage."""
    is_idle = opf.grid.schedule_flags(schedule)[0] if held and not opf.has_remedies else False
    own = {d.key: np.where(is_idle, d.idle, held[d.key]) for d in opf.devices if d.key in held}
    return in_use({**found, **own})


def noise(cost: float) -> float:
    """Differences in cost below this are rounding."""
    return 1e-8 * abs(cost) + 1e-7


def cheapest(points: Iterable[Point | None]) -> Point | None:
    return min(filter(None, points), key=lambda point: point.cost, default=None)


def binding_cases(point: Point) -> list[tuple[int, int]]:
    """The snapshots and outages whose limits cost something, the dearest first."""
    order = np.argsort(-point.binding[:, 4], kind="stable")
    return [*dict.fromkeys((int(t), int(k)) for t, k in point.binding[order, :2])]
