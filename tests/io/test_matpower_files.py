"""Every way of spelling a case gives the same tables, or an error that says where and why."""

import contextlib
import functools
import re

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import pypsa_gets as gets
from pypsa_gets._io.matpower import read
from pypsa_gets._io.matpower.case import checked_case
from pypsa_gets._io.matpower.parsing.fields import fields_of_mapping
from pypsa_gets._io.matpower.parsing.script import fields_of_script

BUS = [
    [1, 3, 0, 0, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9],
    [20, 2, 40, 10, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9],
    [7, 1, 60.5, -5, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9],
]
GEN = [[1, 0, 0, 50, -50, 1, 100, 1, 200, 0], [20, 0, 0, 50, -50, 1, 100, 1, 150, 0]]
BRANCH = [
    [1, 20, 0.01, 0.125, 0, 80, 0, 0, 0, 0, 1, -360, 360],
    [20, 7, 0.02, 0.25, 0, 70, 0, 0, 0, 0, 1, -360, 360],
    [1, 7, 0.03, 0.375, 0, 30, 0, 0, 0, 0, 1, -360, 360],
]
GENCOST = [[2, 0, 0, 2, 10, 0], [2, 0, 0, 2, 30, 0]]
TABLES = {"bus": BUS, "gen": GEN, "branch": BRANCH, "gencost": GENCOST}
PPC = {"version": "2", "baseMVA": 100, **TABLES}
# Lines 5 to 7 are buses, 10 and 11 generators, 14 to 16 branches, and the file has 21 lines.
CLEAN = "function mpc = tiny\nmpc.version = '2';\nmpc.baseMVA = 100;\n" + "".join(
    f"mpc.{name} = [\n" + "".join(f" {' '.join(map(str, row))};\n" for row in rows) + "];\n"
    for name, rows in TABLES.items()
)
LOOSE = CLEAN.replace("mpc = tiny", "[baseMVA, bus, gen, branch, areas, gencost] = tiny")
LOOSE = LOOSE.replace("mpc.version = '2';", "").replace("mpc.", "")


def parsed(text):
    return checked_case(fields_of_script(text))


@functools.cache
def clean_case():
    return checked_case(fields_of_mapping(PPC))


def assert_same(case, expected=None):
    expected = checked_case(fields_of_mapping(expected)) if expected else clean_case()
    assert case.base_mva == expected.base_mva
    np.testing.assert_array_equal(case.gencost[:, :6], expected.gencost)
    for name in ("bus", "gen", "branch"):
        ours, theirs = (getattr(c, name).to_numpy(float) for c in (case, expected))
        # An angle limit of 360° and one that is left out mean the same.
        np.testing.assert_allclose(ours * (abs(ours) != 360), theirs * (abs(theirs) != 360))


