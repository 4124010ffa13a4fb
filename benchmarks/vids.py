"""VIDs on every branch: against plain PyPSA without them, and the bilinear model on SCIP."""

import math
import time
from argparse import Namespace

import pypsa_gets as gets
from benchmarks import cases
from benchmarks.topology import seconds_to

RANGE = 0.1


def against_plain_pypsa(options: Namespace) -> None:
    cases.print_header(
        [
            *("Case", "No VID", "Bound", "Ours", "Seconds", "Plain PyPSA, s"),
            *("Bilinear on SCIP", "To 90 %: ours, s", "SCIP, s"),
        ]
    )
    gets.demo_network().optimize(solver_name="highs", log_to_console=False)  # loads its libraries
    for name, path in cases.chosen(options).items():
        n = cases.read(path)
        plain, began = n.copy(), time.monotonic()
        plain.optimize(solver_name="highs", log_to_console=False)
        plain_seconds = time.monotonic() - began
        gets.add_vid(n, susceptance_range=RANGE)
        ours = gets.optimize(n.copy(), progress=False)
        theirs = gets.optimize(
            n, vid_method="bilinear", time_limit=options.rival_seconds, progress=False
        )
        assert ours.baseline is not None
        goal = ours.baseline - 0.9 * (ours.baseline - min(ours.objective, theirs.objective))
        rival = seconds_to(goal, theirs.history)
        cases.print_row(
            name,
            *(f"{cost:,.1f}" for cost in (ours.baseline, ours.lower_bound, ours.objective)),
            f"{ours.elapsed:.1f}",
            f"{plain_seconds:.1f}",
            f"{theirs.objective:,.1f}",
            f"{seconds_to(goal, ours.history):.1f}",
            f"{rival:.1f}" if rival < math.inf else f"> {options.rival_seconds:.0f}",
        )
