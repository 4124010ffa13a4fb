"""The grid with no limit on any line, transformer or interface: each island is one bus."""

from collections.abc import Mapping
from typing import Any

import networkx as nx
import pandas as pd
import pypsa

from pypsa_gets._grid.tables import network, schema
from pypsa_gets._grid.tables.interfaces import drop_interfaces, interface_names
from pypsa_gets._grid.tables.ports import MULTI_PORTS, ONE_PORTS, port_columns
from pypsa_gets._network.calls.optimize import optimize
from pypsa_gets._network.results.result import Result
from pypsa_gets._studies.planning.market import MarketRules, without_grid_rules


def solve_unlimited(
    n: pypsa.Network, snapshots: pd.Index, options: Mapping[str, Any]
) -> tuple[pypsa.Network, Result]:
    """The solved copy and its result. The user's constraints hold, but for those on flows."""
    hubs, own = _hubs(n), options.get("extra_functionality")
    with network.quiet():
        merged = without_grid_rules(n)
        drop_interfaces(merged, interface_names(n))
        shunts, volts = merged.shunt_impedances, merged.buses.v_nom
        shunts["g"] *= (shunts.bus.map(volts) / shunts.bus.map(hubs).map(volts)) ** 2
        for component in (*ONE_PORTS, *MULTI_PORTS):
            static = merged.components[component].static
            for port in port_columns(merged, component) if len(static) else ():
                static[port] = static[port].map(hubs).fillna(static[port])
        if own is None:  # otherwise the branches stay, idle, since a constraint may name them
            for component in schema.BRANCH_COMPONENTS:
                merged.remove(component, merged.components[component].static.index)
            merged.remove("Bus", hubs.index[hubs != hubs.index])
    changed = {"extra_functionality": own and MarketRules(own), "transmission_losses": 0}
    return merged, optimize(merged, snapshots, **{**options, **changed})


def _hubs(n: pypsa.Network) -> pd.Series:
    """By bus: the first of its island."""
    graph: nx.Graph[int] = nx.empty_graph(len(n.buses))
    for component in schema.BRANCH_COMPONENTS:
        is_closed = schema.column(n, component, schema.STARTS_OPEN) == 0
        static = n.components[component].static[network.in_service(n, component) & is_closed]
        ends = (n.buses.index.get_indexer(static[end]).tolist() for end in ("bus0", "bus1"))
        graph.add_edges_from(zip(*ends, strict=True))
    hubs = pd.Series(n.buses.index, n.buses.index)
    for island in nx.connected_components(graph):
        hubs.iloc[list(island)] = n.buses.index[min(island)]
    return hubs
