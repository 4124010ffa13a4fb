"""Small seeded grids, and the check that every answer must pass."""

import numpy as np
import pandas as pd

import pypsa_gets as gets
from pypsa_gets._grid.tables.network import empty_network


def random_grid(
    seed, buses=4, extra=3, snapshots=1, shifter=False, islands=1, quadratic=False, shedding=True
):
    """A congested ring with chords, of which some run in parallel."""
    rng = np.random.default_rng(seed)
    n = empty_network("")
    n.set_snapshots(pd.date_range("2030-01-01", periods=snapshots, freq="h"))
    for island in "abc"[:islands]:
        names = [f"{island}{k}" for k in range(buses)]
        n.add("Bus", names, v_nom=100.0)
        ends = [(k, (k + 1) % buses) for k in range(buses)]
        ends += [tuple(rng.choice(buses, 2, replace=False)) for _ in range(extra)]
        bus0, bus1 = ([names[pair[side]] for pair in ends] for side in (0, 1))
        x, rating = rng.uniform(5, 30, len(ends)), rng.uniform(15, 70, len(ends))
        lines = len(ends) - shifter
        n.add(
            "Line",
            [f"{island}l{k}" for k in range(lines)],
            bus0=bus0[:lines],
            bus1=bus1[:lines],
            x=x[:lines],
            r=x[:lines] / 10,
            s_nom=rating[:lines],
        )
        if shifter:
            n.add(
                "Transformer",
                f"{island}t",
                bus0=bus0[-1],
                bus1=bus1[-1],
                x=0.1,
                s_nom=60.0,
                phase_shift=rng.uniform(-2, 2),
            )
        cost = np.array([10.0, 45.0]) + rng.uniform(0, 10, 2)
        curvature = rng.uniform(0.02, 0.2, 2) * quadratic
        n.add(
            "Generator",
            [f"{island}g0", f"{island}g1"],
            bus=[names[0], names[-1]],
            p_nom=[250.0, 150.0],
            marginal_cost=cost,
            marginal_cost_quadratic=curvature,
        )
        loads = [f"{island}d0", f"{island}d1"]
        demand = rng.uniform(30, 70, 2) * rng.uniform(0.6, 1.2, (snapshots, 2))
        n.add(
            "Load", loads, bus=[names[1], names[-2]], p_set=pd.DataFrame(demand, n.snapshots, loads)
        )
    if shedding:
        gets.add_load_shedding(n, 500)
    return n


def two_towns(hours=1, suffix=""):
    """Power at 10 crosses three lines of 100 MW to a town of 400 MW, where it costs 50."""
    n = empty_network("two towns")
    n.set_snapshots(pd.date_range("2030-02-01 17:00", periods=hours, freq="h"))
    a, b, own = "a" + suffix, "b" + suffix, {"suffix": suffix}
    n.add("Bus", [a, b], v_nom=220.0)
    n.add("Line", list("123"), bus0=a, bus1=b, x=10.0, s_nom=100.0, **own)
    n.add("Generator", ["cheap", "dear"], bus=[a, b], p_nom=900.0, marginal_cost=[10, 50], **own)
    n.add("Load", "town", bus=b, p_set=400.0, **own)
    return n


def assert_valid(n, result, snapshots=None):
    """PyPSA's power flow on the reconfigured grid gives the optimised flows, within limits."""
    for snapshot in n.snapshots if snapshots is None else snapshots:
        grid = gets.reconfigured_network(n, snapshot)
        grid.lpf()
        for name in ("lines", "transformers"):
            static = getattr(grid, name)
            static = static[static.index.isin(getattr(n, name).index)]  # but for SSSCs' shifters
            if static.empty:
                continue
            solved = getattr(n, f"{name}_t")
            flow = ((solved.p0 - solved.p1) / 2).loc[snapshot].reindex(static.index).fillna(0.0)
            expected = getattr(grid, f"{name}_t").p0.iloc[0].reindex(static.index).fillna(0.0)
            np.testing.assert_allclose(flow, expected.where(static.active, 0.0), atol=1e-3)
            assert (flow.abs() <= static.s_nom * static.s_max_pu + 1e-3).all()
    slack = 1e-6 * abs(result.objective) + 1e-6
    assert result.baseline is None or result.objective <= result.baseline + slack
    assert result.lower_bound is None or result.lower_bound <= result.objective + slack


def through_hook(n, extra=None, **kwargs):
    def constraints(network, snapshots):
        gets.extra_functionality(network, snapshots)
        if extra:
            extra(network, snapshots)

    n.optimize(
        extra_functionality=constraints,
        solver_name="highs",
        log_to_console=False,
        include_objective_constant=True,
        mip_rel_gap=1e-7,
        **kwargs,
    )
    return gets.finish(n)


def through_search_hook(n):
    n.optimize(
        extra_functionality=gets.hook(workers=1),
        log_to_console=False,
        include_objective_constant=True,
    )
    return gets.finish(n)
