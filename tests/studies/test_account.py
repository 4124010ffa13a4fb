"""What results and reports say, and that a stored result comes back whole."""

import json
import re
from pathlib import Path

import pandas as pd
import pypsa
import pytest
from grids import random_grid

import pypsa_gets as gets
from pypsa_gets._show.cli import main

from .test_planning import triangle


def text_of(path):
    return re.sub(r"\s+", " ", re.sub(r"<[^>]+>", " ", Path(path).read_text(encoding="utf-8")))


@pytest.mark.slow
def test_the_saving_is_split_by_technology_and_by_cause():
    n = random_grid(3, snapshots=2)
    n.generators.loc["ag1", "p_nom"] = 5.0
    steps = [gets.optimize(n.copy(), workers=1)]
    gets.add_dlr(n, {"temperature": 35, "wind_speed": 0.6}, max_factor=1.3)
    steps.append(gets.optimize(n.copy(), workers=1))
    gets.add_vid(n, susceptance_range=0.05)
    steps.append(gets.optimize(n.copy(), workers=1))
    gets.add_line_switching(n)
    steps.append(result := gets.optimize(n, workers=1))
    expected = -pd.Series([step.objective for step in steps]).diff()[1:]
    assert (expected > 1).all()
    assert result.saving_by_technology.to_dict() == pytest.approx(
        dict(zip(["DLR", "VID", "Topology"], expected, strict=True)), rel=1e-3
    )
    assert result.saving_from_shedding == pytest.approx(
        500 * (steps[0].load_shed - result.load_shed)
    )
    assert result.saving_from_shedding > 1
    for words in (
        "; shed load ",
        "Drake",
        "a cap of 1.3",
        "0.95 to 1.05",
        "500 per MWh",
    ):
        assert words in result.describe()


def test_ratings_say_what_they_rest_on_and_what_they_lack():
    n = triangle()
    gets.add_dlr(n, {"wind_speed": 5})
    n.lines.loc["ab", "s_max_pu"] = 0.7
    notes = " ".join(gets.optimize(n, workers=1).notes)
    for words in ("always blows across", "no cap", "`s_max_pu` of line 'ab' was changed"):
        assert words in notes
    gets.add_dlr(n, {"wind_speed": 5}, wind_angle=45, max_factor=1.3)
    assert not re.search("rests on|was changed", " ".join(gets.optimize(n, workers=1).notes))


def test_an_actions_total_is_right_under_a_cap():
    n = triangle()
    n.generators_t.p_max_pu["wind"] = 0.5
    n.generators.loc["wind", "e_sum_max"] = 250
    result = gets.optimize(n, workers=1)
    totals = gets.explain(n).totals
    assert totals.snapshots.tolist() == [2]
    assert totals.saving.tolist() == totals.saving_alone.tolist() == pytest.approx([result.saving])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["solved.nc", "folder"])
def test_a_stored_result_comes_back(tmp_path, name):
    n = random_grid(3, snapshots=2)
    gets.add_busbar_splitting(n, "a0")
    gets.add_vid(n, "al0")
    gets.add_contingencies(n)
    gets.set_emergency_ratings(n, 1.0, 2.0, overload_cost=200)
    gets.allow_curative(n)
    result = gets.optimize(n, topology_method="search", workers=1)
    assert len(result.curative)
    (n.export_to_netcdf if name.endswith(".nc") else n.export_to_csv_folder)(tmp_path / name)
    stored = gets.read_pypsa(tmp_path / name)
    loaded = gets.load_result(stored)
    assert loaded.to_dict() == result.to_dict()
    assert repr(loaded) == repr(result)

    stored.loads_t.p_set.iloc[0, 0] += 1
    with pytest.raises(gets.InputError, match="`p_set` of its loads differs"):
        gets.load_result(stored)
    with pytest.raises(gets.InputError, match="does not belong"):
        gets.write_report(tmp_path / "page.html", result, stored)
    with pytest.raises(gets.InputError, match="holds no result"):
        gets.load_result(random_grid(0))


