"""Choose what to build, where and how large."""

import math
import sys
import time
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import pypsa
from scipy.cluster.hierarchy import DisjointSet
from tqdm import tqdm

from pypsa_gets._errors import InputError
from pypsa_gets._grid.tables import network
from pypsa_gets._grid.tables.kinds import checked
from pypsa_gets._model.building import Menu, Plan
from pypsa_gets._model.lp.program import Program, with_rows
from pypsa_gets._network.bridge.building import capital_costs
from pypsa_gets._network.calls.arguments import checked_time_limit
from pypsa_gets._network.calls.optimize import optimize
from pypsa_gets._network.calls.progress import INTERRUPTED, stop_on_interrupt
from pypsa_gets._network.results.display import counted, number
from pypsa_gets._network.results.result import FIXED, PENALTIES, PRODUCTION, SHEDDING, Result
from pypsa_gets._solve.gate.confirm import relative_gap
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._studies.investment.candidates import Candidates, Sizes, Technologies, checked_sizes
from pypsa_gets._studies.investment.cost import Cost, Costs, appraisal, costs_of, financing
from pypsa_gets._studies.investment.operation import System
from pypsa_gets._studies.investment.placement import Placement
from pypsa_gets._studies.investment.ranking import ranking
from pypsa_gets._studies.investment.selection import Selection
from pypsa_gets._studies.options import HOURS_A_YEAR
from pypsa_gets._studies.technologies import Device


