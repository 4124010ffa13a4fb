"""A zonal market: no limit within a zone, and between zones the sum of the border's ratings."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._errors import InputError, listing
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._model.technologies import TECHNOLOGIES
from pypsa_gets._model.technologies.combined import remove_technologies
from pypsa_gets._network.declarations.contingencies import remove_contingencies

Zones: TypeAlias = str | Mapping[Any, Any] | pd.Series | None


def zones_of(n: pypsa.Network, zones: Zones) -> pd.Series:
    """By bus of the grid. Heat, hydrogen and the like have none."""
    ends = [
        n.components[c].static[end] for c in schema.BRANCH_COMPONENTS for end in ("bus0", "bus1")
    ]
    buses = n.buses.index[n.buses.carrier.isin(["AC", "DC"]) | n.buses.index.isin(pd.concat(ends))]
    if zones is None:
        return pd.Series("", buses)
    if isinstance(zones, str):
        if zones not in n.buses:
            raise InputError(f"`zones` is '{zones}', and the buses have no such column.")
        zones = n.buses[zones]
    if not isinstance(zones, Mapping | pd.Series):
        raise InputError(f"`zones` must be a column of the buses, or a dict by bus, not {zones!r}.")
    given = pd.Series(zones, dtype=object).rename(index=str)
    schema.known_names(n, "Bus", given.index)
    given = given.reindex(buses)
    if len(missing := buses[given.isna() | (given == "")]):
        raise InputError(f"`zones` gives no zone to bus {listing(missing)}.")
    return given.astype(str)


def market_network(n: pypsa.Network, zones: pd.Series) -> pypsa.Network:
    """A copy with no technology and no outage, whose branches have given way to links."""
    market = network.copy_without_model(n)
    remove_technologies(market, TECHNOLOGIES)
    remove_contingencies(market)
    for c in market.components:
        c.static = c.static.drop(columns=c.static.filter(like=schema.STARTS_ON_BUSBAR_2).columns)
    market.buses[[schema.AS_BUILT, schema.RESTRICTED]] = 0.0

    hubs = zones.index.to_series().groupby(zones).transform("first")
    spokes = hubs[hubs != hubs.index]
    market.add(
        "Link",
        [f"market {bus}" for bus in spokes.index],
        bus0=spokes.index,
        bus1=spokes.to_numpy(),
        p_nom=np.inf,
        p_min_pu=-1.0,
    )
    for component in schema.BRANCH_COMPONENTS:
        static = market.components[component].static
        crosses = (static.bus0.map(zones) != static.bus1.map(zones)).to_numpy()
        share = network.dense(market, component, "s_max_pu", n.snapshots)
        share = np.where(network.activity(market, component, n.snapshots), share, 0.0)
        share[:, schema.column(market, component, schema.STARTS_OPEN).to_numpy() > 0] = 0.0
        names = pd.Index([f"market {component} {name}" for name in static.index[crosses]], object)
        limit = pd.DataFrame(share[:, crosses], n.snapshots, names)
        columns = {"bus0": static.bus0, "bus1": static.bus1, "p_nom": static.s_nom}
        own = {column: values.to_numpy()[crosses] for column, values in columns.items()}
        if len(names):
            market.add("Link", names, p_max_pu=limit, p_min_pu=-limit, **own)
        market.remove(component, static.index)
    return market
