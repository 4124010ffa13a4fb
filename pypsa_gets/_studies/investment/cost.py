"""What a device costs, and whether it pays."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pypsa_gets._arrays import Array
from pypsa_gets._errors import InputError, listing
from pypsa_gets._grid.tables import schema
from pypsa_gets._grid.tables.arguments import checked_amount
from pypsa_gets._studies.investment.candidates import Candidates, Item, Sizes, kinds_named

PER = ("device", "km", "MVAr")


@dataclass(frozen=True)
class Cost:
    """The cost of a device, wherever `place` takes an annual one.

    Attributes
    ----------
    capital
        Paid once, when it is built.
    lifetime
        In years.
    rate
        The discount rate: 0.07 for 7 % a year.
    yearly
        Upkeep and fees, paid at the end of each year.
    per
        What `capital` and `yearly` are for: a "device", a "km" of the line's `length`, or an
        "MVAr" of a series device's rating.
    """

    capital: float = 0
    lifetime: float = 20
    rate: float = 0.07
    yearly: float = 0
    per: str = "device"

    def __post_init__(self) -> None:
        for name in ("capital", "lifetime", "rate", "yearly"):
            checked_amount(name, getattr(self, name), zero_allowed=name != "lifetime")
        if self.rate >= 1:
            raise InputError(f"`rate` is a share, such as 0.07 for 7 %, not {self.rate!r}.")
        if self.per not in PER:
            raise InputError(f"`per` takes {listing(PER)}, not {self.per!r}.")

    @property
    def annuity_factor(self) -> float:
        """The present value of 1 a year over the lifetime."""
        return (1 - (1 + self.rate) ** -self.lifetime) / self.rate if self.rate else self.lifetime

    @property
    def annual(self) -> float:
        """The annuity of the capital, plus `yearly`."""
        return self.capital / self.annuity_factor + self.yearly


Price: TypeAlias = float | Cost | Mapping[Any, float | Cost] | pd.Series
Costs: TypeAlias = float | Cost | Mapping[str, Price]


def costs_of(
    candidates: Candidates, costs: Costs | None, sizes: Sizes, declared: Mapping[str, Array]
) -> list[Cost | float]:
    """By item, for the whole device. A bare number is a cost a year, as `declared` holds."""
    kinds = {item.device.technology for item in candidates.items}
    by_kind: dict[str, Any] = dict.fromkeys(kinds, 0.0 if costs is None else costs)
    if isinstance(costs, Mapping | pd.Series) or (costs is None and (sizes or declared)):
        given = {} if costs is None else dict(costs)
        by_kind = dict(zip(kinds_named(given, "costs"), given.values(), strict=True))
        if twice := sorted(by_kind.keys() & sizes.keys()):
            raise InputError(f"{listing(twice)} has a price in both `costs` and `sizes`.")
    if missing := sorted(kinds - by_kind.keys() - sizes.keys() - declared.keys()):
        raise InputError(f"`costs` has no entry for {listing(missing)}.")
    prices = {(kind, None): _by_name(price) for kind, price in by_kind.items()}
    prices |= {(k, size): _by_name(own[size]) for k, own in sizes.items() for size in own}
    table, length = candidates.table(), schema.branch_column(candidates.n, "length")
    found: list[Cost | float] = []
    for item, mvar in zip(candidates.items, table.mvar, strict=True):
        kind = item.device.technology
        price = prices.get((kind, item.size))
        if (kind, item.size) not in prices and declared[kind][item.site] >= 0:
            price = declared[kind][item.site]
        price = price.get(item.device.name) if isinstance(price, dict) else price
        if isinstance(price, Cost):
            km = length[item.site] if item.site < len(length) else math.nan
            found.append(_for_device(price, item, km, mvar))
        elif isinstance(price, Real) and 0 <= float(price) < math.inf:
            found.append(float(price))
        else:
            argument = "costs" if item.size is None else "sizes"
            raise InputError(
                f"`{argument}` needs a `Cost` or a number of 0 or more for {item}, not {price!r}."
            )
    return found


def _by_name(price: Price) -> Any:
    is_by_name = isinstance(price, Mapping | pd.Series)
    return {str(name): own for name, own in price.items()} if is_by_name else price  # type: ignore[union-attr]


def _for_device(cost: Cost, item: Item, km: float, mvar: float) -> Cost:
    amount = {"device": 1.0, "km": km, "MVAr": mvar}[cost.per]
    if not 0 < amount < math.inf:
        needs = "a `length`" if cost.per == "km" else "a series device on a branch with an `s_nom`"
        raise InputError(f"{item} has a cost per {cost.per}, which needs {needs}.")
    return replace(cost, capital=cost.capital * amount, yearly=cost.yearly * amount, per="device")


def financing(costs: Sequence[Cost | float]) -> str:
    """How their capital becomes an annual cost, as a sentence."""
    terms = dict.fromkeys(
        f"{cost.lifetime:g} years at {100 * cost.rate:g}%"
        for cost in costs
        if isinstance(cost, Cost) and cost.capital
    )
    return f"Capital is spread over {', or '.join(terms)}." * bool(terms)


def appraisal(costs: Sequence[Cost | float], savings: Array) -> pd.DataFrame:
    """By device, from its annual saving. A bare annual cost says nothing of capital or lifetime."""
    rows = [
        (c.annual, c.capital, c.yearly, c.annuity_factor)
        if isinstance(c, Cost)
        else (c, *[np.nan] * 3)
        for c in costs
    ]
    annual, capital, yearly, factor = np.reshape(rows, (-1, 4)).T
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio, payback = savings / annual, capital / np.maximum(savings - yearly, 0.0)
    columns = {
        "annual_cost": annual,
        "capital": capital,
        "annual_saving": savings,
        "benefit_cost_ratio": ratio,
        "payback_years": payback,
        "npv": (savings - annual) * factor,
    }
    return pd.DataFrame(columns)