SPELLINGS = {
    "commas": re.sub(r"(?<=\d) (?=[-\d])", ",", CLEAN),
    "commas and spaces": re.sub(r"(?<=\d) (?=[-\d])", ", ", CLEAN).replace("0.9;", "0.9,;"),
    "no semicolons": CLEAN.replace(";", ""),
    "one line": CLEAN.replace(";\n", "; ").replace("[\n", "["),
    "continuation": CLEAN.replace(" 1.1 ", " ... Vmax ]\n 1.1 ").replace("= [", "= ...\n["),
    "struct name": CLEAN.replace("mpc", "grid_2"),
    "script": CLEAN.partition("\n")[2].replace("mpc", "s"),
    "copied struct": CLEAN.replace("mpc.", "s.") + "mpc = s;\nend\n",
    "version 1": LOOSE.replace(" -360 360", " 12.5 3 -12.4 -2"),
    "tables in variables": LOOSE.partition("\n")[2]
    + "mpc = struct();"
    + "".join(f"mpc.{name} = {name};" for name in (*TABLES, "baseMVA")),
    "comments": CLEAN.replace(";\n", "; % it's [not] data; 1 2\n").replace("[\n", "[ # 1\n\n%2\n"),
    "block comment": CLEAN + "%{\nmpc.baseMVA = 1;\n%{\n%}\nmpc.bus = [\n%}\n",
    "strings": CLEAN + "mpc.bus_name = {'a%]';'it''s';\"{\"};\nmpc.title = 'x = 1; y';",
    "numbers": CLEAN.replace("60.5", "+6.05E+1").replace("0.125", ".125").replace("200", "2d2"),
    "arithmetic": CLEAN.replace("60.5 -5", "121 / 2 -sqrt(25)").replace("150", "(2 + 1)*50"),
    "spaced minus": CLEAN.replace("60.5 -5", "61 - 0.5 -5"),
    "pasted from a page": CLEAN.replace("-", "−").replace(" ", "\xa0"),
    "ragged": CLEAN.replace("200 0;", "200 0" + " 0" * 11 + ";")
    .replace("1 -360 360;", "1;", 1)
    .replace("30 0;", "30 0 0 0 0;"),
    "results": CLEAN.replace("0.9;", "0.9 31 0 0 0;").replace("360;", "360 1 2 3 4 0 0 0 0;"),
    "overwritten": CLEAN.replace("mpc.version", "mpc.bus = rand(3);\nmpc.version"),
    "dead code": CLEAN + "on = 0;\nif on\n if f(1), mpc.gen(1, 9) = 0; end\n mpc.bus = [];\nend\n",
    "else": CLEAN.replace(
        "mpc.baseMVA = 100;", "if 0, mpc.baseMVA = 1; else mpc.baseMVA = 100; end"
    ),
    "after return": CLEAN + "return;\nmpc.baseMVA = 1;\n",
    "local function": CLEAN + "function mpc = other\nmpc.baseMVA = 1;\n",
    "harmless code": CLEAN + "nb = size(mpc.bus', 2);\nfor i = 1:nb\n mpc.bus_name{i} = 'x';\nend",
    "empty sections": CLEAN + "mpc.A = [];\nmpc.dcline = [];\nmpc.switch = [1 7 0 0 1 9 0];",
}


@pytest.mark.parametrize("text", SPELLINGS.values(), ids=SPELLINGS)
def test_spellings(text):
    case = parsed(text)
    assert_same(case)
    assert set(case.branch.angmax) <= {0, 360}
    assert not case.notes


def test_labels_keep_their_quotes_and_brackets():
    assert parsed(SPELLINGS["strings"]).labels["bus_name"] == ["a%]", "it's", "{"]


def scaled(rows, columns, factor):
    table = np.array(rows, dtype=float)
    table[:, columns] *= factor
    return table


def test_kilowatts_and_ohms_are_converted():
    conversions = """
        [F_BUS, T_BUS, R, X, BR_B, ...
            RATE_A] = idx_brch;
        define_constants;
        volts = mpc.bus(1, BASE_KV) * 1e3;
        mpc.branch(:, [R X]) = mpc.branch(:, [R X]) / (volts^2 / (mpc.baseMVA * 1e6));
        mpc.bus(:, 3:4) = mpc.bus(:, [PD, QD]) ./ 1000;
    """
    expected = {"bus": scaled(BUS, [2, 3], 1e-3), "branch": scaled(BRANCH, [2, 3], 100 / 20**2)}
    assert_same(parsed(CLEAN + conversions), PPC | expected)


def test_apparent_power_is_split_by_its_power_factor():
    split = "pf = 0.8; mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));"
    bus = parsed(CLEAN + split + "mpc.bus(:, PD) = mpc.bus(:, PD) * pf;").bus
    assert bus.loc["20", ["Pd", "Qd"]].tolist() == pytest.approx([32, 24])


