"""Plans, applied to their source, and checked by pypowsybl's DC flow and DC security analysis."""

import pytest

import pypsa_gets as gets

pp = pytest.importorskip("pypowsybl")
from oracles.powsybl import largest_difference, overloads  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
SEARCH = {"topology_method": "search", "workers": 1, "progress": False}


def six_buses():
    """With double busbars, and with its limits so low that outages overload it."""
    grid = pp.network.create_metrix_tutorial_six_buses_network()
    limits = grid.get_loading_limits().query("acceptable_duration == -1")
    grid.update_loading_limits(0.4 * limits[["value"]])
    return grid


def ieee14(mw):
    """With a limit on each line but the two that leave the large generator."""
    grid = pp.network.create_ieee14()
    names = list(grid.get_lines().index.drop(["L1-2-1", "L1-5-1"]))
    cells = {"name": "limit", "side": "ONE", "type": "ACTIVE_POWER", "acceptable_duration": -1}
    cells["value"] = float(mw)
    grid.create_loading_limits(element_id=names, **{k: [v] * len(names) for k, v in cells.items()})
    return grid


def secure(grid, actions, **splitting):
    n = gets.read_powsybl(grid)
    gets.add_contingencies(n)
    gets.set_emergency_ratings(n, overload_cost=10)
    gets.add_busbar_splitting(n, **splitting)
    gets.add_line_switching(n)
    gets.set_switching_limits(n, max_actions=actions)
    return n


def assert_pypowsybl_agrees(n, result, operated):
    assert largest_difference(n, operated) < 1e-4
    left_out = result.details.get("left_out")
    outages = operated.get_branches().index.difference([] if left_out is None else left_out.outage)
    claimed = result.overloads.query("overload > 1e-3").set_index("name").overload.to_dict()
    assert overloads(operated, outages) == pytest.approx(claimed, abs=1e-2)
    return claimed


def test_the_listed_switches_are_operated_and_leave_the_claimed_overloads():
    grid = six_buses()
    before, n = grid.save_to_string(), secure(grid, 2, as_built=True)
    result = gets.optimize(n, **SEARCH)
    assert result.saving > 1
    operated = gets.apply_to_powsybl(n, grid)
    assert assert_pypowsybl_agrees(n, result, operated)
    assert grid.save_to_string() == before

    expected = grid.get_switches().open.to_dict()
    expected |= {name: verb == "open" for step in result.actions.switches for verb, name in step}
    assert operated.get_switches().open.to_dict() == expected


@pytest.mark.slow
def test_a_grid_without_bays_gets_new_busbars_and_the_redispatch(tmp_path):
    grid = ieee14(55)
    n = secure(grid, 3)
    gets.add_vid(n, ["L2-4-1"], susceptance_range=0.3)
    study = gets.redispatch(n, from_set_points=True, **SEARCH)
    assert "split" in set(study.result.actions.action)
    assert study.table.volume["optimised"] > 1
    study.network.export_to_netcdf(tmp_path / "solved.nc")
    operated = gets.apply_to_powsybl(gets.read_pypsa(tmp_path / "solved.nc"), grid)
    assert_pypowsybl_agrees(study.network, study.result, operated)


@pytest.mark.slow
def test_edits_made_in_pypsa_go_back_too():
    grid = pp.network.create_four_substations_node_breaker_network()
    n = gets.read_powsybl(grid)
    n.links.loc["HVDC1", "p_set"] = 40.0
    n.loads.loc["LD6", "active"] = False
    n.add("Load", "new", bus=n.loads.bus["LD5"], p_set=12.0)
    n.generators["p_min_pu"] = 0.0
    study = gets.redispatch(n, from_set_points=True, progress=False)
    with pytest.warns(UserWarning, match="no 'new'"):
        operated = gets.apply_to_powsybl(study.network, grid)
    assert not operated.get_loads().connected["LD6"]
    assert largest_difference(study.network, operated) < 0.01
    again = gets.read_powsybl(operated)
    again.lpf()
    assert largest_difference(again, operated) < 1e-6


@pytest.mark.slow
def test_the_files_own_dispatch_can_be_checked_without_costs():
    n = gets.read_powsybl(grid := ieee14(55))
    n.lpf()
    found = gets.n_minus_1(n).overloads
    assert set(found.name) == set(overloads(grid, grid.get_branches().index)) != set()


def test_another_grid_and_other_changes_are_refused():
    grid = pp.network.create_eurostag_tutorial_example1_network()
    n = gets.read_powsybl(grid)
    with pytest.raises(gets.InputError, match=r"Line 'NHV1_NHV2_1'.* is not in `network`"):
        gets.apply_to_powsybl(n, pp.network.create_ieee9())
    with pytest.raises(gets.InputError, match="from `read_powsybl`"):
        gets.apply_to_powsybl(gets.demo_network(), grid)
    n.transformers.loc["NGEN_NHV1", "phase_shift"] = 3.0
    with pytest.raises(gets.UnsupportedError, match="'NGEN_NHV1' has another phase shift"):
        gets.apply_to_powsybl(n, grid)
