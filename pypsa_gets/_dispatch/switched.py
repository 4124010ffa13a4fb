"""One persistent HiGHS instance, in which an action is one more column and at most one more row."""

import math
from bisect import bisect_left
from dataclasses import dataclass

import highspy
import numpy as np

from pypsa_gets._arrays import Array, lookup, ranges
from pypsa_gets._dispatch.point import Options, Point, dispatch, noise
from pypsa_gets._grid.rules import UNTOUCHED, Action, Schedule
from pypsa_gets._lp.backends import load_highs
from pypsa_gets._lp.basis import Basis
from pypsa_gets._lp.secants import Secants
from pypsa_gets._model import formulations
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.voltage_law import open_margins
from pypsa_gets._technologies.vid import directed_bounds, susceptance_of

_MOST_PIECES = 32
_MOST_DORMANT = 40
_DUAL, _PRIMAL = 1, 4
_HIGHS_OPTIONS = {
    # Steepest-edge weights are recomputed whenever the basis is set, which does not pay.
    "simplex_dual_edge_weight_strategy": 1,
}
_Key = tuple[int, Action]  # snapshot, action


@dataclass
class _Breaker:
    column: int
    row: int = -1


class SwitchedLP:
    """An OPF's LP under changing decisions. PyPSA's own integers are held as in `near`.

    `attempt` tries a schedule; `keep` or `revert` must follow it. `loosens` prepares for `loosen`.
    """

    def __init__(self, opf: Opf, options: Options, near: Point, loosens: bool = False) -> None:
        opf = opf.with_integers_at(near.values)
        self.opf, self.grid, self.options = opf, opf.grid, options
        self.schedule: Schedule = (UNTOUCHED,) * opf.snapshots
        self.direction = np.zeros(opf.flow.shape, dtype=int)
        self._fixed = formulations.fixed(
            opf, self.schedule, self.direction if self.grid.has_vids else None
        )
        program = self._fixed.model.program()
        self.is_exact = not program.quadratic.any()
        self.is_certain = True  # whether the last attempt ended without numerical trouble
        self.floor = -math.inf  # a cost below which nothing is worth finding
        self.error = 0.0  # by which `cost` may exceed the true one
        if program.quadratic.any():
            secants = Secants(program)
            points = secants.evenly(near.values, options.gap * abs(near.cost) / 4, _MOST_PIECES)
            program, self.error = secants.program(points), secants.error(points)
        self._program = program
        self._highs = load_highs(program, _HIGHS_OPTIONS)
        self._highs.changeObjectiveOffset(0.0)
        self._rows, self._columns = program.matrix.shape
        self._cycles = [cycles.T.tocsr() for cycles in opf.cycles]  # branches × cycles
        injection = opf.injection
        self._terms = np.argsort(injection.cells, kind="stable")
        self._first_term = np.searchsorted(
            injection.cells[self._terms], np.arange(injection.constant.size + 1)
        )
        self._limit = self.grid.max_breaker_angle
        self._margins = open_margins(opf)
        self._loose_columns = self._add_offsets() if loosens else np.zeros(0, dtype=np.int32)
        self._breakers: dict[_Key, _Breaker] = {}
        self._added: list[_Key] = []
        self._tried = self.schedule
        self._basis: highspy.HighsBasis | None = None
        self.cost = self._tried_cost = math.inf
        self.values = self.row_duals = self.column_duals = self.injections = np.zeros(0)

    def attempt(self, schedule: Schedule, cutoff: float = math.inf) -> float:
        """The cost of a schedule, or infinity if it is infeasible or not below the cut-off."""
        self._switch(self.schedule, schedule)
        self._tried = schedule
        fixed_cost = self._program.offset + self.grid.rules.cost(schedule)
        self._highs.setOptionValue("objective_bound", cutoff - fixed_cost)
        self._highs.run()
        kinds = highspy.HighsModelStatus
        if (
            self._highs.getModelStatus()
            not in (kinds.kOptimal, kinds.kInfeasible, kinds.kObjectiveBound)
            and cutoff == math.inf
        ):
            self._highs.clearSolver()  # numerical trouble, which a cold start mostly cures
            self._highs.run()
        status = self._highs.getModelStatus()
        self.is_certain = status in (kinds.kOptimal, kinds.kInfeasible, kinds.kObjectiveBound)
        cost = (
            self._highs.getObjectiveValue() + fixed_cost if status == kinds.kOptimal else math.inf
        )
        self._tried_cost = cost if cost < cutoff else math.inf
        return float(self._tried_cost)

    def keep(self) -> None:
        self.schedule, self.cost, self._added = self._tried, self._tried_cost, []
        solution = self._highs.getSolution()
        self.values, self.column_duals = np.array(solution.col_value), np.array(solution.col_dual)
        self.row_duals = np.array(solution.row_dual)
        self.injections = self.opf.injection.value(self.values)
        if len(self._breakers) > sum(map(len, self.schedule)) + _MOST_DORMANT:
            self._remove_dormant()
        self._basis = self._highs.getBasis()

    def revert(self) -> None:
        self._switch(self._tried, self.schedule)
        added = [self._breakers.pop(key) for key in self._added]
        self._delete([breaker.column for breaker in added], [b.row for b in added if b.row >= 0])
        self._tried, self._added = self.schedule, []
        if self._basis is None:
            self._highs.clearSolver()
        else:
            self._highs.setBasis(self._basis)

    def cost_of(self, schedule: Schedule, cutoff: float = math.inf) -> float:
        cost = self.attempt(schedule, cutoff)
        self.revert()
        return cost

    def move_to(
        self, schedule: Schedule, direction: Array | None = None, cutoff: float = math.inf
    ) -> bool:
        """Change the decisions, unless that is infeasible or no cheaper than the cut-off."""
        before = self.direction
        self._direct(before if direction is None else direction)
        if self.attempt(schedule, cutoff) < math.inf:
            self.keep()
            return True
        self._direct(before)
        self.revert()
        return False

    def loosen(self, sites: list[int]) -> None:
        """Give sites of the first snapshot every offset that they could give, and no constraint."""
        grid, branches = self.grid, self.grid.branch_count
        gaps = np.zeros(len(self._limit))
        gaps[sites] = self._limit[sites]
        reach = gaps[:branches] + gaps[branches + grid.ends].sum(axis=1)
        self._highs.changeColsBounds(branches, self._loose_columns, -reach, reach)
        below, above = (margin[0] for margin in self._margins)
        for branch in np.flatnonzero(
            (self._fixed.angle_rows[0] >= 0) & (below + above > 0)
        ).tolist():
            self._widen_angle(0, branch, gaps[branch] > 0 or Action(branch) in self.schedule[0])

    def turn(self, direction: Array) -> bool:
        """Turn round VIDs whose flow is zero."""
        self._highs.setOptionValue("simplex_strategy", _PRIMAL)  # since the basis stays feasible
        moved = self.move_to(self.schedule, direction)
        self._highs.setOptionValue("simplex_strategy", _DUAL)
        return moved

    @property
    def pressed(self) -> Array:
        """By snapshot and branch: whether a VID's range costs something."""
        from_lo, from_hi = (np.abs(lookup(self.row_duals, rows)) for rows in self._fixed.vid_rows)
        return np.asarray(from_lo + from_hi > 1e-9)

    def is_at(self, point: Point) -> bool:
        """Whether the LP stands at a point's topology and cost."""
        slack = noise(point.cost)
        return (
            self.schedule == point.schedule
            and -slack <= self.cost - point.cost <= self.error + slack
            and self.direction.any() == (point.susceptance != 1).any()
        )

    @property
    def flows(self) -> Array:
        return self.opf.flow_values(self.values)

    @property
    def susceptance(self) -> Array:
        return susceptance_of(self.grid, self.flows, self._fixed.detour.value(self.values))

    def offset_values(self, snapshot: int) -> Array:
        """By branch: what one more degree of offset would save."""
        cycles = self._cycles[self.grid.layout_of[snapshot]]
        return np.asarray(cycles @ self.row_duals[self._fixed.cycle_rows[snapshot]])

    def breaker(self, snapshot: int, action: Action) -> tuple[float, float]:
        """The angle across an open breaker, and the cost of one MW through it."""
        breaker = self._breakers[snapshot, action]
        flow = self.opf.flow[snapshot, action.site] if not action.members else -1
        dual = (
            self.row_duals[breaker.row] if action.members else self.column_duals[flow] * (flow >= 0)
        )
        return self.values[breaker.column], dual

    def breaker_place(self, snapshot: int, action: Action) -> tuple[int, int]:
        """The column of a split's gap and the row of its balance; −1 where it is not in force."""
        if action not in self.schedule[snapshot]:
            return -1, -1
        breaker = self._breakers[snapshot, action]
        return breaker.column, breaker.row

    def basis(self) -> Basis:
        return Basis(self._highs, self.values, np.concatenate([self.column_duals, self.row_duals]))

    def snapshots_of(self, basis: Basis) -> Array:
        """The snapshot of each basic variable, through the rows that it shares with the OPF's."""
        entries = basis.matrix.tocoo()
        when = np.full(entries.shape[1], -1)
        when[: len(self.opf.snapshot_of)] = self.opf.snapshot_of
        by_row = np.full(entries.shape[0], -1)
        np.maximum.at(by_row, entries.row, when[entries.col])
        ours = entries.col >= len(self.opf.snapshot_of)
        when[entries.col[ours]] = by_row[entries.row[ours]]
        return when[basis.basic]

    def write_offsets(self, snapshot: int, branches: Array, table: Array) -> None:
        """Fill a table's first rows with what a degree of offset on each branch adds to ours."""
        cycles, rows = self._cycles[self.grid.layout_of[snapshot]], self._fixed.cycle_rows[snapshot]
        counts = np.diff(cycles.indptr)[branches]
        entries = ranges(cycles.indptr[branches], counts)
        case = np.repeat(np.arange(len(branches)), counts)
        table[case, rows[cycles.indices[entries]]] = cycles.data[entries]

    def injection_terms(self, snapshot: int, elements: Array) -> tuple[Array, Array, Array]:
        """Each term of some elements' injections: whose it is, its column and its weight."""
        cells = snapshot * len(self.grid.elements) + elements
        counts = self._first_term[cells + 1] - self._first_term[cells]
        terms, injection = (
            self._terms[ranges(self._first_term[cells], counts)],
            self.opf.injection,
        )
        return (
            np.repeat(np.arange(len(cells)), counts),
            injection.columns[terms],
            injection.weights[terms],
        )

    def point(self) -> Point | None:
        """The present decisions at their true cost."""
        if not self.is_exact:
            return dispatch(
                self.opf,
                self.schedule,
                self.options,
                self.direction if self.direction.any() else None,
            )
        rows, columns = self.opf.program.matrix.shape
        busbar_duals = np.zeros(self.opf.balance.shape)
        for snapshot, topology in enumerate(self.schedule):
            for action in topology:
                if action.members:
                    busbar_duals[snapshot, action.site - self.grid.branch_count] = self.breaker(
                        snapshot, action
                    )[1]
        return Point(
            self.schedule,
            self.susceptance,
            self.values[:columns],
            self.cost,
            self.row_duals[:rows],
            self.column_duals[:columns],
            busbar_duals,
        )

    def _direct(self, direction: Array) -> None:
        changed = (
            self.opf.has_vid & (direction != self.direction)
            if direction is not self.direction
            else None
        )
        self.direction = direction
        if changed is None or not changed.any():
            return
        positions = (self._fixed.model.columns("vid_detour"), *self._fixed.vid_rows)
        setters = (
            self._highs.changeColsBounds,
            self._highs.changeRowsBounds,
            self._highs.changeRowsBounds,
        )
        for setter, where, (low, high) in zip(
            setters, positions, directed_bounds(self.opf, direction), strict=True
        ):
            setter(int(changed.sum()), where[changed], low[changed], high[changed])

    def _switch(self, before: Schedule, after: Schedule) -> None:
        for snapshot, (old, new) in enumerate(zip(before, after, strict=True)):
            if old is not new:
                for action in sorted(old - new):
                    self._set(snapshot, action, False)
                for action in sorted(new - old):
                    self._set(snapshot, action, True)

    def _set(self, snapshot: int, action: Action, on: bool) -> None:
        breaker = self._breakers.get((snapshot, action)) or self._add(snapshot, action)
        limit = self._limit[action.site] * on
        self._highs.changeColBounds(breaker.column, -limit, limit)
        if breaker.row >= 0:
            first = snapshot, list(action.members)
            balance = -self.opf.injection.constant[first].sum()
            self._highs.changeRowBounds(
                breaker.row, *((balance, balance) if on else (-math.inf, math.inf))
            )
        if action.site >= self.grid.branch_count:
            return
        at = snapshot, action.site
        for column in (self.opf.flow[at], self.opf.loss[at]):
            if column >= 0:
                low, high = self._program.lower[column], self._program.upper[column]
                self._highs.changeColBounds(
                    column, *((max(low, 0), min(high, 0)) if on else (low, high))
                )
        self._widen_angle(*at, on)

    def _widen_angle(self, snapshot: int, branch: int, is_open: bool) -> None:
        if (row := self._fixed.angle_rows[snapshot, branch]) >= 0:
            below, above = (margin[snapshot, branch] * is_open for margin in self._margins)
            low, high = self._program.row_lower[row], self._program.row_upper[row]
            self._highs.changeRowBounds(row, low - below, high + above)

    def _add(self, snapshot: int, action: Action) -> _Breaker:
        elements = self.grid.elements
        breaker = self._breakers[snapshot, action] = _Breaker(self._columns)
        self._added.append((snapshot, action))
        ends = [(elements.branch[e], elements.sign[e]) for e in action.members]
        self._add_gap(
            snapshot, [end for end in ends if end[0] >= 0] or [(action.site, 1.0)] * (not ends)
        )
        if action.members:
            entries: dict[int, float] = {}
            _accumulate(entries, *self.injection_terms(snapshot, np.array(action.members))[1:])
            self._highs.addRow(-math.inf, math.inf, *_sparse(entries))
            breaker.row = self._rows
            self._rows += 1
        return breaker

    def _add_gap(self, snapshot: int, ends: list[tuple[int, float]]) -> None:
        """Add the column, held at 0, of an angle that enters some branches with the given signs."""
        cycles, rows = self._cycles[self.grid.layout_of[snapshot]], self._fixed.cycle_rows[snapshot]
        entries: dict[int, float] = {}
        for branch, sign in ends:
            own = slice(cycles.indptr[branch], cycles.indptr[branch + 1])
            _accumulate(entries, rows[cycles.indices[own]], sign * cycles.data[own])
        self._highs.addCol(0.0, 0.0, 0.0, *_sparse(entries))
        self._columns += 1

    def _add_offsets(self) -> Array:
        for branch in range(self.grid.branch_count):
            self._add_gap(0, [(branch, 1.0)])
        return np.arange(self._columns - self.grid.branch_count, self._columns, dtype=np.int32)

    def _delete(self, columns: list[int], rows: list[int]) -> None:
        if columns:
            self._highs.deleteCols(len(columns), np.array(sorted(columns), dtype=np.int32))
        if rows:
            self._highs.deleteRows(len(rows), np.array(sorted(rows), dtype=np.int32))
        self._columns -= len(columns)
        self._rows -= len(rows)

    def _remove_dormant(self) -> None:
        """Delete the breakers that are closed again, where the basis survives that."""
        basic = set(self._highs.getBasicVariables()[1].tolist())  # rows count from −1 downwards
        removed = [
            self._breakers.pop(key)
            for key, breaker in list(self._breakers.items())
            if key[1] not in self.schedule[key[0]]
            and breaker.column not in basic
            and (breaker.row < 0 or -1 - breaker.row in basic)
        ]
        columns = sorted(breaker.column for breaker in removed)
        rows = sorted(breaker.row for breaker in removed if breaker.row >= 0)
        self._delete(columns, rows)
        self.values, self.column_duals = (
            np.delete(self.values, columns),
            np.delete(self.column_duals, columns),
        )
        self.row_duals = np.delete(self.row_duals, rows)
        for breaker in self._breakers.values():
            breaker.column -= bisect_left(columns, breaker.column)
            breaker.row -= bisect_left(rows, breaker.row)


def _accumulate(entries: dict[int, float], positions: Array, weights: Array) -> None:
    for position, weight in zip(positions.tolist(), weights.tolist(), strict=True):
        entries[position] = entries.get(position, 0.0) + weight


def _sparse(entries: dict[int, float]) -> tuple[int, Array, Array]:
    kept = [position for position, weight in entries.items() if weight]
    return (
        len(kept),
        np.array(kept, dtype=np.int32),
        np.array([entries[position] for position in kept]),
    )
