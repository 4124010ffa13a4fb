"""What `place` returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import pypsa

from pypsa_gets._errors import InputError, listing
from pypsa_gets._network.results import display
from pypsa_gets._network.results.display import counted, number, percent
from pypsa_gets._network.results.result import Result
from pypsa_gets._studies.options import HOURS_A_YEAR

_TABLES = ("curve", "devices", "ranking")
_APPRAISAL = {  # column: heading and decimals, of which money has none
    "mvar": ("MVAr", 1),
    "capital": ("Capital", 0),
    "annual_cost": ("Annual cost", 0),
    "annual_saving": ("Annual saving", 0),
    "benefit_cost_ratio": ("Benefit/cost", 2),
    "payback_years": ("Payback, years", 1),
    "npv": ("NPV", 0),
}
_CHANGES_SHOWN = 4
_SHORT_CURVE = 4  # rows; a longer one is left to `describe`


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Placement(display.Printable):
    """Where to install devices, and what they save.

    Attributes
    ----------
    devices
        A row for each chosen device: `technology`, `component`, `name`, its size in `sizing`, a
        series device's rating in `mvar`, its `project`, `annual_cost` and `capital`. Its
        `annual_saving` is what is lost if it alone is left out, from which come its
        `benefit_cost_ratio`, `payback_years` and `npv`.
    saving
        What they save over the snapshots, against the grid with no candidate installed.
    saving_by_cause
        That saving as production cost, penalties and shed load.
    net_saving
        The annual saving less the devices' annual costs.
    upper_bound
        No allowed choice nets more.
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
        Whether every allowed set was tried, or ruled out by the bound.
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
    net_saving: float = math.nan
    upper_bound: float = math.inf
    saving_by_cause: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    _within: str = ""  # the study's limits, as words that follow "plan"
    _caveats: tuple[str, ...] = ()
    _financing: str = ""

    @property
    def gap(self) -> float:
        """(upper_bound − net_saving) / upper_bound."""
        room = self.upper_bound - self.net_saving
        if room <= 1e-8 * abs(self.curve.cost[0]) / self.years:
            return 0.0
        return room / self.upper_bound if 0 < self.upper_bound < math.inf else math.inf

    def to_dict(self) -> dict[str, Any]:
        """The figures as JSON values."""
        public = {k: v for k, v in vars(self).items() if not k.startswith("_")}
        figures = {k: v for k, v in public.items() if k not in ("network", "result")}
        return {**display.plain(figures | {"gap": self.gap}), "result": self.result.to_dict()}

    def to_csv(self, path: display.FilePath, table: str = "curve") -> None:
        """Write a table: "curve", "devices" or "ranking"."""
        if table not in _TABLES:
            raise InputError(f"`table` takes {listing(_TABLES)}, not {table!r}.")
        display.write_csv(getattr(self, table), path)

    def _headline(self) -> str:
        if self.devices.empty:
            return "No device pays." if self.exhaustive else "No device was found to pay."
        bare = self.curve.cost[0]
        share = f" ({percent(self.saving / abs(bare), 2)})" if bare else ""
        amount = number(self.saving, display.money_decimals(bare))
        verb = "saves" if len(self.devices) == 1 else "save"
        text = f"{counted(len(self.devices), 'device')} {verb} {amount}{share}"
        hours = f"{self.years * HOURS_A_YEAR:,.6g}"
        text += f" in {hours} hour{'s' * (hours != '1')}" * (abs(self.years - 1) > 0.01)
        if self.potential and self.potential > 0:
            text += (
                f", or {percent(self.saving / self.potential, 0)} of the saving found with all "
                f"{counted(len(self.ranking), 'candidate')}"
            )
        return f"{text}."

    def _cells(self, money: display.Spell, annual: display.Spell = number) -> pd.DataFrame:
        curve = self.curve
        cells = {
            "Devices": curve.index.to_series().apply(number),
            "Cost": curve.cost.apply(money),
            "Saving": curve.saving.apply(money),
        }
        if curve.annual_cost.any():
            cells["Annual saving"] = curve.annual_saving.apply(annual)
            cells["Annual cost"] = curve.annual_cost.apply(annual)
            cells["Net"] = curve.net_annual_saving.apply(annual)
        sets = list(curve.devices)
        changes = []
        for before, now in zip([(), *sets], sets, strict=False):
            words = [f"+ {device}" for device in now if device not in before]
            words += [f"− {device}" for device in before if device not in now]
            more = [f"and {len(words) - _CHANGES_SHOWN} more"] * (len(words) > _CHANGES_SHOWN)
            changes.append(", ".join(words[:_CHANGES_SHOWN] + more))
        return pd.DataFrame({**cells, "Change in the best set": changes})

    def _figures(self) -> list[str]:
        """In sentences: what the saving is made of, and how far from the best it can be."""
        bare, parts = self.curve.cost[0], self.saving_by_cause.items()
        words = [f"{cause} {number(own, display.money_decimals(bare))}" for cause, own in parts]
        texts = [f"By cause: {'; '.join(words)}."] * bool(words and len(self.devices))
        if self.curve.annual_cost.any():
            net = f"Net of its costs the plan saves {number(self.net_saving)} a year. "
            bound = f"{net}No plan{self._within} nets more than {number(self.upper_bound)}"
        else:
            most = number(self.upper_bound * self.years, display.money_decimals(bare))
            bound = f"No allowed plan saves more than {most}"
        return [*texts, f"{bound}, a gap of {percent(self.gap, 2)}."]

    def _device_cells(self, money: display.Spell = number) -> pd.DataFrame:
        """The figures of `devices`, but for those that are unknown or 0 throughout."""
        devices, cells = self.devices, {}
        if devices.project.any():
            cells["Project"] = devices.project
        for column, (heading, decimals) in _APPRAISAL.items():
            if devices[column].abs().between(0, math.inf, "neither").any():
                cells[heading] = [
                    number(own, decimals) if decimals else money(own) for own in devices[column]
                ]
        return pd.DataFrame(cells, devices.index)

    def _parts(self) -> Sequence[str | pd.DataFrame]:
        chosen = self._device_cells()
        chosen.insert(0, "Device", list(self.curve.devices[len(self.devices)]))
        notes = (f"Note: {note}" for note in self.notes)
        tables = [chosen] * bool(len(chosen))
        if len(self.curve) <= _SHORT_CURVE:
            tables.append(self._cells(display.in_full(self.curve.cost[0])))
        return [self._headline(), *self._figures(), *tables, *notes]

    def _background(self) -> Sequence[str]:
        texts = [self._financing] if self._financing else []
        if len(self.curve) > _SHORT_CURVE:
            texts += ["", display.text_table(self._cells(display.in_full(self.curve.cost[0])))]
        return texts
