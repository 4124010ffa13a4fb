"""Under N-1: preventive and curative actions, other tools, large grids and a year."""

import time
from argparse import Namespace
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pypsa

import pypsa_gets as gets
from benchmarks import cases

PREVENTIVE = [  # case, actions, seconds
    ("case118_ieee", 3, 10),
    ("case118_ieee", None, 15),
    ("case118_ieee__api", 3, 10),
    ("case118_ieee__api", None, 30),
    ("case118Blumsack", None, 15),
    ("case1354_pegase", None, 60),
]
CURATIVE = [  # case, long and short term, preventive actions, seconds
    ("case118_ieee", 1.0, 1.4, 0, 20),
    ("case118_ieee__api", 1.25, 1.6, 0, 20),
    ("case118_ieee__api", 1.25, 1.6, 3, 30),
]
GROWTH = {"case300_ieee": 30, "case2869_pegase": 120, "case9241_pegase": 500}  # seconds
_COLUMNS = ["Secure baseline", "Bound", "Ours", "Gap", "Seconds"]


def secured(
    n: pypsa.Network,
    actions: int | None,
    long_term: float = 1.25,
    short_term: float | None = None,
    overload_cost: float | None = None,
) -> pypsa.Network:
    n.generators["p_min_pu"] = n.generators.p_min_pu.clip(upper=0.0)
    gets.add_load_shedding(n, cases.VOLL)
    gets.add_contingencies(n, whole_branches=True)
    gets.set_emergency_ratings(n, long_term, short_term, overload_cost)
    return cases.with_topology(n, max_actions=actions)


def _path(options: Namespace, name: str) -> Path | None:
    found = [cases.pglib(name), *([options.cases / f"{name}.m"] if options.cases else [])]
    return next(
        (path for path in found if path.exists() and name in (options.only or [name])), None
    )


def _figures(result: gets.Result) -> list[str]:
    costs = (result.static_baseline, result.lower_bound, result.objective)
    return [
        *("none" if cost is None else f"{cost:,.2f}" for cost in costs),
        f"{result.gap:.2%}",
        f"{result.elapsed:.1f}",
    ]


def _solved(n: pypsa.Network, seconds: float | None) -> gets.Result:
    return gets.optimize(n, time_limit=seconds, progress=False)


def preventive(options: Namespace) -> None:
    cases.print_header(["Case", "Actions", *_COLUMNS])
    others = sorted(set(options.only or ()) - {name for name, *_ in PREVENTIVE})
    for name, actions, seconds in [*PREVENTIVE, *((name, None, 30) for name in others)]:
        if path := _path(options, name):
            result = _solved(secured(gets.read_matpower(path), actions), options.seconds or seconds)
            cases.print_row(name, actions or "any", *_figures(result))
    if options.texas:
        n = secured(pypsa.Network(options.texas), 3, 1.2)
        n.set_snapshots(n.snapshots[5::731])
        cases.print_row(
            "TX-123BT, 12 hours", "3 an hour", *_figures(_solved(n, options.seconds or 30))
        )


def curative(options: Namespace) -> None:
    cases.print_header(["Case", "Long, short term", "Preventive actions", *_COLUMNS])
    for name, long_term, short_term, actions, seconds in CURATIVE:
        if path := _path(options, name):
            n = secured(gets.read_matpower(path), actions, long_term, short_term)
            gets.allow_curative(n)
            cases.print_row(
                name,
                f"{long_term}, {short_term}",
                actions,
                *_figures(_solved(n, options.seconds or seconds)),
            )


