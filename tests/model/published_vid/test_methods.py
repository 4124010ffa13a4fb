"""The published methods against the papers' equations in bus angles, and against each other."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from grids import assert_valid, random_grid
from scipy.optimize import linprog

import pypsa_gets as gets

METHODS = ["mccormick", "iterative_mccormick", "sos2", "bilinear"]
SEEDS = [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 6))]
RANGE = 0.3


def awkward_grid(seed):
    """With a phase shifter and a series capacitor."""
    n = random_grid(seed, extra=2, snapshots=2, shifter=True)
    n.lines.loc["al1", "x"] *= -0.2
    gets.add_vid(n, susceptance_range=RANGE)
    return n


def angle_lp(n, snapshot, device_rows, susceptance=None):
    """The least cost over angles, outputs, and each branch's Δb and w, with flow b·Δθ + w.

    `device_rows(k, b, rating, angle, change, w)` gives the rows (terms, limit), terms ≤ limit.
    """
    n.calculate_dependent_values()
    branches = [*n.lines.itertuples(), *n.transformers.itertuples()]
    buses, units = list(n.buses.index), len(n.generators)
    unit = np.eye(len(buses) + units + 2 * len(branches) + 1)  # the last column is a constant 1
    theta, power, change, w, (one,) = np.split(
        unit, np.cumsum([len(buses), units, len(branches), len(branches)])
    )
    balance = dict.fromkeys(buses, 0 * one)
    for bus, output in zip(n.generators.bus, power, strict=True):
        balance[bus] = balance[bus] + output
    for load, bus in n.loads.bus.items():
        balance[bus] = balance[bus] - n.loads_t.p_set.at[snapshot, load] * one
    rows = []
    for k, branch in enumerate(branches):
        angle = theta[buses.index(branch.bus0)] - theta[buses.index(branch.bus1)]
        angle = angle - np.radians(getattr(branch, "phase_shift", 0.0)) * one
        b = (1 if susceptance is None else susceptance[k]) / branch.x_pu_eff
        flow = b * angle + w[k]
        balance[branch.bus0], balance[branch.bus1] = (
            balance[branch.bus0] - flow,
            balance[branch.bus1] + flow,
        )
        rows += [(flow, branch.s_nom), (-flow, branch.s_nom)]
        rows += device_rows(k, b, branch.s_nom, angle, change[k], w[k])
    most = n.get_switchable_as_dense("Generator", "p_max_pu").loc[snapshot] * n.generators.p_nom
    free = (None, None)
    found = linprog(
        n.generators.marginal_cost.to_numpy() @ power,
        *map(np.array, zip(*rows, strict=True)),
        np.array(list(balance.values())),
        np.zeros(len(buses)),
        [free] * len(buses) + [(0, p) for p in most] + [free] * 2 * len(branches) + [(1, 1)],
    )
    return found.fun if found.success else np.inf


def no_device(k, b, rating, angle, change, w):
    return [(w, 0), (-w, 0)]


def envelope(k, b, rating, angle, change, w):
    """Equation (6), on the bounds of Δb."""
    db, dt = RANGE * abs(b), rating / ((1 - RANGE) * abs(b))
    return [
        (-sb * st * (w - sb * db * angle - st * dt * change), db * dt)
        for sb, st in product((-1, 1), repeat=2)
    ]


@cache
def optimum(seed):
    """Over every pattern of the flows' signs, under which |w| ≤ r·|b·Δθ| is linear."""
    n = awkward_grid(seed)

    def cost(snapshot, signs):
        def rows(k, b, rating, angle, change, w):
            return [(side * w - RANGE * signs[k] * b * angle, 0) for side in (-1, 1)]

        return angle_lp(n, snapshot, rows)

    n.calculate_dependent_values()
    n.calculate_dependent_values = lambda: None
    patterns = list(product((-1, 1), repeat=len(n.lines) + 1))
    return sum(min(cost(snapshot, signs) for signs in patterns) for snapshot in n.snapshots)


