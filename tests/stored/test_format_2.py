"""A network stored in format 2 opens whole. The file is never made anew."""

from pathlib import Path

import pypsa
import pytest

import pypsa_gets as gets


def test_the_playbook_and_the_declarations_are_read():
    n = pypsa.Network(Path(__file__).parent / "format_2.nc")
    assert n.meta["gets"]["format"] == 2
    grid = gets.reconfigured_network(n, n.snapshots[1], "tower")
    assert list(grid.lines.active) == [True, False, False]
    grid = gets.reconfigured_network(n, n.snapshots[0], ("Line", "1"))
    assert grid.generators.p_set["dear"] == pytest.approx(n.generators_t.p.dear.iloc[0] + 9)
    cost = n.objective
    assert gets.optimize(n, topology_method="milp").objective == pytest.approx(cost)
