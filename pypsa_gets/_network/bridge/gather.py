"""Gather a `Grid` from a network's tables, and check it."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._arrays import Array
from pypsa_gets._errors import InputError, listing
from pypsa_gets._grid.flows.cycles import cycle_basis
from pypsa_gets._grid.grid import Elements, Grid, Layout, islands
from pypsa_gets._grid.tables import marks, network, schema
from pypsa_gets._grid.tables.ports import (
    MULTI_PORTS,
    ONE_PORTS,
    port_columns,
    port_table,
    ports_in_service,
)
from pypsa_gets._grid.topology.actions import UNTOUCHED, Schedule
from pypsa_gets._grid.topology.rules import Rules
from pypsa_gets._model.technologies import SERIES_DEVICES
from pypsa_gets._network.bridge.contingencies import has_contingencies, with_contingencies
from pypsa_gets._network.bridge.interfaces import gather_interfaces
from pypsa_gets._network.bridge.stations import with_stations


def declared_rules(n: pypsa.Network) -> Rules:
    """The switching limits stored on a network."""
    stored = schema.settings(n)
    declared = bool(stored.get("has_starting_topology"))
    return Rules(**stored.get("limits", {}), start_is_declared=declared)


def gather_grid(n: pypsa.Network, snapshots: pd.Index, history: Schedule = ()) -> Grid:
    """The network's grid over some snapshots. Updates the network's per-unit impedances."""
    network.refuse_scenarios(n)
    marks.refuse_lost(n, schema.settings(n))
    _check_connections(n)
    network.refuse_unknown_types(n)
    n.calculate_dependent_values()
    components = schema.BRANCH_COMPONENTS

    def standard(attribute: str) -> Array:
        return np.concatenate([n.components[c].static[attribute].to_numpy() for c in components])

    ours = partial(schema.branch_column, n)
    branches = pd.MultiIndex.from_arrays(
        [
            np.repeat(components, [len(n.components[c].static) for c in components]),
            np.concatenate([n.components[c].static.index.to_numpy(object) for c in components]),
        ],
        names=["component", "name"],
    )
    ends = np.column_stack([n.buses.index.get_indexer(standard(end)) for end in ("bus0", "bus1")])
    active = np.hstack([network.activity(n, c, snapshots) for c in components])
    in_service = active.any(axis=0)
    bus_is_dc = (n.buses.carrier == "DC").to_numpy()
    is_dc = bus_is_dc[ends[:, 0]]
    for component, name in branches[in_service & (is_dc != bus_is_dc[ends[:, 1]])]:
        raise InputError(f"{component} '{name}' joins a DC bus to an AC bus. Use a link for that.")
    impedance = np.where(is_dc, standard("r_pu_eff"), standard("x_pu_eff")).astype(float)
    _check_impedances(branches[in_service], impedance[in_service], is_dc[in_service])

    patterns: dict[bytes, int] = {}
    layout_of = np.array([patterns.setdefault(row.tobytes(), len(patterns)) for row in active])
    layouts = tuple(_layout(n, ends, np.frombuffer(pattern, dtype=bool)) for pattern in patterns)
    meshed = np.any([layout.meshed for layout in layouts], axis=0)
    meshed_ends = np.bincount(ends[meshed].ravel(), minlength=len(n.buses))
    splittable = (schema.column(n, "Bus", schema.SPLITTABLE).to_numpy() > 0) & (meshed_ends >= 2)

    v_ang_max = standard("v_ang_max").astype(float)
    symmetric_limit = np.where(is_dc | np.isnan(v_ang_max), np.inf, v_ang_max)
    no_shift = np.zeros((len(snapshots), len(n.lines)))
    grid = Grid(
        snapshots=snapshots,
        buses=n.buses.index,
        branches=branches,
        ends=ends,
        reactance=np.degrees(np.where(in_service, impedance, 1.0)),
        shift=np.hstack([no_shift, network.fixed_shifts(n, snapshots)]),
        angle_min=np.maximum(ours(schema.ANGLE_MIN), -symmetric_limit),
        angle_max=np.minimum(ours(schema.ANGLE_MAX), symmetric_limit),
        devices={
            column: np.where(in_service, ours(column, idle), idle)
            for device in SERIES_DEVICES
            for column, idle in device.columns.items()
        },
        is_dc=bus_is_dc,
        controllable=np.concatenate([(ours(schema.SWITCHABLE) > 0) & meshed, splittable]),
        elements=_elements(n, port_table(n), branches),
        layouts=layouts,
        layout_of=layout_of,
        rules=replace(declared_rules(n), history=history),
    )
    for device in SERIES_DEVICES:
        device.check(grid)
    for branch in np.flatnonzero(in_service & ~np.isfinite(grid.shift).all(axis=0)):
        raise InputError(
            f"The `phase_shift` of {grid.describe(int(branch))} is missing or infinite."
        )
    grid = with_stations(n, _with_start(n, grid, (ours(schema.STARTS_OPEN) > 0) & in_service))
    grid = replace(grid, interfaces=gather_interfaces(n, grid))
    return with_contingencies(n, grid) if has_contingencies(n) else grid


def _check_connections(n: pypsa.Network) -> None:
    for component in (*schema.BRANCH_COMPONENTS, *ONE_PORTS, *MULTI_PORTS):
        for port in port_columns(n, component):
            buses = n.components[component].static[port].fillna("")
            is_unused = (buses == "") & (port not in ("bus", "bus0", "bus1"))
            for name, bus in buses[~(buses.isin(n.buses.index) | is_unused)].items():
                raise InputError(
                    f"`{port}` of {component} '{name}' is '{bus}', which is not a bus."
                )


def _check_impedances(branches: pd.MultiIndex, impedance: Array, is_dc: Array) -> None:
    for bad, problem in ((impedance == 0, "zero"), (~np.isfinite(impedance), "no finite")):
        if bad.any():
            first = np.flatnonzero(bad)[0]
            component = branches[first][0]
            alike = branches[bad & (is_dc == is_dc[first])]
            names = [name for kind, name in alike if kind == component]
            quantity = "resistance `r`" if is_dc[first] else "reactance `x`"
            base = " A transformer's `x` is per unit of `s_nom`." * (component == "Transformer")
            raise InputError(
                f"{component} {listing(names)} has {problem} {quantity}, so its flow is not "
                f"defined. Give it a small value, or merge its two buses.{base}"
            )


def _layout(n: pypsa.Network, ends: Array, active: Array) -> Layout:
    cycles = cycle_basis(len(n.buses), ends, active)
    island = islands(len(n.buses), ends[active])
    preferred = network.slack_preference(n)
    references = preferred[np.unique(island[preferred], return_index=True)[1]]
    meshed = np.bincount(cycles.indices, minlength=len(ends)) > 0
    return Layout(active, cycles, meshed, island, references)


def _elements(n: pypsa.Network, ports: pd.DataFrame, branches: pd.MultiIndex) -> Elements:
    ports = ports_in_service(n, ports)

    leaders = ports[ports.leader == ports.index]
    leaders = leaders.iloc[np.argsort(n.buses.index.get_indexer(leaders.bus), kind="stable")]
    bus = n.buses.index.get_indexer(leaders.bus)
    branch = branches.get_indexer(pd.MultiIndex.from_arrays([leaders.component, leaders.name]))
    end = (leaders.port == "bus1").to_numpy(int)
    of_branch = np.full((len(branches), 2), -1)
    of_branch[branch[branch >= 0], end[branch >= 0]] = np.flatnonzero(branch >= 0)
    return Elements(
        bus=bus,
        branch=branch,
        sign=np.where(branch >= 0, 2.0 * end - 1, 0.0),
        first=np.searchsorted(bus, np.arange(len(n.buses) + 1)),
        of_branch=of_branch,
        ports=ports.assign(
            element=leaders.index.get_indexer(ports.leader), leads=ports.leader == ports.index
        ),
    )


def _with_start(n: pypsa.Network, grid: Grid, starts_open: Array) -> Grid:
    on_busbar_2 = np.zeros(len(grid.elements), dtype=bool)
    leaders = grid.elements.ports.query("leads")
    for (component, port), rows in leaders.groupby(["component", "port"]):
        stored = schema.column(n, component, f"{schema.STARTS_ON_BUSBAR_2}_{port}")
        on_busbar_2[rows.element] = stored[rows.name].to_numpy() > 0
    start = grid.topology(starts_open, on_busbar_2)

    for snapshot in np.unique(grid.layout_of, return_index=True)[1]:
        so_far = UNTOUCHED
        for action in sorted(start) if not grid.is_intact(snapshot, start) else ():
            so_far |= {action}
            if not grid.is_intact(snapshot, so_far):
                raise InputError(
                    f"In the starting topology, {grid.describe(action.site)} cuts off a part of "
                    "the grid or leaves a busbar with too few branches."
                )
    controllable = grid.controllable | grid.sites.mask(start)
    return replace(grid, controllable=controllable, rules=replace(grid.rules, start=start))
