"""Orbits that a case reads from a file: its initial state, and a reference to compare with."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline

from jaxrecon.cases.orbit._clock import CaseClock, instants
from jaxrecon.cases.orbit._schema import COLUMNS, Reference
from jaxrecon.io import Column, InputError, file_format
from jaxrecon.io.ccsds import Ephemeris, read_oem
from jaxrecon.io.sp3 import read_sp3
from jaxrecon.physics.earth import FrameOfDate, OrbitFrame, frame_transform
from jaxrecon.physics.planets import EARTH

OEM_FRAMES = {"earth-fixed": "ITRF", "inertial": "GCRF", "eme2000": "EME2000"}

_FRAMES: dict[OrbitFrame | FrameOfDate, str] = {
    "earth-fixed": r"(I?TRF|ITR|IG[SB]|SLRF?|WGS|PZ|GTRF|DTRF|BDCS|CGCS)[-_ .\dR]*|ECE?F",
    "inertial": r"[GI]CR[FS]\d?",
    "eme2000": r"EME(2000|00|2K)|J2000|J2K",
    "teme": r"TEME(OFDATE|OFEPOCH)?",
    "tod": r"TO[DE](_EARTH)?",
    "mod": r"MO[DE](_EARTH)?",
}
_OF_EPOCH = ("TEMEOFEPOCH", "TOE", "MOE")
_ROUNDING = 1e-7  # seconds
_DEGREE = 9
_WIDEST_ARC = 0.35  # radians of orbit between states; wider, and interpolation loses metres

States = Float[np.ndarray, "times 6"]


def ephemeris_states(
    path: Path,
    satellite: str | None,
    clock: CaseClock,
    time: np.ndarray,
    warn: Callable[[str], object],
) -> tuple[States, OrbitFrame]:
    """Inertial states from an SP3 file or an OEM, NaN where it has none that may be used.

    Also the file's frame, or the inertial one in place of a frame of date.
    """
    is_sp3 = file_format(path) == "sp3"
    segments = (read_sp3(path, satellite),) if is_sp3 else read_oem(path)
    names = sorted({each.name for each in segments})
    if len(names) > 1 and len({each.identifier for each in segments}) > 1:
        raise InputError(f"{path.name}: holds {' and '.join(names)}; a case takes one satellite")
    frames = [_frame(segment, path.name, is_sp3, warn) for segment in segments]
    states = np.full((len(time), 6), np.nan)
    for segment, frame in zip(segments, frames, strict=True):
        found = _useable_states(segment, frame, path.name, clock, time)
        states = np.where(np.isnan(found), states, found)
        for warning in segment.warnings:
            warn(warning)
    return states, "inertial" if frames[0] in ("teme", "tod", "mod") else frames[0]


def reference_states(
    reference: Reference, frame: OrbitFrame, clock: CaseClock, time: np.ndarray
) -> States:
    """States in `frame`, which a table must be in already; NaN where the file has none."""
    file = reference.file
    if file_format(file.path) != "table":
        warn = file.origin.notes.setdefault
        states, _ = ephemeris_states(file.path, reference.satellite, clock, time, warn)
        return np.matvec(frame_transform(frame, time, clock.epoch), states)
    columns = {key: Column(unit, gaps=False) for key, unit in list(COLUMNS.items())[:6]}
    table = reference.file.read(columns, time="time")
    known = clock.seconds(table.time, table.dated, table.name, table.time_scale)
    return _interpolate(known, np.column_stack([table[key] for key in columns]), time)


def _frame(
    segment: Ephemeris, file: str, is_sp3: bool, warn: Callable[[str], object]
) -> OrbitFrame | FrameOfDate:
    name = segment.frame
    if segment.center != "EARTH":
        raise InputError(
            f"{file}: CENTER_NAME is {segment.center}, but only Earth orbits are handled"
        )
    if name.startswith(_OF_EPOCH) and not segment.frame_epoch:
        raise InputError(f"{file}: the frame {name} needs a REF_FRAME_EPOCH")
    for frame, pattern in _FRAMES.items():
        if re.fullmatch(pattern, name):
            return frame
    if is_sp3 and not re.match("ECI|INER|CRF|CRS|[BJM]\\d", name):
        warn(f'{file}: the frame "{name}" is not known, and was taken as Earth-fixed.')
        return "earth-fixed"
    raise InputError(
        f"{file}: the frame {name} is not supported; use ITRF, GCRF, EME2000, TEME, TOD or MOD"
    )


def _useable_states(
    segment: Ephemeris,
    frame: OrbitFrame | FrameOfDate,
    file: str,
    clock: CaseClock,
    time: np.ndarray,
) -> States:
    def seconds(dates: ArrayLike) -> np.ndarray:
        return clock.since_epoch(instants(dates, segment.time_scale, file), file)

    states = _interpolate(seconds(segment.dates), segment.states, time)
    if segment.useable:
        start, stop = seconds(segment.useable)
        states[(time < start - _ROUNDING) | (time > stop + _ROUNDING)] = np.nan
    is_frozen = segment.frame_epoch and frame != "earth-fixed"
    axes_time = seconds(str(segment.frame_epoch)) if is_frozen else time
    return np.matvec(np.linalg.inv(frame_transform(frame, axes_time, clock.epoch)), states)


def _interpolate(known: np.ndarray, states: States, time: np.ndarray) -> States:
    """A spline through each stretch of close states. Elsewhere only the states themselves count."""
    found = np.full((len(time), 6), np.nan)
    rate = np.sqrt(EARTH.gm / np.linalg.norm(states[:, :3], axis=1) ** 3)
    too_wide = np.diff(known) * np.maximum(rate[1:], rate[:-1]) > _WIDEST_ARC
    for rows in np.split(np.arange(len(known)), np.flatnonzero(too_wide) + 1):
        inside = (known[rows[0]] <= time) & (time <= known[rows[-1]])
        if len(rows) > _DEGREE and inside.any():
            has_velocity = np.isfinite(states[rows]).all()
            spline = make_interp_spline(
                known[rows], states[rows, : 6 if has_velocity else 3], _DEGREE
            )
            values = spline(time[inside])
            found[inside] = values if has_velocity else np.hstack([values, spline(time[inside], 1)])
    nearest = np.searchsorted(known, time - _ROUNDING).clip(max=len(known) - 1)
    exact = (np.abs(known[nearest] - time) <= _ROUNDING) & np.isfinite(states[nearest]).all(axis=1)
    found[exact] = states[nearest[exact]]
    return found
