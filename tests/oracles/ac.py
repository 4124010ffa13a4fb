"""Small AC grids, PyPSA's power flow as the judge of an answer, and brute force."""

from itertools import combinations

import networkx as nx
import numpy as np
import pandas as pd
import pypsa
from grids import random_grid

import pypsa_gets as gets

KINDS = ("lines", "transformers")


def ac_grid(seed, **options):
    """`random_grid` with voltage limits, line charging, reactive demand and a capacitor."""
    n = random_grid(seed, **options)
    rng = np.random.default_rng(seed)
    n.buses["v_mag_pu_min"], n.buses["v_mag_pu_max"] = 0.94, 1.06
    n.lines["b"] = rng.uniform(0, 3e-4, len(n.lines))
    n.loads["q_set"] = rng.uniform(2, 12, len(n.loads))
    n.generators["gets_q_min"], n.generators["gets_q_max"] = -40.0, 60.0
    n.transformers[["r", "g", "b", "tap_ratio", "tap_side"]] = 0.01, 0.002, -0.01, 1.02, seed % 2
    n.add("ShuntImpedance", "capacitor", bus="a1", b=4e-4, g=2e-5)
    return n


def triangle(v_min=0.9, reactive_demand=0.0):
    """The weak direct line limits the cheap generator, so DC opens it. The long way sags."""
    n = pypsa.Network()
    n.add("Bus", ["plant", "middle", "town"], v_nom=100.0, v_mag_pu_min=v_min, v_mag_pu_max=1.05)
    n.add(
        "Line",
        ["first", "second", "direct"],
        bus0=["plant", "middle", "plant"],
        bus1=["middle", "town", "town"],
        x=[15.0, 15.0, 10.0],
        r=1.0,
        s_nom=[200.0, 200.0, 60.0],
    )
    n.add("Generator", ["cheap", "dear"], bus=["plant", "town"], p_nom=200, marginal_cost=[10, 50])
    n.generators["gets_q_min"], n.generators["gets_q_max"] = [-100.0, 0.0], [100.0, 0.0]
    n.add("Load", "demand", bus="town", p_set=100.0, q_set=reactive_demand)
    return n


def assert_ac_valid(n, result, snapshots=None, flow_limit="apparent"):
    """`pf()` on the reconfigured grid gives the answer's flows, within limits, at its cost."""
    cost = 0.0
    for snapshot in n.snapshots if snapshots is None else snapshots:
        grid = gets.reconfigured_network(n, snapshot)
        ends = grid.passive_branches().query("active")[["bus0", "bus1"]]
        lone = grid.buses.index.difference([*ends.stack(), *grid.generators.bus, *grid.loads.bus])
        grid.remove("ShuntImpedance", grid.shunt_impedances.query("bus in @lone and ~active").index)
        grid.remove("Bus", lone)  # `pf` would fail for want of a slack generator
        if seeded := (grid.transformers.phase_shift.abs() > 30).any():
            grid.lpf()
        assert grid.pf(x_tol=1e-7, use_seed=seeded)["converged"].all(axis=None)
        for kind in KINDS:
            _assert_flows(n, grid, snapshot, kind, flow_limit)
        voltage = grid.buses_t.v_mag_pu.iloc[0]
        stored = n.buses_t.v_mag_pu.loc[snapshot].drop(lone)
        np.testing.assert_allclose(voltage[stored.index], stored, atol=1e-5)
        assert voltage.between(grid.buses.v_mag_pu_min - 1e-5, grid.buses.v_mag_pu_max + 1e-5).all()
        cost += n.snapshot_weightings.objective[snapshot] * _generation_cost(grid)
    np.testing.assert_allclose(result.objective, cost, rtol=1e-5)
    assert result.baseline is None or result.objective <= result.baseline + 1e-6 * abs(cost)
    assert result.lower_bound is None or result.lower_bound <= result.objective


def _assert_flows(n, grid, snapshot, kind, flow_limit):
    static = getattr(grid, kind)
    if static.empty:
        return
    for end in "01":
        ours, theirs = (
            (tables[f"p{end}"] + 1j * tables[f"q{end}"]).reindex(columns=static.index)
            for tables in (getattr(n, f"{kind}_t"), getattr(grid, f"{kind}_t"))
        )
        power = theirs.iloc[0].where(static.active, 0.0).to_numpy(complex)
        np.testing.assert_allclose(ours.loc[snapshot].to_numpy(complex), power, atol=5e-3)
        loading = np.abs(power.real if flow_limit == "active" else power)
        assert (loading <= static.s_nom * static.s_max_pu + 5e-3).all()


def _generation_cost(grid):
    """Also checks each unit's active limits, and the reactive limits of each bus."""
    units = grid.generators[grid.generators.active]
    p, q = (grid.generators_t[name].iloc[0][units.index] for name in "pq")
    low, high = (units[limit] * units.p_nom for limit in ("p_min_pu", "p_max_pu"))
    assert p.between(low - 5e-3, high + 5e-3).all()
    if "gets_q_max" in units:
        sheds = units.carrier == "load shedding"
        q_min, q_max = (units[name].mask(sheds, q) for name in ("gets_q_min", "gets_q_max"))
        assert ((q - q_min.fillna(-np.inf)).groupby(units.bus).sum() >= -5e-3).all()
        assert ((q - q_max.fillna(np.inf)).groupby(units.bus).sum() <= 5e-3).all()
    constant = units.get("gets_constant_cost", pd.Series(dtype=float)).sum()
    links = grid.links.marginal_cost @ grid.links.p_set
    return units.marginal_cost @ p + units.marginal_cost_quadratic @ p**2 + constant + links


def plain_cost(n, **options):
    """The AC cost of a network that declares nothing, or infinity."""
    try:
        return gets.ac.optimize(n, **options).objective
    except gets.InfeasibleError:
        return np.inf


def costs_by_open_lines(n, lines, most):
    """Every connected topology with up to `most` of some lines out of service."""
    costs = {}
    ends = n.passive_branches()[["bus0", "bus1"]].droplevel(0)
    for opened in (group for size in range(most + 1) for group in combinations(lines, size)):
        graph = nx.Graph(ends.drop(list(opened)).to_numpy().tolist())
        if len(graph) == len(n.buses) and nx.is_connected(graph):
            n.lines["active"] = ~n.lines.index.isin(opened)
            costs[opened] = plain_cost(n)
    n.lines["active"] = True
    return costs


def tables_of(n):
    """The values of every input and output, to show that a call changed none."""
    derived = r"(_pu|_pu_eff|v_nom|carrier|sub_network)$"
    static = {
        c.name: c.static.drop(columns=c.static.filter(regex=derived).columns).to_csv()
        for c in n.components
    }
    dynamic = {
        (c.name, name): frame.to_csv()
        for c in n.components
        for name, frame in c.dynamic.items()
        if not frame.empty
    }
    return static, dynamic, repr(n.meta)
