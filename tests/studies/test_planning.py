"""Redispatch and hosting capacity, against figures worked out by hand and against PyPSA."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from grids import random_grid

import pypsa_gets as gets

PYPSA = {"solver_name": "highs", "log_to_console": False, "include_objective_constant": True}


def triangle():
    """Line ac takes two thirds of what a sends to c, and one third of what b sends."""
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=2, freq="h"))
    n.add("Bus", list("abc"), v_nom=380.0, country=["north", "north", "south"])
    n.add(
        "Line",
        ["ab", "bc", "ac"],
        bus0=list("aba"),
        bus1=list("bcc"),
        x=20.0,
        s_nom=[200.0, 130, 60],
    )
    n.add(
        "Generator",
        "wind",
        bus="a",
        carrier="wind",
        p_nom=400.0,
        p_max_pu=[0.5, 0.1],
        marginal_cost=10.0,
    )
    n.add("Generator", "gas", bus="c", carrier="gas", p_nom=400.0, marginal_cost=50.0)
    n.add("Load", "town", bus="c", p_set=150.0)
    gets.add_line_switching(n, "ac")
    return n


@pytest.mark.slow
def test_redispatch_by_hand(tmp_path):
    """The market takes 150 MW of wind in the first hour. The grid takes 90, or 130 with ac open."""
    n = triangle()
    study = gets.redispatch(n, workers=1)
    np.testing.assert_allclose(study.table, [[2400, 120, 60], [800, 40, 20]], atol=1e-6)
    assert study.by_carrier.cost["untouched"].to_dict() == pytest.approx(
        {"wind": -600, "gas": 3000}
    )
    assert study.by_snapshot.volume["optimised"].tolist() == pytest.approx([40, 0])
    assert n.generators_t.p.empty

    paid = gets.redispatch(n, up_cost=70, down_cost={"wind": 5}, workers=1)
    assert paid.table.cost.tolist() == pytest.approx([60 * 75, 20 * 75])
    n.lines.loc["bc", "s_nom"] = 50  # the border now holds 110 MW, and the grid 90
    zonal = gets.redispatch(n, zones="country", workers=1)
    assert zonal.table.volume["untouched"] == pytest.approx(40)
    gets.write_report(tmp_path / "page.html", study)
    assert "2,400" in (tmp_path / "page.html").read_text()


@pytest.mark.slow
def test_redispatch_costs_the_nodal_less_the_markets_under_outages():
    n = random_grid(1, snapshots=3, quadratic=True, shifter=True)
    n.add("StorageUnit", "battery", bus="a2", p_nom=10, cyclic_state_of_charge=True)
    plate = n.copy()
    for c in ("Generator", "Load", "StorageUnit"):
        plate.components[c].static["bus"] = "a0"
    plate.remove("Transformer", plate.transformers.index)
    market = gets.optimize(plate, workers=1).objective
    gets.add_sssc(n, "al0", max_voltage=0.01)
    gets.add_contingencies(n)
    study, nodal = gets.redispatch(n, workers=1), gets.optimize(n, workers=1)
    expected = [nodal.baseline - market, nodal.objective - market]
    assert study.table.cost.tolist() == pytest.approx(expected, rel=1e-6)
    assert study.by_snapshot.cost.groupby("grid", sort=False).sum().tolist() == pytest.approx(
        expected
    )


@pytest.mark.slow
def test_hosting_by_hand(tmp_path):
    n = triangle()
    study = gets.hosting_capacity(n, ["a"], workers=1)
    capacities = study.table[["untouched", "optimised"]]
    np.testing.assert_allclose(capacities, np.array([[90, 130]]) / 0.95, rtol=2e-3)
    assert study.table.filter(like="limited").loc["a"].tolist() == [
        "Line ac, a to c",
        "Line bc, b to c",
    ]
    gets.write_report(tmp_path / "page.html", study)
    assert "136.8" in (tmp_path / "page.html").read_text()


@pytest.mark.slow
def test_hosting_of_profiles_and_loads_and_under_outages():
    n = triangle()
    # At half its capacity in the second hour, 10 % is lost where 90 + P/2 = 0.9 · 1.5 · P.
    varying = gets.hosting_capacity(n, "a", [1.0, 0.5], 0.1, workers=1)
    assert varying.table.untouched["a"] == pytest.approx(90 / 0.85, rel=2e-3)
    # In the calm hour, 440 MW of generation leave 290 for new load.
    assert gets.hosting_capacity(n, "c", -1, 0, workers=1).table.optimised["c"] == pytest.approx(
        290, rel=2e-3
    )
    gets.add_contingencies(n, "bc")
    assert gets.hosting_capacity(n, "a", max_curtailment=0, workers=1).table.untouched[
        "a"
    ] == pytest.approx(60)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda n: gets.redispatch(n, zones={"a": 1}), "no zone to bus 'b', 'c'"),
        (lambda n: gets.redispatch(n, zones="region"), "no such column"),
        (lambda n: gets.redispatch(n, up_cost={"coal": 3}), "no generator or carrier: 'coal'"),
        (lambda n: gets.redispatch(n, up_cost=1), "earn by moving both ways"),
        (lambda n: gets.hosting_capacity(n, "a", 80), "per unit"),
        (lambda n: gets.hosting_capacity(n, "a", [1, 1, 1]), "one for each snapshot"),
        (lambda n: gets.hosting_capacity(n, "a", max_curtailment=5), "0 ≤ share < 1"),
        (lambda n: gets.hosting_capacity(n, "z"), "no bus named 'z'"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(gets.InputError, match=message):
        call(triangle())
