"""Each substation's design, with what its source leaves unsaid: busbars, and some breakers.

A node-breaker file shows every breaker. A pandapower net or a bus-branch file seldom does, and read
to the letter, one fault would take out all of it.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

from pypsa_gets._grid.tables.schema import BRANCH_COMPONENTS
from pypsa_gets._grid.topology.bays import Care, Feeder
from pypsa_gets._grid.topology.links import Switch, likely_busbars, links_of
from pypsa_gets._grid.topology.switchgear import Design, Label, Port

_FAILING = (*BRANCH_COMPONENTS, "Generator", "Link")


@dataclass(frozen=True)
class Drawing:
    """What the source shows. The first two are by bus."""

    switches: Mapping[str, tuple[Switch, ...]]
    nodes: Mapping[str, Mapping[Port, int]]
    own: Mapping[Port, Sequence[Switch]]  # by branch end
    placed: Collection[Port]  # those whose node it gives
    busbars: frozenset[int] | None  # None if it names none, and may leave out breakers
    internal: Collection[str]  # buses such as a transformer's star point

    def design(self, bus: str, care: Care) -> Design:
        assumed = self._assumed_breakers(bus)
        feeders = (
            Feeder(node, port[0] in _FAILING, port in assumed or self._has_own_breaker(port))
            for port, node in self.nodes[bus].items()
        )
        return Design(self.switches.get(bus, ()), tuple(feeders), self._busbars[bus], care)

    def _has_own_breaker(self, port: Port) -> bool:
        return any(switch.is_breaker for switch in self.own.get(port, ()))

    def _assumed_breakers(self, bus: str) -> set[Port]:
        ports = self.nodes[bus]
        units = {port for port in ports if port[0] not in BRANCH_COMPONENTS}
        if bus in self.internal:
            return set()
        if self.busbars is not None:
            if any(port in self.own for port in ports):  # a voltage level without bays
                return units
            added = ports.keys() - self.placed
            return added if bus in self.switches else set()
        unswitched = {port for port in ports if port not in self.own}
        bare = {port for port in unswitched - units if port[:2] not in self._switched_branches}
        if bus not in self.switches:
            return unswitched if bare else units
        on_busbar = {port for port in units if ports[port] in self._busbars[bus]}
        return bare | on_busbar | unswitched & self._on_bare_selectors(bus)

    def _on_bare_selectors(self, bus: str) -> set[Port]:
        """Where no bay at all has a breaker, the elements that can select a busbar."""
        ports, busbars = self.nodes[bus], self._busbars[bus]
        links = links_of(self.switches[bus], busbars.union(ports.values()))
        in_bays = set(ports.values()) - busbars
        if any(map(self._has_own_breaker, ports)) or any(
            link.has_breaker and not in_bays.isdisjoint(link.ends) for link in links
        ):
            return set()
        ways = [end for link in links if not busbars.isdisjoint(link.ends) for end in link.ends]
        return {port for port, node in ports.items() if node in in_bays and ways.count(node) > 1}

    @cached_property
    def _switched_branches(self) -> set[Label]:
        """Those with a switch or a bay at some end."""
        in_bays = (
            port
            for bus, ports in self.nodes.items()
            for port, node in ports.items()
            if bus in self.switches and node not in self._busbars[bus]
        )
        return {port[:2] for port in (*self.own, *in_bays)}

    @cached_property
    def _busbars(self) -> dict[str, frozenset[int]]:
        found = {}
        for bus, ports in self.nodes.items():
            switches = self.switches.get(bus, ())
            named = frozenset(n for s in switches for n in s.ends) & (self.busbars or frozenset())
            found[bus] = named or _inferred_busbars(switches, frozenset(ports.values()))
        return found


@lru_cache(maxsize=16384)
def _inferred_busbars(switches: tuple[Switch, ...], occupied: frozenset[int]) -> frozenset[int]:
    return frozenset(likely_busbars(switches, occupied))
