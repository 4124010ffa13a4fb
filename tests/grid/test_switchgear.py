"""Splits and switching sequences, against every state of small substations' switches."""

import itertools
import pickle

import numpy as np
import pytest
from oracles.switch_states import STATIONS, Station

from pypsa_gets._grid.topology.bays import Care, Feeder
from pypsa_gets._grid.topology.links import likely_busbars
from pypsa_gets._grid.topology.patterns import expanded, mask_of
from pypsa_gets._grid.topology.switchgear import Design, Switch, Yard


def yard_of(station, care=Care.ZONES):
    number = station.nodes.index
    cells = zip(station.names, station.kinds, station.start, station.ends, strict=True)
    switches = tuple(
        Switch(k, name, kind != "D", closed, tuple(map(number, ends)), kind == "L")
        for k, (name, kind, closed, ends) in enumerate(cells)
    )
    nodes = {line: number(line) for line in station.lines}
    busbars = frozenset(map(number, station.busbars))
    feeders = tuple(map(Feeder, nodes.values()))
    return Yard(switches, nodes, Design(switches, feeders, busbars, care))


def offered(station, yard):
    sides = [itertools.compress(station.lines, row) for row in expanded(yard.splits(), np.inf, 0)]
    return [frozenset(side) for side in sides]


def parted(station, *sides):
    rest = frozenset(station.lines).difference(*sides)
    return frozenset(filter(None, [*sides, rest]))


def states_along(station, step):
    closed = list(station.start)
    for switch in step:
        before = tuple(closed)
        assert closed[switch.number] != switch.closed
        closed[switch.number] = switch.closed
        yield before, switch, tuple(closed)


def after(station, step):
    return [station.start, *(state for _, _, state in states_along(station, step))][-1]


def under_load(station, step):
    return [
        switch.name
        for before, switch, state in states_along(station, step)
        if not switch.breaks_load and station.parts(before) != station.parts(state)
    ]


@pytest.mark.parametrize("name", STATIONS)
def test_the_acceptable_splits_are_offered_and_no_others(name):
    station = Station(STATIONS[name])
    yard, fewest = yard_of(station), station.fewest_operations()
    sides = offered(station, yard)
    assert {parted(station, side) for side in sides} == {p for p in fewest if len(p) == 2}
    for side in [frozenset(), *sides]:
        step = yard.step_to(side, frozenset())
        assert station.parts(after(station, step)) == parted(station, side)
        assert station.is_acceptable(after(station, step))
        if set(station.kinds) == {"B"}:
            assert len(step) == fewest[parted(station, side)]
    for split in range(2, 1 << len(station.lines), 2):
        side = frozenset(line for k, line in enumerate(station.lines) if split >> k & 1)
        assert yard.splits().has(split) == yard.can_set(side) == (side in sides)


@pytest.mark.parametrize("care", [Care.NEIGHBOURS, Care.OUTAGES])
@pytest.mark.parametrize("name", STATIONS)
def test_under_outages_a_fault_leaves_what_the_study_takes_it_to_leave(name, care):
    station = Station(STATIONS[name])
    yard = yard_of(station, care)
    plans = [(side, frozenset()) for side in offered(station, yard)]
    plans += [(yard.apart(), frozenset(k)) for k in station.lines]
    steps = [yard.step_to(*plan) for plan in plans]
    assert None not in steps[: -len(station.lines)]
    assert any(steps) or "ring" in name
    for state in (after(station, step) for step in steps if step):
        assert station.is_acceptable(state)
        for line in station.lines:
            lost = station.tripped(station.start, line)
            modelled = {part - lost for part in station.parts(state) if len(part - lost) > 1}
            real = station.remains(state, line)
            if care == Care.OUTAGES:
                assert real == modelled
            else:
                assert all(any(part <= own for own in real) for part in modelled)


def test_under_outages_a_diameter_parts_at_its_middle_breaker_or_leaves_the_busbars():
    station = Station(STATIONS["breaker and a half"])
    sides = offered(station, yard_of(station, Care.NEIGHBOURS))
    assert {frozenset("135"), frozenset("23")} <= set(sides)
    assert frozenset("13") not in sides  # line 5 would hang on the breakers of line 4


def test_under_outages_two_diameters_close_to_join_the_busbars():
    station = Station("A-0:B 0-1:b 1-B:B A-2:B 2-3:b 3-B:B A-4:B 4-5:b 5-B:B")
    whole = frozenset(), frozenset()
    assert len(yard_of(station).step_to(*whole)) == 1
    state = after(station, yard_of(station, Care.NEIGHBOURS).step_to(*whole))
    for line in station.lines:
        assert station.remains(state, line) == {frozenset(station.lines) - {line}}


def random_station(seed):
    """Any graph at all, with its lines in one piece."""
    rng = np.random.default_rng(seed)
    nodes = rng.permutation([*"ABC"[: rng.integers(1, 4)], *"0123", *"xy"[: rng.integers(3)]])
    words = [
        f"{a}-{rng.choice(nodes[:k])}:{rng.choice([*'BBDL'])}" for k, a in enumerate(nodes) if k
    ]
    for _ in range(3):
        words.append("{}-{}:{}".format(*rng.choice(nodes, 2, False), rng.choice([*"Bbbdd"])))
    return Station(" ".join(words))


