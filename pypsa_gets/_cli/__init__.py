"""The `pypsa-gets` command. A subcommand is a module with `configure(parser)` and `run(...)`."""

import argparse
import logging
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version

from pypsa_gets._cli import compare, demo, place, solve
from pypsa_gets._errors import GetsError, InfeasibleError

_COMMANDS = {"solve": solve, "compare": compare, "place": place, "demo": demo}


def main(argv: Sequence[str] | None = None) -> int:
    """Exits with 0, or 1 if the grid is infeasible, or 2 on any other error."""
    parser = argparse.ArgumentParser(
        prog="pypsa-gets", description="What grid-enhancing technologies would save on a grid."
    )
    parser.add_argument("--version", action="version", version=version("pypsa-gets"))
    commands = parser.add_subparsers(dest="command", required=True)
    for name, command in _COMMANDS.items():
        command.configure(
            commands.add_parser(name, help=command.__doc__, description=command.__doc__)
        )
    arguments = parser.parse_args(argv)

    for library in ("pypsa", "linopy", "pypsa_gets"):
        logging.getLogger(library).setLevel(logging.ERROR)
    for stream in (sys.stdout, sys.stderr):  # names and symbols must not fail on a narrow encoding
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            warnings.showwarning = lambda message, *_, **__: print(
                f"Warning: {message}", file=sys.stderr
            )
            _COMMANDS[arguments.command].run(arguments)
    except (GetsError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1 if isinstance(error, InfeasibleError) else 2
    except KeyboardInterrupt:
        return 130
    return 0
