"""A case becomes a network with MATPOWER's flows, voltages and costs."""

import copy

import numpy as np
import pandas as pd
import pypsa
import pytest

import pypsa_gets as gets
from pypsa_gets._grid.tables import schema

from .test_matpower_oracle import SEEDS, Equations, branch_flows, plain_cost, random_case


@pytest.mark.parametrize("seed", SEEDS)
def test_power_flows_obey_matpowers_equations(seed):
    case = random_case(seed)
    equations, n = Equations(case), gets.read_matpower(case, keep_dispatch=True)
    n.lpf()
    assert branch_flows(n, equations.branch_rows) == pytest.approx(equations.dc_flows(), abs=1e-8)

    n.pf(x_tol=1e-10)
    buses = [f"{number:g}" for number in equations.bus[:, 0]]
    voltage = (n.buses_t.v_mag_pu * np.exp(1j * n.buses_t.v_ang))[buses].iloc[0].to_numpy()
    needed = equations.ac_injection(voltage)
    reactive = equations.at(equations.gen[:, 0]) @ equations.gen[:, 2] - equations.bus[:, 3]
    assert needed.real[1:] == pytest.approx(equations.injection()[1:], abs=1e-6)
    assert needed.imag[3:] == pytest.approx(reactive[3:], abs=1e-6)
    assert abs(voltage[:3]) == pytest.approx(case["gen"][:3, 5])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_plain_pypsa_finds_matpowers_optimum(seed):
    case = random_case(seed, awkward=False)
    assert plain_cost(gets.read_matpower(case)) == pytest.approx(Equations(case).dc_opf())


@pytest.mark.parametrize("seed", SEEDS)
def test_shunts_shifts_and_angle_limits_count_as_in_matpower(seed):
    case = random_case(seed)
    result = gets.optimize(gets.read_matpower(case))
    assert result.objective == pytest.approx(Equations(case).dc_opf())


@pytest.mark.slow
def test_quadratic_costs_and_their_constants_give_the_published_cost(pglib):
    n = gets.read_matpower(pglib("case24_ieee_rts"))
    assert plain_cost(n) == pytest.approx(61001.24, abs=0.01)


@pytest.fixture(scope="module")
def case():
    case = random_case(5)
    case["bus"][:, 9] = [230, 230, 230, 230, 230, 138, 230]
    case["branch"][:, 5] = [0, 50, 0, 50, 50, 50, 1e10, 50, 50, 50]
    case["branch"][:, 8] = [0, 1, 0, 1.05, 0, 0, 0, 0, 0, 0]
    case["dcline"][0, 11:15] = [-20, 30, 0, 0]
    return case | {"bus_name": list("ABCDEFG"), "genfuel": ["coal"] * 8 + ["dl"]}


@pytest.fixture(scope="module")
def n(case):
    return gets.read_matpower(case)


def test_names_and_kinds(case, n):
    assert list(n.buses.index) == [f"{number:g}" for number in case["bus"][:, 0]]
    assert list(n.buses.matpower_name) == list("ABCDEFG")
    assert list(n.lines.index) == ["1", "2", "8", "10"]
    assert list(n.transformers.index) == ["3", "4", "5", "6", "7", "9"]
    assert list(n.generators.control[:5]) == ["Slack", "PV", "PV", "PQ", "PQ"]
    assert n.generators.carrier["2 segment 2"] == "coal"
    assert n.generators.loc["dcline 1 from", [schema.Q_MIN, schema.Q_MAX]].tolist() == [-20, 30]
    assert schema.settings(n)["base_mva"] == 100


def test_what_is_out_of_service_or_isolated_is_kept_inactive(n):
    isolated = n.buses.index[-1]
    assert list(n.lines.index[~n.lines.active]) == ["10"]
    assert list(n.transformers.index[~n.transformers.active]) == ["9"]
    assert list(n.generators.index[~n.generators.active]) == ["7", "8"]
    assert list(n.loads.index[~n.loads.active]) == [isolated]
    assert not n.shunt_impedances.active[isolated]


def test_unlimited_ratings(n):
    assert n.lines.s_nom["1"] == np.inf
    assert n.transformers.loc[["3", "7", "4"], ["s_nom", "s_max_pu"]].to_numpy().tolist() == [
        [100, np.inf],
        [100, np.inf],
        [50, 1],
    ]


