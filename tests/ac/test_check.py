"""The check of a DC answer, against AC solves of plain networks."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from oracles.ac import ac_grid, costs_by_open_lines, plain_cost, tables_of, triangle

import pypsa_gets as gets
from pypsa_gets._show.cli import main


def solved(n):
    gets.add_line_switching(n)
    gets.optimize(n, topology_method="search", workers=1)
    return n


def redispatched_cost(n, snapshot):
    grid = gets.reconfigured_network(n, snapshot)
    grid.generators["p_set"] = np.nan
    return plain_cost(grid)


def test_an_action_that_holds():
    costs = costs_by_open_lines(triangle(), ["direct"], 1)
    n = solved(triangle())
    before = tables_of(n)
    result = gets.ac.check(n)
    assert result.feasible
    assert result.actions.name.tolist() == ["direct"]
    assert result.saving == pytest.approx(costs[()] - costs["direct",])
    assert result.details["violations"].empty
    assert "feasible in 1 of 1 snapshot" in str(result)
    assert tables_of(n) == before


def test_an_action_that_breaks_a_voltage_limit_is_named_and_dropped():
    costs = costs_by_open_lines(triangle(0.97, 30.0), ["direct"], 1)
    assert costs["direct",] == np.inf
    result = gets.ac.check(solved(triangle(0.97, 30.0)))
    assert not result.feasible
    assert result.actions.empty
    assert result.objective == pytest.approx(costs[()])
    broken = result.details["violations"]
    assert set(broken.limit) == {"voltage"}
    assert broken.description[0] in str(result)


@pytest.mark.slow
def test_an_action_that_is_feasible_but_dearer_is_dropped():
    costs = costs_by_open_lines(triangle(0.97, 18.0), ["direct"], 1)
    result = gets.ac.check(solved(triangle(0.97, 18.0)))
    row = result.details["snapshots"].iloc[0]
    assert row.feasible
    assert row.saving == pytest.approx(costs[()] - costs["direct",])
    assert row.saving < 0
    assert (row.actions, row.actions_kept, row.saving_kept) == (1, 0, 0)


@pytest.mark.parametrize(
    "sags", [(False, True), pytest.param((True, False, False, True, False), marks=pytest.mark.slow)]
)
def test_the_subset_that_holds(sags):
    """Separate triangles, so each action holds or fails by itself."""
    n = pypsa.Network()
    for k, sagging in enumerate(sags):
        part = triangle(0.97, 30.0) if sagging else triangle()
        for component in ("Bus", "Line", "Generator", "Load"):
            static = part.components[component].static.rename(index=f"{{}} {k}".format)
            static[static.columns.intersection(["bus", "bus0", "bus1"])] += f" {k}"
            n.add(component, static.index, **static)
    result = gets.ac.check(solved(n))
    assert result.details["snapshots"].actions.item() == len(sags)
    assert result.actions.name.tolist() == [f"direct {k}" for k, bad in enumerate(sags) if not bad]


def test_a_grid_that_fails_untouched_says_so():
    n = triangle(0.9, 150.0)
    gets.optimize(n)
    result = gets.ac.check(n)
    assert (result.feasible, result.status) == (False, "infeasible")
    assert result.infeasible.equals(n.snapshots)
    assert "fails in AC with no action taken" in str(result)


@pytest.mark.slow
def test_every_technology_over_several_snapshots_and_after_storing(tmp_path):
    n = gets.demo_network()
    n.lines.loc["10", "s_max_pu"] = 1.0  # a cable whose charging alone exceeds half its rating
    hours = n.snapshots[[3, 18]]
    untouched = gets.ac.optimize(n.copy(), hours).objective
    gets.add_dlr(n, gets.demo_weather())
    gets.add_vid(n)
    gets.add_line_switching(n)
    gets.add_busbar_splitting(n)
    gets.set_switching_limits(n, max_actions=3)
    assert "split" in set(
        gets.optimize(n, hours, topology_method="search", workers=1).actions.action
    )

    result = gets.ac.check(n)
    table = result.details["snapshots"]
    assert table.index.equals(hours)
    expected = [redispatched_cost(n, hour) for hour in hours]
    np.testing.assert_allclose(table.cost.fillna(np.inf), expected, rtol=1e-5)
    assert result.static_baseline == pytest.approx(untouched, rel=1e-6)
    assert result.objective <= result.baseline < result.static_baseline

    n.export_to_netcdf(tmp_path / "solved.nc")
    loaded = gets.ac.check(pypsa.Network(tmp_path / "solved.nc")).details["snapshots"]
    np.testing.assert_allclose(loaded.to_numpy(float), table.to_numpy(float), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 6))
def test_splits_and_vids_cost_what_the_plain_network_does(seed):
    n = ac_grid(seed, snapshots=2, shifter=True, quadratic=True)
    gets.add_vid(n, n.lines.index)
    gets.add_busbar_splitting(n)
    result = gets.ac.check(solved(n))
    expected = [redispatched_cost(n, snapshot) for snapshot in n.snapshots]
    np.testing.assert_allclose(result.details["snapshots"].cost.fillna(np.inf), expected, rtol=1e-5)
    assert (result.costs.objective <= result.costs.baseline.fillna(np.inf) * (1 + 1e-5)).all()


@pytest.mark.slow
def test_storage_is_held_at_the_dc_answer():
    n = triangle()
    n.set_snapshots(range(2))
    n.loads_t.p_set = pd.DataFrame({"demand": [40.0, 120.0]}, n.snapshots)
    plain = n.copy()
    n.add("StorageUnit", "battery", bus="town", p_nom=20.0)
    gets.optimize(n)
    assert n.storage_units_t.p.battery.tolist() == pytest.approx([-20, 20])
    plain.loads_t.p_set["demand"] = [60.0, 100.0]
    result = gets.ac.check(n)
    assert result.objective == pytest.approx(plain_cost(plain), rel=1e-6)
    assert "'battery' stores energy: held at the DC answer" in str(result)


def test_unsolved_snapshots_and_stale_decisions_are_refused():
    n = triangle()
    n.set_snapshots(range(2))
    with pytest.raises(gets.InputError, match="holds no answer"):
        gets.ac.check(n)
    gets.add_line_switching(n)
    gets.optimize(n, [1])
    assert gets.ac.check(n).details["snapshots"].index.tolist() == [1]
    with pytest.raises(gets.InputError, match="'0' holds no answer"):
        gets.ac.check(n, [0, 1])
    n.lines["gets_switchable"] = 0.0
    with pytest.raises(gets.InputError, match="line 'direct' is not one that the network declares"):
        gets.ac.check(n)


@pytest.mark.slow
def test_a_solve_through_the_hook_is_finished_first():
    n = triangle()
    gets.add_line_switching(n)
    n.optimize(extra_functionality=gets.extra_functionality, solver_name="highs")
    assert gets.ac.check(n).actions.name.tolist() == ["direct"]


def test_command_line(pglib, capsys):
    main(["solve", str(pglib("case5_pjm")), "--switching", "--ac-check", "--workers", "1"])
    printed = capsys.readouterr().out
    assert "feasible in 1 of 1 snapshot" in printed
    assert "15,174.0" in printed
