"""Read a MATPOWER case from any of its containers."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import pypsa
from numpy.typing import ArrayLike

from pypsa_gets._errors import InputError, warn
from pypsa_gets._grid.tables.kinds import checked
from pypsa_gets._io.matpower.case import Case, checked_case
from pypsa_gets._io.matpower.change_table import rows_of_array, rows_of_script
from pypsa_gets._io.matpower.interfaces import read_interfaces
from pypsa_gets._io.matpower.network import build_network
from pypsa_gets._io.matpower.parsing.fields import fields_of_mapping
from pypsa_gets._io.matpower.parsing.matfile import fields_of_mat_file, is_mat_file
from pypsa_gets._io.matpower.parsing.script import fields_of_script
from pypsa_gets._io.matpower.scenarios import add_scenarios
from pypsa_gets._io.text import decode_text, is_unicode, read_bytes, read_text

MAX_BYTES = 200_000_000


@checked
def read_matpower(
    source: str | PathLike[str] | Mapping[str, Any],
    keep_dispatch: bool = False,
    scenarios: str | PathLike[str] | ArrayLike | None = None,
) -> pypsa.Network:
    """Read a MATPOWER case as a network whose optimum is that of MATPOWER's DC OPF.

    Buses are named by their number; branches, generators and DC lines by their 1-based row;
    the interfaces of its `if` section by their number.
    Nothing in a file is executed.

    Parameters
    ----------
    source
        The path of a `.m` or `.mat` file of up to 200 MB, or a ppc dict.
    keep_dispatch
        Put the case's dispatch into `p_set`, for power flows. PyPSA's optimiser pins whatever
        has a `p_set`, so leave this off to optimise.
    scenarios
        A change table of loads, such as `scenarios_ACTIVSg2000.m`: its path, or its rows as
        numbers. Each label becomes a snapshot, with the loads that `apply_changes` gives it.

    Raises
    ------
    InputError
        If the case is malformed. The message gives the line or row.
    UnsupportedError
        If code or a section in the case changes the grid in a way that is not modelled.
    """
    if isinstance(source, Mapping):
        label, data, parse = "The case", b"", partial(fields_of_mapping, source)
    elif isinstance(source, str | PathLike):
        label, data = f"'{source}'", read_bytes(source, MAX_BYTES)
        if is_mat_file(data):
            data, parse = b"", partial(fields_of_mat_file, data, MAX_BYTES)
        else:
            parse = partial(fields_of_script, decode_text(data, str(source)))
    else:
        raise InputError(f"A MATPOWER case is a path or a ppc dict, not a {type(source).__name__}.")
    with _errors_of(label):
        case = checked_case(fields := parse())
        n = build_network(case, keep_dispatch)
        read_interfaces(n, case, fields)
    for note in case.notes + _code_page_notes(data, case):
        warn(f"{label}: {note}")
    if scenarios is not None:
        _read_scenarios(n, case, scenarios)
    if not isinstance(source, Mapping):
        n.name = Path(source).stem or n.name
    return n


def _read_scenarios(n: pypsa.Network, case: Case, source: Any) -> None:
    label, parse = "`scenarios`", partial(rows_of_array, source)
    if isinstance(source, str | PathLike):
        label, parse = f"'{source}'", partial(rows_of_script, read_text(source, MAX_BYTES))
    with _errors_of(label):
        notes = add_scenarios(n, case, parse())
    for note in notes:
        warn(f"{label}: {note}")


@contextmanager
def _errors_of(label: str) -> Iterator[None]:
    """Say in the block's errors which source they are about."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{label}: {error}") from error.__cause__


def _code_page_notes(data: bytes, case: Case) -> list[str]:
    doubtful = [label for labels in case.labels.values() for label in labels if not label.isascii()]
    if not doubtful or is_unicode(data):
        return []
    return [
        f"the file does not say which code page it is in, so names such as '{doubtful[0]}' may be "
        "misspelt. Save it as UTF-8 if they are. No number is affected."
    ]
