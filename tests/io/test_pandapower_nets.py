"""Nets and comparisons for the tests that run pandapower itself."""

import numpy as np
import pandas as pd
import pytest

import pypsa_gets as gets

pp = pytest.importorskip("pandapower")

FLOW_COLUMNS = {
    ("line", ""): "p_from_mw",
    ("trafo", ""): "p_hv_mw",
    ("impedance", ""): "p_from_mw",
    ("trafo3w", "hv"): "p_hv_mw",
    ("trafo3w", "mv"): "p_mv_mw",
    ("trafo3w", "lv"): "p_lv_mw",
}


def assert_same_flows(n, net, snapshot=None, atol=1e-6):
    """Every branch carries in `n` what it carries in the results of `net`."""
    snapshot = n.snapshots[0] if snapshot is None else snapshot
    ours, theirs = {}, {}
    for row in gets.pandapower_names(n).itertuples():
        if column := FLOW_COLUMNS.get((row.element_type, row.part)):
            key = f"{row.element_type} {row.element} {row.part}"
            flows = n.components[row.component].dynamic["p1" if row.part in ("mv", "lv") else "p0"]
            ours[key] = flows.loc[snapshot].get(row.name, 0.0)
            theirs[key] = net[f"res_{row.element_type}"].at[row.element, column]
    theirs = pd.Series(theirs).fillna(0.0)
    assert theirs.abs().max() > 100 * atol
    pd.testing.assert_series_equal(pd.Series(ours).fillna(0.0), theirs, atol=atol, rtol=0)


def add_line(net, start, end, x=0.4, **extra):
    extra = {"length_km": 10, "r_ohm_per_km": 0.1, "c_nf_per_km": 9, "max_i_ka": 0.6, **extra}
    return pp.create_line_from_parameters(net, start, end, x_ohm_per_km=x, **extra)


