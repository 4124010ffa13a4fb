"""How a report on a benefit study opens."""

from pypsa_gets import plot
from pypsa_gets._network.results.display import money_decimals, number
from pypsa_gets._show.plots.benefits import MOST_LIMITS
from pypsa_gets._show.report import account, page, sections
from pypsa_gets._studies.benefits.result import Benefits

_FIGURES = (
    "Congestion cost is the total cost less that with no limit on any line, transformer or "
    "interface. Load pays, and generators and storage earn, the price at their own bus. The rent "
    "is what load pays beyond what they earn. Figures that are 0 on both grids are left out."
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


def opening(study: Benefits) -> list[str]:
    """The cards, the notes and the study's own sections."""
    result, cost = study.result, study.table.loc["congestion_cost"]
    decimals = money_decimals(result.objective)
    figures = sections.headline(result, result.objective, result.static_baseline)
    about = f"against {number(cost.untouched, decimals)} untouched"
    figures[2] = ("Congestion cost", number(cost.optimised, decimals), about)
    table = page.table(study._cells(), 20)
    return [
        page.cards(figures),
        page.notes([*study.notes, *result.notes]),
        account.saving(result),
        page.section("Before and after", table, page.paragraph(_FIGURES, "aside")),
        _areas(study),
        _limits(study),
    ]


def _areas(study: Benefits) -> str:
    if study.by_area.empty:
        return ""
    cells = study._area_cells()
    height = 1.1 + 0.4 * len(cells)
    picture = page.picture("Savings by area", lambda ax: plot.area_gains(study, ax=ax), height)
    return page.section(
        "Who gains", picture, page.table(cells, 12), page.paragraph(_AREAS, "aside")
    )


def _limits(study: Benefits) -> str:
    if study.constraints.empty:
        return page.section("What binds", page.paragraph("No limit binds."))
    count = min(len(study.constraints.groupby(["component", "name", "limit"])), MOST_LIMITS)
    picture = page.picture("Rents", lambda ax: plot.benefits(study, ax=ax), 1.1 + 0.4 * count)
    tables = [page.table(cells) for cells in map(study._limit_cells, study.results) if len(cells)]
    return page.section("What binds", picture, *tables, page.paragraph(_LIMITS, "aside"))
