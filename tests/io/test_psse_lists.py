"""`.con`, `.mon` and `.sub` files, against what their statements mean on a grid of six buses."""

import warnings
from pathlib import Path

import pytest

import pypsa_gets as gets
from pypsa_gets._io.psse import statements

pytest.importorskip("pypowsybl")

FOLDER = Path(__file__).parent / "psse"
SUB = FOLDER / "small.sub"
L12, L12B, L23, L14, L34, L13 = (
    ("Line", f"L-{name} ") for name in ("1-2-1", "1-2-B", "2-3-1", "1-4-1", "3-4-1", "1-3-1")
)
T35 = ("Transformer", "T-3-5-1 ")
W1, W2, W3 = (("Transformer", f"T-4-5-6-1  winding {k}") for k in "123")
GROUPS = {
    "TOWER 1/2": [L12, L12B],
    "BANK": [W2],
    "EAST": [("Generator", "B2-GG2")],
    "SINGLE 1-2(1)": [L12],
    "SINGLE 1-2(B)": [L12B],
    "SINGLE 2-3(1)": [L23],
    "SINGLE 1-4(1)": [L14],
}


@pytest.fixture(scope="module")
def n():
    with warnings.catch_warnings(action="ignore"):
        return gets.read_powsybl(FOLDER / "small.raw")


@pytest.fixture
def file(tmp_path):
    def write(text, name="case.txt", encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding)
        return tmp_path / name

    return write


def test_named_and_automatic_contingencies(n):
    assert gets.read_psse_contingencies(FOLDER / "small.con", n, SUB) == GROUPS


def test_case_encoding_and_comments_do_not_matter(n, file):
    text = (FOLDER / "small.con").read_text().lower().replace("\n", " /* why\r\ncom it's so\r\n")
    found = gets.read_psse_contingencies(
        file(text.replace("'hills'", "“hills”"), encoding="utf-16"),
        n,
        file(SUB.read_text().lower().replace("   ", "\t"), "case.sub"),
    )
    assert {name.upper(): members for name, members in found.items()} == GROUPS


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("SINGLE UNIT IN ZONE 1", [[("Generator", g)] for g in ("B1-G1 ", "B2-G1 ", "B2-GG2")]),
        ("SINGLE LINE IN OWNER 2", [[W2]]),
        ("SINGLE TIE FROM KV 115", [[T35], [W2]]),
        ("DOUBLE BRANCH IN AREA 1", [[L12, L12B], [L12, L23], [L12B, L23]]),
        ("PARALLEL BRANCH IN SUBSYSTEM ALL", [[L12, L12B]]),
        ("BUSDOUBLE TIE FROM AREA 1", [[L14, L34], [L34, T35]]),
        ("CONTINGENCY a\nOPEN THREEWINDING AT BUS 6 TO BUS 4 TO BUS 5\nEND", [[W3]]),
        ("CONTINGENCY a\nDISCONNECT BUS 5\nEND", [[T35, W2]]),
        ("CONTINGENCY a\nOPEN LINE FROM BUS 'north   230.00' TO BUS 'WEST'\nEND", [[L14]]),
        ("CONTINGENCY a\nTRIP LINE FROM BUS 1 TO BUS 3\nEND", [[L13]]),
    ],
)
def test_each_kind_of_contingency(n, file, text, expected):
    assert sorted(gets.read_psse_contingencies(file(text), n, SUB).values()) == sorted(expected)


def test_a_three_winding_outage_is_studied_as_the_loss_of_all_three(n):
    import pypowsybl as pp
    from oracles.powsybl import largest_difference

    grid, lost = pp.network.load(FOLDER / "small.raw"), n.copy()
    grid.update_3_windings_transformers(id="T-4-5-6-1 ", **{f"connected{k}": False for k in "123"})
    lost.transformers.loc[[name for _, name in GROUPS["BANK"]], "active"] = False
    lost.lpf()
    assert len(lost.sub_networks) == 1
    assert largest_difference(lost, grid) < 1e-6


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\nFLIP ALL", r"line 2 \(FLIP ALL\): expected CONTINGENCY"),
        ("CONTINGENCY a\nOPEN LINE FROM BUS 1 TO BUS 9\nEND", "line 2 .* no bus 9"),
        ("CONTINGENCY a\nOPEN LINE FROM BUS 1 TO BUS 2 CKT 2\nEND", "line 2 .* circuit '1', 'B'"),
        ("CONTINGENCY a\nOPEN LINE FROM BUS 1 TO BUS 2 B\nEND", "line 2 .* end of the line"),
        ("CONTINGENCY a\nREMOVE UNIT 7 FROM BUS 2\nEND", "line 2 .* no machine '7' at bus 2"),
        ("CONTINGENCY a\nSET BUS 3 LOAD TO 0 MW\nEND", "line 2 .* only outages"),
        ("CONTINGENCY a\nBLOCK TWOTERMDC 'X'\nEND", "line 2 .* no DC line 'X'"),
        ("CONTINGENCY a\nOPEN BUS 'NORTH 115'\nEND", "line 2 .* no buses named 'NORTH 115'"),
        ("CONTINGENCY a\nEND", "line 1 .* nothing fails"),
        ("CONTINGENCY a\nREMOVE UNIT 1 FROM BUS 2\nCONTINGENCY b", "line 1: .* has no END"),
        ("SINGLE BRANCH IN SUBSYSTEM 'X'", "line 1 .* needs its .sub file"),
        ("SINGLE BRANCH IN AREA 7", "line 1 .* no area 7"),
        ("COM nothing", "no contingency"),
    ],
)
def test_a_fault_is_reported_with_its_line(n, file, text, message):
    with pytest.raises(gets.InputError, match=message):
        gets.read_psse_contingencies(file(text), n)


