"""The breakers and disconnectors that exist, and how to operate them to reach a topology."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet
from scipy.optimize import Bounds, LinearConstraint, milp

Port = tuple[str, str, str]  # component, name and bus column
Label = tuple[str, str]

_DISCONNECTOR_COST = 1.2  # of operating one, where a breaker costs 1


class Switch(NamedTuple):
    number: int  # in the source
    name: str
    breaks_load: bool
    closed: bool
    ends: tuple[int, int] = (-1, -1)  # nodes; a branch's own switch has its one node twice
    is_load_switch: bool = False  # it breaks load, but clears no fault

    @property
    def is_breaker(self) -> bool:
        return self.breaks_load and not self.is_load_switch


Step = tuple[Switch, ...]  # to be operated in this order, each into the state that it shows


@dataclass(frozen=True)
class Yard:
    """A substation's switches, and the node of each element in service."""

    switches: tuple[Switch, ...]
    node_of: Mapping[Port, int]

    def apart(self) -> frozenset[Port]:
        """The elements that its switches now part from the first."""
        joined, nodes = _joined(self.switches, self.node_of.values()), [*self.node_of.values()]
        return frozenset(p for p, n in self.node_of.items() if not joined.connected(n, nodes[0]))

    def step_to(self, second: frozenset[Port], isolated: frozenset[Port]) -> Step | None:
        """To two busbars, with some elements on neither. None if the switches cannot do that."""
        groups: list[Collection[Port]] = [{port} for port in self.node_of if port in isolated]
        groups += [second - isolated, self.node_of.keys() - second - isolated]
        nodes = [tuple(sorted({self.node_of[port] for port in group})) for group in groups]
        return _step(self.switches, tuple(sorted(filter(None, nodes))))


@dataclass(frozen=True)
class Switchgear:
    """The substations that are held as built, in some state."""

    yards: Mapping[str, Yard]  # by bus
    own: Mapping[Label, tuple[Switch, ...]]  # by branch
    ends: Mapping[Label, tuple[str, str]]  # the buses of each branch in service
    second: Mapping[str, frozenset[Port]]  # by bus: what is on the second busbar
    isolated: frozenset[Port] = frozenset()  # branch ends whose bays are open

    def split(self, bus: str, second: Iterable[Port]) -> tuple["Switchgear", Step | None]:
        """With nothing on the `second` busbar, this joins the two."""
        wanted = replace(self, second={**self.second, bus: frozenset(second)})
        return wanted._settled(bus) if bus in self.yards else (self, None)

    def switch(self, branch: Label, closed: bool) -> tuple["Switchgear", Step | None]:
        """By the branch's own switches, or else by its bays. None if it has neither."""
        if own := self.own.get(branch):
            # A breaker opens first and closes last.
            order = sorted(own, key=lambda switch: switch.breaks_load == closed)
            after = tuple(switch._replace(closed=closed) for switch in order)
            step = tuple(new for old, new in zip(order, after, strict=True) if old != new)
            return replace(self, own={**self.own, branch: after}), step
        gear, steps = self, list[Step]()
        for bus, column in zip(self.ends[branch], ("bus0", "bus1"), strict=True):
            end = {(*branch, column)}
            wanted = replace(gear, isolated=gear.isolated - end if closed else gear.isolated | end)
            if bus in self.yards and (found := wanted._settled(bus))[1] is not None:
                gear, steps = found[0], [*steps, found[1]]
        return gear, sum(steps, ()) if steps else None

    def _settled(self, bus: str) -> tuple["Switchgear", Step | None]:
        yard = self.yards[bus]
        step = yard.step_to(self.second[bus], self.isolated)
        last = {switch.number: switch for switch in step or ()}
        after = replace(yard, switches=tuple(last.get(s.number, s) for s in yard.switches))
        return replace(self, yards={**self.yards, bus: after}), step


def _joined(switches: Iterable[Switch], nodes: Iterable[int]) -> DisjointSet:
    switches = list(switches)
    joined = DisjointSet([*nodes, *(node for switch in switches for node in switch.ends)])
    for switch in switches:
        if switch.closed:
            joined.merge(*switch.ends)
    return joined


@lru_cache(maxsize=4096)
def _step(switches: tuple[Switch, ...], groups: tuple[tuple[int, ...], ...]) -> Step | None:
    """All that closes comes before all that opens, so nothing is cut off on the way."""
    live = [node for group in groups for node in group]
    if len(set(live)) < len(live) or (closed := _fewest_changes(switches, groups)) is None:
        return None
    now, step = list(switches), []

    def parts(flipped: int = -1) -> int:
        states = (s._replace(closed=s.closed != (k == flipped)) for k, s in enumerate(now))
        joined = _joined(states, live)
        return len({joined[node] for node in live})

    for closing in (True, False):
        while due := [k for k, s in enumerate(now) if s.closed != closed[k] == closing]:
            # A disconnector moves while it carries no load, if need be behind a closed coupler.
            idle = [k for k in due if not now[k].breaks_load and parts(k) == parts()]
            breakers = [k for k in due if now[k].breaks_load]
            couplers = (
                k
                for k, s in enumerate(now)
                if closing and s.breaks_load and not s.closed and parts(k) < parts()
            )
            k = next(chain(idle, breakers, couplers, due))
            now[k] = now[k]._replace(closed=closing)
            step.append(now[k])
    return tuple(step)


def _fewest_changes(
    switches: tuple[Switch, ...], groups: tuple[tuple[int, ...], ...]
) -> list[bool] | None:
    """The nearest states that join each group of nodes, and keep the groups apart.

    A closed switch has the same group number at both ends, and only closed ones carry the unit of
    flow that each group's first node sends to each of its others.
    """
    live = [node for group in groups for node in group]
    joined = _joined(switches, live)
    found = [{joined[node] for node in group} for group in groups]
    if sum(map(len, found)) == len(set().union(*found)) == len(groups):
        return [switch.closed for switch in switches]
    if not switches:
        return None

    place, count = {node: k for k, node in enumerate(joined)}, len(switches)
    ends = np.array([[place[node] for node in switch.ends] for switch in switches])
    across = sparse.coo_array(
        (np.tile([1.0, -1.0], count), (np.repeat(np.arange(count), 2), ends.ravel())),
        shape=(count, len(place)),
    )
    sent, low, high = np.zeros(len(place)), np.zeros(len(place)), np.full(len(place), len(groups))
    for number, group in enumerate(groups):
        own = [place[node] for node in group]
        low[own] = high[own] = number
        sent[own] = [len(own) - 1, *[-1] * (len(own) - 1)]
    one, big, free = sparse.eye_array(count), len(live), np.full(4 * count, -np.inf)
    matrix = sparse.block_array(
        [
            [big * one, None, across],
            [big * one, None, -across],
            [-big * one, one, None],
            [-big * one, -one, None],
            [None, across.T, None],
        ]
    )
    upper = np.repeat([big, 0], 2 * count)
    effort = [(1.0 if s.breaks_load else _DISCONNECTOR_COST) * (1 - 2 * s.closed) for s in switches]
    solution = milp(
        np.pad(effort, (0, count + len(place))),
        integrality=np.arange(matrix.shape[1]) < count,
        bounds=Bounds(
            np.r_[np.repeat([0, -big], count), low], np.r_[np.repeat([1, big], count), high]
        ),
        constraints=LinearConstraint(matrix, np.r_[free, sent], np.r_[upper, sent]),
    ).x
    return None if solution is None else list((solution[:count] > 0.5).tolist())
