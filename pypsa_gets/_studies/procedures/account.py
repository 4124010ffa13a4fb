"""What each procedure does, relieves and saves, with foresight and under its trigger."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gets._arrays import Array
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.outages.contingencies import NO_OUTAGE
from pypsa_gets._model.technologies.words import ACTION_COLUMNS, change_rows
from pypsa_gets._studies.procedures.choice import Choice, changes_among
from pypsa_gets._studies.procedures.operation import Limit, Operated
from pypsa_gets._studies.procedures.result import PARTS
from pypsa_gets._studies.procedures.triggers import Desk, Followed, Rulebook, Sign

_MOST_RELIEVED, _LEAST_RELIEF = 3, 0.1  # limits named, each with this share of the first's relief
_NO_TRIGGER = "none found that pays"
_COLUMNS = [
    *("description", "hours", "saving", "relieves", "trigger", "uses", "annual_saving", *PARTS),
    *("added_saving", "trigger_saving", "cost_if_left_on", "loss_if_left_on", "infeasible_hours"),
]


@dataclass(frozen=True)
class Calendar:
    """Arrays are by snapshot."""

    hours: Array
    weights: Array  # of its cost
    years: float
    is_held_out: Array


@dataclass(frozen=True)
class Account:
    """`rows` has, by hour, the row of the choice that is in use."""

    grid: Grid
    calendar: Calendar
    choice: Choice
    rows: Array
    before: Operated
    after: Operated

    @cached_property
    def listed(self) -> list[int]:
        """By number, its row of the choice."""
        gains = np.nansum(self._gains, axis=0)
        used = np.setdiff1d(self.rows, 0).tolist()
        return [0, *sorted(used, key=lambda row: -gains[self.rows == row].sum())]

    @cached_property
    def schedule(self) -> Array:
        return np.array(list(map(self.listed.index, self.rows.tolist())))

    @cached_property
    def followed(self) -> Followed:
        """The triggers at work through the whole horizon."""
        return Followed(*(part[0] for part in self._desk.follow([self._rulebook])))

    @property
    def held_out_savings(self) -> tuple[float, float] | tuple[None, None]:
        """Under the triggers, and with foresight."""
        if not (is_out := self.calendar.is_held_out).any():
            return None, None
        desk, schedule = self._desk, self.schedule
        fees = desk.rules.switching_cost * desk.changes[np.append(0, schedule[:-1]), schedule]
        foreseen = desk.savings[schedule, np.arange(len(schedule))] - fees
        return float(self.followed.saving[is_out].sum()), float(foreseen[is_out].sum())

    def actions(self) -> pd.DataFrame:
        rows = [
            {"procedure": number, **row}
            for number in range(1, len(self.listed))
            for row in self._steps(number)
        ]
        columns = ["procedure", *ACTION_COLUMNS[1:]] + ["switches"] * bool(self.grid.switchgear)
        return pd.DataFrame(rows, columns=columns)

    def table(self) -> pd.DataFrame:
        numbers = pd.RangeIndex(1, len(self.listed), name="procedure")
        columns = _COLUMNS + ["switches", "switches_back"] * bool(self.grid.switchgear)
        return pd.DataFrame(list(map(self._row, numbers)), numbers, columns)

    def _row(self, number: int) -> dict[str, Any]:
        calendar, schedule, steps = self.calendar, self.schedule, self._steps(number)
        is_on, earlier = schedule == number, np.append(0, schedule[:-1])
        # A change belongs to the procedure that it begins, or else to the one that it ends.
        changes = self._desk.changes[earlier, schedule][
            np.where(schedule, schedule, earlier) == number
        ]
        fees = self.choice.rules.switching_cost * float(changes.sum())
        parts = [*np.nansum(self._gains[:, is_on], axis=1).tolist(), 0.0 - fees]
        is_tested = calendar.is_held_out & (self.followed.procedure == number)
        return {
            "description": ". ".join(step["description"] for step in steps),
            "hours": float(calendar.hours[is_on].sum()),
            "uses": int((is_on & (earlier != number)).sum()),
            "saving": sum(parts),
            "annual_saving": sum(parts) / calendar.years if calendar.years else math.nan,
            **dict(zip(PARTS, parts, strict=True)),
            "added_saving": self._added_saving(number),
            "relieves": self._relieved(is_on),
            "trigger": self._trigger(number),
            "trigger_saving": float(self.followed.saving[is_tested].sum())
            if calendar.is_held_out.any()
            else math.nan,
            **self._left_on(number),
            "switches": _operations(steps),
            "switches_back": _operations(self._steps(number, is_undone=True)),
        }

    def _steps(self, number: int, is_undone: bool = False) -> list[dict[str, Any]]:
        ends = [self.choice.topologies[row] for row in (0, self.listed[number])]
        rows = change_rows(self.grid, *(ends[::-1] if is_undone else ends))
        return [
            row | {"description": row["description"][0].upper() + row["description"][1:]}
            for row in rows
        ]

    def _added_saving(self, number: int) -> float:
        """Infinite if the others cannot keep every hour feasible."""
        choice = self.choice
        rows = choice.rows([row for row in self.listed[1:] if row != self.listed[number]])
        return math.inf if rows is None else max(choice.total(rows) - choice.total(self.rows), 0.0)

    def _left_on(self, number: int) -> dict[str, float]:
        """From the table of costs, as a difference from the answer."""
        costs, rules = self.choice.costs, self.choice.rules
        own, used = costs[self.listed[number]], costs[self.rows, np.arange(len(self.rows))]
        fee = rules.switching_cost * self._desk.changes[0, number]
        fee -= rules.cost(self.after.point.schedule)
        is_known = np.isfinite(own) & np.isfinite(costs[0])
        loss = np.maximum(own[is_known] - costs[0, is_known], 0.0).sum()
        return {
            "cost_if_left_on": float(self.after.cost + (own - used).sum() + fee),
            "loss_if_left_on": math.nan if np.isnan(own).any() else float(loss),
            "infeasible_hours": float(self.calendar.hours[np.isinf(own)].sum()),
        }

    def _relieved(self, is_on: Array) -> str:
        """The limits whose price falls most in its hours, or else the dearest of them."""
        weights, after = self.calendar.weights * is_on, self._prices_after
        reliefs = {
            limit: float(weights @ np.maximum(own - after.get(limit, 0.0), 0.0))
            for limit, own in self._prices.items()
        }
        if max(reliefs.values(), default=0.0) <= 1e-6:
            reliefs = {limit: float(weights @ own) for limit, own in self._prices.items()}
        least = _LEAST_RELIEF * max(reliefs.values(), default=0.0)
        ranked = sorted(reliefs, key=lambda limit: -reliefs[limit])[:_MOST_RELIEVED]
        return "; ".join(self._in_words(limit) for limit in ranked if reliefs[limit] > least)

    def _trigger(self, number: int) -> str:
        order = [own for own, _ in self._rulebook]
        if number not in order:
            return _NO_TRIGGER
        if not (trigger := dict(self._rulebook)[number]):
            return "always"
        text = "when " + ", or ".join(map(self._sign_in_words, trigger))
        shows = {own: self._desk.shows(signs) for own, signs in self._rulebook}
        earlier = sorted(order[: order.index(number)])
        prevailing = [other for other in earlier if (shows[other] & shows[number]).any()]
        unless = f", unless procedure {' or '.join(map(str, prevailing))} is called for"
        return text + unless * bool(prevailing)

    def _sign_in_words(self, sign: Sign) -> str:
        text = self._in_words(list(self._prices)[sign.limit], " binds")
        return text + f" at a price above {sign.price:,.10g}" * bool(sign.price)

    def _in_words(self, limit: Limit, verb: str = "") -> str:
        subject, outage = limit
        return subject + verb + f" for the loss of {outage}" * (outage != NO_OUTAGE)

    @cached_property
    def _gains(self) -> Array:
        return np.asarray(self.before.parts - self.after.parts)

    @cached_property
    def _prices(self) -> dict[Limit, Array]:
        return self.before.prices(self.calendar.weights)

    @cached_property
    def _prices_after(self) -> dict[Limit, Array]:
        return self.after.prices(self.calendar.weights)

    @cached_property
    def _desk(self) -> Desk:
        """An hour in which the untouched grid has no cost counts for nothing."""
        costs = self.choice.costs[self.listed]
        is_known = np.isfinite(costs[0])
        savings = np.zeros(costs.shape)
        savings[:, is_known] = costs[0, is_known] - costs[:, is_known]
        prices = np.reshape(list(self._prices.values()), (-1, costs.shape[1]))
        changes = changes_among([self.choice.topologies[row] for row in self.listed])
        return Desk(self.choice.rules, prices, savings, changes)

    @cached_property
    def _rulebook(self) -> Rulebook:
        if self.choice.rules.change_limit(1) == 0:
            return tuple((number, ()) for number in range(1, len(self.listed)))
        return self._desk.during(~self.calendar.is_held_out).best_rulebook()


def _operations(steps: list[dict[str, Any]]) -> tuple[tuple[str, str], ...]:
    return tuple(operation for step in steps for operation in step.get("switches", ()))
