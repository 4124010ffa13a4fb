"""How a report on `place` opens."""

import math

import pandas as pd

from pypsa_gets import plot
from pypsa_gets._model.technologies import BY_KEY
from pypsa_gets._network.results.display import percent
from pypsa_gets._network.results.names import Namer
from pypsa_gets._show.money import Money
from pypsa_gets._show.report import page, payback
from pypsa_gets._studies.investment.placement import Placement
from pypsa_gets._studies.investment.ranking import LEADERS

_DEVICE_NOTE = (
    "A device's annual saving is what is lost if it alone is left out. Devices that pay only "
    "together each show the whole saving, so the column does not add up."
)


def opening(placed: Placement, money: Money) -> list[str]:
    """The cards, the notes and the rest."""
    size, has_costs = len(placed.devices), placed.curve.annual_cost.any()
    scale, period = (1 / placed.years, "a year") if has_costs else (1.0, money.period)
    figures = [("Devices", f"{size}", f"of {len(placed.ranking):,} candidates")]
    if size:
        net = f", or {money(placed.net_saving)} after its costs" * bool(has_costs)
        figures.insert(0, ("Saving", money(placed.saving * scale), period + net))
    if math.isfinite(years := payback.payback_years(placed)):
        capital = money(placed.devices.capital.sum())
        figures.append(("Payback", payback.duration(years), f"on {capital} of capital"))
    if math.isfinite(placed.gap):
        most = money(placed.upper_bound * placed.years * scale)
        limit = (
            f"no plan{placed._within} {'nets' if has_costs else 'saves'} more than {most} {period}"
        )
        figures.append(("Gap", percent(placed.gap, 2), limit))
    namer = Namer(placed.network)

    def named(table: pd.DataFrame) -> pd.DataFrame:
        labels = [BY_KEY[key].label for key in table.technology]
        sites = list(map(namer, table.component, table.name))
        return pd.DataFrame({"Technology": labels, "Site": sites}, table.index)

    chosen, sizing = named(placed.devices), placed.devices.sizing
    if sizing.notna().any():
        chosen["Size"] = ["–" if pd.isna(size) else f"{size:g}" for size in sizing]
    curve = placed._cells(money, money).drop(columns="Cost")  # rounded, its rows look alike
    if money.is_annual:  # the two savings are then one
        curve = curve.drop(columns="Annual saving", errors="ignore")
    appraisal = placed._device_cells(money).rename(columns={"Payback, years": "Payback"})
    if "Payback" in appraisal:
        appraisal["Payback"] = placed.devices.payback_years.map(payback.duration)
    where = page.section(
        "Where to install",
        page.table(chosen.join(appraisal), 20) if size else "",
        page.paragraph(f"{_DEVICE_NOTE} {placed._financing}", "aside") * bool(size),
        page.picture("Saving against devices", lambda ax: plot.placement(placed, ax=ax)),
        page.table(curve) * (len(curve) > 1),
        page.paragraph(
            f"The gap for operating the chosen set is {percent(placed.result.gap, 2)}.", "aside"
        ),
    )
    best = placed.ranking[(placed.ranking["rank"] <= LEADERS) & (placed.ranking.estimate > 0)]
    alone = named(best).assign(
        Saving=best.estimate.apply(money),
        Basis=best.solved.map({True: "solved", False: "estimate"}),
    )
    ranked = page.section(
        "The best candidates alone",
        page.paragraph(
            "What each would save as the only device, in its largest size. An estimate comes from "
            "the prices of the grid without devices, and is too high where another limit soon "
            "binds."
        ),
        page.table(alone, 2 * LEADERS),
    )
    notes = page.notes([*placed.notes, *placed.result.notes])
    return [page.cards(figures), notes, where, ranked * bool(len(best))]
