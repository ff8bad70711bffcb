"""Drag of a closed cylinder in free molecular flow."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import erf
from jaxtyping import Array, ArrayLike, Float

from jaxrecon.physics.planets import GAS_CONSTANT

__all__ = ["cylinder_drag"]

_STRIPS = 128


@jax.jit
def cylinder_drag(
    angle_of_attack: ArrayLike,
    speed: ArrayLike,
    *,
    diameter: float,
    length: float,
    molar_mass: float,
    gas_temperature: float = 800.0,
    wall_temperature: float = 300.0,
    accommodation: float = 1.0,
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The area that a cylinder shows to the flow, and its drag coefficient on that area.

    Argentiero (1973) takes the vehicle as a cylinder but gives no formula. This sums the flat
    plate of Sentman (1961), with diffuse re-emission, over both ends and the curved side.

    Args:
        angle_of_attack: Between the cylinder's axis and the flow.
        accommodation: The share of their excess energy that molecules leave with the wall.
    """
    angle, speed = jnp.broadcast_arrays(jnp.asarray(angle_of_attack, float), jnp.asarray(speed))
    gas_constant = GAS_CONSTANT / molar_mass
    speed_ratio = speed[..., None] / jnp.sqrt(2 * gas_constant * gas_temperature)
    wall_energy = 4 * gas_constant * wall_temperature / speed[..., None] ** 2
    rebound = jnp.sqrt((1 + accommodation * (wall_energy - 1)) / 2)

    def plate(facing: Array) -> Array:  # `facing` is the cosine between the flow and the normal
        thermal = jnp.exp(-((facing * speed_ratio) ** 2)) / speed_ratio
        struck = 1 + erf(facing * speed_ratio)
        incident = thermal / math.sqrt(math.pi) + facing * struck * (1 + 0.5 / speed_ratio**2)
        return incident + facing * rebound / 2 * (math.sqrt(math.pi) * facing * struck + thermal)

    around = jnp.cos(jnp.pi * (jnp.arange(_STRIPS) + 0.5) / _STRIPS)
    side = plate(jnp.sin(angle)[..., None] * around).mean(axis=-1)
    ends = plate(jnp.cos(angle)[..., None] * jnp.array([1.0, -1.0])).sum(axis=-1)
    end_area = jnp.pi * diameter**2 / 4
    area = diameter * length * jnp.abs(jnp.sin(angle)) + end_area * jnp.abs(jnp.cos(angle))
    return area, (jnp.pi * diameter * length * side + end_area * ends) / area
