"""VID settings under outages, by successive linear programming.

A device keeps its reactance through an outage, so the outage rows depend on its setting. With
s = 1 / susceptance, a change Δs adds the offset x·f·Δs to the intact grid and x·f′·Δs to the grid
after an outage. One LP picks the changes within a trust region, and a second finds their true cost.
"""

import numpy as np
from scipy import sparse

from pypsa_gets._arrays import Array
from pypsa_gets._grid.outages.contingencies import LONG, NO_REMEDY, with_remedy
from pypsa_gets._model.technologies.combined import effect_of
from pypsa_gets._model.technologies.vid import VID
from pypsa_gets._solve.dispatch.outage_rows import Limit
from pypsa_gets._solve.dispatch.switched import SwitchedLP
from pypsa_gets._solve.point import Decisions, noise
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.solvers.editable import EditableLP

_FIRST_RADIUS, _LEAST_RADIUS, _SHRINK = 1.0, 0.002, 0.4  # shares of a device's range
_MOST_STEPS = 25
_MOST_PER_OUTAGE = 12  # devices that move after it
_STEP_TRIALS = 10  # a step takes as long as this many trial LPs


def tune(problem: Problem, budget: Budget) -> None:
    radius = _FIRST_RADIUS
    for number in range(_MOST_STEPS):
        if (
            problem.proven
            or radius < _LEAST_RADIUS
            or (number and budget.seconds <= 0)
            or not (lp := problem.warm())
        ):
            return
        budget.spend(_STEP_TRIALS)
        step = _Step(lp, radius)
        promised, cost = lp.cost - step.cost, problem.cost
        if not promised > max(noise(cost), problem.options.gap * abs(cost) / 10):
            return
        trial = SwitchedLP(lp.opf, lp.options, decisions := step.decisions(), problem.point)
        if trial.move_to(decisions):
            problem.adopt(trial)
        if cost - problem.cost < 0.3 * promised:
            radius *= _SHRINK
        if problem.cost == cost and lp.outages and trial.outages:
            for own, tried in zip(lp.outages.snapshots, trial.outages.snapshots, strict=True):
                own.include(tried.rows)
            lp.move_to(lp.decisions)


