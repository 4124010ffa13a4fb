"""Reads a weather file into the table that `add_dlr` takes."""

import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import tzinfo
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gets._errors import InputError, listing, warn
from pypsa_gets._grid.tables.kinds import checked
from pypsa_gets._io import clock
from pypsa_gets._io.table.cells import Sheet, sheets
from pypsa_gets._io.table.dates import HOUR
from pypsa_gets._io.table.numbers import decimal_marks
from pypsa_gets._io.table.times import DATE_PARTS, TIME, fullest_dates, row_times
from pypsa_gets._io.weather import numbers, quantities, sources
from pypsa_gets._io.weather.body import Body, read_body
from pypsa_gets._io.weather.header import (
    Header,
    TableLayout,
    choose_columns,
    find_header,
)
from pypsa_gets._io.weather.index import indexed
from pypsa_gets._io.weather.legend import refuse_unclear_unit, unit_in_legend
from pypsa_gets._io.weather.quantities import (
    IRRADIANCE,
    QUANTITIES,
    TEMPERATURE,
    WIND_DIRECTION,
    WIND_SPEED,
)

MAX_BYTES = 250_000_000
_ROLES = (TIME, *DATE_PARTS, *QUANTITIES)


@checked
def read_weather(
    path: str | PathLike[str],
    *,
    columns: Mapping[str, str | int | Sequence[str | int] | None] | None = None,
    units: Mapping[str, str] | None = None,
    timezone: str | tzinfo | None = None,
    dayfirst: bool | None = None,
    missing_values: Iterable[str | float] = (),
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read weather from CSV, Excel, NOAA LCD, Open-Meteo, DWD, EPW, TMY3 or NSRDB.

    The format is found from the content. The arguments settle what a file leaves open.

    Parameters
    ----------
    columns
        The file's column, by name or by position from 0, for "time" (or a list, for a date and a
        time of day) and for each quantity. None leaves a quantity out.
    units
        The file's unit for each quantity, such as {"temperature": "K", "wind_speed": "km/h"}.
    timezone
        The zone of the file's times, such as "Europe/Berlin" or "UTC-6". If the clocks change
        within the file, the times are moved to UTC.
    dayfirst
        Whether 01/02/2024 is 1 February.
    missing_values
        Further spellings and codes that mean "missing".
    sheet
        The sheet of a workbook that has weather on several.

    Returns
    -------
    `temperature` (°C), `wind_speed` (m/s) and, where the file has them, `wind_direction`
    (degrees from north) and `irradiance` (W/m²), with NaN for missing values. The index is
    sorted, unique and without a zone, so that it can serve as a network's snapshots;
    `attrs["timezone"]` names its zone if that is known. A typical year is dated in 1990.
    """
    if not isinstance(path, str | PathLike):
        raise InputError(f"read_weather takes the path of a file, not {type(path).__name__}.")
    columns = _checked_columns(columns)
    units = _checked_units(units, columns)
    zone = None if timezone is None else clock.zone_named(timezone)
    found, header = _find_table(Path(path), columns, sheet)
    where = f"'{path}'" + (f", sheet '{found.name}'" if found.name else "")
    sample = [cells for _, cells in found.head[header.start :]]
    if not sample:
        raise InputError(f"{where} has a header but no rows of data.")
    source = sources.identify(found.head, header, where)
    layout = choose_columns(header, sample[:5], columns, where)
    station = [i for i in range(header.width) if header.name(i).lower() == "station"][:1]
    body = read_body(found, header, layout, station, where, ragged=source.is_lcd)
    if station and len(stations := set(body.cells[station[0]]) - {""}) > 1:
        raise InputError(
            f"{where} mixes the stations {listing(sorted(stations))}. Give each a file of its own."
        )

    header.notes += body.notes
    _keep_one_date_column(body, header, layout)
    stamps, offsets = _times(body, header, layout, source, dayfirst)
    missing = [missing_values] if np.isscalar(missing_values) else list(missing_values)
    values = _values(body, header, layout, source, units, missing, stamps)
    labels = [header.name(i) for group in layout.time.values() for i in group]
    source.timezone = source.timezone or sources.zone_in(labels)
    return indexed(pd.DataFrame(values), stamps, offsets, zone, source, body)


def _checked_columns(columns: Any) -> dict[str, Any]:
    if columns is None:
        return {}
    if not isinstance(columns, Mapping):
        raise InputError("columns must be a dict, such as {'temperature': 'T_air'}.")
    checked = {}
    for role, name in columns.items():
        if role not in _ROLES and name in _ROLES:
            role, name = name, role  # written the other way round, as for DataFrame.rename
        if role == "date":
            continue
        if role not in _ROLES:
            raise InputError(f"columns has the key {role!r}. Its keys are {listing(_ROLES, 10)}.")
        if role != TIME and isinstance(name, list | tuple):
            raise InputError(f"columns['{role}'] must be one column, not {name!r}.")
        checked[role] = None if name == "None" else name  # as the command line passes it
    if "date" in columns:
        checked[TIME] = [columns["date"], *([checked[TIME]] if TIME in checked else [])]
    return checked


def _checked_units(units: Any, columns: Mapping[str, Any]) -> dict[str, str]:
    if not isinstance(units, Mapping | None):
        raise InputError("units must be a dict, such as {'temperature': 'K'}.")
    by_column = {name: role for role, name in columns.items() if isinstance(name, str)}
    checked = {}
    for key, text in (units or {}).items():
        quantity = key if key in QUANTITIES else by_column.get(key)
        if quantity not in QUANTITIES:
            raise InputError(f"units has the key {key!r}. Its keys are {listing(QUANTITIES)}.")
        unit = quantities.unit_named(quantity, str(text))
        if unit is None:
            raise InputError(
                f"{text!r} is no unit of {quantity}. Use {quantities.unit_choices(quantity)}."
            )
        checked[quantity] = unit
    return checked


def _find_table(path: Path, columns: Mapping[str, Any], name: str | None) -> tuple[Sheet, Header]:
    """The sheet or the separator, and the header, that name the most quantities."""
    found, seen = [], []
    for sheet in sheets(path, MAX_BYTES):
        seen.append(sheet.name)
        if name is not None and sheet.name != name:
            continue
        if header := sources.epw_header(sheet.head):
            return sheet, header
        header, score = find_header(sheet.head, columns)
        if header is not None:
            found.append((score, sheet, header))
        if score >= 2 and sheet.name is None:
            break
    if name is not None and name not in seen:
        has = listing(filter(None, seen), 20) or "none: it is a text file"
        raise InputError(f"'{path}' has no sheet {name!r}. It has {has}.")
    if not found:
        raise InputError(
            f"'{path}' holds no table of weather: no header with times, temperature and wind "
            "speed is followed by rows of numbers."
        )
    usable = [sheet.name for score, sheet, _ in found if sheet.name and score >= 2]
    if len(usable) > 1:
        raise InputError(f"'{path}' has weather on {listing(usable)}. Choose one with sheet=.")
    _, sheet, header = max(found, key=lambda item: item[0])
    return sheet, header


def _keep_one_date_column(body: Body, header: Header, layout: TableLayout) -> None:
    """A file may give both local time and UTC, or both the start and the end of an interval."""
    timed = layout.time.get(TIME, [])
    dated, fullest = fullest_dates({i: body.cells[i] for i in timed})
    if len(fullest) > 1:
        warn(
            f"{body.where} has times in {listing(map(header.name, fullest))}, and the first is "
            "read. Choose one with columns={'time': ...}."
        )
    timed[:] = [i for i in timed if i not in dated or i == fullest[0]]


def _times(
    body: Body, header: Header, layout: TableLayout, source: sources.Source, dayfirst: bool | None
) -> tuple[np.ndarray, np.ndarray | None]:
    cells = {role: [body.cells[i] for i in group] for role, group in layout.time.items()}
    if source.epw_rows_per_hour:
        ends = cells.pop("hour")[0], cells.pop("minute")[0]
        cells[TIME] = [sources.epw_starts(*ends, source.epw_rows_per_hour)]
    labels = " ".join(" ".join(header.labels(i)) for i in layout.time.get(TIME, []))
    spelled = re.search(r"(?i)(?<![a-z/.-])(dd\Wmm|mm\Wdd)\Wyy", labels)
    if dayfirst is None and spelled:
        dayfirst = spelled[1][0] in "dD"
    return row_times(cells, dayfirst, body.place, warn)


def _values(
    body: Body,
    header: Header,
    layout: TableLayout,
    source: sources.Source,
    units: Mapping[str, str],
    missing_values: list[Any],
    stamps: np.ndarray,
) -> dict[str, np.ndarray]:
    """Each quantity in its standard unit."""
    missing = numbers.missing_spellings(missing_values)
    codes = pd.to_numeric(pd.Series(missing_values, dtype=object), errors="coerce").dropna()
    columns = {quantity: body.cells[i] for quantity, i in layout.quantities.items()}
    marks = cache(lambda: decimal_marks(set().union(*columns.values())))
    step_hours = (clock.usual_step(stamps) or HOUR) / HOUR
    coded_rows = np.zeros(len(stamps), bool)
    result, stated = {}, {}
    for quantity, cells in columns.items():
        name = header.name(layout.quantities[quantity])
        if source.is_lcd:  # a trailing "s" marks a value that failed NOAA's quality checks
            cells = ["" if cell.endswith(("s", "*")) else cell for cell in cells]
        values, in_cells = numbers.parse_numbers(quantity, cells, marks, missing, body.place)
        unit = units.get(quantity) or in_cells or layout.units.get(quantity)
        unit = unit or unit_in_legend(quantity, header, layout.quantities[quantity], body.where)
        stated[quantity] = unit or source.units.get(quantity)
        if unit is None:
            if quantity not in source.units:
                refuse_unclear_unit(quantity, header, layout, body.where)
            unit = source.units.get(quantity, quantities.STANDARD_UNIT[quantity])
        if unit is None:
            raise InputError(
                f"{body.where} does not say whether '{name}' is metric. Pass units=, such as "
                "{'temperature': '°F', 'wind_speed': 'mph'}."
            )
        coded = numbers.is_code(quantity, values, unit) | np.isin(values, codes.to_numpy(float))
        if quantity == IRRADIANCE:  # 999 W/m² is real sunshine, unless the row is full of codes
            coded |= coded_rows & np.isin(values, (999, 999.9))
        elif quantity != WIND_DIRECTION:
            coded_rows |= coded
        values[coded] = np.nan
        if np.isnan(values).all():
            if quantity in (TEMPERATURE, WIND_SPEED):
                raise InputError(
                    f"{body.where}: the {quantity} column '{name}' has no values. Choose another "
                    f"with columns={{'{quantity}': ...}}, or pass None there to do without."
                )
            continue
        result[quantity] = quantities.checked(
            quantity,
            quantities.to_standard(quantity, values, unit, step_hours),
            lambda row, name=name: f"{body.place(row)}, column '{name}'",
            f"Give the column's unit with units={{'{quantity}': ...}} "
            f"({quantities.unit_choices(quantity)}), or the code with missing_values=.",
        )
    if source.doubt and WIND_SPEED not in units:
        warn(source.doubt)
    for doubt in quantities.doubts(stated, result):
        warn(f"{body.where} {doubt}")
    if WIND_DIRECTION in result:
        result[WIND_DIRECTION] += 360 * (result[WIND_DIRECTION] < 0)
    if not result:
        raise InputError(f"{body.where} has no values in the chosen columns.")
    return result
