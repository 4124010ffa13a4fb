"""What outages do to a snapshot, by nodal power flows and without the search's factors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pypsa_gets._arrays import Array, lookup
from pypsa_gets._grid.flows.bridges import bridges
from pypsa_gets._grid.flows.power_flow import PowerFlow
from pypsa_gets._grid.grid import Grid, Wiring
from pypsa_gets._grid.outages.changes import injection_change, remaining, shift_change
from pypsa_gets._grid.outages.contingencies import LONG, NO_REMEDY, SHORT, Outage, Playbook, Remedy
from pypsa_gets._grid.topology.actions import Action, Schedule, Topology
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.technologies.base import Effect

_ENTRIES_AT_ONCE = 500_000
SAME_LOADING = 0.01


class Exposure(NamedTuple):
    """A snapshot's security in three figures."""

    overloading: int  # outages that overload some branch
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

    @property
    def exposure(self) -> Exposure:
        return Exposure(len(np.unique(self.outage)), len(self.islands), self.worst_loading)


class Checker:
    """Raises RuntimeError where reactances cancel, so that flows are not defined."""

    def __init__(self, grid: Grid, snapshot: int, state: State) -> None:
        self._grid, self._snapshot, self._state = grid, snapshot, state
        self._intact = PowerFlow(grid, snapshot, state.topology, state.susceptance)
        elements = grid.elements
        self._own = state.injection - lookup(state.flow, elements.branch) * elements.sign

    def findings(
        self,
        outages: Sequence[Outage],
        chosen: Array,
        limits: Array,
        playbook: Playbook,
        tolerance: float = 1e-3,
        screened: Array | None = None,
    ) -> Findings:
        """For the `chosen` outages. `screened` narrows those whose overloads are looked for."""
        grid, wiring = self._grid, self._intact.wiring
        parting = bridges(wiring, grid.layout(self._snapshot).references)
        lone, islands, worst = grid.lone_branches(self._state.topology), {}, 0.0
        found: list[tuple[Array, ...]] = [(*np.zeros((3, 0), dtype=int), *np.zeros((2, 0)))]

        def note(numbers: Array, stages: Array, flows: Array, limit: Array) -> None:
            """`flows` and `limit` are cases × branches."""
            nonlocal worst
            size = np.abs(flows)
            worst = max(worst, float((size / np.where(limit > 0, limit, np.inf)).max(initial=0)))
            case, branch = np.nonzero(size > limit + tolerance)
            found.append(
                (numbers[case], stages[case], branch, flows[case, branch], limit[case, branch])
            )

        singles, wanted = [], set((chosen if screened is None else screened).tolist())
        for number in chosen.tolist():
            outage, remedy = outages[number], playbook.get(number, NO_REMEDY)
            cases = [(LONG, remedy)] * (remedy != NO_REMEDY)
            first = SHORT if cases else LONG
            if not outage.is_single:
                cases.append((first, NO_REMEDY))
            elif (
                (lost := outage.branches[0])[1] == 1 and lost[0] in parting and lost[0] not in lone
            ):
                islands[number] = parting[lost[0]]
                continue
            elif number in wanted:
                is_idle = lost[0] in lone or not wiring.closed[lost[0]]
                singles.append((number, first, *lost, is_idle))
            for stage, own in cases:
                if len(cut_off := self.cut_off(outage, own)):
                    islands[number] = cut_off
                else:
                    limit = limits[stage] * remaining(grid, outage)
                    note(
                        np.array([number]),
                        np.array([stage]),
                        self.flows(outage, own)[None],
                        limit[None],
                    )
        step = max(_ENTRIES_AT_ONCE // max(grid.branch_count, 1), 1)
        for some in (singles[k : k + step] for k in range(0, len(singles), step)):
            numbers, stages, branch, share, idle = map(np.array, zip(*some, strict=True))
            limit = limits[stages]
            limit[np.arange(len(some)), branch] *= np.where(share < 1, 1 - share, 1.0)
            note(numbers, stages, self._after_singles(branch, share, idle), limit)
        numbers, stages, branch, flow, limit = map(np.concatenate, zip(*found, strict=True))
        return Findings(numbers, stages, branch, flow, limit, worst, islands, wiring)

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
        grid, state, intact = self._grid, self._state, self._intact
        susceptance = state.susceptance.copy()
        for branch, setting in remedy.susceptances:
            susceptance[branch] = setting
        after = intact
        if outage.branches or remedy.moves or remedy.susceptances:
            susceptance *= remaining(grid, outage)
            after = PowerFlow(grid, self._snapshot, self._topology(outage, remedy), susceptance)
        change = injection_change(grid, self._snapshot, outage, remedy, self._own)
        own = self._own if change is None else self._own + change
        power = np.bincount(after.wiring.node, own, after.wiring.nodes).astype(float)
        # What the user's own terms add to a balance belongs to no element.
        power[: len(grid.buses)] -= np.bincount(grid.elements.bus, state.injection, len(grid.buses))
        return after.solve(power, state.shift + shift_change(grid, remedy))[1]

    def _topology(self, outage: Outage, remedy: Remedy) -> Topology:
        topology = remedy.topology(self._state.topology)
        lost = {branch for branch, share in outage.branches if share == 1}
        return topology.union(map(Action, lost - self._grid.lone_branches(topology)))

    def _after_singles(self, lost: Array, share: Array, is_idle: Array) -> Array:
        """Cases × branches. An outage is the offset that leaves what remains of its branch."""
        flow, case = self._state.flow, np.arange(len(lost))
        offsets = np.zeros((len(flow), len(lost)), order="F")
        offsets[lost, case] = 1.0
        response = self._intact.response(offsets).T
        stiffness = self._intact.admittance[lost] * (1 - share) / share - response[case, lost]
        angle = np.divide(flow[lost], stiffness, out=np.zeros(len(lost)), where=~is_idle)
        return np.asarray(flow + response * angle[:, None])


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
