"""The ways in which commands hand over their answers."""

import argparse
import json
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pypsa_gets as gets
from pypsa_gets._errors import InputError


def configure(parser: argparse.ArgumentParser, table: str) -> Any:
    """Returns the group, for a command's own additions."""
    output = parser.add_argument_group("output")
    output.add_argument("--report", type=Path, metavar="FILE", help="write a page of HTML")
    output.add_argument("--json", action="store_true", help="print JSON in place of text")
    output.add_argument("--csv", type=Path, metavar="FILE", help=f"write the table of {table}")
    output.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="store the solved network: .nc, or a CSV folder",
    )
    return output


def check(arguments: argparse.Namespace) -> None:
    """Fail before a long solve, not after it."""
    stored = arguments.output
    if stored and stored.suffix.lower() not in ("", ".nc") and not stored.is_dir():
        raise InputError(f"-o takes a .nc file or a folder, not '{stored}'.")
    taken = {path.resolve() for path in (arguments.grid, arguments.weather) if path}
    for path in filter(None, (arguments.report, arguments.csv, stored)):
        if not path.absolute().parent.is_dir():
            raise InputError(f"'{path}' cannot be written: its folder does not exist.")
        if path.resolve() in taken:
            raise InputError(f"'{path}' is an input or another output. Choose a different name.")
        is_folder = path is stored and not _is_netcdf(path)
        if path.exists() and path.is_dir() != is_folder:
            raise InputError(
                f"'{path}' cannot be written: it is a {'file' if is_folder else 'folder'}."
            )
        taken.add(path.resolve())


def deliver(
    arguments: argparse.Namespace,
    answer: Any,
    n: Any,
    options: Mapping[str, Any],
    extras: Mapping[str, Any] | None = None,
) -> None:
    """Print the answer and any further ones by their JSON key, and write the files."""
    extras = extras or {}
    if arguments.json:
        values = answer.to_dict() | {key: extra.to_dict() for key, extra in extras.items()}
        say(json.dumps(values, indent=2, allow_nan=False))
    else:
        say(answer, *extras.values())
    if arguments.csv:
        answer.to_csv(arguments.csv)
    if arguments.output:
        export = n.export_to_netcdf if _is_netcdf(arguments.output) else n.export_to_csv_folder
        export(arguments.output)
    if arguments.report:
        gets.write_report(arguments.report, answer, n, title=_title(arguments, n), **options)


def say(*paragraphs: object) -> None:
    """Print, and carry on if the reader has left, as `head` does: files are still to be written."""
    try:
        print(*paragraphs, sep="\n\n", flush=True)
    except BrokenPipeError:  # Python would fail again on flushing at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _is_netcdf(path: Path) -> bool:
    return path.suffix.lower() == ".nc"


def _title(arguments: argparse.Namespace, n: Any) -> str:
    return str(n.name if n.name and n.name != type(n)().name else arguments.grid.resolve().stem)
