"""What the grid can do, stored in the network's own tables and meta."""

from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._errors import InputError, listing
from pypsa_gets._tables import schema
from pypsa_gets._tables.components_api import with_tables
from pypsa_gets._tables.network import refuse_scenarios
from pypsa_gets._tables.ports import port_table

Names = Iterable[Any] | str | None
PerBranch: TypeAlias = float | Mapping[Any, float] | pd.Series

SHEDDING_CARRIER = "load shedding"


@with_tables
def add_vid(
    n: pypsa.Network,
    lines: Names = None,
    transformers: Names = None,
    susceptance_range: PerBranch | tuple[PerBranch, PerBranch] = 0.1,
) -> None:
    """Equip branches with variable impedance devices.

    `susceptance_range` is r, for a susceptance within (1 ± r) times nominal, 0 ≤ r < 1. A pair
    `(low, high)` gives the multiples of nominal themselves, such as `(0.8, 3)`. Each number may
    instead be a Series or dict by branch name. With neither list given, the devices go on the
    branches that such a Series names, or else on every line and transformer.

    Calling it again replaces the range of the branches given. A range of 0 removes the device.
    """
    refuse_scenarios(n)
    is_pair = isinstance(susceptance_range, tuple | list)
    given: list[Any] = list(susceptance_range) if is_pair else [susceptance_range]  # type: ignore[arg-type]
    if is_pair and len(given) != 2:
        raise InputError(
            "`susceptance_range` must be a number, a Series by branch name or a pair (low, high), "
            f"not {len(given)} values."
        )
    given = [
        pd.Series(v).rename(index=str) if isinstance(v, Mapping | pd.Series) else v for v in given
    ]
    named = [v.index for v in given if isinstance(v, pd.Series)]
    for index in named:
        if index.has_duplicates:
            twice = listing(index[index.duplicated()].unique())
            raise InputError(f"`susceptance_range` has more than one value for {twice}.")
        unknown = index.difference(n.lines.index).difference(n.transformers.index)
        if len(unknown):
            raise InputError(
                f"`susceptance_range` names no line or transformer: {listing(unknown)}."
            )
    if named and lines is None and transformers is None:
        lines = named[0].intersection(n.lines.index)
        transformers = named[0].intersection(n.transformers.index)
        if len(shared := lines.intersection(transformers)):
            raise InputError(
                f"{listing(shared)} names both a line and a transformer. "
                "Say which is meant with `lines=` or `transformers=`."
            )

    limits = {}
    for component, names in _branches(n, lines, transformers).items():
        values = [_per_branch(value, component, names) for value in given]
        if is_pair:
            low, high = values
            valid = (low > 0) & (low <= 1) & (high >= 1) & np.isfinite(high)
            rule = "a pair must hold 0 < low ≤ 1 ≤ high, as multiples of nominal"
        else:
            low, high = 1 - values[0], 1 + values[0]
            valid = (values[0] >= 0) & (values[0] < 1)
            rule = "it must lie in 0 ≤ r < 1"
        if not valid.all():
            name = names[~valid][0]
            shown = ", ".join(f"{value[name]:g}" for value in values)
            raise InputError(
                f"`susceptance_range` is {shown} for {component.lower()} '{name}': {rule}."
            )
        limits[component] = low, high
    for component, (low, high) in limits.items():
        schema.set_column(n, component, schema.SUSCEPTANCE_MIN, low)
        schema.set_column(n, component, schema.SUSCEPTANCE_MAX, high)


@with_tables
def add_line_switching(n: pypsa.Network, lines: Names = None, transformers: Names = None) -> None:
    """Let branches open. With neither list given: every line and transformer.

    Each call adds to the branches already declared.
    """
    for component, names in _branches(n, lines, transformers).items():
        schema.set_column(n, component, schema.SWITCHABLE, pd.Series(1.0, names))


@with_tables
def add_busbar_splitting(n: pypsa.Network, buses: Names = None) -> None:
    """Give substations two busbars, between which everything connected there picks one.

    With no list given: every bus. Each call adds to the buses already declared.
    """
    refuse_scenarios(n)
    internal = n.buses.index[schema.column(n, "Bus", schema.INTERNAL) > 0]
    every = n.buses.index.difference(internal)
    names = every if buses is None else schema.known_names(n, "Bus", buses)
    if len(helpers := names.intersection(internal)):
        raise InputError(
            f"Bus {listing(helpers)} is internal to a converted element and cannot split."
        )
    schema.set_column(n, "Bus", schema.SPLITTABLE, pd.Series(1.0, names))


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
        "max_actions": None if max_actions is None else _count("max_actions", max_actions, 0),
        "max_changes": None if max_changes is None else _count("max_changes", max_changes, 0),
        "max_angle": _amount("max_angle", max_angle),
        "single_topology": bool(single_topology),
        "min_duration": _count("min_duration", min_duration, 1),
        "switching_cost": _amount("switching_cost", switching_cost, zero_allowed=True),
        "min_branches_per_busbar": _count("min_branches_per_busbar", min_branches_per_busbar, 1),
        "max_dc_voltage_gap": _amount("max_dc_voltage_gap", max_dc_voltage_gap),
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
    a call with the network alone declares that everything starts closed.
    """
    opened = _branches(n, [] if open_lines is None else open_lines, open_transformers)
    ports = port_table(n)
    moved = pd.Series(False, ports.index)
    splits = {str(bus): members for bus, members in (splits or {}).items()}
    buses = schema.known_names(n, "Bus", list(splits))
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
    price = _amount("voll", voll)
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


def _branches(n: pypsa.Network, lines: Names, transformers: Names) -> dict[str, pd.Index]:
    refuse_scenarios(n)
    if lines is None and transformers is None:
        return {c: n.components[c].static.index for c in schema.BRANCH_COMPONENTS}
    return {
        component: schema.known_names(n, component, [] if names is None else names)
        for component, names in zip(schema.BRANCH_COMPONENTS, (lines, transformers), strict=True)
    }


def _per_branch(value: Any, component: str, names: pd.Index) -> pd.Series:
    if isinstance(value, pd.Series):
        if len(missing := names.difference(value.index)):
            raise InputError(
                f"`susceptance_range` has no value for {component.lower()} {listing(missing)}."
            )
        return pd.to_numeric(value[names], errors="coerce").astype(float)
    if not isinstance(value, Real):
        raise InputError(
            f"`susceptance_range` must be a number or a Series by branch name, not {value!r}."
        )
    return pd.Series(float(value), names)


def _count(name: str, value: Any, least: int) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or value < least:
        raise InputError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def _amount(name: str, value: Any, zero_allowed: bool = False) -> float:
    number = float(value) if isinstance(value, Real) else np.nan
    if not (np.isfinite(number) and (number > 0 or (zero_allowed and number == 0))):
        bound = "0 or more" if zero_allowed else "above 0"
        raise InputError(f"`{name}` must be a finite number {bound}, not {value!r}.")
    return number
