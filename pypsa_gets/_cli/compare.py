"""Solve every combination of the technologies, and split the saving among them."""

import argparse

import pypsa_gets as gets
from pypsa_gets._cli import output, study


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--by",
        choices=("technology", "operation"),
        default="technology",
        help="operation: intact, preventive and curative side by side",
    )
    study.configure(parser)
    output.configure(parser, "combinations")


def run(arguments: argparse.Namespace) -> None:
    output.check(arguments)
    n = study.network(arguments)
    with study.solve_options(arguments, n) as options:
        compared = gets.compare(n, by=arguments.by, **options)
        output.deliver(arguments, compared, compared.network, options)
