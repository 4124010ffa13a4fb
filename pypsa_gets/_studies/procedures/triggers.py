"""Rules that call for a procedure by what binds in the untouched grid, with no foresight."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pypsa_gets._arrays import Array
from pypsa_gets._grid.topology.rules import Rules

_MOST_LIMITS = 40  # the dearest, among which triggers are sought
_QUANTILES = (0.25, 0.5, 0.75)  # of a limit's price, tried as thresholds
_PASSES = 2
_WORTH_A_CLAUSE = 0.01  # of the saving with foresight: what a threshold or an "or" must add


class Sign(NamedTuple):
    """A limit binds, at more than a price."""

    limit: int
    price: float = 0.0


Trigger = tuple[Sign, ...]  # any of them; with none it always holds
Rulebook = tuple[tuple[int, Trigger], ...]  # procedures with their triggers, the first prevailing


class Followed(NamedTuple):
    """Rulebooks × hours."""

    procedure: Array
    saving: Array
    is_forced: Array  # whether the procedure in force had become infeasible


@dataclass(frozen=True)
class Desk:
    """What an operator sees in each hour, and what each procedure would save in it.

    Attributes
    ----------
    prices
        Limits × hours, in the untouched grid.
    savings
        Procedures × hours, from 0 for none; −∞ where one cannot be used.
    changes
        Between each two procedures.
    """

    rules: Rules
    prices: Array
    savings: Array
    changes: Array

    def during(self, hours: Array) -> "Desk":
        return Desk(self.rules, self.prices[:, hours], self.savings[:, hours], self.changes)

    def shows(self, trigger: Trigger) -> Array:
        """By hour."""
        signs = [self.prices[sign.limit] > sign.price for sign in trigger]
        return np.any(signs, axis=0) if signs else np.ones(self.prices.shape[1], dtype=bool)

    def follow(self, books: Sequence[Rulebook]) -> Followed:
        """Switch to what is called for once the limits allow, and at once out of what fails."""
        rules, hours = self.rules, self.savings.shape[1]
        wanted = np.zeros((len(books), hours), dtype=int)
        for own, book in zip(wanted, books, strict=True):
            for procedure, trigger in reversed(book):
                own[self.shows(trigger)] = procedure
        is_usable = self.savings > -math.inf
        wanted *= is_usable[wanted, np.arange(hours)]
        now, free_from = np.zeros((2, len(books)), dtype=int)
        used, is_forced = 0 * wanted, np.zeros(wanted.shape, dtype=bool)
        for hour, called in enumerate(wanted.T):
            may = (free_from <= hour) & (self.changes[now, called] <= rules.change_limit(hour))
            is_forced[:, hour] = ~may & ~is_usable[now, hour]
            then = np.where(may, called, now * is_usable[now, hour])
            free_from[then != now] = hour + rules.min_duration
            used[:, hour] = now = then
        fees = rules.switching_cost * self.changes[np.pad(used, ((0, 0), (1, 0)))[:, :-1], used]
        return Followed(used, self.savings[used, np.arange(hours)] - fees, is_forced)

    def best_rulebook(self) -> Rulebook:
        """One procedure's trigger and precedence at a time. One that would lose gets none."""
        signs, at_stake = self._signs(), float(self.savings.max(axis=0).sum())
        fee, book = _WORTH_A_CLAUSE * at_stake, Rulebook(())
        for procedure in list(range(1, len(self.savings))) * _PASSES * bool(signs):
            rest = tuple(rule for rule in book if rule[0] != procedure)
            books = [
                (*rest[:place], (procedure, (sign,)), *rest[place:])
                for sign in signs
                for place in range(len(rest) + 1)
            ]
            book = self._best([*books, book, rest], fee)
            books = [
                tuple(
                    (own, (*trigger, sign) if own == procedure else trigger)
                    for own, trigger in book
                )
                for sign in signs
            ]
            if len(dict(book).get(procedure, ())) == 1:
                book = self._best([book, *books], fee)
        return book

    def _best(self, books: list[Rulebook], fee: float) -> Rulebook:
        """The first of those that save most, less a fee for each further thing to watch."""
        followed = self.follow(books)
        clauses = [
            sum(len(trigger) - 1 + sum(sign.price > 0 for sign in trigger) for _, trigger in book)
            for book in books
        ]
        worth = followed.saving.sum(axis=1) - fee * (clauses + followed.is_forced.sum(axis=1))
        return books[int(np.argmax(worth >= worth.max() - 1e-6 * fee))]

    def _signs(self) -> list[Sign]:
        totals = self.prices.sum(axis=1)
        dearest = np.argsort(-totals, kind="stable")[: min(_MOST_LIMITS, (totals > 0).sum())]
        signs = list(map(Sign, dearest.tolist()))
        for limit in dearest.tolist():
            prices = self.prices[limit]
            levels = np.quantile(prices[prices > 0], _QUANTILES)
            signs += [Sign(limit, float(f"{level:.2g}")) for level in levels]
        return list(dict.fromkeys(signs))


def held_out(snapshots: pd.Index, lengths: Array) -> tuple[Array, str]:
    """Every second week, or else day, and which of those it is. None in a single day."""
    times = snapshots.get_level_values(-1)
    hours = np.cumsum(lengths) - lengths
    if isinstance(times, pd.DatetimeIndex):
        hours = ((times - times[0]) / pd.Timedelta(hours=1)).to_numpy()
    for length, unit in ((168, "week"), (24, "day")):
        periods = np.unique(hours // length, return_inverse=True)[1]
        if (is_out := periods % 2 == 1).sum() >= len(hours) / 4:
            return is_out, unit
    return np.zeros(len(hours), dtype=bool), ""
