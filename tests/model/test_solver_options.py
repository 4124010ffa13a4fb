"""Options reach the solver, as PyPSA-Eur and `n.optimize` give them."""

import highspy
import linopy
import pypsa
import pytest

import pypsa_gets as gets
from pypsa_gets._network.calls import call
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.solvers.backends import Limits, backend

INTERIOR = {
    "solver": "ipm",
    "run_crossover": "off",
    "small_matrix_value": 1e-6,
    "large_matrix_value": 1e9,
    "primal_feasibility_tolerance": 1e-5,
    "dual_feasibility_tolerance": 1e-5,
    "ipm_optimality_tolerance": 1e-4,
    "parallel": "on",
    "random_seed": 123,
}


def triangle(quadratic=0.0):
    """Line "ab" lets 90 of the 150 MW come from the cheap unit. With it open, all do."""
    n = pypsa.Network()
    n.add("Bus", ["a", "b", "c"], v_nom=220.0)
    ends = {"bus0": ["a", "a", "c"], "bus1": ["b", "c", "b"]}
    n.add("Line", ["ab", "ac", "cb"], **ends, x=10.0, s_nom=[60.0, 200.0, 200.0])
    costs = {"marginal_cost": [10.0, 50.0], "marginal_cost_quadratic": quadratic}
    n.add("Generator", ["cheap", "dear"], bus=["a", "b"], p_nom=300.0, **costs)
    n.add("Load", "town", bus="b", p_set=150.0)
    gets.add_line_switching(n)
    return n


@pytest.mark.parametrize(("quadratic", "method"), [(0.0, "milp"), (0.01, "auto")])
def test_an_interior_point_method_without_crossover(quadratic, method):
    result = gets.optimize(triangle(quadratic), topology_method=method, workers=1, **INTERIOR)
    optimum = 1500 + quadratic * 150**2
    assert result.baseline == pytest.approx(3900 + quadratic * (90**2 + 60**2), rel=1e-4)
    assert result.objective == pytest.approx(optimum, rel=1e-4)
    assert result.lower_bound <= optimum * (1 + 1e-9)


def test_hipo_runs_or_says_how_to_get_it():
    if highspy.Highs().setOptionValue("solver", "hipo") == highspy.HighsStatus.kError:
        with pytest.raises(gets.SolverError, match=r"highspy\[extras\]"):
            gets.optimize(triangle(), solver="hipo")
    else:
        assert gets.optimize(triangle(0.01), solver="hipo").objective == pytest.approx(1725)


def through_hook(n, **options):
    n.optimize(extra_functionality=gets.hook(**options), include_objective_constant=False)


@pytest.mark.parametrize(
    "solve", [gets.optimize, gets.optimize_with_rolling_horizon, gets.compare, through_hook]
)
def test_the_seed_and_keywords_reach_the_solve(solve, monkeypatch):
    def stop(options, *_):
        assert (options.seed, options.solver.options) == (7, {"presolve": "off"})
        raise StopAsyncIteration

    monkeypatch.setattr(call, "Run", stop)
    given = {"presolve": "off"}
    with pytest.raises(StopAsyncIteration):
        solve(triangle(), seed=7, **{"solver_options": given} if solve is through_hook else given)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"seed": -1}, "`seed` must be a whole number of at least 0"),
        ({"seed": True}, "`seed` must be a whole number"),
        ({"mip_gab": 0.1}, "no argument 'mip_gab'.* nearest is `mip_gap`"),
        ({"threads": 1, "solver_options": {"threads": 2}}, "'threads' is given by itself and"),
        ({"solver_options": "fast"}, "must be a dict"),
        ({"presolve": ["off"]}, "no option 'presolve' that takes"),
        ({"linearized_unit_commitment": "false"}, "must be true or false"),
    ],
)
def test_bad_options(arguments, message):
    with pytest.raises(gets.GetsError, match=message):
        gets.optimize(pypsa.Network(), **arguments)


@pytest.mark.parametrize(
    "name", sorted({s.value for s in linopy.solvers.SolverName} - {"pips", "cupdlpx"})
)
def test_every_solver_is_told_the_time_limit_and_the_gap(name):
    options = backend(name, {})._options(
        Limits(0.03, Budget.lasting(600, Budget().stop)), is_mixed=True
    )
    assert 0.03 in options.values()
    assert any(590 < value <= 600 for value in options.values())


def test_the_users_gap_stands_in_any_capitalisation():
    options = backend("xpress", {"MIPRELSTOP": 0.5})._options(Limits(0.03), is_mixed=True)
    assert (options["MIPRELSTOP"], 0.03 in options.values()) == (0.5, False)