def triangle():
    """A cheap grid at bus 0, a dear gen and 100 MW of load at bus 2, and a tight line between."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 110)
    for start, end, current in ((0, 1, 0.6), (1, 2, 0.6), (0, 2, 0.2)):
        add_line(net, start, end, max_i_ka=current, max_loading_percent=100)
    pp.create_ext_grid(net, 0)
    pp.create_gen(net, 2, 10, min_p_mw=0, max_p_mw=200, controllable=True, **REACTIVE)
    pp.create_load(net, 2, 100, 10, controllable=False)
    pp.create_poly_cost(net, 0, "ext_grid", 10)
    pp.create_poly_cost(net, 0, "gen", 50)
    return net


REACTIVE = {"min_q_mvar": -50, "max_q_mvar": 50}


def mixed_net(seed):
    """A meshed net with every kind of element, random data and scattered indices."""
    rng = np.random.default_rng(seed)
    u = rng.uniform
    net = pp.create_empty_network(sn_mva=u(1, 100), f_hz=60)
    index = [int(i) for i in rng.permutation(60)[:12]]
    high, mid, low = index[:7], index[7:10], index[10:]
    for buses, v_nom in ((high, 110), (mid, 20), (low, 10)):
        pp.create_buses(net, len(buses), v_nom, index=buses)
    # high[5] and high[6] are further busbars of high[1], and hold part of its feeders.
    pp.create_switch(net, high[1], high[5], "b")
    pp.create_switch(net, high[6], high[5], "b")
    pp.create_switch(net, high[0], high[3], "b", closed=False)
    pp.create_switch(net, high[2], high[4], "b", z_ohm=u(5, 20))
    ends = [(0, 1), (5, 2), (2, 3), (3, 4), (4, 0), (6, 3), (0, 2), (1, 4)]
    pairs = [(high[i], high[j]) for i, j in ends] + [mid[:2], mid[1:], low]
    for k, (start, end) in enumerate(pairs):
        line = add_line(
            net,
            start,
            end,
            u(0.1, 0.4),
            index=3 * k + 1,
            length_km=u(10, 30) if start in high else u(1, 2),
            parallel=int(rng.integers(1, 3)),
            df=u(0.7, 1),
            g_us_per_km=u(0, 1),
            max_loading_percent=90,
        )
        if k % 2:
            pp.create_switch(net, start, line, "l")

    def tap(*sides):
        kind = rng.choice(["Ratio", "Symmetrical", "Ideal"])
        size = {"tap_step_percent": u(0.5, 1.5), "tap_step_degree": u(0, 90)}
        if kind == "Ideal":
            size = {rng.choice(list(size)): u(0.2, 0.6)}
        position = {"tap_neutral": 1, "tap_min": -5, "tap_max": 5, "tap_pos": rng.choice([-1, 3])}
        return {"tap_changer_type": str(kind), "tap_side": str(rng.choice(sides))} | size | position

    for start, end in ((high[6], mid[0]), (high[3], mid[1])):
        second = {key.replace("tap", "tap2"): value for key, value in tap("hv", "lv").items()}
        pp.create_transformer_from_parameters(
            *(net, start, end, 40, u(108, 115), u(20, 21), u(0.2, 0.5), u(10, 16), 30, u(0.1, 1)),
            shift_degree=150,
            parallel=int(rng.integers(1, 3)),
            df=0.9,
            max_loading_percent=110,
            **tap("hv", "lv"),
            **second,
        )
    changer = tap("hv", "mv", "lv")
    pp.create_transformer3w_from_parameters(
        *(net, high[5], mid[2], low[0], 112, 20.5, 10.2, 63, 40, 25),
        *(u(10, 11), u(8, 9), u(10, 11), 0.3, 0.32, 0.35, 35, 0.5),
        shift_mv_degree=150,
        shift_lv_degree=30,
        tap_at_star_point=changer["tap_changer_type"] != "Ideal" and seed % 2 == 1,
        max_loading_percent=100,
        **changer,
    )
    pp.create_impedance(net, high[1], high[2], 0.01, u(0.05, 0.1), 80, bf_pu=0.01, gf_pu=0.001)

    pp.create_ext_grid(net, high[0], 1.02, va_degree=u(-10, 10))
    pp.create_gen(net, high[3], u(10, 30), 1.01, scaling=u(0.5, 1), index=4)
    pp.create_sgen(net, low[1], u(1, 3), u(0, 1), scaling=u(0.5, 1))
    pp.create_sgen(net, high[6], u(1, 9), in_service=False)
    pp.create_storage(net, high[5], u(-5, 5), 10, u(0, 1), scaling=0.8)
    pp.create_motor(net, mid[0], u(1, 2), 0.85, 95, loading_percent=70, scaling=0.9)
    for bus in (high[1], high[6], high[2], high[4], *mid, low[1]):
        pp.create_load(net, bus, u(2, 20 if bus in high else 6), u(0, 2), scaling=u(0.5, 1))
    pp.create_shunt(net, high[5], u(-3, 3), u(0, 1), vn_kv=115, step=2, max_step=3)
    pp.create_shunt(net, high[2], 9, 4, in_service=False)
    pp.create_ward(net, high[1], *u(0, 3, 4))
    pp.create_xward(net, high[6], *u(0, 3, 4), 2, 40, 1.0)
    pp.create_dcline(net, high[4], high[5], u(5, 10) * (-1) ** seed, 2, 0.3, 1.01, 1.012)
    return net


def tabulate(net):
    """Make a transformer of each kind and a shunt follow characteristic tables."""
    columns = {"step": [-1, 3], "voltage_ratio": [0.97, 1.02], "angle_deg": [-1.0, 0.7]}
    voltages = {
        f"vk{r}{infix}_percent": np.multiply([0.3, 0.4] if r else [11, 12], 1 + k / 20)
        for k, infix in enumerate(["", "_hv", "_mv", "_lv"])
        for r in ("", "r")
    }
    net["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 7, **columns, **voltages}
    )
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 7, "step": [1, 2], "p_mw": [0.1, 0.7], "q_mvar": [-1.0, -4.0]}
    )
    for kind, flag in (("trafo", "tap"), ("trafo3w", "tap"), ("shunt", "step")):
        net[kind].loc[0, [f"{flag}_dependency_table", "id_characteristic_table"]] = True, 7
    return net
