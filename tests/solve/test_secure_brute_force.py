"""Every method against the enumeration of topologies and playbooks."""

import math
from dataclasses import replace

import numpy as np
import pytest
from grids import random_grid
from oracles.cases import branches_of, some
from oracles.checks import solve
from oracles.secure import BruteForce, Study
from oracles.secure_checks import declare, worst_loading

import pypsa_gets as gets


def random_study(seed, curative):
    rng = np.random.default_rng(seed)
    n = random_grid(seed, buses=5, extra=5, shifter=seed % 3 == 0)
    n.add("Generator", "ag2", bus="a2", p_nom=60.0, marginal_cost=30.0)
    n.lines.loc[some(rng, list(n.lines.index), seed % 3), "num_parallel"] = 2.0
    branches = branches_of(n)
    outages = [[branch] for branch in some(rng, branches, 5 if curative else 10)]
    outages += [[("Generator", "ag2")], some(rng, branches, 2)] * (seed % 2)
    study = Study(
        outages,
        some(rng, branches, 4),
        some(rng, list(n.buses.index), 1),
        max_actions=int(rng.integers(2)) if curative else 2,
        long_term=1.1,
        overload_cost=150.0 if seed % 4 == 2 else None,
        ssscs=dict.fromkeys(some(rng, branches, 2 * (seed % 5 == 1)), 0.005),
    )
    if curative:
        units = {"ag0": (6.0, 3.0), "ag1": (4.0, 0.0), "ag2": (9.0, 1.0)} if seed % 4 == 3 else {}
        study = replace(study, short_term=1.6, curative=1, redispatch=units)
    return n, study


def seeds(quick, every):
    return [pytest.param(seed, marks=[pytest.mark.slow] * (seed not in quick)) for seed in every]


def assert_methods_reach(n, study, methods):
    baseline = BruteForce(n, replace(study, curative=None, ssscs={})).cost({})
    optimum = BruteForce(n, study).optimum()
    declare(n, study)
    for method in methods:
        if optimum == math.inf:
            with pytest.raises(gets.InfeasibleError):
                solve(n, method)
            continue
        result = solve(n, method)
        assert result.objective == pytest.approx(optimum, rel=1e-5), method
        assert result.baseline == (pytest.approx(baseline) if baseline < math.inf else None)
        assert result.lower_bound <= optimum * (1 + 1e-6)
        assert result.status == "optimal" or method in ("search", "auto")
    return result


@pytest.mark.parametrize("seed", seeds([1, 2], range(8)))
def test_preventive(seed):
    assert_methods_reach(*random_study(seed, False), ["search", "milp", "hook"][: 2 + seed % 2])


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds([3], range(8)))
def test_curative(seed):
    n, study = random_study(seed, True)
    result = assert_methods_reach(n, study, ["hook", "milp", "auto"][seed % 3 > 0 :])
    for row in result.curative.drop_duplicates(["outage_component", "outage"]).head(2).itertuples():
        outage = (
            row.outage if row.outage_component == "Group" else (row.outage_component, row.outage)
        )
        before, after = (worst_loading(n, None, outage, cured) / 1.1 for cured in (False, True))
        assert (row.loading_before, row.loading_after) == pytest.approx((before, after), abs=1e-3)
        assert before > after - 1e-6 or study.overload_cost
        assert study.overload_cost or (before <= 1.6 / 1.1 + 1e-4 and after <= 1 + 1e-4)
