"""N-1 against PyPSA's `lpf` with the branch removed, and against networkx."""

import networkx as nx
import numpy as np
import pypsa
import pytest
from grids import random_grid
from studies.setups import QUICK, equipped, in_periods, unchanged, with_storage

import pypsa_gets as gets
from pypsa_gets._grid.flows.bridges import bridges
from pypsa_gets._network.bridge.gather import gather_grid
from pypsa_gets._network.results import security_note


def by_power_flow(plain, emergency):
    """The overloads as {(outage, branch): flow}, and the two sides of each outage that islands."""
    branches = plain.passive_branches().query("active")
    graph = nx.MultiGraph([(row.bus0, row.bus1, key) for key, row in branches.iterrows()])
    overloads, islands = {}, {}
    for (component, name), row in branches.iterrows():
        rest = nx.restricted_view(graph, [], [(row.bus0, row.bus1, (component, name))])
        if not nx.has_path(rest, row.bus0, row.bus1):
            islands[name] = [nx.node_connected_component(rest, end) for end in (row.bus0, row.bus1)]
            continue
        plain.components[component].static.loc[name, "active"] = False
        plain.lpf()
        plain.components[component].static.loc[name, "active"] = True
        for (kind, other), limits in branches.drop((component, name)).iterrows():
            flow = plain.components[kind].dynamic["p0"][other].iloc[0]
            if abs(flow) > emergency * limits.s_nom * limits.s_max_pu + 1e-3:
                overloads[name, other] = flow
    return overloads, islands


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "emergency"), [(7, 1.05), (3, 1.0)])
def test_both_grids_against_lpf(seed, emergency):
    n = with_storage(equipped(seed, buses=5, extra=3, shifter=True))
    n.lines["s_nom"] *= 0.6
    n.add("Bus", "spur", v_nom=100.0)
    n.add("Line", "radial", bus0="a2", bus1="spur", x=5.0, s_nom=50.0)
    n.add("Load", "farm", bus="spur", p_set=4.0)
    untouched = n.copy()
    gets.add_vid(untouched, susceptance_range=0.0)
    gets.set_switching_limits(untouched, max_actions=0)
    gets.optimize(untouched)
    snapshot = gets.optimize(n, **QUICK).actions.snapshot.iloc[-1]
    with unchanged(n):
        checked = gets.n_minus_1(n, snapshot, emergency_rating=emergency)

    for grid, solved, suffix in (("reconfigured", n, ""), ("untouched", untouched, "_untouched")):
        plain = gets.reconfigured_network(solved, snapshot)
        overloads, islands = by_power_flow(plain, emergency)
        found = checked.overloads[checked.overloads.grid == grid].set_index(["outage", "name"])
        assert overloads
        assert found.flow.to_dict() == pytest.approx(overloads, abs=1e-3)
        assert checked.table[f"overloading{suffix}"].item() == len({k for k, _ in overloads})
        assert checked.table[f"worst_loading{suffix}"].item() == pytest.approx(found.loading.max())
        cut = checked.islands[checked.islands.grid == grid].set_index("outage")
        occupied = {*plain.generators.bus, *plain.loads.bus, *plain.storage_units.bus}
        is_real = {
            k: min(map(len, s)) > 1 or min(s, key=len) <= occupied for k, s in islands.items()
        }
        assert set(cut.index) == {name for name in islands if is_real[name]}
        assert all(set(buses) in islands[name] for name, buses in cut.buses.items())
        assert (cut.buses["radial"], cut.power["radial"]) == (("spur",), pytest.approx(4.0))


