"""Precise orbits in the SP3 format, versions a to d."""

import datetime
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxrecon.io._ephemeris import Ephemeris, Line, in_order, read_lines
from jaxrecon.io._errors import InputError, quoted, suggestion
from jaxrecon.io._leaps import ends_with_leap

__all__ = ["read_sp3"]

_TO_SI = {"P": 1e3, "V": 0.1}  # km and dm/s
_BAD = 999999.999999
_FLAGS = {(78, "M"): "a manoeuvre", (79, "P"): "a predicted position"}

Row = tuple[Line, str, list[float]]


def read_sp3(path: str | Path, satellite: str | None = None) -> Ephemeris:
    """One satellite's orbit, in the frame that the header names: most often an Earth-fixed one.

    The file may be gzipped. `satellite`, such as "G05", picks among several. Epochs at which the
    file marks the position as missing are left out. Velocities are NaN if the file has none.
    Clocks and accuracy codes are not read.

    Raises:
        InputError: with the line and the cause, if the file is unsound or cut short.
    """
    first, *lines = read_lines(path)
    if first.text[:3].lower() not in {f"#{version}{kind}" for version in "abcd" for kind in "pv"}:
        raise first.error('an SP3 file starts with "#", its version (a to d), and P or V')
    # Before version c the scale was always GPS time.
    scales = (line.text[9:12].upper() for line in lines if line.text[:2].lower() == "%c")
    time_scale = next(scales, "").replace("CCC", "GPS")
    dates, warnings = _dates([line for line in lines if line.text[0] == "*"], time_scale)
    records = _records(lines, dates)
    if not records or not time_scale.isalpha():
        raise InputError(f'{first.file} lacks its positions, or its "%c" line with the time scale')
    if not any(line.text.upper() == "EOF" for line in lines):
        _check_ending(first, lines, len(records))
        warnings.append(f"{first.file} has no EOF line, though its last epoch is whole.")
    if (found := len(set(dates.values()))) != (promised := first.number(first.text[32:39])):
        raise first.error(f"the header promises {promised:g} epochs, but there are {found}")

    name = _choose(first.file, satellite, list(records))
    known = [row for row in records[name] if not np.isnan(row[2][0])]
    if not known:
        raise InputError(f"{first.file} marks every position of {name} as missing")
    if time_scale == "GLO":
        warnings.append(
            f"{first.file} is on GLO time, which is read as UTC. If its writer meant Moscow's"
            " clock, every date is three hours late."
        )
    return Ephemeris(
        *in_order(known),
        time_scale,
        _frame(first),
        name=name,
        identifier=name,
        warnings=(*warnings, *_flags(known)),
    )


def _frame(first: Line) -> str:
    """The word in columns 47 to 51, which a longer name overruns."""
    words = re.finditer(r"\S+", first.text.upper())
    return next((word[0] for word in words if word.start() < 51 and word.end() > 46), "")


def _records(lines: list[Line], dates: dict[Line, str]) -> dict[str, list[Row]]:
    date = ""
    records: dict[str, list[Row]] = {}
    for line in lines:
        text = line.text.upper()
        if text.startswith("*"):
            date = dates[line]
        elif date and text[0] in _TO_SI:
            rows = records.setdefault(text[1:4].strip(), [])
            if text[0] == "P":
                rows.append((line, date, _vector(line) + [np.nan] * 3))
            elif rows and rows[-1][1] == date:
                rows[-1][2][3:] = _vector(line)
            else:
                raise line.error("this velocity has no position before it")
        elif date and not text.startswith(("EP", "EV", "EOF", "/*")):
            raise line.error(f"{quoted(line.text)} is not an SP3 record")
    return records


def _check_ending(first: Line, lines: list[Line], satellites: int) -> None:
    """With no EOF, only a last epoch with all its records shows that nothing was lost."""
    last = max(index for index, line in enumerate(lines) if line.text[0] == "*")
    whole = [line for line in lines[last:] if line.text[0].upper() in _TO_SI and line.text[45:]]
    if len(whole) < satellites * (2 if first.text[2].upper() == "V" else 1):
        raise InputError(f"{first.file} has no EOF and lacks records, so it has been cut short")


