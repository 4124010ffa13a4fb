"""Costs on PGLib cases, against its published figures and an LP in angle form."""

import pytest
from grids import assert_valid
from oracles.angles import AngleLP

import pypsa_gets as gets

slow = pytest.mark.slow

# The DC column of PGLib-OPF's BASELINE.md, whose susceptances differ a little from MATPOWER's.
PUBLISHED = {"case24_ieee_rts": 6.1001e4, "case1354_pegase": 1.2182e6}


@pytest.mark.parametrize(
    ("case", "cost"),
    [
        ("case5_pjm", 17_479.90),
        ("case24_ieee_rts", 61_001.24),
        pytest.param("case118_ieee", 93_132.68, marks=slow),
        pytest.param("case1354_pegase", 1_218_096.86, marks=slow),
    ],
)
def test_nothing_declared(pglib, case, cost):
    n = gets.read_matpower(pglib(case))
    if n.generators.marginal_cost_quadratic.any() or n.transformers.phase_shift.any():
        assert cost == pytest.approx(PUBLISHED[case], rel=1e-4)
    else:
        assert cost == pytest.approx(AngleLP(n).cost(), abs=0.01)
    result = gets.optimize(n)
    assert result.objective == pytest.approx(cost, abs=0.01)
    assert (result.status, result.baseline) == ("optimal", result.objective)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "technology", "baseline", "cost"),
    [
        ("case5_pjm", gets.add_line_switching, 17_479.90, 14_991.25),
        ("case118_ieee__api", gets.add_line_switching, 234_168.63, 213_480.97),
        ("case118_ieee__api", gets.add_busbar_splitting, 234_168.63, 204_452.31),
    ],
)
def test_best_single_action(pglib, case, technology, baseline, cost):
    n = gets.read_matpower(pglib(case))
    lp = AngleLP(n)
    technology(n)
    gets.set_switching_limits(n, max_actions=1)
    result = gets.optimize(n)
    assert (result.baseline, result.objective) == pytest.approx((baseline, cost), abs=0.01)
    assert len(result.actions) == 1
    assert baseline == pytest.approx(lp.cost(), abs=0.01)
    if technology is gets.add_line_switching:
        best = min(lp.cost(opened=branch) for branch in range(len(lp.ratings)))
        assert cost == pytest.approx(best, abs=0.01)
    else:  # there are too many splits to try, so this is the cost of the one chosen
        split = gets.reconfigured_network(n)
        assert cost == pytest.approx(AngleLP(split).cost(), abs=0.01)


@slow
def test_free_topology_comes_within_a_percent_of_the_bound(pglib):
    n = gets.read_matpower(pglib("case118_ieee__api"))
    bound = AngleLP(n).transport_cost()
    gets.add_line_switching(n)
    gets.add_busbar_splitting(n)
    result = gets.optimize(n)
    assert bound - 0.01 <= result.lower_bound <= result.objective <= 1.01 * bound
    assert 173_352.81 <= result.lower_bound <= result.objective <= 175_086
    assert_valid(n, result)


@slow
@pytest.mark.parametrize(("reach", "cost"), [(0.1, 3_102_346.9), (0.5, 3_072_231.5)])
def test_vids_on_a_tight_grid(shared, reach, cost):
    n = gets.read_matpower(shared / "cases" / "case118_tight50.m")
    gets.add_load_shedding(n)
    untouched = AngleLP(n).cost()
    gets.add_vid(n, susceptance_range=reach)
    result = gets.optimize(n)
    at_settings = AngleLP(gets.reconfigured_network(n)).cost()
    assert (result.baseline, result.objective) == pytest.approx((untouched, at_settings))
    assert result.baseline == pytest.approx(3_133_241.2, abs=0.1)
    assert result.objective == pytest.approx(cost, rel=1e-4)
    assert_valid(n, result)


@slow
def test_the_default_effort_goes_on_while_a_wide_gap_narrows(shared):
    n = gets.read_matpower(shared / "cases" / "case118Blumsack.m")
    gets.add_line_switching(n)
    result = gets.optimize(n)
    assert result.objective < 1590  # the best known is 1,555
    assert result.objective == pytest.approx(AngleLP(gets.reconfigured_network(n)).cost())
