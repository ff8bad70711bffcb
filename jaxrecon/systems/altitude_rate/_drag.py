"""Altitude rate from the rate of change of drag."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxrecon.model import as_floats
from jaxrecon.systems.altitude_rate._checks import require

# The logarithm of a weaker reading is biased, and far from Gaussian.
_LEAST_SIGNAL_TO_NOISE = 5.0


class DragRate(eqx.Module):
    """Altitude rate at every sample, positive up. NaN where drag is too weak to give one."""

    value: Float[Array, " samples"]
    _neighbours: Int[Array, "samples window"]
    _noise_gain: Float[Array, "samples window"]
    _scale_height_error: Float[Array, " samples"]

    @property
    def std(self) -> Float[Array, " samples"]:
        """One sigma, from the accelerometer's noise and the scale height's error."""
        return jnp.sqrt(jnp.sum(self._noise_gain**2, axis=1) + self._scale_height_error**2)

    def __repr__(self) -> str:
        if isinstance(self.value, jax.core.Tracer):
            return "DragRate(traced)"
        known = jnp.isfinite(self.value)
        return (
            f"Altitude rate at {known.sum()} of {known.size} samples: {jnp.nanmin(self.value):.4g} "
            f"to {jnp.nanmax(self.value):.4g} m/s, median sigma {jnp.nanmedian(self.std):.3g} m/s"
        )

    def covariance(
        self, rows: Int[ArrayLike, " n"], *, scale_height_correlation: ArrayLike = 1.0
    ) -> Float[Array, "n n"]:
        """The covariance of the errors at the chosen samples: the memo's B.

        Windows that overlap share noise. Choose samples half a window or more apart: closer ones
        add little and make B nearly singular. The scale height's error is one draw for the whole
        flight, unless its correlation between the samples is given as an n by n matrix.
        """
        rows, count = jnp.asarray(rows), self.value.size
        if rows.dtype != bool:  # JAX would clamp an index that is out of range
            require((-count <= rows) & (rows < count), f"rows must index the {count} samples")
        rows = jnp.arange(count)[rows]
        gain = jnp.zeros((rows.size, count), self.value.dtype)
        gain = gain.at[jnp.arange(rows.size)[:, None], self._neighbours[rows]].add(
            self._noise_gain[rows]
        )
        shared = self._scale_height_error[rows]
        return gain @ gain.T + jnp.outer(shared, shared) * scale_height_correlation


def altitude_rate_from_drag(
    time: Float[ArrayLike, " samples"],
    drag: Float[ArrayLike, " samples"],
    speed: Float[ArrayLike, " samples"],
    *,
    drag_std: ArrayLike,
    scale_height: ArrayLike,
    scale_height_std: ArrayLike = 0.0,
    window: int = 21,
    degree: int = 2,
    causal: bool = False,
) -> DragRate:
    """Crawford (1962), eq 4: altitude rate = scale height x (2 V'/V - a'/a).

    The bracket is minus the derivative of log(a / V^2). The memo leaves its difference equation
    open; here it is the slope of a weighted least-squares polynomial through `window` samples.
    Steps may be uneven. Readings that are NaN or under five sigmas are left out.

    Args:
        time: Increasing, in s.
        drag: Drag acceleration, positive, in m/s^2.
        speed: Speed relative to the air, in m/s.
        drag_std: White noise of `drag`; one value, or one per sample.
        scale_height: Density scale height (the memo's 1/beta); one value, or one per sample.
        scale_height_std: Its sigma; one value, or one per sample.
        window: Samples in each fit. A longer one has less noise and follows turns less well.
        degree: Degree of the polynomial.
        causal: Use no later sample, as a flight computer must. Otherwise the window is centred.
    """
    time, drag, speed = map(as_floats, (time, drag, speed), ("time", "drag", "speed"))
    if time.ndim != 1 or drag.shape != time.shape or speed.shape != time.shape:
        raise ValueError(
            "time, drag and speed must be vectors of one length; their shapes are "
            f"{time.shape}, {drag.shape} and {speed.shape}"
        )
    if not 1 <= degree < window <= time.size:
        raise ValueError(
            f"1 <= degree < window <= samples must hold; they are {degree}, {window}, {time.size}"
        )
    drag_std, scale_height = jnp.asarray(drag_std), jnp.asarray(scale_height)
    require(jnp.diff(time) > 0, "time must increase from each sample to the next")
    require(drag_std > 0, "drag_std must be positive")
    require(scale_height > 0, "scale_height must be positive")
    usable = (drag > _LEAST_SIGNAL_TO_NOISE * drag_std) & (speed > 0)
    require(usable.any(), "no drag reading is above five times drag_std; drag must be positive")

    drag, speed = jnp.where(usable, drag, 1.0), jnp.where(usable, speed, 1.0)
    log_density = jnp.log(drag / speed**2)  # but for a constant
    precision = jnp.where(usable, drag / drag_std, 0.0)

    row = jnp.arange(time.size)
    first = row - window + 1 if causal else jnp.clip(row - window // 2, 0, time.size - window)
    neighbours = first[:, None] + jnp.arange(window)
    precision = jnp.where(neighbours >= 0, precision[neighbours], 0.0)
    neighbours = jnp.maximum(neighbours, 0)

    known = usable & (jnp.sum(precision > 0, axis=1) > degree)
    gain = _slope_gain(time[neighbours] - time[:, None], precision, known, degree)
    change = log_density[neighbours] - log_density[:, None]
    slope = jnp.sum(gain * precision * change, axis=1)
    blank = jnp.where(known, 0.0, jnp.nan)
    return DragRate(
        value=blank - scale_height * slope,
        _neighbours=neighbours,
        _noise_gain=scale_height[..., None] * gain,
        _scale_height_error=blank + scale_height_std * slope,
    )


def _slope_gain(
    offset: Float[Array, "samples window"],
    precision: Float[Array, "samples window"],
    known: Array,
    degree: int,
) -> Float[Array, "samples window"]:
    """What each whitened reading adds to the fitted slope at zero offset."""
    span = jnp.where(known, jnp.max(jnp.abs(offset), axis=1), 1.0)[:, None]
    design = precision[..., None] * jnp.stack([(offset / span) ** n for n in range(degree + 1)], -1)
    design = jnp.where(known[:, None, None], design, jnp.eye(offset.shape[1], degree + 1))
    orthogonal, triangle = jnp.linalg.qr(design)
    return jnp.linalg.solve(triangle, orthogonal.mT)[:, 1] / span
