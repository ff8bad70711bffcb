"""What was known of the atmosphere before the flight."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrecon.physics.planets import Scalar


class PriorAtmosphere(eqx.Module):
    """Profiles from a climate model or a sounder, and how wrong they may be.

    The errors of temperature and wind are Markov processes along the path. That of pressure is
    stated where the flight ends, and grows upward as the temperature's error adds up.

    Attributes:
        altitude: rising levels. Density and pressure are exponential between them.
        wind: north, east and down.
        temperature_std, pressure_std: relative sigmas.
        wind_std: north, east and down.
        correlation_height, correlation_distance: how far the vehicle must descend, or fly level,
            for the errors' correlation to fall to 1/e. The pressure's error wanders over the
            distance too; make that infinite for air that changes with altitude alone.
        correlated: False gives Karlgaard's form (equations 5 and 7), in which temperature and
            wind are random walks and the profiles are a fresh measurement at every step. That
            counts one error many times, so its sigmas are too small.
    """

    altitude: Float[ArrayLike, " levels"]
    density: Float[ArrayLike, " levels"]
    pressure: Float[ArrayLike, " levels"]
    wind: Float[ArrayLike, "levels 3"]
    temperature_std: Scalar = 0.05
    pressure_std: Scalar = 0.05
    wind_std: Float[ArrayLike, "3"] = (20.0, 20.0, 3.0)  # type: ignore[assignment]
    correlation_height: Scalar = 10e3
    correlation_distance: Scalar = 1000e3
    correlated: bool = eqx.field(static=True, default=True)

    def __check_init__(self) -> None:
        levels = np.size(self.altitude)
        shapes = {"density": (levels,), "pressure": (levels,), "wind": (levels, 3)}
        for field, shape in shapes.items():
            if (given := np.shape(getattr(self, field))) != shape:
                raise ValueError(f"{field} must have shape {shape}, not {given}")
        if isinstance(self.altitude, np.ndarray | list) and np.any(np.diff(self.altitude) <= 0):
            raise ValueError("the prior atmosphere's altitudes must rise")

    def profile(self, altitude: Float[Array, " steps"]) -> Float[Array, "steps 5"]:
        """Log density, log pressure and the winds. Beyond the table the logs go on straight."""

        def along(values: Array, ends: str | None) -> Array:
            return jnp.interp(altitude, jnp.asarray(self.altitude), values, left=ends, right=ends)

        logs = [
            along(jnp.log(jnp.asarray(v)), "extrapolate") for v in (self.density, self.pressure)
        ]
        wind = jax.vmap(lambda values: along(values, None), 1, 1)(jnp.asarray(self.wind))
        return jnp.column_stack([*logs, wind])

    def profile_std(self, altitude: Float[Array, " steps"]) -> Float[Array, "steps 5"]:
        """The sigmas of `profile` along a path that ends at `altitude[-1]`."""
        log_pressure = self.profile(altitude)[:, 1]
        scale_heights = log_pressure - log_pressure[-1]
        lengths = jnp.maximum(jnp.abs(altitude - altitude[-1]) / self.correlation_height, 1e-4)
        # The variance of a Markov process's mean over so many of its correlation lengths.
        averaging = 2 * (lengths + jnp.expm1(-lengths)) / lengths**2
        pressure = self.pressure_std**2 + (self.temperature_std * scale_heights) ** 2 * averaging
        logs = jnp.sqrt(jnp.column_stack([pressure + self.temperature_std**2, pressure]))
        return jnp.hstack([logs, jnp.broadcast_to(jnp.asarray(self.wind_std), (altitude.size, 3))])
