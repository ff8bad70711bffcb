"""Reaction-control jets that follow a schedule of bank angles."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrecon.physics.flight._vehicle import BodyFlow
from jaxrecon.physics.frames import Vector
from jaxrecon.physics.planets import Scalar

_POINTING_GAIN = 0.5  # 1/s


class BankControl(eqx.Module):
    """On-off jets that roll the vehicle about its velocity, and damp its pitch and yaw.

    A bank of zero has the lift upward, and a positive bank tilts it to the right. Reversals go
    the shorter way round.

    Attributes:
        times, banks: `banks[i]` is commanded from `times[i]`, on the clock of the flight.
        torque: what the jets give about each body axis.
        force: along +x, for each axis that is firing.
        rate_limit: the fastest roll commanded.
        deadband: the error in bank that is left alone.
        rate_deadband: the error in body rate that is left alone.
        point_below: the dynamic pressure under which the air cannot trim the vehicle, and the
            jets hold its initial angles of attack and sideslip.
    """

    times: Float[Array | np.ndarray, " commands"]
    banks: Float[Array | np.ndarray, " commands"]
    torque: Float[ArrayLike, "3"]
    force: Scalar = 0.0
    rate_limit: Scalar = math.radians(20.0)
    deadband: Scalar = math.radians(2.0)
    rate_deadband: Scalar = math.radians(1.0)
    point_below: Scalar = 100.0

    def fire(
        self,
        time: Scalar,
        step: Scalar,
        flow: BodyFlow,
        bank: Scalar,
        body_rate: Vector,
        inertia: Float[Array, "3 3"],
        initial_direction: Vector,
    ) -> tuple[Vector, Vector]:
        """The force and moment, in body axes, to hold for the next `step` seconds."""
        torque = jnp.asarray(self.torque)
        authority = torque / jnp.diagonal(inertia)
        latest = jnp.maximum(jnp.sum(jnp.asarray(self.times) <= time) - 1, 0)
        error = (jnp.asarray(self.banks)[latest] - bank + jnp.pi) % (2 * jnp.pi) - jnp.pi

        # Roll no faster than half the jets' authority can stop within the remaining angle.
        remaining = jnp.maximum(jnp.abs(error) - self.deadband, 0.0)
        roll = jnp.sign(error) * jnp.minimum(self.rate_limit, jnp.sqrt(authority[0] * remaining))
        pointing = _POINTING_GAIN * jnp.cross(initial_direction, flow.direction)
        wanted = roll * flow.direction + (flow.dynamic_pressure < self.point_below) * pointing

        # A deadband narrower than one step's impulse would make the jets chatter.
        tolerated = jnp.maximum(self.rate_deadband, authority * step)
        shortfall = wanted - body_rate
        firing = jnp.sign(shortfall) * (jnp.abs(shortfall) > tolerated) * (torque > 0)
        return self.force * jnp.sum(jnp.abs(firing)) * jnp.array([1.0, 0.0, 0.0]), torque * firing
