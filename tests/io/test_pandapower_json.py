"""Reading pandapower's JSON, with figures worked by hand. None of this needs pandapower."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pypsa
import pytest

import pypsa_gets as gets
from pypsa_gets._grid.tables import schema
from pypsa_gets._io.pandapower import json_file


def line(start, end, **extra):
    data = {"length_km": 10, "r_ohm_per_km": 0.1, "x_ohm_per_km": 0.4, "max_i_ka": 1.0}
    return {"from_bus": start, "to_bus": end, **data, "max_loading_percent": 100, **extra}


def tables():
    """A triangle of equal lines, whose third corner is two coupled busbars, 7 and 5."""
    return {
        "bus": {
            0: {"vn_kv": 100, "name": "Köln", "geo": '{"type": "Point", "coordinates": [7, 51]}'},
            1: {"vn_kv": 100},
            7: {"vn_kv": 100, "min_vm_pu": 0.9, "max_vm_pu": 1.05},
            5: {"vn_kv": 100, "min_vm_pu": 0.95, "max_vm_pu": 1.1},
        },
        "line": {
            0: line(0, 1),
            1: line(1, 5),
            2: line(0, 7, max_i_ka=0.5 / np.sqrt(3), max_loading_percent=80),
            3: line(0, 5),
        },
        "switch": {
            0: {"bus": 7, "element": 5, "et": "b", "closed": True},
            1: {"bus": 5, "element": 3, "et": "l", "closed": False},
            2: {"bus": 0, "element": 1, "et": "b", "closed": False},
        },
        "ext_grid": {0: {"bus": 0}},
        "gen": {3: {"bus": 7, "p_mw": 30, "min_p_mw": 0, "max_p_mw": 80, "max_q_mvar": 20}},
        "load": {0: {"bus": 5, "p_mw": 180, "scaling": 0.5, "in_service": True}},
        "poly_cost": {0: {"et": "ext_grid", "element": 0, "cp1_eur_per_mw": 10, "cp0_eur": 5}},
        "pwl_cost": {0: {"et": "gen", "element": 3, "points": [[0, 10, 20], [10, 80, 30]]}},
    }


def frames(content):
    return {kind: pd.DataFrame.from_dict(rows, orient="index") for kind, rows in content.items()}


def to_json(content, **entries):
    for kind, frame in frames(content).items():
        text = frame.to_json(orient="split", double_precision=15, force_ascii=False)
        entries[kind] = {"_module": "pandas.core.frame", "_class": "DataFrame", "_object": text}
    net = {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": entries}
    return json.dumps(net, indent=2, ensure_ascii=False)


def read(content, **entries):
    return gets.from_pandapower(to_json(content, **entries), keep_dispatch=True)


def test_power_flow_and_limits():
    n = read(tables())
    n.lpf()
    assert n.lines_t.p0.iloc[0][["0", "1", "2"]].tolist() == pytest.approx([20, 20, 40])
    assert n.lines.active.tolist() == [True, True, True, False]
    assert n.generators.p_set["ext_grid 0"] == pytest.approx(60)
    assert n.buses.loc["5", ["v_mag_pu_min", "v_mag_pu_max"]].tolist() == [0.95, 1.05]
    assert n.buses.loc["0", ["x", "y"]].tolist() == [7, 51]
    assert schema.column(n, "Generator", schema.Q_MAX)["gen 3"] == 20


@pytest.mark.filterwarnings("ignore:This net has open branches")
def test_a_tap_changer_that_is_false_is_none():
    trafo = {"hv_bus": 0, "lv_bus": 1, "sn_mva": 40, "vn_hv_kv": 100, "vn_lv_kv": 100}
    trafo |= {"vk_percent": 12, "vkr_percent": 0, "tap_changer_type": False, "tap_side": False}
    n = read(tables() | {"trafo": {0: trafo}})
    assert n.transformers[["tap_ratio", "x"]].iloc[0].tolist() == pytest.approx([1, 0.12])


def test_optimum_and_the_way_back():
    n = gets.from_pandapower(to_json(tables()))
    assert n.generators.p_set.isna().all()
    with pytest.raises(gets.InputError, match="Optimise the network first"):
        gets.apply_to_pandapower(n, frames(tables()))
    # Two thirds of the import take the direct line, whose 40 MW let 60 MW in.
    assert gets.optimize(n).objective == pytest.approx(5 + 60 * 10 + 10 * 20 + 20 * 30)
    gets.add_line_switching(n)
    assert gets.optimize(n).objective == pytest.approx(5 + 90 * 10)
    net = gets.apply_to_pandapower(n, frames(tables()))
    assert net["line"].in_service.tolist() == [True, True, False, True]
    assert net["gen"].p_mw[3] == pytest.approx(0, abs=1e-6)


def test_a_second_busbar_in_a_joined_substation():
    n = read(tables())
    for component, table, name in (
        ("Bus", schema.SPLIT, "5"),
        ("Line", f"{schema.ON_BUSBAR_2}_bus1", "2"),
        ("Generator", f"{schema.ON_BUSBAR_2}_bus", "gen 3"),
    ):
        schema.set_table(n, component, table, pd.DataFrame({name: 1.0}, n.snapshots))
    split = gets.from_pandapower(gets.apply_to_pandapower(n, frames(tables())), keep_dispatch=True)
    split.lpf()
    assert split.buses.index.tolist() == ["0", "1", "5", "8"]
    assert split.lines_t.p0.iloc[0][["0", "1", "2"]].tolist() == pytest.approx([90, 90, -30])


def test_the_way_back_refuses_what_does_not_fit():
    n, other = read(tables()), tables()
    other["switch"][0]["closed"] = False
    with pytest.raises(gets.InputError, match=r"not the net .* 'bus 7'"):
        gets.apply_to_pandapower(n, frames(other))
    with pytest.raises(gets.InputError, match="must be a pandapower net"):
        gets.apply_to_pandapower(n, "net.json")
    with pytest.raises(gets.InputError, match="one of the network's snapshots"):
        gets.apply_to_pandapower(n, frames(tables()), "noon")
    n.add("Line", "new", bus0="0", bus1="1", x=1)
    with pytest.raises(gets.UnsupportedError, match="Line 'new' was added"):
        gets.apply_to_pandapower(n, frames(tables()))
    n.set_snapshots([0, 1])
    with pytest.raises(gets.InputError, match="pass `snapshot=`"):
        gets.apply_to_pandapower(n, frames(tables()))
    with pytest.raises(gets.InputError, match="did not come from"):
        gets.pandapower_names(pypsa.Network())


def test_names_cover_every_element_and_survive_saving(tmp_path):
    n = read(tables())
    names = gets.pandapower_names(n)
    found = names.groupby(["element_type", "element"]).name.agg(list)
    elements = {(k, i) for k, rows in tables().items() for i in rows if "cost" not in k}
    assert set(found.index) == elements
    assert found["bus", 7] == found["bus", 5] == found["switch", 0] == ["5"]
    assert (found["switch", 1], found["switch", 2]) == (["3"], [""])
    assert found["gen", 3] == ["gen 3", "gen 3 segment 2"]
    n.export_to_netcdf(tmp_path / "n.nc")
    n.export_to_csv_folder(tmp_path / "csv")
    for path in ("n.nc", "csv"):
        pd.testing.assert_frame_equal(gets.pandapower_names(pypsa.Network(tmp_path / path)), names)


def test_the_format_of_pandapower_2():
    content = tables()
    content["bus"][9] = {"vn_kv": 20}
    content["bus_geodata"] = {9: {"x": 3.0, "y": 4.0}}
    trafo = {"hv_bus": 1, "lv_bus": 9, "sn_mva": 40, "vn_hv_kv": 100, "vn_lv_kv": 20}
    trafo |= {"vk_percent": 5, "vkr_percent": 3, "tap_side": "hv", "tap_neutral": 0, "tap_pos": 2}
    content["trafo"] = {
        0: {**trafo, "tap_step_percent": 1.5, "tap_phase_shifter": False},
        1: {**trafo, "tap_step_degree": 2, "tap_phase_shifter": True},
    }
    text = json.dumps(json.loads(to_json(content))["_object"])  # early files have no wrapper
    n = gets.from_pandapower(text, keep_dispatch=True)
    values = n.transformers[["x", "tap_ratio", "phase_shift", "s_max_pu"]]
    np.testing.assert_allclose(values, [[0.04, 1.03, 0, np.inf], [0.04, 1, 4, np.inf]])
    assert n.buses.loc["9", ["x", "y"]].tolist() == [3, 4]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(tmp_path, encoding):
    path = tmp_path / "net.json"
    path.write_bytes(to_json(tables()).replace("\n", "\r\n").encode(encoding))
    assert gets.pandapower_names(gets.from_pandapower(path, True)).label[0] == "Köln"


def test_nothing_named_in_the_file_is_imported(tmp_path):
    (tmp_path / "planted.py").write_text("class Thing: pass")
    planted = {"_module": "planted", "_class": "Thing", "_object": "{}"}
    content = tables() | {"controller": {0: {"object": planted, "in_service": True}}}
    (tmp_path / "net.json").write_text(to_json(content, extra=planted))
    script = (
        "import sys, pypsa_gets; pypsa_gets.from_pandapower('net.json', True); "
        "print({'planted', 'pandapower'} & set(sys.modules))"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert run.stdout.strip() == "set()"
    assert "controller '0': controllers are not run" in run.stderr


IMPEDANCE = {"from_bus": 0, "to_bus": 1, "rft_pu": 0, "xft_pu": 0.1, "sn_mva": 10}


@pytest.mark.parametrize(
    ("kind", "index", "cells", "message"),
    [
        ("line", 1, {"to_bus": 99}, "line '1': `to_bus` is 99, and the net has no such bus"),
        ("line", 1, {"x_ohm_per_km": "0,4"}, "line '1': `x_ohm_per_km` is '0,4', no number"),
        ("line", 1, {"length_km": None}, "line '1': `length_km` is missing"),
        ("line", 1, {"x_ohm_per_km": 0}, "line '1': its reactance is 0"),
        ("load", 0, {"in_service": "ja"}, "load '0': `in_service` is 'ja'"),
        ("bus", 1, {"geo": "[oops"}, "bus '1': `geo`"),
        ("bus", 7, {"vn_kv": 20}, "switch '0': it joins buses of different"),
        ("switch", 1, {"et": "x"}, "switch '1': `et` is 'x'"),
        ("sgen", 0, {"bus": 1, "p_kw": 3}, "`sgen` has no column `p_mw`"),
        ("ssc", 4, {"bus": 1, "in_service": True}, "ssc '4': this kind of element cannot"),
        ("impedance", 2, {**IMPEDANCE, "xtf_pu": 0.2}, "impedance '2': `xft_pu` differs"),
        ("poly_cost", 1, {"et": "gen", "element": 3}, "gen 3 has two costs"),
        ("pwl_cost", 0, {"points": [[0, 1, 2], [3, 4, 5]]}, "gen 3: each piece"),
        ("pwl_cost", 0, {"points": [[0, 9, 5], [9, 80, 2]]}, "'gen 3' is not convex"),
    ],
)
def test_a_bad_element_is_named(kind, index, cells, message):
    content = tables()
    content.setdefault(kind, {}).setdefault(index, {}).update(cells)
    with pytest.raises(gets.InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.json", '{"bus": \n', "not valid JSON at line 2"),
        ("a.json", '{"type": "FeatureCollection"}', "no `bus` table"),
        ("a.json", "[" * 100_000, "nested too deeply"),
        ("a.json", "gAAAAABlq", "encrypted"),
        ("a.json", '{"bus": {"_class": "DataFrame", "_object": "{}"}}', "table `bus` is damaged"),
        ("a.p", "", "not a JSON file"),
    ],
    ids=range(6),
)
def test_a_bad_file_is_refused(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(gets.InputError, match=message):
        gets.from_pandapower(tmp_path / name)


def test_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(json_file, "MAX_BYTES", 100)
    (tmp_path / "net.json").write_text(to_json(tables()), encoding="utf-8")
    with pytest.raises(gets.InputError, match="larger than the limit"):
        gets.from_pandapower(tmp_path / "net.json")


def test_a_net_without_costs_says_so():
    content = {kind: rows for kind, rows in tables().items() if "cost" not in kind}
    assert schema.settings(read(content))["has_costs"] is False


@pytest.mark.filterwarnings("ignore:This net has open branches")
def test_rising_slopes_of_a_load_are_read_along_its_demand():
    content = tables()
    content["load"][0] |= {"controllable": True, "min_p_mw": 0, "max_p_mw": 50}
    content["pwl_cost"][1] = {"et": "load", "element": 0, "points": [[0, 20, -15], [20, 50, -8]]}
    with pytest.warns(UserWarning, match="rising slopes"):
        n = gets.from_pandapower(to_json(content))
    # Only the first 20 MW are worth more than the grid's price of 10.
    assert gets.optimize(n).objective == pytest.approx(5 + 20 * (10 - 15))
