"""Choose where to install devices: the best few, or the best for a budget."""

import math
import sys
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import pypsa
from tqdm import tqdm

from pypsa_gets._arrays import Array
from pypsa_gets._errors import InputError, listing
from pypsa_gets._grid.tables import network
from pypsa_gets._grid.tables.kinds import checked
from pypsa_gets._network.calls.arguments import checked_time_limit
from pypsa_gets._network.calls.optimize import optimize
from pypsa_gets._network.calls.progress import INTERRUPTED, stop_on_interrupt
from pypsa_gets._network.results.display import counted, number
from pypsa_gets._solve.gate.confirm import relative_gap, verified_cost
from pypsa_gets._solve.point import Point, cheapest
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._studies.investment.placement import Placement
from pypsa_gets._studies.investment.selection import Selection
from pypsa_gets._studies.investment.siting import Siting, Technologies, candidates_of, kinds_named
from pypsa_gets._studies.investment.trials import Chosen, DeviceCandidates, Trials, solved_from
from pypsa_gets._studies.technologies import copy_without

HOURS_A_YEAR = 8760
MOST_SNAPSHOTS = 48  # independent ones that the search looks at

Costs = float | Mapping[str, float | Mapping[Any, float] | pd.Series]


@checked
def place(
    n: pypsa.Network,
    count: int | None = None,
    *,
    budget: float | None = None,
    costs: Costs | None = None,
    technologies: Technologies = None,
    snapshots: Any = None,
    time_limit: float | None = None,
    **options: Any,
) -> Placement:
    """Choose the devices that save most, among those declared on `n`, which stays as it is.

    Parameters
    ----------
    count
        The most devices to install.
    budget
        The most that they may cost a year.
    costs
        A device's cost a year: one number, or by technology a number or a Series by name, as in
        `{"dlr": 20_000, "vid": 90_000}`. The aim is then the annual saving less these costs,
        where the snapshots, with their weights, stand for a year.
    technologies
        Keys such as "dlr", "vid", "splitting" and "switching". By default, all that are declared.
        The others count as installed.
    snapshots
        Some of the network's snapshots. By default, all.
    time_limit
        Seconds, after which the best sets found so far are taken.
    **options
        As for `optimize`.
    """
    _check_limits(count, budget, costs)
    network.refuse_scenarios(n)
    snapshots = network.snapshot_index(n, snapshots)
    by_period = bool(options.get("multi_investment_periods"))
    hours = float(network.cost_weights(n, snapshots, by_period).sum())
    if not hours > 0:
        raise InputError("The snapshots have no weight in the objective, so nothing can be saved.")
    years = hours / HOURS_A_YEAR
    copy = network.copy_without_model(n)
    candidates = candidates_of(copy, snapshots, technologies)
    annual_costs = _annual_costs(candidates, costs)

    with stop_on_interrupt() as stop, _progress(options.get("progress")) as bar:
        effort = Budget.lasting(checked_time_limit(time_limit), stop)
        siting = Siting.of(copy, snapshots, candidates, options)
        sample, weights = siting.sample(MOST_SNAPSHOTS)
        selection = Selection(
            Trials([siting.parts[k].linearised(siting.points[k]) for k in sample], weights),
            annual_costs * years,
            math.inf if budget is None else budget * years,
            len(candidates) if count is None else count,
            effort.part(0.7),
            bar.update,
        )
        sets = selection.run()
        was_cut_short = selection.effort.spent
        operating = _true_costs(siting, selection.trials, sample, sets)
        gains = operating[0] - operating - [annual_costs[list(c)].sum() * years for c in sets]
        size = int(np.argmax(gains >= gains.max() - selection.noise))

    left_out = [d for k, d in enumerate(candidates.devices) if k not in sets[size]]
    placed = copy_without(n, left_out)
    solved = {
        label: optimize(each, snapshots, time_limit=_seconds(effort, share), **options)
        for label, each, share in (("chosen", placed, 0.5), ("all", copy, 1.0))
        if label == "chosen" or not effort.spent
    }
    result = solved["chosen"]
    notes = _notes(selection, len(sample), len(siting.parts), was_cut_short)
    if costs is not None and abs(years - 1) > 0.01:
        notes.append(
            f"Annual figures are scaled: the {hours:,.6g} hours solved stand for the "
            f"{HOURS_A_YEAR:,} of a year, so each counts {1 / years:,.4g} times."
        )
    if count is not None and size < count and not was_cut_short:
        notes.append(f"No set of more than {counted(size, 'device')} was found to do better.")
    if relative_gap(result.objective, operating[size]) > options.get("mip_gap", 1e-4):
        notes.append(
            f"The solved network costs {number(result.objective - operating[size], 2)} more than "
            "the best operation found for these devices."
        )
    operating[size] = min(operating[size], result.objective)
    lowest = min(solved["all"].objective, *operating) if "all" in solved else None
    chosen = sorted(sets[size])
    return Placement(
        devices=candidates.table()
        .assign(annual_cost=annual_costs)
        .iloc[chosen]
        .reset_index(drop=True),
        saving=float(operating[0] - operating[size]),
        curve=_curve(candidates, sets, operating, annual_costs, years),
        potential=None if lowest is None else float(operating[0] - lowest),
        years=years,
        ranking=siting.ranking(),
        network=network.copy_without_model(placed),
        result=result,
        exhaustive=selection.is_exhaustive and len(sample) == len(siting.parts),
        notes=(*notes, *[INTERRUPTED] * stop.requested),
    )


