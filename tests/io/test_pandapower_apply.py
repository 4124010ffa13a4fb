"""The way back: pandapower's flows on the copy against PyPSA's on the decided network."""

import numpy as np
import pandas as pd
import pypsa
import pytest

import pypsa_gets as gets
from pypsa_gets._grid.tables import schema
from pypsa_gets._grid.tables.ports import port_table

from .test_pandapower_nets import add_line, assert_same_flows, mixed_net, pp, tabulate, triangle

pytestmark = pytest.mark.filterwarnings("ignore")


def decide(n, component, table, values):
    schema.set_table(n, component, table, pd.DataFrame(dict(values), n.snapshots, dtype=float))


def check_copy(n, net, expected=None, snapshot=None):
    result = gets.apply_to_pandapower(n, net, snapshot)
    pp.rundcpp(result)
    assert_same_flows(n if expected is None else expected, result, snapshot, atol=1e-5)
    pp.runpp(result, init="dc", calculate_voltage_angles=True, numba=False)
    return result


@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 10))]
)
def test_random_decisions(seed):
    rng = np.random.default_rng(seed)
    net = tabulate(mixed_net(seed)) if seed % 3 == 1 else mixed_net(seed)
    net.gen["vm_pu"] = net.dcline["vm_from_pu"] = net.dcline["vm_to_pu"] = 1.02
    pp.create_ext_grid(net, net.line.to_bus[4], 1.02)
    before = pp.to_json(net)
    n = gets.from_pandapower(net, keep_dispatch=True)
    n.loads["p_set"] *= rng.uniform(0.5, 1, len(n.loads))
    n.links["p_set"] *= -0.5 if seed % 4 == 1 else 0.5
    for unit in ("gen 4", "sgen 0", "storage 0", "ext_grid 1"):
        n.generators.loc[unit, "p_set"] = rng.uniform(0, 4)
    n.add("Generator", "new", bus=n.lines.bus1["1"], p_set=3.0)

    # The same decisions twice: as tables on `n`, and as plain changes to `expected`.
    expected = n.copy()
    for component in schema.BRANCH_COMPONENTS:
        static = expected.components[component].static
        susceptance = pd.Series(rng.uniform(0.8, 1.2, len(static)), static.index)
        decide(n, component, schema.SUSCEPTANCE, susceptance)
        static["x"] /= susceptance
    for component, name in (("Line", "10"), ("Line", "19"), ("Transformer", "1")):
        decide(n, component, schema.OPEN, {name: 1} | ({"10": 1} if name == "19" else {}))
        expected.components[component].static.loc[name, "active"] = False
    station = n.lines.bus1["1"]
    decide(n, "Bus", schema.SPLIT, {station: 1})
    expected.add("Bus", "second", v_nom=110)
    ports = port_table(n).query("bus == @station")
    moved = pd.Series(rng.random(len(ports)) < 0.5, ports.index)
    moved[(ports.component == "Line") & (ports.name == "1")] = False
    moved[(ports.component == "Line") & (ports.name == "4")] = True
    for (component, port), rows in ports[moved].groupby(["component", "port"]):
        decide(n, component, f"{schema.ON_BUSBAR_2}_{port}", dict.fromkeys(rows.name, 1))
        expected.components[component].static.loc[rows.name, port] = "second"
    expected.lpf()

    result = check_copy(n, net, expected)
    assert len(result.bus) == len(net.bus) + 1
    assert result.line.in_service.to_dict() == {i: i != 19 for i in net.line.index}
    assert pp.to_json(net) == before
    assert pp.from_json_string(pp.to_json(result)).bus.index.equals(result.bus.index)


@pytest.mark.slow
def test_without_decisions_the_copy_is_the_net():
    net = mixed_net(2)
    result = gets.apply_to_pandapower(gets.from_pandapower(net, keep_dispatch=True), net)
    assert pp.to_json(result) == pp.to_json(net)


def test_a_normally_open_line_closes_and_a_winding_opens():
    net = mixed_net(6)
    pp.create_switch(net, net.line.to_bus[4], 4, "l", closed=False)
    net.line.loc[7, "in_service"] = False
    n = gets.from_pandapower(net, keep_dispatch=True)
    gets.set_starting_topology(n, open_lines=["4", "7"])
    decide(n, "Transformer", schema.OPEN, {"trafo3w 0 mv": 1})
    expected = n.copy()
    expected.transformers.loc["trafo3w 0 mv", "active"] = False
    expected.lpf()
    assert check_copy(n, net, expected).res_line.p_from_mw[[4, 7]].abs().min() > 0.01


