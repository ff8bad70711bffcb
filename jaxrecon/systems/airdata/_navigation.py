"""The navigation solution, which the filter takes as given and whose error it considers."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrecon.physics.planets import Planet

# No measurement depends on latitude or longitude, so their errors need no states.
_FELT = np.array([0, 3, 4, 5, 6, 7, 8])


class Navigation(eqx.Module):
    """Karlgaard's navigation state (equation 2) at each of the filter's times.

    Attributes:
        state: radius, planetocentric latitude and longitude; velocity north, east and down,
            relative to the turning planet; and roll, pitch and yaw. Yaw, then pitch, then roll
            turn local north, east and down into the body axes.
        cov: the state's covariance. The error is taken to be one draw for the whole flight, which
            grows and turns with the covariance's square root.
    """

    state: Float[ArrayLike, "steps 9"]
    cov: Float[ArrayLike, "steps 9 9"]
    names: ClassVar[tuple[str, ...]] = (
        *("radius", "latitude", "longitude"),
        *("velocity_north", "velocity_east", "velocity_down"),
        *("roll", "pitch", "yaw"),
    )

    def __check_init__(self) -> None:
        steps = len(self.state)  # type: ignore[arg-type]
        if np.shape(self.state) != (steps, 9) or np.shape(self.cov) != (steps, 9, 9):
            raise ValueError(
                f"state and cov must have shapes ({steps}, 9) and ({steps}, 9, 9), "
                f"not {np.shape(self.state)} and {np.shape(self.cov)}"
            )

    def altitude_and_gravity(self, planet: Planet) -> tuple[Array, Array]:
        radius, latitude = jnp.asarray(self.state)[:, :2].T
        position = radius * jnp.stack([jnp.cos(latitude), 0 * latitude, jnp.sin(latitude)])
        gravity = jax.vmap(planet.effective_gravity)(position.T)
        return jax.vmap(planet.altitude)(position.T), jnp.linalg.norm(gravity, axis=1)

    def error_factor(self) -> Float[Array, "steps 7 7"]:
        """A square root of the covariance of radius, velocity and attitude.

        The symmetric root of the correlations changes smoothly in time, whatever their rank and
        whatever the units.
        """
        cov = jnp.asarray(self.cov)[:, _FELT[:, None], _FELT]
        std = jnp.sqrt(jnp.diagonal(cov, axis1=1, axis2=2))
        divisor = jnp.where(std > 0, std, 1.0)
        values, vectors = jnp.linalg.eigh(cov / divisor[:, :, None] / divisor[:, None, :])
        root = (vectors * jnp.sqrt(jnp.maximum(values, 0))[:, None, :]) @ vectors.mT
        return std[:, :, None] * root


def to_body(attitude: Float[Array, "3"], local: Float[Array, "3"]) -> Float[Array, "3"]:
    """A north-east-down vector in body axes, given roll, pitch and yaw."""
    (sin_roll, sin_pitch, sin_yaw) = jnp.sin(attitude)
    (cos_roll, cos_pitch, cos_yaw) = jnp.cos(attitude)
    north, east, down = local
    ahead, right = cos_yaw * north + sin_yaw * east, cos_yaw * east - sin_yaw * north
    forward, below = cos_pitch * ahead - sin_pitch * down, sin_pitch * ahead + cos_pitch * down
    return jnp.stack(
        [forward, cos_roll * right + sin_roll * below, cos_roll * below - sin_roll * right]
    )
