"""Procedures against every menu and schedule, on costs from the independent oracles."""

import json
import math
from itertools import combinations, groupby, product

import numpy as np
import pandas as pd
import pypsa
import pytest
from oracles import secure_checks
from oracles.checks import assert_physical, declare, stored_schedule
from oracles.features import FEATURES, moving_congestion
from oracles.intact import Freedoms, Oracle, changed
from oracles.secure import BruteForce, Study

import pypsa_gets as gets
from pypsa_gets._show.cli import main
from pypsa_gets._solve.schedules import horizon
from pypsa_gets._studies.procedures import choice

LINES = [("Line", "al0"), ("Line", "al4"), ("Line", "al6")]
HOURS = 5


def least(costs, topologies, count, duration, fee=0.0, most_changes=math.inf):
    """Over every schedule of every menu. The first topology is the starting one."""
    best, steps = math.inf, np.array([[len(changed(a, b)) for b in topologies] for a in topologies])
    for menu in combinations(range(1, len(topologies)), count):
        for rows in product((0, *menu), repeat=costs.shape[1]):
            spells = [len(list(spell)) for _, spell in groupby((0, *rows))]
            changes = steps[(0, *rows[:-1]), rows]
            if min(spells[1:-1], default=duration) >= duration and max(changes[1:]) <= most_changes:
                best = min(best, costs[rows, range(len(rows))].sum() + fee * changes.sum())
    return best


@pytest.fixture(scope="module")
def table():
    """Every topology, and its cost in each hour."""
    n = moving_congestion(HOURS)
    oracles = [Oracle(n, Freedoms(LINES), n.snapshots[[t]]) for t in range(HOURS)]
    topologies = list(oracles[0].topologies(0))
    return np.array([[own.optimum([t]) for own in oracles] for t in topologies]), topologies


@pytest.mark.parametrize(
    ("duration", "limits", "is_listed"),
    [
        (2, {}, True),
        pytest.param(1, {"switching_cost": 200.0, "max_changes": 1}, True, marks=pytest.mark.slow),
        pytest.param(1, {}, False, marks=pytest.mark.slow),
        pytest.param(3, {}, False, marks=pytest.mark.slow),
    ],
)
def test_the_best_of_all_menus_and_schedules(table, duration, limits, is_listed, monkeypatch):
    n, (costs, topologies) = moving_congestion(HOURS), table
    declare(n, Freedoms(LINES, limits=limits))
    if not is_listed:
        monkeypatch.setattr(choice, "every_topology", lambda _: None)
        monkeypatch.setattr(horizon, "PART_HOURS", 3)
    book = gets.procedures(n, count=2, min_duration=duration, workers=1)
    fee, most = limits.get("switching_cost", 0.0), limits.get("max_changes", math.inf)
    curve = [least(costs, topologies, count, duration, fee, most) for count in range(4)]
    assert list(book.curve) == pytest.approx(curve[:3])
    assert (book.untouched, book.cost, book.cost - book.further) == pytest.approx(
        (curve[0], curve[2], curve[3])
    )
    assert book.cost < book.untouched - 1
    assert book.hourly_optimum == pytest.approx(costs.min(axis=0).sum())
    assert book.table.saving.sum() == pytest.approx(book.saving)
    assert book.exhaustive == is_listed
    for number, row in book.table.iterrows():
        own = book.actions[book.actions.procedure == number]
        topology = dict.fromkeys(zip(own.component, own.name, strict=True), True)
        hourly = costs[topologies.index(topology)]
        assert row.cost_if_left_on == pytest.approx(hourly.sum() + fee * len(topology))
        assert row.loss_if_left_on == pytest.approx((hourly - costs[0]).clip(0).sum(), abs=1e-3)
        other = book.actions[book.actions.procedure != number]
        rest = [
            0,
            topologies.index(dict.fromkeys(zip(other.component, other.name, strict=True), True)),
        ]
        without = least(costs[rest], [topologies[k] for k in rest], 1, duration, fee, most)
        assert row.added_saving == pytest.approx(without - book.cost, abs=1e-3)
        is_open = book.network.lines_t.gets_open[own.name].all(axis=1)
        assert is_open[book.schedule == number].sum() == row.hours > 0
    assert n.generators_t.p.empty


