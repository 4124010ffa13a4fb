"""Restricted substations, against brute force."""

import itertools

import networkx as nx
import numpy as np
import pytest
from grids import assert_valid, random_grid, through_hook

import pypsa_gets as gets
from pypsa_gets._grid.tables.ports import port_table
from pypsa_gets._grid.topology import patterns
from pypsa_gets._grid.topology.bays import Feeder
from pypsa_gets._grid.topology.switchgear import Design, Switch, Yard


@pytest.mark.parametrize("seed", range(25))
def test_patterns_are_the_splits_that_random_switches_can_make(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(3, 9))
    ends = [(k, int(rng.integers(k))) for k in range(1, size)]
    ends += [tuple(rng.choice(size, 2, replace=False).tolist()) for _ in range(rng.integers(5))]
    nodes = rng.integers(size, size=rng.integers(2, 8)).tolist()
    expected = set()
    for closed in itertools.product([False, True], repeat=len(ends)):
        joined = nx.utils.UnionFind(range(size))
        for pair in itertools.compress(ends, closed):
            joined.union(*pair)
        if len({joined[node] for node in nodes}) == 2:
            expected.add(tuple(int(joined[node] != joined[nodes[0]]) for node in nodes))
    switches = tuple(Switch(k, "", True, True, pair) for k, pair in enumerate(ends))
    feeders = tuple(Feeder(node, has_breaker=True) for node in nodes)
    design = Design(switches, feeders, frozenset(rng.choice(size, seed % size, False).tolist()))
    found = patterns.expanded(Yard(switches, dict(enumerate(nodes)), design).splits(), np.inf, 0)
    assert {tuple(row) for row in found.tolist() if any(row)} == expected


def costs_by_split(n, bus):
    """Each split as a bus of its own, solved with no technology."""
    ports = port_table(n).query("bus == @bus")
    leaders, costs = ports.query("leader == index"), {}
    for flags in itertools.product([False, True], repeat=len(leaders) - 1):
        side = leaders[[False, *flags]]
        if len(side) and "Line" not in set(side.component):
            continue
        copy = n.copy()
        copy.add("Bus", "second", v_nom=100.0)
        for row in ports[ports.leader.isin(side.index)].itertuples():
            copy.components[row.component].static.loc[row.name, row.port] = "second"
        members = frozenset(zip(side.component, side.name, strict=True))
        costs[members] = gets.optimize(copy, workers=1).objective
    return costs, list(zip(leaders.component, leaders.name, strict=True))


@pytest.fixture(scope="module")
def station():
    n = random_grid(3)
    return n, *costs_by_split(n, "a0")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["search", "milp", "hook"])
def test_fixed_and_listed_splits_hold(station, method):
    n, costs, elements = station
    best = min(costs, key=costs.get)
    one, other = min(best), elements[0]
    together = {side: cost for side, cost in costs.items() if one not in side}
    listed = sorted(together, key=together.get)[1:]
    cases = [
        ({"fixed": [one, other]}, min(together.values())),
        ({"fixed": {"a0": {one: 2, other: 1}}}, costs[best]),
        (
            {"splits": {"a0": [sorted(side) for side in listed]}},
            min(costs[side] for side in [frozenset(), *listed]),
        ),
    ]
    assert cases[0][1] > costs[best] + 1
    for restriction, expected in cases:
        copy = n.copy()
        gets.add_busbar_splitting(copy, "a0", **restriction)
        if method == "hook":
            result = through_hook(copy)
        else:
            result = gets.optimize(copy, topology_method=method, workers=1)
        assert result.objective == pytest.approx(expected, rel=1e-4)
        assert_valid(copy, result)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["search", "milp"])
def test_curative_splits_are_restricted_too(method):
    n = random_grid(3)
    gets.add_contingencies(n)
    gets.set_emergency_ratings(n, 1.0, 3.0)
    gets.set_switching_limits(n, max_actions=0)
    gets.allow_curative(n)
    gets.add_busbar_splitting(n, "a0")
    free = gets.optimize(n, topology_method=method, workers=1)
    split = free.curative.busbar_2[0]
    assert free.curative.busbar_2.nunique() > 1
    gets.add_busbar_splitting(n, splits={"a0": split})
    result = gets.optimize(n, topology_method=method, workers=1)
    assert set(result.curative.busbar_2) <= {split}
    assert result.objective >= free.objective - 1e-6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"as_built": True}, "from_pandapower"),
        ({"fixed": ["al0"]}, "pairs such as"),
        ({"fixed": {("Line", "al0"): 3}}, "1 or 2"),
        ({"buses": "a2", "fixed": [("Generator", "ag0")]}, "at no bus that this call splits"),
        ({"splits": {"a0": [[("Line", "al1")]]}}, "no Line named 'al1' is connected to bus 'a0'"),
        ({"splits": [("Line", "al0")]}, "dict by bus"),
    ],
)
def test_bad_restrictions_change_nothing(arguments, message):
    n = random_grid(0)
    with pytest.raises(gets.InputError, match=message):
        gets.add_busbar_splitting(n, **arguments)
    assert "gets_splittable" not in n.buses
