"""The report's sections on outages."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import starmap
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gets import plot
from pypsa_gets._grid.tables import schema
from pypsa_gets._network.results.display import moment, number, percent
from pypsa_gets._network.results.names import Namer
from pypsa_gets._network.results.operation import Operation
from pypsa_gets._network.results.result import Result
from pypsa_gets._network.results.summary import load_shed
from pypsa_gets._show.money import Money
from pypsa_gets._show.report import page
from pypsa_gets._studies.review.security import (
    GRIDS,
    SAME_DISPATCH,
    Security,
    has_cheapest_dispatch,
    security,
    untouched,
)

_OUTAGE_ENTRIES = 3e8  # snapshots × branches²
_MOST_CHECKED = 168  # snapshots
_PAIRS_SHOWN = 5


def limits(result: Result, namer: Namer, money: Money) -> str:
    """The limits after outages that bind, and the overloads that are paid for."""
    blocks = []
    for table, column, header, text in (
        (
            result.binding,
            "price",
            "Summed price",
            "A price is what one more MW of the limit would save in an hour.",
        ),
        (result.overloads, "cost", "Cost", "The overloads that are paid for."),
    ):
        if len(table):
            groups = table.groupby(["outage_component", "outage", "component", "name"])[column]
            totals = groups.agg(["size", "sum"]).sort_values("sum", ascending=False)
            cells = {
                "Outage": [namer(*names[:2]) for names in totals.index],
                "Branch": [namer(*names[2:]) for names in totals.index],
                "Snapshots": list(map(number, totals["size"])),
                header: list(map(money, totals["sum"])),
            }
            blocks += [page.paragraph(text, "aside"), page.table(pd.DataFrame(cells), _PAIRS_SHOWN)]
    return page.section("What outages cost", *blocks) if blocks else ""


def left_out(result: Result, namer: Namer) -> str:
    table = result.details.get("left_out")
    if table is None or table.empty:
        return ""
    cells = pd.DataFrame({"Outage": list(starmap(namer, table.to_numpy()))})
    text = (
        "Each of these cuts off a part of the untouched grid, or loses power that nothing can make "
        "up for. No figure here covers them."
    )
    return page.section("Outages left out", page.paragraph(text), page.table(cells, 5))


def playbook(result: Result, namer: Namer) -> str:
    if result.curative.empty:
        return ""
    groups = result.curative.groupby("description", sort=False)
    worst = groups[["loading_before", "loading_after"]].max().assign(snapshots=groups.size())
    worst = worst.sort_values(["snapshots", "loading_before"], ascending=False, kind="stable")
    cells = {
        "Outage": list(
            starmap(
                namer, groups[["outage_component", "outage"]].first().loc[worst.index].to_numpy()
            )
        ),
        "Action": [
            text.partition(" trips, ")[2]
            + namer.place(*groups.get_group(text).iloc[0][["component", "name"]])
            for text in worst.index
        ],
        "Snapshots": list(map(number, worst.snapshots)),
        "Before": [percent(share, 0) for share in worst.loading_before],
        "After": [percent(share, 0) for share in worst.loading_after],
    }
    text = "The worst loading before and after the actions, as a share of the long-term rating."
    return page.section(
        "Curative actions", page.table(pd.DataFrame(cells)), page.paragraph(text, "aside")
    )


def check(
    operation: Operation, result: Result, given: Iterable[Any], options: Mapping[str, Any] | None
) -> tuple[str, list[Security]]:
    """Its section, and the check itself. One among those `given` is shown as it is."""
    grid = operation.grid
    if not grid.branch_count or schema.settings(operation.n).get("physics", "dc") != "dc":
        return "", []
    is_changed = any(map(len, (result.actions, result.devices, result.curative)))
    if own := [check for check in given if isinstance(check, Security)]:
        checked, sentences = own[-1], ["These figures are those of the check that was asked for."]
    else:
        checked, sentences = _checked(operation, options if is_changed else None)
    cells, blocks = checked._cells(is_changed), []
    remarks = [note for note in checked.notes if not note.endswith(SAME_DISPATCH)]
    heading = "Untouched → reconfigured:"
    if len(remarks) < len(checked.notes):
        heading = "The same dispatch without the actions and series devices → with them:"
    elif is_changed:
        sentences += [checked._verdict(), "Each grid has its own dispatch."]
        if len(cells) > 1:
            blocks.append(page.picture("Worst loadings", lambda ax: plot.security(checked, ax=ax)))
    if is_changed:
        blocks.append(page.paragraph(heading, "aside"))
    blocks.append(page.table(cells, 4))
    if is_changed and len(harmed := _most_harmed(checked.overloads, Namer(operation.n))):
        heading = page.paragraph("The overloads that grow most, at their worst:", "aside")
        blocks += [heading, page.table(harmed)]
    opening = page.paragraph(" ".join(sentences)), page.notes(remarks)
    return page.section("N-1 security", *opening, *blocks), [checked]


def _checked(operation: Operation, options: Mapping[str, Any] | None) -> tuple[Security, list[str]]:
    """With sentences on what it covers. Without `options`, the untouched grid is not solved."""
    grid, count = operation.grid, len(operation.grid.snapshots)
    most = int(np.clip(_OUTAGE_ENTRIES / grid.branch_count**2, 1, _MOST_CHECKED))
    sample = operation.at(range(0, count, -(-count // most)))
    options = options if has_cheapest_dispatch(sample.n) else None
    before = None if options is None else untouched(sample, dict(options))
    checked = security(sample, before, 1.0, was_tried=options is not None)
    sentences = [
        "These are the declared outages and ratings, with any curative actions."
        if grid.contingencies
        else "The optimiser held the limits of the intact grid only. Here each branch loses a "
        "circuit in turn."
    ]
    if len(checked.table) < count:
        sentences.append(f"These snapshots are spread evenly over all {count:,}.")
    return replace(checked, load_shed=load_shed(operation.n, grid.snapshots)), sentences


def _most_harmed(overloads: pd.DataFrame, namer: Namer) -> pd.DataFrame:
    pair = ["outage_component", "outage", "component", "name"]
    worst = overloads.groupby([*pair, "grid"]).loading.max().unstack().reindex(columns=GRIDS)
    growth = worst.reconfigured - worst.untouched.fillna(1.0)
    worst = worst.loc[growth[growth > 0.01].nlargest(_PAIRS_SHOWN).index]
    cells = {
        "Outage": [namer(*names[:2]) for names in worst.index],
        "Overloaded branch": [namer(*names[2:]) for names in worst.index],
        "Untouched": [
            "within limit" if np.isnan(share) else percent(share, 0) for share in worst.untouched
        ],
        "Reconfigured": [percent(share, 0) for share in worst.reconfigured],
    }
    return pd.DataFrame(cells)


def in_ac(result: Result) -> str:
    table = result.details.get("after_outages")
    if table is None or table.empty:
        return ""
    table = table.sort_values("holds", kind="stable")
    cells = {
        "Snapshot": list(map(moment, table.snapshot)),
        "Now": [text[0].upper() + text[1:] for text in table.description],
        "When found": [f"{value:.5g}" for value in table.before],
        "Holds": ["yes" if holds else "no" for holds in table.holds],
    }
    text = "The limits that an AC power flow found broken, and where tightening them has led."
    return page.section("Outages in AC", page.paragraph(text), page.table(pd.DataFrame(cells)))
