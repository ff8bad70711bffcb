"""Rotations as unit quaternions: scalar last, as in SciPy, and from body to reference axes.

Every function broadcasts over leading axes, and is smooth at no rotation.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxrecon.model._manifolds import Quaternion, conjugate, cross, exponential, hamilton_product

Quaternions = Float[ArrayLike, "*#batch 4"]
Vectors = Float[ArrayLike, "*#batch 3"]


def rotate(quaternion: Quaternions, vector: Vectors) -> Float[Array, "*batch 3"]:
    """The `vector`, given in body axes, in the reference axes of a unit `quaternion`.

    For the other way, rotate by `inverse_rotation(quaternion)`.
    """
    quaternion, vector = _sized(quaternion, 4), _sized(vector, 3)
    twice = 2 * cross(quaternion[..., :3], vector)
    return vector + quaternion[..., 3:] * twice + cross(quaternion[..., :3], twice)


def inverse_rotation(quaternion: Quaternions) -> Float[Array, "*batch 4"]:
    """The rotation that undoes a unit `quaternion`."""
    return conjugate(_sized(quaternion, 4))


def compose_rotations(second: Quaternions, first: Quaternions) -> Float[Array, "*batch 4"]:
    """Hamilton's product: the rotation that applies `first` to a vector, and then `second`."""
    return hamilton_product(_sized(second, 4), _sized(first, 4))


def quaternion_from_rotation_vector(vector: Vectors) -> Float[Array, "*batch 4"]:
    """The rotation about `vector` by its length, in radians."""
    return exponential(_sized(vector, 3))


def rotation_vector_between(start: Quaternions, end: Quaternions) -> Float[Array, "*batch 3"]:
    """The shorter turn from the attitude `start` to `end`, in body axes and radians."""
    difference = jnp.vectorize(Quaternion.minus, signature="(4),(4)->(3)")
    return difference(_sized(end, 4), _sized(start, 4))


def _sized(value: Any, size: int) -> Array:
    array = jnp.asarray(value.value if isinstance(value, Quaternion) else value)
    if array.shape[-1:] != (size,):
        expected = "a quaternion (x, y, z, w)" if size == 4 else "a vector of three numbers"
        raise ValueError(f"Expected {expected} along the last axis; given shape {array.shape}")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
