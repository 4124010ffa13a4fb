"""The compiled kernel against its slow twin, and against plain power flows."""

import math
import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from grids import random_grid
from oracles.angles import AngleLP
from oracles.internals import opf_of, random_topology, untouched_problem
from oracles.twin import twin_cost

import pypsa_gets as gets
from pypsa_gets._grid.flows.power_flow import PowerFlow
from pypsa_gets._grid.topology.actions import UNTOUCHED, Action
from pypsa_gets._solve.dispatch.cheapest import dispatch
from pypsa_gets._solve.dispatch.whole import WholeLP
from pypsa_gets._solve.kernel import factorise
from pypsa_gets._solve.kernel.solver import HourSolver
from pypsa_gets._solve.point import Decisions, Options
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.search.candidates import Ranking
from pypsa_gets._solve.search.topology import TopologySearch


def switchable(n):
    gets.add_line_switching(n)
    gets.add_busbar_splitting(n)
    return n


def equal_costs(n):
    n.generators.loc[["ag0", "ag1"], "marginal_cost"] = 20.0
    n.add("Generator", ["wind", "sun"], bus=["a2", "a4"], p_nom=40.0)


def series_capacitor(n):
    n.lines.loc["al8", "x"] = -2.0


def no_shedding(n):
    n.remove("Generator", n.generators.index[n.generators.marginal_cost == 500])
    n.loads_t.p_set *= pd.Series([0.5, 3.0], n.snapshots).to_numpy()[:, None]


def link_and_devices(n):
    n.add("Link", "cable", bus0="a0", bus1="a3", p_nom=15.0, p_min_pu=-1.0, efficiency=0.97)
    gets.add_sssc(n, ["al1", "al7"], max_voltage=0.01)
    n.lines["v_ang_max"] = 4.0
    gets.set_switching_limits(n, max_angle=8)


def every_kind_of_outage(n):
    n.lines.loc[["al0", "al3"], "num_parallel"] = 2.0
    gets.add_contingencies(
        n, generators=["ag1"], groups={"pair": [("Line", "al2"), ("Generator", "ag0")]}
    )
    gets.set_emergency_ratings(n, 1.2, overload_cost=60)


def curative_controls(n):
    gets.add_sssc(n, ["al1"], max_voltage=0.02)
    gets.set_emergency_ratings(n, 1.0, 1.8)
    gets.allow_curative(n, 0, redispatch={"ag0": {"up": 9, "down": 9, "cost": 1}, "ag1": 9})


CASES = [
    (equal_costs, {}),
    (series_capacitor, {}),
    (no_shedding, {"islands": 2}),
    (link_and_devices, {"quadratic": True}),
    (every_kind_of_outage, {"shifter": True}),
    (curative_controls, {}),
]


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2, 3))])
@pytest.mark.parametrize(("change", "shape"), CASES, ids=[case[0].__name__ for case in CASES])
def test_the_kernel_costs_what_its_twin_does(change, shape, seed):
    rng = np.random.default_rng(seed)
    n = switchable(random_grid(seed, buses=6, extra=7, snapshots=2, **shape))
    gets.add_contingencies(n)
    change(n)
    secure, outcomes = opf_of(n), []
    for opf in (secure, secure.intact()):
        solver = HourSolver(opf)
        for trial in range(12):
            if trial % 3 == 0:
                solver.load(trial % 2)
                solver.refine(1e-5)
            topology = random_topology(opf.grid, rng, rng.integers(3))
            slow = twin_cost(opf, solver.snapshot, topology)
            assert solver.attempt(topology) == pytest.approx(slow, rel=1e-7, abs=1e-4)
            outcomes.append(slow < math.inf)
            if slow < math.inf:
                assert solver.attempt(topology, slow - 1e-2) == math.inf
                assert solver.move_to(topology, slow + 1e-2)
        assert solver.failures == 0
    assert sum(outcomes) > 4
    assert seed or not all(outcomes)


@pytest.mark.parametrize("seed", range(2))
def test_the_warm_kernel_has_the_cost_and_prices_of_a_fresh_lp(seed):
    rng = np.random.default_rng(seed)
    n = switchable(random_grid(seed, buses=7, extra=5, snapshots=2, shifter=True, quadratic=True))
    gets.set_switching_limits(n, switching_cost=30, max_angle=8)
    gets.set_starting_topology(n, open_lines=["al7"])
    opf, feasible = opf_of(n), 0
    for _ in range(20):
        schedule = tuple(random_topology(opf.grid, rng, rng.integers(3)) for _ in range(2))
        if opf.grid.allows(schedule):
            fresh = WholeLP(opf, Options(), Decisions(schedule)).solve()
            fast = dispatch(opf, Decisions(schedule), Options())
            assert (fresh is None) == (fast is None)
            if fresh and not fast.fallbacks:
                feasible += 1
                assert fast.cost == pytest.approx(fresh.cost, rel=1e-7)
                # Prices are unique where load is served.
                loads = opf.balance[:, [1, 5]]
                np.testing.assert_allclose(fast.row_duals[loads], fresh.row_duals[loads], atol=1e-2)
    assert feasible > 8


@pytest.fixture(scope="module")
def ieee_118(pglib):
    return untouched_problem(switchable(gets.read_matpower(pglib("case118_ieee__api"))))


