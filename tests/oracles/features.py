"""PyPSA features and switching rules to lay over a random grid.

A feature changes the network, and returns any arguments that the solve needs.
"""

import numpy as np
import pandas as pd
from grids import random_grid
from oracles.intact import Freedoms, ports_of

import pypsa_gets as gets


def profile(n, rng, low, high):
    return pd.Series(rng.uniform(low, high, len(n.snapshots)), n.snapshots)


def storage_unit(n, rng):
    n.add(
        "StorageUnit",
        "battery",
        bus="a1",
        p_nom=20.0,
        max_hours=1.5,
        efficiency_store=0.9,
        standing_loss=0.01,
        state_of_charge_initial=8.0,
        inflow=profile(n, rng, 0, 3),
        marginal_cost=0.5,
    )


def cyclic_store(n, rng):
    n.add("Store", "tank", bus="a2", e_nom=rng.uniform(10, 30), e_cyclic=True, marginal_cost=0.2)


def multi_port_link(n, rng):
    n.add("Bus", ["gas", "heat"], carrier=["gas", "heat"])
    n.add("Generator", ["well", "boiler"], bus=["gas", "heat"], p_nom=99.0, marginal_cost=[15, 40])
    n.add("Load", "homes", bus="heat", p_set=profile(n, rng, 5, 15))
    n.add("Link", "chp", bus0="gas", bus1="a1", bus2="heat", p_nom=40.0, efficiency=0.4)
    n.links.loc["chp", "efficiency2"] = 0.4


def delayed_link(n, rng):
    n.add("Link", "slow", bus0="a0", bus1="a1", p_nom=rng.uniform(5, 15), efficiency=0.9, delay=1)


def process(n, rng):
    n.add("Process", "plant", bus0="a0", bus1="a1", rate0=-1.0, rate1=0.8, p_nom=rng.uniform(5, 15))


def ramps(n, rng):
    n.generators.loc["ag0", ["ramp_limit_up", "ramp_limit_down"]] = rng.uniform(0.01, 0.04)


def commitment(n, rng):
    settings = {"committable": True, "p_min_pu": rng.uniform(0.05, 0.2), "min_up_time": 2}
    settings |= {"start_up_cost": 150.0, "stand_by_cost": 40.0, "up_time_before": 0}
    for attribute, value in settings.items():
        n.generators.loc["ag1", attribute] = value


def linearised_commitment(n, rng):
    commitment(n, rng)
    return {"linearized_unit_commitment": True}


def extendable_generator(n, rng):
    wind = profile(n, rng, 0.2, 0.9)
    n.add(
        "Generator",
        "wind",
        bus="a1",
        p_nom=5,
        p_nom_extendable=True,
        p_max_pu=wind,
        capital_cost=60,
    )


def modular_generator(n, rng):
    cost = rng.uniform(40, 120)
    n.add("Generator", "units", bus="a1", p_nom_extendable=True, p_nom_mod=8.0, capital_cost=cost)


def extendable_lines(n, rng):
    chosen = ["al0", "al1"]
    n.lines.loc[chosen, "s_nom_extendable"] = True
    n.lines.loc[chosen, "s_nom_min"] = n.lines.s_nom[chosen] / 2
    n.lines.loc[chosen, "capital_cost"] = rng.uniform(20, 200, 2)


def extendable_transformer(n, rng):
    n.add(
        "Transformer",
        "growing",
        bus0="a0",
        bus1="a1",
        x=0.1,
        s_nom=20.0,
        s_nom_max=80.0,
        s_nom_extendable=True,
        capital_cost=rng.uniform(5, 50),
    )


def weightings(n, rng):
    for column in n.snapshot_weightings:
        n.snapshot_weightings[column] = profile(n, rng, 0.5, 3)


def subset(n, rng):
    return {"snapshots": n.snapshots[1:]}


def emission_limit(n, rng):
    n.add("Carrier", "coal", co2_emissions=1.0)
    n.generators.loc["ag0", "carrier"] = "coal"
    n.add("GlobalConstraint", "co2", sense="<=", constant=rng.uniform(40, 60) * len(n.snapshots))


def energy_limit(n, rng):
    n.generators.loc["ag0", "e_sum_max"] = rng.uniform(40, 60) * len(n.snapshots)


def own_constraint(n, rng):
    least = rng.uniform(30, 60)

    def must_run(network, snapshots):
        output = network.model["Generator-p"].sel(name="ag1")
        network.model.add_constraints(output.sum() >= least, name="must_run")

    return {"extra_functionality": must_run}


def line_types(n, rng):
    n.lines.loc[["al0", "al2"], "type"] = "243-AL1/39-ST1A 110.0"
    n.lines.loc[["al0", "al2"], "length"] = rng.uniform(20, 60, 2)
    n.add("Transformer", "typed", bus0="a1", bus1="a3", type="100 MVA 220/110 kV", tap_position=2)


def inactive(n, rng):
    n.add("Line", "mothballed", bus0="a0", bus1="a1", x=0.0, s_nom=500.0, active=False)
    n.add("Generator", "retired", bus="a1", p_nom=500.0, marginal_cost=1.0, active=False)
    n.add("Load", "closed", bus="a1", p_set=500.0, active=False)


