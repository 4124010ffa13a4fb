"""The node-breaker MILP of Park, Park and Gupta, equations (2a) to (2r), handed to HiGHS.

It shares no code with the package. Two misprints are corrected: (2m) is bounded by (1 − h)·θmax on
both sides, and a busbar's balance takes only the flows of the branch ends on it. So that it solves
our problem, it also has phase shifts, angle limits, shunts and negative loads, and its M allows
θmax across an open branch. Like the paper, it allows islands.
"""

import math
import time
from collections import defaultdict
from typing import Any

import highspy
import numpy as np
import pandas as pd
import pypsa

MAX_ANGLE = math.radians(60)
TANGENTS = 33


def solve(n: pypsa.Network, seconds: float) -> pd.DataFrame:
    """The `cost` of each incumbent against HiGHS's own `seconds`, for a case with one snapshot."""
    highs = _Model(n).highs
    highs.setOptionValue("time_limit", seconds)
    steps, began = [], time.monotonic()
    highs.cbMipImprovingSolution.subscribe(
        lambda event: steps.append(
            (time.monotonic() - began, event.data_out.objective_function_value)
        )
    )
    highs.run()
    return pd.DataFrame(steps, columns=["seconds", "cost"])


class _Model:
    def __init__(self, n: pypsa.Network) -> None:
        n.calculate_dependent_values()
        self.highs = highspy.Highs()
        self.highs.silent()
        self.whole = {bus: self.highs.addBinary() for bus in n.buses.index}
        self.angle = {bus: (self._free(), self._free()) for bus in n.buses.index}
        self.balance: dict[tuple[str, int], list[Any]] = defaultdict(list)
        for bus, (first, second) in self.angle.items():
            self._within(first - second, MAX_ANGLE * (1 - self.whole[bus]))  # (2a)
        self._add_units(n)
        unlimited = float(n.generators.p_nom.abs().sum())
        for branch in (*n.lines.itertuples(), *n.transformers.itertuples()):
            if branch.active:
                self._add_branch(branch, unlimited)
        for terms in self.balance.values():
            self.highs.addConstr(self.highs.qsum(terms) == 0)  # (2q), (2r)

    def _free(self, cost: float = 0.0) -> Any:
        return self.highs.addVariable(-math.inf, math.inf, cost)

    def _within(self, value: Any, limit: Any) -> None:
        self.highs.addConstrs(value - limit <= 0, value + limit >= 0)

    def _connect(self, bus: str, low: float, high: float, cost: float = 0.0) -> tuple[Any, ...]:
        """An element's injections into both busbars, (2b) to (2g), and its choice of busbar 2."""
        second = self.highs.addBinary()
        self.highs.addConstr(self.whole[bus] + second <= 1)  # (2n) to (2p)
        parts = self._free(cost), self._free(cost)
        for busbar, (part, there) in enumerate(zip(parts, (1 - second, second), strict=True)):
            self.highs.addConstrs(part - low * there >= 0, part - high * there <= 0)
            self.balance[bus, busbar].append(part)
        return *parts, second

    def _add_units(self, n: pypsa.Network) -> None:
        units = n.generators[n.generators.active]
        sheds = units.index.str.endswith(" shedding")
        offset = float(units.gets_constant_cost.sum()) if "gets_constant_cost" in units else 0.0
        for unit in units[~sheds].itertuples():
            low, high = unit.p_min_pu * unit.p_nom, unit.p_max_pu * unit.p_nom
            first, second, _ = self._connect(unit.bus, low, high, unit.marginal_cost)
            if unit.marginal_cost_quadratic:
                square = self._free(unit.marginal_cost_quadratic)
                for at in np.linspace(low, high, TANGENTS).tolist():
                    self.highs.addConstr(square - 2 * at * (first + second) >= -(at**2))
        voll = units.marginal_cost[sheds]
        for load in n.loads[n.loads.active & (n.loads.p_set != 0)].itertuples():
            price = voll.get(f"{load.Index} shedding", 0.0) * (load.p_set > 0)
            self._connect(load.bus, -load.p_set, 0.0 if price else -load.p_set, price)
            offset += price * load.p_set
        for shunt in n.shunt_impedances[n.shunt_impedances.g != 0].itertuples():
            self._connect(shunt.bus, -shunt.g_pu, -shunt.g_pu)
        self.highs.changeObjectiveOffset(offset)

    def _add_branch(self, branch: Any, unlimited: float) -> None:
        rating = min(branch.s_nom * branch.s_max_pu, unlimited)
        closed, flow, angles = self.highs.addBinary(), self._free(), []
        for bus, sign in ((branch.bus0, -1), (branch.bus1, 1)):
            first, second, moved = self._connect(bus, -rating, rating)
            self._within(first, rating * closed)  # (2h)
            self.highs.addConstrs(moved - closed <= 0, first + second == sign * flow)  # (2i), (2j)
            angles.append(self._free())
            self._within(angles[-1] - self.angle[bus][0], MAX_ANGLE * moved)  # (2l)
            self._within(angles[-1] - self.angle[bus][1], MAX_ANGLE * (1 - moved))  # (2m)
        across, shift = angles[0] - angles[1], math.radians(getattr(branch, "phase_shift", 0.0))
        big_m = MAX_ANGLE / abs(branch.x_pu_eff)
        self._within((across - shift) / branch.x_pu_eff - flow, big_m * (1 - closed))  # (2k)
        if (limit := math.radians(getattr(branch, "v_ang_max", math.inf))) < math.pi:
            self._within(across, limit + (MAX_ANGLE + abs(shift)) * (1 - closed))
