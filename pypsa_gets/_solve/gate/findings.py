"""What a check of one snapshot's outages has found."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.grid import Wiring

SAME_LOADING = 0.01


class Exposure(NamedTuple):
    """A snapshot's security in three figures."""

    overloading: int  # outages that overload some branch or interface
    islanding: int  # outages that cut something off
    worst_loading: float

    def is_worse_than(self, other: "Exposure") -> bool:
        return (
            self.overloading > other.overloading
            or self.islanding > other.islanding
            or self.worst_loading > max(other.worst_loading, 1.0) + SAME_LOADING
        )


class Passed(NamedTuple):
    """An entry for each side of an interface that an outage takes beyond its limit."""

    outage: Array
    stage: Array
    side: Array
    flow: Array  # in the side's direction
    limit: Array

    def beyond(self, paid: Array) -> Array:
        """The excess of each, less what is `paid` for by interface."""
        return np.asarray(self.flow - self.limit - paid[self.side // 2])


@dataclass(frozen=True)
class Findings:
    """The first five arrays have an entry for each overload."""

    outage: Array
    stage: Array
    branch: Array
    flow: Array
    limit: Array
    worst_loading: float
    islands: dict[int, Array]  # by outage: the nodes that it cuts off
    wiring: Wiring
    passed: Passed

    @property
    def exposure(self) -> Exposure:
        overloading = np.union1d(self.outage, self.passed.outage)
        return Exposure(len(overloading), len(self.islands), self.worst_loading)


class Notebook:
    """Collects what goes beyond a limit by more than the tolerance."""

    def __init__(self, tolerance: float) -> None:
        self._tolerance, self._worst = tolerance, 0.0
        self._overloads: list[tuple[Array, ...]] = [(*np.zeros((3, 0), int), *np.zeros((2, 0)))]
        self._passed = self._overloads.copy()

    def note_flows(self, outages: Array, stage: int, flows: Array, limit: Array) -> None:
        """`flows` are outages × branches."""
        peak = np.maximum(flows.max(axis=0), -flows.min(axis=0))
        over = np.flatnonzero(self._is_beyond(peak, limit))
        case, place = np.nonzero(np.abs(flows[:, over]) > limit[over] + self._tolerance)
        branch = over[place]
        self.note_each(outages[case], stage, branch, flows[case, branch], limit[branch])

    def note_each(
        self, outage: Array, stage: int, branch: Array, flow: Array, limit: Array
    ) -> None:
        if len(outage):
            over, parts = self._is_beyond(np.abs(flow), limit), (branch, flow, limit)
            self._overloads.append(tuple(p[over] for p in (outage, 0 * outage + stage, *parts)))

    def note_sides(self, outages: Array, stage: int, sums: Array, limit: Array) -> None:
        """`sums` are outages × the interfaces' sides."""
        case, side = np.nonzero(sums > limit + self._tolerance)
        self._passed.append((outages[case], 0 * case + stage, side, sums[case, side], limit[side]))

    def findings(self, islands: dict[int, Array], wiring: Wiring) -> Findings:
        outage, stage, branch, flow, limit = map(np.concatenate, zip(*self._overloads, strict=True))
        sides = Passed(*map(np.concatenate, zip(*self._passed, strict=True)))
        return Findings(outage, stage, branch, flow, limit, self._worst, islands, wiring, sides)

    def _is_beyond(self, size: Array, limit: Array) -> Array:
        self._worst = float((size / np.where(limit > 0, limit, np.inf)).max(initial=self._worst))
        return np.asarray(size > limit + self._tolerance)
