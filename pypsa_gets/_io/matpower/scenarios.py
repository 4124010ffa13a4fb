"""Turn the load changes of a change table into snapshots, as MATPOWER's `apply_changes` would."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._arrays import Array
from pypsa_gets._errors import InputError, UnsupportedError, listing
from pypsa_gets._io.building import add_table
from pypsa_gets._io.matpower.case import Case, Rows
from pypsa_gets._io.matpower.change_table import checked_changes

_BUS_TABLES, _LOAD_TABLES = ("CT_TBUS", "CT_TAREABUS"), ("CT_TLOAD", "CT_TAREALOAD")
_AREA_TABLES = ("CT_TAREABUS", "CT_TAREALOAD")


def add_scenarios(n: pypsa.Network, case: Case, rows: Rows) -> list[str]:
    """Give the case's network a snapshot for each label. Returns what the user should be told."""
    changes = checked_changes(rows)
    _refuse_other_changes(changes, rows)
    areas, notes = _areas(case, changes, rows)
    labels, hours = np.unique(changes.label, return_inverse=True)
    demand = _Demand(case, areas, rows, changes, len(labels))
    # Each label starts from the case and takes its rows in order. So the k-th rows of all
    # labels are independent, and those that are alike go together.
    step = changes.groupby("label").cumcount()
    alike = changes.groupby([step, "table", "row", "column", "kind"]).indices
    values = changes.value.to_numpy()
    for (_, table, row, column, kind), at in sorted(alike.items()):
        demand.apply(table, row, column, kind, at, hours[at], values[at])

    n.set_snapshots(pd.Index(labels))
    varying = {name: demand.varying(name, n.snapshots) for name in ("Pd", "Qd")}
    buses = case.bus[case.bus.index.isin([*varying["Pd"], *varying["Qd"]])]
    new = buses[~buses.index.isin(n.loads.index)]
    add_table(n, "Load", pd.DataFrame({"bus": new.index, "active": new.active}))
    for attribute, frame in zip(("p_set", "q_set"), varying.values(), strict=True):
        n.loads_t[attribute] = frame.rename_axis(columns=n.loads.index.name)
    return notes


def _refuse_other_changes(changes: pd.DataFrame, rows: Rows) -> None:
    applied = changes.table.isin(_BUS_TABLES) & changes.column.isin(["PD", "QD"])
    applied |= changes.table.isin(_LOAD_TABLES) & changes.column.str.startswith("CT_LOAD")
    for at, change in changes[~applied].head(1).iterrows():
        is_outage = change.column.endswith("_STATUS")
        raise UnsupportedError(
            f"{rows.place(at)} changes {change.column} in {change.table}, and only changes of "
            "load become snapshots. "
            + (
                "A table of outages is read by `read_matpower_contingencies`."
                if is_outage
                else "Remove the row, and set the time series in PyPSA."
            )
        )


def _areas(case: Case, changes: pd.DataFrame, rows: Rows) -> tuple[Array, list[str]]:
    """The area of each bus, as the table means it."""
    by_area = changes.table.isin(_AREA_TABLES)
    beyond = ~by_area & (changes.row > len(case.bus))
    rows.refuse(beyond, f"changes row {{}} of `bus`, which has {len(case.bus)}", changes.row)
    unknown = by_area & ~changes.row.isin(case.bus.area)
    named = changes.row[by_area]
    if unknown.any() and named.isin(case.bus.zone).all() and not named.isin(case.bus.area).any():
        note = f"the case has no area {listing(named.unique())}, so its zones are taken instead."
        return case.bus.zone.to_numpy(), [note]
    rows.refuse(unknown, "changes area {}, in which the case has no bus", changes.row)
    return case.bus.area.to_numpy(), []


