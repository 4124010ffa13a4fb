"""Write the page of a solved network that was stored, without solving."""

import argparse
from pathlib import Path

import pypsa_gets as gets
from pypsa_gets._errors import InputError
from pypsa_gets._show.cli import output


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "grid", type=Path, metavar="SOLVED", help="a .nc file or CSV folder, as -o writes"
    )
    parser.add_argument(
        "-o",
        "--output",
        "--report",
        dest="report",
        type=Path,
        metavar="FILE",
        help="by default SOLVED with the suffix .html",
    )
    output.add_currency(parser)


def run(arguments: argparse.Namespace) -> None:
    path = arguments.report or arguments.grid.resolve().with_suffix(".html")
    if path.resolve() == arguments.grid.resolve():
        raise InputError(f"'{path}' is the input. Choose a different name.")
    n = gets.read_pypsa(arguments.grid)
    result = gets.load_result(n)
    gets.write_report(
        path,
        result,
        n,
        title=output.title(arguments, n),
        currency=output.currency(arguments),
        solve=False,
    )
    output.say(result, f"Wrote '{path}'.")
