"""`.mon` files: the branches and interfaces whose limits count after an outage."""

from collections import Counter
from typing import Any

import pypsa

from pypsa_gets._errors import InputError, listing, warn
from pypsa_gets._grid.tables.components_api import with_tables
from pypsa_gets._grid.topology.switchgear import Label
from pypsa_gets._io.psse.case import Branch, Case
from pypsa_gets._io.psse.statements import Fault, FilePath, Statement, Statements
from pypsa_gets._io.psse.subsystems import Subsystems

_ONE, _MANY = ("BRANCH", "LINE"), ("BRANCHES", "LINES")

Ends = list[tuple[Branch, int]]  # each with the bus that its flow is counted from


class Monitored(list[tuple[str, str]]):
    """`(component, name)` pairs. `interfaces` has by name the arguments of `add_interface`."""

    interfaces: dict[str, dict[str, Any]]


@with_tables
def read_psse_monitored(
    path: FilePath,
    n: pypsa.Network,
    subsystems: FilePath | None = None,
    *,
    skip_unknown: bool = False,
) -> Monitored:
    """Read a PSS/E `.mon` file of up to 50 MB, for a network from `read_powsybl`.

    Returns a list of `(component, name)` pairs for `set_monitored`. Its attribute `interfaces`
    has the file's rated interfaces: by name, the arguments of `add_interface`. Each keeps to its
    first rating in both directions, also after outages.

    Parameters
    ----------
    subsystems
        The `.sub` file, if the statements name subsystems.
    skip_unknown
        An unknown statement or element is an error that gives its line. True makes that a
        warning, and leaves it out, with any interface that it stands in.
    """
    case = Case(n)
    areas, file = Subsystems(subsystems, case), Statements(path)
    ends: Ends = []
    interfaces, voltages = dict[str, dict[str, Any]](), []
    for statement in file:
        with file.noting(statement):
            statement.take("MONITOR")
            if statement.take("VOLTAGE", "VOLTAGES"):
                voltages.append(str(statement.line))
            elif statement.take("INTERFACE"):
                _add_interface(interfaces, file, statement, case, areas)
            else:
                ends += _branches(file, statement, case, areas)
    file.report("Those are left out." if skip_unknown else "")
    if not ends and not interfaces:
        raise InputError(f"'{path}' monitors no branch or interface of this network.")
    if voltages:
        warn(f"'{path}' monitors voltages in line {listing(voltages)}, which a DC study ignores.")
    if unrated := [name for name, own in interfaces.items() if not own["limit"]]:
        warn(f"'{path}' gives interface {listing(unrated)} no rating, so it limits nothing.")
    found = Monitored(dict.fromkeys(part for branch, _ in ends for part in branch.parts))
    found.interfaces = {name: own for name, own in interfaces.items() if own["limit"]}
    if found.interfaces:
        warn(
            f"Interface {listing(found.interfaces)} of '{path}' holds only once it is declared. "
            "The result's `interfaces` has the arguments for that."
        )
    return found


def _branches(file: Statements, statement: Statement, case: Case, areas: Subsystems) -> Ends:
    """What one statement names, after its MONITOR. It may open a list of branches."""
    if statement.has_number() or statement.peek() in ("FROM", "BUS") or statement.take(*_ONE):
        return [case.branch(statement)]
    word = statement.expect(*_MANY, "TIES", "ALL", *_ONE, "INTERFACE", "VOLTAGE")
    found: Ends = []
    if word == "TIES":
        found = areas.ties(statement)
    elif word == "ALL":
        statement.expect(*_MANY)
        found = [(each, each.buses[0]) for each in case.branches if case.is_live(*each.parts)]
    elif statement.take("FROM"):
        bus = case.bus(statement)
        found = [(each, bus) for each in case.branches if bus in each.buses]
    elif statement:
        found = [(each, each.buses[0]) for each in areas.inside(statement)]
    else:
        for row in file.block(statement, "MONITOR", "INTERFACE"):
            with file.noting(row):
                found.append(case.branch(row))
    statement.end()
    return found


def _add_interface(
    interfaces: dict[str, dict[str, Any]],
    file: Statements,
    opening: Statement,
    case: Case,
    areas: Subsystems,
) -> None:
    weights, before = Counter[Label](), len(file.faults)
    for row in file.block(opening, "INTERFACE"):
        with file.noting(row):
            row.take("MONITOR")
            for branch, bus in _branches(file, row, case, areas):
                is_reversed = len(branch.parts) == 1 and bus != branch.buses[0]
                weights[branch.part_at(bus)] += -1 if is_reversed else 1
    name, ratings = opening.text("a name"), [0.0]
    if opening.take("RATING"):
        ratings = [opening.number("a rating in MW")]
        while opening.has_number():
            ratings.append(opening.number("a rating in MW"))
        opening.take("MW")
    opening.end()
    if len(file.faults) > before:
        return
    if name in interfaces:
        raise Fault(f"interface '{name}' is defined twice")
    if not any(weights.values()) or ratings[0] < 0:
        raise Fault("its rating is negative" if ratings[0] < 0 else "it holds no branch")
    interfaces[name] = {
        "branches": {label: weight for label, weight in weights.items() if weight},
        "limit": ratings[0],
        "lower": -ratings[0],
        "after_outages": True,
    }