class _Demand:
    """Pd and Qd, as buses × labels, of the buses that have a load or may get one."""

    def __init__(
        self, case: Case, areas: Array, rows: Rows, changes: pd.DataFrame, count: int
    ) -> None:
        self.areas, self.rows, self.count = areas, rows, count
        self.has_load = ((case.bus.Pd != 0) | (case.bus.Qd != 0)).to_numpy(copy=True)
        set_directly = changes.loc[changes.table.isin(_BUS_TABLES), ["table", "row"]]
        for table, row in set_directly.drop_duplicates().itertuples(index=False):
            self.has_load |= self._buses(table, row)
        self.bus = case.bus[self.has_load]
        self.active = self.bus.active.to_numpy()
        self.power: dict[str, Array] = {}
        gen = case.gen
        self.dispatchable = gen[(gen.Pmin < 0) & (gen.Pmax == 0) & (gen.status > 0)]
        self.dispatchable_at = case.bus.index.get_indexer(self.dispatchable.bus)

    def _buses(self, table: str, row: int) -> Array:
        """By bus of the case: whether a change is meant for it. Row 0 stands for all."""
        if table in _AREA_TABLES:
            return np.asarray(self.areas == row)
        return np.asarray((np.arange(1, len(self.areas) + 1) == row) | (row == 0))

    def _power(self, name: str) -> Array:
        if name not in self.power:
            self.power[name] = np.repeat(self.bus[[name]].to_numpy(), self.count, axis=1)
        return self.power[name]

    def apply(
        self, table: str, row: int, column: str, kind: str, at: Array, hours: Array, values: Array
    ) -> None:
        """One change in several hours, each with its value. `at` are its rows in the table."""
        buses = self._buses(table, row)
        cells = np.ix_(buses[self.has_load], hours)
        if table in _BUS_TABLES:
            power = self._power(column.capitalize())
            old = power[cells]
            power[cells] = {"CT_REP": values, "CT_REL": old * values, "CT_ADD": old + values}[kind]
            return
        flexible = self.dispatchable[buses[self.dispatchable_at]]
        if len(flexible) and "_FIX_" not in column:
            raise UnsupportedError(
                f"{self.rows.place(at[0])} scales the dispatchable load {listing(flexible.index)} "
                f"by {column}. Only fixed loads are scaled: use CT_LOAD_FIX_P or CT_LOAD_FIX_PQ."
            )
        if kind != "CT_REL":
            values = self._factors(cells, flexible, column, kind, at, values)
        if "_DIS_" not in column:
            for name in ("Pd", "Qd") if column.endswith("PQ") else ("Pd",):
                self._power(name)[cells] *= values

    def _factors(
        self, cells: Any, flexible: pd.DataFrame, column: str, kind: str, at: Array, values: Array
    ) -> Array:
        """What brings the buses' load, dispatchable load included, to a total in MW."""
        fixed = self._power("Pd")[cells]
        total, wanted = fixed.sum(axis=0), values
        if kind == "CT_ADD":  # MATPOWER adds to the load that is served, without isolated buses
            served = fixed[self.active[cells[0].ravel()]].sum(axis=0)
            wanted = values + served - flexible.Pg[flexible.active].sum()
        scaled, other = (0 * total, total) if "_DIS_" in column else (total, -flexible.Pmin.sum())
        for first in np.flatnonzero((scaled == 0) & ~np.isclose(wanted, other))[:1]:
            raise InputError(
                f"{self.rows.place(at[first])} asks for {wanted[first]:g} MW where there is no "
                f"load for {column} to scale."
            )
        return np.divide(wanted - other, scaled, out=np.ones_like(total), where=scaled != 0)

    def varying(self, name: str, snapshots: pd.Index) -> pd.DataFrame:
        """Snapshots × the buses at which it differs from the case's."""
        static = self.bus[[name]].to_numpy()
        power = self.power.get(name, static)
        differs = (power != static).any(axis=1)
        values = power[differs].reshape(differs.sum(), self.count).T
        return pd.DataFrame(values, snapshots, self.bus.index[differs], copy=False)