@pytest.mark.parametrize("seed", range(60))
def test_no_plan_enlarges_a_zone_in_random_stations(seed):
    station = random_station(seed)
    yard = yard_of(station, Care(seed % 3))
    sides = offered(station, yard)
    for count in (1, 2, 3):
        for side in map(frozenset, itertools.combinations("123", count)):
            if side in sides or yard.design.care == Care.ZONES:
                assert yard.can_set(side) == (side in sides)
    for side, line in itertools.product([frozenset(), *sides], [None, *station.lines]):
        alone = frozenset([line] if line else [])
        step = yard.step_to(side, alone)
        assert (step is not None) == yard.can_set(side, alone)
        if step is not None:
            state = after(station, step)
            assert station.parts(state) == parted(station, side - alone, alone)
            for node in (*station.lines, *station.busbars):
                assert station.zone(state, node) <= station.zone(station.start, node)


@pytest.mark.parametrize(
    "name", ["double busbar", "running split", "ring", "one coupler, three bars", "transfer bus"]
)
def test_no_disconnector_moves_under_load_and_no_line_is_dropped(name):
    station = Station(STATIONS[name])
    yard = yard_of(station)
    for side in offered(station, yard):
        step = yard.step_to(side, frozenset())
        assert under_load(station, step) == []
        for _, _, state in states_along(station, step):
            assert len(station.parts(state)) <= 2


def test_a_line_of_a_ring_is_disconnected_behind_its_breakers_which_close_again():
    step = yard_of(Station(STATIONS["ring"])).step_to(frozenset(), frozenset("1"))
    assert [(switch.name, switch.closed) for switch in step] == [
        *[("v-w", False), ("w-x", False)],
        ("w-1", False),
        *[("v-w", True), ("w-x", True)],
    ]


def test_a_sectionaliser_opens_behind_a_coupler_that_is_closed_for_it():
    station = Station("A-B:D A-B:b A-0:B A-1:B B-2:B B-3:B")
    step = yard_of(station).step_to(frozenset("23"), frozenset())
    assert [(switch.number, switch.closed) for switch in step] == [
        (1, True),
        (0, False),
        (1, False),
    ]


@pytest.mark.parametrize("name", [name for name in STATIONS if "ring" not in name])
def test_busbars_are_told_from_bays_where_the_source_names_none(name):
    station = Station(STATIONS[name])
    yard = yard_of(station)
    nodes = set(yard.node_of.values())
    busbars = frozenset(likely_busbars(yard.switches, nodes))
    unnamed = Yard(yard.switches, yard.node_of, yard.design._replace(busbars=busbars))
    assert offered(station, unnamed) == offered(station, yard)
    for side in offered(station, unnamed):
        assert station.is_acceptable(after(station, unnamed.step_to(side, frozenset())))


def test_a_double_busbar_of_one_bay_is_known_by_its_coupler():
    station = Station("A-B:B A-0:L B-0:l")
    found = likely_busbars(yard_of(station).switches, {0, 1})
    assert {station.nodes[node] for node in found} == {"A", "B"}


def triple_busbar(bays):
    words = ["A-D:B B-E:B C-F:D A-c:D B-c:d c-d:B d-B:D d-C:d C-E:B"]
    for k in range(bays):
        bars = "ABC" if k % 2 else "DEF"
        words += [f"{bar}-x{k}:{'dD'[j == k % 3]}" for j, bar in enumerate(bars)] + [
            f"x{k}-{k:02}:B"
        ]
    return words


def diameters(count):
    return [f"A-{2 * k:02}:B {2 * k:02}-{2 * k + 1:02}:B {2 * k + 1:02}-B:B" for k in range(count)]


def no_couplers(bays):
    words = ["A-D:B B-E:B C-F:B"]
    return words + [f"{bar}-{k:02}:B" for k in range(bays) for bar in ("ABC", "DEF")[k % 2]]


def sections(count):
    return [f"S{k}-S{k + 1}:B S{k}-{2 * k:02}:B S{k}-{2 * k + 1:02}:B" for k in range(count)]


@pytest.mark.parametrize("words", [triple_busbar(70), diameters(25), sections(30), no_couplers(16)])
def test_huge_stations_are_sampled_and_each_sample_can_be_made(words):
    station = Station(" ".join(words))
    yard = yard_of(station)
    splits = pickle.loads(pickle.dumps(yard.splits()))
    rows = expanded(splits, 50, seed=1)
    assert len(splits.patterns) < 100
    assert 40 <= len(rows) <= 50
    assert np.array_equal(rows, expanded(splits, 50, seed=1))
    assert not np.array_equal(rows, expanded(splits, 50, seed=2))
    assert all(splits.has(mask_of(np.flatnonzero(row))) for row in rows)
    for row in rows[::25]:
        side = frozenset(itertools.compress(station.lines, row))
        state = after(station, yard.step_to(side, frozenset()))
        assert station.parts(state) == parted(station, side)
        assert not station.bridges(state)
