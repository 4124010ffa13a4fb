"""What branches may carry, in MVA: for good, and for a while after an outage."""

import numpy as np
import pandas as pd

from pypsa_gets._io.matpower.columns import kept
from pypsa_gets._io.powsybl.source import Source

LONG_TERM, SHORT_TERM = kept("rateB"), kept("rateC")  # where "file" looks for emergency ratings
_PERMANENT = -1
_LONG_SECONDS, _SHORT_SECONDS = 600, 60  # the least that a limit must last to count as each
_SIDES = {"ONE": "1", "TWO": "2", "THREE": "3", "NONE": ""}
_RATED = {
    "LINE": "lines",
    "TWO_WINDINGS_TRANSFORMER": "2_windings_transformers",
    "THREE_WINDINGS_TRANSFORMER": "3_windings_transformers",
    "BOUNDARY_LINE": "boundary_lines",
}


def winding(transformer: str, side: str) -> str:
    return f"{transformer} winding {side}"


def ratings(source: Source) -> pd.DataFrame:
    """By branch: `rating`, the two emergency ratings, and `limit_<seconds>s` for each duration.

    Each is that of the tighter side, in the selected group of limits.
    """
    rows = _limits(source)
    table = rows.pivot_table("mva", ["branch", "side"], "seconds", "min")
    permanent = table.pop(_PERMANENT) if _PERMANENT in table else pd.Series(np.inf, table.index)
    permanent = permanent.fillna(np.inf)
    table = table[sorted(table.columns, reverse=True)]
    is_low = table.lt(permanent * (1 - 1e-9), axis=0).any(axis=1) & np.isfinite(permanent)
    source.remark(
        table.index[is_low].unique("branch"),
        "Branch {} has a temporary limit below its permanent one, which holds instead.",
    )
    # What may flow for some time may also flow for less.
    lasting = table.apply(lambda limits: np.fmax(limits, permanent)).cummax(axis=1)
    long, short = (table.columns[table.columns >= s] for s in (_LONG_SECONDS, _SHORT_SECONDS))
    longest = table[long].bfill(axis=1).iloc[:, 0] if len(long) else np.nan
    by_side = lasting.rename(columns="limit_{}s".format).assign(
        rating=permanent,
        **{
            LONG_TERM: np.fmax(longest, permanent),
            SHORT_TERM: np.fmax(table[short].max(axis=1), permanent),
        },
    )
    found = by_side.groupby("branch").min()
    has_none = ~found.index.isin(rows.branch[rows.seconds != _PERMANENT])
    found.loc[has_none, [LONG_TERM, SHORT_TERM]] = 0.0  # as in a MATPOWER case
    return found


def _limits(source: Source) -> pd.DataFrame:
    """A row for each limit: `branch`, `side`, `seconds` and `mva`."""
    rows = source.grid.get_loading_limits().reset_index()
    rows = rows[rows.element_type.isin(_RATED) & (rows.value > 0) & (rows.value < 1e300)]
    ties = source["boundary_lines"].tie_line_id
    levels = {
        (kind, column.removeprefix("voltage_level").removesuffix("_id")): cells.to_dict()
        for kind, table in _RATED.items()
        for column, cells in source[table].filter(regex=r"^voltage_level\d?_id$").items()
    }
    kv, found = source["voltage_levels"].nominal_v.to_dict(), []
    for row in rows.itertuples():
        name, side, mva = row.element_id, _SIDES[row.side], row.value
        if row.type == "CURRENT":
            mva *= np.sqrt(3) * kv[levels[row.element_type, side][name]] / 1000
        if row.element_type == "THREE_WINDINGS_TRANSFORMER":
            name = winding(name, side)
        elif row.element_type == "BOUNDARY_LINE":
            name, side = ties[name] or name, name
        # Limits on current and on power each have their own durations.
        found.append((name, f"{side} {row.type}", row.acceptable_duration, mva))
    table = pd.DataFrame(found, columns=["branch", "side", "seconds", "mva"])
    return table.astype({"seconds": int, "mva": float})
