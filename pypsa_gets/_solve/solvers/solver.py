"""Any `Program`, quadratic costs included, on the user's solver."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pypsa_gets._model.lp.program import Program
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.solvers.backends import Limits, Solution, backend
from pypsa_gets._solve.solvers.options import beneath, option_names
from pypsa_gets._solve.solvers.secants import Secants

_ZOOM_ROUNDS = 40
_ZOOM_FACTOR = 8
_ZOOM_GAP = 1e-13  # relative; the error in dispatch goes with its square root
_MOST_PIECES = 200


@dataclass(frozen=True)
class Solver:
    name: str = "highs"
    options: Mapping[str, Any] = field(default_factory=dict)
    threads: int = 1  # the most that it may use, unless `options` say otherwise
    interior: bool = False  # whether HiGHS takes the interior point method to linear programs
    seconds: float = math.inf  # after which any solve is given up

    @property
    def all_options(self) -> dict[str, Any]:
        """The user's, with a limit on the threads where the solver's name for that is known."""
        # HiGHS by itself takes half of the cores, and is no faster with more.
        most = max((os.cpu_count() or 1) // 2, 1) if self.name == "highs" else self.threads
        return beneath(self.options, {option_names(self.name).threads: min(self.threads, most)})

    def solve(self, program: Program, limits: Limits) -> Solution:
        """`objective` is the true cost of `values`, and `bound` holds for the true problem."""
        if self.seconds < limits.budget.seconds:
            limits = replace(limits, budget=Budget.lasting(self.seconds, limits.budget.stop))
        limits = replace(limits, interior=self.interior)
        if not program.quadratic.any():
            return backend(self.name, self.all_options).solve(program, limits)
        secants = Secants(program)
        if not len(secants.columns):
            return backend(self.name, self.all_options).solve(
                secants.program(np.zeros((0, 2))), limits
            )
        solve = self._mixed if program.integer.any() else self._continuous
        found = solve(program, secants, limits)
        if found.values is None:
            return found
        rows, columns = program.matrix.shape
        values = found.values[:columns]
        return replace(
            found,
            values=values,
            objective=program.objective(values),
            row_duals=found.row_duals[:rows],
        )

    def _continuous(self, program: Program, secants: Secants, limits: Limits) -> Solution:
        """Move the breakpoints ever closer round the solution."""
        # Pieces grow narrower than an interior point is accurate, and each round needs a basis.
        vertex = {"run_crossover": "on"} if self.name == "highs" else {}
        session = backend(self.name, self.all_options | vertex)
        low, high = secants.span(np.zeros(len(program.cost)))
        centre, step = (low + high) / 2, (high - low) / 12
        for _ in range(_ZOOM_ROUNDS):
            found = session.solve(secants.program(secants.around(centre, step)), limits)
            if found.values is None:
                return found
            gap = secants.duality_gap(found.values, found.row_duals)
            cost = program.objective(found.values[: len(program.cost)])
            if gap <= _ZOOM_GAP * abs(cost) + 1e-10:
                break
            moved = np.abs(found.values[secants.columns] - centre)
            centre = found.values[secants.columns]
            step = np.maximum(np.where(moved <= 3 * step, step / _ZOOM_FACTOR, moved / 4), 1e-6)
            if moved.max() < 1e-6 and step.max() <= 1e-6:
                break
        return replace(found, bound=cost - max(gap, 0.0))

    def _mixed(self, program: Program, secants: Secants, limits: Limits) -> Solution:
        """Take enough pieces that their error is a small part of the gap."""
        relaxed = self.solve(program.relaxed(), Limits(limits.gap, limits.budget))
        if relaxed.values is None:
            return relaxed
        points = secants.evenly(
            relaxed.values, limits.gap * abs(relaxed.objective) / 4, _MOST_PIECES
        )
        error = secants.error(points)
        tighter = replace(
            limits, gap=limits.gap / 2, good_enough=lambda bound: limits.good_enough(bound - error)
        )
        found = backend(self.name, self.all_options).solve(secants.program(points), tighter)
        return replace(found, bound=max(found.bound - error, relaxed.bound))
