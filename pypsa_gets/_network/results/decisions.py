"""Decisions in the network's per-snapshot tables, and as a list of actions."""

from functools import cache

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._arrays import Array
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.tables import schema
from pypsa_gets._grid.topology.actions import Schedule, Topology
from pypsa_gets._model.technologies.combined import Settings, store_settings, stored_settings
from pypsa_gets._model.technologies.words import ACTION_COLUMNS, change_rows


def write_decisions(n: pypsa.Network, grid: Grid, schedule: Schedule, settings: Settings) -> None:
    """Store each snapshot's topology and settings, in place of any earlier ones."""
    is_open, on_busbar_2, is_split = grid.schedule_flags(schedule)

    def write(component: str, table: str, values: Array, names: pd.Index) -> None:
        schema.set_table(n, component, table, pd.DataFrame(values * 1.0, grid.snapshots, names))

    schema.set_branch_table(n, schema.OPEN, grid.snapshots, is_open)
    store_settings(n, grid, settings)
    write("Bus", schema.SPLIT, is_split, grid.buses)
    for c in n.components:
        for table in [name for name in c.dynamic if name.startswith(schema.ON_BUSBAR_2)]:
            write(c.name, table, np.zeros((len(schedule), 0)), pd.Index([]))
    ports = grid.elements.ports
    moved = ports[on_busbar_2[:, ports.element].any(axis=0)]
    for (component, port), rows in moved.groupby(["component", "port"]):
        table = f"{schema.ON_BUSBAR_2}_{port}"
        write(component, table, on_busbar_2[:, rows.element], pd.Index(rows.name))
    schema.update_settings(n)


def read_decisions(n: pypsa.Network, grid: Grid) -> tuple[Schedule, Settings]:
    """The stored topologies and settings."""
    on_busbar_2 = np.zeros((len(grid.snapshots), len(grid.elements)), dtype=bool)
    leaders = grid.elements.ports.query("leads")
    for (component, port), rows in leaders.groupby(["component", "port"]):
        table = f"{schema.ON_BUSBAR_2}_{port}"
        stored = schema.table(n, component, table, grid.snapshots, pd.Index(rows.name))
        on_busbar_2[:, rows.element] = stored.to_numpy() > 0.5
    is_open = schema.branch_table(n, schema.OPEN, grid.snapshots) > 0.5
    return tuple(map(grid.topology, is_open, on_busbar_2)), stored_settings(n, grid.snapshots)


def action_table(grid: Grid, schedule: Schedule) -> pd.DataFrame:
    """A row for each site and snapshot that differs from the starting topology."""

    @cache
    def described(topology: Topology) -> list[tuple[object, ...]]:
        rows = change_rows(grid, grid.rules.start, topology)
        for row in rows:
            row["description"] = row["description"][0].upper() + row["description"][1:]
        return [tuple(row.values()) for row in rows]

    rows = [
        (snapshot, *row)
        for snapshot, topology in zip(grid.snapshots, schedule, strict=True)
        for row in described(topology)
    ]
    return pd.DataFrame(rows, columns=ACTION_COLUMNS + ["switches"] * bool(grid.switchgear))
