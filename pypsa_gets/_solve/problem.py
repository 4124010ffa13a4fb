"""An OPF being solved: its best operating point so far, and its best bound."""

import logging
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from pypsa_gets._arrays import Array
from pypsa_gets._grid.topology.actions import Schedule
from pypsa_gets._model.opf import Opf
from pypsa_gets._solve import notes
from pypsa_gets._solve.dispatch.switched import SwitchedLP, dispatch
from pypsa_gets._solve.point import Decisions, Options, Point, noise
from pypsa_gets._solve.runtime.budget import Budget

Watcher = Callable[[float, float], None]  # told the cost and the bound

_log = logging.getLogger(__name__)


def bound_tolerance(cost: float) -> float:
    """How far solvers' tolerances can lift a true bound above the optimum."""
    return 1e-6 * abs(cost) + 1e-4


@dataclass
class Problem:
    opf: Opf
    options: Options
    best: Point | None = None
    bound: float = -math.inf
    watcher: Watcher | None = None
    claimed: float | None = None  # the cost that an approximation promised
    details: dict[str, Any] = field(default_factory=dict)  # JSON values, for the result
    is_relaxed: bool = False  # whether the relaxation has been solved
    relaxed_direction: Array | None = None  # of its flows
    was_searched: bool = False
    is_opening: bool = False  # whether it only finds a start for another, and needs no proof
    log_level: int = logging.DEBUG
    baseline_flows: Array | None = None
    steps: list[tuple[float, float, float]] = field(default_factory=list)  # time, cost, bound
    unswitched_cost: float = math.inf  # the least found with the devices alone
    _lowest: float = math.inf
    _lp: SwitchedLP | None = None
    _lp_point: Point | None = None

    @property
    def cost(self) -> float:
        return self.best.cost if self.best else math.inf

    @property
    def point(self) -> Point:
        assert self.best is not None
        return self.best

    @property
    def start(self) -> Schedule:
        """The schedule that switches nothing."""
        return (self.opf.grid.rules.previous,) * self.opf.snapshots

    def is_within_gap(self, cost: float, bound: float) -> bool:
        return cost < math.inf and cost - bound <= max(0.99 * self.options.gap * abs(cost), 1e-7)

    def is_close(self, cost: float, bound: float = -math.inf) -> bool:
        """Whether a cost is within the gap of the bound, or of a higher one."""
        return self.is_within_gap(cost, max(self.bound, bound))

    @property
    def proven(self) -> bool:
        return self.bound == math.inf or self.is_close(self.cost)

    def offer(self, point: Point | None) -> bool:
        """Take a point that is cheaper, or as cheap with less switching and no device in use."""
        if point is None:
            return False
        is_cheaper = self.best is None or point.cost < self.cost - noise(self.cost)
        if is_cheaper or (
            point.cost <= self.cost + noise(self.cost)
            and self._interventions(point) < self._interventions(self.point)
        ):
            self.best = point
            self.reach(point.cost)
        return self.best is point

    def prove(self, bound: float) -> None:
        if bound > self.bound:
            self.bound = bound
            self.reach(self.cost)

    def reach(self, cost: float) -> None:
        """Record a cost that has been reached."""
        self._lowest = min(self._lowest, cost)
        if self.bound > self._lowest + bound_tolerance(self._lowest):
            _log.error("The bound %s lies above the known cost %s.", self.bound, self._lowest)
            self.remark(notes.BOUND_WITHDRAWN)
            self.bound = -math.inf
        step = (self._lowest, self.bound)
        if not self.steps or step != self.steps[-1][1:]:
            self.steps.append((time.time(), *step))
            if self.watcher:
                self.watcher(*step)

    def prove_by_milp(self, bound: float) -> None:
        if self.opf.big_m_is_proven:
            self.prove(bound)
        elif bound > self.bound + bound_tolerance(bound) or bound == math.inf:
            self.remark(notes.GUESSED_BIG_M)

    def record(self, table: str, **row: Any) -> None:
        self.details.setdefault(table, []).append(row)

    def remark(self, text: str) -> None:
        """Add a note to the result, once."""
        if {"text": text} not in self.details.get("notes", []):
            self.record("notes", text=text)

    def hear(self, details: Mapping[str, Any]) -> None:
        """Take over the notes of a problem that worked for this one."""
        for row in details.get("notes", []):
            self.remark(row["text"])

    def log(self, stage: str) -> None:
        where = self.opf.grid.snapshots[0]
        _log.log(
            self.log_level,
            "%s from '%s': cost %.8g, bound %.8g",
            stage,
            where,
            self.cost,
            self.bound,
        )

    def dispatch(self, decisions: Decisions, budget: Budget | None = None) -> bool:
        """Offer the cheapest point under some decisions."""
        return self.offer(dispatch(self.opf, decisions, self.options, budget))

    def warm(self) -> SwitchedLP | None:
        """A warm LP at the best point. None only after numerical trouble."""
        best = self.point
        is_stale = (
            self._lp is not None
            and self.opf.is_secure
            and not self._lp.holds(best, with_playbooks=False)
        )
        if self._lp is None or is_stale or self.opf.program.integer.any():
            self._lp = SwitchedLP.around(self.opf, self.options, best)
        self._lp.floor = self.bound + noise(self.cost)
        if self._lp_point is best and self._lp.cost < math.inf and self._lp.is_at(best):
            return self._lp
        decisions = best.decisions(self.opf)
        if not best.is_directed:
            decisions = replace(decisions, direction=0 * self._lp.direction)
        decisions = replace(decisions, playbooks=decisions.playbooks or ({},) * self.opf.snapshots)
        if not self._lp.move_to(decisions):
            self.remark(notes.SEARCH_SKIPPED)
            return None
        self._lp_point = best
        return self._lp

    def adopt(self, lp: SwitchedLP) -> bool:
        """Offer the LP's present decisions, if they promise anything."""
        if lp.lp.troubles:
            self.remark(notes.TRIALS_FAILED)
        is_known = self.best is not None and lp.is_at(self.best)
        if (
            is_known
            or lp.cost - lp.error > self.cost + noise(self.cost)
            or not self.offer(lp.point())
        ):
            return False
        self._lp = lp if lp.held and lp.outages else self._lp
        self._lp_point = self.best if lp is self._lp else None
        return True

    def restricted_to(self, opf: Opf) -> "Problem":
        """The problem of an OPF with fewer freedoms, whose points are all valid here."""
        fewer = Problem(
            opf,
            self.options,
            self.best,
            watcher=lambda cost, _: self.reach(cost),
            details=self.details,
        )
        if opf.is_secure:  # a bound of its own would take longer than it saves
            fewer.bound, fewer.is_relaxed, fewer.is_opening = self.bound, True, True
        return fewer

    def _interventions(self, point: Point) -> tuple[int, int, bool, int]:
        rules, schedule = self.opf.grid.rules, point.schedule
        return (
            rules.changes(schedule),
            sum(map(rules.actions, schedule)),
            bool(point.settings),
            sum(len(r.moves) + len(r.susceptances) for p in point.playbooks for r in p.values()),
        )
