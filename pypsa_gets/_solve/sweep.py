"""Problems that do not bear on each other, solved in turn, each from its neighbours' topologies."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np

from pypsa_gets._grid.topology.actions import Schedule, Topology
from pypsa_gets._grid.topology.rules import Rules
from pypsa_gets._model.opf import Opf
from pypsa_gets._solve.bounds.relaxation import relax
from pypsa_gets._solve.dispatch.switched import dispatch
from pypsa_gets._solve.point import Decisions, Point, noise
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.search.local import LocalSearch
from pypsa_gets._solve.search.pruning import prune, replace_best, smooth, take_if_free
from pypsa_gets._solve.strategy import improve

Improver = Callable[[Problem, Budget, Sequence[Schedule]], None]

_SECONDS_ALONE, _TRIALS_ALONE = 2.0, 500  # for each problem under outages
_FAVOURITES = 2  # topologies of earlier snapshots that are tried beside the last one
_FIRST_SNAPSHOT = 3  # times the usual trials, since it has no neighbour to start from


def default_trials(opf: Opf, snapshots: int) -> float:
    """Trial LPs for an OPF, in a run of so many independent ones without a time limit."""
    alone = min(max(4000 * (1500 / max(opf.size, 1)) ** 0.5, 300), 4000)
    return float(max(alone / snapshots**0.7, 100))


def sweep(
    problems: list[Problem],
    budget: Budget,
    trials: float,
    method: Improver = improve,
    each_alone: bool = True,
) -> None:
    """Improve problems that have an operating point, with `trials` each if there is no deadline."""
    if not problems:
        return
    for problem in problems:
        relax(problem, budget.part(1 / len(problems)))
    hints: list[list[Schedule]] = [[] for _ in problems]
    grid = problems[0].opf.grid
    if grid.contingencies and len(problems) > 1:  # where work is scarce, neighbours start better
        each_alone &= budget.seconds > _SECONDS_ALONE * len(problems) and (
            budget.timed or trials > _TRIALS_ALONE
        )
    if (
        each_alone
        and grid.can_switch
        and problems[0].opf.has_directed_devices
        and problems[0].options.topology_method != "milp"
    ):
        _each_alone(problems, budget, trials, method, hints)
        trials /= 2

    seen: Counter[Schedule] = Counter()
    for number, problem in enumerate(problems):
        is_first = number == 0 and len(problems) > 1
        weight = _FIRST_SNAPSHOT if is_first else 1
        share = budget.part(
            weight / (weight + len(problems) - number - 1) * (0.9 if len(problems) > 1 else 1)
        )
        if number and grid.contingencies and not problem.proven and budget.seconds > 0:
            last = problems[number - 1].point
            if last.is_directed or any(last.playbooks):  # more than a hint can carry
                take_over(problem, last)
        earlier = [problems[number - 1].point.schedule] if number else []
        earlier += [schedule for schedule, _ in seen.most_common(_FAVOURITES)]
        method(
            problem, share.with_trials(weight * trials), [*dict.fromkeys(hints[number] + earlier)]
        )
        seen[problem.point.schedule] += 1
    for later, problem in zip(problems[:0:-1], problems[-2::-1], strict=True):
        if (
            budget.seconds > 0
            and later.point.schedule != problem.point.schedule
            and not problem.proven
            and (lp := problem.warm())
        ):
            LocalSearch(problem, lp).consider(later.point.schedule)
            problem.adopt(lp)


def take_over(problem: Problem, point: Point) -> None:
    """Offer another snapshot's decisions, where they can be made in this one."""
    opf, decisions = problem.opf, point.decisions(problem.opf)
    applies = set(opf.grid.outages_in(0).tolist()) if opf.is_secure else set()
    if opf.grid.allows(point.schedule) and all(map(applies.issuperset, decisions.playbooks)):
        held = opf.with_integers_at(problem.point.values)
        problem.offer(dispatch(held, decisions, problem.options))


def _each_alone(
    problems: list[Problem],
    budget: Budget,
    trials: float,
    method: Improver,
    hints: list[list[Schedule]],
) -> None:
    """Solve for devices alone and topology alone, so that both cost no more than either."""
    found = []
    for restrict, share in ((_without_any_switching, 0.1), (Opf.without_devices, 0.5)):
        alone = [problem.restricted_to(restrict(problem.opf)) for problem in problems]
        # Where the baseline is infeasible, the start may use either technology.
        for problem in alone:
            point = problem.point
            if not problem.opf.devices and point.settings:
                problem.best = dispatch(problem.opf, Decisions(point.schedule), problem.options)
            elif (
                point.schedule != problem.start or any(point.playbooks)
            ) and not problem.opf.grid.can_switch:
                problem.best = None
        sweep([problem for problem in alone if problem.best], budget.part(share), trials, method)
        found.append([problem.best for problem in alone])
        for problem, part in zip(problems, alone, strict=True):
            problem.was_searched |= part.was_searched and part.opf.grid.can_switch
    for problem, own_hints, with_devices, with_topology in zip(
        problems, hints, *found, strict=True
    ):
        problem.offer(with_devices)
        problem.unswitched_cost = with_devices.cost if with_devices else problem.unswitched_cost
        if with_topology and not problem.offer(with_topology):
            own_hints.append(with_topology.schedule)


def smooth_between(
    rules: Rules,
    schedule: Schedule,
    problem_at: Callable[[int], Problem],
    joints: Collection[int] | None = None,
) -> None:
    """Let independent snapshots share a topology where that costs nothing."""

    def adopt(span: range, topology: Topology) -> bool:
        moved = []
        for problem in map(problem_at, span):
            lp = problem.warm() if problem.best else None
            if lp is None or not take_if_free(lp, (topology,), lp.cost + noise(lp.cost)):
                return False
            moved.append((problem, lp))
        for problem, lp in moved:
            replace_best(problem, lp)
        return True

    smooth(rules, schedule, adopt, joints)


def prune_all(problems: list[Problem]) -> None:
    for problem in problems:
        prune(problem)
    if len(problems) > 1:
        schedule = tuple(
            (problem.best.schedule if problem.best else problem.start)[0] for problem in problems
        )
        smooth_between(problems[0].opf.grid.rules, schedule, problems.__getitem__)


def _without_any_switching(opf: Opf) -> Opf:
    grid = opf.grid.without_switching()
    nowhere = np.zeros(len(grid.sites), dtype=bool)
    return replace(
        opf,
        grid=replace(grid, contingencies=grid.contingencies and grid.security.with_sites(nowhere)),
    )
