"""Examine a DC answer under AC physics."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._api.finish import reconfigured_network
from pypsa_gets._arrays import Array
from pypsa_gets._errors import InputError, listing
from pypsa_gets._grid.actions import Topology, changed_sites, with_state
from pypsa_gets._results.decisions import action_table
from pypsa_gets._results.result import Result
from pypsa_gets._tables import network, schema
from pypsa_gets._technologies.vid import VID
from pypsa_gets.ac._dc import stored_plan
from pypsa_gets.ac._gather import Study, gather_study
from pypsa_gets.ac._options import AcOptions, Clock
from pypsa_gets.ac._refusals import refuse_for_checking
from pypsa_gets.ac._summary import cost_table, total
from pypsa_gets.ac._trials import AcOutcome, AcTrials, Ipopt
from pypsa_gets.ac._violations import VIOLATION_COLUMNS, in_words, violations

_EVERY_SUBSET_UP_TO = 4  # actions
_ROWS_SHOWN = 24
_FAILURES_SHOWN = 8
_SAME_COST = 1e-6


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CheckResult(Result):
    """A `Result` for the actions that hold in AC, with the verdict on the DC answer as it is."""

    @property
    def feasible(self) -> bool:
        """Whether the DC decisions, all of them, are AC-feasible in every snapshot."""
        return bool(self.details["snapshots"].feasible.all())

    def __repr__(self) -> str:
        table = self.details["snapshots"]
        count = f"{table.feasible.sum()} of {len(table)} snapshot{'s' * (len(table) > 1)}"
        shown = table.assign(feasible=table.feasible.map({True: "yes", False: "no"}))
        shown = shown.rename_axis(index=[None] * table.index.nlevels)
        text = shown.to_string(
            float_format=lambda value: f"{round(value, 2) + 0.0:,.2f}",
            na_rep="-",
            max_rows=_ROWS_SHOWN,
        )
        lines = [f"AC check: the DC decisions are feasible in {count}.", text, ""]
        if self.status == "infeasible":
            return "\n".join(lines + [f"Note: {note}" for note in self.notes])
        return "\n".join([*lines, "With the actions kept:", super().__repr__()])


def check_network(n: pypsa.Network, snapshots: Any, options: AcOptions) -> CheckResult:
    clock = Clock(None)
    network.refuse_scenarios(n)
    notes = refuse_for_checking(n)
    snapshots = _solved_snapshots(n, snapshots)
    # This finishes a solve through the hook, and refuses results that do not fit the decisions.
    reconfigured_network(n, snapshots[:1])
    if schema.settings(n).get("physics") == "ac":
        notes.append(
            "The network holds an AC answer. Only its topology and reactances are checked."
        )
    study = gather_study(n, snapshots, options)
    grid, ipopt = study.grid, Ipopt(study)
    schedule, susceptance = stored_plan(n, grid)
    trials = [AcTrials(study, t, ipopt) for t in range(len(schedule))]
    planned = list(map(_as_planned, trials, schedule, susceptance))
    kept = list(map(_what_holds, trials, planned))

    solved = np.array([outcome.feasible for outcome in kept])
    kept_schedule = tuple(o.topology if o.feasible else grid.rules.start for o in kept)
    costs = cost_table(study, trials, kept)[solved]
    table = _table(study, trials, planned, kept)
    broken = [violations(grid, outcome) for outcome in planned]
    notes = [*_findings(study, trials, planned, kept, broken), *notes, *study.notes]
    if not grid.rules.allow(kept_schedule):
        notes.append("The actions kept do not respect the limits on changes between snapshots.")
    shed = float(table.load_shed[solved] @ study.hours[solved])
    notes += _extra_shedding(n, study, solved, shed)
    objective = costs.objective.sum() + grid.rules.cost(kept_schedule) if solved.any() else np.nan
    return CheckResult(
        status="feasible" if solved.any() else "infeasible",
        objective=float(objective),
        baseline=total(costs.baseline),
        static_baseline=total(costs.static_baseline),
        lower_bound=None,
        model_objective=float(objective),
        load_shed=shed,
        actions=action_table(grid, kept_schedule),
        costs=costs,
        infeasible=grid.snapshots[~solved],
        elapsed=clock.elapsed,
        notes=tuple(notes),
        details={
            "snapshots": table,
            "violations": _stacked(grid.snapshots, broken),
            "susceptance": _kept_susceptance(study, kept),
        },
    )


def _solved_snapshots(n: pypsa.Network, snapshots: Any) -> pd.Index:
    wanted = network.snapshot_index(n, snapshots)
    dispatch = n.generators_t.p.reindex(wanted)
    # PyPSA fills the snapshots that a solve left out with zeros.
    results = pd.concat([dispatch, n.loads_t.p.reindex(wanted)], axis=1).fillna(0)
    demand = network.dense(n, "Load", "p_set", wanted) * network.activity(n, "Load", wanted)
    solved = dispatch.notna().any(axis=1).to_numpy()
    solved = solved & ((results != 0).any(axis=1).to_numpy() | ~demand.any(axis=1))
    if not solved.any() or (snapshots is not None and not solved.all()):
        raise InputError(
            f"Snapshot {listing(wanted[~solved], 3)} holds no answer to check. "
            "Run `gets.optimize(n)` first."
        )
    return wanted[solved]


def _as_planned(trials: AcTrials, topology: Topology, susceptance: Array) -> AcOutcome:
    """The AC optimum with the DC answer's topology and susceptances."""
    setting = trials.controls.nominal
    setting[: len(susceptance)] = susceptance
    outside = (setting < trials.controls.low - 1e-6) | (setting > trials.controls.high + 1e-6)
    sites = sorted(changed_sites(trials.grid.rules.start, topology))
    undeclared = [site for site in sites if not trials.grid.controllable[site]]
    for site in [*undeclared, *np.flatnonzero(outside).tolist()][:1]:
        raise InputError(
            f"The stored decision for {trials.grid.describe(site)} is not one that the network "
            "declares now. Run `gets.optimize(n)` again."
        )
    if not sites and (setting == 1).all():
        return trials.baseline
    return trials.held(topology, setting)


