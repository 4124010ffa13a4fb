"""The call: solve the untouched grid, choose procedures, and solve again under their schedule."""

import math
import time
from collections import Counter
from dataclasses import replace
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._arrays import Array
from pypsa_gets._errors import InfeasibleError, InputError
from pypsa_gets._grid.tables import network
from pypsa_gets._grid.tables.arguments import checked_count
from pypsa_gets._grid.tables.kinds import checked
from pypsa_gets._model.opf import Opf
from pypsa_gets._network.bridge import model
from pypsa_gets._network.bridge.gather import gather_grid
from pypsa_gets._network.calls.call import Call, solving
from pypsa_gets._network.calls.optimize import optimize, options_of
from pypsa_gets._network.calls.windows import Builder
from pypsa_gets._network.results.display import counted
from pypsa_gets._network.results.result import Result
from pypsa_gets._network.results.summary import summarise
from pypsa_gets._network.results.write import write_point
from pypsa_gets._solve.point import Decisions, noise
from pypsa_gets._solve.schedules.horizon import Horizon
from pypsa_gets._studies.options import refuse_checkpoint
from pypsa_gets._studies.procedures import notes
from pypsa_gets._studies.procedures.account import Account, Calendar
from pypsa_gets._studies.procedures.choice import Choice, choose
from pypsa_gets._studies.procedures.operation import (
    Operated,
    hours_are_tied,
    operated_under,
    solved,
    table_is_exact,
    untied,
)
from pypsa_gets._studies.procedures.result import Procedures
from pypsa_gets._studies.procedures.triggers import held_out

_HOURS_A_YEAR = 8760
_MOST_HINTS = 12


class _Found(NamedTuple):
    choice: Choice
    rows: Array
    before: Operated
    after: Operated
    curve: list[float]  # up to one more than the count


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
    network.refuse_scenarios(n)
    count, duration = (
        checked_count("count", count, 0),
        checked_count("min_duration", min_duration, 1),
    )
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
    with solving(own, chosen, len(snapshots), time_limit, client, progress) as call:
        grid = gather_grid(own, snapshots)
        if not grid.controllable.any():
            raise InputError(
                "Nothing may be switched, so there is no procedure to choose. Call "
                "`add_line_switching` or `add_busbar_splitting` first."
            )
        extracted = builder.build(own, grid)
        found = _search(extracted.opf, count, max(duration, grid.rules.min_duration), call)
        after, (calendar, unit) = found.after, _calendar(own, snapshots)
        point = replace(after.point, cost=after.cost)
        write_point(own, extracted, point, after.angles, builder.all_duals)
        account = Account(grid, calendar, *found[:4])
        result = summarise(own, grid, [after.tally], point.schedule, 0.0, call.began, call.notes)
    return _answer(account, found.curve, notes.of(account, unit), own, result)


def _search(opf: Opf, count: int, duration: int, call: Call) -> _Found:
    """Caps are priced first. If that leads to no saving they are held, which is always valid."""
    run, budget = call.run, call.budget
    reference = before = solved(opf.without_switching(), run, budget.part(0.2))
    run = replace(run, finished=lambda _: None)
    if before.tally.failure:
        free = replace(opf.grid, rules=opf.grid.rules.between_snapshots_free())
        reference = solved(replace(opf, grid=free), run, budget.part(0.3))
        if reference.tally.failure:
            raise InfeasibleError(reference.tally.failure)
    # The last solve, with its writing, takes about as long as all that came before.
    budget = replace(
        budget, deadline=budget.deadline - min(time.time() - call.began, budget.seconds / 2)
    )
    is_tied, call = hours_are_tied(opf), replace(call, run=run, budget=budget)
    for is_priced in (True, False)[: 1 + is_tied]:
        hours = untied(opf, reference.point, is_priced) if is_tied else opf
        choice = _choose(hours, reference, before, count, duration, call)
        found = _operate(opf, choice, count, before, reference, call)
        if found and (found.rows.any() or not np.any(choice.rows(choice.menus[count]))):
            break
    if found is None:
        raise InfeasibleError(
            f"The untouched grid is infeasible, and no schedule of {counted(count, 'procedure')} "
            f"was found that mends every snapshot. {before.tally.failure} Allow more of them, or "
            "call `add_load_shedding`."
        )
    return found


