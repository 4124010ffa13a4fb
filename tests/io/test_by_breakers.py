"""Outages as the breakers clear them, against pypowsybl's own propagation of faults."""

import copy

import pandas as pd
import pytest
from grids import random_grid

import pypsa_gets as gets
from pypsa_gets._network.bridge.gather import gather_grid
from pypsa_gets._show.cli import main

pp = pytest.importorskip("pypowsybl")

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
SEARCH = {"topology_method": "search", "workers": 1, "progress": False}

# A bay is a voltage level, the busbar that it selects, and B for a breaker or L for a load switch.
LINES = {
    "tee north": ("N0B", "T0L", 60),
    "tee east": ("E0B", "T0L", 60),
    "tee south": ("S0B", "T0L", 60),
    "bare": ("N1B", "S1L", 70),
    "beside": ("E1B", "S1B", 70),
    "north east": ("N0B", "E1B", 45),
    "north south": ("N1B", "S0B", 70),
    "east south": ("E0B", "S0B", 22),
}


def tee_grid():
    """Three double busbars around a tee. Line "bare" has no breaker at a busbar of the south."""
    grid, used = pp.network.create_empty(), dict.fromkeys("NEST", 1)

    def switch(level, name, kind, one, other, is_open=False):
        grid.create_switches(
            id=name, voltage_level_id=level, kind=kind, node1=one, node2=other, open=is_open
        )

    def bay(name, words):
        level, busbar, kind = words
        node = used[level] = used[level] + 2
        for k in range(1 + (level != "T")):
            switch(level, f"{name} to {level}{k}", "DISCONNECTOR", k, node - 1, k != int(busbar))
        kind = "BREAKER" if kind == "B" else "LOAD_BREAK_SWITCH"
        switch(level, f"{name} at {level}", kind, node - 1, node)
        return level, node

    for level in used:
        grid.create_substations(id=f"site {level}")
        grid.create_voltage_levels(
            id=level, substation_id=f"site {level}", nominal_v=110, topology_kind="NODE_BREAKER"
        )
        for k in range(1 + (level != "T")):
            grid.create_busbar_sections(id=f"{level}{k}", voltage_level_id=level, node=k)
        if level != "T":
            switch(level, f"coupler {level}", "BREAKER", 0, 1)
    for k, (name, (start, end, mw)) in enumerate(LINES.items()):
        keys = ("voltage_level1_id", "node1", "voltage_level2_id", "node2")
        ends = dict(zip(keys, bay(name, start) + bay(name, end), strict=True))
        grid.create_lines(id=name, r=0, x=4.0 + k, g1=0, b1=0, g2=0, b2=0, **ends)
        limit = {"name": "limit", "side": "ONE", "type": "ACTIVE_POWER", "acceptable_duration": -1}
        grid.create_loading_limits(element_id=name, value=float(mw), **limit)
    for name, words, mw in (("tap", "T0L", 10), ("town", "S0B", 130), ("works", "S1B", 20)):
        level, node = bay(name, words)
        grid.create_loads(id=name, voltage_level_id=level, node=node, p0=mw, q0=0)
    for name, words, mw in (("north", "N0B", 140), ("east", "E0B", 20)):
        level, node = bay(name, words)
        held = {"target_v": 110, "voltage_regulator_on": True, "min_p": 0, "max_p": 200}
        grid.create_generators(id=name, voltage_level_id=level, node=node, target_p=mw, **held)
    grid.create_extensions("activePowerControl", id="east", participate=False)
    return grid


@pytest.fixture(scope="module")
def source():
    grid = tee_grid()
    return grid, gets.read_powsybl(grid)


def secure(n, **outages):
    n = n.copy()
    n.generators["marginal_cost"] = [10.0, 50.0]
    n.generators["p_set"] = float("nan")
    gets.add_contingencies(n, shares={"north": 1}, **outages)
    gets.set_emergency_ratings(n, overload_cost=10)
    return n


