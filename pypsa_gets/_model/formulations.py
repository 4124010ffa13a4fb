"""The model, and the three problems that it gives: exact, relaxed, and with decisions held.

To PyPSA's own problem it adds, for each branch with reactance x and flow f,

    angle = x·f + shift + Σ offsets of its series devices
    C·(angle + offsets of open breakers) = 0        round each cycle C
    angle_min ≤ angle ≤ angle_max                   while the branch is closed

The three problems differ only in which offsets they allow.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.topology.actions import Schedule
from pypsa_gets._model.constraints.built import only_if_built
from pypsa_gets._model.constraints.connectivity import branches_on_busbars, no_islands
from pypsa_gets._model.constraints.outages import Copies, add_copies
from pypsa_gets._model.constraints.scheduling import switching_limits
from pypsa_gets._model.constraints.topology import Switches, busbar_splitting, line_switching
from pypsa_gets._model.constraints.voltage_law import angle_limits, voltage_law
from pypsa_gets._model.lp.linear import Linear
from pypsa_gets._model.lp.program import Model, Program
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.technologies.base import Flows, Offset
from pypsa_gets._model.technologies.combined import Settings

DeviceModel = Callable[[Model, Flows], Offset]


@dataclass(frozen=True)
class GridModel:
    """A model with the grid's physics in it, and the places of those."""

    opf: Opf
    model: Model
    offsets: Mapping[str, Offset]  # by series device
    cycle_rows: list[Array]  # by snapshot
    angle_rows: Array  # snapshots × branches

    @classmethod
    def add(
        cls,
        model: Model,
        opf: Opf,
        offsets: Mapping[str, Offset],
        breakers: Linear | float,
        is_open: Linear,
    ) -> "GridModel":
        angle = _angle(opf, offsets)
        cycle_rows = voltage_law(model, opf, angle + breakers)
        return cls(opf, model, offsets, cycle_rows, angle_limits(model, opf, angle, is_open))

    def settings(self, values: Array) -> dict[str, Array]:
        return settings_of(self.opf, self.offsets, values)


def bypassed(offsets: Mapping[str, Offset]) -> list[Array]:
    return [columns for offset in offsets.values() for columns in offset.bypassed]


def settings_of(opf: Opf, offsets: Mapping[str, Offset], values: Array) -> dict[str, Array]:
    """Those that give the offsets of a solution."""
    flow = opf.flow_values(values)
    return {
        device.key: device.setting_for(opf.grid, flow, offsets[device.key].angle.value(values))
        for device in opf.devices
        if device.key in offsets
    }


@dataclass(frozen=True)
class Milp:
    """The mixed-integer problem, which is the definition of what the package solves."""

    opf: Opf
    model: Model
    offsets: Mapping[str, Offset]
    switches: Switches
    copies: Copies | None = None

    def program(self) -> Program:
        return (self.copies or self).model.program()

    def secured(self, outages: Sequence[tuple[int, int]]) -> "Milp":
        """With copies for some pairs of a snapshot and an outage."""
        if not outages:
            return self
        return replace(
            self, copies=add_copies(self.model, self.opf, self.offsets, self.switches, outages)
        )

    def settings(self, values: Array) -> dict[str, Array]:
        return settings_of(self.opf, self.offsets, values)

    def schedule(self, values: Array) -> Schedule:
        return self.switches.schedule(self.opf.grid, values)

    def binaries(self, schedule: Schedule, direction: Array | None = None) -> tuple[Array, Array]:
        """The columns of the binaries, and their values under given decisions."""
        pairs = self.switches.under(self.opf.grid, schedule)
        if direction is not None:
            pairs += [(own, direction >= 0) for o in self.offsets.values() for own in o.forward]
        columns, values = (np.concatenate(side, axis=None) for side in zip(*pairs, strict=True))
        return columns[columns >= 0], values[columns >= 0].astype(float)


def exact(
    opf: Opf, instead: Mapping[str, DeviceModel] | None = None, *, connected: bool = True
) -> Milp:
    """`instead` gives some devices another model. Without `connected`, islands are allowed."""
    model, grid = Model(opf.program, opf.snapshots), opf.grid
    offsets = {
        device.key: (instead or {}).get(device.key, device.exact)(model, opf.flows_for(device))
        for device in opf.devices
    }
    only_if_built(model, opf, offsets)
    switches = Switches.add(model, grid)
    breakers = line_switching(model, opf, switches.is_open, bypassed(offsets))
    breakers += busbar_splitting(model, opf, switches)
    GridModel.add(model, opf, offsets, breakers, switches.is_open)
    if grid.controllable.any():
        branches_on_busbars(model, opf, switches)
        switching_limits(model, grid, switches)
        if connected:
            no_islands(model, opf, switches)
    return Milp(opf, model, offsets, switches)