def _choose(
    hours: Opf, reference: Operated, before: Operated, count: int, duration: int, call: Call
) -> Choice:
    point, rules = reference.point, replace(hours.grid.rules, min_duration=duration)
    directed = [device.key for device in hours.devices if device.needs_direction]
    given = Decisions(
        (rules.start,) * hours.snapshots,
        held={key: own for key, own in point.settings.items() if key in directed},
        playbooks=point.decisions(hours).playbooks or ({},) * hours.snapshots * hours.is_secure,
    )
    needed = Counter(point.schedule[t] for t in np.flatnonzero(np.isnan(before.parts[0])))
    hints = [topology for topology, _ in needed.most_common(_MOST_HINTS)]
    horizon = Horizon(hours, given, call.run.options, call.run.workers)
    share = 1.0 if table_is_exact(reference.opf) else 0.6
    return choose(horizon, rules, count, hints, call.budget.part(share))


def _operate(
    opf: Opf, choice: Choice, count: int, before: Operated, reference: Operated, call: Call
) -> _Found | None:
    """The cheapest with up to `count`. Where the table is an estimate, each count is solved."""
    schedules = list(map(choice.rows, choice.menus))
    nothing, is_exact = np.zeros(opf.snapshots, dtype=int), table_is_exact(opf)
    solves = {} if before.tally.failure else {nothing.tobytes(): before.against(before)}
    has_cures = opf.is_secure and opf.grid.security.can_switch
    for size in (count,) if is_exact else (count, *range(count + 2)):
        rows, budget = schedules[size], call.budget
        if rows is None or (size != count and budget.seconds <= 0):
            continue
        if (known := solves.get(rows.tobytes())) and not (has_cures and size == 0):
            continue
        own = operated_under(opf, choice.decisions(rows), reference, call.run, budget)
        if own and not (known and known.cost <= own.cost):
            solves[rows.tobytes()] = own
    pairs = [
        (rows, solves.get(rows.tobytes())) if rows is not None else (nothing, None)
        for rows in schedules
    ]
    best: tuple[Array, Operated] | None = None
    for rows, own in [(nothing, solves.get(nothing.tobytes())), *pairs[: count + 1]]:
        if own and (best is None or own.cost < best[1].cost - noise(own.cost)):
            best = rows, own
    if best is None:
        return None
    curve = np.array([own.cost if own else math.nan for _, own in pairs])
    if is_exact:
        by_table = np.array([math.nan if own is None else choice.total(own) for own in schedules])
        curve = np.where(np.isnan(curve), best[1].cost + by_table - choice.total(best[0]), curve)
    curve = np.where(np.isnan(curve), math.nan, np.fmin.accumulate(curve))
    curve[count] = best[1].cost
    return _Found(choice, best[0], solves.get(nothing.tobytes(), before), best[1], curve.tolist())


def _calendar(n: pypsa.Network, snapshots: pd.Index) -> tuple[Calendar, str]:
    weightings = n.snapshot_weightings.loc[snapshots]
    weights = network.cost_weights(n, snapshots, model.by_period(n))
    is_out, unit = held_out(snapshots, weightings.stores.to_numpy(float))
    hours = weightings.generators.to_numpy(float)
    return Calendar(hours, weights, float(weights.sum()) / _HOURS_A_YEAR, is_out), unit


def _answer(
    account: Account, curve: list[float], remarks: list[str], n: pypsa.Network, result: Result
) -> Procedures:
    choice, before, after, snapshots = (
        account.choice,
        account.before,
        account.after,
        account.grid.snapshots,
    )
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
        exhaustive=choice.is_exhaustive and table_is_exact(after.opf),
        network=network.copy_without_model(n),
        result=result,
        notes=tuple(remarks),
    )
