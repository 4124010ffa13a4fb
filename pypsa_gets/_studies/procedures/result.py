"""What `procedures` returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pypsa

from pypsa_gets._network.results import display
from pypsa_gets._network.results.display import counted, number, percent
from pypsa_gets._network.results.result import Result

PARTS = {
    "production_saving": "production",
    "overload_saving": "penalties",
    "shedding_saving": "shed load",
    "switching_saving": "switching",
}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Procedures(display.Printable):
    """A few standing topologies, when to use each, and what they save.

    Attributes
    ----------
    table
        By number, the most valuable first: its `description`, the `hours` of its use, how many
        `uses` those are, its `saving` in them and `annual_saving`, what it `relieves`, and its
        `trigger`. The saving is the sum of `production_saving`, `overload_saving`,
        `shedding_saving` and `switching_saving`. `added_saving` is lost if it alone is left out.
        `trigger_saving` is what it saves under its trigger in the held-out hours.
        `cost_if_left_on` is the total with it in force throughout,
        infinite if it has `infeasible_hours`, and `loss_if_left_on` is what it then adds in the
        hours in which it does harm. With substations as built, `switches` and `switches_back` list
        the operations that begin and end it.
    schedule
        By snapshot: the number in use, or 0 for none.
    cost, untouched
        The totals under the schedule and with no procedure, with ratings, devices and curative
        actions in use in both. `untouched` is None if that is infeasible.
    curve
        The cost by count of procedures, from 0. NaN where it is infeasible or was not solved.
    further
        What one more procedure would save, or None if that is not known.
    hourly_optimum
        The least cost found with a topology of its own in each hour and no limit on changes.
    by_snapshot
        The `procedure`, the one that is `triggered`, whether the snapshot was `held_out` from the
        choice of triggers, its `cost` and its `untouched` cost.
    trigger_saving, foresight_saving
        In the held-out hours: what the triggers alone save, and what the schedule does. None if
        the horizon is too short to hold any out.
    actions
        A row for each action of each `procedure`, as in `Result.actions`.
    exhaustive
        Whether every set of topologies was judged, so that no other costs less.
    network, result
        A copy of the network solved under the schedule, and its result.
    notes
        What a reader of the figures should know.
    """

    table: pd.DataFrame
    schedule: pd.Series
    cost: float
    untouched: float | None
    curve: pd.Series
    further: float | None
    hourly_optimum: float | None
    by_snapshot: pd.DataFrame
    trigger_saving: float | None
    foresight_saving: float | None
    actions: pd.DataFrame
    exhaustive: bool
    network: pypsa.Network
    result: Result
    notes: tuple[str, ...] = ()

    @property
    def saving(self) -> float | None:
        """untouched − cost."""
        return None if self.untouched is None else self.untouched - self.cost

    def to_dict(self) -> dict[str, Any]:
        """The figures as JSON values."""
        names = [name for name in vars(self) if name not in ("network", "result", "schedule")]
        figures = {name: getattr(self, name) for name in ("saving", *names)}
        figures["schedule"] = self.schedule.tolist()
        return {**display.plain(figures), "result": self.result.to_dict()}

    def to_csv(self, path: display.FilePath) -> None:
        """Write `table`."""
        display.write_csv(self.table, path)

    def _money(self, amount: float | None) -> str:
        return number(amount, display.money_decimals(self.cost))

    def _share(self, cost: float) -> float | None:
        """Of the hourly optimum's saving."""
        if self.untouched is None or self.hourly_optimum is None:
            return None
        most = self.untouched - self.hourly_optimum
        return (self.untouched - cost) / most if most > 1e-7 * abs(self.untouched) else None

    def _headline(self) -> str:
        subject = counted(len(self.table), "procedure")
        if self.saving is None:
            return f"With {subject} the grid costs {self._money(self.cost)}."
        if self.table.empty:
            return f"No procedure was found that saves anything of {self._money(self.cost)}."
        text = f"With {subject} the grid saves {self._money(self.saving)}"
        text += f" of {self._money(self.untouched)}"
        if (share := self._share(self.cost)) is not None:
            text += f", which is {percent(share)} of what the best hourly topologies found save"
        return f"{text}."

    def _made_of(self, row: Any, money: display.Spell) -> str:
        amounts = {words: getattr(row, name) for name, words in PARTS.items()}
        shown = {words: own for words, own in amounts.items() if self._money(own).strip("0.–")}
        return "; ".join(f"{words} {money(own)}" for words, own in shown.items())

    def _card(self, row: Any, money: display.Spell) -> dict[str, str]:
        """One procedure in words."""
        left_on = f"infeasible in {number(row.infeasible_hours)} hours"
        if math.isnan(row.cost_if_left_on):
            left_on = "not known"
        elif not row.infeasible_hours:
            left_on = (
                f"the grid costs {money(row.cost_if_left_on)}, with "
                f"{money(row.loss_if_left_on)} lost in the hours in which it does harm"
            )
        saving, annual = money(row.saving), f"{money(row.annual_saving)} a year"
        parts = f" ({self._made_of(row, money)})" * bool(self._made_of(row, money))
        is_annual = annual.startswith(f"{saving} ")
        return {
            "Do": row.description,
            "Trigger": row.trigger,
            "Relieves": row.relieves,
            "In use": f"{counted(round(row.hours), 'hour')}, in {counted(row.uses, 'spell')}",
            "Saves": annual + parts if is_annual else f"{saving}{parts}, or {annual}",
            "Adds": f"{money(row.added_saving)} to what the others would save without it",
            "If left on": left_on,
        }

    def _curve_cells(self, money: display.Spell) -> pd.DataFrame:
        costs = {str(count): cost for count, cost in self.curve.items()}
        if self.further is not None:
            costs[str(len(self.curve))] = self.cost - self.further
        if self.hourly_optimum is not None:
            costs["hourly"] = self.hourly_optimum
        gains = -pd.Series(costs).diff()
        cells = {
            "Procedures": list(costs),
            "Cost": list(map(money, costs.values())),
            "Adds": list(map(money, gains)),
            "Of the hourly saving": [percent(self._share(cost)) for cost in costs.values()],
        }
        return pd.DataFrame(cells)

    def _without_foresight(self) -> list[str]:
        if self.trigger_saving is None or self.table.empty:
            return []
        return [
            f"In the {counted(int(self.by_snapshot.held_out.sum()), 'snapshot')} held out from "
            f"their choice, the triggers alone save {self._money(self.trigger_saving)}, where "
            f"the schedule saves {self._money(self.foresight_saving)} with foresight."
        ]

    def _lines(self, labels: Sequence[str]) -> list[str]:
        lines = []
        for row in self.table.itertuples():
            card = self._card(row, self._money)
            lines += [f"Procedure {row.Index}", *(f"  {own:<12}{card[own]}" for own in labels)]
        return lines

    def _parts(self) -> Sequence[str | pd.DataFrame]:
        notes = (f"Note: {note}" for note in (*self.notes, *self.result.notes))
        cards = self._lines(["Do", "Trigger", "Saves"])
        return [self._headline(), *self._without_foresight(), *cards, *notes]

    def _background(self) -> Sequence[str]:
        cards = self._lines(["Relieves", "In use", "Adds", "If left on"])
        return ["", *cards, "", display.text_table(self._curve_cells(self._money))]
