"""What `benefits` returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pypsa

from pypsa_gets._errors import InputError, listing
from pypsa_gets._network.results import display, printing
from pypsa_gets._network.results.display import number
from pypsa_gets._network.results.names import Namer
from pypsa_gets._network.results.rents import ANGLE, PHASE_SHIFT
from pypsa_gets._network.results.result import Result
from pypsa_gets._studies.benefits.accounts import FIXED_COST

FIGURES = {
    "production_cost": "Production cost",
    "overload_cost": "Penalties on overloads and interfaces",
    "shedding_cost": "Cost of shed load",
    FIXED_COST: "Investment and switching",
    "load_shed": "Load shed, MWh",
    "congestion_cost": "Congestion cost",
    "load_payment": "Load payments",
    "load_weighted_price": "Load-weighted price, per MWh",
    "generator_revenue": "Generator revenue",
    "congestion_rent": "Congestion rent",
    "curtailment": "Curtailment, MWh",
    "emissions": "Emissions, t",
}
AREA_FIGURES = {"adjusted_production_cost": "Adjusted production cost", "net_export": "Net export"}
_TABLES = ("table", "by_area", "constraints")
_KINDS = {ANGLE: " (its angle)", PHASE_SHIFT: " (its phase shift)"}
_LIMITS_SHOWN = 3


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Benefits(display.Printable):
    """The `untouched` grid beside the `optimised` one. Money is over the snapshots, weighted.

    Attributes
    ----------
    table
        A row for each figure and a column for each grid. NaN where the untouched grid cannot be
        operated.
    by_area
        The same by `area` and `figure`, with `adjusted_production_cost` and `net_export`. Empty
        without areas.
    constraints
        For each `grid`, a row for each limit that binds, the largest `rent` first. `outage` is
        empty on the intact grid, and `trips` says in words what is lost. The `mean_price` is per
        MW and hour, over the `hours` in which the limit binds.
    unlimited_cost
        The objective with no limit on any line, transformer or interface.
    results
        The `Result` of each grid that can be operated.
    network, result
        A solved copy of the network with its technologies, and its result.
    notes
        What a reader of the figures should know.
    """

    table: pd.DataFrame
    by_area: pd.DataFrame
    constraints: pd.DataFrame
    unlimited_cost: float
    results: Mapping[str, Result]
    network: pypsa.Network
    result: Result
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The figures as JSON values."""
        names = (*_TABLES, "unlimited_cost", "notes")
        own = ("saving", "saving_by_cause", "gap", "status", "assumptions")
        values = {name: getattr(self, name) for name in names}
        return dict(display.plain(values | {name: getattr(self.result, name) for name in own}))

    def to_csv(self, path: display.FilePath, table: str = "table") -> None:
        """Write `table`, or else "by_area" or "constraints"."""
        if table not in _TABLES:
            raise InputError(f"`table` must be one of {listing(_TABLES)}, not {table!r}.")
        display.write_csv(getattr(self, table), path)

    def _cells(self, money: display.Spell) -> pd.DataFrame:
        """Without the figures that are 0 on both grids, but for the cost of congestion."""
        table, amount = self.table, display.in_full(self.result.objective)
        table = table[(table.abs() >= 0.005).any(axis=1) | (table.index == "congestion_cost")]
        spellings = dict.fromkeys(("load_shed", "curtailment", "emissions"), amount)
        spellings["load_weighted_price"] = lambda price: number(price, 2)
        columns = {**table, "change": table.optimised - table.untouched}
        cells = {
            name.capitalize(): [spellings.get(row, money)(own[row]) for row in table.index]
            for name, own in columns.items()
        }
        return pd.DataFrame({"": list(table.index.map(FIGURES)), **cells})

    def _area_cells(self, money: display.Spell) -> pd.DataFrame:
        """How each area's figures change."""
        change = (self.by_area.optimised - self.by_area.untouched).unstack()
        change = change.loc[self.by_area.index.unique("area")]
        shown = ["adjusted_production_cost", "overload_cost", "shedding_cost"]
        shown = [f for f in shown if f == shown[0] or (change[f].abs() >= 0.005).any()]
        headers = FIGURES | AREA_FIGURES | {"overload_cost": "Penalties"}
        cells = {
            headers[figure]: change[figure].apply(money)
            for figure in (*shown, "load_payment", "generator_revenue")
        }
        return pd.DataFrame({"Change in area": change.index.to_series(), **cells})

    def _limits(self, grid: str) -> pd.DataFrame:
        """Its constraints, each with its `label` in words."""
        rows, namer = self.constraints[self.constraints.grid == grid], Namer(self.network)
        labels = [namer(r.component, r.name) + _KINDS.get(r.limit, "") for r in rows.itertuples()]
        return rows.assign(label=labels)

    def _limit_cells(self, grid: str, money: display.Spell) -> pd.DataFrame:
        rows = self._limits(grid)
        cells = {
            f"Limit on the {grid} grid": list(rows.label),
            "After the loss of": [trips or "nothing" for trips in rows.trips],
            "Hours": list(map(number, rows.hours)),
            "Mean price": list(map(getattr(money, "price", "{:,.2f}".format), rows.mean_price)),
            "Rent": list(map(money, rows.rent)),
        }
        return pd.DataFrame(cells)

    def _parts(self) -> Sequence[str | pd.DataFrame]:
        wanted = ("Saving", "  by cause", "Gap")
        parts: list[str | pd.DataFrame] = [
            f"{label:<16}{text}" for label, text in printing.figures(self.result) if label in wanted
        ]
        money = display.in_full(self.result.objective)
        parts += [self._cells(money), *([self._area_cells(money)] if len(self.by_area) else [])]
        limits = self._limit_cells(next(iter(self.results)), money)
        parts += [limits.head(_LIMITS_SHOWN)] * bool(len(limits))
        return [*parts, *(f"Note: {note}" for note in (*self.notes, *self.result.notes))]

    def _background(self) -> Sequence[str]:
        return display.assumed(self.result.assumptions)
