"""Read a MATPOWER change table: rows of label, probability, table, row, column, kind and value."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gets._errors import InputError, UnsupportedError
from pypsa_gets._io.matpower.case import Rows, rows_of
from pypsa_gets._io.matpower.parsing import literals
from pypsa_gets._io.matpower.parsing.fields import fields_of_mapping
from pypsa_gets._io.matpower.parsing.statements import count_lines, statements

_COLUMNS = ("label", "probability", "table", "row", "column", "kind", "value")
_ASSIGNMENT = re.compile(r"(\w+\s*=\s*\[)([^\]]*)\]")
_PREAMBLE = re.compile(
    r"function\b.*|define_constants(\(\))?|\[[^\]]*\]\s*=\s*idx_\w+(\(\))?|end(function)?|return",
    re.DOTALL,
)


def _numbered(names: str) -> dict[int, str]:
    return dict(enumerate(names.split(), 1))


# The constants of MATPOWER's `define_constants`, by their value.
_TABLES = _numbered(
    "CT_TBUS CT_TGEN CT_TBRCH CT_TAREABUS CT_TAREAGEN CT_TAREABRCH CT_TLOAD CT_TAREALOAD "
    "CT_TGENCOST CT_TAREAGENCOST"
)
_KINDS = _numbered("CT_REP CT_REL CT_ADD")
_LOAD_COLUMNS = _numbered(
    "CT_LOAD_ALL_PQ CT_LOAD_FIX_PQ CT_LOAD_DIS_PQ CT_LOAD_ALL_P CT_LOAD_FIX_P CT_LOAD_DIS_P"
)
_COLUMNS_OF = {
    "BUS": _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN"),
    "GEN": _numbered(
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN PC1 PC2 QC1MIN QC1MAX QC2MIN "
        "QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF"
    ),
    "BRCH": _numbered(
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX"
    ),
    # A negative code also scales the bids of dispatchable loads.
    "LOAD": {-code: name for code, name in _LOAD_COLUMNS.items()} | _LOAD_COLUMNS,
    "GENCOST": _numbered("MODEL STARTUP SHUTDOWN NCOST COST")
    | {-1: "CT_MODCOST_F", -2: "CT_MODCOST_X"},
}
_CONSTANTS = {
    name: str(code)
    for names in (_TABLES, _KINDS, *_COLUMNS_OF.values())
    for code, name in names.items()
}


def rows_of_script(source: str) -> Rows:
    """The one matrix that a `.m` file assigns. Nothing is executed."""
    tables = []
    for statement in statements(source):
        if found := _ASSIGNMENT.fullmatch(statement.text):
            tables.append((found[2], statement.line + count_lines(found[1])))
        elif not _PREAMBLE.fullmatch(statement.text):
            raise UnsupportedError(
                f"line {statement.line}: {statement.excerpt} is no part of a change table, and "
                "nothing in a file is executed. Write the table out with `savechgtab`."
            )
    if len(tables) != 1:
        raise InputError(f"a change table is one matrix, and this file assigns {len(tables)}.")
    body, line = tables[0]
    # One pass over the text is far quicker than working out each name as an expression.
    body = re.sub(r"\b[A-Z]\w+", lambda name: _CONSTANTS.get(name[0], name[0]), body)
    return Rows("chgtab", literals.matrix(body, line, {}))


def rows_of_array(table: Any) -> Rows:
    return rows_of(fields_of_mapping({"chgtab": table}), "chgtab")


def checked_changes(rows: Rows) -> pd.DataFrame:
    """The changes in the file's order, with MATPOWER's names for table, column and kind."""
    values, widths = rows.matrix.values, rows.matrix.widths
    if not len(values):
        raise InputError("the change table is empty.")
    rows.refuse(widths != len(_COLUMNS), f"has {{}} values, and needs {len(_COLUMNS)}", widths)
    rows.refuse(~np.isfinite(values).all(axis=1), "holds a value that is not a finite number")
    changes = pd.DataFrame(values, columns=_COLUMNS)
    for name in ("label", "row"):
        number = changes[name]
        wrong = (number % 1 != 0) | (number < 0) | (number > 2**53)
        rows.refuse(wrong, f"has the {name} {{}}, not a whole number of 0 or more", number)
    table, kind = changes.table.map(_TABLES), changes.kind.map(_KINDS)
    rows.refuse(table.isna(), "changes the unknown table {}", changes.table)
    rows.refuse(kind.isna(), "has the kind {}, not CT_REP, CT_REL or CT_ADD", changes.kind)
    column = pd.Series(None, changes.index, dtype=object)
    for name, codes in changes.column.groupby(table):
        column[codes.index] = codes.map(_COLUMNS_OF[re.sub("CT_T(AREA)?", "", str(name))])
    column = column.fillna(changes.column.map("column {:g}".format))
    named = changes.assign(table=table, column=column, kind=kind)
    return named.astype({"label": np.int64, "row": np.int64})
