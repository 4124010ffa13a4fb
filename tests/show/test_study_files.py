"""Flags over a study file, and the files that a study names. Costs are worked out by hand."""

import json
import re
from pathlib import Path

import pandas as pd
import pypsa
import pytest

import pypsa_gets as gets
from pypsa_gets._grid.tables import schema
from pypsa_gets._io.time_table import read_time_table
from pypsa_gets._show.cli import main

HOURS = pd.date_range("2030-02-01 17:00", periods=2, freq="h")
CONTAB = "chgtab = [\n7 0 CT_TBRCH 1 BR_STATUS CT_REP 0;\n7 0 CT_TBRCH 2 BR_STATUS CT_REP 0;\n];"


@pytest.fixture(scope="module")
def corridor():
    """Power at 10 crosses three lines of 100 MW to a town of 400 MW, where it costs 50."""
    n = pypsa.Network()
    n.set_snapshots(HOURS[:1])
    n.add("Bus", ["a", "b"], v_nom=220.0)
    n.add("Line", ["1", "2", "3"], bus0="a", bus1="b", x=10.0, s_nom=100.0)
    n.add("Generator", ["cheap", "dear"], bus=["a", "b"], p_nom=900.0, marginal_cost=[10.0, 50.0])
    n.add("Load", "town", bus="b", p_set=400.0)
    return n


