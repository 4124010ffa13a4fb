"""What outages do to a snapshot, by nodal power flows and without the search's factors."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pypsa_gets._arrays import Array, lookup
from pypsa_gets._errors import SolverError
from pypsa_gets._grid.flows.bridges import bridges
from pypsa_gets._grid.flows.power_flow import PowerFlow
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.interfaces import SIDE_SIGNS
from pypsa_gets._grid.outages.changes import injection_change, remaining, shift_change
from pypsa_gets._grid.outages.contingencies import LONG, NO_REMEDY, SHORT, Outage, Playbook, Remedy
from pypsa_gets._grid.topology.actions import Action, Schedule, Topology
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.technologies.base import Effect
from pypsa_gets._solve.gate.findings import Findings, Notebook

_ENTRIES_AT_ONCE = 12_000_000
_ENTRIES_IN_CACHE = 120_000  # the processor's, where a pass over them is several times as fast


class State(NamedTuple):
    """An intact snapshot. Arrays are by branch, but for `injection`, which is by element."""

    topology: Topology
    susceptance: Array
    shift: Array
    flow: Array
    injection: Array


class _Network:
    """What the snapshots with one topology and one setting of the VIDs share."""

    def __init__(self, grid: Grid, snapshot: int, state: State) -> None:
        self.power_flow = PowerFlow(grid, snapshot, state.topology, state.susceptance)
        self._lone = grid.lone_branches(state.topology)
        self._references = grid.layout(snapshot).references
        self._lost = self._share = self._factors = self._units = self._by_unit = np.zeros(0)
        self._outages: Sequence[Outage] | None = None

    @cached_property
    def parting(self) -> dict[int, Array]:
        """By branch: the nodes that its loss cuts off."""
        found = bridges(self.power_flow.wiring, self._references)
        return {branch: nodes for branch, nodes in found.items() if branch not in self._lone}

    def kinds(self, outages: Sequence[Outage]) -> tuple[Array, Array, Array]:
        """By outage: its one branch or −1, the share lost of that, and whether it takes any."""
        if outages is not self._outages:
            singles = [own.branches[0] if own.is_single else (-1, 0.0) for own in outages]
            lost, share = np.reshape(singles, (-1, 2)).T
            has_branches = np.array([bool(own.branches) for own in outages], dtype=bool)
            self._outages, self._kinds = outages, (lost.astype(int), share, has_branches)
        return self._kinds

    def factors(self, lost: Array, share: Array) -> Array:
        """Cases × branches: what each gains of a lost branch's flow. The last ones are kept."""
        if not (np.array_equal(lost, self._lost) and np.array_equal(share, self._share)):
            self._lost, self._share, self._factors = lost, share, self._new_factors(lost, share)
        return self._factors

    def factors_of_one(self, lost: int, share: float) -> Array:
        places = np.flatnonzero((self._lost == lost) & (self._share == share))
        if len(places):
            return np.asarray(self._factors[places[0]])
        return np.asarray(self._new_factors(np.array([lost]), np.array([share]))[0])

    def by_unit(self, units: Array) -> Array:
        """Some elements × branches: the flows of one MW from each to its island's reference."""
        if not np.array_equal(units, self._units):
            nodes = self.power_flow.wiring.node[units]
            self._units, self._by_unit = units, self.power_flow.transfers(nodes)
        return self._by_unit

    def _new_factors(self, lost: Array, share: Array) -> Array:
        """An outage is the transfer between a branch's ends that passes through what is lost."""
        wiring, case = self.power_flow.wiring, np.arange(len(lost))
        factors = self.power_flow.transfers(*wiring.ends[lost].T)
        through = factors[case, lost]
        factors[case, lost] -= 1.0
        acts = wiring.closed[lost] & ~np.isin(lost, list(self._lone))
        factors *= np.divide(share, 1 - share * through, out=0 * share, where=acts)[:, None]
        return factors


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
        grid, network, book = self._grid, self._network, Notebook(tolerance)
        interfaces = grid.secure_interfaces

        def note_sides(numbers: Array, stage: int, flows: Array, remedy: Remedy) -> None:
            if interfaces is not None:
                most = (
                    interfaces.side_limits[self._snapshot] if side_limits is None else side_limits
                )
                sums = self.side_flows([outages[k] for k in numbers], remedy, flows)
                book.note_sides(numbers, stage, sums, most)

        lost, share, has_branches = network.kinds(outages)
        parts = (share[chosen] == 1) & np.isin(lost[chosen], list(network.parting))
        islands = {k: network.parting[lost[k]] for k in chosen[parts].tolist()}
        chosen = chosen[~parts]
        is_plain = ~np.isin(chosen, [k for k, own in playbook.items() if own != NO_REMEDY])
        is_single, is_units = is_plain & (lost[chosen] >= 0), is_plain & ~has_branches[chosen]
        is_wanted = (lost[chosen] < 0) | (screened is None or np.isin(chosen, screened))
        for place in np.flatnonzero(~is_single & ~is_units).tolist():
            number, numbers = int(chosen[place]), chosen[place : place + 1]
            outage, cases = outages[number], [(LONG, playbook.get(number, NO_REMEDY))]
            if is_wanted[place] and not is_plain[place]:
                cases.append((SHORT, NO_REMEDY))
            for stage, remedy in cases:
                if len(cut_off := self.cut_off(outage, remedy)):
                    islands[number] = cut_off
                else:
                    after = self.flows(outage, remedy)[None]
                    book.note_flows(numbers, stage, after, limits[stage] * remaining(grid, outage))
                    note_sides(numbers, stage, after, remedy)
        for numbers, after in self._flows_after(chosen[is_single & is_wanted], lost, share):
            note_sides(numbers, LONG, after, NO_REMEDY)
            if len(partly := np.flatnonzero(share[numbers] < 1)):  # the rest has a limit of its own
                own, branch = numbers[partly], lost[numbers[partly]]
                left = limits[LONG, branch] * (1 - share[own])
                book.note_each(own, LONG, branch, after[partly, branch], left)
                after[partly, branch] = 0.0
            book.note_flows(numbers, LONG, after, limits[LONG])
        for block in self._blocks(is_units.sum(), _ENTRIES_AT_ONCE):
            numbers = chosen[is_units][block]
            after = self._flows_without([outages[k].units for k in numbers.tolist()])
            book.note_flows(numbers, LONG, after, limits[LONG])
            note_sides(numbers, LONG, after, NO_REMEDY)
        return book.findings(dict(sorted(islands.items())), self.intact.wiring)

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
            factors = self._network.factors_of_one(*outage.branches[0])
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

    def _flows_without(self, outages: list[tuple[int, ...]]) -> Array:
        """Outages × branches, for the loss of units alone. The others make up by their shares."""
        grid, node = self._grid, self.intact.wiring.node
        case = np.repeat(np.arange(len(outages)), list(map(len, outages)))
        lost, shares = np.concatenate(outages).astype(int), grid.security.shares[self._snapshot]
        island = grid.layout(self._snapshot).island[grid.elements.bus]
        islands, where = np.unique(island[lost], return_inverse=True)
        takers = np.maximum(shares, 0) * (island == islands[:, None])  # islands × elements
        missing, left = np.zeros((2, len(outages), len(islands)))
        np.add.at(missing, (case, where), self.own[lost])
        np.add.at(left, (case, where), -takers[where, lost])
        left += takers.sum(axis=1)
        rate = np.divide(missing, left, out=0 * left, where=left > 1e-12 * takers.sum(axis=1))
        change = -self.own[lost] - rate[case, where] * takers[where, lost]
        units, place = np.unique(lost, return_inverse=True)
        changes = sparse.csr_array((change, (case, place)), shape=(len(outages), len(units)))
        after = changes @ self._network.by_unit(units) + self._state.flow
        for own, amount in zip(takers, rate.T, strict=True):
            power = np.bincount(node, own, self.intact.wiring.nodes)
            after += amount[:, None] * self.intact.solve(power, 0 * self._state.shift)[1]
        return np.asarray(after)

    def _flows_after(
        self, singles: Array, lost: Array, share: Array
    ) -> Iterator[tuple[Array, ...]]:
        """In blocks: outages of one branch, and the flows after each. The others are by outage."""
        flow = self._state.flow
        for some in (singles[block] for block in self._blocks(len(singles), _ENTRIES_AT_ONCE)):
            factors = self._network.factors(lost[some], share[some])
            for block in self._blocks(len(some), _ENTRIES_IN_CACHE):
                after = factors[block] * flow[lost[some[block]], None]
                after += flow
                yield some[block], after

    def _blocks(self, cases: int, entries: int) -> Iterator[slice]:
        step = max(entries // max(self._grid.branch_count, 1), 4)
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
