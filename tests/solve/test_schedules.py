"""The table of costs by topology and hour, and the schedules that are found in it."""

import math
from dataclasses import replace
from itertools import groupby, product

import numpy as np
import pytest
from oracles.checks import assert_answer, declare
from oracles.features import moving_congestion
from oracles.intact import Freedoms, Oracle
from oracles.internals import untouched_problem

import pypsa_gets as gets
from pypsa_gets._grid.topology.actions import Action
from pypsa_gets._grid.topology.rules import Rules
from pypsa_gets._solve.point import Decisions, Options
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.runtime.workers import Workers
from pypsa_gets._solve.schedules import horizon, long_runs, search
from pypsa_gets._solve.schedules.sequence import cheapest_schedule

LINES = [("Line", "al0"), ("Line", "al4")]
RULES = [
    {"max_changes": 1},
    {"single_topology": True},
    {"min_duration": 3},
    {"switching_cost": 300.0},
]
STATES = [[], [Action(0)], [Action(5, (1,))], [Action(5, (2,))], [Action(0), Action(5, (1,))]]


@pytest.mark.parametrize("as_a_whole", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_the_sequence_is_the_cheapest_of_all(seed, as_a_whole):
    rng, topologies = np.random.default_rng(seed), list(map(frozenset, STATES))
    start, *history = (topologies[k] for k in rng.integers(3, size=1 + 2 * (seed % 2)))
    rules = Rules(
        max_changes=[None, 1][rng.integers(2)],
        min_duration=int(rng.integers(1, 4)),
        switching_cost=float(rng.choice([0, 1.5])),
        start=start,
        start_is_declared=bool(rng.integers(2)),
        history=() if as_a_whole else tuple(history),
    )
    rows = [{t: rng.uniform(0, 10) for t in topologies if rng.random() < 0.8} for _ in range(5)]

    def cost(schedule):
        runs = [len(list(run)) for _, run in groupby((rules.previous, *schedule))]
        if not rules.allow(schedule) or (
            as_a_whole and min(runs[1:-1], default=9) < rules.min_duration
        ):
            return math.inf
        return sum(row[t] for row, t in zip(rows, schedule, strict=True)) + rules.cost(schedule)

    found = cheapest_schedule(rules, rows, as_a_whole)
    assert (cost(found) if found else math.inf) == pytest.approx(min(map(cost, product(*rows))))


@pytest.fixture(scope="module")
def three_hours():
    n, freedoms = moving_congestion(), Freedoms(LINES, ["a1"])
    oracle = Oracle(n, freedoms)
    declare(n, freedoms)
    return oracle, untouched_problem(n).opf


@pytest.fixture(scope="module")
def two_days():
    n = moving_congestion(48)
    gets.add_line_switching(n)
    gets.add_busbar_splitting(n)
    gets.set_switching_limits(n, max_actions=2)
    return untouched_problem(n).opf


def searched(opf, limits, budget=None, workers=None):
    """The schedule and its cost."""
    opf = replace(opf, grid=replace(opf.grid, rules=replace(opf.grid.rules, **limits)))
    start = Decisions((frozenset(),) * opf.snapshots)
    found = search.search_schedule(opf, start, Options(), budget or Budget(), workers=workers)
    assert opf.grid.allows(found.schedule)
    table = horizon.CostTable(opf, start, Options(), [0])
    for hour, topology in enumerate(found.schedule):
        table.price(hour, [topology], Budget())
    cost = sum(row[topology] for row, topology in zip(table.rows, found.schedule, strict=True))
    return found.schedule, cost + opf.grid.rules.cost(found.schedule)


@pytest.mark.parametrize(
    "limits",
    [pytest.param(own, marks=[pytest.mark.slow] * ("min_duration" not in own)) for own in RULES],
    ids=str,
)
def test_the_search_meets_brute_force(three_hours, limits, monkeypatch):
    oracle, opf = three_hours
    oracle.freedoms = Freedoms(LINES, ["a1"], limits=limits)
    optimum = oracle.optimum()
    assert searched(opf, limits)[1] == pytest.approx(optimum)
    monkeypatch.setattr(search, "every_topology", lambda _: None)
    assert searched(opf, limits)[1] == pytest.approx(optimum)


@pytest.mark.slow
@pytest.mark.parametrize("limits", RULES, ids=str)
def test_parts_fit_together_and_repeat_on_any_workers(two_days, limits, monkeypatch):
    untouched = searched(two_days, limits | {"max_actions": 0})[1]
    whole = searched(two_days, limits)[1]
    monkeypatch.setattr(search, "every_topology", lambda _: None)
    monkeypatch.setattr(horizon, "_LEAST_SIZE", 0)
    monkeypatch.setattr(horizon, "PART_HOURS", 12)
    monkeypatch.setattr(horizon.Horizon, "trials", 200)
    schedule, cost = searched(two_days, limits)
    assert untouched - cost >= 0.85 * (untouched - whole) >= 0
    if "min_duration" in limits:
        assert searched(two_days, limits, workers=Workers(2))[0] == schedule


def test_with_no_time_the_start_stands(two_days):
    assert not any(searched(two_days, {"min_duration": 3}, Budget(deadline=0.0))[0])


@pytest.mark.slow
@pytest.mark.parametrize("limits", [{"switching_cost": 300.0}, {"single_topology": True}], ids=str)
def test_a_long_run_in_spans_meets_brute_force(limits, monkeypatch):
    monkeypatch.setattr(long_runs, "PART_HOURS", 2)
    monkeypatch.setattr(long_runs, "chunks_of", lambda *_: [slice(0, 1), slice(1, 3)])
    n, freedoms = moving_congestion(), Freedoms(LINES, ["a1"], limits=limits)
    oracle = Oracle(n, freedoms)
    declare(n, freedoms)
    assert_answer(n, gets.optimize(n, workers=1), oracle, oracle.optimum())
