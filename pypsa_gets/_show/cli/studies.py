"""The commands that each call one study. An entry in `STUDIES` gives a command and its table."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pypsa_gets as gets
from pypsa_gets._errors import InputError
from pypsa_gets._show.cli import flags, output, place, study
from pypsa_gets._show.cli.flags import Flag


@dataclass(frozen=True)
class Study:
    call: str  # the public function, whose answer has a `network`
    help: str
    rows: str  # what --csv writes a table of
    flags: tuple[Flag, ...] = ()
    # Checks or completes the call's arguments, given the network and the flags.
    settle: Callable[[dict[str, Any], Any, argparse.Namespace], None] = lambda *_: None

    def configure(self, parser: argparse.ArgumentParser) -> None:
        flags.add_groups(parser, {"what to study": self.flags})
        study.configure(parser)
        output.configure(parser, self.rows)

    def run(self, arguments: argparse.Namespace) -> None:
        output.check(arguments)

        def own(n: Any) -> dict[str, Any]:
            given: dict[str, Any] = arguments.file.arguments(n, "optimize", self.call)
            self.settle(given, n, arguments)
            return given

        n = study.network(arguments, check=own)
        with study.solve_options(arguments, n) as options:
            answer = getattr(gets, self.call)(n, **options | own(n))
            output.deliver(arguments, answer, answer.network, options)


def _what_to_host(own: dict[str, Any], n: Any, arguments: argparse.Namespace) -> None:
    import numpy as np

    from pypsa_gets._grid.tables.schema import known_names

    if "buses" not in own:
        raise InputError("Name the buses to study with --bus.")
    known_names(n, "Bus", own["buses"])
    if arguments.like is not None:
        name = known_names(n, "Generator", arguments.like)[0]
        own["profile"] = n.get_switchable_as_dense("Generator", "p_max_pu")[name]
    if arguments.load:
        own["profile"] = -np.abs(own.get("profile", 1.0))


# fmt: off
STUDIES = (
    Study(
        "benefits",
        "Say what congestion costs, where, and who gains from the technologies.",
        "figures before and after",
        (Flag("--areas COLUMN", "benefits.areas", "of the buses, such as country"),),
    ),
    Study(
        "compare",
        "Solve every combination of the technologies, and split the saving among them.",
        "combinations",
        (
            Flag("--by WHAT", "compare.by",
                 "technology; or operation: intact, preventive and curative side by side",
                 default="technology"),
        ),
    ),
    Study(
        "place",
        "Choose what to build, where and how large, with a bound on what any plan nets.",
        "savings by number of devices",
        place.FLAGS,
        place.settle,
    ),
    Study(
        "procedures",
        "Choose a few standing topologies, and say when to use each and what it saves.",
        "procedures",
        (
            Flag("-k --count K", "procedures.count", "the most procedures; by default 3", int),
            Flag("--min-duration N", "procedures.min_duration",
                 "snapshots for which each stays; by default 1", int),
        ),
    ),
    Study(
        "redispatch",
        "Clear a zonal market, and say what the technologies save in redispatch.",
        "redispatch by snapshot",
        (
            Flag("--zones COLUMN", "redispatch.zones",
                 "of the buses, such as country; by default one zone"),
            Flag("--from-set-points", "redispatch.from_set_points",
                 "start from the file's dispatch, and clear no market"),
            Flag("--up-cost PRICE", "redispatch.up_cost",
                 "paid for each MWh that a generator moves up; by default its marginal cost",
                 float),
            Flag("--down-cost PRICE", "redispatch.down_cost",
                 "the same for moving down; by default minus its marginal cost", float),
        ),
    ),
    Study(
        "hosting_capacity",
        "Say how much new generation or load some buses take, with and without the technologies.",
        "capacities",
        (
            Flag("--bus NAME", "hosting_capacity.buses",
                 "a bus to study; may be repeated", repeats=True),
            Flag("--like GENERATOR", "", "with this one's availability; by default constant"),
            Flag("--load", "", "new load in place of generation"),
            Flag("--max-curtailment SHARE", "hosting_capacity.max_curtailment",
                 "of its energy; by default 0.05", float),
        ),
        _what_to_host,
    ),
)
# fmt: on
