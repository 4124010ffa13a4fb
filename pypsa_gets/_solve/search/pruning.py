"""Drop the actions that save nothing, from an answer that the kernel's search did not prune."""

import math
from dataclasses import replace

from pypsa_gets._grid.topology.actions import (
    Move,
    Schedule,
    Topology,
    applied,
    changed_sites,
    state_at,
    with_topology,
)
from pypsa_gets._solve.devices.sign_flips import flip_signs
from pypsa_gets._solve.dispatch.cheapest import dispatch
from pypsa_gets._solve.point import noise
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.search.hours import HourlySearch
from pypsa_gets._solve.search.smoothing import operations, runs, smooth
from pypsa_gets._solve.tied.ties import held_apart


def prune(problem: Problem, budget: Budget | None = None, hold_devices: bool = False) -> None:
    """An action stays only if it saves something, or if dropping it would mean more switching."""
    if (best := problem.best) is None:
        return
    opf, rules = problem.opf.with_integers_at(best.values), problem.opf.grid.rules
    ceiling, deadline = best.cost + noise(best.cost), budget or Budget()

    def take(schedule: Schedule) -> bool:
        best = problem.point
        if deadline.seconds <= 0 or not opf.grid.allows(schedule, best.schedule):
            return False
        decisions = replace(best.held_decisions(opf), schedule=schedule)
        point = dispatch(opf, decisions, problem.options)
        if opf.has_directions and best.is_directed and not hold_devices:
            is_free = point is not None and point.cost <= ceiling
            start = point.decisions(opf) if point and is_free else replace(decisions, held={})
            point = flip_signs(opf, problem.options, best, start, ceiling)
            if not (is_free or (point and point.cost <= ceiling)):
                point = dispatch(
                    opf, replace(best.decisions(opf), schedule=schedule), problem.options
                )
        if point is None or point.cost > ceiling:
            return False
        problem.best = point
        return True

    def adopt(span: range, topology: Topology) -> bool:
        return take(with_topology(problem.point.schedule, span, topology))

    if any(best.playbooks):
        search = HourlySearch(held_apart(opf, best.values), best.held_decisions(opf))
        search.cure(Budget(trials=0))
        point = dispatch(opf, search.decisions, problem.options)
        problem.best = point if point and point.cost <= ceiling + 2 * noise(ceiling) else best
    before: Schedule = ()
    while (schedule := problem.point.schedule) != before and problem.cost < math.inf:
        before = schedule
        for site in sorted({s for own in before for s in changed_sites(rules.start, own)}):
            undo = Move(site, state_at(rules.start, site))
            for run in runs([state_at(topology, site) for topology in problem.point.schedule]):
                singles = [range(t, t + 1) for t in (*run, *reversed(run))] if len(run) > 1 else []
                for span in (run, *singles):
                    now = problem.point.schedule
                    trial = applied(now, span, undo)
                    if trial != now and operations(rules, trial) <= operations(rules, now):
                        take(trial)
    smooth(rules, problem.point.schedule, adopt)
