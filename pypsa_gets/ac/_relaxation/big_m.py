"""Switching by McCormick's envelope of (closed × flow), which is a big-M on each flow equation."""

from typing import Any

import cvxpy as cp
import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets.ac._circuit.circuit import Circuit
from pypsa_gets.ac._circuit.equations import Flows, summing
from pypsa_gets.ac._relaxation.cones import Constraints, sector, take, times
from pypsa_gets.ac._relaxation.lifted import Lifted


def largest_flow(circuit: Circuit, angle: Array | float) -> Array:
    """By branch: a bound on |S| at either end, while the angle behind the shift is within ±angle.

    |S| ≤ |V|·(|y|·|V₀ − V₁| + |V|·|y_shunt| / 2), and the difference is largest at voltage limits.
    """
    branches, controls = circuit.branches, circuit.controls
    least, most = controls.unpack(controls.low), controls.unpack(controls.high)
    tapped = np.column_stack([branches.tap_side == 0, branches.tap_side == 1])
    low = circuit.v_min[branches.ends] / np.where(tapped, (branches.tap * most.tap)[:, None], 1.0)
    high = circuit.v_max[branches.ends] / np.where(tapped, (branches.tap * least.tap)[:, None], 1.0)
    turn = np.exp(1j * np.minimum(angle, np.pi))
    drop = np.max([abs(v[:, 0] - u[:, 1] * turn) for v in (low, high) for u in (low, high)], axis=0)
    impedance = np.hypot(branches.r / most.conductance, branches.x / most.susceptance)
    voltage = high.max(axis=1)
    return voltage * (drop / impedance + voltage * np.hypot(branches.g, branches.b) / 2)


def switched_flows(
    lifted: Lifted, free: Array, closed: Any, big_m: float | None
) -> tuple[Flows, Constraints]:
    """The flows by branch, where `closed` says for each of the `free` ones whether it conducts."""
    circuit, branches = lifted.circuit, lifted.circuit.branches
    widest = np.maximum(branches.angle_max - branches.shift, branches.shift - branches.angle_min)
    when_closed = largest_flow(circuit, widest)[free]
    when_open = largest_flow(circuit, circuit.max_angle)[free]
    if big_m is not None:
        when_closed = when_open = np.full(len(free), big_m / circuit.base)

    place = summing(free, len(branches.r))
    others = 1.0 - place @ np.ones(len(free))
    flows, constraints = [], []
    for would_be in lifted.flows:
        flow = cp.Variable(len(free))
        flows.append(times(others, would_be) + place @ flow)
        for value, most in (
            (flow, times(when_closed, closed)),
            (flow - would_be[free], times(when_open, 1 - closed)),
        ):
            constraints += [value <= most, value >= -most]
    # The envelopes alone would let a half-open branch deliver power at both ends.
    if len(passive := free[(branches.r[free] >= 0) & (branches.g[free] >= 0)]):
        constraints.append((flows[0] + flows[2])[passive] >= 0)

    if len(rows := np.flatnonzero((branches.angle_max - branches.angle_min)[free] <= np.pi)):
        limited = free[rows]
        across = take(lifted.across, np.searchsorted(lifted.states.branch, limited))
        slack = times(circuit.v_max[branches.ends[limited]].prod(axis=1), 1 - closed[rows])
        constraints += sector(
            across, branches.angle_min[limited], branches.angle_max[limited], slack
        )
    return Flows(*flows), constraints
