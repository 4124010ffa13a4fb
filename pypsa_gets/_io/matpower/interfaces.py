"""MATPOWER's `if` section: rows of (number, ±branch) in `map`, (number, low, high) in `lims`."""

from collections import Counter
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._errors import InputError, listing
from pypsa_gets._grid.tables.interfaces import Interface, store_interfaces, stored_interfaces
from pypsa_gets._io.matpower.case import Case, Rows, rows_of
from pypsa_gets._io.matpower.parsing.fields import Fields
from pypsa_gets._io.matpower.writing.snapshot import refuse

Table: TypeAlias = list[list[float]]


def read_interfaces(n: pypsa.Network, case: Case, fields: Fields) -> None:
    """Each is named by its number."""
    if "if" in fields and rows_of(fields, "if").matrix.values.size:
        raise InputError(f"{fields['if'].place}`if` must be a struct of `map` and `lims`.")
    members, limits = _rows(fields, "if.map", 2), _rows(fields, "if.lims", 3)
    owner, signed = members.matrix.values.reshape(-1, 2).T
    number, lower, upper = limits.matrix.values.reshape(-1, 3).T
    members.refuse(
        ~np.isin(np.abs(signed), np.arange(1, len(case.branch) + 1)),
        f"names branch {{}}, and the case has branches 1 to {len(case.branch)}",
        signed,
    )
    limits.refuse(pd.Index(number).duplicated(), "limits interface {} a second time", number)
    limits.refuse(~np.isin(number, owner), "limits interface {}, which `if.map` lacks", number)
    limits.refuse(
        (lower > upper) | (lower == np.inf) | (upper == -np.inf),
        "leaves interface {} no flow between {} and {}",
        *(number, lower, upper),
    )
    if unlimited := [f"{k:.15g}" for k in np.setdiff1d(owner, number)]:
        case.notes.append(f"interface {listing(unlimited)} has no row in `if.lims`, and no limit.")
    found = {}
    for k, low, high in limits.matrix.values.tolist():
        weights = Counter[tuple[str, str]]()
        for row in signed[owner == k].astype(int).tolist():
            name = str(abs(row))
            weights["Line" if name in n.lines.index else "Transformer", name] += np.sign(row)
        limits.refuse(
            (number == k) & (not any(weights.values())),
            "limits interface {}, whose flows cancel",
            number,
        )
        own = {label: float(weight) for label, weight in weights.items() if weight}
        found[f"{k:.15g}"] = Interface(own, np.array([low]), np.array([high]))
    if found:
        store_interfaces(n, found)


def _rows(fields: Fields, name: str, width: int) -> Rows:
    rows = rows_of(fields, name)
    widths = rows.matrix.widths
    rows.refuse(widths != width, f"has {{}} values, and needs {width}", widths)
    rows.refuse(np.isnan(rows.matrix.values).any(axis=1), "holds a value that is not a number")
    return rows


def interface_tables(
    n: pypsa.Network, moment: pd.Index, branches: Sequence[tuple[str, str]], notes: list[str]
) -> tuple[list[str], Table, Table]:
    """The names, `map` and `lims`, for `branches` in the case's order."""
    interfaces = stored_interfaces(n, moment)
    row_of = {label: row for row, label in enumerate(branches, 1)}
    for name, own in interfaces.items():
        for is_bad, reason in (
            (own.penalty is not None, "the format has no soft interfaces."),
            (not own.members.keys() <= row_of.keys(), "the format's interfaces hold no DC line."),
            (not set(own.members.values()) <= {1, -1}, "the format's weights are 1 and -1."),
        ):
            refuse("Interface", pd.Series({name: is_bad}), reason)
    if secure := [name for name, own in interfaces.items() if own.after_outages]:
        notes.append(f"A case has no outages, so interface {listing(secure)} holds only intact.")
    is_numbered = all(name.isdecimal() and name == str(int(name)) != "0" for name in interfaces)
    numbers = map(int, interfaces) if is_numbered else range(1, len(interfaces) + 1)
    members, limits = Table(), Table()
    for number, own in zip(numbers, interfaces.values(), strict=True):
        members += [[number, sign * row_of[label]] for label, sign in own.members.items()]
        limits.append([number, own.lower[0], own.upper[0]])
    return list(interfaces), members, limits
