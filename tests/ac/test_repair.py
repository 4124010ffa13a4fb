"""`ac.repair`, against PyPSA's AC power flow before and after each outage."""

import numpy as np
import pandas as pd
import pytest
from oracles.ac import assert_ac_valid

import pypsa_gets as gets
from pypsa_gets._grid.outages.contingencies import NO_REMEDY
from pypsa_gets.ac._circuit.gather import gather_study
from pypsa_gets.ac._exact.post_outage import RATING, VOLTAGE, AcLimit, PostOutageFlow
from pypsa_gets.ac._options import AcOptions
from pypsa_gets.ac._repair.snapshots import trials_of


def power_flow(n, snapshot=None, **outage):
    """The worst loading, and how far the worst voltage lies beyond its limits."""
    grid = gets.reconfigured_network(n, snapshot, **outage)
    assert grid.pf()["converged"].all(axis=None)
    loadings = []
    for c in (grid.components["Line"], grid.components["Transformer"]):
        own = c.static[c.static.active]
        for end in "01" * bool(len(own)):
            size = np.hypot(*(c.dynamic[k + end].iloc[0][own.index] for k in "pq"))
            loadings.append((size / own.s_nom / own.s_max_pu).max())
    voltage = grid.buses_t.v_mag_pu.iloc[0]
    beyond = np.maximum(grid.buses.v_mag_pu_min - voltage, voltage - grid.buses.v_mag_pu_max)
    return max(loadings), beyond.max()


@pytest.mark.slow
def test_storage_commitment_and_limits_are_held(pglib):
    n = gets.read_matpower(pglib("case5_pjm"))
    n.set_snapshots(pd.date_range("2030-01-01", periods=3, freq="h"))
    n.loads_t.p_set = pd.DataFrame(
        np.outer([0.6, 1, 0.9], n.loads.p_set), n.snapshots, n.loads.index
    )
    n.add("StorageUnit", "battery", bus="4", p_nom=30, cyclic_state_of_charge=True)
    n.generators.loc["4", ["committable", "p_min_pu", "stand_by_cost"]] = True, 0.1, 10.0
    n.add("Generator", "new", bus="3", p_nom_extendable=True, p_nom_max=20, capital_cost=1)
    gets.add_line_switching(n)
    gets.set_switching_limits(n, max_actions=1, single_topology=True)
    gets.optimize(n, workers=1)
    held = n.storage_units_t.p.copy(), n.generators_t.status.copy(), n.generators.p_nom_opt.copy()
    result = gets.ac.repair(n)
    assert held[0].abs().to_numpy().max() > 1
    for before, after in zip(
        held, (n.storage_units_t.p, n.generators_t.status, n.generators.p_nom_opt), strict=True
    ):
        np.testing.assert_allclose(before, after)
    assert result.actions.description.value_counts().tolist() == [3]
    assert result.objective < 0.99 * result.baseline
    for snapshot in n.snapshots:
        loading, beyond = power_flow(n, snapshot)
        assert loading < 1 + 1e-4
        assert beyond < 1e-5


@pytest.mark.slow
def test_most_of_the_known_saving_is_kept(pglib):
    n = gets.read_matpower(pglib("case118_ieee__api"))
    gets.add_line_switching(n)
    gets.add_busbar_splitting(n)
    gets.set_switching_limits(n, max_actions=3)
    gets.optimize(n, topology_method="search")
    result = gets.ac.repair(n)
    assert result.baseline == pytest.approx(2.4961e5, rel=1e-4)  # PGLib-OPF's BASELINE.md
    assert result.objective < 218_788  # 90 % of the way to 215,362.7, the best known
    assert_ac_valid(n, result)
    assert power_flow(n)[0] < 1 + 1e-4


def secure(pglib, short_term=None):
    n = gets.read_matpower(pglib("case5_pjm"))
    gets.add_load_shedding(n)
    gets.add_line_switching(n)
    gets.add_busbar_splitting(n)
    gets.set_switching_limits(n, max_actions=0 if short_term else 1)
    gets.add_contingencies(n, n.lines.index, generators="2")
    gets.set_emergency_ratings(n, 1.1, short_term)
    if short_term:
        gets.allow_curative(n)
    gets.optimize(n, workers=1)
    return n, [*(("Line", name) for name in n.lines.index), ("Generator", "2")]


@pytest.mark.slow
@pytest.mark.parametrize("short_term", [None, 1.6])
def test_limits_hold_after_every_outage(pglib, short_term):
    n, outages = secure(pglib, short_term)
    result = gets.ac.repair(n)
    found = result.details["after_outages"]
    assert found.holds.all()
    assert (found.before > found.bound)[found.limit == "rating"].any()
    assert bool(len(result.curative)) == bool(short_term)
    loadings, beyond = zip(*(power_flow(n, outage=outage) for outage in outages), strict=True)
    assert 1.09 < max(loadings) < 1.1 + 1e-4
    assert max(beyond) < 1e-4
    for outage in set(zip(result.curative.outage_component, result.curative.outage, strict=True)):
        assert 1.1 < power_flow(n, outage=outage, curative=False)[0] < short_term + 1e-4


def test_what_cannot_hold_is_named(pglib):
    n = gets.read_matpower(pglib("case5_pjm"))
    n.buses.loc["2", ["v_mag_pu_min", "v_mag_pu_max"]] = 1.0, 1.002
    gets.add_load_shedding(n)
    n.generators.loc[n.generators.carrier == "load shedding", "p_nom"] = 0.0
    gets.add_contingencies(n, ["1", "4"])
    gets.set_emergency_ratings(n, 3.0)
    gets.optimize(n, workers=1)
    assert not gets.ac.check(n).feasible
    result = gets.ac.repair(n)
    broken = result.details["after_outages"].query("not holds")
    assert set(broken.name) == {"2"}
    assert "not secure in AC" in result.notes[0]
    assert "Secure against" not in repr(result)
    row = broken.iloc[0]
    beyond = power_flow(n, outage=("Line", row.outage))[1]
    assert beyond == pytest.approx(abs(row.value - row.bound), abs=1e-5)


def test_gradients_after_an_outage_are_those_of_finite_differences(pglib):
    n = gets.read_matpower(pglib("case14_ieee"))
    gets.add_load_shedding(n)
    gets.add_contingencies(n, n.lines.index[2], generators="2")
    study = gather_study(n, n.snapshots, AcOptions())
    point, rng = trials_of(study)[0].baseline.point, np.random.default_rng(0)
    nodes, units = len(point.voltage), len(point.p)
    step = 1e-6 * rng.standard_normal(nodes + 2 * units)
    v, p, q = np.split(step, [nodes, nodes + units])
    moved = type(point)(
        **vars(point)
        | {
            "voltage": point.voltage * (1 + v / np.abs(point.voltage)),
            "p": point.p + p,
            "q": point.q + q + point.circuit.units.q_per_p * p,
        }
    )
    for outage in study.grid.security.outages:
        here, there = (
            PostOutageFlow(study, 0, frozenset(), own, outage, NO_REMEDY) for own in (point, moved)
        )
        slopes = here.gradients([AcLimit(0, 1, RATING, 4), AcLimit(0, 1, VOLTAGE, 13)])
        change = (there.loading - here.loading)[4], (there.voltage - here.voltage)[13]
        assert slopes @ step == pytest.approx(change, rel=0.02)
