"""How a report on a benefit study opens."""

import math
from dataclasses import replace

from pypsa_gets import plot
from pypsa_gets._show.money import Money
from pypsa_gets._show.plots.benefits import MOST_LIMITS
from pypsa_gets._show.report import account, page, sections
from pypsa_gets._studies.benefits.result import Benefits
from pypsa_gets._studies.benefits.study import NOTHING_DECLARED

_FIGURES = (
    "Congestion cost is the total cost less that with no limit on any line, transformer or "
    "interface. Load pays, and generators and storage earn, the price at their own bus. The rent "
    "is what load pays beyond what they earn. Figures that are 0 throughout are left out."
)
_AREAS = (
    "Each figure is the optimised grid's less the untouched grid's. Adjusted production cost adds "
    "an area's imports at the price that its load pays, and takes off its exports at the price "
    "that its generators earn."
)
_LIMITS = (
    "The price is what one more MW of the limit would save in an hour, as a mean over the hours in "
    "which it binds. The rent is that price times the flow. It ranks the limits, but relieving one "
    "can save far less, since the next then binds."
)


def opening(study: Benefits, money: Money) -> list[str]:
    """The cards, the notes and the study's own sections."""
    result, cost = study.result, study.table.loc["congestion_cost"]
    figures = sections.headline(result, result.objective, result.static_baseline, money)
    congestion = (
        "Congestion cost",
        money(cost.untouched),
        f"{money.period}, on the untouched grid",
    )
    left = ("Congestion cost left", money(cost.optimised), f"{money.period}, with the technologies")
    figures = [congestion, *(card for card in figures if card[0] in ("Saving", "Gap"))]
    if math.isnan(cost.untouched):
        figures[0] = left
    elif money(cost.optimised) != money(cost.untouched):
        figures.insert(-1, left)
    cells, heading = study._cells(money), "Before and after"
    if _is_unchanged(study):
        cells, heading = cells[["", "Untouched"]], "The grid as it is"
        rent = money(study.table.untouched.congestion_rent)
        figures[1:] = [
            ("Congestion rent", rent, f"{money.period}, paid by load beyond what plants earn")
        ]
    return [
        page.cards(figures),
        page.notes([*(own for own in study.notes if own != NOTHING_DECLARED), *result.notes]),
        account.saving(result, money),
        page.section(heading, page.table(cells, 20), page.paragraph(_FIGURES, "aside")),
        _areas(study, money),
        _limits(study, money),
    ]


def _is_unchanged(study: Benefits) -> bool:
    return study.results.get("untouched") is study.result


def _areas(study: Benefits, money: Money) -> str:
    if study.by_area.empty or _is_unchanged(study):
        return ""
    cells = study._area_cells(money)
    height = 1.1 + 0.4 * len(cells)
    picture = page.picture("Savings by area", lambda ax: plot.area_gains(study, ax=ax), height)
    return page.section(
        "Who gains", picture, page.table(cells, 12), page.paragraph(_AREAS, "aside")
    )


def _limits(study: Benefits, money: Money) -> str:
    if study.constraints.empty:
        return page.section("What binds", page.paragraph("No limit binds."))
    if _is_unchanged(study):
        study = replace(study, results={"untouched": study.result})
    count = min(len(study.constraints.groupby(["component", "name", "limit"])), MOST_LIMITS)
    picture = page.picture("Rents", lambda ax: plot.benefits(study, ax=ax), 1.1 + 0.4 * count)
    by_grid = (study._limit_cells(grid, money) for grid in study.results)
    tables = [page.table(cells, 5) for cells in by_grid if len(cells)]
    return page.section("What binds", picture, *tables, page.paragraph(_LIMITS, "aside"))
