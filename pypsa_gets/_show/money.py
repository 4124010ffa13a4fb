"""Money as a reader says it, such as "$737 M a year"."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd
import pypsa

from pypsa_gets._grid.tables import network
from pypsa_gets._network.results.display import counted, number

_YEAR = (8736, 8784)  # hours: from 52 weeks to a leap year


def in_short(amount: float) -> str:
    """From a million on, three digits. Below that whole units, and cents only below 100."""
    rounded = float(f"{amount:.3g}")
    if abs(round(amount)) >= 1e6:
        scale, unit = (1e9, "bn") if abs(rounded) >= 1e9 else (1e6, "M")
        digits = 2 - math.floor(math.log10(abs(rounded) / scale))
        return f"{number(rounded / scale, max(digits, 0))} {unit}"
    return number(amount, 2 if 0.005 <= abs(amount) < 99.995 else 0)


@dataclass(frozen=True)
class Money:
    """Spells the amounts of one study, and knows the time over which they arise."""

    currency: str = ""
    hours: float | None = None  # None over several investment periods, whose weights discount
    snapshots: int = 0

    @classmethod
    def of(cls, n: pypsa.Network, snapshots: pd.Index, currency: str) -> "Money":
        if n.has_investment_periods:
            return cls(currency, None, len(snapshots))
        hours = float(network.cost_weights(n, snapshots, by_period=False).sum())
        return cls(currency, hours, len(snapshots))

    def __call__(self, amount: float | None) -> str:
        if amount is None or not math.isfinite(amount):
            return number(amount)
        return self._with_currency(in_short(amount))

    def price(self, amount: float) -> str:
        return self._with_currency(number(amount, 2)) if math.isfinite(amount) else number(amount)

    def _with_currency(self, text: str) -> str:
        space = "\N{NO-BREAK SPACE}" * self.currency[-1:].isalpha()
        return "-" * text.startswith("-") + self.currency + space + text.removeprefix("-")

    @property
    def is_annual(self) -> bool:
        return self.hours is not None and _YEAR[0] <= round(self.hours) <= _YEAR[1]

    @property
    def period(self) -> str:
        """What follows an amount that is summed over the snapshots."""
        if self.hours is None:
            return "over all investment periods"
        if self.is_annual:
            return "a year"
        if self.hours == 1:
            return "in the hour studied"
        return f"over the {self.hours:,.6g} hours studied"

    def total(self, amount: float | None) -> str:
        return f"{self(amount)} {self.period}"

    def parts(self, amounts: Mapping[str, float]) -> str:
        """What a saving is made of, as a sentence."""
        shown = {cause: own for cause, own in amounts.items() if abs(own) >= 0.005}
        if len(shown) == 1:
            return f"All of it is {next(iter(shown))}."
        words = [f"{self(own)} in {cause}" for cause, own in shown.items()]
        return f"That is {joined(words)}." if words else ""

    def scaling(self, has_annual_figures: bool) -> str:
        """How the figures come to be annual, unless a whole year was solved."""
        solved = counted(self.snapshots, "snapshot")
        if self.is_annual and self.snapshots < _YEAR[0]:
            return f"Annual figures are scaled up from {solved}, weighted to stand for a year."
        if has_annual_figures and not self.is_annual:
            return f"Annual figures are scaled to a year from {solved}."
        return ""


def joined(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
