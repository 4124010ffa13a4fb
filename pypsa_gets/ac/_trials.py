"""Exact AC solves of one snapshot under different topologies, each done once."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.actions import Topology
from pypsa_gets.ac._circuit import AcPoint, Circuit, Controls
from pypsa_gets.ac._exact import TOLERANCE, AcSolution, ExactModel, Start
from pypsa_gets.ac._gather import Study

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

    def _run(self, circuit: Circuit, start: Start, effort: str, elastic: bool) -> AcSolution | None:
        wiring = circuit.branches.ends.ravel(), circuit.ports.node, circuit.shunts.node, [elastic]
        key = np.concatenate(wiring).tobytes()
        model = self.models.pop(key, None)
        self.models[key] = model or ExactModel(
            circuit, self.rated, self.angled, self.tuned, elastic
        )
        if len(self.models) > _MODELS_KEPT:
            del self.models[next(iter(self.models))]
        self.solves += 1
        return self.models[key].solve(circuit, start, effort)

    def quickly(self, circuit: Circuit, start: Start) -> AcSolution | None:
        """One short attempt."""
        return self._run(circuit, start, "quick", elastic=False)

    def thoroughly(self, circuit: Circuit, start: Start) -> AcSolution | None:
        """The optimum, or else the point that breaks the limits least, or else None."""
        if found := self.quickly(circuit, start):
            return found
        nearest = self._run(circuit, start, "quick", elastic=True)
        nearest = nearest or self._run(circuit, Start.flat(circuit), "patient", elastic=True)
        if nearest and nearest.excess > 1000 * TOLERANCE:
            return nearest
        start = Start.near(nearest.point, circuit) if nearest else Start.flat(circuit)
        found = self._run(circuit, start, "patient", elastic=False)
        return found or (nearest and replace(nearest, excess=max(nearest.excess, TOLERANCE)))


@dataclass(frozen=True)
class AcOutcome:
    """What came of a topology."""

    topology: Topology
    solution: AcSolution | None

    @property
    def excess(self) -> float:
        return np.inf if self.solution is None else self.solution.excess

    @property
    def feasible(self) -> bool:
        return self.excess == 0

    @property
    def point(self) -> AcPoint:
        assert self.solution is not None
        return self.solution.point

    @cached_property
    def cost(self) -> float:
        """Per hour; infinite where a limit breaks."""
        return self.point.cost if self.feasible else np.inf

    @property
    def merit(self) -> tuple[float, float]:
        return self.excess, self.cost


class AcTrials:
    def __init__(self, study: Study, snapshot: int, ipopt: Ipopt):
        self.study, self.snapshot, self.ipopt = study, snapshot, ipopt
        self.grid = study.grid
        self.circuit = study.circuits[snapshot]
        self.controls = self.circuit.controls
        self.known: dict[Topology, AcOutcome] = {}

    def wired(self, topology: Topology) -> Circuit:
        return self.circuit.wired(self.grid, self.snapshot, topology)

    @cached_property
    def baseline(self) -> AcOutcome:
        """The starting topology with every device at nominal."""
        outcome = self.held(self.grid.rules.start, self.controls.nominal)
        self._remember(outcome)
        return outcome

    @cached_property
    def static_baseline(self) -> AcOutcome:
        if (circuit := self.study.at_static_ratings(self.snapshot)) is None:
            return self.baseline
        start = self.grid.rules.start
        circuit = circuit.wired(self.grid, self.snapshot, start)
        circuit = replace(circuit, controls=self.controls.holding(self.controls.nominal))
        return AcOutcome(start, self.ipopt.thoroughly(circuit, Start.flat(circuit)))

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
        return AcOutcome(topology, solve(circuit, start))

    def _remember(self, outcome: AcOutcome) -> AcOutcome:
        earlier = self.known.get(outcome.topology, outcome)
        self.known[outcome.topology] = min(earlier, outcome, key=lambda o: o.merit)
        return self.known[outcome.topology]
