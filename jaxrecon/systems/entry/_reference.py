"""A first solution for the air along the path: where the smoother starts, and its noise's scale."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxrecon.systems.entry._air import AirModel, Inputs, State
from jaxrecon.systems.entry._direct import Direct
from jaxrecon.systems.entry._motion import Solution
from jaxrecon.systems.entry._setup import geopotential_rate, length
from jaxrecon.systems.entry._signal import LEAST_SIGNAL_TO_NOISE, Mask, Series

HORIZONTAL_SCALE = 100.0  # air changes as much over this many scale heights along as over one up


class ReferenceAir(eqx.Module):
    """The direct method's air, smooth and positive at every row.

    Attributes:
        drag: the axial deceleration that `density` would cause.
        travel_rate, above_top: the inputs that an `AirModel` needs.
        top: the row from which the air is estimated; above it, it is extrapolated.
        supported: the rows at which a smoother can tell the atmosphere from the noise.
    """

    drag: Series
    density: Series
    pressure: Series
    geopotential_rate: Series
    travel_rate: Series
    above_top: Series
    top: Int[Array, ""]
    supported: Mask

    @property
    def inputs(self) -> Inputs:
        return {
            "log_pressure_rate": -self.geopotential_rate * self.density / self.pressure,
            "travel_rate": self.travel_rate,
            "above_top": self.above_top,
            "drag": self.drag,
        }

    def history(self, air: AirModel) -> State:
        """The leaves of the air and of the unsteady drag, at every row."""
        rows = jnp.maximum(jnp.arange(self.drag.size), self.top)
        state = air.state(self.density[rows], self.pressure[rows], self.geopotential_rate[rows])
        return state | {"unsteady": jnp.zeros((rows.size, 2))}


def reference_air(method: Direct, first: Solution) -> ReferenceAir:
    planet, record, signal = method.entry.planet, method.motion.record, method.signal
    time, rows = jnp.asarray(record.time), jnp.arange(record.time.size)
    density, pressure, speed = first.smooth_density, first.smooth_pressure, length(first.velocity)
    rise = jax.vmap(geopotential_rate, (None, 0, 0))(planet, first.position, first.velocity)
    gravity = length(jax.vmap(planet.effective_gravity)(first.position))
    travel_rate = jnp.hypot(rise, gravity * speed / HORIZONTAL_SCALE) * density / pressure
    drag = density * method.entry.vehicle.sensitivity(time, speed, first.coefficient)

    read = ~jnp.isnan(record.deceleration)
    usual_step = jnp.nanmedian(jnp.where(read[1:] & read[:-1], jnp.diff(time), jnp.nan))
    per_scale_height = 1 / (travel_rate * jnp.nan_to_num(usual_step, nan=jnp.inf))

    def detectable(samples: Array) -> Mask:
        least = LEAST_SIGNAL_TO_NOISE * method.noise.floor / jnp.sqrt(jnp.maximum(samples, 1))
        return (rows >= jnp.argmax(read)) & (signal.strong | (drag > least))

    top = jnp.argmax(detectable(per_scale_height))
    geopotential = jax.vmap(planet.geopotential)(first.position)
    above = jnp.where(rows < top, jnp.maximum(geopotential - geopotential[top], 0), 0.0)
    # Lower down, a weak reading means that the vehicle has left the atmosphere again.
    faded = read & ~signal.strong & (rows > signal.top)
    supported = detectable(per_scale_height / 20) & ~faded
    return ReferenceAir(drag, density, pressure, rise, travel_rate, above, top, supported)
