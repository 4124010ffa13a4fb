"""How PyPSA's clustering merges our columns. Unless told, it refuses values that differ."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gets import _private_api
from pypsa_gets._grid.tables.marks import SERIES_MARK, SETTING_MARK

Rule = str | Callable[[pd.Series], Any]
_OURS = ("gets_", "matpower_", "pandapower_")


def _filled(how: str, default: float) -> Rule:
    """NaN stands for the default, and pandas would skip it."""
    return lambda values: values.fillna(default).agg(how)


def _if_agreed(values: pd.Series) -> Any:
    return values.iloc[0] if values.nunique(dropna=False) == 1 else np.nan


def _if_alone(values: pd.Series) -> Any:
    return values.iloc[0] if len(values) == 1 else np.nan


def _shares(values: pd.Series) -> float:
    return -1.0 if (values < 0).any() else float(values.sum(min_count=1))


_ALL, _ANY, _SUM = _filled("min", 0.0), _filled("max", 0.0), _filled("sum", 0.0)
# A merged element has a freedom as far as all its parts do, and fails if any of them can.
# The keys are names as stored, without "gets_".
_RULES: dict[str, Rule] = {
    **dict.fromkeys(("switchable", "splittable", "internal", "sssc_max_voltage"), _ALL),
    **dict.fromkeys(("starts_open", "unmonitored", "short_term", "shedding", "segment"), _ALL),
    **{f"starts_on_busbar2_bus{end}": _ALL for end in ("", "0", "1")},
    **dict.fromkeys(("outage", "curative_cost", "dlr_rated", "dlr_own_series"), _ANY),
    **dict.fromkeys(("as_built", "restricted", "outage_by_breakers"), _ANY),
    **dict.fromkeys(("constant_cost", "curative_up", "curative_down"), _SUM),
    "susceptance_min": _filled("max", 1.0),
    "susceptance_max": _filled("min", 1.0),
    "long_term": _filled("min", 1.0),
    "angle_min": "max",
    "angle_max": "min",
    "q_min": _filled("sum", -np.inf),
    "q_max": _filled("sum", np.inf),
    "pickup_share": _shares,
    **{f"{key}_capital_cost": _shares for key in ("dlr", "reconductoring", "vid", "sssc")},
    "reconductoring_factor": "capacity_weighted_average",
    "reconductored_s_max_pu": _if_alone,
    # Per snapshot. The factor of merged lines is found again from their ratings.
    "dlr_factor": _if_alone,
    "static_s_max_pu": "mean",
    **dict.fromkeys(("baseline_series", "baseline_emergency_series"), "mean"),
    "baseline_on": _filled("max", 2.0),
    **dict.fromkeys(("has_long_term_series", "has_short_term_series"), _ALL),
    **dict.fromkeys(("dlr_emergency_factor", "long_term_series", "short_term_series"), _ALL),
}


def register_rules(columns: Iterable[str] = ()) -> None:
    """Add our rules to PyPSA's defaults. Other `columns` of ours keep a value that all share."""
    rules: dict[str, Rule] = {name: _if_agreed for name in columns if name.startswith(_OURS)}
    rules |= {name: _ANY for name in rules if name.startswith(SETTING_MARK)}
    rules |= {name: _ALL for name in rules if name.startswith(SERIES_MARK)}
    rules |= {f"gets_{name}": rule for name, rule in _RULES.items()}
    for defaults in _private_api.clustering_defaults():
        defaults |= rules | defaults
