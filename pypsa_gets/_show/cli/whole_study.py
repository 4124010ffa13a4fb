"""Run every study that a study file names, and write one report on them all."""

import argparse
import re
from functools import partial
from pathlib import Path
from typing import Any

import pypsa_gets as gets
from pypsa_gets._errors import InputError
from pypsa_gets._show.cli import flags, output, study
from pypsa_gets._show.cli.studies import STUDIES, Study

_KEYS = {"--count": "count", "--cost": "costs", "--budget": "budget", "--bus": "buses"}
_FLAG = re.compile(r"(--\w+)|, as in --[^:]*(?=\.$)")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "study", type=Path, metavar="FILE", help="TOML with the grid and a table for each study"
    )
    parser.add_argument("--grid", type=Path, metavar="GRID", help="in place of the file's own")
    group = parser.add_argument_group("output")
    group.add_argument(
        "-o",
        "--report",
        type=Path,
        metavar="FILE",
        help="by default the study file with the suffix .html",
    )
    output.add_currency(group)
    group.add_argument(
        "--csv",
        dest="tables",
        type=Path,
        metavar="FOLDER",
        help="write each study's tables here, with exact values",
    )
    flags.add_groups(parser, flags.SHARED)
    parser.set_defaults(output=None, csv=None)


def run(arguments: argparse.Namespace) -> None:
    from pypsa_gets._show import report

    by_call = {each.call: each for each in STUDIES}
    named = [by_call[table] for table in arguments.file.content if table in by_call]
    if not named:
        tables = ", ".join(f"[{call}]" for call in by_call)
        raise InputError(f"'{arguments.study}' names no study. Add one or more of {tables}.")
    arguments.report = arguments.report or arguments.study.with_suffix(".html")
    output.check(arguments)
    if arguments.tables:
        arguments.tables.mkdir(parents=True, exist_ok=True)
    own = {each.call: partial(_arguments_of, each, arguments) for each in named}
    n = study.network(arguments, check=lambda n: [given(n) for given in own.values()])
    answers = []
    with study.solve_options(arguments, n) as options:
        try:
            for call, given in own.items():
                with arguments.file.naming(call):
                    answers.append(getattr(gets, call)(n, **options | given(n)))
                if arguments.tables:
                    _write_tables(answers[-1], arguments.tables, call)
        finally:  # a study that fails must not cost those before it
            if answers:
                title, currency = output.title(arguments, n), output.currency(arguments)
                summary = report.write(
                    arguments.report, answers, None, title, currency, (), options
                )
                paragraphs = [*summary.findings, *summary.advice, summary.basis]
                output.say(*map(output.wrapped, paragraphs), f"Wrote '{arguments.report}'.")


def _arguments_of(each: Study, arguments: argparse.Namespace, n: Any) -> dict[str, Any]:
    """As the study's own command would settle them, with none of its flags typed."""
    untyped = argparse.ArgumentParser()
    flags.add_groups(untyped, {"": each.flags})
    given: dict[str, Any] = arguments.file.arguments(n, "optimize", each.call)
    try:
        each.settle(given, n, untyped.parse_args([]))
    except InputError as error:
        text = _FLAG.sub(lambda m: f"`{_KEYS[m[1]]}`" if m[1] in _KEYS else m[1] or "", str(error))
        raise InputError(f"[{each.call}] in '{arguments.study}': {text}") from error
    return given


def _write_tables(answer: Any, folder: Path, call: str) -> None:
    import pandas as pd

    from pypsa_gets._network.results.display import write_csv

    for name, table in vars(answer).items():
        if isinstance(table, pd.DataFrame | pd.Series) and len(table):
            write_csv(pd.DataFrame(table), folder / f"{call}_{name}.csv")