def propagated(grid):
    """Outages × lines: pypowsybl's flows when faults spread up to the breakers."""
    analysis = pp.security.create_analysis()
    analysis.add_single_element_contingencies(list(LINES))
    analysis.add_monitored_elements(branch_ids=list(LINES))
    parameters = pp.security.Parameters(provider_parameters={"contingencyPropagation": "true"})
    flows = analysis.run_dc(copy.deepcopy(grid), parameters).branch_results.p1
    return flows.droplevel(1).unstack().reindex(index=LINES, columns=LINES).fillna(0.0)


def assert_claims_hold(n, result, grid):
    limits = pd.Series({name: own[2] for name, own in LINES.items()})
    excess = propagated(gets.apply_to_powsybl(n, grid)).abs().max() - limits
    claimed = result.overloads.query("overload > 1e-3").set_index("name").overload
    assert claimed.to_dict() == pytest.approx(excess[excess > 1e-3].to_dict(), abs=1e-2)
    return claimed


def test_a_fault_takes_along_a_tee_or_a_busbar_and_their_loads(source):
    grid, n = source[0], secure(source[1], by_breakers=True)
    result = gets.optimize(n, **SEARCH)
    assert result.details["outages"] == len(LINES)
    assert "4 of 8 outages take something else along" in " ".join(result.notes)
    assert len(assert_claims_hold(n, result, grid))
    after = gets.reconfigured_network(n, outage=("Line", "bare"))
    assert list(after.loads.index[~after.loads.active]) == ["works"]
    after.lpf()
    theirs = propagated(gets.apply_to_powsybl(n, grid)).loc["bare"]
    assert after.lines_t.p0.iloc[0].fillna(0.0).to_dict() == pytest.approx(
        theirs.to_dict(), abs=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["search", "milp"])
def test_a_plan_keeps_the_outages_as_they_are(source, method):
    grid, n = source[0], secure(source[1], by_breakers=True)
    gets.add_busbar_splitting(n, as_built=True)
    gets.add_line_switching(n)
    gets.set_switching_limits(n, max_actions=2)
    result = gets.optimize(n, **SEARCH | {"topology_method": method})
    assert result.saving > 0.5
    assert "keep branch 'tee north' closed" in " ".join(result.notes)
    assert_claims_hold(n, result, grid)


def test_each_outage_follows_the_breakers_as_it_was_last_declared(source):
    def taking_along(n):
        outages = gather_grid(n, n.snapshots).security.outages
        return {o.name: {name for _, name in o.taken_along} for o in outages if o.taken_along}

    n = secure(source[1], lines=["bare", "tee east"], groups={"two": ["tee south", "beside"]})
    assert taking_along(n) == {}
    gets.add_contingencies(n, ["bare"], groups={"two": ["tee south", "beside"]}, by_breakers=True)
    assert taking_along(n) == {"bare": {"beside", "works"}, "two": {"tee north", "tee east", "tap"}}
    gets.add_contingencies(n, ["bare"])
    assert list(taking_along(n)) == ["two"]


def test_without_switches_it_is_refused_and_changes_nothing():
    n = random_grid(0)
    with pytest.raises(gets.InputError, match="`by_breakers` needs the substations' switches"):
        gets.add_contingencies(n, by_breakers=True)
    assert "gets_outage" not in n.lines


@pytest.mark.slow
def test_the_flag_holds_for_every_outage_and_survives_a_file(source, tmp_path, capsys):
    source[0].save(tmp_path / "tee.xiidm")
    command = ["solve", str(tmp_path / "tee.xiidm"), "--by-breakers", "--workers", "1"]
    assert main(command) != 0
    assert "--by-breakers needs --secure" in capsys.readouterr().err
    assert main([*command, "--secure", "--overload-cost", "10", "-o", str(tmp_path / "n.nc")]) == 0
    result = gets.optimize(gets.read_pypsa(tmp_path / "n.nc"), **SEARCH)
    assert "4 of 8 outages take something else along" in " ".join(result.notes)
