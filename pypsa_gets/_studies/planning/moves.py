"""How far units move from a market's dispatch, and what they are paid for that."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._arrays import Array
from pypsa_gets._errors import InputError, listing
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._model.lp.export import labelled, weighted_sum
from pypsa_gets._network.results.result import Result
from pypsa_gets._studies.comparison.indicators import is_variable

Prices: TypeAlias = float | Mapping[Any, float] | pd.Series | None

COLUMNS = ["cost", "volume", "curtailment"]
UNITS = ("Generator", "StorageUnit")
_TIE_BREAK = 1e-4  # per MWh moved, so that of equally cheap answers the smallest is taken


def checked_prices(n: pypsa.Network, argument: str, given: Prices) -> pd.Series:
    """By generator, and NaN where its marginal cost holds."""
    generators = n.generators
    if given is None or isinstance(given, Real):
        given = dict.fromkeys(generators.index[~network.sheds(n) & (given is not None)], given)
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(f"`{argument}` must be a number, or a dict by generator or carrier.")
    values = pd.to_numeric(pd.Series(given, dtype=object).rename(index=str), errors="coerce")
    if len(unknown := values.index.difference([*generators.index, *generators.carrier])):
        raise InputError(f"`{argument}` names no generator or carrier: {listing(unknown)}.")
    if len(bad := values.index[~np.isfinite(values.astype(float))]):
        raise InputError(f"`{argument}` is no finite number for {listing(bad)}.")
    values = values.astype(float)
    return values.reindex(generators.index).fillna(generators.carrier.map(values)).astype(float)


class Moves:
    """Each unit's distance from the market, and what that costs beyond its own costs.

    It is the `extra_functionality` of a redispatch. Where no price is given, each MWh moved costs
    `flat`, or by default what the marginal costs say.
    """

    adds_costs = True  # so a network without any may be solved

    def __init__(
        self,
        market: pypsa.Network,
        snapshots: pd.Index,
        prices: list[pd.Series],
        options: Mapping[str, Any],
        flat: float | None = None,
    ) -> None:
        is_given = any(price.notna().any() for price in prices)
        if flat is not None:
            prices = [price.fillna(flat).mask(network.sheds(market), price) for price in prices]
        self._snapshots, self._own = snapshots, options.get("extra_functionality")
        by_period = bool(options.get("multi_investment_periods"))
        self._weights = network.cost_weights(market, snapshots, by_period)[:, None]
        self._power = {c: schema.table(market, c, "p", snapshots).to_numpy() for c in UNITS}
        self._costs = self._running_costs(market)
        linear, quadratic = (
            network.dense(market, "Generator", cost, snapshots)
            for cost in ("marginal_cost", "marginal_cost_quadratic")
        )
        self._is_priced = (prices[0].notna() | prices[1].notna()).to_numpy()
        curvature = quadratic * self._is_priced  # a price takes its place
        self._dropped = self._weights * curvature * self._power["Generator"] ** 2
        marginal = linear + 2 * curvature * self._power["Generator"]
        up, down = (
            np.where(price.isna(), sign * marginal, price * market.generators.sign.abs())
            - sign * linear
            for price, sign in zip(prices, (1, -1), strict=True)
        )
        if len(gaining := market.generators.index[(up + down < -1e-9).any(axis=0)]):
            raise InputError(
                f"`up_cost` and `down_cost` of generator {listing(gaining)} sum to less than 0, so "
                "it would earn by moving both ways."
            )
        stored = np.full(self._power["StorageUnit"].shape, flat or 0.0)
        self._premium = {"Generator": (up, down), "StorageUnit": (stored, stored)}
        default = "marginal costs" if flat is None else f"{flat:g} for each MWh moved"
        given = "the prices given, or else at " * is_given
        self.pricing = f"Redispatch is paid at {given}{default}."

    def priced(self, n: pypsa.Network) -> pypsa.Network:
        names = n.generators.index[self._is_priced]
        n.generators.loc[names, "marginal_cost_quadratic"] = 0.0
        series = n.generators_t.marginal_cost_quadratic
        n.generators_t.marginal_cost_quadratic = series.drop(columns=names, errors="ignore")
        return n

    def __call__(self, n: pypsa.Network, snapshots: pd.Index) -> None:
        if self._own:
            self._own(n, snapshots)
        for component in UNITS:
            if len(names := n.components[component].static.query("active").index):
                own = n.components[component].static.index.get_indexer(names)
                self._constrain(n.model, component, [snapshots, names.rename("name")], own)

    def _constrain(self, m: Any, component: str, coords: list[pd.Index], own: Array) -> None:
        power = (
            m.variables["Generator-p"]
            if component == "Generator"
            else (m.variables["StorageUnit-p_dispatch"] - m.variables["StorageUnit-p_store"])
        )
        cleared = labelled(self._power[component][:, own], coords)
        up, down = (
            m.add_variables(0 * cleared, name=f"redispatch_{way}_{component}")
            for way in ("up", "down")
        )
        m.add_constraints(
            power.sel(name=coords[1]) - up + down == cleared, name=f"redispatch_{component}"
        )
        for move, premium in zip((up, down), self._premium[component], strict=True):
            costs = self._weights * (premium[:, own] + _TIE_BREAK)
            m.objective = m.objective.expression + weighted_sum(
                m, move.labels.to_numpy().ravel(), costs.ravel()
            )

    def _running_costs(self, n: pypsa.Network) -> dict[str, Array]:
        costs = {}
        for component, table in zip(UNITS, ("p", "p_dispatch"), strict=True):
            power = schema.table(n, component, table, self._snapshots).to_numpy()
            linear, quadratic = (
                network.dense(n, component, cost, self._snapshots)
                for cost in ("marginal_cost", "marginal_cost_quadratic")
            )
            costs[component] = self._weights * (linear + quadratic * power) * power
        return costs

    def figures(
        self, n: pypsa.Network, result: Result, before: Array, total: float
    ) -> pd.DataFrame:
        """By carrier and position of the snapshot, which is −1 for what belongs to none.

        `before` has the costs of the start by snapshot, and `total` is all that it costs.
        """
        hours = n.snapshot_weightings.generators.loc[self._snapshots].to_numpy(float)[:, None]
        running, parts = self._running_costs(n), []
        other = result.costs.objective.to_numpy() - before
        untimed = result.objective - total - other.sum()
        for component in UNITS:
            static = n.components[component].static
            change = (
                schema.table(n, component, "p", self._snapshots).to_numpy() - self._power[component]
            )
            up, down = np.maximum(change, 0), np.maximum(-change, 0)
            premium_up, premium_down = self._premium[component]
            cost = (
                running[component]
                - self._costs[component]
                + self._weights * (premium_up * up + premium_down * down)
            )
            other = other - (cost + _TIE_BREAK * self._weights * (up + down)).sum(axis=1)
            varies = np.zeros(len(static), dtype=bool)
            if component == "Generator":
                cost, varies = cost + self._dropped, is_variable(n)
            energy = hours * static.sign.abs().to_numpy()
            for carrier in static.carrier.unique():
                own = (static.carrier == carrier).to_numpy()
                sums = [
                    a[:, own].sum(axis=1)
                    for a in (cost, energy * (up + down), energy * down * varies)
                ]
                parts.append((carrier or "no carrier", np.column_stack(sums)))
        other = np.where(np.abs(other) > 1e-9 * np.abs(before) + 1e-6, other, 0.0)
        parts.append(("other", np.column_stack([other, 0 * other, 0 * other])))
        frames = [pd.DataFrame(values, columns=COLUMNS) for _, values in parts]
        frames[-1].loc[-1] = [untimed * (abs(untimed) > 1e-9 * (abs(total) + 1)), 0.0, 0.0]
        return pd.concat(
            frames, keys=[carrier for carrier, _ in parts], names=["carrier", "position"]
        )
