"""Standing procedures, and limits on switching over time, on the secure Texas year."""

import time
from argparse import Namespace
from itertools import pairwise

import pypsa

import pypsa_gets as gets
from benchmarks import cases
from benchmarks.security import secured

_SECONDS = 280


def _texas(options: Namespace) -> pypsa.Network:
    n = pypsa.Network(options.texas)
    n.set_snapshots(n.snapshots[: options.hours])
    return secured(n, 3, 1.2)


def year(options: Namespace) -> None:
    """Three procedures of 3 actions, each held for 8 hours; and one topology for all hours."""
    if not options.texas:
        print("Needs --texas.")
        return
    n, began = _texas(options), time.monotonic()
    book = gets.procedures(n, count=3, min_duration=8, time_limit=options.seconds or _SECONDS)
    cases.print_header(
        [
            "Work",
            "Untouched",
            "Cost",
            "Saving in production",
            "Saving in shed load",
            "Changes",
            "Seconds",
        ]
    )
    changes = sum(one != other for one, other in pairwise([0, *book.schedule]))
    _print_row("3 procedures, 8 hours each", book.result, changes, time.monotonic() - began)
    summary, began = repr(book), time.monotonic()
    del book
    gets.set_switching_limits(n, max_actions=3, single_topology=True)
    result = gets.optimize(n, time_limit=options.seconds or _SECONDS)
    _print_row("One topology", result, int(len(result.actions) > 0), time.monotonic() - began)
    print(f"\n```text\n{summary}\n```")


def _print_row(work: str, result: gets.Result, changes: int, seconds: float) -> None:
    figures = (
        result.baseline,
        result.objective,
        result.saving_from_production,
        result.saving_from_shedding,
        changes,
        seconds,
    )
    cases.print_row(work, *("none" if own is None else f"{own:,.0f}" for own in figures))