@pytest.mark.parametrize(
    "code",
    [
        "mpc.bus(:, PD) = mpc.bus(:, PD) * 2;",
        "mpc.bus(:, PD) = mpc.bus(:, PD) / 1e3 + 1;",
        "mpc.bus(:, QD) = mpc.bus(:, PD) * 0.6;",
        "mpc.branch(:, [3 4]) = mpc.branch(:, [3 4]) / 7;",
        "mpc.branch(2, 11) = 0;",
        "mpc.branch(mpc.branch(:, 6) == 0, :) = [];",
        "mpc.gen = [mpc.gen; 7 0 0 0 0 1 100 1 5 0];",
        "mpc.bus = [1 2; 3 4]';",
        "mpc.baseMVA *= 2;",
        "mpc = scale_load(2, mpc);",
        "mpc.('baseMVA') = 1;",
        "[mpc.bus, mpc.gen] = deal(1, 2);",
        "[mpc.bus(1, 3), x] = deal(1, 2);",
        "for k = 1:2, mpc.bus(:, PD) = mpc.bus(:, PD) / 1e3; end",
        "if rand > 0.5, mpc.baseMVA = 10; end",
        "if (rand > 0.5) mpc.baseMVA = 10; end",
        "on = 1; if on, mpc.gen(1, 9) = 0; end",
        "k = rand; mpc.baseMVA = k;",
        "x = evalc('mpc.baseMVA = 1');",
        "apply_changes;",
    ],
)
def test_other_code_is_refused_by_line(code):
    with pytest.raises(gets.InputError, match="line 22: "):
        parsed(CLEAN + code)


def test_nothing_is_executed(tmp_path):
    marker = tmp_path / "marker"
    for call in (f"system('touch {marker}')", f"open('{marker}','w')"):
        with pytest.raises(gets.InputError, match="line 3: "):
            parsed(CLEAN.replace("baseMVA = 100", f"baseMVA = {call}"))
    assert not marker.exists()


@pytest.mark.parametrize(
    ("section", "meaning"),
    [
        ("mpc.storage = [7 0 0 20 1];", "storage units"),
        ("mpc.reserves.req = 60;", "reserve requirements"),
        ("mpc.softlims.RATE_A.cost = 100;", "soft limits"),
        ("mpc.A = sparse(1, 2, 1);", "further constraints"),
        ("mpc.convdc = [1 7 1];", "a DC grid"),
        ("mpc.busdc = {1 1 0; 2 1 0};", "a DC grid"),
        ("%column_names% f_bus t_bus\nmpc.cable = [1 7];", "further elements at buses"),
    ],
)
def test_sections_that_change_the_grid_are_refused_by_line(section, meaning):
    with pytest.raises(gets.UnsupportedError, match=rf"line 2[23]: .* holds {meaning}"):
        parsed(CLEAN + section)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("60.5", "60,5", "line 7: .* decimal or thousands commas"),
        ("60.5 -5", "60.5, , -5", "line 7: a value is missing"),
        ("60.5", "1 060.5", "line 7: row 3 of `bus` has 14 values where most rows have 13"),
        ("60.5", "6O.5", "line 7: '6O.5' is not a number"),
        ("60.5", "6_0", "line 7: '6_0' is not a number"),
        ("60.5", "NaN", "line 7: row 3 of `bus` has Pd = nan"),
        ("60.5 ", "", "line 7: row 3 of `bus` has 12 values"),
        ("0.9;\n 20", "0.9 20", "line 5: row 1 of `bus` has 26 values"),
        ("0.02 ", "", "line 15: row 2 of `branch` has 12 values"),
        (" 7 1 60.5", " ...\n 20 1 60.5", "line 7: row 3 of `bus` repeats the bus number 20"),
        (" 7 1 60.5", " 7.5 1 60.5", "line 7: .* bus number 7.5"),
        (" 7 1 60.5", " 7 5 60.5", "line 7: .* type 5"),
        (" 20 7 ", " 20 8 ", "line 15: row 2 of `branch` is connected to bus 8"),
        (" 20 7 ", " 7 7 ", "line 15: .* to itself"),
        ("0 70", "0 -70", "line 15: .* negative rating"),
        ("150 0", "150 160", "line 11: row 2 of `gen` has Pmin = 160 and Pmax = 150"),
        (" 2 0 0 2 30 0;\n", "", "line 19: `gencost` has 1 rows for the 2 of `gen`"),
        ("30 0;\n];\n", "30", "line 18: the '\\[' that opens here is never closed"),
        ("mpc.gen =", "mpc.gens =", "lacks 'gen'"),
        ("baseMVA = 100", "baseMVA = 0", "line 3: `baseMVA` must be one positive number"),
        ("'2'", "'3'", "line 2: format version '3'"),
        (CLEAN, "", "no MATPOWER case"),
        (CLEAN, "bus,load\n1,5\n", "no MATPOWER case"),
    ],
)
def test_faults_are_located(old, new, message):
    with pytest.raises(gets.InputError, match=message):
        parsed(CLEAN.replace(old, new, 1))


