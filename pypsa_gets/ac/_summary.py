"""Costs by snapshot, and their totals."""

import numpy as np
import pandas as pd

from pypsa_gets.ac._gather import Study
from pypsa_gets.ac._trials import AcOutcome, AcTrials


def cost_table(study: Study, trials: list[AcTrials], chosen: list[AcOutcome]) -> pd.DataFrame:
    """The `costs` of a `Result`: weighted, and NaN where infeasible."""
    columns = {
        "objective": chosen,
        "baseline": [each.baseline for each in trials],
        "static_baseline": [each.static_baseline for each in trials],
    }
    hourly = {k: [o.cost if o.feasible else np.nan for o in each] for k, each in columns.items()}
    return pd.DataFrame(hourly, study.grid.snapshots).mul(study.weights, axis=0)


def total(costs: pd.Series) -> float | None:
    """The sum over the snapshots, or None if one of them is infeasible."""
    return None if costs.empty or costs.isna().any() else float(costs.sum())
