"""Optimise under AC physics: relax, try the candidates exactly, search, and write the best."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._api import hook
from pypsa_gets._arrays import Array
from pypsa_gets._errors import GetsError, InfeasibleError, SolverError
from pypsa_gets._grid.actions import Schedule
from pypsa_gets._results.decisions import action_table
from pypsa_gets._results.result import Result
from pypsa_gets._solve.gate import relative_gap
from pypsa_gets._tables import network
from pypsa_gets.ac._dc import dc_decisions, stored_plan
from pypsa_gets.ac._gather import Study, gather_study
from pypsa_gets.ac._options import AcOptions, Clock
from pypsa_gets.ac._refusals import refuse_for_optimizing
from pypsa_gets.ac._search import AcSearch
from pypsa_gets.ac._summary import cost_table, total
from pypsa_gets.ac._trials import AcOutcome, AcTrials, Ipopt
from pypsa_gets.ac._violations import in_words, violations
from pypsa_gets.ac._write import device_tables, price_tables, write_answer

if TYPE_CHECKING:
    from pypsa_gets.ac._bounding import Bounding

_Candidates = list[tuple[Schedule, Array]]  # topologies and susceptances, by snapshot

_BOUND_TOLERANCE = 1e-5  # the share by which rounding may lift a bound above the cost


def optimize_network(n: pypsa.Network, snapshots: Any, options: AcOptions) -> Result:
    clock = Clock(options.time_limit)
    network.refuse_scenarios(n)
    refuse_for_optimizing(n)
    with network.rollback(n):
        study = gather_study(n, network.snapshot_index(n, snapshots), options)
        ipopt = Ipopt(study)
        trials = [AcTrials(study, t, ipopt) for t in range(len(study.circuits))]
        boundings, notes = _boundings(study, trials, options)
        candidates = _candidates(n, study, clock, notes) if options.search else []

        chosen: list[AcOutcome] = []
        for t, own in enumerate(trials):
            share = clock.share(1 / (len(trials) - t))
            search = AcSearch(own, tuple(outcome.topology for outcome in chosen), share)
            if boundings:
                boundings[t].advise(search, share.share(0.6 if options.search else 1.0))
            _search(search, candidates, options.search)
            chosen.append(search.best)
        if study.grid.rules.couple_snapshots:
            chosen = _best_schedule(study, trials, chosen, candidates)
        _require_feasible(study, chosen)

        result = _result(study, trials, chosen, boundings, options, notes, clock)
        write_answer(n, study, tuple(o.topology for o in chosen), [o.point for o in chosen])
        network.set_objective(n, result.objective - study.units.constant_cost @ study.weights)
    hook.forget(n)
    return result


def _boundings(
    study: Study, trials: list[AcTrials], options: AcOptions
) -> tuple[list["Bounding"], list[str]]:
    if options.formulation == "exact":
        return [], ["A local optimum. The formulations 'soc' and 'sdp' add a lower bound."]
    from pypsa_gets.ac import _bounding  # CVXPY takes a second to import

    _bounding.refuse_unrelaxable(study)
    reason = _bounding.why_no_bound(study, options)
    notes = [f"A local optimum with no lower bound: {reason}."] if reason else []
    return [_bounding.Bounding(own, options, reason is None) for own in trials], notes


def _candidates(n: pypsa.Network, study: Study, clock: Clock, notes: list[str]) -> _Candidates:
    """The decisions that the network holds, and those of the DC search."""
    candidates = [stored_plan(n, study.grid)]
    if study.grid.controllable.any():
        try:
            candidates.append(dc_decisions(n, study.grid, clock.share(0.2)))
        except GetsError as error:
            notes.append(f"The DC search gave no candidates: {error}")
    return candidates


def _search(search: AcSearch, candidates: _Candidates, descend: bool) -> None:
    trials = search.trials
    controls = trials.controls
    for topology in dict.fromkeys([trials.grid.rules.start, search.previous]):
        search.consider(topology)
    tried = {(trials.grid.rules.start, controls.nominal.tobytes())}
    for schedule, susceptance in candidates:
        setting = controls.nominal
        setting[: controls.branches] = susceptance[trials.snapshot]
        if (key := (schedule[trials.snapshot], setting.tobytes())) not in tried:
            tried.add(key)
            search.consider(key[0], setting)
    if descend:
        search.descend()
        search.adjust_steps()
    search.prune()


def _best_schedule(
    study: Study, trials: list[AcTrials], chosen: list[AcOutcome], candidates: _Candidates
) -> list[AcOutcome]:
    """Choosing snapshot by snapshot can trap later ones, so whole schedules compete with it."""
    grid, rules = study.grid, study.grid.rules
    held = [rules.start, *(outcome.topology for outcome in (chosen[0], chosen[-1]))]
    schedules = [(topology,) * len(trials) for topology in held] + [s for s, _ in candidates]
    plans = [chosen]
    for schedule in dict.fromkeys(schedules):
        declared = all(grid.controllable[action.site] for each in schedule for action in each)
        intact = all(grid.is_intact(t, each) for t, each in enumerate(schedule))
        if declared and intact and rules.allow(schedule):
            steps = zip(trials, schedule, chosen, strict=True)
            plans.append([own.known.get(to) or own.tuned(to, near) for own, to, near in steps])

    def merit(plan: list[AcOutcome]) -> tuple[float, float]:
        if excess := sum(outcome.excess for outcome in plan):
            return excess, np.inf
        switching = rules.cost([outcome.topology for outcome in plan])
        return 0.0, study.weights @ [outcome.cost for outcome in plan] + switching

    return min(plans, key=merit)


def _require_feasible(study: Study, chosen: list[AcOutcome]) -> None:
    failed = [(s, o) for s, o in zip(study.grid.snapshots, chosen, strict=True) if not o.feasible]
    if not failed:
        return
    snapshot, outcome = failed[0]
    where = f"'{snapshot}'" + (f" and {len(failed) - 1} more snapshots" if len(failed) > 1 else "")
    if (broken := violations(study.grid, outcome)).empty:
        raise SolverError(f"Ipopt did not converge in {where}.")
    raise InfeasibleError(
        f"No AC operating point was found in {where}. At the point nearest to one, "
        f"{in_words(broken)}."
    )


def _result(
    study: Study,
    trials: list[AcTrials],
    chosen: list[AcOutcome],
    boundings: list["Bounding"],
    options: AcOptions,
    notes: list[str],
    clock: Clock,
) -> Result:
    schedule, points = tuple(o.topology for o in chosen), [o.point for o in chosen]
    costs = cost_table(study, trials, chosen)
    objective = float(costs.objective.sum() + study.grid.rules.cost(schedule))
    details = price_tables(study, [point.prices for point in points]) | device_tables(study, points)
    bound, claimed = None, objective
    if boundings:
        details |= _relaxation_tables(study, boundings, chosen)
        claims = [
            o.cost if b.claimed is None else b.claimed
            for b, o in zip(boundings, chosen, strict=True)
        ]
        claimed = float(study.weights @ claims)
        if boundings[0].is_valid:
            bound = _lower_bound(study, boundings, chosen, notes)
    proven = bound is not None and relative_gap(objective, bound) <= options.mip_gap
    return Result(
        status="optimal" if proven else "feasible",
        objective=objective,
        baseline=total(costs.baseline),
        static_baseline=total(costs.static_baseline),
        lower_bound=bound,
        model_objective=claimed,
        load_shed=float(study.hours @ [study.shed(point.p) for point in points]),
        actions=action_table(study.grid, schedule),
        costs=costs,
        elapsed=clock.elapsed,
        notes=(*notes, *study.notes),
        details=details,
    )


def _lower_bound(
    study: Study, boundings: list["Bounding"], chosen: list[AcOutcome], notes: list[str]
) -> float | None:
    bounds = np.array([np.nan if each.bound is None else each.bound for each in boundings])
    costs = np.array([outcome.cost for outcome in chosen])
    sound = bounds <= costs + _BOUND_TOLERANCE * np.maximum(np.abs(costs), 1.0)
    if sound.all():
        return float(study.weights @ np.minimum(bounds, costs))
    notes.append(
        f"A local optimum with no lower bound: in '{study.grid.snapshots[sound.argmin()]}' the "
        "relaxation was not solved in time, or not accurately."
    )
    return None


def _relaxation_tables(
    study: Study, boundings: list["Bounding"], chosen: list[AcOutcome]
) -> dict[str, Any]:
    grid = study.grid
    prices = [bounding.prices(outcome) for bounding, outcome in zip(boundings, chosen, strict=True)]
    tables = price_tables(study, prices, "relaxed_")
    tables["relaxation"] = pd.DataFrame([each.figures for each in boundings], grid.snapshots)

    def by_snapshot(rows: list[Array | None], columns: pd.Index) -> pd.DataFrame:
        missing = np.full(len(columns), np.nan)
        values = [missing if row is None else row[: len(columns)] for row in rows]
        return pd.DataFrame(np.stack(values), grid.snapshots, columns)

    if grid.may_open.any():
        shares = by_snapshot([each.closed_share for each in boundings], grid.branches)
        tables["closed_share"] = shares.loc[:, grid.may_open]
    if any(each.parts is not None for each in boundings):
        tables["parts"] = by_snapshot([each.parts for each in boundings], grid.buses)
    return tables
