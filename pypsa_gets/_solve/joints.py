"""Make spans of hours that were solved apart agree with each other."""

from dataclasses import replace
from functools import cache

import numpy as np

from pypsa_gets._grid.topology.actions import Topology
from pypsa_gets._model.opf import Opf
from pypsa_gets._solve.dispatch.cheapest import dispatch, with_least_amounts
from pypsa_gets._solve.gate.confirm import Outcome, conclude, spans_of
from pypsa_gets._solve.point import Decisions, Options, Point, noise
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.search.smoothing import smooth
from pypsa_gets._solve.stitching import stitched

_GRACE_SECONDS = 0.5  # beyond the deadline


def harmonise(opf: Opf, options: Options, outcomes: list[Outcome], budget: Budget) -> list[Outcome]:
    """Equal hours share their best, and neighbours their topology where that costs nothing."""
    if len(outcomes) == 1 or budget.stop.requested:
        return outcomes
    budget = Budget(budget.deadline + _GRACE_SECONDS, stop=budget.stop)
    spans, costs = spans_of(outcomes), np.hstack([outcome.costs[:, :-1] for outcome in outcomes])
    decisions: dict[int, Decisions] = {}
    alike: dict[tuple[str, ...], list[int]] = {}
    for span, outcome in zip(spans, outcomes, strict=True):
        own = outcome.point and outcome.point.decisions(
            opf.select(span) if opf.has_directions else opf
        )
        for k, t in enumerate(range(span.start, span.stop) if own else ()):
            decisions[t] = own.during(slice(k, k + 1)) if own else decisions[t]
            if outcome.baseline_flows is not None:
                marks = (*costs[1:, t], np.abs(outcome.baseline_flows[k]).sum())
                alike.setdefault(tuple(f"{mark:.6g}" for mark in marks), []).append(t)
    changed: dict[int, Point] = {}

    @cache
    def hour(t: int) -> Opf:
        return replace(opf.select(slice(t, t + 1)), memory=opf.memory)

    def tried(t: int, other: Decisions) -> Point | None:
        """The hour's point under other decisions, if they can be made and cost no more."""
        grid = hour(t).grid
        applies = set(grid.outages_in(0).tolist()) if opf.is_secure else set()
        if budget.seconds <= 0 or not (
            grid.allows(other.schedule) and applies >= other.playbook(0).keys()
        ):
            return None
        point = dispatch(hour(t), other, options)
        return point if point and point.cost <= costs[0, t] + noise(costs[0, t]) else None

    def take(t: int, point: Point) -> None:
        changed[t], decisions[t], costs[0, t] = point, point.decisions(hour(t)), point.cost

    def adopt(span: range, topology: Topology) -> bool:
        points = []
        for t in span:
            if not (
                t in decisions and (point := tried(t, replace(decisions[t], schedule=(topology,))))
            ):
                return False
            points.append(point)
        for t, point in zip(span, points, strict=True):
            take(t, point)
        return True

    for hours in alike.values():
        best = min(hours, key=lambda t: costs[0, t])
        for t in hours:
            if costs[0, t] > costs[0, best] + noise(costs[0, best]) and (
                point := tried(t, decisions[best])
            ):
                take(t, point)
    start = opf.grid.rules.start
    schedule = tuple(
        decisions[t].schedule[0] if t in decisions else start for t in range(opf.snapshots)
    )
    smooth(opf.grid.rules, schedule, adopt, [span.start for span in spans[1:]])
    return [
        _revised(opf, options, span, outcome, changed)
        for span, outcome in zip(spans, outcomes, strict=True)
    ]


def _revised(
    opf: Opf, options: Options, span: slice, old: Outcome, points: dict[int, Point]
) -> Outcome:
    parts = [
        (slice(k := t - span.start, k + 1), points[t])
        for t in range(span.start, span.stop)
        if t in points
    ]
    if not (parts and old.point):
        return old
    own = opf.select(span)
    point = with_least_amounts(own, stitched(own, old.point, parts))
    new = conclude(
        Problem(own, options, point, old.bound, details=dict(old.details)), old.costs[1:]
    )
    return replace(new, steps=old.steps, baseline_flows=old.baseline_flows)
