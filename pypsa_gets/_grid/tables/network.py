"""Reading a network the same way on every supported PyPSA version."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gets import _private_api
from pypsa_gets._arrays import Array
from pypsa_gets._errors import InputError, UnsupportedError, listing
from pypsa_gets._grid.tables import schema

if TYPE_CHECKING:
    import pypsa

# The carriers of generators that shed load: PyPSA's and PyPSA-Eur's "load", and the usual others.
_SHEDDING = re.compile(r"load|(load[ _-]?)?shed(ding)?|lost[ _-]?load|unserved.*|voll", re.I)
_ELECTRIC = re.compile(r"|[AD]C|(low|medium|high)[ _-]voltage|elec|electricity|power", re.I)


def refuse_scenarios(n: pypsa.Network) -> None:
    import pypsa  # not earlier: worker processes load this file, and never see a network

    if not isinstance(n, pypsa.Network):
        raise InputError(
            f"Expected a pypsa.Network, not {type(n).__name__}. Files and pandapower nets become "
            "one through `read_matpower` and `from_pandapower`."
        )
    if n.has_scenarios:
        raise UnsupportedError(
            "Stochastic scenarios are not supported. Take one with `n.get_scenario(name)`."
        )


def snapshot_index(n: pypsa.Network, snapshots: Any) -> pd.Index:
    """Some of the network's snapshots, given as one, several or None for all."""
    if snapshots is None:
        return n.snapshots
    single = isinstance(snapshots, str) or not np.iterable(snapshots)
    single |= isinstance(snapshots, tuple) and isinstance(n.snapshots, pd.MultiIndex)
    wanted = [snapshots] if single else list(snapshots)
    if not wanted:
        raise InputError("`snapshots` is empty.")
    try:
        positions = n.snapshots.get_indexer(wanted)
    except (TypeError, ValueError):
        positions = np.full(len(wanted), -1)
    if (positions < 0).any():
        unknown = [name for name, position in zip(wanted, positions, strict=True) if position < 0]
        raise InputError(f"The network has no snapshot {listing(unknown)}.")
    return n.snapshots[np.unique(positions)]


def refuse_unknown_types(n: pypsa.Network) -> None:
    for component in schema.BRANCH_COMPONENTS:
        types, known = n.components[component].static["type"], n.components[f"{component}Type"]
        if len(wrong := types[(types != "") & ~types.isin(known.static.index)]):
            kind = wrong.iloc[0]
            close = get_close_matches(str(kind), list(known.static.index), 1)
            raise InputError(
                f"{component} {listing(wrong.index[wrong.isin([kind])])} has the `type` '{kind}', "
                f"which is not in `n.{known.list_name}`. Add it there, or set `type` to '' and "
                "give the impedance." + "".join(f" The nearest is '{name}'." for name in close)
            )


def unbuilt(n: pypsa.Network, component: str) -> Array:
    """By branch: whether it has no circuits or no finite impedance, as planned lines do."""
    static = n.components[component].static
    impedance = static.x.to_numpy(float)
    if np.isinf(resistance := static.r.to_numpy(float)).any():
        is_dc = (static.bus0.map(n.components["Bus"].static.carrier) == "DC").to_numpy()
        impedance = np.where(is_dc, resistance, impedance)
    has_none = static.num_parallel.to_numpy() == 0
    # Without a type PyPSA ignores `num_parallel`, so a branch that has a rating is there.
    is_unrated = (static.s_nom.to_numpy() == 0) & ~static.s_nom_extendable.to_numpy(bool)
    is_typed = (static["type"] != "").to_numpy()
    return np.where(is_typed, has_none, np.isinf(impedance) | (has_none & is_unrated))


def in_service(n: pypsa.Network, component: str) -> pd.Series:
    """By component: whether it is active and, if a branch, built."""
    active = n.components[component].static.active.astype(bool)
    return active & ~unbuilt(n, component) if component in schema.BRANCH_COMPONENTS else active


def sheds(n: pypsa.Network) -> pd.Series:
    """By generator: whether it stands for unserved demand, as ours or as the network's own."""
    static = n.components["Generator"].static
    carriers = [name for name in static.carrier.unique() if _SHEDDING.fullmatch(str(name))]
    is_own = static.carrier.isin(carriers) & (static.sign > 0)
    return is_own | (schema.column(n, "Generator", schema.SHEDDING) > 0)


def is_electric(n: pypsa.Network) -> pd.Series:
    """By bus: whether its carrier is a usual name for electricity, or one that branches connect."""
    carrier = n.components["Bus"].static.carrier
    ends = [n.components[component].static.bus0 for component in schema.BRANCH_COMPONENTS]
    wired = {name for buses in ends for name in carrier[carrier.index.isin(buses)].unique()}
    return carrier.isin([c for c in carrier.unique() if c in wired or _ELECTRIC.fullmatch(str(c))])


def sheds_electricity(n: pypsa.Network) -> pd.Series:
    """By generator. Sector-coupled networks shed heat and fuels too."""
    electric = is_electric(n)
    return sheds(n) & n.components["Generator"].static.bus.isin(electric.index[electric])


def shed_power(n: pypsa.Network, snapshots: pd.Index) -> Array:
    """By snapshot, in MW of electricity. PyPSA-Eur's generators shed in kW, as `sign` tells."""
    sign = n.generators.sign[sheds_electricity(n)]
    power = schema.table(n, "Generator", "p", snapshots, sign.index).to_numpy() * sign.to_numpy()
    return np.asarray(np.maximum(power, 0.0).sum(axis=1))


