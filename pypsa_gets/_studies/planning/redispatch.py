"""Clear a market, then find the cheapest way to make its dispatch fit the grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pypsa

from pypsa_gets._errors import InfeasibleError, InputError, listing
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._grid.tables.components_api import with_tables
from pypsa_gets._network.calls.arguments import checked_time_limit
from pypsa_gets._network.calls.optimize import optimize
from pypsa_gets._network.results import display, printing
from pypsa_gets._network.results.display import number
from pypsa_gets._network.results.result import Result
from pypsa_gets._solve.runtime.budget import Budget, Stop
from pypsa_gets._studies.options import refuse_checkpoint, refuse_undecided
from pypsa_gets._studies.planning.market import (
    MarketRules,
    Zones,
    market_network,
    physical_interfaces,
    zones_of,
)
from pypsa_gets._studies.planning.moves import Moves, Prices, checked_prices
from pypsa_gets._studies.planning.set_points import at_set_points, release, starting_costs
from pypsa_gets._studies.technologies import with_only

GRIDS = ("untouched", "optimised")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Redispatch(display.Printable):
    """What redispatch takes on the "untouched" grid and on the "optimised" one.

    Attributes
    ----------
    table
        By grid: `cost`, `volume` (MWh up plus down) and `curtailment` (MWh down from generators
        whose availability varies). NaN where a grid cannot be operated.
    by_carrier, by_snapshot
        The same by grid and carrier, and by grid and snapshot. What belongs to no generator or
        storage unit, such as switching and start-ups, has the carrier "other".
    market
        The market's `Result`, or None if the redispatch starts from the set points.
    results
        By grid: the `Result` of its redispatch, whose costs include those of the start.
    network, result
        A solved copy of the optimised network, and its result.
    notes
        What a reader of the figures should know.
    """

    table: pd.DataFrame
    by_carrier: pd.DataFrame
    by_snapshot: pd.DataFrame
    market: Result | None
    results: Mapping[str, Result]
    network: pypsa.Network
    result: Result
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The figures as JSON values."""
        names = ("table", "by_carrier", "by_snapshot", "notes")
        results = ({} if self.market is None else {"market": self.market}) | dict(self.results)
        figures = display.plain({name: getattr(self, name) for name in names})
        return {**figures, "results": {label: own.to_dict() for label, own in results.items()}}

    def to_csv(self, path: display.FilePath) -> None:
        """Write `by_snapshot`."""
        display.write_csv(self.by_snapshot, path)

    def _cells(self, table: pd.DataFrame, money: display.Spell) -> pd.DataFrame:
        names = table.index.to_frame(index=False).astype(str).rename(columns=str.capitalize)
        return names.assign(
            **{
                "Cost": list(map(money, table.cost)),
                "Volume, MWh": list(map(number, table.volume)),
                "Curtailment, MWh": list(map(number, table.curtailment)),
            }
        )

    def _parts(self) -> Sequence[str | pd.DataFrame]:
        notes = (f"Note: {note}" for note in (*self.notes, *self.result.notes))
        heading = "Redispatch from the set points:"
        if self.market is not None:
            heading = f"The market clears at {number(self.market.objective, 2)}. Redispatch on top:"
        money = display.in_full(self.table.cost.max())
        tables = [self.table, self.by_carrier][: 1 + (len(self.by_carrier) > len(self.table))]
        actions = (f"Action: {text}" for text in printing.main_actions(self.result))
        return [heading, *(self._cells(own, money) for own in tables), *actions, *notes]

    def _background(self) -> Sequence[str]:
        return [f"{label}: {text}" for label, text in printing.background(self.result)]


