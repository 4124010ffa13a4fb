"""`read_powsybl` against pypowsybl's own power flows, and against the files' numbers."""

import gzip
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import pypsa_gets as gets

pp = pytest.importorskip("pypowsybl")
from oracles.powsybl import largest_difference  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:Column .* is deprecated")
RAW = Path(__file__).parent / "psse" / "small.raw"


def read(source):
    """The network, and all its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        n = gets.read_powsybl(source)
    return n, "\n".join(str(each.message) for each in caught if each.category is UserWarning)


def emergency(n, component, name):
    row = n.components[component].static.loc[name]
    return [row.s_nom, row.s_nom * row.gets_long_term, row.s_nom * row.gets_short_term]


@pytest.mark.parametrize(
    "name",
    [
        "micro_grid_be_network",  # three windings, a phase shifter, boundary lines
        "four_substations_node_breaker_network",  # both kinds of HVDC
        pytest.param("eurostag_tutorial_example1_with_tie_lines_and_areas", marks=pytest.mark.slow),
        pytest.param("metrix_tutorial_six_buses_network", marks=pytest.mark.slow),
        pytest.param("ieee300", marks=pytest.mark.slow),  # lines between two voltages
    ],
)
def test_lpf_gives_pypowsybls_dc_flow(name):
    grid = getattr(pp.network, f"create_{name}")()
    before = grid.save_to_string()
    n, _ = read(grid)
    assert grid.save_to_string() == before
    assert set(grid.get_lines().index) <= set(n.lines.index)
    assert set(grid.get_2_windings_transformers().index) <= set(n.transformers.index)
    n.lpf()
    assert largest_difference(n, grid) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "cgmes/belgovia.zip",
        "psse/frankenstein_70_v33.raw",
        "psse/two_substations_v35x.rawx",
        "ucte/toop_border.uct",
        "xiidm/rte_dijon.xiidm.gz",
        "xiidm/toop_complex.xiidm.gz",
    ],
)
def test_lpf_gives_pypowsybls_dc_flow_on_real_files(shared, name):
    n, _ = read(shared / "operators" / name)
    n.lpf()
    assert largest_difference(n, pp.network.load(shared / "operators" / name)) < 1e-4


def test_a_raw_file_keeps_its_rates_regions_and_ac_data(tmp_path):
    with gzip.open(tmp_path / "small.raw.gz", "wb") as packed:
        packed.write(RAW.read_bytes())
    n, said = read(tmp_path / "small.raw.gz")
    assert "Branch 'L-2-3-1 ' has a rate B or C below its rate A" in said
    with pytest.warns(UserWarning, match="have no"):
        gets.set_emergency_ratings(n, "file", "file")
    assert emergency(n, "Line", "L-1-2-B ") == pytest.approx([100, 120, 150])
    assert emergency(n, "Line", "L-2-3-1 ")[:2] == pytest.approx([200, 200])
    assert emergency(n, "Transformer", "T-3-5-1 ") == pytest.approx([80, 96, 104])
    assert emergency(n, "Transformer", "T-4-5-6-1  winding 2") == pytest.approx([80, 92, 100])
    assert n.lines.s_nom["L-3-4-1 "] == np.inf
    assert not n.lines.active["L-1-3-1 "]
    bus = n.buses.set_index("label").loc["SOUTH"]
    assert [bus.area, bus.area_name, bus.zone, bus.v_nom] == ["A1", "HILLS", "Z2", 230]
    assert [bus.v_mag_pu_min, bus.v_mag_pu_max] == [0.9, 1.1]

    grid = pp.network.load(RAW)
    n.lpf()
    assert largest_difference(n, grid) < 1e-6
    # With the same powers and the same slack, the AC flows must agree too.
    grid.update_generators(id=list(n.generators.index), target_p=list(n.generators.p_set))
    pp.loadflow.run_ac(grid, pp.loadflow.Parameters(distributed_slack=False))
    n.pf()
    theirs = grid.get_buses().v_mag
    ours = (n.buses_t.v_mag_pu.iloc[0] * n.buses.v_nom)[theirs.index]
    assert ours.to_numpy() == pytest.approx(theirs.to_numpy(), rel=1e-4)
    lines = grid.get_lines().dropna(subset="q1").query("connected1")
    assert n.lines_t.q0.iloc[0][lines.index].to_numpy() == pytest.approx(lines.q1, abs=0.05)


@pytest.mark.slow
def test_padded_ids_survive_a_csv_folder(tmp_path):
    n, _ = read(RAW)
    n.lpf()
    n.export_to_csv_folder(tmp_path)
    again = gets.read_pypsa(tmp_path)
    assert list(again.generators.index) == list(n.generators.index)
    assert largest_difference(again, gets.apply_to_powsybl(again, RAW)) < 1e-6


def test_what_pypowsybl_drops_of_a_raw_file_is_named(tmp_path):
    series = "'UPFC',3,4,1,10,0,1.0,100,9999,0.9,1.1,1.0,0,0.05,100,1,0,0,0,0,''\n"
    text = RAW.read_text().replace("2,3,'1 '", "2,-3,'1 '").replace("NORTH", "NÖRTH")
    text = text.replace("0 / END OF FACTS", series + "0 / END OF FACTS")
    (tmp_path / "case.raw").write_text(text, "utf-16")
    n, said = read(tmp_path / "case.raw")
    assert "drops branch '2-3(1)'" in said
    assert "drops the FACTS device 'UPFC'" in said
    assert "NÖRTH" in set(n.buses.label)


def test_limits_by_duration_coordinates_and_per_unit():
    grid = pp.network.create_eurostag_tutorial_example1_network()
    limits = [
        ("ONE", -1, 1000.0),
        ("ONE", 1200, 1200.0),
        ("ONE", 60, 1500.0),
        ("ONE", 5, sys.float_info.max),
        ("TWO", -1, 1100.0),
        ("TWO", 600, 1300.0),
    ]
    sides, seconds, amperes = map(list, zip(*limits, strict=True))
    grid.create_loading_limits(
        element_id=["NHV1_NHV2_1"] * 6,
        name=list("abcdef"),
        side=sides,
        type=["CURRENT"] * 6,
        value=amperes,
        acceptable_duration=seconds,
    )
    grid.create_extensions("substationPosition", id="P2", latitude=47.3, longitude=5.0)
    grid.per_unit = True
    n, _ = read(grid)
    assert grid.per_unit
    with warnings.catch_warnings(action="ignore"):
        gets.set_emergency_ratings(n, "file", "file")
    mva = 3**0.5 * 380 / 1000
    assert emergency(n, "Line", "NHV1_NHV2_1") == pytest.approx(mva * np.array([1000, 1200, 1300]))
    assert n.lines.limit_1200s["NHV1_NHV2_1"] == pytest.approx(mva * 1100)
    assert n.buses.loc["VLLOAD_0", ["x", "y", "substation"]].tolist() == [5.0, 47.3, "P2"]


@pytest.mark.slow
def test_islands_that_are_dead_or_short_stop_no_study():
    grid = pp.network.create_eurostag_tutorial_example1_network()
    grid.create_buses(id=["dead", "short"], voltage_level_id=["VLLOAD"] * 2)
    grid.create_loads(
        id=["cut off", "hungry"],
        voltage_level_id=["VLLOAD"] * 2,
        bus_id=["dead", "short"],
        p0=[7.0, 30.0],
        q0=[0.0, 0.0],
    )
    unit = {"min_p": 0.0, "max_p": 10.0, "target_p": 5.0, "target_v": 150.0}
    grid.create_generators(
        id="small", voltage_level_id="VLLOAD", bus_id="short", voltage_regulator_on=True, **unit
    )
    n, said = read(grid)
    assert "Nothing supplies load 'cut off', of 7.0 MW" in said
    assert "they make 20.0 MW too little" in said
    assert "runs as 2 islands" in said
    n.generators["marginal_cost"] = 1.0
    assert gets.optimize(n).objective == pytest.approx(600 + 10)


def test_a_missing_dispatch_is_said_and_left_free():
    grid = pp.network.create_eurostag_tutorial_example1_network()
    grid.update_generators(id=["GEN", "GEN2"], target_p=[0.0, 0.0])
    n, said = read(grid)
    assert "no dispatch" in said
    assert n.generators.p_set[["GEN", "GEN2"]].isna().all()


def test_what_cannot_be_read_is_refused(tmp_path):
    old = shutil.copy(RAW, tmp_path / "old.raw")
    old.write_text(RAW.read_text().replace(" 33, 0, 1", " 30, 0, 1", 1))
    (tmp_path / "cut.raw").write_text(RAW.read_text().partition("1,4,'1 '")[0])
    for source, message in [
        (tmp_path / "cut.raw", "cut short"),
        (tmp_path / "none.xiidm", "does not exist"),
        (old, "versions 32, 33 and 35"),
        (3, "not int"),
        (pp.network.create_empty(), "no bus"),
        (pp.network.create_ac_dc_monopolar_network(), "detailed DC grid"),
    ]:
        with pytest.raises(gets.InputError, match=message):
            gets.read_powsybl(source)


def test_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    with pytest.raises(gets.MissingExtraError, match=r"pypsa-gets\[powsybl\]"):
        gets.read_powsybl(RAW)
