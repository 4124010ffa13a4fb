import json
import os
import re
import subprocess
import sys

import pandas as pd
import pypsa
import pytest
from grids import assert_valid, random_grid

import pypsa_gets as gets
from pypsa_gets._show.cli import main

PJM_UNTOUCHED, PJM_ONE_OPEN = 17_479.90, 14_991.25


@pytest.fixture
def run(capsys):
    def call(*arguments):
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return call


def test_solve_says_the_saving_and_the_action(run, pglib):
    code, text, _ = run("solve", pglib("case5_pjm"), "--switching", "--max-actions", 1, "--explain")
    assert code == 0
    assert f"{PJM_ONE_OPEN:,.2f}" in text
    assert f"{PJM_UNTOUCHED:,.2f}" in text
    assert "Open line '5'" in text


@pytest.mark.slow
@pytest.mark.parametrize("stored", ["solved.nc", "folder"])
def test_stored_answer_passes_a_power_flow_and_solves_again(run, pglib, tmp_path, stored):
    flags = ["--switching", "--splitting", "--vid", 0.1, "--max-actions", 1, "--json", "--n-1"]
    code, text, _ = run("solve", pglib("case5_pjm"), *flags, "-o", tmp_path / stored)
    answer = json.loads(text)
    assert (code, len(answer["actions"]), "n_1" in answer) == (0, 1, True)
    figures = {key: answer[key] for key in ("objective", "baseline", "lower_bound")}
    assert_valid(pypsa.Network(tmp_path / stored), pd.Series(figures))
    again = json.loads(run("solve", tmp_path / stored, "--json")[1])
    assert again["objective"] == pytest.approx(answer["objective"], rel=2e-4)


def test_files_are_written_when_nobody_reads_the_output(pglib, tmp_path, monkeypatch):
    reading, writing = os.pipe()
    os.close(reading)
    with os.fdopen(writing, "w") as closed_pipe:
        monkeypatch.setattr(sys, "stdout", closed_pipe)
        code = main(["solve", str(pglib("case5_pjm")), "-o", str(tmp_path / "solved.nc")])
    assert code == 0
    assert pypsa.Network(tmp_path / "solved.nc").objective == pytest.approx(PJM_UNTOUCHED, abs=0.01)


def test_weather_gives_a_timeless_grid_its_snapshots(run, pglib, tmp_path):
    weather = gets.demo_weather().iloc[:3]
    weather.to_csv(tmp_path / "weather.csv")
    flags = ["--weather", tmp_path / "weather.csv", "--json"]
    answer = json.loads(run("solve", pglib("case5_pjm"), *flags)[1])
    assert answer["static_baseline"] == pytest.approx(3 * PJM_UNTOUCHED, abs=0.1)
    n = gets.read_matpower(pglib("case5_pjm"))
    n.set_snapshots(weather.index)
    gets.add_dlr(n, weather)
    n.optimize(solver_name="highs", log_to_console=False, include_objective_constant=True)
    assert answer["objective"] == pytest.approx(n.objective)


@pytest.mark.slow
def test_compare_and_place_write_their_files(run, pglib, tmp_path):
    files = ["--csv", tmp_path / "table.csv", "--report", tmp_path / "report.html"]
    for command in (["compare"], ["place", "--count", 1]):
        assert run(*command, pglib("case5_pjm"), "--switching", *files)[0] == 0
        costs = pd.read_csv(tmp_path / "table.csv").cost
        assert costs.tolist() == pytest.approx([PJM_UNTOUCHED, PJM_ONE_OPEN], abs=0.01)
        assert "2,489" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_infeasible_grid_exits_with_1(run, tmp_path):
    n = random_grid(0, shedding=False)
    n.lines["s_nom"] = 1.0
    n.export_to_netcdf(tmp_path / "grid.nc")
    code, _, errors = run("solve", tmp_path / "grid.nc")
    assert (code, "add_load_shedding" in errors) == (1, True)
    assert run("solve", tmp_path / "grid.nc", "--voll", 2000)[0] == 0


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--vid", 1.5], "1.5"),
        (["--weather", "absent.csv"], "absent.csv"),
        (["--solver", "nonesuch"], "nonesuch"),
        (["--overlap", 2], "--horizon"),
        (["-o", "absent/solved.nc"], "folder does not exist"),
    ],
)
def test_bad_flags_name_their_cause(run, pglib, flags, cause):
    code, text, errors = run("solve", pglib("case5_pjm"), *flags)
    assert (code, text) == (2, "")
    assert cause in errors


def test_help_does_not_wait_for_pypsa():
    script = (
        "import sys, contextlib\nfrom pypsa_gets._show.cli import main\n"
        "with contextlib.suppress(SystemExit): main(['solve', '--help'])\n"
        "sys.exit('pypsa' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, "--splitting" in done.stdout) == (0, True)


@pytest.mark.slow
def test_demo_tells_its_story_and_writes_the_report(run, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    code, text, _ = run("demo", "--no-progress")
    assert code == 0
    lines, words = text.splitlines(), " ".join(text.split())
    assert len(lines) <= 40
    assert max(map(len, lines)) <= 80
    congestion, plan, _, procedures, both = map(float, re.findall(r"\$([\d.]+) M a year", words))
    assert max(plan, procedures) < both < congestion
    assert both == pytest.approx(plan + procedures, abs=0.11)
    assert "pays back in" in words
    assert "shed load" not in words
    assert f"${congestion} M a year" in (tmp_path / "pypsa-gets-demo.html").read_text("utf-8")
