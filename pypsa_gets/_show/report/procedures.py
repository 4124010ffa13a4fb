"""How a report on procedures opens."""

import pandas as pd

from pypsa_gets import plot
from pypsa_gets._network.results.display import percent
from pypsa_gets._show.report import page
from pypsa_gets._studies.procedures.result import Procedures


def opening(book: Procedures) -> list[str]:
    """The cards, the notes, the curve, and a section for each procedure."""
    money, count = book._money, len(book.table)
    figures = [
        ("Saving", money(book.saving), f"against {money(book.untouched)} without procedures"),
        (
            "Procedures",
            f"{count}",
            f"in use in {percent((book.schedule > 0).mean(), 0)} of the snapshots",
        ),
        ("Of the hourly saving", percent(book._share(book.cost)), "with a topology for each hour"),
    ]
    if book.trigger_saving is not None and count:
        about = f"in the held-out hours, against {money(book.foresight_saving)} with foresight"
        figures.append(("By the triggers alone", money(book.trigger_saving), about))
    blocks = [
        page.paragraph(" ".join([book._headline(), *book._without_foresight()])),
        page.picture("Saving against procedures", lambda ax: plot.procedures(book, ax=ax)),
        page.table(book._curve_cells()),
    ]
    if count:
        height = 1.3 + 0.5 * count
        blocks.append(
            page.picture("Hours in use", lambda ax: plot.procedure_hours(book, ax=ax), height)
        )
    cards = [
        page.section(
            f"Procedure {row.Index}",
            page.table(pd.DataFrame(book._card(row).items(), columns=["", " "])),
        )
        for row in book.table.itertuples()
    ]
    notes = page.notes([*book.notes, *book.result.notes])
    return [page.cards(figures), notes, page.section("Standing procedures", *blocks), *cards]
