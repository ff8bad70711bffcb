"""UTC, TAI, GPS time and TT, with ERFA's leap seconds.

An instant is a `numpy.datetime64` on the TAI scale, so the difference of two is elapsed time.
Dates on other scales are ISO text, since a `datetime64` cannot hold UTC's 23:59:60.
"""

import re

import erfa
import numpy as np
from numpy.typing import ArrayLike, NDArray

__all__ = ["after", "from_tai", "seconds_since", "to_tai"]

Instants = NDArray[np.datetime64]

_BEHIND_TAI = {"TAI": 0.0, "GPS": 19.0, "TT": -32.184}
TIME_SCALES = ("UTC", *_BEHIND_TAI)

_DATE = re.compile(r"(\d{4})-(\d\d)-(\d\d)(?:[T ](\d\d):(\d\d)(?::(\d\d(?:\.\d*)?))?)?Z?")
_UNIX_JULIAN_DATE = 2440587.5
_DAY = 86400.0


def to_tai(dates: ArrayLike, scale: str) -> Instants:
    """The instants of `dates`, which are ISO text or `datetime64` values read on `scale`."""
    _check(scale)
    text = np.asarray(dates).astype(str)
    fields = np.array([_fields(date) for date in text.ravel()]).reshape(-1, 6)
    *whole, second = fields.T
    day, fraction, status = erfa.ufunc.dtf2d(scale, *np.array(whole, np.int32), second)
    impossible = (status < 0) | (status > 1)  # 1 says only that leap seconds are not yet known
    if impossible.any():
        raise ValueError(f"there is no such time as {text.ravel()[impossible][0]} {scale}")
    if scale == "UTC":
        day, fraction, _ = erfa.ufunc.utctai(day, fraction)
    midnight = np.rint(day - _UNIX_JULIAN_DATE).astype("datetime64[D]")
    return after(midnight, fraction * _DAY + _BEHIND_TAI.get(scale, 0.0)).reshape(text.shape)


def from_tai(instants: ArrayLike, scale: str) -> NDArray[np.str_]:
    """ISO dates on `scale`, to the nanosecond."""
    _check(scale)
    day, fraction = julian_date(np.ravel(instants), "TAI" if scale == "UTC" else scale)
    if scale == "UTC":
        day, fraction, _ = erfa.ufunc.taiutc(day, fraction)
    *calendar, _ = erfa.ufunc.d2dtf(scale, 9, day, fraction)
    dates = [
        f"{year:04}-{month:02}-{date:02}T{hour:02}:{minute:02}:{second:02}.{nanosecond:09}"
        for year, month, date, (hour, minute, second, nanosecond) in zip(*calendar, strict=True)
    ]
    return np.array(dates).reshape(np.shape(instants))


def julian_date(instants: ArrayLike, scale: str) -> tuple[NDArray, NDArray]:
    """The two-part Julian dates that ERFA takes, on TAI, GPS time or TT."""
    shifted = after(instants, -_BEHIND_TAI[scale])
    midnight = shifted.astype("datetime64[D]")
    return midnight.astype(float) + _UNIX_JULIAN_DATE, seconds_since(midnight, shifted) / _DAY


def after(epoch: ArrayLike, seconds: ArrayLike) -> Instants:
    """The instants that many seconds after `epoch`, to the nanosecond."""
    nanoseconds = np.rint(np.asarray(seconds, float) * 1e9).astype("timedelta64[ns]")
    return np.asarray(epoch, "datetime64[ns]") + nanoseconds


def seconds_since(epoch: ArrayLike, instants: ArrayLike) -> NDArray[np.float64]:
    """The SI seconds from `epoch` to each instant."""
    elapsed = np.asarray(instants, "datetime64[ns]") - np.asarray(epoch, "datetime64[ns]")
    return elapsed / np.timedelta64(1, "s")


def _check(scale: str) -> None:
    if scale not in TIME_SCALES:
        raise ValueError(f"time scale {scale!r} is not supported; use {', '.join(TIME_SCALES)}")


def _fields(date: str) -> list[float]:
    match = _DATE.fullmatch(date.strip())
    if not match:
        raise ValueError(f"{str(date)!r} is not an ISO date such as 2018-12-24T21:56:00")
    if not 1950 <= int(match[1]) <= 2200:  # nanoseconds in 64 bits would wrap soon after
        raise ValueError(f"{date} is outside the years 1950 to 2200")
    return [float(field or 0) for field in match.groups()]
