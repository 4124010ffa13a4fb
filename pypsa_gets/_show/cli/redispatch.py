"""Clear a zonal market, and say what the technologies save in redispatch."""

import argparse

import pypsa_gets as gets
from pypsa_gets._show.cli import output, study


def configure(parser: argparse.ArgumentParser) -> None:
    market = parser.add_argument_group("the market")
    market.add_argument(
        "--zones", metavar="COLUMN", help="of the buses, such as country; by default one zone"
    )
    for way, default in (("up", "its marginal cost"), ("down", "minus its marginal cost")):
        text = f"paid for each MWh that a generator moves {way}; by default {default}"
        market.add_argument(f"--{way}-cost", type=float, metavar="PRICE", help=text)
    study.configure(parser)
    output.configure(parser, "redispatch by snapshot")


def run(arguments: argparse.Namespace) -> None:
    output.check(arguments)
    flags = {name: getattr(arguments, name) for name in ("zones", "up_cost", "down_cost")}
    own, n = study.with_file(arguments, "redispatch", **flags), study.network(arguments)
    with study.solve_options(arguments, n) as options:
        found = gets.redispatch(n, **options | own)
        output.deliver(arguments, found, found.network, options)