def relaxed(opf: Opf) -> GridModel:
    """Every offset that some action could give, at no price, and each device's convex hull.

    With switching or splitting everywhere this is the transport model.
    """
    model, grid = Model(opf.program, opf.snapshots), opf.grid
    offsets = {device.key: device.hull(model, opf.flows_for(device)) for device in opf.devices}
    only_if_built(model, opf, offsets)
    reach = grid.reach(grid.controllable)
    may_open = Linear.fixed(np.broadcast_to(grid.may_open, opf.flow.shape))
    low, high = _angle(opf, offsets).range(*model.bounds(np.arange(model.column_count)))
    is_meshed = np.stack([layout.meshed for layout in grid.layouts])[grid.layout_of]
    if (np.maximum(-low, high) <= reach)[is_meshed].all():  # offsets can cancel every angle
        rows = angle_limits(model, opf, _angle(opf, offsets), may_open)
        return GridModel(opf, model, offsets, [], rows)
    breakers = model.variables(
        "offset", grid.branch_count, -reach, reach, where=(reach > 0) & (opf.flow >= 0)
    )
    return GridModel.add(model, opf, offsets, breakers, may_open)


def decided(opf: Opf, schedule: Schedule, direction: Array | None, held: Settings) -> GridModel:
    """The linear problem under a schedule.

    The `held` devices keep their settings. The others are free, while their flows keep the signs
    in `direction`. Without that, those that need it are idle.
    """
    model, grid, elements = Model(opf.program, opf.snapshots), opf.grid, opf.grid.elements
    offsets = _linear_offsets(model, opf, direction, held)
    is_open, on_busbar_2, is_split = grid.schedule_flags(schedule)
    is_open &= opf.flow >= 0
    limit = grid.sites.at_branches(grid.max_breaker_angle)
    widest = grid.sites.at_buses(grid.max_breaker_angle)
    breakers = model.variables("open_angle", grid.branch_count, -limit, limit, where=is_open)
    vanishing = {"flow": opf.flow, "loss": opf.loss}
    vanishing |= {f"device_{k}": columns for k, columns in enumerate(bypassed(offsets))}
    for name, columns in vanishing.items():
        model.constrain(
            f"open_{name}", Linear.of(columns), 0.0, 0.0, where=is_open & (columns >= 0)
        )

    coupler = model.variables("coupler_angle", len(grid.buses), -widest, widest, where=is_split)
    ends = np.flatnonzero(elements.branch >= 0)
    seen = coupler.take(elements.bus) * on_busbar_2
    breakers += seen.combine(ends, elements.branch[ends], grid.branch_count, elements.sign[ends])
    balance = (opf.injection * on_busbar_2).sum_into(elements.bus, len(grid.buses))
    model.constrain("busbar2_balance", balance, 0.0, 0.0, where=is_split)
    return GridModel.add(model, opf, offsets, breakers, Linear.fixed(is_open))


def without_voltage_law(opf: Opf, held: Settings) -> GridModel:
    """For the kernel, which knows the law and the breakers. Its columns begin `decided`'s."""
    model = Model(opf.program, opf.snapshots)
    offsets = _linear_offsets(model, opf, None, held)
    closed = Linear.fixed(np.zeros(opf.flow.shape))
    return GridModel(
        opf, model, offsets, [], angle_limits(model, opf, _angle(opf, offsets), closed)
    )


def _angle(opf: Opf, offsets: Mapping[str, Offset]) -> Linear:
    angle = opf.flows * opf.grid.reactance + opf.shifts
    return sum((offset.angle for offset in offsets.values()), angle)


def _linear_offsets(
    model: Model, opf: Opf, direction: Array | None, held: Settings
) -> dict[str, Offset]:
    offsets = {}
    for device in opf.devices:
        if device.key in held:
            angle = device.effect(held[device.key]).offset(opf.grid.reactance, opf.flows)
            offsets[device.key] = Offset(angle)
        elif not device.needs_direction:
            offsets[device.key] = device.exact(model, opf.flows_for(device))
        elif direction is not None and opf.has_directions:
            offsets[device.key] = device.directed(model, opf.flows_for(device), direction)
    only_if_built(model, opf, offsets, held)
    return offsets
