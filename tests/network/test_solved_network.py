"""A solved network stays an ordinary PyPSA network, and holds nothing stale."""

import runpy
from pathlib import Path

import matplotlib as mpl
import pandas as pd
import pypsa
import pytest
from grids import random_grid, through_hook
from oracles.checks import assert_physical
from oracles.intact import Freedoms, Oracle

import pypsa_gets as gets


def equipped():
    n = random_grid(1, snapshots=2)
    gets.add_vid(n, "al0")
    gets.add_line_switching(n)
    gets.add_busbar_splitting(n)
    return n


@pytest.fixture(scope="module")
def solved():
    n = equipped()
    result = gets.optimize(n, topology_method="search")
    assert len(result.actions)
    return n, result


def decisions(n):
    return [name for c in n.components for name in c.dynamic if name.startswith("gets_")]


def test_statistics_and_plots(solved):
    n, result = solved
    assert n.statistics.opex().sum() == pytest.approx(result.objective)
    mpl.use("Agg")
    drawn = n.plot.map(geomap=False, line_flow="mean")
    assert drawn["branches"]
    mpl.pyplot.close("all")


def test_copies_and_edits_keep_the_decisions(solved):
    n, _ = solved
    last = n.snapshots[1:]
    expected = gets.reconfigured_network(n, last[0]).lines
    shortened = n.copy()
    shortened.set_snapshots(last)
    for copy in (n.copy(snapshots=last), shortened):
        copy.add("Bus", "new")
        pd.testing.assert_frame_equal(gets.reconfigured_network(copy).lines, expected)


def test_the_fast_paths_model_cannot_be_solved_by_mistake(solved):
    with pytest.raises(gets.InputError, match="voltage law"):
        solved[0].optimize.solve_model()


def test_changed_declarations_leave_nothing_stale(solved):
    n = solved[0].copy()
    n.generators.loc["ag1", "active"] = False
    gets.add_vid(n, susceptance_range=0)
    gets.set_switching_limits(n, max_actions=0)
    result = gets.optimize(n)
    oracle = Oracle(n, Freedoms())
    assert result.objective == pytest.approx(oracle.optimum())
    assert decisions(n) == []
    assert not n.generators_t.p.ag1.any()
    assert_physical(n, oracle)


def test_a_subset_leaves_the_other_snapshots_alone(solved):
    n = solved[0].copy()
    n.loads_t.p_set.iloc[1] *= 0.1
    assert gets.optimize(n, n.snapshots[1]).actions.empty
    for table in ("marginal_price", "v_ang", "p"):
        assert list(n.buses_t[table].iloc[0]) == pytest.approx(
            list(solved[0].buses_t[table].iloc[0])
        )
    gets.reconfigured_network(n, n.snapshots[0])


def test_a_plain_solve_is_not_taken_for_ours(solved):
    n = solved[0].copy()
    n.optimize(include_objective_constant=True)
    with pytest.raises(gets.InputError, match="solved otherwise since"):
        gets.reconfigured_network(n, solved[1].actions.snapshot[0])


def test_shedding_follows_a_fallen_demand():
    n = random_grid(1)
    n.loads_t.p_set["ad0"] = 1.0
    n.generators.loc["ad0 shedding", "marginal_cost"] = 1.0
    gets.optimize(n)
    assert n.generators_t.p["ad0 shedding"].item() == pytest.approx(1.0)


def test_components_api():
    n, seen = random_grid(1), []
    with pypsa.option_context("api.new_components_api", True):
        gets.add_busbar_splitting(n, "a2")
        result = gets.optimize_with_rolling_horizon(
            n, extra_functionality=lambda n, _: seen.append(n.lines)
        )
    assert result.objective < result.baseline
    assert not isinstance(seen[0], pd.DataFrame)


@pytest.mark.slow
def test_own_constraints_on_the_hooks_variables():
    n = equipped()

    def no_splits(network, snapshots):
        network.model.add_constraints(network.model["gets_split"] == 0, name="no_splits")

    result = through_hook(n, no_splits)
    lines = [("Line", name) for name in n.lines.index]
    expected = Oracle(n, Freedoms(lines, vids={("Line", "al0"): (0.9, 1.1)})).optimum()
    assert result.objective == pytest.approx(expected)


@pytest.mark.slow
def test_hook_on_a_model_built_beforehand(solved):
    n = equipped()
    n.optimize.create_model(include_objective_constant=True)
    gets.extra_functionality(n, n.snapshots)
    n.optimize.solve_model(mip_rel_gap=1e-6)
    assert gets.finish(n).objective <= solved[1].objective + 0.01
    assert gets.finish(n).status == "optimal"


def test_five_line_example():
    result = runpy.run_path(Path(__file__).parents[2] / "examples" / "five_lines.py")["result"]
    assert result.objective < result.baseline < result.static_baseline