def test_the_flows_are_those_of_a_power_flow_with_little_room(ieee_118, monkeypatch):
    """Rows of R make way for each other, and the stack must grow."""
    monkeypatch.setattr(factorise, "_KEPT_ENTRIES", 1000)
    grid, rng = ieee_118.opf.grid, np.random.default_rng(0)
    susceptance = rng.uniform(0.8, 1.2, grid.branch_count)
    wide = replace(grid.rules, max_angle=1e4, max_actions=1)
    free = np.full(grid.branch_count, np.inf)
    opf = replace(ieee_118.opf, grid=replace(grid, rules=wide, angle_min=-free, angle_max=free))
    solver, islands = HourSolver(replace(opf, memory=type(opf.memory)())), 0
    solver.load(0, susceptance)
    solver.hour.flow_lower, solver.hour.flow_upper = -free, free
    for _ in range(40):
        topology = random_topology(grid, rng, 25)
        has_island = bool(grid.wiring(0, topology).islands().max())
        islands += has_island
        assert (solver.move_to(topology), solver.made_island) == (not has_island, has_island)
        if not has_island:
            slow, basis = PowerFlow(grid, 0, topology, susceptance), solver.kernel.basis
            power = np.bincount(slow.wiring.node, basis.inputs[: len(grid.elements)])
            np.testing.assert_allclose(
                basis.state[: len(free)], slow.solve(power, grid.shift[0])[1], atol=1e-6
            )
    assert 0 < islands < 35


@pytest.mark.parametrize("trials", [0, 300])
def test_no_action_costs_less_than_its_bound_and_most_are_near_it(ieee_118, trials):
    solver, rng = HourSolver(ieee_118.opf), np.random.default_rng(0)
    solver.load(0)
    solver.move_to(UNTOUCHED)
    TopologySearch(solver, rng).run(Budget(trials=trials))
    topology = solver.topology
    assert solver.move_to(topology)
    ranking = Ranking(solver, rng)
    free = np.flatnonzero(~solver.grid.sites.mask(topology)[ranking.listing.sites])
    bounds = ranking.bounds(chosen := rng.choice(free, 400))
    costs = np.array([solver.attempt(topology | {ranking.listing.action(k)}) for k in chosen])
    assert (bounds <= costs + 1e-3).all()
    assert np.median((costs - bounds)[costs < np.inf]) < 0.1 * solver.cost


def test_the_search_gets_most_of_the_way_to_the_bound_in_few_trials(ieee_118, pglib):
    lp, shares = AngleLP(gets.read_matpower(pglib("case118_ieee__api"))), []
    untouched, bound = lp.cost(), lp.transport_cost()
    for seed in range(3):
        solver = HourSolver(ieee_118.opf)
        solver.load(0)
        solver.move_to(UNTOUCHED)
        TopologySearch(solver, np.random.default_rng(seed)).run(Budget(trials=6000))
        shares.append((untouched - solver.cost) / (untouched - bound))
    assert np.mean(shares) > 0.975


def test_an_updated_inverse_gives_the_costs_of_the_twin(pglib):
    """With many limits binding on the intact grid, a trial inverts nothing."""
    n = gets.read_matpower(pglib("case118_ieee"))
    n.lpf()
    n.lines["s_nom"] = 0.6 * n.lines_t.p0.iloc[0].abs() + 1
    gets.add_load_shedding(n, 2000)
    gets.add_line_switching(n)
    gets.add_busbar_splitting(n, n.buses.index[:30])
    opf, rng = opf_of(n), np.random.default_rng(0)
    solver = HourSolver(opf)
    solver.load(0)
    for trial in range(12):
        topology = random_topology(opf.grid, rng, trial % 3)
        slow = twin_cost(opf, 0, topology)
        assert solver.attempt(topology) == pytest.approx(slow, rel=1e-7)
        if trial % 2 == 0 and slow < math.inf:
            solver.keep()
    assert solver.kernel.kept.size > 40
    assert solver.failures == 0


def test_a_trial_that_needs_a_larger_stack_leaves_the_incumbent_congested(ieee_118):
    """The search stops at an incumbent without prices."""
    solver = HourSolver(ieee_118.opf)
    solver.load(0)
    solver.move_to(UNTOUCHED)
    kernel = solver.kernel
    solver.attempt(frozenset(map(Action, range(150))))
    assert solver.kernel is not kernel
    assert solver.is_congested


@pytest.mark.parametrize("seed", range(3))
def test_the_search_sees_a_user_s_cost_on_flows(seed):
    def tolls(n, _):
        flow = n.model["Line-s"]
        cost = 30 * flow.sel(name="al0") - 20 * flow.sel(name="al2") + flow.sel(name="al4") ** 2
        n.model.objective = cost.sum() + n.model.objective.expression

    n = random_grid(seed, buses=5, extra=4)
    lines, costs = ["al1", "al5", "al6", "al7"], []
    for opened in ([], *([line] for line in lines)):
        plain = n.copy()
        plain.remove("Line", opened)
        plain.optimize(
            extra_functionality=tolls, log_to_console=False, include_objective_constant=True
        )
        costs.append(plain.objective)
    gets.add_line_switching(n, lines)
    gets.set_switching_limits(n, max_actions=1)
    result = gets.optimize(n, extra_functionality=tolls, topology_method="search")
    assert min(costs) < costs[0] - 1
    assert result.objective == pytest.approx(min(costs), rel=1e-4)


@pytest.mark.slow
def test_the_kernel_as_plain_python_gives_the_same_cost():
    code = (
        "import pypsa_gets as gets; n = gets.demo_network(); gets.add_load_shedding(n); "
        "gets.add_contingencies(n); print(gets.optimize(n, n.snapshots[17:19]).objective)"
    )
    runs = (
        subprocess.check_output(
            [sys.executable, "-c", code], env=os.environ | {"NUMBA_DISABLE_JIT": flag}
        )
        for flag in "01"
    )
    compiled, plain = (float(output.split()[-1]) for output in runs)
    assert plain == pytest.approx(compiled)