def _what_holds(trials: AcTrials, planned: AcOutcome) -> AcOutcome:
    """The plan if it is feasible and pays; else its best subset, with the VIDs tuned afresh."""
    baseline, start = trials.baseline, trials.grid.rules.start
    margin = _SAME_COST * abs(baseline.cost) if baseline.feasible else 0.0
    if planned.feasible and planned.cost <= baseline.cost + margin:
        return planned
    has_vids = VID.fitted(trials.grid).any()

    def attempt(topology: Topology, thorough: bool) -> AcOutcome:
        if not has_vids and topology in (planned.topology, start):
            return baseline if topology == start else planned
        if not trials.grid.is_intact(trials.snapshot, topology):
            return AcOutcome(topology, None)
        return trials.tuned(topology, baseline, thorough=thorough)

    def without(topology: Topology, sites: tuple[int, ...]) -> Topology:
        for site in sites:
            topology = with_state(topology, site, start)
        return topology

    def rank(outcome: AcOutcome) -> tuple[float, float]:
        return outcome.excess, outcome.cost + margin * trials.grid.rules.actions(outcome.topology)

    sites = sorted(changed_sites(start, planned.topology))
    found = [baseline, planned]
    if len(sites) <= _EVERY_SUBSET_UP_TO:
        undone = (group for size in range(len(sites) + 1) for group in combinations(sites, size))
        found += [attempt(without(planned.topology, group), False) for group in undone]
        return min(found, key=rank)

    # Too many for every subset. Undo each one that harms, then redo each one that helps.
    current = attempt(planned.topology, True)
    for site in sites:
        fewer = attempt(without(current.topology, (site,)), not current.feasible)
        current = min(current, fewer, key=rank)
    for origin in (current, attempt(start, False)):
        for site in sites if origin.feasible else ():
            topology = with_state(origin.topology, site, planned.topology)
            origin = min(origin, trials.known.get(topology) or attempt(topology, False), key=rank)
        found.append(origin)
    return min(found, key=rank)


