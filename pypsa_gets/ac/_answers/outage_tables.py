"""What the AC power flows after outages found, as a result's tables and notes."""

from typing import Any

import numpy as np
import pandas as pd

from pypsa_gets._grid.outages.contingencies import LONG, NO_REMEDY, PHASE_SHIFT
from pypsa_gets._network.results.result import TABLES
from pypsa_gets._network.results.security_note import outage_details
from pypsa_gets._network.results.summary import rows_table
from pypsa_gets._solve.gate.outage_tables import limit_row, playbook_rows
from pypsa_gets.ac._circuit.gather import Study
from pypsa_gets.ac._exact.post_outage import RATING, VOLTAGE, AcLimit
from pypsa_gets.ac._exact.security import NEAR
from pypsa_gets.ac._exact.trials import AcOutcome
from pypsa_gets.ac._exact.violations import in_words

_COLUMNS = [
    *("snapshot", "outage_component", "outage", "rating", "limit", "component", "name"),
    *("before", "value", "bound", "holds", "description"),
]
_SHOWN = 3
INSECURE_BASELINE = (
    "The untouched grid cannot be made secure in AC. Its cost is that of the point that comes "
    "nearest, so the saving compares two different levels of security."
)


def curative_rows(study: Study, chosen: list[AcOutcome]) -> list[dict[str, Any]]:
    """Each row's snapshot is a position."""
    rows = []
    for t, outcome in enumerate(chosen):
        for k, remedy in sorted(outcome.security.playbook.items()):
            settings = {PHASE_SHIFT: np.degrees(outcome.point.circuit.branches.shift)}
            case = study.grid, t, k, outcome.topology, settings, remedy
            rows += playbook_rows(*case, *outcome.security.loadings[k])
    return rows


def outage_fields(study: Study, chosen: list[AcOutcome]) -> dict[str, Any]:
    """`binding`, `overloads` and `curative`."""
    grid, base = study.grid, study.circuits[0].base
    tables = {"binding": [], "overloads": [], "curative": curative_rows(study, chosen)}
    for t, own in enumerate(outcome.security for outcome in chosen):
        for limit, reading in own.readings.items():
            if limit.kind != RATING:
                continue
            row = limit_row(grid, t, *limit[:2], limit.item, *np.multiply(reading, base))
            if limit in own.prices:
                tables["binding"].append({**row, "price": own.prices[limit] / base})
            if own.paid.get(limit.item) == limit:
                excess = reading.excess(limit) * base
                cost = excess * (grid.security.overload_cost or 0.0) * study.weights[t]
                tables["overloads"].append({**row, "overload": excess, "cost": cost})
    return {name: rows_table(grid.snapshots, rows, TABLES[name]) for name, rows in tables.items()}


def outage_findings(study: Study, chosen: list[AcOutcome]) -> tuple[dict[str, Any], list[str]]:
    """Details and notes. `after_outages` has each limit that was found broken, and its end."""
    grid = study.grid
    if grid.contingencies is None:
        return {}, []
    rows = [
        _row(study, t, outcome, limit)
        for t, outcome in enumerate(chosen)
        for limit in dict.fromkeys([*outcome.security.broken, *outcome.security.readings])
    ]
    table = pd.DataFrame(rows, columns=_COLUMNS)
    details, notes = {**outage_details(grid), "after_outages": table}, []
    run = sum(outcome.security.outages for outcome in chosen)
    every = sum(len(grid.outages_in(t)) for t in range(len(chosen)))
    if run < every:
        notes.append(
            f"AC power flows were run for {run:,} of {every:,} outages: those that a linear "
            f"estimate puts beyond {NEAR:.0%} of some limit."
        )
    if len(failing := table[~table.holds.astype(bool)]):
        notes.append(
            f"The answer is not secure in AC. Of the limits after outages, {len(failing):,} could "
            f"not be made to hold: {in_words(failing, _SHOWN)}. `details['after_outages']` "
            "lists them."
        )
    if notes:
        del details["outages"]
    return details, notes


def _row(study: Study, snapshot: int, outcome: AcOutcome, limit: AcLimit) -> list[Any]:
    grid, own, base = study.grid, outcome.security, study.circuits[0].base
    lost, (value, bound) = grid.security.outages[limit.outage], own.readings[limit]
    label, figures = ("", ""), [np.nan] * 3
    text = "the AC power flow has no solution" if value else "the AC power flow is solved"
    if limit.kind == RATING:
        label = grid.label(limit.item)
        figures = [own.first[limit] * base, value * base, bound * base]
        unit = "MW" if outcome.point.circuit.rates_active_power else "MVA"
        text = (
            f"{grid.describe(limit.item)} carries {figures[1]:.5g} {unit} against {figures[2]:.5g}"
        )
    elif limit.kind == VOLTAGE:
        remedy = own.playbook.get(limit.outage, NO_REMEDY) if limit.stage == LONG else NO_REMEDY
        second = grid.wiring(snapshot, remedy.topology(outcome.topology)).split_buses
        site = grid.sites.of_bus(np.append(np.arange(len(grid.buses)), second)[limit.item])
        label, figures = grid.label(site), [own.first[limit], value, bound]
        text = f"{grid.describe(site)} is at {value:.4f} p.u. against {bound:.4g}"
    return [
        *(grid.snapshots[snapshot], lost.component, lost.name),
        *("long_term" if limit.stage == LONG else "short_term", limit.kind, *label, *figures),
        *(limit not in own.broken, f"after the loss of {lost}, {text}"),
    ]
