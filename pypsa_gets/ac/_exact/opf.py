"""The AC optimal power flow in polar voltages, solved to a local optimum by Ipopt.

Whatever differs between snapshots or open branches is a parameter or a bound, so one compiled
model serves every circuit with the same wiring.
"""

from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pypsa_gets._arrays import Array
from pypsa_gets.ac._circuit.circuit import AcPoint, Circuit, Prices
from pypsa_gets.ac._circuit.equations import (
    Flows,
    Products,
    behind_transformers,
    pi_flows,
    series_admittance,
    summing,
)

TOLERANCE = 1e-6  # per unit, on every equation and limit

# What a unit of excess costs where limits may break. Voltages and ratings give way before a
# node's balance does, because they say more about the cause.
_EXCESS_COST = {"p": 300.0, "q": 100.0, "rating": 1.0, "angle": 10.0, "voltage": 10.0}

_IPOPT: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-7,
    "constr_viol_tol": TOLERANCE / 10,
    "acceptable_tol": 1e-5,
    "acceptable_constr_viol_tol": TOLERANCE,
    "mumps_pivot_order": 0,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
}
# Quick gives up early, for trials of which many are infeasible.
_PRESETS: dict[Any, dict[str, Any]] = {
    "quick": {"max_iter": 80, "mu_strategy": "adaptive", "expect_infeasible_problem": "yes"},
    "patient": {"max_iter": 600, "mumps_scaling": 77, "mumps_permuting_scaling": 7},
}

_Bounds = dict[str, tuple[Any, Any]]


@dataclass(frozen=True)
class AcSolution:
    point: AcPoint
    opening_gain: Array  # by branch: the saving from opening it, to first order
    imbalance: Array  # by node, complex: power that is lacking. Zero unless limits may break.
    excess: float  # the weighted sum by which limits break
    cut_duals: Array = field(default_factory=lambda: np.zeros(0))
    cut_excess: Array = field(default_factory=lambda: np.zeros(0))  # by group


