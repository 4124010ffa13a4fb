"""Substations as built, against every state of their switches as pandapower sees it."""

import itertools
import json

import networkx as nx
import numpy as np
import pypsa
import pytest
from grids import assert_valid, through_hook

import pypsa_gets as gets
from pypsa_gets._grid.topology.catalogue import states
from pypsa_gets._model.technologies.words import change_rows
from pypsa_gets._network.bridge.gather import gather_grid
from pypsa_gets._show.cli.on_top import ON_TOP

from .test_pandapower_nets import assert_same_flows, pp

pytestmark = pytest.mark.filterwarnings("ignore")

RATINGS = (0.5, 0.9, 0.25, 0.9)


def double_busbar(net, bays, coupler=True):
    first, second = pp.create_buses(net, 2, 110)
    pp.create_switch(net, first, second, "b", coupler, "CB", "coupler")
    for k, bay in enumerate(bays):
        pp.create_switch(net, bay, first, "b", k % 2 == 0, "DS", f"bay {k} to 1")
        pp.create_switch(net, bay, second, "b", k % 2 == 1, "DS", f"bay {k} to 2")


def running_split(net, bays):
    double_busbar(net, bays, coupler=False)


def breaker_and_a_half(net, bays):
    first, second = pp.create_buses(net, 2, 110)
    for k, pair in enumerate(np.reshape(bays, (-1, 2))):
        for j, ends in enumerate(itertools.pairwise([first, *pair, second])):
            pp.create_switch(net, *ends, "b", True, "CB", f"diameter {k} breaker {j}")


def ring(net, bays):
    for k, ends in enumerate(itertools.pairwise([*bays, bays[0]])):
        pp.create_switch(net, *ends, "b", True, "CB", f"ring {k}")


