"""Run a congested day on the bundled IEEE RTS-24: each technology alone, then all together."""

import argparse

import pypsa_gets as gets
from pypsa_gets._cli.output import say

_MAX_ACTIONS = 3
_VID_RANGE = 0.1


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--no-progress", action="store_true", help="show no progress bar")


def run(arguments: argparse.Namespace) -> None:
    say(
        "IEEE RTS-24 (figures from PGLib-OPF, CC BY 4.0) with halved ratings, over 24 hours.\n"
        "The load profile and the weather are synthetic.\n\n"
        f"{'':<30}{'cost':>12}{'saving':>12}{'':>8}{'gap':>8}{'shed MWh':>10}",
    )
    studies = {
        "Untouched grid": "",
        "Dynamic line rating (DLR)": "d",
        f"Variable impedance (VID) ±{_VID_RANGE:.0%}": "v",
        f"Topology, {_MAX_ACTIONS} actions an hour": "t",
        "All together": "dvt",
    }
    for label, technologies in studies.items():
        n = gets.demo_network()
        if "d" in technologies:
            gets.add_dlr(n, gets.demo_weather())
        if "v" in technologies:
            gets.add_vid(n, susceptance_range=_VID_RANGE)
        if "t" in technologies:
            gets.add_line_switching(n)
            gets.add_busbar_splitting(n)
            gets.set_switching_limits(n, max_actions=_MAX_ACTIONS)
        result = gets.optimize(
            n, topology_method="search", progress=False if arguments.no_progress else None
        )
        saving = result.saving or 0.0
        share = saving / (result.objective + saving)
        say(
            f"{label:<30}{result.objective:>12,.0f}{saving:>12,.0f}{share:>8.1%}{result.gap:>8.2%}{result.load_shed:>10,.1f}",
        )
    say(f"\nAll together\n{result}")