def triangle(demand):
    """Power at 10 reaches a town where it costs 50. Line 'weak' takes two thirds, up to 40 MW.

    With that open, the way round carries 100 MW, and else both carry 60 MW.
    """
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-07", periods=len(demand), freq="12h"))
    n.snapshot_weightings.loc[:] = 12.0
    n.add("Bus", ["a", "b", "c"], v_nom=220.0)
    ends = {"bus0": ["a", "a", "c"], "bus1": ["b", "c", "b"]}
    n.add("Line", ["weak", "ac", "cb"], **ends, x=10.0, s_nom=[40.0, 100.0, 100.0])
    n.add("Generator", ["cheap", "dear"], bus=["a", "b"], p_nom=900.0, marginal_cost=[10.0, 50.0])
    n.add("Load", "town", bus="b", p_set=demand)
    gets.add_line_switching(n, ["weak"])
    return n


@pytest.fixture(scope="module")
def fortnight():
    """In the second week the way round is too weak in one snapshot, just after a peak."""
    n = triangle([90.0, 30.0, 30.0, 30.0, 30.0, 30.0, 30.0] * 4)
    n.lines_t.s_max_pu["ac"] = np.where(np.arange(28) == 15, 0.2, 1.0)
    return gets.procedures(n, count=2, min_duration=2, workers=1)


def test_a_trigger_has_no_foresight(fortnight):
    peak, trap = 30 * 40 * 12, 10 * 40 * 12
    row = fortnight.table.loc[1]
    assert (row.description, row.relieves) == ("Open line 'weak'", "line 'weak'")
    assert row.trigger == "when line 'weak' binds"
    assert (row.saving, row.production_saving) == pytest.approx((4 * peak, 4 * peak))
    assert row.annual_saving == pytest.approx(4 * peak * 8760 / 336)
    assert list(fortnight.by_snapshot.held_out) == [False] * 14 + [True] * 14
    assert fortnight.foresight_saving == pytest.approx(2 * peak)
    assert fortnight.trigger_saving == pytest.approx(2 * peak - trap)
    assert row.loss_if_left_on == pytest.approx(trap)
    assert len(fortnight.table) == 1


@pytest.mark.parametrize(("week", "count"), [(0, 1), (1, 0)])
def test_on_a_long_horizon_the_held_out_weeks_choose_no_procedure(week, count, monkeypatch):
    monkeypatch.setattr(choice, "_LEAST_SEEN", 14)
    monkeypatch.setattr(choice, "every_topology", lambda _: None)
    n = triangle(np.where(np.arange(28) == 3 + 14 * week, 90.0, 30.0))
    book = gets.procedures(n, count=1, workers=1)
    assert (len(book.table), book.saving) == (count, pytest.approx(count * 30 * 40 * 12))
    assert any("procedures and their triggers were chosen on every" in own for own in book.notes)


def test_it_is_shown_and_written(fortnight, tmp_path):
    figures = json.loads(json.dumps(fortnight.to_dict(), allow_nan=False))
    assert figures["table"][0]["trigger"] == "when line 'weak' binds"
    assert figures["schedule"] == list(fortnight.schedule)
    fortnight.to_csv(tmp_path / "book.csv")
    assert pd.read_csv(tmp_path / "book.csv").saving[0] == pytest.approx(57_600)
    assert "the triggers alone save 24,000" in repr(fortnight)
    assert list(gets.plot.procedures(fortnight).lines[0].get_ydata()) == pytest.approx(
        [0, 57_600, 57_600]
    )
    bars = gets.plot.procedure_hours(fortnight).collections[1].get_paths()
    assert [bar.vertices[0, 0] for bar in bars] == [0, 7, 14, 21]