class ExactModel:
    """With `elastic`, limits may break, and the least breach takes the place of the cost."""

    def __init__(self, circuit: Circuit, rated: Array, angled: Array, tuned: Array, elastic: bool):
        self.rated, self.angled, self.tuned, self.elastic = rated, angled, tuned, elastic
        self.second_busbars = np.flatnonzero(circuit.bus != np.arange(circuit.nodes))
        self.solvers: dict[str, Any] = {}
        x = {k: ca.SX.sym(k, len(low)) for k, (low, _) in self._variable_bounds(circuit).items()}
        given = {k: ca.SX.sym(k, len(values)) for k, values in self._parameters(circuit).items()}

        setting = ca.SX.ones(len(circuit.controls.low) + 2)  # a scalar would slice oddly
        setting[tuned.tolist()] = x["setting"]
        flows = self._flows(circuit, x, given, setting)
        reactive = x["q"] + given["q_per_p"] * x["p"]
        rows = self._balances(circuit, x, given, setting, flows, reactive)
        rows |= self._limits(circuit, x, given, flows)
        objective = ca.dot(given["linear"], x["p"]) + ca.dot(given["quadratic"], x["p"] ** 2)
        if cuts := circuit.cuts:
            y = ca.vertcat(_take(ca.vertcat(x["v"], x["p"], x["q"]), cuts.columns), x["excess"])
            rows["cuts"] = ca.reshape(given["cuts"], len(cuts.upper), -1) @ y
            objective += ca.dot(given["excess_price"], x["excess"])
        self.sizes = {name: row.numel() for name, row in rows.items()}
        self.variable_sizes = {name: symbol.numel() for name, symbol in x.items()}
        variables, constraints = ca.vertcat(*x.values()), ca.vertcat(*rows.values())
        if elastic:
            above, below = (ca.SX.sym(side, constraints.numel()) for side in ("above", "below"))
            weights = np.repeat([_EXCESS_COST[name] for name in rows], list(self.sizes.values()))
            variables = ca.vertcat(variables, above, below)
            constraints, objective = constraints - above + below, ca.dot(weights, above + below)
        parameters = ca.vertcat(*given.values())
        self.problem = {
            "x": variables,
            "p": parameters,
            "f": objective,
            "g": ca.densify(constraints),
        }
        self.report = ca.Function("report", [variables, parameters], [*flows, reactive])

    def _flows(self, circuit: Circuit, x: dict, given: dict, setting: Any) -> Flows:
        branches, chosen = circuit.branches, circuit.controls.unpack(setting)
        v0, v1 = (_take(x["v"], end) for end in branches.ends.T)
        across = _take(x["angle"], branches.ends[:, 0]) - _take(x["angle"], branches.ends[:, 1])
        # With the shift taken off the angle, the products need no turning.
        across -= given["shift"]
        outer = Products(v0**2, v1**2, v0 * v1 * ca.cos(across), v0 * v1 * ca.sin(across))
        r, reactance, g, b, tap, side = (
            ca.DM(getattr(branches, name)) for name in ("r", "x", "g", "b", "tap", "tap_side")
        )
        inner = behind_transformers(outer, tap * chosen.tap, side, 0.0)
        series = series_admittance(r / chosen.conductance, reactance / chosen.susceptance)
        return Flows(*(given["closed"] * flow for flow in pi_flows(inner, *series, g, b)))

    def _balances(
        self, circuit: Circuit, x: dict, given: dict, setting: Any, flows: Flows, reactive: Any
    ) -> dict[str, Any]:
        """What leaves each node minus what is fed in, so that the duals are prices."""
        ports, shunts = circuit.ports, circuit.shunts
        at0, at1, at_port, at_shunt = (
            ca.DM(summing(nodes, circuit.nodes))
            for nodes in (*circuit.branches.ends.T, ports.node, shunts.node)
        )
        exposure = circuit.controls.unpack(setting).steps * _take(x["v"], shunts.node) ** 2
        fed_p, fed_q = (
            at_port @ (given["share"] * _take(u, ports.unit)) for u in (x["p"], reactive)
        )
        return {
            "p": at0 @ flows.p0 + at1 @ flows.p1 + at_shunt @ (given["g"] * exposure) - fed_p,
            "q": at0 @ flows.q0 + at1 @ flows.q1 - at_shunt @ (given["b"] * exposure) - fed_q,
        }

    def _limits(self, circuit: Circuit, x: dict, given: dict, flows: Flows) -> dict[str, Any]:
        reactive_counts = 0.0 if circuit.rates_active_power else 1.0
        loading = [
            _take(p**2 + reactive_counts * q**2, self.rated) / given["rating_scale"]
            for p, q in (flows[:2], flows[2:])
        ]
        couplers = np.column_stack([circuit.bus[self.second_busbars], self.second_busbars])
        start, end = np.vstack([circuit.branches.ends[self.angled], couplers]).T
        rows = {
            "rating": ca.vertcat(*loading),
            "angle": _take(x["angle"], start) - _take(x["angle"], end),
        }
        return rows | ({"voltage": x["v"]} if self.elastic else {})

    def _rating_scale(self, circuit: Circuit) -> Array:
        """Twice the rating, so that near the limit a row reads in units of power."""
        return 2 * np.clip(circuit.branches.rating[self.rated], 1e-2, 1e6)

    def _parameters(self, circuit: Circuit) -> dict[str, Array]:
        own = {}
        if cuts := circuit.cuts:
            matrix = np.hstack([cuts.matrix, -np.eye(len(cuts.upper))[cuts.group]])
            own = {"cuts": matrix.ravel(order="F"), "excess_price": cuts.price}
        return {
            "closed": circuit.branches.closed,  # first, for `opening_gain`
            "shift": circuit.branches.shift,
            "rating_scale": self._rating_scale(circuit),
            "linear": circuit.units.linear_cost,
            "quadratic": circuit.units.quadratic_cost,
            "q_per_p": circuit.units.q_per_p,
            "share": circuit.ports.share,
            "g": circuit.shunts.g,
            "b": circuit.shunts.b,
            **own,
        }

    def _variable_bounds(self, circuit: Circuit) -> _Bounds:
        units, controls = circuit.units, circuit.controls
        swing = np.full(circuit.nodes, np.inf)
        swing[circuit.references] = 0.0
        stretch = 2.0 if self.elastic else 1.0
        # The devices of an open branch have no effect, so they rest at nominal.
        idle = np.flatnonzero(np.tile(~circuit.branches.closed, 3))
        controls = controls.holding(controls.nominal, idle)
        price = circuit.cuts.price if circuit.cuts else np.zeros(0)
        return {
            "v": (circuit.v_min / stretch, circuit.v_max * stretch),
            "angle": (-swing, swing),
            "p": (units.p_min, units.p_max),
            "q": (units.q_min, units.q_max),
            "setting": (controls.low[self.tuned], controls.high[self.tuned]),
            "excess": (0 * price, np.where(price > 0, np.inf, 0.0)),
        }

    def _row_bounds(self, circuit: Circuit) -> _Bounds:
        branches = circuit.branches
        most = np.where(branches.closed, branches.rating, np.inf)[self.rated] ** 2
        most = np.tile(most / self._rating_scale(circuit), 2)
        coupler = np.full(len(self.second_busbars), circuit.max_angle)
        low, high = angle_limits(circuit)
        rows = {
            "p": _balance_bounds(circuit, circuit.units.p_min, circuit.units.p_max),
            "q": _balance_bounds(circuit, circuit.units.q_min, circuit.units.q_max),
            "rating": (np.full(len(most), -np.inf), most),
            "angle": (np.r_[low[self.angled], -coupler], np.r_[high[self.angled], coupler]),
        }
        if cuts := circuit.cuts:
            rows["cuts"] = np.full(len(cuts.upper), -np.inf), cuts.upper
        return rows | ({"voltage": (circuit.v_min, circuit.v_max)} if self.elastic else {})

    def solve(self, circuit: Circuit, start: "Start", preset: str) -> AcSolution | None:
        """A local optimum, or None if Ipopt finds none."""
        if preset not in self.solvers:
            options: dict[str, Any] = {"ipopt": _IPOPT | _PRESETS[preset], "print_time": False}
            options |= {"show_eval_warnings": False, "inputs_check": False}
            self.solvers[preset] = ca.nlpsol("opf", "ipopt", self.problem, options)
        solver = self.solvers[preset]
        low, high = map(np.concatenate, zip(*self._variable_bounds(circuit).values(), strict=True))
        least, most = map(np.concatenate, zip(*self._row_bounds(circuit).values(), strict=True))
        guess = np.concatenate([start.v, start.angle, start.p, start.q, start.setting[self.tuned]])
        spare = np.zeros(2 * len(least) * self.elastic)
        parameters = np.concatenate(list(self._parameters(circuit).values()))
        found = solver(
            x0=np.r_[np.clip(np.pad(guess, (0, len(low) - len(guess))), low, high), spare],
            lbx=np.r_[low, spare],
            ubx=np.r_[high, spare + np.inf],
            lbg=least,
            ubg=most,
            p=parameters,
        )
        found = {name: np.array(values).ravel() for name, values in found.items()}
        breach = np.maximum(least - found["g"], found["g"] - most).max(initial=0.0)
        if not solver.stats()["success"] or not breach <= 10 * TOLERANCE:
            return None
        # Ipopt widens every bound a little. Narrowing a voltage again would upset the balance.
        rest = slice(2 * circuit.nodes, len(low))
        found["x"][rest] = np.clip(found["x"][rest], low[rest], high[rest])
        return self._solution(circuit, found, parameters)

    def _solution(self, circuit: Circuit, found: dict[str, Array], parameters: Array) -> AcSolution:
        x = _split(found["x"], self.variable_sizes)
        duals = _split(found["lam_g"], self.sizes)
        p0, q0, p1, q1, reactive = (
            np.array(v).ravel() for v in self.report(found["x"], parameters)
        )
        setting = circuit.controls.nominal
        setting[self.tuned] = x["setting"]
        flowgate = np.zeros(len(p0))
        flowgate[self.rated] = duals["rating"].reshape(2, -1).sum(axis=0)
        rent = -float(duals["p"] @ circuit.injections(x["p"]))
        point = AcPoint(
            circuit=circuit,
            voltage=x["v"] * np.exp(1j * x["angle"]),
            angle=x["angle"],
            p=x["p"],
            q=reactive,
            setting=setting,
            power=np.column_stack([p0 + 1j * q0, p1 + 1j * q1]),
            prices=Prices(duals["p"], duals["q"], flowgate, rent),
        )
        gain = -found["lam_p"][: len(p0)]
        if not self.elastic:
            balanced = np.zeros(circuit.nodes, complex)
            return AcSolution(
                point, gain, balanced, 0.0, duals.get("cuts", x["excess"]), x["excess"]
            )
        above, below = found["x"][sum(self.variable_sizes.values()) :].reshape(2, -1)
        lacking = _split(above - below, self.sizes)
        return AcSolution(point, gain, lacking["p"] + 1j * lacking["q"], float(found["f"][0]))


