"""The satellite's motion over one step, and the ways in which that step is uncertain.

This is eq 2 of Jazwinski and Hipkins (1973): the satellite feels the modelled forces plus S u, and
the unmodelled acceleration u is part of the state. As in their eqs 4 and 14, noise reaches the
position by plain kinematics, since a step is a small part of an orbit.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrecon.model import At, linearized
from jaxrecon.physics.earth import THIRD_BODY_GM
from jaxrecon.physics.frames import spin_matrix
from jaxrecon.physics.gravity import GravityField, third_body_acceleration
from jaxrecon.physics.planets import EARTH
from jaxrecon.systems.orbit._problem import Symmetry

State = dict[str, Array]
Vector = Float[Array, "3"]

_CHAIN = ("position", "velocity", "acceleration", "acceleration_rate")


def symmetry_matrix(symmetry: Symmetry, position: Vector, velocity: Vector) -> Float[Array, "3 3"]:
    if symmetry == "identity":
        return jnp.eye(3)
    radial = _unit(position)
    if symmetry == "radial":
        return -radial * jnp.eye(3)
    normal = _unit(jnp.cross(position, velocity))
    return jnp.stack([radial, jnp.cross(normal, radial), normal], axis=1)


class Motion(eqx.Module):
    """A step in the inertial frame, by Nystrom's method of order four."""

    gravity: GravityField
    symmetry: Symmetry = eqx.field(static=True)
    substeps: int = eqx.field(static=True)

    def __call__(self, x: State, at: At) -> State:
        rate, h = x.get("acceleration_rate", 0.0), at.dt / self.substeps

        def substep(motion: tuple[Vector, Vector], start: Array) -> tuple[Any, None]:
            position, velocity = motion

            def acceleration(place: Vector, lag: ArrayLike) -> Vector:
                elapsed = start + lag
                u = x["acceleration"] + elapsed * rate
                if self.symmetry != "identity":
                    u = jnp.sum(symmetry_matrix(self.symmetry, place, velocity) * u, axis=1)
                # The slope changes by the orbit's error over its radius, which tuning may ignore.
                return u + linearized(_gravitation, place, self.gravity, at.inputs, elapsed)

            first = acceleration(position, 0.0)
            middle = acceleration(position + h / 2 * velocity + h**2 / 8 * first, h / 2)
            last = acceleration(position + h * velocity + h**2 / 2 * middle, h)
            position += h * velocity + h**2 / 6 * (first + 2 * middle)
            return (position, velocity + h / 6 * (first + 4 * middle + last)), None

        starts = h * jnp.arange(self.substeps)
        (position, velocity), _ = jax.lax.scan(substep, (x["position"], x["velocity"]), starts)
        u = x["acceleration"] + at.dt * rate
        return x | {"position": position, "velocity": velocity, "acceleration": u}


def _gravitation(position: Vector, gravity: GravityField, inputs: Any, elapsed: Array) -> Vector:
    if gravity.degree or gravity.mascons:
        since = spin_matrix(EARTH, elapsed)
        to_fixed = jnp.sum(since[:, :, None] * inputs.to_fixed[:, None, :], axis=0)
        fixed = gravity.acceleration(jnp.sum(to_fixed * position, axis=1))
        total = jnp.sum(to_fixed * fixed[:, None], axis=0)
    else:
        total = gravity.acceleration(position)
    for body, (place, velocity) in inputs.bodies.items():
        total += third_body_acceleration(position, THIRD_BODY_GM[body], place + elapsed * velocity)
    return total


class Gamma(eqx.Module):
    """The noise factor of a rate of u that is random, but constant within a step: eqs 9 and 14."""

    rate_std: Float[ArrayLike, ""]
    symmetry: Symmetry = eqx.field(static=True)

    def __call__(self, x: State, at: At) -> dict[tuple[str, ...], Float[Array, "9 3"]]:
        matrix = symmetry_matrix(self.symmetry, x["position"], x["velocity"])
        blocks = [at.dt**3 / 6 * matrix, at.dt**2 / 2 * matrix, at.dt * jnp.eye(3)]
        return {_CHAIN[:3]: jnp.concatenate(blocks) * self.rate_std}


class Walks(eqx.Module):
    """The noise factor of random walks in the velocity, in u and in its rate.

    The velocity's stands for forces too brief for u to follow. Those are fine gravity and drag,
    so it fades with height as the first harmonic left out of the field does. It may have a size of
    its own along the track: gravity gives back the energy that it takes, so over revolutions that
    part of its pull averages out. One size would be fitted to the small drift from pass to pass,
    and leave the bands across the track too narrow.
    """

    velocity: Any
    along_track: Any | None
    acceleration: Any
    acceleration_rate: Any
    perigee: Float[ArrayLike, ""]
    fading: int = eqx.field(static=True)
    symmetry: Symmetry = eqx.field(static=True)

    def __call__(self, x: State, at: At) -> dict[tuple[str, ...], Float[Array, "12 27"]]:
        position, velocity = jax.lax.stop_gradient((x["position"], x["velocity"]))
        closeness = self.perigee / jnp.sqrt(jnp.sum(position**2))
        sizes = (closeness**self.fading, self.acceleration, self.acceleration_rate)
        brief = self.velocity * jnp.eye(3)
        if self.along_track is not None:
            ahead = _unit(velocity)
            brief += (self.along_track - self.velocity) * jnp.outer(ahead, ahead)
        through_u = jnp.stack(
            [symmetry_matrix(self.symmetry, position, velocity)] * 2 + [jnp.eye(3)] * 2
        )
        columns = []
        for level, size in enumerate(sizes, start=1):
            powers = np.maximum(level - np.arange(4), 0)
            reach = size * jnp.sqrt(at.dt) * at.dt ** powers[:, None] * _unit_walk(level)
            axes = through_u if level > 1 else jnp.stack([brief] * 4)
            columns.append((reach[:, None, :, None] * axes[:, :, None, :]).reshape(12, -1))
        return {_CHAIN: jnp.concatenate(columns, axis=1)}


def _unit_walk(level: int) -> Float[np.ndarray, "4 columns"]:
    """A factor of the chain's covariance, one second after white noise starts at this level."""
    powers = level - np.arange(level + 1)
    factorials = np.array([math.factorial(power) for power in powers])
    cov = 1 / (np.outer(factorials, factorials) * (powers[:, None] + powers + 1))
    return np.pad(np.linalg.cholesky(cov), ((0, 3 - level), (0, 0)))


def _unit(vector: Vector) -> Vector:
    return vector / jnp.sqrt(jnp.sum(vector**2))
