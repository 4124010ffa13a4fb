"""From the outcomes of a run to its `Result`."""

import math
import time
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets import _private_api
from pypsa_gets._arrays import Array
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.tables import network
from pypsa_gets._grid.topology.actions import Schedule
from pypsa_gets._network.bridge import model
from pypsa_gets._network.bridge.stations import station_notes
from pypsa_gets._network.results.account import Untouched, accounted
from pypsa_gets._network.results.decisions import action_table
from pypsa_gets._network.results.pins import pin_notes
from pypsa_gets._network.results.playbook import store_playbooks
from pypsa_gets._network.results.result import TABLES, Result
from pypsa_gets._network.results.security_note import outage_details, security_notes
from pypsa_gets._solve.gate.confirm import DEVICES_ALONE, UNTOUCHED_SHEDDING, Outcome, judge

COST_COLUMNS = ["objective", "baseline", "static_baseline"]


@dataclass(frozen=True)
class Tally:
    """The figures of an outcome, without its bulk."""

    costs: Array
    bound: float
    claimed: float
    steps: Array
    failure: str
    details: dict[str, list[dict[str, Any]]]  # the rows of each table; "notes" have a "text"
    baseline_flows: tuple[Array | None, ...] = ()  # by snapshot; empty if none is known

    @classmethod
    def of(cls, outcome: Outcome) -> "Tally":
        return cls(
            outcome.costs,
            outcome.bound,
            outcome.claimed,
            outcome.steps,
            outcome.failure,
            outcome.details,
            () if outcome.baseline_flows is None else tuple(outcome.baseline_flows),
        )

    @classmethod
    def joined(cls, tallies: list["Tally"]) -> "Tally":
        """Of spans that follow each other."""
        whole = cls.of_window(tallies, sum(tally.snapshots for tally in tallies), 0.0)
        whole.costs[:, -1] = np.sum([tally.costs[:, -1] for tally in tallies], axis=0)
        return replace(whole, bound=sum(tally.bound for tally in tallies))

    @classmethod
    def of_window(cls, tallies: list["Tally"], kept: int, switching_cost: float) -> "Tally":
        """The first snapshots of a window of a rolling horizon, for which no bound holds."""
        by_snapshot = np.hstack([tally.costs[:, :-1] for tally in tallies])[:, :kept]
        costs = np.column_stack([by_snapshot, [switching_cost, 0.0, 0.0]])
        # A claim is for a whole tally, so the snapshots kept take their share of its error.
        errors = np.concatenate(
            [
                np.full(tally.snapshots, (tally.claimed - tally.costs[0].sum()) / tally.snapshots)
                for tally in tallies
            ]
        )
        claimed = float(costs[0].sum() + np.nansum(errors[:kept]))
        details, flows = _joined_details(tallies, kept), _joined_flows(tallies)[:kept]
        return cls(costs, -math.inf, claimed, np.zeros((0, 3)), "", details, flows)

    def plus(self, cost: float) -> "Tally":
        """With a cost that belongs to no snapshot, and that no decision changes."""
        costs = self.costs.copy()
        costs[:, -1] += cost
        return replace(self, costs=costs, bound=self.bound + cost, claimed=self.claimed + cost)

    @property
    def snapshots(self) -> int:
        return int(self.costs.shape[1]) - 1


def _joined_flows(tallies: list[Tally]) -> tuple[Array | None, ...]:
    return tuple(
        tally.baseline_flows[t] if t < len(tally.baseline_flows) else None
        for tally in tallies
        for t in range(tally.snapshots)
    )


def _joined_details(tallies: list[Tally], snapshots: int) -> dict[str, list[dict[str, Any]]]:
    """The rows of each table, each with the position of its tally's first snapshot."""
    joined: dict[str, list[dict[str, Any]]] = {}
    first = 0
    for tally in tallies:
        for name, rows in tally.details.items():
            span = {"snapshots": tally.snapshots} if name == "notes" else {}
            placed = [{"snapshot": 0, **span, **row} for row in rows]
            placed = [{**row, "snapshot": first + row["snapshot"]} for row in placed]
            joined.setdefault(name, []).extend(r for r in placed if r["snapshot"] < snapshots)
        first += tally.snapshots
    return joined


def _counted_notes(rows: list[dict[str, Any]], snapshots: int) -> list[str]:
    counts = Counter[str]()
    for row in rows:
        counts[row["text"]] += row["snapshots"]
    return [
        text + f" That holds for {count:,} of {snapshots:,} snapshots." * (count < snapshots)
        for text, count in counts.items()
    ]