@pytest.mark.slow
def test_a_network_of_format_1_gets_its_baselines_again():
    n = pypsa.Network(Path(__file__).parents[1] / "stored" / "format_1.nc")
    loaded, solved = gets.load_result(n), gets.optimize(n, topology_method="milp", workers=1)
    assert loaded.saving == pytest.approx(solved.saving, rel=1e-4)


STUDY = """
grid = "grid.nc"
first_hour = 2030-01-01T00:00:00
last_hour = 1

[add_dlr]
weather = { temperature = 30 }
lines = ["ab"]

[[add_vid]]
lines = ["ab"]
susceptance_range = [0.9, 1.5]

[add_busbar_splitting]
splits = { a = [[["Line", "ab"], ["Generator", "wind"]]] }

[optimize]
workers = 1
"""


@pytest.mark.slow
def test_a_study_file_is_run_stored_and_printed(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    triangle().export_to_netcdf("grid.nc")
    Path("study.toml").write_text(STUDY)
    assert main(["solve", "--study", "study.toml", "--n-1", "--json", "-o", "solved.nc"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["objective"] == pytest.approx(130 * 10 + 20 * 50)
    monkeypatch.setattr("pypsa_gets._solve.run.solve", lambda *_, **__: pytest.fail("solved"))
    assert main(["report", "solved.nc"]) == 0
    page = text_of("solved.html")
    assert page.index("N-1 security: failed") < page.index("Where the saving comes from")
    for words in (
        "pypsa-gets solve --study study.toml",
        "susceptance_range = [0.9, 1.5]",
        "line ac, a to c",
    ):
        assert words in page


@pytest.mark.parametrize(
    ("study", "flags", "message"),
    [
        ("[add_vids]", [], "no key `add_vids`. The nearest is `add_vid`"),
        ("[add_vid]\nrange = 1", [], r"\[add_vid\] in 'study.toml' has no key `range`"),
        ("[add_vid]\nlines = ['zz']", [], r"\[add_vid\] in 'study.toml': .* no line named 'zz'"),
        ("[add_dlr]", [], r"\[add_dlr\] .*weather"),
        ("[optimize]\nmip_gap = 3", [], r"\[optimize\] in 'study.toml': `mip_gap`"),
        ("last_hour = 7", [], "`last_hour` in 'study.toml' is 7"),
        ("add_vid = 0.1", [], "must be a table"),
        ("[add_vid", [], "not valid TOML"),
        ("first_hour = 1", ["--vid", "3"], "--vid is 3"),
        ("first_hour = 1", ["--time-limit", "-3"], "--time-limit must be"),
    ],
)
def test_errors_name_keys_and_flags(tmp_path, monkeypatch, capsys, study, flags, message):
    monkeypatch.chdir(tmp_path)
    triangle().export_to_netcdf("grid.nc")
    Path("study.toml").write_text(study)
    assert main(["solve", "grid.nc", "--study", "study.toml", *flags]) == 2
    assert re.search(message, capsys.readouterr().err)


@pytest.mark.slow
def test_the_commands_of_the_studies_and_the_repair(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    triangle().export_to_netcdf("grid.nc")

    def printed(*arguments):
        assert (
            main([*arguments, "grid.nc", "--json", "--workers", "1", "--report", "page.html"]) == 0
        )
        return json.loads(capsys.readouterr().out)

    assert printed("redispatch")["table"][0]["cost"] == pytest.approx(2400)
    hosted = printed("hosting-capacity", "--bus", "a", "--max-curtailment", "0")
    assert hosted["table"][0]["optimised"] == pytest.approx(130)
    repaired = printed("solve", "--ac-repair")
    assert repaired["dc"]["objective"] < repaired["objective"] < repaired["baseline"]
    assert "AC power flow: passed" in text_of("page.html")
