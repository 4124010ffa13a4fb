"""Long runs that storage and caps tie together, the hook, and good answers early."""

import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

import pypsa_gets as gets
from benchmarks import cases

VOLL = 3000
_HEADER = ["Hours", "Untouched", "Bound", "Ours", "Gap closed", "Seconds", "GB, largest process"]


def solve_europe(path: Path, hours: int, seconds: float) -> gets.Result:
    n = cases.with_topology(pypsa.Network(path), max_actions=3)
    gets.add_load_shedding(n, VOLL)
    return gets.optimize(n, n.snapshots[:hours], time_limit=seconds, progress=False)


def solve_texas(path: Path, hours: int, seconds: float) -> gets.Result:
    """With cyclic batteries, and coal capped at 70 % of what it gives uncapped."""
    n = pypsa.Network(path)
    n.set_snapshots(n.snapshots[:hours])
    gets.add_load_shedding(n, VOLL)
    free = n.copy()
    gets.optimize(free, progress=False)
    coal = free.generators_t.p.loc[:, free.generators.carrier == "Coal"].sum(axis=None)
    del free
    n.add(
        "GlobalConstraint",
        "coal",
        type="operational_limit",
        carrier_attribute="Coal",
        sense="<=",
        constant=0.7 * coal,
    )
    buses = n.buses.index[::10]
    n.add("StorageUnit", buses, bus=buses, p_nom=500, max_hours=4, cyclic_state_of_charge=True)
    n = cases.with_topology(n, max_actions=3)
    return gets.optimize(n, time_limit=seconds, progress=False)


def _print(solve: Any, path: Path, hours: int, seconds: float) -> None:
    ours, memory = cases.in_own_process(solve, path, hours, seconds)
    costs = (f"{cost:,.0f}" for cost in (ours.baseline, ours.lower_bound, ours.objective))
    cases.print_row(hours, *costs, f"{closed(ours):.1%}", f"{ours.elapsed:.0f}", f"{memory:.1f}")
    print(*(f"\n- {note}" for note in ours.notes), flush=True)


def closed(result: gets.Result) -> float:
    assert result.baseline is not None
    assert result.lower_bound is not None
    return (result.baseline - result.objective) / (result.baseline - result.lower_bound)


def europe(options: Namespace) -> None:
    if options.europe is None:
        print("Left out: pass a PyPSA-Eur network with --europe.")
        return
    cases.print_header(_HEADER)
    for hours, seconds in ((168, 240), (648, 1150)):
        if options.hours in (None, hours):
            _print(solve_europe, options.europe, hours, options.seconds or seconds)


def texas(options: Namespace) -> None:
    if options.texas is None:
        print("Left out: pass TX-123BT with --texas.")
        return
    cases.print_header(_HEADER)
    _print(solve_texas, options.texas, options.hours or 8760, options.seconds or 3300)


def hook(options: Namespace) -> None:
    cases.print_header(["Case", "Ours", "Bound", "Seconds in all"])
    for name, path in cases.chosen(options, ["case118_ieee__api"]).items():
        n, began = cases.with_topology(cases.read(path)), time.perf_counter()
        search = gets.hook(time_limit=options.seconds or 15, progress=False)
        n.optimize(extra_functionality=search, solver_name="highs", log_to_console=False)
        result = gets.finish(n)
        seconds = time.perf_counter() - began
        costs = (f"{cost:,.1f}" for cost in (result.objective, result.lower_bound))
        cases.print_row(name, *costs, f"{seconds:.1f}")


def scigrid(options: Namespace) -> None:
    """The saving against the time limit, on one core and on two."""
    if options.scigrid is None:
        print("Left out: pass PyPSA's example network with --scigrid.")
        return
    n = pypsa.Network(options.scigrid)
    n.lines["s_max_pu"] = 0.7
    n.lines.loc[["316", "527", "602"], "s_nom"] = 1715
    limits = [options.seconds] if options.seconds else [15, 30, 90]
    shares = pd.DataFrame(index=pd.Index(limits, name="Time limit (s)"), dtype=float)
    cases.print_header(
        ["Cores", "Time limit", "No action", "Bound", "Ours", "Gap closed", "Seconds"]
    )
    for workers in (2, 1):
        for limit in limits:
            grid = cases.with_topology(n)
            ours = gets.optimize(grid, time_limit=limit, workers=workers, progress=False)
            costs = (f"{cost:,.0f}" for cost in (ours.baseline, ours.lower_bound, ours.objective))
            cases.print_row(workers, limit, *costs, f"{closed(ours):.1%}", f"{ours.elapsed:.0f}")
            shares.loc[limit, ("One core", "Two cores")[workers - 1]] = 100 * closed(ours)
    if options.output:
        options.output.mkdir(parents=True, exist_ok=True)
        axes = shares.plot(marker="o", ylim=(0, 100), xlim=0, grid=True, figsize=(6, 3.2))
        axes.set(ylabel="Share of the possible saving (%)", title="A day of SciGRID-DE")
        axes.figure.savefig(options.output / "time-limit.png", dpi=110, bbox_inches="tight")
