"""A redispatch that starts from the network's own set points, where no market is cleared."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._errors import InputError, listing
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._network.results.display import number
from pypsa_gets._studies.planning.moves import UNITS

_ROUNDING = 0.01  # MW


def at_set_points(n: pypsa.Network, snapshots: pd.Index) -> tuple[pypsa.Network, list[str]]:
    """A copy whose units' power is their `p_set`, and what a reader should know about that."""
    start, unset, has_any = network.copy_without_model(n), [], False
    surplus = np.zeros(len(snapshots))
    for component in (*UNITS, "Load"):
        static = n.components[component].static
        is_on = network.activity(n, component, snapshots)
        power = np.where(is_on, network.dense(n, component, "p_set", snapshots), 0.0)
        surplus += np.nan_to_num(power) @ static.sign.to_numpy(float)
        if component == "Load":
            break
        counts = is_on & (static.p_nom > 0).to_numpy()
        counts &= ~network.sheds(n).to_numpy(bool) if component == "Generator" else True
        has_any |= (counts & ~np.isnan(power)).any(axis=1)
        unset += list(static.index[(counts & np.isnan(power)).any(axis=0)])
        table = pd.DataFrame(np.nan_to_num(power), snapshots, static.index)
        start.components[component].dynamic["p"] = table
        if component == "StorageUnit":
            start.components[component].dynamic["p_dispatch"] = table.clip(lower=0.0)
    if len(bare := snapshots[~np.asarray(has_any)]):
        raise InputError(
            f"`from_set_points` needs a dispatch, and no generator has a `p_set` in snapshot "
            f"{listing(bare, 3)}. MATPOWER and pandapower grids keep theirs with `keep_dispatch`."
        )

    notes = ["The start is the units' `p_set`, and no market is cleared."]
    if unset:
        notes.append(f"Unit {listing(unset)} has no `p_set`, so it starts from 0 MW.")
    sent = np.where(
        network.activity(n, "Link", snapshots), network.dense(n, "Link", "p_set", snapshots), 0.0
    )
    start.links_t["p0"] = pd.DataFrame(np.nan_to_num(sent), snapshots, n.links.index)
    if len(held := n.links.index[n.links.active & ~np.isnan(sent).all(axis=0)]):
        notes.append(f"Link {listing(held)} stays at its `p_set`.")
    surplus -= np.nansum(sent * (1 - network.dense(n, "Link", "efficiency", snapshots)), axis=1)
    surplus -= network.dense(n, "ShuntImpedance", "g", snapshots[:1])[0] @ (
        n.shunt_impedances.active * n.shunt_impedances.bus.map(n.buses.v_nom) ** 2
    ).to_numpy(float)
    if (worst := np.abs(surplus).max()) > _ROUNDING:
        notes.append(
            f"The set points miss the demand by up to {number(worst, 1)} MW. Making that good is "
            "a part of both redispatches."
        )
    if network.has_costs(n):
        notes.append(
            "The set points need not be the cheapest dispatch. So at marginal costs, a redispatch "
            "also makes the moves that merely save money."
        )
    return start, notes


def starting_costs(start: pypsa.Network, snapshots: pd.Index, by_period: bool) -> np.ndarray:
    """By snapshot, weighted: what running at the set points costs."""
    hourly = np.zeros(len(snapshots))
    for component, table in (("Generator", "p"), ("StorageUnit", "p_dispatch"), ("Link", "p0")):
        power = schema.table(start, component, table, snapshots).to_numpy()
        linear, quadratic = (
            network.dense(start, component, cost, snapshots)
            for cost in ("marginal_cost", "marginal_cost_quadratic")
        )
        hourly += ((linear + quadratic * power) * power).sum(axis=1)
    weights = network.cost_weights(start, snapshots, by_period)
    return weights * hourly + network.constant_costs(start, snapshots, by_period)


def release(n: pypsa.Network) -> None:
    """PyPSA holds a unit at its `p_set`."""
    for component in UNITS:
        c = n.components[component]
        c.static["p_set"] = np.nan
        c.dynamic["p_set"] = c.dynamic["p_set"].iloc[:, :0]