def test_damage_never_ends_in_another_kind_of_error():
    rng = np.random.default_rng(0)
    pieces = [*"[]{}();,'\"%=.\n-: 0", "...", "end", "if ", "for ", "mpc", "Inf", "1e999", ""]
    refused = 0
    for _ in range(60):
        text = CLEAN
        for at in rng.integers(len(CLEAN), size=2):
            text = text[:at] + str(rng.choice(pieces)) + text[at + rng.integers(3) :]
        refused += 1
        with contextlib.suppress(gets.InputError):
            parsed(text)
            refused -= 1
    assert 0 < refused < 60


def assert_is_the_tiny_network(n):
    assert n.loads.p_set.to_dict() == {"20": 40, "7": 60.5}
    assert n.lines.x.tolist() == [0.5, 1, 1.5]
    assert n.generators.marginal_cost.tolist() == [10, 30]


def test_a_windows_file_with_an_unknown_table(tmp_path):
    text = f"% Tromsø\n{CLEAN}mpc.owners = [1 2 3];".replace("\n", "\r\n")
    (tmp_path / "tiny.m").write_bytes(text.encode("utf-16"))
    with pytest.warns(UserWarning, match="'owners': not part of MATPOWER's format"):
        n = gets.read_matpower(str(tmp_path / "tiny.m"))
    assert n.name == "tiny"
    assert_is_the_tiny_network(n)


def test_names_in_a_guessed_code_page_are_pointed_out(tmp_path):
    (tmp_path / "tiny.m").write_text(CLEAN + "mpc.bus_name = {'Köln';'b';'c'};", encoding="cp1252")
    with pytest.warns(UserWarning, match="names such as 'Köln' may be misspelt"):
        gets.read_matpower(tmp_path / "tiny.m")


@pytest.mark.parametrize("variables", [{"results": PPC, "x": 1}, PPC])
def test_mat_files(tmp_path, variables):
    savemat(tmp_path / "tiny.mat", variables, do_compression="x" in variables)
    assert_is_the_tiny_network(gets.read_matpower(tmp_path / "tiny.mat"))


def test_a_mat_file_keeps_single_rows_and_cells(tmp_path):
    single = {
        "gen": GEN[:1],
        "gencost": GENCOST[:1],
        "bus_name": np.array(["a", "bb", "c"], object),
    }
    savemat(tmp_path / "tiny.mat", {"mpc": PPC | single})
    n = gets.read_matpower(tmp_path / "tiny.mat")
    assert n.generators.p_nom.to_dict() == {"1": 200}
    assert n.buses.matpower_name.tolist() == ["a", "bb", "c"]


def test_bad_mat_files(tmp_path, monkeypatch):
    path = tmp_path / "tiny.mat"
    savemat(path, {"a": PPC, "b": PPC})
    whole = path.read_bytes()
    for data, message in [
        (whole, "several cases, 'a', 'b'"),
        (whole[:-40], "damaged"),
        (whole[:124] + b"\x00\x02IM", "version 7.3"),
    ]:
        path.write_bytes(data)
        with pytest.raises(gets.InputError, match=rf"tiny\.mat': .*{message}"):
            gets.read_matpower(path)
    monkeypatch.setattr(read, "MAX_BYTES", 10_000)
    for compress, message in ((True, "unpacks to more than"), (False, "larger than the limit")):
        savemat(path, {"mpc": PPC, "zeros": np.zeros(5000)}, do_compression=compress)
        with pytest.raises(gets.InputError, match=message):
            gets.read_matpower(path)


def test_dicts_of_arrays_and_frames():
    ppc = {"version": 2, "branch": np.array(BRANCH, dtype=complex), "bus": pd.DataFrame(BUS)}
    assert_is_the_tiny_network(gets.read_matpower(PPC | ppc | {"internal": {"Ybus": None}}))
    with pytest.raises(gets.InputError, match="`bus` is not a table of real numbers"):
        gets.read_matpower(PPC | {"bus": np.array(BUS) * 1j})
    with pytest.raises(gets.InputError, match="a path or a ppc dict, not a list"):
        gets.read_matpower(BUS)
