"""The proof by trying every topology, and the helper processes, against brute force."""

import math
from itertools import combinations, product

import numpy as np
import pytest
from grids import assert_valid, random_grid
from oracles.cases import branches_of, random_freedoms, some
from oracles.checks import declare
from oracles.intact import Freedoms, Oracle
from oracles.internals import opf_of, untouched_problem

import pypsa_gets as gets
from pypsa_gets._grid.topology.catalogue import states
from pypsa_gets._solve.bounds import enumeration
from pypsa_gets._solve.bounds.enumeration import enumerate_topologies
from pypsa_gets._solve.kernel.solver import HourSolver
from pypsa_gets._solve.runtime.budget import Budget, Stop
from pypsa_gets._solve.runtime.workers import Workers
from pypsa_gets._solve.search.team import team_for


@pytest.mark.parametrize(
    "seed", [1, 4, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(5, 13))]
)
def test_trying_every_topology_proves_the_optimum(seed):
    rng = np.random.default_rng(seed)
    n = random_grid(seed, 4, 2, shifter=seed % 3 == 0, quadratic=seed % 5 == 0)
    freedoms = random_freedoms(n, rng, 2, 1, 0, max_actions=1 + seed % 3)
    oracle = Oracle(n, freedoms)
    if seed % 4 == 0:
        freedoms.start = some(rng, list(oracle.topologies(0)), 1)[0]
    declare(n, freedoms)
    problem = untouched_problem(n)
    enumerate_topologies(problem, Budget())
    assert (problem.cost, problem.bound) == pytest.approx((oracle.optimum(),) * 2, rel=1e-5)


@pytest.mark.parametrize("shares", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_the_shares_of_all_pairs_find_the_best_under_outages(pglib, shares, monkeypatch):
    n = gets.read_matpower(pglib("case118_ieee__api"))
    gets.add_load_shedding(n, 2000)
    gets.add_contingencies(n)
    gets.add_line_switching(n, n.lines.index[::3])
    gets.add_busbar_splitting(n, ["30", "65"])
    gets.set_switching_limits(n, max_actions=2)
    opf = opf_of(n)
    sites = np.flatnonzero(opf.grid.controllable).tolist()
    choices = [list(states(opf.grid, site)) for site in sites]
    every = {a | b for one, other in combinations(choices, 2) for a, b in product(one, other)}
    solver = HourSolver(opf)
    solver.load(0)
    solver.move_to(frozenset())
    costs = {topology: solver.attempt(topology) for topology in every}
    least = min(costs.values())
    assert least < min(cost for topology, cost in costs.items() if len(topology) < 2) - 1
    monkeypatch.setattr(enumeration, "_LARGEST_TABLE", 1000)
    found = [
        enumeration._enumerate(opf, frozenset(), solver.cost, 1e-6, shares, share, Budget())
        for share in range(shares)
    ]
    assert min(costs[topology] for topology, _ in found) == pytest.approx(least)
    assert min(bound for _, bound in found) == pytest.approx(least)


@pytest.mark.slow
def test_processes_share_a_proof(monkeypatch):
    monkeypatch.setattr(enumeration, "trials_to_enumerate", lambda _: 1e6)
    problem, optimum = one_action()
    problem.workers = Workers(2)
    enumerate_topologies(problem, Budget.lasting(600, Stop()))
    assert (problem.cost, problem.bound) == pytest.approx((optimum, optimum), rel=1e-5)


def one_action():
    n = random_grid(1)
    freedoms = Freedoms(branches_of(n), ["a0", "a2"], limits={"max_actions": 1})
    optimum = Oracle(n, freedoms).optimum()
    declare(n, freedoms)
    return untouched_problem(n), optimum


def test_an_enumeration_that_is_cut_short_proves_nothing():
    problem, optimum = one_action()
    enumerate_topologies(problem, Budget(trials=2))
    assert problem.cost > optimum + 1
    assert problem.bound == -math.inf


def test_a_helper_process_hands_back_its_point_and_bound():
    problem, optimum = one_action()
    with team_for(problem, helped=True) as team:
        team.start(enumerate_topologies, 600)
        assert team.collect(600)
    assert (problem.cost, problem.bound) == pytest.approx((optimum, optimum), rel=1e-5)


def test_one_action_on_118_buses_is_proven_under_outages(pglib):
    n = gets.read_matpower(pglib("case118_ieee__api"))
    gets.add_load_shedding(n, 2000)
    gets.add_contingencies(n)
    gets.add_line_switching(n)
    gets.add_busbar_splitting(n)
    gets.set_emergency_ratings(n, 1.25)
    gets.set_switching_limits(n, max_actions=1)
    result = gets.optimize(n, workers=1)
    assert (result.status, len(result.actions)) == ("optimal", 1)


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [0, 4])
def test_any_time_limit_gives_a_valid_answer(pglib, seconds):
    n = gets.read_matpower(pglib("case118_ieee__api"))
    gets.add_line_switching(n)
    gets.add_busbar_splitting(n)
    result = gets.optimize(n, time_limit=seconds)
    assert result.lower_bound >= 173_352.81
    assert_valid(n, result)
