"""The three problems built on a block: the full one, its relaxation, and fixed decisions."""

from dataclasses import dataclass, replace

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.rules import Schedule
from pypsa_gets._model.block import Block
from pypsa_gets._model.connectivity import Switches, branches_on_busbars, no_islands
from pypsa_gets._model.linear import Linear
from pypsa_gets._model.program import Model
from pypsa_gets._model.scheduling import switching_limits
from pypsa_gets._model.splitting import busbar_splitting, offsets_of_ends
from pypsa_gets._model.switching import line_switching
from pypsa_gets._model.vid import VidModel, directed_vids, exact_vids, hull_vids
from pypsa_gets._model.voltage_law import angle_limits, voltage_law


@dataclass(frozen=True)
class Full:
    """The mixed-integer problem, which is the definition of what the package solves."""

    block: Block
    model: Model
    switches: Switches
    detour: Linear

    def schedule(self, values: Array) -> Schedule:
        is_open = self.switches.is_open.value(values) > 0.5
        on_busbar_2 = self.switches.on_busbar_2.value(values) > 0.5
        return tuple(map(self.block.grid.topology, is_open, on_busbar_2))

    def binaries(self, schedule: Schedule, direction: Array) -> tuple[Array, Array]:
        """The columns of the binaries, and their values under given decisions."""
        is_open, on_busbar_2, is_split = self.block.grid.schedule_flags(schedule)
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


def full(block: Block, vids: VidModel = exact_vids, *, connected: bool = True) -> Full:
    """Without `connected`, islands are allowed: a relaxation that solves much faster."""
    model = Model(block.program, block.snapshots)
    detour = vids(model, block)
    is_open, open_gap = line_switching(model, block)
    is_split, on_busbar_2, coupler_gaps = busbar_splitting(model, block)
    switches = Switches(is_open, is_split, on_busbar_2)

    angle = (block.flows + detour) * block.grid.reactance + block.shifts
    voltage_law(model, block, angle + open_gap + coupler_gaps)
    angle_limits(model, block, angle, is_open)
    if block.grid.controllable.any():
        branches_on_busbars(model, block, switches)
        switching_limits(model, block.grid, switches)
        if connected:
            no_islands(model, block, switches)
    return Full(block, model, switches, detour)


def relaxed(block: Block) -> Model:
    """Every offset that some action could give, at no price, and each VID's convex hull.

    With switching or splitting everywhere this is the transport model.
    """
    grid = block.grid
    reach = np.where(grid.controllable, grid.gap_limit, 0.0)
    reach = reach[: grid.branch_count] + reach[grid.branch_count + grid.ends].sum(axis=1)
    may_open = np.broadcast_to(grid.controllable[: grid.branch_count], block.flow.shape)

    model = Model(block.program, block.snapshots)
    angle = (block.flows + hull_vids(model, block)) * grid.reactance + block.shifts
    offset = model.variables(
        "offset", grid.branch_count, -reach, reach, where=(reach > 0) & (block.flow >= 0)
    )
    voltage_law(model, block, angle + offset)
    angle_limits(model, block, angle, Linear.fixed(may_open))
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
    block: Block,
    schedule: Schedule,
    direction: Array | None = None,
    susceptance: Array | float = 1.0,
) -> Fixed:
    """With `direction`, VIDs move freely while their flows keep those signs. Else they are set."""
    grid = block.grid
    branches, bus = grid.branch_count, grid.elements.bus
    is_open, on_busbar_2, is_split = grid.schedule_flags(schedule)
    idle = np.concatenate([block.flow[is_open], block.loss[is_open]])
    program = block.program.narrowed_to_zero(idle[idle >= 0])
    model = Model(
        replace(program, offset=program.offset + grid.rules.cost(schedule)), block.snapshots
    )

    if direction is None:
        none = np.full(block.flow.shape, -1)
        detour, from_lo, from_hi = block.flows * (1 / susceptance - 1), none, none
    else:
        detour, from_lo, from_hi = directed_vids(model, block, direction)
    angle = offset_angle = (block.flows + detour) * grid.reactance + block.shifts
    busbar_rows = np.full(is_split.shape, -1)
    if any(schedule):
        limit = grid.gap_limit
        has_gap = np.hstack([is_open, is_split])
        gap = model.variables("gap", len(limit), -limit, limit, where=has_gap)
        across_couplers = offsets_of_ends(grid, gap.take(branches + bus) * on_busbar_2)
        offset_angle += gap.take(np.arange(branches)) + across_couplers
        power = (block.injection * on_busbar_2).sum_into(bus, len(grid.buses))
        busbar_rows = model.constrain("busbar2_balance", power, 0.0, 0.0, where=is_split)
    cycle_rows = voltage_law(model, block, offset_angle)
    angle_rows = angle_limits(model, block, angle, Linear.fixed(is_open))
    return Fixed(model, detour, cycle_rows, angle_rows, busbar_rows, (from_lo, from_hi))
