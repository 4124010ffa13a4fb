"""What a relaxation gives one snapshot: a bound, decisions to try, and prices."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._errors import UnsupportedError, listing
from pypsa_gets._grid.topology.actions import Action, Topology
from pypsa_gets.ac._circuit.circuit import Circuit, Prices
from pypsa_gets.ac._circuit.gather import Study
from pypsa_gets.ac._exact.trials import AcOutcome, AcTrials
from pypsa_gets.ac._options import AcOptions, Clock
from pypsa_gets.ac._relaxation.partition import switch_by_parts
from pypsa_gets.ac._relaxation.problem import Relaxation, Relaxed, Switching
from pypsa_gets.ac._repair.search import AcSearch


def why_no_bound(study: Study, options: AcOptions) -> str | None:
    """What keeps the relaxation from covering everything that is declared."""
    reasons = {
        "busbar splitting is not relaxed": study.grid.may_split.any(),
        "the angle envelope is an approximation": options.angle_envelope,
        "the fictitious conductance changes the problem": options.fictitious_conductance > 0,
        "a `big_m` of one's own may cut off operating points": options.big_m is not None,
    }
    return " and ".join(reason for reason, applies in reasons.items() if applies) or None


def refuse_unrelaxable(study: Study) -> None:
    concave = (study.units.units.quadratic_cost < 0).any(axis=0)
    if concave.any():
        names = study.units.names[concave]
        raise UnsupportedError(
            f"{names[0][0]} {listing(names.get_level_values('name'))} has a negative quadratic "
            "cost, which no convex relaxation holds. Use `formulation='exact'`."
        )
    if not all(circuit.branches.in_service.any() for circuit in study.circuits):
        raise UnsupportedError("There is no branch to relax. Use `formulation='exact'`.")


@dataclass
class Relaxations:
    """The relaxations of one snapshot. Costs are per hour."""

    trials: AcTrials
    options: AcOptions
    is_valid: bool  # whether `bound` holds for everything that is declared
    bound: float | None = None
    claimed: float | None = None
    figures: dict[str, Any] = field(default_factory=dict)
    closed_share: Array | None = None
    parts: Array | None = None
    _fixed: dict[Topology, Relaxed | None] = field(default_factory=dict)

    def advise(self, search: AcSearch, clock: Clock) -> None:
        """Solve the relaxation, and give its decisions to the search."""
        grid, options = self.trials.grid, self.options
        circuit = self.trials.wired(grid.rules.start)
        free = grid.controllable[: grid.branch_count] & circuit.branches.in_service
        switching = Switching(free, grid.rules.max_actions)
        unpenalised = replace(options, reactive_penalty=0.0)
        root = Relaxation(circuit, switching, unpenalised, integer=False).solve(clock)
        if root is None:
            return
        self.bound = root.bound
        self.figures |= {"continuous_cost": root.cost, "rank": root.rank}
        if not free.any():
            self._fixed[grid.rules.start] = root
        if options.reactive_penalty:
            root = Relaxation(circuit, switching, options, integer=False).solve(clock) or root
            self.figures |= {"penalised_cost": root.cost, "penalised_rank": root.rank}
        self.claimed, self.closed_share = root.cost, root.closed_share

        proposals = {"rounded": (root.closed_share >= 0.5, root.setting)}
        if options.formulation == "soc" and (free.any() or circuit.controls.choices):
            proposals |= self._integer(circuit, switching, clock)
        if options.partitions and free.any():
            closed, self.parts = switch_by_parts(circuit, switching, root, unpenalised, clock)
            proposals["partitioned"] = closed, root.setting
        for name, (closed, setting) in proposals.items():
            topology = self._admitted(
                search, circuit, np.where(free, closed, circuit.branches.closed)
            )
            outcome = search.consider(topology, setting)
            feasible = outcome is not None and outcome.feasible
            self.figures[f"{name}_ac_cost"] = outcome.cost if outcome and feasible else np.nan
            if free.any():
                fixed = self._at_topology(topology, clock)
                self.figures[f"{name}_cost"] = fixed.cost if fixed else np.nan
                self.figures[f"{name}_actions"] = grid.rules.actions(topology)

    def _integer(
        self, circuit: Circuit, switching: Switching, clock: Clock
    ) -> dict[str, tuple[Array, Array]]:
        model = Relaxation(circuit, switching, self.options, integer=True)
        bound, found = model.solve_integer(clock.share(0.8))
        self.bound = max((b for b in (self.bound, bound) if b is not None), default=None)
        controls, solutions = circuit.controls, []
        # A solver that is stopped early may have nothing as good as taking no action.
        for closed, setting in filter(None, [(circuit.branches.closed, controls.nominal), found]):
            decided = replace(
                circuit,
                branches=replace(circuit.branches, closed=closed),
                controls=controls.holding(controls.rounded(setting), list(controls.choices)),
            )
            if relaxed := self._continuous(decided, Clock(None)):
                solutions.append((closed, relaxed))
        if not solutions:
            return {}
        closed, relaxed = min(solutions, key=lambda solution: solution[1].cost)
        self.claimed = relaxed.cost
        return {"integer": (closed, relaxed.setting)}

    def _admitted(self, search: AcSearch, circuit: Circuit, closed: Array) -> Topology:
        """The topology with these branches closed, less the openings that are not allowed."""
        assert self.closed_share is not None
        topology = self.trials.grid.rules.start
        changed = np.flatnonzero(closed != circuit.branches.closed)
        # Closings first, as they can only mend islands; then the openings, the surest first.
        for branch in changed[np.lexsort((self.closed_share[changed], ~closed[changed]))].tolist():
            if search.admits(more := topology ^ {Action(branch)}):
                topology = more
        return topology

    def _continuous(self, circuit: Circuit, clock: Clock) -> Relaxed | None:
        nothing = Switching(np.zeros(len(circuit.branches.r), dtype=bool))
        options = replace(self.options, reactive_penalty=0.0)
        return Relaxation(circuit, nothing, options, integer=False).solve(clock)

    def _at_topology(self, topology: Topology, clock: Clock) -> Relaxed | None:
        if topology not in self._fixed and clock.left:
            self._fixed[topology] = self._continuous(self.trials.wired(topology), clock)
        return self._fixed.get(topology)

    def prices(self, chosen: AcOutcome) -> Prices | None:
        """The relaxation's duals with the topology fixed at the answer's."""
        if self.claimed is None:
            return None
        if self._fixed.get(chosen.topology, True) is None:
            del self._fixed[chosen.topology]  # it may have run out of time
        fixed = self._at_topology(chosen.topology, Clock(None))
        self.figures["fixed_cost"] = fixed.cost if fixed else np.nan
        return fixed.prices if fixed else None
