"""An OPF's linear program under changing decisions: warm for the search, cold for a true cost."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pypsa_gets._arrays import Array, lookup
from pypsa_gets._dispatch.breakers import Breakers
from pypsa_gets._dispatch.point import Decisions, Options, Point, noise
from pypsa_gets._errors import InputError, SolverError
from pypsa_gets._grid.actions import Action, Schedule
from pypsa_gets._lp.backends import Limits
from pypsa_gets._lp.editable import EditableLP
from pypsa_gets._lp.secants import Secants
from pypsa_gets._model import formulations
from pypsa_gets._model.opf import Opf
from pypsa_gets._runtime.effort import Effort
from pypsa_gets._technologies.combined import Settings, in_use

_MOST_PIECES = 32


class SwitchedLP:
    """`attempt` tries a schedule, and `keep` or `revert` must follow it.

    Attributes
    ----------
    schedule, direction, cost
        As last kept.
    error
        By how much `cost` may exceed the true one, since chords stand for quadratic costs.
    floor
        A cost below which nothing is worth finding.
    """

    def __init__(
        self, opf: Opf, options: Options, decisions: Decisions, near: Point | None = None
    ) -> None:
        """With `near` it is linear: PyPSA's integers are held as there, and chords fit there."""
        opf = opf.with_integers_at(near.values) if near else opf
        self.opf, self.grid, self.options, self.held = opf, opf.grid, options, decisions.held
        self._model = formulations.closed(opf, decisions.direction, decisions.held)
        program = self._model.model.program()
        self.is_exact, self.error, self.floor = not program.quadratic.any(), 0.0, -math.inf
        if near and not self.is_exact:
            secants = Secants(program)
            points = secants.evenly(near.values, options.gap * abs(near.cost) / 4, _MOST_PIECES)
            program, self.error = secants.program(points), secants.error(points)
        self.lp = EditableLP(program)
        self.breakers = Breakers(self.lp, self._model)
        self.schedule = self.breakers.schedule
        self.direction = (
            np.zeros(opf.flow.shape, dtype=int)
            if decisions.direction is None
            else decisions.direction
        )
        self.cost = self._tried_cost = math.inf
        self.is_certain = True  # whether the last attempt ended without numerical trouble

    @classmethod
    def around(cls, opf: Opf, options: Options, near: Point) -> "SwitchedLP":
        """For trials near a point. It stands nowhere until it is moved."""
        return cls(
            opf, options, Decisions(near.schedule, np.zeros(opf.flow.shape, dtype=int)), near
        )

    def attempt(self, schedule: Schedule, cutoff: float = math.inf, primal: bool = False) -> float:
        """The cost of a schedule, or infinity if it is infeasible or not below the cut-off."""
        self.breakers.switch(schedule)
        switching = self.grid.rules.cost(schedule)
        self.lp.rewind()
        cost = self.lp.solve(cutoff - switching, primal) + switching
        self.is_certain = not math.isnan(cost)
        self._tried_cost = cost if self.is_certain else math.inf
        return self._tried_cost

    def keep(self) -> None:
        self.schedule, self.cost = self.breakers.schedule, self._tried_cost
        self.lp.save()
        self.breakers.saved()

    def revert(self) -> None:
        self.breakers.revert(self.schedule)

    def cost_of(self, schedule: Schedule, cutoff: float = math.inf) -> float:
        cost = self.attempt(schedule, cutoff)
        self.revert()
        return cost

    def move_to(self, decisions: Decisions, cutoff: float = math.inf, primal: bool = False) -> bool:
        """Change the decisions, unless that is infeasible or no cheaper than the cut-off.

        Without a direction, the present one stays.
        """
        before = self.direction
        self._direct(before if decisions.direction is None else decisions.direction)
        if self.attempt(decisions.schedule, cutoff, primal) < math.inf:
            self.keep()
            return True
        self._direct(before)
        self.revert()
        return False

    def switch_to(self, schedule: Schedule, cutoff: float = math.inf) -> bool:
        return self.move_to(replace(self.decisions, schedule=schedule), cutoff)

    def turn(self, direction: Array, primal: bool = False) -> bool:
        return self.move_to(replace(self.decisions, direction=direction), primal=primal)

    @property
    def decisions(self) -> Decisions:
        return Decisions(self.schedule, self.direction, self.held)

    @property
    def has_directions(self) -> bool:
        return any(offset.rows for offset in self._model.offsets.values())

    @property
    def is_directed(self) -> bool:
        return bool((self.direction * self.opf.directed).any())

    @property
    def flows(self) -> Array:
        return self.opf.flow_values(self.lp.values)

    @property
    def binding_devices(self) -> Array:
        """By snapshot and branch: whether the range of a directed device costs something."""
        rows = [rows for offset in self._model.offsets.values() for rows in offset.rows]
        return np.asarray(sum(np.abs(lookup(self.lp.row_duals, own)) for own in rows) > 1e-9)

    def is_at(self, point: Point) -> bool:
        """Whether the LP stands at a point's topology and cost."""
        slack = noise(point.cost)
        return (
            self.schedule == point.schedule
            and -slack <= self.cost - point.cost <= self.error + slack
            and (self.is_directed == point.is_directed or bool(self.held))
        )

    def offset_values(self, snapshot: int, row_duals: Array | None = None) -> Array:
        """By branch: what one more degree of offset would save."""
        duals = self.lp.row_duals if row_duals is None else row_duals
        cycles = self.opf.cycles_of[self.grid.layout_of[snapshot]]
        return np.asarray(cycles @ duals[self._model.cycle_rows[snapshot]])

    def breaker(self, snapshot: int, action: Action) -> tuple[float, float]:
        """The angle across an open breaker, and the cost of one MW through it."""
        column, row = self.breakers.place(snapshot, action)
        if action.members:
            return self.lp.values[column], self.lp.row_duals[row]
        flow = self.opf.flow[snapshot, action.site]
        return self.lp.values[column], self.lp.column_duals[flow] * (flow >= 0)

    def point(self) -> Point | None:
        """The present decisions at their true cost."""
        if self.is_exact:
            return self._point(self.cost, self.lp.values, self.lp.row_duals, self.lp.column_duals)
        direction = self.direction if self.is_directed else None
        return dispatch(self.opf, replace(self.decisions, direction=direction), self.options)

    def solve_cold(self, effort: Effort | None) -> Point | None:
        """The breakers as they stand, on the user's solver, with true costs and free integers."""
        solver, gap, program = self.options.solver, self.options.gap, self.lp.program()
        switching = self.grid.rules.cost(self.breakers.schedule)
        is_mixed, found = program.integer.any(), None
        if is_mixed and effort is not None and not effort.spent:
            found = solver.solve(program, Limits(gap / 2, effort))
        if found is None or (found.status == "stopped" and found.values is None):
            hurried = effort is not None and is_mixed
            found = solver.solve(program, Limits(math.inf if hurried else gap / 2))
        bound = found.bound + switching
        if found.values is not None and is_mixed:
            program = program.with_integers_at(found.values)
            found = solver.solve(program, Limits(gap))
        if found.status == "unbounded":
            raise InputError(
                "The cost has no lower limit: something that earns money has no capacity limit."
            )
        if found.status == "infeasible":
            return None
        if (values := found.values) is None:
            raise SolverError(
                f"The solver '{solver.name}' stopped without an answer. Check `solver_options`."
            )
        reduced = program.cost + 2 * program.quadratic * values - program.matrix.T @ found.row_duals
        point = self._point(found.objective + switching, values, found.row_duals, reduced)
        return replace(point, bound=bound)

    def _point(self, cost: float, values: Array, row_duals: Array, column_duals: Array) -> Point:
        opf, schedule = self.opf, self.breakers.schedule
        busbar_duals = np.zeros(opf.balance.shape)
        for snapshot, topology in enumerate(schedule):
            for action in topology:
                if action.members:
                    row = self.breakers.place(snapshot, action).row
                    busbar_duals[snapshot, self.grid.sites.bus(action.site)] = row_duals[row]
        rows, columns = opf.program.matrix.shape
        return Point(
            schedule,
            in_use({**self._model.settings(values), **self._held_where_closed(schedule)}),
            values[:columns],
            cost,
            row_duals[:rows],
            column_duals[:columns],
            busbar_duals,
            np.stack([self.offset_values(t, row_duals) for t in range(opf.snapshots)])
            + lookup(row_duals, self._model.angle_rows),
        )

    def _held_where_closed(self, schedule: Schedule) -> Settings:
        held = [device for device in self.opf.devices if device.key in self.held]
        is_open = self.grid.schedule_flags(schedule)[0] if held else False
        return {d.key: np.where(is_open, d.idle, self.held[d.key]) for d in held}

    def _direct(self, direction: Array) -> None:
        before, self.direction = self.direction, direction
        if direction is before or not (changed := self.opf.directed & (direction != before)).any():
            return
        for offset in self._model.offsets.values():
            places: list[tuple[Any, Array]] = [
                (self.lp.bound_columns, own) for own in offset.columns
            ]
            places += [(self.lp.bound_rows, own) for own in offset.rows]
            for (bound, own), (low, high) in zip(places, offset.bounds(direction), strict=True):
                where = changed & (own >= 0)
                bound(own[where], low[where], high[where])


def dispatch(
    opf: Opf, decisions: Decisions, options: Options, effort: Effort | None = None
) -> Point | None:
    """The cheapest operating point under given decisions, if there is one.

    `effort` limits only the search over PyPSA's own integers, once it has found some.
    """
    lp = SwitchedLP(opf, options, decisions)
    lp.breakers.switch(decisions.schedule)
    return lp.solve_cold(effort)
