"""An inertial unit's samples, reduced to the rows that a strapdown reconstruction steps along.

Each sample is turned into the planet's axes at the full rate, and only then averaged, so coning
and sculling lose nothing. The filter sees about a thousand rows however fast the unit sampled.
"""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrecon.components import (
    compose_rotations,
    inverse_rotation,
    quaternion_from_rotation_vector,
    rotate,
    rotation_vector_between,
)
from jaxrecon.model import as_arrays
from jaxrecon.physics.frames import cartesian, lift_axes
from jaxrecon.systems.entry._imu import Strapdown
from jaxrecon.systems.entry._record import MOST_SAMPLES, AxialRecord, make_record
from jaxrecon.systems.entry._setup import Entry, length

ROWS = 1000
LONGEST_ROW = 0.5  # s


class ImuRecord(eqx.Module):
    """Three-axis force and attitude from the entry time on. Build it with `make_imu_record`.

    Attributes:
        axial: the rows' times, the sensor's noise, and the deceleration where it measures air.
        force, rate: mean specific force at the centre of mass and angular rate, in the IMU's axes.
        push: the mean specific force in planet-fixed axes; "fixed_force" in `inputs`.
        rotation: the mean of the matrix from the IMU's axes to planet-fixed ones.
    """

    axial: AxialRecord
    force: Float[Array, "steps 3"]
    rate: Float[Array, "steps 3"]
    push: Float[Array, "steps 3"]
    rotation: Float[Array, "steps 3 3"]
    longest_gap: ClassVar[float] = 2.0  # s; or four sample intervals, for a slower sensor

    @property
    def time(self) -> Array:
        return jnp.asarray(self.axial.time)

    @property
    def inputs(self) -> dict[str, Array]:
        forces = {"force": self.force, "fixed_force": self.push, "push": self.push}
        return forces | {"rate": self.rate, "rotation": self.rotation}

    def orientation(self, entry: Entry, unit: Strapdown) -> tuple[float, np.ndarray]:
        """By a crude dead reckoning: the typical angle of attack, and each row's bank."""
        alpha, bank = _orientation(*as_arrays((entry, unit, self)))
        return float(alpha), np.asarray(bank)


@jax.jit
def integrate_rates(
    time: Float[ArrayLike, " samples"],
    rate: Float[ArrayLike, "samples 3"],
    initial: Float[ArrayLike, "4"],
) -> Float[Array, "samples 4"]:
    """The attitude at each time, from body rates that vary linearly between their samples.

    Each step turns by the mean rate plus the coning term of Bortz's (1971) equation.
    Quaternions are scalar-last, and take the IMU's axes to the reference frame.
    """
    rate, step = jnp.asarray(rate), jnp.diff(time)[:, None]
    turns = (rate[:-1] + rate[1:]) * step / 2 + jnp.cross(rate[:-1], rate[1:]) * step**2 / 12

    def advance(attitude: Array, turn: Array) -> tuple[Array, Array]:
        return compose_rotations(attitude, turn), attitude

    turns = quaternion_from_rotation_vector(turns)
    last, history = jax.lax.scan(advance, jnp.asarray(initial, float), turns)
    history = jnp.concatenate([history, last[None]])
    return history / length(history)[:, None]


def make_imu_record(
    entry: Entry,
    unit: Strapdown,
    time: ArrayLike,
    force: ArrayLike,
    attitude: ArrayLike,
    noise: float,
    *,
    relative_noise: float = 0.0,
    until: float | None = None,
    average: int | None = None,
) -> ImuRecord:
    """Move the readings to the centre of mass, and average them into rows.

    Samples before the entry time or with a NaN are dropped. The vehicle coasts until the first.

    Args:
        force: specific force in the IMU's axes, (samples, 3).
        attitude: scalar-last quaternions from the IMU's axes to the inertial frame that coincides
            with the planet's at the entry time. `integrate_rates` gives them from gyros.
        noise, relative_noise: of one sample on one axis, as for a `AxialRecord`.
        until: the end of the vehicle's aerodynamics. Later samples only carry the trajectory.
        average: samples to a row. By default there are about 1000 rows, and at least two a second.
    """
    time, force, attitude = (np.asarray(array, float) for array in (time, force, attitude))
    if time.ndim != 1 or force.shape != (time.size, 3) or attitude.shape != (time.size, 4):
        raise ValueError(
            "time, force and attitude must have shapes (n,), (n, 3) and (n, 4), "
            f"not {time.shape}, {force.shape} and {attitude.shape}"
        )
    keep = (time >= entry.time) & np.isfinite(force.sum(axis=1) + attitude.sum(axis=1))
    time, force, attitude = time[keep], force[keep], attitude[keep]
    if np.any(np.abs(np.linalg.norm(attitude, axis=1) - 1) > 1e-6):
        raise ValueError("attitude must hold unit quaternions")
    layout = lay_out(float(entry.time), time, noise, relative_noise, until, average)
    return reduce_samples(entry, unit, layout, time, force, attitude)


