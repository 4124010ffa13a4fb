"""Outages as the breakers clear them: a fault takes with it all that no breaker parts from it."""

from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.grid import Grid, islands
from pypsa_gets._grid.outages.contingencies import Outage
from pypsa_gets._grid.tables.schema import BRANCH_COMPONENTS
from pypsa_gets._grid.topology.links import components
from pypsa_gets._grid.topology.switchgear import Label, Port, Switchgear, Yard


class Zones:
    """`gear` has every bus, as the source has it."""

    def __init__(self, grid: Grid, gear: Switchgear) -> None:
        self._grid, self._yards = grid, gear.yards
        self._wiring = grid.wiring(0, grid.rules.start)
        self._closed = grid.active.any(axis=0) & ~grid.flags(grid.rules.start)[0]
        self._before = islands(self._wiring.nodes, self._wiring.ends[self._closed])
        self._elements = defaultdict[Label, list[int]](list)
        for element, port in enumerate(grid.elements.leaders):
            self._elements[port[:2]].append(element)

    def widened(self, outage: Outage) -> Outage:
        """With what trips along, and with the units that are then cut off."""
        grid = self._grid
        own = {grid.label(branch) for branch, _ in outage.branches}
        own |= {grid.elements.leaders[unit][:2] for unit in outage.units}
        along, parted = self._tripped(own)
        outage = outage._replace(parted_buses=parted)
        if not along:
            return outage
        elements = [e for label in along | own for e in self._elements[label]]
        branch_of = grid.elements.branch
        tripped = {int(branch_of[e]) for e in elements if branch_of[e] >= 0}
        lost, is_dead = self._cut(tripped)
        units = {element for element in elements if branch_of[element] < 0}
        if not lost and outage.branches and is_dead[self._wiring.node[list(units)]].all():
            return outage  # it only cuts a part off, as it does by itself
        for element in np.flatnonzero(is_dead[self._wiring.node] & (branch_of < 0)).tolist():
            units.update(self._elements[grid.elements.leaders[element][:2]])
        return outage._replace(
            branches=tuple((branch, 1.0) for branch in sorted(lost)),
            units=tuple(sorted(units)),
            taken_along=tuple(sorted(along)),
            stubs=tuple(sorted(tripped.difference(lost))),
        )

    def _tripped(self, faulted: set[Label]) -> tuple[set[Label], tuple[str, ...]]:
        """What else is disconnected, and the buses whose remains fall into several pieces."""
        dead, reached, waiting = defaultdict[str, set[int]](set), set(faulted), sorted(faulted)
        for label in waiting:
            for element in self._elements[label] if self._conducts(label) else ():
                bus = self._grid.buses[self._grid.elements.bus[element]]
                yard, port = self._yards[bus], self._grid.elements.leaders[element]
                feeders = dict(zip(yard.node_of, yard.design.feeders, strict=True))
                if feeders[port].has_breaker:
                    continue
                dead[bus] |= _zone(yard, feeders[port].node)
                for other, feeder in feeders.items():
                    # A breaker or a converter stops the fault, though its element is lost.
                    spreads = other[0] in BRANCH_COMPONENTS and not feeder.has_breaker
                    if feeder.node in dead[bus]:
                        reached.add(other[:2])
                        waiting += [other[:2]] * (spreads and other[:2] not in waiting)
        parted = []
        for bus, nodes in dead.items():
            for piece in _loose_pieces(self._yards[bus], nodes, self._conducts):
                if len(piece) == 1 or not any(port[0] in BRANCH_COMPONENTS for port in piece):
                    reached.update(port[:2] for port in piece)
                else:
                    parted.append(bus)
        return set(filter(self._conducts, reached - faulted)), tuple(sorted(set(parted)))

    def _conducts(self, label: Label) -> bool:
        branch = self._grid.elements.branch[self._elements[label][0]]
        return bool(branch < 0 or self._closed[branch])

    def _cut(self, tripped: set[int]) -> tuple[list[int], Array]:
        """The branches to take out, and by node whether it is cut off from the largest part.

        The grid's equations need every node connected. So each dead part keeps one branch, which
        carries nothing once that part's units are lost. No plan can open that branch, so it is one
        that may not open anyway, or else the strongest.
        """
        may_open, reactance = self._grid.may_open, self._grid.reactance
        closed, ends = self._closed.copy(), self._wiring.ends
        closed[list(tripped)] = False
        part = islands(self._wiring.nodes, ends[closed])
        size = np.bincount(part)[part] - part / len(part)
        largest = np.zeros(self._before.max() + 1)
        np.maximum.at(largest, self._before, size)
        is_dead, lost = size < largest[self._before], []
        for branch in sorted(tripped, key=lambda b: (may_open[b], abs(reactance[b]), b)):
            one, other = part[ends[branch]]
            if one == other or not self._closed[branch]:
                lost.append(branch)
            else:
                part[part == other] = one
        return lost, is_dead


def _zone(yard: Yard, node: int) -> set[int]:
    """The nodes that no breaker parts from one."""
    root = components([node], (s.ends for s in yard.switches if s.closed and not s.is_breaker))
    return {other for other, own in root.items() if own == root[node]}


def _loose_pieces(
    yard: Yard, dead: set[int], conducts: Callable[[Label], bool]
) -> Iterator[list[Port]]:
    """Of each busbar, the groups of elements that are parted from its largest remaining one."""
    closed = [switch.ends for switch in yard.switches if switch.closed]
    before = components(yard.node_of.values(), closed)
    after = components(yard.node_of.values(), (ends for ends in closed if dead.isdisjoint(ends)))
    pieces = defaultdict[int, dict[int, list[Port]]](dict)
    for port, node in yard.node_of.items():
        if node not in dead and conducts(port[:2]):
            pieces[before[node]].setdefault(after[node], []).append(port)
    busbars = {after[node] for node in yard.design.busbars & after.keys() - dead}
    for own in pieces.values():
        size = {
            k: (sum(p[0] in BRANCH_COMPONENTS for p in ports), len(ports))
            for k, ports in own.items()
        }
        largest = max(size, key=size.__getitem__)
        is_alive = len(own[largest]) > 1 or largest in busbars or not yard.design.busbars & dead
        yield from (ports for k, ports in own.items() if k != largest or not is_alive)
