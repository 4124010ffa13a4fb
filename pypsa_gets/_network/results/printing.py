"""A result in words: a short summary, and what that leaves out."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from pypsa_gets._errors import listing
from pypsa_gets._network.results.display import counted, number, span
from pypsa_gets._solve.gate.confirm import relative_gap

if TYPE_CHECKING:
    from pypsa_gets._network.results.result import Result

_ACTIONS_SHOWN = 4  # preventive and curative ones together

Labelled = list[tuple[str, str]]


def figures(result: Result) -> Labelled:
    return [*_saving(result), *_cost(result), *_strain(result), ("Actions", _action_count(result))]


def in_parts(parts: pd.Series) -> str:
    return "; ".join(f"{name} {number(amount, 2)}" for name, amount in parts.items())


def _saving(result: Result) -> Labelled:
    if (untouched := result.static_baseline) is None:
        return [("Saving", "not defined: the untouched grid is infeasible at static ratings")]
    amount = round(untouched - result.objective, 2) + 0.0
    share = f" ({amount / abs(untouched):.2%})" if untouched else ""
    found = [("Saving", f"{amount:,.2f}{share} against {untouched:,.2f} on the untouched grid")]
    if (result.saving_by_cause.abs() >= 0.005).any():
        found.append(("  by cause", in_parts(result.saving_by_cause)))
    if len(result.saving_by_technology) > 1:
        found.append(("  by technology", in_parts(result.saving_by_technology)))
    return found


def _cost(result: Result) -> Labelled:
    parts = result.cost_by_cause
    has_parts = (parts.iloc[1:].abs() >= 0.005).any()
    found = [("Cost", f"{result.objective:,.2f}" + f": {in_parts(parts)}" * bool(has_parts))]
    if len(result.built):
        devices = counted(len(result.built), "device")
        found.append(("Built", f"{devices}, at a cost of {result.built.cost.sum():,.2f}"))
    if relative_gap(*sorted((result.objective, result.model_objective), reverse=True)) > 1e-7:
        found.append(("Model claimed", f"{result.model_objective:,.2f}"))
    if result.lower_bound is None:
        return [*found, ("Gap", f"unknown ({result.status})")]
    bound = f"nothing can cost less than {result.lower_bound:,.2f}"
    return [*found, ("Gap", f"{result.gap:.3%} ({result.status}): {bound}")]


def _strain(result: Result) -> Labelled:
    """What the answer withstands, and what it gives up for that."""
    found, is_shedding = [], result.load_shed > 1e-6
    if outages := result.details.get("outages"):
        binding = len(result.binding[["outage_component", "outage"]].drop_duplicates())
        means = ["shed load"] * is_shedding + ["priced overloads"] * bool(len(result.overloads))
        text = f"{counted(outages, 'outage')}, of which {binding:,} bind"
        found.append(("Secure against", text + f", but with {' and '.join(means)}" * bool(means)))
    if is_shedding:
        found.append(("Load shed", f"{result.load_shed:,.2f} MWh"))
    if len(result.overloads):
        worst, cost = result.overloads.overload.max(), result.overloads.cost.sum()
        text = f"up to {worst:,.2f} MW after an outage, at a cost of {cost:,.2f}"
        found.append(("Overloads", text))
    if len(passed := result.interfaces[result.interfaces.excess > 0]):
        text = f"{listing(passed.name.unique(), 3)} passed by up to {passed.excess.max():,.2f}"
        found.append(("Interfaces", f"{text} MW, at a penalty of {passed.penalty.sum():,.2f}"))
    return found


def _action_count(result: Result) -> str:
    text = f"{len(result.actions):,}" if len(result.actions) else "none"
    if len(result.actions) and len(result.costs) > 1:
        text += f" in {result.actions.snapshot.nunique():,} of {len(result.costs):,} snapshots"
    if len(result.curative):
        text += f", and {len(result.curative):,} after outages"
    if len(result.devices):
        text += f"; {counted(len(result.devices), 'series device')} in use"
    return text


def actions(result: Result) -> tuple[list[str], list[str]]:
    """The main actions in words, and the others."""
    before, after = (_sentences(result, table) for table in (result.actions, result.curative))
    first = _ACTIONS_SHOWN - min(len(after), _ACTIONS_SHOWN // 2)
    second = _ACTIONS_SHOWN - len(before[:first])
    return before[:first] + after[:second], before[first:] + after[second:]


def main_actions(result: Result) -> list[str]:
    main, others = actions(result)
    return main + [f"… and {len(others):,} more"] * bool(others)


def _sentences(result: Result, table: pd.DataFrame) -> list[str]:
    """Each distinct action, the most frequent first."""
    if table.empty:
        return []
    counts, snapshots = table.description.value_counts(sort=False), len(result.costs)
    sites = zip(table.description, table.component, table.name, strict=True)
    places = {text: result._places.get((component, name), "") for text, component, name in sites}
    if snapshots <= 1:
        return [text + places[text] for text in counts.index]
    counts = counts.sort_values(ascending=False, kind="stable")
    return [f"{text} ({count} of {snapshots}){places[text]}" for text, count in counts.items()]


def outcome(check: Any) -> str:
    """Of a row of `checks`. Those that earlier releases stored have no condition."""
    if not check.passed:
        return "failed"
    condition = getattr(check, "condition", "")
    return f"holds only with {condition}" if condition else "passed"


def warnings(result: Result) -> Labelled:
    """The checks, failed ones first, and the notes."""
    checks = [
        (f"Check {outcome(row)}" if row.passed else "CHECK FAILED", f"{row.check}. {row.text}")
        for row in result.checks.sort_values("passed", kind="stable").itertuples()
    ]
    return [*checks, *(("Note", note) for note in result.notes)]


def background(result: Result) -> Labelled:
    """What the summary leaves out."""
    found = [("Action", sentence) for sentence in actions(result)[1]]
    for row in result.devices.itertuples():
        place = result._places.get((row.component, row.name), "")
        device = f"{row.technology} on {row.component.lower()} '{row.name}'{place}"
        found.append(("Setting", f"{device}: {span(row.lowest, row.highest)} {row.unit}"))
    if result.baseline != result.static_baseline:
        alone = "infeasible" if result.baseline is None else f"{result.baseline:,.2f}"
        found.append(("Cost with ratings alone", alone))
    return found + [("Assumed", f"{topic}: {text}") for topic, text in result.assumptions.items()]