def test_angle_limits(case):
    # x, angmin, angmax, and then v_ang_max and our own two limits.
    table = np.array(
        [
            [0.1, -30, 30, 30, -np.inf, np.inf],
            [-0.1, -30, 30, np.inf, -30, 30],
            [0.1, -10, 20, np.inf, -10, 20],
            [0.1, 0, 20, np.inf, 0, 20],
            [0.1, -360, 0, np.inf, -np.inf, 0],
            [0.1, 0, 0, np.inf, -np.inf, np.inf],
            [0.1, -360, 999, np.inf, -np.inf, np.inf],
        ]
    )
    branch = np.tile(case["branch"][0], (len(table), 1))
    branch[:, [3, 11, 12]] = table[:, :3]
    lines = gets.read_matpower(case | {"branch": branch}).lines
    limits = lines[["v_ang_max", schema.ANGLE_MIN, schema.ANGLE_MAX]]
    np.testing.assert_array_equal(limits, table[:, 3:])
    assert (lines.v_ang_min == -np.inf).all()


def test_dispatch_is_pinned_only_on_request(case, n):
    assert n.generators.p_set.isna().all()
    assert n.links.p_set.isna().all()
    assert n.generators.matpower_pg[:9].tolist() == case["gen"][:, 1].tolist()
    units = gets.read_matpower(case, keep_dispatch=True).generators
    assert (units.p_set <= units.p_max_pu * units.p_nom + 1e-9)[["2", "3", "9"]].all()
    assert units.p_set.filter(regex="^3").sum() == pytest.approx(case["gen"][2, 1])


def test_an_island_without_a_working_reference_takes_its_first_pv_bus(case):
    changed = copy.deepcopy(case)
    changed["gen"][0, 7] = 0
    assert list(gets.read_matpower(changed).generators.query("control == 'Slack'").index) == ["2"]


def test_two_references_in_one_island_are_pointed_out(case):
    changed = copy.deepcopy(case)
    changed["bus"][1, 1] = 3
    with pytest.warns(UserWarning, match="share an island"):
        gets.read_matpower(changed)


def test_a_case_without_costs_is_marked(case, n):
    bare = gets.read_matpower({name: case[name] for name in ("baseMVA", "bus", "gen", "branch")})
    assert schema.settings(bare)["has_costs"] is False
    assert schema.settings(n).get("has_costs", True)


def test_reactive_cost_rows_do_not_touch_active_costs(case, n):
    reactive = np.tile([2, 0, 0, 3, 9, 9, 9, 0, 0, 0, 0, 0], (9, 1))
    both = gets.read_matpower(case | {"gencost": np.vstack([case["gencost"], reactive])})
    pd.testing.assert_frame_equal(both.generators, n.generators)
    assert "reactive power costs" in schema.settings(both)["ac_left_out"]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([2, 0, 0, 4, 1, 0, 5, 0], "generator '1' is a polynomial above degree 2"),
        ([1, 0, 0, 3, 0, 0, 10, 200, 20, 250], "generator '1' is not convex: at 10 MW"),
        ([1, 0, 0, 2, 10, 0, 10, 200], "generator '1' needs two or more points"),
        ([2, 0, 0, 3, 1, 5], "row 1 of `gencost` has 6 values, but its n = 3 needs 7"),
        ([3, 0, 0, 2, 1, 5], "row 1 of `gencost` has the model 3"),
    ],
)
def test_costs_that_cannot_be_used_are_refused(case, row, message):
    with pytest.raises(gets.InputError, match=message):
        gets.read_matpower(case | {"gencost": [row, *case["gencost"][1:]]})


def test_the_callers_dict_is_untouched(case):
    before = copy.deepcopy(case)
    gets.read_matpower(case, keep_dispatch=True)
    np.testing.assert_equal(case, before)


@pytest.mark.parametrize("form", ["csv", pytest.param("netcdf", marks=pytest.mark.slow)])
def test_the_network_survives_storage(case, form, tmp_path):
    n = gets.read_matpower(case)
    n.add("Bus", "added later")
    path = tmp_path / ("n.nc" if form == "netcdf" else "n")
    (n.export_to_netcdf if form == "netcdf" else n.export_to_csv_folder)(path)
    back = pypsa.Network(path).copy()
    assert back.meta == n.meta
    assert list(back.buses.matpower_name[:7]) == list("ABCDEFG")
    for name in ("Line", "Transformer", "Generator", "Load", "Link", "ShuntImpedance"):
        static = n.components[name].static
        pd.testing.assert_frame_equal(
            back.components[name].static[static.columns],
            static,
            check_dtype=False,
            check_index_type=False,
        )
