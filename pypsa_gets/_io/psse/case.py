"""A network as PSS/E names it: by bus numbers, circuits and machine ids."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import pypsa

from pypsa_gets._errors import InputError, listing
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._grid.tables.ports import port_table
from pypsa_gets._grid.topology.switchgear import Label
from pypsa_gets._io.psse.statements import Fault, Statement

# The ids that pypowsybl gives.
_TWO_ENDS = re.compile(r"[LT]-?(\d+)--?(\d+)-(.*)")
_WINDING = re.compile(r"T-(\d+)-(\d+)-(\d+)-(.*) winding ([123])")
_AT_BUS = re.compile(r"B(\d+)-(G|L|SH|SwSH)(.*)")
_DC_LINE = re.compile(r"(?:TwoTerminalDc|VscDcTransmissionLine)-(.*)")


class Branch(NamedTuple):
    buses: tuple[int, ...]
    circuit: str
    parts: tuple[Label, ...]  # itself, or a three-winding transformer's winding at each bus

    def part_at(self, bus: int) -> Label:
        return self.parts[self.buses.index(bus) % len(self.parts)]

    def __str__(self) -> str:
        return f"{'-'.join(map(str, self.buses))}({self.circuit})"


def plain(identifier: str) -> str:
    """PSS/E pads its ids, and ignores their letter case."""
    return identifier.strip().upper() or "1"


def branches_of(labels: Iterable[Label]) -> list[Branch]:
    found = []
    windings: dict[tuple[tuple[int, ...], str], dict[str, Label]] = defaultdict(dict)
    for label in labels:
        if match := _WINDING.fullmatch(label[1]):
            windings[tuple(map(int, match.groups()[:3])), plain(match[4])][match[5]] = label
        elif match := _TWO_ENDS.fullmatch(label[1]):
            found.append(Branch((int(match[1]), int(match[2])), plain(match[3]), (label,)))
    whole = {key: own for key, own in windings.items() if len(own) == 3}
    return found + [Branch(*key, (own["1"], own["2"], own["3"])) for key, own in whole.items()]


def numbered_buses(
    branches: Iterable[Branch], ports: dict[tuple[str, str, str], str]
) -> list[tuple[int, str]]:
    """Pairs of a PSS/E number and a bus of the network, from the ids of what is connected."""
    found = [
        (int(match[1]), bus)
        for (_, name, _), bus in ports.items()
        if (match := _AT_BUS.fullmatch(name))
    ]
    for branch in branches:
        ends = [(*part, "bus0") for part in branch.parts]
        ends += [(*branch.parts[0], "bus1")] * (len(ends) == 1)
        found += [(number, ports[end]) for number, end in zip(branch.buses, ends, strict=True)]
    return found


class Case:
    """Finds what a statement names, or raises a `Fault`."""

    def __init__(self, n: pypsa.Network) -> None:
        network.refuse_scenarios(n)
        table = port_table(n)
        table = table[table.leader == table.index]
        ports = {(r.component, r.name, r.port): r.bus for r in table.itertuples()}
        self._live = {
            (component, name)
            for component in table.component.unique()
            for name, is_on in network.in_service(n, component).items()
            if is_on
        }
        self.branches = branches_of(
            (c, name) for c in schema.BRANCH_COMPONENTS for name in n.components[c].static.index
        )
        if not self.branches:
            raise InputError(
                "The network has no branch with a PSS/E id, such as 'L-101-102-1'. Read its RAW "
                "file with `read_powsybl`."
            )
        self._by_ends: dict[tuple[int, ...], dict[str, Branch]] = defaultdict(dict)
        for branch in self.branches:
            self._by_ends[tuple(sorted(branch.buses))][branch.circuit] = branch
        numbered = dict(numbered_buses(self.branches, ports))
        self.buses = n.buses.loc[list(numbered.values())].set_axis(list(numbered))
        self.units = {
            (int(match[1]), plain(match[3])): (component, name)
            for component, name, _ in ports
            if component == "Generator" and (match := _AT_BUS.fullmatch(name)) and match[2] == "G"
        }
        self._links = {
            plain(match[1]): ("Link", name)
            for name in n.links.index
            if (match := _DC_LINE.fullmatch(name))
        }
        self._crowd = Counter(
            bus
            for port, bus in ports.items()
            if port[:2] in self._live and port[0] != "ShuntImpedance"
        )
        self._ports = ports
        self._by_name: dict[tuple[str, float | None], set[int]] = defaultdict(set)

    def is_live(self, *labels: Label) -> bool:
        """A three-winding transformer carries power while two of its windings do."""
        return len(self._live.intersection(labels)) >= min(2, len(labels))

    def lost_with(self, branch: Branch) -> list[Label]:
        """One winding stays, since a star bus that is cut off would count as a parted grid.

        It carries nothing then. For the same reason, so does one with nothing behind it.
        """
        live = [part for part in branch.parts if part in self._live]
        if len(branch.parts) == 1 or len(live) < 2:
            return list(branch.parts)
        used = [part for part in live if self._crowd[self._ports[(*part, "bus0")]] > 1]
        return used[1:] or live[1:]

    def bus(self, statement: Statement) -> int:
        """By number, or by name and voltage as in 'NORTH   230.00'."""
        statement.take("BUS")
        if statement.peek().startswith(("'", '"')):
            return self._named(statement.text("a bus"))
        if (number := statement.whole("a bus number")) not in self.buses.index:
            raise Fault(f"the network has no bus {number}")
        return number

    def _named(self, text: str) -> int:
        if not self._by_name:
            for number, row in self.buses.iterrows():
                name = str(row.get("label", "")).upper()
                for key in ((name, None), (name, round(row.v_nom, 2)), (str(number), None)):
                    self._by_name[key].add(number)
        found = self._by_name.get((text.upper(), None))
        # The name has twelve characters, so the voltage may follow it without a blank.
        for name, kv in (text[:12], text[12:]), text.rpartition(" ")[::2]:
            if not found and re.fullmatch(r"\s*[0-9]+\.?[0-9]*", kv):
                found = self._by_name.get((name.strip().upper(), round(float(kv), 2)))
        if not found or len(found) > 1:
            raise Fault(f"the network has {len(found or ()) or 'no'} buses named '{text}'")
        return min(found)

    def branch(self, statement: Statement) -> tuple[Branch, int]:
        """From "FROM BUS i TO BUS j [TO BUS k] [CKT id]" or "i j [k] [id]". Also returns i."""
        statement.take("FROM", "AT")
        buses, circuit = [self.bus(statement)], "1"
        is_worded = bool(statement.take("TO"))
        buses.append(self.bus(statement))
        if statement.take("TO"):
            buses.append(self.bus(statement))
        elif statement and not is_worded and statement.peek() not in ("CKT", "CIRCUIT"):
            circuit = statement.text("a circuit")
            if statement and circuit.isdecimal():
                buses += [int(circuit)] * (int(circuit) > 0)
                circuit = "1"
        if statement.take("CKT", "CIRCUIT") or (statement and not is_worded):
            circuit = statement.text("a circuit")
        statement.end()
        circuits = self._by_ends.get(tuple(sorted(buses)), {})
        if (found := circuits.get(plain(circuit))) is None:
            others = f" It has circuit {listing(circuits)} there" if circuits else ""
            raise Fault(
                f"the network has no branch {'-'.join(map(str, buses))} with circuit "
                f"'{circuit}'{'.' * bool(others)}{others}"
            )
        return found, buses[0]

    def unit(self, statement: Statement) -> Label:
        """From "id FROM BUS i"."""
        machine = statement.text("a machine id")
        statement.expect("FROM", "AT")
        bus = self.bus(statement)
        statement.end()
        if (found := self.units.get((bus, plain(machine)))) is None:
            raise Fault(f"the network has no machine '{machine}' at bus {bus}")
        return found

    def link(self, statement: Statement) -> Label:
        name = statement.rest("the name of a DC line")
        if (found := self._links.get(plain(name))) is None:
            raise Fault(f"the network has no DC line '{name}'")
        return found
