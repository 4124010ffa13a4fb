"""The call `procedures`: its arguments, the network, and the answer."""

import math
from dataclasses import replace
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._errors import InputError
from pypsa_gets._grid.tables import network
from pypsa_gets._grid.tables.arguments import checked_count
from pypsa_gets._grid.tables.kinds import checked
from pypsa_gets._network.bridge import model
from pypsa_gets._network.bridge.gather import gather_grid
from pypsa_gets._network.calls.call import solving
from pypsa_gets._network.calls.optimize import optimize, options_of
from pypsa_gets._network.calls.windows import Builder
from pypsa_gets._network.results.result import Result
from pypsa_gets._network.results.summary import summarise
from pypsa_gets._network.results.write import write_point
from pypsa_gets._studies.options import HOURS_A_YEAR, refuse_checkpoint, refuse_unbuilt
from pypsa_gets._studies.procedures import notes
from pypsa_gets._studies.procedures.account import Account, Calendar
from pypsa_gets._studies.procedures.method import Found, find
from pypsa_gets._studies.procedures.operation import table_is_exact
from pypsa_gets._studies.procedures.result import Procedures
from pypsa_gets._studies.procedures.triggers import held_out


@checked
def procedures(
    n: pypsa.Network,
    count: int = 3,
    min_duration: int = 1,
    *,
    snapshots: Any = None,
    time_limit: float | None = None,
    **options: Any,
) -> Procedures:
    """Choose a few standing topologies, and when to use each. `n` stays as it is.

    Everything declared holds as in `optimize`, the limits of `set_switching_limits` included.

    Parameters
    ----------
    count
        The most topologies beside the starting one. Each keeps within `max_actions`.
    min_duration
        Snapshots for which the whole topology stays after any change. The end of the horizon may
        cut that short. A longer one of `set_switching_limits` holds in its place.
    snapshots
        Some of the network's snapshots. By default, all.
    time_limit
        Seconds for the whole call. The solves without procedures and under their schedule are never
        cut short.
    **options
        As for `optimize`. Topologies are always searched, and VIDs exact.
    """
    refuse_unbuilt(n, "procedures")
    network.refuse_scenarios(n)
    count = checked_count("count", count, 0)
    duration = checked_count("min_duration", min_duration, 1)
    refuse_checkpoint(options)
    for option in ("skip_infeasible", "from_solution"):
        if options.get(option):
            raise InputError(f"`procedures` takes no `{option}`.")
    options_of(options)
    chosen = options_of(
        options | {"topology_method": "search", "vid_method": "exact", "vid_options": None}
    )
    arguments = {k: v for k, v in options.items() if k not in signature(optimize).parameters}
    builder = Builder.of(arguments, options.get("extra_functionality"))
    snapshots, own = network.snapshot_index(n, snapshots), network.copy_without_model(n)
    client, progress = options.get("client"), options.get("progress")
    with solving(own, chosen, len(snapshots), time_limit, client, progress, steps=1) as call:
        grid = gather_grid(own, snapshots)
        if not grid.controllable.any():
            raise InputError(
                "Nothing may be switched, so there is no procedure to choose. Call "
                "`add_line_switching` or `add_busbar_splitting` first."
            )
        extracted = builder.build(own, grid)
        calendar, unit = _calendar(own, snapshots)
        duration = max(duration, grid.rules.min_duration)
        found = find(extracted.opf, count, duration, calendar.is_held_out, call)
        after = found.after
        point = replace(after.point, cost=after.cost)
        angles = np.hstack([outcome.angles for outcome in after.outcomes])
        write_point(own, extracted, point, angles, builder.all_duals)
        account = Account(grid, calendar, *found[:4])
        tally = replace(after.tally, bound=-math.inf)  # none holds for a choice of procedures
        result = summarise(own, grid, [tally], point.schedule, 0.0, call.began, call.notes)
    return _answer(account, found, notes.of(account, unit, found.is_tied), own, result)


def _calendar(n: pypsa.Network, snapshots: pd.Index) -> tuple[Calendar, str]:
    weightings = n.snapshot_weightings.loc[snapshots]
    weights = network.cost_weights(n, snapshots, model.by_period(n))
    is_out, unit = held_out(snapshots, weightings.stores.to_numpy(float))
    hours = weightings.generators.to_numpy(float)
    return Calendar(hours, weights, float(weights.sum()) / HOURS_A_YEAR, is_out), unit


def _answer(
    account: Account, found: Found, remarks: list[str], n: pypsa.Network, result: Result
) -> Procedures:
    choice = account.choice
    before = account.before
    after = account.after
    snapshots = account.grid.snapshots
    curve = found.curve
    schedule = pd.Series(account.schedule, snapshots, name="procedure")
    hourly = after.cost + float(choice.hourly.sum()) - choice.total(account.rows)
    by_snapshot = {
        "procedure": schedule,
        "triggered": account.followed.procedure,
        "held_out": account.calendar.is_held_out,
        "cost": after.tally.costs[0, :-1],
        "untouched": before.tally.costs[0, :-1],
    }
    triggered, foreseen = account.held_out_savings
    return Procedures(
        table=account.table(),
        schedule=schedule,
        cost=result.objective,
        untouched=None if before.tally.failure else before.cost,
        curve=pd.Series(curve[:-1], name="cost").rename_axis("count"),
        further=None if math.isnan(curve[-1]) else max(after.cost - curve[-1], 0.0),
        hourly_optimum=float(np.nanmin([hourly, *curve])) if math.isfinite(hourly) else None,
        by_snapshot=pd.DataFrame(by_snapshot, snapshots),
        trigger_saving=triggered,
        foresight_saving=foreseen,
        actions=account.actions(),
        exhaustive=choice.is_exhaustive and table_is_exact(after.opf, found.is_tied),
        network=network.copy_without_model(n),
        result=result,
        notes=tuple(remarks),
    )
