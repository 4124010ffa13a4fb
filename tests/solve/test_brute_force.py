"""Every method against the enumeration of all topologies and VID signs."""

import math

import numpy as np
import pytest
from grids import assert_valid, random_grid
from oracles.cases import branches_of, random_freedoms, random_rules, some
from oracles.checks import METHODS, assert_answer, declare, solve
from oracles.intact import Freedoms, Oracle

import pypsa_gets as gets


def parallel_lines():
    n = random_grid(1, buses=3)
    return n, Freedoms(switchable=branches_of(n))


def splits_at_both_ends():
    return random_grid(1), Freedoms(splittable=["a0", "a1"])


def islands_with_shifters():
    n = random_grid(3, islands=2, shifter=True, extra=2)
    return n, Freedoms(branches_of(n), ["a1", "b1"], limits={"max_actions": 2})


def vids_on_lines_that_open():
    n = random_grid(6, quadratic=True)
    lines = branches_of(n)[:5]
    return n, Freedoms(lines, vids=dict.fromkeys(lines, (0.9, 1.1)))


def unlimited_branch_with_vid():
    n = random_grid(11)
    n.lines.loc["al0", "s_nom"] = np.inf
    return n, Freedoms([("Line", "al0")], ["a0"], {("Line", "al0"): (0.8, 3.0)})


CASES = [
    parallel_lines,
    splits_at_both_ends,
    islands_with_shifters,
    vids_on_lines_that_open,
    unlimited_branch_with_vid,
]


@pytest.mark.parametrize("case", CASES)
def test_methods_reach_the_optimum(case):
    n, freedoms = case()
    oracle = Oracle(n, freedoms)
    optimum = oracle.optimum()
    assert optimum < oracle.baseline() - 1
    declare(n, freedoms)
    for method in ("search", "milp"):
        result = solve(n, method)
        assert_answer(n, result, oracle, optimum)
    assert result.status == "optimal"
    assert_valid(n, result)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_random_grids_and_rules(seed):
    rng = np.random.default_rng(seed)
    snapshots = 1 + 2 * (seed % 2)
    shifter, quadratic, shedding = rng.random(3) < (0.5, 0.2, 0.7)
    n = random_grid(seed, 4, 2, snapshots, shifter, quadratic=quadratic, shedding=shedding)
    sites = (3, 2, 2) if snapshots == 1 else (2, 1, 1)
    freedoms = random_freedoms(n, rng, *sites, **{"max_actions": 1} | random_rules(rng))
    oracle = Oracle(n, freedoms)
    if rng.random() < 0.4:
        freedoms.start = some(rng, list(oracle.topologies(0)), 1)[0]
    optimum = oracle.optimum()
    declare(n, freedoms)
    for method in METHODS:
        if optimum == math.inf:
            with pytest.raises(gets.InfeasibleError):
                solve(n, method)
        else:
            within = {"search": 1.0, "hook": 1e-3 if quadratic else 1e-5}.get(method, 1e-5)
            assert_answer(n, solve(n, method), oracle, optimum, within)
