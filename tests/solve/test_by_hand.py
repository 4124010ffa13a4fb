"""Limits after outages, bounds and accounts, on two towns whose figures fit on an envelope.

Each MW that crosses to the town saves 40 an hour, so a case is told by the MW that cross.
"""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from grids import random_grid, two_towns
from oracles.internals import opf_of, untouched_problem

import pypsa_gets as gets
from pypsa_gets._grid.outages.contingencies import LONG, SHORT
from pypsa_gets._grid.topology.actions import UNTOUCHED
from pypsa_gets._solve.bounds import relaxation
from pypsa_gets._solve.bounds.enumeration import enumerate_topologies
from pypsa_gets._solve.gate.confirm import verified_cost
from pypsa_gets._solve.kernel import solver as kernel_solver
from pypsa_gets._solve.kernel.compiled.state import FAILED
from pypsa_gets._solve.kernel.solver import HourSolver
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.search.candidates import Ranking


def cost_of(crossing, load=400):
    return 10 * crossing + 50 * (load - crossing)


# Each of these declares outages, and returns an hour's least cost and that of the transport model.


def emergency_rating(n):
    """Two lines are left, with 120 MW each."""
    gets.add_contingencies(n)
    gets.set_emergency_ratings(n, 1.2)
    return cost_of(240), cost_of(240)


def one_of_two_circuits(n):
    """The other takes a fifth of the power, and may carry 50 MW. Lines 2 and 3 could carry 240."""
    n.lines.loc["1", "num_parallel"] = 2.0
    gets.add_contingencies(n, ["1"])
    gets.set_emergency_ratings(n, {"2": 1.2, "3": 1.2})
    return cost_of(250), cost_of(290)


def a_circuit_and_a_line(n):
    """The other circuit takes a third of the power, and may carry 50 MW. Line 3 could carry 120."""
    n.lines.loc["1", "num_parallel"] = 2.0
    gets.add_contingencies(n, groups={"tower": [("Line", "1"), ("Line", "2")]})
    gets.set_emergency_ratings(n, {"3": 1.2})
    return cost_of(150), cost_of(170)


def lost_generator(n):
    """The cheap unit takes 3/4 of what is lost: 240 + 3/4 × 160 = 360. No cut sees that."""
    n.add("Generator", "reserve", bus="b", p_nom=300.0, marginal_cost=200.0)
    gets.add_contingencies(n, generators=["dear"])
    gets.set_emergency_ratings(n, 1.2)
    return cost_of(240), cost_of(300)


def paid_overloads(n):
    """Each of the three lines is 50 MW over its limit after some outage."""
    gets.add_contingencies(n)
    gets.set_emergency_ratings(n, overload_cost=5)
    return (cost_of(300) + 3 * 50 * 5,) * 2


def extendable_lines(n):
    """Any two carry all 400 MW, so each gets 160. Their price is for both hours."""
    n.lines[["s_nom", "s_nom_extendable", "capital_cost"]] = 0.0, True, 20.0
    gets.add_contingencies(n)
    gets.set_emergency_ratings(n, 1.25)
    return (cost_of(400) + 3 * 160 * 20 / 2,) * 2


def short_term_rating(n):
    """Redispatch could take 100 MW off, but until then two lines carry 130 MW each."""
    gets.add_contingencies(n)
    gets.set_emergency_ratings(n, 1.0, 1.3)
    gets.allow_curative(n, 0, redispatch={"cheap": 100, "dear": 100})
    return cost_of(260), cost_of(260)


def little_redispatch(n):
    """It takes 30 MW off two lines of 100 MW. The cuts know only the short-term rating."""
    short_term_rating(n)
    gets.allow_curative(n, 0, redispatch={"cheap": 30, "dear": 30})
    return cost_of(230), cost_of(260)


@pytest.fixture(
    scope="module",
    params=[
        emergency_rating,
        one_of_two_circuits,
        a_circuit_and_a_line,
        lost_generator,
        paid_overloads,
        extendable_lines,
        short_term_rating,
        little_redispatch,
    ],
)
def secured(request):
    """With every line closed, in one snapshot that counts for two hours."""
    n = two_towns()
    n.snapshot_weightings.loc[:] = 2.0
    gets.add_line_switching(n)
    cost, bound = request.param(n)
    stage = SHORT if request.param is short_term_rating else LONG  # whose limits bind
    return untouched_problem(n), 2 * cost, 2 * bound, stage


def test_the_secure_cost(secured):
    problem, cost, _, _ = secured
    assert problem.cost == pytest.approx(cost)
    assert verified_cost(problem.opf, problem.point) == pytest.approx(cost)


def test_the_bound_under_outages(secured):
    problem, _, bound, _ = secured
    relaxation.relax(fresh := replace(problem, steps=[]), Budget())
    assert fresh.bound == pytest.approx(bound)


