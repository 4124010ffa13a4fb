"""Every combination of the declared technologies, and each one's fair share of the saving."""

import math
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations, product
from typing import Any

import pandas as pd
import pypsa

from pypsa_gets._errors import InfeasibleError, InputError
from pypsa_gets._grid.tables import network
from pypsa_gets._model.technologies.base import Rating, SeriesDevice
from pypsa_gets._model.technologies.topology import Breaking
from pypsa_gets._network.calls.arguments import checked_time_limit
from pypsa_gets._network.calls.optimize import optimize
from pypsa_gets._network.calls.progress import INTERRUPTED
from pypsa_gets._network.results.display import number
from pypsa_gets._network.results.result import Result
from pypsa_gets._network.results.staleness import signed
from pypsa_gets._solve.gate.confirm import judge, relative_gap
from pypsa_gets._studies.comparison.indicators import indicators
from pypsa_gets._studies.comparison.operations import by_operation
from pypsa_gets._studies.comparison.result import (
    UNTOUCHED_LABEL,
    Comparison,
    failed,
    record,
    table_of,
)
from pypsa_gets._studies.options import refuse_checkpoint
from pypsa_gets._studies.technologies import (
    CURATIVE,
    DECLARE_FIRST,
    declared_groups,
    has_curative_controls,
    redeclare,
    remove_curative_controls,
    with_only,
)

_TIME_SHARES = {Rating: 0, SeriesDevice: 2, Breaking: 8}  # beside 1 for each combination
_DOUBTFUL = 0.5  # of the largest saving: a gap that puts the comparison in doubt

Combination = tuple[str, ...]


@dataclass
class _Row:
    result: Result
    figures: dict[str, float]
    network: pypsa.Network | None
    notes: list[str] = field(default_factory=list)


def compare(
    n: pypsa.Network,
    snapshots: Any = None,
    *,
    time_limit: float | None = None,
    by: str = "technology",
    **options: Any,
) -> Comparison:
    """Solve every combination of the declared technologies. `n` stays as it is.

    Adding devices or topology to a combination never raises its cost. Adding DLR can, where calm or
    hot hours rate lines below their static value. Curative redispatch and phase shifts count as one
    more technology, "Curative controls", since the untouched grid has no curative action.

    Parameters
    ----------
    snapshots
        Some of the network's snapshots. By default, all.
    time_limit
        Seconds for all the combinations together.
    by
        "operation" keeps every technology, and sets the ways of operating side by side instead:
        "Untouched" and secure, "Preventive", "Curative" if that is allowed, and with no regard for
        outages "Intact, untouched" and "Intact". Each saving is against its own untouched grid.
    **options
        As for `optimize`.
    """
    deadline = time.monotonic() + (checked_time_limit(time_limit) or 0.0)
    network.refuse_scenarios(n)
    refuse_checkpoint(options)
    if options.get("skip_infeasible"):
        raise InputError("Costs over different snapshots do not compare: drop `skip_infeasible`.")
    snapshots = network.snapshot_index(n, snapshots)
    if by == "operation":
        return by_operation(n, snapshots, checked_time_limit(time_limit), options)
    if by != "technology":
        raise InputError(f"`by` must be 'technology' or 'operation', not {by!r}.")
    groups = declared_groups(n)
    if not (declared := (*groups, *[CURATIVE] * has_curative_controls(n))):
        raise InputError(f"The network has no technology to compare. {DECLARE_FIRST}")

    every = [c for size in range(len(declared) + 1) for c in combinations(declared, size)]
    ratings = {group: kind for group, kind in groups.items() if isinstance(kind, Rating)}
    shares = [
        1 + sum(s for g in c for kind, s in _TIME_SHARES.items() if isinstance(groups.get(g), kind))
        for c in every
    ]
    rows: dict[Combination, _Row] = {}
    failures: dict[Combination, str] = {}
    is_timed, notes = checked_time_limit(time_limit) is not None, []
    for position, combination in enumerate(every):
        seconds = max(deadline - time.monotonic(), 0.0) * shares[position] / sum(shares[position:])
        copy = with_only(n, combination)
        if CURATIVE not in combination:
            remove_curative_controls(copy)
        try:
            result = optimize(copy, snapshots, time_limit=seconds if is_timed else None, **options)
        except InfeasibleError as error:
            failures[combination] = str(error).partition(" The other snapshots")[0]
        else:
            by_period = bool(options.get("multi_investment_periods"))
            figures = indicators(copy, snapshots, by_period, result)
            rows[combination] = _Row(result, figures, network.copy_without_model(copy))
            if INTERRUPTED in result.notes:
                is_timed, deadline, notes = True, 0.0, [INTERRUPTED]
        _keep_cheapest(rows, combination, ratings)
    if not rows:
        raise InfeasibleError(failures[declared])

    _share_bounds(rows, ratings, options.get("mip_gap", 1e-4))
    _mark_dearer_ratings(rows, ratings)
    shown = declared if declared in rows else min(rows, key=lambda c: rows[c].result.objective)
    solved = rows[shown].network
    redeclare(solved, n)
    rows[shown].result = signed(solved, rows[shown].result)
    if len(rows) < len(every):
        notes.append(
            "Savings and shares need every combination to be feasible. With `add_load_shedding` "
            "(--voll) they all are."
        )
    costs = {c: rows[c].result.objective if c in rows else math.nan for c in every}
    untouched = rows[()].result if () in rows else None
    table = table_of(
        {
            _label(c): record(row.result, untouched, row.figures, " ".join(row.notes))
            if (row := rows.get(c))
            else failed(failures[c])
            for c in every
        }
    )
    open_gaps = table.gap * table.cost.abs()
    if open_gaps.max() > max(_DOUBTFUL * table.saving.max(), 1e-3 * table.cost.abs().min()):
        notes.append(
            f"The gap of {open_gaps.idxmax()} leaves room for {number(open_gaps.max())} more in "
            "savings, so the shares are uncertain. A longer `time_limit` may narrow it."
        )
    return Comparison(
        table=table,
        shapley=shapley(costs, declared),
        results={_label(combination): row.result for combination, row in rows.items()},
        network=solved,
        result=rows[shown].result,
        notes=tuple(notes),
    )


