"""Optimise a grid, and say what the technologies save."""

import argparse
from pathlib import Path
from typing import Any

import pypsa_gets as gets
from pypsa_gets._cli import output, study
from pypsa_gets._errors import InfeasibleError, InputError, import_extra, listing


def configure(parser: argparse.ArgumentParser) -> None:
    study.configure(parser)
    long = parser.add_argument_group("long runs")
    long.add_argument(
        "--horizon", type=int, metavar="N", help="roll through windows of N snapshots"
    )
    long.add_argument(
        "--overlap", type=int, default=0, metavar="N", help="snapshots that windows share"
    )
    long.add_argument(
        "--checkpoint",
        type=Path,
        metavar="FOLDER",
        help="keep finished windows here, and resume from them",
    )
    more = output.configure(parser, "actions")
    more.add_argument("--explain", action="store_true", help="say what each action saves")
    more.add_argument("--n-1", action="store_true", help="check every single branch outage")
    more.add_argument("--ac-check", action="store_true", help="check the answer under AC physics")


def run(arguments: argparse.Namespace) -> None:
    output.check(arguments)
    if arguments.overlap and arguments.horizon is None:
        raise InputError("--overlap needs --horizon.")
    if arguments.ac_check:
        import_extra("casadi", "ac")
    n = study.network(arguments)
    with study.solve_options(arguments, n) as options:
        if arguments.horizon is None:
            result = gets.optimize(
                n, skip_infeasible=True, checkpoint=arguments.checkpoint, **options
            )
        else:
            result = gets.optimize_with_rolling_horizon(
                n,
                None,
                arguments.horizon,
                arguments.overlap,
                checkpoint=arguments.checkpoint,
                **options,
            )
        checks = {
            "explain": lambda: gets.explain(n, **options),
            "n_1": lambda: gets.n_minus_1(n, **options),
            "ac_check": lambda: gets.ac.check(n, n.snapshots.drop(result.infeasible)),
        }
        extras: dict[str, Any] = {}
        try:
            for key, check in checks.items():
                if getattr(arguments, key):
                    extras[key] = check()
        finally:  # a check that fails must not cost the answer
            output.deliver(arguments, result, n, options, extras)
    if len(result.infeasible):
        raise InfeasibleError(f"Snapshot {listing(result.infeasible)} cannot be operated.")
