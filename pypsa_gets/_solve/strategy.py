"""Which methods a problem gets, and in what order."""

import math
from collections.abc import Sequence
from dataclasses import replace

from pypsa_gets._grid.topology.actions import Schedule
from pypsa_gets._solve.bounds.branch_and_bound import branch_and_bound, site_sets
from pypsa_gets._solve.bounds.milp import count_binaries, solve_milp
from pypsa_gets._solve.bounds.relaxation import relax, relax_with_copies
from pypsa_gets._solve.dispatch.sign_flips import flip_signs, settle
from pypsa_gets._solve.dispatch.switched import dispatch
from pypsa_gets._solve.dispatch.tuning import tune
from pypsa_gets._solve.point import Decisions
from pypsa_gets._solve.problem import Problem
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.search.large_neighbourhood import LargeNeighbourhoodSearch
from pypsa_gets._solve.search.local import LocalSearch
from pypsa_gets._solve.search.team import Method, team_for

_TRIALS_FOR_COPIES, _SECONDS_FOR_COPIES = 500, 2.0  # what a problem must be allowed for that bound
_FEW_DIRECTIONS = 60  # binaries; beyond, the MILP takes many times as long as the sign flips
_SETS_PER_SECOND = 1e5  # ways to place the actions that branch and bound settles
_BINARIES_IN_A_SECOND = 50  # what HiGHS may bound usefully; it grows with the root of the time
_STALE_ROUNDS = 10  # of the search, before neighbourhoods are solved exactly
_LEAST_MILP_SECONDS = 0.05
_LEAST_TEAM_SECONDS = 3.0  # a process takes about one to start
_SETS_PER_TRIAL = 4  # ways to place the actions that branch and bound settles with one LP
_TRIALS_TO_PERSIST = 2000  # what a problem must be allowed before it may take more
_MOST_FURTHER_ROUNDS, _NEIGHBOURHOODS_A_ROUND = 10, 3
_WIDE_GAP, _WORTH_A_ROUND = 0.02, 0.02  # of the cost, and of the gap
_TRIALS_PER_BINARY = 12  # what a run must be allowed before a MILP is worth starting


def improve(problem: Problem, budget: Budget, hints: Sequence[Schedule] = ()) -> None:
    """Lower the cost and raise the bound of a problem that has an operating point."""
    opf, method = problem.opf, problem.options.topology_method
    grid, allowance = opf.grid, budget.trials
    relax(problem, budget)
    if problem.proven or budget.stop.requested or not opf.has_decisions:
        return
    if opf.devices or opf.has_remedies:
        _set_devices(problem, budget.part(0.15 if grid.can_ever_switch else 0.7))
        point = problem.point
        if point.schedule == problem.start and not any(
            r.moves for p in point.playbooks for r in p.values()
        ):
            problem.unswitched_cost = min(problem.unswitched_cost, problem.cost)
    if method == "milp":
        _solve_exactly(problem, budget)
        return
    has_integers = bool(opf.program.integer.any())
    is_tuned = opf.is_secure and opf.has_directed_devices
    if problem.is_opening:
        method = "search"
    elif opf.is_secure and allowance >= _TRIALS_FOR_COPIES and budget.seconds > _SECONDS_FOR_COPIES:
        relax_with_copies(problem, budget.part(0.15))
    searching = budget.part(0.4) if has_integers else budget
    # The search holds tuned devices, so the two take turns.
    for share in (0.45, 0.8) if is_tuned else (1.0,):
        if grid.can_ever_switch and not problem.proven:
            _search(problem, searching.part(share) if is_tuned else searching, hints)
            problem.log("Searched")
            if is_tuned:
                tune(problem, searching.part(0.3 if share < 0.5 else 1.0))
    _recommit(problem, budget)
    binaries = count_binaries(opf)
    is_small = binaries * _TRIALS_PER_BINARY <= allowance and (
        grid.can_ever_switch or binaries <= _FEW_DIRECTIONS
    )
    if method == "auto" and budget.timed and (not opf.is_secure or _prover(problem, budget)):
        _solve_exactly(problem, budget)
    elif method == "auto" and is_small and not budget.timed:
        _solve_exactly(problem, budget, nodes=max(int(3e8 / max(binaries, 1) ** 3), 20))
    if method == "auto" and not budget.timed and allowance >= _TRIALS_TO_PERSIST:
        _persist(problem, budget, allowance)


def _persist(problem: Problem, budget: Budget, trials: float) -> None:
    """Go on while the gap is wide and recent rounds have narrowed it.

    Where actions are limited or outages count, a wide gap says little, since the bound is loose.
    """
    opf, idle = problem.opf, 0
    if opf.is_secure or opf.grid.rules.max_actions is not None or not opf.grid.can_switch:
        return
    lines_only, neighbourhoods = not opf.grid.may_split.any(), LargeNeighbourhoodSearch(problem)
    for number in range(1, _MOST_FURTHER_ROUNDS + 1):
        cost, gap = problem.cost, problem.cost - problem.bound
        if problem.proven or idle > 2 * lines_only or not _WIDE_GAP * abs(cost) < gap < math.inf:
            break
        for _ in range(_NEIGHBOURHOODS_A_ROUND * lines_only):
            if not budget.stop.requested:
                neighbourhoods.improve(budget)
        if lp := problem.warm():
            search = LocalSearch(problem, lp, problem.options.seed + number)
            search.run(budget.with_trials(trials))
            search.conclude()
        idle = 0 if cost - problem.cost > _WORTH_A_ROUND * gap else idle + 1
    problem.log("Searched further")


