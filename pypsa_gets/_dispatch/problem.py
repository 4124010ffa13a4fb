"""An OPF being solved: its best operating point so far, and its best bound."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from pypsa_gets._arrays import Array
from pypsa_gets._dispatch.point import Options, Point, noise
from pypsa_gets._dispatch.switched import SwitchedLP
from pypsa_gets._grid.rules import Schedule
from pypsa_gets._model.opf import Opf

Watcher = Callable[[float, float], None]  # told the cost and the bound


@dataclass
class Problem:
    opf: Opf
    options: Options
    best: Point | None = None
    bound: float = -math.inf
    watcher: Watcher | None = None
    claimed: float | None = None  # the cost that an approximation promised
    details: dict[str, Any] = field(default_factory=dict)  # JSON values, for the result
    relaxed_direction: Array | None = None  # of the relaxation's flows, once that is solved
    baseline_flows: Array | None = None
    steps: list[tuple[float, float, float]] = field(default_factory=list)  # time, cost, bound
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

    def is_close(self, cost: float, bound: float = -math.inf) -> bool:
        """Whether a cost is within the gap of the bound, or of a higher one."""
        allowed = max(0.99 * self.options.gap * abs(cost), 1e-7)
        return cost < math.inf and cost - max(self.bound, bound) <= allowed

    @property
    def proven(self) -> bool:
        return self.bound == math.inf or self.is_close(self.cost)

    def offer(self, point: Point | None) -> bool:
        """Take a point that is cheaper, or as cheap with less switching and no VID in use."""
        if point is None:
            return False
        is_cheaper = self.best is None or point.cost < self.cost - noise(self.cost)
        if is_cheaper or (
            point.cost <= self.cost + noise(self.cost)
            and self._fuss(point) < self._fuss(self.point)
        ):
            self.best = point
            self.note(point.cost)
        return self.best is point

    def prove(self, bound: float) -> None:
        if bound > self.bound:
            self.bound = bound
            self.note(self.cost)

    def note(self, cost: float) -> None:
        """Record a cost that has been reached."""
        self._lowest = min(self._lowest, cost)
        step = (self._lowest, min(self.bound, self._lowest))
        if not self.steps or step != self.steps[-1][1:]:
            self.steps.append((time.time(), *step))
            if self.watcher:
                self.watcher(*step)

    def warm(self) -> SwitchedLP | None:
        """A warm LP at the best point. None only after numerical trouble."""
        best = self.point
        if self._lp is None or self.opf.program.integer.any():
            self._lp = SwitchedLP(self.opf, self.options, best)
        self._lp.floor = self.bound + noise(self.cost)
        if self._lp_point is best and self._lp.cost < math.inf and self._lp.is_at(best):
            return self._lp
        in_use = (best.susceptance != 1).any()
        if not self._lp.move_to(best.schedule, best.direction(self.opf) * in_use):
            return None
        self._lp_point = best
        return self._lp

    def adopt(self, lp: SwitchedLP) -> bool:
        """Offer the LP's present decisions, if they promise anything."""
        is_known = self.best is not None and lp.is_at(self.best)
        if (
            is_known
            or lp.cost - lp.error > self.cost + noise(self.cost)
            or not self.offer(lp.point())
        ):
            return False
        self._lp_point = self.best if lp is self._lp else None
        return True

    def restricted_to(self, opf: Opf) -> "Problem":
        """The problem of an OPF with fewer freedoms, whose points are all valid here."""
        return Problem(opf, self.options, self.best, watcher=lambda cost, _: self.note(cost))

    def _fuss(self, point: Point) -> tuple[int, int, bool]:
        rules, schedule = self.opf.grid.rules, point.schedule
        return (
            rules.changes(schedule),
            sum(map(rules.actions, schedule)),
            bool((point.susceptance != 1).any()),
        )
