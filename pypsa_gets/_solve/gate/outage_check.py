"""What outages do to a snapshot, by nodal power flows and without the search's factors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pypsa_gets._arrays import Array, lookup
from pypsa_gets._errors import SolverError
from pypsa_gets._grid.flows.bridges import bridges
from pypsa_gets._grid.flows.power_flow import PowerFlow
from pypsa_gets._grid.grid import Grid, Wiring
from pypsa_gets._grid.interfaces import SIDE_SIGNS
from pypsa_gets._grid.outages.changes import injection_change, remaining, shift_change
from pypsa_gets._grid.outages.contingencies import LONG, NO_REMEDY, SHORT, Outage, Playbook, Remedy
from pypsa_gets._grid.topology.actions import Action, Schedule, Topology
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.technologies.base import Effect

_ENTRIES_AT_ONCE = 12_000_000
_ENTRIES_IN_CACHE = 120_000  # the processor's, where a pass over them is several times as fast
SAME_LOADING = 0.01


class Exposure(NamedTuple):
    """A snapshot's security in three figures."""

    overloading: int  # outages that overload some branch or interface
    islanding: int  # outages that cut something off
    worst_loading: float

    def is_worse_than(self, other: "Exposure") -> bool:
        return (
            self.overloading > other.overloading
            or self.islanding > other.islanding
            or self.worst_loading > max(other.worst_loading, 1.0) + SAME_LOADING
        )


class State(NamedTuple):
    """An intact snapshot. Arrays are by branch, but for `injection`, which is by element."""

    topology: Topology
    susceptance: Array
    shift: Array
    flow: Array
    injection: Array


