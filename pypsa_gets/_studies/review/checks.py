"""The verdicts of the checks that were run on an answer."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pandas as pd

from pypsa_gets._errors import InputError
from pypsa_gets._network.results.display import counted
from pypsa_gets._network.results.result import CHECK_COLUMNS, Result
from pypsa_gets._studies.review.security import Security

AC, N_MINUS_1 = "AC power flow", "N-1 security"


def verdict(check: Any) -> tuple[str, bool, str]:
    """Of what `n_minus_1` or `ac.check` returned. A row that is one already stays as it is."""
    if isinstance(check, tuple):
        return check
    if isinstance(check, Security):
        failing = int((check.table.overloading > 0).sum())
        text = (
            f"An outage overloads a branch in {failing:,} of "
            f"{counted(len(check.table), 'snapshot')}."
        )
        return N_MINUS_1, not (failing or check.worse), f"{text} {check._verdict()}"
    if not (isinstance(check, Result) and hasattr(check, "feasible")):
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
    return AC, bool(pays.all()), " ".join([f"{text}.", *findings[:2]])


def with_checks(result: Result, checks: Iterable[Any]) -> Result:
    """A later check takes the place of an earlier one of its kind."""
    rows = {row[0]: row for row in [*result.checks.itertuples(index=False), *map(verdict, checks)]}
    ordered = sorted(map(tuple, rows.values()), key=lambda row: bool(row[1]))
    return replace(result, checks=pd.DataFrame(ordered, columns=CHECK_COLUMNS))