class _Step:
    """The LP with a column for each Δs."""

    def __init__(self, lp: SwitchedLP, radius: float) -> None:
        self._lp, self._radius, grid = lp, radius, lp.grid
        self._inverse = 1 / effect_of(lp.held, lp.opf.flow.shape).susceptance
        low, high = VID.extremes(grid)
        self._range = 1 / high, 1 / low
        self._columns: list[tuple[int, int, int, float]] = []  # snapshot, outage or −1, branch, s
        self._entries: list[tuple[Array, Array, Array]] = []
        for snapshot in range(lp.opf.snapshots):
            self._add_snapshot(snapshot)
        base, (_, _, branch, now) = lp.lp.program(), np.array(self._columns).reshape(-1, 4).T
        least, most = (end[branch.astype(int)] for end in self._range)
        reach = radius * (most - least)
        rows, columns, weights = map(np.concatenate, zip(*self._entries, strict=True))
        added = sparse.csr_array((weights, (rows, columns)), shape=(lp.lp.row_count, len(now)))
        # A step up and a step down for each, so that what gains nothing stays where it is.
        self._step = EditableLP(
            base.with_columns(
                sparse.hstack([added, -added]),
                np.concatenate(
                    [np.minimum(most - now, reach), np.minimum(now - least, reach)]
                ).clip(0),
            )
        )
        self._step.start_from(lp.lp)
        self.cost = self._step.solve(primal=True) + grid.rules.cost(lp.schedule)

    def decisions(self) -> Decisions:
        lp, inverse = self._lp, self._inverse.copy()
        up, down = self._step.solution()[lp.lp.column_count :].reshape(2, -1)
        after: dict[tuple[int, int], list[tuple[int, float]]] = {}
        for (snapshot, outage, branch, now), change in zip(self._columns, up - down, strict=True):
            new = float(np.clip(now + change, *(end[branch] for end in self._range)))
            if outage < 0:
                inverse[snapshot, branch] = new
            elif abs(new - inverse[snapshot, branch]) > 1e-7:
                after.setdefault((snapshot, outage), []).append((branch, 1 / new))
        playbooks = lp.playbooks
        for snapshot, outage in {column[:2] for column in self._columns if column[1] >= 0}:
            remedy = playbooks[snapshot].get(outage, NO_REMEDY)
            remedy = remedy._replace(susceptances=tuple(after.get((snapshot, outage), ())))
            playbooks = with_remedy(playbooks, snapshot, outage, remedy)
        held = np.clip(1 / inverse, *VID.extremes(lp.grid))
        return Decisions(lp.schedule, None, {VID.key: held}, playbooks)

    def _add_snapshot(self, snapshot: int) -> None:
        lp, grid = self._lp, self._lp.grid
        rows, solved = lp.secured(snapshot)
        fitted, first = np.flatnonzero(lp.opf.directed[snapshot]), len(self._columns)
        self._columns += [(snapshot, -1, b, self._inverse[snapshot, b]) for b in fitted.tolist()]
        own, before = first + np.arange(len(fitted)), (grid.reactance * solved.intact.flow)[fitted]
        whose, cycles, weights = lp.breakers.offset_terms(snapshot, fitted)
        self._entries.append((cycles, own[whose], weights * before[whose]))
        angle_rows = lp.model.angle_rows[snapshot, fitted]
        self._entries.append(
            (angle_rows[angle_rows >= 0], own[angle_rows >= 0], before[angle_rows >= 0])
        )
        prices, cases = rows.prices(lp.lp.row_duals), dict[tuple[int, int], list[Limit]]()
        for limit in rows.rows:
            cases.setdefault(limit[:2], []).append(limit)
        for (outage, stage), limits in cases.items():
            post_outage = rows.post_outage(outage, stage)
            flow = post_outage.state(solved.intact, rows.remedy(outage, stage, solved.values))[0]
            effect = post_outage.factors.rows(np.array([limit.branch for limit in limits]))[
                :, fitted
            ]
            effect *= np.array([[limit.sign] for limit in limits])
            after = effect * (grid.reactance * flow / post_outage.remaining)[fitted]
            numbers, moved = (
                np.array([rows.rows[limit] for limit in limits]),
                np.zeros(0, dtype=int),
            )
            if stage == LONG and grid.security.curative and grid.security.curative.devices:
                worth = np.abs(np.array([prices.get(limit, 0.0) for limit in limits]) @ after)
                moved = self._move_after(
                    snapshot, outage, fitted, worth, dict(post_outage.remedy.susceptances)
                )
                self._add(
                    numbers,
                    len(self._columns) - len(moved) + np.arange(len(moved)),
                    after[:, moved],
                )
                after[:, moved] = 0.0
            self._add(numbers, own, after - effect * before)

    def _move_after(
        self, snapshot: int, outage: int, fitted: Array, worth: Array, settings: dict[int, float]
    ) -> Array:
        """Give columns to the devices that move already, and to those that would help most."""
        worth = np.where(
            np.isin(fitted, list(settings)), np.inf, worth * np.subtract(*self._range[::-1])[fitted]
        )
        moved = np.argsort(-worth, kind="stable")[
            : min(max(_MOST_PER_OUTAGE, len(settings)), (worth > 1e-6).sum())
        ]
        for branch in fitted[moved].tolist():
            now = 1 / settings[branch] if branch in settings else self._inverse[snapshot, branch]
            self._columns.append((snapshot, outage, branch, now))
        return moved

    def _add(self, rows: Array, columns: Array, weights: Array) -> None:
        row, column = np.nonzero(np.abs(weights) > 1e-4)
        self._entries.append((rows[row], columns[column], weights[row, column]))
