"""ECMWF's `ssrd`: an hour's sunlight in ERA5, and that since 00 UTC in ERA5-Land.

The two have the same name and unit, so only the values tell them apart.
"""

from collections.abc import Callable

import numpy as np

from pypsa_gets._io.table.dates import DAY, HOUR

Read = Callable[[np.ndarray], np.ndarray]  # J/m² by time and cell, for ascending positions in time

_MOST_IN_AN_HOUR = 1420.0 * HOUR  # J/m²: the sun above the atmosphere, in January
_NOISE = 2_000.0  # J/m², from packing values into 16 bits
_DAYLIGHT = 50 * _NOISE
_ROWS = 48


class AccumulatedRadiation:
    """The times of a dataset, as seconds in UTC, and how each follows on from an earlier one."""

    def __init__(self, stamps: np.ndarray) -> None:
        self._order = order = np.argsort(stamps)
        ordered = stamps[order]
        start = (ordered - 1) // DAY * DAY  # 00 UTC closes the day before
        follows = np.r_[False, start[1:] == start[:-1]]
        self._earlier = np.full(len(stamps), -1)
        self._earlier[order[follows]] = order[np.flatnonzero(follows) - 1]
        self._seconds = np.empty(len(stamps))
        self._seconds[order] = ordered - np.where(follows, np.roll(ordered, 1), start)
        # Where the hours before a row are not in the file, the step after it is nearer the truth
        # than the mean since 00 UTC.
        gaps = np.diff(ordered)
        stands_in = np.flatnonzero(~follows[:-1] & ((ordered - start)[:-1] > gaps))
        self._source = np.arange(len(stamps))
        self._source[order[stands_in]] = order[stands_in + 1]

    def accumulate(self, read: Read) -> bool | None:
        """Whether the values are sums since 00 UTC. None if they could be either."""
        lit = rises = False
        for top in range(0, len(self._order), _ROWS):
            now, before = self._pairs(read, self._order[top : top + _ROWS])
            if (now < before - _NOISE).any():
                return False
            # A sum stays level through the night. An hour's sunlight is level only about noon.
            level = (np.abs(now - before) <= _NOISE) & (before > _DAYLIGHT)
            rises |= bool(((now > before + _NOISE) & (before > _NOISE)).any())
            if (now > _MOST_IN_AN_HOUR).any() or (rises and (level[1:] & level[:-1]).any()):
                return True
            lit |= bool((now > _DAYLIGHT).any())
        return None if lit else False

    def irradiance(self, read: Read, rows: np.ndarray) -> np.ndarray:
        """W/m²: the mean over the step that ends at each of the rows."""
        now, before = self._pairs(read, self._source[rows])
        return np.asarray((now - before) / self._seconds[self._source[rows], None])

    def _pairs(self, read: Read, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        earlier = self._earlier[rows]
        needed = np.union1d(rows, earlier[earlier >= 0])
        values = read(needed)
        before = np.where(earlier[:, None] >= 0, values[np.searchsorted(needed, earlier)], 0.0)
        return values[np.searchsorted(needed, rows)], before
