"""How a report on a study opens. Each function returns the cards, the notes and the rest."""

import pandas as pd

from pypsa_gets import plot
from pypsa_gets._network.results.display import number, percent
from pypsa_gets._show.money import Money
from pypsa_gets._show.report import page, sections
from pypsa_gets._show.report.findings import is_nil
from pypsa_gets._studies.comparison.result import UNTOUCHED_LABEL, Comparison
from pypsa_gets._studies.planning.hosting import Hosting
from pypsa_gets._studies.planning.redispatch import Redispatch

_COLUMN_NOTES = (
    "Rent is the congestion rent of lines and transformers. Price is weighted by the load served. "
    "Spread is the mean distance from the lowest price to the highest. Congested counts the "
    "branches that reach their limit, intact or after an outage."
)


def comparison(compared: Comparison, money: Money) -> list[str]:
    result, table = compared.result, compared.table
    untouched = table.cost[UNTOUCHED_LABEL]
    figures = sections.headline(
        result, result.objective, None if pd.isna(untouched) else untouched, money
    )
    shown = next(label for label, own in compared.results.items() if own is result)
    blocks = [
        page.picture(
            "The saving of each combination",
            lambda ax: plot.comparison(compared, ax=ax),
            0.7 + 0.32 * len(table),
        ),
        page.table(compared._cells(money)),
        page.table(compared._market_cells(money)),
        page.paragraph(_COLUMN_NOTES, "aside"),
    ]
    if compared._shares():
        shapley, total = compared.shapley, compared.shapley.sum()
        cells = {
            "Technology": shapley.index.to_series(),
            "Saving alone": table.saving[shapley.index].apply(money),
            "Share of the joint saving": shapley.apply(money),
            "%": (shapley / (total or float("nan"))).apply(percent, decimals=0),
        }
        blocks += [
            page.paragraph(
                f"{_interplay(table.saving[shapley.index].sum(), total)} A fair "
                "share (the Shapley value) is what one adds, averaged over every order of arrival."
            ),
            page.table(pd.DataFrame(cells)),
        ]
    blocks.append(page.paragraph(f"The figures at the top and all that follows are for: {shown}."))
    return [
        page.cards(figures),
        page.notes([*compared._remarks(), *result.notes]),
        page.section("What pays", *blocks),
    ]


def _interplay(alone: float, together: float) -> str:
    if abs(alone - together) <= 0.01 * abs(together):
        return "The technologies' savings add up."
    if alone > together:
        return (
            "Together the technologies save less than the sum of each alone: they relieve the "
            "same limits."
        )
    return (
        "Together the technologies save more than the sum of each alone: they reinforce each other."
    )


def redispatch(study: Redispatch, money: Money) -> list[str]:
    before, after = study.table.loc["untouched"], study.table.loc["optimised"]
    share = percent((before.cost - after.cost) / before.cost) if before.cost > 0 else "–"
    figures = [
        (
            "Saving",
            money(before.cost - after.cost),
            f"{money.period}, {share} of the cost of redispatch",
        ),
        ("Cost", money(after.cost), f"{money.period}, against {money(before.cost)}"),
        ("Volume, MWh", number(after.volume), f"against {number(before.volume)}"),
        ("Curtailment, MWh", number(after.curtailment), f"against {number(before.curtailment)}"),
    ]
    if not study.table.curtailment.max() > 0:
        figures.pop()
    if pd.isna(before.cost) or is_nil(before.cost - after.cost, study.result.objective):
        figures = [(label, figure, money.period) for label, figure, _ in figures[1:]]
    blocks = [
        page.picture("The cost of redispatch", lambda ax: plot.redispatch(study, ax=ax))
        if len(study.result.costs) > 1
        else "",
        page.table(
            study._cells(study.by_carrier if len(study.by_carrier) else study.table, money), 16
        ),
    ]
    notes = page.notes([*study.notes, *study.result.notes])
    return [page.cards(figures), notes, page.section("Redispatch", *blocks)]


def hosting(study: Hosting, _: Money) -> list[str]:
    gain = (study.table.optimised - study.table.untouched).dropna()
    figures = [("Buses", number(len(study.table)), "each studied alone")]
    if len(taken := study.table.optimised.dropna()):
        figures.insert(
            0, ("Largest capacity, MW", number(taken.max(), 1), f"at bus {taken.idxmax()}")
        )
    if (gain > 0).any():
        figures += [
            (
                "Largest gain, MW",
                number(gain.max(), 1),
                f"at bus {gain.idxmax()}",
            ),
            (
                "Buses that gain",
                number((gain > 1e-3 * study.table.untouched[gain.index]).sum()),
                "by the technologies",
            ),
        ]
    height = 1.1 + 0.45 * len(study.table)
    picture = page.picture("Hosting capacity", lambda ax: plot.hosting(study, ax=ax), height)
    tables = (page.table(cells, 20) for cells in (study._cells(), study._limit_cells()))
    section = page.section("Hosting capacity", picture, *tables)
    return [page.cards(figures), page.notes(study.notes), section]
