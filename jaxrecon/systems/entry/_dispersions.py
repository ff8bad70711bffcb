"""Flights like a given one, with every stated error drawn: the truth of a Monte Carlo study."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxrecon.physics.atmospheres import Atmosphere, hydrostatic_atmosphere, waves
from jaxrecon.physics.flight import BankControl, Capsule
from jaxrecon.physics.planets import value_at
from jaxrecon.systems.entry._aids import Aid
from jaxrecon.systems.entry._imu_record import ImuRecord, lay_out
from jaxrecon.systems.entry._motion import Motion
from jaxrecon.systems.entry._profile import Columns
from jaxrecon.systems.entry._record import AxialRecord
from jaxrecon.systems.entry._scenario import Airframe, Scenario
from jaxrecon.systems.entry._setup import Entry
from jaxrecon.systems.entry._signal import SensorNoise
from jaxrecon.systems.entry._simulate import fly_point_mass
from jaxrecon.systems.entry._strapdown import Inertial

WAVE_AMPLITUDE = 0.02
LONGEST_STEP = 0.05  # s
FASTEST_PITCH = 6.0  # rad/s, which that step resolves
INERTIA_SHAPE = np.array([0.073, 0.057, 0.056])  # of a blunt capsule, over mass and diameter^2
JET_AUTHORITY = 0.2  # rad/s^2


class Dispersions(eqx.Module):
    """Call it with a key for one flight's record, its aids, and its truth on the record's rows.

    Attributes:
        altitude: of the given flight, on those rows.
        description: what is simulated, in words.
    """

    entry: Entry
    rows: AxialRecord  # with the noise as stated
    noise: SensorNoise  # as it is
    aids: dict[str, Aid]
    scenario: Scenario | None
    background: "_Background"
    altitude: np.ndarray
    description: str = eqx.field(static=True)

    def __init__(
        self, entry: Entry, motion: Motion, aids: dict[str, Aid], noise: SensorNoise, first: Columns
    ) -> None:
        record, flying = motion.record, np.asarray(motion.record.flying)
        along = {name: np.asarray(column)[flying] for name, column in first.items()}
        time = np.asarray(record.time)[flying]
        self.description = (
            "Each run flies through this case's own temperature profile, smoothed, with random "
            f"waves of {WAVE_AMPLITUDE:.0%} added. It draws every error that the case declares, "
            f"and sensor noise of {float(noise.floor):.2g} m/s^2 and "
            f"{100 * float(noise.fraction):.2g}% of the signal. The drag is steady, and runs end "
            "where the aerodynamics do."
        )
        if isinstance(motion, Inertial):
            self.scenario, self.rows = _rigid_body(entry, motion, aids, noise, along)
            self.description += (
                " The vehicle is a rigid capsule with the case's mass and force coefficients, "
                f"trimmed at {-math.degrees(self.scenario.airframe.capsule.trim_alpha):.1f} deg, "
                "whose jets follow the recorded bank angle."
            )
        else:
            kept = {name: getattr(record, name)[flying] for name in ("deceleration", "sampled")}
            self.scenario = None
            self.rows = dataclasses.replace(record, time=jnp.asarray(time), descent=None, **kept)
        self.entry, self.noise, self.aids = entry, noise, aids
        self.background = _Background(along)
        self.altitude = np.interp(np.asarray(self.rows.time), time, along["altitude"])

    def __call__(
        self, key: PRNGKeyArray
    ) -> tuple[AxialRecord | ImuRecord, dict[str, Aid], Columns]:
        air_key, flight_key, slow_key = jax.random.split(key, 3)
        atmosphere = self.background.draw(self.entry, air_key)
        if self.scenario is not None:
            flown = self.scenario.fly(atmosphere, flight_key)
            white = jax.random.normal(slow_key, flown.force.shape)
            force = flown.force + self.rows.slow_error(self.scenario.time, white)
            imu, truth = self.scenario.on_rows(flown._replace(force=force), self.rows)
            return imu, flown.aids, truth
        actual = self.rows.with_noise(self.noise.floor, self.noise.fraction)
        record, aids, truth = fly_point_mass(self.entry, atmosphere, actual, self.aids, flight_key)
        return record.with_noise(self.rows.noise, self.rows.relative_noise), aids, truth


def _rigid_body(
    entry: Entry,
    motion: Inertial,
    aids: dict[str, Aid],
    noise: SensorNoise,
    along: dict[str, np.ndarray],
) -> tuple[Scenario, AxialRecord]:
    """A case gives no inertia, moments or jets, and its reconstruction depends on none of them."""
    vehicle, stated = entry.vehicle, motion.record
    alpha, bank = motion.imu.orientation(entry, motion.unit)
    inertia = INERTIA_SHAPE * float(value_at(vehicle.mass, entry.time) * vehicle.diameter**2)
    moment = float(np.nanmax(along["dynamic_pressure"]) * vehicle.area * vehicle.diameter)
    slope = min(0.12, FASTEST_PITCH**2 * inertia[1] / moment)
    airframe = Airframe(
        jnp.diag(inertia),
        Capsule(pitch_slope=-slope, trim_alpha=-alpha),
        BankControl(stated.time, bank, JET_AUTHORITY * inertia),
    )
    # Whatever the unit's own rate, enough samples go into each row to give that row's noise.
    rows = np.asarray(stated.time)[np.isfinite(stated.deceleration)]
    start, row_step = float(entry.time), float(np.median(np.diff(rows)))
    average = math.ceil(row_step / LONGEST_STEP - 1e-6)
    time = start + np.arange(average * int((rows[-1] - start) / row_step + 1)) * row_step / average
    grow = math.sqrt(average)
    actual = SensorNoise(grow * noise.floor, grow * noise.fraction)
    floor, fraction = grow * float(stated.noise), grow * float(stated.relative_noise)
    layout = lay_out(start, time, floor, fraction, average=average)
    scenario = Scenario(entry, motion.unit, airframe, time, actual, aids)
    return scenario, dataclasses.replace(layout, slow=stated.slow)


class _Background(eqx.Module):
    """A smooth temperature profile that reaches past both ends of a flight, to add waves to."""

    altitude: np.ndarray
    temperature: np.ndarray
    scale_height: np.ndarray
    anchor: tuple[np.ndarray, np.ndarray]  # an altitude and its pressure, which every draw keeps

    def __init__(self, columns: dict[str, np.ndarray]) -> None:
        rows = np.arange(np.argmin(columns["altitude"]) + 1)
        rows = rows[np.isfinite(columns["temperature"][rows])]
        rows = rows[np.argsort(columns["altitude"][rows])]
        flown, pressure = columns["altitude"][rows], columns["pressure"][rows]
        height = np.asarray(np.ptp(flown) / np.ptp(np.log(pressure)))
        altitude = np.linspace(flown[0] - 5 * height, columns["altitude"].max() + 2 * height, 2001)
        weights = np.exp(-2 * ((altitude[:, None] - altitude) / height) ** 2)
        rough = np.interp(altitude, flown, columns["temperature"][rows])
        peak = np.argmax(columns["dynamic_pressure"][rows])
        self.altitude, self.scale_height = altitude, height
        self.temperature = weights @ rough / weights.sum(axis=1)
        self.anchor = (np.asarray(flown[peak]), np.asarray(pressure[peak]))

    def draw(self, entry: Entry, key: PRNGKeyArray) -> Atmosphere:
        ripple = waves(key, self.altitude, WAVE_AMPLITUDE, self.scale_height, 5 * self.scale_height)
        profile = (entry.planet, jnp.asarray(self.altitude), self.temperature * (1 + ripple))
        unit = hydrostatic_atmosphere(*profile, 1.0, entry.state.latitude)
        base_pressure = self.anchor[1] / unit(self.anchor[0]).pressure
        return hydrostatic_atmosphere(*profile, base_pressure, entry.state.latitude)
