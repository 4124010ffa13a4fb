"""A written case has the network's flows and optimum, by MATPOWER's own equations."""

import pickle

import numpy as np
import pandas as pd
import pypsa
import pytest

import pypsa_gets as gets
from pypsa_gets._grid.tables import schema

from .test_matpower_oracle import (
    SEEDS,
    Equations,
    branch_flows,
    plain_cost,
    plain_matrices,
    random_case,
)


@pytest.fixture
def written(tmp_path):
    def written(n, **options):
        gets.write_matpower(n, tmp_path / "1st case.m", **options)
        return plain_matrices(tmp_path / "1st case.m")

    return written


@pytest.mark.parametrize("seed", SEEDS)
def test_a_case_comes_back_row_for_row(seed, written):
    case = random_case(seed)
    case["dcline"][0, 11:15] = [-20, 30, -5, 5]
    case["dcline"][0, 7:9] = case["gen"][1:3, 5]
    back = written(gets.read_matpower(case, keep_dispatch=False))
    for name, columns in {
        "bus": [0, 1, 2, 3, 4, 5, 6, 10, 11, 12],
        "gen": [0, 1, 3, 4, 6, 8, 9],
        "branch": [0, 1, 2, 3, 4, 5, 9],
        "dcline": [0, 1, 2, 3, *range(5, 17)],
    }.items():
        np.testing.assert_allclose(back[name][:, columns], case[name][:, columns], err_msg=name)
    assert Equations(back).dc_flows() == pytest.approx(Equations(case).dc_flows())
    assert Equations(back).dc_opf() == pytest.approx(Equations(case).dc_opf())


def test_an_optimised_topology_is_written_with_its_flows(pglib, written):
    n = gets.read_matpower(pglib("case5_pjm"))
    gets.add_busbar_splitting(n)
    gets.add_load_shedding(n)
    result = gets.optimize(n)
    case = Equations(written(gets.reconfigured_network(n, n.snapshots[0])))
    assert len(case.bus) > 5
    assert case.dc_flows() == pytest.approx(branch_flows(n, case.branch_rows), abs=1e-4)
    assert case.dc_opf() == pytest.approx(result.objective)
    assert not case.gen[5:, 3:5].any()  # shedding gives no reactive power


@pytest.fixture(scope="module")
def pickled():
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=2, freq="h"))
    n.add("Bus", ["it's north", "7", "7 busbar 2", "low"], v_nom=[380, 380, 380, 110])
    n.add("Line", "a", bus0="it's north", bus1="7", x=30, r=2, b=1e-4, s_nom=80, s_max_pu=[1, 0.5])
    typed = {"type": "Al/St 240/40 4-bundle 380.0", "length": 50, "s_nom": np.inf}
    n.add("Line", "b", bus0="it's north", bus1="7 busbar 2", **typed)
    n.add("Line", "open", bus0="7", bus1="7 busbar 2", x=1, active=False)
    n.add(
        "Transformer",
        ["a", "t"],
        bus0=["7", "7 busbar 2"],
        bus1="low",
        model="pi",
        x=0.1,
        r=0.004,
        b=-0.02,
        s_nom=[200, 300],
        tap_ratio=[1.03, 0.97],
        tap_side=[1, 0],
    )
    n.add("Load", ["x", "y"], bus="low", q_set=10)
    n.loads_t.p_set = pd.DataFrame({"x": [10, 90], "y": [10, 70]}, n.snapshots, dtype=float)
    n.add("Generator", "wind", bus="it's north", p_nom=300, p_max_pu=[1, 0.6], marginal_cost=2)
    n.add("Generator", "gas", bus="low", p_nom=100, p_min_pu=0.1, marginal_cost=50)
    n.add("Link", "hvdc", bus0="it's north", bus1="low", p_nom=9, efficiency=0.9, marginal_cost=1)
    return pickle.dumps(n)  # far quicker to restore than `n.copy()`


@pytest.fixture
def n(pickled):
    return pickle.loads(pickled)


@pytest.mark.slow
def test_a_pypsa_network_keeps_its_optimum(n, written):
    gets.add_load_shedding(n, voll=40)
    case = written(n, snapshot=n.snapshots[1])
    n.remove("Line", "open")  # PyPSA 1.2.4 keeps an inactive line in its voltage law
    assert Equations(case).dc_opf() == pytest.approx(plain_cost(n.copy(snapshots=n.snapshots[1:])))


