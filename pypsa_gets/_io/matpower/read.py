"""Read a MATPOWER case from any of its containers."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import pypsa
from numpy.typing import ArrayLike

from pypsa_gets._errors import InputError
from pypsa_gets._grid.tables.kinds import checked
from pypsa_gets._io.matpower.case import Case, checked_case
from pypsa_gets._io.matpower.change_table import rows_of_array, rows_of_script
from pypsa_gets._io.matpower.fields import Fields, fields_of_mapping
from pypsa_gets._io.matpower.matfile import fields_of_mat_file, is_mat_file
from pypsa_gets._io.matpower.network import build_network
from pypsa_gets._io.matpower.scenarios import add_scenarios
from pypsa_gets._io.matpower.script import fields_of_script
from pypsa_gets._io.text import decode_text, is_unicode, read_bytes, read_text

MAX_BYTES = 200_000_000


@checked
def read_matpower(
    source: str | PathLike[str] | Mapping[str, Any],
    keep_dispatch: bool = False,
    scenarios: str | PathLike[str] | ArrayLike | None = None,
) -> pypsa.Network:
    """Read a MATPOWER case as a network whose optimum is that of MATPOWER's DC OPF.

    Buses are named by their number; branches, generators and DC lines by their 1-based row.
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
        label, name, data, text = "The case", "", b"", None
    elif isinstance(source, str | PathLike):
        label, name = f"'{source}'", Path(source).stem
        data = read_bytes(source, MAX_BYTES)
        text = None if is_mat_file(data) else decode_text(data, str(source))
    else:
        raise InputError(f"A MATPOWER case is a path or a ppc dict, not a {type(source).__name__}.")
    with _errors_of(label):
        fields: Fields
        if isinstance(source, Mapping):
            fields = fields_of_mapping(source)
        else:
            fields = fields_of_mat_file(data, MAX_BYTES) if text is None else fields_of_script(text)
        case = checked_case(fields)
        n = build_network(case, keep_dispatch)
    if text is not None:
        case.notes.extend(_code_page_notes(data, case))
    for note in case.notes:
        warnings.warn(f"{label}: {note}", stacklevel=3)
    if scenarios is not None:
        _read_scenarios(n, case, scenarios)
    n.name = name or n.name
    return n


def _read_scenarios(n: pypsa.Network, case: Case, source: Any) -> None:
    is_file = isinstance(source, str | PathLike)
    label = f"'{source}'" if is_file else "`scenarios`"
    text = read_text(source, MAX_BYTES) if is_file else None
    with _errors_of(label):
        notes = add_scenarios(
            n, case, rows_of_array(source) if text is None else rows_of_script(text)
        )
    for note in notes:
        warnings.warn(f"{label}: {note}", stacklevel=4)


@contextmanager
def _errors_of(label: str) -> Iterator[None]:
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
