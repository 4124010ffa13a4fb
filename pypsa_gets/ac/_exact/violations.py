"""The limits that an operating point breaks."""

import numpy as np
import pandas as pd

from pypsa_gets._arrays import Array
from pypsa_gets._grid.grid import Grid
from pypsa_gets.ac._exact.opf import TOLERANCE, angle_limits
from pypsa_gets.ac._exact.trials import AcOutcome

VIOLATION_COLUMNS = ["limit", "component", "name", "value", "bound", "description"]

_Row = tuple[str, str, str, float, float, str]


def violations(grid: Grid, outcome: AcOutcome) -> pd.DataFrame:
    """A row for each broken limit, of each kind the worst first."""
    rows: list[_Row] = []
    if outcome.solution is None or outcome.feasible:
        return pd.DataFrame(rows, columns=VIOLATION_COLUMNS)
    point, circuit = outcome.point, outcome.point.circuit
    branches, base = circuit.branches, circuit.base
    nodes = grid.sites.of_bus(circuit.bus)
    every_branch = np.arange(grid.branch_count)

    def add(
        limit: str, sites: Array, values: Array, bounds: tuple, scale: float, text: str
    ) -> None:
        nearest = np.clip(values, *bounds)
        excess = np.abs(values - nearest)
        for i in np.argsort(-excess, kind="stable")[: (excess > 10 * TOLERANCE).sum()]:
            site, value, bound = sites[i], values[i] * scale, nearest[i] * scale
            words = text.format(place=grid.describe(site), value=value, bound=bound)
            rows.append((limit, *grid.label(site), value, bound, words))

    lacking = outcome.solution.imbalance
    for limit, values, unit in (("active", lacking.real, "MW"), ("reactive", lacking.imag, "MVAr")):
        for sign, verb in ((1, "lacks"), (-1, "cannot absorb")):
            text = f"{{place}} {verb} {{value:.4g}} {unit}"
            add(f"{limit} power", nodes, sign * values, (-np.inf, 0.0), base, text)
    text = "{place} is at {value:.4f} p.u. against {bound:.4g}"
    add("voltage", nodes, np.abs(point.voltage), (circuit.v_min, circuit.v_max), 1.0, text)
    active_only = circuit.rates_active_power
    loading = np.abs(point.power.real if active_only else point.power).max(axis=1, initial=0.0)
    text = f"{{place}} carries {{value:.5g}} {'MW' if active_only else 'MVA'} against {{bound:.5g}}"
    add("rating", every_branch, loading, (0.0, branches.rating), base, text)
    text = "{place} spans {value:.2f}° against {bound:.4g}°"
    across = point.angle[branches.ends[:, 0]] - point.angle[branches.ends[:, 1]]
    add("angle", every_branch, across, angle_limits(circuit), np.degrees(1), text)
    gaps, most = point.angle[circuit.bus] - point.angle, circuit.max_angle
    add("angle", nodes, gaps, (-most, most), np.degrees(1), text)
    return pd.DataFrame(rows, columns=VIOLATION_COLUMNS)


def in_words(broken: pd.DataFrame, most: int = 3) -> str:
    """Why an outcome is not feasible."""
    if broken.empty:
        return "Ipopt did not converge"
    more = f", and {len(broken) - most} more" if len(broken) > most else ""
    return "; ".join(broken.description[:most]) + more
