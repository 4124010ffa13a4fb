"""No islands, and enough branches on each busbar."""

import numpy as np

from pypsa_gets._lp.program import Model
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.topology import Switches, on_second_busbar


def no_islands(model: Model, opf: Opf, switches: Switches) -> None:
    """Each busbar draws one unit of an imagined commodity from its island's reference bus."""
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
