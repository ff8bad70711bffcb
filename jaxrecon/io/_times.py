"""Times given in seconds or as dates."""

import datetime
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxrecon.io._clocks import is_clock, parse_clocks
from jaxrecon.io._errors import InputError, quoted
from jaxrecon.io._leaps import DAY, ZERO
from jaxrecon.io._quantities import parse_quantity
from jaxrecon.io._units import measures

EPOCH = pd.Timestamp("2000-01-01", tz="UTC")
DATE = re.compile(
    r"\d{4}[-/.]\d\d?[-/.]\d|\d{4}-\d{3}T|\d{8}T\d|\d\d?[-/.]\d\d?[-/.]\d\d|\d\d?:\d\d"
)
_YEAR_LAST = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d\d")
_DAY_OF_YEAR = re.compile(r"(\d{4}-\d{3})(?=T)")
_SINCE = re.compile(r"\s(?:since|after|from|past|ref)\s|@", re.IGNORECASE)
TIME_SCALE = re.compile(r"UTC|TAI|GPS|TT|TDB", re.IGNORECASE)
_REFERENCE = re.compile(
    r"(\d{1,4})-(\d\d?)-(\d\d?)(?:(?:T|\s+)(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)?"
    rf"\s*(?:Z|GMT|({TIME_SCALE.pattern})|([-+]?)(\d\d??):?(\d\d)?)?",
    re.ASCII | re.IGNORECASE,
)
_MIXED_CALENDARS = ("", "standard", "gregorian")
REAL_CALENDARS = (*_MIXED_CALENDARS, "proleptic_gregorian", "julian", "utc", "tai")


class Time(NamedTuple):
    """Seconds on the input's own clock. A date counts from 2000-01-01T00:00, 86400 to a day."""

    seconds: float
    dated: bool = False


def parse_time(given: object) -> Time:
    """A time from `"12.5 s"`, `"12:00:05"`, an ISO 8601 date, or a date or time of TOML's own."""
    if isinstance(given, Time):
        return given
    if isinstance(given, datetime.date | datetime.time):
        given = given.isoformat()
    if isinstance(given, str) and is_clock(given.strip()):
        return Time(float(parse_clocks([given.strip()], lambda _: "the time")[0]))
    if isinstance(given, str) and DATE.match(given.strip()):
        return Time(float(parse_dates([given.strip()], lambda _: "the date", advice="")[0]), True)
    seconds, std = parse_quantity(given, "s")
    if std:
        raise InputError(f'takes no uncertainty; remove the "+/-" from {quoted(given)}')
    return Time(seconds)


def split_origin(unit: str) -> tuple[str, str]:
    """`days since 2000-01-01` as its unit and its origin, which may be empty."""
    step, *origin = _SINCE.split(unit, maxsplit=1)
    return (step.strip(), origin[0].strip()) if origin and measures(step, "s") else (unit, "")


def reference_date(origin: str, calendar: str) -> tuple[float, str] | None:
    """The seconds and any time scale of a date as CF writes it. None if it is no such date."""
    if not (match := _REFERENCE.fullmatch(origin[:100])):
        return None
    year, month, day, hour, minute, second, scale, sign, zone_hours, zone_minutes = match.groups("")
    try:
        date = datetime.date(int(year), int(month), int(day))
    except ValueError:
        return None
    days = (date - ZERO).days
    if calendar == "julian" or (calendar in _MIXED_CALENDARS and date < datetime.date(1582, 10, 5)):
        century = (date.year - (date.month < 3)) // 100
        days += century - century // 4 - 2
    zone = (60 * int(zone_hours or 0) + int(zone_minutes or 0)) * (-1 if sign == "-" else 1)
    minutes = 60 * int(hour or 0) + int(minute or 0) - zone
    return days * DAY + 60 * minutes + float(second or 0), scale.upper()


def seconds_of(dates: pd.DatetimeIndex) -> NDArray[np.float64]:
    """Whole seconds and their fraction are kept apart until the end, to round only once."""
    dates = dates.tz_localize("UTC") if dates.tz is None else dates.tz_convert("UTC")
    whole = dates.floor("s")
    second = pd.Timedelta(seconds=1)
    return np.asarray((whole.as_unit("s") - EPOCH) / second + (dates - whole) / second, float)


def parse_dates(
    cells: Sequence[str],
    where: Callable[[int], str],
    date_format: str | None = None,
    advice: str = ', or give the file a date_format such as "%d/%m/%Y %H:%M:%S"',
) -> NDArray[np.float64]:
    """Seconds from dates. Empty cells are NaN, and a date with a zone is taken to UTC."""
    try:
        texts = cells if date_format else [_standard(cell) for cell in cells]
        dates = pd.to_datetime(texts, format=date_format or "ISO8601", utc=True, errors="coerce")
    except (ValueError, re.error) as error:
        raise InputError(f"{where(0)}: the date_format is not valid: {error}") from error
    for row in np.flatnonzero(dates.isna()).tolist():
        if cell := cells[row]:
            if date_format:
                cause = f"does not fit the date_format {quoted(date_format)}"
            elif _YEAR_LAST.match(cell):
                cause = f"may have its day or its month first; write it as 2004-01-31{advice}"
            elif re.search(r"\d:59:60", cell):
                cause = "is a leap second; give the times in seconds, or in TAI"
            else:
                cause = f"is not a date like 2004-01-31T04:20:00{advice}"
            raise InputError(f"{where(row)}: {quoted(cell)} {cause}")
    return seconds_of(dates)


def _standard(cell: str) -> str:
    """The extended ISO 8601 form of its variants. Anything else is left for pandas to refuse."""
    if not cell[:4].isdigit() or not DATE.match(cell):
        return "" if not cell else "?"  # pandas would take "now", or a bare year
    if cell[8:9] == "T" and (match := _DAY_OF_YEAR.match(cell)):
        day = pd.to_datetime(match[1], format="%Y-%j", errors="coerce")
        cell = str(day)[:10] + cell[8:]
    return cell.replace(",", ".").removesuffix("UTC").strip()
