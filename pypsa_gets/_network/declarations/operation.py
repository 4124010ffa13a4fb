"""Declarations that belong to no one technology, stored in the network's tables and meta."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
import pypsa

from pypsa_gets._errors import InputError, listing
from pypsa_gets._grid.tables import schema
from pypsa_gets._grid.tables.arguments import Names, checked_amount, checked_count, chosen_branches
from pypsa_gets._grid.tables.components_api import with_tables
from pypsa_gets._grid.tables.network import refuse_scenarios
from pypsa_gets._grid.tables.ports import port_table
from pypsa_gets._model.technologies.layouts import merged_buses

SHEDDING_CARRIER = "load shedding"


@with_tables
def set_switching_limits(
    n: pypsa.Network,
    max_actions: int | None = None,
    max_changes: int | None = None,
    max_angle: float = 60,
    *,
    single_topology: bool = False,
    min_duration: int = 1,
    switching_cost: float = 0.0,
    min_branches_per_busbar: int = 1,
    max_dc_voltage_gap: float = 0.1,
) -> None:
    """Limit the switching. Each call replaces every limit.

    Parameters
    ----------
    max_actions
        Open branches plus split substations in each snapshot. With a starting topology:
        branches and substations that differ from it.
    max_changes
        Branches and substations whose state differs from the snapshot before. The first
        snapshot is free, unless a starting topology is declared.
    max_angle
        Degrees across any open branch or busbar coupler.
    single_topology
        Choose one topology, freely, and hold it through all snapshots.
    min_duration
        Snapshots for which a branch or substation keeps a state that it has changed to.
    switching_cost
        Cost of each change, those from the starting topology included.
    min_branches_per_busbar
        Closed branches on each busbar of a split substation.
    max_dc_voltage_gap
        What `max_angle` is to AC grids, for DC sub-networks: volts per unit.
    """
    refuse_scenarios(n)
    limits = {
        "max_actions": None
        if max_actions is None
        else checked_count("max_actions", max_actions, 0),
        "max_changes": None
        if max_changes is None
        else checked_count("max_changes", max_changes, 0),
        "max_angle": checked_amount("max_angle", max_angle),
        "single_topology": bool(single_topology),
        "min_duration": checked_count("min_duration", min_duration, 1),
        "switching_cost": checked_amount("switching_cost", switching_cost, zero_allowed=True),
        "min_branches_per_busbar": checked_count(
            "min_branches_per_busbar", min_branches_per_busbar, 1
        ),
        "max_dc_voltage_gap": checked_amount("max_dc_voltage_gap", max_dc_voltage_gap),
    }
    schema.update_settings(n, limits=limits)


@with_tables
def set_starting_topology(
    n: pypsa.Network,
    open_lines: Names = None,
    open_transformers: Names = None,
    splits: Mapping[Any, Iterable[tuple[str, Any]]] | None = None,
) -> None:
    """Say how the grid stands before the first snapshot. The baseline holds this topology.

    The open branches become switchable and active, so that normally open lines may close.
    `splits` maps a bus to what sits on its second busbar, as `(component, name)` pairs such as
    `("Line", "7")`; those buses become splittable. Each call replaces the starting topology, and
    a call with the network alone declares that everything starts closed. A coupler that is open
    as built stays so, unless `splits` names its bus.
    """
    opened = chosen_branches(n, [] if open_lines is None else open_lines, open_transformers)
    ports = port_table(n)
    moved = pd.Series(False, ports.index)
    splits = {str(bus): members for bus, members in (splits or {}).items()}
    buses = schema.known_names(n, "Bus", list(splits))
    stays_apart = ports.bus.isin(set(merged_buses(n).values()) - set(buses))
    for (component, port), rows in ports[stays_apart].groupby(["component", "port"]):
        stored = schema.column(n, component, f"{schema.STARTS_ON_BUSBAR_2}_{port}")
        moved[rows.index] = stored[rows.name].to_numpy() > 0
    for bus, members in splits.items():
        for member in members:
            if not (isinstance(member, tuple | list) and len(member) == 2):
                raise InputError(
                    f"`splits` must give bus '{bus}' a list of (component, name) pairs, such as "
                    f'[("Line", "7")], not {members!r}.'
                )
            component, name = member
            match = (ports.bus == bus) & (ports.component == component) & (ports.name == str(name))
            if not match.any():
                raise InputError(f"No {component} named '{name}' is connected to bus '{bus}'.")
            moved |= match

    for component, names in opened.items():
        static = n.components[component].static
        static.loc[names, "active"] = True
        static[schema.STARTS_OPEN] = static.index.isin(names).astype(float)
        schema.set_column(n, component, schema.SWITCHABLE, pd.Series(1.0, names))
    for (component, port), rows in ports.groupby(["component", "port"]):
        static = n.components[component].static
        name = f"{schema.STARTS_ON_BUSBAR_2}_{port}"
        if name in static or moved[rows.index].any():
            static[name] = static.index.isin(rows.name[moved[rows.index]]).astype(float)
    schema.set_column(n, "Bus", schema.SPLITTABLE, pd.Series(1.0, buses))
    schema.update_settings(n, has_starting_topology=True)


@with_tables
def add_load_shedding(n: pypsa.Network, voll: float = 2000) -> None:
    """Let each load be shed at `voll` per MWh, up to its demand.

    Adds one ordinary generator for each load, named "<load> shedding", so that plain
    `n.optimize()` sees it too. Call it again after raising the demand: it replaces them.
    """
    refuse_scenarios(n)
    price = checked_amount("voll", voll)
    ours = n.generators.index[schema.column(n, "Generator", schema.SHEDDING) > 0]
    demand = (n.get_switchable_as_dense("Load", "p_set") * -n.loads.sign).clip(lower=0)
    demand = demand.loc[:, n.loads.active & (demand.max() > 0)]
    names = demand.columns + schema.SHEDDING_SUFFIX
    if len(taken := names.intersection(n.generators.index.difference(ours))):
        raise InputError(f"Generator {listing(taken)} exists already, so its load cannot be shed.")

    n.remove("Generator", ours)
    if demand.empty:
        return
    if SHEDDING_CARRIER not in n.carriers.index:
        n.add("Carrier", SHEDDING_CARRIER, color="#d62728")
    peak = demand.max()
    share = (demand / peak).set_axis(names, axis=1)
    n.add(
        "Generator",
        names,
        bus=n.loads.bus[demand.columns].to_numpy(),
        carrier=SHEDDING_CARRIER,
        p_nom=peak.to_numpy(),
        marginal_cost=price,
    )
    varying = share.loc[:, (share != 1).any()]
    if not varying.empty:
        profiles = pd.concat([n.generators_t.p_max_pu, varying], axis=1)
        n.generators_t.p_max_pu = profiles.rename_axis(columns="name")
    schema.set_column(n, "Generator", schema.SHEDDING, pd.Series(1.0, names))
