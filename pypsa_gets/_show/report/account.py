"""The report's account of its figures: where the saving comes from, and what it rests on."""

from collections.abc import Mapping

import pandas as pd
import pypsa

from pypsa_gets._grid.tables import schema
from pypsa_gets._network.results.display import number, percent, span
from pypsa_gets._network.results.names import Namer
from pypsa_gets._network.results.printing import outcome
from pypsa_gets._network.results.result import Result
from pypsa_gets._show.money import Money
from pypsa_gets._show.report import page
from pypsa_gets._show.report.findings import is_nil
from pypsa_gets._show.report.wording import without_code
from pypsa_gets._studies.review.security import NO_WORSE


def checks(result: Result) -> list[str]:
    """Those that failed or have a condition, which open the page, and then the others."""
    blocks: list[list[str]] = [[], []]
    for row in result.checks.itertuples():
        text = f"{row.check}: {outcome(row)}. {without_code(row.text)}"
        if result.actions.empty and result.devices.empty:  # nothing is reconfigured
            text = text.replace(NO_WORSE, "").strip()
        kind = {"passed": "note passed", "failed": "note failed"}.get(outcome(row), "note")
        blocks[kind == "note passed"].append(page.paragraph(text, kind))
    return list(map("".join, blocks))


def saving(result: Result, money: Money) -> str:
    if not result.saving or is_nil(result.saving, result.objective):
        return ""
    blocks = []
    for header, parts in (
        ("Cause", [*result.saving_by_cause.rename(str.capitalize).items()]),
        ("Technology", [*result.saving_by_technology.items()]),
    ):
        cells = [(str(name), money(own), percent(own / result.saving, 0)) for name, own in parts]
        blocks += [page.table(pd.DataFrame(cells, columns=[header, "Saving", "Share"]))] * bool(
            cells
        )
    if len(result.saving_by_technology) > 1:
        text = (
            "Each technology counts for what it adds to those above it. Another order would "
            "give other shares."
        )
        blocks.append(page.paragraph(text, "aside"))
    return page.section("Where the saving comes from", *blocks) if blocks else ""


def devices(n: pypsa.Network, result: Result) -> str:
    namer = Namer(n)
    rows = [
        (
            row.technology,
            namer(row.component, row.name),
            number(row.snapshots),
            f"{span(row.lowest, row.highest)} {row.unit}",
        )
        for row in result.devices.itertuples()
    ]
    cells = pd.DataFrame(rows, columns=["Device", "Branch", "Snapshots in use", "Settings"])
    return page.section("Device settings", page.table(cells, 5)) if rows else ""


def assumed(n: pypsa.Network, topics: Mapping[str, str]) -> str:
    physics = (
        "AC power flow" if schema.settings(n).get("physics") == "ac" else "linear (DC) power flow"
    )
    rows = [("Physics", physics), *((topic, without_code(text)) for topic, text in topics.items())]
    cells = pd.DataFrame(rows, columns=["Topic", "Assumed"])
    return page.section("What this rests on", page.table(cells, len(cells)))


def rerun(n: pypsa.Network) -> str:
    if not (study := schema.settings(n).get("study")):
        return ""
    blocks = [page.code(study["command"])]
    if study.get("file"):
        blocks += [page.paragraph(f"with {study['name']}:", "aside"), page.code(study["file"])]
    return page.section("To run this study again", *blocks)
