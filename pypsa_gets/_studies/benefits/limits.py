"""The limits that bind in a result, intact or after an outage, each with its rent."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._grid.tables import network
from pypsa_gets._network.results.names import Namer
from pypsa_gets._network.results.rents import INTACT_LIMITS, RATING
from pypsa_gets._network.results.result import Result
from pypsa_gets._studies.options import HOURS_A_YEAR

_KEY = ["component", "name", "outage_component", "outage", "limit"]
COLUMNS = ["grid", *_KEY[:4], "hours", "mean_price", "rent", "annual_rent", "limit", "trips"]


def binding_limits(n: pypsa.Network, result: Result, by_period: bool) -> pd.DataFrame:
    """`COLUMNS` without the grid, the largest rent first."""
    snapshots, namer = result.costs.index, Namer(n)
    weights = network.cost_weights(n, snapshots, by_period)
    interfaces = result.interfaces[result.interfaces.price > 1e-6].assign(component="Interface")
    intact = [result.details.get(INTACT_LIMITS, pd.DataFrame()), interfaces.assign(limit=RATING)]
    parts = [part.assign(outage_component="", outage="") for part in intact if len(part)]
    if len(after := result.binding[result.binding.price > 1e-6]):
        # The limit is in the direction that binds, which for an interface need not be the flow's.
        flow = after.flow * np.where(after.flow * after.limit < 0, -1, 1)
        rent = weights[_positions(snapshots, after)] * after.price * flow
        parts.append(after.assign(limit=RATING, rent=rent))
    if not parts:
        return pd.DataFrame(columns=COLUMNS[1:]).astype(dict.fromkeys(COLUMNS[5:9], float))

    rows = pd.concat(
        [part[["snapshot", *_KEY, "price", "rent"]] for part in parts], ignore_index=True
    )
    outages = dict.fromkeys(zip(rows.outage_component, rows.outage, strict=True))
    alone = {outage: own[0] for outage in outages if len(own := namer.members(*outage)) == 1}
    lost = [alone.get(own, own) for own in zip(rows.outage_component, rows.outage, strict=True)]
    rows[["outage_component", "outage"]] = np.array(lost, dtype=object)
    rows["snapshot"] = _positions(snapshots, rows)
    hourly = rows.groupby([*_KEY, "snapshot"], as_index=False).sum()
    hourly["hours"] = n.snapshot_weightings.objective.loc[snapshots].to_numpy()[hourly.snapshot]
    hourly["mean_price"] = hourly.price * hourly.hours
    table = hourly.groupby(_KEY, as_index=False)[["hours", "mean_price", "rent"]].sum()
    table["mean_price"] /= table.hours
    table["annual_rent"] = table.rent * HOURS_A_YEAR / weights.sum()
    pairs = zip(table.outage_component, table.outage, strict=True)
    table["trips"] = [namer(*outage) if outage[0] else "" for outage in pairs]
    return table.sort_values("rent", ascending=False, kind="stable")[COLUMNS[1:]]


def _positions(snapshots: pd.Index, rows: pd.DataFrame) -> np.ndarray:
    return snapshots.get_indexer(list(rows.snapshot))
