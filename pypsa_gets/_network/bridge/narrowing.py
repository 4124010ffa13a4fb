"""Let a network hold only some of its snapshots for a while.

PyPSA builds and writes through tables of all snapshots, however few are solved. A year in many
windows would pay for the whole year in each.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import pandas as pd
import pypsa

from pypsa_gets import _private_api
from pypsa_gets._arrays import Array


@contextmanager
def narrowed(
    n: pypsa.Network, snapshots: pd.Index, is_edited: Callable[[str], object] = lambda name: False
) -> Iterator[None]:
    """The rows of tables that are replaced meanwhile, or whose name `is_edited`, are kept."""
    everything, is_own = n.snapshots, n.snapshots.isin(snapshots)
    if is_own.all():
        yield
        return
    whole = [(c.dynamic, dict(c.dynamic)) for c in n.components.values()]
    parts = [{name: _rows(frame, snapshots) for name, frame in own.items()} for _, own in whole]
    for (tables, _), part in zip(whole, parts, strict=True):
        tables.update(part)
    try:
        with _private_api.only_snapshots(n, is_own):
            yield
    finally:
        for (tables, before), part in zip(whole, parts, strict=True):
            for name, frame in list(tables.items()):
                if name not in before or frame is not part[name] or is_edited(name):
                    tables[name] = _merged(before.get(name), frame, everything, is_own)
                else:
                    tables[name] = before[name]


def _rows(frame: pd.DataFrame, snapshots: pd.Index) -> pd.DataFrame:
    return frame.take(frame.index.isin(snapshots).nonzero()[0])


def _merged(
    whole: pd.DataFrame | None, part: pd.DataFrame, everything: pd.Index, is_own: Array
) -> pd.DataFrame:
    """Other snapshots keep their values, and are 0 in new columns, as PyPSA has them."""
    if whole is not None and part.empty:
        return whole
    is_alike = whole is not None and whole.columns.equals(part.columns)
    if whole is None or not (is_alike and whole.index.equals(everything)):
        whole = part.iloc[:0] if whole is None else whole
        whole = whole.reindex(index=everything, columns=part.columns, fill_value=0.0).astype(float)
    whole.iloc[is_own] = part.to_numpy(float)
    return whole
