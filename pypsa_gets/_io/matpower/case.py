"""Check a case's raw fields, and turn them into labelled tables."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gets._errors import InputError, UnsupportedError, listing
from pypsa_gets._io.matpower.columns import COLUMNS, ISOLATED, PIECEWISE, POLYNOMIAL, PV
from pypsa_gets._io.matpower.parsing.fields import Field, Fields, Matrix, Unreadable
from pypsa_gets._io.matpower.sections import review_sections

# The lengths that a row has in either version of the format, with and without results.
_WIDTHS = {
    "bus": (13, 15, 17),
    "gen": (10, 14, 21, 25),
    "branch": (11, 13, 15, 17, 21),
    "dcline": (17, 23),
}
_FINITE = {
    "bus": "bus_i type Pd Qd Gs Bs baseKV",
    "gen": "bus status",
    "branch": "fbus tbus r x b ratio angle status",
    "dcline": "fbus tbus status loss0 loss1",
}
_LIMITS = {"bus": "", "gen": "Pmax Pmin", "branch": "rateA angmin angmax", "dcline": "Pmin Pmax"}
_ENDS = {"gen": ("bus",), "branch": ("fbus", "tbus"), "dcline": ("fbus", "tbus")}


@dataclass(frozen=True)
class Case:
    """Tables under MATPOWER's column names, indexed by element name.

    Bus references are names too, and `active` says whether an element is in service.
    """

    base_mva: float
    bus: pd.DataFrame
    gen: pd.DataFrame
    branch: pd.DataFrame
    dcline: pd.DataFrame
    gencost: Any  # an array with a row for each generator, or two, or none
    dclinecost: Any
    labels: dict[str, list[str]]
    notes: list[str]


@dataclass(frozen=True)
class Rows:
    """One table of the case, able to say where a faulty row is."""

    name: str
    matrix: Matrix

    def place(self, row: Any) -> str:
        line = "" if self.matrix.lines is None else f"line {self.matrix.lines[row]}: "
        return f"{line}row {row + 1} of `{self.name}`"

    def refuse(self, bad: Any, problem: str, *values: Any) -> None:
        """Raise for the first bad row, whose `values` fill the gaps in `problem`."""
        for row in np.flatnonzero(bad)[:1]:
            shown = (f"{np.asarray(column)[row]:.12g}" for column in values)
            raise InputError(f"{self.place(row)} {problem.format(*shown)}.")


def checked_case(fields: Fields) -> Case:
    """The case in the fields, or an error that says which row is wrong."""
    if missing := [name for name in ("bus", "gen", "branch", "baseMVA") if name not in fields]:
        raise InputError(f"this is no complete MATPOWER case: it lacks {listing(missing)}.")
    rows = {name: rows_of(fields, name) for name in (*COLUMNS, "gencost", "dclinecost", "baseMVA")}
    notes = review_sections(fields)
    base_mva = rows["baseMVA"].matrix.values
    if base_mva.size != 1 or not 0 < base_mva.item() < np.inf:
        raise InputError(f"{fields['baseMVA'].place}`baseMVA` must be one positive number.")

    version_1 = _is_version_1(fields.get("version"), rows)
    tables = {name: _table(rows[name], version_1) for name in COLUMNS}
    bus = _name_buses(tables["bus"], rows["bus"])
    for name in _ENDS:
        _connect(tables[name], rows[name], bus)
    _check_values(tables, rows)
    sizes = {"bus_name": len(bus), "genfuel": len(tables["gen"])}
    return Case(
        base_mva=base_mva.item(),
        bus=bus,
        gen=tables["gen"],
        branch=tables["branch"],
        dcline=tables["dcline"],
        gencost=_costs(rows["gencost"], rows["gen"], per_element=(1, 2)),
        dclinecost=_costs(rows["dclinecost"], rows["dcline"], per_element=(1,)),
        labels={
            name: labels
            for name, size in sizes.items()
            if name in fields and isinstance(labels := fields[name].value, list)
            if len(labels) == size
        },
        notes=notes,
    )


def rows_of(fields: Fields, name: str) -> Rows:
    field = fields.get(name, Field(Matrix.of_rows([], [])))
    if isinstance(field.value, Unreadable):
        raise field.value.error
    if not isinstance(field.value, Matrix):
        raise InputError(f"{field.place}`{name}` must hold numbers, not text or cells.")
    return Rows(name, field.value)


def _is_version_1(field: Field | None, rows: dict[str, Rows]) -> bool:
    if field is None:
        # Version 1 has no angle limits, and keeps its results in their columns.
        gen, branch = (rows[name].matrix.values.shape[1] for name in ("gen", "branch"))
        return gen < len(COLUMNS["gen"]) and branch != len(COLUMNS["branch"])
    if isinstance(field.value, Unreadable):
        raise field.value.error
    value = field.value
    version = " ".join(f"{v:g}" for v in value.values.flat) if isinstance(value, Matrix) else value
    if version not in ("1", "2", "1.0", "2.0"):
        raise UnsupportedError(f"{field.place}format version {version!r} is not known.")
    return version[0] == "1"


def _table(rows: Rows, version_1: bool) -> pd.DataFrame:
    values, widths = rows.matrix.values, rows.matrix.widths
    columns, usual = COLUMNS[rows.name], _WIDTHS[rows.name]
    rows.refuse(widths < usual[0], f"has {{}} values, and needs at least {usual[0]}", widths)
    if len(widths):
        _check_lengths(rows)
    used = np.minimum(widths, usual[0] if version_1 else len(columns))
    full = np.zeros((len(values), len(columns)))
    present = np.arange(len(columns)) < used[:, None]
    full[present] = values[np.arange(values.shape[1]) < used[:, None]]
    table = pd.DataFrame(full, pd.RangeIndex(1, len(full) + 1).astype(str), columns)
    for column in _FINITE[rows.name].split():
        is_absent = rows.name == "branch" and column in ("r", "x", "b") and np.isinf(table.x)
        wrong = ~(np.isfinite(table[column]) | is_absent)
        rows.refuse(wrong, f"has {column} = {{}}", table[column])
    for column in _LIMITS[rows.name].split():
        rows.refuse(table[column].isna(), f"has {column} = nan")
    return table


def _check_lengths(rows: Rows) -> None:
    """Rows may leave out optional columns, but a slip of one value shifts all that follow it."""
    values, widths = rows.matrix.values, rows.matrix.widths
    common = np.bincount(widths).argmax()
    odd = ~np.isin(widths, _WIDTHS[rows.name])
    last = values[np.arange(len(widths)), widths - 1]
    slipped = (widths == common - 1) | ((widths == common + 1) & (last != 0))
    rows.refuse(
        odd & (slipped | (widths % common == 0) & (widths > common)),
        f"has {{}} values where most rows have {common}, so its columns cannot be told apart",
        widths,
    )
    if rows.name == "branch":
        rows.refuse(widths == 12, "has 12 values, and needs 11, or 13 with angle limits")
    rows.refuse(
        odd & (widths >= 2 * _WIDTHS[rows.name][0]) & (widths > 30) & (len(widths) == 1),
        "is the only one, with {} values. End each row with ';' or a line break",
        widths,
    )


def _name_buses(bus: pd.DataFrame, rows: Rows) -> pd.DataFrame:
    if bus.empty:
        raise InputError("its `bus` table is empty.")
    number = bus.bus_i
    rows.refuse((number % 1 != 0) | (number.abs() > 2**53), "has the bus number {}", number)
    rows.refuse(number.duplicated(), "repeats the bus number {}", number)
    rows.refuse(~bus["type"].isin(range(5)), "has the type {}, not 1, 2, 3 or 4", bus["type"])
    rows.refuse(bus.baseKV < 0, "has baseKV = {}", bus.baseKV)
    # Some tools leave the type open as 0. A PV bus without a generator acts as a PQ bus.
    bus["type"] = bus["type"].replace(0, PV)
    named = bus.set_axis(pd.Index(number.to_numpy(np.int64)).astype(str))
    return named.assign(active=named["type"] != ISOLATED)


def _connect(table: pd.DataFrame, rows: Rows, bus: pd.DataFrame) -> None:
    active = table.status.to_numpy() > 0
    if rows.name == "branch":
        active &= np.isfinite(table.x.to_numpy())
    for end in _ENDS[rows.name]:
        position = pd.Index(bus.bus_i).get_indexer(table[end])
        rows.refuse(position < 0, "is connected to bus {}, which is not in `bus`", table[end])
        table[end] = bus.index[position]
        active &= bus.active.to_numpy()[position]
    table["active"] = active


def _check_values(tables: dict[str, pd.DataFrame], rows: dict[str, Rows]) -> None:
    for name in ("gen", "dcline"):
        table = tables[name]
        empty = (table.Pmin > table.Pmax) | (table.Pmin == np.inf) | (table.Pmax == -np.inf)
        rows[name].refuse(
            table.active & empty, "has Pmin = {} and Pmax = {}", table.Pmin, table.Pmax
        )
        rows[name].refuse(table.status % 1 != 0, "has the status {}", table.status)
    loss = tables["dcline"].loss1
    rows["dcline"].refuse(loss >= 1, "has loss1 = {}, a share that must be below 1", loss)
    branch, refuse = tables["branch"], rows["branch"].refuse
    refuse(~branch.status.isin([0, 1]), "has the status {}, not 0 or 1", branch.status)
    refuse(branch.rateA < 0, "has the negative rating {}", branch.rateA)
    refuse(branch.ratio < 0, "has the negative tap ratio {}", branch.ratio)
    refuse(branch.active & (branch.fbus == branch.tbus), "connects a bus to itself")
    refuse(
        branch.active & (branch.angmin > branch.angmax),
        "has angmin = {} above angmax = {}",
        branch.angmin,
        branch.angmax,
    )


def _costs(rows: Rows, elements: Rows, per_element: tuple[int, ...]) -> Any:
    """The cost rows, with zeros after each row's last parameter."""
    values, widths = rows.matrix.values, rows.matrix.widths
    count = len(elements.matrix.values)
    if not len(values):
        return np.zeros((0, 4))
    if len(values) not in [count * times for times in per_element]:
        line = "" if rows.matrix.lines is None else f"line {rows.matrix.lines[0]}: "
        raise InputError(
            f"{line}`{rows.name}` has {len(values)} rows for the {count} of `{elements.name}`."
        )
    rows.refuse(widths < 4, "has {} values, and needs at least 4", widths)
    model, size = values[:, 0], values[:, 3]
    rows.refuse(~np.isin(model, [PIECEWISE, POLYNOMIAL]), "has the model {}, not 1 or 2", model)
    rows.refuse(~np.isin(size, np.arange(values.shape[1])), "announces {} parameters", size)
    needed = 4 + size * np.where(model == PIECEWISE, 2, 1)
    rows.refuse(widths < needed, "has {} values, but its n = {} needs {}", widths, size, needed)
    values = np.where(np.arange(values.shape[1]) < needed[:, None], values, 0.0)
    rows.refuse(~np.isfinite(values).all(axis=1), "holds a value that is not a finite number")
    return values
