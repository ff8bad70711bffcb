"""The accelerometer's samples, laid on the time grid that both methods step along."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float
from scipy.ndimage import label, median_filter

from jaxrecon.components import GaussMarkov
from jaxrecon.model import resolve
from jaxrecon.physics.planets import Scalar

MOST_SAMPLES = 10_000  # longer records are averaged down to this, far finer than any atmosphere


class AxialRecord(eqx.Module):
    """Axial deceleration from the entry time on. Build it with `make_record`.

    Attributes:
        deceleration: positive under drag; NaN where there is no reading.
        sampled: False for the rows that only carry the trajectory across a gap.
        noise: the sigma of one sample at rest. It is where learning the noise starts.
        relative_noise: a further sigma in proportion to the signal, added in quadrature.
        bias_std: the sigma of a constant offset that remains in the readings.
        averaged: how many of the sensor's samples went into each row.
        descent: the deceleration at every row, if the record goes on after the vehicle's
            aerodynamics end. There it measures no air, and only carries the trajectory.
        bias, sign: the offset that was taken out of the sensor's readings, on each of its axes,
            and the sign that then made them a deceleration. Its errors are reported in its terms.
        slow: a Gauss-Markov error on each of its axes, if it has one.
    """

    time: Float[Array | np.ndarray, " steps"]
    deceleration: Float[Array | np.ndarray, " steps"]
    sampled: Bool[Array | np.ndarray, " steps"]
    noise: Scalar
    relative_noise: Scalar = 0.0
    bias_std: Scalar = 0.0
    averaged: int = eqx.field(static=True, default=1)
    descent: Float[Array | np.ndarray, " steps"] | None = None
    bias: Float[ArrayLike, "..."] = 0.0
    sign: Scalar = 1.0
    slow: GaussMarkov | None = None
    fewest_rows: ClassVar[int] = 20

    @property
    def flying(self) -> Bool[Array, " steps"]:
        """The rows up to the last whose reading measures the air."""
        time = jnp.asarray(self.time)
        return time <= jnp.max(jnp.where(jnp.isnan(self.deceleration), -jnp.inf, time))

    def slow_error(self, time: ArrayLike, white: Array) -> Array:
        """The Gauss-Markov error at these times, from a unit normal for each."""
        if (slow := resolve(self.slow)) is None:
            return 0 * white

        def step(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            now = row[0] * last + jnp.sqrt(1 - row[0] ** 2) * row[1]
            return now, now

        kept = jnp.exp(-jnp.diff(jnp.asarray(time), prepend=-jnp.inf) / slow.time)
        return slow.std * jax.lax.scan(step, 0 * white[0], (kept, white))[1]

    def with_noise(self, noise: Scalar, relative_noise: Scalar = 0.0) -> "AxialRecord":
        """The same record with another noise for each row."""
        return dataclasses.replace(self, noise=noise, relative_noise=relative_noise)


def make_record(
    entry_time: float,
    time: ArrayLike,
    deceleration: ArrayLike,
    noise: float,
    *,
    relative_noise: float = 0.0,
    bias_std: float = 0.0,
    average: int | None = None,
    until: float | None = None,
) -> AxialRecord:
    """Drop the samples before `entry_time`, and add empty rows across gaps and a late start.

    `average` is the number of samples to average into each row. By default a record is averaged
    only if it has more than 10,000 samples. `until` is the end of the vehicle's aerodynamics, as
    when a parachute opens: later samples only carry the trajectory on to further sensors.
    """
    time, deceleration = np.asarray(time, float), np.asarray(deceleration, float)
    if time.ndim != 1 or time.shape != deceleration.shape:
        raise ValueError(f"time has shape {time.shape} but deceleration has {deceleration.shape}")
    if not np.all(np.diff(time) > 0):
        raise ValueError("time must rise from each sample to the next")
    if not noise > 0:
        raise ValueError(f"noise must be positive, not {noise}")
    deceleration = np.where(np.isfinite(deceleration), deceleration, np.nan)
    keep = time >= entry_time
    read = np.flatnonzero(keep & ~np.isnan(deceleration))
    if average is None:
        average = max(1, -(-read.size // MOST_SAMPLES))
    if read.size < (needed := AxialRecord.fewest_rows * average):
        raise ValueError(f"{read.size} readings follow the entry time; {needed} are needed")
    keep[read[-1] + 1 :] = False
    time, deceleration = time[keep], deceleration[keep]
    if average > 1:
        time, deceleration = _block_means(time, deceleration, average)

    longest_step = max(1.5 * np.median(np.diff(time)), (time[-1] - entry_time) / 1000)
    edges = np.union1d(entry_time, time)
    pieces = np.ceil(np.diff(edges) / longest_step).astype(int)
    fillers = [
        np.linspace(edges[k], edges[k + 1], pieces[k], endpoint=False)[1:]
        for k in np.flatnonzero(pieces > 1)
    ]
    grid = np.unique(np.concatenate([edges, *fillers]))
    sampled = np.isin(grid, time)
    readings = np.full(grid.size, np.nan)
    readings[sampled] = deceleration
    descent, known = None, ~np.isnan(readings)
    if until is not None and grid[-1] > until:
        descent = np.interp(grid, grid[known], readings[known])
        readings[grid > until] = np.nan
    noises = (noise / np.sqrt(average), relative_noise / np.sqrt(average))
    return AxialRecord(grid, readings, sampled, *noises, bias_std, average, descent)


def find_spikes(deceleration: ArrayLike, noise: float) -> np.ndarray:
    """Mark wild readings: those far from the median of their neighbours.

    Up to three in a row are found, or up to fifteen if they begin wildly, as when a sensor settles
    after a change of range. Zeros in the midst of a strong signal, which archives use for lost
    samples, are marked too.
    """
    deceleration = np.asarray(deceleration, float)
    spikes = np.zeros(deceleration.size, bool)
    read = np.flatnonzero(np.isfinite(deceleration))
    strong = deceleration[read] > 50 * noise
    lost = (deceleration[read] == 0) & (np.cumsum(strong) > 10)
    spikes[read[lost]] = True
    read = read[~lost]
    if read.size < AxialRecord.fewest_rows:
        return spikes
    for width, sigmas in ((31, 60), (7, 8)):
        values = deceleration[read]
        # The usual change between samples covers both the noise and the signal's own slope.
        steps = np.abs(np.diff(values, append=values[-2]))
        usual_step = median_filter(steps, 3 * width, mode="reflect")
        centre = median_filter(values, width, mode="nearest" if width > 7 else "reflect")
        limit = sigmas * np.maximum(usual_step, noise) + 0.002 * np.abs(centre)
        wild = np.abs(values - centre) > limit
        if width > 7:  # a narrow peak is as far from a wide median, but does not start with a leap
            runs, _ = label(wild)
            leaps = wild & (np.roll(steps, 1) > np.abs(values - centre) / 2 + np.abs(centre) / 2)
            wild = np.isin(runs, runs[leaps])
        spikes[read[wild]] = True
        read = read[~wild]
    return spikes


def _block_means(time: np.ndarray, values: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Means of `size` readings at a time, leaving out any block that straddles a long gap."""
    read = np.flatnonzero(~np.isnan(values))
    blocks = read[: read.size // size * size].reshape(-1, size)
    spans = time[blocks[:, -1]] - time[blocks[:, 0]]
    blocks = blocks[spans <= 4 * np.median(spans)]
    return time[blocks].mean(axis=1), values[blocks].mean(axis=1)
