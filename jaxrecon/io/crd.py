"""Laser normal points in the ILRS's consolidated ranging data format, versions 1 and 2."""

import datetime
import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxrecon.io._ephemeris import Line, read_lines
from jaxrecon.io._errors import quoted
from jaxrecon.io._leaps import DAY, ends_with_leap
from jaxrecon.io._readings import LIGHT_SPEED, Reading, TrackingMessage, collect

__all__ = ["read_crd"]

_TIME_TAGS = {0: "receive", 1: "bounce", 2: "transmit"}
_UTC_CODES = (3, 4, 7, *range(10, 16))
_TWO_WAY = 2
_NOT_NEEDED = re.compile(r"00|H[59]|C[1-7]|12|21|30|4[0-2]|50|60|9\d")
_STATION = re.compile(r"\s(\d{4})\s+-?\d+\s+-?\d+\s+(\d+)(?:\s+\D\S*)?$")
# Name, factor to SI, and the range of what a station can record.
_WEATHER = (
    ("pressure", 100.0, 400, 1200),
    ("temperature", 1.0, 180, 340),
    ("humidity", 0.01, 0, 110),
)


@dataclass
class _Pass:
    """The lines from an H4 to its H8, and the headers in force there."""

    station: Line
    target: Line
    header: Line
    wavelengths: dict[str, float]
    lines: list[Line]


def read_crd(path: str | Path, *, skip_unsupported: bool = False) -> TrackingMessage:
    """Two-way normal points as ranges, each half of its round trip, with the station's weather.

    The file may be gzipped. `station` is the four-digit site number. Beside the columns of a TDM,
    the readings have `wavelength`; `rms`, the scatter of the `shots` ranges behind the point;
    `pressure`, `temperature` and `humidity` (from 0 to 1), interpolated within the pass; and
    `troposphere_applied` and `center_of_mass_applied`, which say what the station has corrected.
    All is in SI, and NaN where the file has none.

    Raises:
        InputError: if the file is unsound or cut short. Full-rate and one-way ranges are errors
            too; with `skip_unsupported` they are named in the result instead.
    """
    readings, details = [], []
    warnings: list[str] = []
    left_out: Counter[tuple[str, str]] = Counter()
    for each in _passes(read_lines(path), warnings):
        station = _station(each.station, warnings)
        flags = _numbers(each.header, 15, 7)
        troposphere, center_of_mass, _, calibrated, _, range_type, alert = flags
        points = []
        for line in each.lines:
            if _kind(line) == "10":
                left_out["record 10", "; only normal points are"] += 1
            elif _kind(line) == "11":
                if range_type == _TWO_WAY and _numbers(line, 4, 1)[0] in _TIME_TAGS:
                    points.append(line)
                else:
                    left_out["record 11", " unless it is a two-way range"] += 1
        if not points:
            continue
        if calibrated != 1:
            warnings.append(each.header.remark("the station's own delay is still in these ranges"))
        if alert > 0:
            warnings.append(each.header.remark("the station marks this pass as suspect or poor"))
        weather = _weather(each, [_seconds(each.header, line) for line in points], warnings)
        for index, line in enumerate(points):
            reading, detail = _normal_point(each, station, line)
            detail |= {name: values[index] for name, values in weather.items()}
            if math.isnan(detail["wavelength"]):
                warnings.append(each.header.remark("no C0 gives the wavelength of some ranges"))
            detail["troposphere_applied"] = troposphere == 1
            detail["center_of_mass_applied"] = center_of_mass == 1
            readings.append(reading)
            details.append(detail)
    file = Path(path).name
    return collect(file, "normal point", readings, left_out, warnings, skip_unsupported, details)


def _kind(line: Line) -> str:
    return line.text.split(None, 1)[0].upper()


def _numbers(line: Line, first: int, count: int) -> list[float]:
    """Fields counted from the record's name, at zero. "na" is NaN."""
    fields = line.text.split()[first : first + count]
    if len(fields) < count:
        raise line.error(f"{quoted(line.text)} has too few fields: was the file cut short?")
    return [math.nan if "na" in field.lower() else line.number(field) for field in fields]


