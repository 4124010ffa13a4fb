"""A stored network, saved again as spreadsheets do, must give the network that was stored."""

import csv
import io
import re
import shutil

import numpy as np
import openpyxl
import pandas as pd
import pypsa
import pytest

import pypsa_gets as gets
from pypsa_gets._io.table.numbers import Numbers

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
slow = pytest.mark.slow
NUMBER = r"-?\d+\.\d+"
STAMP = r"(\d{4})-(\d\d)-(\d\d) (\d\d:\d\d):00"


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    n = pypsa.Network(name="Test")
    n.set_snapshots(pd.date_range("2030-02-11 18:00", periods=3, freq="D"))
    n.snapshot_weightings = n.snapshot_weightings.mul([1.0, 2.5, 3.0], axis=0)
    buses = ["Köln, Süd", "007", "NA"]
    n.add("Bus", buses, v_nom=220.0)
    n.add("Line", ["1", "2"], bus0=buses[:2], bus1=buses[1:], x=[1.234, 12.5], s_nom=[1300.0, 60.5],
          active=[True, False], s_max_pu=0.7)  # fmt: skip
    n.add("Generator", "wind", bus="007", p_nom=1900.0, p_max_pu=[0.9, 0.825, 0.2])
    n.add("Generator", "gas", bus="NA", p_nom=900.0, marginal_cost=90.0, build_year=1999)
    n.add("Load", "city", bus="NA", p_set=[700.5, 1820.0, -640.0])
    path = tmp_path_factory.mktemp("stored")
    n.export_to_csv_folder(path)
    return n, path


@pytest.fixture
def folder(stored, tmp_path):
    return shutil.copytree(stored[1], tmp_path / "grid")


def assert_same(n, wanted):
    def equal(one, other):
        pd.testing.assert_frame_equal(one, other, check_like=True, check_dtype=False,
            check_index_type=False, check_column_type=False, check_freq=False)  # fmt: skip

    assert list(n.snapshots) == list(wanted.snapshots)
    equal(n.snapshot_weightings, wanted.snapshot_weightings)
    for name in ("Bus", "Line", "Generator", "Load", "Link"):
        own, other = n.components[name], wanted.components[name]
        equal(own.static, other.static)
        for attribute, frame in other.dynamic.items():
            if frame.size:
                equal(own.dynamic[attribute], frame)


def save_again(folder, cell=str, rows=list, separator=",", encoding="utf-8", above="", **dialect):
    for path in folder.glob("*.csv"):
        header, *body = csv.reader(io.StringIO(path.read_text(encoding="utf-8")))
        text = io.StringIO()
        table = rows([header, *([cell(value) for value in row] for row in body)])
        csv.writer(text, delimiter=separator, **dialect).writerows(table)
        path.write_bytes((above + text.getvalue()).encode(encoding))


def edit(folder, file, old, new):
    text = (folder / file).read_text(encoding="utf-8")
    assert re.search(old, text)
    (folder / file).write_text(re.sub(old, new, text), encoding="utf-8")


def german(cell):
    if re.fullmatch(NUMBER, cell):
        return f"{float(cell):_}".removesuffix(".0").replace(".", ",").replace("_", ".")
    return {"True": "WAHR", "False": "FALSCH"}.get(cell, re.sub(STAMP, r"\3.\2.\1 \4", cell))


def american(cell):
    if re.fullmatch(NUMBER, cell):
        value = float(cell)
        return f"{value:.1%}" if 0 < value < 1 else f"{value:,}" if value >= 0 else f"({-value})"
    return cell.upper() if cell in ("True", "False") else re.sub(STAMP, r"\2/\3/\1 \4", cell)


