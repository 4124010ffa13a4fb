"""Finds, for each snapshot, the rows of a time series that give its value."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._errors import InputError, warn
from pypsa_gets._io import clock
from pypsa_gets._io.table.dates import DAY, HOUR

_WITHIN = ("start", "mean", "min")
_COARSEST = 6 * HOUR  # the longest step that is interpolated without a warning
_YEAR = 365 * DAY


class Interpolant(NamedTuple):
    """For each moment, two rows and the weight of the second."""

    before: np.ndarray
    after: np.ndarray
    weight: np.ndarray

    def of(self, values: np.ndarray) -> np.ndarray:
        first = values[self.before]
        if not self.weight.any():
            return first
        weight = self.weight.reshape(-1, *[1] * (values.ndim - 1))
        return first + weight * (values[self.after] - first)


class Timing:
    """The snapshots and the rules for matching series to them. Gathers what to warn of."""

    def __init__(
        self,
        n: pypsa.Network,
        snapshot_timezone: Any,
        typical_year: bool | None,
        max_gap: Any,
        within_snapshot: str,
    ) -> None:
        if within_snapshot not in _WITHIN:
            raise InputError(f"within_snapshot must be one of {_WITHIN}, not {within_snapshot!r}.")
        self.snapshots = n.snapshots
        self.times = as_times(n.snapshots.get_level_values(-1))
        self.zone = None if snapshot_timezone is None else clock.zone_named(snapshot_timezone)
        self.typical_year = typical_year
        self.max_gap = _duration(max_gap)
        self.within = within_snapshot
        self._weighted = n.snapshot_weightings["stores"].to_numpy(float) * HOUR
        self._notes: dict[str, list[str]] = {}
        self._last: tuple[pd.Index, tuple[Any, ...], Match] | None = None

    def note(self, kind: str, message: str) -> None:
        self._notes.setdefault(kind, []).append(message)

    def warn(self) -> None:
        """One warning of each kind."""
        for messages in self._notes.values():
            first, *others = dict.fromkeys(messages)
            warn(first + (f" The same goes for {len(others)} more series." if others else ""))

    def match(self, index: pd.Index, attrs: dict[Any, Any], label: str) -> "Match":
        """How a series on `index` meets the snapshots. `label` names it in messages."""
        marks = attrs.get(clock.TIMEZONE_ATTR), attrs.get(clock.TYPICAL_ATTR)
        if self._last and self._last[1] == marks and _same(self._last[0], index):
            return self._last[2]
        if not len(index):
            raise InputError(f"{label} has no rows.")
        times = None if isinstance(index, pd.MultiIndex) else as_times(index)
        if times is not None and times.hasnans:
            raise InputError(f"{label} has no time in row {int(np.argmax(times.isna()))}.")
        if times is None or self.times is None:
            match = self._by_row(index, times, label)
        else:
            match = self._by_time(times, *marks, label=label)
        self._last = index, marks, match
        return match

    def _by_row(self, index: pd.Index, times: pd.DatetimeIndex | None, label: str) -> "Match":
        rows = self._rows(index, label)
        if times is None:
            stamps, step = np.arange(len(index)), 0
        else:
            stamps = clock.seconds(times)
            step = min(clock.usual_step(stamps), DAY)
        order = np.argsort(stamps, kind="stable")
        return Match(self, index, order, stamps[order], step, stamps[rows], np.arange(len(rows)))

    def _rows(self, index: pd.Index, label: str) -> np.ndarray:
        count = len(self.snapshots)
        if index.is_unique:
            for wanted in (self.snapshots, self.snapshots.get_level_values(-1)):
                if wanted.nlevels == index.nlevels and not isinstance(index, pd.DatetimeIndex):
                    rows = index.get_indexer(wanted)
                    # A default index says nothing about which snapshot a row is for.
                    counted = isinstance(index, pd.RangeIndex) and len(index) == count
                    if (rows >= 0).all() and not counted:
                        return rows
        periods = len(self.snapshots.unique(0)) if self.snapshots.nlevels > 1 else 1
        if not isinstance(index, pd.MultiIndex) and len(index) in (1, count, count / periods):
            return np.arange(count) % len(index)
        if self.times is not None or isinstance(index, pd.MultiIndex):
            raise InputError(
                f"{label} has {len(index)} rows for {count} snapshots, and its index neither "
                "holds times nor covers the snapshots. Give it a DatetimeIndex."
            )
        raise InputError(
            f"{label} has {len(index)} rows, and the network has {count} snapshot(s) that are not "
            f"times (the first is {self.snapshots[0]!r}). Give one row for each snapshot, or "
            "give the network times first: n.set_snapshots(weather.index)."
        )

    def _by_time(self, times: pd.DatetimeIndex, zone: Any, marked: Any, label: str) -> "Match":
        assert self.times is not None
        times, moments = self._on_one_clock(times, zone, label)
        typical = self.typical_year
        if typical is None:
            typical = bool(marked) or clock.has_mixed_years(times)
        rows, stamps = np.arange(len(times)), clock.seconds(times)
        step = min(clock.usual_step(stamps), DAY)
        if typical:
            rows, stamps = _repeating(times, label)
            moments = clock.in_year(moments)
        order = np.argsort(stamps, kind="stable")
        rows, stamps, starts = rows[order], stamps[order], clock.seconds(moments)
        first = np.arange(len(starts))
        if self.within != "start":
            low = np.searchsorted(stamps, starts, side="right")
            high = np.maximum(np.searchsorted(stamps, starts + self._durations()), low)
            first = np.r_[0, np.cumsum(high - low + 1)[:-1]]
            inner = zip(starts, low, high, strict=True)
            starts = np.concatenate([np.r_[start, stamps[a:b]] for start, a, b in inner])
        return Match(self, times, rows, stamps, step, starts, first)

    def _durations(self) -> np.ndarray:
        """Seconds that each snapshot lasts: up to the next, unless the snapshots skip time."""
        assert self.times is not None
        stamps = clock.seconds(self.times)
        distinct = np.unique(stamps)
        spacing = np.r_[np.diff(distinct), np.inf]
        usual = spacing.min() if spacing.min() <= DAY else 0
        to_next = spacing[np.searchsorted(distinct, stamps)]
        return np.minimum(to_next, np.maximum(self._weighted, usual))

    def _on_one_clock(
        self, times: pd.DatetimeIndex, zone: Any, label: str
    ) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
        """The series' times and the snapshots, both naive and comparable."""
        assert self.times is not None
        if times.tz is not None:
            local, zone = times.tz_localize(None), "UTC"
            # Months of mixed years must stay whole, so they keep their own (standard) time.
            shifts = np.unique(clock.seconds(local) - clock.seconds(times))
            if len(shifts) == 1:
                zone, times = clock.offset_name(shifts[0] / HOUR), local
            else:
                times = times.tz_convert(None)
            if self.zone is None and shifts.any():
                self.note(
                    "zone",
                    f"{label} has a time zone and the snapshots have none, so they are taken as "
                    "UTC. Pass snapshot_timezone= to say which zone they are in.",
                )
        elif self.zone is None:
            return times, self.times
        elif zone is None:
            raise InputError(
                f"{label} has no time zone, so it cannot be moved to snapshot_timezone. Give it "
                "one with read_weather(path, timezone=...) or tz_localize."
            )
        # A repeated hour counts as summer time, and a skipped one as the hour after it.
        aware = self.times.tz_localize(
            self.zone or "UTC",
            ambiguous=np.ones(len(self.times), bool),
            nonexistent=pd.Timedelta(hours=1),
        )
        return times, aware.tz_convert(clock.zone_named(zone)).tz_localize(None)


