"""Orbit ephemeris messages (CCSDS 502.0-B-3)."""

import datetime
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxrecon.io._ephemeris import Ephemeris, in_order
from jaxrecon.io._errors import quoted
from jaxrecon.io._outputs import write_files
from jaxrecon.io._segments import Segment, read_segments

_USEABLE = ("USEABLE_START_TIME", "USEABLE_STOP_TIME")
_KNOWN = (
    "OBJECT_(NAME|ID)|CENTER_NAME|REF_FRAME(_EPOCH)?|TIME_SYSTEM|(USEABLE_)?(START|STOP)_TIME"
    "|INTERPOLATION(_DEGREE)?"
)


def read_oem(path: str | Path) -> tuple[Ephemeris, ...]:
    """The segments of an OEM. They stay apart, since a manoeuvre may lie between two.

    The file is KVN or XML, and may be gzipped. Accelerations and covariances are not read.

    Raises:
        InputError: with the line and the cause, if the file is no sound OEM.
    """
    return tuple(_ephemeris(segment) for segment in read_segments(path, "OEM"))


def _ephemeris(segment: Segment) -> Ephemeris:
    rows, in_covariance = [], False
    for line in segment.data:
        if line.text.upper() in ("COVARIANCE_START", "COVARIANCE_STOP"):
            in_covariance = line.text.upper() == "COVARIANCE_START"
        elif not in_covariance:
            date, *values = line.text.split()
            if len(values) not in (6, 9):
                raise line.error(f"expected a date and six numbers, but found {quoted(line.text)}")
            rows.append((line, line.date(date), [1e3 * line.number(text) for text in values[:6]]))
    if not rows:
        raise segment.start.error("this segment has no states")
    dates, states = in_order(rows)
    return Ephemeris(
        dates,
        states,
        time_scale=segment.word("TIME_SYSTEM"),
        frame=segment.word("REF_FRAME"),
        center=segment.word("CENTER_NAME"),
        name=segment.get("OBJECT_NAME", "UNKNOWN"),
        identifier=segment.get("OBJECT_ID", "UNKNOWN"),
        useable=_useable(segment, dates),
        frame_epoch=segment.date("REF_FRAME_EPOCH"),
        warnings=(*_ends_early(segment, dates), *segment.unknown(_KNOWN)),
    )


def _useable(segment: Segment, dates: np.ndarray) -> tuple[str, str] | None:
    start, stop = map(segment.date, _USEABLE)
    if start and stop and start > stop:
        raise segment.metadata[_USEABLE[1]].error("the useable span ends before it starts")
    return (start or str(dates[0]), stop or str(dates[-1])) if start or stop else None


def _ends_early(segment: Segment, dates: np.ndarray) -> list[str]:
    """People do trim an OEM and leave its header. A number cut in two must never pass, though."""
    stop = segment.metadata.get("USEABLE_STOP_TIME") or segment.metadata.get("STOP_TIME")
    if not stop or dates[-1][:19] >= stop.date(stop.text)[:19]:
        return []
    doubt = f"the states end before this, at {dates[-1]}: was the file cut short?"
    if segment.ends_mid_line or len(dates) == 1:
        raise stop.error(doubt)
    return [stop.remark(doubt)]


def write_oem(
    path: str | Path,
    ephemeris: Ephemeris,
    *,
    cov: Float[np.ndarray, "dates 6 6"] | None = None,
    comments: Sequence[str] = (),
) -> None:
    """Write an OEM of one segment, whole or not at all. `cov` is in SI, in the same frame."""
    dates, states = ephemeris.dates, np.asarray(ephemeris.states) / 1e3
    for name, values, shape in (("states", states, (6,)), ("cov", cov, (6, 6))):
        if values is not None and np.shape(values) != (len(dates), *shape):
            raise ValueError(
                f"{name} must have shape {(len(dates), *shape)}, not {np.shape(values)}"
            )
        if values is not None and not (len(dates) and np.isfinite(values).all()):
            raise ValueError(f"an OEM cannot hold {name} with missing values")
    lines = [
        "CCSDS_OEM_VERS = 2.0",
        *(f"COMMENT {comment}" for comment in comments),
        f"CREATION_DATE = {datetime.datetime.now(datetime.UTC):%Y-%m-%dT%H:%M:%S}",
        "ORIGINATOR = JAXRECON",
        "",
        "META_START",
        f"OBJECT_NAME = {ephemeris.name}",
        f"OBJECT_ID = {ephemeris.identifier}",
        f"CENTER_NAME = {ephemeris.center}",
        f"REF_FRAME = {ephemeris.frame}",
        *([f"REF_FRAME_EPOCH = {ephemeris.frame_epoch}"] if ephemeris.frame_epoch else []),
        f"TIME_SYSTEM = {ephemeris.time_scale}",
        f"START_TIME = {dates[0]}",
        *(f"{key} = {date}" for key, date in zip(_USEABLE, ephemeris.useable or (), strict=False)),
        f"STOP_TIME = {dates[-1]}",
        "META_STOP",
        "",
    ]
    lines += [
        "{} {:.9f} {:.9f} {:.9f} {:.12f} {:.12f} {:.12f}".format(date, *state)
        for date, state in zip(dates, states, strict=True)
    ]
    if cov is not None:
        lines += ["", "COVARIANCE_START"]
        for date, matrix in zip(dates, np.asarray(cov) / 1e6, strict=True):
            lines.append(f"EPOCH = {date}")
            lines += [" ".join(f"{value:.15e}" for value in matrix[i, : i + 1]) for i in range(6)]
        lines.append("COVARIANCE_STOP")
    content, path = "".join(map(_kvn_line, lines)).encode("ascii"), Path(path)
    write_files(path.parent, {path.name: lambda target: target.write_bytes(content)})


def _kvn_line(text: str) -> str:
    """KVN allows 254 printable ASCII characters; a line break in a name must not start a line."""
    if not (text.isascii() and text.isprintable()):
        text = "".join(letter if " " <= letter <= "~" else "?" for letter in text)
    return text[:254] + "\n"
