"""The `pypsa-gets` command. A subcommand has `configure(parser)` and `run(arguments)`."""

import argparse
import logging
import shlex
import sys
import traceback
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from pypsa_gets._errors import GetsError, InfeasibleError
from pypsa_gets._show.cli import demo, output, report, solve, study, whole_study
from pypsa_gets._show.cli.studies import STUDIES

_COMMANDS: dict[str, Any] = {
    "solve": solve,
    **{each.call.replace("_", "-"): each for each in STUDIES},
    "study": whole_study,
    "report": report,
    "demo": demo,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Exits with 0, or 1 if the grid is infeasible, or 2 on any other error."""
    parser = argparse.ArgumentParser(
        prog="pypsa-gets", description="What grid-enhancing technologies would save on a grid."
    )
    parser.add_argument("--version", action="version", version=version("pypsa-gets"))
    commands = parser.add_subparsers(dest="command", required=True)
    for name, command in _COMMANDS.items():
        text = getattr(command, "help", command.__doc__)
        command.configure(commands.add_parser(name, help=text, description=text))
    arguments = parser.parse_args(argv)
    flags = {f"--{name.replace('_', '-')}" for name in vars(arguments)}

    arguments.command_line = shlex.join([parser.prog, *(sys.argv[1:] if argv is None else argv)])
    for library in ("pypsa", "linopy", "pypsa_gets"):
        logging.getLogger(library).setLevel(logging.ERROR)
    for stream in (sys.stdout, sys.stderr):  # names and symbols must not fail on a narrow encoding
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            warnings.showwarning = lambda message, *_, **__: output.complain(
                "Warning", message, flags
            )
            if "study" in arguments:
                study.prepare(arguments)
            _COMMANDS[arguments.command].run(arguments)
    except (GetsError, OSError) as error:
        output.complain("Error", error, flags)
        return 1 if isinstance(error, InfeasibleError) else 2
    except KeyboardInterrupt:
        return 130
    except Exception as error:  # Python's own exit code would be 1, which means infeasible
        if sys.flags.dev_mode:
            traceback.print_exc()
        hint = "Set PYTHONDEVMODE=1 to see where it arose."
        output.complain("Error", f"Unexpected {type(error).__name__}: {error}\n{hint}", flags)
        return 2
    return 0
