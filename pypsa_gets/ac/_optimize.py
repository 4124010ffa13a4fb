"""Optimise under AC physics: relax, try the candidates exactly, search, and write the best."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets import _private_api
from pypsa_gets._errors import GetsError, InfeasibleError, SolverError
from pypsa_gets._grid.tables import network
from pypsa_gets._network.calls import hook
from pypsa_gets._network.results.account import Untouched, accounted
from pypsa_gets._network.results.decisions import action_table
from pypsa_gets._network.results.result import Result
from pypsa_gets._solve.gate.confirm import relative_gap
from pypsa_gets.ac._answers.outage_tables import INSECURE_BASELINE, outage_fields, outage_findings
from pypsa_gets.ac._answers.summary import by_snapshot, cost_table, overrun_notes, total
from pypsa_gets.ac._answers.write import device_tables, price_tables, write_answer
from pypsa_gets.ac._circuit.gather import Study, gather_study
from pypsa_gets.ac._circuit.refusals import refuse_for_optimizing
from pypsa_gets.ac._exact.trials import AcOutcome, AcTrials, SnapshotOutcomes
from pypsa_gets.ac._exact.violations import in_words, violations
from pypsa_gets.ac._options import AcOptions, Clock
from pypsa_gets.ac._repair.dc import dc_decisions, extra_shedding, gather_answer, stored_plan
from pypsa_gets.ac._repair.search import AcSearch
from pypsa_gets.ac._repair.snapshots import Plans, search_in_turn, search_snapshots, trials_of

if TYPE_CHECKING:
    from pypsa_gets.ac._relaxation.bounding import Relaxations

_LOCAL = "A local optimum, with no lower bound."
_BOUND_TOLERANCE = 1e-5  # the share by which rounding may lift a bound above the cost


def optimize_network(n: pypsa.Network, snapshots: Any, options: AcOptions) -> Result:
    clock = Clock(options.time_limit)
    network.refuse_scenarios(n)
    refuse_for_optimizing(n)
    with network.rollback(n):
        study = gather_study(n, network.snapshot_index(n, snapshots), options)
        trials = trials_of(study)
        relaxations, notes = _relaxations(study, trials, options)
        if study.grid.contingencies and study.grid.security.curative:
            notes.append("No curative action is planned. `ac.repair` keeps those of a DC answer.")
        candidates = _candidates(n, study, clock, notes) if options.search else []

        def advise(search: AcSearch) -> None:
            share = search.clock.share(0.6 if options.search else 1.0)
            relaxations[search.trials.snapshot].advise(search, share)

        if relaxations:
            found = search_in_turn(trials, candidates, options.search, clock, advise)
        else:
            found = search_snapshots(study, candidates, (), options, clock)
        return _concluded(n, study, found, relaxations, options, notes, clock)


def repair_network(n: pypsa.Network, snapshots: Any, options: AcOptions) -> Result:
    clock = Clock(options.time_limit)
    with network.rollback(n):
        study, playbooks, notes = gather_answer(n, snapshots, options)
        found = search_snapshots(study, [stored_plan(n, study.grid)], playbooks, options, clock)
        notes += extra_shedding(n, study, [each.best for each in found])
        return _concluded(n, study, found, [], options, [_LOCAL, *notes], clock)


def _concluded(
    n: pypsa.Network,
    study: Study,
    found: list[SnapshotOutcomes],
    relaxations: list["Relaxations"],
    options: AcOptions,
    notes: list[str],
    clock: Clock,
) -> Result:
    chosen = [each.best for each in found]
    _require_feasible(study, chosen)
    result = _result(study, found, relaxations, options, notes, clock)
    write_answer(n, study, chosen)
    _private_api.set_objective(n, result.objective - study.units.constant_cost @ study.weights)
    hook.forget(n)
    untouched = [o.static_baseline if o.static_baseline.feasible else o.best for o in found]
    result = replace(result, shedding_cost=_shedding_cost(n, study, chosen))
    penalties = sum(outage_fields(study, untouched)["overloads"].cost)
    parts = Untouched(_shedding_cost(n, study, untouched), float(penalties))
    return accounted(n, study.grid, result, parts, None)


def _shedding_cost(n: pypsa.Network, study: Study, outcomes: list[AcOutcome]) -> float:
    units = np.flatnonzero(network.sheds(n))  # generators come first among the units
    hourly = [o.point.circuit.units.linear_cost[units] @ o.point.p[units] for o in outcomes]
    return float(study.weights @ hourly)


def _relaxations(
    study: Study, trials: list[AcTrials], options: AcOptions
) -> tuple[list["Relaxations"], list[str]]:
    if options.formulation == "exact":
        return [], ["A local optimum. The formulations 'soc' and 'sdp' add a lower bound."]
    from pypsa_gets.ac._relaxation import bounding  # CVXPY takes a second to import

    bounding.refuse_unrelaxable(study)
    reason = bounding.why_no_bound(study, options)
    notes = [f"A local optimum with no lower bound: {reason}."] if reason else []
    return [bounding.Relaxations(own, options, reason is None) for own in trials], notes


def _candidates(n: pypsa.Network, study: Study, clock: Clock, notes: list[str]) -> Plans:
    """The decisions that the network holds, and those of the DC search."""
    candidates = [stored_plan(n, study.grid)]
    if study.grid.controllable.any():
        try:
            candidates.append(dc_decisions(n, study.grid, clock.share(0.1)))
        except GetsError as error:
            notes.append(f"The DC search gave no candidates: {error}")
    return candidates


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
    found: list[SnapshotOutcomes],
    relaxations: list["Relaxations"],
    options: AcOptions,
    notes: list[str],
    clock: Clock,
) -> Result:
    chosen = [each.best for each in found]
    schedule, points = tuple(o.topology for o in chosen), [o.point for o in chosen]
    costs = cost_table(study, found)
    objective = float(costs.objective.sum() + study.grid.rules.cost(schedule))
    details = price_tables(study, [point.prices for point in points]) | device_tables(study, points)
    bound, claimed = None, objective
    if relaxations:
        details |= _relaxation_tables(study, relaxations, chosen)
        claims = [
            o.cost if b.claimed is None else b.claimed
            for b, o in zip(relaxations, chosen, strict=True)
        ]
        claimed = float(study.weights @ claims)
        if relaxations[0].is_valid:
            bound = _lower_bound(study, relaxations, chosen, notes)
    proven = bound is not None and relative_gap(objective, bound) <= options.mip_gap
    findings, remarks = outage_findings(study, chosen)
    if any(each.static_baseline.security.broken for each in found):
        remarks.append(INSECURE_BASELINE)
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
        notes=(*remarks, *notes, *overrun_notes(clock), *study.notes),
        details=details | findings,
        **outage_fields(study, chosen),
    )


def _lower_bound(
    study: Study, relaxations: list["Relaxations"], chosen: list[AcOutcome], notes: list[str]
) -> float | None:
    bounds = np.array([np.nan if each.bound is None else each.bound for each in relaxations])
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
    study: Study, relaxations: list["Relaxations"], chosen: list[AcOutcome]
) -> dict[str, Any]:
    grid = study.grid
    prices = [each.prices(outcome) for each, outcome in zip(relaxations, chosen, strict=True)]
    tables = price_tables(study, prices, "relaxed_")
    tables["relaxation"] = pd.DataFrame([each.figures for each in relaxations], grid.snapshots)

    if grid.may_open.any():
        shares = by_snapshot(study, [each.closed_share for each in relaxations], grid.branches)
        tables["closed_share"] = shares.loc[:, grid.may_open]
    if any(each.parts is not None for each in relaxations):
        tables["parts"] = by_snapshot(study, [each.parts for each in relaxations], grid.buses)
    return tables
