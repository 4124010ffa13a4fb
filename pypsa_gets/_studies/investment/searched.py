"""The cost of a plan whose operation needs a search: with VIDs, switching or commitment."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.topology.actions import Schedule
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.technologies import SERIES_DEVICES
from pypsa_gets._solve.dispatch.cheapest import dispatch
from pypsa_gets._solve.point import Decisions, Options, Point
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.strategy import improve
from pypsa_gets._studies.investment.convex import Cut, cut_of
from pypsa_gets._studies.investment.windows import SWITCHGEAR, Window
from pypsa_gets._studies.investment.worth import Worth, rating_slopes

_TRIALS = 400  # for a plan in one snapshot; they grow with the root of the number of snapshots
_HINTS = 3
_GAP = 1e-6  # a device may save less than the usual gap of the whole cost


class SearchedCost:
    """Its slopes are estimates, which suggest the next plan and prove nothing."""

    def __init__(self, window: Window, options: Options, effort: Budget) -> None:
        self.window, self._effort = window, effort
        self._options = replace(options, gap=min(options.gap, _GAP))
        self._schedules: dict[Schedule, float] = {}  # that have paid, with their lowest cost

    def cut(self, values: Array) -> Cut | None:
        window, menu = self.window, self.window.menu
        problem = self._solved(opf := window.fitted(values))
        if (point := problem.best) is None:
            return None
        slopes = rating_slopes(window, point)
        slopes[:, : len(menu)] -= self._savings(opf, point, values[: len(menu)] < 0.5)
        return cut_of(window, opf, point, slopes, problem.bound)

    def costs(self, plans: Sequence[Array], near: Array) -> Array:
        return np.array([self._solved(self.window.fitted(values)).cost for values in plans])

    def _solved(self, opf: Opf) -> Problem:
        problem = Problem(opf, self._options)
        problem.offer(dispatch(opf, Decisions(problem.start), self._options))
        if problem.best and not opf.has_decisions:
            problem.prove(problem.best.bound)
        elif problem.best:
            may_act = opf.grid.controllable
            hints = [
                schedule
                for schedule in sorted(self._schedules, key=self._schedules.__getitem__)
                if all(may_act[action.site] for topology in set(schedule) for action in topology)
            ]
            # With no deadline, so that every plan gets the same effort.
            effort = Budget(trials=_TRIALS * opf.snapshots**0.5, stop=self._effort.stop)
            improve(problem, effort, hints[:_HINTS])
            if (schedule := problem.point.schedule) != problem.start:
                self._schedules[schedule] = min(
                    problem.cost, self._schedules.get(schedule, math.inf)
                )
        return problem

    def _savings(self, opf: Opf, point: Point, is_absent: Array) -> Array:
        """Snapshots × items: what a series device or a breaker that is not built would save."""
        menu, worth = self.window.menu, Worth(opf, point)
        savings = np.zeros((opf.snapshots, len(menu)))
        # One kind at a time, since a split can stand in for an opening that is not built.
        for key in SWITCHGEAR:
            if (own := (menu.technology == key) & is_absent).any():
                sites = np.isin(np.arange(len(opf.grid.sites)), menu.site[own])
                savings[:, own] = worth.of_sites(sites)[:, menu.site[own]]
        for device in SERIES_DEVICES:
            for level in np.unique(menu.level[menu.technology == device.key]).tolist():
                own = (menu.technology == device.key) & (menu.level == level) & is_absent
                by_branch = worth.of_device(self.window.sized(device.key, level), device)
                savings[:, own] = by_branch[:, menu.site[own]]
        return savings
