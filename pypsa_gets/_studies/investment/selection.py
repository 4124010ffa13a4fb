"""The search for the best set of devices of each size.

A device can lower the cost only where the duals say that it is worth something. So sets grow by
the devices that their own duals favour, and a few sets of each size go on: the best, and the most
promising, since two devices in series or in parallel may save only together.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._studies.investment.trials import Chosen, Trials

ENUMERATED_UP_TO = 40_000  # sets × coefficients of their LPs
_SMALLEST_LP = 200  # coefficients; anything smaller takes as long
_SHORTLIST = 6
_IDLE_SIZES = 2  # larger sets that gain nothing, before the search ends


@dataclass
class Selection:
    """Maximises the saving less the devices' prices, which stay within the budget."""

    trials: Trials
    prices: Array  # by candidate, in the units of the objective
    budget: float
    most: int
    effort: Budget
    tried: Callable[[], object]
    gains: dict[Chosen, float] = field(default_factory=lambda: {frozenset(): 0.0})
    is_exhaustive: bool = False

    def run(self) -> list[Chosen]:
        """The best set of each size, from none upwards."""
        count = len(self.prices)
        most = min(self.most, int((np.cumsum(np.sort(self.prices)) <= self._ceiling).sum()))
        size = sum(max(part.opf.size, _SMALLEST_LP) for part in self.trials.parts)
        if sum(math.comb(count, k) for k in range(1, min(most, 20) + 1)) * size <= ENUMERATED_UP_TO:
            for k in range(1, most + 1):
                self._try(map(frozenset, combinations(range(count), k)))
                self._deepen(self._ranked(k))
            self.is_exhaustive = not self.effort.spent
        else:
            self._grow(most)
        return [self._ranked(k)[0] for k in range(max(map(len, self.gains)) + 1)]

    @property
    def noise(self) -> float:
        return 1e-7 * abs(self.trials.cost(frozenset())) + 1e-7

    @property
    def _ceiling(self) -> float:
        return self.budget * (1 + 1e-9)

    def _grow(self, most: int) -> None:
        idle = 0
        for size in range(1, most + 1):
            record = max(self.gains.values())
            for rank, parent in enumerate(self._beam(size - 1)):
                width = (
                    _SHORTLIST * 2 if size == 1 else _SHORTLIST if rank == 0 else _SHORTLIST // 2
                )
                self._try(self._children(parent, width))
            if not self._ranked(size):
                return
            self._deepen(self._ranked(size)[:_SHORTLIST])
            self._swap(size)
            idle = idle + 1 if max(self.gains.values()) <= record + self.noise else 0
            if idle > _IDLE_SIZES or self.effort.spent:
                return

    def _swap(self, size: int) -> None:
        """Replace one device of the best set, for as long as that gains."""
        best: Chosen = frozenset()
        while size > 1 and best != (best := self._ranked(size)[0]):
            fewer = [best - {device} for device in sorted(best)]
            self._try(fewer)
            # The devices that would be missed least.
            known = sorted(filter(self.gains.__contains__, fewer), key=lambda c: -self.gains[c])
            for parent in known[:3]:
                self._try(self._children(parent, _SHORTLIST // 2 + 1))

    def _try(self, sets: Iterable[Chosen]) -> None:
        for chosen in sets:
            if self.effort.spent:
                return
            if chosen not in self.gains and self._price(chosen) <= self._ceiling:
                self.gains[chosen] = self._gain(chosen)
                self.tried()

    def _deepen(self, sets: Iterable[Chosen]) -> None:
        """A first try's short search can miss actions that pay only together."""
        for chosen in sets:
            if not self.effort.spent:
                self.trials.deepen(chosen)
                self.gains[chosen] = self._gain(chosen)

    def _gain(self, chosen: Chosen) -> float:
        return self.trials.cost(frozenset()) - self.trials.cost(chosen) - self._price(chosen)

    def _price(self, chosen: Chosen) -> float:
        return float(self.prices[list(chosen)].sum())

    def _ranked(self, size: int) -> list[Chosen]:
        """The best first; among equals, the one tried first."""
        alike = [chosen for chosen in self.gains if len(chosen) == size]
        return sorted(alike, key=lambda chosen: -np.round(self.gains[chosen] / self.noise))

    def _beam(self, size: int) -> list[Chosen]:
        ranked = self._ranked(size)
        beam = ranked[:2]
        if size and self.budget < math.inf:
            beam.append(max(ranked, key=lambda c: self.gains[c] / max(self._price(c), self.noise)))
        rest = [c for c in ranked if c not in beam and self.gains[c] > -math.inf]
        if rest and not self.effort.spent:
            rest = rest[: 2 * _SHORTLIST]
            beam += sorted(rest, key=lambda c: -self.gains[c] - self._promise(c).max())[:2]
        return list(dict.fromkeys(beam))

    def _promise(self, chosen: Chosen) -> Array:
        """By candidate: its estimate less its price, or −∞ if it is of no use or unaffordable."""
        estimates = self.trials.estimates(chosen)
        usable = (estimates > self.noise) & (self.prices + self._price(chosen) <= self._ceiling)
        return np.where(usable, estimates - self.prices, -np.inf)

    def _children(self, parent: Chosen, width: int) -> list[Chosen]:
        """Estimates do not compare well across technologies, so each gets its own shortlist."""
        if self.effort.spent:
            return []
        promise, kinds = self._promise(parent), self.trials.parts[0].candidates.kind
        order = np.argsort(-promise, kind="stable")
        order = order[promise[order] > -np.inf]
        present = list(dict.fromkeys(kinds[order]))
        each = max(-(-width // max(len(present), 1)), 2)
        shortlists = [order[kinds[order] == kind][:each].tolist() for kind in present]
        picks = [own[rank] for rank in range(each) for own in shortlists if rank < len(own)]
        if self.budget < math.inf:
            value = promise[order] / np.maximum(self.prices[order], self.noise)
            picks += order[np.argsort(-value, kind="stable")[:2]].tolist()
        # What has proved itself alone, whatever its estimate is now.
        proven = [k for single in self._ranked(1) for k in single if promise[k] > -np.inf]
        return [parent | {k} for k in dict.fromkeys(picks + proven[:2])]
