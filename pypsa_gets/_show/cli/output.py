"""The ways in which commands hand over their answers."""

import argparse
import json
import os
import re
import sys
import textwrap
import warnings
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pypsa_gets as gets
from pypsa_gets._errors import InputError, listing

_WIDTH = 80
_FORMULA = re.compile(r"\s*(?!-?\d+$)[=+@-]")
# Keyword arguments as messages advise them. Names from the user's files follow a quotation mark.
_ARGUMENT = re.compile(
    r"(?<=[ (])(?P<name>columns|units|timezone|dayfirst|decimal|missing_values|sheet|typical_year|"
    r"snapshot_timezone|max_gap|within_snapshot|time_limit|mip_gap|solver_name|\w+_method)="
    r"(?P<value>\{.*?\}|\[.*?\]|'[^']*'|True or False|\w+|\.\.\.)?"
)


_ABOUT_STUDY_FILE = re.compile(r"(\[\w+\]|`\w+`) in '|.* has no key `")
_FLAGS = {  # that are not named like their arguments
    "susceptance_range": "--vid",
    "max_voltage": "--sssc",
    "long_term": "--emergency-rating",
    "short_term": "--short-term-rating",
    "costs": "--cost",
    "technologies": "--only",
    "buses": "--bus",
    "solver_name": "--solver",
}


def configure(parser: argparse.ArgumentParser, table: str) -> Any:
    """Returns the group, for a command's own additions."""
    output = parser.add_argument_group("output")
    output.add_argument("--report", type=Path, metavar="FILE", help="write a page of HTML")
    add_currency(output)
    output.add_argument("--json", action="store_true", help="print JSON in place of text")
    output.add_argument(
        "--verbose", action="store_true", help="also print every action, setting and assumption"
    )
    output.add_argument("--csv", type=Path, metavar="FILE", help=f"write the table of {table}")
    output.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="store the solved network: .nc, or a CSV folder",
    )
    return output


def add_currency(group: Any) -> None:
    group.add_argument("--currency", metavar="SIGN", help="of the report's money, such as EUR")


def check(arguments: argparse.Namespace) -> None:
    """Fail before a long solve, not after it."""
    from pypsa_gets._io.pypsa_files.write import is_netcdf, refuse_foreign_folder

    stored = arguments.output
    if stored and stored.suffix.lower() not in ("", ".nc") and not stored.is_dir():
        raise InputError(f"-o takes a .nc file or a folder, not '{stored}'.")
    inputs = [arguments.grid, arguments.study, *arguments.file.files()]
    taken = {path.resolve() for path in inputs if path}
    for path in filter(None, (arguments.report, arguments.csv, stored)):
        if not path.absolute().parent.is_dir():
            raise InputError(f"'{path}' cannot be written: its folder does not exist.")
        if path.resolve() in taken:
            raise InputError(f"'{path}' is an input or another output. Choose a different name.")
        is_folder = path is stored and not is_netcdf(path)
        if path.exists() and path.is_dir() != is_folder:
            raise InputError(
                f"'{path}' cannot be written: it is a {'file' if is_folder else 'folder'}."
            )
        taken.add(path.resolve())
    if stored and not is_netcdf(stored):
        for path in inputs:
            if path and path.resolve().is_relative_to(stored.resolve()):
                raise InputError(
                    f"The folder '{stored}' would be replaced whole, with '{path}' in it."
                )
        refuse_foreign_folder(stored, _tables_and_pages(arguments))


