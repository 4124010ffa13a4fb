"""One self-contained HTML page about a solve, a study, or several."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pypsa

from pypsa_gets._errors import InputError
from pypsa_gets._grid.tables.components_api import with_tables
from pypsa_gets._network.results.display import FilePath
from pypsa_gets._network.results.result import Result
from pypsa_gets._show.report import account, page
from pypsa_gets._show.report.chapter import Answer, Chapter
from pypsa_gets._show.report.summary import Summary
from pypsa_gets._studies.planning.hosting import Hosting


@with_tables
def write_report(
    path: FilePath,
    answer: Answer | Sequence[Answer],
    network: pypsa.Network | None = None,
    *,
    title: str | None = None,
    currency: str = "",
    checks: Iterable[Any] = (),
    solve: bool = True,
    **options: Any,
) -> None:
    """Write a page that needs no other file and no connection.

    Parameters
    ----------
    answer
        What a solve or a study returned, or a list of those. Of several, the operation of one is
        shown in detail: the `Result`'s, or else the last study's.
    network
        For a `Result`, the network that was solved.
    title
        By default the network's name.
    currency
        What the network's costs are in, such as "$" or "EUR". Nothing is converted.
    checks
        What `n_minus_1` and `ac.check` returned for the operation that is shown in detail.
    solve
        Whether to solve again, for the actions' savings and the untouched grid's outages. Long
        runs that are tied together never are.
    **options
        Those that shaped the solve, such as `extra_functionality`.
    """
    write(path, answer, network, title, currency, checks, options if solve else None)


def write(
    path: FilePath,
    answer: Answer | Sequence[Answer],
    network: pypsa.Network | None,
    title: str | None,
    currency: str,
    checks: Iterable[Any],
    options: dict[str, Any] | None,
) -> Summary:
    """Returns what the page opens with. Without `options` nothing is solved again."""
    answers = _answers(answer, network)
    if not isinstance(currency, str):
        raise InputError(f"`currency` must be text such as '$' or 'EUR', not {currency!r}.")
    if not Path(path).absolute().parent.is_dir():
        raise InputError(f"'{path}' cannot be written: its folder does not exist.")
    if options is not None:
        options = {**options, "progress": False, "time_limit": None, "checkpoint": None}
        options.pop("from_solution", None)
    shown = max(
        reversed(answers), key=lambda own: (isinstance(own, Result), not isinstance(own, Hosting))
    )
    chapters = [
        Chapter.of(
            own,
            network if isinstance(own, Result) else own.network,
            currency.strip(),
            list(checks) if own is shown else [],
            options,
            in_detail=own is shown,
        )
        for own in answers
    ]
    first, summary = chapters[0], Summary.of(chapters)
    blocks = first.blocks
    if len(chapters) > 1:
        blocks = [page.part(own.heading, own.scope, *own.blocks) for own in chapters]
    name = title or (first.n.name if first.n.name != pypsa.Network().name else "") or "Grid study"
    html = page.document(
        name, first.scope, [page.opening(*summary), *blocks, account.rerun(first.n)]
    )
    Path(path).write_text(html, encoding="utf-8", errors="replace")
    return summary


def _answers(answer: Any, network: pypsa.Network | None) -> list[Answer]:
    answers = list(answer) if isinstance(answer, list | tuple) else [answer]
    if not answers:
        raise InputError("A report needs at least one study, and the list is empty.")
    for own in answers:
        if not isinstance(own, Answer):
            raise InputError(
                "A report is about what `optimize`, `compare`, `place` or another study "
                f"returned, not about a {type(own).__name__}: `write_report(path, result, n)`."
            )
        if isinstance(own, Result) and network is None:
            raise InputError(
                "A report on a `Result` needs its network: `write_report(path, result, n)`."
            )
    return answers
