"""Operating points: the cheapest dispatch once the decisions are made."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pypsa_gets._arrays import Array, lookup
from pypsa_gets._errors import InputError, SolverError
from pypsa_gets._grid.rules import Schedule
from pypsa_gets._lp.backends import Limits
from pypsa_gets._lp.solver import Solver
from pypsa_gets._model import formulations
from pypsa_gets._model.opf import Opf
from pypsa_gets._runtime.effort import Effort
from pypsa_gets._technologies.vid import susceptance_of


@dataclass(frozen=True)
class Options:
    vid_method: str = "exact"
    vid_options: Mapping[str, Any] = field(default_factory=dict)
    topology_method: str = "auto"
    gap: float = 1e-4
    solver: Solver = field(default_factory=Solver)
    threads: int = 1  # for strategies that run side by side
    seed: int = 0


@dataclass(frozen=True)
class Point:
    """A physically valid operating point, with the duals of its fixed decisions."""

    schedule: Schedule
    susceptance: Array  # snapshots × branches, multiples of nominal
    values: Array  # by column of the opf
    cost: float
    row_duals: Array
    column_duals: Array
    busbar_duals: Array  # snapshots × buses: what power on busbar 2 is worth over busbar 1
    bound: float = -math.inf  # on the cost under the same decisions

    def direction(self, opf: Opf) -> Array:
        return np.where(opf.flow_values(self.values) >= 0, 1, -1)


def noise(cost: float) -> float:
    """Differences in cost below this are rounding."""
    return 1e-8 * abs(cost) + 1e-7


def dispatch(
    opf: Opf,
    schedule: Schedule,
    options: Options,
    direction: Array | None = None,
    susceptance: Array | float = 1.0,
    effort: Effort | None = None,
) -> Point | None:
    """The cheapest dispatch under fixed decisions, if there is one. See `formulations.fixed`.

    `effort` limits only the search over PyPSA's own integers, once it has found some.
    """
    fixed = formulations.fixed(opf, schedule, direction, susceptance)
    program = fixed.model.program()
    found = None
    if program.integer.any() and effort is not None and not effort.spent:
        found = options.solver.solve(program, Limits(options.gap / 2, effort))
    if found is None or (found.status == "stopped" and found.values is None):
        hurried = effort is not None and program.integer.any()
        found = options.solver.solve(program, Limits(math.inf if hurried else options.gap / 2))
    bound = found.bound
    if found.values is not None and program.integer.any():
        program = program.with_integers_at(found.values)
        found = options.solver.solve(program, Limits(options.gap))
    if found.status == "unbounded":
        raise InputError(
            "The cost has no lower limit: something that earns money has no capacity limit."
        )
    if found.status == "infeasible":
        return None
    if found.values is None:
        raise SolverError(
            f"The solver '{options.solver.name}' stopped without an answer. Check `solver_options`."
        )
    values, duals = found.values, found.row_duals
    rows, columns = opf.program.matrix.shape
    reduced = program.cost + 2 * program.quadratic * values - program.matrix.T @ duals
    if direction is not None:
        susceptance = susceptance_of(opf.grid, opf.flow_values(values), fixed.detour.value(values))
    return Point(
        schedule,
        np.broadcast_to(susceptance, opf.flow.shape),
        values[:columns],
        found.objective,
        duals[:rows],
        reduced[:columns],
        lookup(duals, fixed.busbar_rows),
        bound,
    )
