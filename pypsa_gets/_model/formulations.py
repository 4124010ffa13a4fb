"""The three problems built on an OPF: the full one, its relaxation, and fixed decisions."""

from dataclasses import dataclass, replace

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.rules import Schedule
from pypsa_gets._lp.linear import Linear
from pypsa_gets._lp.program import Model
from pypsa_gets._model.connectivity import Switches, branches_on_busbars, no_islands
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.scheduling import switching_limits
from pypsa_gets._model.splitting import busbar_splitting, offsets_of_ends
from pypsa_gets._model.switching import line_switching
from pypsa_gets._model.voltage_law import angle_limits, voltage_law
from pypsa_gets._technologies.vid import VidModel, directed_vids, exact_vids, hull_vids


@dataclass(frozen=True)
class Full:
    """The mixed-integer problem, which is the definition of what the package solves."""

    opf: Opf
    model: Model
    switches: Switches
    detour: Linear

    def schedule(self, values: Array) -> Schedule:
        is_open = self.switches.is_open.value(values) > 0.5
        on_busbar_2 = self.switches.on_busbar_2.value(values) > 0.5
        return tuple(map(self.opf.grid.topology, is_open, on_busbar_2))

    def binaries(self, schedule: Schedule, direction: Array) -> tuple[Array, Array]:
        """The columns of the binaries, and their values under given decisions."""
        is_open, on_busbar_2, is_split = self.opf.grid.schedule_flags(schedule)
        flags = {
            "open": is_open,
            "on_busbar2": on_busbar_2,
            "split": is_split,
            "vid_forward": direction >= 0,
        }
        families = [family for family in self.model.variable_families if family.name in flags]
        columns = np.concatenate([family.positions.ravel() for family in families])
        values = np.concatenate([flags[family.name].ravel() for family in families])
        return columns[columns >= 0], values[columns >= 0].astype(float)


def full(opf: Opf, vids: VidModel = exact_vids, *, connected: bool = True) -> Full:
    """Without `connected`, islands are allowed: a relaxation that solves much faster."""
    model = Model(opf.program, opf.snapshots)
    detour = vids(model, opf)
    is_open, open_gap = line_switching(model, opf)
    is_split, on_busbar_2, coupler_gaps = busbar_splitting(model, opf)
    switches = Switches(is_open, is_split, on_busbar_2)

    angle = (opf.flows + detour) * opf.grid.reactance + opf.shifts
    voltage_law(model, opf, angle + open_gap + coupler_gaps)
    angle_limits(model, opf, angle, is_open)
    if opf.grid.controllable.any():
        branches_on_busbars(model, opf, switches)
        switching_limits(model, opf.grid, switches)
        if connected:
            no_islands(model, opf, switches)
    return Full(opf, model, switches, detour)


def relaxed(opf: Opf) -> Model:
    """Every offset that some action could give, at no price, and each VID's convex hull.

    With switching or splitting everywhere this is the transport model.
    """
    grid = opf.grid
    reach = np.where(grid.controllable, grid.max_breaker_angle, 0.0)
    reach = reach[: grid.branch_count] + reach[grid.branch_count + grid.ends].sum(axis=1)
    may_open = np.broadcast_to(grid.controllable[: grid.branch_count], opf.flow.shape)

    model = Model(opf.program, opf.snapshots)
    angle = (opf.flows + hull_vids(model, opf)) * grid.reactance + opf.shifts
    offset = model.variables(
        "offset", grid.branch_count, -reach, reach, where=(reach > 0) & (opf.flow >= 0)
    )
    voltage_law(model, opf, angle + offset)
    angle_limits(model, opf, angle, Linear.fixed(may_open))
    return model


@dataclass(frozen=True)
class Fixed:
    """The problem that is left once the decisions are made, with the rows that tell about them."""

    model: Model
    detour: Linear
    cycle_rows: list[Array]
    angle_rows: Array
    busbar_rows: Array
    vid_rows: tuple[Array, Array]


def fixed(
    opf: Opf,
    schedule: Schedule,
    direction: Array | None = None,
    susceptance: Array | float = 1.0,
) -> Fixed:
    """With `direction`, VIDs move freely while their flows keep those signs. Else they are set."""
    grid = opf.grid
    branches, bus = grid.branch_count, grid.elements.bus
    is_open, on_busbar_2, is_split = grid.schedule_flags(schedule)
    idle = np.concatenate([opf.flow[is_open], opf.loss[is_open]])
    program = opf.program.narrowed_to_zero(idle[idle >= 0])
    model = Model(
        replace(program, offset=program.offset + grid.rules.cost(schedule)), opf.snapshots
    )

    if direction is None:
        none = np.full(opf.flow.shape, -1)
        detour, from_lo, from_hi = opf.flows * (1 / susceptance - 1), none, none
    else:
        detour, from_lo, from_hi = directed_vids(model, opf, direction)
    angle = offset_angle = (opf.flows + detour) * grid.reactance + opf.shifts
    busbar_rows = np.full(is_split.shape, -1)
    if any(schedule):
        limit = grid.max_breaker_angle
        has_gap = np.hstack([is_open, is_split])
        gap = model.variables("gap", len(limit), -limit, limit, where=has_gap)
        across_couplers = offsets_of_ends(grid, gap.take(branches + bus) * on_busbar_2)
        offset_angle += gap.take(np.arange(branches)) + across_couplers
        power = (opf.injection * on_busbar_2).sum_into(bus, len(grid.buses))
        busbar_rows = model.constrain("busbar2_balance", power, 0.0, 0.0, where=is_split)
    cycle_rows = voltage_law(model, opf, offset_angle)
    angle_rows = angle_limits(model, opf, angle, Linear.fixed(is_open))
    return Fixed(model, detour, cycle_rows, angle_rows, busbar_rows, (from_lo, from_hi))
