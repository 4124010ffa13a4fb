"""MATPOWER's equations on raw matrices, sharing no code with the package, and cases to try."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))]


def plain_matrices(path):
    """The tables of a tidy file, which has one row on a line and no code."""
    text = re.sub(r"%.*", "", Path(path).read_text(encoding="utf-8", errors="replace"))
    case = {"baseMVA": float(re.search(r"baseMVA\s*=\s*([\d.]+)", text)[1]), "version": "2"}
    for name, body in re.findall(r"mpc\.(\w+)\s*=\s*\[(.*?)\]", text, re.DOTALL):
        rows = [row.split() for row in re.split(r"[;\n]", body) if row.strip()]
        case[name] = np.array(rows, dtype=float)
    return case


def random_case(seed, awkward=True):
    """A meshed grid. `awkward` adds what plain PyPSA does not optimise on every version."""
    rng = np.random.default_rng(seed)
    numbers = rng.permutation(90)[:7] + 1
    bus = np.tile([0, 1, 0, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9], (7, 1))
    bus[:, 0] = numbers
    bus[:, 1] = [3, 2, 2, 1, 1, 1, 4]
    bus[:, 2:4] = rng.uniform(-5, 50, (7, 2)) * [1, 0.3]
    bus[:, 5] = rng.uniform(-5, 10, 7)
    bus[:, 9] = rng.choice([0, 138, 230, 230], 7)

    ends = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 0), (1, 0), (1, 4), (2, 5), (3, 6)]
    branch = np.tile([0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, -360, 360.0], (10, 1))
    branch[:, :2] = numbers[np.array(ends)]
    branch[:, 2:5] = rng.uniform([0.001, 0.05, 0], [0.02, 0.15, 0.05], (10, 3))
    branch[:, 5] = rng.choice([0, 35, 60], 10)
    branch[:, 8] = rng.choice([0, 0, 1, 0.96, 1.05], 10)
    branch[7, 3] = -0.7
    if awkward:
        branch[8, 10] = 0
        bus[:, 4] = rng.uniform(0, 3, 7)
        branch[[2, 6], 9] = rng.uniform(-2, 2, 2)
        branch[[0, 3, 4, 7], 11:] = [[-2.5, 2.5], [0, 0], [-30, 1.5], [-4, 4]]

    gen = np.tile([0, 0, 0, 80, -80, 1, 100, 1, 250, 0.0], (9, 1))
    gen[:, 0] = numbers[[0, 1, 2, 3, 4, 5, 6, 0, 4]]
    gen[:, 1:3] = rng.uniform(5, 25, (9, 2))
    gen[:3, 5] = rng.uniform(1, 1.04, 3)
    gen[1, 9], gen[2, 8:], gen[7, 7] = 12, [np.inf, -10], 0
    gen[8, [1, 8, 9]] = -8, 0, -30  # a dispatchable load
    gencost = np.zeros((9, 12))
    gencost[:, [0, 3]] = 2, 2
    gencost[:, 4:6] = rng.uniform(10, 90, (9, 2))
    for row, power in ((1, [0, 8, 30, 60]), (2, [5, 20, 35, 70]), (8, [-30, -20, -5, 0])):
        slopes = np.sort(rng.uniform(5, 60, 3))
        cost = rng.uniform(0, 99) + np.r_[0, np.cumsum(slopes * np.diff(power))]
        gencost[row] = [1, 0, 0, 4, *np.column_stack([power, cost]).ravel()]
    dcline = [[*numbers[[1, 2]], 1, 6, 0, 0, 0, 1, 1, -9, 14, 0, 0, 0, 0, 0.5, 0.04]]
    return {
        "version": "2",
        "baseMVA": 100.0 if awkward else 10.0,
        "bus": bus,
        "gen": gen,
        "branch": branch,
        "gencost": gencost,
        "dcline": np.array(dcline),
        "dclinecost": np.array([[2, 0, 0, 2, rng.uniform(0, 3), 7]]),
    }


class Equations:
    """The in-service part of a case, by the formulas in MATPOWER's manual."""

    def __init__(self, case):
        self.base, self.bus = case["baseMVA"], case["bus"][case["bus"][:, 1] != 4]
        self.position = {number: i for i, number in enumerate(self.bus[:, 0])}
        self.gen_rows, self.gen = self._in_service(case["gen"], 7, 1)
        self.branch_rows, self.branch = self._in_service(case["branch"], 10, 2)
        dc_rows, self.dc = self._in_service(case.get("dcline", np.zeros((0, 17))), 2, 2)
        self.costs = [*case["gencost"][self.gen_rows]] if "gencost" in case else []
        self.costs += [*case["dclinecost"][dc_rows]] if "dclinecost" in case else []
        self.tap = np.where(self.branch[:, 8] == 0, 1, self.branch[:, 8])
        self.shift = np.radians(self.branch[:, 9])
        self.start, self.end = self.at(self.branch[:, 0]), self.at(self.branch[:, 1])
        self.across = (self.start - self.end).T
        with np.errstate(divide="ignore"):
            self.susceptance = self.base / (self.branch[:, 3] * self.tap)
        dc_end = self.at(self.dc[:, 1])
        self.supply = sparse.hstack(
            [self.at(self.gen[:, 0]), dc_end * (1 - self.dc[:, 16]) - self.at(self.dc[:, 0])]
        )
        self.demand = self.bus[:, 2] + dc_end @ self.dc[:, 15]

    def _in_service(self, table, status, ends):
        on = (table[:, status] > 0) & np.isin(table[:, :ends], self.bus[:, 0]).all(axis=1)
        return np.flatnonzero(on), table[on]

    def at(self, numbers):
        rows = [self.position[number] for number in numbers]
        entries = np.ones(len(rows)), (rows, range(len(rows)))
        return sparse.csr_array(entries, shape=(len(self.bus), len(rows)))

    def injection(self):
        return self.supply @ np.r_[self.gen[:, 1], self.dc[:, 3]] - self.demand

    def dc_flows(self):
        """Branch flows in MW, with one reference bus taking up the balance."""
        matrix = (self.across.T @ sparse.diags_array(self.susceptance) @ self.across).tocsc()
        power = self.injection() - self.bus[:, 4] + self.across.T @ (self.susceptance * self.shift)
        free = np.flatnonzero(self.bus[:, 1] != 3)
        angle = np.zeros(len(self.bus))
        angle[free] = sparse.linalg.spsolve(matrix[free][:, free], power[free])
        return self.susceptance * (self.across @ angle - self.shift)

    def ac_injection(self, voltage):
        """The complex power, in MVA, that must enter each bus to hold the given voltages."""
        series = 1 / (self.branch[:, 2] + 1j * self.branch[:, 3])
        ratio = self.tap * np.exp(1j * self.shift)
        inner, far = self.start.T @ voltage / ratio, self.end.T @ voltage
        charging = 0.5j * self.branch[:, 4]
        sent = inner * np.conj(series * (inner - far) + charging * inner)
        returned = far * np.conj(series * (far - inner) + charging * far)
        shunts = abs(voltage) ** 2 * (self.bus[:, 4] - 1j * self.bus[:, 5])
        return self.base * (self.start @ sent + self.end @ returned) + shunts

    def dc_opf(self):
        """The least cost, for linear and piecewise costs. Variables: angles, powers, costs."""
        buses, units = self.supply.shape
        flow = sparse.diags_array(self.susceptance) @ self.across
        offset = self.susceptance * self.shift
        rating = np.where(self.branch[:, 5] > 0, self.branch[:, 5], np.inf)
        angles = np.radians(self.branch[:, 11:13])
        angles[~angles.any(axis=1)] = -np.inf, np.inf
        angles[abs(angles) >= 2 * np.pi] *= np.inf
        limits = np.r_[rating + offset, rating - offset, angles[:, 1], -angles[:, 0]]
        grid = sparse.vstack([flow, -flow, self.across, -self.across]).tocsr()[limits < np.inf]

        unit, slope, intercept = np.array(
            [(k, *line) for k, row in enumerate(self.costs) for line in _straight_lines(row)]
        ).T
        pick = sparse.eye_array(units).tocsr()[unit.astype(int)]
        curves = sparse.hstack([sparse.diags_array(slope) @ pick, -pick])
        low, high = (
            np.where(p >= 0, p, (p + self.dc[:, 15]) / (1 - self.dc[:, 16]))
            for p in self.dc[:, 9:11].T
        )
        answer = linprog(
            np.r_[np.zeros(buses + units), np.arange(units) < len(self.costs)],
            A_ub=sparse.block_diag([grid, curves]),
            b_ub=np.r_[limits[limits < np.inf], -intercept],
            A_eq=sparse.hstack([-self.across.T @ flow, self.supply, 0 * self.supply]),
            b_eq=self.demand + self.bus[:, 4] - self.across.T @ offset,
            bounds=[(0, 0) if kind == 3 else (None, None) for kind in self.bus[:, 1]]
            + [*self.gen[:, [9, 8]], *zip(low, high, strict=True)]
            + [(None, None)] * units,
        )
        assert answer.success, answer.message
        return answer.fun


def _straight_lines(row):
    size = int(row[3])
    if row[0] == 2:
        *higher, slope, intercept = np.r_[0, 0, row[4 : 4 + size]]
        assert not any(higher)
        return [(slope, intercept)]
    power, cost = row[4 : 4 + 2 * size].reshape(-1, 2).T
    slope = np.diff(cost) / np.diff(power)
    return zip(slope, cost[:-1] - slope * power[:-1], strict=True)


def branch_flows(n, rows):
    """A network's flows on the branches of the given 0-based rows."""
    flows = {**n.lines_t.p0.iloc[0], **n.transformers_t.p0.iloc[0]}
    return np.array([flows[str(row + 1)] for row in rows])


def plain_cost(n):
    """The optimum by PyPSA alone, with the constant costs."""
    status = n.optimize(solver_name="highs", log_to_console=False, include_objective_constant=False)
    assert status == ("ok", "optimal")
    return n.objective + np.sum(n.generators.get("gets_constant_cost", 0) * n.generators.active)


def test_the_oracle_meets_a_published_cost(pglib):
    # PGLib-OPF v23.07 gives 1.7480e4.
    assert Equations(plain_matrices(pglib("case5_pjm"))).dc_opf() == pytest.approx(17480, abs=0.5)
