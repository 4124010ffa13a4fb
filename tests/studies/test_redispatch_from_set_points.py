"""A redispatch from `p_set`, on two buses where every figure can be worked out by hand."""

import numpy as np
import pypsa
import pytest

import pypsa_gets as gets


def two_buses():
    """The set points send 90 MW over two lines that take 35 MW each."""
    n = pypsa.Network()
    n.add("Bus", ["a", "b"])
    n.add("Line", ["1", "2"], bus0="a", bus1="b", x=0.1, s_nom=35)
    n.add("Generator", ["far", "near"], bus=["a", "b"], p_nom=100, p_set=[90.0, 10.0])
    n.add("Load", "town", bus="b", p_set=100.0)
    return n


def test_each_mwh_costs_one_without_marginal_costs():
    n = two_buses()
    study = gets.redispatch(n, from_set_points=True, progress=False)
    assert study.table.loc["untouched", ["cost", "volume"]].tolist() == pytest.approx([40, 40])
    assert study.network.generators_t.p.iloc[0].tolist() == pytest.approx([70, 30])
    assert n.generators.p_set.tolist() == [90, 10]
    assert study.market is None
    assert "from the set points" in str(study)
    assert "market" not in study.to_dict()["results"]


@pytest.mark.slow
def test_marginal_costs_count_from_the_set_points(tmp_path):
    n = two_buses()
    n.generators["marginal_cost"] = [10.0, 40.0]
    n.generators["gets_constant_cost"] = 7.0
    study = gets.redispatch(n, from_set_points=True, progress=False)
    assert study.table.cost["untouched"] == pytest.approx(20 * (40 - 10))
    gets.write_report(tmp_path / "study.html", study)


@pytest.mark.slow
def test_prices_penalties_and_a_shortfall_are_told_apart():
    n = two_buses()
    n.generators.loc["near", "p_set"] = np.nan
    gets.add_contingencies(n)
    gets.set_emergency_ratings(n, overload_cost=1)
    study = gets.redispatch(n, up_cost=3, from_set_points=True, progress=False)
    # 20 MW down at 1, 30 MW up at 3, and 35 MW too much on either line after the other's loss.
    assert study.table.cost["untouched"] == pytest.approx(20 + 90 + 70)
    notes = " ".join(study.notes)
    assert all(words in notes for words in ("'near' has no", "up to 10.0 MW", "70.00 is the pen"))


def test_it_needs_set_points_and_no_zones():
    n = two_buses()
    with pytest.raises(gets.InputError, match="clears none"):
        gets.redispatch(n, zones={"a": 1, "b": 2}, from_set_points=True)
    n.generators["p_set"] = np.nan
    with pytest.raises(gets.InputError, match="needs a dispatch"):
        gets.redispatch(n, from_set_points=True)