@dataclass
class Match:
    """The moments at which a series is needed: one for each snapshot, or several."""

    timing: Timing
    index: pd.Index
    rows: np.ndarray  # the series' rows in order of time
    stamps: np.ndarray  # their times, in seconds
    step: int
    moments: np.ndarray
    first: np.ndarray  # each snapshot's first moment
    _complete: Interpolant | None = None

    def interpolant(self, label: str, valid: np.ndarray | None = None) -> Interpolant:
        """Interpolation between the valid rows, after checking for cover and gaps."""
        if valid is not None and not valid.all():
            return self._interpolant(label, valid[self.rows])
        if self._complete is None:
            self._complete = self._interpolant(label, np.ones(len(self.rows), bool))
        return self._complete

    def refuse_conflicts(self, label: str, values: np.ndarray) -> None:
        repeated = np.flatnonzero(np.diff(self.stamps) == 0)
        one, other = values[self.rows[repeated]], values[self.rows[repeated + 1]]
        differ = np.abs(one - other) > 0
        if differ.any():
            i = np.argmax(differ)
            raise InputError(
                f"{label} has two values for {self.index[self.rows[repeated[i]]]}: {one[i]:g} and "
                f"{other[i]:g}. Keep one row for each time; if the clocks changed then, give the "
                "index its time zone."
            )

    def per_snapshot(self, values: np.ndarray) -> np.ndarray:
        """Values at the moments, reduced to one for each snapshot."""
        if len(self.first) == len(self.moments):
            return values
        if self.timing.within == "min":
            return np.minimum.reduceat(values, self.first)
        counts = np.diff(np.r_[self.first, len(self.moments)])
        return np.add.reduceat(values, self.first) / counts[:, None]

    def snapshot(self, moment: Any) -> Any:
        return self.timing.snapshots[np.searchsorted(self.first, moment, side="right") - 1]

    def _interpolant(self, label: str, valid: np.ndarray) -> Interpolant:
        self._check_cover(label)
        if not valid.any():
            raise InputError(f"{label} has no values: all of it is missing.")
        rows, stamps, moments = self.rows[valid], self.stamps[valid], self.moments
        after = np.searchsorted(stamps, moments).clip(max=len(stamps) - 1)
        before = (np.searchsorted(stamps, moments, side="right") - 1).clip(min=0)
        exact = stamps[before] == moments
        after[exact] = before[exact]
        width = stamps[after] - stamps[before]
        weight = np.where(width > 0, (moments - stamps[before]) / np.maximum(width, 1), 0.0)

        if self.step > _COARSEST and not exact.all():
            self.timing.note(
                "coarse",
                f"{label} has a row only every {self.step / HOUR:g} h. The values between them "
                "miss the calm and the hot hours, so the ratings may be too high.",
            )
        missing = np.where(width > 1.5 * self.step, width - self.step, 0)
        missing[moments < stamps[0]] = stamps[0] - self.stamps[0]
        missing[moments > stamps[-1]] = self.stamps[-1] - stamps[-1]
        if missing.any():
            self._report_gaps(label, missing, rows[before], rows[after])
        return Interpolant(rows[before], rows[after], weight)

    def _check_cover(self, label: str) -> None:
        """The first and last rows reach less than one step beyond their own times."""
        early = self.stamps[0] - self.moments >= max(min(self.step, HOUR), 1)
        late = self.moments - self.stamps[-1] >= max(self.step, 1)
        outside = np.flatnonzero(early | late)
        if len(outside):
            hint = ""
            if len(outside) > len(self.moments) / 2:
                hint = " To use it for another year, pass typical_year=True."
            raise InputError(
                f"{label} does not cover the snapshots: it runs from {self.index.min()} to "
                f"{self.index.max()}, which leaves out {len(outside)} of {len(self.first)}, "
                f"first {self.snapshot(outside[0])}.{hint}"
            )

    def _report_gaps(
        self, label: str, missing: np.ndarray, before: np.ndarray, after: np.ndarray
    ) -> None:
        worst = int(missing.argmax())
        if not self.step:
            raise InputError(
                f"{label} has a gap: its value for snapshot {self.snapshot(worst)} is missing, "
                "and without times it cannot be filled."
            )
        one, other = self.index[before[worst]], self.index[after[worst]]
        place = f"next to {one}" if one == other else f"between {one} and {other}"
        gap = f"{round(missing[worst] / HOUR, 2):g} h {place}"
        if missing[worst] > self.timing.max_gap:
            raise InputError(
                f"{label} does not cover snapshot {self.snapshot(worst)}: values are missing for "
                f"a gap of {gap}. Gaps of up to {self.timing.max_gap / HOUR:g} h are filled; "
                "supply the data, or raise max_gap."
            )
        self.timing.note(
            "gap",
            f"{label} has gaps, which were filled from the neighbouring values at "
            f"{np.count_nonzero(missing)} time(s). The longest is {gap}.",
        )


