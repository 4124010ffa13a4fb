"""What to build on the secure Texas year, with every line a candidate."""

import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

import pypsa_gets as gets
from benchmarks import cases
from benchmarks.security import secured

COSTS = {"dlr": 1e6, "reconductoring": 10e6}  # for a line and a year
SSSC_SIZES = {0.02: 1e6, 0.05: 2e6}
_RUNS = [("DLR, conductors", None, 280), ("And SSSCs", {"sssc": SSSC_SIZES}, 450)]


def texas(options: Namespace) -> None:
    if not options.texas:
        return print("Pass --texas.")
    cases.print_header(["Candidates", "Hours", "Devices", "Net", "Bound", "Gap", "Seconds", "GB"])
    for label, sizes, seconds in _RUNS:
        row, memory = cases.in_own_process(_placed, options, sizes, options.seconds or seconds)
        cases.print_row(label, *row, f"{memory:.1f}")


def network(path: Path, hours: int | None = None) -> pypsa.Network:
    """Over the whole year, or about so many hours spread evenly over it."""
    n, step = pypsa.Network(path), -(-8760 // (hours or 8760))
    ratings = pd.read_csv(path.with_name("tx123bt-hourly-ratings-mw.csv.xz"), index_col=0)
    n.set_snapshots(n.snapshots[::step])
    gets.add_dlr_factors(n, ratings[::step].set_axis(n.snapshots) / n.lines.s_nom, max_factor=1.3)
    gets.add_reconductoring(n, None, 2.0)
    return secured(n, 0, 1.2)


def _placed(options: Namespace, sizes: Any, seconds: float) -> list[str]:
    n, began = network(options.texas, options.hours), time.monotonic()
    plan = gets.place(n, costs=COSTS, sizes=sizes, time_limit=seconds, progress=False)
    figures = len(n.snapshots), len(plan.devices), plan.net_saving, plan.upper_bound
    return [*(f"{v:,.0f}" for v in figures), f"{plan.gap:.2%}", f"{time.monotonic() - began:.0f}"]
