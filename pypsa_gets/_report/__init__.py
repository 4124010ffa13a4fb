"""One self-contained HTML page about a solve, a comparison or a placement."""

from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

from pypsa_gets import plot
from pypsa_gets._errors import InputError
from pypsa_gets._report import outages, page, sections
from pypsa_gets._results.display import FilePath, money_decimals, number, percent
from pypsa_gets._results.operation import Operation
from pypsa_gets._results.result import Result
from pypsa_gets._studies.comparison import UNTOUCHED_LABEL, Comparison
from pypsa_gets._studies.placement import Placement
from pypsa_gets._tables import network as networks
from pypsa_gets._technologies import TECHNOLOGIES

_RANKS_SHOWN = 5
_LABELS = {technology.key: technology.label for technology in TECHNOLOGIES}
_COLUMN_NOTES = (
    "Rent is the congestion rent of lines and transformers. Price is the mean over buses and time, "
    "and spread the mean distance from the lowest price to the highest. Congested counts the "
    "branches that reach their limit."
)


def write_report(
    path: FilePath,
    answer: Result | Comparison | Placement,
    network: pypsa.Network | None = None,
    *,
    title: str | None = None,
    **options: Any,
) -> None:
    """Write a page that needs no other file and no connection.

    Parameters
    ----------
    answer
        What `optimize`, `compare` or `place` returned.
    network
        For a `Result`, the network that was solved.
    title
        By default the network's name.
    **options
        Those that shaped the solve, such as `extra_functionality`. The actions' savings and the
        N-1 check solve the network again.
    """
    if not isinstance(answer, Result | Comparison | Placement):
        raise InputError(
            "A report is about what `optimize`, `compare` or `place` returned, not about a "
            f"{type(answer).__name__}: `write_report(path, result, n)`."
        )
    if not Path(path).absolute().parent.is_dir():
        raise InputError(f"'{path}' cannot be written: its folder does not exist.")
    if isinstance(answer, Result) and network is None:
        raise InputError(
            "A report on a `Result` needs its network: `write_report(path, result, n)`."
        )
    n: pypsa.Network
    n, result = (network, answer) if isinstance(answer, Result) else (answer.network, answer.result)
    networks.refuse_scenarios(n)
    operation = Operation.of(n)
    options = {**options, "progress": False, "time_limit": None, "checkpoint": None}

    if isinstance(answer, Comparison):
        opening = _comparison(answer)
    elif isinstance(answer, Placement):
        opening = _placement(answer)
    else:
        figures = sections.headline(result, result.objective, result.static_baseline)
        opening = [page.cards(figures), page.notes(result.notes)]
    blocks = [
        *opening,
        sections.actions(n, result, options, between=sections.maps(n, result)),
        sections.ratings(n),
        sections.devices(operation),
        sections.congestion(operation),
        outages.limits(result),
        outages.playbook(result),
        outages.check(operation, options),
        sections.search(result),
    ]
    name = title or (n.name if n.name != pypsa.Network().name else "") or "Grid study"
    html = page.document(name, sections.subtitle(operation), blocks)
    Path(path).write_text(html, encoding="utf-8", errors="replace")


def _comparison(compared: Comparison) -> list[str]:
    result, table = compared.result, compared.table
    untouched = table.cost[UNTOUCHED_LABEL]
    figures = sections.headline(result, result.objective, None if pd.isna(untouched) else untouched)
    shown = next(label for label, own in compared.results.items() if own is result)
    blocks = [
        page.picture(
            "The saving of each combination",
            lambda ax: plot.comparison(compared, ax=ax),
            0.7 + 0.32 * len(table),
        ),
        page.table(compared._cells()),
        page.paragraph(_COLUMN_NOTES, "aside"),
    ]
    if compared._shares():
        shapley, total = compared.shapley, compared.shapley.sum()
        cells = {
            "Technology": shapley.index.to_series(),
            "Saving alone": table.saving[shapley.index].apply(
                number, decimals=money_decimals(untouched)
            ),
            "Share of the joint saving": shapley.apply(number, decimals=money_decimals(untouched)),
            "%": (shapley / (total or float("nan"))).apply(percent, decimals=0),
        }
        blocks += [
            page.paragraph(
                "The technologies relieve the same limits, so their savings do not add up. A fair "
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


def _placement(placed: Placement) -> list[str]:
    bare, size = placed.curve.cost[0], len(placed.devices)
    figures = sections.headline(placed.result, bare - placed.saving, bare)
    about = f"of {len(placed.ranking):,} candidates"
    if placed.devices.annual_cost.any():
        about = f"netting {number(placed.curve.net_annual_saving[size])} a year"
    figures.insert(1, ("Devices", f"{size}", about))
    chosen = {
        "Technology": placed.devices.technology.map(_LABELS),
        "Site": _sites(placed.network, placed.devices),
    }
    if placed.devices.annual_cost.any():
        chosen["Annual cost"] = placed.devices.annual_cost.apply(number)
    best = placed.ranking[(placed.ranking["rank"] <= _RANKS_SHOWN) & (placed.ranking.estimate > 0)]
    ranking = {
        "Technology": best.technology.map(_LABELS),
        "Site": _sites(placed.network, best),
        "Estimate": best.estimate.apply(number, decimals=money_decimals(bare)),
    }
    where = page.section(
        "Where to install",
        page.paragraph(placed._headline()),
        page.table(pd.DataFrame(chosen)) if size else "",
        page.picture("Saving against devices", lambda ax: plot.placement(placed, ax=ax)),
        page.table(placed._cells()),
        page.paragraph(
            " ".join([*placed.notes, "The gap is for operating the chosen set."]), "aside"
        ),
    )
    ranked = page.section(
        "The best candidates alone",
        page.paragraph(
            "First-order estimates from the duals of the grid without devices. They order the "
            "sites of one technology, and overstate a saving where another limit soon binds."
        ),
        page.table(pd.DataFrame(ranking), 2 * _RANKS_SHOWN),
    )
    return [page.cards(figures), page.notes(placed.result.notes), where, ranked * bool(len(best))]


def _sites(n: pypsa.Network, devices: pd.DataFrame) -> pd.Series:
    def site(component: str, name: str) -> str:
        row = n.components[component].static.loc[name]
        return f"{component} {name}" + (f", {row.bus0} to {row.bus1}" if "bus0" in row else "")

    return pd.Series(map(site, devices.component, devices.name), devices.index, dtype=object)
