"""All that a report says about one solve or study."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import pypsa

from pypsa_gets._grid.tables import network as networks
from pypsa_gets._network.results.display import counted
from pypsa_gets._network.results.names import Namer
from pypsa_gets._network.results.operation import Operation
from pypsa_gets._network.results.result import Result
from pypsa_gets._network.results.staleness import require_own
from pypsa_gets._network.results.stored import stored_result
from pypsa_gets._show.money import Money
from pypsa_gets._show.report import (
    account,
    benefits,
    findings,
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
from pypsa_gets._studies.review.checks import is_ac_check, with_checks
from pypsa_gets._studies.technologies import declared_groups, has_curative_controls

Answer = Result | Benefits | Comparison | Placement | Procedures | Redispatch | Hosting

_LARGEST_TIED = 20_000  # snapshots × branches, up to which a tied network is solved again
_NOT_SOLVED = "The network was not solved again for this page, so no single action is valued."


def _solve(result: Result, money: Money) -> list[str]:
    cards = sections.headline(result, result.objective, result.static_baseline, money)
    return [page.cards(cards), page.notes(result.notes), account.saving(result, money)]


class _Kind(NamedTuple):
    heading: str
    finding: Callable[[Any, Money], findings.Finding]
    opening: Callable[[Any, Money], list[str]]  # the cards, and then its own blocks
    may_solve: bool = False  # again, for the actions' savings and the untouched grid's outages


_KINDS: dict[type, _Kind] = {
    Result: _Kind("The optimised operation", findings.solve, _solve, True),
    Benefits: _Kind("What congestion costs", findings.benefits, benefits.opening),
    Comparison: _Kind("Which technologies pay", findings.comparison, studies.comparison, True),
    Placement: _Kind("What to build", findings.placement, placement.opening, True),
    Procedures: _Kind("Which procedures to keep", findings.procedures, procedures.opening),
    Redispatch: _Kind("What redispatch costs", findings.redispatch, studies.redispatch),
    Hosting: _Kind("What can be connected", findings.hosting, studies.hosting),
}


@dataclass(frozen=True)
class Chapter:
    answer: Answer
    n: pypsa.Network
    heading: str
    scope: str
    money: Money
    finding: findings.Finding
    failed: list[str]  # checks
    blocks: list[str]

    @classmethod
    def of(
        cls,
        answer: Answer,
        n: pypsa.Network,
        currency: str,
        checks: list[Any],
        options: dict[str, Any] | None,
        in_detail: bool,
    ) -> "Chapter":
        """Without `options` nothing is solved again."""
        kind = next(kind for own, kind in _KINDS.items() if isinstance(answer, own))
        networks.refuse_scenarios(n)
        if is_ac_check(answer) and (stored := stored_result(n)):  # the network holds the DC answer
            answer, checks = stored, [*checks, answer]
        if isinstance(answer, Hosting):
            money, failed = Money(currency), []
            scope = f"{len(n.buses):,} buses, {counted(answer._snapshots, 'snapshot')}"
            blocks = [*kind.opening(answer, money), account.assumed(n, answer.assumptions)]
        else:
            result = answer if isinstance(answer, Result) else answer.result
            require_own(n, result)
            operation = Operation.of(n)
            money = Money.of(n, operation.grid.snapshots, currency)
            options = options if kind.may_solve and _is_quick(operation) else None
            security, own_checks = outages.check(operation, result, checks, options)
            result = with_checks(result, own_checks + checks)
            cards, *own = kind.opening(answer, money)
            blocks = [cards, *account.checks(result), *own]
            if options is None and len(result.actions) and isinstance(answer, Result):
                blocks.append(page.notes([_NOT_SOLVED]))
            if in_detail:
                blocks += _operation(operation, result, options, money)
            scope = sections.subtitle(operation)
            failed = [row.check for row in result.checks.itertuples() if not row.passed]
            blocks += [
                security * (in_detail or bool(failed)),
                outages.left_out(result, Namer(n)) * in_detail,
                sections.search(result) if isinstance(answer, Result | Comparison) else "",
                account.assumed(n, result.assumptions),
            ]
        finding = kind.finding(answer, money)
        if isinstance(answer, Result) and not (declared_groups(n) or has_curative_controls(n)):
            finding = findings.without_technologies(answer, money)
        finding = findings.with_physics(finding, n, filter(is_ac_check, checks), money)
        return cls(answer, n, kind.heading, scope, money, finding, failed, blocks)


def _is_quick(operation: Operation) -> bool:
    n, size = operation.n, len(operation.grid.snapshots) * operation.grid.branch_count
    is_tied = len(n.storage_units) or len(n.stores) or len(n.global_constraints)
    return size <= _LARGEST_TIED or not (is_tied or networks.ramped_components(n))


def _operation(
    operation: Operation, result: Result, options: dict[str, Any] | None, money: Money
) -> list[str]:
    n, namer = operation.n, Namer(operation.n)
    return [
        sections.actions(n, result, options, money, between=sections.maps(n, result)),
        sections.ratings(n, operation.grid.snapshots),
        account.devices(n, result),
        sections.congestion(operation, result),
        outages.limits(result, namer, money),
        outages.playbook(result, namer),
        outages.in_ac(result),
    ]
