"""Write a network as a MATPOWER `.m` file."""

import re
import warnings
from collections.abc import Iterable, Iterator
from os import PathLike
from pathlib import Path
from typing import Any

import pypsa

from pypsa_gets._errors import InputError
from pypsa_gets._grid.tables import marks, network, schema
from pypsa_gets._io.matpower.interfaces import Table, interface_tables
from pypsa_gets._io.matpower.writing.snapshot import snapshot_tables
from pypsa_gets._io.matpower.writing.tables import Export, export

_DEFAULT_BASE_MVA = 100.0


def write_matpower(n: pypsa.Network, path: str | PathLike[str], snapshot: Any = None) -> None:
    """Write one snapshot of a plain network as a MATPOWER case, in format version 2.

    To write an optimised topology, pass `reconfigured_network(n, snapshot)`. A bus whose name is
    not a number, such as a second busbar, gets the next free one and keeps its name in `bus_name`.

    Parameters
    ----------
    n
        The network. It is not changed.
    path
        The `.m` file to write.
    snapshot
        Needed if the network has several.

    Raises
    ------
    UnsupportedError
        If the format cannot hold an element. The message names it, and no file is written.
    """
    file = Path(path)
    if file.suffix.lower() != ".m":
        raise InputError(f"A MATPOWER case is written as a `.m` file, not as '{file.name}'.")
    components = snapshot_tables(n, snapshot)
    settings = schema.settings(n)
    if marks.SETTING_MARK + "interfaces" in n.buses and not settings.get("interfaces"):
        marks.refuse_lost(n, settings)
    base_mva = settings.get("base_mva", _DEFAULT_BASE_MVA)
    case = export(components, base_mva, settings.get("has_costs", True))
    interfaces = interface_tables(n, network.snapshot_index(n, snapshot), case.branches, case.notes)
    lines = [*_lines(case, file.stem, base_mva), *_interface_lines(*interfaces)]
    text = "\n".join(lines) + "\n"
    try:
        file.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write '{file}': {error.strerror}.") from error
    for note in case.notes:
        warnings.warn(note, stacklevel=2)


def _lines(case: Export, stem: str, base_mva: float) -> Iterator[str]:
    name = re.sub(r"\W", "_", stem, flags=re.ASCII)
    yield f"function mpc = {name if name[0].isalpha() else 'case_' + name}"
    yield "% Written by pypsa-gets."
    if len(case.tables["dcline"]):
        yield "% MATPOWER uses the DC lines only after mpc = toggle_dcline(mpc, 'on')."
    yield "mpc.version = '2';"
    yield f"mpc.baseMVA = {_number(base_mva)};"
    for section, table in case.tables.items():
        if len(table) or section != "dcline":
            yield "\n%\t" + "\t".join(table.columns)
            names = [] if section == "bus" else table.index
            yield from _matrix(section, table.to_numpy().tolist(), names)
    for section, rows in case.costs.items():
        if rows:
            width = max(map(len, rows))
            yield "\n%\tmodel\tstartup\tshutdown\tn\tparameters"
            yield from _matrix(section, [row + [0] * (width - len(row)) for row in rows], [])
    for section, labels in (("bus_name", case.bus_names), ("genfuel", case.fuels)):
        if (labels != "").any():
            yield f"\nmpc.{section} = {{"
            yield from ("\t'" + _one_line(label).replace("'", "''") + "';" for label in labels)
            yield "};"


def _interface_lines(names: list[str], members: Table, limits: Table) -> Iterator[str]:
    if names:
        yield "\n% MATPOWER holds the interfaces only after mpc = toggle_iflims(mpc, 'on')."
        yield "%\tinterface\tbranch"
        yield from _matrix("if.map", members, [])
        yield "\n%\tinterface\tlower\tupper"
        yield from _matrix("if.lims", limits, names)


def _matrix(section: str, rows: list[list[float]], names: Iterable[str]) -> Iterator[str]:
    """A row whose element is not named by the row's number has the name as a comment."""
    comments = {
        position: f"\t% {_one_line(name)}"
        for position, name in enumerate(names)
        if name != str(position + 1)
    }
    yield f"mpc.{section} = ["
    for position, row in enumerate(rows):
        yield "\t" + "\t".join(map(_number, row)) + ";" + comments.get(position, "")
    yield "];"


def _number(value: float) -> str:
    # Fifteen digits hide the last-bit noise of unit conversions; adding zero drops the sign of -0.
    return f"{value + 0.0:.15g}".replace("inf", "Inf")


def _one_line(label: object) -> str:
    return " ".join(str(label).split())
