"""The keys of a study that may name a file, and how each is read."""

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


_WEATHER_KEYS = tuple(signature(gets.read_weather).parameters)[1:]
_TABLE_KEYS = ("decimal", "dayfirst")

# By key: its reader, and the keys that may stand beside `file`.
READERS: dict[str, tuple[Reader, tuple[str, ...]]] = {
    "weather": (_weather, _WEATHER_KEYS),
    "factors": (partial(_table, ("Line",), by_snapshot=False), _TABLE_KEYS),
    "long_term": (partial(_table, BRANCH_COMPONENTS), _TABLE_KEYS),
    "short_term": (partial(_table, BRANCH_COMPONENTS), _TABLE_KEYS),
    "profile": (partial(_table, ("Bus",), one_for_all=True), _TABLE_KEYS),
    "groups": (gets.read_matpower_contingencies, ()),
    "checkpoint": (lambda path, n: path, ()),
}