def serial(cell):
    if re.fullmatch(STAMP, cell):
        return (pd.Timestamp(cell) - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    return cell


def sorted_and_padded(table):
    header, *body = table
    return [[*row, "", ""] for row in (header, [""] * len(header), *body[::-1], [""] * len(header))]


FORMS = {
    "German": {"cell": german, "separator": ";", "encoding": "cp1252", "rows": sorted_and_padded},
    "American": {"cell": american, "encoding": "utf-8-sig", "above": "Winter study\r\n\r\n"},
    "Unicode text": {"cell": serial, "separator": "\t", "encoding": "utf-16"},
    "untouched": {},
    "quoted decimal commas": {
        "cell": lambda cell: re.sub(f"^{NUMBER}$", lambda m: m[0].replace(".", ","), cell),
        "quoting": csv.QUOTE_ALL,
    },
    "separator line": {"separator": ";", "above": "sep=;\n", "lineterminator": "\r"},
    "columns reversed": {"rows": lambda table: [row[::-1] for row in table]},
    "empty first column": {"rows": lambda table: [["", *row] for row in table]},
    "spaces": {"cell": " {} ".format, "separator": "|"},
}


@pytest.mark.parametrize(
    "form", [pytest.param(f, marks=[slow] * (i > 0)) for i, f in enumerate(FORMS)]
)
def test_forms_of_saving(stored, folder, form):
    save_again(folder, **FORMS[form])
    assert_same(gets.read_pypsa(folder), stored[0])


@slow
def test_a_point_is_no_decimal_mark_beside_files_with_decimal_commas(folder):
    save_again(folder, german)
    with pytest.raises(gets.InputError, match=r"generators.csv', line 2.*'1.900' may be 1900"):
        gets.read_pypsa(folder)


@slow
def test_tables_as_workbooks_and_in_capitals(stored, folder):
    book = openpyxl.Workbook()
    for row in [[None, "city"], *enumerate(stored[0].loads_t.p_set.city)]:
        book.active.append(row)
    book.save(folder / "loads-p_set.xlsx")
    (folder / "loads-p_set.csv").unlink()
    edit(folder, "generators.csv", "marginal_cost", "Marginal cost")
    (folder / "generators.csv").rename(folder / "Generators.CSV")
    assert_same(gets.read_pypsa(folder), stored[0])


@slow
def test_an_older_folder_labels_rows_by_time(stored, folder):
    n = stored[0]
    n.snapshot_weightings.iloc[::-1].rename_axis("name").to_csv(folder / "snapshots.csv")
    n.loads_t.p_set.iloc[[1, 2, 0]].to_csv(folder / "loads-p_set.csv", date_format="%d/%m/%y %H:%M")
    edit(folder, "buses.csv", "^name", "Bus")
    with pytest.raises(gets.InputError, match=r"p_max_pu.csv', line 2: '0' is no snapshot"):
        gets.read_pypsa(folder)  # which of the re-sorted snapshots is number 0?
    n.generators_t.p_max_pu.to_csv(folder / "generators-p_max_pu.csv")
    with pytest.warns(UserWarning, match="order of time"):
        assert_same(gets.read_pypsa(folder), n)


SLIPS = [
    ("loads-p_set.csv", "city", "cty", "line 1 names 'cty'.*Is 'city' meant"),
    ("generators.csv", "90.0", "", "line 3, column 'marginal_cost': the cell gives no number"),
    ("loads-p_set.csv", "1820.0", "", "line 3, column 'city': the cell gives no number"),
    ("snapshots.csv", STAMP, r"03/\2/\1 \3:00", "line 2.*the date '03/02/2030' is ambiguous"),
    ("loads-p_set.csv", "700.5", "700,5", "line 2 has 3 fields"),
    ("loads-p_set.csv", "700.5", "#REF!", "line 2, column 'city': '#REF!' is not a number"),
    ("loads-p_set.csv", r"\n1,.*", "", "ends at line 3.*none for '2030-02-12 18:00:00'"),
    ("loads-p_set.csv", r"\n1,", "\n0,", "line 3: snapshot '0' has a row already"),
    ("loads-p_set.csv", r"\Z", "Total,1880.5\n", "line 5: 'Total' is no snapshot"),
    ("loads-p_set.csv", "city", "city,city", "line 1 has 'city' more than once"),
    ("lines.csv", "12.5", "01. Mai", "line 3, column 'x': '01. Mai' is not a number"),
    ("lines.csv", "1.234", "1.234.567", "line 2, column 'x'.*decimal mark"),
    ("lines.csv", "False", "off?", "line 3, column 'active'.*neither True nor False"),
    ("lines.csv", "007", "7", "line 3, column 'bus0': '7' names no bus"),
    ("lines.csv", r"\n2,", "\n1,", "line 3, column 'name': '1' repeats line 2"),
    ("lines.csv", "s_nom", "s_nom (GW)", r"line 1 has the column 's_nom \(GW\)'"),
    ("lines.csv", r"\A(.*\n)(.*\n)", r"\2\1", "line 1 stands above the header"),
    ("generators.csv", "1999", "1999.5", "line 3, column 'build_year'.*whole"),
    ("snapshots.csv", "12 18", "11 18", "line 3, column 'snapshot'.*repeats line 2"),
    ("snapshots.csv", "02-12", "02-30", "line 3.*not a date"),
    ("snapshots.csv", ",2.5,", ",,", "line 3, column 'objective'"),
    ("meta.json", "}", "", "line 1: this is not JSON"),
]


@pytest.mark.parametrize(
    ("file", "old", "new", "cause"),
    [pytest.param(*slip, marks=[slow] * (i > 2)) for i, slip in enumerate(SLIPS)],
)
def test_slips_are_named_by_file_and_line(folder, file, old, new, cause):
    edit(folder, file, old, new)
    with pytest.raises(gets.InputError, match=f"{file}'.*" + cause):
        gets.read_pypsa(folder)


@slow
def test_what_is_left_out_or_filled_in_is_said(folder):
    edit(folder, "lines.csv", r"0\.7", "")
    edit(folder, "generators.csv", "build_year", "build_yaer")
    shutil.copy(folder / "loads-p_set.csv", folder / "loads_p_set.csv")
    shutil.copy(folder / "loads-p_set.csv", folder / "loads-pset.csv")
    shutil.copy(folder / "loads-p_set.csv", folder / "generators-p.csv")
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        n = gets.read_pypsa(folder)
    said = " ".join(str(warning.message) for warning in caught)
    for part in ("s_max_pu = 1", "'build_year' meant", "'loads_p_set.csv' is not read",
                 "`p_set` meant", "'city', which generators.csv lacks"):  # fmt: skip
        assert part in said
    assert n.lines.s_max_pu.tolist() == [1, 1]


@slow
def test_arguments_settle_what_is_open(folder):
    (folder / "loads-p_set.csv").write_text("\tcity\n0\t1.250\n1\t900\n2\t2.000\n")
    edit(folder, "snapshots.csv", STAMP, r"03/\2/\1 \3:00")
    with pytest.raises(gets.InputError, match=r"line 2, column 'city': '1.250' may be 1250"):
        gets.read_pypsa(folder, dayfirst=True)
    n = gets.read_pypsa(folder, dayfirst=False, decimal=",")
    assert n.loads_t.p_set.city.tolist() == [1250, 900, 2000]
    assert n.snapshots[0] == pd.Timestamp("2030-03-02 11:00")


@slow
def test_periods_ports_shapes_and_curves_read_as_in_pypsa(tmp_path):
    from shapely import Point

    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-21", periods=2, freq="h"))
    n.set_investment_periods([2030, 2040])
    n.investment_period_weightings["objective"] = [7.5, 4.25]
    n.add("Bus", list("abc"))
    n.add("Link", "two", bus0="a", bus1="b", p_nom=5.5)
    n.add("Link", "three", bus0="a", bus1="b", bus2="c", efficiency2=[0.1, 0.2, 0.3, 0.4], p_nom=1)
    n.add("Generator", "late", bus="a", p_nom=9, build_year=2040, p_max_pu=[np.nan, np.nan, 0.5, 1])
    n.add("Shape", "land", geometry=Point(0, 0).buffer(1, quad_segs=3000))
    has_curves = hasattr(n.components["Generator"], "piecewise")
    if has_curves:
        n.add("Generator", "curved", bus="a", p_nom=9, marginal_cost={0.0: 0, 0.5: 10.5, 1.0: 20})
    n.export_to_csv_folder(tmp_path)
    with pypsa.option_context("general.allow_network_requests", False):
        wanted = pypsa.Network(tmp_path)
    shapes = (tmp_path / "shapes.csv").rename(tmp_path / "shapes")  # too long for `save_again`
    save_again(tmp_path, german, separator=";")
    shapes.rename(tmp_path / "shapes.csv")
    read = gets.read_pypsa(tmp_path)
    assert_same(read, wanted)
    assert read.investment_period_weightings.objective.tolist() == [7.5, 4.25]
    assert read.shapes.geometry["land"].area == pytest.approx(np.pi, rel=1e-4)
    if has_curves:
        curves = (each.components["Generator"].piecewise["marginal_cost"] for each in (read, n))
        np.testing.assert_array_equal(*curves)


@slow
def test_netcdf_and_what_is_no_network(stored, folder, tmp_path, monkeypatch):
    stored[0].export_to_netcdf(tmp_path / "grid.nc")
    assert_same(gets.read_pypsa(tmp_path / "grid.nc"), stored[0])
    (tmp_path / "cut.nc").write_bytes((tmp_path / "grid.nc").read_bytes()[:999])
    monkeypatch.setattr("pypsa_gets._io.pypsa_files.tables.MAX_BYTES", 10)
    for path, cause in [
        (tmp_path / "cut.nc", "cannot be read"),
        (folder / "buses.csv", "give their folder"),
        (tmp_path, "no buses.csv"),
        (tmp_path / "absent", "no file or folder"),
        (folder, "larger than the limit"),
    ]:
        with pytest.raises(gets.InputError, match=cause):
            gets.read_pypsa(path)


@pytest.mark.parametrize(
    ("usual", "cells", "values"),
    [
        (".", ["1.250", "1e-3", "-inf", ""], [1.25, 0.001, -np.inf, np.nan]),
        (",", ["1,250", "7"], [1.25, 7]),
        (",", ["1.250", "0,5", "1.234.567"], [1250, 0.5, 1234567]),
        (",", ["1,250", "0.5"], [1250, 0.5]),
        (None, ["1 250,5", "1'250", "−3", "82,5 %", "90,00 €"], [1250.5, 1250, -3, 0.825, 90]),
        (".", ["12,34,567.5", "5-"], [1234567.5, -5]),
        (".", ["1,250", "7"], "may be 1250"),
        (",", ["1.250", "7"], "may be 1250"),
        (",", ["700.123.456"], "decimal mark"),
        (",", ["0,5", "0.5"], "decimal mark"),
        (".", ["1_000"], "not a number"),
        (".", ["900 kW"], "not a number"),
    ],
)
def test_numbers(usual, cells, values):
    numbers = Numbers(usual, None)
    numbers.learn(cells)
    if isinstance(values, str):
        with pytest.raises(gets.InputError, match=values):
            numbers.read(cells, str)
    else:
        np.testing.assert_array_equal(numbers.read(cells, str), values)
