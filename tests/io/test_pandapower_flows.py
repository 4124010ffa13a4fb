"""The converted network against pandapower's own power flows and OPF."""

import copy

import numpy as np
import pandas as pd
import pytest

import pypsa_gets as gets

from .test_pandapower_nets import (
    REACTIVE,
    add_line,
    assert_same_flows,
    mixed_net,
    pp,
    tabulate,
    triangle,
)

pytestmark = pytest.mark.filterwarnings("ignore")
networks = pytest.importorskip("pandapower.networks")


def check_dc_flow(net):
    n = gets.from_pandapower(net, keep_dispatch=True)
    n.lpf()
    pp.rundcpp(net)
    assert_same_flows(n, net)
    return n


def check_opf(net):
    n = gets.from_pandapower(net)
    result = gets.optimize(n)
    pp.rundcopp(net)
    assert result.objective == pytest.approx(net.res_cost, rel=1e-6)
    assert_same_flows(n, net, atol=0.02)
    return result


def check_ac_flow(n, net):
    n.pf(use_seed=True, x_tol=1e-9)
    pp.runpp(net, init="dc", calculate_voltage_angles=True, numba=False)
    assert_same_flows(n, net, atol=1e-5)
    buses = gets.pandapower_names(n).query("element_type == 'bus'")
    ours = n.buses_t.v_mag_pu.iloc[0][buses.name]
    np.testing.assert_allclose(ours, net.res_bus.vm_pu[buses.element], atol=1e-7)


QUICK = ["example_multivoltage", "create_cigre_network_hv", "create_cigre_network_mv"]
FURTHER = """create_cigre_network_lv example_simple mv_oberrhein simple_mv_open_ring_net
lv_schutterwald create_kerber_dorfnetz case4gs case5 case6ww case9 case11_iwamoto case14
case24_ieee_rts case30 case_ieee30 case33bw case39 case57 case89pegase case118 case145
case_illinois200 case300 case1354pegase case1888rte case2869pegase case3120sp GBreducednetwork
GBnetwork iceland"""


def slow(names):
    return [pytest.param(name, marks=pytest.mark.slow) for name in names.split()]


@pytest.mark.parametrize("name", QUICK + slow(FURTHER))
def test_bundled_networks_match_rundcpp(name):
    check_dc_flow(getattr(networks, name)())


@pytest.mark.parametrize(("name", "cost"), [("case24_ieee_rts", 61001.24), ("case118", 125947.87)])
def test_bundled_cases_cost_what_rundcopp_gives(name, cost):
    assert check_opf(getattr(networks, name)()).objective == pytest.approx(cost, abs=0.01)


@pytest.mark.parametrize("name", slow("case5 case9 case14 case30 case33bw case39 case_illinois200"))
def test_further_cases_match_rundcopp(name):
    check_opf(getattr(networks, name)())


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 12))]
)
def test_every_element_matches_both_power_flows(seed):
    net = mixed_net(seed)
    check_ac_flow(check_dc_flow(net), net)


@pytest.mark.slow
def test_json_gives_the_same_network_and_the_net_is_untouched(tmp_path):
    net = mixed_net(3)
    pp.create_pwl_cost(net, 4, "gen", [[0, 10, 5], [10, 40, 7]])
    text = pp.to_json(net)
    direct = gets.from_pandapower(net)
    assert pp.to_json(net) == text
    (tmp_path / "net.json").write_text(text)
    loaded = gets.from_pandapower(tmp_path / "net.json")
    for c in direct.components:
        pd.testing.assert_frame_equal(c.static, loaded.components[c.name].static, rtol=1e-11)
    assert loaded.meta == direct.meta


def test_open_switches_outages_and_dead_islands():
    net = mixed_net(4)
    trafo, star = net.trafo.loc[0], net.trafo3w.loc[0]
    pp.create_switch(net, trafo.lv_bus, 0, "t", closed=False)
    pp.create_switch(net, star.lv_bus, 0, "t3", closed=False)  # leaves the 10 kV grid dead
    pp.create_switch(net, net.line.to_bus[1], 1, "l", closed=False)
    net.line.loc[7, "in_service"] = False
    net.bus.loc[trafo.hv_bus, "in_service"] = False
    add_line(net, net.switch.bus[0], net.switch.element[0])  # inside one substation
    with pytest.warns(UserWarning, match="'sgen 0', 'load 7': inactive"):
        check_dc_flow(net)


