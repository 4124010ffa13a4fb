"""How a report on procedures opens."""

from pypsa_gets import plot
from pypsa_gets._network.results.display import percent
from pypsa_gets._show.money import Money
from pypsa_gets._show.report import page
from pypsa_gets._studies.procedures.result import Procedures


def opening(book: Procedures, money: Money) -> list[str]:
    """The cards, the notes, the curve, and a section for each procedure."""
    count = len(book.table)
    figures = [
        ("Saving", money(book.saving), f"{money.period}, of {money(book.untouched)}"),
        (
            "Procedures",
            f"{count}",
            f"in use in {percent((book.schedule > 0).mean(), 0)} of the snapshots",
        ),
        ("Of the hourly saving", percent(book._share(book.cost)), "with a topology for each hour"),
    ]
    if book.saving is None or not count:
        figures = [("Cost", money(book.cost), money.period), *figures[1:2] * bool(count)]
    if book.trigger_saving is not None and count:
        about = f"in the held-out hours, against {money(book.foresight_saving)} with foresight"
        figures.append(("By the triggers alone", money(book.trigger_saving), about))
    blocks = [
        page.picture("Saving against procedures", lambda ax: plot.procedures(book, ax=ax)),
        page.table(book._curve_cells(money).drop(columns="Cost")),
    ]
    if count:
        height = 1.3 + 0.5 * count
        blocks.append(
            page.picture("Hours in use", lambda ax: plot.procedure_hours(book, ax=ax), height)
        )
    cards = [
        page.section(
            f"Procedure {row.Index}",
            page.facts(book._card(row, money)),
        )
        for row in book.table.itertuples()
    ]
    notes = page.notes([*book.notes, *book.result.notes])
    return [page.cards(figures), notes, page.section("Standing procedures", *blocks), *cards]