class Passed(NamedTuple):
    """An entry for each side of an interface that an outage takes beyond its limit."""

    outage: Array
    stage: Array
    side: Array
    flow: Array  # in the side's direction
    limit: Array

    def beyond(self, paid: Array) -> Array:
        """The excess of each, less what is `paid` for by interface."""
        return np.asarray(self.flow - self.limit - paid[self.side // 2])


@dataclass(frozen=True)
class Findings:
    """The first five arrays have an entry for each overload."""

    outage: Array
    stage: Array
    branch: Array
    flow: Array
    limit: Array
    worst_loading: float
    islands: dict[int, Array]  # by outage: the nodes that it cuts off
    wiring: Wiring
    passed: Passed

    @property
    def exposure(self) -> Exposure:
        overloading = np.union1d(self.outage, self.passed.outage)
        return Exposure(len(overloading), len(self.islands), self.worst_loading)


class _Network:
    """What the snapshots with one topology and one setting of the VIDs share."""

    def __init__(self, grid: Grid, snapshot: int, state: State) -> None:
        self.power_flow = PowerFlow(grid, snapshot, state.topology, state.susceptance)
        self.lone = grid.lone_branches(state.topology)
        self._references = grid.layout(snapshot).references
        self._lost = self._share = self._factors = np.zeros(0)

    @cached_property
    def parting(self) -> dict[int, Array]:
        return bridges(self.power_flow.wiring, self._references)

    def factors(self, lost: Array, share: Array) -> Array:
        """Cases × branches. An outage is the offset that leaves what remains of its branch."""
        if not (np.array_equal(lost, self._lost) and np.array_equal(share, self._share)):
            power_flow, case = self.power_flow, np.arange(len(lost))
            response = power_flow.response_to(lost)
            stiffness = power_flow.admittance[lost] * (1 - share) / share - response[case, lost]
            acts = power_flow.wiring.closed[lost] & ~np.isin(lost, list(self.lone))
            response *= np.divide(1.0, stiffness, out=np.zeros(len(lost)), where=acts)[:, None]
            self._lost, self._share, self._factors = lost, share, response
        return self._factors

    def known_factors(self, lost: int, share: float) -> Array | None:
        places = np.flatnonzero((self._lost == lost) & (self._share == share))
        return self._factors[places[0]] if len(places) else None


def checkers_of(grid: Grid, states: Sequence[State]) -> Iterator[tuple[int, "Checker"]]:
    """Each snapshot with its checker. Those that can share a power flow come together."""
    groups: dict[tuple[Any, ...], list[int]] = {}
    for t, state in enumerate(states):
        key = grid.layout_of[t], state.topology, state.susceptance.tobytes()
        groups.setdefault(key, []).append(t)
    for snapshots in groups.values():
        try:
            network = _Network(grid, snapshots[0], states[snapshots[0]])
        except RuntimeError as error:
            raise SolverError(
                f"Reactances cancel each other in snapshot '{grid.snapshots[snapshots[0]]}', so "
                "flows are not defined."
            ) from error
        yield from ((t, Checker(grid, t, states[t], network)) for t in snapshots)


class Checker:
    """Raises RuntimeError where reactances cancel, so that flows are not defined."""

    def __init__(
        self, grid: Grid, snapshot: int, state: State, network: _Network | None = None
    ) -> None:
        self._grid, self._snapshot, self._state = grid, snapshot, state
        self._network = network or _Network(grid, snapshot, state)
        self.intact, elements = self._network.power_flow, grid.elements
        self.own = state.injection - lookup(state.flow, elements.branch) * elements.sign

    def findings(
        self,
        outages: Sequence[Outage],
        chosen: Array,
        limits: Array,
        playbook: Playbook,
        tolerance: float = 1e-3,
        screened: Array | None = None,
        side_limits: Array | None = None,
    ) -> Findings:
        """For the `chosen` outages. `screened` narrows those whose overloads are looked for.

        `side_limits` stand in for those of the grid's interfaces.
        """
        grid, network, islands, worst = self._grid, self._network, {}, 0.0
        found: list[tuple[Array, ...]] = [(*np.zeros((3, 0), dtype=int), *np.zeros((2, 0)))]
        passed, interfaces = found.copy(), grid.secure_interfaces

        def note_sides(numbers: Array, stage: int, flows: Array, remedy: Remedy) -> None:
            if interfaces is None:
                return
            most = interfaces.side_limits[self._snapshot] if side_limits is None else side_limits
            sums = self.side_flows([outages[k] for k in numbers], remedy, flows)
            case, side = np.nonzero(sums > most + tolerance)
            passed.append((numbers[case], 0 * case + stage, side, sums[case, side], most[side]))

        def note(numbers: Array, stage: int, flows: Array, limit: Array) -> None:
            """`flows` are cases × branches."""
            nonlocal worst
            peak = np.maximum(flows.max(axis=0), -flows.min(axis=0))
            worst = max(worst, float((peak / np.where(limit > 0, limit, np.inf)).max(initial=0)))
            over = np.flatnonzero(peak > limit + tolerance)
            case, place = np.nonzero(np.abs(flows[:, over]) > limit[over] + tolerance)
            branch = over[place]
            found.append(
                (numbers[case], 0 * case + stage, branch, flows[case, branch], limit[branch])
            )

        singles, units, wanted = [], [], None if screened is None else set(screened.tolist())
        for number in chosen.tolist():
            outage, remedy = outages[number], playbook.get(number, NO_REMEDY)
            cases = (
                [(LONG, NO_REMEDY)] if remedy == NO_REMEDY else [(LONG, remedy), (SHORT, NO_REMEDY)]
            )
            if outage.is_single:
                lost, share = outage.branches[0]
                if share == 1 and lost in network.parting and lost not in network.lone:
                    islands[number] = network.parting[lost]
                    continue
                if wanted is not None and number not in wanted:
                    cases.pop()
                elif len(cases) == 1:
                    singles.append((number, lost, share))
                    continue
            elif not outage.branches and len(cases) == 1:
                units.append(number)
                continue
            for stage, taken in cases:
                if len(cut_off := self.cut_off(outage, taken)):
                    islands[number] = cut_off
                else:
                    numbers, after = np.array([number]), self.flows(outage, taken)[None]
                    note(numbers, stage, after, limits[stage] * remaining(grid, outage))
                    note_sides(numbers, stage, after, taken)
        for numbers, lost, share, after in self._flows_after(singles):
            note_sides(numbers, LONG, after, NO_REMEDY)
            partly = np.flatnonzero(share < 1)  # what is left of such a branch has its own limit
            own, left = (
                after[partly, lost[partly]],
                limits[LONG, lost[partly]] * (1 - share[partly]),
            )
            worst = max(
                worst, float((np.abs(own) / np.where(left > 0, left, np.inf)).max(initial=0))
            )
            parts = numbers[partly], 0 * partly + LONG, lost[partly], own, left
            found.append(tuple(part[np.abs(own) > left + tolerance] for part in parts))
            after[partly, lost[partly]] = 0.0
            note(numbers, LONG, after, limits[LONG])
        for block in self._blocks(len(units), _ENTRIES_IN_CACHE):
            numbers = np.array(units[block])
            after = self._flows_without([outages[k] for k in numbers])
            note(numbers, LONG, after, limits[LONG])
            note_sides(numbers, LONG, after, NO_REMEDY)
        numbers, stages, branch, flow, limit = map(np.concatenate, zip(*found, strict=True))
        sides, wiring = Passed(*map(np.concatenate, zip(*passed, strict=True))), self.intact.wiring
        return Findings(numbers, stages, branch, flow, limit, worst, islands, wiring, sides)

    def cut_off(self, outage: Outage, remedy: Remedy) -> Array:
        """The nodes outside the largest part of each island."""
        if not (outage.branches or remedy.moves):
            return np.zeros(0, dtype=int)
        wiring = self._grid.wiring(self._snapshot, self._topology(outage, remedy))
        part, layout = wiring.islands(), self._grid.layout(self._snapshot)
        island = np.append(layout.island, layout.island[wiring.split_buses])
        size = np.bincount(part)[part] - part / len(part)
        largest = np.zeros(len(layout.references))
        np.maximum.at(largest, island, size)
        return np.flatnonzero(size < largest[island])

    def flows(self, outage: Outage, remedy: Remedy = NO_REMEDY) -> Array:
        """By one power flow on the grid after an outage."""
        grid, state, after = self._grid, self._state, self.intact
        if outage.branches or remedy.moves or remedy.susceptances:
            susceptance = state.susceptance.copy()
            for branch, setting in remedy.susceptances:
                susceptance[branch] = setting
            susceptance *= remaining(grid, outage)
            after = PowerFlow(grid, self._snapshot, self._topology(outage, remedy), susceptance)
        power = self._power(after, outage, remedy)
        return after.solve(power, state.shift + shift_change(grid, remedy))[1]

    def flow(self, outage: Outage, remedy: Remedy, branch: int) -> float:
        """One of `flows`, by the factors that `findings` has left where it can."""
        if outage.is_single and remedy == NO_REMEDY:
            lost, flow = outage.branches[0][0], self._state.flow
            if (factors := self._network.known_factors(*outage.branches[0])) is not None:
                return float(flow[branch] + factors[branch] * flow[lost])
        return float(self.flows(outage, remedy)[branch])

    def side_flows(self, outages: Sequence[Outage], remedy: Remedy, flows: Array) -> Array:
        """Outages × the interfaces' sides, from the `flows` after each."""
        grid, interfaces = self._grid, self._grid.interfaces
        assert interfaces is not None
        sums = (interfaces.branches @ flows.T).T + interfaces.links @ self.own
        for k, outage in enumerate(outages if interfaces.links.nnz else ()):
            change = injection_change(grid, self._snapshot, outage, remedy, self.own)
            if change is not None:
                sums[k] += interfaces.links @ change
        return np.asarray(sums[:, :, None] * SIDE_SIGNS).reshape(len(flows), -1)

    def _flows_without(self, outages: Sequence[Outage]) -> Array:
        """Outages of units alone × branches. Losing a unit that is off changes nothing."""
        after = np.tile(self._state.flow, (len(outages), 1))
        if acting := [k for k, outage in enumerate(outages) if self.own[list(outage.units)].any()]:
            power = np.stack([self._power(self.intact, outages[k], NO_REMEDY) for k in acting])
            after[acting] = self.intact.solve(power, self._state.shift)[1]
        return after

    def _flows_after(self, singles: list[tuple[int, int, float]]) -> Iterator[tuple[Array, ...]]:
        """In blocks: the outages' numbers, branches and shares, and the flows after each."""
        flow = self._state.flow
        for some in self._blocks(len(singles), _ENTRIES_AT_ONCE):
            numbers, lost, share = map(np.array, zip(*singles[some], strict=True))
            factors = self._network.factors(lost, share)
            for block in self._blocks(len(lost), _ENTRIES_IN_CACHE):
                after = factors[block] * flow[lost[block], None]
                after += flow
                yield numbers[block], lost[block], share[block], after

    def _blocks(self, cases: int, entries: int) -> Iterator[slice]:
        step = max(entries // max(self._grid.branch_count, 1), 16)
        return (slice(first, first + step) for first in range(0, cases, step))

    def _power(self, after: PowerFlow, outage: Outage, remedy: Remedy) -> Array:
        """By node."""
        change = injection_change(self._grid, self._snapshot, outage, remedy, self.own)
        own = self.own if change is None else self.own + change
        power = np.bincount(after.wiring.node, own, after.wiring.nodes).astype(float)
        power[: len(self._grid.buses)] -= self._unowned
        return power

    @cached_property
    def _unowned(self) -> Array:
        """By bus: what the user's own terms add to its balance, which belongs to no element."""
        return np.bincount(self._grid.elements.bus, self._state.injection, len(self._grid.buses))

    def _topology(self, outage: Outage, remedy: Remedy) -> Topology:
        topology = remedy.topology(self._state.topology)
        lost = {branch for branch, share in outage.branches if share == 1}
        return topology.union(map(Action, lost - self._grid.lone_branches(topology)))


def states_of(opf: Opf, schedule: Schedule, effect: Effect, values: Array) -> list[State]:
    shift = opf.shifts.value(values) + effect.shift
    return list(
        map(
            State,
            schedule,
            effect.susceptance,
            shift,
            opf.flow_values(values),
            opf.injection.value(values),
        )
    )
