"""The SOC or SDP relaxation of one snapshot, as a CVXPY problem."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets.ac._circuit.circuit import Circuit, Prices
from pypsa_gets.ac._circuit.equations import Flows, summing
from pypsa_gets.ac._options import AcOptions, Clock
from pypsa_gets.ac._relaxation.big_m import switched_flows
from pypsa_gets.ac._relaxation.cones import Constraints, times
from pypsa_gets.ac._relaxation.conic_solvers import solve_continuous, solve_mixed_integer
from pypsa_gets.ac._relaxation.lifted import Lifted


@dataclass(frozen=True)
class Switching:
    """Which branches may leave the state that the circuit has them in, and how many of them."""

    free: Array  # by branch
    max_actions: int | None = None


@dataclass(frozen=True)
class Relaxed:
    """The optimum of a continuous relaxation."""

    cost: float  # of its dispatch
    bound: float  # on its objective
    closed_share: Array  # by branch
    setting: Array
    p: Array
    power: Array  # branches × 2, complex
    prices: Prices
    rank: float  # the largest among the semidefinite blocks; NaN if there are none


class Relaxation:
    """With `integer`, switches, taps and capacitor banks take whole positions."""

    def __init__(self, circuit: Circuit, switching: Switching, options: AcOptions, integer: bool):
        self.circuit, self.options = circuit, options
        self.free = np.flatnonzero(switching.free)
        self.lifted = lifted = Lifted(circuit, switching.free, options)
        self.constraints: Constraints = [
            lifted.w >= circuit.v_min**2,
            lifted.w <= circuit.v_max**2,
            *lifted.constraints,
        ]
        # One vector holds every discrete choice: the switches, then each position of each device.
        counts = [len(self.free), *map(len, circuit.controls.choices.values())]
        self.positions = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])[1:]
        self.choice = cp.Variable(sum(counts), boolean=integer) if sum(counts) else cp.Constant(0)
        if sum(counts):
            self.constraints += [self.choice >= 0, self.choice <= 1]

        self.closed = cp.Constant(1.0 * (circuit.branches.closed & ~switching.free))
        self.flows = self._switch(switching.max_actions) if len(self.free) else lifted.flows
        units = circuit.units
        self.p = self._ranged(units.p_min, units.p_max)
        self.q = self._ranged(units.q_min, units.q_max)
        self.balances = self._balances(self._step_devices())
        self.rated, self.ratings = self._ratings()
        self.constraints += [*self.balances, *self.ratings]

        costs = np.abs(units.linear_cost) + units.quadratic_cost
        self.scale = float(np.median(costs[costs > 0])) if costs.any() else 1.0
        self.fixed_cost = circuit.cost(np.where(units.p_min < units.p_max, 0.0, units.p_min))
        self.problem = cp.Problem(cp.Minimize(self._objective() / self.scale), self.constraints)

    def _ranged(self, low: Array, high: Array) -> Any:
        """A vector with a variable wherever the range is not a single value."""
        if not len(rows := np.flatnonzero(low < high)):
            return cp.Constant(low)
        variable = cp.Variable(len(rows))
        for sign, limit in ((-1, low[rows]), (1, high[rows])):
            if len(finite := np.flatnonzero(np.isfinite(limit))):
                self.constraints.append(sign * variable[finite] <= sign * limit[finite])
        return summing(rows, len(low)) @ variable + np.where(low < high, 0.0, low)

    def _switch(self, max_actions: int | None) -> Flows:
        branches, lifted, free = self.circuit.branches, self.lifted, self.free
        closed = self.choice[: len(free)]
        self.closed = self.closed + summing(free, len(branches.r)) @ closed
        if max_actions is not None:
            was = 1.0 * branches.closed[free]
            self.constraints.append((1 - 2 * was) @ closed + was.sum() <= max_actions)
        # No bus may lose its last branch.
        staying = np.setdiff1d(np.flatnonzero(branches.closed), free)
        if len(exposed := np.setdiff1d(branches.ends[free], branches.ends[staying])):
            first, second = (summing(end, self.circuit.nodes) for end in branches.ends[free].T)
            self.constraints.append((first + second)[exposed] @ closed >= 1)

        if self.options.switching_model == "mccormick":
            flows, constraints = switched_flows(lifted, free, closed, self.options.big_m)
            self.constraints += constraints
            return flows
        self.constraints.append(lifted.weight[np.flatnonzero(lifted.states.is_open)] == 1 - closed)
        return lifted.flows

    def _step_devices(self) -> Any:
        """Tie taps and capacitor banks to their choices. Returns steps × |V|², by shunt."""
        circuit, lifted, states = self.circuit, self.lifted, self.lifted.states
        controls, nodes = circuit.controls, circuit.shunts.node
        held = controls.unpack(np.where(controls.low < controls.high, 0.0, controls.low)).steps
        exposure = times(held, lifted.w[nodes]) if len(nodes) else None
        for (entry, steps), positions in zip(controls.choices.items(), self.positions, strict=True):
            chosen = self.choice[positions]
            if (shunt := entry - 3 * controls.branches) < 0:
                own = (states.branch == entry - 2 * controls.branches) & ~states.is_open
                self.constraints.append(
                    ((states.tap == steps[:, None]) & own) @ lifted.weight == chosen
                )
                continue
            part, node = cp.Variable(len(steps)), nodes[shunt]
            self.constraints += [
                cp.sum(chosen) == 1,
                cp.sum(part) == lifted.w[node],
                part >= circuit.v_min[node] ** 2 * chosen,
                part <= circuit.v_max[node] ** 2 * chosen,
            ]
            exposure = exposure + (np.arange(len(nodes)) == shunt) * (steps @ part)
        return exposure

    def _balances(self, exposure: Any) -> Constraints:
        """What leaves each node minus what is fed in, active and reactive."""
        circuit, flows = self.circuit, self.flows
        ports, shunts, units = circuit.ports, circuit.shunts, circuit.units
        at0, at1 = (summing(end, circuit.nodes) for end in circuit.branches.ends.T)
        feeding = summing(ports.node, circuit.nodes).multiply(ports.share).tocsr()
        feeding = feeding @ summing(ports.unit, len(units.p_min)).T
        p = at0 @ flows.p0 + at1 @ flows.p1 - feeding @ self.p
        q = at0 @ flows.q0 + at1 @ flows.q1 - feeding @ (self.q + times(units.q_per_p, self.p))
        if exposure is not None:
            at_shunt = summing(shunts.node, circuit.nodes)
            p = p + at_shunt @ times(shunts.g, exposure)
            q = q - at_shunt @ times(shunts.b, exposure)
        for nodes, loss in self.lifted.pairs.losses:
            p = p + summing(nodes, circuit.nodes) @ loss
        return [p == 0, q == 0]

    def _ratings(self) -> tuple[Array, Constraints]:
        rating, flows = self.circuit.branches.rating, self.flows
        rows = np.unique(self.lifted.states.branch)
        if not len(rows := rows[np.isfinite(rating[rows])]):
            return rows, []
        # In shares of the rating, so that one far above any flow does no harm to the scaling.
        self.per_rating = 1 / np.maximum(rating[rows], 1.0)
        most = times(rating[rows] * self.per_rating, self.closed[rows])
        p0, q0, p1, q1 = (times(self.per_rating, flow[rows]) for flow in flows)
        if self.circuit.rates_active_power:
            return rows, [sign * p <= most for p in (p0, p1) for sign in (1, -1)]
        return rows, [cp.SOC(most, cp.vstack(end), axis=0) for end in ((p0, q0), (p1, q1))]

    def _objective(self) -> Any:
        """Without the cost of what is fixed."""
        units = self.circuit.units
        varies = units.p_min < units.p_max
        objective = (units.linear_cost * varies) @ self.p
        if len(rows := np.flatnonzero(varies & (units.quadratic_cost != 0))):
            objective += units.quadratic_cost[rows] @ cp.square(self.p[rows])
        if penalty := self.options.reactive_penalty * self.circuit.base:
            objective += penalty * (units.q_min < units.q_max) @ self.q
        return objective

    def solve(self, clock: Clock) -> Relaxed | None:
        """The continuous optimum, or None if the solver ends without one."""
        if (bound := solve_continuous(self.problem, clock)) is None:
            return None
        circuit, lifted = self.circuit, self.lifted
        virtual = self.options.switching_model == "virtual_voltages"
        p0, q0, p1, q1 = (flow.value for flow in self.flows)
        return Relaxed(
            cost=circuit.cost(self.p.value),
            bound=bound * self.scale + self.fixed_cost,
            closed_share=np.clip(lifted.closed_share() if virtual else self.closed.value, 0, 1),
            setting=self._with_steps(lifted.setting(), self.choice.value),
            p=self.p.value,
            power=np.column_stack([p0 + 1j * q0, p1 + 1j * q1]),
            prices=self._prices(),
            rank=max((matrix.rank() for matrix in lifted.matrices), default=np.nan),
        )

    def solve_integer(self, clock: Clock) -> tuple[float | None, tuple[Array, Array] | None]:
        """A bound, and of the best solution found, which branches are closed and its steps."""
        circuit = self.circuit
        bound, choice = solve_mixed_integer(self.problem, self.options, clock)
        bound = None if bound is None else bound * self.scale + self.fixed_cost
        if choice is None:
            return bound, None
        closed = circuit.branches.closed.copy()
        closed[self.free] = choice[: len(self.free)] > 0.5
        return bound, (closed, self._with_steps(circuit.controls.nominal, choice))

    def _with_steps(self, setting: Array, choice: Array) -> Array:
        choices = self.circuit.controls.choices.items()
        for (entry, steps), positions in zip(choices, self.positions, strict=True):
            if (total := choice[positions].sum()) > 1e-6:
                setting[entry] = steps @ choice[positions] / total
        return setting

    def _prices(self) -> Prices:
        circuit = self.circuit
        active, reactive = (row.dual_value * self.scale for row in self.balances)
        flowgate = np.zeros(len(circuit.branches.r))
        for limit in self.ratings:
            dual = limit.dual_value if circuit.rates_active_power else limit.dual_value[0]
            flowgate[self.rated] += np.ravel(dual) * self.per_rating * self.scale
        return Prices(active, reactive, flowgate, -float(active @ circuit.injections(self.p.value)))
