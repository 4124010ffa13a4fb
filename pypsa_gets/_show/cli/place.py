"""Choose where to install devices: the best few, or the best for a budget."""

import argparse

import pypsa_gets as gets
from pypsa_gets._errors import InputError
from pypsa_gets._show.cli import output, study


def configure(parser: argparse.ArgumentParser) -> None:
    choice = parser.add_argument_group("what to choose")
    choice.add_argument("-k", "--count", type=int, metavar="K", help="the most devices to install")
    choice.add_argument("--budget", type=float, metavar="AMOUNT", help="the most to spend a year")
    choice.add_argument(
        "--cost",
        action="append",
        metavar="TECHNOLOGY=AMOUNT",
        help="a device's cost a year, such as dlr=20000",
    )
    choice.add_argument(
        "--only",
        action="append",
        metavar="TECHNOLOGY",
        help="place this technology, such as vid, and count the others as installed",
    )
    study.configure(parser)
    output.configure(parser, "savings by number of devices")


def run(arguments: argparse.Namespace) -> None:
    output.check(arguments)
    costs = None
    if pairs := study.pairs(arguments.cost, "TECHNOLOGY=AMOUNT"):
        try:
            costs = {technology: float(amount) for technology, amount in pairs.items()}
        except ValueError as error:
            raise InputError(f"--cost takes a plain number, as in dlr=20000: {error}.") from error
    own = study.with_file(
        arguments,
        "place",
        count=arguments.count,
        budget=arguments.budget,
        costs=costs,
        technologies=arguments.only,
    )
    if "budget" in own and "costs" not in own:
        raise InputError("--budget needs each technology's annual --cost, as in --cost dlr=20000.")
    if not {"count", "costs"} & own.keys():
        raise InputError("Say how many devices to place (--count), or what they cost (--cost).")
    n = study.network(arguments)
    with study.solve_options(arguments, n) as options:
        placed = gets.place(n, **options | own)
        output.deliver(arguments, placed, placed.network, options)
