"""A network that is edited, sliced, merged or stored after a declaration or a solve."""

from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import pytest
from grids import two_towns

import pypsa_gets as gets
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._network.bridge.gather import gather_grid
from pypsa_gets._network.results import fingerprint

QUIET = {"workers": 1, "progress": False}
TOWER = {"tower": [("Line", "1"), ("Line", "2")]}
TYPE = "243-AL1/39-ST1A 110.0"


@pytest.fixture(scope="module")
def solved():
    n = two_towns(2)
    n.lines.loc["3", ["type", "length"]] = TYPE, 30.0
    n.add("Bus", ["low", "heat"], v_nom=[110.0, 1.0], carrier=["AC", "heat"])
    n.add("Transformer", "t", bus0="b", bus1="low", type="100 MVA 220/110 kV")
    n.add("Link", "chp", bus0="a", bus1="low", bus2="heat", efficiency2=0.1 / 3, p_nom=7.0)
    n.add("Store", "tank", bus="heat", e_nom=100.0)
    n.add("StorageUnit", "battery", bus="low", p_nom=5.0)
    n.add("Load", "village", bus="low", p_set=pd.Series([0.001 / 7, 20 / 3], n.snapshots))
    n.add("Carrier", "coal", sulphur=0.3)
    n.generators["carrier"] = "coal"
    n.add("GlobalConstraint", "cap", carrier_attribute="sulphur", sense="<=", constant=1e6)
    gets.add_dlr_factors(n, pd.DataFrame({"1": [1.1, 1.2]}, n.snapshots))
    gets.set_switching_limits(n, max_actions=1)
    gets.optimize(n, **QUIET)
    return network.copy_without_model(n)


@pytest.fixture
def n(solved):
    return solved.copy()


@pytest.mark.slow
def test_every_input_of_every_component_counts(n):
    labels = {"Bus": ("x", "y", "unit", "location"), "Carrier": ("color", "nice_name")}
    for component in ("Bus", "Carrier", "Line", "Generator", "Link", "Store", "StorageUnit"):
        c = n.components[component]
        inputs = c.defaults.index[c.defaults.status.str.contains("Input")]
        inputs = inputs.difference(["name", "control", "type", *labels.get(component, ())])
        for attribute in inputs.intersection(c.static.columns):
            before = c.static[attribute].copy()
            if before.dtype == bool:
                c.static[attribute] = ~before
            elif before.dtype.kind in "fi":
                c.static[attribute] = np.where(np.isfinite(before), before + 1, 1)
            else:
                c.static[attribute] = before + "?"
            with pytest.raises(gets.InputError, match=f"`{attribute}` of its"):
                gets.load_result(n)
            c.static[attribute] = before


def edit(table, row, column, value):
    def change(n):
        getattr(n, table).loc[row, column] = value

    return change


def later_series(n):
    schema.set_table(n, "Line", "gets_later", pd.DataFrame({"1": [0.0, 2.0]}, n.snapshots))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (edit("snapshot_weightings", slice(None), "stores", 2.0), "`stores` weighting"),
        (edit("line_types", TYPE, "x_per_length", 1.0), "`x_per_length` of its line types"),
        (edit("carriers", "coal", "sulphur", 0.4), "`sulphur` of its carriers"),
        (edit("links", "chp", "efficiency2", 0.1), "`efficiency2` of its links"),
        (edit("generators", "cheap", "bus", "b"), "`bus` of its generators"),
        (lambda n: n.add("Generator", "idle", bus="a"), "its generators differ"),
        (lambda n: n.remove("GlobalConstraint", "cap"), "its global constraints differ"),
        (lambda n: n.set_snapshots(n.snapshots[::-1]), "its snapshots differ"),
        (lambda n: n.set_snapshots(n.snapshots.union(n.snapshots.shift(1))), "snapshots differ"),
        (gets.add_contingencies, "`gets_outage` of its lines"),
        (lambda n: gets.set_switching_limits(n, 2), "setting 'limits'"),
        (lambda n: schema.update_settings(n, later={"a": 1}), "setting 'later'"),
        (later_series, "`gets_later` of its lines"),
    ],
)
def test_a_result_is_refused_after_a_change(n, change, cause):
    change(n)
    with pytest.raises(gets.InputError, match=cause):
        gets.load_result(n)


def test_cosmetic_changes_and_files_keep_the_result(n, tmp_path):
    expected = gets.load_result(n).objective
    n.name, n.meta["author"], n.buses["x"], n.lines["owner"] = "new", "me", 3.0, "them"
    n.add("Carrier", "heat", color="red")
    n.lines = n.lines.iloc[::-1]
    n.generators_t.marginal_cost["dear"] = 50.0
    n.determine_network_topology()
    assert gets.load_result(n).objective == expected
    n.export_to_csv_folder(tmp_path / "folder")
    assert gets.load_result(pypsa.Network(tmp_path / "folder")).objective == expected