def deliver(
    arguments: argparse.Namespace,
    answer: Any,
    n: Any,
    options: Mapping[str, Any],
    extras: Mapping[str, Any] | None = None,
    checks: Iterable[Any] = (),
) -> None:
    """Print the answer and any further ones by their JSON key, and write the files."""
    extras = extras or {}
    if arguments.json:
        values = answer.to_dict() | {key: extra.to_dict() for key, extra in extras.items()}
        say(json.dumps(values, indent=2, allow_nan=False))
    else:
        say(answer.describe() if arguments.verbose else answer, *extras.values())
    try:
        if arguments.output:  # first, since the others may go into its folder
            _store(n, arguments)
    finally:
        if arguments.csv:
            answer.to_csv(arguments.csv)
    if arguments.report:
        gets.write_report(
            arguments.report,
            answer,
            n,
            title=title(arguments, n),
            currency=currency(arguments),
            checks=checks,
            **options,
        )


def say(*paragraphs: object) -> None:
    """Print, and carry on if the reader has left, as `head` does: files are still to be written."""
    try:
        print(*paragraphs, sep="\n\n", flush=True)
    except BrokenPipeError:  # Python would fail again on flushing at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def wrapped(text: str, indent: str = "") -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=indent,
        subsequent_indent=indent,
        break_on_hyphens=False,
        break_long_words=False,
    )


def complain(kind: str, message: object, flags: Collection[str]) -> None:
    """Print a warning or an error. Its advice on Python's arguments is put in terms of `flags`."""

    def as_flag(advice: re.Match[str]) -> str:
        name, value = advice["name"], advice["value"] or ""
        options = [
            f"--{prefix}{stem.replace('_', '-')}"
            for prefix in ("", "weather-")
            for stem in (name, name.removesuffix("s"), name.removesuffix("_name"))
        ]
        flag = next((option for option in options if option in flags), None)
        if flag is None:
            return (
                f"`{name}`{f' as {value}' * bool(value)} (a key for --study; there is no flag "
                "for it)"
            )
        if pairs := re.findall(r"'(\w+)': (\[.*?\]|[^,}]+)", value):
            return " ".join(f"{flag} {key}={_bare(text)}" for key, text in pairs)
        return f"{flag} {_bare(value)}".removesuffix(" True").strip()

    def as_name(keyword: re.Match[str]) -> str:
        flag = _FLAGS.get(keyword[1], f"--{keyword[1].replace('_', '-')}")
        return flag if flag in flags and flag not in text else keyword[0]

    text = str(message)
    if not _ABOUT_STUDY_FILE.match(text):  # whose keys are Python's arguments
        text = re.sub(r"`(\w+)`", as_name, _ARGUMENT.sub(as_flag, text))
    if "--voll" in flags:
        text = re.sub(r"`add_load_shedding`(?! \(--)", r"\g<0> (--voll)", text)
    with suppress(OSError):  # nobody listens, but the exit code must still be right
        print(f"{kind}: {text}", file=sys.stderr)


def _bare(value: str) -> str:
    return re.sub(r"[][']|(?<=,) ", "", value)


def _store(n: Any, arguments: argparse.Namespace) -> None:
    from pypsa_gets._io.pypsa_files.write import is_netcdf, write_pypsa

    write_pypsa(n, arguments.output, _tables_and_pages(arguments))
    names = (str(name) for c in n.components for name in c.static.index)
    formulas = [name for name in names if _FORMULA.match(name)]
    if formulas and not is_netcdf(arguments.output):
        warnings.warn(
            f"A spreadsheet would run the name {listing(formulas)} in '{arguments.output}' as a "
            "formula. PyPSA needs the names as they are, so import these files as text.",
            stacklevel=1,
        )


def _tables_and_pages(arguments: argparse.Namespace) -> list[Path]:
    return [path for path in (arguments.csv, arguments.report) if path]


def currency(arguments: argparse.Namespace) -> str:
    return str(arguments.currency or _in_file(arguments, "currency"))


def _in_file(arguments: argparse.Namespace, key: str) -> str:
    return str(arguments.file.content.get(key, "")) if "file" in arguments else ""


def title(arguments: argparse.Namespace, n: Any) -> str:
    if given := _in_file(arguments, "title"):
        return given
    return str(n.name if n.name and n.name != type(n)().name else arguments.grid.resolve().stem)
