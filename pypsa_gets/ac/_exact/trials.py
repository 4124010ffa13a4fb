"""Exact AC solves of one snapshot under different topologies, each done once."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.outages.contingencies import Playbook
from pypsa_gets._grid.topology.actions import Topology
from pypsa_gets.ac._circuit.circuit import AcPoint, Circuit, Controls, SoftLimits, Units
from pypsa_gets.ac._circuit.gather import Study
from pypsa_gets.ac._exact.opf import TOLERANCE, AcSolution, ExactModel, Start
from pypsa_gets.ac._exact.security import AcSecurity, OutageCuts, reserve_moves

_MODELS_KEPT = 6


class Ipopt:
    """Solves a study's circuits, and keeps the compiled models of the latest wirings."""

    def __init__(self, study: Study):
        first = study.circuits[0]
        ratings = [circuit.branches.rating for circuit in study.circuits]
        limited = np.isfinite(first.branches.angle_min) | np.isfinite(first.branches.angle_max)
        self.rated = np.flatnonzero(np.isfinite([*ratings, *study.static_ratings]).any(axis=0))
        self.angled = np.flatnonzero(limited | study.grid.may_open)
        self.tuned = np.flatnonzero(first.controls.low < first.controls.high)
        self.models: dict[bytes, ExactModel] = {}
        self.solves = 0

    def _run(self, circuit: Circuit, start: Start, preset: str, elastic: bool) -> AcSolution | None:
        wiring = circuit.branches.ends.ravel(), circuit.ports.node, circuit.shunts.node, [elastic]
        cuts = [circuit.cuts.columns, [len(circuit.cuts.upper)]] if circuit.cuts else []
        key = np.concatenate([*wiring, *cuts]).tobytes()
        model = self.models.pop(key, None)
        self.models[key] = model or ExactModel(
            circuit, self.rated, self.angled, self.tuned, elastic
        )
        if len(self.models) > _MODELS_KEPT:
            del self.models[next(iter(self.models))]
        self.solves += 1
        return self.models[key].solve(circuit, start, preset)

    def quickly(self, circuit: Circuit, start: Start) -> AcSolution | None:
        """One short attempt."""
        return self._run(circuit, start, "quick", elastic=False)

    def patiently(self, circuit: Circuit, start: Start) -> AcSolution | None:
        return self._run(circuit, start, "patient", elastic=False)

    def thoroughly(self, circuit: Circuit, start: Start) -> AcSolution | None:
        """The optimum, or else the point that breaks the limits least, or else None."""
        if found := self.quickly(circuit, start):
            return found
        nearest = self._run(circuit, start, "quick", elastic=True)
        nearest = nearest or self._run(circuit, Start.flat(circuit), "patient", elastic=True)
        if nearest and nearest.excess > 1000 * TOLERANCE:
            return nearest
        start = Start.near(nearest.point, circuit) if nearest else Start.flat(circuit)
        found = self.patiently(circuit, start)
        return found or (nearest and replace(nearest, excess=max(nearest.excess, TOLERANCE)))


@dataclass(frozen=True)
class AcOutcome:
    """What came of a topology."""

    topology: Topology
    solution: AcSolution | None
    security: AcSecurity = field(default_factory=AcSecurity)

    @property
    def excess(self) -> float:
        return np.inf if self.solution is None else self.solution.excess

    @property
    def feasible(self) -> bool:
        return self.excess == 0

    @property
    def holds(self) -> bool:
        """After the outages too."""
        return self.feasible and not self.security.broken

    @property
    def point(self) -> AcPoint:
        assert self.solution is not None
        return self.solution.point

    @cached_property
    def cost(self) -> float:
        """Per hour; infinite where a limit breaks."""
        return self.point.cost + self.security.cost if self.feasible else np.inf

    @property
    def merit(self) -> tuple[float, float]:
        return self.excess, self.cost + self.security.penalty


