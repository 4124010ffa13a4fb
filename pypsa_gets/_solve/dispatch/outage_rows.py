"""The kernel's limits after outages, as rows of the linear program of some decisions."""

import math

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.outages.contingencies import LONG, Playbooks
from pypsa_gets._model.formulations import GridModel
from pypsa_gets._solve.kernel.limits import IslandError, Limit, broken_limits, rows_of
from pypsa_gets._solve.kernel.solver import HourSolver
from pypsa_gets._solve.point import Decisions
from pypsa_gets._solve.solvers.editable import EditableLP, Row


class OutageRows:
    """`rows` has, by snapshot, the LP's row for each limit that has been broken."""

    def __init__(self, lp: EditableLP, model: GridModel, decisions: Decisions) -> None:
        self._lp, self._opf, self._schedule = lp, model.opf, decisions.schedule
        self._playbooks = decisions.playbooks or ({},) * model.opf.snapshots
        self.solver = HourSolver(model.opf, decisions.held)
        self._angles = np.hstack(
            [model.model.columns(f"{kind}_angle") for kind in ("open", "coupler")]
        )
        self._columns = [self.solver.hours.columns(t) for t in range(model.opf.snapshots)]
        self.rows: list[dict[Limit, int]] = [{} for _ in self._columns]

    def add_remembered(self) -> None:
        """The limits that bound in the last solve of each snapshot."""
        known, snapshots = self._opf.memory.limits, self._opf.grid.snapshots
        self.add({t: known[own] for t, own in enumerate(snapshots) if known.get(own)})

    def add_broken(self, values: Array) -> bool:
        """Returns whether there were any."""
        return self.add({t: self.broken(t, values) for t in range(len(self.rows))})

    def broken(self, snapshot: int, values: Array) -> list[Limit]:
        """Leaves the kernel at that snapshot's flows."""
        self._stand_at(snapshot)
        return broken_limits(self.solver.kernel, values[self._columns[snapshot]])

    def add(self, limits: dict[int, list[Limit]]) -> bool:
        rows, places = list[Row](), list[tuple[int, Limit, int]]()
        for snapshot, own in limits.items():
            if new := [limit for limit in dict.fromkeys(own) if limit not in self.rows[snapshot]]:
                self._stand_at(snapshot)
                rows += self._controls(snapshot, {k.case // 2 for k in new if k.case % 2 == LONG})
                places += [(snapshot, limit, len(rows) + k) for k, limit in enumerate(new)]
                rows += self._written(snapshot, new)
        numbers = self._lp.add_rows(rows)
        for snapshot, limit, place in places:
            self.rows[snapshot][limit] = numbers[place]
        return bool(places)

    def _written(self, snapshot: int, limits: list[Limit]) -> list[Row]:
        """On the LP's columns, for the snapshot that the kernel stands at."""
        rows = rows_of(self.solver.kernel, limits)
        updates, flow = self.solver.kernel.updates, self._opf.flow[snapshot]
        column = np.concatenate([np.full(updates.width, -1), self._columns[snapshot]])
        column[: len(flow)] = flow
        column[updates.first_angle :][: updates.depth] = self._angles[
            snapshot, updates.site[: updates.depth]
        ]
        found = [(column[places], weights, bound) for places, weights, bound in rows]
        return [
            Row(own[own >= 0], weights[own >= 0], -math.inf, bound) for own, weights, bound in found
        ]

    def control_columns(self, snapshot: int) -> Array:
        return self._columns[snapshot][len(self.solver.hours.columns(snapshot)) :]

    def playbooks(self, values: Array) -> Playbooks:
        """With the amounts of a solution."""
        return tuple(
            self.solver.remedies(t, playbook, values[self._columns[t]])
            for t, playbook in enumerate(self._playbooks)
        )

    def binding(self, row_duals: Array) -> Array:
        """Rows of snapshot, outage, stage, branch and price. The next solve starts with these."""
        found = []
        for t, rows in enumerate(self.rows):
            own = [limit for limit, row in rows.items() if row_duals[row] < -1e-9]
            self._opf.memory.limits[self._opf.grid.snapshots[t]] = own
            found += [(t, *divmod(k.case, 2), k.branch, -row_duals[rows[k]]) for k in own]
        return np.reshape(found, (-1, 5))

    def _stand_at(self, snapshot: int) -> None:
        if not self.solver.stand_at(snapshot, self._schedule[snapshot], self._playbooks[snapshot]):
            raise IslandError

    def _controls(self, snapshot: int, outages: set[int]) -> list[Row]:
        """Give the LP the columns that the kernel adds for these outages. Returns their rows."""
        hour, branches = self.solver.hour, self._opf.grid.branch_count
        first_column, first_row = len(hour.cost), len(hour.row_lower)
        if not self.solver.give_controls(outages):
            return []
        added = self._lp.add_columns(hour.upper[first_column:])
        columns = self._columns[snapshot] = np.append(self._columns[snapshot], added)
        spans = (
            (row, slice(*hour.row_start[row : row + 2]))
            for row in range(first_row, len(hour.row_lower))
        )
        return [
            Row(
                columns[hour.row_place[own] - branches],
                hour.row_weight[own],
                hour.row_lower[row],
                hour.row_upper[row],
            )
            for row, own in spans
        ]