def test_what_is_skipped_renamed_or_unread_is_said(n, file):
    unit = "REMOVE UNIT 1 FROM BUS 1\n"
    text = f"CONTINGENCY a\n{unit}END\n" * 2 + f"CONTINGENCY b\n{unit}OPEN BUS 9\nEND\nEND\nlater"
    with pytest.warns(UserWarning, match="line|repeats") as caught:
        found = gets.read_psse_contingencies(file(text), n, skip_unknown=True)
    assert list(found) == ["a", "a (line 4)"]
    said = " ".join(str(each.message) for each in caught)
    assert all(words in said for words in ("line 9 (OPEN BUS 9)", "from line 12", "name 'a'"))


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("BUS 1\nBUS 4", [L14]),
        ("ZONE 1 BUS 3", [L12, L12B, L23]),
        ("JOIN AREA 1 AREA 2 ZONE 2 KV 230 END", [L34]),
        ("AREAS 1 2\nSKIP BUSES 2 3\nPARTICIPATE\nBUS 1 0.5\nEND", [L14, W1, W2, W3]),
    ],
)
def test_subsystems(n, file, body, expected):
    sub = file(f"SYSTEM s\n{body}\nEND\nEND", "case.sub")
    assert gets.read_psse_monitored(file("MONITOR LINES IN SUBSYSTEM S"), n, sub) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [("SUBSYSTEM s\nBUS 77\nEND", "line 2 .* no bus 77"), ("SUBSYSTEM s\nBUS 1", "has no END")],
)
def test_a_fault_in_a_subsystem_names_its_file(n, file, text, message):
    with pytest.raises(gets.InputError, match=f"case.sub.*{message}"):
        gets.read_psse_monitored(file("MONITOR ALL BRANCHES"), n, file(text, "case.sub"))


@pytest.mark.filterwarnings("ignore:Interface")
def test_monitored_branches_and_interfaces(n):
    found = gets.read_psse_monitored(FOLDER / "small.mon", n, SUB)
    assert found == [L12, L12B, L23, T35]
    limits = {"limit": 150.0, "lower": -150.0, "after_outages": True}
    assert found.interfaces == {"To coast": {"branches": {L14: 1, L34: -1}, **limits}}


def test_lists_ties_voltages_and_unrated_interfaces(n, file):
    text = (
        "MONITOR VOLTAGE RANGE AREA 1 0.95 1.05\nBRANCHES\n2 1 B\n4 5 6 1\nEND\n"
        "MONITOR TIES FROM AREA 2 TO BUS 1\nINTERFACE free\nMONITOR TIES FROM AREA 2\nEND\nEND"
    )
    with pytest.warns(UserWarning, match="voltages in line '1'|interface 'free' no rating") as said:
        found = gets.read_psse_monitored(file(text), n)
    assert (found, found.interfaces, len(said)) == ([L12B, W1, W2, W3, L14], {}, 2)


def test_size_limit_and_other_networks(n, monkeypatch):
    with pytest.raises(gets.InputError, match="no branch with a PSS/E id"):
        gets.read_psse_contingencies(FOLDER / "small.con", gets.demo_network())
    monkeypatch.setattr(statements, "MAX_BYTES", 10)
    with pytest.raises(gets.InputError, match="larger than the limit"):
        gets.read_psse_contingencies(FOLDER / "small.con", n)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_real_files(shared):
    folder = shared / "operators" / "psse"
    n = gets.read_powsybl(folder / "go1_500.raw")
    kinds = [own[0][0] for own in gets.read_psse_contingencies(folder / "go1_500.con", n).values()]
    assert (len(kinds), kinds.count("Generator")) == (326 + 51, 51)
    n, sub = gets.read_powsybl(folder / "ieee30.raw"), folder / "ieee30.sub"
    assert len(gets.read_psse_contingencies(folder / "ieee30.con", n, sub)) == 41
    assert len(gets.read_psse_monitored(folder / "ieee30.mon", n, sub)) == 41
