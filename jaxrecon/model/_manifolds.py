"""The kinds of state leaf, each with its plus and minus."""

import abc
import copy
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrecon.model._arrays import as_floats


class Manifold(eqx.Module):
    """Marks a leaf of the state whose errors do not simply add to it. Subclass it for your own.

    Give `plus` and `minus`, and `error_shape` if an error is not shaped like the value. Any further
    field must be static. Model functions see the bare value.

    Args:
        value: The leaf's prior mean, as one array.
    """

    value: Any

    # Whether an error's coordinates depend on the point that they are taken from.
    curved: ClassVar[bool] = True

    def __init__(self, value: Any) -> None:
        self.value = as_floats(value, type(self).__name__)

    @abc.abstractmethod
    def plus(self, point: Float[Array, "..."], step: Float[Array, "..."]) -> Float[Array, "..."]:
        """The point moved by an error. It must be differentiable at a step of zero."""

    @abc.abstractmethod
    def minus(self, point: Float[Array, "..."], origin: Float[Array, "..."]) -> Float[Array, "..."]:
        """The error that `plus` takes from `origin` to `point`."""

    def error_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of an error, and so of the leaf's sigmas, for a value of this shape."""
        return shape

    def _holding(self, value: Any) -> Self:
        other = copy.copy(self)
        object.__setattr__(other, "value", value)
        return other


def wrap(angle: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The same angle within half a turn of zero. One that is already there is left exact."""
    return angle - 2 * jnp.pi * jnp.round(angle / (2 * jnp.pi))


class Angle(Manifold):
    """Marks a leaf of the state as one or more angles, in radians, that wrap at half a turn."""

    curved: ClassVar[bool] = False

    @staticmethod
    def plus(point: Float[Array, "*n"], step: Float[Array, "*n"]) -> Float[Array, "*n"]:
        return wrap(point + step)

    @staticmethod
    def minus(point: Float[Array, "*n"], origin: Float[Array, "*n"]) -> Float[Array, "*n"]:
        return wrap(point - origin)


class Quaternion(Manifold):
    """Marks a leaf of the state as a rotation from body to reference axes.

    The order is (x, y, z, w), scalar last as in SciPy, and the product is Hamilton's. Its error is
    a rotation vector in body axes, in radians, so it has three sigmas. A sensor that reads an
    attitude returns one, and q and -q are then the same reading.
    """

    def __init__(self, value: Any) -> None:
        super().__init__(value)
        shape = getattr(self.value, "shape", (4,))
        if shape != (4,):
            raise ValueError(f"Quaternion: expected shape (4,), as (x, y, z, w); given {shape}")

    def error_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (3,)

    @staticmethod
    def plus(point: Float[Array, "4"], step: Float[Array, "3"]) -> Float[Array, "4"]:
        turned = hamilton_product(point, exponential(step))
        return turned / jnp.sqrt(jnp.sum(turned * turned))

    @staticmethod
    def minus(point: Float[Array, "4"], origin: Float[Array, "4"]) -> Float[Array, "3"]:
        turn = hamilton_product(conjugate(origin), point)
        turn = jnp.where(turn[3] < 0, -turn, turn)  # the short way round
        squared = jnp.sum(turn[:3] ** 2)
        small = squared < _series_limit(point) * turn[3] ** 2
        sine, cosine = jnp.sqrt(jnp.where(small, 1, squared)), jnp.where(small, turn[3], 1)
        ratio = squared / cosine**2
        series = (1 - ratio / 3 + ratio**2 / 5) / cosine
        return 2 * jnp.where(small, series, jnp.arctan2(sine, turn[3]) / sine) * turn[:3]


class Known(Manifold):
    """Numbers that travel with the state and have no error."""

    curved: ClassVar[bool] = False

    def plus(self, point: Array, step: Array) -> Array:
        return point

    def minus(self, point: Array, origin: Array) -> Array:
        return jnp.zeros(0, point.dtype)

    def error_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (0,)


def _series_limit(array: Array) -> float:
    """Under this squared angle, three terms of a series are exact, and smooth at zero."""
    return float(jnp.finfo(array.dtype).eps) ** (1 / 3)


def hamilton_product(
    left: Float[Array, "*#batch 4"], right: Float[Array, "*#batch 4"]
) -> Float[Array, "*batch 4"]:
    return _bilinear(_PRODUCT, left, right)


def exponential(turn: Float[Array, "*batch 3"]) -> Float[Array, "*batch 4"]:
    squared = jnp.sum(turn * turn, axis=-1, keepdims=True) / 4
    small = squared < _series_limit(turn)
    half = jnp.sqrt(jnp.where(small, 1, squared))
    sinc = jnp.where(small, 1 - squared / 6 + squared**2 / 120, jnp.sin(half) / half)
    cosine = jnp.where(small, 1 - squared / 2 + squared**2 / 24, jnp.cos(half))
    return jnp.concatenate([sinc * turn / 2, cosine], axis=-1)


def conjugate(quaternion: Float[Array, "*batch 4"]) -> Float[Array, "*batch 4"]:
    return quaternion * np.array([-1, -1, -1, 1], quaternion.dtype)


def cross(
    left: Float[Array, "*#batch 3"], right: Float[Array, "*#batch 3"]
) -> Float[Array, "*batch 3"]:
    return _bilinear(_PRODUCT[:3, :3, :3], left, right)


def _bilinear(table: np.ndarray, left: Array, right: Array) -> Array:
    """Two sums, where slices would give a Jacobian's gradient twice the code and the time."""
    matrix = jnp.sum(table.astype(left.dtype) * left[..., None, None, :], axis=-1)
    return jnp.sum(matrix * right[..., None, :], axis=-1)


def _multiplication_table() -> np.ndarray:
    """Entry (i, j, k) is part i of the product of unit k with unit j."""
    table, units = np.zeros((4, 4, 4)), np.eye(3)
    table[:3, :3, :3] = np.cross(units, units[:, None]).transpose(2, 0, 1)
    table[3, :3, :3] = -units
    table[:, :, 3] = table[:, 3, :] = np.eye(4)
    return table


_PRODUCT = _multiplication_table()
