"""The search inside PyPSA's own call, against `optimize` and against power flows."""

import pandas as pd
import pytest
from grids import assert_valid, random_grid

import pypsa_gets as gets

PYPSA = {"solver_name": "highs", "log_to_console": False, "include_objective_constant": True}


def equipped(**arguments):
    n = random_grid(3, **arguments)
    gets.add_line_switching(n)
    gets.add_busbar_splitting(n)
    gets.set_switching_limits(n, max_actions=2)
    return n


def devices(n):
    gets.add_vid(n, ["al0", "al1"], susceptance_range=0.3)
    gets.add_sssc(n, "al2", max_voltage=0.005)
    gets.add_dlr_factors(n, {"al3": 1.2})


def outages(n):
    gets.add_contingencies(n, n.lines.index, generators="ag1")
    gets.set_emergency_ratings(n, 1.2, overload_cost=150)


def curative(n):
    gets.add_contingencies(n, n.lines.index[:3])
    gets.set_switching_limits(n, max_actions=0)
    gets.add_sssc(n, "al2", max_voltage=0.01)
    gets.set_emergency_ratings(n, 1.0, 2.0)
    gets.allow_curative(n, redispatch={g: {"up": 5, "down": 5, "cost": 1} for g in ("ag0", "ag1")})


def commitment(n):
    n.generators.loc["ag1", ["committable", "p_min_pu", "start_up_cost"]] = True, 0.2, 50.0
    n.add("StorageUnit", "battery", bus="a2", p_nom=10, cyclic_state_of_charge=True)


@pytest.mark.slow
@pytest.mark.parametrize("declare", [devices, outages, curative, commitment])
def test_pypsa_solves_a_linear_program_that_gives_the_searchs_answer(declare):
    n = equipped(snapshots=1 if declare is curative else 2, quadratic=declare is devices)
    declare(n)
    expected = gets.optimize(n.copy(), topology_method="search", workers=1)
    n.optimize(extra_functionality=gets.hook(topology_method="search", workers=1), **PYPSA)
    assert n.model.type == "LP"
    assert n.objective == pytest.approx(expected.objective, rel=1e-6)
    assert n.buses_t.marginal_price.to_numpy().max() > 10
    result = gets.finish(n)
    assert_valid(n, result)
    for figure in ("objective", "baseline", "static_baseline", "lower_bound"):
        assert getattr(result, figure) == pytest.approx(getattr(expected, figure), rel=1e-6)
    assert len(result.curative) == len(expected.curative)


def test_the_model_has_names_and_can_be_extended_and_solved_again():
    def cap(n, snapshots):
        n.model.add_constraints(n.model["Generator-p"].loc[:, "ag0"].sum() <= 80, name="cap")

    n = equipped()
    expected = gets.optimize(n.copy(), extra_functionality=cap, workers=1)
    n.optimize(extra_functionality=gets.hook(extra_functionality=cap, workers=1), **PYPSA)
    assert n.objective == pytest.approx(expected.objective)
    names = {
        (name.removeprefix("gets_").partition("-")[0], item)
        for name, variable in n.model.variables.items()
        if name.startswith("gets_")
        for item in variable.indexes["name"]
    }
    assert names == set(zip(expected.actions.component, expected.actions.name, strict=True))

    n.model.add_constraints(n.model["Generator-p"].loc[:, "ag0"].sum() <= 40, name="tighter")
    n.optimize.solve_model(solver_name="highs", log_to_console=False)
    result = gets.finish(n)
    assert n.generators_t.p.ag0.sum() == pytest.approx(40)
    assert result.objective > expected.objective + 1
    assert "changed after the search" in " ".join(result.notes)


@pytest.mark.slow
def test_a_rolling_horizon_carries_storage_and_topology():
    n = equipped(snapshots=4)
    n.add("StorageUnit", "battery", bus="a2", p_nom=10, max_hours=3, state_of_charge_initial=30)
    gets.set_switching_limits(n, max_actions=2, single_topology=True)
    search = gets.hook(topology_method="search", workers=1)
    n.optimize.optimize_with_rolling_horizon(horizon=2, extra_functionality=search, **PYPSA)
    result = gets.finish(n)
    assert_valid(n, result)
    assert (result.actions.description.value_counts() == 4).all()
    assert len(result.actions)
    level = pd.Series([30, *n.storage_units_t.state_of_charge.battery])
    assert list(-level.diff()[1:]) == pytest.approx(list(n.storage_units_t.p.battery), abs=1e-6)


@pytest.mark.slow
def test_iterative_expansion():
    n = equipped()
    n.lines = n.lines.assign(s_nom_extendable=True, s_nom_min=n.lines.s_nom, capital_cost=60.0)
    n.lines["s_nom_max"] = 2 * n.lines.s_nom
    untouched = n.copy()
    untouched.optimize.optimize_transmission_expansion_iteratively(max_iterations=2, **PYPSA)
    n.optimize.optimize_transmission_expansion_iteratively(
        max_iterations=2,
        extra_functionality=gets.hook(topology_method="search", workers=1),
        **PYPSA,
    )
    result = gets.finish(n)
    assert len(result.actions)
    assert result.objective < untouched.objective - 1


def test_an_infeasible_grid_says_why():
    n = equipped(shedding=False)
    n.generators["p_nom"] = 1.0
    with pytest.raises(gets.InfeasibleError, match="cannot be delivered"):
        n.optimize(extra_functionality=gets.hook(workers=1), **PYPSA)