def three_sections(net, bays):
    sections = pp.create_buses(net, 3, 110)
    for k in (0, 1):
        pp.create_switch(net, sections[k], sections[k + 1], "b", True, "CB", f"section {k}")
    for k, bay in enumerate(bays):
        pp.create_switch(net, bay, sections[k // 2], "b", True, "CB", f"bay {k}")


STATIONS = [double_busbar, running_split, breaker_and_a_half, ring, three_sections]


def station_net(build):
    """Four lines, a load and a generator meet in one substation, inside a congested ring."""
    net = pp.create_empty_network()
    bays, outer = pp.create_buses(net, 6, 110), pp.create_buses(net, 4, 110)
    pairs = [*zip(bays[:4], outer, RATINGS, strict=True)]
    pairs += [(*ends, 0.45) for ends in itertools.pairwise([*outer, outer[0]])]
    for k, (start, end, rating) in enumerate(pairs):
        pp.create_line_from_parameters(
            net, start, end, 10 + 4 * k, 0.02, 0.3, 0, rating, max_loading_percent=100
        )
    pp.create_poly_cost(net, pp.create_ext_grid(net, outer[0]), "ext_grid", 10)
    pp.create_load(net, bays[4], 30)
    pp.create_load(net, outer[2], 170)
    for bus, price in ((bays[5], 40), (outer[2], 90)):
        unit = pp.create_gen(net, bus, 0, min_p_mw=0, max_p_mw=200, controllable=True)
        pp.create_poly_cost(net, unit, "gen", price)
    build(net, bays)
    return net


def partitions(net, elements, switches):
    """Each way into which the switches part the elements in two, with one state that does it."""
    graph = pp.topology.create_nxgraph(
        net, respect_switches=False, include_lines=False, include_trafos=False, multi=False
    ).subgraph({*net.switch.bus[switches], *net.switch.element[switches]})
    ends = net.switch.loc[switches, ["bus", "element"]].to_numpy().tolist()
    found = {}
    for closed in itertools.product([True, False], repeat=len(switches)):
        joined = nx.utils.UnionFind(graph)
        for pair in itertools.compress(ends, closed):
            joined.union(*pair)
        sides = {}
        for element, node in elements.items():
            sides.setdefault(joined[node], set()).add(element)
        if len(sides) <= 2 and all(any(e[0] in BRANCHES for e in s) for s in sides.values()):
            found.setdefault(frozenset(map(frozenset, sides.values())), closed)
    return found


BRANCHES = ("Line", "Transformer")
ELEMENTS = {("Line", str(k)): k for k in range(4)} | {("Load", "0"): 4, ("Generator", "gen 0"): 5}


def offered(n, bus):
    grid = gather_grid(n, n.snapshots)
    at = grid.buses.get_loc(bus)
    every = frozenset(grid.elements.leaders[e][:2] for e in grid.elements.at(at))
    found = {frozenset([every])}
    for action in itertools.chain(*states(grid, grid.sites.of_bus(at))):
        side = frozenset(grid.elements.leaders[e][:2] for e in action.members)
        found.add(frozenset([side, every - side]))
    return found


@pytest.mark.parametrize("build", STATIONS)
def test_every_reachable_split_is_offered_and_the_best_is_found(build):
    net = station_net(build)
    reachable = partitions(net, ELEMENTS, net.switch.index)
    n = gets.from_pandapower(net)
    gets.add_busbar_splitting(n, as_built=True)
    assert offered(n, "0") == set(reachable)

    costs, start = [], net.switch.closed.copy()
    for closed in reachable.values():
        net.switch["closed"] = closed
        pp.rundcopp(net)
        costs.append(net.res_cost)
    net.switch["closed"] = start
    pp.rundcopp(net)
    assert min(costs) < net.res_cost - 1

    for method in ("search", "milp"):
        result = gets.optimize(n, topology_method=method, workers=1)
        assert result.objective == pytest.approx(min(costs), rel=1e-4)
        assert result.baseline == pytest.approx(net.res_cost, rel=1e-4)
    assert_operable(n, net, result)
    assert through_hook(n).objective == pytest.approx(min(costs), rel=1e-4)


def assert_operable(n, net, result):
    """The listed switches, one by one, cut no load off and end in the applied net."""
    assert_valid(n, result)
    applied = gets.apply_to_pandapower(n, net)
    assert applied.bus.equals(net.bus)
    assert applied.line.equals(net.line)
    assert applied.switch.drop(columns="closed").equals(net.switch.drop(columns="closed"))
    pp.rundcpp(applied)
    assert_same_flows(n, applied, atol=1e-5)
    steps = pp.from_json_string(pp.to_json(net))
    for verb, name in itertools.chain(*result.actions.switches):
        steps.switch.loc[steps.switch.name == name, "closed"] = verb == "close"
        assert pp.topology.unsupplied_buses(steps).isdisjoint([*net.load.bus, *net.gen.bus])
    assert steps.switch.closed.tolist() == applied.switch.closed.tolist()


@pytest.mark.slow
def test_a_procedure_names_the_switches_that_give_its_cost():
    net = station_net(double_busbar)
    n = gets.from_pandapower(net)
    gets.add_busbar_splitting(n, as_built=True)
    book = gets.procedures(n, count=1, workers=1)
    row = book.table.loc[1]
    for operations, cost in ((row.switches, book.cost), (row.switches_back, book.untouched)):
        for verb, name in operations:
            net.switch.loc[net.switch.name == name, "closed"] = verb == "close"
        pp.rundcopp(net)
        assert net.res_cost == pytest.approx(cost, rel=1e-4)
    assert book.saving > 1


def test_an_open_coupler_closes_only_as_built_and_survives_a_file(tmp_path):
    net = station_net(running_split)
    n = gets.from_pandapower(net)
    assert n.lines.bus0["0"] != n.lines.bus0["1"]
    gets.add_busbar_splitting(n, as_built=True, splits={"0": []})
    n.export_to_netcdf(tmp_path / "n.nc")
    n = pypsa.Network(tmp_path / "n.nc")
    n.lines["s_nom"] = [60.0, 300, 300, 300, 300, 40, 40, 300]
    result = gets.optimize(n, workers=1)
    assert result.actions.switches.tolist() == [(("close", "coupler"),)]
    assert gets.apply_to_pandapower(n, net).switch.closed[0]


def test_a_line_opens_by_its_bay_and_one_without_a_switch_stays_closed():
    net = station_net(ring)
    n = gets.from_pandapower(net)
    gets.add_busbar_splitting(n, as_built=True, splits={"0": []})
    gets.add_line_switching(n)
    result = gets.optimize(n, workers=1)
    assert set(result.actions.action) == {"open"}
    assert "'4', '5', '6', '7' has no switch" in " ".join(result.notes)
    assert_operable(n, net, result)


def test_example_multivoltage():
    net = pp.networks.example_multivoltage()
    n = gets.from_pandapower(net, keep_dispatch=True)
    gets.add_busbar_splitting(n, as_built=True)
    grid = gather_grid(n, n.snapshots)
    assert len(grid.patterns) >= 1
    for bus in grid.patterns:
        yard = grid.switchgear.yards[grid.buses[bus]]
        # Disconnectors in series with breakers add no state, and would make this take hours.
        breakers = [s.number for s in yard.switches if s.breaks_load]
        fused = nx.utils.UnionFind()
        for switch in (s for s in yard.switches if not s.breaks_load):
            fused.union(*switch.ends)
        small = pp.from_json_string(pp.to_json(net))
        for column in ("bus", "element"):
            small.switch.loc[breakers, column] = [fused[b] for b in net.switch[column][breakers]]
        elements = {port[:2]: fused[node] for port, node in yard.node_of.items()}
        assert offered(n, grid.buses[bus]) == set(partitions(small, elements, breakers))


def test_the_flag_keeps_the_splits_that_a_study_allows():
    flagged, called = (gets.from_pandapower(station_net(running_split)) for _ in range(2))
    gets.add_busbar_splitting(flagged, splits={"0": []})
    ON_TOP["add_busbar_splitting"](flagged, as_built=True)
    gets.add_busbar_splitting(called, as_built=True, splits={"0": []})
    assert flagged.meta == called.meta
    assert flagged.buses.sort_index(axis=1).equals(called.buses.sort_index(axis=1))


def three_nodes(net, bays):
    """Bays 0 to 3 on a double busbar. The two others each have a section that is run apart."""
    first, second = pp.create_buses(net, 2, 110)
    pp.create_switch(net, first, second, "b", True, "CB", "coupler")
    for k, bay in enumerate(bays):
        own = pp.create_bus(net, 110)
        pp.create_switch(net, bay, own, "b", True, "CB", f"breaker {k}")
        pp.create_switch(net, own, first, "b", k < 4, "DS", f"bay {k} to 1")
        pp.create_switch(net, own, second, "b", False, "DS", f"bay {k} to 2")
        if k >= 4:
            section = pp.create_bus(net, 110)
            pp.create_switch(net, own, section, "b", True, "DS", f"bay {k} to its section")
            pp.create_switch(net, section, second, "b", False, "CB", f"section {k}")
            pp.create_line_from_parameters(net, section, 2 + k, 9, 0.02, 0.3, 0, 2)


@pytest.mark.slow
def test_a_station_of_three_nodes_splits_one_and_keeps_the_others():
    net = station_net(three_nodes)
    n = gets.from_pandapower(net)
    with pytest.warns(UserWarning, match="stay open"):
        gets.add_busbar_splitting(n, as_built=True)
    result = gets.optimize(n, workers=1)
    assert result.actions[["action", "name"]].to_numpy().tolist() == [["split", "0"]]
    assert_operable(n, net, result)
    operated = {name for _, name in result.actions.switches[0]}
    assert not any("4" in name or "5" in name for name in operated)


@pytest.mark.parametrize(
    ("kind", "expected"), [("CB", {}), ("LBS", {"0": ["1"], "1": ["0"]}), (None, {})]
)
def test_by_breakers_a_line_with_no_switch_at_all_is_taken_to_have_breakers(kind, expected):
    net = station_net(ring)
    net.line.loc[[0, 1], "to_bus"] = tee = pp.create_bus(net, 110)
    for line in (0, 1):
        pp.create_switch(net, tee, line, "l", type=kind)
    n = gets.from_pandapower(net)
    gets.add_contingencies(n, by_breakers=True)
    found = gather_grid(n, n.snapshots).security.outages
    assert {o.name: [name for _, name in o.taken_along] for o in found if o.taken_along} == expected


def test_a_coupler_that_is_a_disconnector_stays_open():
    net = station_net(three_sections)
    net.switch.loc[net.switch.name == "section 0", ["type", "closed"]] = "DS", False
    n = gets.from_pandapower(net)
    with pytest.warns(UserWarning, match="enlarges no fault"):
        gets.add_busbar_splitting(n, as_built=True)
    assert n.lines.bus0["0"] != n.lines.bus0["2"]


def test_a_disconnector_that_would_break_load_is_named():
    net = station_net(three_sections)
    net.switch.loc[net.switch.name == "section 0", "type"] = "DS"
    n = gets.from_pandapower(net)
    gets.add_busbar_splitting(n, as_built=True)
    grid = gather_grid(n, n.snapshots)
    (row,) = change_rows(grid, frozenset(), grid.split(0, [0, 1]))
    assert row["description"].endswith("disconnector 'section 0' must be relieved of load first)")


def test_switches_as_format_2_stored_them_give_the_same_splits():
    n = gets.from_pandapower(station_net(breaker_and_a_half))
    gets.add_busbar_splitting(n, as_built=True)
    expected = offered(n, "0")
    switches, own, ports, nodes, _ = json.loads(n.meta["gets"]["switchgear"])
    older = json.dumps([[cells[:5] for cells in switches], own, ports, nodes])
    n.meta["gets"] |= {"format": 2, "switchgear": older}
    n.buses = n.buses.drop(columns=n.buses.filter(like="gets_meta_").columns)
    assert offered(n, "0") == expected
