"""Small grids with technologies declared, and a check that a study leaves them alone."""

from contextlib import contextmanager
from copy import deepcopy

import numpy as np
import pandas as pd
import pypsa
from grids import random_grid

import pypsa_gets as gets

QUICK = {"workers": 1, "topology_method": "search"}


def rating_factors(n, seed, low=0.9, high=1.5):
    values = np.random.default_rng(seed).uniform(low, high, (len(n.snapshots), len(n.lines)))
    return pd.DataFrame(values, n.snapshots, n.lines.index)


def equipped(seed=1, snapshots=2, **shape):
    """A random grid with all three technologies."""
    n = random_grid(seed, snapshots=snapshots, **shape)
    gets.add_dlr_factors(n, rating_factors(n, seed, 1.0, 1.2))
    gets.add_vid(n, lines=n.lines.index[:2], susceptance_range=0.2)
    gets.add_line_switching(n)
    gets.add_busbar_splitting(n)
    gets.set_switching_limits(n, max_actions=2)
    return n


def with_storage(n):
    n.add("StorageUnit", "battery", bus="a1", p_nom=15.0, max_hours=2, cyclic_state_of_charge=True)
    return n


def in_periods(n):
    """Two investment periods, in the second of which the last line is built."""
    n.set_investment_periods([2030, 2040])
    n.investment_period_weightings["objective"] = [10.0, 6.0]
    n.lines.loc[n.lines.index[-1], "build_year"] = 2040
    return n


def tables(n):
    found = {(c.name, None): c.static.drop(columns="obj", errors="ignore") for c in n.components}
    found |= {(c.name, name): table for c in n.components for name, table in c.dynamic.items()}
    return {key: table.copy() for key, table in found.items()}


@contextmanager
def unchanged(n):
    before, meta, model = tables(n), deepcopy(n.meta), n._model
    yield
    after = tables(n)
    assert (after.keys(), n.meta) == (before.keys(), meta)
    assert n._model is model
    for key, table in before.items():
        pd.testing.assert_frame_equal(after[key], table, obj=str(key))


def corridor(hours=1, demand=400.0):
    """Power at 10 crosses three lines of 100 MW to a town where it costs 50."""
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-02-01", periods=hours, freq="h"))
    n.add("Bus", ["a", "b"], v_nom=220.0)
    n.add("Line", ["1", "2", "3"], bus0="a", bus1="b", x=10.0, s_nom=100.0)
    n.add("Generator", ["cheap", "dear"], bus=["a", "b"], p_nom=900.0, marginal_cost=[10.0, 50.0])
    n.add("Load", "town", bus="b", p_set=demand)
    return n
