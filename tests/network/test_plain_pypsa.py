"""With nothing declared, the answer is PyPSA's own: dispatch, flows, angles and prices."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from grids import assert_valid, random_grid
from oracles.features import study

import pypsa_gets as gets

needs_pypsa_1_4 = pytest.mark.skipif(pypsa.__version__ < "1.4", reason="PyPSA gained it later")


def solved_both_ways(n, **arguments):
    plain = n.copy()
    plain.optimize(log_to_console=False, include_objective_constant=True, **arguments)
    result = gets.optimize(n, **arguments)
    assert result.objective == pytest.approx(plain.objective, rel=1e-6)
    return plain


def assert_same_table(ours, theirs):
    ours, theirs = (table.fillna(0.0) for table in ours.align(theirs))
    pd.testing.assert_frame_equal(ours, theirs, atol=1e-4, check_dtype=False, check_names=False)


@pytest.mark.slow
def test_every_result_table():
    features = ["storage_unit", "multi_port_link", "weightings", "emission_limit", "dc_grid"]
    n, _, _ = study(1, [*features, "extendable_generator"])
    plain = solved_both_ways(n, assign_all_duals=True)
    tables = {
        "Bus": ("p", "marginal_price"),
        "Line": ("p0", "p1", "mu_upper", "mu_lower"),
        "Generator": ("p",),
        "StorageUnit": ("p", "state_of_charge", "mu_energy_balance"),
        "Link": ("p0", "p1", "p2"),
    }
    for component, names in tables.items():
        for name in names:
            assert_same_table(*(m.components[component].dynamic[name] for m in (n, plain)))
    across = [
        m.buses_t.v_ang[n.lines.bus0] - m.buses_t.v_ang[n.lines.bus1].values for m in (n, plain)
    ]
    np.testing.assert_allclose(*across, atol=1e-7)
    assert n.global_constraints.mu.co2 == pytest.approx(plain.global_constraints.mu.co2)
    assert_same_table(n.statistics(), plain.statistics())


def test_odd_shapes():
    n = pypsa.Network()
    n.add("Bus", ["1", "2", "3", "alone", "island"])
    ends = {"bus0": ["1", "1", "2", "2"], "bus1": ["2", "3", "3", "2"]}
    n.add("Line", ["1", "2", "3", "loop"], x=0.001, s_nom=[20, 99, 99, 9], **ends)
    n.add("Transformer", "1", bus0="1", bus1="3", x=0.2, s_nom=50.0)
    n.add("Generator", ["1", "2", "3"], bus=["1", "2", "island"], p_nom=99, marginal_cost=[1, 5, 2])
    n.add("Load", ["1", "2", "unset"], bus=["2", "island", "3"])
    n.loads.loc[["1", "2"], "p_set"] = 60.0, 1.0
    plain = n.copy()
    plain.remove("Line", "loop")  # PyPSA finds no cycle in it
    plain.optimize(include_objective_constant=True)
    for declare in (gets.add_vid, gets.add_line_switching, gets.add_busbar_splitting):
        declare(n)
    result = gets.optimize(n)
    assert (result.baseline, result.objective) == pytest.approx((plain.objective, 62.0))


def test_single_bus():
    n = pypsa.Network()
    n.add("Bus", "only")
    n.add("Generator", "plant", bus="only", p_nom=9.0, marginal_cost=3.0)
    n.add("Load", "town", bus="only", p_set=2.0)
    for declare in (gets.add_vid, gets.add_line_switching, gets.add_busbar_splitting):
        declare(n)
    assert gets.optimize(n).objective == pytest.approx(6.0)
    assert n.buses_t.marginal_price.at["now", "only"] == pytest.approx(3.0)


def test_inactive_generator_beside_quadratic_costs():
    n = random_grid(1, quadratic=True)
    expected = solved_both_ways(n.copy()).objective
    n.add("Generator", "retired", bus="a1", p_nom=99.0, marginal_cost_quadratic=0.1, active=False)
    assert gets.optimize(n).objective == pytest.approx(expected, rel=1e-6)
    assert "retired" in n.generators.index


@needs_pypsa_1_4
@pytest.mark.slow
def test_piecewise_costs_and_maintenance():
    n = random_grid(1, snapshots=3)
    n.add("Generator", "stepped", bus="a1", p_nom=40.0, marginal_cost={0: 5, 0.5: 5, 1: 90})
    n.generators.loc["ag1", ["maintainable", "maintenance_duration"]] = True, 1.0
    plain = solved_both_ways(n)
    gets.add_busbar_splitting(n, "a1")
    result = gets.optimize(n)
    assert result.baseline == pytest.approx(plain.objective, rel=1e-4)
    assert_valid(n, result)


@pytest.mark.slow
def test_periods_without_multi_period_optimisation():
    """PyPSA alone then leaves absent lines in its cycles, so its multi-period mode is the judge."""
    n, _, by_period = study(1, ["investment_periods"])
    plain = n.copy()
    plain.snapshots.name = "snapshot"  # PyPSA 1.2 loses it in the copy
    plain.investment_period_weightings["objective"] = 1.0
    plain.optimize(log_to_console=False, include_objective_constant=True, **by_period)
    assert gets.optimize(n).objective == pytest.approx(plain.objective, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ac-dc-meshed", "storage-hvdc"])
def test_pypsas_example_networks(shared, name):
    n = pypsa.Network(shared / "networks" / f"{name}.nc")
    plain = solved_both_ways(n)
    for declare in (gets.add_vid, gets.add_line_switching, gets.add_busbar_splitting):
        declare(n)
    result = gets.optimize(n, topology_method="search", workers=1, time_limit=3)
    assert result.baseline == pytest.approx(plain.objective)
    assert_valid(n, result, n.snapshots[:1])


@pytest.mark.parametrize(
    "losses",
    [{"mode": "tangents", "segments": 2}, pytest.param(True, marks=pytest.mark.slow)],
)
def test_static_baseline_with_losses_and_an_extendable_line(losses):
    n = random_grid(1, snapshots=2)
    n.lines.loc["al1", ["s_nom_extendable", "s_nom_max", "capital_cost"]] = True, 40.0, 5.0
    static = n.copy()
    static.optimize(transmission_losses=losses, include_objective_constant=True)
    gets.add_dlr_factors(n, pd.DataFrame(dict.fromkeys(n.lines.index, (0.7, 1.4)), n.snapshots))
    result = gets.optimize(n, transmission_losses=losses)
    assert result.static_baseline == pytest.approx(static.objective, rel=1e-6)


def test_prices_of_buses_that_pypsa_balances_in_several_groups():
    n = random_grid(2, snapshots=2)
    n.add("Generator", [f"small{k}" for k in range(40)], bus="a1", p_nom=0.1, marginal_cost=900.0)
    plain = n.copy()
    plain.optimize(log_to_console=False, include_objective_constant=True)
    gets.optimize(n)
    assert sum(name.endswith("nodal_balance") for name in n.model.constraints) > 1
    pd.testing.assert_frame_equal(
        n.buses_t.marginal_price, plain.buses_t.marginal_price, check_freq=False
    )
