"""`.sub` files, and the sets of buses that statements in the other files name."""

from collections import defaultdict
from collections.abc import Iterator

import pandas as pd

from pypsa_gets._errors import InputError, listing
from pypsa_gets._io.psse.case import Branch, Case
from pypsa_gets._io.psse.statements import Fault, FilePath, Statement, Statements

_SUBSYSTEM = ("SUBSYSTEM", "SYSTEM")
_ONE = ("BUS", "AREA", "ZONE", "OWNER", "KV")
_RANGES = dict(zip(("BUSES", "AREAS", "ZONES", "OWNERS", "KVRANGE"), _ONE, strict=True))
_KV_ROUNDING = 1e-3


class Subsystems:
    def __init__(self, path: FilePath | None, case: Case) -> None:
        self._case, self._has_file = case, path is not None
        self._named: dict[str, set[int]] = {}
        if path is None:
            return
        file = Statements(path)
        for statement in file:
            with file.noting(statement):
                statement.expect(*_SUBSYSTEM)
                name = statement.text("a name")
                buses = self._definition(file, statement)
                if name.upper() in self._named:
                    raise Fault(f"subsystem '{name}' is defined twice")
                self._named[name.upper()] = buses
        file.report()

    def buses(self, statement: Statement) -> set[int]:
        """From "SUBSYSTEM name", "AREA 5", "KV 230" and the like."""
        if not statement.take(*_SUBSYSTEM):
            return self._selected(statement)[1]
        name = statement.text("the name of a subsystem")
        if name.upper() in self._named:
            if not (found := self._named[name.upper()]):
                raise Fault(f"subsystem '{name}' holds no bus of the network")
            return found
        if not self._has_file:
            raise Fault(f"subsystem '{name}' needs its .sub file: pass that as `subsystems`")
        raise Fault(f"there is no subsystem '{name}', only {listing(self._named) or 'none'}")

    def inside(self, statement: Statement) -> list[Branch]:
        """From "IN …": the branches in service with every end there."""
        statement.expect("IN")
        buses = self.buses(statement)
        return [branch for branch in self._live() if buses.issuperset(branch.buses)]

    def ties(self, statement: Statement) -> list[tuple[Branch, int]]:
        """From "FROM … [TO …]": the branches in service that leave, each with its inner bus."""
        statement.expect("FROM")
        inner = self.buses(statement)
        outer = self.buses(statement) if statement.take("TO") else set(self._case.buses.index)
        outer = outer - inner
        return [
            (branch, next(bus for bus in branch.buses if bus in inner))
            for branch in self._live()
            if not inner.isdisjoint(branch.buses) and not outer.isdisjoint(branch.buses)
        ]

    def _live(self) -> Iterator[Branch]:
        return (branch for branch in self._case.branches if self._case.is_live(*branch.parts))

    def _definition(self, file: Statements, opening: Statement) -> set[int]:
        """The union of its selections. In a JOIN, those of different kinds must all hold."""
        buses, skipped = set[int](), set[int]()
        group: dict[str, set[int]] | None = None
        for statement in file.from_here(opening):
            if statement.peek() in _SUBSYSTEM:
                break
            with file.noting(statement):
                while statement:
                    if statement.take("END"):
                        if group is None:
                            return buses - skipped
                        buses |= set.intersection(*group.values()) if group else set()
                        group = None
                    elif group is None and statement.take("JOIN"):
                        group = defaultdict(set)
                        if statement and statement.peek() not in (*_ONE, *_RANGES):
                            statement.text("a name")
                    elif statement.take("SKIP"):
                        skipped |= self._selected(statement)[1]
                    elif statement.take("PARTICIPATE"):  # shares in a transfer select nothing
                        list(file.block(statement, *_SUBSYSTEM))
                        break
                    else:
                        kind, found = self._selected(statement)
                        (buses if group is None else group[kind]).update(found)
        raise InputError(f"'{file.path}', line {opening.line}: '{opening}' has no END.")

    def _selected(self, statement: Statement) -> tuple[str, set[int]]:
        word = statement.expect(*_ONE, *_RANGES)
        if word == "BUS":
            return word, {self._case.bus(statement)}
        kind = _RANGES.get(word, word)
        read = statement.number if kind == "KV" else statement.whole
        low = read("a number")
        high = read("the end of the range") if word in _RANGES else low
        if high < low:
            raise Fault(f"the range from {low:g} to {high:g} is empty")
        values = self._values(kind)
        found = set(values.index[values.between(low - _KV_ROUNDING, high + _KV_ROUNDING)])
        if not found and word not in (*_RANGES, "KV"):
            raise Fault(f"the network has no {word.lower()} {low}")
        return kind, found

    def _values(self, kind: str) -> pd.Series:
        buses = self._case.buses
        if kind in ("BUS", "KV"):
            return buses.v_nom if kind == "KV" else buses.index.to_series()
        if kind.lower() not in buses:
            raise Fault(
                f"the network has no {kind.lower()}s, since `read_powsybl` was not given the path "
                "of the RAW file"
            )
        return buses[kind.lower()].astype(str).str.extract(r"(\d+)")[0].astype(float)
