"""Tracking data messages (CCSDS 503.0-B-2)."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from jaxrecon.io._ephemeris import Line
from jaxrecon.io._errors import InputError, quoted
from jaxrecon.io._kvn import Segment, key_and_value, read_segments

_LIGHT_SPEED = 299792458.0
# A range modulus beyond this cannot have wrapped the range of anything that orbits the Earth.
_HARMLESS_MODULUS = 4e9


class _Type(NamedTuple):
    observable: str
    to_si: float
    correction: str


_TYPES = {
    "RANGE": _Type("range", 1e3, "CORRECTION_RANGE"),
    "DOPPLER_INSTANTANEOUS": _Type("range_rate", 1e3, "CORRECTION_DOPPLER"),
    "DOPPLER_INTEGRATED": _Type("range_rate", 1e3, "CORRECTION_DOPPLER"),
    "ANGLE_1": _Type("azimuth", math.pi / 180, "CORRECTION_ANGLE_1"),
    "ANGLE_2": _Type("elevation", math.pi / 180, "CORRECTION_ANGLE_2"),
}
_TO_MID_COUNT = {"START": 0.5, "MIDDLE": 0.0, "END": -0.5}
_COLUMNS = ["date", "time_scale", "station", "satellite", "legs", "observable", "value"]


@dataclass(frozen=True, eq=False)
class TrackingMessage:
    """What a TDM holds.

    Attributes:
        readings: a row for each reading. `date` is ISO text on `time_scale`; `station` received
            the signal; `legs` is 1 for a downlink, 2 for a round trip and 0 if not stated;
            `observable` is "range", "range_rate", "azimuth" or "elevation", and `value` is in
            SI. A Doppler count lasts `count_time`, and its middle is `offset` seconds after `date`.
        unsupported: a sentence for each data type that was left out, and why.
        warnings: metadata that bear on the readings but were not applied.
    """

    readings: pd.DataFrame
    unsupported: tuple[str, ...]
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        rows = self.readings
        summary = (
            f"Tracking message: {len(rows)} readings of {', '.join(rows['observable'].unique())} "
            f"from {', '.join(rows['station'].unique())}"
        )
        return "\n".join([summary, *self.unsupported, *self.warnings])


def read_tdm(path: str | Path, *, skip_unsupported: bool = False) -> TrackingMessage:
    """Ranges, Doppler range rates, azimuths and elevations, with pending corrections applied.

    Anything else is an error that names its data type. With `skip_unsupported` it is named in
    the result instead, as long as some readings remain.
    """
    rows: list[tuple] = []
    left_out: Counter[tuple[str, str]] = Counter()
    warnings: dict[str, None] = {}
    for segment in read_segments(path, "TDM"):
        for keyword, records in _records(segment).items():
            if obstacle := _obstacle(segment, keyword):
                left_out[keyword, obstacle] += len(records)
            else:
                rows += _readings(segment, keyword, records)
                warnings |= dict.fromkeys(_unapplied(segment, keyword))
    file = Path(path).name
    unsupported = tuple(
        f"{file}: {keyword} ({count} line{'s' * (count > 1)}) is not supported{obstacle}"
        for (keyword, obstacle), count in left_out.items()
    )
    if not rows:
        raise InputError(*unsupported, f"{file} has no range, Doppler, azimuth or elevation to use")
    if unsupported and not skip_unsupported:
        raise InputError(*unsupported, "pass skip_unsupported=True to read the rest")
    readings = pd.DataFrame(rows, columns=[*_COLUMNS, "count_time", "offset"]).drop_duplicates()
    readings = readings.sort_values(["date", "station", "observable"], ignore_index=True)
    clashes = readings[readings.duplicated(_COLUMNS[:-1])]
    if len(clashes):
        clash = clashes.iloc[0]
        raise InputError(
            f"{file}: {clash.station} has two different values of {clash.observable} "
            f"at {clash.date}; remove one"
        )
    return TrackingMessage(readings, unsupported, tuple(f"{file}: {text}" for text in warnings))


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


def _scale(segment: Segment, keyword: str) -> float:
    in_seconds = keyword == "RANGE" and segment.word("RANGE_UNITS", "KM") == "S"
    return _LIGHT_SPEED if in_seconds else _TYPES[keyword].to_si


def _obstacle(segment: Segment, keyword: str) -> str:
    """The end of a sentence that says why this data type cannot be used, if it cannot."""
    if keyword not in _TYPES:
        return f"; only {', '.join(_TYPES)} are"
    allowed = {"MODE": ["SEQUENTIAL"], "TIMETAG_REF": ["RECEIVE"]}
    if keyword == "RANGE":
        allowed["RANGE_UNITS"] = ["KM", "S"]
    if keyword.startswith("ANGLE"):
        if "ANGLE_TYPE" not in segment.metadata:
            return " without an ANGLE_TYPE"
        allowed["ANGLE_TYPE"] = ["AZEL"]
    for key, words in allowed.items():
        if segment.word(key, words[0]) not in words:
            return f" with {key} = {segment.get(key)}, only with {' or '.join(words)}"
    path = _path(segment)
    if not (len(path) in (0, 2) or (len(path) == 3 and path[0] == path[2])):
        return f" with PATH = {segment.get('PATH')}, only on a downlink or a round trip"
    modulus = segment.number("RANGE_MODULUS") if keyword == "RANGE" else 0.0
    if 0 < modulus * _scale(segment, keyword) < _HARMLESS_MODULUS:
        return f" with RANGE_MODULUS = {segment.get('RANGE_MODULUS')}; resolve the ambiguity first"
    return ""


def _readings(segment: Segment, keyword: str, records: list[Line]) -> Iterator[tuple]:
    kind, scale, path = _TYPES[keyword], _scale(segment, keyword), _path(segment)
    satellite, station = path[-2:] or ("2", "1")
    names = [segment.get(f"PARTICIPANT_{index}") for index in (station, satellite)]
    source = (segment.word("TIME_SYSTEM"), *names, max(len(path) - 1, 0))
    correction = segment.number(kind.correction)
    if correction and _one_of(segment, "CORRECTIONS_APPLIED", ["YES", "NO"]) == "YES":
        correction = 0.0
    count_time = offset = 0.0
    if keyword == "DOPPLER_INTEGRATED":
        count_time = segment.number("INTEGRATION_INTERVAL")
        if count_time <= 0:
            raise segment.start.error("DOPPLER_INTEGRATED needs a positive INTEGRATION_INTERVAL")
        offset = count_time * _TO_MID_COUNT[_one_of(segment, "INTEGRATION_REF", [*_TO_MID_COUNT])]
    for line in records:
        fields = line.text.split()
        if len(fields) != 2:
            raise line.error(f"{keyword} needs a date and one number, not {quoted(line.text)}")
        value = (line.number(fields[1]) + correction) * scale
        yield line.date(fields[0]), *source, kind.observable, value, count_time, offset


def _one_of(segment: Segment, key: str, words: list[str]) -> str:
    if segment.word(key) not in words:
        raise segment.metadata[key].error(f"{key} must be {' or '.join(words)}")
    return segment.word(key)


def _unapplied(segment: Segment, keyword: str) -> Iterator[str]:
    if segment.word("DATA_QUALITY", "") == "DEGRADED":
        yield "some readings are marked DEGRADED, and are used like the rest"
    pending = segment.word("CORRECTIONS_APPLIED", "NO") != "YES"
    for key in segment.metadata:
        if keyword == "RANGE" and "_DELAY_" in key and segment.number(key):
            yield f"{key} is not applied to the ranges; allow for it with a range bias"
        if pending and keyword.startswith("ANGLE") and "ABERRATION" in key and segment.number(key):
            yield f"{key} is not applied to the angles"
