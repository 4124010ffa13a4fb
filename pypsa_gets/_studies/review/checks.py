"""The verdicts of the checks that were run on an answer."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pandas as pd

from pypsa_gets._errors import InputError
from pypsa_gets._grid.interfaces import INTERFACE
from pypsa_gets._network.results.display import counted, number
from pypsa_gets._network.results.result import CHECK_COLUMNS, Result
from pypsa_gets._studies.review.security import Security

AC, N_MINUS_1 = "AC power flow", "N-1 security"


def is_ac_check(answer: object) -> bool:
    return isinstance(answer, Result) and hasattr(answer, "feasible")


def verdict(check: Any) -> tuple[str, bool, str, str]:
    """The row of what `n_minus_1` or `ac.check` returned. A tuple is a row already."""
    if isinstance(check, tuple):
        name, passed, text, condition, *_ = (*check, "")
        return name, passed, text, condition
    if isinstance(check, Security):
        return _of_security(check)
    if not is_ac_check(check):
        raise InputError(
            f"`checks` takes what `n_minus_1` and `ac.check` return, not a {type(check).__name__}."
        )
    table = check.details["snapshots"]
    pays = table.feasible & ~(table.saving < -1e-6 * table.cost.abs())
    text = (
        f"The decisions hold in AC in {table.feasible.sum():,} of {counted(len(table), 'snapshot')}"
    )
    text += f", and cost more than none in {(table.feasible & ~pays).sum():,}" * bool(
        (table.feasible & ~pays).any()
    )
    findings = [note for note in check.notes if note.startswith("In '")]
    return AC, bool(pays.all()), " ".join([f"{text}.", *findings[:2]]), ""


def _of_security(check: Security) -> tuple[str, bool, str, str]:
    table = check.table
    failing, total = int((table.overloading > 0).sum()), counted(len(table), "snapshot")
    sentences, conditions = ["No outage overloads a branch."], []
    passed = not (failing or check.worse)
    if failing:
        is_interface = (check.overloads.component == INTERFACE).any()
        what = "a branch" + " or an interface" * bool(is_interface)
        sentences = [f"An outage overloads {what} in {failing:,} of {total}."]
    if failing and check.overloads_are_priced:
        passed = not (table.islanding > table.islanding_untouched).any()
        sentences.append("These overloads are allowed, and their penalty is a part of the cost.")
        conditions.append("priced overloads")
    if check.load_shed > 1e-6:
        sentences.append(f"The dispatch sheds {number(check.load_shed, 1)} MWh of load.")
        conditions.append("shed load")
    text = " ".join([*sentences, check._verdict()])
    return N_MINUS_1, passed, text, " and ".join(conditions) * passed


def with_checks(result: Result, checks: Iterable[Any]) -> Result:
    """A later check takes the place of an earlier one of its kind."""
    rows = {row[0]: row for row in map(verdict, [*result.checks.itertuples(index=False), *checks])}
    ordered = sorted(rows.values(), key=lambda row: bool(row[1]))
    return replace(result, checks=pd.DataFrame(ordered, columns=CHECK_COLUMNS))
