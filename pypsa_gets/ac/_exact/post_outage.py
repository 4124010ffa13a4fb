"""An AC operating point after one outage: the limits that it breaks, and what moves them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.outages.changes import injection_change, pickup, remaining, shift_change
from pypsa_gets._grid.outages.contingencies import Outage, Remedy
from pypsa_gets._grid.topology.actions import Topology
from pypsa_gets.ac._circuit.circuit import AcPoint, Circuit
from pypsa_gets.ac._circuit.equations import summing
from pypsa_gets.ac._circuit.gather import Study
from pypsa_gets.ac._circuit.power_flow import AcPowerFlow

RATING, VOLTAGE, COLLAPSE = "rating", "voltage", "power flow"


class AcLimit(NamedTuple):
    """`item` is a branch or a node. A `sign` of −1 makes it a lower limit."""

    outage: int
    stage: int
    kind: str
    item: int
    sign: int = 1


class PostOutageFlow:
    """One AC power flow, from the intact point's injections and held voltages."""

    def __init__(
        self,
        study: Study,
        snapshot: int,
        topology: Topology,
        point: AcPoint,
        outage: Outage,
        remedy: Remedy,
    ) -> None:
        grid, before = study.grid, point.circuit
        self._grid, self._snapshot, self._outage, self._before = grid, snapshot, outage, before
        self.circuit = circuit = _after(study, snapshot, topology, before, outage, remedy)
        ports, nodes = circuit.ports, circuit.nodes
        self._works = ~np.isin(ports.element, outage.units)

        own: Array = np.bincount(
            ports.element, ports.share * point.p[ports.unit], len(grid.elements)
        )
        change = injection_change(grid, snapshot, outage, remedy, own * circuit.base)
        own = own if change is None else own + change / circuit.base
        self._node = grid.wiring(snapshot, remedy.topology(topology)).node
        reactive = np.bincount(ports.node, self._works * ports.share * point.q[ports.unit], nodes)
        injection = np.bincount(self._node, own, nodes) + 1j * reactive

        # A node's voltage is that which its first regulating unit held before.
        order = np.argsort(study.slack_rank[ports.unit], kind="stable")
        order = order[self._works[order] & np.isfinite(study.slack_rank[ports.unit[order]])]
        self._origin = circuit.bus.copy()
        self._origin[self._node] = grid.wiring(snapshot, topology).node
        self._origin[ports.node[order[::-1]]] = before.ports.node[order[::-1]]
        candidates = np.append(ports.node[order], np.arange(nodes))
        is_slack, is_held = np.zeros((2, nodes), dtype=bool)
        is_slack[candidates[np.unique(circuit.islands()[candidates], return_index=True)[1]]] = True
        regulates = study.holds_voltage & (circuit.units.q_min < circuit.units.q_max)
        is_held[ports.node[self._works & regulates[ports.unit]]] = True

        setting = point.setting.copy()
        for branch, susceptance in remedy.susceptances:
            setting[branch] = susceptance
        self._flow = AcPowerFlow(circuit, setting, is_slack, is_held)
        self.converged = self._flow.solve(injection, point.voltage[self._origin])

    @property
    def loading(self) -> Array:
        """By branch, at its heavier end."""
        return np.asarray(np.abs(self._power).max(axis=1, initial=0.0))

    @property
    def voltage(self) -> Array:
        return np.abs(self._flow.voltage)

    @property
    def _power(self) -> Array:
        return self._flow.power.real if self.circuit.rates_active_power else self._flow.power

    def gradients(self, limits: list[AcLimit]) -> Array:
        """Limits × the intact point's voltages, active powers and reactive powers."""
        own = []
        for limit in limits:
            if limit.kind == VOLTAGE:
                own.append(self._flow.of_voltage(limit.item))
            else:
                end = int(np.abs(power := self._power[limit.item]).argmax())
                own.append(
                    self._flow.of_loading(limit.item, end, np.exp(1j * np.angle(power[end])))
                )
        active, reactive, held = self._flow.sensitivities(np.array(own))

        ports, units = self.circuit.ports, self.circuit.units
        by_element = active[:, self._node]
        island, shares = pickup(self._grid, self._snapshot, self._outage)
        for unit in self._outage.units:  # its output goes to the others
            by_element[:, unit] = active[:, self._node] @ (shares * (island == island[unit]))
        to_units = summing(ports.unit, len(units.p_min)).T
        by_q = (reactive[:, ports.node] * ports.share * self._works) @ to_units
        by_p = (by_element[:, ports.element] * ports.share) @ to_units + by_q * units.q_per_p
        return np.hstack([held @ summing(self._origin, self._before.nodes).T, by_p, by_q])


def _after(
    study: Study, snapshot: int, topology: Topology, before: Circuit, outage: Outage, remedy: Remedy
) -> Circuit:
    grid, circuit = study.grid, before
    if remedy.moves:
        circuit = study.circuits[snapshot].wired(grid, snapshot, remedy.topology(topology))
    own, left = circuit.branches, remaining(grid, outage)
    closed = own.closed.copy()
    closed[[branch for branch, share in outage.branches if share == 1]] = False
    shift = own.shift + np.radians(shift_change(grid, remedy))
    impedances = {"r": own.r / left, "x": own.x / left, "g": own.g * left, "b": own.b * left}
    return replace(circuit, branches=replace(own, closed=closed, shift=shift, **impedances))