def shed_costs(n: pypsa.Network, snapshots: pd.Index, by_period: bool) -> Array:
    """By snapshot, weighted."""
    own = sheds(n).to_numpy(bool)
    power = schema.table(n, "Generator", "p", snapshots, n.generators.index[own]).to_numpy()
    hourly = (power * dense(n, "Generator", "marginal_cost", snapshots)[:, own]).sum(axis=1)
    return np.asarray(hourly * cost_weights(n, snapshots, by_period))


def activity(n: pypsa.Network, component: str, snapshots: pd.Index) -> Array:
    """Snapshots × components: whether in service."""
    c = n.components[component]
    present = in_service(n, component).to_numpy(bool)
    if c.static.empty or not n.has_investment_periods:
        return np.tile(present, (len(snapshots), 1))
    return np.asarray(c.get_activity_mask(snapshots)[c.static.index].to_numpy(bool) & present)


def dense(n: pypsa.Network, component: str, attribute: str, snapshots: pd.Index) -> Array:
    """Snapshots × components: an input that may be static or vary in time."""
    c = n.components[component]
    values = np.repeat([c.static[attribute].to_numpy(float)], len(snapshots), axis=0)
    if attribute in c.dynamic and not c.dynamic[attribute].empty:
        varying = c.dynamic[attribute]
        varying = varying.loc[snapshots, varying.columns.intersection(c.static.index)]
        values[:, c.static.index.get_indexer(varying.columns)] = varying.to_numpy(float)
    return values


def ramped_components(n: pypsa.Network) -> list[str]:
    """The kinds of component among which any has a ramp limit."""
    return [
        c.name
        for c in n.components
        if c.static.filter(["ramp_limit_up", "ramp_limit_down"]).notna().any(axis=None)
        or any(name.startswith("ramp_limit") and frame.size for name, frame in c.dynamic.items())
    ]


def delayed(n: pypsa.Network) -> list[str]:
    """The links and processes in service whose power arrives in a later snapshot."""
    tables = (n.components[component].static for component in ("Link", "Process"))
    return [
        name
        for static in tables
        for name in static.index[static.active & (static.filter(regex="^delay") > 0).any(axis=1)]
    ]


def has_free_shift(n: pypsa.Network) -> Array:
    """By transformer: whether PyPSA optimises its phase shift, which early versions cannot."""
    if "phase_shift_min" not in n.components["Transformer"].defaults.index:
        return np.zeros(len(n.transformers), dtype=bool)
    return np.asarray(n.transformers.phase_shift_min < n.transformers.phase_shift_max)


def fixed_shifts(n: pypsa.Network, snapshots: pd.Index) -> Array:
    """Snapshots × transformers, in degrees; 0 where PyPSA optimises the shift."""
    shifts = dense(n, "Transformer", "phase_shift", snapshots)
    shifts[:, has_free_shift(n)] = 0
    return shifts


def cost_weights(n: pypsa.Network, snapshots: pd.Index, by_period: bool) -> Array:
    """What each snapshot's hourly cost counts in the objective."""
    weights = n.snapshot_weightings.objective
    if by_period:
        weights = weights.mul(n.investment_period_weightings.objective, level=0)
    return np.asarray(weights.loc[snapshots], dtype=float)


def constant_costs(n: pypsa.Network, snapshots: pd.Index, by_period: bool) -> Array:
    """By snapshot: the weighted constant terms of the generators in service."""
    constants = schema.column(n, "Generator", schema.CONSTANT_COST).to_numpy()
    hourly = activity(n, "Generator", snapshots) @ constants
    return np.asarray(cost_weights(n, snapshots, by_period) * hourly)


def has_costs(n: pypsa.Network) -> bool:
    """Whether anything but load shedding has a price."""
    own = schema.column(n, "Generator", schema.SHEDDING).to_numpy() == 0
    return any(
        dense(n, "Generator", cost, n.snapshots)[:, own].any()
        for cost in ("marginal_cost", "marginal_cost_quadratic")
    )


def copy_without_model(n: pypsa.Network) -> pypsa.Network:
    """A copy of the tables. PyPSA would copy its model too, or refuse to."""
    with _private_api.model_detached(n):
        return n.copy()


def empty_network(name: str) -> pypsa.Network:
    """PyPSA takes ten times as long to make one as to copy one."""
    n = _empty_network().copy()
    n.name = name
    return n


@cache
def _empty_network() -> pypsa.Network:
    import pypsa

    return pypsa.Network()


def slack_preference(n: pypsa.Network) -> Array:
    """Bus positions, in the order in which PyPSA would take them as the slack."""
    generators = n.generators
    buses = [generators.bus[generators.control == "Slack"], generators.bus]
    return np.concatenate([*map(n.buses.index.get_indexer, buses), np.arange(len(n.buses))])


@contextmanager
def rollback(n: pypsa.Network) -> Iterator[None]:
    """Put the network back as it was if the block raises."""
    restore_attributes = _private_api.attribute_restorer(n)
    tables = [
        (c, c.static.copy(), {name: frame.copy() for name, frame in c.dynamic.items()})
        for c in n.components.values()
    ]
    try:
        yield
    except BaseException:
        restore_attributes()
        for c, static, dynamic in tables:
            c.static = static
            c.dynamic.clear()
            c.dynamic.update(dynamic)
        raise


@contextmanager
def quiet(*others: str) -> Iterator[None]:
    """Silence the running commentary of PyPSA, linopy and other loggers, but not their warnings."""
    loggers = [logging.getLogger(name) for name in ("pypsa", "linopy", *others)]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(max(logger.getEffectiveLevel(), logging.WARNING))
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
