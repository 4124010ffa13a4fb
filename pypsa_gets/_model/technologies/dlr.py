"""Dynamic line rating: s_max_pu = the line's own s_max_pu × α. `_rating` finds α from weather."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gets._arrays import Array, scaled
from pypsa_gets._errors import listing, warn
from pypsa_gets._grid.tables.network import dense
from pypsa_gets._grid.tables.schema import (
    BASELINE,
    BASELINE_EMERGENCY,
    DLR_EMERGENCY,
    DLR_FACTOR,
    LONG_TERM,
    SERIES,
    STATIC_S_MAX_PU,
    column,
    set_column,
    set_table,
    settings,
    table,
    update_settings,
)
from pypsa_gets._model.technologies.base import Rating

if TYPE_CHECKING:
    import pypsa

# Static, on lines with a dynamic rating: 1 if the line's own s_max_pu varies in time.
OWN_SERIES = "gets_dlr_own_series"
RATED = "gets_dlr_rated"  # static; outlasts the tables, which clustering and merging lose


class DynamicRating(Rating):
    key, label, call = "dlr", "DLR", "add_dlr"
    legend = "dynamic rating"
    why_dearer = "calm or hot hours rate lines below their static value"

    def declared(self, n: pypsa.Network, component: str) -> pd.Index:
        return rated_lines(n) if component == "Line" else pd.Index([])

    def remove(self, n: pypsa.Network, component: str, names: pd.Index) -> None:
        remove_factors(n, names)

    def factor(self, n: pypsa.Network, snapshots: pd.Index) -> Array:
        _restore_tables(n)
        return table(n, "Line", DLR_FACTOR, snapshots).to_numpy()

    def emergency_factor(self, n: pypsa.Network, snapshots: pd.Index) -> Array:
        own = table(n, "Line", DLR_EMERGENCY, snapshots).to_numpy()
        if BASELINE_EMERGENCY not in n.components["Line"].dynamic:
            return own
        # It replaces a baseline's emergency rating too: with `long_term`, if it has none itself.
        below = table(n, "Line", BASELINE_EMERGENCY, snapshots)
        is_replaced = (below.to_numpy() > 0) & below.columns.isin(rated_lines(n)) & (own == 0)
        series = table(n, "Line", LONG_TERM + SERIES, snapshots).to_numpy()
        long = np.where(series > 0, series, column(n, "Line", LONG_TERM).to_numpy())
        return np.where(is_replaced, scaled(long, self.factor(n, snapshots)), own)

    def undone(self, n: pypsa.Network, snapshots: pd.Index, s_max_pu: Array) -> Array:
        factor, stored = self.factor(n, snapshots), table(n, "Line", STATIC_S_MAX_PU, snapshots)
        return np.divide(s_max_pu, factor, out=stored.to_numpy(copy=True), where=factor > 0)


DLR = DynamicRating()


def rated_lines(n: pypsa.Network) -> pd.Index:
    """The lines that have a dynamic rating."""
    _restore_tables(n)
    lines = n.components["Line"]
    if DLR_FACTOR not in lines.dynamic:
        return lines.static.index[:0]
    return lines.static.index.intersection(lines.dynamic[DLR_FACTOR].columns, sort=False)


def baseline_factor(n: pypsa.Network, snapshots: pd.Index) -> Array:
    """Snapshots × lines: the part of a line's own `s_max_pu` that is a baseline rating."""
    factors = table(n, "Line", BASELINE, snapshots).to_numpy()
    return np.where(factors > 0, factors, 1.0)


