"""The outages that a grid must survive, its limits after them, and what may be done then."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

from pypsa_gets._arrays import Array
from pypsa_gets._grid.topology.actions import Move, Topology, with_state

SHORT, LONG = 0, 1  # the stages: straight after an outage, and after its curative actions
GROUP = "Group"  # the component of an outage of several things
PHASE_SHIFT, REDISPATCH = "phase_shift", "redispatch"  # controls, beside the series devices


class Outage(NamedTuple):
    """`branches` pairs each with the share of it that is lost. `units` are elements."""

    component: str
    name: str
    branches: tuple[tuple[int, float], ...] = ()
    units: tuple[int, ...] = ()
    taken_along: tuple[tuple[str, str], ...] = ()  # what trips too, for want of a breaker
    stubs: tuple[int, ...] = ()  # branches that trip, but are kept to tie a dead part to the grid
    parted_buses: tuple[str, ...] = ()  # whose remains fall apart, but are held to stay joined

    @property
    def is_single(self) -> bool:
        return len(self.branches) == 1 and not self.units

    def __str__(self) -> str:
        return f"{self.component.lower()} '{self.name}'"


NO_OUTAGE = Outage("", "")


class Remedy(NamedTuple):
    """The curative actions for one outage.

    Attributes
    ----------
    moves
        At most one for each site.
    susceptances
        Pairs of a branch and its VID's new setting.
    amounts
        A control, its branch or unit, and by how many degrees or MW it moves.
    """

    moves: tuple[Move, ...] = ()
    susceptances: tuple[tuple[int, float], ...] = ()
    amounts: tuple[tuple[str, int, float], ...] = ()

    def topology(self, before: Topology) -> Topology:
        for move in self.moves:
            before = with_state(before, move.site, move.state)
        return before

    def with_moves(self, moves: Iterable[Move]) -> "Remedy":
        return Remedy(tuple(sorted(moves, key=lambda move: move.site)), *self[1:])


NO_REMEDY = Remedy()
Playbook: TypeAlias = Mapping[int, Remedy]  # of one snapshot, by outage
Playbooks: TypeAlias = tuple[Playbook, ...]  # by snapshot; empty if there is no remedy at all


def with_remedy(playbooks: Playbooks, snapshot: int, outage: int, remedy: Remedy) -> Playbooks:
    changed = {**playbooks[snapshot], outage: remedy}
    if remedy == NO_REMEDY:
        del changed[outage]
    return (*playbooks[:snapshot], changed, *playbooks[snapshot + 1 :])


@dataclass(frozen=True)
class Redispatch:
    """The generators and links that may move after an outage. Arrays are by unit."""

    labels: tuple[tuple[str, str], ...]
    up: Array  # MW
    down: Array
    cost: Array  # per MW and hour of the largest move
    elements: Array  # units × 2; a generator has its own twice
    effect: Array  # snapshots × units × 2: what one MW of output injects at those


@dataclass(frozen=True)
class Curative:
    """What may follow an outage."""

    max_actions: int
    sites: Array  # by site: whether it may act
    devices: bool
    redispatch: Redispatch | None

    @property
    def can_switch(self) -> bool:
        return self.max_actions > 0 and bool(self.sites.any())


@dataclass(frozen=True)
class Contingencies:
    """Limits are in MW, or per unit of the capacity where that is extendable."""

    outages: tuple[Outage, ...]
    applies: Array  # layouts × outages: false where it parts the untouched grid
    limits: Array  # snapshots × stages × branches
    derated: Mapping[frozenset[str], Array]  # the same without some rating technologies
    shares: Array  # snapshots × elements: in what proportion they make up for lost power
    overload_cost: float | None
    weights: Array  # by snapshot: what an hour's cost counts
    curative: Curative | None

    def during(self, snapshots: slice | Array) -> "Contingencies":
        curative = self.curative
        if curative and (units := curative.redispatch):
            curative = replace(curative, redispatch=replace(units, effect=units.effect[snapshots]))
        return replace(
            self,
            limits=self.limits[snapshots],
            derated={off: limits[snapshots] for off, limits in self.derated.items()},
            shares=self.shares[snapshots],
            weights=self.weights[snapshots],
            curative=curative,
        )

    @property
    def redispatch(self) -> Redispatch | None:
        return self.curative.redispatch if self.curative else None

    @property
    def can_switch(self) -> bool:
        return self.curative is not None and self.curative.can_switch

    def with_sites(self, allowed: Array) -> "Contingencies":
        """With curative switching at no other sites."""
        if self.curative is None:
            return self
        return replace(self, curative=replace(self.curative, sites=self.curative.sites & allowed))
