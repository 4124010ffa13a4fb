"""Networks stored in format 1 open whole. The files are never made anew."""

from pathlib import Path

import pandas as pd
import pypsa
import pytest

import pypsa_gets as gets

HERE = Path(__file__).parent
FILES = ["format_1.nc", "format_1"]


def test_both_forms_hold_the_same():
    one, other = (pypsa.Network(HERE / name) for name in FILES)
    assert one.meta == other.meta
    assert one.meta["gets"]["format"] == 1
    for c in one.components:
        twin = other.components[c.name]
        pairs = [(c.static.filter(like="gets_"), twin.static.filter(like="gets_"))]
        tables = [name for name in {*c.dynamic, *twin.dynamic} if name.startswith("gets_")]
        for pair in [*pairs, *((c.dynamic[name], twin.dynamic[name]) for name in tables)]:
            pd.testing.assert_frame_equal(
                *pair,
                check_like=True,
                check_index_type=False,
                check_column_type=False,
                check_freq=False,
            )


@pytest.mark.parametrize("name", FILES)
def test_stored_decisions_give_the_stored_flows(name):
    n = pypsa.Network(HERE / name)
    hour = n.snapshots[1]
    grid = gets.reconfigured_network(n, hour)
    assert grid.loads.bus["pump"] == grid.links.bus0["converter"] == "2 busbar 2"
    assert grid.generators.bus["pump shedding"] == "2 busbar 2"
    assert not grid.lines.active["6"]
    grid.lpf()
    closed = grid.lines.index[grid.lines.active]
    assert list(grid.lines_t.p0.loc[hour, closed]) == pytest.approx(
        list(n.lines_t.p0.reindex(columns=closed, fill_value=0.0).loc[hour]), abs=1e-6
    )
    second = grid.buses_t.v_ang.at[hour, "2 busbar 2"]
    assert second == pytest.approx(n.buses_t.gets_v_ang_busbar2.at[hour, "2"])


@pytest.mark.parametrize("name", [FILES[0], pytest.param(FILES[1], marks=pytest.mark.slow)])
def test_stored_declarations_pose_the_same_problem(name):
    n = pypsa.Network(HERE / name)
    cost, shed = n.objective, n.generators_t.p.filter(like="shedding").sum().sum()
    result = gets.optimize(n, topology_method="milp", mip_gap=1e-7)
    assert result.objective == pytest.approx(cost + 2 * 7.0)  # two hours of the constant term
    assert result.load_shed == pytest.approx(shed)
    assert (n.lines_t.s_max_pu > 1).all(axis=None)
    gets.remove_dlr(n)
    assert (n.get_switchable_as_dense("Line", "s_max_pu") == 1).all(axis=None)


def test_a_later_format_is_refused():
    n = pypsa.Network(HERE / FILES[0])
    n.meta["gets"]["format"] += 1000
    with pytest.raises(gets.InputError, match="Upgrade pypsa-gets"):
        gets.optimize(n)
