"""Simulated `entry` cases. A seed draws the waves, and every error that the case declares."""

import math

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxrecon.cases._kind import Example
from jaxrecon.cases._profile import profile_table
from jaxrecon.physics.aerodynamics import CoefficientTable, SphereCone
from jaxrecon.physics.atmospheres import typical_atmosphere
from jaxrecon.physics.frames import EntryState
from jaxrecon.physics.planets import MARS, NEPTUNE
from jaxrecon.systems.entry import Entry, Record, Vehicle, make_record, simulate_entry

MARS_CASE = """\
kind = "entry"
title = "A simulated ballistic entry at Mars"

[planet]
name = "mars"

[vehicle]
mass = "600 kg"
diameter = "2.65 m"  # or area

[aerodynamics]
table = "ca.csv"  # ca against any of time, speed, mach, knudsen, alpha
uncertainty = "3 %"  # one scale factor over the flight
lift_to_drag = "0 +/- 0.002"  # unmeasured lift, constant over the flight
# In place of a table: shape = "sphere-cone", half_angle = "70 deg", nose_radius = "0.66 m"

[entry]
time = "0 s"
frame = "inertial"  # of speed, flight_path_angle and azimuth; or "relative"
radius = "3522.2 +/- 0.5 km"  # or altitude
latitude = "12 +/- 0.02 deg"  # planetocentric
longitude = "130 +/- 0.02 deg"
speed = "5600 +/- 1 m/s"
flight_path_angle = "-13 +/- 0.03 deg"
azimuth = "80 +/- 0.02 deg"

[accelerometer]
file = "accelerometer.csv"
time = "time"
axial = "axial"
sign = 1  # makes deceleration positive
noise = "0.002 m/s^2"  # at rest; what it is in flight is learned from the data
# until = "190 s"  # parachute deployment, if the file goes on

[atmosphere]
model = "C"  # or "A" or "B"
# wind_uncertainty = "30 m/s"  # to estimate the winds and carry their error
"""

NEPTUNE_CASE = """\
kind = "entry"
title = "A simulated probe at Neptune"

[planet]
name = "neptune"

[vehicle]
mass = "325 kg"
diameter = "1.26 m"

[aerodynamics]
shape = "sphere-cone"
half_angle = "45 deg"
nose_radius = "0.4 m"
uncertainty = "3 %"
lift_to_drag = "0 +/- 0.001"

[entry]
time = "0 s"
frame = "relative"
radius = "25760 +/- 5 km"
latitude = "-5 +/- 0.05 deg"
longitude = "40 +/- 0.05 deg"
speed = "24000 +/- 5 m/s"
flight_path_angle = "-25 +/- 0.1 deg"
azimuth = "85 +/- 0.05 deg"

[accelerometer]
file = "accelerometer.csv"
noise = "0.005 m/s^2"

[atmosphere]
model = "C"  # or "A" or "B"
"""

MACH = np.array([1.0, 1.5, 2.0, 3.0, 5.0, 8.0, 12.0, 20.0, 35.0])
AXIAL_COEFFICIENT = np.array([1.35, 1.52, 1.56, 1.57, 1.59, 1.61, 1.65, 1.69, 1.72])


def mars_setting() -> tuple[Entry, Record]:
    """The entry of `MARS_CASE`, and the times and true noise of its record."""
    aerodynamics = CoefficientTable(("mach",), (MACH,), AXIAL_COEFFICIENT, 0.03)
    entry = Entry(
        MARS,
        Vehicle(600.0, 2.65, aerodynamics, lift_to_drag_std=0.002),
        time=0.0,
        state=_state(3522.2e3, 12, 130, 5600, -13, 80),
        state_std=_state(500, 0.02, 0.02, 1, 0.03, 0.02),
        frame="inertial",
    )
    return entry, _blank(duration=190, rate=4, noise=0.003, relative_noise=0.003)


def neptune_setting() -> tuple[Entry, Record]:
    """The entry of `NEPTUNE_CASE`, and the times and true noise of its record."""
    aerodynamics = SphereCone(math.radians(45), 0.4 / 0.63, 0.03)
    entry = Entry(
        NEPTUNE,
        Vehicle(325.0, 1.26, aerodynamics, lift_to_drag_std=0.001),
        time=0.0,
        state=_state(25760e3, -5, 40, 24000, -25, 85),
        state_std=_state(5000, 0.05, 0.05, 5, 0.1, 0.05),
        frame="relative",
    )
    return entry, _blank(duration=140, rate=5, noise=0.005, relative_noise=0.01)


def mars(seed: int) -> Example:
    return _example(
        MARS_CASE, *mars_setting(), seed, {"ca.csv": {"mach": MACH, "ca": AXIAL_COEFFICIENT}}
    )


def neptune(seed: int) -> Example:
    return _example(NEPTUNE_CASE, *neptune_setting(), seed, {})


@eqx.filter_jit
def fly(entry: Entry, record: Record, key: PRNGKeyArray) -> tuple[Record, dict[str, Array]]:
    """One simulated flight through the planet's typical atmosphere, with waves."""
    air_key, flight_key = jax.random.split(key)
    atmosphere = typical_atmosphere(entry.planet, entry.state.latitude, air_key)
    return simulate_entry(entry, atmosphere, record, flight_key)


def _example(case: str, entry: Entry, blank: Record, seed: int, tables: dict) -> Example:
    record, truth = jax.device_get(fly(entry, blank, jax.random.key(seed)))
    readings = {"time [s]": record.time, "axial [m/s^2]": np.round(record.deceleration, 6)}
    table = profile_table(record.time, truth, rows=record.sampled)
    return Example(case, {"accelerometer.csv": readings, **tables}, table)


def _state(
    radius: float, latitude: float, longitude: float, speed: float, angle: float, azimuth: float
) -> EntryState:
    latitude, longitude, angle, azimuth = map(math.radians, (latitude, longitude, angle, azimuth))
    return EntryState(float(radius), latitude, longitude, float(speed), angle, azimuth)


def _blank(duration: int, rate: int, noise: float, relative_noise: float) -> Record:
    time = np.arange(duration * rate + 1) / rate
    return make_record(0.0, time, np.zeros_like(time), noise, relative_noise=relative_noise)
