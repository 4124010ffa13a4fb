"""A zonal market: no limit within a zone, and between zones the sum of the border's ratings."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._errors import InputError, listing
from pypsa_gets._grid.tables import marks, network, schema
from pypsa_gets._grid.tables.interfaces import drop_interfaces, stored_interfaces
from pypsa_gets._model.technologies import TECHNOLOGIES
from pypsa_gets._model.technologies.combined import remove_technologies
from pypsa_gets._network.calls.windows import Hook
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


def physical_interfaces(n: pypsa.Network) -> list[str]:
    """Those that hold a line or a transformer, whose flows a market does not see."""
    stored = stored_interfaces(n, n.snapshots[:0])
    return [name for name, own in stored.items() if any(c != "Link" for c, _ in own.members)]


def without_grid_rules(n: pypsa.Network) -> pypsa.Network:
    """A copy with no technology, outage, starting topology or phase shift."""
    marks.refuse_lost(n, schema.settings(n))  # dropping declarations below would hide that
    copy = network.copy_without_model(n)
    network.refuse_unknown_types(copy)
    copy.calculate_dependent_values()  # a standard type gives a transformer its rating
    remove_technologies(copy, TECHNOLOGIES)
    remove_contingencies(copy)
    for c in copy.components:
        c.static = c.static.drop(columns=c.static.filter(like=schema.STARTS_ON_BUSBAR_2).columns)
    copy.buses[[schema.AS_BUILT, schema.RESTRICTED]] = 0.0
    copy.transformers[copy.transformers.filter(regex="^phase_shift").columns] = 0.0
    if "phase_shift" in (series := copy.transformers_t):
        series["phase_shift"] = series["phase_shift"].iloc[:, :0]
    return copy


def market_network(n: pypsa.Network, zones: pd.Series) -> pypsa.Network:
    """A copy with no technology and no outage, in which links trade in place of the branches.

    The branches stay, since the user's constraints may name them. `MarketRules` keeps them idle.
    """
    market = without_grid_rules(n)
    drop_interfaces(market, physical_interfaces(n))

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
        static = static.drop(columns=static.filter(like="gets_").columns)
        market.components[component].static = static.assign(type="")
    return market


class MarketRules:
    """The market's `extra_functionality`: the user's own, but for its constraints on flows."""

    def __init__(self, own: Hook | None) -> None:
        self._own, self.left_out = own, list[str]()

    def __call__(self, n: pypsa.Network, snapshots: pd.Index) -> None:
        m = n.model
        before = set(m.constraints)
        if self._own:
            self._own(n, snapshots)
        of_branches = [name for name in m.variables if name.startswith(("Line-", "Transformer-"))]
        labels = [m.variables[name].labels.to_numpy().ravel() for name in of_branches]
        flows = np.setdiff1d(np.concatenate([[-1], *labels]), [-1])
        self.left_out = [
            name
            for name in m.constraints
            if name not in before and np.isin(m.constraints[name].vars, flows).any()
        ]
        for name in self.left_out:
            m.remove_constraints(name)
        for component in schema.BRANCH_COMPONENTS:
            if (name := f"{component}-s") in m.variables:
                flow = m.variables[name]
                m.add_constraints(flow == 0, name=f"market_{component}", mask=flow.labels >= 0)
