"""Study the bundled IEEE RTS-24: what congestion costs, what to build, and how to operate it."""

import argparse
import os
import tempfile
from pathlib import Path
from typing import Any

import pypsa_gets as gets
from pypsa_gets._errors import InputError
from pypsa_gets._show.cli.output import say, wrapped

_PAGE = "pypsa-gets-demo.html"
_TITLE = "Demo: the IEEE RTS-24 with cut ratings and made-up loads, weather and prices"
_CURRENCY = "$"
_HOURS_A_YEAR = 8760
_RATING_SHARE, _EMERGENCY_RATING = 0.6, 1.3
_SSSC_VOLTAGE = 0.02
# Made-up prices of a device: what it costs to build, and to keep up for a year.
_PRICES = {"dlr": (500_000, 50_000), "sssc": (4_000_000, 80_000)}
_MOST_DEVICES, _MOST_PROCEDURES, _MAX_ACTIONS = 3, 2, 1


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--no-progress", action="store_true", help="show no progress bar")
    parser.add_argument("--report", type=Path, metavar="FILE", help=f"by default {_PAGE}")


def run(arguments: argparse.Namespace) -> None:
    from pypsa_gets._show import report

    folder = Path() if os.access(".", os.W_OK) else Path(tempfile.mkdtemp())
    path = arguments.report or folder / _PAGE
    if not path.absolute().parent.is_dir():
        raise InputError(f"'{path}' cannot be written: its folder does not exist.")
    say(
        wrapped(
            "The IEEE RTS-24 (figures from PGLib-OPF, CC BY 4.0), with ratings cut to "
            f"{_RATING_SHARE:.0%}. After the loss of any one branch but the only line to bus 7, "
            f"flows must stay within {_EMERGENCY_RATING:.0%} of those. The day's load and weather "
            "and the devices' prices are made up."
        )
    )
    answers = studies(progress=False if arguments.no_progress else None)
    summary = report.write(path, answers, None, _TITLE, _CURRENCY, (), None)
    (congestion, plan, procedures, *total), (build, keep) = summary.findings, summary.advice[-2:]
    say(
        "\n1. What congestion costs\n" + wrapped(congestion, "  "),
        "\n".join(["2. What to build", wrapped(build, "  "), wrapped(plan, "  ")]),
        "\n".join(["3. Which procedures to keep", wrapped(keep, "  "), wrapped(procedures, "  ")]),
        wrapped(" ".join([*summary.advice[:-2], *total, summary.basis.partition(" Amounts")[0]])),
        f"The report is in '{path}'.",
    )


def studies(progress: bool | None) -> list[Any]:
    """Congestion today, the best devices, and then procedures for the grid that has them."""
    options: dict[str, Any] = {"progress": progress, "workers": 1}  # too small to share out
    n = _grid()
    today = gets.benefits(n, **options)

    gets.add_dlr(n, gets.demo_weather())
    gets.add_sssc(n, max_voltage=_SSSC_VOLTAGE)
    costs = {kind: gets.Cost(capital, yearly=upkeep) for kind, (capital, upkeep) in _PRICES.items()}
    plan = gets.place(n, _MOST_DEVICES, costs=costs, **options)

    built = plan.network.copy()
    gets.add_line_switching(built)
    gets.add_busbar_splitting(built)
    gets.set_switching_limits(built, max_actions=_MAX_ACTIONS)
    return [today, plan, gets.procedures(built, _MOST_PROCEDURES, min_duration=4, **options)]


def _grid() -> Any:
    n = gets.demo_network()
    n.snapshot_weightings[["objective", "generators"]] = _HOURS_A_YEAR / len(n.snapshots)
    for branches in (n.lines, n.transformers):
        # The cut ratings are the real ones here, and no margin that stands for N-1.
        branches["s_nom"] *= branches.s_max_pu.clip(lower=_RATING_SHARE)
        branches["s_max_pu"] = 1.0
    gets.add_contingencies(n)
    gets.set_emergency_ratings(n, long_term=_EMERGENCY_RATING)
    return n
