"""PyPSA's features together with VIDs, switching and splitting, against brute force."""

import numpy as np
import pypsa
import pytest
from grids import assert_valid
from oracles.checks import assert_answer, declare, solve
from oracles.features import FEATURES, study
from oracles.intact import Oracle

IS_OLD = pypsa.__version__.startswith("1.2.")
AVAILABLE = [name for name in FEATURES if not (IS_OLD and name == "optimised_shifter")]
BUNDLES = [
    "storage_unit weightings subset own_constraint line_types inactive shunt emission_limit",
    "cyclic_store multi_port_link ramps dc_grid losses varying_ratings energy_limit angle_limits",
    "commitment delayed_link optimised_shifter series_capacitor",
    "investment_periods extendable_generator extendable_lines fixed_shifter process",
]


def assert_brute_force_agrees(seed, features, methods):
    n, freedoms, arguments = study(seed, [name for name in features if name in AVAILABLE])
    oracle = Oracle(n, freedoms, **arguments)
    optimum = oracle.optimum()
    declare(n, freedoms)
    for method in methods:
        result = solve(n, method, **arguments)
        has_tangents = method == "hook" and "quadratic_costs" in features
        assert_answer(n, result, oracle, optimum, 1e-3 if has_tangents else 1e-5)
    if "hook" in methods:
        assert_valid(n, result, oracle.snapshots[-1:])


@pytest.mark.slow
@pytest.mark.parametrize("bundle", BUNDLES)
def test_features_together(bundle):
    assert_brute_force_agrees(1, bundle.split(), ["auto"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "features",
    [
        "storage_unit weightings own_constraint shunt",
        *BUNDLES,
    ],
)
def test_features_through_the_hook(features):
    assert_brute_force_agrees(1, features.split(), ["hook"])


@pytest.mark.slow
@pytest.mark.parametrize("feature", AVAILABLE)
def test_each_feature(feature):
    assert_brute_force_agrees(1, [feature], ["milp", "auto"])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_features(seed):
    # PyPSA refuses to linearise modular units, and 1.2 fails on inactive quadratic costs.
    choices = sorted(set(AVAILABLE) - {"linearised_commitment", "inactive"})
    features = np.random.default_rng(seed).choice(choices, 5, replace=False)
    assert_brute_force_agrees(seed, features, ["auto"])
