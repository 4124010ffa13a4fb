"""Costs by snapshot, and their totals."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pypsa_gets.ac._circuit.gather import Study
from pypsa_gets.ac._exact.trials import AcOutcome, AcTrials
from pypsa_gets.ac._options import Clock


class Searched(NamedTuple):
    """The outcomes of one snapshot."""

    best: AcOutcome
    baseline: AcOutcome
    static_baseline: AcOutcome

    @classmethod
    def of(cls, trials: AcTrials, best: AcOutcome) -> "Searched":
        return cls(best, trials.baseline, trials.static_baseline)


def cost_table(study: Study, found: list[Searched]) -> pd.DataFrame:
    """The `costs` of a `Result`: weighted, and NaN where infeasible."""
    columns = {
        "objective": [each.best for each in found],
        "baseline": [each.baseline for each in found],
        "static_baseline": [each.static_baseline for each in found],
    }
    hourly = {k: [o.cost if o.feasible else np.nan for o in each] for k, each in columns.items()}
    return pd.DataFrame(hourly, study.grid.snapshots).mul(study.weights, axis=0)


def total(costs: pd.Series) -> float | None:
    """The sum over the snapshots, or None if one of them is infeasible."""
    return None if costs.empty or costs.isna().any() else float(costs.sum())


def overrun_notes(clock: Clock) -> list[str]:
    if clock.seconds is None or clock.elapsed <= 1.2 * clock.seconds + 3:
        return []
    return [
        f"The call took {clock.elapsed:,.0f} s, though `time_limit` is {clock.seconds:g}. Each "
        "snapshot's baselines and first candidates are never cut short."
    ]
