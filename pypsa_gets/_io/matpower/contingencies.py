"""MATPOWER's contingency tables: rows of label, probability, table, row, column, kind and value."""

from os import PathLike
from typing import Any

import pypsa

from pypsa_gets._errors import InputError, UnsupportedError
from pypsa_gets._grid.tables import schema
from pypsa_gets._io.matpower.change_table import checked_changes, rows_of_script
from pypsa_gets._io.matpower.read import MAX_BYTES, _errors_of
from pypsa_gets._io.text import read_text

# By the table and column that an outage sets to 0: what is lost, and what it may be in PyPSA.
_OUTAGES = {
    ("CT_TBRCH", "BR_STATUS"): ("branch", schema.BRANCH_COMPONENTS),
    ("CT_TGEN", "GEN_STATUS"): ("gen", ("Generator",)),
}


def read_matpower_contingencies(
    path: str | PathLike[str], n: pypsa.Network
) -> dict[str, list[tuple[str, str]]]:
    """Read a contingency table, such as `contab_ACTIVSg2000.m`, for a network from `read_matpower`.

    Returns what fails under each label, for `add_contingencies(n, groups=...)`. Probabilities are
    not used. Nothing in the file is executed, and a change that is no outage is refused.
    """
    text = read_text(path, MAX_BYTES)
    groups: dict[str, list[tuple[str, str]]] = {}
    with _errors_of(f"'{path}'"):
        rows = rows_of_script(text)
        lines = rows.matrix.lines
        assert lines is not None
        for change, line in zip(checked_changes(rows).itertuples(), lines, strict=True):
            groups.setdefault(str(change.label), []).append(_lost(n, change, f"line {line}"))
    return groups


def _lost(n: pypsa.Network, change: Any, where: str) -> tuple[str, str]:
    outage = _OUTAGES.get((change.table, change.column))
    if outage is None or change.kind == "CT_ADD" or change.value != 0:
        raise UnsupportedError(
            f"{where}: only outages of branches and generators can be read, not "
            f"'{change.table} {change.row} {change.column} {change.kind} {change.value:g}'."
        )
    table, components = outage
    if change.row == 0:
        raise UnsupportedError(f"{where}: row 0 would take every `{table}` out of service.")
    for component in components:
        if str(change.row) in n.components[component].static.index:
            return component, str(change.row)
    raise InputError(
        f"{where}: the network has no `{table}` row {change.row}. Does the table belong to this "
        "case?"
    )