def test_several_slacks_in_one_island():
    net = mixed_net(5)
    pp.create_ext_grid(net, net.line.to_bus[4], va_degree=net.ext_grid.va_degree[0] + 1)
    net.gen["slack"] = True
    n = check_dc_flow(net)
    ours = n.generators_t.p.iloc[0][["ext_grid 0", "ext_grid 1", "gen 4"]]
    np.testing.assert_allclose(ours, [*net.res_ext_grid.p_mw, *net.res_gen.p_mw])


@pytest.mark.slow
def test_characteristic_tables():
    net = tabulate(mixed_net(7))
    check_ac_flow(check_dc_flow(net), net)


@pytest.mark.slow
def test_a_tap_that_pandapower_ignores_is_ignored_with_a_warning():
    net = mixed_net(0)
    net.trafo["tap_changer_type"] = None
    net.trafo3w[["tap_changer_type", "tap_at_star_point"]] = "Ratio", True
    net.trafo3w[["tap_step_percent", "tap_step_degree"]] = 2.0, np.nan
    with pytest.warns(UserWarning, match="trafo3w '0': `tap_pos` has no effect"):
        check_dc_flow(net)


def controllable_units(net):
    free = {"controllable": True, **REACTIVE}
    pp.create_sgen(net, 1, 5, min_p_mw=2, max_p_mw=8, scaling=0.5, **free)
    pp.create_poly_cost(net, 0, "sgen", 1, cp0_eur=7, cp2_eur_per_mw2=2)
    pp.create_load(net, 1, 5, min_p_mw=1, max_p_mw=30, **free)
    pp.create_poly_cost(net, 1, "load", -45, cp0_eur=3, cp2_eur_per_mw2=-0.5)
    pp.create_storage(net, 2, 0, 1, min_p_mw=-6, max_p_mw=9, **free)
    pp.create_poly_cost(net, 0, "storage", -20)
    pp.create_sgen(net, 2, 9, max_p_mw=4, scaling=0.5, controllable=False)
    pp.create_gen(net, 1, 6, scaling=0.5, controllable=False)
    pp.create_poly_cost(net, 1, "gen", 70)
    pp.create_shunt(net, 1, 0, 1.5)
    net.line.loc[2, ["parallel", "df", "max_loading_percent"]] = 2, 0.7, 80


def piecewise_costs_and_dc_line(net):
    net.poly_cost = net.poly_cost.iloc[:0]
    net.ext_grid[["min_p_mw", "max_p_mw"]] = -50.0, 300.0
    pp.create_pwl_cost(net, 0, "ext_grid", [[-50, 0, 4], [0, 30, 10], [30, 40, 12]])
    pp.create_pwl_cost(net, 0, "gen", [[5, 20, 30], [20, 200, 50]])
    pp.create_load(net, 1, 5, min_p_mw=0, max_p_mw=10, controllable=True, **REACTIVE)
    pp.create_pwl_cost(net, 1, "load", [[0, 10, -60]])
    reactive = {f"{m}_q_{end}_mvar": 0 for m in ("min", "max") for end in ("from", "to")}
    pp.create_dcline(net, 0, 2, 1, 3, 0.5, 1, 1, max_p_mw=15, **reactive)
    pp.create_poly_cost(net, 0, "dcline", 2)


def idle_gen_and_quadratic_cost(net):
    pp.create_gen(net, 2, 0, controllable=True, in_service=False)
    net.poly_cost["cp2_eur_per_mw2"] = 0.01


def limiting_transformer(net):
    net.line.loc[2, "in_service"] = False
    pp.create_transformer_from_parameters(
        *(net, 0, 2, 20, 110, 110, 0.1, 1.5, 0, 0),
        shift_degree=0.5,
        parallel=2,
        df=0.8,
        max_loading_percent=90,
    )


@pytest.mark.parametrize(
    "change",
    [
        controllable_units,
        piecewise_costs_and_dc_line,
        idle_gen_and_quadratic_cost,
        limiting_transformer,
    ],
)
def test_optimum_matches_rundcopp(change):
    net = triangle()
    change(net)
    check_opf(net)


def test_unbalanced_and_facts_elements_are_refused_unless_out_of_service():
    base = triangle()
    for kind, create in {
        "asymmetric_load": lambda net: pp.create_asymmetric_load(net, 1, 1.0),
        "svc": lambda net: pp.create_svc(net, 1, 1, -10, 1.0, 130),
        "tcsc": lambda net: pp.create_tcsc(net, 0, 1, 1, -10, 5, 140),
    }.items():
        net = copy.deepcopy(base)
        create(net)
        with pytest.raises(gets.UnsupportedError, match=f"{kind} '0'"):
            gets.from_pandapower(net)
        net[kind]["in_service"] = False
        names = gets.pandapower_names(gets.from_pandapower(net))
        assert names.component[names.element_type == kind].tolist() == [""]
