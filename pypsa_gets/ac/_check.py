"""Examine a DC answer under AC physics."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._arrays import Array
from pypsa_gets._errors import InputError
from pypsa_gets._grid.topology.actions import Topology, changed_sites
from pypsa_gets._model.technologies.vid import VID
from pypsa_gets._network.results.decisions import action_table
from pypsa_gets._network.results.display import counted
from pypsa_gets._network.results.result import Result
from pypsa_gets.ac._answers.outage_tables import outage_fields, outage_findings
from pypsa_gets.ac._answers.summary import by_snapshot, cost_table, total
from pypsa_gets.ac._circuit.gather import Study
from pypsa_gets.ac._exact.trials import AcOutcome, AcTrials, SnapshotOutcomes
from pypsa_gets.ac._exact.violations import VIOLATION_COLUMNS, in_words, violations
from pypsa_gets.ac._options import AcOptions, Clock
from pypsa_gets.ac._repair.dc import extra_shedding, gather_answer, stored_plan
from pypsa_gets.ac._repair.search import AcSearch
from pypsa_gets.ac._repair.snapshots import trials_of

_ROWS_SHOWN = 24
_FAILURES_SHOWN = 8
_SAME_COST = 1e-6


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CheckResult(Result):
    """A `Result` for the actions that hold in AC, with the verdict on the DC answer as it is."""

    @property
    def feasible(self) -> bool:
        """Whether the DC decisions, all of them, hold in AC in every snapshot and after outages."""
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
    study, playbooks, notes = gather_answer(n, snapshots, options)
    grid = study.grid
    schedule, susceptance = stored_plan(n, grid)
    alone = replace(grid, rules=replace(grid.rules.between_snapshots_free(), max_actions=None))
    trials = trials_of(replace(study, grid=alone), playbooks)
    planned = list(map(_as_planned, trials, schedule, susceptance))
    kept = list(map(_what_holds, trials, planned))

    solved = np.array([outcome.feasible for outcome in kept])
    kept_schedule = tuple(o.topology if o.feasible else grid.rules.start for o in kept)
    costs = cost_table(study, list(map(SnapshotOutcomes.of, trials, kept)))[solved]
    table = _table(study, trials, planned, kept)
    broken = [violations(grid, outcome) for outcome in planned]
    notes = [*_findings(study, trials, planned, kept, broken), *notes, *study.notes]
    if not grid.rules.allow(kept_schedule):
        notes.append("The actions kept do not respect the limits on changes between snapshots.")
    shed = float(table.load_shed[solved] @ study.hours[solved])
    findings, remarks = outage_findings(study, kept)
    notes += extra_shedding(n, study, kept) + remarks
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
            **findings,
        },
        **outage_fields(study, kept),
    )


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
    if not (sites or trials.playbook) and (setting == 1).all():
        return trials.baseline
    return trials.held(topology, setting)


def _what_holds(trials: AcTrials, planned: AcOutcome) -> AcOutcome:
    """The plan if it holds and pays; else its best subset."""
    baseline = trials.baseline
    margin = _SAME_COST * abs(baseline.cost) if baseline.feasible else 0.0
    if planned.holds and planned.cost <= baseline.merit[1] + margin:
        return planned
    search = AcSearch(trials, (), Clock(None))
    search.narrow(planned)
    return search.best if search.best.solution else baseline


def _table(
    study: Study, trials: list[AcTrials], planned: list[AcOutcome], kept: list[AcOutcome]
) -> pd.DataFrame:
    def costs(outcomes: list[AcOutcome]) -> Array:
        return np.array([o.cost if o.feasible else np.nan for o in outcomes]) * study.weights

    untouched = costs([each.static_baseline for each in trials])
    actions = study.grid.rules.actions
    columns = {
        "feasible": [outcome.holds for outcome in planned],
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
        if plan.holds and rest is plan:
            continue
        problem = "the DC decisions cost more in AC than none"
        if not plan.feasible:
            problem = f"the DC decisions fail in AC: {in_words(broken[t])}"
        elif not plan.holds:
            problem = (
                f"the DC decisions break {counted(len(plan.security.broken), 'limit')} after "
                "outages in AC"
            )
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
        findings.append(f"In '{study.grid.snapshots[t]}' {problem}." + f" {remedy}." * bool(remedy))
    if len(findings) > _FAILURES_SHOWN:
        more = len(findings) - _FAILURES_SHOWN
        findings[_FAILURES_SHOWN:] = [f"{more} more snapshots are in `details['snapshots']`."]
    return findings


def _stacked(snapshots: pd.Index, tables: list[pd.DataFrame]) -> pd.DataFrame:
    pairs = zip(snapshots, tables, strict=True)
    rows = [(snapshot, *row) for snapshot, table in pairs for row in table.itertuples(index=False)]
    return pd.DataFrame(rows, columns=["snapshot", *VIOLATION_COLUMNS])


def _kept_susceptance(study: Study, kept: list[AcOutcome]) -> pd.DataFrame:
    grid = study.grid
    vids = np.flatnonzero(VID.fitted(grid))
    rows = [o.point.setting[vids] if o.feasible else None for o in kept]
    return by_snapshot(study, rows, grid.branches[vids])
