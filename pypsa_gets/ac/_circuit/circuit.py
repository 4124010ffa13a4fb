"""One snapshot of a network as an AC circuit, in per unit and radians."""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.grid import Grid, islands
from pypsa_gets._grid.topology.actions import Topology

_Table = TypeVar("_Table", "Branches", "Units", "Ports", "Shunts")


def rows_of(table: _Table, rows: Array) -> _Table:
    """Some rows of a table of arrays."""
    return replace(table, **{f.name: getattr(table, f.name)[rows] for f in fields(table)})


@dataclass(frozen=True)
class Branches:
    """π branches with an ideal transformer at each end, as in PyPSA's power flow."""

    ends: Array  # branches × 2 nodes
    r: Array
    x: Array
    g: Array  # shunt, both halves together
    b: Array
    tap: Array
    tap_side: Array
    shift: Array
    rating: Array
    angle_min: Array  # θ0 − θ1 while closed
    angle_max: Array
    in_service: Array
    closed: Array


@dataclass(frozen=True)
class Units:
    """Generators, loads, links and storage alike. What is fixed has equal limits."""

    p_min: Array
    p_max: Array
    q_min: Array
    q_max: Array
    q_per_p: Array  # reactive power that follows the active: shed load keeps its power factor
    linear_cost: Array
    quadratic_cost: Array


@dataclass(frozen=True)
class Ports:
    """Where units feed in: `share` times the unit's power."""

    unit: Array
    node: Array
    element: Array
    share: Array


@dataclass(frozen=True)
class Shunts:
    node: Array
    element: Array
    g: Array
    b: Array


class Setting(NamedTuple):
    """What devices adjust, each as a multiple of the network's own value."""

    susceptance: Any  # by branch: divides x
    conductance: Any  # by branch: divides r
    tap: Any  # by branch
    steps: Any  # by shunt


@dataclass(frozen=True)
class Controls:
    """The range of a `Setting`, laid end to end in one vector."""

    branches: int
    low: Array
    high: Array
    choices: dict[int, Array]  # the sorted values of the entries that move in steps
    resistance_follows: bool  # whether `susceptance` divides r too

    @property
    def nominal(self) -> Array:
        return np.ones(len(self.low))

    def unpack(self, vector: Any) -> Setting:
        edges = [0, self.branches, 2 * self.branches, 3 * self.branches, len(self.low)]
        setting = Setting(*(vector[edges[i] : edges[i + 1]] for i in range(4)))
        if self.resistance_follows:
            return setting._replace(conductance=setting.susceptance)
        return setting

    def holding(self, values: Array, entries: Any = slice(None)) -> "Controls":
        """The controls with some entries, by default all, fixed at those of a vector."""
        low, high = self.low.copy(), self.high.copy()
        low[entries] = high[entries] = values[entries]
        choices = {i: steps for i, steps in self.choices.items() if low[i] < high[i]}
        return replace(self, low=low, high=high, choices=choices)

    def rounded(self, values: Array) -> Array:
        """A vector with each stepped entry at its nearest step."""
        values = np.clip(values, self.low, self.high)
        for entry, steps in self.choices.items():
            values[entry] = steps[np.abs(steps - values[entry]).argmin()]
        return values


@dataclass(frozen=True)
class SoftLimits:
    """Linear limits that may be passed at a price: matrix·x[columns] − excess[group] ≤ upper.

    x holds the voltages by node, then the units' active and their reactive powers.
    """

    columns: Array
    matrix: Array
    upper: Array
    group: Array  # by row
    price: Array  # by group; there are as many as rows, and 0 marks those not in use


@dataclass(frozen=True)
class Circuit:
    """The nodes are the buses, then the second busbar of each split bus."""

    base: float  # MVA
    bus: Array  # by node
    v_min: Array
    v_max: Array
    references: Array
    branches: Branches
    units: Units
    ports: Ports
    shunts: Shunts
    controls: Controls
    constant_cost: float
    max_angle: float  # across an open branch or coupler
    rates_active_power: bool
    cuts: SoftLimits | None = None

    @property
    def nodes(self) -> int:
        return len(self.bus)

    def wired(self, grid: Grid, snapshot: int, topology: Topology) -> "Circuit":
        """The circuit that a topology makes of the untouched one."""
        wiring = grid.wiring(snapshot, topology)
        bus = np.concatenate([self.bus, wiring.split_buses])
        closed = wiring.closed & self.branches.in_service
        return replace(
            self,
            bus=bus,
            v_min=self.v_min[bus],
            v_max=self.v_max[bus],
            branches=replace(self.branches, ends=wiring.ends, closed=closed),
            ports=replace(self.ports, node=wiring.node[self.ports.element]),
            shunts=replace(self.shunts, node=wiring.node[self.shunts.element]),
        )

    def islands(self) -> Array:
        return islands(self.nodes, self.branches.ends[self.branches.closed])

    def cost(self, p: Array) -> float:
        """Per hour."""
        units = self.units
        return float(units.linear_cost @ p + units.quadratic_cost @ p**2 + self.constant_cost)

    def injections(self, p: Array) -> Array:
        """By node: the sum of what the units feed in."""
        ports = self.ports
        return np.bincount(ports.node, ports.share * p[ports.unit], self.nodes)


@dataclass(frozen=True)
class Prices:
    """Duals, in money per hour and per unit of power."""

    active: Array  # by node
    reactive: Array
    flowgate: Array  # by branch: what one more unit of rating would save
    congestion_rent: float


@dataclass(frozen=True)
class AcPoint:
    """An operating point that meets the AC equations."""

    circuit: Circuit
    voltage: Array  # complex, by node
    angle: Array  # not wrapped
    p: Array  # by unit
    q: Array
    setting: Array
    power: Array  # branches × 2, complex, into the branch
    prices: Prices

    @property
    def cost(self) -> float:
        return self.circuit.cost(self.p)
