"""Sparse linear power flow on a topology. It shares no equation with the optimiser's cycles."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pypsa_gets._arrays import Array
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.topology.actions import Topology

_SOLVED_AT_ONCE = 16


class PowerFlow:
    """The factorised network of one snapshot: θ0 − θ1 = x·f + offset on each closed branch.

    Raises RuntimeError if the topology has an island.
    """

    def __init__(self, grid: Grid, snapshot: int, topology: Topology, susceptance: Array) -> None:
        self.wiring = wiring = grid.wiring(snapshot, topology)
        self.admittance = np.where(wiring.closed, susceptance / grid.reactance, 0.0)
        self._references = grid.layout(snapshot).references
        count = grid.branch_count
        self._incidence = sparse.csc_array(
            (np.tile([1.0, -1.0], count), wiring.ends.ravel(), 2 * np.arange(count + 1)),
            shape=(wiring.nodes, count),
        )
        start, end = wiring.ends.T
        # A tie to ground at each reference carries no power while its island balances.
        ground = np.full(len(self._references), np.abs(self.admittance).max(initial=1.0))
        b = self.admittance
        matrix = sparse.csc_array(
            (
                np.concatenate([b, b, -b, -b, ground]),
                (
                    np.concatenate([start, end, start, end, self._references]),
                    np.concatenate([start, end, end, start, self._references]),
                ),
            ),
            shape=(wiring.nodes, wiring.nodes),
        )
        self._factors = splu(
            matrix,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.01,
            options={"SymmetricMode": True},
        )

    def solve(self, injection: Array, shift: Array) -> tuple[Array, Array]:
        """Angles by node and flows by branch, for injections by node."""
        angles = self._factors.solve(injection + self._incidence @ (self.admittance * shift))
        return angles, self.admittance * (np.subtract(*angles[self.wiring.ends.T]) - shift)

    def transfers(self, sources: Array, sinks: Array | None = None) -> Array:
        """Sources × branches: the flows of one MW from each node to its sink, or its reference."""
        flows, (start, end) = np.empty((len(sources), len(self.admittance))), self.wiring.ends.T
        for first in range(0, len(sources), _SOLVED_AT_ONCE):
            some = slice(first, first + _SOLVED_AT_ONCE)
            power = np.zeros((len(sources[some]), self.wiring.nodes))
            power[np.arange(len(power)), sources[some]] = 1.0
            if sinks is not None:
                power[np.arange(len(power)), sinks[some]] -= 1.0
            angles = self._factors.solve(power.T).T
            np.subtract(angles.take(start, axis=1), angles.take(end, axis=1), out=flows[some])
            flows[some] *= self.admittance
        return flows
