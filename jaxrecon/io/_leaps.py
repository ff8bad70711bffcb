"""Leap seconds, on the readers' clock of 86400 s to a day since 2000-01-01T00:00."""

import datetime

import erfa
import numpy as np
from numpy.typing import ArrayLike, NDArray

DAY = 86400
ZERO = datetime.date(2000, 1, 1)


def leaps() -> NDArray[np.float64]:
    """The midnights that a leap second came before."""
    table = erfa.leap_seconds.get()
    months = [(year, month) for year, month, _ in table.tolist() if (year, month) > (1972, 1)]
    return np.array([(datetime.date(*month, 1) - ZERO).days for month in months], float) * DAY


def ends_with_leap(day: datetime.date) -> bool:
    return ((day - ZERO).days + 1) * DAY in leaps()


def leaps_passed(start: float, elapsed: ArrayLike) -> NDArray[np.float64]:
    """How much of the time `elapsed` since a UTC date went on leap seconds."""
    midnights = leaps()
    before = np.searchsorted(midnights, start, "right")
    begun = midnights - start + np.arange(len(midnights)) - before
    corners = np.column_stack([begun, begun + 1]).ravel()
    counts = np.arange(1, len(corners) + 1) // 2 - before
    return np.interp(np.asarray(elapsed, float), corners, counts)