def _check_limits(count: Any, budget: Any, costs: Any) -> None:
    if count is None and costs is None:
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
    if budget is not None and costs is None:
        raise InputError("A `budget` needs the devices' annual `costs`.")


def _annual_costs(candidates: DeviceCandidates, costs: Costs | None) -> Array:
    if costs is None:
        return np.zeros(len(candidates))
    by_kind: dict[str, Any] = dict.fromkeys(candidates.kind, costs)
    if isinstance(costs, Mapping | pd.Series):
        given = dict(costs)
        by_kind = dict(zip(kinds_named(given, "costs"), given.values(), strict=True))
    if missing := sorted(set(candidates.kind) - set(by_kind)):
        raise InputError(f"`costs` has no entry for {listing(missing)}.")
    for kind, value in by_kind.items():
        if isinstance(value, Mapping | pd.Series):
            by_kind[kind] = {str(name): cost for name, cost in value.items()}
    annual = []
    for device in candidates.devices:
        own = by_kind[device.technology]
        cost = own.get(device.name) if isinstance(own, dict) else own
        if not (isinstance(cost, Real) and 0 <= float(cost) < math.inf):
            raise InputError(f"`costs` needs a number of 0 or more for {device}, not {cost!r}.")
        annual.append(float(cost))
    return np.array(annual)


def _progress(shown: bool | None) -> "tqdm[Any]":
    if shown is None:
        shown = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return tqdm(disable=not shown, leave=False, bar_format="Placing {elapsed}, {n} sets tried")


def _seconds(effort: Budget, share: float) -> float | None:
    return effort.seconds * share if effort.timed or effort.spent else None


def _true_costs(siting: Siting, trials: Trials, sample: Array, sets: Sequence[Chosen]) -> Array:
    """By set: the cost over every snapshot, without the search's chords and weights."""
    searched = {position: k for k, position in enumerate(sample.tolist())}
    costs = np.zeros(len(sets))
    for position, (part, bare) in enumerate(zip(siting.parts, siting.points, strict=True)):
        points: dict[Chosen, Point | None] = {}
        for chosen in sets:
            if position not in searched:
                near = cheapest([bare, *(p for c, p in points.items() if c < chosen)])
                points[chosen] = solved_from(part, chosen, near) if chosen else bare
                continue
            point = trials.points[chosen][searched[position]]
            if point and trials.parts[searched[position]] is not part:
                point = part.operated(part.fitted(chosen), point)
            points[chosen] = point
        costs += [verified_cost(part.fitted(chosen), point) for chosen, point in points.items()]
    return costs


def _notes(selection: Selection, sampled: int, snapshots: int, was_cut_short: bool) -> list[str]:
    tried = counted(len(selection.gains) - 1, "set")
    notes = [
        f"Every allowed set was tried: {tried}."
        if selection.is_exhaustive
        else f"The search tried {tried}{' before its time ran out' * was_cut_short}, and does "
        "not prove that no other saves more."
    ]
    if sampled < snapshots:
        notes.append(
            f"The sets were chosen on a weighted sample of {sampled} snapshots. The figures are "
            f"for all {snapshots:,}."
        )
    return notes


def _curve(
    candidates: DeviceCandidates,
    sets: Sequence[Chosen],
    costs: Array,
    annual_costs: Array,
    years: float,
) -> pd.DataFrame:
    saving = costs[0] - costs
    prices = np.array([annual_costs[list(chosen)].sum() for chosen in sets])
    columns = {
        "cost": costs,
        "saving": saving,
        "annual_saving": saving / years,
        "annual_cost": prices,
        "net_annual_saving": saving / years - prices,
        "devices": [tuple(str(candidates.devices[k]) for k in sorted(c)) for c in sets],
    }
    return pd.DataFrame(columns).rename_axis("count")
