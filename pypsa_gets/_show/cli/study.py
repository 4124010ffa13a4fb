"""The arguments that commands share: the grid, what it can do, and how to solve it."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pypsa_gets._errors import InputError, SolverError, import_extra
from pypsa_gets._show.cli import flags

if TYPE_CHECKING:
    import pypsa


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "grid",
        type=Path,
        nargs="?",
        metavar="GRID",
        help="MATPOWER .m or .mat, pandapower .json, PyPSA .nc or CSV folder, XIIDM, PSS/E .raw, "
        "CGMES .zip or UCTE",
    )
    parser.add_argument(
        "--study", type=Path, metavar="FILE", help="TOML with any declaration; flags come on top"
    )
    flags.add_groups(parser, flags.SHARED)


def prepare(arguments: argparse.Namespace) -> None:
    """Read and check the study file and the flags, and settle the grid."""
    from pypsa_gets._show.cli.study_file import StudyFile  # --help must not wait for PyPSA

    if arguments.hours is not None and arguments.hours < 1:
        raise InputError(f"--hours must be at least 1, not {arguments.hours}.")
    if (arguments.weather_column or arguments.weather_unit) and not arguments.weather:
        raise InputError("--weather-column and --weather-unit need --weather.")
    arguments.file = StudyFile.read(arguments.study, flags.tables(arguments))
    arguments.grid = arguments.grid or arguments.file.grid
    if arguments.grid is None:
        raise InputError("Name a GRID, or give `grid` in the study file.")


def network(
    arguments: argparse.Namespace, check: Callable[[pypsa.Network], Any] = lambda n: None
) -> pypsa.Network:
    """The grid, with everything declared that the arguments ask for, and that `check` accepts."""
    import pandas as pd

    from pypsa_gets._grid.tables import schema
    from pypsa_gets._io.grid_file import read_grid

    study, n = arguments.file, read_grid(arguments.grid, arguments.scenarios)
    is_timeless = len(n.snapshots) == 1 and not isinstance(n.snapshots, pd.DatetimeIndex)
    if is_timeless and isinstance(weather := study.weather(n), pd.DataFrame):
        _take_snapshots_from(n, study.hours(weather.index)[: arguments.hours])
    elif len(hours := study.hours(n.snapshots)[: arguments.hours]) < len(n.snapshots):
        n.set_snapshots(hours)
    study.declare(n, partial(_check_outages, arguments=arguments), check)
    record = {"command": arguments.command_line, "name": study.path.name, "file": study.text}
    schema.update_settings(n, study=record)
    return n


def _check_outages(n: pypsa.Network, arguments: argparse.Namespace) -> None:
    from pypsa_gets._network.bridge.contingencies import has_contingencies

    needing = ["overload_cost", "short_term_rating", "curative", "monitored"]
    needing += ["emergency_rating"] * (not getattr(arguments, "n_1", False))
    for flag in () if has_contingencies(n) else needing:
        if getattr(arguments, flag) is not None:
            raise InputError(f"--{flag.replace('_', '-')} needs --secure.")


def _take_snapshots_from(n: pypsa.Network, times: Any) -> None:
    """A grid without time is solved as it stands for each row of the weather."""
    import pandas as pd

    for c in n.components:
        for attribute, frame in c.dynamic.items():
            if attribute in c.static and not frame.empty:
                c.static.loc[frame.columns, attribute] = frame.iloc[0]
            c.dynamic[attribute] = frame.iloc[:, :0]
    n.set_snapshots(times if times.tz is None else times.tz_convert(None))
    if len(times) > 1:
        n.snapshot_weightings = 0.0 * n.snapshot_weightings + min(
            times.to_series().diff().median() / pd.Timedelta("1h"), 24.0
        )
        print(
            "The grid has no times, so it is solved for each of "
            f"{len(times):,} rows of the weather (see --hours).",
            file=sys.stderr,
        )


@contextmanager
def solve_options(arguments: argparse.Namespace, n: pypsa.Network) -> Iterator[dict[str, Any]]:
    """The keyword arguments of `optimize`, while any cluster stays connected."""
    options = {"multi_investment_periods": n.has_investment_periods}
    options |= arguments.file.arguments(n, "optimize")
    if arguments.scheduler is None:
        yield options
        return
    try:
        client = import_extra("distributed", "distributed").Client(arguments.scheduler, timeout=15)
    except (OSError, ValueError) as error:
        raise SolverError(
            f"No Dask scheduler answers at '{arguments.scheduler}': {error}"
        ) from error
    with client:
        yield {**options, "client": client}
