"""A first look at the readings: their noise, and where the atmosphere stands out of it."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrecon.physics.planets import Scalar

Series = Float[Array, " steps"]
Mask = Bool[Array, " steps"]

LEAST_SIGNAL_TO_NOISE = 5.0
WINDOW_SHARE = 0.15  # of a record that starts too late to grow by a scale height and a half


class SensorNoise(eqx.Module):
    """White noise with a constant part and a part in proportion to the signal."""

    floor: Scalar
    fraction: Scalar

    def std(self, signal: Array) -> Array:
        return jnp.sqrt(self.floor**2 + (self.fraction * signal) ** 2)


class Signal(eqx.Module):
    """Where a record can be believed.

    Attributes:
        smoothed: the deceleration, made positive, to linearise about and to scale noise by.
        strong: the rows that have a reading and stand clear of the noise.
        top: the first of those rows.
        window: the strong rows of the first scale height and a half, for the upper boundary.
    """

    smoothed: Series
    strong: Mask
    top: Int[Array, ""]
    window: Mask


def survey(deceleration: Series, floor: Scalar) -> Signal:
    """Find the rows at which the mean of five readings exceeds five sigmas of one reading."""
    read = ~jnp.isnan(deceleration)
    rows = jnp.arange(read.size)
    values = jnp.where(read, deceleration, 0.0)

    def neighbours(series: Array) -> Array:
        padded = jnp.pad(series, 2)
        return sum((padded[k : k + read.size] for k in range(1, 5)), padded[: read.size])

    mean = neighbours(values) / jnp.maximum(neighbours(read.astype(float)), 1)
    weak = read & (mean < LEAST_SIGNAL_TO_NOISE * floor)
    last_weak = jnp.max(jnp.where(weak & (rows < jnp.argmax(mean)), rows, -1))
    strong = read & ~weak & (rows > last_weak)
    top = jnp.argmax(strong)
    level = jnp.maximum(jnp.where(values > 30 * floor, values, mean), floor)

    grown = running(jnp.logical_or, strong & (level > jnp.exp(1.5) * level[top]))
    past_peak = rows > jnp.argmax(mean)
    enough = running(jnp.add, strong.astype(int)) > jnp.where(
        grown, 5, WINDOW_SHARE * jnp.sum(strong)
    )
    return Signal(level, strong, top, strong & ~((grown | past_peak) & enough))


def estimate_noise(time: Series, deceleration: Series, at_rest: Scalar) -> SensorNoise:
    """Noise from each reading's distance to the cubic through its four neighbours.

    The residuals follow Gasser, Sroka and Jennen-Steinmetz (1986), with a cubic for their line.
    Their squares are regressed on the squared signal, with weights renewed from each fit.
    """
    order = jnp.argsort(jnp.isnan(deceleration), stable=True)
    count = time.size - 4
    times = [time[order][k : k + count] for k in range(5)]
    values = [deceleration[order][k : k + count] for k in range(5)]
    others = (0, 1, 3, 4)
    weights = []
    for j in others:
        factors = [(times[2] - times[k]) / (times[j] - times[k]) for k in others if k != j]
        weights.append(factors[0] * factors[1] * factors[2])
    cubic = sum(weight * values[j] for weight, j in zip(weights, others, strict=True))
    squared = (values[2] - cubic) ** 2 / (1 + sum(weight**2 for weight in weights))
    usable = ~jnp.isnan(squared)
    squared = jnp.where(usable, squared, 0.0)
    power = jnp.where(usable, (sum(values) / 5) ** 2, 0.0)

    def refit(_: int, variances: tuple[Array, Array]) -> tuple[Array, Array]:
        constant, relative = variances
        expected = constant + relative * power
        share = jnp.where(usable, 1 / expected, 0.0)
        surprise = jnp.minimum(squared / expected, 16.0)  # a spike counts as four sigmas at most
        constant *= jnp.sum(share * surprise) / jnp.sum(share)
        relative *= jnp.sum(share * power * surprise) / jnp.sum(share * power)
        return jnp.maximum(constant, at_rest**2), relative

    start = (jnp.square(jnp.asarray(at_rest, float)), jnp.asarray(1e-6))
    constant, relative = jax.lax.fori_loop(0, 60, refit, start)
    return SensorNoise(jnp.sqrt(constant), jnp.sqrt(relative))


def enclosing(known: Mask) -> tuple[Int[Array, " steps"], Int[Array, " steps"]]:
    """For each row, the nearest known rows before and after it; at the ends, the one there is."""
    rows = jnp.arange(known.size)
    before = running(jnp.maximum, jnp.where(known, rows, -1))
    after = running(jnp.minimum, jnp.where(known, rows, known.size), reverse=True)
    return jnp.where(before < 0, after, before), jnp.where(after == known.size, before, after)


def running(
    combine: Callable[[Array, Array], Array], values: Array, reverse: bool = False
) -> Array:
    """A cumulative sum, maximum or the like, as a loop, which compiles faster than `jnp.cumsum`."""

    def step(carried: tuple[Array, Array], value: Array) -> tuple[tuple[Array, Array], Array]:
        started, total = carried
        total = jnp.where(started, combine(total, value), value)
        return (jnp.array(True), total), total

    return jax.lax.scan(step, (jnp.array(False), values[0]), values, reverse=reverse)[1]


def midpoints(time: Series, values: Series) -> Series:
    """Values halfway through each step, on the cubic whose slopes are the centred secants."""
    rows = jnp.arange(time.size)
    before, after = jnp.maximum(rows - 1, 0), jnp.minimum(rows + 1, time.size - 1)
    slopes = (values[after] - values[before]) / (time[after] - time[before])
    return (values[1:] + values[:-1]) / 2 - jnp.diff(time) * jnp.diff(slopes) / 8


def integrate(time: Series, values: Series) -> Series:
    """The running integral from the first row, by Simpson's rule on `midpoints`."""
    steps = jnp.diff(time) * (values[:-1] + 4 * midpoints(time, values) + values[1:]) / 6
    return running(jnp.add, jnp.pad(steps, (1, 0)))
