"""Simulated `entry` cases. A seed draws the waves, and every error that the case declares."""

import math
from importlib import resources

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxrecon.io.schema import Example
from jaxrecon.physics.aerodynamics import CoefficientTable, SphereCone
from jaxrecon.physics.atmospheres import typical_atmosphere
from jaxrecon.physics.frames import EntryState
from jaxrecon.physics.planets import MARS, NEPTUNE
from jaxrecon.systems.entry import (
    AxialRecord,
    Entry,
    EntryVehicle,
    Profile,
    make_record,
    simulate_entry,
)

MACH = np.array([1.0, 1.5, 2.0, 3.0, 5.0, 8.0, 12.0, 20.0, 35.0])
AXIAL_COEFFICIENT = np.array([1.35, 1.52, 1.56, 1.57, 1.59, 1.61, 1.65, 1.69, 1.72])


def mars_setting() -> tuple[Entry, AxialRecord]:
    """The entry of entry.toml, and the times and true noise of its record."""
    aerodynamics = CoefficientTable(("mach",), (MACH,), AXIAL_COEFFICIENT, 0.03)
    entry = Entry(
        MARS,
        EntryVehicle(600.0, 2.65, aerodynamics, lift_to_drag_std=0.002),
        time=0.0,
        state=in_degrees(3522.2e3, 12, 130, 5600, -13, 80),
        state_std=in_degrees(500, 0.02, 0.02, 1, 0.03, 0.02),
        frame="inertial",
    )
    return entry, _blank(duration=190, rate=4, noise=0.003, relative_noise=0.003)


def neptune_setting() -> tuple[Entry, AxialRecord]:
    """The entry of neptune.toml, and the times and true noise of its record."""
    aerodynamics = SphereCone(math.radians(45), 0.4 / 0.63, 0.03)
    entry = Entry(
        NEPTUNE,
        EntryVehicle(325.0, 1.26, aerodynamics, lift_to_drag_std=0.001),
        time=0.0,
        state=in_degrees(25760e3, -5, 40, 24000, -25, 85),
        state_std=in_degrees(5000, 0.05, 0.05, 5, 0.1, 0.05),
        frame="relative",
    )
    return entry, _blank(duration=140, rate=5, noise=0.005, relative_noise=0.01)


def mars(seed: int) -> Example:
    table = {"mach": MACH, "ca": AXIAL_COEFFICIENT}
    return _example("entry", *mars_setting(), seed, {"ca.csv": table})


def neptune(seed: int) -> Example:
    return _example("neptune", *neptune_setting(), seed, {})


def case_text(name: str) -> str:
    return (resources.files(__package__) / "examples" / f"{name}.toml").read_text("utf-8")


@eqx.filter_jit
def fly(
    entry: Entry, record: AxialRecord, key: PRNGKeyArray
) -> tuple[AxialRecord, dict[str, Array]]:
    """One simulated flight through the planet's typical atmosphere, with waves."""
    air_key, flight_key = jax.random.split(key)
    atmosphere = typical_atmosphere(entry.planet, entry.state.latitude, air_key)
    return simulate_entry(entry, atmosphere, record, flight_key)


def _example(name: str, entry: Entry, blank: AxialRecord, seed: int, tables: dict) -> Example:
    record, truth = jax.device_get(fly(entry, blank, jax.random.key(seed)))
    readings = {"time [s]": record.time, "axial [m/s^2]": np.round(record.deceleration, 6)}
    table = Profile(record.time, truth, {}, True).series.table(record.sampled)
    return Example(case_text(name), {"accelerometer.csv": readings, **tables}, table)


def in_degrees(
    radius: float, latitude: float, longitude: float, speed: float, angle: float, azimuth: float
) -> EntryState:
    latitude, longitude, angle, azimuth = map(math.radians, (latitude, longitude, angle, azimuth))
    return EntryState(float(radius), latitude, longitude, float(speed), angle, azimuth)


def _blank(duration: int, rate: int, noise: float, relative_noise: float) -> AxialRecord:
    time = np.arange(duration * rate + 1) / rate
    return make_record(0.0, time, np.zeros_like(time), noise, relative_noise=relative_noise)
