"""Further sensors that aid a reconstruction, whichever its motion.

An instrument takes one row of a `Profile`, with the planet-fixed `position` and `velocity` and the
time `elapsed` since entry added, and returns what it would read. Any such function will serve.
One whose attribute `measures_air` is true carries the atmosphere's profile past the aerodynamics.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxrecon.physics.aerodynamics import stagnation_coefficient
from jaxrecon.physics.frames import fixed_to_inertial
from jaxrecon.physics.planets import Planet, Scalar

Row = dict[str, Array]


class Altimeter(eqx.Module):
    """Height above level ground, which lies `terrain` above the ellipsoid."""

    terrain: Scalar = 0.0

    def __call__(self, planet: Planet, row: Row) -> Array:
        return row["altitude"] - self.terrain


class Doppler(eqx.Module):
    """The speed at which the vehicle recedes from a far receiver, less the planet's own.

    The receiver stands over this planetocentric latitude and longitude at the entry time, and its
    direction is fixed in inertial space.
    """

    latitude: Scalar
    longitude: Scalar

    def __call__(self, planet: Planet, row: Row) -> Array:
        _, velocity = fixed_to_inertial(planet, row["position"], row["velocity"], row["elapsed"])
        equatorial = jnp.cos(self.longitude) * velocity[0] + jnp.sin(self.longitude) * velocity[1]
        return -jnp.cos(self.latitude) * equatorial - jnp.sin(self.latitude) * velocity[2]


class Barometer(eqx.Module):
    """Static pressure, or that at the stagnation point (behind the shock, above Mach 1)."""

    stagnation: bool = eqx.field(static=True, default=False)
    measures_air: ClassVar[bool] = True

    def __call__(self, planet: Planet, row: Row) -> Array:
        if not self.stagnation:
            return row["pressure"]
        coefficient = stagnation_coefficient(row["mach"], planet.gas.heat_capacity_ratio)
        return row["pressure"] + coefficient * row["dynamic_pressure"]


class Thermometer(eqx.Module):
    """Temperature, raised by the share `recovery` of a perfect gas's stagnation heating."""

    recovery: Scalar = 0.0
    measures_air: ClassVar[bool] = True

    def __call__(self, planet: Planet, row: Row) -> Array:
        heating = (planet.gas.heat_capacity_ratio - 1) / 2 * row["mach"] ** 2
        return row["temperature"] * (1 + self.recovery * heating)


class Locator(eqx.Module):
    """Radius, latitude and longitude, as of a landing site.

    The longitude is the one within half a turn of the entry state's.
    """

    def __call__(self, planet: Planet, row: Row) -> Array:
        return jnp.stack([row["radius"], row["latitude"], row["longitude"]])


def _as_pytree(instrument: Callable) -> Callable:
    is_pytree = isinstance(instrument, eqx.Module | jax.tree_util.Partial)
    return instrument if is_pytree else jax.tree_util.Partial(instrument)


class Aid(eqx.Module):
    """An instrument's readings, on the accelerometer's clock but at times of their own.

    Attributes:
        readings: one for each time, or a row of channels; NaN where missing.
        noise: the sigma of one reading, for all channels or for each.
        bias, bias_std: a constant offset in the readings, common to the channels, and its sigma.
            With a sigma it is solved for, as the error NAME_bias.
        delay, delay_std: a reading stamped t shows the flight at t - delay; likewise, NAME_delay.
    """

    instrument: Callable[[Planet, Row], Array] = eqx.field(converter=_as_pytree)
    time: Float[ArrayLike, " readings"]
    readings: Float[ArrayLike, "readings ..."]
    noise: Float[ArrayLike, "..."]
    bias_std: Scalar | None = None
    bias: Scalar = 0.0
    delay: Scalar = 0.0
    delay_std: Scalar | None = None

    @property
    def measures_air(self) -> bool:
        return getattr(self.instrument, "measures_air", False)

    def on_rows(self, rows: Float[Array, " steps"]) -> tuple[Array, dict[str, Array]]:
        """The mean reading nearest to each row; their count, and their mean delay after the row."""
        time, readings = jnp.asarray(self.time) - self.delay, jnp.asarray(self.readings)
        nearest = jnp.searchsorted((rows[1:] + rows[:-1]) / 2, time)
        delay = time - rows[nearest]
        inside = (time >= rows[0]) & (time <= rows[-1] + 2 * (rows[-1] - rows[-2]))
        usable = inside & jnp.isfinite(readings).reshape(time.size, -1).all(axis=1)
        nearest = jnp.where(usable, nearest, rows.size)  # out of range, so dropped from the sums

        def total(values: Array) -> Array:
            return jax.ops.segment_sum(values, nearest, rows.size)

        count = total(jnp.ones_like(time))
        some = jnp.maximum(count, 1)
        return (total(readings).T / count).T, {"count": some, "delay": total(delay) / some}

    def simulated(self, planet: Planet, time: Any, truth: Row, key: PRNGKeyArray) -> "Aid":
        """The same aid on a flight whose rows are `truth`, with its errors drawn."""
        exact = jax.vmap(lambda row: self.instrument(planet, row))(truth).reshape(time.size, -1)
        when = jnp.asarray(self.time) - self.delay
        if self.delay_std is not None:
            when -= self.delay_std * jax.random.normal(jax.random.fold_in(key, 1))
        exact = jax.vmap(lambda true: jnp.interp(when, time, true, jnp.nan, jnp.nan), 1, 1)(exact)
        draws = jax.random.normal(key, (exact.shape[0] + 1, exact.shape[1]))
        bias = self.bias + (0.0 if self.bias_std is None else self.bias_std * draws[0, 0])
        readings = (exact + bias + self.noise * draws[1:]).reshape(jnp.shape(self.readings))
        return dataclasses.replace(self, readings=readings + 0 * self.readings)  # keeps the NaNs
