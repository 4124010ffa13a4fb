"""Each fast kernel against a slow one."""

import math

import numpy as np
import pytest
from grids import random_grid
from oracles.internals import random_topology, untouched_problem

import pypsa_gets as gets
from pypsa_gets._grid.flows.factors import Factors, IslandError, Response
from pypsa_gets._grid.flows.power_flow import PowerFlow
from pypsa_gets._grid.topology.actions import applied
from pypsa_gets._grid.topology.catalogue import Catalogue
from pypsa_gets._solve.dispatch.switched import dispatch
from pypsa_gets._solve.point import Decisions
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.search.forecast import Forecast
from pypsa_gets._solve.search.local import LocalSearch


def switchable(n):
    gets.add_line_switching(n)
    gets.add_busbar_splitting(n)
    return n


@pytest.fixture(scope="module")
def ieee_118(pglib):
    return untouched_problem(switchable(gets.read_matpower(pglib("case118_ieee__api"))))


@pytest.mark.parametrize("seed", range(2))
def test_the_warm_lp_costs_what_a_fresh_solve_does(seed):
    rng = np.random.default_rng(seed)
    n = switchable(random_grid(seed, buses=7, extra=5, snapshots=2, shifter=True))
    gets.set_switching_limits(n, switching_cost=30, max_angle=8)
    gets.set_starting_topology(n, open_lines=["al7"])
    problem = untouched_problem(n)
    lp, feasible = problem.warm(), 0
    for _ in range(60):
        schedule = tuple(random_topology(lp.grid, rng, rng.integers(4)) for _ in range(2))
        fresh = dispatch(problem.opf, Decisions(schedule), problem.options)
        cost = lp.attempt(schedule)
        assert cost == pytest.approx(fresh.cost if fresh else math.inf, rel=1e-7)
        feasible += fresh is not None
        lp.keep() if fresh and rng.random() < 0.5 else lp.revert()
    assert feasible > 30


def test_the_factors_are_those_of_a_power_flow(ieee_118):
    grid, rng = ieee_118.opf.grid, np.random.default_rng(0)
    susceptance, every = rng.uniform(0.8, 1.2, grid.branch_count), np.arange(grid.branch_count)
    response, islands = Response(grid.layout(0), grid.reactance / susceptance), 0
    for _ in range(40):
        topology = random_topology(grid, rng, 25)
        if grid.wiring(0, topology).islands().max():
            islands += 1
            with pytest.raises(IslandError):
                Factors(grid, 0, response, topology)
            continue
        slow = PowerFlow(grid, 0, topology, susceptance).response(np.eye(len(every)))
        np.testing.assert_allclose(
            Factors(grid, 0, response, topology).rows(every), slow, atol=1e-6
        )
    assert 0 < islands < 35


@pytest.mark.parametrize("trials", [0, 150])
def test_the_forecast_is_the_lp_while_the_basis_holds(ieee_118, trials):
    problem = type(ieee_118)(ieee_118.opf, ieee_118.options, ieee_118.best)
    lp = problem.warm()
    LocalSearch(problem, lp).run(Budget(trials=trials))
    grid, topology, compared = lp.grid, lp.schedule[0], 0
    sites = grid.controllable & ~grid.sites.mask([a for a in topology if not a.members])
    catalogue = Catalogue(grid, lp.opf.carries_power)
    candidates = catalogue.at(np.flatnonzero(sites), topology)
    forecast = Forecast(lp, range(1), 0, candidates)
    rows = np.flatnonzero((forecast.gain > 1e-3) & (np.abs(forecast.angle[0]) < 50))
    own = np.arange(-len(lp.lp.row_duals), len(lp.lp.base.cost))
    for row in rows[~forecast._excess(rows).any(axis=1)][:200]:
        move = catalogue.move(candidates, row, dict(topology))
        saving = lp.cost - lp.attempt(applied(lp.schedule, range(1), move))
        entered = np.setdiff1d(lp.lp.highs.getBasicVariables()[1], lp.lp.basic)
        lp.revert()
        assert saving >= forecast.gain[row] * (1 - 1e-4) - 1e-2
        if not np.isin(entered, own).any():
            assert saving == pytest.approx(forecast.gain[row], rel=1e-4, abs=1e-2)
            compared += 1
    assert compared >= 5


def test_the_search_gets_most_of_the_way_to_the_bound_in_few_trials(ieee_118):
    """The bound is the transport model's, as PyPSA solves it with links for lines."""
    shares = []
    for seed in range(3):
        problem = type(ieee_118)(ieee_118.opf, ieee_118.options, ieee_118.best, 173_352.82)
        search = LocalSearch(problem, problem.warm(), seed)
        search.run(Budget(trials=300))
        shares.append((ieee_118.cost - search.best_cost) / (ieee_118.cost - problem.bound))
    assert np.mean(shares) > 0.975
