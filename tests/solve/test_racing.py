"""What only a run with a time limit uses, called here without one, against brute force."""

import numpy as np
import pytest
from grids import assert_valid, random_grid
from oracles.cases import branches_of, random_freedoms, random_rules, some
from oracles.checks import declare
from oracles.intact import Freedoms, Oracle
from oracles.internals import untouched_problem

import pypsa_gets as gets
from pypsa_gets._solve.bounds.branch_and_bound import branch_and_bound
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.search.large_neighbourhood import LargeNeighbourhoodSearch
from pypsa_gets._solve.search.team import team_for


@pytest.mark.parametrize(
    "seed", [1, 4, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(5, 13))]
)
def test_a_neighbourhood_that_holds_every_site_gives_the_optimum(seed):
    rng = np.random.default_rng(seed)
    n = random_grid(seed, 4, 2, snapshots=1 + seed % 2, shifter=seed % 3 == 0)
    freedoms = random_freedoms(n, rng, 2, 1, 0, **random_rules(rng))
    oracle = Oracle(n, freedoms)
    if seed % 4 == 0:
        freedoms.start = some(rng, list(oracle.topologies(0)), 1)[0]
    declare(n, freedoms)
    problem = untouched_problem(n)
    LargeNeighbourhoodSearch(problem).improve(Budget())
    assert problem.cost == pytest.approx(oracle.optimum(), rel=1e-5)


def test_a_helper_process_hands_back_its_point_and_bound():
    n = random_grid(1)
    freedoms = Freedoms(branches_of(n), ["a0", "a2"], limits={"max_actions": 1})
    optimum = Oracle(n, freedoms).optimum()
    declare(n, freedoms)
    problem = untouched_problem(n)
    with team_for(problem, helped=True) as team:
        team.start(branch_and_bound, 600)
        team._running[0].result()
        assert team.collect()
    assert (problem.cost, problem.bound) == pytest.approx((optimum, optimum), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [0, 4])
def test_any_time_limit_gives_a_valid_answer(pglib, seconds):
    n = gets.read_matpower(pglib("case118_ieee__api"))
    gets.add_line_switching(n)
    gets.add_busbar_splitting(n)
    result = gets.optimize(n, time_limit=seconds)
    assert result.lower_bound >= 173_352.81
    assert_valid(n, result)
