"""VIDs, taps and capacitor banks against a sweep over their settings."""

from itertools import product

import numpy as np
import pypsa
import pytest
from oracles.ac import ac_grid, assert_ac_valid, plain_cost, triangle

import pypsa_gets as gets

LOW, HIGH = 0.9, 1.25
SETTINGS = {
    "fixed": [(1, k) for k in np.linspace(LOW, HIGH, 3)],
    "together": [(k, k) for k in np.linspace(LOW, HIGH, 3)],
    "apart": list(product([LOW, HIGH], repeat=2)),
}


def lossy_triangle():
    n = triangle()
    n.lines.loc["first", "r"] = 6.0
    return n


@pytest.mark.parametrize(
    "vid_resistance",
    ["fixed", *(pytest.param(k, marks=pytest.mark.slow) for k in ("together", "apart"))],
)
def test_vid_matches_a_sweep_and_every_relaxation_stays_below(vid_resistance):
    n = lossy_triangle()
    nominal = n.lines.loc["first", ["r", "x"]].to_numpy(float)
    swept = []
    for setting in SETTINGS[vid_resistance]:
        n.lines.loc["first", ["r", "x"]] = nominal / setting
        swept.append(plain_cost(n))
    n.lines.loc["first", ["r", "x"]] = nominal
    gets.add_vid(n, ["first"], susceptance_range=(LOW, HIGH))
    for options in (
        {"formulation": "soc"},
        {"formulation": "sdp"},
        {"formulation": "sdp", "transformer_pair": True},
    ):
        result = gets.ac.optimize(n, vid_resistance=vid_resistance, **options)
        assert result.objective == pytest.approx(min(swept), rel=1e-5)
        assert result.model_objective <= min(swept) * (1 + 1e-5)
        assert result.lower_bound is not None
    assert result.objective < 0.99 * result.baseline
    assert_ac_valid(n, result)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_everything_at_once_is_valid_and_bounded(seed):
    n = ac_grid(seed, extra=2, shifter=True, quadratic=True)
    gets.add_vid(n, susceptance_range=0.3)
    gets.add_line_switching(n, ["al0", "al2"], ["at"])
    options = {
        "vid_resistance": list(SETTINGS)[seed % 3],
        "taps": {"at": [0.97, 1.05]},
        "capacitor_banks": {"capacitor": [0, 3]},
    }
    results = [gets.ac.optimize(n, formulation=name, **options) for name in ("soc", "sdp")]
    assert max(r.lower_bound for r in results) <= min(r.objective for r in results) * (1 + 1e-6)
    assert_ac_valid(n, results[-1])


@pytest.mark.parametrize("seed", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_taps_and_capacitor_banks_match_every_combination(seed):
    n = ac_grid(seed, shifter=True)
    taps, steps = [0.96, 1.02, 1.07], [0.25, 1]
    original = 4 * n.shunt_impedances[["g", "b"]]
    costs = {}
    for tap, step in product(taps, steps):
        n.transformers["tap_ratio"], n.shunt_impedances[["g", "b"]] = tap, original * step
        costs[tap, step] = plain_cost(n)
    n.transformers["tap_ratio"], n.shunt_impedances[["g", "b"]] = 1.07, original
    best = min(costs, key=costs.get)
    assert best != (1.07, 1)
    for formulation in ("sdp", "soc", "exact"):
        result = gets.ac.optimize(
            n, formulation=formulation, taps={"at": taps}, capacitor_banks={"capacitor": steps}
        )
        chosen = result.details["taps"].iloc[0, 0], result.details["capacitor_banks"].iloc[0, 0]
        assert chosen == pytest.approx(best)
        assert result.objective == pytest.approx(costs[best], rel=1e-6)
        assert result.model_objective <= costs[best] * (1 + 1e-5)
    assert_ac_valid(n, result)


def test_standard_types_with_a_vector_group():
    n = pypsa.Network()
    n.add("Bus", ["high", "near", "far"], v_nom=[110.0, 20.0, 20.0])
    kind = {"type": "40 MVA 110/20 kV", "tap_position": 2}
    n.add("Transformer", ["near", "far"], bus0="high", bus1=["near", "far"], **kind)
    cable = {"type": "NA2XS2Y 1x240 RM/25 12/20 kV", "length": 5.0, "s_nom": 3.0}
    n.add("Line", "cable", bus0="near", bus1="far", **cable)
    n.add("Generator", ["cheap", "dear"], bus=["high", "far"], p_nom=100.0, marginal_cost=[10, 50])
    n.add("Load", "demand", bus="far", p_set=35.0, q_set=4.0)
    gets.add_vid(n)
    result = gets.ac.optimize(n, vid_resistance="together", taps={"near": [1.0, 1.02, 1.04]})
    assert result.saving > 1
    assert_ac_valid(n, result)


def test_fictitious_conductance_gives_no_bound_and_the_penalty_keeps_it():
    n = triangle()
    gets.add_vid(n, ["first"], susceptance_range=(LOW, HIGH))
    plain, leaky, penalised = (
        gets.ac.optimize(n, formulation="sdp", transformer_pair=True, **options)
        for options in ({}, {"fictitious_conductance": 0.04}, {"reactive_penalty": 5.0})
    )
    assert leaky.lower_bound is None
    assert "fictitious conductance" in str(leaky)
    assert leaky.model_objective > plain.model_objective
    assert penalised.lower_bound == pytest.approx(plain.lower_bound)
    assert leaky.objective == pytest.approx(plain.objective)


def test_the_reactive_penalty_lowers_the_rank(pglib):
    n = gets.read_matpower(pglib("case5_pjm"))
    result = gets.ac.optimize(n, formulation="sdp", reactive_penalty=100.0)
    figures = result.details["relaxation"].iloc[0]
    assert figures.penalised_rank < figures["rank"]
    assert figures.penalised_cost > result.lower_bound


def test_rank_is_one_where_the_sdp_is_tight(pglib):
    ranks = {}
    for case in ("case5_pjm", "case14_ieee"):
        result = gets.ac.optimize(gets.read_matpower(pglib(case)), formulation="sdp")
        ranks[result.status] = result.details["relaxation"]["rank"].item()
    assert ranks == {"feasible": 2, "optimal": 1}
