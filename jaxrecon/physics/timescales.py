"""UTC, TAI, TT, TDB and the time scales of the navigation satellites, with ERFA's leap seconds.

An instant is a `numpy.datetime64` on the TAI scale, so the difference of two is elapsed time.
Dates on other scales are ISO text, since a `datetime64` cannot hold UTC's 23:59:60.
"""

import re

import erfa
import numpy as np
from numpy.typing import ArrayLike, NDArray

__all__ = ["after", "from_tai", "seconds_since", "to_tai"]

Instants = NDArray[np.datetime64]

_BEHIND_TAI = {
    "TAI": 0.0,
    **dict.fromkeys(("GPS", "GAL", "GALILEO", "GST", "QZS", "QZSS", "IRN", "NAVIC"), 19.0),
    **dict.fromkeys(("BDT", "BDS", "BEIDOU"), 33.0),
    **dict.fromkeys(("TT", "TDT", "TDB"), -32.184),  # TDB has a periodic term as well
}
# In hours. RINEX and SP3 call UTC "GLO"; the system's own clock keeps Moscow's time.
_AHEAD_OF_UTC = {"UTC": 0, "GLO": 0, "GLONASS": 3}
TIME_SCALES = (*_AHEAD_OF_UTC, *_BEHIND_TAI)

_DATE = re.compile(r"(\d{4})-(\d\d)-(\d\d)(?:[T ](\d\d):(\d\d)(?::(\d\d(?:\.\d*)?))?)?Z?")
_UNIX_JULIAN_DATE = 2440587.5
_DAY = 86400.0


def to_tai(dates: ArrayLike, scale: str) -> Instants:
    """The instants of `dates`, which are ISO text or `datetime64` values read on `scale`."""
    _check(scale)
    text = np.asarray(dates).astype(str)
    fields = np.array([_fields(date) for date in text.ravel()]).reshape(-1, 6)
    *whole, second = fields.T
    calendar = _hours_later(np.array(whole, np.int32), -_AHEAD_OF_UTC.get(scale, 0))
    day, fraction, status = erfa.ufunc.dtf2d(_kind(scale), *calendar, second)
    impossible = (status < 0) | (status > 1)  # 1 says only that leap seconds are not yet known
    if impossible.any():
        raise ValueError(f"there is no such time as {text.ravel()[impossible][0]} {scale}")
    if scale in _AHEAD_OF_UTC:
        day, fraction, _ = erfa.ufunc.utctai(day, fraction)
    midnight = np.rint(day - _UNIX_JULIAN_DATE).astype("datetime64[D]")
    behind = _BEHIND_TAI.get(scale, 0.0) - _periodic(scale, day, fraction)
    return after(midnight, fraction * _DAY + behind).reshape(text.shape)


def from_tai(instants: ArrayLike, scale: str) -> NDArray[np.str_]:
    """ISO dates on `scale`, to the nanosecond."""
    _check(scale)
    day, fraction = julian_date(np.ravel(instants), "TAI" if scale in _AHEAD_OF_UTC else scale)
    if scale in _AHEAD_OF_UTC:
        day, fraction, _ = erfa.ufunc.taiutc(day, fraction)
    *days, clock, _ = erfa.ufunc.d2dtf(_kind(scale), 9, day, fraction)
    calendar = _hours_later(np.array([*days, clock["h"], clock["m"]]), _AHEAD_OF_UTC.get(scale, 0))
    dates = [
        "{:04}-{:02}-{:02}T{:02}:{:02}:{:02}.{:09}".format(*fields)
        for fields in zip(*calendar, clock["s"], clock["f"], strict=True)
    ]
    return np.array(dates).reshape(np.shape(instants))


def julian_date(instants: ArrayLike, scale: str) -> tuple[NDArray, NDArray]:
    """The two-part Julian dates that ERFA takes, on any scale without leap seconds."""
    shifted = after(instants, -_BEHIND_TAI[scale])
    midnight = shifted.astype("datetime64[D]")
    day, seconds = midnight.astype(float) + _UNIX_JULIAN_DATE, seconds_since(midnight, shifted)
    return day, (seconds + _periodic(scale, day, seconds / _DAY)) / _DAY


def after(epoch: ArrayLike, seconds: ArrayLike) -> Instants:
    """The instants that many seconds after `epoch`, to the nanosecond."""
    nanoseconds = np.rint(np.asarray(seconds, float) * 1e9).astype("timedelta64[ns]")
    return np.asarray(epoch, "datetime64[ns]") + nanoseconds


def seconds_since(epoch: ArrayLike, instants: ArrayLike) -> NDArray[np.float64]:
    """The SI seconds from `epoch` to each instant."""
    elapsed = np.asarray(instants, "datetime64[ns]") - np.asarray(epoch, "datetime64[ns]")
    return elapsed / np.timedelta64(1, "s")


def _kind(scale: str) -> str:
    """ERFA asks only whether a scale has leap seconds."""
    return "UTC" if scale in _AHEAD_OF_UTC else "TAI"


def _periodic(scale: str, day: NDArray, fraction: NDArray) -> NDArray | float:
    """TDB less TT at the Earth's centre, up to 1.7 ms. Other scales have no such term."""
    return erfa.dtdb(day, fraction, 0.0, 0.0, 0.0, 0.0) if scale == "TDB" else 0.0


def _hours_later(calendar: NDArray, hours: int) -> NDArray:
    """Shift rows of year, month, day, hour and minute. Impossible ones stay, to be refused."""
    *date, hour, minute = calendar
    zero, day, status = erfa.ufunc.cal2jd(*date)
    carried, shifted = np.divmod(hour + hours, 24)
    *date, _, _ = erfa.ufunc.jd2cal(zero, day + carried)
    return np.where((status == 0) & (hour < 24), np.array([*date, shifted, minute]), calendar)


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
