"""Flags, each of which may stand for one key of a study file."""

import argparse
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pypsa_gets._errors import InputError


@dataclass(frozen=True)
class Flag:
    """`usage` is as in "-k --count K". Without a placeholder such as K, it is a switch.

    `sets` is "table.key", or a table alone. It counts only where the flag is typed. A repeated
    flag gives a list, or a dict if its placeholder is like NAME=VALUE.
    """

    usage: str
    sets: str
    help: str
    type: Callable[[str], Any] = str
    default: Any = None
    repeats: bool = False
    means: Any = True  # the key's value, if it is a switch

    def add_to(self, group: Any) -> None:
        *names, last = self.usage.split()
        if last.startswith("-"):
            names, how = [*names, last], dict[str, Any](nargs=0, default=False)
        else:
            how = {"metavar": last, "type": str if "=" in last else self.type}
            how["default"] = self.default
        group.add_argument(*names, action=_Record, flag=self, help=self.help, **how)

    def value(self, typed: Any) -> Any:
        *names, form = self.usage.split()
        if "=" not in form:
            return self.means if form.startswith("-") else typed
        pairs = {}
        for text in typed:
            try:
                name, value = text.split("=", 1)
                pairs[name] = self.type(value)
            except ValueError:
                raise InputError(f"{names[-1]} '{text}' is not of the form {form}.") from None
        return pairs


class _Record(argparse.Action):
    """Also notes that the flag was typed, which its value cannot tell where that is the default."""

    def __init__(self, *names: Any, flag: Flag, **how: Any) -> None:
        super().__init__(*names, **how)
        self.flag = flag

    def __call__(self, parser: Any, arguments: Any, value: Any, name: Any = None) -> None:
        if self.flag.repeats:
            value = [*(getattr(arguments, self.dest) or ()), value]
        setattr(arguments, self.dest, True if self.nargs == 0 else value)
        vars(arguments).setdefault("typed", {})[self.flag] = value


def add_groups(parser: argparse.ArgumentParser, groups: Mapping[str, Iterable[Flag]]) -> None:
    for title, flags in groups.items():
        group = parser.add_argument_group(title)
        for flag in flags:
            flag.add_to(group)


def tables(arguments: argparse.Namespace) -> dict[str, dict[str, Any]]:
    """What the typed flags set, by table and key, in the order of `SHARED`."""
    typed = getattr(arguments, "typed", {})
    shared = [flag for group in SHARED.values() for flag in group if flag in typed]
    found: dict[str, dict[str, Any]] = {}
    for flag in dict.fromkeys([*shared, *typed]):
        table, _, key = flag.sets.partition(".")
        if table:
            found.setdefault(table, {}).update({key: flag.value(typed[flag])} if key else {})
    return found


def _multiple(text: str) -> float | str:
    try:
        return text if text == "file" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is no number such as 1.2, nor 'file'") from None


# fmt: off
SHARED = {
    "what the grid can do, beside what its file declares": (
        Flag("--weather FILE", "weather.file", "rate every line by this weather", Path),
        Flag("--weather-column QUANTITY=HEADER", "weather.columns",
             "such as wind_speed=FF", repeats=True),
        Flag("--weather-unit QUANTITY=UNIT", "weather.units",
             "such as wind_speed=km/h", repeats=True),
        Flag("--vid R", "add_vid.susceptance_range",
             "every susceptance may vary by ±R, such as 0.1", float),
        Flag("--switching", "add_line_switching", "every line and transformer may open"),
        Flag("--sssc V", "add_sssc.max_voltage",
             "every branch may inject ±V per unit, such as 0.05", float),
        Flag("--splitting", "add_busbar_splitting", "every substation may split"),
        Flag("--as-built", "add_busbar_splitting.as_built",
             "split only as the grid's own switches can"),
        Flag("--max-actions K", "set_switching_limits.max_actions",
             "open branches and split substations in each snapshot", int),
        Flag("--max-changes K", "set_switching_limits.max_changes",
             "changes from one snapshot to the next", int),
        Flag("--voll PRICE", "add_load_shedding.voll",
             "let load be shed at this price per MWh", float),
    ),
    "outages": (
        Flag("--secure", "add_contingencies.secure", "survive the loss of any one circuit"),
        Flag("--by-breakers", "add_contingencies.by_breakers",
             "each outage takes along all that no breaker parts from it"),
        Flag("--contingencies FILE", "add_contingencies.groups",
             "survive each outage of this MATPOWER table or PSS/E .con file", Path),
        Flag("--monitored FILE", "set_monitored.branches",
             "after an outage, limit only what this PSS/E .mon file names", Path),
        Flag("--subsystems FILE", "subsystems.file",
             "PSS/E's .sub file; by default the one of the same name", Path),
        Flag("--emergency-rating M", "set_emergency_ratings.long_term",
             "what a branch may carry after it, such as 1.2; or 'file' for rate B", _multiple),
        Flag("--short-term-rating M", "set_emergency_ratings.short_term",
             "the same until curative actions take effect; or 'file' for rate C", _multiple),
        Flag("--overload-cost PRICE", "set_emergency_ratings.overload_cost",
             "allow overloads after outages, at this price per MW and hour", float),
        Flag("--curative K", "allow_curative.max_actions",
             "K switching actions may follow an outage, and devices may move", int),
    ),
    "how to solve": (
        Flag("--scenarios FILE", "", "the hourly loads of a MATPOWER change table", Path),
        Flag("--hours N", "", "solve the first N snapshots only", int),
        Flag("--time-limit S", "optimize.time_limit", "keep improving for S seconds", float),
        Flag("--mip-gap GAP", "optimize.mip_gap",
             "stop within this share of the bound", float, 1e-4),
        Flag("--topology-method NAME", "optimize.topology_method",
             "auto, search or milp", default="auto"),
        Flag("--vid-method NAME", "optimize.vid_method",
             "exact, mccormick, iterative_mccormick, sos2 or bilinear", default="exact"),
        Flag("--solver NAME", "optimize.solver_name",
             "highs, gurobi or another of linopy's solvers", default="highs"),
        Flag("--seed N", "optimize.seed", "of the search's random choices", int, 0),
        Flag("--workers N", "optimize.workers", "cores to use; by default all", int),
        Flag("--scheduler ADDRESS", "", "solve snapshots on this Dask cluster"),
        Flag("--no-progress", "optimize.progress", "show no progress bar", means=False),
    ),
}
# fmt: on