def _solve_exactly(problem: Problem, budget: Budget, nodes: int | None = None) -> None:
    if not problem.proven and budget.seconds > _LEAST_MILP_SECONDS:
        solve_milp(problem, budget, nodes)
        problem.log("Solved the MILP")


def _set_devices(problem: Problem, budget: Budget) -> None:
    """Sign flips from the best point, and from the flows of the relaxation."""
    if not (lp := problem.warm()):
        return
    flip_signs(lp)
    problem.adopt(lp)
    if problem.opf.is_secure:
        if problem.opf.has_directed_devices:
            tune(problem, budget)
        elif not problem.opf.grid.can_ever_switch:  # the rest is linear
            point = dispatch(problem.opf, Decisions(problem.start), problem.options, budget)
            problem.offer(point)
            problem.prove(point.bound if point else -math.inf)
    elif not (problem.proven or problem.opf.grid.can_switch) and settle(
        lp, lp.schedule, problem.relaxed_direction
    ):
        problem.adopt(lp)
    problem.log("Set the devices")


def _recommit(problem: Problem, budget: Budget) -> None:
    """The warm LP holds PyPSA's own integers. Choose them again for the new decisions."""
    opf = problem.opf
    if not opf.program.integer.any() or problem.proven or budget.seconds <= 0:
        return
    # A topology may pay only under another commitment, which a search without integers can see.
    free = Problem(
        replace(opf, program=opf.program.relaxed()),
        replace(problem.options, topology_method="search"),
        problem.best,
    )
    free.dispatch(replace(problem.point.decisions(opf), direction=None))
    improve(free, budget.part(0.3) if budget.timed else budget.with_trials(300))
    for point in (problem.point, free.point):
        if budget.seconds > 0:
            problem.dispatch(point.decisions(opf), budget.part(0.3))
    if opf.devices:
        _set_devices(problem, budget)


def _search(problem: Problem, budget: Budget, hints: Sequence[Schedule] = ()) -> None:
    if not (lp := problem.warm()):
        return
    search = LocalSearch(problem, lp, problem.options.seed)
    for hint in hints:
        search.consider(hint)
    patience = (10 + count_binaries(problem.opf) // 2) * (
        1 + 3 * problem.opf.grid.rules.couple_snapshots
    )
    if budget.timed:
        _race(search, budget, patience)
        return
    branches = site_sets(problem.opf) <= _SETS_PER_TRIAL * budget.trials
    search.run(budget.part(0.3 if branches else 1.0), 3 if branches else patience)
    search.conclude()
    if branches and not problem.proven:
        branch_and_bound(problem, budget)


def _race(search: LocalSearch, budget: Budget, patience: int) -> None:
    """Search until the deadline, and beside or between that, try to prove."""
    problem = search.problem
    prover = _prover(problem, budget)
    if prover:  # small problems end here, with no process started
        search.run(_opening(budget, 0.1), patience=min(patience, 10))
        search.conclude()
        prover(problem, _opening(budget, 0.1))
    else:
        search.run(_opening(budget, 0.05), patience=2)
    search.conclude()
    if problem.proven:
        return
    alone = problem.options.threads == 1 or budget.seconds < _LEAST_TEAM_SECONDS
    turn = max(budget.seconds / 6, _LEAST_TEAM_SECONDS / 2)
    neighbourhoods = LargeNeighbourhoodSearch(problem)

    def is_stalled() -> bool:
        is_allowed = (
            problem.options.topology_method == "auto"
            and budget.seconds > 1.0
            and not problem.opf.is_secure
        )
        return is_allowed and search.stale >= _STALE_ROUNDS and neighbourhoods.is_due

    with team_for(problem, helped=not alone) as team:
        if prover and team.idle:
            team.start(prover, budget.seconds - 0.3)
        elif prover:
            search.run(budget.part(0.7), patience)
            search.conclude()
            prover(problem, budget)
        while not (budget.spent or problem.proven):
            while team.idle and budget.seconds > 1.0:
                team.start(_search_only, min(turn, budget.seconds - 0.3))
            search.run(budget, until=lambda: team.has_news() or is_stalled())
            search.conclude(stay=True)
            if team.collect() or (is_stalled() and neighbourhoods.improve(budget)):
                search.consider(problem.point.schedule)


def _opening(budget: Budget, share: float) -> Budget:
    return budget.part(min(share, 1.0 / max(budget.seconds, 1.0)))


def _search_only(problem: Problem, budget: Budget) -> None:
    if lp := problem.warm():
        search = LocalSearch(problem, lp, problem.options.seed)
        search.run(budget)
        search.conclude()


def _prover(problem: Problem, budget: Budget) -> Method | None:
    """The method that may close the gap in the time left, if there is one."""
    if problem.is_opening:
        return None
    if site_sets(problem.opf) <= budget.seconds * _SETS_PER_SECOND:
        return branch_and_bound
    strength = 1 if problem.options.solver.name == "highs" else 10
    reach = strength * _BINARIES_IN_A_SECOND * budget.seconds**0.5
    is_within_reach = count_binaries(problem.opf) <= reach
    return _solve_exactly if problem.options.topology_method == "auto" and is_within_reach else None
