"""The command line takes operators' grids, and PSS/E's lists beside them."""

import json
import shutil
from pathlib import Path

import pytest

import pypsa_gets as gets
from pypsa_gets._show.cli import main

pytest.importorskip("pypowsybl")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FOLDER = Path(__file__).parents[1] / "io" / "psse"
RAW, CON, MON, SUB = (str(FOLDER / f"small.{suffix}") for suffix in ("raw", "con", "mon", "sub"))


def test_a_con_file_alone_asks_for_its_subsystems(tmp_path, capsys):
    alone = shutil.copy(CON, tmp_path)
    assert main(["redispatch", RAW, "--from-set-points", "--contingencies", alone]) == 2
    assert "needs its .sub file" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("way", ["beside", "flag", "study"])
def test_the_command_gives_what_python_gives(way, tmp_path, capsys):
    alone = Path(shutil.copy(CON, tmp_path))
    shutil.copy(SUB, tmp_path / "areas.txt")
    (tmp_path / "study.toml").write_text(
        '[add_contingencies]\ngroups = { file = "small.con", subsystems = "areas.txt" }\n'
        f"[set_monitored]\nbranches = '{MON}'\n"
    )
    flags = {
        "beside": ["--contingencies", CON, "--monitored", MON],
        "flag": ["--contingencies", str(alone), "--monitored", MON, "--subsystems", SUB],
        "study": ["--study", str(tmp_path / "study.toml")],
    }[way]
    flags += ["--emergency-rating", "file", "--overload-cost", "10", "--json"]
    assert main(["solve", RAW, *flags]) == 0

    n = gets.read_powsybl(RAW)
    gets.add_contingencies(n, groups=gets.read_psse_contingencies(CON, n, SUB))
    gets.set_emergency_ratings(n, "file", overload_cost=10)
    gets.set_monitored(n, monitored := gets.read_psse_monitored(MON, n, SUB))
    gets.add_interface(n, "To coast", **monitored.interfaces["To coast"], penalty=10)
    expected = gets.optimize(n, progress=False).objective
    assert expected > 0
    figures = json.loads(capsys.readouterr().out)
    assert figures["objective"] == pytest.approx(expected)
    assert [row["name"] for row in figures["interfaces"]] == ["To coast"]
