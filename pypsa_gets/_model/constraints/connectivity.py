"""No islands, and enough branches on each busbar."""

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.grid import Grid
from pypsa_gets._model.constraints.topology import Switches, on_second_busbar
from pypsa_gets._model.lp.linear import Linear
from pypsa_gets._model.lp.program import Model
from pypsa_gets._model.opf import Opf


def no_islands(model: Model, opf: Opf, switches: Switches, is_lost: Array | None = None) -> None:
    """Each busbar draws one unit of an imagined commodity from its island's reference bus.

    A branch that `is_lost` carries it only to a busbar that holds nothing else.
    """
    grid = opf.grid
    elements, buses = grid.elements, len(grid.buses)
    most = float(buses + grid.may_split.sum())
    ends = np.flatnonzero(elements.branch >= 0)
    draws = np.ones((opf.snapshots, buses), dtype=bool)
    for snapshot in range(opf.snapshots):
        draws[snapshot, grid.layout(snapshot).references] = False

    carried = model.variables("tie", grid.branch_count, -most, most, where=opf.flow >= 0)
    closed = (1.0 - switches.is_open) * most
    may_open = grid.may_open & (opf.flow >= 0)
    model.between("tie", closed * -1.0, carried, closed, may_open)
    if is_lost is not None:
        passing = _lone_ends(model, grid, switches, is_lost) * most
        model.between("tie_lost", passing * -1.0, carried, passing, is_lost)
    arriving = carried.combine(elements.branch[ends], ends, len(elements), elements.sign[ends])
    model.constrain(
        "tie_bus", arriving.sum_into(elements.bus, buses) - switches.is_split, 1.0, 1.0, where=draws
    )

    may_move = grid.may_move & (elements.branch >= 0)
    second = on_second_busbar(
        model, "tie_end", arriving, -most, most, switches.on_busbar_2, may_move
    )
    drawn = second.sum_into(elements.bus, buses) - switches.is_split
    model.constrain("tie_busbar2", drawn, 0.0, 0.0, where=grid.may_split)


def _lone_ends(model: Model, grid: Grid, switches: Switches, wanted: Array) -> Linear:
    """By branch: at most the number of its ends that have a busbar to themselves."""
    elements, second = grid.elements, switches.on_busbar_2
    ends, counts = np.flatnonzero(elements.branch >= 0), np.diff(elements.first)[elements.bus]
    where = wanted[:, elements.branch] & (elements.branch >= 0) & grid.may_split[elements.bus]
    alone = model.variables("alone", len(elements), 0.0, 1.0, where=where)
    others = second.sum_into(elements.bus, len(grid.buses)).take(elements.bus) - second
    # Alone on busbar 2, no other element is there. Alone on busbar 1, all the others are.
    model.constrain(
        "alone-second", others + (alone + second) * counts, upper=2.0 * counts, where=where
    )
    model.constrain("alone-first", others + (second - alone) * counts, lower=-1.0, where=where)
    return alone.combine(ends, elements.branch[ends], grid.branch_count)


def branches_on_busbars(model: Model, opf: Opf, switches: Switches) -> None:
    """Each busbar of a split substation has at least `min_branches_per_busbar` closed branches."""
    grid = opf.grid
    elements, least = grid.elements, grid.rules.min_branches_per_busbar
    may_split = grid.may_split
    branch = np.maximum(elements.branch, 0)
    counts = (elements.branch >= 0) & may_split[elements.bus] & (opf.flow[:, branch] >= 0)
    for name, there in (("busbar1", 1.0 - switches.on_busbar_2), ("busbar2", switches.on_busbar_2)):
        present = there * counts
        if least > 1:  # one closed branch is needed anyway, or the busbar is an island
            present = model.variables(f"{name}_branch", len(elements), 0.0, 1.0, where=counts)
            model.constrain(f"{name}_branch-there", present - there, upper=0.0, where=counts)
            model.constrain(
                f"{name}_branch-closed",
                present + switches.is_open.take(branch),
                upper=1.0,
                where=counts,
            )
        spare = present.sum_into(elements.bus, len(grid.buses)) - switches.is_split * least
        model.constrain(f"{name}_branches", spare, lower=0.0, where=may_split)
