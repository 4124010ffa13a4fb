"""`.con` files: named contingencies, and automatic ones by subsystem."""

from collections.abc import Iterable
from itertools import combinations, islice

import pypsa

from pypsa_gets._errors import InputError, listing, warn
from pypsa_gets._grid.tables.components_api import with_tables
from pypsa_gets._grid.topology.switchgear import Label
from pypsa_gets._io.psse.case import Branch, Case
from pypsa_gets._io.psse.statements import Fault, FilePath, Statement, Statements
from pypsa_gets._io.psse.subsystems import Subsystems

MOST_CONTINGENCIES = 200_000  # from one automatic statement

_AUTOMATIC = ("SINGLE", "DOUBLE", "BUSDOUBLE", "PARALLEL")
_OPEN = ("OPEN", "DISCONNECT", "TRIP", "REMOVE")
_BRANCH = ("BRANCH", "LINE", "BRANCHES", "LINES")
_UNIT = ("UNIT", "MACHINE", "UNITS", "MACHINES")
_DC_LINE = ("TWOTERMDC", "VSCDC", "DCLINE", "DC")
_NO_OUTAGE = (
    "CLOSE",
    "ADD",
    "SET",
    "CHANGE",
    "ALTER",
    "MODIFY",
    "MOVE",
    "DISPATCH",
    "INCREASE",
    "RAISE",
    "DECREASE",
    "REDUCE",
)
_NO_UNIT = ("LOAD", "SHUNT", "SWSHUNT")

Groups = dict[str, list[Label]]


@with_tables
def read_psse_contingencies(
    path: FilePath,
    n: pypsa.Network,
    subsystems: FilePath | None = None,
    *,
    skip_unknown: bool = False,
) -> dict[str, list[tuple[str, str]]]:
    """Read a PSS/E `.con` file of up to 50 MB, for a network from `read_powsybl`.

    Returns what fails under each name, for `add_contingencies(n, groups=...)`. Automatic
    contingencies are named as "SINGLE 101-102(1)" and "UNIT 101(1)".

    Parameters
    ----------
    subsystems
        The `.sub` file, if the contingencies name subsystems.
    skip_unknown
        An unknown statement or element is an error that gives its line. True makes that a
        warning, and leaves out the whole contingency that it stands in.
    """
    case = Case(n)
    areas, file = Subsystems(subsystems, case), Statements(path)
    groups: Groups = {}
    automatic: list[tuple[str, tuple[Branch, ...]]] = []
    skipped, repeated = set[Branch](), []
    for statement in file:
        with file.noting(statement):
            word = statement.expect("CONTINGENCY", *_AUTOMATIC, "SKIP")
            if word == "CONTINGENCY":
                members = _events(file, statement, case)
                if (name := statement.rest("a name")) in groups:
                    repeated.append(name)
                    name = f"{name} (line {statement.line})"
                groups |= {name: members} if members else {}
            elif word == "SKIP":
                for row in file.block(statement, "CONTINGENCY"):
                    with file.noting(row):
                        skipped.add(case.branch(row)[0])
                statement.end()
            elif word == "SINGLE" and statement.take(*_UNIT):
                groups |= _units(statement, case, areas)
            else:
                automatic += [(word, lost) for lost in _branch_sets(word, statement, areas)]
    for word, lost in automatic:
        if skipped.isdisjoint(lost):
            members = [label for branch in lost for label in case.lost_with(branch)]
            groups.setdefault(f"{word} {' '.join(map(str, lost))}", members)
    file.report("Those contingencies are left out." if skip_unknown else "")
    if not groups:
        raise InputError(f"'{path}' gives no contingency in this network.")
    if repeated:
        warn(f"'{path}' repeats the name {listing(repeated)}. The later ones get their line added.")
    return groups


def _events(file: Statements, opening: Statement, case: Case) -> list[Label]:
    """Nothing, if any of them has a fault."""
    members, before = [], len(file.faults)
    for statement in file.block(opening, "CONTINGENCY", *_AUTOMATIC):
        with file.noting(statement):
            members += _event(statement, case)
    if len(file.faults) > before:
        return []
    if not members:
        raise Fault("nothing fails in it")
    return list(dict.fromkeys(members))


def _event(statement: Statement, case: Case) -> list[Label]:
    if statement.take("BLOCK"):
        statement.expect(*_DC_LINE)
        return [case.link(statement)]
    is_opened = statement.take(*_OPEN)
    if statement.peek() in (_NO_UNIT if is_opened else _NO_OUTAGE):
        raise Fault("only outages of branches, buses, machines and DC lines can be studied")
    if not is_opened:
        statement.expect(*_OPEN, "BLOCK")
    word = statement.expect(*_BRANCH[:2], *_UNIT[:2], "THREEWINDING", "BUS")
    if word in _UNIT:
        return [case.unit(statement)]
    if word == "BUS":
        bus = case.bus(statement)
        statement.end()
        lost = [branch.part_at(bus) for branch in case.branches if bus in branch.buses]
        return lost + [label for (at, _), label in case.units.items() if at == bus]
    branch, first = case.branch(statement)
    return [branch.part_at(first)] if word == "THREEWINDING" else case.lost_with(branch)


def _units(statement: Statement, case: Case, areas: Subsystems) -> Groups:
    statement.expect("IN")
    buses = areas.buses(statement)
    statement.end()
    return {
        f"UNIT {bus}({machine})": [label]
        for (bus, machine), label in case.units.items()
        if bus in buses and case.is_live(label)
    }


def _branch_sets(word: str, statement: Statement, areas: Subsystems) -> list[tuple[Branch, ...]]:
    if statement.expect(*_BRANCH, "TIE", "TIES") in _BRANCH:
        branches = areas.inside(statement)
    else:
        branches = [branch for branch, _ in areas.ties(statement)]
    statement.end()
    sets: Iterable[tuple[Branch, ...]] = combinations(branches, 1 if word == "SINGLE" else 2)
    if word in ("BUSDOUBLE", "PARALLEL"):
        shared: dict[object, list[Branch]] = {}
        for branch in branches:
            for key in branch.buses if word == "BUSDOUBLE" else [frozenset(branch.buses)]:
                shared.setdefault(key, []).append(branch)
        sets = (pair for own in shared.values() for pair in combinations(own, 2))
    if len(found := list(islice(sets, MOST_CONTINGENCIES + 1))) > MOST_CONTINGENCIES:
        raise Fault(f"that is more than {MOST_CONTINGENCIES:,} contingencies")
    return found