def _restore_tables(n: pypsa.Network) -> None:
    """Find the factors of lines that PyPSA has clustered or merged in, from their ratings."""
    component = n.components["Line"]
    factors = component.dynamic.get(DLR_FACTOR, pd.DataFrame())
    if factors.empty and RATED not in component.static:
        return
    blank = factors.columns[factors.iloc[:1].isna().all()]
    blank = blank[factors[blank].isna().all()]
    names = component.static.index
    is_marked = column(n, "Line", RATED).to_numpy() > 0
    lost = names[names.isin(blank) | (is_marked & ~names.isin(factors.columns))]
    if lost.empty:
        return
    stored = component.dynamic.get(STATIC_S_MAX_PU, pd.DataFrame())
    stored = stored.reindex(index=n.snapshots, columns=lost).astype(float)
    lines = lost[lost.isin(names[is_marked]) | stored.notna().any().to_numpy()]
    present = dense(n, "Line", "s_max_pu", n.snapshots)[:, names.get_indexer(lines)]
    varies = column(n, "Line", OWN_SERIES)[lines].to_numpy() > 0
    own = np.where(varies, stored[lines], component.static.s_max_pu[lines].to_numpy(float))
    if (unknown := np.isnan(own).all(axis=0)).any():
        warn(
            f"Merging has lost the own limit of line {listing(lines[unknown])}, so its dynamic "
            "rating counts as static. Rate the lines after merging."
        )
    own = np.where(np.isnan(own), present, own)
    found = np.divide(present, own, out=np.ones(own.shape), where=(own > 0) & np.isfinite(own))
    for name, values in {DLR_FACTOR: found, STATIC_S_MAX_PU: own}.items():
        replace_columns(n, name, lost, pd.DataFrame(values, n.snapshots, lines))


def store_factors(
    n: pypsa.Network,
    lines: pd.Index,
    factors: np.ndarray,
    emergency: np.ndarray | None = None,
    basis: Mapping[str, Any] | None = None,
) -> None:
    """Set s_max_pu = the line's own s_max_pu × factors, in place of any earlier factors."""
    own, varies = own_ratings(n, lines)
    static = n.components["Line"].static.loc[lines]
    fixed = ~static["s_nom_extendable"].to_numpy(bool)
    unlimited = np.isinf(own) | (fixed & np.isinf(static["s_nom"].to_numpy(float)))
    factors[unlimited & (factors == 0)] = 1.0  # ∞ × 0 is no rating at all
    ratings = own * factors
    # PyPSA's export leaves out a series that is 1 throughout, and the static value would return.
    ratings[:, (ratings == 1).all(axis=0) & (static["s_max_pu"].to_numpy() != 1)] = 1 - 1e-15

    update_settings(n)
    set_column(n, "Line", OWN_SERIES, pd.Series(varies, index=lines))
    set_column(n, "Line", RATED, pd.Series(1.0, index=lines))
    for name, values in {"s_max_pu": ratings, DLR_FACTOR: factors, STATIC_S_MAX_PU: own}.items():
        replace_columns(n, name, lines, pd.DataFrame(values, n.snapshots, lines, copy=False))
    _set_emergency(n, lines, emergency)
    _set_basis(n, lines, basis or {"text": "rating factors as given", "doubts": []})


def remove_factors(n: pypsa.Network, lines: pd.Index) -> None:
    """Give the lines their own s_max_pu back."""
    own, varies = own_ratings(n, lines)
    replace_columns(n, "s_max_pu", lines, pd.DataFrame(own[:, varies], n.snapshots, lines[varies]))
    for name in (OWN_SERIES, RATED):
        set_column(n, "Line", name, pd.Series(0.0, index=lines))
    _set_emergency(n, lines, None)
    _set_basis(n, lines, None)
    component = n.components["Line"]
    for name in (DLR_FACTOR, STATIC_S_MAX_PU):
        replace_columns(n, name, lines, pd.DataFrame(index=n.snapshots))
        if component.dynamic[name].empty:
            del component.dynamic[name]
    if DLR_FACTOR not in component.dynamic:
        del component.static[OWN_SERIES], component.static[RATED]


def weather_bases(n: pypsa.Network) -> list[dict[str, Any]]:
    """For each call that rated `lines`: its `text`, and the `doubts` about a high rating."""
    rated, stored = set(rated_lines(n)), settings(n).get("weather", [])
    return [basis for basis in stored if not rated.isdisjoint(basis["lines"])]