def solved(seed, method, **options):
    """The result, whose cost must be that of the settings written into the network."""
    n = awkward_grid(seed)
    result = gets.optimize(n, vid_method=method, vid_options=options, mip_gap=1e-7)
    cost = 0.0
    for snapshot in n.snapshots:
        settings = [
            c.dynamic["gets_susceptance"].loc[snapshot].get(name, 1.0)
            if "gets_susceptance" in c.dynamic
            else 1.0
            for c in (n.components["Line"], n.components["Transformer"])
            for name in c.static.index
        ]
        assert np.abs(np.array(settings) - 1).max() <= RANGE + 1e-9
        cost += angle_lp(n, snapshot, no_device, settings)
    assert result.objective == pytest.approx(cost, rel=1e-6)
    assert result.lower_bound - 1e-3 <= optimum(seed) <= result.objective + 1e-3
    assert result.objective <= result.baseline + 1e-6
    return result


@pytest.mark.parametrize("seed", SEEDS)
def test_mccormick_is_the_papers_envelope(seed):
    n, result = awkward_grid(seed), solved(seed, "mccormick")
    expected = sum(angle_lp(n, snapshot, envelope) for snapshot in n.snapshots)
    assert result.model_objective == pytest.approx(expected, rel=1e-7)
    assert result.lower_bound == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("method", ["exact", "bilinear", "sos2"])
def test_exact_models_reach_the_optimum(seed, method):
    result = solved(seed, method)
    assert result.objective == pytest.approx(optimum(seed), rel=1e-5)
    assert result.model_objective == pytest.approx(optimum(seed), rel=1e-5)


@pytest.mark.slow
def test_sos2_rises_to_the_optimum_on_finer_grids():
    """Even counts, since a grid line at Δθ = 0 makes it exact at once."""
    claims = [
        solved(1, "sos2", susceptance_points=across, angle_points=along).model_objective
        for across, along in ((2, 2), (3, 4), (3, 16))
    ]
    errors = optimum(1) - np.array(claims)
    assert errors[0] > 0.01 * optimum(1)
    assert errors[0] > errors[1] >= errors[2] - 1e-3 >= -2e-3
    assert errors[2] < errors[0] / 10


@pytest.mark.parametrize("seed", SEEDS)
def test_iterative_claim_nears_its_true_cost_as_the_step_shrinks(seed):
    errors = []
    for step, count in ((0.2, 2), (0.01, 30)):
        steps = solved(seed, "iterative_mccormick", step=step).details["vid_steps"]
        assert list(steps.step) == [*range(1, count + 1)] * 2
        last = steps[steps.step == count]
        errors.append((last.objective - last.model_objective).sum())
    assert -1e-6 <= errors[1] <= errors[0] / 4 + 0.01 * optimum(seed)


@pytest.mark.slow
def test_without_a_range_every_method_is_the_plain_opf():
    n = awkward_grid(1)
    gets.add_vid(n, susceptance_range=0)
    plain = sum(angle_lp(n, snapshot, no_device) for snapshot in n.snapshots)
    for method in METHODS:
        result = gets.optimize(n, vid_method=method)
        assert (result.objective, result.model_objective) == pytest.approx((plain, plain))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sos2", "bilinear"])
def test_gurobi(method):
    pytest.importorskip("gurobipy")
    n = awkward_grid(1)
    result = gets.optimize(n, vid_method=method, solver_name="gurobi", mip_gap=1e-7)
    assert result.model_objective == pytest.approx(optimum(1), rel=1e-5)
    assert result.objective == pytest.approx(optimum(1), rel=1e-5)
    assert_valid(n, result, n.snapshots[:1])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sos2", "iterative_mccormick"])
def test_claims_on_118_buses(shared, method):
    n = gets.read_matpower(shared / "cases" / "case118_tight50.m")
    gets.add_load_shedding(n)
    gets.add_vid(n)
    assert gets.optimize(n, vid_method=method).model_objective == pytest.approx(3_102_346.9, 5e-3)
