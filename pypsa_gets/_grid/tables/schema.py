"""What the package stores on a network: column names, defaults and the format version.

Every column is a float, flags included. PyPSA fills a custom column with NaN for components
added later, and only floats survive that, netCDF and CSV alike. NaN reads as the default.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gets._arrays import Array
from pypsa_gets._errors import InputError, listing
from pypsa_gets._grid.tables import marks
from pypsa_gets._grid.tables.clustering import register_rules

if TYPE_CHECKING:
    import pypsa

FORMAT_VERSION = 3
META_KEY = "gets"
BRANCH_COMPONENTS = ("Line", "Transformer")

# Static, on lines and transformers.
SWITCHABLE = "gets_switchable"
SUSCEPTANCE_MIN = "gets_susceptance_min"  # multiples of nominal
SUSCEPTANCE_MAX = "gets_susceptance_max"
ANGLE_MIN = "gets_angle_min"  # degrees, θ0 − θ1, where `v_ang_max` cannot say it
ANGLE_MAX = "gets_angle_max"
STARTS_OPEN = "gets_starts_open"
LONG_TERM = "gets_long_term"  # multiples of the hour's rating, after an outage
SHORT_TERM = "gets_short_term"  # 0: as the long-term one
UNMONITORED = "gets_unmonitored"  # it has no limit after an outage
SERIES = "_series"  # + a declaration: per snapshot, and 0 where the static value holds

# Static, on branches, links and generators.
OUTAGE = "gets_outage"  # 1 if it may fail; 2 if with all its circuits
BY_BREAKERS = "gets_outage_by_breakers"  # it takes along all that no breaker parts from it
PICKUP_SHARE = "gets_pickup_share"  # generators; −1: what each can produce in the hour
CURATIVE_UP = "gets_curative_up"  # generators and links, in MW
CURATIVE_DOWN = "gets_curative_down"
CURATIVE_COST = "gets_curative_cost"

# Static, on buses.
SPLITTABLE = "gets_splittable"
AS_BUILT = "gets_as_built"  # it splits only as the source's switches can
RESTRICTED = "gets_restricted"  # it has an entry in the setting "stations"
INTERNAL = "gets_internal"  # a converter's helper bus, which is no substation

# Static, on anything connected to a bus: + "_bus", "_bus0", "_bus1", …
STARTS_ON_BUSBAR_2 = "gets_starts_on_busbar2"

# Static, on generators.
CONSTANT_COST = "gets_constant_cost"  # per hour, while the generator is active
Q_MIN = "gets_q_min"  # MVAr
Q_MAX = "gets_q_max"
SHEDDING = "gets_shedding"  # 1 on the generator "<load> shedding"
SEGMENT = "gets_segment"  # k ≥ 2 on "<generator> segment k", a further piece of its cost curve
SHEDDING_SUFFIX = " shedding"
SEGMENT_INFIX = " segment "

# Per snapshot, on lines with a dynamic rating: s_max_pu = static s_max_pu × factor.
DLR_FACTOR = "gets_dlr_factor"
STATIC_S_MAX_PU = "gets_static_s_max_pu"
DLR_EMERGENCY = "gets_dlr_emergency_factor"  # the same after an outage; 0 where not given

# On lines with a baseline rating, whose own s_max_pu holds it. The tables are 0 where not given.
BASELINE = "gets_baseline" + SERIES  # the factor
BASELINE_EMERGENCY = "gets_baseline_emergency" + SERIES  # stands for `long_term`
BASELINE_ON = "gets_baseline_on"  # static: 1 if it multiplies the static s_max_pu, 2 if a series

# Per snapshot, the decisions. A missing column means closed, whole, busbar 1, nominal.
OPEN = "gets_open"  # lines, transformers
SUSCEPTANCE = "gets_susceptance"  # lines, transformers; multiples of nominal
OVERLOAD = "gets_overload"  # lines, transformers; MW after the worst outage
RESERVE = "gets_reserve"  # generators, links; the largest curative move in MW
SPLIT = "gets_split"  # buses
ON_BUSBAR_2 = "gets_on_busbar2"  # + "_bus", "_bus0", "_bus1", …: one table for each port
PRICE_BUSBAR_2 = "gets_marginal_price_busbar2"  # buses, where split
ANGLE_BUSBAR_2 = "gets_v_ang_busbar2"
BUSBAR_2_SUFFIX = " busbar 2"  # names the second bus in a reconfigured network

# Per snapshot, in AC answers only.
VOLTAGE_BUSBAR_2 = "gets_v_mag_pu_busbar2"
AC_CHANGE = "gets_ac_change_"  # + an attribute: the share by which a device has changed it
AC_CHANGEABLE = (
    ("Line", "r"),
    ("Transformer", "r"),
    ("Transformer", "tap_ratio"),
    ("ShuntImpedance", "g"),
    ("ShuntImpedance", "b"),
)

_DEFAULTS = {
    SUSCEPTANCE_MIN: 1.0,
    SUSCEPTANCE_MAX: 1.0,
    SUSCEPTANCE: 1.0,
    DLR_FACTOR: 1.0,
    LONG_TERM: 1.0,
    PICKUP_SHARE: -1.0,
    ANGLE_MIN: -np.inf,
    ANGLE_MAX: np.inf,
    Q_MIN: -np.inf,
    Q_MAX: np.inf,
}


def default_of(name: str) -> float:
    """What a missing value of one of our columns or tables stands for."""
    return _DEFAULTS.get(name, 0.0)


def settings(n: pypsa.Network) -> dict[str, Any]:
    """A copy of the package's entry in `n.meta`."""
    stored = dict(n.meta.get(META_KEY, {}))
    if stored.get("format", FORMAT_VERSION) > FORMAT_VERSION:
        raise InputError(
            f"This network was stored in pypsa-gets format {stored['format']}, and this release "
            f"reads up to format {FORMAT_VERSION}. Upgrade pypsa-gets."
        )
    return stored