@pytest.mark.parametrize("seed", range(6))
def test_islands_are_the_bridges_of_the_graph(seed):
    rng = np.random.default_rng(seed)
    ends = [(a, b) for a, b in rng.integers(30, size=(32, 2)).astype(str).tolist() if a != b]
    n = pypsa.Network()
    n.add("Bus", np.arange(30).astype(str))
    n.add("Line", range(len(ends)), bus0=[a for a, _ in ends], bus1=[b for _, b in ends], x=1.0)
    grid = gather_grid(n, n.snapshots)
    found = bridges(grid.wiring(0, frozenset()), grid.layout(0).references)
    graph = nx.MultiGraph(ends)
    assert {frozenset(ends[k]) for k in found} == set(map(frozenset, nx.bridges(graph)))
    for k, nodes in found.items():
        rest = nx.MultiGraph(ends)
        rest.remove_edge(*ends[k])
        sides = [nx.node_connected_component(rest, end) for end in ends[k]]
        assert set(n.buses.index[nodes]) in sides
        assert len(nodes) == min(map(len, sides))


def triangle(snapshots=1):
    """Opening the weak line lets the cheap unit serve everything, over a radial path."""
    n = pypsa.Network()
    n.set_snapshots(range(snapshots))
    n.add("Bus", list("ABC"), v_nom=100)
    n.add(
        "Line", ["AC", "AB", "BC"], bus0=list("AAB"), bus1=list("CBC"), x=10, s_nom=[40, 200, 200]
    )
    n.add("Generator", ["cheap", "dear"], bus=["A", "C"], p_nom=200, marginal_cost=[10, 50])
    n.add("Load", "city", bus="C", p_set=100)
    gets.add_line_switching(n)
    return n


def test_the_summary_warns_when_the_actions_make_security_worse():
    n = triangle()
    result = gets.optimize(n, **QUICK)
    assert "N-1 security worse" in repr(result)
    assert "cut something off rise from 0 to 2" in result.notes[-1]
    assert "same dispatch" not in result.notes[-1]
    checked = gets.n_minus_1(n)
    assert checked.worse
    # The untouched grid sends 60 MW, all of which the weak line takes if the other path is lost.
    assert checked.table.worst_loading_untouched.item() == pytest.approx(60 / 40)


def test_no_warning_where_the_actions_do_no_harm():
    n = triangle()
    n.add("Line", ["AB2", "BC2"], bus0=list("AB"), bus1=list("BC"), x=10, s_nom=200)
    result = gets.optimize(n, **QUICK)
    assert list(result.actions.name) == ["AC"]
    assert not any("N-1" in note for note in result.notes)
    assert not gets.n_minus_1(n).worse


def test_the_warning_says_what_it_sampled(monkeypatch):
    monkeypatch.setattr(security_note, "MOST_ENTRIES", 18)
    monkeypatch.setattr(security_note, "_FEWEST_OUTAGES", 1)
    note = gets.optimize(triangle(5), **QUICK).notes[-1]
    assert "3 of 3 snapshots checked, out of 5" in note
    assert "the 2 branches that carry most" in note


def test_an_infeasible_untouched_grid_gets_the_same_dispatch():
    n = triangle()
    n.remove("Generator", "dear")
    assert "same dispatch" in gets.optimize(n, **QUICK).notes[-1]
    checked = gets.n_minus_1(n)
    assert "cannot be operated" in checked.notes[0]
    assert checked.table.worst_loading_untouched.item() == pytest.approx(100 / 40)


@pytest.mark.slow
def test_a_line_that_is_not_yet_built_cannot_fail():
    n = in_periods(random_grid(1))
    gets.optimize(n, multi_investment_periods=True)
    checked = gets.n_minus_1(n, emergency_rating=0.01)
    assert list(checked.table.overloading) == [6, 7]
    assert not checked.worse


def test_refusals():
    n = triangle(2)
    with pytest.raises(gets.InputError, match="holds no answer"):
        gets.n_minus_1(n)
    gets.optimize(n, [1], **QUICK)
    assert list(gets.n_minus_1(n).table.index) == [1]
    with pytest.raises(gets.InputError, match="Snapshot '0' holds no answer"):
        gets.n_minus_1(n, [0, 1])
    with pytest.raises(gets.InputError, match="emergency_rating"):
        gets.n_minus_1(n, emergency_rating=0)
