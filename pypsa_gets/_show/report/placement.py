"""How a report on `place` opens."""

import pandas as pd

from pypsa_gets import plot
from pypsa_gets._model.technologies import BY_KEY
from pypsa_gets._network.results.display import money_decimals, number, percent
from pypsa_gets._network.results.names import Namer
from pypsa_gets._show.report import page, sections
from pypsa_gets._studies.investment.placement import Placement
from pypsa_gets._studies.investment.ranking import LEADERS

_DEVICE_NOTE = (
    "A device's annual saving is what is lost if it alone is left out. Devices that pay only "
    "together each show the whole saving, so the column does not add up."
)


def opening(placed: Placement) -> list[str]:
    """The cards, the notes and the rest."""
    bare, size = placed.curve.cost[0], len(placed.devices)
    figures = sections.headline(placed.result, bare - placed.saving, bare)
    about, bound = f"of {len(placed.ranking):,} candidates", placed.upper_bound * placed.years
    limit = f"no plan saves more than {number(bound, money_decimals(bare))}"
    if placed.curve.annual_cost.any():
        about = f"netting {number(placed.net_saving)} a year"
        limit = f"no plan nets more than {number(placed.upper_bound)} a year"
    figures[1:2] = ("Devices", f"{size}", about), ("Gap", percent(placed.gap, 2), limit)
    namer = Namer(placed.network)

    def named(table: pd.DataFrame) -> pd.DataFrame:
        labels = [BY_KEY[key].label for key in table.technology]
        sites = list(map(namer, table.component, table.name))
        return pd.DataFrame({"Technology": labels, "Site": sites}, table.index)

    chosen, sizing = named(placed.devices), placed.devices.sizing
    if sizing.notna().any():
        chosen["Size"] = ["–" if pd.isna(size) else f"{size:g}" for size in sizing]
    where = page.section(
        "Where to install",
        page.paragraph(" ".join([placed._headline(), *placed._figures()])),
        page.table(chosen.join(placed._device_cells())) if size else "",
        page.paragraph(_DEVICE_NOTE, "aside") * bool(size),
        page.picture("Saving against devices", lambda ax: plot.placement(placed, ax=ax)),
        page.table(placed._cells()),
        page.paragraph(
            f"The gap for operating the chosen set is {percent(placed.result.gap, 2)}.", "aside"
        ),
    )
    best = placed.ranking[(placed.ranking["rank"] <= LEADERS) & (placed.ranking.estimate > 0)]
    alone = named(best).assign(
        Saving=best.estimate.apply(number, decimals=money_decimals(bare)),
        Basis=best.solved.map({True: "solved", False: "estimate"}),
    )
    ranked = page.section(
        "The best candidates alone",
        page.paragraph(
            "What each would save as the only device, in its largest size. An estimate comes from "
            "the duals of the grid without devices, and is too high where another limit soon binds."
        ),
        page.table(alone, 2 * LEADERS),
    )
    notes = page.notes([*placed.notes, *placed.result.notes])
    return [page.cards(figures), notes, where, ranked * bool(len(best))]