def shapley(costs: Mapping[Combination, float], players: Combination) -> pd.Series:
    """What each player saves on joining, averaged over every order in which they can join."""
    values = dict.fromkeys(players, 0.0)
    for combination, cost in costs.items():
        for player in combination:
            others = _without(combination, player)
            ways = len(players) * math.comb(len(players) - 1, len(others))
            values[player] += (costs[others] - cost) / ways
    return pd.Series(values, name="saving")


def _without(combination: Combination, technology: str) -> Combination:
    return tuple(other for other in combination if other != technology)


def _label(combination: Combination) -> str:
    return " + ".join(combination) or UNTOUCHED_LABEL


def _keep_cheapest(
    rows: dict[Combination, _Row], combination: Combination, ratings: Collection[str]
) -> None:
    """Devices can stay idle and breakers closed, so an answer without them is one with them."""
    for technology in (group for group in combination if group not in ratings):
        fewer, own = rows.get(_without(combination, technology)), rows.get(combination)
        if fewer is None or (own and own.result.objective <= fewer.result.objective):
            continue
        bound = own.result.lower_bound if own else None
        result = replace(fewer.result, lower_bound=bound, history=pd.DataFrame())
        rows[combination] = _Row(result, fewer.figures, fewer.network)
        if not own or relative_gap(own.result.objective, result.objective) > 1e-7:
            rows[combination].notes.append(f"the best answer found makes no use of {technology}.")


def _share_bounds(rows: dict[Combination, _Row], ratings: Collection[str], gap: float) -> None:
    """A bound for more freedom holds for less."""
    for combination, row in rows.items():
        bounds = [
            other.result.lower_bound
            for wider, other in rows.items()
            if set(wider) >= set(combination)
            and (set(wider) - set(combination)).isdisjoint(ratings)
        ]
        highest = max((bound for bound in bounds if bound is not None), default=None)
        status, bound, remarks = judge(row.result.objective, highest, gap)
        row.result = replace(
            row.result, lower_bound=bound, status=status, notes=row.result.notes + remarks
        )


def _mark_dearer_ratings(rows: dict[Combination, _Row], ratings: Mapping[str, Rating]) -> None:
    for (combination, row), (group, rating) in product(rows.items(), ratings.items()):
        static = rows.get(_without(combination, group), row).result
        if relative_gap(row.result.objective, static.objective) > 1e-7:
            text = (
                f"{group} raises the cost by {number(row.result.objective - static.objective, 2)}"
            )
            if not rating.why_dearer:
                row.notes.append(f"{text}, which is within the gap.")
            elif (row.result.lower_bound or -math.inf) > static.objective:
                row.notes.append(f"{text}, since {rating.why_dearer}.")
            else:
                row.notes.append(
                    f"{text}. That is within the gap, but it can happen where {rating.why_dearer}."
                )
