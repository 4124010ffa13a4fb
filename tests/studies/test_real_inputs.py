"""Studies on what real networks hold. Every figure is worked out by hand."""

import pandas as pd
import pypsa
import pytest
from grids import two_towns

import pypsa_gets as gets

QUIET = {"workers": 1, "progress": False}


def triangle(demand):
    """Line 'ac' lets 90 MW of the cheap unit through. With it open, 200 MW pass."""
    n = pypsa.Network()
    n.set_snapshots(range(len(demand)))
    n.add("Bus", list("abc"), v_nom=380.0)
    ends = {"bus0": list("aba"), "bus1": list("bcc")}
    n.add("Line", ["ab", "bc", "ac"], x=10.0, s_nom=[200.0, 200.0, 60.0], **ends)
    n.add("Generator", ["cheap", "dear"], bus=["a", "c"], p_nom=300.0, marginal_cost=[10.0, 50.0])
    n.add("Load", "town", bus="c", p_set=pd.Series(demand, n.snapshots, dtype=float))
    return n


def test_the_market_sees_a_typed_transformer_and_no_constraint_on_flows():
    def own(n, _):
        names = n.transformers.index[n.transformers.bus0 == "high"]
        n.model.add_constraints(n.model["Transformer-s"].sel(name=names) <= 70, name="interface")
        n.model.add_constraints(n.model["Generator-p"].sel(name="dear") >= 10, name="must_run")

    n = pypsa.Network()
    n.add("Bus", ["high", "low"], v_nom=[380.0, 110.0])
    n.add("Transformer", "t", bus0="high", bus1="low", type="160 MVA 380/110 kV")
    n.add("Generator", ["cheap", "dear"], bus=["high", "low"], p_nom=300.0, marginal_cost=[10, 50])
    n.add("Load", "town", bus="low", p_set=100.0)
    study = gets.redispatch(n, {"high": "north", "low": "south"}, extra_functionality=own, **QUIET)
    assert study.market.objective == pytest.approx(90 * 10 + 10 * 50)
    assert study.table.cost.tolist() == pytest.approx([20 * 40] * 2)
    assert "'interface' bears on the flows" in study.notes[1]


@pytest.mark.parametrize("hours", [[1], pytest.param([1, 2], marks=pytest.mark.slow)])
def test_a_part_of_a_solution_keeps_its_storage(hours):
    n = triangle([60, 170, 60, 190])
    n.add("StorageUnit", "battery", bus="c", p_nom=20.0, cyclic_state_of_charge=True)
    gets.optimize(n, **QUIET)
    gets.add_line_switching(n)
    result = gets.optimize(n, hours, from_solution=True, **QUIET)
    assert result.costs.objective.tolist() == pytest.approx([1500, 800][: len(hours)])
    assert result.baseline == pytest.approx(90 * 10 + 60 * 50 + 800 * (len(hours) - 1))
    assert result.lower_bound <= result.objective + 1e-6
    n.storage_units["p_nom"] = 5.0
    with pytest.raises(gets.InputError, match="break 'StorageUnit-fix-p_"):
        gets.optimize(n, hours, from_solution=True)


@pytest.mark.slow
@pytest.mark.parametrize("cap", ["primary_energy", "operational_limit", "e_sum_max"])
def test_a_part_of_a_solution_gets_what_the_other_hours_left_of_a_cap(cap):
    n = triangle([170, 170])
    n.add("Carrier", "coal", co2_emissions=1.0)
    n.generators.loc["cheap", "carrier"] = "coal"
    n.generators.loc["dear", ["committable", "p_min_pu", "min_up_time"]] = True, 0.1, 3
    n.add("Generator", "new", bus="c", p_nom_extendable=True, capital_cost=1e4)
    if cap == "e_sum_max":
        n.generators.loc["cheap", cap] = 200.0
    else:
        attribute = "coal" if cap == "operational_limit" else "co2_emissions"
        n.add(
            "GlobalConstraint",
            "cap",
            type=cap,
            carrier_attribute=attribute,
            sense="<=",
            constant=200,
        )
    gets.optimize(n, **QUIET)
    gets.add_line_switching(n)
    result = gets.optimize(n, [1], from_solution=True, **QUIET)
    assert result.objective == pytest.approx(110 * 10 + 60 * 50)


@pytest.mark.slow
def test_curative_redispatch_is_no_part_of_the_untouched_grid():
    n = two_towns()
    gets.add_contingencies(n)
    gets.set_emergency_ratings(n, 1.0, 2.0)
    gets.allow_curative(n, 0, redispatch={"cheap": 100, "dear": 100})
    gets.add_sssc(n, ["1"], max_voltage=0.001)
    compared = gets.compare(n, **QUIET)
    assert compared.table.cost["Untouched"] == pytest.approx(200 * 10 + 200 * 50)
    assert compared.shapley.to_dict() == pytest.approx(
        {"SSSC": 0, "Curative controls": 100 * 40}, abs=0.1
    )
    assert gets.load_result(compared.network).objective == compared.result.objective


@pytest.mark.slow
def test_hosting_counts_an_hour_without_weight_in_the_objective():
    n = two_towns(2)
    n.snapshot_weightings["objective"] = [1.0, 0.0]
    found = gets.hosting_capacity(n, ["a"], workers=1)
    assert found.table.untouched["a"] == pytest.approx(300 / 0.95, rel=2e-3)
    n.snapshot_weightings["generators"] = 0.0
    with pytest.raises(gets.InputError, match="gives no energy at bus 'a'"):
        gets.hosting_capacity(n, ["a"])


def test_a_branch_without_a_rating_is_named_when_opening_it_saves():
    n = two_towns()
    n.lines.loc["2", "s_nom"] = 0.0
    gets.add_line_switching(n)
    result = gets.optimize(n, **QUIET)
    assert result.saving == pytest.approx(200 * 40)
    assert any(note.startswith("Line '2' has a rating of 0") for note in result.notes)