def _flags(rows: list[Row]) -> Iterator[str]:
    for (column, letter), meaning in _FLAGS.items():
        if flagged := [line for line, *_ in rows if line.text[column : column + 1] == letter]:
            yield flagged[0].remark(f"the first of {len(flagged)} epoch(s) marked with {meaning}.")


def _choose(file: str, satellite: str | None, names: list[str]) -> str:
    if satellite is None:
        if len(names) > 1:
            raise InputError(f"{file} holds several satellites; {suggestion('', names)}")
        return names[0]
    if satellite.upper() not in names:
        raise InputError(f"{file} has no {quoted(satellite)}; {suggestion(satellite, names)}")
    return satellite.upper()


def _dates(epochs: list[Line], time_scale: str) -> tuple[dict[Line, str], list[str]]:
    """Each epoch's date. One that no calendar has must fall between its neighbours."""
    dates: dict[Line, str] = {}
    mended, previous = [], ""
    readings = [_meanings(line, time_scale) for line in epochs]
    for index, (line, (meanings, is_regular)) in enumerate(zip(epochs, readings, strict=True)):
        if not is_regular:
            following = readings[index + 1][0][-1] if index + 1 < len(epochs) else "9999"
            meanings = [date for date in meanings if previous < date < following]
            if not meanings or (len(meanings) > 1 and not previous):
                raise line.error(f"{quoted(line.text)} is not a date, and none fits its place")
            mended.append(line)
        previous = dates[line] = meanings[0]
    return dates, [
        line.remark(
            f"{quoted(line.text)} was read as {dates[line][:19]}. In all, {len(mended)} epoch(s)"
            " had a field beyond its range."
        )
        for line in mended[:1]
    ]


def _meanings(line: Line, time_scale: str) -> tuple[list[str], bool]:
    """The dates that an epoch can mean, in order, and whether its fields are all in range."""
    *whole, second = [line.number(field) for field in line.text[1:].split()] or [0.0]
    if len(whole) != 5 or any(field % 1 for field in whole):
        raise line.error("an epoch needs year, month, day, hour, minute and second")
    year, month, day, hour, minute = map(int, whole)
    limits = ((year, 9000), (month - 1, 11), (day, 32), (hour, 24), (minute, 60), (second, 60.999))
    if year < 1000 or not all(0 <= field <= limit for field, limit in limits):
        raise line.error(f"{quoted(line.text)} is not a date")
    date = datetime.datetime(year, month, 1) + datetime.timedelta(day - 1, 60 * minute, hours=hour)
    second = round(second, 9)
    if second >= 60 and not (
        time_scale in ("UTC", "GLO") and (hour, minute) == (23, 59) and ends_with_leap(date.date())
    ):
        date, second = date + datetime.timedelta(minutes=1), second - 60
    # Some writers that print hour 24 have advanced the day already.
    dates = [date - datetime.timedelta(1), date] if hour == 24 else [date]
    is_regular = date.timetuple()[:5] == (year, month, day, hour, minute)
    return [f"{each:%Y-%m-%dT%H:%M}:{second:012.9f}" for each in dates], is_regular


def _vector(line: Line) -> list[float]:
    # The columns are fixed, and wide values touch. Where the decimal points are out of place, an
    # editor has changed the spacing, and slicing would cut numbers in two.
    fields = [line.text[start : start + 14] for start in (4, 18, 32)]
    if any(len(field) < 14 or field[7] != "." for field in fields):
        fields = line.text[4:].split()[:3]
    if len(fields) < 3:
        raise line.error("a record needs x, y and z")
    values = [line.number(field) for field in fields]
    if not any(values) or _BAD in map(abs, values):
        return [np.nan] * 3
    return [value * _TO_SI[line.text[0].upper()] for value in values]
