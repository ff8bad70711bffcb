"""One step of strapdown inertial navigation."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxrecon.components._rotations import (
    compose_rotations,
    quaternion_from_rotation_vector,
    rotate,
)
from jaxrecon.model._manifolds import cross

Vector = Float[ArrayLike, "3"]

_TERMS = 8  # of the series below, which are exact to rounding up to half a radian


def strapdown_step(
    x: Mapping[str, Any],
    specific_force: Vector,
    angular_rate: Vector,
    dt: Float[ArrayLike, ""],
    *,
    gravity: Vector,
    frame_rate: Vector | None = None,
) -> dict[str, Any]:
    """Move an attitude, a velocity and a position over one step of an IMU.

    It is exact, for a turn of any size, when the rate and the force are steady in body axes over
    the step. So give it means over the step, or increments divided by `dt`.

    Args:
        x: A state with the leaves `"attitude"`, a quaternion from body to reference axes, and
            `"velocity"` and `"position"` in reference axes. The last, or both, may be left out.
            Other leaves come back unchanged.
        specific_force: The accelerometers' reading, in body axes.
        angular_rate: The gyros' reading, in body axes and radians.
        dt: The length of the step.
        gravity: In reference axes; with the centrifugal part, if those turn.
        frame_rate: The rate at which the reference axes turn, as a planet's do. It is taken out of
            the gyros' reading and gives the Coriolis acceleration, to first order in the step.

    Returns:
        The next state.
    """
    if not isinstance(x, Mapping) or "attitude" not in x:
        raise TypeError('strapdown_step needs a state that is a dict with an "attitude"')
    attitude, turn = x["attitude"], jnp.asarray(angular_rate) * dt
    moved = {"attitude": compose_rotations(attitude, quaternion_from_rotation_vector(turn))}
    if frame_rate is not None:
        lost = quaternion_from_rotation_vector(-jnp.asarray(frame_rate) * dt)
        moved["attitude"] = compose_rotations(lost, moved["attitude"])
    if "velocity" in x:
        force, steady = jnp.asarray(specific_force), jnp.asarray(gravity)
        if frame_rate is not None:
            steady = steady - 2 * cross(jnp.asarray(frame_rate, float), jnp.asarray(x["velocity"]))
        across = cross(turn, force)
        around = cross(turn, across)
        second, third, fourth = _turn_integrals(jnp.sum(turn * turn))
        mean_force = rotate(attitude, force + second * across + third * around)
        moved["velocity"] = x["velocity"] + (mean_force + steady) * dt
        if "position" in x:
            reach = rotate(attitude, force / 2 + third * across + fourth * around) + steady / 2
            moved["position"] = x["position"] + (x["velocity"] + reach * dt) * dt
    return {**x, **moved}


def _turn_integrals(squared: Float[Array, ""]) -> list[Array]:
    """The sums of (-angle^2)^k / (2k + n)! for n of 2, 3 and 4: Rodrigues's formula, integrated."""
    small = squared < 0.25
    angle = jnp.sqrt(jnp.where(small, 1, squared))
    second = (1 - jnp.cos(angle)) / angle**2
    closed = second, (angle - jnp.sin(angle)) / angle**3, (1 / 2 - second) / angle**2
    integrals = []
    for n, exact in zip((2, 3, 4), closed, strict=True):
        series: Any = 0.0
        for k in reversed(range(_TERMS)):
            series = 1 / math.factorial(2 * k + n) - squared * series
        integrals.append(jnp.where(small, series, exact))
    return integrals