def as_times(index: pd.Index) -> pd.DatetimeIndex | None:
    """The labels as times, if they are times or ISO dates."""
    if isinstance(index, pd.DatetimeIndex):
        return index
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    kind = index.inferred_type
    if kind in ("datetime", "date") or (kind == "string" and index.str.match(r"\d{4}-\d\d-").all()):
        try:
            has_zone = pd.Timestamp(index[0]).tzinfo is not None
            return pd.DatetimeIndex(pd.to_datetime(index, format="ISO8601", utc=has_zone))
        except ValueError as error:
            raise InputError(
                f"The index starting {index[0]!r} has labels that are no times."
            ) from error
    return None


def _same(one: pd.Index, other: pd.Index) -> bool:
    return one is other or (one.dtype == other.dtype and one.equals(other))


def _repeating(times: pd.DatetimeIndex, label: str) -> tuple[np.ndarray, np.ndarray]:
    """Rows and stamps of a year that repeats, with the years before and after it."""
    stamps = clock.seconds(times)
    if np.ptp(stamps) > 366 * DAY and not clock.has_mixed_years(times):
        raise InputError(
            f"{label} spans more than a year ({times.min()} to {times.max()}). Select one year "
            "to use as a typical year, such as weather.loc['2023']."
        )
    moved = clock.as_typical_year(times)
    rows = np.flatnonzero(moved.notna())
    if not len(rows):
        raise InputError(f"{label} holds only 29 February, which a typical year does not have.")
    # Of a year that ends where it began, the first row counts.
    stamps = clock.seconds(moved[rows])
    overlap = clock.seconds(times)[rows] - clock.seconds(times).min() >= _YEAR
    keep = ~(overlap & np.isin(stamps % _YEAR, stamps[~overlap] % _YEAR))
    rows, stamps = rows[keep], stamps[keep]
    return np.tile(rows, 3), np.concatenate([stamps - _YEAR, stamps, stamps + _YEAR])


def _duration(max_gap: Any) -> float:
    """Seconds in a duration such as "3h". A bare number counts hours."""
    try:
        is_span = isinstance(max_gap, str | timedelta | np.timedelta64)
        length = pd.Timedelta(max_gap).total_seconds() if is_span else float(max_gap) * HOUR
    except (TypeError, ValueError):
        length = np.nan
    if not length >= 0:
        raise InputError(f"max_gap must be a duration such as '3h', not {max_gap!r}.")
    return length