def lay_out(
    entry_time: float,
    time: np.ndarray,
    noise: float,
    relative_noise: float = 0.0,
    until: float | None = None,
    average: int | None = None,
) -> AxialRecord:
    """The rows for samples at these times, with a deceleration of zero where there will be one."""
    steps = np.diff(time)
    if time.size < 3 or not np.all(steps > 0):
        raise ValueError("at least three samples must follow the entry time, at rising times")
    usual = float(np.median(steps))
    if steps.max() > max(ImuRecord.longest_gap, 4 * usual):
        raise ValueError(
            f"no samples for {steps.max():.3g} s after {time[steps.argmax()]:.3f} s: "
            "a strapdown reconstruction cannot cross such a gap, but an axial one can"
        )
    if average is None:
        wanted = min(time.size // ROWS, int(LONGEST_ROW / usual))
        average = max(wanted, -(-time.size // MOST_SAMPLES))
    if average < 1:
        raise ValueError(f"average must be at least 1, not {average}")
    centres = entry_time + np.asarray(_block_means(time - entry_time, time - entry_time, average))
    centres = time if average == 1 else centres
    noises = {"noise": noise / average**0.5, "relative_noise": relative_noise / average**0.5}
    rows = make_record(entry_time, centres, 0 * centres, average=1, until=until, **noises)
    return dataclasses.replace(rows, averaged=average, descent=None)


@eqx.filter_jit
def reduce_samples(
    entry: Entry,
    unit: Strapdown,
    layout: AxialRecord,
    time: Float[Array | np.ndarray, " samples"],
    force: Float[Array | np.ndarray, "samples 3"],
    attitude: Float[Array | np.ndarray, "samples 4"],
) -> ImuRecord:
    """Fill the rows of `lay_out` from the samples. It works under `jit` and `vmap`."""
    elapsed, attitude = jnp.asarray(time - entry.time), jnp.asarray(attitude)
    steps = jnp.diff(elapsed)[:, None]
    spans = steps[1:] + steps[:-1]

    # The sensor's own acceleration about the centre of mass covers both terms of the lever arm.
    swing = jnp.diff(rotate(attitude, unit.lever_arm), axis=0) / steps
    force = force - rotate(
        inverse_rotation(attitude), _extended(2 * jnp.diff(swing, axis=0) / spans)
    )
    turns = rotation_vector_between(attitude[:-1], attitude[1:])
    rate = _extended((turns[1:] + turns[:-1]) / spans)
    spin = -entry.planet.rotation_rate * elapsed[:, None] * jnp.array([0.0, 0.0, 1.0])
    to_planet = compose_rotations(quaternion_from_rotation_vector(spin), attitude)

    centres = _block_means(elapsed, elapsed, layout.averaged)
    rows = jnp.asarray(layout.time - entry.time)

    def on_rows(values: Array) -> Array:
        means = _block_means(elapsed, values, layout.averaged)
        return jax.vmap(lambda column: jnp.interp(rows, centres, column), 1, 1)(means)

    started = (jnp.cumsum(jnp.asarray(layout.sampled)) > 0)[:, None]
    fixed, force = (started * on_rows(part) for part in (rotate(to_planet, force), force))
    rotation = jnp.stack([on_rows(rotate(to_planet, axis)) for axis in jnp.eye(3)], axis=-1)
    deceleration = layout.deceleration - force @ unit.axes[0]
    axial = eqx.tree_at(lambda record: record.deceleration, layout, deceleration)
    return ImuRecord(axial, force, on_rows(rate), fixed, rotation)


@eqx.filter_jit
def _orientation(entry: Entry, unit: Strapdown, record: ImuRecord) -> tuple[Array, Array]:
    def step(motion: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (position, velocity), (dt, force) = motion, row
        velocity += dt * (entry.planet.free_fall(position, velocity) + force)
        return (position + dt * velocity, velocity), motion

    rows = (jnp.diff(record.time, append=record.time[-1]), record.push)
    _, path = jax.lax.scan(step, cartesian(entry.planet, entry.state, entry.frame), rows)
    nose = record.rotation @ unit.axes[0]
    upward, right = (jnp.sum(-nose * axis, axis=1) for axis in jax.vmap(lift_axes)(*path))
    forward = jnp.sum(nose * path[1], axis=1) / length(path[1])
    alpha = jnp.arctan2(jnp.hypot(upward, right), forward)
    weights = jnp.maximum(jnp.nan_to_num(record.axial.deceleration), 0)
    return jnp.average(alpha, weights=weights), jnp.arctan2(right, upward)


@eqx.filter_jit
def _block_means(time: ArrayLike, values: ArrayLike, size: int) -> Array:
    """Means of `size` samples at a time, each weighted by the time that it stands for."""
    values = jnp.asarray(values)
    count = len(values) // size
    weights = jnp.asarray(jnp.gradient(jnp.asarray(time)))[: count * size].reshape(count, size)
    blocks = values[: count * size].reshape(count, size, *values.shape[1:])
    return jnp.einsum("bs,bs...->b...", weights / weights.sum(axis=1, keepdims=True), blocks)


def _extended(interior: Array) -> Array:
    return jnp.concatenate([interior[:1], interior, interior[-1:]])