def _table(
    study: Study, trials: list[AcTrials], planned: list[AcOutcome], kept: list[AcOutcome]
) -> pd.DataFrame:
    def costs(outcomes: list[AcOutcome]) -> Array:
        return np.array([o.cost if o.feasible else np.nan for o in outcomes]) * study.weights

    untouched = costs([each.static_baseline for each in trials])
    actions = study.grid.rules.actions
    columns = {
        "feasible": [outcome.feasible for outcome in planned],
        "actions": [actions(outcome.topology) for outcome in planned],
        "untouched_cost": untouched,
        "cost": costs(planned),
        "saving": untouched - costs(planned),
        "actions_kept": [actions(o.topology) if o.feasible else 0 for o in kept],
        "saving_kept": untouched - costs(kept),
        "load_shed": [study.shed(o.point.p) if o.feasible else np.nan for o in kept],
    }
    return pd.DataFrame(columns, study.grid.snapshots)


def _findings(
    study: Study,
    trials: list[AcTrials],
    planned: list[AcOutcome],
    kept: list[AcOutcome],
    broken: list[pd.DataFrame],
) -> list[str]:
    findings = []
    actions = study.grid.rules.actions
    for t, (plan, rest) in enumerate(zip(planned, kept, strict=True)):
        if plan.feasible and rest is plan:
            continue
        problem = "the DC decisions cost more in AC than none"
        if not plan.feasible:
            problem = f"the DC decisions fail in AC: {in_words(broken[t])}"
        if not rest.feasible:
            cause = in_words(violations(study.grid, trials[t].baseline))
            remedy = f"No subset was found to hold, and the untouched grid fails too: {cause}"
            if plan is trials[t].baseline:
                problem, remedy = "the grid fails in AC with no action taken", cause
                remedy = remedy[0].upper() + remedy[1:]
        else:
            parts = [f"Kept {actions(rest.topology)} of {actions(plan.topology)} actions"]
            parts = parts * bool(actions(plan.topology))
            remedy = ". ".join(
                parts + ["The VIDs were tuned afresh"] * int(VID.fitted(study.grid).any())
            )
        findings.append(f"In '{study.grid.snapshots[t]}' {problem}. {remedy}.")
    if len(findings) > _FAILURES_SHOWN:
        more = len(findings) - _FAILURES_SHOWN
        findings[_FAILURES_SHOWN:] = [f"{more} more snapshots are in `details['snapshots']`."]
    return findings


def _extra_shedding(n: pypsa.Network, study: Study, solved: Array, shed: float) -> list[str]:
    planned = float(network.shed_power(n, study.grid.snapshots)[solved] @ study.hours[solved])
    if shed <= planned + 1e-3:
        return []
    return [f"AC sheds {shed:,.2f} MWh of load, where the DC answer sheds {planned:,.2f}."]


def _stacked(snapshots: pd.Index, tables: list[pd.DataFrame]) -> pd.DataFrame:
    pairs = zip(snapshots, tables, strict=True)
    rows = [(snapshot, *row) for snapshot, table in pairs for row in table.itertuples(index=False)]
    return pd.DataFrame(rows, columns=["snapshot", *VIOLATION_COLUMNS])


def _kept_susceptance(study: Study, kept: list[AcOutcome]) -> pd.DataFrame:
    grid = study.grid
    vids = np.flatnonzero(VID.fitted(grid))
    rows = [o.point.setting[vids] if o.feasible else np.full(len(vids), np.nan) for o in kept]
    return pd.DataFrame(np.stack(rows), grid.snapshots, grid.branches[vids])