def test_a_pypsa_network_keeps_its_power_flows(n, written, tmp_path):
    n.add("StorageUnit", "battery", bus="7", p_nom=20, p_set=-15)
    n.add("ShuntImpedance", "coil", bus="low", b=-1e-3, g=1e-4)
    n.generators.p_set, n.links.p_set, n.transformers.phase_shift = 30.0, 5.0, [2.0, -1.0]
    before, hour = n.copy(), n.snapshots[1]
    equations = Equations(written(n, snapshot=hour))
    assert n.equals(before)
    assert equations.bus[:, :2].tolist() == [[8, 3], [7, 1], [9, 1], [10, 1]]
    back = gets.read_matpower(tmp_path / "1st case.m")
    assert back.buses.matpower_name.tolist() == n.buses.index.tolist()
    assert (tmp_path / "1st case.m").read_text().startswith("function mpc = case_1st_case\n")

    n.lpf()
    flows = [*n.lines_t.p0.loc[hour, ["a", "b"]], *n.transformers_t.p0.loc[hour, ["a", "t"]]]
    assert equations.dc_flows() == pytest.approx(flows)
    n.pf(x_tol=1e-10)
    voltage = (n.buses_t.v_mag_pu * np.exp(1j * n.buses_t.v_ang)).loc[hour, n.buses.index]
    needed = equations.ac_injection(voltage.to_numpy())[1:]
    assert needed == pytest.approx(equations.injection()[1:] - 1j * equations.bus[1:, 3], abs=1e-6)


def test_branch_conductance_is_left_out_with_a_warning(n, written):
    n.transformers.loc["t", "g"] = 0.001
    with pytest.warns(UserWarning, match="`g` of transformer 't'"):
        written(n, snapshot=n.snapshots[0])


@pytest.mark.slow
def test_a_case_without_costs_stays_without(written):
    case = {name: table for name, table in random_case(0).items() if "cost" not in name}
    assert not {"gencost", "dclinecost"} & set(written(gets.read_matpower(case)))


def _set(component, name, attribute, value):
    def change(n):
        n.components[component].static.loc[name, attribute] = value

    return change


def _open_a_line(n):
    schema.set_table(n, "Line", schema.OPEN, pd.DataFrame({"b": 1.0}, n.snapshots))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (_set("Line", "b", "s_nom", 0.0), "Line 'b' .* reads as unlimited"),
        (_set("Line", "b", "s_nom_extendable", True), "Line 'b' .* capacity is still open"),
        (_set("Generator", "gas", "committable", True), "Generator 'gas' .* other hours"),
        (_set("Generator", "gas", "bus", "nowhere"), "Generator 'gas' .* not a bus"),
        (_set("Transformer", "t", "x", np.nan), "Transformer 't' .* not a finite number"),
        (_set("Bus", "it's north", "carrier", "DC"), "Line 'a', 'b' .* DC grid"),
        (lambda n: n.add("Store", "tank", bus="7"), "Store 'tank' .* other hours"),
        (lambda n: n.add("Link", "chp", bus0="7", bus1="low", bus2="7"), "Link 'chp' .* two ends"),
        (lambda n: n.add("GlobalConstraint", "co2"), "GlobalConstraint 'co2'"),
        (_open_a_line, "Line 'b' .*reconfigured_network"),
    ],
)
def test_what_cannot_be_written_is_refused_by_name(n, tmp_path, change, message):
    change(n)
    with pytest.raises(gets.UnsupportedError, match=message):
        gets.write_matpower(n, tmp_path / "case.m", n.snapshots[0])
    assert not (tmp_path / "case.m").exists()


def test_bad_arguments(n, tmp_path):
    hour = n.snapshots[0]
    for path, snapshot, message in [
        ("case.m", None, "one snapshot, not 2"),
        ("case.m", "1999", "no snapshot '1999'"),
        ("case.mat", hour, "as a `.m` file"),
        ("missing/case.m", hour, "Cannot write"),
    ]:
        with pytest.raises(gets.InputError, match=message):
            gets.write_matpower(n, tmp_path / path, snapshot)