@pytest.mark.slow
def test_the_command_with_a_study_file(tmp_path, capsys):
    triangle([90.0, 30.0, 80.0]).export_to_netcdf(tmp_path / "grid.nc")
    (tmp_path / "study.toml").write_text('grid = "grid.nc"\n[procedures]\ncount = 0')
    report, study = tmp_path / "book.html", tmp_path / "study.toml"
    flags = ["--study", str(study), "--count", "1", "--min-duration", "2", "--report", str(report)]
    assert main(["procedures", *flags, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["saving"] == pytest.approx(50 * 40 * 12)
    assert "when line &#x27;weak&#x27; binds" in report.read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_procedure_mends_an_infeasible_grid():
    n = triangle([90.0, 30.0])
    n.remove("Generator", "dear")
    book = gets.procedures(n, count=1, workers=1)
    assert (book.untouched, book.saving, book.schedule.iloc[0]) == (None, None, 1)
    assert book.cost == pytest.approx(120 * 10 * 12)
    assert "infeasible in 1 snapshot" in repr(book)
    with pytest.raises(gets.InfeasibleError, match="no schedule of 0 procedures"):
        gets.procedures(n, count=0, workers=1)


@pytest.mark.slow
def test_with_no_time_it_says_so():
    book = gets.procedures(triangle([90.0, 30.0]), time_limit=0, workers=1)
    assert (book.table.empty, book.saving, book.hourly_optimum) == (True, 0, None)
    assert "time ran out before 2 snapshots" in repr(book)


@pytest.mark.slow
def test_an_interface_triggers_and_its_penalty_counts():
    n = triangle([90.0, 30.0])
    n.lines.loc["weak", "s_nom"] = 100.0
    gets.add_interface(n, "north", {("Line", "weak"): 1}, 40.0, penalty=3.0)
    row = gets.procedures(n, workers=1).table.loc[1]
    assert (row.trigger, row.relieves) == ("when interface 'north' binds", "interface 'north'")
    assert (row.overload_saving, row.production_saving) == pytest.approx((20 * 3 * 12, 0), abs=1e-6)


def test_bad_input():
    n = triangle([90.0])
    for arguments, cause in [
        ({"count": -1}, "`count`"),
        ({"min_duration": 0}, "`min_duration`"),
        ({"from_solution": True}, "takes no `from_solution`"),
        ({"cuont": 2}, "cuont"),
    ]:
        with pytest.raises(gets.InputError, match=cause):
            gets.procedures(n, **arguments)
    n.lines["gets_switchable"] = 0.0
    with pytest.raises(gets.InputError, match="Nothing may be switched"):
        gets.procedures(n)


@pytest.mark.slow
@pytest.mark.parametrize(
    "feature",
    ["storage_unit", "emission_limit", "ramps", "commitment", "losses", "quadratic_costs", "vid"],
)
def test_the_cost_is_the_least_under_its_schedule(feature):
    n, rng = moving_congestion(4), np.random.default_rng(0)
    arguments = (feature != "vid" and FEATURES[feature](n, rng)) or {}
    vids = {("Line", "al1"): (0.9, 1.1)} if feature == "vid" else {}
    freedoms = Freedoms(LINES, vids=vids)
    oracle = Oracle(n, freedoms, **arguments)
    declare(n, freedoms)
    book = gets.procedures(n, count=2, workers=1, **arguments)
    assert_physical(book.network, oracle)
    schedule = stored_schedule(book.network, oracle)
    assert book.cost == pytest.approx(oracle.optimum(schedule), rel=1e-4)
    assert book.untouched == pytest.approx(oracle.optimum([{}] * 4), rel=1e-4)
    assert book.curve.is_monotonic_decreasing
    assert book.saving > 1
    assert book.table.relieves.str.startswith("line").all()


@pytest.mark.slow
@pytest.mark.parametrize("curative", [None, 1])
def test_outages_hold(curative):
    outages = [[("Line", "al1")], [("Line", "al5")]]
    study = Study(outages, LINES, [], 1, long_term=1.1, short_term=1.5, curative=curative)
    n, hours = moving_congestion(3), [moving_congestion(3) for _ in range(3)]
    for t, hour in enumerate(hours):
        hour.set_snapshots(n.snapshots[[t]])
        hour.lines["s_nom"] *= hour.lines_t.s_max_pu.iloc[0]
    topologies = [{}, *({line: True} for line in LINES)]
    costs = np.array([[BruteForce(own, study).cost(t) for own in hours] for t in topologies])
    secure_checks.declare(n, study)
    book = gets.procedures(n, count=1, min_duration=2, workers=1)
    assert book.cost == pytest.approx(least(costs, topologies, 1, 2))
    assert book.untouched == pytest.approx(costs[0].sum())
    secure_checks.assert_secure(book.network, book.result)
