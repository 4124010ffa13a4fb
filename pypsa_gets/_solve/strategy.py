"""Which methods a problem gets, and in what order."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from pypsa_gets._grid.topology.actions import Schedule
from pypsa_gets._model.opf import Opf
from pypsa_gets._solve.bounds.enumeration import enumerate_topologies, trials_to_enumerate
from pypsa_gets._solve.bounds.milp import count_binaries, solve_milp
from pypsa_gets._solve.bounds.relaxation import relax, relax_with_copies
from pypsa_gets._solve.devices.sign_flips import flip_signs
from pypsa_gets._solve.devices.tuning import tune
from pypsa_gets._solve.dispatch.cheapest import dispatch
from pypsa_gets._solve.hourly import each_hour
from pypsa_gets._solve.point import Decisions, noise
from pypsa_gets._solve.problem import Method, Problem
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.search.pruning import prune
from pypsa_gets._solve.search.rounds import search
from pypsa_gets._solve.search.team import team_for
from pypsa_gets._solve.settings import SETTINGS


def default_trials(opf: Opf, run_length: int) -> float:
    """For an OPF without a time limit, in a run of so many snapshots."""
    size = max(opf.grid.branch_count / SETTINGS.trials_at_branches, 1)
    return opf.snapshots * max(SETTINGS.trials / size**0.5 / run_length**0.7, SETTINGS.least_trials)


def improve(problem: Problem, budget: Budget, hints: Sequence[Schedule] = ()) -> None:
    """Lower the cost and raise the bound of a problem that has an operating point.

    A budget with no end gets the default trials.
    """
    opf, grid = problem.opf, problem.opf.grid
    if budget.size == math.inf:
        budget = budget.with_trials(default_trials(opf, opf.snapshots))
    allowance = budget.trials
    is_discrete = opf.has_directed_devices or grid.can_ever_switch or opf.program.integer.any()
    if opf.has_decisions and not (is_discrete or budget.stop.requested):
        _start_devices(problem, budget)  # a linear program, which is its own bound
        if problem.proven:
            return
    relax(problem, budget)
    if problem.proven or budget.stop.requested or not opf.has_decisions:
        return
    prover = _prover(problem, budget)
    if opf.devices or opf.has_remedies:
        _start_devices(problem, budget.part(0.15 if grid.can_ever_switch else 0.7))
    if grid.can_ever_switch and problem.options.topology_method != "milp" and not problem.proven:
        if opf.is_secure and budget.size > SETTINGS.seconds_for_copies * opf.snapshots:
            each_hour(problem, relax_with_copies, budget.part(0.15))
        _search_and_prove(problem, budget, hints, prover)
        _search_further(problem, budget, allowance)
    elif prover:
        each_hour(problem, prover, budget)
    if opf.program.integer.any() and problem.options.topology_method != "milp":
        _recommit(problem, budget)


def _search_and_prove(
    problem: Problem, budget: Budget, hints: Sequence[Schedule], prover: Method | None
) -> None:
    """A proof needs a good point first. Spare cores search from other seeds, or prove."""
    opf, trials = problem.opf, budget.trials
    # An enumeration uses every core, and would gain nothing from a second start.
    proving = None if prover is enumerate_topologies else prover
    if prover:  # small problems end here, with no process started
        _search(problem, budget.part(min(0.1, opf.snapshots / max(budget.size, 1))), hints)
        each_hour(problem, prover, budget.part(0.2 if proving else 0.95).with_trials(trials))
    if problem.proven:
        return
    # Helpers need a deadline, since the answer would else hang on their number.
    is_helped = opf.snapshots == 1 and SETTINGS.seconds_for_helpers <= budget.seconds < math.inf
    with team_for(problem, is_helped) as team:
        if proving and team.idle:
            team.start(proving, budget.seconds)
            proving = None
        share = 0.4 if proving or opf.program.integer.any() else 1.0
        searching = budget.part(share).with_trials(trials)
        for legs in range(SETTINGS.legs if team.idle else 1, 0, -1):
            leg = searching.part(1 / legs)
            while team.idle:
                team.start(_search, leg.seconds)
            leg.until = team.has_proof
            _search(problem, leg, hints)
            team.collect()
            problem.options = replace(problem.options, seed=problem.options.seed + (legs > 1))
            if problem.proven:
                return
        if proving:
            each_hour(problem, proving, budget)
        while not (problem.proven or budget.spent) and team.is_busy:
            team.collect()


def _search_further(problem: Problem, budget: Budget, allowance: float) -> None:
    """Under outages or a limit on actions a wide gap says little, since the bound is loose."""
    opf, trials = problem.opf, default_trials(problem.opf, 1)
    is_tight = not opf.is_secure and opf.grid.rules.max_actions is None
    is_alone = opf.snapshots == 1 and allowance >= trials
    if not (is_tight and is_alone) or problem.options.topology_method != "auto":
        return
    for _ in range(
        SETTINGS.further_searches * (opf.grid.branch_count <= 2 * SETTINGS.trials_at_branches)
    ):
        is_wide = SETTINGS.wide_gap * abs(problem.cost) < problem.cost - problem.bound < math.inf
        if is_wide and budget.seconds > 0:
            problem.options = replace(problem.options, seed=problem.options.seed + 1)
            _search(problem, budget.with_trials(trials))


def _search(problem: Problem, budget: Budget, hints: Sequence[Schedule] = ()) -> None:
    """The kernel holds ties and VID settings, so it takes turns with the LP that frees them."""
    opf = problem.opf
    if opf.has_directed_devices and opf.grid.can_switch and not problem.was_searched:
        # From idle devices first, so that both together cost no more than topology alone.
        alone = replace(problem, opf=opf.without_devices(), best=None, steps=[], watcher=None)
        if alone.dispatch(Decisions(problem.start)):
            _search(alone, budget.part(0.45).with_trials(budget.trials), hints)
            alone.opf = opf
            each_hour(alone, set_devices, budget.part(0.2))
            problem.offer(alone.point)
            hints = [*hints, alone.point.schedule]
    is_tied = not opf.has_independent_hours
    rounds = 4 if is_tied else 2 if opf.has_directed_devices else 1
    for number in range(rounds):
        if problem.proven or (number and budget.spent):
            break
        share = budget.part(1 / (rounds - number))
        search(problem, share.part(0.7 if rounds > 1 else 1), hints, is_tied and number % 2 == 1)
        if opf.has_directed_devices:
            each_hour(problem, set_devices, share, is_needed=opf.has_directions)
    if rounds > 1 and opf.size <= SETTINGS.largest_whole and not opf.grid.rules.couple_snapshots:
        prune(problem, budget)


def _start_devices(problem: Problem, budget: Budget) -> None:
    """The devices and curative controls alone, before any switching."""
    opf, schedule = problem.opf, problem.point.schedule
    if opf.has_remedies or not all(device.needs_direction for device in opf.devices):
        held = opf if not opf.grid.can_ever_switch else opf.with_integers_at(problem.point.values)
        point = dispatch(held, problem.point.held_decisions(opf), problem.options, budget)
        problem.offer(point)
        if point and not (opf.has_directed_devices or opf.grid.can_ever_switch):
            problem.prove(point.bound)  # it is a linear program
    if opf.has_directed_devices:
        each_hour(problem, partial(set_devices, from_relaxation=not opf.grid.can_switch), budget)
    if schedule == problem.start and not any(
        r.moves for p in problem.point.playbooks for r in p.values()
    ):
        problem.unswitched_cost = min(problem.unswitched_cost, problem.cost)
    problem.log("Set the devices")


def set_devices(problem: Problem, budget: Budget, from_relaxation: bool = False) -> None:
    opf, best = problem.opf, problem.point
    if opf.is_secure:
        tune(problem, budget)
        return
    starts = [best.decisions(opf).direction if best.is_directed else None]
    for direction in starts + [problem.relaxed_direction] * from_relaxation:
        floor, start = problem.bound + noise(best.cost), Decisions(best.schedule, direction)
        point = flip_signs(opf, problem.options, best, start, floor)
        if point and not problem.offer(point) and point.cost <= problem.cost + noise(point.cost):
            problem.best = point if best.is_directed else problem.best  # its prices see the devices
        if problem.proven:
            return


def _recommit(problem: Problem, budget: Budget) -> None:
    """The search holds PyPSA's own integers. Choose them again for the new decisions."""
    opf = problem.opf
    if problem.proven or budget.seconds <= 0:
        return
    # A topology may pay only under another commitment, which a search without integers can see.
    options = replace(problem.options, topology_method="search")
    free = Problem(replace(opf, program=opf.program.relaxed()), options, problem.best)
    free.dispatch(problem.point.held_decisions(opf))
    improve(free, budget.part(0.3).with_trials(default_trials(opf, opf.snapshots) / 4))
    for point in (problem.point, free.point):
        if budget.seconds > 0:
            problem.dispatch(point.decisions(opf), budget.part(0.3))
    if opf.has_directed_devices:
        each_hour(problem, set_devices, budget)


