"""The same technologies under intact, preventive and curative operation."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import pypsa

from pypsa_gets._errors import InfeasibleError, InputError
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._network.bridge.contingencies import has_contingencies
from pypsa_gets._network.calls.optimize import optimize
from pypsa_gets._network.declarations.contingencies import remove_contingencies
from pypsa_gets._network.results.result import Result
from pypsa_gets._solve.runtime.budget import Budget, Stop
from pypsa_gets._studies.comparison.indicators import indicators
from pypsa_gets._studies.comparison.result import (
    UNTOUCHED_LABEL,
    Comparison,
    failed,
    record,
    table_of,
)
from pypsa_gets._studies.technologies import with_only

_INTACT = "Intact, untouched"


def by_operation(
    n: pypsa.Network, snapshots: pd.Index, seconds: float | None, options: Mapping[str, Any]
) -> Comparison:
    if not has_contingencies(n):
        raise InputError(
            "The network has no outages to compare by. Call `add_contingencies` (--secure) first."
        )
    copies = {UNTOUCHED_LABEL: with_only(n, ()), "Preventive": network.copy_without_model(n)}
    for copy in copies.values():
        schema.update_settings(copy, curative=None)
    if schema.settings(n).get("curative"):
        copies["Curative"] = network.copy_without_model(n)
    intact = {_INTACT: with_only(n, ()), "Intact": network.copy_without_model(n)}
    for copy in intact.values():
        remove_contingencies(copy)
    secure, copies = list(copies), copies | intact
    budget, records, results = Budget.lasting(seconds, Stop()), {}, dict[str, Result]()
    shares = [1 if label in (UNTOUCHED_LABEL, _INTACT) else 10 for label in copies]
    for position, (label, copy) in enumerate(copies.items()):
        own = budget.part(shares[position] / sum(shares[position:])).seconds
        try:
            results[label] = optimize(copy, snapshots, time_limit=own, **options)
        except InfeasibleError as error:
            records[label] = failed(str(error))
            continue
        untouched = results.get(_INTACT if label in intact else UNTOUCHED_LABEL)
        by_period = bool(options.get("multi_investment_periods"))
        figures = indicators(copy, snapshots, by_period, results[label])
        records[label] = record(results[label], untouched, figures)
    if not (solved := [label for label in secure if label in results]):
        raise InfeasibleError(records[secure[-1]]["note"].removeprefix("infeasible. "))
    shown = solved[-1]
    return Comparison(
        table=table_of(records),
        shapley=pd.Series(name="saving", dtype=float),
        results=results,
        network=network.copy_without_model(copies[shown]),
        result=results[shown],
        notes=(
            "The intact rows pay no regard to outages, and their saving is against the untouched "
            "grid without them.",
        ),
    )