@checked
def place(
    n: pypsa.Network,
    count: int | None = None,
    *,
    budget: float | None = None,
    costs: Costs | None = None,
    sizes: Sizes | None = None,
    projects: Mapping[str, Any] | None = None,
    technologies: Technologies = None,
    snapshots: Any = None,
    time_limit: float | None = None,
    **options: Any,
) -> Placement:
    """Choose the devices that net most, among those declared on `n`, which stays as it is.

    The aim is the annual saving less the devices' annual costs, where the snapshots, with their
    weights, stand for a year.

    Parameters
    ----------
    count
        The most devices to install.
    budget
        The most that they may cost a year.
    costs
        A device's cost a year, as a number or a `Cost`: one for all, or by technology one or a
        Series by name, as in `{"dlr": 20_000, "vid": Cost(capital=1e6)}`. A technology that it
        does not name costs its declared `capital_cost`, scaled to a year.
    sizes
        By technology `{size: cost}`, of which a branch takes one at most: a reconductoring factor,
        a VID's range or an SSSC's voltage. They replace the declared size. If the technology is
        declared nowhere, every branch that can take it is a candidate.
    projects
        By name, devices that are built together or not at all, as in `{"north": [("dlr", "1"),
        ("sssc", "2")]}`. Bare names, as in `["1", "2"]`, tie each technology on those branches.
    technologies
        Keys such as "dlr", "vid", "splitting" and "switching". By default, all that are declared.
        The others count as installed.
    snapshots
        Some of the network's snapshots. By default, all.
    time_limit
        Seconds, after which the best plan found so far is taken, with its bound.
    **options
        As for `optimize`. `mip_gap` also ends the search for a plan.
    """
    sizes = checked_sizes(sizes)
    network.refuse_scenarios(n)
    declared = capital_costs(n)
    _check_limits(count, budget, costs is not None or bool(sizes or declared))
    snapshots = network.snapshot_index(n, snapshots)
    by_period = bool(options.get("multi_investment_periods"))
    hours = float(network.cost_weights(n, snapshots, by_period).sum())
    if not hours > 0:
        raise InputError("The snapshots have no weight in the objective, so nothing can be saved.")
    years = hours / HOURS_A_YEAR
    declared = {key: own / years for key, own in declared.items()}

    with stop_on_interrupt() as stop, _progress(options.get("progress")) as bar:
        began, effort = time.monotonic(), Budget.lasting(checked_time_limit(time_limit), stop)
        candidates = Candidates.of(network.copy_without_model(n), snapshots, technologies, sizes)
        prices = costs_of(candidates, costs, sizes, declared)
        together = candidates.projects(projects)
        annual = np.array([each.annual if isinstance(each, Cost) else each for each in prices])
        menu = replace(candidates.menu, cost=annual * years)
        rules, units = _rules(candidates, menu, count, budget and budget * years, together)
        system = System.of(candidates, menu, options, effort, bar.update)
        # The chosen grid's own solve takes about as long as this first one, and more to search.
        last = (time.monotonic() - began) * (1 if system.operation.is_convex else 2)
        left = Budget(effort.deadline - last, stop=stop)
        selection = Selection(system, rules, units, count, system.options.gap)
        selection.run(left.part(0.7))
        selection.complete(candidates.largest, left.part(0.6))
        ranked = ranking(candidates, system, left.part(0.6))
        plan, operation = selection.best, system.operation

    placed = candidates.network(plan)
    is_timed = (effort.timed or stop.requested) and not operation.is_convex
    result = optimize(placed, snapshots, time_limit=effort.seconds if is_timed else None, **options)
    found, curve = operation.costs[plan], selection.curve()
    known = operation.costs | {plan: result.objective}
    saving, price = system.cost - result.objective, float(annual[list(plan)].sum())
    losses = [operation.costs.get(plan - {k}, math.nan) - found for k in sorted(plan)]
    devices = candidates.table().assign(project=_project_names(candidates, together))
    devices = devices.iloc[sorted(plan)].reset_index(drop=True)
    bound, notes = selection.bound / years, _notes(selection)
    if annual.any() and abs(years - 1) > 0.01:
        notes.append(
            f"Annual figures are scaled: the {hours:,.6g} hours solved stand for the "
            f"{HOURS_A_YEAR:,} of a year, so each counts {1 / years:,.4g} times."
        )
    if relative_gap(result.objective, found) > system.options.gap:
        notes.append(
            f"The solved network costs {number(result.objective - found, 2)} more than the best "
            "operation found for these devices. The saving is that of the solved network."
        )
    if (excess := saving / years - price - bound) > 1e-6 * (abs(system.cost) + 100) / years:
        notes.append("The bound lay below the plan's own net saving, so it is withdrawn.")
        bound = math.inf
    elif excess > 0:  # by the solvers' tolerances
        bound += excess
    lowest = min(known.values()) if candidates.largest in known else None
    return Placement(
        devices=devices.join(
            appraisal([prices[k] for k in sorted(plan)], np.divide(losses, years))
        ),
        saving=saving,
        saving_by_cause=_by_cause(saving, system, result),
        net_saving=saving / years - price,
        upper_bound=bound,
        curve=_curve(candidates, {each: known[each] for each in curve}, annual, years),
        potential=None if lowest is None else system.cost - lowest,
        years=years,
        ranking=ranked,
        network=network.copy_without_model(placed),
        result=result,
        exhaustive=selection.is_exhaustive or selection.is_proven,
        notes=(*notes, *[INTERRUPTED] * stop.requested),
        _within=" and".join(
            [f" with at most {counted(count or 0, 'device')}"] * (count is not None)
            + [" within the budget"] * (budget is not None)
        ),
        _caveats=_caveats(selection),
        _financing=financing([prices[k] for k in sorted(plan)]),
    )


def _by_cause(saving: float, system: System, result: Result) -> pd.Series:
    if result.static_baseline is not None and math.isclose(result.static_baseline, system.cost):
        return result.saving_by_cause
    shedding, penalties = system.bare.strain - [result.shedding_cost or 0.0, result.penalty_cost]
    rest = f"{PRODUCTION}, {FIXED}" if FIXED in result.cost_by_cause else PRODUCTION
    return pd.Series(
        {rest: saving - shedding - penalties, PENALTIES: penalties, SHEDDING: shedding}
    )


def _caveats(selection: Selection) -> tuple[str, ...]:
    """On a gap, for a report's findings."""
    is_loose = not selection.system.operation.is_convex
    return (
        *["That bound may lie far above the best plan."] * is_loose,
        *["The time limit ended the search."] * selection.was_cut_short,
    )


