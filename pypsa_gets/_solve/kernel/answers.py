"""The kernel's optimum of each hour, gathered into a `Point` with the duals of the whole LP."""

import math

import numpy as np

from pypsa_gets._arrays import lookup
from pypsa_gets._grid.outages.contingencies import Playbook
from pypsa_gets._grid.topology.actions import UNTOUCHED
from pypsa_gets._solve.kernel.compiled.state import FLOW, PROGRAM
from pypsa_gets._solve.kernel.solver import HourSolver
from pypsa_gets._solve.point import Point, settings_in_use


class Answers:
    """`costs` are by snapshot, and infinite until one has been taken."""

    def __init__(self, solver: HourSolver) -> None:
        self._solver, opf = solver, solver.opf
        self.costs = np.full(opf.snapshots, math.inf)
        program = solver.hours.program
        # One more entry takes what is written at the position −1.
        self._values = np.append(np.clip(0.0, program.lower, program.upper), 0.0)
        self._column_duals = np.append(program.cost, 0.0)
        self._row_duals = np.zeros(len(program.row_lower) + 1)
        self._busbar_duals, self._offsets = np.zeros(opf.balance.shape), np.zeros(opf.flow.shape)
        self._schedule = [UNTOUCHED] * opf.snapshots
        self._playbooks: list[Playbook] = [{} for _ in self._schedule]
        self._binding: list[list[tuple[float, ...]]] = [[] for _ in self._schedule]

    def take(self) -> bool:
        """The solver's incumbent. False after numerical trouble."""
        solver = self._solver
        if not solver.polish():
            return False
        k, opf, hour, t = solver.kernel, solver.opf, solver.hour, solver.snapshot
        columns, rows, flow = solver.hours.columns(t), solver.hours.rows(t), opf.flow[t]
        values, elements, buses = solver.values, len(opf.grid.elements), len(opf.grid.buses)
        reduced = hour.cost + 2 * hour.quadratic * values + k.price[: len(values)]
        reduced[k.basis.column[: k.basis.size]] = 0.0
        self._values[columns] = np.clip(values, hour.lower, hour.upper)[: len(columns)]
        self._column_duals[columns] = reduced[: len(columns)]
        self._values[flow] = k.basis.state[: len(flow)]
        self._row_duals[opf.balance[t]] = -k.effects[elements : elements + buses]
        self._offsets[t] = -k.effects[elements + buses :]
        self._column_duals[flow] = self._row_duals[rows] = self._busbar_duals[t] = 0.0

        self._binding[t], binding, pool = [], k.basis.row[: k.basis.size], k.pool
        parts = pool.case[binding], pool.index[binding], pool.sign[binding], k.basis.dual
        for case, index, sign, dual in zip(*(part.tolist() for part in parts), strict=False):
            if case == FLOW:
                self._column_duals[flow[index]] -= sign * dual
            elif case == PROGRAM and index < len(rows):
                self._row_duals[rows[index]] -= sign * dual
            elif case >= 0 and dual > 1e-9:
                self._binding[t].append((t, case // 2, case % 2, index, dual))
        for action in solver.topology:
            worth = k.updates.worth[k.updates.in_force[action.site]]
            if action.members:
                self._busbar_duals[t, opf.grid.sites.bus(action.site)] = -worth
            else:
                self._values[flow[action.site]], self._column_duals[flow[action.site]] = 0.0, -worth
        self._schedule[t], self.costs[t] = solver.topology, k.basis.objective
        self._playbooks[t] = (
            solver.remedies(t, solver.playbook, values) if solver.controls else solver.playbook
        )
        return True

    def point(self) -> Point:
        """Its cost and bound hold once every snapshot has been taken."""
        hours, opf, schedule = self._solver.hours, self._solver.opf, tuple(self._schedule)
        rows, columns = opf.program.matrix.shape
        values = self._values[:columns]
        angle_duals = lookup(self._row_duals[:-1], hours.model.angle_rows)
        cost = opf.program.objective(values) + opf.grid.rules.cost(schedule)
        return Point(
            schedule,
            settings_in_use(opf, schedule, hours.model.settings(self._values[:-1]), hours.held),
            values,
            cost,
            self._row_duals[:rows],
            self._column_duals[:columns],
            self._busbar_duals,
            self._offsets + angle_duals,
            cost,
            tuple(self._playbooks) if opf.is_secure else (),
            np.reshape([row for own in self._binding for row in own], (-1, 5)),
            angle_duals,
        )
