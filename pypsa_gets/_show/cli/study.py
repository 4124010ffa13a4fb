"""The arguments that commands share: the grid, what it can do, and how to solve it."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pypsa_gets as gets
from pypsa_gets._errors import InputError, SolverError, import_extra
from pypsa_gets._show.cli.study_file import StudyFile

if TYPE_CHECKING:
    import pypsa


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "grid",
        type=Path,
        nargs="?",
        metavar="GRID",
        help="MATPOWER .m or .mat, pandapower .json, PyPSA .nc or CSV folder",
    )
    parser.add_argument(
        "--study", type=Path, metavar="FILE", help="TOML with any declaration; flags come on top"
    )
    can = parser.add_argument_group("what the grid can do, beside what its file declares")
    can.add_argument("--switching", action="store_true", help="every line and transformer may open")
    can.add_argument("--splitting", action="store_true", help="every substation may split")
    can.add_argument(
        "--as-built", action="store_true", help="split only as a pandapower net's switches can"
    )
    can.add_argument(
        "--sssc", type=float, metavar="V", help="every branch may inject ±V per unit, such as 0.05"
    )
    can.add_argument(
        "--vid", type=float, metavar="R", help="every susceptance may vary by ±R, such as 0.1"
    )
    can.add_argument("--weather", type=Path, metavar="FILE", help="rate every line by this weather")
    can.add_argument(
        "--weather-column", action="append", metavar="QUANTITY=HEADER", help="such as wind_speed=FF"
    )
    can.add_argument(
        "--weather-unit", action="append", metavar="QUANTITY=UNIT", help="such as wind_speed=km/h"
    )
    can.add_argument(
        "--max-actions",
        type=int,
        metavar="K",
        help="open branches and split substations in each snapshot",
    )
    can.add_argument(
        "--max-changes", type=int, metavar="K", help="changes from one snapshot to the next"
    )
    can.add_argument(
        "--voll", type=float, metavar="PRICE", help="let load be shed at this price per MWh"
    )
    secure = parser.add_argument_group("outages")
    secure.add_argument("--secure", action="store_true", help="survive the loss of any one circuit")
    secure.add_argument(
        "--emergency-rating",
        type=_multiple,
        metavar="M",
        help="what a branch may carry after it, such as 1.2; or 'file' for rate B",
    )
    secure.add_argument(
        "--short-term-rating",
        type=_multiple,
        metavar="M",
        help="the same until curative actions take effect; or 'file' for rate C",
    )
    secure.add_argument(
        "--overload-cost",
        type=float,
        metavar="PRICE",
        help="allow overloads after outages, at this price per MW and hour",
    )
    secure.add_argument(
        "--curative",
        type=int,
        metavar="K",
        help="K switching actions may follow an outage, and devices may move",
    )
    how = parser.add_argument_group("how to solve")
    how.add_argument("--hours", type=int, metavar="N", help="solve the first N snapshots only")
    how.add_argument("--time-limit", type=float, metavar="S", help="keep improving for S seconds")
    how.add_argument(
        "--mip-gap",
        type=float,
        default=1e-4,
        metavar="GAP",
        help="stop within this share of the bound",
    )
    how.add_argument("--topology-method", default="auto", help="auto, search or milp")
    how.add_argument(
        "--vid-method",
        default="exact",
        help="exact, mccormick, iterative_mccormick, sos2 or bilinear",
    )
    how.add_argument(
        "--solver", default="highs", help="highs, gurobi or another of linopy's solvers"
    )
    how.add_argument("--workers", type=int, metavar="N", help="cores to use; by default all")
    how.add_argument("--scheduler", metavar="ADDRESS", help="solve snapshots on this Dask cluster")
    how.add_argument("--no-progress", action="store_true", help="show no progress bar")


def prepare(arguments: argparse.Namespace) -> None:
    """Read the study file, and settle the grid."""
    arguments.file = StudyFile.read(arguments.study)
    arguments.grid = arguments.grid or arguments.file.grid
    if arguments.grid is None:
        raise InputError("Name a GRID, or give `grid` in the file of --study.")


def with_file(arguments: argparse.Namespace, table: str, **flags: Any) -> dict[str, Any]:
    """A call's arguments from the study file, with those of the flags on top."""
    given = {name: value for name, value in flags.items() if value is not None}
    return dict(arguments.file.arguments(table) | given)


