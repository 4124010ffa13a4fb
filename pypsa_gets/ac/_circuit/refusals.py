"""What the AC model does not hold, by name."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._errors import UnsupportedError, listing
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._grid.tables.interfaces import interface_names
from pypsa_gets._model.technologies import TECHNOLOGIES

_Finding = tuple[str, pd.Index, str]  # component, names, what they have or are

# Ignoring these changes the optimum of a MATPOWER case that has them.
_DECISIVE_DATA = ("reactive power costs", "capability curves")


def refuse_for_optimizing(n: pypsa.Network) -> None:
    """Raise unless every snapshot is an AC optimal power flow of its own."""
    _refuse(_unmodelled(n), "")
    hint = (
        " Each snapshot is solved alone. `ac.check` and `ac.repair` take a DC answer of this "
        "network."
    )
    _refuse(_held_at_dc_answer(n), hint)
    _refuse(_across_snapshots(n), hint)
    left_out = schema.settings(n).get("ac_left_out", [])
    if decisive := [what for what in left_out if what in _DECISIVE_DATA]:
        raise UnsupportedError(
            f"The case has {' and '.join(decisive)}, which the AC model does not hold. To solve "
            f"it without them, first run `del n.meta['{schema.META_KEY}']['ac_left_out']`."
        )


def refuse_for_checking(n: pypsa.Network) -> list[str]:
    """Raise unless a DC answer can be examined. Returns notes on what is held or left free."""
    _refuse(_unmodelled(n), "")
    held = [f"{_named(*found)}: held at the DC answer." for found in _held_at_dc_answer(n)]
    free = [
        f"{_named(*found)}: not enforced in the AC re-dispatch." for found in _across_snapshots(n)
    ]
    costs = "Costs in AC are those of operation, without investments and start-ups."
    return held + [costs] * bool(held) + free


def _named(component: str, names: pd.Index, what: str) -> str:
    return f"{component} {listing(names)} {what}"


def _refuse(findings: Iterator[_Finding], hint: str) -> None:
    for finding in findings:
        raise UnsupportedError(f"{_named(*finding)}, which the AC model does not support.{hint}")


def _found(n: pypsa.Network, component: str, mask: object, what: str) -> Iterator[_Finding]:
    static = n.components[component].static
    names = static.index[static.get("active", True) & pd.Series(mask, static.index, dtype=bool)]
    if len(names):
        yield component, names, what


def _unmodelled(n: pypsa.Network) -> Iterator[_Finding]:
    for each in TECHNOLOGIES:
        for component in (c for c in each.components if len(each.optional(n, c))):
            what = f"has {each.label} with a `capital_cost` (`keep_built` settles it)"
            yield component, each.optional(n, component), what
    if names := interface_names(n):
        yield "Interface", pd.Index(names), "limits a sum of flows (see `remove_interface`)"
    dc_buses = n.buses.index[n.buses.carrier == "DC"]
    for component in schema.BRANCH_COMPONENTS:
        on_dc = n.components[component].static.bus0.isin(dc_buses)
        yield from _found(n, component, on_dc, "is part of a DC sub-network")
        for technology in (each for each in TECHNOLOGIES if not each.in_ac):
            has_one = n.components[component].static.index.isin(technology.declared(n, component))
            yield from _found(n, component, has_one, f"has the technology {technology.label}")
    yield from _found(n, "Process", True, "is a process")
    yield from _found(n, "ShuntImpedance", n.shunt_impedances.sign != -1, "has a `sign` of its own")
    delays = n.links.filter(regex=r"^delay\d*$").fillna(0)
    yield from _found(n, "Link", (delays != 0).any(axis=1), "has a `delay`")
    for component in ("Generator", "Link", "StorageUnit", "Store"):
        c = n.components[component]
        yield from _found(n, component, c.static.get("maintainable", False), "is `maintainable`")
        for attribute, curves in getattr(c, "piecewise", {}).items():
            curved = c.static.index.isin(curves.columns.get_level_values(0))
            yield from _found(n, component, curved, f"has a piecewise `{attribute}`")


def _held_at_dc_answer(n: pypsa.Network) -> Iterator[_Finding]:
    for component in ("StorageUnit", "Store"):
        yield from _found(n, component, True, "stores energy")
    for component in ("Generator", "Link"):
        static = n.components[component].static
        yield from _found(n, component, static.committable, "is `committable`")
        yield from _found(n, component, static.p_nom_extendable, "is extendable")
    for component in schema.BRANCH_COMPONENTS:
        extendable = n.components[component].static.s_nom_extendable
        yield from _found(n, component, extendable, "is extendable")
    yield from _found(n, "Transformer", network.has_free_shift(n), "has a variable phase shift")


def _across_snapshots(n: pypsa.Network) -> Iterator[_Finding]:
    for component in ("Generator", "Link"):
        c = n.components[component]
        limited = c.static[["ramp_limit_up", "ramp_limit_down"]].notna().any(axis=1)
        for attribute in ("ramp_limit_up", "ramp_limit_down"):
            limited |= c.static.index.isin(c.dynamic[attribute].dropna(axis=1, how="all").columns)
        yield from _found(n, component, limited, "has a ramp limit")
    energy = np.isfinite(n.generators[["e_sum_min", "e_sum_max"]].astype(float)).any(axis=1)
    yield from _found(n, "Generator", energy, "has an energy limit")
    yield from _found(n, "GlobalConstraint", True, "spans the snapshots")
