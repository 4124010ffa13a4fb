"""The outage kernels against one power flow for each outage."""

from dataclasses import replace

import numpy as np
import pytest
from grids import random_grid
from oracles.internals import random_topology, untouched_problem

import pypsa_gets as gets
from pypsa_gets._grid.outages.contingencies import LONG, Remedy, with_remedy
from pypsa_gets._grid.topology.actions import Move, state_at
from pypsa_gets._model.memory import Memory
from pypsa_gets._solve.dispatch.cheapest import dispatch
from pypsa_gets._solve.gate.confirm import verified_cost
from pypsa_gets._solve.gate.outage_check import Checker, states_of
from pypsa_gets._solve.kernel import factorise, limits, workspace
from pypsa_gets._solve.kernel import solver as kernel_solver
from pypsa_gets._solve.kernel.solver import HourSolver
from pypsa_gets._solve.point import Decisions
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.search.candidates import Ranking
from pypsa_gets._solve.search.rounds import search


@pytest.fixture(scope="module")
def searched(pglib):
    """118 buses with double circuits, a few actions into the search."""
    n = gets.read_matpower(pglib("case118_ieee__api"))
    n.lines.loc[n.lines.index[::7], "num_parallel"] = 2.0
    gets.add_load_shedding(n)
    gets.add_line_switching(n)
    gets.add_busbar_splitting(n)
    gets.add_contingencies(n)
    gets.add_contingencies(
        n,
        generators=["5", "12"],
        groups={"pair": [("Line", "20"), ("Line", "90"), ("Generator", "28")]},
    )
    gets.set_emergency_ratings(n, 1.25)
    problem = untouched_problem(n)
    problem.untouched = problem.cost
    search(problem, Budget(trials=1500))
    return problem


def checker_of(problem):
    opf, point = problem.opf, problem.point
    return Checker(opf.grid, 0, states_of(opf, point.schedule, point.effect, point.values)[0])


def test_a_few_trials_save_much(searched):
    assert searched.cost < 0.7 * searched.untouched


def test_flows_after_any_outage_and_remedy(searched):
    rng, opf, checker = np.random.default_rng(0), searched.opf, checker_of(searched)
    grid, solver, (topology,), islands = opf.grid, HourSolver(opf), searched.point.schedule, 0
    values, acting = searched.point.values[solver.hours.columns(0)], sorted(topology)
    for number in [*rng.choice(grid.outages_in(0), 60).tolist(), *grid.outages_in(0)[-3:].tolist()]:
        outage, new = grid.security.outages[number], random_topology(grid, rng, 3)
        moves = {
            a.site: Move(a.site, state_at(new, a.site))
            for a in [*new, acting[rng.integers(len(acting))]]
        }
        remedy = Remedy(tuple(moves.values()), ((int(rng.integers(100)), 1.3),))
        assert solver.stand_at(0, topology, {number: remedy})
        if len(checker.cut_off(outage, remedy)):
            islands += 1
            with pytest.raises(limits.IslandError):
                limits.broken_limits(solver.kernel, values)
            continue
        limits.broken_limits(solver.kernel, values)
        slow, kernel = checker.flows(outage, remedy), solver.kernel
        branch = int(np.abs(slow - kernel.basis.state[: len(slow)]).argmax())
        limit = limits.Limit(2 * number + LONG, branch, 1.0)
        np.testing.assert_allclose(limits.after_outage(kernel, [limit])[0], slow, atol=1e-5)
        [(places, weights, bound)] = limits.rows_of(kernel, [limit])
        rating = grid.security.limits[0, LONG, branch] * (
            1 - dict(outage.branches).get(branch, 0) % 1
        )
        assert weights @ kernel.basis.state[places] - bound == pytest.approx(
            slow[branch] - rating, abs=1e-5
        )
    assert 0 < islands < 40


