"""Who pays and who earns what at the prices of a solved network. Only electricity counts."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pypsa_gets._arrays import Array
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._grid.tables.ports import MULTI_PORTS
from pypsa_gets._network.results.operation import Operation

LOAD, SUPPLY, TRANSPORT = "load", "supply", "transport"


class Account(NamedTuple):
    """Snapshots × buses."""

    power: Array  # MW into the bus
    value: Array  # per hour, each at the price of its own busbar


@dataclass(frozen=True)
class Ledger:
    operation: Operation
    by_period: bool

    @cached_property
    def weights(self) -> Array:
        """By snapshot: what an hour's money counts."""
        return network.cost_weights(self.operation.n, self.operation.grid.snapshots, self.by_period)

    @cached_property
    def ports(self) -> pd.DataFrame:
        """The connections to electric buses, each with its `role`.

        Shedding takes from the load. Storage supplies, by what it gives less what it takes. A link
        between electric buses transports, and one that turns electricity into another good for
        good, as a heat pump does, is load.
        """
        n, ports = self.operation.n, self.operation.grid.elements.ports
        is_electric = ports.bus.map(network.is_electric(n)).to_numpy(bool)
        role = np.full(len(ports), SUPPLY, dtype=object)
        role[ports.component.isin(["Load", "ShuntImpedance"])] = LOAD
        shedding = n.generators.index[network.sheds(n)]
        role[(ports.component == "Generator") & ports.name.isin(shedding)] = LOAD
        role[ports.component.isin(schema.BRANCH_COMPONENTS)] = TRANSPORT
        for component in MULTI_PORTS:
            is_own = (ports.component == component).to_numpy()
            is_output = is_own & (ports.port != "bus0").to_numpy()
            gives_power = ports.name.isin(ports.name[is_output & is_electric]).to_numpy()
            fuels = ports.bus[is_own & ~is_output & ~is_electric & gives_power]
            returns = ports.name.isin(ports.name[is_output & ports.bus.isin(fuels)]).to_numpy()
            converts = ports.name.isin(ports.name[is_own & ~is_electric]).to_numpy()
            role[is_own & ~converts] = TRANSPORT
            role[is_own & converts & ~gives_power & ~returns] = LOAD
        return ports.assign(role=role)[is_electric]

    def by_port(self, ports: pd.DataFrame) -> Iterator[tuple[pd.DataFrame, Array, Array]]:
        """For each kind among some `ports`: its rows, their MW into the bus, and their prices."""
        n, snapshots = self.operation.n, self.operation.grid.snapshots
        for (component, port), rows in ports.groupby(["component", "port"]):
            names, static = pd.Index(rows.name), n.components[component].static
            sign = static.sign[names].to_numpy() if "sign" in static else -1.0
            power = schema.table(n, component, f"p{port[3:]}", snapshots, names).to_numpy() * sign
            yield rows, power, self.operation.price[:, rows.element]

    def _account(self, role: str) -> Account:
        grid = self.operation.grid
        power, value = np.zeros((2, len(grid.buses), len(grid.snapshots)))
        for rows, own, price in self.by_port(self.ports[self.ports.role == role]):
            buses = grid.buses.get_indexer(rows.bus)
            np.add.at(power, buses, own.T)
            np.add.at(value, buses, (own * price).T)
        return Account(power.T, value.T)

    @cached_property
    def load(self) -> Account:
        """What is served, and what it pays."""
        power, value = self._account(LOAD)
        return Account(-power, -value)

    @cached_property
    def supply(self) -> Account:
        return self._account(SUPPLY)

    def load_weighted_price(self, buses: Array | slice = slice(None)) -> float:
        """NaN where no load is served."""
        served, paid = (float(self.weights @ part[:, buses].sum(axis=1)) for part in self.load)
        return paid / served if served > 1e-9 else np.nan