def test_the_gate_sees_limits_that_are_a_percent_lower(secured):
    problem, _, _, stage = secured
    grid = problem.opf.grid
    lower = replace(grid.security, limits=grid.security.limits.copy())
    lower.limits[:, stage] *= 0.99
    opf = replace(problem.opf, grid=replace(grid, contingencies=lower))
    with pytest.raises(gets.SolverError, match="overloads"):
        verified_cost(opf, problem.point)


def weak_third_line(*loads):
    """Closed, the lines carry 10, 5 and 20 MW. With the third open, they carry 100 and 50."""
    n = two_towns(len(loads))
    n.lines["x"], n.lines["s_nom"] = [10.0, 20.0, 5.0], [100.0, 100.0, 20.0]
    n.loads_t.p_set = pd.DataFrame({"town": loads}, n.snapshots, dtype=float)
    gets.add_line_switching(n, ["3"])
    return n


@pytest.mark.parametrize(
    ("max_angle", "first"), [(60, 100), (0.5, 10 + math.radians(0.5) * 220**2 / 10)]
)
def test_the_relaxation_frees_no_more_than_a_breaker_can(max_angle, first, monkeypatch):
    """The third line carries its 20 MW, and the second still half of what the `first` does."""
    n = weak_third_line(400, 60)
    n.snapshot_weightings["objective"] = [3.0, 5.0]
    gets.set_switching_limits(n, max_angle=max_angle)
    problem, hours = untouched_problem(n), [3 * cost_of(1.5 * first + 20), 5 * cost_of(60, 60)]
    for largest in (10_000, 0):  # both hours at once, and one by one
        monkeypatch.setattr(relaxation, "_LARGEST_LP", largest)
        relaxation.relax(fresh := replace(problem, steps=[]), Budget())
        assert fresh.bound == pytest.approx(sum(hours))
        assert fresh.hourly_bounds == pytest.approx(hours)


def test_an_enumeration_proves_nothing_past_a_trial_that_failed(monkeypatch):
    problem = untouched_problem(weak_third_line(400))
    enumerate_topologies(sound := replace(problem, steps=[]), Budget())
    assert (sound.cost, sound.bound) == pytest.approx((cost_of(150),) * 2)
    solve = kernel_solver.solve
    monkeypatch.setattr(
        kernel_solver, "solve", lambda k, cutoff: FAILED if k.updates.depth else solve(k, cutoff)
    )
    enumerate_topologies(problem, Budget())
    assert (problem.cost, problem.bound) == (pytest.approx(cost_of(35)), -math.inf)


def test_a_substation_that_starts_split_may_leave_a_line_alone_in_one_action():
    """Joining it and opening that line would be two. The next best split lets 100 MW cross."""
    n = weak_third_line(400)
    gets.set_starting_topology(n, splits={"a": [("Line", "2")]})
    gets.set_switching_limits(n, max_actions=1)
    problem = untouched_problem(n)
    enumerate_topologies(problem, Budget())
    assert (problem.cost, problem.bound) == pytest.approx((cost_of(150),) * 2)


@pytest.mark.parametrize("seed", [0, 2])
def test_under_outages_no_action_costs_less_than_its_bound(seed):
    n = random_grid(seed, buses=6, extra=7, quadratic=seed > 0)
    n.lines.loc[["al0", "al3"], "num_parallel"] = 2.0
    gets.add_line_switching(n)
    gets.add_busbar_splitting(n)
    gets.add_contingencies(n)
    solver = HourSolver(opf_of(n))
    solver.load(0)
    solver.move_to(UNTOUCHED)
    ranking = Ranking(solver, np.random.default_rng(0))
    bounds = ranking.bounds(every := np.arange(len(ranking.listing.sites)))
    costs = np.array([solver.attempt(frozenset([ranking.listing.action(k)])) for k in every])
    assert (bounds <= costs + 1e-3).all()
    assert np.isclose(bounds, costs, rtol=0.02).any()


def test_the_account_weighs_each_hour_and_pays_for_switching_once():
    """Opening the third line sheds 250 and 50 MW in place of 365 and 165."""
    n = weak_third_line(400, 200)
    n.remove("Generator", "dear")
    n.snapshot_weightings["objective"], n.snapshot_weightings["generators"] = [3, 5], [2, 7]
    gets.add_load_shedding(n, 1000)
    gets.set_starting_topology(n)
    gets.set_switching_limits(n, switching_cost=70)
    result = gets.optimize(n, workers=1)
    shed, untouched = 1000 * (3 * 250 + 5 * 50), 1000 * (3 * 365 + 5 * 165)
    assert result.load_shed == pytest.approx(2 * 250 + 7 * 50)
    assert result.shedding_cost == pytest.approx(shed)
    assert result.objective == pytest.approx(shed + 8 * 1500 + 70, abs=1e-3)
    assert result.baseline == pytest.approx(untouched + 8 * 350, abs=1e-3)
    assert result.saving_from_shedding == pytest.approx(untouched - shed)
    assert result.costs.objective.tolist() == pytest.approx([3 * 251_500, 5 * 51_500])
