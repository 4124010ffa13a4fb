"""MATPOWER's `if` section."""

import numpy as np
import pytest
from grids import two_towns
from scipy.io import savemat

import pypsa_gets as gets
from pypsa_gets._grid.tables.interfaces import stored_interfaces

# Power at 10 reaches the load at bus 3 over branch 3 and, half as much, over 1 and 2.
CASE = """function mpc = triangle
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 230 1 1.1 0.9; 2 1 0 0 0 0 1 1 0 230 1 1.1 0.9
           3 2 150 0 0 0 1 1 0 115 1 1.1 0.9];
mpc.gen = [1 0 0 99 -99 1 100 1 200 0; 3 0 0 99 -99 1 100 1 200 0];
mpc.branch = [2 1 0 0.1 0 0 0 0 0 0 1 -360 360; 2 3 0 0.1 0 0 0 0 0 0 1 -360 360
              1 3 0 0.1 0 0 0 0 0 0 1 -360 360];
mpc.gencost = [2 0 0 2 10 0; 2 0 0 2 50 0];
"""
SECTION = "mpc.if.map = [7 1; 7 -3];\nmpc.if.lims = [7 -90 Inf];\n"
SEVEN = {"7": ({("Line", "1"): 1, ("Transformer", "3"): -1}, -90, np.inf)}


def read(text, tmp_path):
    (tmp_path / "case.m").write_text(text)
    return gets.read_matpower(tmp_path / "case.m")


def declared(n):
    stored = stored_interfaces(n, n.snapshots)
    return {name: (own.members, *own.lower, *own.upper) for name, own in stored.items()}


def test_the_section_limits_the_optimum_and_is_written_again(tmp_path):
    n = read(CASE + SECTION + "mpc = toggle_iflims(mpc, 'on');", tmp_path)
    assert gets.optimize(n).objective == pytest.approx(90 * 10 + 60 * 50)
    gets.write_matpower(gets.reconfigured_network(n), tmp_path / "again.m")
    assert declared(gets.read_matpower(tmp_path / "again.m")) == SEVEN


def test_dicts_and_mat_files_have_the_section(tmp_path):
    ends = ((2, 1), (2, 3), (1, 3))
    ppc = {
        "baseMVA": 100,
        "bus": [[k, 3, 0, 0, 0, 0, 1, 1, 0, 115 * (1 + (k < 3)), 1, 1.1, 0.9] for k in (1, 2, 3)],
        "gen": [[1, 0, 0, 99, -99, 1, 100, 1, 200, 0]],
        "branch": [[*pair, 0, 0.1, 0, 0, 0, 0, 0, 0, 1, -360, 360] for pair in ends],
        "if": {"map": np.array([[7, 1], [7, -3]]), "lims": np.array([[7, -90, np.inf]])},
    }
    ppc["bus"][1][1] = ppc["bus"][2][1] = 1
    savemat(tmp_path / "case.mat", {"mpc": ppc})
    for source in (ppc, tmp_path / "case.mat"):
        assert declared(gets.read_matpower(source)) == SEVEN


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("7 -3]", "7 -4]", "line 10: row 2 of `if.map` names branch -4"),
        ("7 -3]", "7 -1]", "interface 7, whose flows cancel"),
        ("7 -3]", "7 3 1]", "row 2 of `if.map` has 3 values"),
        ("mpc.if.map = [7 1; 7 -3];", "", "interface 7, which `if.map` lacks"),
        ("-90 Inf", "90 80", "no flow between 90 and 80"),
        ("Inf]", "NaN]", "not a number"),
        ("Inf]", "Inf; 7 0 1]", "interface 7 a second time"),
    ],
)
def test_a_bad_section_is_refused_with_its_row(old, new, words, tmp_path):
    with pytest.raises(gets.InputError, match=words):
        read(CASE + SECTION.replace(old, new), tmp_path)


@pytest.mark.parametrize(
    "arguments", [{"penalty": 5}, {"branches": {"1": 0.5}}, {"branches": {"dc": 1}}]
)
def test_what_the_format_cannot_hold_is_refused_by_name(arguments, tmp_path):
    n = two_towns()
    n.add("Link", "dc", bus0="a", bus1="b", p_nom=5.0)
    gets.add_interface(n, "west", **{"branches": {"1": 1}, "limit": 50} | arguments)
    with pytest.raises(gets.UnsupportedError, match="Interface 'west'"):
        gets.write_matpower(n, tmp_path / "case.m")
