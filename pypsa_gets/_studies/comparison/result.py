"""What `compare` returns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pypsa

from pypsa_gets._network.results import display
from pypsa_gets._network.results.account import FEW_HOURS
from pypsa_gets._network.results.display import number, percent
from pypsa_gets._network.results.result import FIXED, PENALTIES, PRODUCTION, SHEDDING, Result
from pypsa_gets._studies.comparison.indicators import INDICATORS

UNTOUCHED_LABEL = "Untouched"
_CAUSES = {  # each with the columns of its cost and of its saving
    PRODUCTION: ("production_cost", "saving_from_production"),
    PENALTIES: ("penalty_cost", "saving_from_penalties"),
    SHEDDING: ("shedding_cost", "saving_from_shedding"),
}
_COLUMNS = [
    *("status", "cost", "saving", "saving_share", "gap", "load_shed", *INDICATORS),
    *(column for columns in zip(*_CAUSES.values(), strict=True) for column in columns),
    "note",
]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Comparison(display.Printable):
    """What each combination of technologies costs and saves.

    Attributes
    ----------
    table
        A row for each combination, such as "Untouched", "DLR" or "DLR + VID". Its cost and
        its saving are also given as production cost, penalties and shed load.
    shapley
        The joint saving, split among the technologies. NaN if a combination is infeasible.
    results
        The `Result` of each feasible combination.
    network, result
        A solved copy of the network and its result: with everything declared, or if that is
        infeasible, with the cheapest combination.
    notes
        What a reader of the figures should know.
    """

    table: pd.DataFrame
    shapley: pd.Series
    results: Mapping[str, Result]
    network: pypsa.Network
    result: Result
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The figures as JSON values."""
        results = {label: result.to_dict() for label, result in self.results.items()}
        figures = {"table": self.table, "shapley": self.shapley, "notes": self.notes}
        return {**display.plain(figures), "results": results}

    def to_csv(self, path: display.FilePath) -> None:
        """Write `table`."""
        display.write_csv(self.table, path)

    def _cells(self, money: display.Spell) -> pd.DataFrame:
        table = self.table
        cells = {
            "Combination": table.index.to_series(),
            "Cost": table.cost.apply(money),
            "Saving": table.saving.apply(money),
            "%": table.saving_share.apply(percent),
        }
        parts = {cause: table[saving] for cause, (_, saving) in _CAUSES.items()}
        if ((rest := table.saving - sum(parts.values())).abs() > 1e-8 * table.cost.abs()).any():
            parts[FIXED] = rest
        for cause, saving in parts.items():
            cells[f"From {cause}"] = saving.apply(money)
        return pd.DataFrame({**cells, "Gap": table.gap.apply(percent, decimals=2)})

    def _market_cells(self, money: display.Spell) -> pd.DataFrame:
        table = self.table
        cells = {
            "Combination": table.index.to_series(),
            "Shed MWh": table.load_shed.apply(number, decimals=1),
            "Curtailed MWh": table.curtailment.apply(number),
            "Rent": table.congestion_rent.apply(money),
            "Price": table.load_weighted_price.apply(number, decimals=2),
            "Spread": table.price_spread.apply(number, decimals=2),
            "Congested": table.congested_lines.apply(number),
        }
        return pd.DataFrame(cells)

    def _remarks(self) -> list[str]:
        by_row = [f"{label}: {note}" for label, note in self.table.note.items() if note]
        return [*by_row, *self.notes]

    def _shares(self) -> list[str]:
        if len(self.shapley) < 2 or self.shapley.isna().any():
            return []
        decimals = display.money_decimals(self.result.objective)
        shares = (f"{label} {number(value, decimals)}" for label, value in self.shapley.items())
        return [f"Shares of the joint saving (Shapley): {'; '.join(shares)}"]

    def _parts(self) -> Sequence[str | pd.DataFrame]:
        notes = [*self._remarks(), *(t for t in self.result.notes if t.startswith(FEW_HOURS))]
        money = display.in_full(self.result.objective)
        return [
            self._cells(money),
            *self._shares(),
            self._market_cells(money),
            *map("Note: {}".format, notes),
        ]

    def _background(self) -> Sequence[str]:
        return display.assumed(self.result.assumptions)


def record(
    result: Result, untouched: Result | None, figures: Mapping[str, float], note: str = ""
) -> dict[str, Any]:
    before, parts = untouched.objective if untouched else math.nan, result.cost_by_cause
    saved = (untouched.cost_by_cause if untouched else math.nan) - parts
    return {
        "status": result.status,
        "cost": result.objective,
        "saving": before - result.objective,
        "saving_share": (before - result.objective) / (abs(before) or math.nan),
        **{cost: parts[cause] for cause, (cost, _) in _CAUSES.items()},
        **{saving: saved[cause] for cause, (_, saving) in _CAUSES.items()},
        "gap": math.nan if result.gap is None else result.gap,
        "load_shed": result.load_shed,
        **figures,
        "note": note,
    }


def failed(cause: str) -> dict[str, Any]:
    return {
        "status": "infeasible",
        "note": f"infeasible. {cause.partition(' The other snapshots')[0]}",
    }


def table_of(records: Mapping[str, dict[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame(
        list(records.values()), pd.Index(list(records), name="combination"), _COLUMNS
    )