@pytest.fixture
def run(corridor, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pypsa_gets._io.grid_file.read_grid", lambda *_: corridor.copy())

    def call(text, *flags, command="solve"):
        Path("study.toml").write_text(text)
        return main([command, "grid.nc", "--study", "study.toml", *flags]), *capsys.readouterr()

    return call


@pytest.fixture
def handed(run, monkeypatch):
    """The network and the arguments with which the command calls a function."""

    def call(text, *flags, command="solve"):
        seen = []

        def record(n, **arguments):
            seen.append((n, arguments))
            raise KeyboardInterrupt

        name = "optimize" if command == "solve" else command.replace("-", "_")
        record.__wrapped__ = getattr(gets, name)
        monkeypatch.setattr(gets, name, record)
        code, _, said = run(text, *flags, command=command)
        assert code == 130, said
        return seen[0]

    return call


def test_secure_adds_the_branches_and_keeps_what_is_declared(handed):
    text = '[add_contingencies]\ngenerators = ["cheap"]\nlines = ["1"]\nwhole_branches = true'
    n, _ = handed(text, "--secure")
    assert n.lines[schema.OUTAGE].tolist() == [2, 1, 1]
    assert n.generators[schema.OUTAGE].astype(bool).tolist() == [True, False]


def test_a_flag_changes_its_own_key_alone(handed):
    text = """
    [add_busbar_splitting]
    splits = { a = [[["Line", "1"], ["Generator", "cheap"]]] }
    [set_switching_limits]
    max_actions = 5
    max_angle = 20
    [add_contingencies]
    [set_emergency_ratings]
    short_term = 2
    [allow_curative]
    devices = false
    redispatch = { dear = { up = 100 } }
    """
    flags = ["--splitting", "--max-actions", "0", "--emergency-rating", "1.2", "--curative", "2"]
    n, _ = handed(text, *flags)
    stored = schema.settings(n)
    assert (list(stored["stations"]), n.buses[schema.SPLITTABLE].tolist()) == (["a"], [1, 1])
    assert (stored["limits"]["max_actions"], stored["limits"]["max_angle"]) == (0, 20)
    assert (n.lines[schema.LONG_TERM]["1"], n.lines[schema.SHORT_TERM]["1"]) == (1.2, 2)
    assert stored["curative"] == {"max_actions": 2, "devices": False}
    assert n.generators[schema.CURATIVE_UP].tolist() == [0, 100]


def test_the_weather_flag_keeps_the_cap_of_the_study(handed):
    Path("cold.csv").write_text("time,temperature,wind_speed\n2030-02-01 17:00,0,8\n")
    text = '[add_dlr]\nweather = "absent.csv"\nlines = ["1"]\nmax_factor = 1.1'
    n, _ = handed(text, "--weather", "cold.csv")
    factors = n.get_switchable_as_dense("Line", "s_max_pu").iloc[0]
    assert factors["1"] == pytest.approx(1.1)
    assert factors["2"] > 1.2


def test_flags_win_over_every_table_even_with_their_defaults(handed):
    text = """
    [optimize]
    mip_gap = 0.5
    seed = 4
    topology_method = "milp"
    time_limit = 1
    presolve = "off"
    [compare]
    by = "operation"
    time_limit = 2
    """
    flags = ["--mip-gap", "0.0001", "--seed", "0", "--by", "technology", "--time-limit", "3"]
    _, given = handed(text, *flags, command="compare")
    wanted = {"mip_gap": 1e-4, "seed": 0, "by": "technology", "time_limit": 3}
    assert given.items() >= (wanted | {"topology_method": "milp", "presolve": "off"}).items()


def test_a_cost_flag_keeps_the_other_costs(handed):
    _, given = handed("[place]\ncosts = { vid = 1, dlr = 2 }", "--cost", "dlr=5", command="place")
    assert given["costs"] == {"vid": 1, "dlr": 5}


def test_a_study_names_a_contingency_table_and_ratings(run):
    """With two lines lost, 120 MW cross."""
    Path("contab.m").write_text(CONTAB)
    Path("long.csv").write_text("Ratings\nZeit;1;2;3;\n2030-02-01T18:00+01:00;1;1;1,2;\n;;;;\n")
    text = (
        '[add_contingencies]\ngroups = "contab.m"\n[set_emergency_ratings]\nlong_term = "long.csv"'
    )
    _, printed, _ = run(text, "--json", "--workers", "1")
    assert json.loads(printed)["objective"] == pytest.approx(120 * 10 + 280 * 50)


def test_a_flag_names_a_contingency_table(handed):
    Path("contab.m").write_text(CONTAB.replace("CT_TBRCH 2", "3 ...\n 2.0"))
    n, _ = handed("first_hour = 2030-02-01T18:00:00+01:00", "--contingencies", "contab.m")
    assert schema.settings(n)["groups"]["7"]["members"] == [["Line", "1"], ["Line", "2"]]


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ('[add_contingencies]\nwhole_branches = "false"', [], "`whole_branches` must be true or"),
        ('[optimize]\nskip_infeasible = "no"', [], r"\[optimize\] .*`skip_infeasible` must be"),
        ("[congest]\n[optimize]\ntimelimit = 5", [], "The nearest is `time_limit`"),
        ("[congest]\n[add_vid]\nlines = ['zz']", [], r"\[add_vid\] .* no line named 'zz'"),
        ("[congest]", ["--curative", "1"], "--curative needs --secure"),
        ("[congest]", ["--seed", "-1"], "^Error: --seed must be"),
        ("[optimize]\nseed = 1", ["--mip-gap", "2"], "^Error: --mip-gap must"),
        ('[repair]\nflow_limit = "both"', ["--ac-repair"], r"\[repair\] .*`flow_limit`"),
        ('[place]\ncount = "2"', [], r"\[place\] .*`count` must be a whole number"),
        ("[add_vid]\nlast_hour = 1", [], "Move it above the first table"),
        ("[add_dlr_factors]", [], "needs the key `factors`"),
        ('[add_dlr_factors]\nfactors = "f.csv"', [], r"is 120 .*is read from 'f.csv'"),
        ('[add_dlr_factors]\nfactors = "f.csv"', ["--csv", "f.csv"], "is an input"),
        ('[add_contingencies]\ngroups = "c.m"', [], "'c.m'.*line 3.* no `branch` row 9"),
        ('last_hour = "01/02/2030 17:00"', [], "no clear time"),
        ('grid = "data\\grid.nc"', [], "single quotes"),
    ],
)
def test_errors_come_before_any_solve(run, monkeypatch, text, flags, message):
    monkeypatch.setattr("linopy.Model.__init__", lambda *_, **__: pytest.fail("built a model"))
    Path("f.csv").write_text("time,1\n2030-02-01 17:00,120\n")
    Path("c.m").write_text(CONTAB.replace("CT_TBRCH 2", "CT_TBRCH 9"))
    code, _, said = run(text, *flags)
    assert code == 2
    assert re.search(message, said), said


def test_a_commands_own_table_is_checked_before_any_solve(run, monkeypatch):
    monkeypatch.setattr("linopy.Model.__init__", lambda *_, **__: pytest.fail("built a model"))
    text = '[congest]\n[hosting_capacity]\nbuses = ["a"]\nprofile = "absent.csv"'
    assert "'absent.csv' does not exist" in run(text, command="hosting-capacity")[2]


def test_congest_comes_first_and_the_rest_is_declared_once(handed):
    n, _ = handed("[congest]\nshare = 0.5\n[add_reconductoring]\nlines = ['1']\nfactor = 2")
    factors = n.get_switchable_as_dense("Line", "s_max_pu").iloc[0]
    assert factors["1"] / factors["2"] == pytest.approx(2)
    assert n.lines.s_nom["2"] * factors["2"] < 100


