"""Who makes up for a lost unit, against figures worked out by hand."""

import numpy as np
import pandas as pd
import pypsa
import pytest

import pypsa_gets as gets
from pypsa_gets._network.bridge.gather import gather_grid

QUIET = {"workers": 1, "progress": False}
# All 150 MW cross a line of 120 MW once 'local' fails, so 30 MW are shed beforehand.
ALONE = 100 * 10 + 20 * 30 + 30 * 1000
# With a quarter of the loss made up in town, the line carries 150 - 100 / 4 - shed.
HELPED = 100 * 10 + 45 * 30 + 5 * 1000


def pocket(hours=1, **helper):
    n = pypsa.Network()
    n.set_snapshots(range(hours))
    n.add("Bus", ["far", "town"], v_nom=380.0)
    n.add("Line", "tie", bus0="far", bus1="town", x=10.0, s_nom=120.0)
    n.add("Generator", "remote", bus="far", p_nom=300.0, marginal_cost=30.0)
    n.add("Generator", "local", bus="town", p_nom=100.0, marginal_cost=10.0)
    n.add("Load", "town", bus="town", p_set=150.0)
    gets.add_load_shedding(n, voll=1000)
    gets.add_contingencies(n, generators=["local"])
    if helper:
        n.add("Generator", "helper", bus="town", **{"marginal_cost": 2000.0, **helper})
    return n


def shares_of(n, name="helper"):
    grid = gather_grid(n, n.snapshots)
    element = grid.elements.ports.query("component == 'Generator' and name == @name").element
    return grid.security.shares[:, element].sum(axis=1).tolist()


@pytest.mark.parametrize(
    ("helper", "expected"),
    [
        ({"p_nom": 1e6, "p_min_pu": -1.0, "p_max_pu": 0.0}, 0),
        ({"p_nom": 50.0, "sign": -1.0}, 0),
        ({"p_nom": 50.0, "sign": -1.0, "p_min_pu": -0.2}, 10),
        ({"p_nom": 5e4, "sign": 1e-3}, 50),
        ({"p_nom": 50.0, "active": False}, 0),
        ({"p_nom_extendable": True, "p_nom_min": 40.0}, 40),
        ({"p_nom_extendable": True, "p_nom_max": 1e6}, 0),
        ({"p_nom_extendable": True, "p_nom": 10.0, "p_nom_opt": 70.0}, 70),
        ({"p_nom_extendable": True, "p_nom_opt": 70.0, "p_nom_max": 60.0}, 60),
    ],
)
def test_a_share_is_what_the_unit_can_produce(helper, expected):
    assert shares_of(pocket(**helper)) == pytest.approx([expected], abs=1e-5)


def test_shares_follow_the_hour():
    n = pocket(2, p_nom=200.0, p_max_pu=pd.Series([0.5, 0.0]))
    assert gets.optimize(n, **QUIET).costs.objective.tolist() == pytest.approx([HELPED, ALONE])


def test_an_outage_is_left_out_only_while_nobody_can_step_in():
    n = pocket(2)
    n.generators_t.p_max_pu["remote"] = [0.0, 1.0]
    result = gets.optimize(n, **QUIET)
    assert result.costs.objective.tolist() == pytest.approx([100 * 10 + 50 * 1000, ALONE])
    assert result.details["left_out"].outage.tolist() == ["local"]


def test_a_unit_that_is_off_makes_up_for_nothing():
    n = pocket(p_nom=100.0, committable=True, p_min_pu=0.5, up_time_before=0)
    result = gets.optimize(n, **QUIET)
    assert (result.objective, result.notes) == (pytest.approx(ALONE), ())


@pytest.mark.slow
def test_capacity_counts_as_it_is_built(tmp_path):
    def planned():  # what stands there today is not worth keeping
        return pocket(p_nom=100.0, p_nom_extendable=True, capital_cost=1.0)

    options = {**QUIET, "include_objective_constant": False}
    assert gets.optimize(planned(), **options).objective == pytest.approx(ALONE)
    n = planned()
    once = gets.optimize(n, checkpoint=tmp_path, **options)
    assert any("may not be secure" in note for note in once.notes)
    assert gets.n_minus_1(n, **options).table.worst_loading.item() == pytest.approx(145 / 120)


def test_a_unit_added_after_the_shares_takes_none():
    n = pocket()
    gets.add_contingencies(n, generators=["local"], shares={"remote": 2})
    n.add("Generator", "helper", bus="town", p_nom=np.inf)
    assert (shares_of(n), shares_of(n, "remote")) == ([0], [2])
