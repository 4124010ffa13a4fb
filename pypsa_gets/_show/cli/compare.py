"""Solve every combination of the technologies, and split the saving among them."""

import argparse

import pypsa_gets as gets
from pypsa_gets._show.cli import output, study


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
    n, by = study.network(arguments), None if arguments.by == "technology" else arguments.by
    with study.solve_options(arguments, n) as options:
        compared = gets.compare(n, **options | study.with_file(arguments, "compare", by=by))
        output.deliver(arguments, compared, compared.network, options)