def network(arguments: argparse.Namespace) -> pypsa.Network:
    """The grid, with everything declared that the arguments ask for."""
    import pandas as pd

    from pypsa_gets._grid.tables import schema
    from pypsa_gets._io.grid_file import read_grid

    if arguments.hours is not None and arguments.hours < 1:
        raise InputError(f"--hours must be at least 1, not {arguments.hours}.")
    if (arguments.weather_column or arguments.weather_unit) and not arguments.weather:
        raise InputError("--weather-column and --weather-unit need --weather.")
    study, n = arguments.file, read_grid(arguments.grid)
    weather = None
    if arguments.weather:
        weather = gets.read_weather(
            arguments.weather,
            columns=pairs(arguments.weather_column, "QUANTITY=HEADER"),
            units=pairs(arguments.weather_unit, "QUANTITY=UNIT"),
        )
    is_timeless = len(n.snapshots) == 1 and not isinstance(n.snapshots, pd.DatetimeIndex)
    if is_timeless and isinstance(
        times := study.weather() if weather is None else weather, pd.DataFrame
    ):
        _take_snapshots_from(n, study.hours(times.index)[: arguments.hours])
    elif len(hours := study.hours(n.snapshots)[: arguments.hours]) < len(n.snapshots):
        n.set_snapshots(hours)
    study.declare(n)
    if weather is not None:
        gets.add_dlr(n, weather)
    if arguments.vid is not None:
        gets.add_vid(n, susceptance_range=arguments.vid)
    if arguments.switching:
        gets.add_line_switching(n)
    if arguments.sssc is not None:
        gets.add_sssc(n, max_voltage=arguments.sssc)
    if arguments.splitting or arguments.as_built:
        gets.add_busbar_splitting(n, as_built=arguments.as_built)
    limits = {
        name: value
        for name in ("max_actions", "max_changes")
        if (value := getattr(arguments, name)) is not None
    }
    if limits:
        gets.set_switching_limits(n, **{**schema.settings(n).get("limits", {}), **limits})
    if arguments.voll is not None:
        gets.add_load_shedding(n, arguments.voll)
    _declare_outages(n, arguments)
    record = {"command": arguments.typed, "name": study.path.name, "file": study.text}
    schema.update_settings(n, study=record)
    return n


def _multiple(text: str) -> float | str:
    try:
        return text if text == "file" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is no number such as 1.2, nor 'file'") from None


def _declare_outages(n: pypsa.Network, arguments: argparse.Namespace) -> None:
    from pypsa_gets._grid.tables import schema
    from pypsa_gets._network.bridge.contingencies import has_contingencies
    from pypsa_gets._network.declarations.emergency_ratings import stored_multiples

    if arguments.secure and not has_contingencies(n):
        gets.add_contingencies(n)
    needing = [
        flag
        for flag in ("overload_cost", "short_term_rating", "curative")
        if getattr(arguments, flag) is not None
    ]
    if arguments.emergency_rating is not None and not getattr(arguments, "n_1", False):
        needing.append("emergency_rating")
    if needing and not has_contingencies(n):
        raise InputError(f"--{needing[0].replace('_', '-')} needs --secure.")
    given = {
        "long_term": arguments.emergency_rating,
        "short_term": arguments.short_term_rating,
        "overload_cost": arguments.overload_cost,
    }
    if given := {name: value for name, value in given.items() if value is not None}:
        kept = {**stored_multiples(n), "overload_cost": schema.settings(n).get("overload_cost")}
        gets.set_emergency_ratings(n, **{**kept, **given})
    if arguments.curative is not None:
        if arguments.curative < 0:
            raise InputError(f"--curative must be 0 or more, not {arguments.curative}.")
        gets.allow_curative(n, arguments.curative)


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


def pairs(given: list[str] | None, form: str) -> dict[str, str] | None:
    for text in given or ():
        if "=" not in text:
            raise InputError(f"'{text}' is not of the form {form}.")
    return dict(text.split("=", 1) for text in given) if given else None


@contextmanager
def solve_options(arguments: argparse.Namespace, n: pypsa.Network) -> Iterator[dict[str, Any]]:
    """The keyword arguments of `optimize`, while any cluster stays connected."""
    options = {
        "vid_method": arguments.vid_method,
        "topology_method": arguments.topology_method,
        "time_limit": arguments.time_limit,
        "mip_gap": arguments.mip_gap,
        "solver_name": arguments.solver,
        "workers": arguments.workers,
        "progress": False if arguments.no_progress else None,
        "multi_investment_periods": n.has_investment_periods,
    }
    usual = {
        "vid_method": "exact",
        "topology_method": "auto",
        "mip_gap": 1e-4,
        "solver_name": "highs",
    }
    flagged = {
        name: value for name, value in options.items() if value not in (usual.get(name), None)
    }
    flagged.pop("multi_investment_periods", None)
    options |= arguments.file.arguments("optimize") | flagged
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
