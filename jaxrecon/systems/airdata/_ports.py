"""Flush pressure ports: what their transducers read, and how they err."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrecon.physics.surface_pressure import NewtonianPressures, PressureTable

PerPort = Float[ArrayLike, "*#ports"]
DRIFT_TIME = 200.0  # s; Karlgaard states each random walk by its size after this long


class Ports(eqx.Module):
    """The pressure transducers. Each figure is one sigma, for all ports or one for each.

    The defaults are Karlgaard's (section III.B), who quotes three sigma.

    Attributes:
        names: in the order of the readings' columns.
        distribution: what each port should read. Its error is taken to change slowly over the
            flight, with half of its variance shared by all ports.
        noise: of one reading.
        full_scale: a reading within 0.5% of this, or above it, is saturated and is not used.
        bias_std, scale_std: of the errors at the first time, in pascals and as a fraction.
        bias_drift, scale_drift: how far each wanders in 200 s, as a random walk.
    """

    names: tuple[str, ...] = eqx.field(static=True, converter=tuple)
    distribution: NewtonianPressures | PressureTable
    noise: PerPort
    full_scale: PerPort = np.inf
    bias_std: PerPort = 1 / 3
    bias_drift: PerPort = 25 / 3
    scale_std: PerPort = 1e-3 / 3
    scale_drift: PerPort = 1e-4 / 3

    def __check_init__(self) -> None:
        count = len(self.names)
        if isinstance(self.distribution, PressureTable):
            modelled = {self.distribution.spline.coefficients.shape[-1]}
        else:
            modelled = {np.size(self.distribution.cone), np.size(self.distribution.clock)}
        if modelled != {count}:
            raise ValueError(f"{count} ports are named, but the distribution has {modelled}")
        for field in ("noise", "full_scale", "bias_std", "bias_drift", "scale_std", "scale_drift"):
            if np.shape(getattr(self, field)) not in ((), (count,)):
                raise ValueError(f"{field} must be one number, or one for each of {count} ports")

    def saturated(self, readings: Float[ArrayLike, "steps ports"]) -> Array:
        return jnp.asarray(readings) >= 0.995 * jnp.asarray(self.full_scale)

    def spikes(self, readings: Float[ArrayLike, "steps ports"]) -> Array:
        """Lone readings that stand far above or below both of their neighbours."""
        padded = jnp.pad(readings, ((2, 2), (0, 0)), constant_values=jnp.nan)
        changes = jnp.diff(padded, axis=0)
        before, rise, fall, after = changes[:-3], changes[1:-2], -changes[2:-1], changes[3:]
        usual = 8 * jnp.asarray(self.noise) + 2 * jnp.fmax(jnp.abs(before), jnp.abs(after))
        return (rise * fall > 0) & (jnp.minimum(jnp.abs(rise), jnp.abs(fall)) > usual)

    def usable(self, readings: Float[Array, "steps ports"]) -> Float[Array, "steps ports"]:
        """The readings, with NaN for those that are saturated or spikes."""
        return jnp.where(self.saturated(readings) | self.spikes(readings), jnp.nan, readings)
