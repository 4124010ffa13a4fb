"""A benefit study and one bus's hosting capacity, on the secure Texas year with dynamic ratings."""

import time
from argparse import Namespace

import pandas as pd
import pypsa

import pypsa_gets as gets
from benchmarks import cases
from benchmarks.security import secured


def texas(options: Namespace) -> pypsa.Network:
    """With no topology."""
    n = pypsa.Network(options.texas)
    path = options.texas.with_name("tx123bt-hourly-ratings-mw.csv.xz")
    ratings = pd.read_csv(path, index_col=0).set_axis(n.snapshots)
    n.set_snapshots(n.snapshots[: options.hours])
    gets.add_dlr_factors(n, ratings.loc[n.snapshots] / n.lines.s_nom)
    return secured(n, 0, 1.2)


def year(options: Namespace) -> None:
    """The new generation is at the bus of the largest wind farm, and has its availability."""
    if not options.texas:
        print("Needs --texas.")
        return
    n = texas(options)
    varying = n.generators.loc[n.generators_t.p_max_pu.columns]
    farm = varying.p_nom[varying.carrier.str.lower() == "wind"].idxmax()
    bus, profile = n.generators.bus[farm], n.generators_t.p_max_pu[farm]
    studies = {
        "Benefits": lambda: gets.benefits(n),
        f"Hosting capacity of bus {bus}": lambda: gets.hosting_capacity(n, bus, profile),
    }
    cases.print_header(["Study", "Hours", "Seconds"])
    answers = []
    for label, study in studies.items():
        began = time.monotonic()
        answers.append(repr(study()))
        cases.print_row(label, f"{len(n.snapshots):,}", f"{time.monotonic() - began:.0f}")
    print(*(f"\n```text\n{text}\n```" for text in answers), sep="\n")
