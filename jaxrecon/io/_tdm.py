"""Tracking data messages (CCSDS 503.0-B-2)."""

import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jaxrecon.io._ephemeris import Line
from jaxrecon.io._errors import quoted
from jaxrecon.io._readings import LIGHT_SPEED, Reading, TrackingMessage, collect
from jaxrecon.io._segments import Segment, key_and_value, read_segments, without_unit

# A range modulus beyond this cannot have wrapped the range of anything that orbits the Earth.
_HARMLESS_MODULUS = 4e9


class _Type(NamedTuple):
    observable: str
    unit: str
    to_si: float
    correction: str


_TYPES = {
    "RANGE": _Type("range", "km", 1e3, "CORRECTION_RANGE"),
    "DOPPLER_INSTANTANEOUS": _Type("range_rate", "km/s", 1e3, "CORRECTION_DOPPLER"),
    "DOPPLER_INTEGRATED": _Type("range_rate", "km/s", 1e3, "CORRECTION_DOPPLER"),
    "ANGLE_1": _Type("", "deg", math.pi / 180, "CORRECTION_ANGLE_1"),
    "ANGLE_2": _Type("", "deg", math.pi / 180, "CORRECTION_ANGLE_2"),
    "MAG": _Type("magnitude", "", 1.0, "CORRECTION_MAG"),
}
_ANGLES = {
    "AZEL": {"ANGLE_1": "azimuth", "ANGLE_2": "elevation"},
    "RADEC": {"ANGLE_1": "right_ascension", "ANGLE_2": "declination"},
    "XEYN": {"ANGLE_1": "x_east", "ANGLE_2": "y_north"},
    "XSYE": {"ANGLE_1": "x_south", "ANGLE_2": "y_east"},
}
_TO_MID_COUNT = {"START": 0.5, "MIDDLE": 0.0, "END": -0.5}
_KNOWN = (
    r"TRACK_ID|DATA_(TYPES|QUALITY)|TIME_SYSTEM|(START|STOP)_TIME|MODE|PATH(_[12])?|TIMETAG_REF"
    r"|(PARTICIPANT|EPHEMERIS_NAME|(TRANSMIT|RECEIVE)_DELAY)_\d|(TRANSMIT|RECEIVE)_BAND|FREQ_OFFSET"
    r"|TURNAROUND_(NUMER|DENOMIN)ATOR|INTEGRATION_(INTERVAL|REF)|RANGE_(MODE|MODULUS|UNITS)"
    r"|ANGLE_TYPE|REFERENCE_FRAME|INTERPOLATION(_DEGREE)?|DOPPLER_COUNT_(BIAS|SCALE|ROLLOVER)"
    r"|CORRECTION_(ANGLE_[12]|DOPPLER|MAG|RANGE|RCS|RECEIVE|TRANSMIT|ABERRATION_(YEARLY|DIURNAL))"
    r"|CORRECTIONS_APPLIED"
)


def read_tdm(path: str | Path, *, skip_unsupported: bool = False) -> TrackingMessage:
    """Ranges, Doppler range rates, angles and magnitudes, with pending corrections applied.

    The file is KVN or XML, and may be gzipped. Any other data type is an `InputError` that names
    it. With `skip_unsupported` it is named in the result instead, as long as some readings remain.
    """
    file = Path(path).name
    readings: list[Reading] = []
    left_out: Counter[tuple[str, str]] = Counter()
    warnings: list[str] = []
    for segment in read_segments(path, "TDM"):
        warnings += segment.unknown(_KNOWN)
        for keyword, records in _records(segment).items():
            if obstacle := _obstacle(segment, keyword):
                left_out[keyword, obstacle] += len(records)
            else:
                readings += _readings(segment, keyword, records)
                warnings += (f"{file}: {text}" for text in _unapplied(segment, keyword))
    wanted = "range, Doppler or angle"
    return collect(file, wanted, readings, left_out, warnings, skip_unsupported)


def _records(segment: Segment) -> dict[str, list[Line]]:
    """The lines of each data type, holding what follows the equals sign."""
    words = [line.text.upper() for line in segment.data[:1] + segment.data[-1:]]
    if words != ["DATA_START", "DATA_STOP"]:
        raise segment.start.error(
            "this segment's data must lie between DATA_START and DATA_STOP: was the file cut short?"
        )
    records: dict[str, list[Line]] = {}
    for line in segment.data[1:-1]:
        keyword, value = key_and_value(line)
        records.setdefault(keyword, []).append(line._replace(text=value))
    return records


def _path(segment: Segment) -> list[str]:
    return [step.strip() for step in segment.get("PATH", "").split(",") if step.strip()]


