"""How soon a whole plan pays back, as a figure and in words."""

import math

import numpy as np

from pypsa_gets._network.results.display import counted
from pypsa_gets._studies.investment.placement import Placement


def payback_years(placed: Placement) -> float:
    """Of the whole plan: its capital over its annual saving less its upkeep. NaN if not known."""
    devices = placed.devices
    has_capital = devices.capital > 0
    if not has_capital.any() or not np.isfinite(devices.payback_years[has_capital]).all():
        return math.nan
    upkeep = (devices.annual_saving - devices.capital / devices.payback_years).where(
        has_capital, devices.annual_cost
    )
    income = placed.saving / placed.years - upkeep.sum()
    return float(devices.capital.sum() / income) if income > 0 else math.nan


def duration(years: float) -> str:
    if not math.isfinite(years):
        return "never" if years > 0 else "–"
    for count, unit in ((365 * years, "day"), (12 * years, "month")):
        if count <= (60 if unit == "day" else 23):
            return counted(math.ceil(count), unit)
    return f"{years:,.1f} years"
