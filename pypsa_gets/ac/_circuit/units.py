"""Gather generators, loads, links and storage into one table of units."""

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._arrays import Array
from pypsa_gets._errors import InputError
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.tables import network, schema
from pypsa_gets.ac._circuit.circuit import Ports, Units

UNIT_COMPONENTS = ("Generator", "Load", "Link", "StorageUnit", "Store")

_Columns = dict[str, Array]  # each snapshots × components, in MW and MVAr


@dataclass(frozen=True)
class UnitTable:
    """`Units` and `Ports` whose values have a first axis of snapshots."""

    names: pd.MultiIndex  # (component, name)
    port_names: pd.DataFrame  # `component`, `name`, `port`
    units: Units
    ports: Ports
    constant_cost: Array
    sheds: Array  # by unit: the load shed for each unit of its output

    def at(self, snapshot: int) -> tuple[Units, Ports]:
        units = Units(*(getattr(self.units, f.name)[snapshot] for f in fields(Units)))
        ports = self.ports
        return units, Ports(ports.unit, ports.node, ports.element, ports.share[snapshot])


def gather_units(n: pypsa.Network, grid: Grid, base: float) -> UnitTable:
    """Storage, commitment and capacities are those of the answer that the network holds."""
    snapshots = grid.snapshots
    parts = [_columns(n, component, snapshots) for component in UNIT_COMPONENTS]
    columns = {f.name: np.hstack([part[f.name] for part in parts]) for f in fields(Units)}
    names = pd.MultiIndex.from_tuples(
        [(c, name) for c in UNIT_COMPONENTS for name in n.components[c].static.index],
        names=["component", "name"],
    )
    _check(names, snapshots, columns)

    rows = grid.elements.ports[grid.elements.ports.component.isin(UNIT_COMPONENTS)]
    unit = names.get_indexer(pd.MultiIndex.from_arrays([rows.component, rows.name]))
    element = rows.element.to_numpy(int)
    node = grid.elements.bus[element]
    share = np.zeros((len(snapshots), len(rows)))
    for (component, port), group in rows.reset_index(drop=True).groupby(["component", "port"]):
        own = n.components[component].static.index.get_indexer(group.name)
        share[:, group.index] = _share(n, component, port, snapshots)[:, own]

    # Away from the AC grid, on a heat bus say, there is no reactive power to limit.
    ends = grid.ends[grid.active.any(axis=0)]
    off_grid = ~np.isin(node, ends) & (n.buses.carrier.to_numpy()[node] != "AC")
    for name in ("q_min", "q_max", "q_per_p"):
        columns[name][:, unit[off_grid]] = 0.0

    scales = {"q_per_p": 1.0, "linear_cost": base, "quadratic_cost": base**2}
    sheds = (network.sheds_electricity(n) * n.generators.sign).to_numpy(float)
    return UnitTable(
        names=names,
        port_names=rows[["component", "name", "port"]].reset_index(drop=True),
        units=Units(**{k: values * scales.get(k, 1 / base) for k, values in columns.items()}),
        ports=Ports(unit, node, element, share),
        constant_cost=np.sum([part["constant"].sum(axis=1) for part in parts], axis=0),
        sheds=np.pad(sheds, (0, len(names) - len(sheds))),
    )


def _share(n: pypsa.Network, component: str, port: str, snapshots: pd.Index) -> Array:
    if component != "Link":
        return network.dense(n, component, "sign", snapshots)
    if port == "bus0":
        return np.full((len(snapshots), len(n.links)), -1.0)
    return network.dense(n, "Link", "efficiency" + ("" if port == "bus1" else port[3:]), snapshots)


