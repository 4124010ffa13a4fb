"""Say how much new generation or load some buses take, with and without the technologies."""

import argparse

import pypsa_gets as gets
from pypsa_gets._errors import InputError
from pypsa_gets._show.cli import output, study


def configure(parser: argparse.ArgumentParser) -> None:
    new = parser.add_argument_group("what to host")
    new.add_argument(
        "--bus", action="append", metavar="NAME", help="a bus to study; may be repeated"
    )
    new.add_argument(
        "--like", metavar="GENERATOR", help="with this one's availability; by default constant"
    )
    new.add_argument("--load", action="store_true", help="new load in place of generation")
    new.add_argument(
        "--max-curtailment", type=float, metavar="SHARE", help="of its energy; by default 0.05"
    )
    study.configure(parser)
    output.configure(parser, "capacities")


def run(arguments: argparse.Namespace) -> None:
    from pypsa_gets._grid.tables.schema import known_names

    output.check(arguments)
    own = study.with_file(
        arguments,
        "hosting_capacity",
        buses=arguments.bus,
        max_curtailment=arguments.max_curtailment,
    )
    if "buses" not in own:
        raise InputError("Name the buses to study with --bus.")
    n = study.network(arguments)
    if arguments.like is not None:
        name = known_names(n, "Generator", arguments.like)[0]
        own["profile"] = n.get_switchable_as_dense("Generator", "p_max_pu")[name]
    if arguments.load:
        own["profile"] = -abs(own.get("profile", 1.0))
    with study.solve_options(arguments, n) as options:
        found = gets.hosting_capacity(n, **options | own)
        output.deliver(arguments, found, found.network, options)
