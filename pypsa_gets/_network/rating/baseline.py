"""Ratings that the grid has already, such as ambient-adjusted ones.

Their factor β goes into the line's own `s_max_pu`, so every baseline has it. A dynamic rating α on
the same line is stored as α / β, which replaces β and gives it back when it is removed.
"""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._arrays import Array
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._model.technologies import dlr as storage

_LEAST = 1e-9  # stands for a factor of 0, by which nothing could be divided
_STATIC, _SERIES = 1.0, 2.0  # what the line's `s_max_pu` was before it got a baseline rating


def baseline_lines(n: pypsa.Network) -> pd.Index:
    return n.lines.index[schema.table(n, "Line", schema.BASELINE, n.snapshots).any().to_numpy()]


def store_on_baseline(
    n: pypsa.Network, lines: pd.Index, factors: Array, emergency: Array | None = None, *basis: Any
) -> None:
    """A dynamic rating, given in multiples of the static one."""
    if schema.BASELINE in n.components["Line"].dynamic:
        baseline = storage.baseline_factor(n, n.snapshots)[:, n.lines.index.get_indexer(lines)]
        factors, emergency = factors / baseline, None if emergency is None else emergency / baseline
    storage.store_factors(n, lines, factors, emergency, *basis)


def store_baseline(
    n: pypsa.Network, lines: pd.Index, factors: Array | None, emergency: Array | None = None
) -> None:
    """In place of the lines' earlier baseline ratings. None removes those."""
    old = storage.baseline_factor(n, n.snapshots)[:, n.lines.index.get_indexer(lines)]
    new = np.ones(old.shape) if factors is None else np.maximum(factors, _LEAST)
    own, is_series = storage.own_ratings(n, lines)
    bare, static = own / old, n.lines.s_max_pu[lines].to_numpy(float)
    was_static = schema.column(n, "Line", schema.BASELINE_ON)[lines].to_numpy() == _STATIC
    is_series &= ~(was_static & np.isclose(bare, bare[0], rtol=1e-9, atol=0).all(axis=0))
    own, varies = np.where(is_series, bare, static) * new, is_series | (factors is not None)

    def write(name: str, values: Array, where: Array) -> None:
        table = pd.DataFrame(values[:, where], n.snapshots, lines[where])
        storage.replace_columns(n, name, lines, table)

    def stored(name: str) -> Array:
        return schema.table(n, "Line", name, n.snapshots, lines).to_numpy()

    ratings = own.copy()
    if (is_rated := lines.isin(storage.rated_lines(n))).any():
        on_top = np.where(is_rated, stored(schema.DLR_FACTOR) * old / new, 1.0)
        ratings = own * on_top
        write(schema.DLR_FACTOR, on_top, is_rated)
        write(schema.STATIC_S_MAX_PU, own, is_rated)
        _set(n, schema.DLR_EMERGENCY, lines, stored(schema.DLR_EMERGENCY) * old / new)
        schema.set_column(n, "Line", storage.OWN_SERIES, pd.Series(varies & is_rated, lines))
    # PyPSA's export leaves out a series that is 1 throughout, and the static value would return.
    ratings[:, (ratings == 1).all(axis=0) & (static != 1)] = 1 - 1e-15
    write("s_max_pu", ratings, varies | is_rated)
    _set(n, schema.BASELINE, lines, new * (factors is not None))
    _set(n, schema.BASELINE_EMERGENCY, lines, 0 * new if emergency is None else emergency / new)
    kinds = np.where(is_series, _SERIES, _STATIC) * (factors is not None)
    schema.set_column(n, "Line", schema.BASELINE_ON, pd.Series(kinds, lines))


def _set(n: pypsa.Network, name: str, lines: pd.Index, values: Array) -> None:
    if values.any() or name in n.components["Line"].dynamic:
        table = schema.table(n, "Line", name, n.snapshots).to_numpy(copy=True)
        table[:, n.lines.index.get_indexer(lines)] = values
        schema.set_table(n, "Line", name, pd.DataFrame(table, n.snapshots, n.lines.index))


def ignored_margins(n: pypsa.Network) -> pd.Index:
    """Lines whose static `s_max_pu` has changed since they got a baseline rating."""
    first = n.snapshots[:1]
    own = storage.DLR.undone(n, first, network.dense(n, "Line", "s_max_pu", first))
    is_same = np.isclose((own / storage.baseline_factor(n, first))[0], n.lines.s_max_pu)
    return n.lines.index[(schema.column(n, "Line", schema.BASELINE_ON) == _STATIC) & ~is_same]
