"""A study: TOML whose tables are named for functions, with the typed flags on top.

A table is the Python call, and its keys are the arguments. A flag sets one key.
"""

import re
import tomllib
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from difflib import get_close_matches
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

import pypsa_gets as gets
from pypsa_gets._errors import GetsError, InfeasibleError, InputError
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._grid.tables.kinds import check_kinds
from pypsa_gets._io.table.times import TIME, row_times
from pypsa_gets._io.text import read_text
from pypsa_gets._network.calls.optimize import options_of
from pypsa_gets._show.cli.files import READERS
from pypsa_gets._show.cli.on_top import ON_TOP
from pypsa_gets._show.cli.studies import STUDIES

# In the order in which they are applied.
DECLARATIONS = (
    *("congest", "add_load_shedding", "add_reconductoring", "add_dlr", "add_dlr_factors"),
    *("add_vid", "add_sssc", "add_line_switching", "add_busbar_splitting", "set_starting_topology"),
    *("set_switching_limits", "add_contingencies", "set_emergency_ratings", "set_monitored"),
    *("allow_curative", "add_interface"),
)
CALLS = ("optimize", *(study.call for study in STUDIES), "repair")
_KEYS = ("grid", "first_hour", "last_hour", "title", "currency")
_NOT_IN_FILES = ("n", "extra_functionality", "client", "snapshots")
_LARGEST = 10_000_000  # bytes

Table = dict[str, Any]
Check = Callable[[pypsa.Network], Any]


