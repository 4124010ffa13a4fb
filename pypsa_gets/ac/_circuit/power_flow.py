"""Newton's AC power flow, with the sensitivities of its solution.

As in PyPSA's `pf()`, a node that holds its voltage has unlimited reactive power, and one node of
each island makes up for the change in losses.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pypsa_gets._arrays import Array
from pypsa_gets.ac._circuit.circuit import Circuit

_TOLERANCE = 1e-8  # per unit
_MOST_ITERATIONS = 15


class AcPowerFlow:
    """The unknowns z are the angles and then the magnitudes of the nodes that are free.

    Attributes
    ----------
    voltage
        Complex, by node.
    power
        Branches × 2, complex, into the branch.
    """

    def __init__(self, circuit: Circuit, setting: Array, is_slack: Array, is_held: Array) -> None:
        branches, chosen = circuit.branches, circuit.controls.unpack(setting)
        series = branches.closed / (
            branches.r / chosen.conductance + 1j * branches.x / chosen.susceptance
        )
        own = series + branches.closed * (branches.g + 1j * branches.b) / 2
        tap, turn = branches.tap * chosen.tap, np.exp(1j * branches.shift)
        taps = np.where(branches.tap_side[:, None] == [0, 1], tap[:, None], 1.0)
        self._own = (own[:, None] / taps**2).conj()
        self._mutual = (-(series / tap)[:, None] * np.column_stack([turn, 1 / turn])).conj()
        self._shunt = np.zeros(circuit.nodes, complex)
        shunts = circuit.shunts
        np.add.at(self._shunt, shunts.node, (shunts.g - 1j * shunts.b) * chosen.steps)
        self._ends, self._nodes = branches.ends, circuit.nodes
        self._free = ~np.concatenate([is_slack, is_slack | is_held])
        self.voltage, self.power = np.zeros((2, 0), complex)

    def solve(self, injection: Array, start: Array) -> bool:
        """Whether it converges. Nodes that hold their voltage keep that of `start`."""
        nodes, z = self._nodes, np.concatenate([np.angle(start), np.abs(start)])
        for _ in range(_MOST_ITERATIONS):
            self.voltage = z[nodes:] * np.exp(1j * z[:nodes])
            at_ends = self.voltage[self._ends]
            self._cross = self._mutual * at_ends * at_ends[:, ::-1].conj()
            self.power = self._own * np.abs(at_ends) ** 2 + self._cross
            leaving = self._shunt * z[nodes:] ** 2 - injection
            np.add.at(leaving, self._ends, self.power)
            mismatch = np.concatenate([leaving.real, leaving.imag])[self._free]
            if (error := np.abs(mismatch).max(initial=0.0)) < _TOLERANCE:
                return True
            try:
                z[self._free] -= self._factorised().solve(mismatch)
            except RuntimeError:
                break
            if not (error < 1e6 and (z[nodes:] > 0.1).all()):
                break
        return False

    def of_voltage(self, node: int) -> Array:
        """The gradient of a magnitude over all angles and magnitudes."""
        return np.eye(1, 2 * self._nodes, self._nodes + node)[0]

    def of_loading(self, branch: int, end: int, direction: complex) -> Array:
        """The same for the part of a branch's power that lies in a direction."""
        columns, slopes = self._slopes()
        weights = (slopes[:, branch, end] * np.conj(direction)).real
        return np.bincount(columns[:, branch, end], weights, 2 * self._nodes)

    def sensitivities(self, gradients: Array) -> tuple[Array, Array, Array]:
        """Gradients × nodes: per unit of active and of reactive injection, and of held voltage."""
        adjoint = np.zeros(gradients.shape)
        if self._free.any():
            adjoint[:, self._free] = self._factorised().solve(gradients[:, self._free].T, "T").T
        rows, columns, values = self._jacobian()
        whole = sparse.csr_array((values, (rows, columns)), shape=(2 * self._nodes,) * 2)
        held = (gradients - adjoint @ whole) * ~self._free
        return adjoint[:, : self._nodes], adjoint[:, self._nodes :], held[:, self._nodes :]

    def _slopes(self) -> tuple[Array, Array]:
        """4 × branches × 2: the power's change with the angle and magnitude at either end."""
        ends, size, cross = self._ends, np.abs(self.voltage)[self._ends], self._cross
        columns = [ends, ends[:, ::-1], ends + self._nodes, ends[:, ::-1] + self._nodes]
        by_size = [2 * self._own * size + cross / size, cross / size[:, ::-1]]
        return np.array(columns), np.array([1j * cross, -1j * cross, *by_size])

    def _jacobian(self) -> tuple[Array, Array, Array]:
        columns, slopes = self._slopes()
        nodes = np.arange(self._nodes)
        rows = np.append(np.broadcast_to(self._ends, columns.shape), nodes)
        values = np.append(slopes, 2 * self._shunt * np.abs(self.voltage))
        return (
            np.append(rows, rows + self._nodes),
            np.tile(np.append(columns, nodes + self._nodes), 2),
            np.append(values.real, values.imag),
        )

    def _factorised(self) -> Any:
        rows, columns, values = self._jacobian()
        kept, place = self._free[rows] & self._free[columns], np.cumsum(self._free) - 1
        entries = values[kept], (place[rows[kept]], place[columns[kept]])
        return splu(sparse.csc_array(entries, shape=(int(self._free.sum()),) * 2))