@with_tables
def redispatch(
    n: pypsa.Network,
    zones: Zones = None,
    up_cost: Prices = None,
    down_cost: Prices = None,
    *,
    from_set_points: bool = False,
    snapshots: Any = None,
    time_limit: float | None = None,
    **options: Any,
) -> Redispatch:
    """Clear a zonal market, then redispatch it with and without the technologies. `n` stays.

    Both redispatches hold the declared outages. With marginal costs, the cost of redispatch is
    the nodal cost less the market's.

    Parameters
    ----------
    zones
        A column of the buses, or a dict or Series by bus. By default, one zone. Zones trade up to
        the static ratings of the branches between them, and over links.
    up_cost, down_cost
        What is paid for each MWh that a generator rises or falls: one number, or a dict or Series
        by generator or carrier. By default its marginal cost, and minus that. Shed load keeps its
        own price.
    from_set_points
        Start from the `p_set` of the generators and storage units, and clear no market. In a
        network without marginal costs, each MWh moved then costs 1 by default.
    snapshots
        Some of the network's snapshots. By default, all.
    time_limit
        Seconds for all three solves.
    **options
        As for `optimize`.
    """
    budget = Budget.lasting(checked_time_limit(time_limit), Stop())
    network.refuse_scenarios(n)
    refuse_checkpoint(options)
    refuse_undecided(n, options, "redispatch")
    snapshots = network.snapshot_index(n, snapshots)
    prices = [
        checked_prices(n, name, given)
        for name, given in (("up_cost", up_cost), ("down_cost", down_cost))
    ]
    market, flat = None, None
    if from_set_points:
        if zones is not None:
            raise InputError("`zones` are those of a market, and `from_set_points` clears none.")
        start, notes = at_set_points(n, snapshots)
        before = starting_costs(start, snapshots, bool(options.get("multi_investment_periods")))
        total, flat = float(before.sum()), None if network.has_costs(n) else 1.0
    else:
        start, market, notes = _clear(n, zones_of(n, zones), snapshots, budget.part(0.1), options)
        before, total = market.costs.objective.to_numpy(), market.objective
    moves = Moves(start, snapshots, prices, options, flat)
    notes[0] += f" {moves.pricing}"

    copies = dict(zip(GRIDS, (with_only(n, ()), network.copy_without_model(n)), strict=True))
    schema.update_settings(copies["untouched"], curative=None)
    for copy in copies.values() if from_set_points else ():
        release(copy)
    results, tables = dict[str, Result](), {}
    if len(free := snapshots[n.snapshot_weightings.objective.loc[snapshots] == 0]):
        notes.append(
            f"Snapshot {listing(free, 3)} has no weight in the objective, so its dispatch is "
            "arbitrary, and so is its part of the volume and the curtailment."
        )
    for (label, copy), share in zip(copies.items(), (0.2, 1.0), strict=True):
        own = {
            **options,
            "extra_functionality": moves,
            "time_limit": budget.part(share).seconds,
        }
        try:
            results[label] = optimize(moves.priced(copy), snapshots, **own)
        except InfeasibleError as error:
            if label != "untouched":
                raise
            notes.append(f"The untouched grid has no redispatch. {error}")
            continue
        tables[label] = moves.figures(copy, results[label], before, total)
    notes += _penalties(results)
    result = results["optimised"]
    if result.lower_bound is None:
        notes.append("No bound is known on how much cheaper the optimised redispatch could be.")
    elif result.status != "optimal":
        room = number(result.objective - result.lower_bound, 2)
        notes.append(f"The optimised redispatch may be up to {room} above the cheapest.")

    every = pd.concat(tables, names=["grid"])
    by_carrier = every.groupby(["grid", "carrier"], sort=False).sum()
    timed = every[every.index.get_level_values("position") >= 0]
    by_snapshot = timed.groupby(["grid", "position"], sort=False).sum()
    by_snapshot.index = pd.MultiIndex.from_product(
        [list(tables), snapshots.to_flat_index()], names=["grid", "snapshot"]
    )
    return Redispatch(
        table=every.groupby("grid").sum().reindex(list(GRIDS)),
        by_carrier=by_carrier[(by_carrier.abs() > 1e-6).any(axis=1)],
        by_snapshot=by_snapshot,
        market=market,
        results=results,
        network=network.copy_without_model(copies["optimised"]),
        result=result,
        notes=tuple(notes),
    )


def _clear(
    n: pypsa.Network, zones: pd.Series, snapshots: pd.Index, budget: Budget, options: dict[str, Any]
) -> tuple[pypsa.Network, Result, list[str]]:
    """The solved market, its result, and what a reader should know about it."""
    with network.quiet():
        cleared = market_network(n, zones)
    rules = MarketRules(options.get("extra_functionality"))
    own = {**options, "extra_functionality": rules, "time_limit": budget.seconds}
    market = optimize(cleared, snapshots, **own)
    notes = [f"The market has {display.counted(zones.nunique(), 'zone')}."]
    if left_out := [*rules.left_out, *physical_interfaces(n)]:
        notes.append(
            f"Constraint {listing(left_out)} bears on the flows of branches, which the "
            "market does not see. It holds in the redispatch alone."
        )
    return cleared, market, notes


def _penalties(results: Mapping[str, Result]) -> list[str]:
    return [
        f"Of the {label} grid's cost, {number(paid, 2)} is the penalty on {cause}."
        for label, result in results.items()
        for cause, costs in (
            ("overloads after outages", result.overloads.cost),
            ("soft interfaces", result.interfaces.penalty),
        )
        if (paid := float(costs.sum())) > 1e-6
    ]
