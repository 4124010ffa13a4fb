"""PyPSA's optimiser holds a unit at its `p_set`, which a power flow often leaves behind."""

from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd
import pypsa

from pypsa_gets._errors import InfeasibleError, listing
from pypsa_gets._grid.tables import network

_DISPATCHED = ("Generator", "StorageUnit", "Store", "Link", "Process")


def pin_notes(n: pypsa.Network, snapshots: pd.Index) -> list[str]:
    """A sentence on the units whose dispatch is not free, if there are any."""
    pinned = {}
    for component in _DISPATCHED:
        c = n.components[component]
        if len(c.static) and "p_set" in c.static:
            series = c.dynamic["p_set"].reindex(snapshots).notna().any()
            is_set = c.static.p_set.notna().to_numpy(copy=True)
            varies = c.static.index.isin(series.index)
            is_set[varies] = series[c.static.index[varies]]
            if len(names := c.static.index[is_set & network.in_service(n, component)]):
                pinned[c.list_name] = f"{component} {listing(names, 3)}"
    if not pinned:
        return []
    table = next(iter(pinned))
    return [
        f"`p_set` pins the dispatch of {' and of '.join(pinned.values())}, so no optimisation can "
        f"move it. If a power flow left it there, set `n.{table}.p_set` to NaN and empty "
        f"`n.{table}_t.p_set`."
    ]


@contextmanager
def naming_pins(n: pypsa.Network) -> Iterator[None]:
    """Add pinned units to the causes of an infeasibility."""
    try:
        yield
    except InfeasibleError as error:
        error.args = (" ".join([str(error), *pin_notes(n, n.snapshots)]),)
        raise
