"""Hosting capacity makes nothing worse, names its limit, and agrees with a plain solve."""

import pandas as pd
import pytest
from grids import random_grid

import pypsa_gets as gets

from .setups import QUICK, corridor
from .test_planning import PYPSA, triangle

slow = pytest.mark.slow


def new_load(n):
    return gets.hosting_capacity(n, "b", -1.0, 0.0, **QUICK).table.loc["b"]


def remote_town(*demands):
    n = corridor(len(demands))
    n.loads_t.p_set["town"] = list(demands)
    n.remove("Generator", "dear")
    gets.add_load_shedding(n, 2000)
    return n


def test_it_buys_no_overload_and_names_the_outage():
    """After the loss of line 1, line 2 takes half of what crosses."""
    n = remote_town(120.0, 60.0)
    n.lines.loc["3", "s_nom"] = 200.0
    gets.add_contingencies(n, "1")
    gets.set_emergency_ratings(n, overload_cost=50)
    found = new_load(n)
    assert (found.untouched, found.optimised) == pytest.approx((80, 80))
    assert found.limited_by_optimised == "Line 2, a to b, after the loss of Line 1, a to b"


@slow
@pytest.mark.parametrize("after_outages", [False, True])
def test_it_passes_no_soft_interface_further(after_outages):
    n = remote_town(120.0)
    gets.add_contingencies(n, "1")
    gets.add_interface(n, "cut", [("Line", "2")], 45, penalty=1, after_outages=after_outages)
    found = new_load(n)
    assert found.untouched == pytest.approx(0 if after_outages else 15, abs=1e-4)
    assert found.limited_by_untouched.startswith("Interface cut")
    assert ("loss of Line 1" in found.limited_by_untouched) == after_outages


@slow
def test_it_sheds_no_one_else():
    """New generation at a would earn by pushing a load at c off the line that they share."""
    n = corridor(demand=0.0)
    n.remove("Line", ["2", "3"])
    n.add("Bus", "c", v_nom=220.0)
    n.add("Line", ["bc", "ac"], bus0=["b", "a"], bus1="c", x=10.0, s_nom=[900.0, 100.0])
    n.lines.loc["1", "s_nom"] = 900.0
    n.remove("Generator", "cheap")
    n.add("Load", "works", bus="c", p_set=270.0)
    gets.add_load_shedding(n, 60)
    found = gets.hosting_capacity(n, "a", max_curtailment=0.0, **QUICK).table.loc["a"]
    assert found.untouched == pytest.approx(30)  # line ac carries 90 MW and a third of that
    assert found.limited_by_untouched == "Line ac, a to c"


@slow
def test_it_does_not_shed_again_what_switching_saved():
    """The town gets 90 of its 110 MW. With line ac open, line bc carries up to 130."""
    n = triangle()
    n.remove("Generator", "gas")
    n.generators_t.p_max_pu["wind"], n.loads["p_set"] = 1.0, 110.0
    gets.add_load_shedding(n, 2000)
    found = gets.hosting_capacity(n, "c", -1.0, 0.0, **QUICK).table.loc["c"]
    assert (found.untouched, found.optimised) == pytest.approx((0, 20), abs=0.03)
    assert found.limited_by_untouched == "Line ac, a to c"
    assert found.limited_by_optimised == "Line bc, b to c"


@slow
def test_limits_that_are_no_line():
    n = corridor(demand=50.0)
    n.generators["p_nom"] = 40.0
    n.add("Bus", "isle")
    n.add("Link", "cable", bus0="isle", bus1="b", p_nom=20.0)
    table = gets.hosting_capacity(n, ["a", "isle"], max_curtailment=0.0, **QUICK).table
    assert table.untouched.tolist() == pytest.approx([50, 20])
    assert table.limited_by_untouched.tolist() == ["the demand", "Link cable, isle to b"]
    assert new_load(n).limited_by_untouched == "the generation available"


@pytest.mark.parametrize("has_storage", [False, pytest.param(True, marks=slow)])
def test_pypsa_curtails_just_the_share_at_that_capacity(has_storage):
    n = random_grid(1, snapshots=4)
    profile = pd.Series([1.0, 0.2, 0.0, 0.7], n.snapshots)
    n.snapshot_weightings = n.snapshot_weightings.mul([1.0, 2.0, 1.0, 3.0], axis=0)
    if has_storage:
        n.add("StorageUnit", "battery", bus="a2", p_nom=15.0, max_hours=4)
    capacity = gets.hosting_capacity(n, "a2", profile, 0.1, **QUICK).table.untouched["a2"]
    n.add("Generator", "new", bus="a2", p_nom=capacity, p_max_pu=profile, marginal_cost=1e-4)
    n.optimize(**PYPSA)
    hours = n.snapshot_weightings.generators
    assert hours @ n.generators_t.p["new"] == pytest.approx(
        0.9 * capacity * hours @ profile, rel=1e-3
    )
