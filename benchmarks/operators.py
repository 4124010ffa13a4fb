"""An operator's grid, as built and secure, from its own dispatch."""

import time
from argparse import Namespace

import pypsa_gets as gets
from benchmarks.cases import print_header, print_row

RATINGS, OVERLOAD_COST, ACTIONS, SECONDS = 0.7, 10, 3, 30


def as_built(options: Namespace) -> None:
    if not options.operator:
        print("Skipped: give --operator FILE.")
        return
    base = gets.read_powsybl(options.operator)
    base.lines["s_max_pu"] *= RATINGS
    base.transformers["s_max_pu"] *= RATINGS
    gets.add_contingencies(base)
    gets.set_emergency_ratings(base, overload_cost=OVERLOAD_COST)
    gets.add_busbar_splitting(base, as_built=True)
    gets.set_switching_limits(base, max_actions=ACTIONS)

    print_header(["Allowed", "Redispatch, MW", "Overloads, MW", "Cost", "Actions", "Switches", "s"])
    for label in ("Splits", "Splits and line switching"):
        n = base.copy()
        if label != "Splits":
            gets.add_line_switching(n)
        began = time.monotonic()
        study = gets.redispatch(n, from_set_points=True, time_limit=options.seconds or SECONDS)
        seconds = f"{time.monotonic() - began:.1f}"
        if label == "Splits":
            _print("No action", study, "untouched", "–")
        _print(label, study, "optimised", seconds)


def _print(label: str, study: gets.Redispatch, grid: str, seconds: str) -> None:
    if (result := study.results.get(grid)) is None:
        print_row(label, "infeasible", *["–"] * 5)
        return
    figures = study.table.volume[grid], result.overloads.overload.sum(), study.table.cost[grid]
    switches = sum(map(len, result.actions.get("switches", [])))
    print_row(label, *(f"{each:,.1f}" for each in figures), len(result.actions), switches, seconds)
