"""The islands of a case, each of which needs a reference bus."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components


def islands(buses: pd.Index, closed: pd.DataFrame) -> NDArray[np.int_]:
    """The island of each bus, given the branches in service."""
    ends = buses.get_indexer(closed.fbus), buses.get_indexer(closed.tbus)
    graph = coo_array((np.ones(len(closed)), ends), shape=(len(buses), len(buses)))
    return connected_components(graph, directed=False)[1]
