"""An inertial unit's samples, reduced to the rows that a strapdown reconstruction steps along.

Each sample is turned into the planet's axes at the full rate, and only then averaged, so coning
and sculling lose nothing. The filter sees about a thousand rows however fast the unit sampled.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrecon.systems.entry._attitude import compose, from_turn, inverse, rotate, turn_between
from jaxrecon.systems.entry._record import MOST_SAMPLES, Record, make_record
from jaxrecon.systems.entry._setup import Entry
from jaxrecon.systems.entry._strapdown_setup import Strapdown

ROWS = 1000
LONGEST_ROW = 0.5  # s
LONGEST_GAP = 2.0  # s; or four sample intervals, for a slower sensor


class ImuRecord(eqx.Module):
    """Three-axis force and attitude from the entry time on. Build it with `make_imu_record`.

    Attributes:
        axial: the rows' times, the sensor's noise, and the deceleration where it measures air.
        force, rate: mean specific force at the centre of mass and angular rate, in the IMU's axes.
        push: the mean specific force in planet-fixed axes.
        rotation: the mean of the matrix from the IMU's axes to planet-fixed ones.
    """

    axial: Record
    force: Float[Array, "steps 3"]
    rate: Float[Array, "steps 3"]
    push: Float[Array, "steps 3"]
    rotation: Float[Array, "steps 3 3"]

    @property
    def time(self) -> Array:
        return jnp.asarray(self.axial.time)

    @property
    def inputs(self) -> dict[str, Array]:
        return {
            "force": self.force,
            "rate": self.rate,
            "push": self.push,
            "rotation": self.rotation,
        }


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
        noise, relative_noise: of one sample on one axis, as for a `Record`.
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
) -> Record:
    """The rows for samples at these times, with a deceleration of zero where there will be one."""
    steps = np.diff(time)
    if time.size < 3 or not np.all(steps > 0):
        raise ValueError("at least three samples must follow the entry time, at rising times")
    usual = float(np.median(steps))
    if steps.max() > max(LONGEST_GAP, 4 * usual):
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
    rows = make_record(entry_time, centres, np.zeros_like(centres), noise, average=1)
    ends = np.inf if until is None else until
    deceleration = np.where(np.asarray(rows.time) <= ends, rows.deceleration, np.nan)
    shrink = 1 / np.sqrt(average)
    return Record(
        rows.time, deceleration, rows.sampled, noise * shrink, relative_noise * shrink, 0.0, average
    )


@eqx.filter_jit
def reduce_samples(
    entry: Entry,
    unit: Strapdown,
    layout: Record,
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
    force = force - rotate(inverse(attitude), _extended(2 * jnp.diff(swing, axis=0) / spans))
    turns = turn_between(attitude[:-1], attitude[1:])
    rate = _extended((turns[1:] + turns[:-1]) / spans)
    spin = from_turn(-entry.planet.rotation_rate * elapsed[:, None] * jnp.array([0.0, 0.0, 1.0]))
    to_planet = compose(spin, attitude)

    centres = _block_means(elapsed, elapsed, layout.averaged)
    rows = jnp.asarray(layout.time - entry.time)

    def on_rows(values: Array) -> Array:
        means = _block_means(elapsed, values, layout.averaged)
        return jax.vmap(lambda column: jnp.interp(rows, centres, column), 1, 1)(means)

    started = (jnp.cumsum(jnp.asarray(layout.sampled)) > 0)[:, None]
    push, force = (started * on_rows(part) for part in (rotate(to_planet, force), force))
    rotation = jnp.stack([on_rows(rotate(to_planet, axis)) for axis in jnp.eye(3)], axis=-1)
    deceleration = layout.deceleration - force @ unit.axes[0]
    axial = eqx.tree_at(lambda record: record.deceleration, layout, deceleration)
    return ImuRecord(axial, force, on_rows(rate), push, rotation)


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