@pytest.mark.slow
def test_closing_a_tie_does_not_revive_demand_that_the_network_lacks():
    net = triangle()
    far = pp.create_bus(net, 110)
    add_line(net, 2, far, in_service=False)
    pp.create_load(net, far, 20)
    n = gets.from_pandapower(net, keep_dispatch=True)
    n.lines["active"] = True
    n.lpf()
    assert not check_copy(n, net).load.in_service[1]


@pytest.mark.slow
def test_ratings_and_phase_shifts():
    net = mixed_net(8)
    net.line.loc[7, "max_loading_percent"] = np.nan
    n = gets.from_pandapower(net, keep_dispatch=True)
    n.lines_t.s_max_pu["1"] = 0.9 * 1.5
    n.lines.loc["7", "s_nom"] = 50.0
    n.transformers.loc["0", "s_max_pu"] = 0.45
    n.transformers.loc["1", "phase_shift"] += 1
    n.lpf()
    result = check_copy(n, net)
    assert result.line.max_i_ka[[1, 4]].tolist() == pytest.approx([0.9, 0.6])
    line = result.line.loc[7]
    capacity = np.sqrt(3) * 110 * line.max_i_ka * line.df * line.parallel
    assert capacity * line.max_loading_percent / 100 == pytest.approx(50)
    assert result.trafo.max_loading_percent.tolist() == pytest.approx([50, 110])


@pytest.mark.slow
def test_an_optimised_day_loaded_from_netcdf(tmp_path):
    net = triangle()
    net.poly_cost = net.poly_cost.iloc[:1]
    net.gen["max_p_mw"] = 30.0
    pp.create_pwl_cost(net, 0, "gen", [[0, 10, 30], [10, 30, 50]])
    n = gets.from_pandapower(net)
    n.set_snapshots(pd.date_range("2030-01-01", periods=2, freq="h"))
    n.loads_t.p_set["0"] = [120.0, 170.0]
    gets.add_load_shedding(n)
    gets.add_line_switching(n)
    gets.add_vid(n)
    assert gets.optimize(n).load_shed > 1
    n.export_to_netcdf(tmp_path / "n.nc")
    n = pypsa.Network(tmp_path / "n.nc")

    capacity = np.sqrt(3) * 110 * 0.6
    first = check_copy(n, net, snapshot="2030-01-01 00:00")
    assert first.line.in_service.tolist() == [True, True, False]
    assert first.gen.p_mw[0] == pytest.approx(120 - capacity)
    second = check_copy(n, net, snapshot=n.snapshots[1])
    assert second.gen.p_mw[0] == pytest.approx(30)
    assert second.load.p_mw[0] == pytest.approx(capacity + 30)
    assert second.load.q_mvar[0] == pytest.approx(10 * (capacity + 30) / 170)


@pytest.mark.slow
def test_optimised_busbar_splitting_on_a_bundled_case():
    net = pytest.importorskip("pandapower.networks").case24_ieee_rts()
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 55.0
    n = gets.from_pandapower(net)
    gets.add_load_shedding(n)
    gets.add_busbar_splitting(n)
    gets.set_switching_limits(n, max_actions=1)
    result = gets.optimize(n, topology_method="search")
    assert result.objective < result.baseline
    assert len(check_copy(n, net).bus) == 25


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_every_technology_optimised_on_every_element(seed):
    net = mixed_net(seed)
    net.gen["vm_pu"] = net.dcline["vm_from_pu"] = net.dcline["vm_to_pu"] = 1.02
    net.gen[["controllable", "min_p_mw", "max_p_mw"]] = True, 0.0, 150.0
    net.dcline["max_p_mw"] = 5.0
    net.line.loc[net.line.length_km >= 10, "max_i_ka"] = 0.09
    pp.create_poly_cost(net, 0, "ext_grid", 10)
    pp.create_poly_cost(net, 4, "gen", 60)
    n = gets.from_pandapower(net)
    gets.add_load_shedding(n)
    gets.add_vid(n)
    gets.add_line_switching(n)
    gets.add_busbar_splitting(n)
    gets.set_switching_limits(n, max_actions=2)
    result = gets.optimize(n, topology_method="search")
    assert result.objective < result.baseline
    check_copy(n, net)
