"""Values on a grid, looked up cheaply enough to stand inside a filter's Jacobian."""

from collections.abc import Sequence
from functools import reduce
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

__all__ = ["GriddedTable"]

_MOST_COMPARED = 64  # points of an axis; a longer one is bisected


class GriddedTable(eqx.Module):
    """A function through values on a grid, constant beyond the grid's ends.

    A look-up reads one small block of coefficients, so its cost hardly grows with the table.

    Args:
        grids: The points along each axis, rising.
        values: One dimension for each axis, and then any more for the result.
        degree: 1 joins the values by straight lines, and they may be traced. 3 has SciPy fit a
            cubic spline, once, and then an axis may also fall. One of under four points gets a
            lower degree.

    Raises:
        ValueError: The values do not have the grid's shape.
    """

    breaks: tuple[Float[Array, " _"], ...]
    bases: tuple[Float[Array, "piece power spline"] | None, ...]
    coefficients: Float[Array, "..."]

    def __init__(
        self, grids: Sequence[ArrayLike], values: ArrayLike, degree: Literal[1, 3] = 1
    ) -> None:
        shape = tuple(np.size(grid) for grid in grids)
        if np.shape(values)[: len(shape)] != shape or degree not in (1, 3):
            raise ValueError(
                f"A table on a grid of shape {shape} needs values that start with that shape, and "
                f"a degree of 1 or 3; given {np.shape(values)} and {degree!r}"
            )
        breaks, bases = list(grids), [None] * len(shape)
        if degree == 3:
            breaks, bases, values = _fitted(grids, np.asarray(values, float))
        self.breaks = tuple(map(_floats, breaks))
        self.bases = tuple(basis if basis is None else _floats(basis) for basis in bases)
        self.coefficients = _floats(values)

    def __call__(self, *point: ArrayLike) -> Array:
        """The value at one point, which has a number for each axis."""
        axes = [_weights(*axis) for axis in zip(point, self.breaks, self.bases, strict=True)]
        rest = self.coefficients.shape[len(axes) :]
        corner = [piece for piece, _ in axes] + [0] * len(rest)
        sizes = [*(weights.size for _, weights in axes), *rest]
        block = jax.lax.dynamic_slice(self.coefficients, corner, sizes)
        for _, weights in axes:
            # Written out, the sum fuses with its neighbours; a product would be a library call.
            block = reduce(jnp.add, map(jnp.multiply, weights, block))
        return block


def _floats(values: ArrayLike) -> Array:
    array = jnp.asarray(values)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def _weights(given: ArrayLike, breaks: Array, basis: Array | None) -> tuple[Array, Array]:
    """The first coefficient that counts along one axis, and the weights from there on."""
    if breaks.size == 1:
        return jnp.zeros((), int), jnp.ones(1, breaks.dtype)
    inside = jnp.where(
        given < breaks[0], breaks[0], jnp.where(given > breaks[-1], breaks[-1], given)
    )
    if breaks.size > _MOST_COMPARED:
        piece = jnp.searchsorted(breaks[1:-1], inside, side="right").astype(int)
    else:
        piece = jnp.sum(inside >= breaks[1:-1], dtype=int)
    offset = inside - breaks[piece]
    if basis is None:
        width = breaks[piece + 1] - breaks[piece]  # zero where the last point is repeated
        share = jnp.where(width > 0, offset / jnp.where(width > 0, width, 1), given > breaks[-1])
        return piece, jnp.stack([1 - share, share])
    weights = jnp.zeros(basis.shape[-1], basis.dtype)
    for power in basis[piece][::-1]:
        weights = weights * offset + power
    return piece, weights


def _fitted(grids: Sequence[ArrayLike], values: np.ndarray) -> tuple[list, list, np.ndarray]:
    from scipy.interpolate import make_interp_spline

    breaks, bases = [], []
    for axis, given in enumerate(grids):
        grid = np.asarray(given, float)
        order, degree = np.argsort(grid), min(3, grid.size - 1)
        fit = make_interp_spline(grid[order], values.take(order, axis), degree, axis=axis)
        values = np.moveaxis(fit.c, 0, axis)
        breaks.append(np.unique(fit.t))
        bases.append(_pieces(fit.t, degree))
    return breaks, bases, values


def _pieces(knots: np.ndarray, degree: int) -> np.ndarray:
    """The Taylor coefficients, at the start of each piece, of the B-splines that cover it."""
    from scipy.interpolate import BSpline

    splines = BSpline(knots, np.eye(knots.size - degree - 1), degree)
    starts = np.unique(knots)[:-1]
    factorials = (1, 1, 2, 6)
    taylor = np.stack([splines(starts, nu=n) / factorials[n] for n in range(degree + 1)], axis=1)
    return np.stack([taylor[piece, :, piece : piece + degree + 1] for piece in range(starts.size)])


def check_grid(name: str, grid: ArrayLike) -> np.ndarray:
    """The points of a table's axis, which must rise."""
    points = np.asarray(grid, float)
    if points.ndim != 1 or points.size < 2 or not np.all(np.diff(points) > 0):
        raise ValueError(f"{name} must be two or more rising values, not {points}")
    return points


def check_values(name: str, values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """A table's values, which must fill its grid."""
    table = np.asarray(values, float)
    if jax.dtypes.canonicalize_dtype(table.dtype) != table.dtype:
        raise ValueError(f'{name} needs float64: add jax.config.update("jax_enable_x64", True)')
    if table.shape != shape:
        raise ValueError(f"{name} must have the grid's shape, {shape}, not {table.shape}")
    if not np.isfinite(table).all():
        raise ValueError(f"{name} has {np.sum(~np.isfinite(table))} missing values")
    return table
