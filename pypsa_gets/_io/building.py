"""What the readers of grid files share in building a network."""

import warnings
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._arrays import Array
from pypsa_gets._grid.grid import islands

_MANY_BUSES = 1000


def add_table(n: pypsa.Network, component: str, table: pd.DataFrame) -> None:
    """Add a component for each row, from plain arrays: PyPSA re-indexes every Series slowly."""
    if not len(table):
        return
    with ExitStack() as stack:
        # PyPSA checks bus names one by one if they are Arrow strings, as they are in pandas 3.
        if len(n.buses) > _MANY_BUSES and pd.__version__.startswith("3."):
            stack.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", ".*future.infer_string")
            stack.enter_context(pd.option_context("future.infer_string", False))
        columns = {name: column.to_numpy() for name, column in table.items()}
        n.add(component, table.index.to_numpy(object), **columns)


def islands_of(buses: pd.Index, start: pd.Series, end: pd.Series) -> Array:
    """For each bus, the number of the island that some branches join it to."""
    return islands(len(buses), np.column_stack([buses.get_indexer(start), buses.get_indexer(end)]))
