"""Switching and splitting: against the papers' MILP, under limits, and as grids grow."""

import math
import time
from argparse import Namespace
from pathlib import Path

import pandas as pd
import pypsa
from matplotlib.figure import Figure

import pypsa_gets as gets
from benchmarks import cases, node_breaker

GROWTH = ["case118_ieee__api", "case1354_pegase__api", "case13659_pegase__api"]
LIMITED_UP_TO = 200  # buses


def seconds_for(n: pypsa.Network, options: Namespace) -> float:
    return float(
        options.seconds or (15 if len(n.buses) < 200 else 30 if len(n.buses) < 1e3 else 60)
    )


def seconds_to(cost: float, history: pd.DataFrame) -> float:
    return float(min(history.seconds[history.cost <= cost], default=math.inf))


def against_the_papers(options: Namespace) -> None:
    cases.print_header(
        [
            *("Case", "No action", "Bound", "Ours", "After, s", "Papers' MILP"),
            *("To 90 %: ours, s", "MILP, s", "Ratio"),
        ]
    )
    for name, path in cases.chosen(options).items():
        n = cases.read(path)
        ours = gets.optimize(
            cases.with_topology(n), time_limit=seconds_for(n, options), progress=False
        )
        theirs = node_breaker.solve(n, options.rival_seconds)
        best = min(theirs.cost, default=math.inf)
        assert ours.baseline is not None
        goal = ours.baseline - 0.9 * (ours.baseline - min(ours.objective, best))
        own, rival = seconds_to(goal, ours.history), seconds_to(goal, theirs)
        beyond, rival = "> " * (rival == math.inf), min(rival, options.rival_seconds)
        cases.print_row(
            name,
            *(f"{cost:,.1f}" for cost in (ours.baseline, ours.lower_bound, ours.objective)),
            f"{ours.elapsed:.1f}" + ", optimal" * (ours.status == "optimal"),
            f"{best:,.1f}" if best < math.inf else "none",
            f"{own:.1f}",
            f"{beyond}{rival:.0f}",
            f"{beyond}{rival / own:.0f}",
        )
        if options.output:
            save_curves(options.output / name, ours, theirs, options.rival_seconds)


def save_curves(stem: Path, ours: gets.Result, theirs: pd.DataFrame, seconds: float) -> None:
    stem.parent.mkdir(parents=True, exist_ok=True)
    curves = {"pypsa-gets": ours.history, "papers' MILP": theirs}
    pd.concat(curves, names=["method", "step"]).to_csv(f"{stem}.csv")
    figure = Figure((7, 4), layout="constrained")
    ax = figure.subplots()
    for (label, curve), end in zip(curves.items(), (ours.elapsed, seconds), strict=True):
        if len(curve):
            costs = [*curve.cost, curve.cost.iloc[-1]]
            ax.step([*curve.seconds, end], costs, where="post", label=label)
    ax.axhline(ours.baseline or math.nan, color="grey", ls="--", label="no action")
    ax.axhline(ours.lower_bound or math.nan, color="grey", ls=":", label="bound")
    ax.set(xscale="log", xlabel="seconds", ylabel="cost", title=stem.name)
    ax.legend()
    figure.savefig(f"{stem}.png")


def limited(options: Namespace) -> None:
    cases.print_header(["Case", "Limit", "Bound", "Ours", "After, s"])
    for name, path in cases.chosen(options, cases.PGLIB[:1]).items():
        n = cases.read(path)
        if len(n.buses) > LIMITED_UP_TO and not options.only:
            continue
        variants = {
            "3 actions": (cases.with_topology(n, max_actions=3), seconds_for(n, options)),
            "lines only": (cases.with_topology(n, splitting=False), options.seconds or 60),
        }
        for limit, (grid, seconds) in variants.items():
            ours = gets.optimize(grid, time_limit=seconds, progress=False)
            figures = f"{ours.lower_bound:,.1f}", f"{ours.objective:,.1f}"
            cases.print_row(name, limit, *figures, f"{ours.elapsed:.1f}")


def growth(options: Namespace) -> None:
    cases.print_header(
        ["Case", "No action", "Bound", "Ours", "Seconds", "GB", "PyPSA's model build, s", "GB"]
    )
    for name in options.only or GROWTH:
        path = cases.chosen(options, [name])[name]
        ours, memory = cases.in_own_process(_solve_by_default, path)
        build, build_memory = cases.in_own_process(_build, path)
        costs = (f"{cost:,.0f}" for cost in (ours.baseline, ours.lower_bound, ours.objective))
        measured = f"{ours.elapsed:.0f}", f"{memory:.1f}", f"{build:.1f}", f"{build_memory:.1f}"
        cases.print_row(name, *costs, *measured)


def _solve_by_default(path: Path) -> gets.Result:
    return gets.optimize(cases.with_topology(gets.read_matpower(path)), progress=False)


def _build(path: Path) -> float:
    n, began = gets.read_matpower(path), time.monotonic()
    n.optimize.create_model()
    return time.monotonic() - began
