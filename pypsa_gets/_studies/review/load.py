"""Bring a stored answer back."""

import math
from contextlib import suppress
from dataclasses import replace

import pandas as pd
import pypsa

from pypsa_gets._errors import InfeasibleError, InputError
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._grid.tables.components_api import with_tables
from pypsa_gets._model.technologies import RATINGS
from pypsa_gets._network.bridge.contingencies import has_contingencies
from pypsa_gets._network.calls.optimize import optimize
from pypsa_gets._network.results.assumptions import assumptions
from pypsa_gets._network.results.decisions import action_table
from pypsa_gets._network.results.operation import Operation
from pypsa_gets._network.results.result import Result
from pypsa_gets._network.results.staleness import require_own
from pypsa_gets._network.results.stored import stored_result
from pypsa_gets._network.results.summary import COST_COLUMNS, load_shed
from pypsa_gets._studies.technologies import with_only

_EARLIER_FORMAT = (
    "The network was stored without its result. The baselines were solved again, and its lower "
    "bound and notes are not known. Its flows still fit, but other changes since would not show."
)
_FORMAT_2 = (
    "The result was stored by an earlier release. The network's flows and main inputs still fit "
    "it, but other changes since would not show."
)


@with_tables
def load_result(n: pypsa.Network) -> Result:
    """The `Result` of the last solve, from a network that may have been stored since.

    Raises
    ------
    InputError
        If the network holds no answer, or has been changed or solved otherwise since.
    """
    network.refuse_scenarios(n)
    if (result := stored_result(n)) is not None:
        require_own(n, result)
        if result._fingerprint:
            return result
        Operation.of(n).require_fit()
        if has_contingencies(n) and result.assumptions.get("Outages", "").startswith("none, so"):
            raise InputError("This result does not belong to the network: it has outages now.")
        return replace(result, notes=(*result.notes, _FORMAT_2))
    if schema.settings(n).get("physics") != "dc":
        raise InputError("The network holds no result of pypsa-gets. Run `gets.optimize(n)` first.")

    operation = Operation.of(n)  # format 1 kept the decisions alone
    snapshots, by_period = operation.grid.snapshots, n.has_investment_periods
    operation.require_fit()
    objective = n.objective + float(network.constant_costs(n, snapshots, by_period).sum())
    copy, plain = with_only(n, [rating.group for rating in RATINGS]), None
    with suppress(InfeasibleError):
        plain = optimize(copy, snapshots, progress=False, multi_investment_periods=by_period)
    return Result(
        status="feasible",
        objective=objective,
        baseline=plain.baseline if plain else None,
        static_baseline=plain.static_baseline if plain else None,
        lower_bound=None,
        model_objective=objective,
        load_shed=load_shed(n, snapshots),
        actions=action_table(operation.grid, operation.schedule),
        costs=pd.DataFrame(math.nan, snapshots, COST_COLUMNS),
        notes=(_EARLIER_FORMAT,),
        assumptions=assumptions(n, operation.grid),
    )
