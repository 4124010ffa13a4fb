"""Among equally cheap schedules, the one that does least."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from pypsa_gets._grid.outages.contingencies import NO_REMEDY, Remedy, with_remedy
from pypsa_gets._grid.topology.actions import (
    Move,
    Schedule,
    Topology,
    applied,
    changed_sites,
    state_at,
    with_topology,
)
from pypsa_gets._grid.topology.rules import Rules
from pypsa_gets._model.memory import Memory
from pypsa_gets._solve.dispatch.sign_flips import flip_signs, settle
from pypsa_gets._solve.dispatch.switched import SwitchedLP
from pypsa_gets._solve.point import noise
from pypsa_gets._solve.problem import Problem


def operations(rules: Rules, schedule: Sequence[Topology]) -> int:
    """Switching operations. Where no rule keeps a topology in place, the way back counts too."""
    return rules.changes(schedule if rules.couple_snapshots else (*schedule, rules.start))


def runs(items: Sequence[object]) -> list[range]:
    """The spans over which the items stay the same."""
    spans, start = [], 0
    for _, run in groupby(items):
        spans.append(range(start, start := start + len(list(run))))
    return spans


def smooth(
    rules: Rules,
    schedule: Schedule,
    adopt: Callable[[range, Topology], bool],
    joints: Collection[int] | None = None,
) -> None:
    """Let a run of snapshots take its neighbour's topology, where that switches less.

    `adopt` makes the change if it costs nothing. Only runs that meet at `joints` are tried.
    """
    topologies = list(schedule)
    for offset in (-1, 0):  # the neighbour before a joint, then the one after it
        every = range(1, len(topologies)) if joints is None else sorted(joints)
        for joint in every if offset else reversed(every):
            if topologies[joint - 1] == topologies[joint]:
                continue
            span = next(run for run in runs(topologies) if joint - 1 - offset in run)
            trial = topologies.copy()
            trial[span.start : span.stop] = [topologies[joint + offset]] * len(span)
            if operations(rules, trial) < operations(rules, topologies) and adopt(
                span, topologies[joint + offset]
            ):
                topologies = trial


def prune(problem: Problem) -> None:
    """Drop the actions that save nothing, and switch no more often than the cost needs."""
    best, rules = problem.best, problem.opf.grid.rules
    if (
        best is None
        or (best.schedule == problem.start and not any(best.playbooks))
        or not (lp := problem.warm())
    ):
        return
    flip_signs(lp)
    ceiling = lp.cost + noise(lp.cost)

    def adopt(span: range, topology: Topology) -> bool:
        return take_if_free(lp, with_topology(lp.schedule, span, topology), ceiling)

    while _drop_actions(lp, rules, ceiling) | _drop_remedies(lp, ceiling):
        ceiling = min(ceiling, lp.cost + noise(lp.cost))
    smooth(rules, lp.schedule, adopt)
    if not lp.is_at(problem.point):
        replace_best(problem, lp)


def least_amounts(problem: Problem) -> None:
    """With the intact grid's operation held, move the curative controls no further than needed."""
    best, opf = problem.best, problem.opf
    if best is None or not any(r.amounts for playbook in best.playbooks for r in playbook.values()):
        return
    held = np.setdiff1d(np.arange(len(best.values)), opf.flow)
    nothing = np.zeros(len(best.values))
    program = replace(opf.program.fixing(held, best.values[held]), cost=nothing, quadratic=nothing)
    settings = {
        d.key: best.settings.get(d.key, np.full(opf.flow.shape, d.idle)) for d in opf.devices
    }
    decisions = replace(best.decisions(opf), held=settings)
    fixed = replace(opf, program=program, memory=Memory())
    vars(fixed)["ranges"] = opf.ranges  # the controls keep their whole range
    lp = SwitchedLP(fixed, problem.options, decisions, lever_price=1.0)
    if lp.move_to(decisions) and (point := lp.point()):
        problem.best = replace(best, playbooks=point.playbooks)


def replace_best(problem: Problem, lp: SwitchedLP) -> None:
    """Take the LP's decisions, unless their true cost is above the best."""
    point = lp.point()
    if point and point.cost <= problem.cost + 3 * noise(problem.cost):
        problem.best = point


def take_if_free(lp: SwitchedLP, schedule: Schedule, ceiling: float) -> bool:
    """Move the LP to a schedule, if that is valid and costs no more than the ceiling."""
    if not lp.grid.allows(schedule, lp.schedule):
        return False
    if not lp.is_directed:
        return lp.switch_to(schedule, ceiling)
    origin = lp.decisions
    if lp.switch_to(schedule, ceiling):
        return True
    if settle(lp, schedule, needed=ceiling) and lp.cost < ceiling:
        return True
    lp.move_to(origin)
    return False


def _drop_actions(lp: SwitchedLP, rules: Rules, ceiling: float) -> bool:
    before = lp.schedule
    for site in sorted(
        {site for topology in before for site in changed_sites(rules.start, topology)}
    ):
        undo = Move(site, state_at(rules.start, site))
        for run in runs([state_at(topology, site) for topology in lp.schedule]):
            singles = [range(t, t + 1) for t in (*run, *reversed(run))] if len(run) > 1 else []
            for span in (run, *singles):
                trial = applied(lp.schedule, span, undo)
                if trial != lp.schedule and operations(rules, trial) <= operations(
                    rules, lp.schedule
                ):
                    take_if_free(lp, trial, ceiling)
    return lp.schedule != before


def _drop_remedies(lp: SwitchedLP, ceiling: float) -> bool:
    before = lp.playbooks

    def take(snapshot: int, outage: int, remedy: Remedy) -> bool:
        playbooks = with_remedy(lp.playbooks, snapshot, outage, remedy)
        return lp.move_to(replace(lp.decisions, playbooks=playbooks), ceiling)

    for snapshot, playbook in enumerate(before):
        for outage, remedy in playbook.items():
            parts = [*remedy.moves, *remedy.susceptances]
            for part in parts * (not take(snapshot, outage, NO_REMEDY) and len(parts) > 1):
                now = lp.playbooks[snapshot].get(outage, NO_REMEDY)
                moves, settings = (tuple(p for p in own if p != part) for own in now[:2])
                take(snapshot, outage, Remedy(moves, settings))  # type: ignore[arg-type]
    return lp.playbooks != before
