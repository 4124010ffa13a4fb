"""The keys of a study that may name a file, and how each is read."""

import warnings
from collections.abc import Callable
from functools import partial
from inspect import signature
from pathlib import Path
from typing import Any

import pypsa

import pypsa_gets as gets
from pypsa_gets._grid.tables.schema import BRANCH_COMPONENTS
from pypsa_gets._io.time_table import read_time_table

# Takes the path, the network, and any further keys of `{ file = "...", ... }`.
Reader = Callable[..., Any]


def _weather(path: Path, n: pypsa.Network, **options: Any) -> Any:
    """Gridded weather stays a path, since `add_dlr` reads only what it needs of it."""
    is_gridded = path.suffix.lower() in (".nc", ".nc4") and not options
    return path if is_gridded else gets.read_weather(path, **options)


def _table(components: tuple[str, ...], path: Path, n: pypsa.Network, **options: Any) -> Any:
    names = [name for component in components for name in n.components[component].static.index]
    return read_time_table(path, names, n.snapshots, **options)


def _groups(path: Path, n: pypsa.Network, **options: Any) -> Any:
    if path.suffix.lower() == ".con" or options:
        return gets.read_psse_contingencies(path, n, **_with_subsystems(path, options))
    return gets.read_matpower_contingencies(path, n)


def _monitored(path: Path, n: pypsa.Network, **options: Any) -> Any:
    with warnings.catch_warnings():  # the command declares the interfaces itself
        warnings.filterwarnings("ignore", "Interface .* holds only once it is declared")
        return gets.read_psse_monitored(path, n, **_with_subsystems(path, options))


def _with_subsystems(path: Path, options: dict[str, Any]) -> dict[str, Any]:
    """PSS/E writes its three files under one name."""
    beside = (own for suffix in (".sub", ".SUB") if (own := path.with_suffix(suffix)).is_file())
    return {"subsystems": next(beside, None), **options}


_PSSE_KEYS = ("subsystems", "skip_unknown")
_WEATHER_KEYS = tuple(signature(gets.read_weather).parameters)[1:]
_TABLE_KEYS = ("decimal", "dayfirst")

# By key: its reader, and the keys that may stand beside `file`.
READERS: dict[str, tuple[Reader, tuple[str, ...]]] = {
    "weather": (_weather, _WEATHER_KEYS),
    "factors": (partial(_table, ("Line",), by_snapshot=False), _TABLE_KEYS),
    "long_term": (partial(_table, BRANCH_COMPONENTS), _TABLE_KEYS),
    "short_term": (partial(_table, BRANCH_COMPONENTS), _TABLE_KEYS),
    "profile": (partial(_table, ("Bus",), one_for_all=True), _TABLE_KEYS),
    "limit": (partial(_table, (), one_for_all=True), _TABLE_KEYS),
    "lower": (partial(_table, (), one_for_all=True), _TABLE_KEYS),
    "groups": (_groups, _PSSE_KEYS),
    "branches": (_monitored, _PSSE_KEYS),
    "checkpoint": (lambda path, n: path, ()),
}
