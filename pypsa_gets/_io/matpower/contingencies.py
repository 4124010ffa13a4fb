"""MATPOWER's contingency tables: rows of label, probability, table, row, column, kind and value."""

import re
from os import PathLike

import pypsa

from pypsa_gets._errors import InputError, UnsupportedError
from pypsa_gets._grid.tables import schema
from pypsa_gets._io.matpower.read import MAX_BYTES
from pypsa_gets._io.text import decode_text, read_bytes

# By name and by number: what a row that takes something out of service holds.
_TABLES = {"CT_TBRCH": "branch", "3": "branch", "CT_TGEN": "gen", "2": "gen"}
_STATUS = {"branch": ("BR_STATUS", "11"), "gen": ("GEN_STATUS", "8")}
_REPLACE = ("CT_REP", "1")
_COMPONENTS = {"branch": schema.BRANCH_COMPONENTS, "gen": ("Generator",)}


def read_matpower_contingencies(
    path: str | PathLike[str], n: pypsa.Network
) -> dict[str, list[tuple[str, str]]]:
    """Read a contingency table, such as `contab_ACTIVSg2000.m`, for a network from `read_matpower`.

    Returns what fails under each label, for `add_contingencies(n, groups=...)`. Probabilities are
    not used. Nothing in the file is executed, and a change that is no outage is refused.
    """
    text = decode_text(read_bytes(path, MAX_BYTES), str(path))
    text = re.sub(
        r"^[ \t]*%\{\s*?$.*?^[ \t]*%\}",
        lambda block: "\n" * block[0].count("\n"),
        text,
        flags=re.M | re.S,
    )
    text = re.sub(r"%.*", "", text)
    tables = list(re.finditer(r"\w+\s*=\s*\[([^\]]*)\]", text))
    if len(tables) != 1 or text[tables[0].end() :].replace(";", " ").split() not in (
        [],
        ["end"],
        ["return"],
    ):
        raise InputError(
            f"'{path}' is no contingency table: it must assign one matrix, and do nothing after."
        )
    groups: dict[str, list[tuple[str, str]]] = {}
    first = text.count("\n", 0, tables[0].start(1)) + 1
    for number, line in enumerate(tables[0][1].split("\n"), first):
        for row in filter(None, (part.replace(",", " ").split() for part in line.split(";"))):
            groups.setdefault(row[0], []).append(_lost(n, row, f"'{path}', line {number}"))
    if not groups:
        raise InputError(f"'{path}' lists no contingency.")
    return groups


def _lost(n: pypsa.Network, row: list[str], where: str) -> tuple[str, str]:
    if len(row) != 7:
        raise InputError(f"{where}: a row needs 7 values, not {len(row)}.")
    table = _TABLES.get(row[2])
    if (
        table is None
        or row[4] not in _STATUS[table]
        or row[5] not in _REPLACE
        or not re.fullmatch(r"0(\.0*)?", row[6])
    ):
        raise UnsupportedError(
            f"{where}: only outages of branches and generators can be read, not "
            f"'{' '.join(row[2:])}'."
        )
    for component in _COMPONENTS[table]:
        if row[3] in n.components[component].static.index:
            return component, row[3]
    raise InputError(
        f"{where}: the network has no `{table}` row {row[3]}. Does the table belong to this case?"
    )