class AcTrials:
    """Under outages, an outcome that cannot cost less than `cutoff` is given up as infeasible."""

    def __init__(self, study: Study, snapshot: int, ipopt: Ipopt, playbook: Playbook | None = None):
        self.study, self.snapshot, self.ipopt = study, snapshot, ipopt
        self.grid = study.grid
        self.circuit = study.circuits[snapshot]
        self.controls = self.circuit.controls
        self.known: dict[Topology, AcOutcome] = {}
        self.playbook, self.cutoff = playbook or {}, np.inf
        self._watched: set[int] = set()

    def wired(self, topology: Topology) -> Circuit:
        return self.circuit.wired(self.grid, self.snapshot, topology)

    @cached_property
    def baseline(self) -> AcOutcome:
        """The starting topology with every device at nominal, and no curative action."""
        outcome = self._untouched(self.circuit)
        self._remember(outcome)
        return outcome

    @cached_property
    def static_baseline(self) -> AcOutcome:
        circuit, security = self.study.at_static_ratings(self.snapshot), self.grid.contingencies
        has_static_limits = bool(security and security.derated)
        if circuit is None and not has_static_limits:
            return self.baseline
        return self._untouched(circuit or self.circuit, has_static_limits)

    def _untouched(self, circuit: Circuit, is_static: bool = False) -> AcOutcome:
        start = self.grid.rules.start
        circuit = circuit.wired(self.grid, self.snapshot, start)
        circuit = replace(circuit, controls=self.controls.holding(self.controls.nominal))
        intact = AcOutcome(start, self.ipopt.thoroughly(circuit, Start.flat(circuit)))
        return self._secured(intact, {}, np.inf, is_static)

    def held(self, topology: Topology, setting: Array) -> AcOutcome:
        """A topology with the devices fixed."""
        return self._solve(topology, self.controls.holding(setting), None, None, True)

    def tuned(
        self,
        topology: Topology,
        near: AcOutcome | None = None,
        setting: Array | None = None,
        thorough: bool = False,
    ) -> AcOutcome:
        """A topology with the devices free, from a neighbour's point or a setting.

        Returns the best outcome that the topology has had so far.
        """
        outcome = self._solve(topology, self.controls, near, setting, thorough)
        if not (stepped := list(self.controls.choices)):
            return self._remember(outcome)
        # The steps were relaxed so far. Round them, and keep the present ones as a last resort.
        guesses = [setting, outcome.point.setting if outcome.solution else None]
        best = AcOutcome(topology, None)
        for guess in [g for g in guesses if g is not None] if outcome.solution else []:
            controls = self.controls.holding(self.controls.rounded(guess), stepped)
            rounded = self._solve(topology, controls, outcome, None, thorough)
            best = min(best, rounded, key=lambda o: o.merit)
        if outcome.feasible and not best.feasible:
            controls = self.controls.holding(self.controls.nominal, stepped)
            present = self._solve(topology, controls, outcome, None, thorough)
            best = min(best, present, key=lambda o: o.merit)
        return self._remember(best)

    def stepped(self, outcome: AcOutcome, entry: int, value: float) -> AcOutcome:
        """An outcome with one tap or capacitor bank moved."""
        setting = outcome.point.setting.copy()
        setting[entry] = value
        controls = self.controls.holding(setting, list(self.controls.choices))
        moved = self._solve(outcome.topology, controls, outcome, None, not outcome.feasible)
        return self._remember(moved)

    def _solve(
        self,
        topology: Topology,
        controls: Controls,
        near: AcOutcome | None,
        setting: Array | None,
        thorough: bool,
    ) -> AcOutcome:
        circuit = replace(self.wired(topology), controls=controls)
        start = Start.near(near.point, circuit) if near and near.solution else Start.flat(circuit)
        if setting is not None:
            start = replace(start, setting=setting)
        solve = self.ipopt.thoroughly if thorough else self.ipopt.quickly
        if self.playbook:
            circuit = replace(circuit, units=self._with_reserves())
        return self._secured(AcOutcome(topology, solve(circuit, start)), self.playbook, self.cutoff)

    def _with_reserves(self) -> Units:
        """The units, with room for their curative moves."""
        units, listed = self.circuit.units, self.grid.security.redispatch
        if listed is None:
            return units
        up, down = np.zeros((2, len(units.p_min)))
        own = self.study.units.names.get_indexer(list(listed.labels))
        up[own], down[own] = reserve_moves(self.grid, self.playbook) / self.circuit.base
        high = units.p_max - up
        return replace(units, p_min=np.minimum(units.p_min + down, high), p_max=high)

    def _secured(
        self, intact: AcOutcome, playbook: Playbook, cutoff: float, is_static: bool = False
    ) -> AcOutcome:
        if not (security := self.grid.contingencies) or not intact.solution or intact.excess:
            return intact

        def solve(near: AcPoint, cuts: SoftLimits) -> AcSolution | None:
            circuit = replace(near.circuit, cuts=cuts)
            start = Start(np.abs(near.voltage), near.angle, near.p, near.q, near.setting)
            return self.ipopt.quickly(circuit, start) or self.ipopt.patiently(circuit, start)

        limits = security.limits
        if is_static:
            limits = security.derated[max(security.derated, key=len)]
        case = self.study, self.snapshot, intact.topology, limits[self.snapshot]
        found = OutageCuts(*case, playbook, self._watched).run(intact.solution, solve, cutoff)
        return AcOutcome(intact.topology, *found or (None,))

    def _remember(self, outcome: AcOutcome) -> AcOutcome:
        earlier = self.known.get(outcome.topology, outcome)
        self.known[outcome.topology] = min(earlier, outcome, key=lambda o: o.merit)
        return self.known[outcome.topology]


class SnapshotOutcomes(NamedTuple):
    """The outcomes of one snapshot."""

    best: AcOutcome
    baseline: AcOutcome
    static_baseline: AcOutcome

    @classmethod
    def of(cls, trials: AcTrials, best: AcOutcome) -> "SnapshotOutcomes":
        return cls(best, trials.baseline, trials.static_baseline)
