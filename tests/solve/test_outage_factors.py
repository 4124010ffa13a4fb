"""The outage kernels against one power flow for each outage."""

from dataclasses import replace

import numpy as np
import pytest
from oracles.internals import random_topology, untouched_problem

import pypsa_gets as gets
from pypsa_gets._grid.flows.factors import IslandError
from pypsa_gets._grid.outages.contingencies import NO_OUTAGE, NO_REMEDY, Remedy
from pypsa_gets._grid.topology.actions import UNTOUCHED, Move, state_at
from pypsa_gets._grid.topology.catalogue import Catalogue, Cuts
from pypsa_gets._model.memory import Memory
from pypsa_gets._solve.dispatch import screening
from pypsa_gets._solve.dispatch.switched import dispatch
from pypsa_gets._solve.gate.confirm import verified_cost
from pypsa_gets._solve.gate.outage_check import Checker, states_of
from pypsa_gets._solve.point import Decisions
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.search.local import LocalSearch
from pypsa_gets._solve.search.outage_forecast import Effects, View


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
    search = LocalSearch(problem, problem.warm())
    search.run(Budget(trials=120))
    search.conclude()
    return problem


def checker_of(problem):
    opf, point = problem.opf, problem.point
    return Checker(opf.grid, 0, states_of(opf, point.schedule, point.effect, point.values)[0])


def test_a_few_trials_save_much(searched):
    assert searched.cost < 0.7 * searched.untouched


def test_flows_after_any_outage_and_remedy(searched):
    rng, grid, lp, checker = (
        np.random.default_rng(0),
        searched.opf.grid,
        searched.warm(),
        checker_of(searched),
    )
    (rows, solved), acting, islands = lp.secured(0), sorted(lp.schedule[0]), 0
    for number in [*rng.choice(grid.outages_in(0), 60), *grid.outages_in(0)[-3:]]:
        outage, new = grid.security.outages[number], random_topology(grid, rng, 3)
        moves = {
            a.site: Move(a.site, state_at(new, a.site))
            for a in [*new, acting[rng.integers(len(acting))]]
        }
        remedy = Remedy(tuple(moves.values()), ((int(rng.integers(100)), 1.3),))
        if len(checker.cut_off(outage, remedy)):
            islands += 1
            with pytest.raises(IslandError):
                rows.after(outage, remedy)
            continue
        post_outage, slow = rows.after(outage, remedy), checker.flows(outage, remedy)
        np.testing.assert_allclose(post_outage.state(solved.intact)[0], slow, atol=1e-5)
        flows, injections, angles = post_outage.terms(
            branch := int(np.abs(slow - solved.intact.flow).argmax())
        )
        row = sum(w * solved.intact.flow[k] for k, w in flows.items())
        row += sum(w * solved.intact.injection[k] for k, w in injections.items())
        row += sum(w * solved.intact.angle(action) for action, w in angles.items())
        assert row == pytest.approx(slow[branch], abs=1e-5)
    assert 0 < islands < 40


def test_the_forecast_has_the_factors_after_the_action(searched):
    rng, grid, lp, checker = (
        np.random.default_rng(0),
        searched.opf.grid,
        searched.warm(),
        checker_of(searched),
    )
    (rows, solved), catalogue = lp.secured(0), Catalogue(grid, searched.opf.carries_power)
    sites = np.flatnonzero(grid.controllable & ~grid.sites.mask(lp.schedule[0]))
    candidates, intact = catalogue.at(sites, UNTOUCHED), rows.after(NO_OUTAGE, NO_REMEDY)
    view = View(intact, *intact.state(solved.intact), solved.limits[1])
    effects, every = Effects(view, Cuts(candidates, grid.elements)), np.arange(grid.branch_count)
    chosen = rng.choice(np.flatnonzero(effects.is_valid), 30)
    for row in chosen[~effects.parts_the_grid(chosen)]:
        place, remedy = (
            rng.integers(len(rows.screen.lost)),
            Remedy((catalogue.move(candidates, row, {}),)),
        )
        fast = effects.flows_after(np.array([row]), every, np.full(len(every), place))[0]
        slow = checker.flows(grid.security.outages[rows.screen.outages[place]], remedy)
        np.testing.assert_allclose(fast, slow, atol=0.2)


@pytest.mark.parametrize("whole", [True, False])
def test_the_screens_of_large_grids_miss_nothing(searched, monkeypatch, whole):
    monkeypatch.setattr(screening, "_EXACT_UP_TO", 2000)
    if not whole:
        monkeypatch.setattr(screening, "_WHOLE_UP_TO", 0)
        monkeypatch.setattr(screening, "_WATCHED_ENTRIES", 900)
        monkeypatch.setattr(screening, "_NEAR_ACTIONS", 1)
    opf = replace(searched.opf, memory=Memory())
    point = dispatch(opf, Decisions(searched.point.schedule), searched.options)
    assert verified_cost(opf, point) == pytest.approx(searched.cost)


def test_the_gate_refuses_an_insecure_point(searched):
    point = dispatch(searched.opf.intact(), Decisions(searched.point.schedule), searched.options)
    with pytest.raises(gets.SolverError, match=r"overloads .* after the loss of"):
        verified_cost(searched.opf, point)
