"""Puts the rows of a file in order, on one clock, with one row for each time."""

from datetime import tzinfo

import numpy as np
import pandas as pd

from pypsa_gets._errors import InputError, warn
from pypsa_gets._io import clock
from pypsa_gets._io.table.dates import HOUR
from pypsa_gets._io.weather.body import Body
from pypsa_gets._io.weather.sources import Source


def indexed(
    table: pd.DataFrame,
    stamps: np.ndarray,
    offsets: np.ndarray | None,
    zone: tzinfo | None,
    source: Source,
    body: Body,
) -> pd.DataFrame:
    """`table`, whose rows are those of `body`, on its times."""
    times = clock.from_seconds(stamps)
    zone_name = source.timezone
    if offsets is not None:
        times, zone_name = clock.from_seconds(stamps - offsets), "UTC"
        if offsets.any():
            _warn_of_move(body, "has offsets from UTC")
    elif zone is not None:
        times, zone_name = _in_zone(times, zone, body)

    typical = source.typical_year or clock.has_mixed_years(times)
    if typical:
        times = clock.as_typical_year(times)
    kept = np.asarray(times.notna())
    if source.is_lcd:  # daily and monthly summaries
        kept = kept & table.notna().any(axis=1).to_numpy()
    table = table.assign(time=times)[kept]
    if not source.is_lcd:  # there, several kinds of report can share a time
        _check_repeats(table, body)
    result = table.groupby("time").first()
    result.attrs = {clock.TIMEZONE_ATTR: zone_name, clock.TYPICAL_ATTR: bool(typical)}
    return result


def _in_zone(times: pd.DatetimeIndex, zone: tzinfo, body: Body) -> tuple[pd.DatetimeIndex, str]:
    """The times as they are, or in UTC if the clocks change among them."""
    if (fixed := zone.utcoffset(None)) is not None:
        return times, clock.offset_name(fixed.total_seconds() / HOUR)
    # Of an hour that comes twice, summer time is the earlier one.
    summer = ~times.duplicated(keep="first" if times[0] <= times[-1] else "last")
    aware = times.tz_localize(zone, ambiguous=summer, nonexistent="NaT")
    if aware.hasnans:
        row = int(np.argmax(aware.isna()))
        raise InputError(
            f"{body.place(row)}: the clocks in {zone} skip {times[row]}. If the file keeps "
            "standard time all year, give that offset, such as timezone='UTC+1'."
        )
    if len(set(clock.seconds(times) - clock.seconds(aware))) == 1:
        return times, str(zone)
    _warn_of_move(body, "spans a change of the clocks")
    return aware.tz_convert(None), "UTC"


def _warn_of_move(body: Body, reason: str) -> None:
    warn(
        f"{body.where} {reason}, so its times are moved to UTC. If the snapshots are in local "
        "time, pass add_dlr their snapshot_timezone."
    )


def _check_repeats(table: pd.DataFrame, body: Body) -> None:
    """Rows may share a time only if they agree, or in the hour when clocks go back."""
    repeated = table[table["time"].duplicated(keep=False)]
    conflicts = (repeated.groupby("time").nunique() > 1).any(axis=1)
    times = pd.DatetimeIndex(conflicts.index[conflicts.to_numpy(bool)])
    if not len(times):
        return
    goes_back = (
        (times.day_of_week == 6) & times.month.isin([4, 10, 11]) & times.hour.isin([1, 2, 3])
    )
    one_hour_a_day = times.floor("h").nunique() == times.normalize().nunique()
    if goes_back.all() and one_hour_a_day:
        warn(
            f"{body.where} repeats {times[0]}, as when summer time ends, and the first of the rows "
            "is kept. Pass timezone= to keep both."
        )
        return
    time = times[np.argmin(goes_back)]
    first, second = repeated.index[repeated["time"] == time][:2]
    raise InputError(
        f"{body.place(second)} repeats the time {time} of {body.row_word} {body.lines[first]} with "
        "other values. Keep one row for each time and one site in each file; if the time of day "
        "has a column of its own, name both with columns={'time': [date, time]}."
    )
