"""What the command leaves on disk, and what it says when it fails."""

from pathlib import Path

import pypsa
import pytest

import pypsa_gets as gets
from pypsa_gets._io.pypsa_files.write import refuse_foreign_folder, write_pypsa
from pypsa_gets._show.cli import main, output

NETWORK = dict.fromkeys(("network.csv", "snapshots.csv", "buses.csv", "lines-s_max_pu.csv"), "old")


@pytest.fixture(scope="module")
def n():
    n = pypsa.Network()
    n.add("Bus", ["a", "=1+1"])
    n.add("Line", "line", bus0="a", bus1="=1+1", x=0.1, s_nom=100.0)
    n.add("Generator", "unit", bus="a", p_nom=50.0, marginal_cost=10.0)
    n.add("Load", "town", bus="=1+1", p_set=20.0)
    return n


def filled(folder, files):
    folder.mkdir()
    for name, text in files.items():
        (folder / name).write_text(text)
    return folder


def content(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


@pytest.mark.parametrize("stands_in_it", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_folder_is_replaced_whole_or_not_at_all(n, tmp_path, monkeypatch, stands_in_it):
    folder = filled(tmp_path / "out", NETWORK)
    monkeypatch.chdir(folder if stands_in_it else tmp_path)
    replace, calls = Path.replace, []

    def interrupted_once(source, target):
        calls.append(source)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        write_pypsa(n, folder)
    assert content(folder) == NETWORK
    write_pypsa(n, folder)
    assert "lines-s_max_pu.csv" not in content(folder)
    assert "town" in content(folder)["loads.csv"]
    assert list(tmp_path.iterdir()) == [folder]
    assert Path.cwd().exists()


def test_a_failed_export_keeps_the_old_file(n, tmp_path, monkeypatch):
    def disk_full(_, path):
        path.write_text("half")
        raise OSError("No space left")

    (tmp_path / "out.nc").write_text("old")
    monkeypatch.setattr(pypsa.Network, "export_to_netcdf", disk_full)
    with pytest.raises(OSError, match="No space"):
        write_pypsa(n, tmp_path / "out.nc")
    assert content(tmp_path) == {"out.nc": "old"}


@pytest.mark.parametrize("files", [{"loads.csv": "mine"}, NETWORK | {"notes.csv": "mine"}])
def test_a_folder_with_other_files_is_refused(tmp_path, files):
    with pytest.raises(gets.InputError, match=f"'{list(files)[-1]}' in it is no part"):
        refuse_foreign_folder(filled(tmp_path / "out", files))


@pytest.mark.slow
def test_solving_twice_into_one_folder(n, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    n.export_to_netcdf("grid.nc")
    filled(tmp_path / "out", {})
    for _ in range(2):
        assert main(["solve", "grid.nc", "-o", "out", "--csv", "out/actions.csv"]) == 0
        assert "run the name '=1+1'" in capsys.readouterr().err
    assert Path("out/actions.csv").exists()
    with pypsa.option_context("general.allow_network_requests", False):
        assert pypsa.Network("out").lines_t.p0["line"].tolist() == pytest.approx([20])
    assert main(["solve", "grid.nc", "-o", "out", "--checkpoint", "out/windows"]) == 2
    assert "replaced whole" in capsys.readouterr().err


@pytest.mark.parametrize("error", [KeyError("x"), MemoryError()])
def test_an_unforeseen_error_does_not_read_as_infeasible(error, monkeypatch, capsys):
    def fail(_):
        raise error

    monkeypatch.setattr("pypsa_gets._show.cli.study.network", fail)
    assert main(["solve", "grid.nc"]) == 2
    assert f"Error: Unexpected {type(error).__name__}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("advice", "said"),
    [
        ("Pass units={'wind_speed': 'km/h'}.", "Pass --weather-unit wind_speed=km/h."),
        ("Use columns={'time': ...}, or", "Use --weather-column time=..., or"),
        ("Use columns={'time': [date, time]}.", "Use --weather-column time=date,time."),
        ("Use solver_name='highs'.", "Use --solver highs."),
        ("Pass sheet=.", "Pass `sheet` (a key for --study; there is no flag for it)."),
        ("Line 'sheet=1' has x=0.", "Line 'sheet=1' has x=0."),
    ],
)
def test_advice_names_flags(advice, said, capsys):
    output.complain("Error", advice, {"--weather-unit", "--weather-column", "--solver"})
    assert capsys.readouterr().err == f"Error: {said}\n"
