"""What a DC answer saves in AC, as it is and repaired."""

from argparse import Namespace

import numpy as np

import pypsa_gets as gets
from benchmarks import cases

CASES = ["case118_ieee__api", "case73_ieee_rts__api", "case57_ieee", "case300_ieee"]


def repair(options: Namespace) -> None:
    cases.print_header(
        ["Case", "AC, untouched", "Kept by `check`", "Repaired", "Seconds", "MW off `pf()`"]
    )
    for name, path in cases.chosen(options, CASES).items():
        n = cases.with_topology(gets.read_matpower(path), max_actions=3)
        gets.optimize(n, time_limit=3, progress=False)
        kept, ours = gets.ac.check(n), gets.ac.repair(n, options.seconds or 30)
        grid = gets.reconfigured_network(n)
        grid.lpf()
        grid.pf(use_seed=True)
        error = np.abs((grid.lines_t.p0 - n.lines_t.p0).loc[:, grid.lines.active]).max(axis=None)
        costs = (f"{cost:,.1f}" for cost in (ours.baseline, kept.objective, ours.objective))
        cases.print_row(name, *costs, f"{ours.elapsed:.0f}", f"{error:.0e}")
