"""Tables by snapshot, and totals."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from pypsa_gets._arrays import Array
from pypsa_gets.ac._circuit.gather import Study
from pypsa_gets.ac._exact.trials import SnapshotOutcomes
from pypsa_gets.ac._options import Clock


def cost_table(study: Study, found: list[SnapshotOutcomes]) -> pd.DataFrame:
    """The `costs` of a `Result`: weighted, and NaN where infeasible."""
    hourly = [[o.cost if o.feasible else np.nan for o in each] for each in found]
    columns = ["objective", "baseline", "static_baseline"]
    return pd.DataFrame(hourly, study.grid.snapshots, columns).mul(study.weights, axis=0)


def by_snapshot(study: Study, rows: Iterable[Array | None], columns: pd.Index) -> pd.DataFrame:
    """NaN where a snapshot has no row. What lies beyond the columns, as busbars do, is left out."""
    missing = np.full(len(columns), np.nan)
    values = [missing if row is None else row[: len(columns)] for row in rows]
    return pd.DataFrame(np.stack(values), study.grid.snapshots, columns)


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
