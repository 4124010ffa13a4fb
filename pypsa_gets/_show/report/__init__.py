"""One self-contained HTML page about a solve or a study."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pypsa

from pypsa_gets._errors import InputError
from pypsa_gets._grid.tables import network as networks
from pypsa_gets._grid.tables.components_api import with_tables
from pypsa_gets._network.results.display import FilePath
from pypsa_gets._network.results.names import Namer
from pypsa_gets._network.results.operation import Operation
from pypsa_gets._network.results.result import Result
from pypsa_gets._network.results.staleness import require_own
from pypsa_gets._show.report import (
    account,
    benefits,
    outages,
    page,
    placement,
    procedures,
    sections,
    studies,
)
from pypsa_gets._studies.benefits.result import Benefits
from pypsa_gets._studies.comparison.result import Comparison
from pypsa_gets._studies.investment.placement import Placement
from pypsa_gets._studies.planning.hosting import Hosting
from pypsa_gets._studies.planning.redispatch import Redispatch
from pypsa_gets._studies.procedures.result import Procedures
from pypsa_gets._studies.review.checks import with_checks

_LARGEST_TIED = 20_000  # snapshots × branches, up to which a tied network is solved again
_NOT_SOLVED = "The network was not solved again for this page, so the actions have no savings."


@with_tables
def write_report(
    path: FilePath,
    answer: Result | Benefits | Comparison | Placement | Procedures | Redispatch | Hosting,
    network: pypsa.Network | None = None,
    *,
    title: str | None = None,
    checks: Iterable[Any] = (),
    solve: bool = True,
    **options: Any,
) -> None:
    """Write a page that needs no other file and no connection.

    Parameters
    ----------
    answer
        What a solve or a study returned.
    network
        For a `Result`, the network that was solved.
    title
        By default the network's name.
    checks
        What `n_minus_1` and `ac.check` returned for it.
    solve
        Whether to solve again, for the actions' savings and the untouched grid's outages. Long
        runs that are tied together never are.
    **options
        Those that shaped the solve, such as `extra_functionality`.
    """
    if not isinstance(
        answer, Result | Benefits | Comparison | Placement | Procedures | Redispatch | Hosting
    ):
        raise InputError(
            "A report is about what `optimize`, `compare`, `place` or another study "
            "returned, not about a "
            f"{type(answer).__name__}: `write_report(path, result, n)`."
        )
    if not Path(path).absolute().parent.is_dir():
        raise InputError(f"'{path}' cannot be written: its folder does not exist.")
    if isinstance(answer, Result) and network is None:
        raise InputError(
            "A report on a `Result` needs its network: `write_report(path, result, n)`."
        )
    n: pypsa.Network = network if isinstance(answer, Result) else answer.network
    networks.refuse_scenarios(n)
    if isinstance(answer, Hosting):
        subtitle = f"{len(n.buses):,} buses"
        blocks = [*studies.hosting(answer), account.assumed(n, answer.assumptions)]
    else:
        require_own(n, answer if isinstance(answer, Result) else answer.result)
        operation = Operation.of(n)
        again = {**options, "progress": False, "time_limit": None, "checkpoint": None}
        again.pop("from_solution", None)
        solve = (
            solve
            and not isinstance(answer, Benefits | Procedures | Redispatch)
            and _is_quick(operation)
        )
        subtitle = sections.subtitle(operation)
        blocks = _about_solve(answer, operation, list(checks), again if solve else None)
    name = title or (n.name if n.name != pypsa.Network().name else "") or "Grid study"
    html = page.document(name, subtitle, [*blocks, account.rerun(n)])
    Path(path).write_text(html, encoding="utf-8", errors="replace")


def _is_quick(operation: Operation) -> bool:
    n, size = operation.n, len(operation.grid.snapshots) * operation.grid.branch_count
    is_tied = len(n.storage_units) or len(n.stores) or len(n.global_constraints)
    return size <= _LARGEST_TIED or not (is_tied or networks.ramped_components(n))


def _about_solve(
    answer: Result | Benefits | Comparison | Placement | Procedures | Redispatch,
    operation: Operation,
    checks: list[Any],
    options: dict[str, Any] | None,
) -> list[str]:
    n, result = operation.n, answer if isinstance(answer, Result) else answer.result
    security, own_checks = outages.check(operation, options)
    result, namer = with_checks(result, own_checks + checks), Namer(n)
    if isinstance(answer, Comparison):
        cards, *opening = studies.comparison(answer)
    elif isinstance(answer, Placement):
        cards, *opening = placement.opening(answer)
    elif isinstance(answer, Procedures):
        cards, *opening = procedures.opening(answer)
    elif isinstance(answer, Benefits):
        cards, *opening = benefits.opening(answer)
    elif isinstance(answer, Redispatch):
        cards, *opening = studies.redispatch(answer)
    else:
        cards = page.cards(sections.headline(result, result.objective, result.static_baseline))
        opening = [page.notes(result.notes), account.saving(result)]
    is_unexplained = options is None and len(result.actions) and isinstance(answer, Result)
    return [
        cards,
        *account.checks(result),
        *opening,
        page.notes([_NOT_SOLVED] * bool(is_unexplained)),
        sections.actions(n, result, options, between=sections.maps(n, result)),
        sections.ratings(n, operation.grid.snapshots),
        account.devices(n, result),
        sections.congestion(operation, result),
        outages.limits(result, namer),
        outages.playbook(result, namer),
        outages.in_ac(result),
        security,
        sections.search(result) if isinstance(answer, Result | Comparison) else "",
        account.assumed(n, result.assumptions),
    ]
