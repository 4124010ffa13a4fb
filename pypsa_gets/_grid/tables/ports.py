"""Everything that is connected to a bus, and what must share a busbar."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gets._grid.tables import network, schema

if TYPE_CHECKING:
    import pypsa

ONE_PORTS = ("Generator", "Load", "StorageUnit", "Store", "ShuntImpedance")
MULTI_PORTS = ("Link", "Process")


def port_columns(n: pypsa.Network, component: str) -> list[str]:
    """The columns of a component that name a bus."""
    return [c for c in n.components[component].static.columns if re.fullmatch(r"bus\d*", c)]


def port_table(n: pypsa.Network) -> pd.DataFrame:
    """One row for each connection: `component`, `name`, `port`, `bus`. Branch ends come first.

    `leader` is the row whose busbar a row follows: its own, but for shedding generators (their
    load), cost segments (their generator) and further ports of a link on the same bus.
    """
    tables = []
    for component in (*schema.BRANCH_COMPONENTS, *ONE_PORTS, *MULTI_PORTS):
        static = n.components[component].static
        for port in port_columns(n, component):
            buses = static[port][static[port].fillna("") != ""]
            owner = np.full(len(buses), component, dtype=object)
            owner_name = buses.index.to_numpy(object).copy()
            if component == "Generator":
                sheds = schema.column(n, component, schema.SHEDDING)[buses.index].to_numpy() > 0
                pieces = schema.column(n, component, schema.SEGMENT)[buses.index].to_numpy() > 0
                owner[sheds] = "Load"
                owner_name[sheds] = [
                    g.removesuffix(schema.SHEDDING_SUFFIX) for g in owner_name[sheds]
                ]
                owner_name[pieces] = [
                    g.rpartition(schema.SEGMENT_INFIX)[0] for g in owner_name[pieces]
                ]
            columns = {
                "component": component,
                "name": buses.index.to_numpy(object),
                "port": port,
                "bus": buses.to_numpy(object),
                "owner": owner,
                "owner_name": owner_name,
            }
            tables.append(pd.DataFrame(columns, dtype=object))
    ports = pd.concat(tables, ignore_index=True)

    rows = np.arange(len(ports))
    first: dict[tuple[str, str, str], int] = {}
    for row, key in enumerate(zip(ports.component, ports.name, ports.bus, strict=True)):
        first.setdefault(key, row)
    owners = zip(ports.owner, ports.owner_name, ports.bus, strict=True)
    leader = np.array([first.get(key, row) for row, key in enumerate(owners)], dtype=int)
    ports["leader"] = np.where(ports.component.isin(schema.BRANCH_COMPONENTS), rows, leader)
    return ports.drop(columns=["owner", "owner_name"])


def ports_in_service(n: pypsa.Network, ports: pd.DataFrame) -> pd.DataFrame:
    """The rows of a `port_table` that are in service, or lead one that is."""
    in_service = np.zeros(len(ports), dtype=bool)
    for component, rows in ports.groupby("component"):
        in_service[rows.index] = network.in_service(n, component)[rows.name].to_numpy(bool)
    in_service[ports.leader[in_service]] = True
    return ports[in_service]
