"""An OPF's linear program under changing decisions: warm for the search, cold for a true cost."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pypsa_gets._arrays import Array, lookup
from pypsa_gets._grid.outages.contingencies import Playbooks
from pypsa_gets._grid.topology.actions import Action, Schedule
from pypsa_gets._model import formulations
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.technologies.combined import Settings, in_use
from pypsa_gets._solve.dispatch.breakers import Breakers
from pypsa_gets._solve.dispatch.cold import solve_cold
from pypsa_gets._solve.dispatch.outage_rows import OutageRows, Solved
from pypsa_gets._solve.dispatch.secured import Secured
from pypsa_gets._solve.point import Decisions, Options, Point, noise
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.solvers.editable import EditableLP
from pypsa_gets._solve.solvers.secants import Secants

_MOST_PIECES = 32


class SwitchedLP:
    """`attempt` tries a schedule, and `keep` or `revert` must follow it.

    Attributes
    ----------
    schedule, direction, playbooks, cost
        As last kept.
    error
        By how much `cost` may exceed the true one, since chords stand for quadratic costs.
    floor
        A cost below which nothing is worth finding.
    """

    def __init__(
        self,
        opf: Opf,
        options: Options,
        decisions: Decisions,
        near: Point | None = None,
        lever_price: float = 0.0,
    ) -> None:
        """With `near` it is linear: PyPSA's integers are held as there, and chords fit there."""
        opf = opf.with_integers_at(near.values) if near else opf
        self.opf, self.grid, self.options, self.held = opf, opf.grid, options, decisions.held
        self.model = formulations.closed(opf, decisions.direction, decisions.held)
        program = self.model.model.program()
        self.is_exact, self.error, self.floor = not program.quadratic.any(), 0.0, -math.inf
        if near and not self.is_exact:
            secants = Secants(program)
            points = secants.evenly(near.values, options.gap * abs(near.cost) / 4, _MOST_PIECES)
            program, self.error = secants.program(points), secants.error(points)
        self.lp = EditableLP(program)
        self.breakers = Breakers(self.lp, self.model)
        self.schedule = self.breakers.schedule
        self.playbooks: Playbooks = ({},) * opf.snapshots
        self.outages: Secured | None = None
        if opf.is_secure:
            self.outages = Secured(
                self.lp, self.model, self.held, self.breakers.angle_column, lever_price
            )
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
        idle = np.zeros(opf.flow.shape, dtype=int)
        return cls(opf, options, replace(near.decisions(opf), direction=idle), near)

    def attempt(
        self,
        schedule: Schedule,
        cutoff: float = math.inf,
        primal: bool = False,
        playbooks: Playbooks = (),
        thorough: bool = False,
    ) -> float:
        """The cost of a schedule, or infinity if it is infeasible or not below the cut-off.

        On a large grid, only a `thorough` attempt is sure to hold after every outage.
        """
        self.breakers.switch(schedule)
        switching, cost, outages = self.grid.rules.cost(schedule), math.inf, self.outages
        if outages is None or outages.load(schedule, playbooks or self.playbooks):
            self.lp.rewind()
            cost = self.lp.solve(cutoff - switching, primal) + switching
        while (
            outages
            and cost < math.inf
            and (added := outages.add_broken(self.lp.solution(), thorough)) is not False
        ):
            cost = self.lp.solve(cutoff - switching) + switching if added else math.inf
        self.is_certain = not math.isnan(cost)
        self._tried_cost = cost if self.is_certain else math.inf
        return self._tried_cost

    def keep(self) -> None:
        self.schedule, self.cost = self.breakers.schedule, self._tried_cost
        self.lp.save()
        self.breakers.saved()
        if self.outages:
            self.playbooks = self.outages.playbooks
            self.outages.tidy(always=True)

    def revert(self) -> None:
        self.breakers.revert(self.schedule)
        if self.outages:
            self.outages.tidy(always=False)

    def secured(self, snapshot: int) -> tuple[OutageRows, Solved]:
        """A snapshot's outage rows and solution, as last kept."""
        assert self.outages is not None
        self.outages.load(self.schedule, self.playbooks)
        return self.outages.snapshots[snapshot], self.outages.solved(self.lp.values)[snapshot]

    @property
    def is_thorough(self) -> bool:
        """Whether every attempt's cost is that of a valid point."""
        return self.outages is None or self.outages.is_whole

    def cost_of(self, schedule: Schedule, cutoff: float = math.inf) -> float:
        cost = self.attempt(schedule, cutoff)
        self.revert()
        return cost

    def move_to(self, decisions: Decisions, cutoff: float = math.inf, primal: bool = False) -> bool:
        """Change the decisions, unless that is infeasible or no cheaper than the cut-off.

        Without a direction or playbooks, the present ones stay.
        """
        before = self.direction
        self._direct(before if decisions.direction is None else decisions.direction)
        if self.attempt(decisions.schedule, cutoff, primal, decisions.playbooks) < math.inf:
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
        return Decisions(self.schedule, self.direction, self.held, self.playbooks)

    @property
    def has_directions(self) -> bool:
        return any(offset.rows for offset in self.model.offsets.values())

    @property
    def is_directed(self) -> bool:
        return bool((self.direction * self.opf.directed).any())

    @property
    def flows(self) -> Array:
        return self.opf.flow_values(self.lp.values)

    @property
    def binding_devices(self) -> Array:
        """By snapshot and branch: whether the range of a directed device costs something."""
        rows = [rows for offset in self.model.offsets.values() for rows in offset.rows]
        return np.asarray(sum(np.abs(lookup(self.lp.row_duals, own)) for own in rows) > 1e-9)

    def is_at(self, point: Point) -> bool:
        """Whether the LP stands at a point's topology and cost."""
        slack = noise(point.cost)
        return (
            self.schedule == point.schedule
            and -slack <= self.cost - point.cost <= self.error + slack
            and (self.is_directed == point.is_directed or bool(self.held))
            and (not self.outages or self.holds(point))
        )

    def holds(self, point: Point, with_playbooks: bool = True) -> bool:
        """Whether the held settings, and the playbooks, are those of a point."""
        theirs = point.decisions(self.opf)
        own = in_use(self._held_where_closed(point.schedule))
        is_alike = own.keys() == theirs.held.keys() and all(
            np.array_equal(own[k], theirs.held[k]) for k in own
        )
        return is_alike and not (
            with_playbooks and [*filter(None, self.playbooks)] != [*filter(None, theirs.playbooks)]
        )

    def offset_values(self, snapshot: int, row_duals: Array | None = None) -> Array:
        """By branch: what one more degree of offset would save."""
        duals = self.lp.row_duals if row_duals is None else row_duals
        cycles = self.opf.cycles_of[self.grid.layout_of[snapshot]]
        return np.asarray(cycles @ duals[self.model.cycle_rows[snapshot]])

    def breaker(self, snapshot: int, action: Action) -> tuple[float, float]:
        """The angle across an open breaker, and the cost of one MW through it."""
        column, row = self.breakers.place(snapshot, action)
        if action.members:
            return self.lp.values[column], self.lp.row_duals[row]
        flow = self.opf.flow[snapshot, action.site]
        return self.lp.values[column], self.lp.column_duals[flow] * (flow >= 0)

    def point(self) -> Point | None:
        """The present decisions at their true cost."""
        if not self.is_thorough:
            if self.attempt(self.schedule, thorough=True) == math.inf:
                self.revert()
                return None
            self.keep()
        if self.is_exact:
            if self.outages:
                self.outages.load(self.schedule, self.playbooks)
            return self.point_from(
                self.cost, self.lp.values, self.lp.row_duals, self.lp.column_duals
            )
        direction = self.direction if self.is_directed else None
        return dispatch(self.opf, replace(self.decisions, direction=direction), self.options)

    def point_from(
        self, cost: float, values: Array, row_duals: Array, column_duals: Array
    ) -> Point:
        opf, schedule = self.opf, self.breakers.schedule
        busbar_duals = np.zeros(opf.balance.shape)
        for snapshot, topology in enumerate(schedule):
            for action in topology:
                if action.members:
                    row = self.breakers.place(snapshot, action).row
                    busbar_duals[snapshot, self.grid.sites.bus(action.site)] = row_duals[row]
        rows, columns = opf.program.matrix.shape
        point = Point(
            schedule,
            in_use({**self.model.settings(values), **self._held_where_closed(schedule)}),
            values[:columns],
            cost,
            row_duals[:rows],
            column_duals[:columns],
            busbar_duals,
            np.stack([self.offset_values(t, row_duals) for t in range(opf.snapshots)])
            + lookup(row_duals, self.model.angle_rows),
            angle_duals=lookup(row_duals, self.model.angle_rows),
        )
        if self.outages is None:
            return point
        playbooks = tuple(rows.remedies(values) for rows in self.outages.snapshots)
        return replace(point, playbooks=playbooks, binding=self.outages.binding(row_duals))

    def _held_where_closed(self, schedule: Schedule) -> Settings:
        held = [device for device in self.opf.devices if device.key in self.held]
        # A branch that closes after an outage has its setting.
        is_open = (
            self.grid.schedule_flags(schedule)[0] if held and not self.opf.has_remedies else False
        )
        return {d.key: np.where(is_open, d.idle, self.held[d.key]) for d in held}

    def _direct(self, direction: Array) -> None:
        before, self.direction = self.direction, direction
        if direction is before or not (changed := self.opf.directed & (direction != before)).any():
            return
        for offset in self.model.offsets.values():
            places: list[tuple[Any, Array]] = [
                (self.lp.bound_columns, own) for own in offset.columns
            ]
            places += [(self.lp.bound_rows, own) for own in offset.rows]
            for (bound, own), (low, high) in zip(places, offset.bounds(direction), strict=True):
                where = changed & (own >= 0)
                bound(own[where], low[where], high[where])


