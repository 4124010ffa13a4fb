"""Reconductoring: a conductor that may run hotter multiplies a line's rating, and leaves x."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from pypsa_gets._arrays import Array
from pypsa_gets._errors import InputError, listing
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._grid.tables.arguments import Names, PerBranch, chosen_branches, per_branch, require
from pypsa_gets._grid.tables.components_api import with_tables
from pypsa_gets._model.technologies.base import Rating, checked_capital_costs

if TYPE_CHECKING:
    import pypsa

FACTOR = "gets_reconductoring_factor"
WRITTEN = "gets_reconductored_s_max_pu"  # shows whether the user has overwritten the rating since


@with_tables
def add_reconductoring(
    n: pypsa.Network,
    lines: Names,
    factor: PerBranch = 2.0,
    *,
    capital_cost: PerBranch | None = None,
) -> None:
    """Multiply the rating of lines, or of every line if `lines` is None.

    The factor goes into `s_max_pu`, so set any margin of your own first. It combines with a
    dynamic rating, and like that it counts in `baseline` and not in `static_baseline`. `factor`
    may be a Series or dict by line name.

    With a `capital_cost`, by line and over the horizon, the solve decides what to build.

    Calling it again replaces the factor of the lines given. 1 removes it.
    """
    network.refuse_scenarios(n)
    if lines is None:
        named = [v for v in (factor, capital_cost) if isinstance(v, Mapping | pd.Series)]
        lines = pd.Series(named[0]).index if named else n.lines.index
    names = chosen_branches(n, lines, None, factor=[factor], capital_cost=[capital_cost])["Line"]
    wanted = per_branch("factor", factor, "Line", names)
    require(
        "factor",
        "Line",
        (wanted >= 1) & np.isfinite(wanted),
        "it must be finite and at least 1",
        wanted,
    )
    costs = checked_capital_costs(capital_cost, "Line", names)
    _rerate(n, wanted)
    RECONDUCTORING.store_capital_costs(n, "Line", costs)


def _rerate(n: pypsa.Network, wanted: pd.Series) -> None:
    names, lines = wanted.index, n.components["Line"]
    change = wanted / _factors(n).mask(_is_overwritten(n), 1.0)[names]
    lines.static.loc[names, "s_max_pu"] *= change
    for table in {"s_max_pu", schema.STATIC_S_MAX_PU}.intersection(lines.dynamic):
        frame = lines.dynamic[table]
        frame = frame * change.reindex(frame.columns, fill_value=1.0)
        if table == "s_max_pu":  # PyPSA's export leaves out a series that is 1 throughout
            is_lost = (frame == 1).all() & (lines.static.s_max_pu.reindex(frame.columns) != 1)
            frame.loc[:, is_lost] = 1 - 1e-15
        lines.dynamic[table] = frame
    schema.set_column(n, "Line", FACTOR, wanted, 1.0)
    schema.set_column(
        n, "Line", WRITTEN, lines.static.s_max_pu[names].where(wanted != 1, 0.0), np.nan
    )


def _is_overwritten(n: pypsa.Network) -> pd.Series:
    written = schema.column(n, "Line", WRITTEN, np.nan)  # clustering leaves it unknown
    is_kept = np.isclose(n.components["Line"].static.s_max_pu, written) | written.isna()
    return (_factors(n) != 1) & ~is_kept


def _factors(n: pypsa.Network) -> pd.Series:
    """Clustering takes a mean in which a line without a factor counts as 0."""
    return schema.column(n, "Line", FACTOR, 1.0).clip(lower=1.0)


class Reconductoring(Rating):
    key, label, call = "reconductoring", "Reconductoring", "add_reconductoring"
    legend = "reconductored"
    columns: ClassVar = {FACTOR: 1.0, WRITTEN: 0.0}
    size_argument = "factor"

    def declare(self, n: pypsa.Network, names: Mapping[str, Any] | None, size: Any) -> None:
        add_reconductoring(n, names and names["Line"], size)

    def sizes(self, n: pypsa.Network) -> Array:
        return schema.branch_column(n, FACTOR, 1.0).clip(min=1.0)

    def remove(self, n: pypsa.Network, component: str, names: pd.Index) -> None:
        self.factor(n, n.snapshots[:1])
        _rerate(n, pd.Series(1.0, names))

    def factor(self, n: pypsa.Network, snapshots: pd.Index) -> Array:
        if len(edited := n.components["Line"].static.index[_is_overwritten(n)]):
            raise InputError(
                f"`s_max_pu` of line {listing(edited)} was changed after `add_reconductoring`, "
                "whose factor it held. Call that again, which multiplies the present value."
            )
        return np.tile(_factors(n), (len(snapshots), 1))


RECONDUCTORING = Reconductoring()