def _type(segment: Segment, keyword: str) -> _Type:
    kind = _TYPES[keyword]
    if keyword == "RANGE" and segment.word("RANGE_UNITS", "KM") == "S":
        return kind._replace(unit="s", to_si=LIGHT_SPEED)
    if keyword.startswith("ANGLE"):
        return kind._replace(observable=_ANGLES[segment.word("ANGLE_TYPE")][keyword])
    return kind


def _obstacle(segment: Segment, keyword: str) -> str:
    """The end of a sentence that says why this data type cannot be used, if it cannot."""
    if keyword not in _TYPES:
        return f"; only {', '.join(_TYPES)} are"
    allowed = {"MODE": ["SEQUENTIAL"], "TIMETAG_REF": ["RECEIVE", "TRANSMIT"]}
    if keyword == "RANGE":
        allowed["RANGE_UNITS"] = ["KM", "S"]
    if keyword.startswith("ANGLE"):
        if "ANGLE_TYPE" not in segment.metadata:
            return " without an ANGLE_TYPE"
        if segment.word("ANGLE_TYPE") == "RADEC" and not segment.get("REFERENCE_FRAME", ""):
            return " as RADEC without a REFERENCE_FRAME"
        allowed["ANGLE_TYPE"] = [*_ANGLES]
    for key, words in allowed.items():
        if segment.word(key, words[0]) not in words:
            return f" with {key} = {segment.get(key)}, only with {' or '.join(words)}"
    path = _path(segment)
    if not (len(path) in (0, 2) or (len(path) == 3 and path[0] == path[2])):
        return f" with PATH = {segment.get('PATH')}, only on a downlink or a round trip"
    kind = _type(segment, keyword)
    modulus = segment.number("RANGE_MODULUS", kind.unit) if keyword == "RANGE" else 0.0
    if 0 < modulus * kind.to_si < _HARMLESS_MODULUS:
        return f" with RANGE_MODULUS = {segment.get('RANGE_MODULUS')}; resolve the ambiguity first"
    return ""


def _readings(segment: Segment, keyword: str, records: list[Line]) -> Iterator[Reading]:
    kind, path = _type(segment, keyword), _path(segment)
    satellite, station = path[-2:] or ("2", "1")
    names = [segment.get(f"PARTICIPANT_{index}") for index in (station, satellite)]
    time_scale, time_tag = segment.word("TIME_SYSTEM"), segment.word("TIMETAG_REF", "RECEIVE")
    is_celestial = kind.observable in _ANGLES["RADEC"].values()
    frame = segment.word("REFERENCE_FRAME") if is_celestial else ""
    correction = segment.number(kind.correction, kind.unit)
    if correction and _one_of(segment, "CORRECTIONS_APPLIED", ["YES", "NO"]) == "YES":
        correction = 0.0
    count_time = offset = 0.0
    if keyword == "DOPPLER_INTEGRATED":
        count_time = segment.number("INTEGRATION_INTERVAL", "s")
        if count_time <= 0:
            raise segment.start.error("DOPPLER_INTEGRATED needs a positive INTEGRATION_INTERVAL")
        offset = count_time * _TO_MID_COUNT[_one_of(segment, "INTEGRATION_REF", [*_TO_MID_COUNT])]
    for line in records:
        fields = without_unit(line, kind.unit).split()
        if len(fields) != 2:
            raise line.error(f"{keyword} needs a date and one number, not {quoted(line.text)}")
        yield Reading(
            line.date(fields[0]),
            time_scale,
            station=names[0],
            satellite=names[1],
            legs=max(len(path) - 1, 0),
            observable=kind.observable,
            value=(line.number(fields[1]) + correction) * kind.to_si,
            count_time=count_time,
            offset=offset,
            time_tag=time_tag.lower(),
            frame=frame,
        )


def _one_of(segment: Segment, key: str, words: list[str]) -> str:
    if segment.word(key) not in words:
        raise segment.metadata[key].error(f"{key} must be {' or '.join(words)}")
    return segment.word(key)


def _unapplied(segment: Segment, keyword: str) -> Iterator[str]:
    if segment.word("DATA_QUALITY", "") == "DEGRADED":
        yield "some readings are marked DEGRADED, and are used like the rest"
    pending = segment.word("CORRECTIONS_APPLIED", "NO") != "YES"
    for key in segment.metadata:
        if keyword == "RANGE" and "_DELAY_" in key and segment.number(key, "s"):
            yield f"{key} is not applied to the ranges; allow for it with a range bias"
        is_aberration = keyword.startswith("ANGLE") and "ABERRATION" in key
        if pending and is_aberration and segment.number(key, "deg"):
            yield f"{key} is not applied to the angles"
