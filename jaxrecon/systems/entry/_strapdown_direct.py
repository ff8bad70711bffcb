"""The direct method on a strapdown record: dead reckoning, then the axial method's outer loop."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrecon.physics.frames import EntryState, cartesian
from jaxrecon.physics.planets import Curve
from jaxrecon.systems.entry._air import Inputs, State
from jaxrecon.systems.entry._direct import (
    Direct,
    DirectResult,
    Errors,
    Solution,
    prepare,
    with_error_bars,
)
from jaxrecon.systems.entry._imu_record import ImuRecord
from jaxrecon.systems.entry._profile import Columns
from jaxrecon.systems.entry._setup import Entry, air_velocity, as_arrays, at_angle, length
from jaxrecon.systems.entry._signal import SensorNoise, Series, Signal
from jaxrecon.systems.entry._strapdown_setup import (
    ACCELEROMETER_ERRORS,
    GYRO_ERRORS,
    Strapdown,
    incidence,
)

PROBES = 16  # for each axis; as in the axial method, they stand for every sample's own noise
WALK_TERMS = 4  # of a random walk's Karhunen-Loeve series: 95% of its variance

# The force ratio is believed over the angle between nose and velocity once it is this precise.
NAVIGATED_ANGLE_STD = 0.02


class StrapdownErrors(NamedTuple):
    """Everything that may be wrong, in sigmas; None for what the case takes as exact."""

    entry_state: Float[Array, "6"]
    attitude: Float[Array, "3"]
    accelerometer: Float[Array, " errors"] | None
    sensor_noise: Float[Array, " probes"]
    gyro: Float[Array, " errors"] | None
    gyro_noise: Float[Array, " terms"]
    aerodynamics: Float[Array, " errors"]
    normal_force: Float[Array, "1"] | None
    upper_boundary: Float[Array, "1"]
    wind: Float[Array, " terms"] | None


class Path(NamedTuple):
    """A dead-reckoned flight. `force` and `direction` are along the nose and across it."""

    position: Float[Array, "steps 3"]
    velocity: Float[Array, "steps 3"]
    force: Float[Array, "steps 3"]
    direction: Float[Array, "steps 3"]
    airspeed: Series


class _Along(Direct):
    """The axial method's outer loop, on a path that is already known."""

    path: Path

    def _fly(self, deceleration: Series, wind: Array | None, errors: Errors) -> tuple[Array, Array]:
        return self.path.position, self.path.velocity


