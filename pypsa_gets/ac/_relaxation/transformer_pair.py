"""A VID as a fixed admittance between two transformers of ratio √k (Song et al.)."""

from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets.ac._circuit.circuit import Circuit
from pypsa_gets.ac._circuit.equations import Flows, Products, pi_flows, summing
from pypsa_gets.ac._relaxation.cones import Constraints, Hermitian, take, times

# Which variable stands where in the products of V₀, V₁, √k·V₀ and √k·V₁. The two mixed products
# across the branch are one variable, which is what makes the two ratios equal.
_PAIR_REAL = np.array([[0, 2, 8, 10], [-1, 1, 10, 9], [-1, -1, 4, 6], [-1, -1, -1, 5]])
_PAIR_IMAGINARY = np.array([[-1, 3, -1, 11], [-1, -1, 12, -1], [-1, -1, -1, 7], [-1, -1, -1, -1]])
# The same for V₀, the node between resistance and reactance, and V₁.
_SERIES_REAL = np.array([[0, 5, 2], [-1, 4, 7], [-1, -1, 1]])
_SERIES_IMAGINARY = np.array([[-1, 6, 3], [-1, -1, 8], [-1, -1, -1]])


@dataclass
class TransformerPairs:
    """The series flows of some states, given the products behind their taps."""

    circuit: Circuit
    conductance: float  # fictitious, across each transformer, as a share of the susceptance
    constraints: Constraints = field(default_factory=list)
    matrices: list[Hermitian] = field(default_factory=list)
    ratios: list[tuple[Array, Any, Any]] = field(default_factory=list)  # entries, k·w and w
    losses: list[tuple[Array, Any]] = field(default_factory=list)  # nodes, fictitious power

    def flows(self, inner: Products, branch: Array) -> Flows:
        """r and x that scale together are one pair; otherwise they stand in series."""
        branches = self.circuit.branches
        whole = (branches.r[branch] == 0) | self.circuit.controls.resistance_follows
        parts = []
        if len(rows := np.flatnonzero(whole)):
            own = branch[rows]
            admittance = 1 / (branches.r[own] + 1j * branches.x[own])
            parts.append((rows, self._pair(take(inner, rows), admittance, own, own)))
        if len(rows := np.flatnonzero(~whole)):
            parts.append((rows, self._series(take(inner, rows), branch[rows])))
        return Flows(*(sum(summing(r, len(branch)) @ f[i] for r, f in parts) for i in range(4)))

    def _block(self, outer: Products, real: Array, imaginary: Array) -> list[Any]:
        """The variables of a semidefinite matrix for each branch. The first four are `outer`."""
        count, kinds = outer.w0.size, max(real.max(), imaginary.max()) + 1
        vector = cp.Variable(count * kinds)
        variables = [vector[k * count : (k + 1) * count] for k in range(kinds)]
        self.constraints += [own == given for own, given in zip(variables, outer, strict=False)]
        self.matrices += [
            Hermitian(vector, *(np.where(k < 0, -1, k * count + i) for k in (real, imaginary)))
            for i in range(count)
        ]
        return variables

    def _pair(self, outer: Products, admittance: Array, branch: Array, entry: Array) -> Flows:
        controls = self.circuit.controls
        if (controls.low[entry] == controls.high[entry]).all():
            admittance = admittance * controls.low[entry]
            return pi_flows(outer, admittance.real, admittance.imag, 0.0, 0.0, times)
        variables = self._block(outer, _PAIR_REAL, _PAIR_IMAGINARY)
        scaled = Products(*variables[4:8])
        self.constraints.append(variables[12] == -variables[11])
        for end, mixed in enumerate(variables[8:10]):
            self.constraints += [
                scaled[end] >= times(controls.low[entry], outer[end]),
                scaled[end] <= times(controls.high[entry], outer[end]),
                mixed >= 0,
            ]
            if self.conductance:
                drop = outer[end] - 2 * mixed + scaled[end]
                loss = times(self.conductance * np.abs(admittance.imag), drop)
                self.losses.append((self.circuit.branches.ends[branch, end], loss))
        self.ratios.append((entry, scaled.w0 + scaled.w1, outer.w0 + outer.w1))
        return pi_flows(scaled, admittance.real, admittance.imag, 0.0, 0.0, times)

    def _series(self, outer: Products, branch: Array) -> Flows:
        branches = self.circuit.branches
        w0, w1, _, _, middle, c0, s0, c1, s1 = self._block(outer, _SERIES_REAL, _SERIES_IMAGINARY)
        resistive = self._pair(
            Products(w0, middle, c0, s0),
            1 / (branches.r[branch] + 0j),
            branch,
            self.circuit.controls.branches + branch,
        )
        admittance = 1 / (1j * branches.x[branch])
        reactive = self._pair(Products(middle, w1, c1, s1), admittance, branch, branch)
        self.constraints += [resistive.p1 + reactive.p0 == 0, resistive.q1 + reactive.q0 == 0]
        return Flows(resistive.p0, resistive.q0, reactive.p1, reactive.q1)
