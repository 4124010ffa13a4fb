"""What a report opens with: the findings of all its studies, and one recommendation."""

from collections.abc import Sequence
from typing import NamedTuple

from pypsa_gets._show.money import joined
from pypsa_gets._show.report.chapter import Chapter
from pypsa_gets._show.report.findings import together
from pypsa_gets._studies.benefits.result import Benefits
from pypsa_gets._studies.investment.placement import Placement
from pypsa_gets._studies.planning.hosting import Hosting
from pypsa_gets._studies.procedures.result import Procedures


class Summary(NamedTuple):
    findings: list[str]
    advice: list[str]
    basis: str  # what the amounts are summed over

    @classmethod
    def of(cls, chapters: Sequence[Chapter]) -> "Summary":
        findings = [own.finding.text for own in chapters]
        books = [own for own in chapters if isinstance(own.answer, Procedures)]
        findings.append(together([own.answer for own in chapters], (books or chapters)[0].money))
        # Where to look first is no advice beside a study that has looked.
        has_plan = any(isinstance(own.answer, Placement | Procedures) for own in chapters)
        advising = [own for own in chapters if not (has_plan and isinstance(own.answer, Benefits))]
        advice = [own.finding.advice for own in advising]
        if failed := list(dict.fromkeys(check for own in chapters for check in own.failed)):
            advice.insert(
                0,
                f"The operation studied fails the check of {joined(failed)}. Settle that first.",
            )
        basis = [_basis(own) for own in chapters if not isinstance(own.answer, Hosting)]
        sentences = dict.fromkeys(filter(None, (text for own in basis for text in own)))
        return cls(list(filter(None, findings)), list(filter(None, advice)), " ".join(sentences))


def _basis(chapter: Chapter) -> list[str]:
    answer, money = chapter.answer, chapter.money
    is_scaled = isinstance(answer, Placement) and bool(answer.curve.annual_cost.any())
    is_scaled |= isinstance(answer, Procedures) and not answer.table.empty
    period = "for a year" if money.is_annual else "for " + money.period.partition(" ")[2]
    return [
        money.scaling(is_scaled),
        f"Amounts in tables and charts are {period}, unless they say otherwise.",
        "Money is in the network's own currency." * (not money.currency),
    ]