def dispatch(
    opf: Opf, decisions: Decisions, options: Options, budget: Budget | None = None
) -> Point | None:
    """The cheapest operating point under given decisions, if there is one.

    `budget` limits only the search over PyPSA's own integers, once it has found some.
    """
    lp, solver = SwitchedLP(opf, options, decisions), options.solver
    if opf.is_secure and lp.is_exact and not opf.program.integer.any():
        # The warm LP finds the outage rows faster than cold solves would.
        cost = lp.attempt(decisions.schedule, playbooks=decisions.playbooks, thorough=True)
        if cost < math.inf:
            lp.keep()
            if solver.name == "highs" and not solver.options:
                return replace(
                    lp.point_from(cost, lp.lp.values, lp.lp.row_duals, lp.lp.column_duals),
                    bound=cost,
                )
    lp.breakers.switch(decisions.schedule)
    if lp.outages and not lp.outages.load(decisions.schedule, decisions.playbooks or lp.playbooks):
        return None
    if (solved := solve_cold(lp.lp, lp.outages, options, budget)) is None:
        return None
    (found, reduced), switching = solved, opf.grid.rules.cost(decisions.schedule)
    assert found.values is not None
    point = lp.point_from(found.objective + switching, found.values, found.row_duals, reduced)
    return replace(point, bound=found.bound + switching)
