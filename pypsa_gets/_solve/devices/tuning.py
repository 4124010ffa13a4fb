"""VID settings under outages, by successive linear programming.

A device keeps its reactance through an outage, so the outage rows depend on its setting. With
s = 1 / susceptance, a change Δs adds the offset x·f·Δs to the intact grid and x·f′·Δs to the grid
after an outage. One LP picks the changes within a trust region, and a dispatch finds their cost.
A device with a `capital_cost` that is not built yet brings its binary into that LP.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from pypsa_gets._arrays import Array
from pypsa_gets._grid.outages.changes import remaining
from pypsa_gets._grid.outages.contingencies import LONG, NO_REMEDY, with_remedy
from pypsa_gets._model.lp.program import with_rows
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.technologies.combined import effect_of
from pypsa_gets._model.technologies.vid import VID
from pypsa_gets._solve.dispatch.cheapest import dispatch
from pypsa_gets._solve.dispatch.whole import WholeLP
from pypsa_gets._solve.kernel.limits import Limit, after_outage
from pypsa_gets._solve.point import Decisions, noise
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.solvers.backends import Limits

_FIRST_RADIUS, _LEAST_RADIUS, _SHRINK = 1.0, 0.002, 0.4  # shares of a device's range
_MOST_STEPS = 25
_MOST_PER_OUTAGE = 12  # devices that move after it
_STEP_TRIALS = 100  # what a step counts as
_NODES = 50  # of a step that may build devices


def tune(problem: Problem, budget: Budget) -> None:
    opf, radius = problem.opf, _FIRST_RADIUS
    watched: list[dict[Limit, None]] = [{} for _ in range(opf.snapshots)]
    for number in range(_MOST_STEPS):
        if problem.proven or radius < _LEAST_RADIUS or (number and budget.spent):
            return
        budget.spend(_STEP_TRIALS)
        whole = WholeLP(opf, problem.options, problem.point.decisions(opf), problem.point)
        assert whole.outages is not None
        whole.outages.add({t: list(own) for t, own in enumerate(watched)})
        if not (before := whole.solve_warm()) < math.inf:
            return
        step, cost = _Step(whole, radius), problem.cost
        promised = before - step.solve(opf, budget)
        if not promised > max(noise(cost), problem.options.gap * abs(cost) / 10):
            return
        point = dispatch(opf.with_integers_at(step.values), step.decisions(), problem.options)
        problem.offer(point)
        if cost - problem.cost < 0.3 * promised:
            radius *= _SHRINK
        # The next step should see the limits that spoilt this one.
        for own, rows in zip(watched, whole.outages.rows, strict=True):
            own |= dict.fromkeys(rows)
        for t, outage, stage, branch in point.binding[:, :4].astype(int).tolist() if point else ():
            watched[t] |= {Limit(2 * outage + stage, branch, sign): None for sign in (1.0, -1.0)}


class _Step:
    """Gives a solved LP a column for each Δs."""

    def __init__(self, whole: WholeLP, radius: float) -> None:
        self._whole, self._grid, lp = whole, whole.opf.grid, whole.lp
        self._inverse = 1 / effect_of(whole.decisions.held, whole.opf.flow.shape).susceptance
        low, high = VID.extremes(self._grid)
        self._range = 1 / high, 1 / low
        self._columns: list[tuple[int, int, int, float]] = []  # snapshot, outage or −1, branch, s
        self._entries: list[tuple[Array, Array, Array]] = []
        for snapshot in range(whole.opf.snapshots):
            self._add_snapshot(snapshot)
        _, _, branch, now = np.array(self._columns).reshape(-1, 4).T
        least, most = (end[branch.astype(int)] for end in self._range)
        rows, columns, weights = map(np.concatenate, zip(*self._entries, strict=True))
        added = sparse.csr_array((weights, (rows, columns)), shape=(len(lp.row_duals), len(now)))
        # A step up and a step down for each, so that what gains nothing stays where it is.
        room = np.clip([most - now, now - least], 0, radius * (most - least))
        self._steps = lp.add_columns(room.ravel(), sparse.hstack([added, -added]))
        self._room, self.values = room.ravel(), lp.values

    def solve(self, free: Opf, budget: Budget) -> float:
        """The cost that the step promises. `free` is the OPF with its integers not held."""
        lp, binaries = self._whole.lp, np.full(len(self._steps), -1)
        if VID.key in free.built:
            places = tuple(np.array(self._columns).reshape(-1, 4)[:, [0, 2]].astype(int).T)
            built = np.broadcast_to(free.built[VID.key].positions, free.flow.shape)
            binaries = np.tile(built[places], 2)
        own = np.flatnonzero(binaries >= 0)
        own = own[lp.values[binaries[own]] < 0.5]
        if not len(own):
            cost = lp.solve(primal=True)
            self.values = lp.values
            return cost
        upper, integer = lp.program.upper.copy(), lp.program.integer.copy()
        upper[binaries[own]], integer[binaries[own]] = free.program.upper[binaries[own]], True
        rows = ({self._steps[k]: 1.0, binaries[k]: -self._room[k]} for k in own.tolist())
        program = with_rows(replace(lp.program, upper=upper, integer=integer), rows, -np.inf, 0.0)
        options = self._whole.options
        found = options.solver.solve(program, Limits(options.gap, budget.part(0.3), _NODES))
        if found.values is None:
            return math.inf
        self.values = found.values
        self.values[self._steps[own]] *= found.values[binaries[own]].round()
        return found.objective

    def decisions(self) -> Decisions:
        before, inverse = self._whole.decisions, self._inverse.copy()
        up, down = self.values[self._steps].reshape(2, -1)
        after: dict[tuple[int, int], list[tuple[int, float]]] = {}
        for (snapshot, outage, branch, now), change in zip(self._columns, up - down, strict=True):
            new = min(max(now + float(change), self._range[0][branch]), self._range[1][branch])
            if outage < 0:
                inverse[snapshot, branch] = new
            elif abs(new - inverse[snapshot, branch]) > 1e-7:
                after.setdefault((snapshot, outage), []).append((branch, float(1 / new)))
        playbooks = tuple(map(before.playbook, range(len(inverse))))
        for snapshot, outage in sorted({column[:2] for column in self._columns if column[1] >= 0}):
            remedy = playbooks[snapshot].get(outage, NO_REMEDY)
            remedy = remedy._replace(susceptances=tuple(after.get((snapshot, outage), ())))
            playbooks = with_remedy(playbooks, snapshot, outage, remedy)
        held = np.clip(1 / inverse, *VID.extremes(self._grid))
        return Decisions(before.schedule, None, {VID.key: held}, playbooks)

    def _add_snapshot(self, snapshot: int) -> None:
        whole, grid, opf, outages = self._whole, self._grid, self._whole.opf, self._whole.outages
        assert outages is not None
        fitted, first = np.flatnonzero(opf.directed[snapshot]), len(self._columns)
        self._columns += [(snapshot, -1, b, self._inverse[snapshot, b]) for b in fitted.tolist()]
        own = first + np.arange(len(fitted))
        before = (grid.reactance * opf.flow_values(whole.lp.values)[snapshot])[fitted]
        cycles = opf.cycles_of[grid.layout_of[snapshot]][fitted].tocoo()
        rows = whole.model.cycle_rows[snapshot][cycles.col]
        self._entries.append((rows, own[cycles.row], cycles.data * before[cycles.row]))
        rows = whole.model.angle_rows[snapshot, fitted]
        self._entries.append((rows[rows >= 0], own[rows >= 0], before[rows >= 0]))

        outages.broken(snapshot, whole.lp.values)
        cases: dict[int, list[Limit]] = {}
        for limit in outages.rows[snapshot]:
            cases.setdefault(limit.case, []).append(limit)
        for case, limits in cases.items():
            outage, stage = divmod(case, 2)
            flow, effect = after_outage(outages.solver.kernel, limits)
            angle = grid.reactance * flow / remaining(grid, grid.security.outages[outage])
            effect, rows = effect[:, fitted], np.array([outages.rows[snapshot][k] for k in limits])
            after = effect * angle[fitted]
            if stage == LONG and grid.security.curative and grid.security.curative.devices:
                moved = self._move_after(
                    snapshot, outage, fitted, np.abs(whole.lp.row_duals[rows] @ after)
                )
                self._add(
                    rows, len(self._columns) - len(moved) + np.arange(len(moved)), after[:, moved]
                )
                after[:, moved] = 0.0
            self._add(rows, own, after - effect * before)

    def _move_after(self, snapshot: int, outage: int, fitted: Array, worth: Array) -> Array:
        """Give columns to the devices that move already, and to those that would help most."""
        settings = dict(
            self._whole.decisions.playbook(snapshot).get(outage, NO_REMEDY).susceptances
        )
        worth = worth * (self._range[1] - self._range[0])[fitted]
        worth[np.isin(fitted, list(settings))] = np.inf
        count = min(max(_MOST_PER_OUTAGE, len(settings)), (worth > 1e-6).sum())
        moved = np.argsort(-worth, kind="stable")[:count]
        for branch in fitted[moved].tolist():
            now = 1 / settings[branch] if branch in settings else self._inverse[snapshot, branch]
            self._columns.append((snapshot, outage, branch, now))
        return moved

    def _add(self, rows: Array, columns: Array, weights: Array) -> None:
        row, column = np.nonzero(np.abs(weights) > 1e-4)
        self._entries.append((rows[row], columns[column], weights[row, column]))