def _columns(n: pypsa.Network, component: str, snapshots: pd.Index) -> _Columns:
    def given(attribute: str) -> Array:
        return network.dense(n, component, attribute, snapshots)

    running = network.activity(n, component, snapshots)
    columns = {f.name: np.zeros(running.shape) for f in fields(Units)}
    columns["constant"] = np.zeros(running.shape)
    if not running.size:
        return columns
    if component != "Load":
        columns["linear_cost"] = given("marginal_cost")
        columns["quadratic_cost"] = given("marginal_cost_quadratic")

    if component in ("Generator", "Link"):
        columns |= _dispatchable(n, component, snapshots)
        columns["constant"] = columns["constant"] * running
        running = running & columns.pop("on")
    else:
        p = given("p_set") if component == "Load" else _answer(n, component, "p", snapshots)
        columns |= {"p_min": p, "p_max": p, "q_min": given("q_set"), "q_max": given("q_set")}
        if component == "StorageUnit":  # only discharging has a cost
            for cost in ("linear_cost", "quadratic_cost"):
                columns[cost] = columns[cost] * (p > 0)
    return {
        name: values if name == "constant" else np.where(running, values, 0.0)
        for name, values in columns.items()
    }


def _answer(n: pypsa.Network, component: str, table: str, snapshots: pd.Index) -> Array:
    return np.asarray(schema.table(n, component, table, snapshots))


def _dispatchable(n: pypsa.Network, component: str, snapshots: pd.Index) -> _Columns:
    static = n.components[component].static
    capacity = static.p_nom_opt.where(static.p_nom_extendable, static.p_nom).to_numpy(float)
    pinned = network.dense(n, component, "p_set", snapshots)
    committable = static.committable.to_numpy(bool)
    on = ~committable | (_answer(n, component, "status", snapshots) > 0.5)
    stand_by = network.dense(n, component, "stand_by_cost", snapshots)
    columns = {"on": on, "constant": np.where(committable & on, stand_by, 0.0)}
    low, high = (
        scaled(network.dense(n, component, limit, snapshots), capacity)
        for limit in ("p_min_pu", "p_max_pu")
    )
    # A pin outside the limits leaves an empty range, as it does in PyPSA's optimiser.
    columns |= {"p_min": np.fmax(low, pinned), "p_max": np.fmin(high, pinned)}
    if component == "Generator":
        sheds = network.sheds(n).to_numpy(bool)
        for name, stored in (("q_min", schema.Q_MIN), ("q_max", schema.Q_MAX)):
            columns[name] = np.where(sheds, 0.0, schema.column(n, component, stored))
        columns["q_per_p"] = _shed_power_factor(n, snapshots, sheds)
        columns["constant"] += schema.column(n, component, schema.CONSTANT_COST).to_numpy()
    return columns


def scaled(per_unit: Array, capacity: Array) -> Array:
    """A product in which zero times an unlimited value is zero."""
    either_zero = (per_unit == 0) | (capacity == 0)
    return np.where(either_zero, 0.0, per_unit) * np.where(either_zero, 0.0, capacity)


def _shed_power_factor(n: pypsa.Network, snapshots: pd.Index, sheds: Array) -> Array:
    p, q = (network.dense(n, "Load", name, snapshots) for name in ("p_set", "q_set"))
    ratio = np.pad(np.divide(q, p, out=np.zeros(p.shape), where=p != 0), ((0, 0), (0, 1)))
    owners = [name.removesuffix(schema.SHEDDING_SUFFIX) for name in n.generators.index]
    return ratio[:, np.where(sheds, n.loads.index.get_indexer(owners), -1)]


def _check(names: pd.MultiIndex, snapshots: pd.Index, columns: _Columns) -> None:
    p_min, p_max, q_min, q_max = (columns[k] for k in ("p_min", "p_max", "q_min", "q_max"))
    costs = columns["linear_cost"] + columns["quadratic_cost"]
    for bad, problem in (
        (np.isnan(p_min) | np.isnan(p_max), "an active power or limit that is not a number"),
        (np.isnan(q_min) | np.isnan(q_max), "a reactive power that is not a number"),
        (~np.isfinite(costs), "a cost that is not a finite number"),
        (p_min > p_max + 1e-6, "a least active power, or a `p_set`, beyond its limit"),
        (q_min > q_max, "a least reactive power above its greatest"),
    ):
        for snapshot, unit in np.argwhere(bad)[:1]:
            component, name = names[unit]
            raise InputError(f"{component} '{name}' has {problem} in '{snapshots[snapshot]}'.")
    columns["p_min"] = np.minimum(p_min, p_max)