def _set_basis(n: pypsa.Network, lines: pd.Index, basis: Mapping[str, Any] | None) -> None:
    gone = set(lines)
    others = [
        {**other, "lines": left}
        for other in settings(n).get("weather", [])
        if (left := [line for line in other["lines"] if line not in gone])
    ]
    update_settings(n, weather=others + ([{**basis, "lines": list(lines)}] if basis else []))


def ignored_margins(n: pypsa.Network) -> pd.Index:
    """Rated lines whose static `s_max_pu` has changed since, which PyPSA then passes over."""
    lines = rated_lines(n)
    lines = lines[column(n, "Line", OWN_SERIES)[lines].to_numpy() == 0]
    rated_at = table(n, "Line", STATIC_S_MAX_PU, n.snapshots[:1], lines).to_numpy()[0]
    now = n.components["Line"].static.s_max_pu[lines]
    return lines[(rated_at > 0) & ~np.isclose(rated_at, now)]


def _set_emergency(n: pypsa.Network, lines: pd.Index, factors: np.ndarray | None) -> None:
    if factors is not None or DLR_EMERGENCY in n.components["Line"].dynamic:
        values = table(n, "Line", DLR_EMERGENCY, n.snapshots)
        values.loc[:, lines] = 0.0 if factors is None else factors
        set_table(n, "Line", DLR_EMERGENCY, values)


def own_ratings(n: pypsa.Network, lines: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """s_max_pu without the dynamic rating, by snapshot and line, and whether it is a series."""
    _restore_tables(n)
    component = n.components["Line"]
    series, factors, stored = (
        _columns(n, name) for name in ("s_max_pu", DLR_FACTOR, STATIC_S_MAX_PU)
    )
    own = np.empty((len(n.snapshots), len(lines)), order="F")
    own[:] = component.static.loc[lines, "s_max_pu"].to_numpy(float)
    varies = lines.isin(list(series))
    was_series = column(n, "Line", OWN_SERIES).loc[lines].to_numpy() > 0

    edited = []
    for i, line in zip(np.flatnonzero(varies), lines[varies], strict=True):
        present = np.where(np.isnan(series[line]), own[:, i], series[line])
        if line not in factors or line not in stored:
            own[:, i] = present
            continue
        factor, before = factors[line], stored[line]
        rated = ~np.isnan(factor) & ~np.isnan(before)  # snapshots added since then are not
        changed = rated & ~np.isclose(present, before * factor, rtol=1e-6, atol=0)
        if changed.any():
            edited.append(line)
            overwritten = (present == present[0]).all() and changed.all() and np.ptp(factor) > 0
            divisor = np.where(overwritten | ~(factor > 0), 1.0, factor)
            before = np.where(changed, present / divisor, before)
        varies[i] = was_series[i] or changed.any()
        if varies[i]:
            own[:, i] = np.where(rated, before, present if was_series[i] else own[:, i])
    if edited:
        warn(
            f"lines_t.s_max_pu of {listing(edited)} was edited after it was rated. The edit is "
            "kept as a change of the line's own limit. To set that limit outright, call "
            "remove_dlr first."
        )
    return own, varies


def _columns(n: pypsa.Network, name: str) -> dict[str, np.ndarray]:
    frame = n.components["Line"].dynamic.get(name, pd.DataFrame())
    if not frame.index.equals(n.snapshots):
        frame = frame.reindex(n.snapshots)
    return dict(zip(frame.columns, frame.to_numpy(float).T, strict=True))


def replace_columns(n: pypsa.Network, name: str, lines: pd.Index, new: pd.DataFrame) -> None:
    """Swap the lines' columns of a table for `new`."""
    component = n.components["Line"]
    old = component.dynamic.get(name, pd.DataFrame())
    kept = old.loc[:, ~old.columns.isin(lines)]
    if len(kept.columns):
        new = pd.concat([kept.reindex(n.snapshots), new], axis=1)
    new.index = n.snapshots
    new.columns = pd.Index(new.columns, dtype=component.static.index.dtype, name="name")
    component.dynamic[name] = new
