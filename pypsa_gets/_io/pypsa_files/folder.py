"""A folder's files, checked and handed to PyPSA's importer one table at a time."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets import _private_api
from pypsa_gets._errors import InputError, UnsupportedError, listing
from pypsa_gets._grid.tables import network, plausibility
from pypsa_gets._io.pypsa_files.columns import Columns
from pypsa_gets._io.pypsa_files.series import Series, read_curves, read_series
from pypsa_gets._io.pypsa_files.snapshots import Snapshots, read_snapshots, years
from pypsa_gets._io.pypsa_files.static import Static, like_attribute
from pypsa_gets._io.pypsa_files.tables import MAX_BYTES, Reading
from pypsa_gets._io.text import read_text

_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")  # of several files for one table, the first counts
_UNREADABLE = (".xls", ".xlsm", ".ods", ".numbers")
_OBJECTIVES = ("_objective", "_objective_constant", "objective", "objective_constant")
_CURVES = "-pw"


def is_table_name(stem: str, n: pypsa.Network) -> bool:
    """Whether PyPSA gives one of its CSV files this name."""
    owner, dash, attribute = stem.partition("-")
    if not dash and owner in ("network", "snapshots", "investment_periods"):
        return True
    owners = {n.components[name].list_name for name in n.all_components}
    return owner in owners and bool(attribute or not dash)


class Folder:
    """The methods named `get_…` are those that PyPSA asks of an importer."""

    def __init__(self, path: Path, n: pypsa.Network, reading: Reading) -> None:
        self._path, self._n, self._reading = path, n, reading
        self._kinds = {n.components[name].list_name: name for name in n.all_components}
        self._files = self._table_files()
        if "buses" not in self._files:
            raise InputError(f"The folder '{path}' is no PyPSA network: it has no buses.csv.")
        self._snapshots = Snapshots(n.snapshots, pd.RangeIndex(1))
        if "snapshots" in self._files:
            self._snapshots = read_snapshots(self._files["snapshots"], reading)
        self._buses = pd.DataFrame()
        self._series: dict[str, dict[str, pd.DataFrame]] = {}
        self._curves: dict[str, dict[str, pd.DataFrame]] = {}
        self._with_gaps: list[tuple[str, Series]] = []

    def load(self) -> None:
        _private_api.import_from(self._n, self, self._path.name)
        self._reading.refuse_doubtful_marks()
        for kind, series in self._with_gaps:
            names = self._n.components[kind].static.index
            active = network.activity(self._n, kind, self._n.snapshots)
            gaps = (
                series.frame.isna().to_numpy() & active[:, names.get_indexer(series.frame.columns)]
            )
            if gaps.any():
                raise InputError(
                    f"{series.first(gaps)}: the cell gives no number, and one is needed."
                )

    def get_meta(self) -> dict[str, Any]:
        return self._json("meta.json")

    def get_crs(self) -> dict[str, Any]:
        return self._json("crs.json")

    def get_scenarios(self) -> None:
        """PyPSA stores scenarios in netCDF only."""

    def get_attributes(self) -> dict[str, Any] | None:
        if "network" not in self._files:
            return None
        known = {"name", "pypsa_version", "srid", *_OBJECTIVES}
        columns = Columns(self._files["network"], known, self._reading)
        if len(columns.lines) > 1:
            raise InputError(
                f"{columns.table.place(columns.lines[1])}: this file has one row of data."
            )
        if not columns.lines:
            return None
        columns.expect_numbers(_OBJECTIVES)
        found: dict[str, Any] = {}
        for name in filter(None, columns.names):
            if name in ("name", "pypsa_version"):
                found[name] = columns.text(name)[0]
            elif name == "srid":
                code = re.sub(r"[.,]0$|\W", "", columns.text(name)[0])  # also 4,326 and 4326.0
                columns.refuse(name, np.array([not code.isdecimal()]), "is no EPSG code")
                found[name] = int(code)
            else:
                found[name] = (columns.numbers if name in _OBJECTIVES else columns.guessed)(name)[0]
        # A spreadsheet takes 1.2.4 for a date. The version only tells PyPSA what to log.
        if not re.fullmatch(r"\d+(\.\d+)+", str(found.get("pypsa_version", "0.0"))):
            found["pypsa_version"] = pypsa.__version__
        return found

    def get_snapshots(self) -> pd.DataFrame | None:
        return self._snapshots.frame

    def get_investment_periods(self) -> pd.DataFrame | None:
        if "investment_periods" not in self._files:
            return None
        weightings = ("objective", "years")
        columns = Columns(self._files["investment_periods"], {"period", *weightings}, self._reading)
        if not columns.lines:
            return None
        columns.expect_numbers(weightings)
        name = "period" if "period" in columns else columns.names[0]
        periods = years(columns, name).rename("period")
        columns.refuse_repeats(periods, name)
        if self._snapshots.index.nlevels > 1:
            wanted = self._snapshots.index.unique(0)
            columns.refuse(name, ~periods.isin(wanted), "is no period of snapshots.csv")
            if len(lacking := wanted.difference(periods)):
                raise InputError(f"'{columns.table.path}' has no row for {listing(lacking)}.")
        read = {name: columns.filled_numbers(name) for name in weightings if name in columns}
        return pd.DataFrame(read, periods).sort_index()

    def get_static(self, list_name: str) -> pd.DataFrame | None:
        kind = self._kinds[list_name]
        files = {
            stem.partition("-")[2]: path
            for stem, path in self._files.items()
            if stem.startswith(f"{list_name}-")
        }
        if list_name not in self._files:
            if files:
                raise InputError(
                    f"'{min(files.values())}' needs {list_name}.csv, which is lacking."
                )
            return None
        static = Static(self._files[list_name], self._n.components[kind], self._reading)
        if kind == "Bus":
            self._buses = static.frame
        static.check_buses(self._buses)
        names = static.frame.index
        series = self._series.setdefault(list_name, {})
        curves = self._curves.setdefault(list_name, {})
        for attribute, path in files.items():
            if attribute.endswith(_CURVES):
                if not _private_api.imports_piecewise_curves(self._n):
                    raise UnsupportedError(
                        f"'{path}' holds piecewise curves, which need a newer PyPSA."
                    )
                curves[attribute.removesuffix(_CURVES)] = read_curves(path, names, self._reading)
            else:
                series[attribute] = self._read_series(path, kind, attribute, names)
        elsewhere = {name: frame.columns for name, frame in series.items()}
        for name, frame in curves.items():
            elsewhere[name] = frame.columns.unique(0).union(elsewhere.get(name, names[:0]))
        static.fill_empty_cells(elsewhere, self._buses)
        return static.frame

    def get_series(self, list_name: str) -> Iterator[tuple[str, pd.DataFrame]]:
        return iter(self._series.pop(list_name).items())

    def get_piecewise(self, list_name: str) -> Iterator[tuple[str, pd.DataFrame]]:
        return iter(self._curves.pop(list_name).items())

    def _read_series(self, path: Path, kind: str, attribute: str, names: pd.Index) -> pd.DataFrame:
        defaults = self._n.components[kind].defaults
        inputs = defaults.index[defaults.status.str.contains("Input")]
        varying = inputs[defaults.type[inputs].str.contains("series")]
        is_port = kind in ("Link", "Process") and attribute.rstrip("0123456789") in (
            "efficiency",
            "rate",
        )
        is_input = attribute in varying or is_port
        if attribute in inputs and not is_input:
            self._reading.notes.append(
                f"'{path}' has no effect: `{attribute}` cannot vary in time."
            )
        elif attribute not in defaults.index and not is_port:
            starts = (name for name in varying if re.match(rf"{name}\W", attribute))
            if meant := next(starts, None) or like_attribute(attribute, varying):
                self._reading.notes.append(f"PyPSA ignores '{path}'. Is `{meant}` meant?")
        series = read_series(path, names, self._snapshots, is_input, self._reading)
        gaps = np.isnan(series.frame.to_numpy())
        if gaps.any() and attribute in plausibility.NEEDED.get(kind, ()):
            self._with_gaps.append((kind, series))  # whether it is in service is known at the end
        elif gaps.any() and is_input and pd.notna(defaults.default.get(attribute, 1.0)):
            self._reading.notes.append(
                f"{series.first(gaps)}: the cell is empty, and is read as NaN."
            )
        return series.frame

    def _table_files(self) -> dict[str, Path]:
        """By the name that PyPSA would give each, without its suffix."""
        paths = [
            path
            for path in self._path.iterdir()
            if path.suffix.lower() in (*_SUFFIXES, *_UNREADABLE) and path.name[0] not in ".~"
        ]
        order = (*_SUFFIXES, *_UNREADABLE)
        files: dict[str, Path] = {}
        unread = []
        for path in sorted(paths, key=lambda path: (order.index(path.suffix.lower()), path)):
            stem = self._usual_name(path)
            if stem in files and files[stem].suffix.lower() == path.suffix.lower():
                raise InputError(f"'{files[stem]}' and '{path}' are the same table. Keep one.")
            if stem in files or not is_table_name(stem, self._n):
                unread += [path.name] * (stem in files or path.suffix.lower() != ".txt")
            elif path.suffix.lower() in _UNREADABLE:
                raise InputError(f"'{path}' cannot be read. Save it as CSV or .xlsx.")
            else:
                files[stem] = path
        if unread:
            self._reading.notes.append(
                f"In '{self._path}', {listing(unread)} is not read. Each table has one file, "
                "named like loads.csv or loads-p_set.csv."
            )
        return files

    def _usual_name(self, path: Path) -> str:
        """Whatever the case, and also of loads.csv.csv. Series of the user's own keep theirs."""
        owner, dash, attribute = re.sub(r"(?i)\.csv$", "", path.stem).partition("-")
        kind = self._kinds.get(owner.lower())
        if kind and attribute.lower() in self._n.components[kind].defaults.index:
            attribute = attribute.lower()
        return owner.lower() + dash + attribute

    def _json(self, name: str) -> dict[str, Any]:
        path = self._path / name
        try:
            content = json.loads(read_text(path, MAX_BYTES)) if path.exists() else {}
        except json.JSONDecodeError as error:
            raise InputError(
                f"'{path}', line {error.lineno}: this is not JSON ({error.msg})."
            ) from error
        if not isinstance(content, dict):
            raise InputError(f"'{path}' must hold a JSON object, in braces.")
        return content
