"""Actions in a linear program: each is one more column, its angle, and at most one more row.

The angle enters the voltage law of the branch ends that the action moves. An open branch's flow is
bounded to zero, and a split adds the balance of busbar 2.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pypsa_gets._arrays import Array, ranges
from pypsa_gets._grid.topology.actions import UNTOUCHED, Action, Schedule
from pypsa_gets._model.constraints.voltage_law import open_margins
from pypsa_gets._model.formulations import GridModel, bypassed
from pypsa_gets._solve.solvers.editable import EditableLP, Entries, summed


class Breaker(NamedTuple):
    column: int
    row: int = -1


_MOST_CLOSED = 12  # breakers that stay in the program, in case they open again


class Breakers:
    """Starts with every breaker closed."""

    def __init__(self, lp: EditableLP, model: GridModel) -> None:
        self._lp, self._model, self._opf, self._grid = lp, model, model.opf, model.opf.grid
        self.schedule: Schedule = (UNTOUCHED,) * self._opf.snapshots
        self._places: dict[tuple[int, Action], Breaker] = {}
        self._unsaved: list[tuple[int, Action]] = []
        self._limit = self._grid.max_breaker_angle
        self._vanishing = [self._opf.flow, self._opf.loss, *bypassed(model.offsets)]
        self._offsets: list[int] = []

    def place(self, snapshot: int, action: Action) -> Breaker:
        """−1 where the action is not in force."""
        return self._places[snapshot, action] if action in self.schedule[snapshot] else Breaker(-1)

    def angle_column(self, snapshot: int, action: Action) -> int:
        return self._places[snapshot, action].column

    def switch(self, schedule: Schedule) -> None:
        for snapshot, (old, new) in enumerate(zip(self.schedule, schedule, strict=True)):
            if old is not new:
                for action in sorted(old - new):
                    self._set(snapshot, action, False)
                for action in sorted(new - old):
                    self._set(snapshot, action, True)
        self.schedule = schedule

    def revert(self, schedule: Schedule) -> None:
        """Back to the schedule of the saved basis."""
        self.switch(schedule)
        self._release(self._unsaved)
        self._unsaved = []

    def saved(self) -> None:
        """Release the breakers that are closed again, where the new basis survives that."""
        self._unsaved = []
        if len(self._places) > sum(map(len, self.schedule)) + _MOST_CLOSED:
            basic = set(self._lp.basic.tolist())
            self._release(
                [
                    (snapshot, action)
                    for (snapshot, action), (column, row) in self._places.items()
                    if action not in self.schedule[snapshot]
                    and column not in basic
                    and (row < 0 or -1 - row in basic)
                ]
            )

    def relax(self, sites: Sequence[int]) -> None:
        """Give sites of the first snapshot every offset that they could give, and no constraint."""
        grid = self._grid
        self._offsets = self._offsets or [
            self._lp.add_column(self._in_cycles(0, np.array([branch]), np.ones(1)))
            for branch in range(grid.branch_count)
        ]
        is_relaxed = np.zeros(len(grid.sites), dtype=bool)
        is_relaxed[sites] = True
        reach = grid.reach(is_relaxed)
        self._lp.bound_columns(np.array(self._offsets), -reach, reach)
        has_margin = (self._model.angle_rows[0] >= 0) & (np.add(*self._margins)[0] > 0)
        for branch in np.flatnonzero(has_margin).tolist():
            self._widen_angle(0, branch, is_relaxed[branch] or Action(branch) in self.schedule[0])

    def offset_terms(self, snapshot: int, branches: Array) -> tuple[Array, Array, Array]:
        """What a degree of offset on some branches adds: whose each term is, its row and weight."""
        cycles = self._opf.cycles_of[self._grid.layout_of[snapshot]]
        counts = cycles.indptr[branches + 1] - cycles.indptr[branches]
        entries = ranges(cycles.indptr[branches], counts)
        rows = self._model.cycle_rows[snapshot][cycles.indices[entries]]
        return np.repeat(np.arange(len(branches)), counts), rows, cycles.data[entries]

    @cached_property
    def _margins(self) -> tuple[Array, Array]:
        return open_margins(self._opf)

    def _release(self, keys: list[tuple[int, Action]]) -> None:
        places = [self._places.pop(key) for key in keys]
        self._lp.release([p.column for p in places], [p.row for p in places if p.row >= 0])

    def _set(self, snapshot: int, action: Action, on: bool) -> None:
        lp = self._lp
        column, row = self._places.get((snapshot, action)) or self._add(snapshot, action)
        limit = self._limit[action.site] * on
        lp.bound_column(column, -limit, limit)
        if action.members:
            balance = -self._opf.injection.constant[snapshot, list(action.members)].sum()
            lp.bound_row(row, *((balance, balance) if on else (-math.inf, math.inf)))
            return
        for columns in self._vanishing:
            if (own := int(columns[snapshot, action.site])) >= 0:
                low, high = lp.base.lower[own], lp.base.upper[own]
                lp.bound_column(own, *((max(low, 0), min(high, 0)) if on else (low, high)))
        self._widen_angle(snapshot, action.site, on)

    def _widen_angle(self, snapshot: int, branch: int, is_open: bool) -> None:
        if (row := int(self._model.angle_rows[snapshot, branch])) >= 0:
            below, above = (margin[snapshot, branch] * is_open for margin in self._margins)
            base = self._lp.base
            self._lp.bound_row(row, base.row_lower[row] - below, base.row_upper[row] + above)

    def _add(self, snapshot: int, action: Action) -> Breaker:
        elements = self._grid.elements
        moved = np.array(elements.moved_by(action))
        ends = moved[elements.branch[moved] >= 0]
        place = Breaker(
            self._lp.add_column(
                self._in_cycles(snapshot, elements.branch[ends], elements.sign[ends])
            )
        )
        if action.members:
            balance = summed(*self._opf.injection_terms(snapshot, moved)[1:])
            place = Breaker(place.column, *self._lp.add_rows([balance]))
        self._places[snapshot, action] = place
        self._unsaved.append((snapshot, action))
        return place

    def _in_cycles(self, snapshot: int, branches: Array, signs: Array) -> Entries:
        whose, rows, weights = self.offset_terms(snapshot, branches)
        return summed(rows, weights * signs[whose])