def update_settings(n: pypsa.Network, **values: Any) -> None:
    """Store JSON values in the package's entry in `n.meta`, with the format version."""
    n.meta = {**n.meta, META_KEY: {**settings(n), **values, "format": FORMAT_VERSION}}
    marks.mark_settings(n, n.meta[META_KEY], values)
    register_rules(str(name) for c in n.components for name in (*c.static.columns, *c.dynamic))


def column(n: pypsa.Network, component: str, name: str, default: float | None = None) -> pd.Series:
    """One of our static columns, with its default wherever it is missing."""
    static = n.components[component].static
    default = default_of(name) if default is None else default
    if name not in static:
        return pd.Series(default, index=static.index, dtype=float)
    return static[name].astype(float).fillna(default)


def set_column(
    n: pypsa.Network, component: str, name: str, values: pd.Series, default: float | None = None
) -> None:
    """Set one of our static columns for the components in `values`, keeping the others."""
    merged = column(n, component, name, default).copy()
    merged.loc[values.index] = values.astype(float)
    n.components[component].static[name] = merged
    update_settings(n)


def table(
    n: pypsa.Network, component: str, name: str, snapshots: pd.Index, names: pd.Index | None = None
) -> pd.DataFrame:
    """A per-snapshot table over all or some components, with its default wherever it is missing."""
    c = n.components[component]
    default = default_of(name)
    columns = c.static.index if names is None else names
    if name not in c.dynamic or c.dynamic[name].empty:
        return pd.DataFrame(default, index=snapshots, columns=columns)
    stored = c.dynamic[name].reindex(index=snapshots, columns=columns).to_numpy(float)
    return pd.DataFrame(np.where(np.isnan(stored), default, stored), snapshots, columns)


def branch_column(n: pypsa.Network, name: str, default: float | None = None) -> Array:
    """A static column over the lines, then the transformers."""
    return np.concatenate([column(n, c, name, default).to_numpy() for c in BRANCH_COMPONENTS])


def branch_table(n: pypsa.Network, name: str, snapshots: pd.Index) -> Array:
    """A per-snapshot table over the lines, then the transformers."""
    return np.hstack([table(n, c, name, snapshots) for c in BRANCH_COMPONENTS])


def set_branch_table(n: pypsa.Network, name: str, snapshots: pd.Index, values: Array) -> None:
    parts = np.hsplit(values * 1.0, [len(n.components["Line"].static)])
    for component, part in zip(BRANCH_COMPONENTS, parts, strict=True):
        names = n.components[component].static.index
        set_table(n, component, name, pd.DataFrame(part, snapshots, names))


def known_names(n: pypsa.Network, component: str, names: Any) -> pd.Index:
    """The given name or names as an index, each checked against the network."""
    single = isinstance(names, str) or not np.iterable(names)
    wanted = pd.Index([str(name) for name in ([names] if single else names)]).unique()
    c = n.components[component]
    unknown = wanted.difference(c.static.index, sort=False)
    if len(unknown):
        hints = [
            f" '{unknown[0]}' is a {other.lower()}: pass it in `{other.lower()}s=`."
            for other in BRANCH_COMPONENTS
            if component in BRANCH_COMPONENTS and unknown[0] in n.components[other].static.index
        ]
        raise InputError(
            f"The network has no {component.lower()} named {listing(unknown)}.{''.join(hints)}"
        )
    return wanted


def remove_table(n: pypsa.Network, component: str, name: str) -> None:
    n.components[component].dynamic.pop(name, None)
    marks.mark_series(n, component, name, pd.Index([]))


def set_table(n: pypsa.Network, component: str, name: str, values: pd.DataFrame) -> None:
    """Write rows of a per-snapshot table, keeping only the columns that say something."""
    c = n.components[component]
    default = default_of(name)
    telling = values.columns[(values != default).any()]
    if name in c.dynamic:
        telling = telling.union(c.dynamic[name].columns, sort=False)
    merged = table(n, component, name, n.snapshots, telling.intersection(c.static.index))
    merged.iloc[n.snapshots.get_indexer(values.index)] = values.reindex(
        columns=merged.columns, fill_value=default
    ).to_numpy()
    merged = merged.loc[:, (merged != default).any()]
    if name.endswith(SERIES):
        marks.mark_series(n, component, name, merged.columns)
    if merged.empty:
        c.dynamic.pop(name, None)
    else:
        c.dynamic[name] = merged.rename_axis(columns="name")