class DeadReckoning(eqx.Module):
    """The direct method on one strapdown record, at any value of its errors."""

    axial: Direct
    unit: Strapdown
    record: ImuRecord

    @property
    def signal(self) -> Signal:
        return self.axial.signal

    @property
    def noise(self) -> SensorNoise:
        return self.axial.noise

    def no_errors(self) -> StrapdownErrors:
        def triad(names: tuple[str, ...]) -> Array | None:
            return jnp.zeros(3 * len(self._stated(names))) if self._stated(names) else None

        shared = self.axial.no_errors()
        return StrapdownErrors(
            entry_state=shared.entry_state,
            attitude=jnp.zeros(3),
            accelerometer=triad(ACCELEROMETER_ERRORS),
            sensor_noise=jnp.zeros(3 * PROBES),
            gyro=triad(GYRO_ERRORS),
            gyro_noise=jnp.zeros(3 * WALK_TERMS),
            aerodynamics=shared.aerodynamics,
            normal_force=None if self.unit.normal_force is None else jnp.zeros(1),
            upper_boundary=shared.upper_boundary,
            wind=shared.wind,
        )

    def solve(self) -> tuple[Solution, Bool[Array, ""]]:
        """The air that goes with the angle of attack between nose and velocity."""
        path = self._fly(self.no_errors(), None)
        return self._along(path, jax.vmap(incidence)(path.direction).angle).solve()

    def columns(self, solution: Solution, errors: StrapdownErrors) -> Columns:
        """The profile that `solution` settles to once `errors` are made."""
        path = self._fly(errors, self.axial.wind(errors.wind, solution))
        alpha = self._angle_of_attack(path, solution, errors)
        shared = self.axial.no_errors()._replace(
            aerodynamics=errors.aerodynamics, upper_boundary=errors.upper_boundary, wind=errors.wind
        )
        return self._along(path, alpha).columns(solution, shared) | {"alpha": alpha}

    def _along(self, path: Path, alpha: Series) -> _Along:
        axial = self.axial
        readings = jnp.where(jnp.isnan(axial.record.deceleration), jnp.nan, -path.force[:, 0])
        record = eqx.tree_at(lambda old: old.deceleration, axial.record, readings)
        entry = at_angle(axial.entry, Curve(self.record.time, alpha))
        return _Along(entry, record, axial.noise, axial.signal, path)

    def _angle_of_attack(self, path: Path, air: Solution, errors: StrapdownErrors) -> Series:
        navigated = jax.vmap(incidence)(path.direction).angle
        normal, entry = self.unit.normal_force, self.axial.entry
        if normal is None or errors.normal_force is None:
            return navigated
        rows = (path.position, path.airspeed, air.smooth_density, air.smooth_pressure)
        flow = jax.vmap(entry.flow)(self.record.time, *rows)
        flow = dataclasses.replace(flow, alpha=jnp.clip(navigated, NAVIGATED_ANGLE_STD, 1.0))
        axial = jax.vmap(entry.vehicle.axial_coefficient, (0, None))(flow, errors.aerodynamics)
        ratio = jax.vmap(normal)(flow) * jnp.exp(normal.uncertainty * errors.normal_force) / axial

        # Lateral force is `gain` times the tangent of the angle. Least squares joins that to the
        # navigated angle, which takes over where the force is lost in noise.
        gain = (ratio / jnp.tan(flow.alpha) * path.force[:, 0])[:, None]
        doubt = (self.noise.std(self.signal.level)[:, None] / NAVIGATED_ANGLE_STD) ** 2
        forward, across = path.direction[:, :1], path.direction[:, 1:]
        across = (gain * path.force[:, 1:] * forward + doubt * across) / (gain**2 + doubt)
        return jax.vmap(incidence)(jnp.hstack([forward, across])).angle

    def _fly(self, errors: StrapdownErrors, wind: Array | None) -> Path:
        """Integrate the motion by classical Runge-Kutta, with inputs linear between rows."""
        entry, unit, time = self.axial.entry, self.unit, self.record.time
        constants: State = {}
        for names, values in (
            (ACCELEROMETER_ERRORS, errors.accelerometer),
            (GYRO_ERRORS, errors.gyro),
        ):
            if values is not None:
                constants |= dict(zip(self._stated(names), values.reshape(-1, 3), strict=True))
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (time.size, 3, PROBES))
        scatter = jnp.sum(signs * errors.sensor_noise.reshape(3, PROBES), axis=2) / PROBES**0.5
        inputs = self.record.inputs | {
            "noise": scatter * self.axial.scatter[:, None],
            "walk": unit.attitude_walk * _white(time) @ errors.gyro_noise.reshape(WALK_TERMS, 3),
        }

        def rate(motion: Array, row: Inputs) -> Array:
            x = dict(zip(("position", "velocity", "tilt"), motion, strict=True))
            rates = unit.motion(entry.planet, x | constants, row)
            return jnp.stack([rates["position"], rates["velocity"], rates["tilt"] + row["walk"]])

        def step(motion: Array, interval: tuple[Array, Inputs, Inputs]) -> tuple[Array, Array]:
            dt, first, last = interval

            def stage(slope: Array, fraction: Array) -> tuple[Array, Array]:
                row = jax.tree.map(lambda a, b: a + fraction * (b - a), first, last)
                slope = rate(motion + fraction * dt * slope, row)
                return slope, slope

            k1, k2, k3, k4 = jax.lax.scan(stage, 0 * motion, jnp.array([0, 0.5, 0.5, 1]))[1]
            motion += dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
            return motion, motion

        def observe(motion: Array, row: State, wind: Array | None) -> Path:
            position, velocity, tilt = motion
            through_air = air_velocity(position, velocity, wind)
            force = unit.along_nose(row["force"] - unit.force_error(constants, row))
            direction = unit.flow_direction(tilt, through_air, row)
            return Path(position, velocity, force, direction, length(through_air))

        state = EntryState(
            *jnp.array(entry.state) + jnp.array(entry.state_std) * errors.entry_state
        )
        tilt = unit.attitude_std * errors.attitude
        start = jnp.stack([*cartesian(entry.planet, state, entry.frame), tilt])
        starts, ends = [
            {name: rows[part] for name, rows in inputs.items()} for part in _STARTS_AND_ENDS
        ]
        _, motion = jax.lax.scan(step, start, (jnp.diff(time), starts, ends))
        return jax.vmap(observe)(jnp.concatenate([start[None], motion]), inputs, wind)

    def _stated(self, names: tuple[str, ...]) -> list[str]:
        return [name for name in names if name in self.unit.errors]


_STARTS_AND_ENDS = (slice(None, -1), slice(1, None))


def _white(time: Series) -> Float[Array, "steps terms"]:
    """The slowest of the orthonormal cosines that make up white noise over these times."""
    elapsed = time - time[0]
    phase = jnp.pi * (jnp.arange(WALK_TERMS) + 0.5) * elapsed[:, None] / elapsed[-1]
    return jnp.sqrt(2 / elapsed[-1]) * jnp.cos(phase)


def strapdown_direct(
    entry: Entry, unit: Strapdown, record: ImuRecord, *, learn_noise: bool = True
) -> DirectResult:
    """Reconstruct by dead reckoning and the drag equation. It works under `jit` and `vmap`.

    The profile has `alpha`, the total angle of attack, beside the names of the axial method's.
    The vehicle's `lift_to_drag` and `angle_of_attack` are not used: both are measured.
    """
    entry, unit, record = as_arrays((entry, unit, record))
    return _strapdown_direct(entry, unit, record, learn_noise)


@eqx.filter_jit
def _strapdown_direct(
    entry: Entry, unit: Strapdown, record: ImuRecord, learn_noise: bool
) -> DirectResult:
    axial = prepare(entry, record.axial, learn_noise)
    return with_error_bars(DeadReckoning(axial, unit, record))