def table(tmp_path, text, snapshots=HOURS, **options):
    (tmp_path / "t.csv").write_text(text)
    return read_time_table(tmp_path / "t.csv", ["1", "2"], snapshots, **options)


@pytest.mark.parametrize(
    "text",
    [
        "time;1;2\n01.02.2030 17:00;1,2;1\n01.02.2030 18:00;1,3;1\n",
        "Ratings, May\ntime\t1\t2\t\n2030-02-01 18:00\t1.3\t1\t\n2030-02-01 17:00\t1.2\t1\t\n",
        ",1,2\n2/1/2030 5:00 PM,120%,1\n2/1/2030 6:00 PM,130%,1\n,,\n",
        "Date, Time, 1, 2\n01/02/2030, 17:00, 1.2, 1\n01/02/2030, 18:00, 1.3, 1\n",
        ",when,1,2\n0,2030-02-01T17:00Z,1.2,1\n1,2030-02-01T18:00Z,1.3,1\n2,2030-02-01T19:00Z,,\n",
        "time;1,00;2E+00\n2030-02-01 17:00;1,2;1\n2030-02-01 18:00;1,3;1\n",
        "1,2,time\n1.2,1,2030-02-01 17:00\n1.3,1,2030-02-01 18:00\n",
    ],
)
def test_tables_as_spreadsheets_save_them(tmp_path, text):
    found = table(tmp_path, text)
    assert found.index.equals(HOURS)
    assert found.to_dict("list") == {"1": [1.2, 1.3], "2": [1, 1]}


def test_one_profile_for_all_beside_remarks(tmp_path):
    text = "wind,time,remarks\n0.5,2030-02-01 17:00,calm\n1,2030-02-01 18:00,\n"
    with pytest.warns(UserWarning, match="'remarks' is text, and is not read"):
        assert table(tmp_path, text, one_for_all=True).tolist() == [0.5, 1]


def test_names_in_capitals(tmp_path):
    (tmp_path / "t.csv").write_text("TIME,NORTH,ab\n2030-02-01 17:00,1,2\n")
    found = read_time_table(tmp_path / "t.csv", ["North", "ab", "AB"], HOURS[:1])
    assert found.columns.tolist() == ["North", "ab"]


def test_snapshots_that_are_no_times(tmp_path):
    named = table(tmp_path, "snapshot,1\npeak,2\nnight,3\n", pd.Index(["night", "peak"]))
    numbered = table(tmp_path, "snapshot,1\n2,2\n1,3\n", pd.Index([1, 2]))
    periods = pd.MultiIndex.from_product([[2030, 2040], HOURS[:1]])
    text = "period,timestep,1\n2040,2030-02-01 17:00,2\n2030,2030-02-01 17:00,3\n"
    for found in (named, numbered, table(tmp_path, text, periods)):
        assert found["1"].tolist() == [3, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,1,22\n2030-02-01 17:00,1,1\n", "line 1 names '22'.* Is '2' meant"),
        ("time,1\n2030-02-01 17:00,1\n", "no row for snapshot '2030-02-01 18:00:00'"),
        ("time,1\n2030-02-01 17:00,1\n2030-02-01 17:00,2\n", "line 3: .* has a row already"),
        ("time,1\n2030-02-01 17:00,1\n2030-02-01 18:00,\n", "line 3, column '1' has no value"),
        ("time,1\n2030-02-01 17:00,1,2\n", "line 2 has 3 fields"),
        ("time,1\n2030-02-01 17:00,high\n", "'high' is not a number"),
        ("2030-02-01 17:00,1\n2030-02-01 18:00,1\n", "must be a header"),
        ("time,1\n", "no rows"),
    ],
)
def test_a_bad_table_is_refused_by_line(tmp_path, text, message):
    with pytest.raises(gets.InputError, match=f"t.csv.*{message}"):
        table(tmp_path, text)


def test_interfaces_and_baseline_ratings_are_tables(run):
    Path("limits.csv").write_text("time,MW\n2030-02-01 17:00,320\n")
    study = """
        [add_dlr_factors]
        factors = 1.1
        baseline = true
        [[add_interface]]
        name = "cut"
        branches = [["Line", "1", 1], ["Line", "2"], ["Line", "3", 1]]
        limit = "limits.csv"
        [[add_interface]]
        name = "back"
        branches = { 1 = -1 }
        limit = inf
        lower = -100
        penalty = 3
    """
    status, out, errors = run(study, "--json")
    assert status == 0, errors
    figures = json.loads(out)
    assert figures["objective"] == pytest.approx(320 * 10 + 80 * 50 + 3 * 20 / 3)
    assert figures["saving"] == pytest.approx(0, abs=1e-6)