def _prover(problem: Problem, budget: Budget) -> Method | None:
    """The method that may close the gap of each hour within the budget, if there is one."""
    opf, method = problem.opf, problem.options.topology_method
    if method == "milp":
        return _solve_milp
    hours = opf.snapshots if opf.is_separable else 1
    seconds, binaries = budget.size / hours, count_binaries(opf) / hours
    # Many actions at few sites are many topologies, but a small MILP.
    is_small = binaries <= SETTINGS.binaries_in_a_second
    most = SETTINGS.enumerated_in_a_second * (min(seconds, 0.3) if is_small else seconds)
    if trials_to_enumerate(opf) <= most:
        return enumerate_topologies
    strength = 1 if problem.options.solver.name == "highs" else 10
    reach = SETTINGS.binaries_in_a_second * min(strength * seconds**0.5, seconds / 4)
    if not opf.grid.can_ever_switch:  # nothing else could use a deadline, and sign flips are quick
        reach = (
            math.inf if budget.timed and not opf.is_secure else min(reach, SETTINGS.few_directions)
        )
    if method != "auto" or binaries > reach:
        return None
    return partial(_solve_milp, nodes=max(int(3e8 / max(binaries, 1) ** 3), 20))


def _solve_milp(problem: Problem, budget: Budget, nodes: int | None = None) -> None:
    if not problem.proven and budget.seconds > 0.05:
        before = problem.best
        solve_milp(problem, budget, nodes and budget.nodes(nodes))
        if problem.best is not before:
            prune(problem)
        problem.log("Solved the MILP")
