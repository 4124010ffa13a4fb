"""The grid's side of a relaxation: products of voltages, and the flows that they give.

The products across a branch are the sum of those of its states, each with a weight. For a
switchable line, the closed part is the matrix of virtual voltages of Chang et al.
"""

from itertools import combinations
from typing import Any

import cvxpy as cp
import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets.ac._circuit.circuit import Circuit
from pypsa_gets.ac._circuit.equations import Flows, Products, behind_transformers, pi_flows, summing
from pypsa_gets.ac._options import AcOptions
from pypsa_gets.ac._relaxation import cones
from pypsa_gets.ac._relaxation.cones import Constraints, Hermitian, take, times
from pypsa_gets.ac._relaxation.states import list_states
from pypsa_gets.ac._relaxation.transformer_pair import TransformerPairs


class Lifted:
    """Needs at least one branch that is closed or `free`."""

    def __init__(self, circuit: Circuit, free: Array, options: AcOptions):
        self.circuit, self.options = circuit, options
        controls = circuit.controls
        varies = controls.unpack(controls.low < controls.high)
        paired = varies.susceptance & options.uses_transformer_pair
        virtual = options.switching_model == "virtual_voltages"
        self.states = states = list_states(circuit, free, virtual, paired)
        self.ends = circuit.branches.ends[states.branch]
        self.mixed = np.bincount(states.branch)[states.branch] > 1
        self.constraints: Constraints = []
        self.pairs = TransformerPairs(circuit, options.fictitious_conductance)

        self.across = self._voltage_products()
        self.products, self.weight = self._mixtures()
        self._bound_states()
        if options.angle_envelope:
            self._add_envelope()
        self.flows = self._flows(paired[states.branch] & ~states.is_open)
        self.matrices += self.pairs.matrices
        self.constraints += self.pairs.constraints
        self.constraints += [m.semidefinite() for m in self.matrices if len(m.real) > 2]

    def _voltage_products(self) -> Products:
        """By state: the products across its branch. Parallel branches share theirs."""
        nodes = self.circuit.nodes
        edges = np.unique(np.sort(self.ends), axis=0)
        groups = cones.cliques(edges) if self.options.formulation == "sdp" else edges.tolist()
        pairs = sorted({pair for group in groups for pair in combinations(group, 2)})
        number = {pair: nodes + i for i, pair in enumerate(pairs)}
        vector = cp.Variable(nodes + 2 * len(pairs))
        self.w = vector[:nodes]

        def products(ends: Array) -> Products:
            at = np.array([number[min(pair), max(pair)] for pair in ends.tolist()])
            s = times(np.sign(ends[:, 1] - ends[:, 0]), vector[at + len(pairs)])
            return Products(vector[ends[:, 0]], vector[ends[:, 1]], vector[at], s)

        self.matrices = []
        for group in groups if self.options.formulation == "sdp" else []:
            real = np.array([[number.get((i, j), i) for j in group] for i in group])
            self.matrices.append(Hermitian(vector, real, real + len(pairs)))
        # A mixture of states in the cone is in the cone.
        implied = set(map(tuple, np.sort(self.ends[self.mixed]).tolist()))
        if alone := [g for g in groups if len(g) == 2 and tuple(g) not in implied]:
            self.constraints.append(cones.cone(products(np.array(alone))))
        return products(self.ends)

    def _mixtures(self) -> tuple[Products, Any]:
        """By state: its products and its weight."""
        whole = 1.0 * ~self.mixed
        if not len(rows := np.flatnonzero(self.mixed)):
            return self.across, cp.Constant(whole)
        parts = Products(*(cp.Variable(len(rows)) for _ in range(4)))
        weights = cp.Variable(len(rows))
        _, first, group = np.unique(
            self.states.branch[rows], return_index=True, return_inverse=True
        )
        total, place = summing(group, len(first)), summing(rows, len(whole))
        sums = zip(parts, take(self.across, rows[first]), strict=True)
        ends = self.ends[rows]
        self.constraints += [
            total @ weights == 1,
            weights >= 0,
            *(total @ part == across for part, across in sums),
            *cones.voltage_bounds(
                parts, weights, self.circuit.v_min[ends], self.circuit.v_max[ends]
            ),
        ]
        joined = (
            times(whole, a) + place @ part for a, part in zip(self.across, parts, strict=True)
        )
        return Products(*joined), whole + place @ weights

    def _bound_states(self) -> None:
        states = self.states
        bound = np.ones(len(states), dtype=bool)
        if self.options.formulation == "soc":
            # Across an open branch with none in parallel, nothing else reads c and s.
            branches, first = np.unique(states.branch, return_index=True)
            _, pair, count = np.unique(
                np.sort(self.ends[first]), axis=0, return_inverse=True, return_counts=True
            )
            bound = ~(states.is_open & np.isin(states.branch, branches[count[pair.ravel()] == 1]))
        if len(rows := np.flatnonzero(bound & self.mixed)):
            self.constraints.append(cones.cone(take(self.products, rows)))
        if len(rows := np.flatnonzero(bound & (states.angle_max - states.angle_min <= np.pi))):
            products, angles = take(self.products, rows), self._angles(rows)
            self.constraints += cones.sector(products, *angles)
            limits = *self._voltages(rows), *angles
            self.constraints += cones.lifted_cuts(products, self.weight[rows], *limits)

    def _angles(self, rows: Array) -> tuple[Array, Array]:
        return self.states.angle_min[rows], self.states.angle_max[rows]

    def _voltages(self, rows: Array) -> tuple[Array, Array]:
        return self.circuit.v_min[self.ends[rows]], self.circuit.v_max[self.ends[rows]]

    def _add_envelope(self) -> None:
        """Bus angles, tied to the products of each closed state. An open state frees its angle."""
        circuit, states = self.circuit, self.states
        angle, part = cp.Variable(circuit.nodes), cp.Variable(len(states))
        shift = circuit.branches.shift[states.branch]
        _, first, group = np.unique(states.branch, return_index=True, return_inverse=True)
        start, end = self.ends[first].T
        rows = np.flatnonzero(~states.is_open)
        turned = take(behind_transformers(self.products, 1.0, 0.0, shift, times), rows)
        limits = *self._voltages(rows), *(limit - shift[rows] for limit in self._angles(rows))
        self.constraints += [
            angle[circuit.references] == 0,
            summing(group, len(first)) @ part == angle[start] - angle[end] - shift[first],
            *cones.angle_envelope(turned, part[rows], self.weight[rows], *limits),
        ]
        if len(rows := np.flatnonzero(states.is_open)):
            self.constraints.append(cp.abs(part[rows]) <= circuit.max_angle * self.weight[rows])

    def _flows(self, paired: Array) -> Flows:
        """By branch."""
        states, branches = self.states, self.circuit.branches
        own, closed, y = states.branch, ~states.is_open, states.admittance
        tap, side = branches.tap[own] * states.tap, branches.tap_side[own]
        inner = behind_transformers(self.products, tap, side, branches.shift[own], times)
        shunt = branches.g[own] * closed, branches.b[own] * closed
        total = summing(own, len(branches.r))
        flows = [total @ flow for flow in pi_flows(inner, y.real, y.imag, *shunt, times)]
        if len(rows := np.flatnonzero(paired)):
            series = self.pairs.flows(take(inner, rows), own[rows])
            flows = [flow + total[:, rows] @ more for flow, more in zip(flows, series, strict=True)]
        return Flows(*flows)

    def closed_share(self) -> Array:
        """By branch: Tr U / Tr W, which is 1 if closed and 0 if open."""
        trace = (self.products.w0 + self.products.w1).value
        return self._mean(~self.states.is_open, trace, 0.0)

    def _mean(self, values: Array, weights: Array, default: Any) -> Array:
        total = summing(self.states.branch, len(self.circuit.branches.r))
        sums = total @ weights
        return np.where(sums > 1e-9, total @ (values * weights) / np.maximum(sums, 1e-9), default)

    def setting(self) -> Array:
        """The setting that comes nearest to the mixtures."""
        states, branches, controls = self.states, self.circuit.branches, self.circuit.controls
        weight = self.weight.value.clip(0) * ~states.is_open
        nominal = 1 / (branches.r + 1j * branches.x)
        # The parts that carry the flow say most about the admittance.
        carrying = (np.abs(self.products.s.value) + 1e-4 * weight) * (states.admittance != 0)
        impedance = 1 / self._mean(states.admittance, carrying, nominal)
        setting = controls.nominal
        conductance = branches.r / np.where(impedance.real == 0, 1.0, impedance.real)
        taps = self._mean(states.tap, weight, 1.0)
        setting[: 3 * len(taps)] = np.r_[branches.x / impedance.imag, conductance, taps]
        for entries, scaled, plain in self.pairs.ratios:
            total = summing(entries, len(setting))
            ratio = total @ scaled.value / np.maximum(total @ plain.value, 1e-9)
            setting[entries] = ratio[entries]
        return np.clip(setting, controls.low, controls.high)