def _check_limits(count: Any, budget: Any, has_costs: bool) -> None:
    if count is None and not has_costs:
        raise InputError(
            "Say how many devices to place (`count`), or what they cost (`costs`), "
            "which a `budget` needs too."
        )
    if count is not None and (
        not isinstance(count, Integral) or isinstance(count, bool) or int(count) < 1
    ):
        raise InputError(f"`count` must be a whole number of at least 1, not {count!r}.")
    if budget is not None and not (isinstance(budget, Real) and float(budget) >= 0):
        raise InputError(f"`budget` must be a number of 0 or more, not {budget!r}.")
    if budget is not None and not has_costs:
        raise InputError("A `budget` needs the devices' annual `costs`.")


def _rules(
    candidates: Candidates,
    menu: Menu,
    count: int | None,
    budget: float | None,
    projects: list[tuple[str, list[Device]]],
) -> tuple[Program, list[int]]:
    """The menu's program within the study's limits; and by item, the set that it is built with."""
    program, sizes = menu.program(), dict[Device, list[int]]()
    for k, item in enumerate(candidates.items):
        sizes.setdefault(item.device, []).append(k)
    if count is not None:
        program = with_rows(program, [dict.fromkeys(range(len(menu)), 1.0)], -math.inf, count)
    if budget is not None:
        shares = menu.cost / budget if budget else menu.cost > 0
        program = with_rows(program, [dict(enumerate(shares * 1.0))], -math.inf, float(budget > 0))
    sets, ties = DisjointSet(sizes), []
    for _, (first, *others) in projects:
        ties += [
            dict.fromkeys(sizes[first], 1.0) | dict.fromkeys(sizes[other], -1.0)
            for other in others
            if sets.merge(first, other)
        ]
    units = [sizes[sets[item.device]][0] for item in candidates.items]
    return with_rows(program, ties, 0.0, 0.0), units


def _project_names(candidates: Candidates, projects: list[tuple[str, list[Device]]]) -> list[str]:
    return [
        ", ".join(name for name, members in projects if item.device in members)
        for item in candidates.items
    ]


def _progress(shown: bool | None) -> "tqdm[Any]":
    if shown is None:
        shown = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return tqdm(disable=not shown, leave=False, bar_format="Placing {elapsed}, {n} plans solved")


def _notes(selection: Selection) -> list[str]:
    count, was_cut_short = selection.count, selection.was_cut_short
    operation, plan, notes = selection.system.operation, selection.best, []
    tried = counted(len(operation.costs) - 1, "plan")
    if selection.is_exhaustive:
        notes.append(f"Every allowed plan was tried: {tried}.")
    elif not selection.is_proven:
        ending = "its time ran out" if was_cut_short else "its effort was spent"
        notes.append(f"The search solved {tried} before {ending}. Another may net up to the bound.")
    if not (operation.is_convex or selection.is_proven):
        notes.append(
            "With VIDs, switching, commitment, losses or extendable candidates the bound is that "
            "of a relaxation, and may lie far above the best plan."
        )
    if count is not None and len(plan) < count and not was_cut_short:
        notes.append(f"No set of more than {counted(len(plan), 'device')} was found to do better.")
    if any(plan - {k} not in operation.costs for k in plan):
        notes.append("The time ran out before each device's own saving was found.")
    return notes


def _curve(
    candidates: Candidates, costs: Mapping[Plan, float], annual: Any, years: float
) -> pd.DataFrame:
    cost = np.array(list(costs.values()))
    saving, prices = cost[0] - cost, np.array([annual[list(plan)].sum() for plan in costs])
    columns = {
        "cost": cost,
        "saving": saving,
        "annual_saving": saving / years,
        "annual_cost": prices,
        "net_annual_saving": saving / years - prices,
        "devices": [tuple(str(candidates.items[k]) for k in sorted(plan)) for plan in costs],
    }
    return pd.DataFrame(columns, pd.Index(list(map(len, costs)), name="count"))