def _passes(lines: list[Line], warnings: list[str]) -> Iterator[_Pass]:
    first = next((line for line in lines if _kind(line) != "00"), lines[0])
    if not re.match(r"H1\s+CRD\s+0?[012]\s", first.text, re.IGNORECASE):
        raise first.error('a CRD file starts with "H1 CRD" and its version, 1 or 2')
    headers: dict[str, Line] = {}
    wavelengths: dict[str, float] = {}
    current = None
    for line in lines:
        kind = _kind(line)
        if current and kind in ("H1", "H2", "H3", "H4"):
            break
        if kind in ("H1", "H2", "H3"):
            headers[kind] = line
            if kind == "H2":
                wavelengths = {}
        elif kind == "C0":
            wavelength = _numbers(line, 2, 1)[0] * 1e-9
            name = "".join(line.text.upper().split()[3:4])
            wavelengths[name] = wavelength if wavelength > 0 else math.nan
        elif kind == "H4":
            if not {"H2", "H3"} <= headers.keys():
                raise line.error("this pass has no H2 and H3 to name its station and its target")
            current = _Pass(headers["H2"], headers["H3"], line, wavelengths, [])
        elif kind == "H8":
            if current:
                yield current
            current = None
        elif kind in ("10", "11", "20"):
            if current:
                current.lines.append(line)
            elif kind != "20":
                raise line.error("this range lies outside any pass, which runs from H4 to H8")
        elif not _NOT_NEEDED.fullmatch(kind):
            warnings.append(line.remark(f"{quoted(kind)} is not a CRD record, and was left out"))
    if current:
        raise current.header.error("this pass has no H8: was the file cut short?")


def _station(line: Line, warnings: list[str]) -> str:
    if not (match := _STATION.search(line.text[:200])):
        raise line.error("H2 needs a name, a four-digit site, a system, an occupancy and a clock")
    if int(match[2]) not in _UTC_CODES:
        warnings.append(line.remark(f"time scale {match[2]} is not known, and was read as UTC"))
    return match[1]


def _start(header: Line) -> datetime.datetime:
    try:
        return datetime.datetime(*map(int, _numbers(header, 2, 5)))  # type: ignore[arg-type]
    except (ValueError, OverflowError) as error:
        raise header.error("the start of this pass is not a date") from error


def _day(header: Line, line: Line) -> tuple[int, float]:
    """Days after the pass's first, and seconds of that day: the count restarts at midnight."""
    (seconds,), start = _numbers(line, 1, 1), _start(header)
    if not 0 <= seconds < 2 * DAY:
        raise line.error(f"{seconds:g} is not a second of the day")
    # Weather may be read shortly before a pass, and no pass lasts a day.
    earliest = 3600 * start.hour + 60 * start.minute - 7200
    return -math.floor((seconds - earliest) / DAY), seconds


def _seconds(header: Line, line: Line) -> float:
    days, seconds = _day(header, line)
    return days * DAY + seconds


def _date(header: Line, line: Line) -> str:
    days, seconds = _day(header, line)
    day = _start(header).date() + datetime.timedelta(days)
    whole, nanoseconds = divmod(round(seconds * 1e9), 10**9)
    if whole >= DAY + ends_with_leap(day):
        day, whole = day + datetime.timedelta(1), whole - DAY - ends_with_leap(day)
    minutes = min(whole // 60, 1439)
    return f"{day}T{minutes // 60:02}:{minutes % 60:02}:{whole - 60 * minutes:02}.{nanoseconds:09}"


def _normal_point(each: _Pass, station: str, line: Line) -> tuple[Reading, dict[str, float]]:
    (flight_time,), (event, _, shots, rms) = _numbers(line, 2, 1), _numbers(line, 4, 4)
    if not flight_time > 0:
        raise line.error("a time of flight must be positive")
    reading = Reading(
        _date(each.header, line),
        "UTC",
        station,
        satellite="".join(each.target.text.split()[1:2]),
        legs=2,
        observable="range",
        value=LIGHT_SPEED * flight_time / 2,
        time_tag=_TIME_TAGS[int(event)],
    )
    return reading, {
        "wavelength": each.wavelengths.get(line.text.split()[3].upper(), math.nan),
        "rms": LIGHT_SPEED * rms * 1e-12 / 2 if rms >= 0 else math.nan,
        "shots": shots if shots >= 0 else math.nan,
    }


def _weather(each: _Pass, times: list[float], warnings: list[str]) -> dict[str, np.ndarray]:
    lines = [line for line in each.lines if _kind(line) == "20"]
    rows = sorted([_seconds(each.header, line), *_numbers(line, 2, 3)] for line in lines)
    known, *columns = np.reshape(rows, (-1, 4)).T
    weather = {}
    for (name, to_si, low, high), values in zip(_WEATHER, columns, strict=True):
        sound = (low <= values) & (values <= high)
        weather[name] = np.full(len(times), np.nan)
        if sound.any():
            weather[name] = np.interp(times, known[sound], values[sound]) * to_si
        if not (sound.any() and sound.all()):
            share = "some" if sound.any() else "all"
            warnings.append(each.header.remark(f"this pass lacks {share} of its {name} readings"))
    return weather
