"""Hold an AC operating point to its limits after outages.

Each round runs a power flow for the outages that matter. A limit that breaks becomes a linear cut
on the intact point's powers and voltages, and the optimal power flow is solved again. A cut may be
passed at a price, so that what cannot hold is found and reported.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import chain, compress
from typing import NamedTuple

import numpy as np

from pypsa_gets._arrays import Array, rank_in_group
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.outages.changes import remaining
from pypsa_gets._grid.outages.contingencies import LONG, NO_REMEDY, REDISPATCH, SHORT, Playbook
from pypsa_gets._grid.topology.actions import Topology
from pypsa_gets._solve.gate.outage_check import Checker
from pypsa_gets.ac._circuit.circuit import AcPoint, SoftLimits
from pypsa_gets.ac._circuit.gather import Study
from pypsa_gets.ac._exact.guide import linear_state
from pypsa_gets.ac._exact.opf import AcSolution
from pypsa_gets.ac._exact.post_outage import COLLAPSE, RATING, VOLTAGE, AcLimit, PostOutageFlow

NEAR = 0.8  # the share of a limit, by a linear estimate, from which an outage matters
_EVERY_OUTAGE_UP_TO = 500_000  # outages × branches
_MOST_ROUNDS = 12
_CUTS_AT_ONCE = 16  # models are compiled for multiples of this
_RATING_MARGIN, _VOLTAGE_MARGIN = 5e-4, 1e-4  # that a cut keeps, for what it does not see
_TOLERANCE = 1e-5  # per unit
_HARD_PRICE = 50  # of passing a limit, in multiples of the dearest unit's price
_VOLTAGE_WEIGHT = 10


class LimitValue(NamedTuple):
    """In per unit. A power flow that fails reads 1 against 0."""

    value: float
    bound: float

    def excess(self, limit: AcLimit) -> float:
        return limit.sign * (self.value - self.bound)


@dataclass(frozen=True)
class AcSecurity:
    """What outages do to an operating point.

    Attributes
    ----------
    readings, first
        Of each limit that was ever broken: now, and when that was found.
    prices
        Of those that bind, per unit and hour.
    paid
        By branch: the limit whose overload is paid for.
    cost, penalty
        Per hour: of overloads and reserves, and of what should hold and does not.
    """

    readings: dict[AcLimit, LimitValue] = field(default_factory=dict)
    first: dict[AcLimit, float] = field(default_factory=dict)
    prices: dict[AcLimit, float] = field(default_factory=dict)
    broken: tuple[AcLimit, ...] = ()
    paid: dict[int, AcLimit] = field(default_factory=dict)
    playbook: Playbook = field(default_factory=dict)
    loadings: dict[int, tuple[float, float]] = field(default_factory=dict)  # around each remedy
    outages: int = 0  # that had a power flow
    cost: float = 0.0
    penalty: float = 0.0


_Flows = dict[tuple[int, int], PostOutageFlow]  # by outage and stage


class _Cut(NamedTuple):
    limit: AcLimit
    gradient: Array
    upper: float


class OutageCuts:
    """One topology's rounds. `watched` are the outages that have mattered in any topology."""

    def __init__(
        self,
        study: Study,
        snapshot: int,
        topology: Topology,
        limits: Array,
        playbook: Playbook,
        watched: set[int],
    ) -> None:
        self._study, self._snapshot, self._topology = study, snapshot, topology
        self._grid = study.grid
        self._security = study.grid.security
        circuit = study.circuits[snapshot]
        self._limits, self._base = limits / circuit.base, circuit.base
        self._playbook, self._watched = dict(playbook), watched
        dearest = np.abs(circuit.units.linear_cost).max(initial=circuit.base)
        self._hard_price = _HARD_PRICE * float(dearest)
        self._first: dict[AcLimit, float] = {}
        self._cuts: list[_Cut] = []

    def run(
        self,
        found: AcSolution,
        solve: Callable[[AcPoint, SoftLimits], AcSolution | None],
        cutoff: float,
    ) -> tuple[AcSolution, AcSecurity] | None:
        """None if an outage cuts something off, or the cost reaches the cut-off."""
        every = self._grid.outages_in(self._snapshot).tolist()
        is_small = len(every) * self._grid.branch_count <= _EVERY_OUTAGE_UP_TO
        for number in range(_MOST_ROUNDS + 1):
            if found.point.cost >= cutoff or (near := self._near(found.point)) is None:
                return None
            is_last = number == _MOST_ROUNDS
            after = self._power_flows(found.point, near | self._watched.intersection(every))
            if is_small and (is_last or not self._new_cuts(found, after)):
                after |= self._power_flows(found.point, set(every) - {k for k, _ in after})
            new = self._new_cuts(found, after)
            binding = found.cut_duals[: len(self._cuts)] > 1e-6 * self._base
            cuts = [*compress(self._cuts, binding), *new]
            if is_last or not new or not (better := solve(found.point, self._table(found, cuts))):
                break
            found, self._cuts = better, cuts
        return found, self._summary(found, after)

    def _near(self, point: AcPoint) -> set[int] | None:
        """Remedies that do not fit this topology are dropped."""
        grid, t = self._grid, self._snapshot
        checker = Checker(grid, t, linear_state(grid, t, self._topology, point))
        for k, remedy in list(self._playbook.items()):
            after = remedy.topology(self._topology)
            if remedy.moves and (
                not grid.is_intact(t, after)
                or len(checker.cut_off(grid.security.outages[k], remedy))
            ):
                del self._playbook[k]
        limits = NEAR * self._base * self._limits[[LONG, LONG]]
        found = checker.findings(grid.security.outages, grid.outages_in(t), limits, {})
        # A branch that is heavily loaded anyway makes only its few worst outages matter.
        order = np.lexsort((-np.abs(found.flow), found.branch))
        worst = order[rank_in_group(found.branch[order]) < 5]
        return None if found.islands else set(found.outage[worst].tolist())

    def _power_flows(self, point: AcPoint, outages: set[int]) -> _Flows:
        """A remedy is used only where the outage needs it."""
        after = {}
        for k in sorted(outages):
            case = self._study, self._snapshot, self._topology, point, self._security.outages[k]
            after[k, LONG] = plain = PostOutageFlow(*case, NO_REMEDY)
            if k in self._playbook and self._broken(k, LONG, plain):
                after[k, SHORT], after[k, LONG] = plain, PostOutageFlow(*case, self._playbook[k])
        for (k, stage), own in after.items():
            for limit in self._broken(k, stage, own):
                self._first.setdefault(limit, self._reading(limit, own).value)
                self._watched.add(k)
        return after

    def _ratings(self, outage: int, stage: int) -> Array:
        return np.asarray(
            self._limits[stage] * remaining(self._grid, self._security.outages[outage])
        )

    def _broken(self, outage: int, stage: int, after: PostOutageFlow) -> list[AcLimit]:
        if not after.converged:
            return [AcLimit(outage, stage, COLLAPSE, -1)]
        circuit, allowance = after.circuit, self._study.voltage_allowance
        excesses = (
            (RATING, 1, after.loading - self._ratings(outage, stage)),
            (VOLTAGE, 1, after.voltage - circuit.v_max - allowance),
            (VOLTAGE, -1, circuit.v_min - allowance - after.voltage),
        )
        return [
            AcLimit(outage, stage, kind, item, sign)
            for kind, sign, excess in excesses
            for item in np.flatnonzero(excess > _TOLERANCE).tolist()
        ]

    def _reading(self, limit: AcLimit, after: PostOutageFlow) -> LimitValue:
        if limit.kind == COLLAPSE or not after.converged:
            return LimitValue(
                float(not after.converged) if limit.kind == COLLAPSE else math.nan, 0.0
            )
        if limit.kind == RATING:
            return LimitValue(after.loading[limit.item], self._ratings(*limit[:2])[limit.item])
        bounds = after.circuit.v_max if limit.sign > 0 else after.circuit.v_min
        bound = bounds[limit.item] + limit.sign * self._study.voltage_allowance
        return LimitValue(after.voltage[limit.item], bound)

    def _readings(self, after: _Flows) -> dict[AcLimit, LimitValue]:
        return {
            limit: self._reading(limit, own)
            for limit in self._first
            if (own := after.get(limit[:2]))
            and (limit.kind == RATING or limit.item < own.circuit.nodes)
        }

    def _price(self, kind: str) -> float:
        if kind == RATING and self._security.overload_cost is not None:
            return self._security.overload_cost * self._base
        return self._hard_price * (1 if kind == RATING else _VOLTAGE_WEIGHT)

    def _new_cuts(self, found: AcSolution, after: _Flows) -> list[_Cut]:
        """For the worst outage of each limit that is passed by more than the solution knew."""
        known = dict(zip(_groups(self._cuts), found.cut_excess.tolist(), strict=False))
        worst: dict[tuple[str, int, int], tuple[float, AcLimit, LimitValue]] = {}
        for limit, reading in self._readings(after).items():
            excess, allowed = reading.excess(limit), known.get(limit[2:], 0.0)
            least = max(1.01 * allowed + _TOLERANCE, worst.get(limit[2:], (0.0,))[0])
            if limit.kind != COLLAPSE and excess > least:
                worst[limit[2:]] = excess, limit, reading
        point, cuts = found.point, []
        units = point.circuit.units
        x = np.concatenate([np.abs(point.voltage), point.p, point.q - units.q_per_p * point.p])
        for _, limit, reading in sorted(worst.values(), reverse=True)[: 2 * _CUTS_AT_ONCE]:
            gradient = limit.sign * after[limit[:2]].gradients([limit])[0]
            margin = _RATING_MARGIN * reading.bound if limit.kind == RATING else _VOLTAGE_MARGIN
            gradient[~self._movable(point)] = 0.0
            cuts.append(_Cut(limit, gradient, gradient @ x - reading.excess(limit) - margin))
        return cuts

    def _movable(self, point: AcPoint) -> Array:
        circuit, study = point.circuit, self._study
        units, regulates = circuit.units, np.zeros(circuit.nodes, dtype=bool)
        is_source = np.isfinite(study.slack_rank) & (units.q_min < units.q_max)
        regulates[circuit.ports.node[is_source[circuit.ports.unit]]] = True
        is_free = (units.q_min < units.q_max) & ~study.holds_voltage
        return np.concatenate([regulates, units.p_min < units.p_max, is_free])

    def _table(self, found: AcSolution, cuts: list[_Cut]) -> SoftLimits:
        columns, groups = np.flatnonzero(self._movable(found.point)), _groups(cuts)
        spare = -len(cuts) % _CUTS_AT_ONCE
        prices = [self._price(kind) for kind, _, _ in groups]
        return SoftLimits(
            columns,
            np.pad([cut.gradient[columns] for cut in cuts], ((0, spare), (0, 0))),
            np.pad([cut.upper for cut in cuts], (0, spare), constant_values=np.inf),
            np.pad([groups.index(cut.limit[2:]) for cut in cuts], (0, spare)),
            np.pad(prices, (0, len(cuts) + spare - len(groups))),
        )

    def _summary(self, found: AcSolution, after: _Flows) -> AcSecurity:
        readings, security = self._readings(after), self._security
        excess = {limit: reading.excess(limit) for limit, reading in readings.items()}
        over = sorted((k for k in excess if excess[k] > _TOLERANCE), key=excess.__getitem__)
        is_priced = security.overload_cost is not None
        paid = {limit.item: limit for limit in over if is_priced and limit.kind == RATING}
        broken = [limit for limit in over if not (is_priced and limit.kind == RATING)]
        worst = {(k.outage if k.kind == COLLAPSE else -1, *k[2:]): k for k in broken}
        prices: dict[AcLimit, float] = {}
        for cut, dual in zip(self._cuts, found.cut_duals.tolist(), strict=False):
            if dual > 1e-3 * self._base and cut.limit in readings:
                prices[cut.limit] = prices.get(cut.limit, 0.0) + dual
        playbook = {k: self._playbook[k] for k, stage in after if stage == SHORT}

        def loading(k: int, stage: int) -> float:
            ratings, own = self._ratings(k, LONG), after[k, stage]
            shares = own.loading / np.where(ratings > 0, ratings, np.inf)
            return float(shares.max()) if own.converged else math.nan

        overloads = sum(excess[limit] for limit in paid.values()) * self._price(RATING)
        units = security.redispatch
        reserves = (
            float(units.cost @ reserve_moves(self._grid, playbook).max(axis=0)) if units else 0.0
        )
        return AcSecurity(
            readings=readings,
            first=self._first,
            prices=prices,
            broken=tuple(reversed(broken)),
            paid=paid,
            playbook=playbook,
            loadings={k: (loading(k, SHORT), loading(k, LONG)) for k in playbook},
            outages=len({k for k, _ in after}),
            cost=overloads + reserves,
            penalty=sum(excess[limit] * self._price(limit.kind) for limit in worst.values()),
        )


def _groups(cuts: list[_Cut]) -> list[tuple[str, int, int]]:
    """Cuts on the same branch or node share their excess."""
    return list(dict.fromkeys(cut.limit[2:] for cut in cuts))


def reserve_moves(grid: Grid, playbook: Playbook) -> Array:
    """Up and down × listed units: the largest curative move, in MW."""
    units = grid.security.redispatch
    moves = np.zeros((2, len(units.labels) if units else 0))
    for kind, unit, amount in chain(*(remedy.amounts for remedy in playbook.values())):
        if kind == REDISPATCH:
            moves[:, unit] = np.maximum(moves[:, unit], [amount, -amount])
    return moves
