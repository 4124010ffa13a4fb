"""Optimise a grid, and say what the technologies save."""

import argparse
from pathlib import Path

import pypsa_gets as gets
from pypsa_gets._cli import study
from pypsa_gets._errors import InputError, import_extra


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
    output = parser.add_argument_group("output")
    output.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="store the solved network: .nc, or a CSV folder",
    )
    output.add_argument("--ac-check", action="store_true", help="check the answer under AC physics")


def run(arguments: argparse.Namespace) -> None:
    study.check_writable(arguments.output)
    if arguments.output and arguments.output.suffix not in ("", ".nc"):
        raise InputError(f"-o takes a .nc file or a folder, not '{arguments.output}'.")
    if arguments.ac_check:
        import_extra("casadi", "ac")
    n = study.network(arguments)
    with study.solve_options(arguments, n) as options:
        options["checkpoint"] = arguments.checkpoint
        if arguments.horizon is None:
            result = gets.optimize(n, skip_infeasible=True, **options)
        else:
            result = gets.optimize_with_rolling_horizon(
                n, None, arguments.horizon, arguments.overlap, **options
            )
    print(result)
    if arguments.output:
        (n.export_to_netcdf if arguments.output.suffix else n.export_to_csv_folder)(
            arguments.output
        )
    if arguments.ac_check:
        print(f"\nAC check\n{gets.ac.check(n)}")