@pytest.mark.parametrize("seed", range(4))
def test_the_gate_s_flows_in_bulk_are_those_of_one_power_flow_each(seed):
    n = random_grid(seed, buses=6, extra=4, islands=2)
    n.lines.loc[["al0", "bl3"], "num_parallel"] = 3.0
    n.add("Generator", ["spare0", "spare1"], bus=["a2", "b1"], p_nom=90.0, marginal_cost=30.0)
    n.add("Link", "cable", bus0="a0", bus1="b3", p_nom=25.0, p_min_pu=0.5, efficiency=0.9)
    gets.add_contingencies(n)
    both = [("Generator", "ag0"), ("Generator", "bg0")]
    gets.add_contingencies(n, generators=["ag0", "bg1"], links=["cable"], groups={"both": both})
    gets.set_emergency_ratings(n, 9.0)
    problem = untouched_problem(n)
    grid, checker = problem.opf.grid, checker_of(problem)
    outages, chosen = grid.security.outages, grid.outages_in(0)
    assert sum(not outages[k].branches for k in chosen) == 4
    found = checker.findings(outages, chosen, np.zeros((2, grid.branch_count)), {}, 0.0)
    bulk = np.zeros((len(outages), grid.branch_count))
    bulk[found.outage, found.branch] = found.flow
    np.testing.assert_allclose(bulk[chosen], [checker.flows(outages[k]) for k in chosen], atol=1e-7)


def test_remedies_that_replace_each_other_cost_what_they_do_afresh(searched, monkeypatch):
    monkeypatch.setattr(kernel_solver, "_SPARE_CHANGES", 25)
    rng, opf, (topology,) = np.random.default_rng(0), searched.opf, searched.point.schedule
    binding = np.unique(searched.point.binding[:, 1]).astype(int)[:4].tolist()
    warm, playbook, costs = HourSolver(opf), {}, set()
    warm.load(0)
    for _ in range(40):
        new = random_topology(opf.grid, rng, rng.integers(1, 3))
        remedy = Remedy(tuple(Move(a.site, frozenset([a])) for a in sorted(new)))
        [trial] = with_remedy((playbook,), 0, int(rng.choice(binding)), remedy)
        trial.pop(int(rng.choice(binding * 2 + [-1] * 16)), None)
        fresh = HourSolver(replace(opf, memory=Memory()))
        fresh.load(0)
        costs.add(round(min(cost := fresh.attempt(topology, playbook=trial), 1e9)))
        assert warm.attempt(topology, playbook=trial) == pytest.approx(cost)
        playbook = trial if cost < np.inf else playbook
    assert len(costs) > 5


def test_the_ranking_has_the_factors_after_the_action(searched):
    rng, checker, solver = np.random.default_rng(0), checker_of(searched), HourSolver(searched.opf)
    grid, (topology,), compared = solver.grid, searched.point.schedule, 0
    solver.load(0)
    solver.move_to(topology)
    # The same dispatch as the checker's, among equally cheap ones.
    limits.broken_limits(solver.kernel, searched.point.values[solver.hours.columns(0)])
    pool, ranking = solver.kernel.pool, Ranking(solver, rng)
    rows = np.flatnonzero(pool.case[: pool.count] >= 0)
    free = np.flatnonzero(~grid.sites.mask(topology)[ranking.listing.sites])
    for row, number in zip(rng.choice(rows, 40), rng.choice(free, 40), strict=True):
        [relief] = ranking.scores(np.array([number]), np.array([row]), np.ones(1), np.inf, 0.0)
        action, outage = ranking.listing.action(number), grid.security.outages[pool.case[row] // 2]
        remedy = Remedy((Move(action.site, frozenset([action])),))
        if np.isfinite(relief) and not outage.units and not len(checker.cut_off(outage, remedy)):
            change = checker.flows(outage, remedy) - checker.flows(outage)
            assert -relief == pytest.approx(pool.sign[row] * change[pool.index[row]], abs=1e-3)
            compared += 1
    assert compared > 10


@pytest.mark.parametrize("strongest", [1, 24])
def test_the_screens_of_large_grids_miss_nothing(searched, monkeypatch, strongest):
    monkeypatch.setattr(factorise, "_KEPT_ENTRIES", 2000)
    monkeypatch.setattr(workspace, "_FIRST_BASIS", 4)
    monkeypatch.setattr(factorise, "_STRONGEST", strongest)
    opf = replace(searched.opf, memory=Memory())
    point = dispatch(opf, Decisions(searched.point.schedule), searched.options)
    assert verified_cost(opf, point) == pytest.approx(searched.cost)


def test_the_gate_refuses_an_insecure_point(searched):
    point = dispatch(searched.opf.intact(), Decisions(searched.point.schedule), searched.options)
    with pytest.raises(gets.SolverError, match=r"overloads .* after the loss of"):
        verified_cost(searched.opf, point)
