"""Orbits that a case reads from a file: its initial state, and a reference to compare with."""

from pathlib import Path

import numpy as np
from jaxtyping import Float
from scipy.interpolate import make_interp_spline

from jaxrecon.cases.orbit._clock import CaseClock, instants
from jaxrecon.cases.orbit._schema import Reference
from jaxrecon.cases.orbit._tracking import file_format
from jaxrecon.io import Column, InputError
from jaxrecon.io.ccsds import Ephemeris, read_oem
from jaxrecon.io.sp3 import read_sp3
from jaxrecon.physics.earth import OrbitFrame, frame_transform
from jaxrecon.physics.planets import EARTH
from jaxrecon.systems.orbit._solution import COMPONENTS

OEM_FRAMES = {"earth-fixed": "ITRF", "inertial": "GCRF", "eme2000": "EME2000"}

_FRAMES: dict[str, OrbitFrame] = {
    "ITRF": "earth-fixed",
    "GCRF": "inertial",
    "ICRF": "inertial",
    "EME2000": "eme2000",
    "J2000": "eme2000",
}
_DEGREE = 9
_WIDEST_ARC = 0.35  # radians of orbit between states; wider, and interpolation loses metres

States = Float[np.ndarray, "times 6"]


def ephemeris_states(
    path: Path, satellite: str | None, clock: CaseClock, time: np.ndarray
) -> tuple[States, OrbitFrame]:
    """Inertial states from an SP3 file or an OEM, NaN where it has none; and the file's frame."""
    segments: list[tuple[Ephemeris, OrbitFrame]]
    if file_format(path) == "sp3":
        segments = [(read_sp3(path, satellite), "earth-fixed")]
    else:
        segments = [(segment, _frame(segment, path.name)) for segment in read_oem(path)]
    states = np.full((len(time), 6), np.nan)
    for segment, frame in segments:
        known = clock.since_epoch(instants(segment.dates, segment.time_scale, path.name), path.name)
        found = _inertial(_interpolate(known, segment.states, time), frame, time, clock)
        states = np.where(np.isnan(found), states, found)
    return states, segments[0][1]


def reference_states(
    reference: Reference, frame: OrbitFrame, clock: CaseClock, time: np.ndarray
) -> States:
    """States in `frame`, which a table must be in already; NaN where the file has none."""
    if file_format(reference.file.path) != "table":
        states, _ = ephemeris_states(reference.file.path, reference.satellite, clock, time)
        return np.matvec(frame_transform(frame, time, clock.epoch), states)
    columns = {key: Column(unit, gaps=False) for key, unit in COMPONENTS.items()}
    table = reference.file.read(columns, time="time")
    known = clock.seconds(table.time, table.dated, table.name)
    return _interpolate(known, np.column_stack([table[key] for key in COMPONENTS]), time)


def _frame(segment: Ephemeris, file: str) -> OrbitFrame:
    if segment.center != "EARTH":
        raise InputError(
            f"{file}: CENTER_NAME is {segment.center}, but only Earth orbits are handled"
        )
    for name, frame in _FRAMES.items():
        if segment.frame.startswith(name):
            return frame
    raise InputError(
        f"{file}: REF_FRAME {segment.frame} is not supported; use {', '.join(_FRAMES)}"
    )


def _inertial(states: States, frame: OrbitFrame, time: np.ndarray, clock: CaseClock) -> States:
    return np.matvec(np.linalg.inv(frame_transform(frame, time, clock.epoch)), states)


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
    nearest = np.searchsorted(known, time - 1e-7).clip(max=len(known) - 1)
    exact = (np.abs(known[nearest] - time) <= 1e-7) & np.isfinite(states[nearest]).all(axis=1)
    found[exact] = states[nearest[exact]]
    return found
