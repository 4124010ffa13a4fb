"""The limits after outages that an answer comes near, as rows of the model of its decisions."""

from itertools import chain

import numpy as np

from pypsa_gets._arrays import rank_in_group
from pypsa_gets._model.constraints.curative_controls import controls_of
from pypsa_gets._model.formulations import GridModel
from pypsa_gets._model.lp.linear import Linear
from pypsa_gets._model.opf import Opf
from pypsa_gets._solve.dispatch.outage_rows import OutageRows
from pypsa_gets._solve.gate.outage_check import checkers_of, states_of
from pypsa_gets._solve.kernel.limits import Limit
from pypsa_gets._solve.point import Decisions, Point
from pypsa_gets._solve.solvers.editable import EditableLP

_NEAR = 0.85  # of a limit
_PER_BRANCH = 4  # outages, beside those that bind


def add_outage_limits(built: GridModel, decisions: Decisions, point: Point) -> None:
    """The curative controls move as they do in the answer, and keep the room for that."""
    opf, model = built.opf, built.model
    near = _near_limits(opf, point)
    lp, count = EditableLP(model.program()), len(model.program().cost)
    outages = OutageRows(lp, built, decisions)
    outages.add(near)
    amounts = np.zeros(len(lp.program.cost))
    for t in near:
        for column, (outage, kind, item, sign) in zip(
            outages.control_columns(t), outages.solver.controls_in(t), strict=True
        ):
            moved = {own[:2]: own[2] for own in point.remedy(t, outage).amounts}
            amounts[column] = max(sign * moved.get((kind, item), 0.0), 0.0)
    by_snapshot = [
        [row for row in own.values() if lp.program.row_upper[row] < np.inf] for own in outages.rows
    ]
    is_used = np.arange(max(map(len, by_snapshot))) < np.array([*map(len, by_snapshot)])[:, None]
    rows, constant = np.array([*chain(*by_snapshot)], dtype=int), np.zeros(is_used.shape)
    constant[is_used] = lp.program.matrix[rows] @ amounts - lp.program.row_upper[rows]
    entries = lp.program.matrix[rows][:, :count].tocoo()
    excesses = Linear(np.flatnonzero(is_used)[entries.row], entries.col, entries.data, constant)
    model.constrain("outage_limit", excesses, upper=0.0, where=is_used)

    for control in controls_of(opf, built.offsets):
        most = np.zeros(control.fitted.shape)
        for t, playbook in enumerate(point.playbooks):
            for kind, item, amount in chain(*(remedy.amounts for remedy in playbook.values())):
                if kind == control.kind:
                    most[t, item] = max(most[t, item], control.sign * amount)
        for number, cap in enumerate(control.caps):
            name = f"outage_room_{control.kind}_{'up' if control.sign > 0 else 'down'}_{number}"
            model.constrain(name, cap, lower=most, where=most > 0)


def _near_limits(opf: Opf, point: Point) -> dict[int, list[Limit]]:
    """By snapshot. Each branch and each side of an interface has its few worst outages."""
    grid, interfaces, near = opf.grid, opf.grid.secure_interfaces, {}
    limits, paid = opf.limits(point.values), opf.recourse.overload.value(point.values)
    passed = opf.interfaces.excess.value(point.values) if opf.interfaces else paid[:, :0]
    for t, checker in checkers_of(grid, states_of(opf, point.schedule, point.effect, point.values)):
        playbook = point.playbooks[t] if point.playbooks else {}
        most = interfaces.side_limits[t] if interfaces else np.zeros(0)
        found = checker.findings(
            grid.security.outages,
            grid.outages_in(t),
            _NEAR * limits[t],
            playbook,
            side_limits=np.minimum(most * _NEAR, most / _NEAR) - 1.0,
        )
        sides = found.passed._replace(limit=most[found.passed.side])
        excess = np.abs(found.flow) - found.limit / _NEAR - paid[t, found.branch]
        excess = np.append(excess, sides.beyond(passed[t]))
        index = np.append(found.branch, grid.branch_count + sides.side)
        outage, stage = np.append(found.outage, sides.outage), np.append(found.stage, sides.stage)
        order = np.lexsort((-excess, stage, index))
        rank = rank_in_group(2 * index[order] + stage[order])
        kept = order[(rank < _PER_BRANCH) | (excess[order] > -1e-3)]
        parts = 2 * outage + stage, index, np.append(np.sign(found.flow), np.ones(len(sides.side)))
        # An outage has short-term rows only once a long-term one has given it its controls.
        near[t] = [*map(Limit, *(part[kept].tolist() for part in parts))]
        near[t] += [k._replace(case=k.case + 1) for k in near[t] if k.case % 2 == 0]
    return near
