"""Many snapshots: a year of 118 buses."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import pypsa_gets as gets
from benchmarks import cases

HOURS = 8760
SAMPLE = range(100, HOURS, 367)  # meets every month and most hours of the day
SAMPLE_SECONDS = 15


def synthetic_year() -> pd.DataFrame:
    """Demand as a share of its peak, and weather: daily and yearly waves with lasting noise."""
    rng, hour = np.random.default_rng(0), np.arange(HOURS)

    def noise(memory: float) -> Any:
        return lfilter([(1 - memory**2) ** 0.5], [1, -memory], rng.standard_normal(HOURS))

    day, season = -np.cos(2 * np.pi * (hour - 3) / 24), -np.cos(2 * np.pi * (hour - 400) / HOURS)
    demand = 0.82 + 0.11 * day + 0.05 * season + 0.02 * noise(0.95)
    return pd.DataFrame(
        {
            "demand": demand / demand.max(),
            "temperature": 17 + 11 * season + 5 * day + 3 * noise(0.98),
            "wind_speed": 1.2 * np.hypot(noise(0.96), noise(0.96)),
        },
        pd.date_range("2030-01-01", periods=HOURS, freq="h"),
    )


def solve_hours(hours: slice, **options: Any) -> gets.Result:
    data = synthetic_year()[hours]
    n = cases.with_topology(gets.read_matpower(cases.pglib("case118_ieee__api")), max_actions=3)
    n.set_snapshots(data.index)
    demand = np.outer(data.demand, n.loads.p_set)
    n.loads_t.p_set = pd.DataFrame(demand, n.snapshots, n.loads.index)
    gets.add_load_shedding(n, cases.VOLL)
    gets.add_dlr(n, data[["temperature", "wind_speed"]])
    gets.add_vid(n, susceptance_range=0.1)
    return gets.optimize(n, progress=False, **options)


def year(options: Namespace) -> None:
    cases.print_header(["Hours", "Static", "DLR alone", "Bound", "Ours", "Minutes", "GB"])
    for hours in (slice(5, HOURS, 10), slice(HOURS)):
        ours, memory = cases.in_own_process(solve_hours, hours)
        figures = ours.static_baseline, ours.baseline, ours.lower_bound, ours.objective
        measured = f"{ours.elapsed / 60:.1f}", f"{memory:.1f}"
        cases.print_row(len(ours.costs), *(f"{cost:,.0f}" for cost in figures), *measured)
    seconds = options.seconds or SAMPLE_SECONDS
    sample = pd.concat(solve_hours(slice(t, t + 1), time_limit=seconds).costs for t in SAMPLE)
    in_year, alone = ours.costs.objective[sample.index].sum(), sample.objective.sum()
    print(f"\nOf the saving in {len(sample)} hours solved for {seconds:g} s each, the year keeps")
    for label, column in (("static ratings", "static_baseline"), ("DLR alone", "baseline")):
        base = sample[column].sum()
        print(f"- {(base - in_year) / (base - alone):.1%} against {label}")
