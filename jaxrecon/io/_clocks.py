"""Times of day and durations, such as 12:00:00.5, in seconds."""

import re
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from jaxrecon.io._errors import InputError, quoted
from jaxrecon.io._leaps import DAY

_SECONDS = r"[0-5]?\d(?:[.,]\d*)?"
_CLOCK = re.compile(
    r"(?:(?P<days>-?\d{1,6}) ?d(?:ays?)?,? +\+?|(?P<sign>[-+]))?"
    rf"(?P<first>\d{{1,9}}):(?:(?P<middle>[0-5]?\d):)?(?P<last>{_SECONDS})"
    r" ?(?:(?P<half>[ap])\.?m\.?|z|utc)?",
    re.ASCII | re.IGNORECASE,
)
_PART = r"(?:(\d{1,12}(?:[.,]\d*)?)%s)?"
_ISO = re.compile(
    rf"(-?)P(?=T?\d){_PART % 'D'}(?:T{_PART % 'H'}{_PART % 'M'}{_PART % 'S'})?", re.ASCII
)
_LAYOUT = re.compile(r"(h\]?:mm)|m\]?:ss", re.IGNORECASE)


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell) or _ISO.fullmatch(cell))


def parse_clocks(
    cells: Sequence[str], where: Callable[[int], str], layout: str = ""
) -> NDArray[np.float64]:
    """Seconds, NaN where a cell is empty. A `layout` such as mm:ss settles what 12:30 means."""
    in_hours, seconds = _in_hours(layout), np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        try:
            seconds[row] = _seconds(cell, in_hours) if cell else np.nan
        except InputError as error:
            raise InputError(f"{where(row)}: {quoted(cell)} {error}") from error
    return seconds


def _in_hours(layout: str) -> bool | None:
    stated = _LAYOUT.search(layout)
    return bool(stated[1]) if stated else None


def _number(text: str | None) -> float:
    return float((text or "0").replace(",", "."))


def _seconds(cell: str, in_hours: bool | None) -> float:
    if iso := _ISO.fullmatch(cell):
        sign, *parts = iso.groups()
        total = sum(_number(p) * size for p, size in zip(parts, (DAY, 3600, 60, 1), strict=True))
        return -total if sign else total
    if not (match := _CLOCK.fullmatch(cell)):
        if ":59:60" in cell:
            raise InputError("is a leap second; give the times in seconds, or in TAI")
        raise InputError("is not a time like 12:30:00.5")
    first, last = int(match["first"]), _number(match["last"])
    if match["half"]:
        if not 1 <= first <= 12:
            raise InputError("is not a time of day")
        first = first % 12 + 12 * (match["half"].lower() == "p")
    if match["middle"]:
        total = 3600 * first + 60 * int(match["middle"]) + last
    elif match["half"] or in_hours:
        total = 3600 * first + 60 * last
    elif in_hours is False or not match["last"].isdigit():
        total = 60 * first + last
    else:
        raise InputError("may be in hours or in minutes; give the column the unit hh:mm or mm:ss")
    return DAY * _number(match["days"]) + (-total if match["sign"] == "-" else total)


def unwrapped(
    seconds: NDArray[np.float64],
    sample: str,
    layout: str,
    where: Callable[[int], str],
    notes: list[str],
) -> NDArray[np.float64]:
    """Times that count on where a clock starts again. Only the rows' order shows where it does.

    `sample` is one of the cells. A spreadsheet that saves times as 59:59.5 drops their hours.
    """
    rows = np.flatnonzero(np.isfinite(seconds))
    times, steps = seconds[rows], np.diff(seconds[rows])
    in_minutes = sample.count(":") == 1 and not _in_hours(layout) and "m" not in sample.lower()
    period, event = (3600, "the hour") if in_minutes else (DAY, "midnight")
    if re.search("^-?P|d", sample) or not len(steps) or times.min() < 0 or times.max() >= period:
        return seconds  # durations
    # The margin takes in a 12-hour clock that passes from 12:59 to 01:00.
    if not (jumps := np.abs(steps) > 0.45 * period).any():
        return seconds
    place = where(rows[1:][jumps][0])
    if (steps >= 0).all():
        notes.append(f"{place}: the time leaps ahead, and was taken not to have passed {event}.")
        return seconds
    turns = np.r_[0, np.cumsum(-np.round(steps / period))]
    times = times + period * (turns - turns.min())
    if (np.diff(times) < 0).any() and (np.diff(times) > 0).any():
        raise InputError(
            f"{place}: the times are out of order and may pass {event}; give them as full dates"
        )
    if turns.any():
        notes.append(f"{place}: the times pass {event} here, and count on beyond {period} s.")
    seconds = seconds.copy()
    seconds[rows] = times
    return seconds
