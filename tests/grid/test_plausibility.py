import numpy as np
import pandas as pd
import pypsa
import pytest

import pypsa_gets as gets
from pypsa_gets._grid.tables.network import rollback
from pypsa_gets._grid.tables.plausibility import refuse_implausible


@pytest.fixture(scope="module")
def grid():
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=2, freq="h"))
    n.snapshot_weightings = n.snapshot_weightings.astype(float)
    n.add("Bus", ["a", "b"])
    n.add("Line", "line", bus0="a", bus1="b", x=0.1, s_nom=100.0)
    n.add("Generator", "unit", bus="a", p_nom=50.0, marginal_cost=10.0)
    n.add("StorageUnit", "cell", bus="b", p_nom=5.0)
    n.add("Load", "town", bus="b", p_set=20.0)
    return n


@pytest.fixture
def n(grid):
    """Quicker than a copy: the grid is put back as it was."""
    with pytest.raises(InterruptedError), rollback(grid):  # noqa: PT012
        yield grid
        raise InterruptedError


@pytest.mark.parametrize(
    ("table", "values", "cause"),
    [
        ("lines", {"s_nom": -5.0}, "`s_nom` of Line 'line' is -5. It cannot be negative"),
        ("lines", {"s_max_pu": 70.0}, "`s_max_pu` of Line 'line' is 70.*not per cent"),
        ("generators", {"p_nom": -50.0}, "`p_nom` of Generator 'unit' is -50"),
        ("generators", {"p_max_pu": 100.0}, "`p_max_pu` of Generator 'unit' is 100"),
        ("generators", {"marginal_cost": np.inf}, "Generator 'unit' is inf"),
        ("storage_units", {"efficiency_store": 90.0}, "StorageUnit 'cell' is 90.*not per cent"),
        ("storage_units", {"standing_loss": 2.0}, "`standing_loss` of StorageUnit 'cell' is 2"),
        ("lines", {"s_nom": -5.0, "active": False}, None),
        ("lines", {"s_max_pu": 1e6}, None),
        ("generators", {"p_nom": 1.0, "p_max_pu": 50.0}, None),
        ("generators", {"p_nom": -50.0, "p_min_pu": 1.0, "p_max_pu": 0.0}, None),
    ],
)
def test_values(n, table, values, cause):
    for attribute, value in values.items():
        getattr(n, table)[attribute] = value
    if cause is None:
        assert refuse_implausible(n, n.snapshots) is None
    else:
        with pytest.raises(gets.InputError, match=cause):
            refuse_implausible(n, n.snapshots)


@pytest.mark.parametrize("value", [np.nan, -1.0])
def test_a_weighting_stops_the_solve_of_its_snapshot_only(n, value):
    n.snapshot_weightings = n.snapshot_weightings.assign(stores=[1.0, value])
    refuse_implausible(n, n.snapshots[:1])
    with pytest.raises(gets.InputError, match="`stores` weighting of snapshot '2030-01-01 01:00"):
        gets.optimize(n)


@pytest.mark.parametrize("limit", [{"min_factor": 100}, {"max_factor": {"line": 130}}])
def test_limits_of_a_rating_in_per_cent(n, limit):
    with pytest.raises(gets.InputError, match=f"{next(iter(limit))} is 1.0 on line 'line'"):
        gets.add_dlr_factors(n, 1.2, **limit)
    gets.add_dlr_factors(n, 1.2, max_factor=999)
    assert n.lines_t.s_max_pu["line"].tolist() == [1.2, 1.2]
