"""Large-neighbourhood search: small MILPs round the best point, which change many sites at once."""

import time
from dataclasses import replace

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._model import formulations
from pypsa_gets._solve.bounds.milp import point_of
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.solvers.backends import Limits

_FIRST_BINARIES = 70.0
_RESIZE = 1.15
_SECONDS, _NODES = 4.0, 100  # for each problem, with a time limit and without
# A better point is wanted here, and no proof.
_HIGHS_OPTIONS = {
    "mip_heuristic_effort": 0.5,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
}
# Of the time, what failures may take. The search is weak where only lines can switch.
_SHARE_LINES_ONLY, _SHARE_WITH_SPLITS = 0.8, 0.1


class LargeNeighbourhoodSearch:
    """They grow while the solver finishes them, and shrink while it does not."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._grid = problem, problem.opf.grid
        self._rng = np.random.default_rng(problem.options.seed)
        self._binaries = _FIRST_BINARIES
        self._share = _SHARE_WITH_SPLITS if self._grid.may_split.any() else _SHARE_LINES_ONLY
        self._began, self._wasted = time.monotonic(), 0.0

    @property
    def is_due(self) -> bool:
        return self._wasted + _SECONDS / 3 < self._share * (time.monotonic() - self._began)

    def improve(self, budget: Budget) -> bool:
        """Solve one neighbourhood. Returns whether that gave a new best point."""
        problem, began = self._problem, time.monotonic()
        own = (
            budget.part(min(_SECONDS / max(budget.seconds, _SECONDS), 0.9))
            if budget.timed
            else budget
        )
        cost = problem.cost
        is_finished = self._solve(self._free_sites(), own)
        if problem.cost < cost - problem.options.gap * abs(cost):
            return True
        self._binaries *= _RESIZE if is_finished else 1 / _RESIZE
        self._wasted += time.monotonic() - began
        return problem.cost < cost

    def _free_sites(self) -> Array:
        """Those nearest to a fully loaded branch. Where actions are scarce, those in use too."""
        grid, opf, best = self._grid, self._problem.opf, self._problem.point
        prices = np.abs(np.append(best.column_duals, 0.0)[opf.flow]).sum(axis=0)
        weight = np.sqrt(prices) + 1e-9
        centre = int(self._rng.choice(len(weight), p=weight / weight.sum()))
        sites = self._rng.permutation(np.flatnonzero(grid.controllable))
        sites = sites[np.argsort(grid.hops(centre)[sites], kind="stable")]
        by_bus = np.bincount(grid.elements.bus, grid.may_move, len(grid.buses))
        binaries = 1 + grid.sites.join(0, by_bus)[sites]
        count = np.searchsorted(np.cumsum(binaries) * opf.snapshots, self._binaries) + 1
        free = np.zeros(len(grid.controllable), dtype=bool)
        free[sites[:count]] = True
        if grid.rules.max_actions is not None:
            free |= grid.sites.mask(*best.schedule)
        return free & grid.controllable

    def _solve(self, free: Array, budget: Budget) -> bool:
        """With every other site and each flow's direction held. Returns whether it was finished."""
        problem, grid, centre = self._problem, self._grid, self._problem.point
        controllable = free | grid.sites.mask(
            *centre.schedule, grid.rules.start, grid.rules.previous
        )
        opf = problem.opf.with_integers_at(centre.values)
        opf = replace(opf, grid=replace(grid, controllable=controllable))
        milp = formulations.exact(opf, connected=False)
        start = milp.binaries(centre.schedule, opf.direction(centre.values))
        model, free_buses = milp.model, grid.sites.at_buses(free)
        freed = [
            model.columns("open")[:, grid.sites.at_branches(free)],
            model.columns("split")[:, free_buses],
            model.columns("on_busbar2")[:, free_buses[grid.elements.bus]],
        ]
        held = ~np.isin(start[0], np.concatenate([columns.ravel() for columns in freed]))
        program = model.program().fixing(start[0][held], start[1][held])
        solver = problem.options.solver
        if solver.name == "highs":
            solver = replace(solver, options={**_HIGHS_OPTIONS, **solver.options})
        nodes = None if budget.timed else _NODES
        found = solver.solve(program, Limits(problem.options.gap, budget, nodes, start))
        if found.values is not None:
            problem.offer(point_of(problem, milp, found.values))
        return found.status != "stopped"
