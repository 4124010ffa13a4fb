import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

EXAMPLES = Path(__file__).parents[3] / "examples"


def run(name, *arguments):
    runpy.run_path(str(EXAMPLES / name))["main"](["--quick", *map(str, arguments)])


@pytest.mark.slow
def test_vid_methods(tmp_path, capsys):
    run("paper_vid_methods.py", "--output", tmp_path)
    assert capsys.readouterr().out.count("claimed error") == 3
    for part in ("fixed", "optimised", "large"):
        table = pd.read_csv(tmp_path / f"{part}.csv", index_col="method")
        assert table.loc[["exact", "bilinear", "sos2"], "true error, %"].max() < 0.1
        assert table.at["mccormick", "claimed error, %"] < 1e-4
    assert {path.stem for path in tmp_path.glob("*.png")} == {"fixed", "optimised"}


@pytest.mark.slow
def test_cooptimisation_on_a_weather_file(tmp_path, capsys):
    weather = pd.DataFrame(
        {"temperature": 20.0, "wind_speed": np.repeat([3.0, 0.6, 7.0], 24)},
        pd.date_range("2021-03-01", periods=72, freq="h", name="time"),
    )
    weather.to_csv(tmp_path / "weather.csv")
    run("paper_cooptimisation.py", "--weather", tmp_path / "weather.csv", "--output", tmp_path)

    printed, tmp_path = capsys.readouterr().out, tmp_path / "flows"
    assert "ratings halved" in printed
    assert "windy day is 2021-03-03" in printed
    assert "calm day is 2021-03-02" in printed
    fixed, optimised = (
        pd.read_csv(tmp_path / f"matrices_{topology}.csv", index_col=[0, 1])
        for topology in ("fixed", "optimised")
    )
    assert fixed.windy[4, 0] < fixed.calm[4, 0] < fixed.calm[0, 0]
    assert (optimised <= fixed * 1.005).all(axis=None)
    assert len(pd.read_csv(tmp_path / "combinations.csv", header=[0, 1], index_col=0)) == 8
    assert {path.stem for path in tmp_path.glob("*.png")} == {"matrices", "scatter"}
