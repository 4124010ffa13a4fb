"""The decision of what to build, as `place` and `capital_cost` both state it.

An item is a device in one size, with a binary y. The ratings on a line multiply, so each
combination of them, a grade, has a share z of the line. Its limits are then linear:

    limit = static limit + Σ z·(the grade's limit − static limit)
    Σ z ≤ 1                         on each line
    Σ z = y                         over the grades that hold an item
    Σ y ≤ 1                         over the sizes of a device

That is the convex hull of a line's choices, and z is whole wherever y is.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy import sparse

from pypsa_gets._arrays import Array
from pypsa_gets._model.lp.program import Program, with_rows
from pypsa_gets._model.technologies import RATINGS

Plan = frozenset[int]  # the items that are built
Grade = tuple[int, ...]  # a level for each of `RATINGS`; 0 where it is not built


@dataclass(frozen=True)
class Menu:
    """What may be built. Arrays are by item, and the columns are the items and then the shares."""

    technology: Array
    site: Array
    level: Array  # which of its technology's sizes, from 1 for the smallest
    cost: Array  # in the units of the objective
    branches: int

    def __len__(self) -> int:
        return len(self.site)

    @cached_property
    def device(self) -> Array:
        """By item: the number of its device, which its other sizes share."""
        numbers: dict[tuple[str, int], int] = {}
        keys = zip(self.technology, self.site.tolist(), strict=True)
        return np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=int)

    @cached_property
    def grades(self) -> list[Grade]:
        """The first has nothing built."""
        tops = (self.level[self.technology == rating.key].max(initial=0) for rating in RATINGS)
        return list(product(*(range(top + 1) for top in tops)))

    @cached_property
    def shares(self) -> Array:
        """Grades × branches: the column of each share, or −1. The first grade takes the rest."""
        exists = np.ones((len(self.grades), self.branches), dtype=bool)
        exists[0] = False
        for row, grade in enumerate(self.grades):
            for rating, level in zip(RATINGS, grade, strict=True):
                exists[row] &= level == 0 or self.items(rating.key, level) >= 0
        return np.where(exists, len(self) + exists.cumsum().reshape(exists.shape) - 1, -1)

    @property
    def columns(self) -> int:
        return len(self) + int((self.shares >= 0).sum())

    def items(self, technology: str, level: int) -> Array:
        """By branch: the item, or −1."""
        own = np.flatnonzero((self.technology == technology) & (self.level == level))
        items = np.full(self.branches, -1)
        items[self.site[own]] = own
        return items

    def values(self, plan: Plan) -> Array:
        """Of the columns, under a plan."""
        values, built = np.zeros(self.columns + 1), np.array(sorted(plan), dtype=int)
        levels = np.zeros((self.branches, len(RATINGS)), dtype=int)
        for k, rating in enumerate(RATINGS):
            own = built[self.technology[built] == rating.key]
            levels[self.site[own], k] = self.level[own]
        values[built] = 1.0
        values[self.shares[(np.array(self.grades)[:, None] == levels).all(axis=2)]] = 1.0
        return values[:-1]

    def matrix(self, plans: Iterable[Plan]) -> sparse.csr_array:
        """Plans × columns."""
        return sparse.vstack([sparse.csr_array(self.values(plan)[None]) for plan in plans], "csr")

    def plan(self, values: Array) -> Plan:
        return frozenset(np.flatnonzero(values[: len(self)] > 0.5).tolist())

    def program(self) -> Program:
        """The choices, with their cost."""
        count, is_item = self.columns, np.arange(self.columns) < len(self)
        zeros, none = np.zeros(count), np.zeros(0)
        cost = np.pad(self.cost.astype(float), (0, count - len(self)))
        program = Program(
            sparse.csr_array((0, count)), none, none, zeros, zeros + 1, cost, zeros, is_item
        )
        sizes = (np.flatnonzero(self.device == device) for device in np.unique(self.device))
        alternatives = [*sizes, *(own[own >= 0] for own in self.shares.T)]
        rows = [dict.fromkeys(own.tolist(), 1.0) for own in alternatives if len(own) > 1]
        program, links, grades = with_rows(program, rows, -np.inf, 1.0), [], np.array(self.grades)
        for k, rating in enumerate(RATINGS):
            for item in np.flatnonzero(self.technology == rating.key).tolist():
                holding = self.shares[grades[:, k] == self.level[item], self.site[item]]
                links.append({item: -1.0} | dict.fromkeys(holding[holding >= 0].tolist(), 1.0))
        return with_rows(program, links, 0.0, 0.0)
