"""Run a congested day on the bundled IEEE RTS-24: each technology alone, then all together."""

import argparse
from typing import Any

import pypsa_gets as gets
from pypsa_gets._show.cli.output import say

_MAX_ACTIONS = 3
_VID_RANGE = 0.1
_EMERGENCY_RATING = 1.3


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--no-progress", action="store_true", help="show no progress bar")


def run(arguments: argparse.Namespace) -> None:
    say(
        "IEEE RTS-24 (figures from PGLib-OPF, CC BY 4.0) with halved ratings, over 24 hours of "
        "synthetic\n"
        f"load and weather. It must survive any one outage within {_EMERGENCY_RATING:.0%} of its "
        "ratings.\n\n"
        f"{'':<30}{'cost':>12}{'saving':>12}{'':>8}{'gap':>8}{'shed MWh':>10}"
        f"{'saving without outages':>24}",
    )
    studies = {
        "Untouched grid": "",
        "Dynamic line rating (DLR)": "d",
        f"Variable impedance (VID) ±{_VID_RANGE:.0%}": "v",
        f"Topology, {_MAX_ACTIONS} actions an hour": "t",
        "All together": "dvt",
    }
    options: dict[str, Any] = {
        "topology_method": "search",
        "progress": False if arguments.no_progress else None,
    }
    for label, technologies in studies.items():
        n = _equipped(technologies)
        intact = gets.optimize(n, **options)
        gets.add_contingencies(n)
        gets.set_emergency_ratings(n, long_term=_EMERGENCY_RATING)
        result = gets.optimize(n, **options)
        say(
            f"{label:<30}{result.objective:>12,.0f}{_saving(result)}{result.gap:>8.2%}"
            f"{result.load_shed:>10,.1f}{_saving(intact):>24}"
        )
    say(f"\nAll together\n{result}")


def _equipped(technologies: str) -> Any:
    n = gets.demo_network()
    # The halved ratings are the real ones here, and no margin that stands for N-1.
    n.lines["s_nom"] *= n.lines.s_max_pu
    n.lines["s_max_pu"] = 1.0
    if "d" in technologies:
        gets.add_dlr(n, gets.demo_weather())
    if "v" in technologies:
        gets.add_vid(n, susceptance_range=_VID_RANGE)
    if "t" in technologies:
        gets.add_line_switching(n)
        gets.add_busbar_splitting(n)
        gets.set_switching_limits(n, max_actions=_MAX_ACTIONS)
    return n


def _saving(result: Any) -> str:
    return f"{result.saving:>12,.0f}{result.saving / result.static_baseline:>8.1%}"
