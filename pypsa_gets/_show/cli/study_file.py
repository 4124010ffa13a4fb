"""A study file: TOML whose tables are named for functions, with their arguments as keys."""

import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from difflib import get_close_matches
from inspect import signature
from pathlib import Path
from typing import Any

import pypsa_gets as gets
from pypsa_gets._errors import GetsError, InputError

# In the order in which they are applied.
DECLARATIONS = (
    *("congest", "add_load_shedding", "add_reconductoring", "add_dlr", "add_dlr_factors"),
    *("add_vid", "add_sssc", "add_line_switching", "add_busbar_splitting", "set_starting_topology"),
    *("set_switching_limits", "add_contingencies", "set_emergency_ratings", "allow_curative"),
)
CALLS = ("optimize", "compare", "place", "redispatch", "hosting_capacity", "repair")
_KEYS = ("grid", "first_hour", "last_hour")
_NOT_IN_FILES = ("n", "extra_functionality", "client", "snapshots")
_TABLES = ("factors", "long_term", "short_term", "profile")  # that may name a CSV file
_LARGEST = 10_000_000  # bytes


@dataclass(frozen=True)
class StudyFile:
    path: Path = Path()
    text: str = ""
    content: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path | None) -> "StudyFile":
        if path is None:
            return cls()
        from pypsa_gets._io.text import read_text

        text = read_text(path, _LARGEST)
        try:
            study = cls(path, text, tomllib.loads(text))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"'{path}' is not valid TOML: {error}.") from error
        study._refuse_unknown(f"'{path}'", study.content, (*_KEYS, *DECLARATIONS, *CALLS))
        if not study.content:
            raise InputError(f"'{path}' is empty.")
        for name in study.content.keys() - set(_KEYS):
            study.tables(name)
        return study

    @property
    def grid(self) -> Path | None:
        return self.path.parent / str(self.content["grid"]) if "grid" in self.content else None

    def tables(self, name: str) -> list[dict[str, Any]]:
        """The arguments of each call of a function. `[[name]]` repeats a declaration."""
        given = self.content.get(name, [])
        tables = given if isinstance(given, list) else [given]
        where = f"[{name}] in '{self.path}'"
        if not all(isinstance(table, dict) for table in tables) or (
            name in CALLS and len(tables) > 1
        ):
            raise InputError(
                f"{where} must be {'one table' if name in CALLS else 'a table'}, not {given!r}."
            )
        for table in tables:
            self._refuse_unknown(where, table, _parameters(name))
        return tables

    def arguments(self, name: str) -> dict[str, Any]:
        with self.naming(name):
            return {k: self._value(k, v) for table in self.tables(name) for k, v in table.items()}

    def declare(self, n: Any) -> None:
        for name in DECLARATIONS:
            for table in self.tables(name):
                with self.naming(name):
                    arguments = {key: self._value(key, value) for key, value in table.items()}
                    getattr(gets, name)(n, **arguments)

    def weather(self) -> Any:
        """That of the first dynamic rating, if it is a table of times."""
        with self.naming("add_dlr"):
            given = [table["weather"] for table in self.tables("add_dlr") if "weather" in table]
            found = self._value("weather", given[0]) if given else None
            return (
                gets.read_weather(found)
                if isinstance(found, Path) and found.suffix != ".nc"
                else found
            )

    def hours(self, snapshots: Any) -> Any:
        """From `first_hour` to `last_hour`, each a snapshot or its number from 1."""
        import pandas as pd

        ends = []
        for key, default in (("first_hour", 1), ("last_hour", len(snapshots))):
            value = position = self.content.get(key, default)
            if isinstance(value, bool) or not isinstance(value, int):
                times = snapshots.get_level_values(-1)
                is_timed = isinstance(times, pd.DatetimeIndex)
                wanted = pd.to_datetime(str(value), errors="coerce") if is_timed else str(value)
                found = (times == wanted).nonzero()[0]
                position = found[0 if key == "first_hour" else -1] + 1 if len(found) else 0
            if not 1 <= position <= len(snapshots):
                raise InputError(
                    f"`{key}` in '{self.path}' is {value}, and the grid's snapshots run "
                    "from 1, which "
                    f"is {snapshots[0]}, to {len(snapshots)}, which is {snapshots[-1]}."
                )
            ends.append(position)
        if ends[0] > ends[1]:
            raise InputError(f"`first_hour` in '{self.path}' lies after `last_hour`.")
        return snapshots[ends[0] - 1 : ends[1]]

    @contextmanager
    def naming(self, name: str) -> Iterator[None]:
        """Errors name the table, whose keys are the arguments that they speak of."""
        try:
            yield
        except (GetsError, OSError, TypeError, ValueError, KeyError, AttributeError) as error:
            if name not in self.content or (name in CALLS and not isinstance(error, InputError)):
                raise
            raise InputError(f"[{name}] in '{self.path}': {error}") from error

    def _value(self, key: str, value: Any) -> Any:
        if key == "weather" and isinstance(value, dict) and "file" in value:
            own = {k: v for k, v in value.items() if k != "file"}
            self._refuse_unknown("`weather`", own, tuple(signature(gets.read_weather).parameters))
            return gets.read_weather(self.path.parent / value["file"], **own)
        if key in ("weather", "checkpoint") and isinstance(value, str):
            return self.path.parent / value
        if (
            key == "conductor"
            and isinstance(value, dict)
            and value.keys() <= set(signature(gets.Conductor).parameters)
        ):
            return gets.Conductor(**value)
        if key in _TABLES and isinstance(value, str) and value != "file":
            return _time_table(self.path.parent / value, is_series=key == "profile")
        return value

    @staticmethod
    def _refuse_unknown(where: str, table: dict[str, Any], known: tuple[str, ...]) -> None:
        for key in (key for key in table if key not in known):
            close = get_close_matches(key, known, 1, 0.5)
            hint = f"The nearest is `{close[0]}`." if close else f"It takes {', '.join(known)}."
            raise InputError(f"{where} has no key `{key}`. {hint}")


def _parameters(name: str) -> tuple[str, ...]:
    from pypsa_gets._network.bridge.model import MODEL_ARGUMENTS

    own = signature(gets.ac.repair if name == "repair" else getattr(gets, name)).parameters.values()
    names = [p.name for p in own if p.kind != p.VAR_KEYWORD and p.name not in _NOT_IN_FILES]
    return (*names, *(*MODEL_ARGUMENTS, "assign_all_duals") * (name == "optimize"))


def _time_table(path: Path, is_series: bool) -> Any:
    """Times in the first column, and a column for each name."""
    import pandas as pd

    table = pd.read_csv(path, index_col=0, encoding="utf-8-sig")
    table.index = pd.to_datetime(table.index, format="ISO8601")
    return table.iloc[:, 0] if is_series and table.shape[1] == 1 else table
