"""A cost-benefit study: the untouched grid, the optimised one, and one with no limits."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._errors import InfeasibleError, InputError
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._grid.tables.components_api import with_tables
from pypsa_gets._network.calls.arguments import checked_time_limit
from pypsa_gets._network.calls.optimize import optimize
from pypsa_gets._network.results.display import counted, number
from pypsa_gets._network.results.result import Result
from pypsa_gets._solve.runtime.budget import Budget, Stop
from pypsa_gets._studies.benefits.accounts import COSTS, FIXED_COST, accounts, costs
from pypsa_gets._studies.benefits.areas import NO_AREA, AreaNames, Areas
from pypsa_gets._studies.benefits.limits import COLUMNS, binding_limits
from pypsa_gets._studies.benefits.result import AREA_FIGURES, FIGURES, Benefits
from pypsa_gets._studies.benefits.unlimited import solve_unlimited
from pypsa_gets._studies.options import refuse_checkpoint, refuse_unbuilt
from pypsa_gets._studies.planning.redispatch import GRIDS
from pypsa_gets._studies.technologies import declared_groups, has_curative_controls, with_only

UNTOUCHED, OPTIMISED = GRIDS
NOTHING_DECLARED = "No technology is declared, so the optimised grid is the untouched one."
_LOSSES = "The grid with no limits has no losses, so their cost is a part of the congestion cost."


@with_tables
def benefits(
    n: pypsa.Network,
    areas: AreaNames = None,
    *,
    snapshots: Any = None,
    time_limit: float | None = None,
    **options: Any,
) -> Benefits:
    """What congestion costs, where, and who gains from the declared technologies. `n` stays.

    Parameters
    ----------
    areas
        A column of the buses, such as "country", or a dict or Series by bus.
    snapshots
        Some of the network's snapshots. By default, all.
    time_limit
        Seconds for all three solves.
    **options
        As for `optimize`.
    """
    refuse_unbuilt(n, "benefits")
    budget = Budget.lasting(checked_time_limit(time_limit), Stop())
    network.refuse_scenarios(n)
    refuse_checkpoint(options)
    for option in ("skip_infeasible", "from_solution"):
        if options.get(option):
            raise InputError(f"`benefits` takes no `{option}`.")
    snapshots, homes = network.snapshot_index(n, snapshots), Areas(n, areas)
    by_period = bool(options.get("multi_investment_periods"))
    figures, limits, results = {}, {}, dict[str, Result]()

    def solve(label: str, copy: pypsa.Network, share: float) -> None:
        result = optimize(copy, snapshots, time_limit=budget.part(share).seconds, **options)
        results[label], figures[label] = result, accounts(copy, result, homes, by_period)
        limits[label] = binding_limits(copy, result, by_period)

    # First, since `optimize` names what is wrong with a network best on the network as it is.
    solved, notes = network.copy_without_model(n), []
    solve(OPTIMISED, solved, 0.7)
    solved = network.copy_without_model(solved)
    if declared_groups(n) or has_curative_controls(n):
        untouched = with_only(n, ())
        schema.update_settings(untouched, curative=None)
        try:
            solve(UNTOUCHED, untouched, 0.6)
        except InfeasibleError as error:
            cause = str(error).partition(" The other snapshots")[0]
            notes.append(f"The untouched grid cannot be operated. {cause}")
        del untouched
    else:
        results[UNTOUCHED], figures[UNTOUCHED] = results[OPTIMISED], figures[OPTIMISED]
        limits[UNTOUCHED] = limits[OPTIMISED]
        notes.append(NOTHING_DECLARED)
    merged, unlimited = solve_unlimited(n, snapshots, {**options, "time_limit": budget.seconds})
    least = costs(merged, unlimited, homes, by_period).sum(axis=1)

    results = {label: results[label] for label in GRIDS if label in results}
    figures = {
        label: own.assign(congestion_cost=own[COSTS].sum(axis=1) - least)
        for label, own in figures.items()
    }
    table, by_area = _tables(figures)
    constraints = pd.concat([limits[label].assign(grid=label) for label in results])
    for label, result in results.items():
        notes += _remarks(label, result, table[label], limits[label])
    notes += [_LOSSES] * bool(options.get("transmission_losses"))
    return Benefits(
        table=table,
        by_area=by_area.iloc[:0] if areas is None else by_area,
        constraints=constraints[COLUMNS].reset_index(drop=True),
        unlimited_cost=unlimited.objective,
        results=results,
        network=solved,
        result=results[OPTIMISED],
        notes=tuple(notes),
    )


def _tables(figures: dict[str, pd.DataFrame]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The whole grid's and the areas', from each grid's areas × figures."""
    has_fixed = any(own[FIXED_COST].any() for own in figures.values())
    has_rest = any((own.loc[NO_AREA].abs() > 1e-6).any() for own in figures.values())
    rows = pd.Index([row for row in FIGURES if has_fixed or row != FIXED_COST], name="figure")

    def priced(table: pd.DataFrame) -> pd.DataFrame:
        served = table.load_served.where(table.load_served > 1e-9)
        return table.assign(load_weighted_price=table.load_payment / served)

    totals, by_area = {}, {}
    for label, own in figures.items():
        totals[label] = priced(own.sum().to_frame().T).iloc[0][rows]
        own = priced(own if has_rest else own.drop(NO_AREA))[[*rows, *AREA_FIGURES]]
        index = pd.MultiIndex.from_product([own.index, own.columns], names=["area", "figure"])
        by_area[label] = pd.Series(np.ravel(own), index)
    table, areas = (pd.DataFrame(own).reindex(columns=list(GRIDS)) for own in (totals, by_area))
    return table.rename_axis("figure"), areas


def _remarks(label: str, result: Result, figures: pd.Series, limits: pd.DataFrame) -> list[str]:
    found = []
    if figures.load_shed > 1e-6:
        found.append(
            f"The {label} grid sheds load. Prices in those hours follow the price of shedding, and "
            "so do the payments, the revenue and the rents."
        )
    rest = figures.congestion_rent - limits.rent.sum()
    if abs(rest) > 1e-4 * abs(figures.congestion_rent) + 1e-6 * abs(figures.load_payment) + 0.005:
        found.append(
            f"Of the {label} grid's congestion rent, {number(rest, 2)} belongs to none of its "
            f"{counted(len(limits), 'listed limit')}. Losses, lost generators, curative controls, "
            "the angles across open breakers and your own constraints can cause that."
        )
    if label == UNTOUCHED and result.status != "optimal":
        found.append("The untouched grid's dispatch is the best found, and no proven optimum.")
    return found
