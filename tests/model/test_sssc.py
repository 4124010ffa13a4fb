"""SSSCs against brute force, PyPSA's `lpf`, and an LP in angle form."""

import numpy as np
import pytest
from grids import assert_valid, random_grid
from oracles.angles import AngleLP
from oracles.cases import branches_of, random_freedoms, some
from oracles.checks import METHODS, assert_answer, declare, solve
from oracles.intact import Oracle
from studies.setups import QUICK, unchanged

import pypsa_gets as gets


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 3, 4])
def test_with_every_other_technology(seed):
    rng = np.random.default_rng(seed)
    n = random_grid(seed, shifter=True)
    freedoms = random_freedoms(n, rng, 2, 1, 1, max_actions=1)
    fitted = [freedoms.switchable[0], branches_of(n)[-1], *some(rng, branches_of(n), 2)]
    freedoms.ssscs = dict.fromkeys(fitted, 0.004)
    oracle = Oracle(n, freedoms)
    optimum = oracle.optimum()
    declare(n, freedoms)
    for method in METHODS[1:]:
        result = solve(n, method)
        assert_answer(n, result, oracle, optimum)
    assert n.lines_t.gets_sssc_voltage.abs().to_numpy().max() == pytest.approx(0.004)
    assert_valid(n, result)


def test_on_every_branch_of_118_buses(pglib):
    n = gets.read_matpower(pglib("case118_ieee__api"))
    optimum = AngleLP(n).cost(radians=0.002)
    gets.add_sssc(n, max_voltage=0.002)
    result = gets.optimize(n)
    assert result.objective == pytest.approx(optimum, abs=0.01)
    assert (result.objective, result.status) == (pytest.approx(223_068.98, abs=0.01), "optimal")
    assert_valid(n, result)


@pytest.mark.slow
def test_the_best_place_is_the_best_of_all_tried_alone():
    n = random_grid(1, buses=3, extra=1)
    lp, devices = AngleLP(n), 0.0005 * np.eye(len(n.lines))
    alone = {line: lp.cost() - lp.cost(devices[k]) for k, line in enumerate(n.lines.index)}
    gets.add_sssc(n, max_voltage=0.0005)
    placed = gets.place(n, 1, **QUICK)
    assert placed.saving == pytest.approx(max(alone.values()))
    assert placed.saving > 1
    assert placed.ranking.set_index("name").estimate.to_dict() == pytest.approx(alone, abs=1e-4)


def test_refusals_and_removal():
    n = random_grid(1)
    with unchanged(n), pytest.raises(gets.InputError, match=r"max_voltage.* 5 .*'al0'"):
        gets.add_sssc(n, max_voltage=5)
    gets.add_sssc(n, "al2")
    with pytest.raises(gets.UnsupportedError, match=r"'al2'.*SSSC"):
        gets.ac.optimize(n)
    gets.add_sssc(n, max_voltage=0)
    assert gets.optimize(n).saving == pytest.approx(0)
