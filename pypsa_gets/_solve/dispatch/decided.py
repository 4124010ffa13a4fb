"""The limits after outages that an answer comes near, as rows of the model of its decisions."""

from functools import partial
from itertools import chain

import numpy as np

from pypsa_gets._arrays import Array, rank_in_group
from pypsa_gets._grid.outages.contingencies import LONG, NO_REMEDY, Playbooks
from pypsa_gets._grid.topology.actions import Action, Schedule
from pypsa_gets._model.constraints.curative_controls import controls_of
from pypsa_gets._model.formulations import GridModel
from pypsa_gets._model.lp.linear import Linear
from pypsa_gets._model.technologies.base import Effect
from pypsa_gets._solve.dispatch.post_outage import Intact, PostOutage
from pypsa_gets._solve.dispatch.screening import Screen
from pypsa_gets._solve.gate.outage_check import Checker, states_of
from pypsa_gets._solve.solvers.editable import summed

_NEAR = 0.85  # of a limit
_PER_BRANCH = 4  # outages, beside those that bind


def add_outage_limits(
    built: GridModel, schedule: Schedule, effect: Effect, values: Array, playbooks: Playbooks
) -> None:
    """The curative controls move as they do in the answer, and keep the room for that."""
    opf, model, grid = built.opf, built.model, built.opf.grid
    security, limits = grid.security, opf.limits(values)
    paid = opf.recourse.overload.value(values)
    angles = np.hstack([model.columns("open_angle"), model.columns("coupler_angle")])
    rows: list[list[tuple[dict[int, float], float]]] = []
    for t, state in enumerate(states_of(opf, schedule, effect, values)):
        playbook = playbooks[t] if playbooks else {}
        found = Checker(grid, t, state).findings(
            security.outages, grid.outages_in(t), _NEAR * limits[t], playbook
        )
        excess = np.abs(found.flow) - found.limit / _NEAR - paid[t, found.branch]
        order = np.lexsort((-excess, found.stage, found.branch))
        rank = rank_in_group(2 * found.branch[order] + found.stage[order])
        screen = Screen(grid, t, state.susceptance)
        rows.append([])
        for k in order[(rank < _PER_BRANCH) | (excess[order] > -1e-3)].tolist():
            outage, stage, branch = int(found.outage[k]), found.stage[k], int(found.branch[k])
            remedy = playbook.get(outage, NO_REMEDY) if stage == LONG else NO_REMEDY
            after = PostOutage(grid, t, screen, state.topology, security.outages[outage], remedy)
            entries, constant = after.row(opf, branch, partial(_angle_column, angles[t]))
            idle = Intact(0 * state.flow, 0 * state.injection, lambda action: 0.0)
            constant += after.state(idle, remedy)[0][branch] if remedy.amounts else 0.0
            sign, rating = (
                np.sign(found.flow[k]),
                security.limits[t, stage, branch] * after.remaining[branch],
            )
            entries = {column: sign * weight for column, weight in entries.items()}
            constant *= sign
            for part, factor in ((opf.recourse.size, rating), (opf.recourse.overload, 1.0)):
                _, columns, weights = part.terms(np.array([t * grid.branch_count + branch]))
                entries |= summed(columns, -factor * weights)
                constant -= factor * part.constant[t, branch]
            rows[-1].append((entries, constant))
    expression, is_used = _table(rows)
    model.constrain("outage_limit", expression, upper=0.0, where=is_used)

    for lever in controls_of(opf, built.offsets):
        most = np.zeros(lever.fitted.shape)
        for t, playbook in enumerate(playbooks):
            for kind, item, amount in chain(*(remedy.amounts for remedy in playbook.values())):
                if kind == lever.kind:
                    most[t, item] = max(most[t, item], lever.sign * amount)
        for number, cap in enumerate(lever.caps):
            name = f"outage_room_{lever.kind}_{'up' if lever.sign > 0 else 'down'}_{number}"
            model.constrain(name, cap, lower=most, where=most > 0)


def _angle_column(by_site: Array, action: Action) -> int:
    return int(by_site[action.site])


def _table(rows: list[list[tuple[dict[int, float], float]]]) -> tuple[Linear, Array]:
    """By snapshot: entries and a constant for each row. Also says which cells hold one."""
    width = max(map(len, rows))
    is_used = np.arange(width) < np.array([len(own) for own in rows])[:, None]
    flat, constant = [row for own in rows for row in own], np.zeros(is_used.shape)
    constant[is_used] = [row[1] for row in flat]
    return Linear(
        np.repeat(np.flatnonzero(is_used), [len(row[0]) for row in flat]),
        np.array([column for row in flat for column in row[0]], dtype=int),
        np.array([weight for row in flat for weight in row[0].values()]),
        constant,
    ), is_used
