"""Sites, the actions that they can take, and topologies as sets of those."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pypsa_gets._arrays import Array


@dataclass(frozen=True)
class Sites:
    """The places where a breaker can open, numbered: the branches, then the buses."""

    branch_count: int
    bus_count: int

    def __len__(self) -> int:
        return self.branch_count + self.bus_count

    def of_bus(self, bus: Any) -> Any:
        return self.branch_count + bus

    def bus(self, site: Any) -> Any:
        return site - self.branch_count

    def is_bus(self, site: Any) -> Any:
        return site >= self.branch_count

    def at_branches(self, by_site: Array) -> Array:
        return by_site[..., : self.branch_count]

    def at_buses(self, by_site: Array) -> Array:
        return by_site[..., self.branch_count :]

    def join(self, by_branch: Array | float, by_bus: Array | float) -> Array:
        parts = (by_branch, self.branch_count), (by_bus, self.bus_count)
        return np.concatenate([np.broadcast_to(values, count) for values, count in parts])

    def mask(self, *topologies: "Topology") -> Array:
        """By site: whether it acts in any of the topologies."""
        acting = np.zeros(len(self), dtype=bool)
        acting[[action.site for topology in topologies for action in topology]] = True
        return acting


class Action(NamedTuple):
    """An open branch or a split substation.

    `members` are the elements on busbar 2, sorted. They never include the substation's first
    element, which makes each split unique.
    """

    site: int
    members: tuple[int, ...] = ()


Topology = frozenset[Action]
Schedule = tuple[Topology, ...]
UNTOUCHED: Topology = frozenset()


class Move(NamedTuple):
    """A site's new state: a topology of one action, or of none."""

    site: int
    state: Topology


def changed_sites(before: Topology, after: Topology) -> set[int]:
    """The branches and substations whose state differs."""
    return {action.site for action in before ^ after}


def state_at(topology: Topology, site: int) -> Topology:
    """The action at one site, if there is one."""
    return frozenset(action for action in topology if action.site == site)


def with_state(topology: Topology, site: int, source: Topology) -> Topology:
    """The topology with one site put into the state that it has in `source`."""
    return topology - state_at(topology, site) | state_at(source, site)


def applied(schedule: Schedule, span: range, move: Move) -> Schedule:
    """The schedule with one site's state replaced during a span of snapshots."""
    changed = [with_state(schedule[snapshot], move.site, move.state) for snapshot in span]
    return (*schedule[: span.start], *changed, *schedule[span.stop :])


def with_topology(schedule: Schedule, span: range, topology: Topology) -> Schedule:
    """The schedule with one topology throughout a span of snapshots."""
    return (*schedule[: span.start], *[topology] * len(span), *schedule[span.stop :])