@dataclass(frozen=True)
class StudyFile:
    path: Path = Path()
    text: str = ""
    content: dict[str, Any] = field(default_factory=dict)
    flags: Mapping[str, Table] = field(default_factory=dict)  # by the table that they set
    _read: dict[str, Any] = field(default_factory=dict)  # files, by how they are named

    @classmethod
    def read(cls, path: Path | None, flags: Mapping[str, Table]) -> "StudyFile":
        """Checks all that can be told without the grid."""
        if path is None:
            study = cls(flags=flags)
        else:
            text = read_text(path, _LARGEST)
            study = cls(path, text, _parsed(text, path), flags)
        _refuse_unknown(f"'{path}'", study.content, (*_KEYS, *DECLARATIONS, *CALLS))
        if not isinstance(grid := study.content.get("grid", ""), str):
            raise InputError(f"`grid` in '{path}' must be a path in quotes, not {grid!r}.")
        for key in ("title", "currency"):
            if not isinstance(words := study.content.get(key, ""), str):
                raise InputError(f"`{key}` in '{path}' must be text in quotes, not {words!r}.")
        for name in study.content:
            for table in () if name in _KEYS else study.tables(name):
                study._check(name, table)
        options = study.arguments(None, "optimize")
        with study.naming("optimize"):
            options_of(options)
        return study

    @property
    def grid(self) -> Path | None:
        return self._located(self.content["grid"]) if "grid" in self.content else None

    def tables(self, name: str) -> list[Table]:
        """The arguments of each call of a function. `[[name]]` repeats a declaration."""
        given = self.content.get(name, [])
        tables = given if isinstance(given, list) else [given]
        is_repeated = name in CALLS and len(tables) > 1
        if is_repeated or not all(isinstance(table, dict) for table in tables):
            wanted = "one table" if name in CALLS else "a table"
            raise InputError(f"[{name}] in '{self.path}' must be {wanted}, not {given!r}.")
        return tables

    def files(self) -> list[Path]:
        """All that the study and the flags name, beside the grid."""
        own = [table for name in self.content if name not in _KEYS for table in self.tables(name)]
        tables = [*own, *self.flags.values(), {"weather": self.flags.get("weather")}]
        named = [_file(key, value) for table in tables for key, value in table.items()]
        named += [self._subsystems(value) for table in tables for value in table.values()]
        return [self._located(file) for file in named if file]

    def arguments(self, n: pypsa.Network | None, *names: str) -> Table:
        """Those of some calls in one. Later tables come on top, and flags on top of all."""
        typed = {key: value for name in names for key, value in self.flags.get(name, {}).items()}
        merged: Table = {}
        for name in names:
            for table in self.tables(name):
                kept = {k: v for k, v in table.items() if k not in typed or isinstance(v, dict)}
                with self.naming(name):
                    merged |= self._values(n, kept)
        for key, value in typed.items():
            is_by_name = isinstance(value, dict) and isinstance(merged.get(key), dict)
            merged[key] = merged[key] | value if is_by_name else value
        return merged

    def declare(self, n: pypsa.Network, *checks: Check) -> None:
        """Each check is given the declared network, and before any solve one that is like it."""
        if "congest" in self.content:
            self._rehearse(n, checks)
        self._declare(n, DECLARATIONS)
        for check in checks:
            check(n)

    def _declare(self, n: pypsa.Network, names: Collection[str]) -> None:
        """The file's tables, and then the flags. The weather of a flag replaces the file's."""
        weather = self.flags.get("weather")
        for name in names:
            for table in () if weather and name == "add_dlr" else self.tables(name):
                with self.naming(name, table):
                    getattr(gets, name)(n, **self._values(n, table))
        if weather:
            tables, typed = self.tables("add_dlr"), self._values(n, {"weather": weather})
            if all("lines" in table or table.get("baseline") for table in tables):
                gets.add_dlr(n, **typed)
            for table in tables:
                with self.naming("add_dlr"):
                    gets.add_dlr(n, **self._values(n, table | {"weather": weather}))
        for name, table in self.flags.items():
            if name in names:
                ON_TOP.get(name, getattr(gets, name))(n, **self._values(n, table))
        self._declare_monitored_interfaces(n)

    def _declare_monitored_interfaces(self, n: pypsa.Network) -> None:
        """Those of a `.mon` file may be overloaded as its branches may. A table's own stand."""
        own = {str(table["name"]) for table in self.tables("add_interface")}
        price = schema.settings(n).get("overload_cost")
        monitored = self.arguments(n, "set_monitored").get("branches")
        monitored = self._value(n, "branches", monitored)  # a flag's file is not read yet
        for name, arguments in getattr(monitored, "interfaces", {}).items():
            if name not in own:
                gets.add_interface(n, name, **arguments, penalty=price)

    def _rehearse(self, n: pypsa.Network, checks: Collection[Check]) -> None:
        """`congest` solves the grid, so the declarations after it are first tried on a copy."""
        copy = network.copy_without_model(n)
        for static in (copy.components[c].static for c in schema.BRANCH_COMPONENTS):
            is_rated = np.isfinite(static.s_nom * static.s_max_pu) & (static.s_nom > 0)
            static.loc[~is_rated, ["s_nom", "s_max_pu"]] = 1.0
        left_out = {"congest"}
        ratings = [*self.tables("set_emergency_ratings"), self.flags.get("set_emergency_ratings")]
        if any("file" in table.values() for table in ratings if table):
            left_out.add("set_emergency_ratings")  # the multiples depend on the new ratings
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self._declare(copy, [name for name in DECLARATIONS if name not in left_out])
            for check in checks:
                check(copy)
        self._read.clear()  # so that the readers' warnings are given

    def weather(self, n: pypsa.Network) -> Any:
        """That of the flag, or of the first dynamic rating."""
        if "weather" in self.flags:
            return self._value(n, "weather", self.flags["weather"])
        with self.naming("add_dlr"):
            given = [table["weather"] for table in self.tables("add_dlr")]
            return self._value(n, "weather", given[0]) if given else None

    def hours(self, snapshots: pd.Index) -> pd.Index:
        """From `first_hour` to `last_hour`, each a snapshot or its number from 1."""
        ends = []
        for key, default in (("first_hour", 1), ("last_hour", len(snapshots))):
            value = position = self.content.get(key, default)
            if isinstance(value, bool) or not isinstance(value, int):
                times, wanted = snapshots.get_level_values(-1), str(value)
                if isinstance(times, pd.DatetimeIndex):
                    times = times if times.tz else times.tz_localize("UTC")
                    wanted = self._time(key, wanted, times.tz)
                found = (times == wanted).nonzero()[0]
                position = found[0 if key == "first_hour" else -1] + 1 if len(found) else 0
            if not 1 <= position <= len(snapshots):
                raise InputError(
                    f"`{key}` in '{self.path}' is {value}, and the grid's snapshots run from 1, "
                    f"which is {snapshots[0]}, to {len(snapshots)}, which is {snapshots[-1]}."
                )
            ends.append(position)
        if ends[0] > ends[1]:
            raise InputError(f"`first_hour` in '{self.path}' lies after `last_hour`.")
        return snapshots[ends[0] - 1 : ends[1]]

    def _time(self, key: str, text: str, zone: Any) -> pd.Timestamp:
        where = f"`{key}` in '{self.path}'"
        if re.fullmatch(r"[\d.]*|true|false", text, re.IGNORECASE) and text.count(".") < 2:
            raise InputError(f"{where} is '{text}': give a time, or a whole number without quotes.")
        try:
            seconds, offset = row_times({TIME: [[text]]}, None, lambda _: where, warnings.warn)
        except InputError:
            raise InputError(
                f"{where} is '{text}', which is no clear time. Write it like 2030-01-31T13:00:00."
            ) from None
        if offset is None:
            return pd.Timestamp(seconds[0], unit="s").tz_localize(zone)
        return pd.Timestamp(seconds[0] - offset[0], unit="s", tz="UTC")

    @contextmanager
    def naming(self, name: str, table: Table | None = None) -> Iterator[None]:
        """Errors name the table, whose keys are the arguments that they speak of, and its files."""
        try:
            yield
        except (GetsError, OSError, TypeError, ValueError, KeyError, AttributeError) as error:
            text = str(error)
            typed = self.flags.get("optimize", {}) if name in CALLS else {}
            is_about_a_flag = any(
                f"`{key}`" in text or f"'{v}'" in text for key, v in typed.items()
            )
            if name not in self.content or is_about_a_flag or isinstance(error, InfeasibleError):
                raise
            for key, value in (table or {}).items():
                if (file := _file(key, value)) and Path(file).name not in text:
                    text += f" (`{key}` is read from '{file}'.)"
            raise InputError(f"[{name}] in '{self.path}': {text}") from error

    def _check(self, name: str, table: Table) -> None:
        where = f"[{name}] in '{self.path}'"
        function = gets.ac.repair if name == "repair" else getattr(gets, name)
        own = [p for p in signature(function).parameters.values() if p.kind != p.VAR_KEYWORD]
        own = [p for p in own if p.name not in _NOT_IN_FILES]
        keys = [p.name for p in own]
        # The other keys of `optimize` are PyPSA's or the solver's, which `options_of` knows.
        open_to = table.keys() - set(_NOT_IN_FILES) if name == "optimize" else ()
        _refuse_unknown(where, table, [*keys, *open_to])
        typed = ["weather"] * ("weather" in self.flags)
        for p in own if name in DECLARATIONS else ():
            if p.default is p.empty and p.name not in (*table, *typed):
                raise InputError(f"{where} needs the key `{p.name}`.")
        try:
            check_kinds(function, {k: v for k, v in table.items() if not _file(k, v)})
        except InputError as error:
            raise InputError(f"{where}: {error}") from error

    def _values(self, n: pypsa.Network | None, table: Table) -> Table:
        return {key: self._value(n, key, value) for key, value in table.items()}

    def _value(self, n: pypsa.Network | None, key: str, value: Any) -> Any:
        """The argument for a key: what its file holds, if it names one."""
        if file := _file(key, value):
            reader, keys = READERS[key]
            options = dict(value) if isinstance(value, dict) else {"file": file}
            _refuse_unknown(f"`{key}`", options, ("file", *keys))
            del options["file"]
            if "subsystems" in keys and (sub := self._subsystems(value)):
                options["subsystems"] = self._located(sub)
            if (label := repr((key, value))) not in self._read:
                self._read[label] = reader(self._located(file), n, **options)
            return self._read[label]
        is_conductor = key == "conductor" and isinstance(value, dict)
        if is_conductor and value.keys() <= signature(gets.Conductor).parameters.keys():
            check_kinds(gets.Conductor.__init__, value)
            return gets.Conductor(**value)
        return value

    def _subsystems(self, value: Any) -> str | Path | None:
        """The `.sub` file of the flag, or else the one named beside a file."""
        own = value.get("subsystems") if isinstance(value, dict) else None
        return self.flags.get("subsystems", {}).get("file", own)

    def _located(self, file: str | Path) -> Path:
        """A flag gives a `Path` from the working folder, and the study text from its own."""
        return file if isinstance(file, Path) else self.path.parent / Path(file).expanduser()


def _file(key: str, value: Any) -> str | Path | None:
    """The file that a value names, as "name" or `{ file = "name" }`. "file" is no such name."""
    file = value.get("file") if isinstance(value, dict) else None if value == "file" else value
    return file if key in READERS and isinstance(file, str | Path) else None


def _parsed(text: str, path: Path) -> dict[str, Any]:
    try:
        content = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        if "\xa0" in text:  # the hard spaces of text that is copied from a web page
            return _parsed(text.replace("\xa0", " "), path)
        found = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
        hint = f" The line is: {line[:100]}" * bool(line)
        hint += "\nWrite a path with /, or in single quotes." * ("\\" in line)
        raise InputError(f"'{path}' is not valid TOML: {error}.{hint}") from error
    if not content:
        raise InputError(f"'{path}' is empty.")
    return content


def _refuse_unknown(where: str, table: Table, known: Collection[str]) -> None:
    for key in (key for key in table if key not in known):
        close = get_close_matches(key, known, 1, 0.5)
        hint = f"The nearest is `{close[0]}`." if close else f"It takes {', '.join(known)}."
        if key in _KEYS:
            hint = "Move it above the first table."
        raise InputError(f"{where} has no key `{key}`. {hint}")