def rivals(options: Namespace) -> None:
    """The overload that ToOp was given, and a secure dispatch that PyPSA can solve too."""
    n = gets.read_matpower(cases.pglib("case118_ieee"))
    _solved(n, None)
    output = (n.generators_t.p.iloc[0] / n.generators.p_nom).fillna(0.0)
    n.generators = n.generators.assign(p_min_pu=output, p_max_pu=output, marginal_cost=0.0)
    gets.add_contingencies(n, whole_branches=True)
    gets.set_emergency_ratings(n, overload_cost=1)
    cases.print_header(["Overload in MW", *_COLUMNS])
    cases.print_row(
        "case118_ieee, pinned, 4 actions",
        *_figures(_solved(cases.with_topology(n, max_actions=4), options.seconds or 10)),
    )
    if options.scigrid:
        print()
        cases.print_header(["SciGRID-DE, one hour", "Cost", "Seconds", "GB"])
        for label, by_pypsa in (("pypsa-gets", False), ("PyPSA", True)):
            (cost, seconds), memory = cases.in_own_process(_scigrid_hour, options.scigrid, by_pypsa)
            cases.print_row(label, f"{cost:,.2f}", f"{seconds:.1f}", f"{memory:.2f}")


def _scigrid_hour(path: Path, by_pypsa: bool) -> tuple[float, float]:
    n = pypsa.Network(path)
    n.set_snapshots(n.snapshots[12:13])
    n.remove("StorageUnit", n.storage_units.index)
    n.lines.loc[["316", "527", "602"], "s_nom"] = 1715
    gets.add_load_shedding(n, cases.VOLL)
    branches = n.passive_branches()
    bridges = set(
        map(
            frozenset,
            nx.bridges(nx.MultiGraph(list(zip(branches.bus0, branches.bus1, strict=True)))),
        )
    )
    meshed = branches.index[
        [frozenset(ends) not in bridges for ends in zip(branches.bus0, branches.bus1, strict=True)]
    ]
    began = time.monotonic()
    if by_pypsa:
        n.optimize.optimize_security_constrained(branch_outages=meshed, log_to_console=False)
    else:
        gets.add_contingencies(n, whole_branches=True)
        _solved(n, None)
    return n.objective, time.monotonic() - began


def growth(options: Namespace) -> None:
    cases.print_header(["Case", "Outages", *_COLUMNS, "GB"])
    for name in options.only or GROWTH:
        result, memory = cases.in_own_process(
            _with_overloads, cases.pglib(name), options.seconds or GROWTH.get(name, 60)
        )
        cases.print_row(name, f"{result.details['outages']:,}", *_figures(result), f"{memory:.1f}")


def _with_overloads(path: Path, seconds: float) -> gets.Result:
    return _solved(secured(gets.read_matpower(path), None, overload_cost=1000), seconds)


def year(options: Namespace) -> None:
    """Hourly ratings, VIDs and 3 actions, at 0.3 s an hour; and a sample at 5 s each."""
    if not options.texas:
        print("Needs --texas.")
        return
    hours = np.flatnonzero(np.arange(8760) // 168 % options.every == 0)
    whole, memory = cases.in_own_process(
        _texas, options.texas, hours, (options.seconds or 0.3) * len(hours)
    )
    sample = hours[5 :: max(len(hours) // 12, 1) + 1]
    alone = [_texas(options.texas, np.array([hour]), 5) for hour in sample]
    costs = pd.concat([result.costs for result in alone])
    in_year, best = whole.costs.objective[costs.index].sum(), costs.objective.sum()
    bases = costs.static_baseline.sum(), costs.baseline.sum()
    cases.print_header(
        ["Hours", *_COLUMNS, "GB", "Ratings alone", "Of the sample's saving", "Beyond ratings"]
    )
    cases.print_row(
        f"{len(hours):,}",
        *_figures(whole),
        f"{memory:.1f}",
        f"{whole.baseline:,.2f}",
        *(f"{(base - in_year) / (base - best):.1%}" for base in bases),
    )


def _texas(path: Path, hours: np.ndarray, seconds: float) -> gets.Result:
    n = pypsa.Network(path)
    ratings = pd.read_csv(path.with_name("tx123bt-hourly-ratings-mw.csv.xz"), index_col=0).set_axis(
        n.snapshots
    )
    n.set_snapshots(n.snapshots[hours])
    gets.add_dlr_factors(n, ratings.iloc[hours] / n.lines.s_nom)
    gets.add_vid(n, susceptance_range=0.1)
    return _solved(secured(n, 3, 1.2), seconds)
