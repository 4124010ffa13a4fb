"""Line switching and busbar splitting, with binaries. Θ is the widest angle across a breaker.

An open branch, o = 1, carries nothing and takes any angle δ:

    |f| ≤ F·(1 − o)     |δ| ≤ Θ·o

A split substation, s = 1, has elements e on busbar 2, hₑ = 1, which inject pₑ. That busbar balances
by itself, and the branch ends on it see the coupler's angle γ:

    hₑ ≤ s ≤ Σ hₑ     Σ hₑ·pₑ = 0     δ = ±hₑ·γ     |γ| ≤ Θ

PyPSA's bus balance covers the sum of both busbars. The node-breaker model is that of Park, Park and
Gupta, "Co-optimization of network topology and variable impedance devices under dynamic line
ratings".
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.topology.actions import Schedule
from pypsa_gets._grid.topology.patterns import places_in
from pypsa_gets._model.lp.linear import Linear
from pypsa_gets._model.lp.program import Model
from pypsa_gets._model.opf import Opf


@dataclass(frozen=True)
class Switches:
    """The binaries of the topology, by snapshot."""

    is_open: Linear  # by branch
    is_split: Linear  # by bus
    on_busbar_2: Linear  # by element

    @classmethod
    def add(cls, model: Model, grid: Grid) -> "Switches":
        buses, bus = len(grid.buses), grid.elements.bus
        is_open = model.binaries("open", grid.branch_count, where=grid.may_open)
        is_split = model.binaries("split", buses, where=grid.may_split)
        on_busbar_2 = model.binaries("on_busbar2", len(bus), where=grid.may_move)
        stays, moved = is_split.take(bus) - on_busbar_2, on_busbar_2.sum_into(bus, buses)
        model.constrain("moves_if_split", stays, lower=0.0, where=grid.may_move)
        model.constrain("split_if_moved", moved - is_split, lower=0.0, where=grid.may_split)
        allowed_splits(model, grid, is_split, on_busbar_2)
        return cls(is_open, is_split, on_busbar_2)

    def schedule(self, grid: Grid, values: Array) -> Schedule:
        flags = (self.is_open.value(values) > 0.5, self.on_busbar_2.value(values) > 0.5)
        return tuple(map(grid.topology, *flags))

    def under(self, grid: Grid, schedule: Schedule) -> list[tuple[Array, Array]]:
        """Each family's columns, with their values under a schedule."""
        families = (self.is_open, self.on_busbar_2, self.is_split)
        flags = grid.schedule_flags(schedule)
        return [(family.positions, own) for family, own in zip(families, flags, strict=True)]


def allowed_splits(model: Model, grid: Grid, is_split: Linear, on_busbar_2: Linear) -> None:
    """A split is a mixture w of its substation's patterns, and v of the options of their choices:

    Σ w = s        Σ v over a choice = w of its pattern        hₑ = Σ v over the options with e

    So h is a mixture of allowed splits, and where it is binary it is one of them.
    """
    owner, pattern_of, choice_of, members = list[int](), list[int](), list[int](), []
    for bus, splits in grid.patterns.items():
        for pattern in splits.patterns if grid.may_split[bus] else ():
            for choice in pattern:
                for option in choice.options:
                    first = grid.elements.first[bus]
                    members += [(len(choice_of), first + k) for k in places_in(option)]
                    choice_of.append(len(pattern_of))
                pattern_of.append(len(owner))
            owner.append(bus)
    if not owner:
        return
    weight = model.variables("pattern", len(owner), 0.0, 1.0)
    is_limited = np.isin(np.arange(len(grid.buses)), owner)
    chosen = weight.sum_into(np.array(owner), len(grid.buses))
    model.constrain("one_pattern", chosen - is_split, 0.0, 0.0, where=is_limited)

    share = model.variables("option", len(choice_of), 0.0, 1.0)
    taken = share.sum_into(np.array(choice_of), len(pattern_of))
    model.constrain("one_option", taken - weight.take(np.array(pattern_of)), 0.0, 0.0)
    options, elements = np.transpose(members)
    moved = share.combine(options, elements, len(grid.elements))
    where = grid.may_move & is_limited[grid.elements.bus]
    model.constrain("pattern", on_busbar_2 - moved, 0.0, 0.0, where=where)


def line_switching(model: Model, opf: Opf, is_open: Linear, bypassed: Sequence[Array]) -> Linear:
    """Returns each branch's offset. The `bypassed` columns of devices vanish with the flow."""
    grid, closed = opf.grid, 1.0 - is_open
    in_service = grid.may_open & (opf.flow >= 0)
    limit = grid.sites.at_branches(grid.max_breaker_angle)
    angle = model.variables("open_angle", grid.branch_count, -limit, limit, where=in_service)
    model.between("open_angle", is_open * -limit, angle, is_open * limit, in_service)

    def vanishes(name: str, columns: Array, low: Array | float, high: Array) -> None:
        ends = closed * np.minimum(low, 0), closed * np.maximum(high, 0)
        model.between(name, ends[0], Linear.of(columns), ends[1], grid.may_open & (columns >= 0))

    vanishes("open_flow", opf.flow, *opf.ranges.flow)
    vanishes("open_loss", opf.loss, 0.0, opf.ranges.loss)
    for number, columns in enumerate(bypassed):
        vanishes(f"open_device_{number}", columns, *model.bounds(columns))
    return angle


def busbar_splitting(model: Model, opf: Opf, switches: Switches) -> Linear:
    """Returns each branch's offset."""
    grid, elements, second = opf.grid, opf.grid.elements, switches.on_busbar_2
    buses, bus = len(grid.buses), elements.bus
    power = on_second_busbar(
        model, "busbar2_power", opf.injection, *opf.ranges.injection, second, grid.may_move
    )
    model.constrain("busbar2_balance", power.sum_into(bus, buses), 0.0, 0.0, where=grid.may_split)

    widest = grid.sites.at_buses(grid.max_breaker_angle)
    limit, is_end = widest[bus], grid.may_move & (elements.branch >= 0)
    stays = switches.is_split.take(bus) - second
    coupler = model.variables("coupler_angle", buses, -widest, widest, where=grid.may_split)
    seen = model.variables("end_angle", len(bus), -limit, limit, where=is_end)
    model.between("end_angle-second", second * -limit, seen, second * limit, is_end)
    model.between(
        "end_angle-first", stays * -limit, coupler.take(bus) - seen, stays * limit, is_end
    )
    ends = np.flatnonzero(elements.branch >= 0)
    return seen.combine(ends, elements.branch[ends], grid.branch_count, elements.sign[ends])


def on_second_busbar(
    model: Model,
    name: str,
    value: Linear,
    low: Array | float,
    high: Array | float,
    on_busbar_2: Linear,
    where: Array,
) -> Linear:
    """By element: `value` where it is on busbar 2 and 0 elsewhere, for low ≤ value ≤ high."""
    part = model.variables(name, len(where), np.minimum(low, 0), np.maximum(high, 0), where=where)
    on_busbar_1 = 1.0 - on_busbar_2
    model.between(f"{name}-second", on_busbar_2 * low, part, on_busbar_2 * high, where)
    model.between(f"{name}-first", on_busbar_1 * low, value - part, on_busbar_1 * high, where)
    return part