def angle_limits(circuit: Circuit) -> tuple[Array, Array]:
    """The range of θ0 − θ1 for each branch, closed or open as it is."""
    branches = circuit.branches
    gap = np.where(branches.in_service, circuit.max_angle, np.inf)
    return (
        np.where(branches.closed, branches.angle_min, branches.shift - gap),
        np.where(branches.closed, branches.angle_max, branches.shift + gap),
    )


def _balance_bounds(circuit: Circuit, low: Array, high: Array) -> tuple[Array, Array]:
    """Zero, but for nodes with nothing to balance: an empty equation is a singular one."""
    ports, shunts, branches = circuit.ports, circuit.shunts, circuit.branches
    slack = np.full(circuit.nodes, np.inf)
    slack[branches.ends[branches.closed]] = 0.0
    slack[ports.node[((low != 0) | (high != 0))[ports.unit]]] = 0.0
    slack[shunts.node[(shunts.g != 0) | (shunts.b != 0)]] = 0.0
    return -slack, slack


def _take(vector: Any, positions: Array) -> Any:
    return vector[positions.tolist(), 0] if len(positions) else ca.SX(0, 1)


def _split(vector: Array, sizes: dict[str, int]) -> dict[str, Array]:
    return dict(zip(sizes, np.split(vector, np.cumsum(list(sizes.values()))), strict=False))