@pytest.mark.slow
def test_a_file_of_32_bit_floats_keeps_the_result(n, tmp_path):
    n.export_to_netcdf(tmp_path / "small.nc", float32=True)
    assert gets.load_result(pypsa.Network(tmp_path / "small.nc")).objective == n.objective


def test_one_value_in_a_large_table_shows_and_rounding_does_not():
    n, rng = two_towns(2000), np.random.default_rng(0)
    n.add("Load", range(100), bus="b")
    demand = pd.DataFrame(rng.uniform(1, 99, (2000, 101)), n.snapshots, n.loads.index)
    n.loads_t.p_set = demand
    earlier = fingerprint.fingerprint(n, n.snapshots)
    n.loads_t.p_set = demand * (1 + 1e-14 * rng.normal(size=demand.shape))
    assert fingerprint.differences(n, n.snapshots, earlier) == []
    n.loads_t.p_set.iloc[1234, 56] *= 1 + 2e-6
    assert fingerprint.differences(n, n.snapshots, earlier) == ["Load.p_set"]


@pytest.mark.parametrize("call", [gets.n_minus_1, gets.explain, gets.reconfigured_network])
@pytest.mark.parametrize("change", [lambda n: n.remove("Line", "2"), edit("lines", "2", "x", 9.0)])
def test_flows_of_another_grid_are_refused(n, call, change):
    n.set_snapshots(n.snapshots[:1])  # so that no stored result speaks for these flows
    change(n)
    with pytest.raises(gets.InputError, match="holds no answer"):
        call(n)


def test_outages_and_ratings_may_be_declared_between_a_solve_and_its_check():
    n = two_towns()
    gets.optimize(n, **QUIET)
    gets.add_contingencies(n, groups=TOWER)
    n.lines["s_nom"] = 200.0
    checked = gets.n_minus_1(n, **QUIET)
    assert checked.table.worst_loading.item() == pytest.approx(300 / 200)
    assert "has changed since" in checked.notes[-1]
    n.generators["p_max_pu"] = 0.1
    with pytest.raises(gets.InputError, match="`p_max_pu` of its generators differs"):
        gets.n_minus_1(n)


@pytest.mark.parametrize(
    "derive",
    [
        lambda n: n.slice_network(snapshots=slice(0, 1)),
        lambda n: n[["a", "b"]],
        pytest.param(lambda n: two_towns(2, "x").merge(n), marks=pytest.mark.slow),
        pytest.param(
            lambda n: n.cluster.spatial.cluster_by_busmap(n.buses.index.to_series()),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_lost_settings_are_refused_by_name(derive):
    n = two_towns(2)
    gets.add_contingencies(n, groups=TOWER)
    n.buses["x"], n.lines["length"] = [0.0, 1.0], 100.0  # merged lines are scaled by length
    schema.update_settings(n, later=[1])
    derived = derive(n)
    gets.add_contingencies(derived, derived.lines.index[0])
    with pytest.raises(gets.InputError, match=r"lost the groups of outages.* its setting 'later'"):
        gets.optimize(derived)
    derived.meta = n.meta
    gets.remove_contingencies(derived, groups="tower")
    assert len(gather_grid(derived, derived.snapshots).security.outages) == 1


@pytest.mark.slow
def test_merging_shows_what_the_second_network_declared_otherwise():
    first, second = two_towns(2), two_towns(2, "x")
    for actions, (n, line) in enumerate([(first, "1"), (second, "1x")]):
        gets.set_switching_limits(n, max_actions=actions)
        gets.set_emergency_ratings(n, pd.DataFrame({line: [1.1, 1.2]}, n.snapshots))
    merged = first.merge(second)
    with pytest.raises(gets.InputError, match="lost the switching limits"):
        gets.optimize(merged)
    gets.set_switching_limits(merged, max_actions=1)
    with pytest.raises(gets.InputError, match="Line '1x' has lost its series"):
        gets.optimize(merged)
    gets.set_emergency_ratings(merged, 1.2)
    gets.allow_curative(merged)
    del merged.meta["gets"]["curative"]
    assert "lost the curative actions" in gets.optimize(merged, **QUIET).notes[-1]


@pytest.mark.slow
@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_sample_loads_and_is_still_checked(version):
    n = pypsa.Network(Path(__file__).parents[1] / "stored" / f"solved_format_{version}.nc")
    loaded = gets.load_result(n)
    assert (loaded.objective, "earlier release" in repr(loaded)) == (8000, version == 2)
    for change in (edit("lines", "3", "active", False), edit("lines", "3", "s_nom", 1.0)):
        change(copy := n.copy())
        with pytest.raises(gets.InputError):
            gets.load_result(copy)
