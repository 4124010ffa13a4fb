"""An OPF being solved: its best operating point so far, and its best bound."""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.topology.actions import Schedule
from pypsa_gets._model.opf import Opf
from pypsa_gets._solve import notes
from pypsa_gets._solve.dispatch.cheapest import dispatch
from pypsa_gets._solve.point import Decisions, Options, Point, noise
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.runtime.workers import Workers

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
    hourly_bounds: Array | None = None  # where the snapshots are independent
    workers: Workers = field(default_factory=Workers)
    log_level: int = logging.DEBUG
    baseline_flows: Array | None = None
    steps: list[tuple[float, float, float]] = field(default_factory=list)  # time, cost, bound
    unswitched_cost: float = math.inf  # the least found with the devices alone
    _lowest: float = math.inf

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

    def remark(self, text: str, snapshots: int | None = None) -> None:
        """Add a note to the result, once. It holds for so many snapshots, by default for all."""
        count, rows = snapshots or self.opf.snapshots, self.details.setdefault("notes", [])
        most = max([count, *(row["snapshots"] for row in rows if row["text"] == text)])
        rows[:] = [row for row in rows if row["text"] != text] + [{"text": text, "snapshots": most}]

    def hear(self, was_searched: bool, *details: Mapping[str, Any]) -> None:
        """Take over the notes of work that was done for this problem, on separate snapshots.

        That a search had no time says nothing once an earlier one has had some.
        """
        counts = Counter[str]()
        for row in (row for own in details for row in own.get("notes", [])):
            counts[row["text"]] += row["snapshots"]
        for text, count in counts.items():
            if not (self.was_searched and text == notes.NO_TIME_TO_SEARCH):
                self.remark(text, count)
        self.was_searched |= was_searched

    def good_enough(self) -> Array:
        """By snapshot: a cost that is within the gap. −∞ where nothing is known of one alone."""
        bounds = np.full(self.opf.snapshots, self.bound if self.opf.snapshots == 1 else -math.inf)
        bounds = bounds if self.hourly_bounds is None else np.maximum(bounds, self.hourly_bounds)
        return bounds + np.nan_to_num(0.98 * self.options.gap * np.abs(bounds), posinf=0.0)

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

    def _interventions(self, point: Point) -> tuple[int, int, bool, int]:
        rules, schedule = self.opf.grid.rules, point.schedule
        return (
            rules.changes(schedule),
            sum(map(rules.actions, schedule)),
            bool(point.settings),
            sum(len(r.moves) + len(r.susceptances) for p in point.playbooks for r in p.values()),
        )


Method = Callable[[Problem, Budget], None]  # lowers the cost, or raises the bound