@dataclass(frozen=True)
class Start:
    """Where Ipopt begins."""

    v: Array
    angle: Array
    p: Array
    q: Array
    setting: Array

    @classmethod
    def flat(cls, circuit: Circuit) -> "Start":
        """Nominal voltages, at the angles that best undo the phase shifts."""
        branches, units = circuit.branches, circuit.units
        angle = np.zeros(circuit.nodes)
        if branches.shift[branches.closed].any():
            across = summing(branches.ends[:, 0], circuit.nodes)
            across = across - summing(branches.ends[:, 1], circuit.nodes)
            weighted = across @ sparse.diags(branches.closed / np.hypot(branches.r, branches.x))
            free = np.setdiff1d(np.arange(circuit.nodes), circuit.references)
            laplacian = (weighted @ across.T).tocsr()[free][:, free]
            angle[free] = spsolve(laplacian, (weighted @ branches.shift)[free])
        idle = np.zeros(len(units.p_min))
        return cls(np.ones(circuit.nodes), angle, idle, idle, circuit.controls.nominal)

    @classmethod
    def near(cls, point: AcPoint, circuit: Circuit) -> "Start":
        """Another topology's operating point, each busbar taking the voltage of its bus."""
        voltage, angle = point.voltage[circuit.bus], point.angle[circuit.bus]
        return cls(np.abs(voltage), angle, point.p, point.q, point.setting)
