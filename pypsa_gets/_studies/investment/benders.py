"""Benders' method: a master problem proposes a plan, and the grid's duals answer with cuts.

    minimise Σ θ + the plan's price         θ ≥ cost + slopes·(x − x′), for each x′ solved so far

There is one θ for each group of snapshots: what congestion costs in them. Where the cost is convex
the cuts lie below it everywhere, and the master's optimum bounds the net saving.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from pypsa_gets._arrays import Array
from pypsa_gets._model.building import Plan
from pypsa_gets._model.lp.program import Program, with_rows
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.solvers.backends import Limits, Solution
from pypsa_gets._solve.solvers.solver import Solver
from pypsa_gets._studies.investment.convex import Cut
from pypsa_gets._studies.investment.operation import System

GROUPS = 40
_RELAXED_ROUNDS = 40
_RELAXED_GAP = 2e-3
_NODES = 2000
_CHEAP_NODES = 200  # where only a plan is wanted, and no bound
_FEW_ITEMS = 30
_DEAR = 0.3  # of the highest price
# HiGHS's heuristics and strong branching take several times as long as the small tree itself.
_LEAN = {
    **{f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "root_reduced_cost")},
    "mip_heuristic_effort": 0.0,
    "mip_pscost_minreliable": 0,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
}
_SCALE = 1e4  # what all congestion costs in the master's units, which suits its tolerances

Row = tuple[dict[int, float], float, float]  # weights by item, and the limits on their sum


class Benders:
    """`rules` is the menu's program with the study's limits. Savings count from `reference`.

    Attributes
    ----------
    bound
        No plan nets more, if the system's cost is convex.
    """

    def __init__(self, system: System, rules: Program, reference: float) -> None:
        self.system, self.rules, self._reference = system, rules, reference
        self.operation, self.menu = system.operation, system.operation.menu
        congestion = np.maximum(system.bare.costs - system.floor, 0.0)
        self._most = self.bound = reference - float(system.floor.sum())
        self._unit = max(self._most, system.noise) / _SCALE
        self._groups = _grouped(congestion)
        self._cuts, self._intercepts = sparse.csr_array((0, self.menu.columns)), np.zeros(0)
        self._group_of = np.zeros(0, dtype=int)
        self._visited: set[Plan] = {frozenset()}
        self._dear = np.flatnonzero(rules.integer & (rules.cost >= _DEAR * rules.cost.max()))
        self._is_tiered = len(self.menu) > _FEW_ITEMS and len(self._dear) < len(self.menu)
        self._barred: list[Row] = []
        self._add(np.zeros(self.menu.columns), system.bare)

    @property
    def size(self) -> int:
        """How many coefficients the cuts have."""
        return int(self._cuts.nnz)

    def promise(self, plan: Plan) -> float:
        """The most that the cuts let a plan net."""
        congestion = np.zeros(self._groups.shape[0])
        np.maximum.at(
            congestion, self._group_of, self._intercepts + self._cuts @ self.menu.values(plan)
        )
        return float(self._most - congestion.sum() * self._unit - self.menu.cost[list(plan)].sum())

    def like(self, plan: Plan) -> list[Row]:
        """Rows that hold the dear items as a plan has them."""
        return [
            (
                {k: -1.0 if k in plan else 1.0 for k in self._dear.tolist()},
                -math.inf,
                -len(plan.intersection(self._dear.tolist())),
            )
        ]

    def net(self, plan: Plan) -> float:
        return self._reference - self.operation.costs[plan] - self.menu.cost[list(plan)].sum()

    def best(self, size: int | None = None) -> Plan | None:
        """Of the plans solved that keep the rules. Among equals, the smallest."""
        plans = [plan for plan in self.operation.costs if size in (None, len(plan))]
        nets = {plan: self.net(plan) for plan in plans if self.operation.costs[plan] < math.inf}
        allowed: list[Plan] = []
        for plan in sorted(nets, key=lambda plan: -nets[plan]):
            if allowed and nets[plan] < nets[allowed[0]] - self.system.noise:
                break
            allowed += [plan] * self.allows(plan)
        return min(allowed, key=len, default=None)

    def allows(self, plan: Plan) -> bool:
        rules, sums = self.rules, self.rules.matrix @ self.menu.values(plan)
        return bool(((sums > rules.row_lower - 1e-9) & (sums < rules.row_upper + 1e-9)).all())

    def visit(self, plan: Plan) -> None:
        """Solve a plan, and take its cuts."""
        if plan in self._visited:
            return
        self._visited.add(plan)
        if cut := self.operation.cut_at(plan):
            self._add(self.menu.values(plan), cut)
        else:
            weights = {k: -1.0 if k in plan else 1.0 for k in range(len(self.menu))}
            self._barred.append((weights, 1.0 - len(plan), math.inf))

    def relax(self, effort: Budget) -> None:
        """Gather cuts where the master may build fractions, which is fast.

        The master swings, so each pass goes only half way to it from the best point so far.
        """
        centre, reached, step = np.zeros(self.menu.columns), self.net(frozenset()), 0.5
        for _ in range(_RELAXED_ROUNDS):
            found = (
                _solved(self._master().relaxed(), Limits(0.0, effort)) if effort.seconds else None
            )
            if not found or found.values is None:
                break
            self.bound = min(self.bound, -found.bound * self._unit)
            if self.bound - reached <= max(_RELAXED_GAP * self.bound, self.system.noise):
                break
            values = np.clip(centre + step * (found.values[: len(centre)] - centre), 0.0, 1.0)
            if (cut := self.operation.cut(values)) is None:
                step /= 2
                continue
            net = self._most - self._add(values, cut) - float(self.rules.cost @ values)
            if net > reached:
                centre, reached = values, net
        # Rounded, that point is a fair plan, in case the time leaves no other.
        if self.allows(plan := self.menu.plan(centre)) and not effort.stop.requested:
            self.visit(plan)

    def step(self, rows: Sequence[Row], best: Plan | None, gap: float, effort: Budget) -> bool:
        """Visit the master's best plan within some rows. False if none promises to beat `best`.

        At first only the dear items must be whole. That bounds nearly as well in a fraction of the
        time, and the cheap ones are chosen afterwards.
        """
        whole = program = self._master(rows)
        if is_tiered := self._is_tiered and not rows:
            program = replace(whole, integer=np.isin(np.arange(len(whole.cost)), self._dear))
        columns = np.flatnonzero(program.integer).astype(np.int32)
        start = None if best is None else (columns, self.menu.values(best)[columns])
        to_beat = -math.inf if best is None else self.net(best) + self.system.noise
        if best is not None and self.operation.is_convex:  # no need to be exact while far off
            gap = max(gap, min(1 - to_beat / max(self.bound, self.system.noise), 0.01) / 10)
        limits = Limits(gap / 2, effort, _CHEAP_NODES if rows else _NODES, start)
        found = _solved(program, limits)
        if not rows and self.operation.is_convex and found.status != "infeasible":
            self.bound = min(self.bound, -found.bound * self._unit)
        if is_tiered and found.values is not None:
            held = whole.fixing(self._dear, found.values[self._dear].round())
            found = _solved(held, replace(limits, start=None, nodes=_CHEAP_NODES))
        is_promising = -found.objective * self._unit > to_beat
        if (
            found.values is not None
            and is_promising
            and (plan := self.menu.plan(found.values)) not in self._visited
        ):
            self.visit(plan)
            return True
        self._is_tiered &= not is_tiered
        return is_tiered

    def _add(self, values: Array, cut: Cut) -> float:
        """Returns what the cut says that congestion costs at these values.

        No snapshot saves more than its congestion costs, which caps the slope of a whole item.
        """
        slopes = cut.slopes.tocoo()
        intercepts = cut.costs - self.system.floor - cut.slopes @ values
        most = intercepts + np.bincount(slopes.row, slopes.data.clip(min=0), len(intercepts))
        capped = np.maximum(slopes.data, -np.maximum(most, 0.0)[slopes.row])
        by_snapshot = sparse.csr_array((capped, (slopes.row, slopes.col)), shape=slopes.shape)
        rows, intercepts = self._groups @ by_snapshot, self._groups @ intercepts
        self._cuts = sparse.vstack([self._cuts, rows / self._unit], format="csr")
        self._intercepts = np.append(self._intercepts, intercepts / self._unit)
        self._group_of = np.append(self._group_of, np.arange(len(intercepts)))
        return float((intercepts + rows @ values).sum())

    def _master(self, rows: Sequence[Row] = ()) -> Program:
        program, count = self.rules, self._groups.shape[0]
        for weights, lower, upper in (*rows, *self._barred):
            program = with_rows(program, [weights], lower, upper)
        program = program.with_columns(
            sparse.csr_array((len(program.row_lower), count)), np.full(count, np.inf)
        )
        cuts = sparse.hstack([-self._cuts, sparse.eye_array(count, format="csr")[self._group_of]])
        return replace(
            program,
            matrix=sparse.vstack([program.matrix, cuts], format="csr"),
            row_lower=np.append(program.row_lower, self._intercepts),
            row_upper=np.append(program.row_upper, np.full(len(self._intercepts), np.inf)),
            cost=np.append(self.rules.cost / self._unit, np.ones(count)),
            offset=-self._most / self._unit,
        )


def _solved(program: Program, limits: Limits) -> Solution:
    return Solver(options=_LEAN).solve(program, limits)


def _grouped(congestion: Array) -> sparse.csr_array:
    """Groups × snapshots. Those that cost alike are alike, and the dear ones get small groups."""
    order = np.argsort(congestion, kind="stable")
    weight = np.sqrt(congestion[order]) + 1e-9
    group = np.arange(len(order))
    if len(order) > GROUPS:
        group = ((weight.cumsum() - weight) / weight.sum() * GROUPS).astype(int)
        group = np.unique(group, return_inverse=True)[1]
    return sparse.csr_array((np.ones(len(order)), (group, order)))
