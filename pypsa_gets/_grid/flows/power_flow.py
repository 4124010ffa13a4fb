"""Sparse linear power flow on a topology. It shares no equation with the optimiser's cycles."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pypsa_gets._arrays import Array
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.topology.actions import Topology

_SOLVED_AT_ONCE = 64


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
        """Angles by node and flows by branch, for injections by node, or for a row of them each."""
        angles = self._factors.solve((injection + self._incidence @ (self.admittance * shift)).T).T
        start, end = self.wiring.ends.T
        return angles, self.admittance * (angles[..., start] - angles[..., end] - shift)

    def response_to(self, branches: Array) -> Array:
        """Some branches × all: how the flows change with a degree of offset on each of those."""
        response = np.empty((len(branches), len(self.admittance)))
        for first in range(0, len(branches), _SOLVED_AT_ONCE):
            some = branches[first : first + _SOLVED_AT_ONCE]
            power, case = np.zeros((len(some), self.wiring.nodes)), np.arange(len(some))
            power[case, self.wiring.ends[some, 0]] += self.admittance[some]
            power[case, self.wiring.ends[some, 1]] -= self.admittance[some]
            response[first + case] = self.solve(power, 0 * self.admittance)[1]
        response[np.arange(len(branches)), branches] -= self.admittance[branches]
        return response