def rows_table(
    snapshots: pd.Index, rows: list[dict[str, Any]], columns: list[str] | None = None
) -> pd.DataFrame:
    """From rows whose snapshot is a position."""
    labels = list(snapshots)
    named = [{**row, "snapshot": labels[row["snapshot"]]} for row in rows]
    return pd.DataFrame(named, columns=columns)


def load_shed(n: pypsa.Network, snapshots: pd.Index) -> float:
    """In MWh of electricity."""
    return float(network.shed_power(n, snapshots) @ n.snapshot_weightings.generators.loc[snapshots])


def summarise(
    n: pypsa.Network,
    grid: Grid,
    tallies: list[Tally],
    schedule: Schedule,
    gap: float,
    began: float,
    notes: list[str],
) -> Result:
    """The result of a run that began at a `time.time`. Also sets `n.objective`."""
    snapshots = grid.snapshots
    solved = [tally for tally in tallies if not tally.failure]
    objective, baseline, static = np.sum(
        [tally.costs.sum(axis=1) for tally in solved], axis=0
    ).tolist()
    costs = pd.DataFrame(
        np.hstack([tally.costs[:, :-1] for tally in tallies]).T, snapshots, COST_COLUMNS
    )
    verdict = judge(objective, sum(tally.bound for tally in solved), gap)
    infeasible = snapshots[costs.objective.isna().to_numpy()]
    if len(infeasible):
        first = next(tally.failure for tally in tallies if tally.failure)
        notes = [*notes, f"{len(infeasible)} of {len(snapshots)} snapshots are left out. {first}"]
    constant = network.constant_costs(n, snapshots.drop(infeasible), model.by_period(n))
    _private_api.set_objective(n, objective - float(constant.sum()))
    details = _joined_details(tallies, len(snapshots))
    notes = [*notes, *_counted_notes(details.pop("notes", []), len(snapshots)), *verdict.notes]
    notes += security_notes(n, grid, schedule, _joined_flows(tallies))
    notes += pin_notes(n, snapshots) + station_notes(n, grid)
    store_playbooks(n, snapshots, details.get("curative", []))

    binding, overloads, curative, interfaces = (
        rows_table(snapshots, details.pop(name, []), columns) for name, columns in TABLES.items()
    )
    is_solved = costs.objective.notna().to_numpy()
    paid = [row for row in details.pop(UNTOUCHED_SHEDDING, []) if is_solved[row["snapshot"]]]
    untouched = Untouched(*(float(sum(row[key] for row in paid)) for key in Untouched._fields))
    alone = details.pop(DEVICES_ALONE, [])
    is_known = sum(row["snapshots"] for row in alone) == len(snapshots) - len(infeasible)
    ended = time.time()
    bound = -math.inf if verdict.lower_bound is None else verdict.lower_bound
    result = Result(
        status=verdict.status,
        objective=objective,
        baseline=None if math.isnan(baseline) else baseline,
        static_baseline=None if math.isnan(static) else static,
        lower_bound=verdict.lower_bound,
        model_objective=sum(
            float(np.nan_to_num(tally.claimed, nan=tally.costs[0].sum())) for tally in solved
        ),
        load_shed=load_shed(n, snapshots),
        shedding_cost=float(network.shed_costs(n, snapshots, model.by_period(n)).sum()),
        actions=action_table(grid, schedule),
        costs=costs,
        history=_history(solved, objective, bound, began, ended),
        infeasible=infeasible,
        elapsed=ended - began,
        notes=tuple(notes),
        details={name: rows_table(snapshots, rows) for name, rows in details.items()}
        | outage_details(grid),
        binding=binding,
        overloads=overloads,
        curative=curative,
        interfaces=interfaces,
    )
    by_devices = sum(row["saving"] for row in alone) if is_known else None
    return accounted(n, grid, result, untouched, by_devices)


def _history(
    tallies: list[Tally], objective: float, bound: float, began: float, ended: float
) -> pd.DataFrame:
    """The totals over time. Until its turn comes, a snapshot counts with its first figures."""
    changes = [np.array([[ended, 0.0, 0.0]])]
    for tally in tallies:
        steps = tally.steps[np.isfinite(tally.steps[:, 1])]
        with np.errstate(invalid="ignore"):
            change = np.diff(steps[:, 1:], axis=0, prepend=steps[:1, 1:])
        changes.append(np.column_stack([steps[:, 0], np.where(np.isfinite(change), change, 0.0)]))
    table = np.vstack(changes)
    table = table[np.argsort(table[:, 0], kind="stable")]
    to_come = table[:, 1:].sum(axis=0) - table[:, 1:].cumsum(axis=0)
    history = pd.DataFrame(
        {
            "seconds": np.maximum(table[:, 0] - began, 0.0),
            "cost": objective - to_come[:, 0],
            "bound": bound - to_come[:, 1],
        }
    )
    return history.replace(-np.inf, np.nan)
