"""What `place` returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pypsa

from pypsa_gets._network.results import display
from pypsa_gets._network.results.display import counted, number, percent
from pypsa_gets._network.results.result import Result


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Placement(display.Printable):
    """Where to install devices, and what they save.

    Attributes
    ----------
    devices
        A row for each chosen device: `technology`, `component`, `name` and `annual_cost`.
    saving
        What they save over the snapshots, against the grid with no candidate installed.
    curve
        By number of devices, the best set found: its operating `cost`, `saving`, `annual_saving`,
        `annual_cost`, `net_annual_saving` and `devices` in words.
    potential
        The saving found with every candidate installed. None if there was no time to find it.
    years
        How many years the snapshots stand for: their weights over 8,760 hours.
    ranking
        Every candidate, as from `rank`.
    network, result
        A solved copy of the network with only the chosen candidates, and its `Result`.
    exhaustive
        Whether every allowed set was tried.
    notes
        What a reader of the figures should know.
    """

    devices: pd.DataFrame
    saving: float
    curve: pd.DataFrame
    potential: float | None
    years: float
    ranking: pd.DataFrame
    network: pypsa.Network
    result: Result
    exhaustive: bool
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The figures as JSON values."""
        figures = {k: v for k, v in vars(self).items() if k not in ("network", "result")}
        return {**display.plain(figures), "result": self.result.to_dict()}

    def to_csv(self, path: display.FilePath) -> None:
        """Write `curve`."""
        display.write_csv(self.curve, path)

    def _headline(self) -> str:
        if self.devices.empty:
            return "No device pays."
        bare = self.curve.cost[0]
        share = f" ({percent(self.saving / abs(bare), 2)})" if bare else ""
        amount = number(self.saving, display.money_decimals(bare))
        verb = "saves" if len(self.devices) == 1 else "save"
        text = f"{counted(len(self.devices), 'device')} {verb} {amount}{share}"
        if self.potential and self.potential > 0:
            text += (
                f", or {percent(self.saving / self.potential, 0)} of the saving found with all "
                f"{counted(len(self.ranking), 'candidate')}"
            )
        return f"{text}."

    def _cells(self) -> pd.DataFrame:
        curve, decimals = self.curve, display.money_decimals(self.curve.cost[0])
        cells = {
            "Devices": curve.index.to_series().apply(number),
            "Cost": curve.cost.apply(number, decimals=decimals),
            "Saving": curve.saving.apply(number, decimals=decimals),
        }
        if curve.annual_cost.any():
            cells["Annual saving"] = curve.annual_saving.apply(number)
            cells["Annual cost"] = curve.annual_cost.apply(number)
            cells["Net"] = curve.net_annual_saving.apply(number)
        sets = list(curve.devices)
        changes = [
            ", ".join(
                [f"+ {device}" for device in now if device not in before]
                + [f"− {device}" for device in before if device not in now]
            )
            for before, now in zip([(), *sets], sets, strict=False)
        ]
        return pd.DataFrame({**cells, "Change in the best set": changes})

    def _parts(self) -> Sequence[str | pd.DataFrame]:
        chosen = [f"  {device}" for device in self.curve.devices[len(self.devices)]]
        notes = (f"Note: {note}" for note in self.notes)
        return [self._headline(), *chosen, self._cells(), *notes]