def dc_grid(n, rng):
    n.add("Bus", ["d0", "d1", "d2"], carrier="DC", v_nom=100.0)
    ends = {"bus0": ["d0", "d1", "d0"], "bus1": ["d1", "d2", "d2"]}
    n.add("Line", ["dl0", "dl1", "dl2"], r=rng.uniform(1, 5, 3), s_nom=[20, 20, 3], **ends)
    ends = {"bus0": ["a0", "d2"], "bus1": ["d0", "a1"]}
    n.add("Link", ["rectifier", "inverter"], p_nom=30.0, p_min_pu=-1.0, **ends)


def losses(n, rng):
    n.lines["s_nom_max"] = 200.0
    n.transformers["r"] = 0.01
    modes = [True, {"mode": "tangents", "segments": 2}]
    return {"transmission_losses": modes[rng.integers(2)]}


def fixed_shifter(n, rng):
    shift = rng.uniform(-3, 3)
    n.add("Transformer", "fixed", bus0="a1", bus1="a3", x=0.1, s_nom=50.0, phase_shift=shift)


def optimised_shifter(n, rng):
    limits = {"phase_shift_min": -rng.uniform(0, 2), "phase_shift_max": rng.uniform(0, 2)}
    n.add("Transformer", "steered", bus0="a0", bus1="a1", x=0.1, s_nom=30.0, **limits)


def angle_limits(n, rng):
    n.lines["v_ang_max"] = rng.uniform(1.5, 4, len(n.lines))
    n.transformers["v_ang_max"] = 4.0


def shunt(n, rng):
    n.add("ShuntImpedance", "leak", bus="a1", g=rng.uniform(2e-4, 6e-4))


def quadratic_costs(n, rng):
    n.generators.loc[["ag0", "ag1"], "marginal_cost_quadratic"] = rng.uniform(0.02, 0.2, 2)


def varying_ratings(n, rng):
    n.lines_t.s_max_pu["al0"] = profile(n, rng, 0.5, 1.3)


def series_capacitor(n, rng):
    n.add("Bus", "middle", v_nom=100.0)
    ends = {"bus0": ["a0", "middle"], "bus1": ["middle", "a1"]}
    n.add("Line", ["long", "capacitor"], x=[30.0, -rng.uniform(5, 15)], s_nom=25.0, **ends)


def investment_periods(n, rng):
    n.investment_periods = [2030, 2040]
    n.investment_period_weightings["objective"] = [3.0, 2.0]
    n.add("Line", "new", bus0="a0", bus1="a2", x=20.0, r=1.0, s_nom=20.0, build_year=2040)
    n.lines.loc["al2", ["build_year", "lifetime"]] = 2000, 35
    plant = {"p_nom_extendable": True, "capital_cost": rng.uniform(20, 60), "marginal_cost": 20}
    n.add("Generator", "future", bus="a1", build_year=2040, lifetime=30, **plant)
    return {"multi_investment_periods": True}


# In the order in which they can be combined.
FEATURES = {
    feature.__name__: feature
    for feature in (
        storage_unit,
        cyclic_store,
        multi_port_link,
        delayed_link,
        process,
        ramps,
        commitment,
        linearised_commitment,
        extendable_generator,
        modular_generator,
        extendable_lines,
        extendable_transformer,
        weightings,
        emission_limit,
        energy_limit,
        own_constraint,
        line_types,
        inactive,
        dc_grid,
        fixed_shifter,
        optimised_shifter,
        angle_limits,
        shunt,
        quadratic_costs,
        varying_ratings,
        series_capacitor,
        investment_periods,
        losses,
        subset,
    )
}


def moving_congestion(snapshots=3, seed=10):
    """A grid whose ratings change so much that each hour wants a topology of its own."""
    n = random_grid(seed, snapshots=snapshots)
    ratings = np.random.default_rng(seed).uniform(0.3, 1.3, (snapshots, len(n.lines)))
    n.lines_t.s_max_pu = pd.DataFrame(ratings, n.snapshots, n.lines.index)
    return n


def study(seed, features, snapshots=2):
    """A network with features, freedoms at the places that those touch, and solve arguments."""
    rng = np.random.default_rng(seed)
    count = 1 if "investment_periods" in features else snapshots + ("subset" in features)
    n = random_grid(seed, extra=2, snapshots=count)
    arguments = {}
    for name in sorted(features, key=list(FEATURES).index):
        arguments |= FEATURES[name](n, rng) or {}
    gets.add_load_shedding(n, 500)
    branches = [port[:2] for port in ports_of(n) if port[2] == "bus0" and port[0] == "Line"]
    branches += [("Transformer", name) for name in n.transformers.index]
    added = branches[6:] or branches
    picks = [branches[rng.integers(6)], added[rng.integers(len(added))]]
    freedoms = Freedoms(
        switchable=list(dict.fromkeys(picks)),
        splittable=["a1"],
        vids={picks[rng.integers(2)]: (0.7, 1.4)},
        limits={"max_actions": 1},
    )
    return n, freedoms, arguments
