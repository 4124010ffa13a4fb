"""Every output table is plain PyPSA's, but for the differences that the manual lists."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import pytest
from grids import random_grid, through_hook
from oracles.features import FEATURES

import pypsa_gets as gets

MANUAL = Path(__file__).parents[2] / "docs" / "pypsa-features.md"
LISTED = re.findall(
    r"^\| `(\w+)` \|",
    MANUAL.read_text(encoding="utf-8").split("## Where the answer differs")[1].split("\n## ")[0],
    re.M,
)
HAS_ANGLES = pypsa.__version__ >= "1.4"
# The outputs that a listed difference touches on any network.
OUTPUTS = {
    "angles": {"v_ang"},
    "sub_networks": {"sub_network", "control", "generator"},
}
# Features whose optimum is unique, so that tables can be compared.
DRAWN = [
    *("storage_unit", "multi_port_link", "process", "extendable_generator", "extendable_lines"),
    *("weightings", "emission_limit", "own_constraint", "line_types", "dc_grid"),
    *("varying_ratings", "series_capacitor", "quadratic_costs"),
    *("fixed_shifter", "angle_limits") * HAS_ANGLES,
]


def solve_plain(n, **arguments):
    plain = n.copy()
    plain.snapshots.name = "snapshot"  # PyPSA 1.2 loses it in copying periods
    plain.optimize(log_to_console=False, include_objective_constant=True, **arguments)
    return plain


def differing(n, plain):
    """The component and name of each column or series in which two solved networks differ."""
    found = set()
    for c in filter(lambda c: c.name != "SubNetwork", plain.components):
        own = n.components[c.name]
        for name in c.static:
            ours, theirs = own.static[name], c.static[name]
            if theirs.dtype.kind == "f":
                is_same = np.allclose(ours, theirs, atol=2e-3, equal_nan=True)
            else:
                is_same = ours.astype(str).equals(theirs.astype(str))
            found |= set() if is_same else {(c.name, name)}
        for name in {*c.dynamic, *own.dynamic}:
            tables = (each.dynamic.get(name, pd.DataFrame()) for each in (own, c))
            ours, theirs = (table.fillna(0.0) for table in next(tables).align(next(tables)))
            if not np.allclose(ours.to_numpy(float), theirs.to_numpy(float), atol=2e-3):
                found.add((c.name, name))
    return found


def assert_same(n, plain):
    allowed = set().union(*(OUTPUTS.get(name, ()) for name in LISTED))
    assert n.objective == pytest.approx(plain.objective, rel=1e-6)
    assert {each for each in differing(n, plain) if each[1] not in allowed} == set()


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 8))]
)
def test_random_networks_and_options(seed):
    rng = np.random.default_rng(seed)
    n, arguments = random_grid(seed, snapshots=2, shedding=False), {}
    drawn = rng.choice(DRAWN, 4, replace=False)
    for name in filter(drawn.__contains__, FEATURES):
        arguments |= FEATURES[name](n, rng) or {}
    n.links["marginal_cost"] += 0.01  # or power may circle over a lossless link for nothing
    grid = n.buses.index[:4]
    costs = rng.uniform(0.4, 0.6, 4)
    n.add("Generator", grid + " load", bus=grid, sign=1e-3, p_nom=1e6, marginal_cost=costs)
    arguments["assign_all_duals"] = seed % 4 < 3
    plain = solve_plain(n, **arguments)
    if seed % 2:
        through_hook(n, arguments.pop("extra_functionality", None), **arguments)
    else:
        gets.optimize(n, **arguments)
    assert_same(n, plain)


@pytest.mark.skipif(not HAS_ANGLES, reason="PyPSA gained angle limits later")
@pytest.mark.parametrize(
    "solve", [gets.optimize, pytest.param(through_hook, marks=pytest.mark.slow)]
)
def test_duals_of_angle_limits(solve):
    n = random_grid(1, shifter=True, snapshots=2)
    # The transformer runs beside a line. With equal limits, either could take their dual.
    n.lines["v_ang_max"], n.transformers["v_ang_max"] = 1.5, 1.4
    plain = solve_plain(n, assign_all_duals=True)
    solve(n, assign_all_duals=True)
    assert (plain.lines_t.mu_upper - plain.lines_t.mu_lower).abs().max(axis=None) > 1
    assert_same(n, plain)


def edit(table, name, **values):
    def apply(n):
        for column, value in values.items():
            getattr(n, table).loc[name, column] = value

    return apply


def retire_a_line(n):
    n.investment_periods = [2030]
    edit("lines", "al0", build_year=2040)(n)


def heat_grid(n):
    n.buses["carrier"] = "heat"
    n.lines["r"] = 1.0


def lossy_transformer(n):
    n.add("Transformer", "t", bus0="a0", bus1="a1", x=0.1, r=0.02, s_nom=50.0)
    return {"transmission_losses": {"mode": "tangents", "segments": 2}}


# For each other listed difference: what brings it about, and the output or the error that shows it.
SHOWN = {
    "shunts": (lambda n: FEATURES["shunt"](n, np.random.default_rng(0)), ("Generator", "p")),
    "shifts": (edit("lines", "al0", v_ang_max=0.1), ("Line", "p0")),
    "lifetimes": (retire_a_line, ("Line", "p0")),
    "no_circuits": (edit("lines", "al0", num_parallel=0.0, s_nom=0.0), ("Line", "p0")),
    "integer_prices": (edit("generators", "ag0", committable=True), ("Bus", "marginal_price")),
    "carriers": (heat_grid, ("Line", "p0")),
    "transformer_losses": (lossy_transformer, ("Transformer", "p0")),
    "zero_reactance": (edit("lines", "al0", x=0.0), "zero reactance"),
    "gaps": (edit("lines", "al0", s_max_pu=np.nan), "missing"),
    "implausible": (edit("lines", "al0", s_max_pu=70.0), "per cent"),
}


def test_the_manual_lists_exactly_these_differences():
    assert sorted(LISTED) == sorted([*OUTPUTS, *SHOWN])


@pytest.mark.slow
@pytest.mark.parametrize("name", SHOWN)
def test_a_listed_difference_exists(name):
    if name == "shifts" and HAS_ANGLES:
        pytest.skip("PyPSA agrees from 1.4 on")
    n, (change, shown) = random_grid(1), SHOWN[name]
    arguments = change(n) or {}
    if isinstance(shown, str):
        # The model alone: PyPSA's angles come from an SVD, which may never end on these numbers.
        model = n.copy().optimize.create_model(include_objective_constant=True)
        assert model.solve("highs", log_to_console=False) == ("ok", "optimal")
        with pytest.raises(gets.InputError, match=shown):
            gets.optimize(n)
    else:
        plain = solve_plain(n, **arguments)
        assert plain.is_solved
        gets.optimize(n, **arguments)
        assert shown in differing(n, plain)
