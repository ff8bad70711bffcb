"""Smooth tables that stay cheap inside a filter's Jacobian."""

from collections.abc import Sequence
from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.interpolate import BSpline, make_interp_spline

from jaxrecon.model._arrays import as_floats


class Spline(eqx.Module):
    """A tensor-product cubic spline through a grid of vectors, constant beyond the grid's ends.

    SciPy fits it once. A look-up then reads one block of four coefficients an axis, so its cost
    does not grow with the table. An axis with fewer than four points gets a lower degree.
    """

    breaks: tuple[Float[Array, " _"], ...]
    bases: tuple[Float[Array, "piece power spline"], ...]
    coefficients: Float[Array, "*grid channels"]

    def __init__(self, grids: Sequence[ArrayLike], values: ArrayLike) -> None:
        coefficients = np.asarray(values, float)
        breaks, bases = [], []
        for axis, given in enumerate(grids):
            grid = np.asarray(given, float)
            order = np.argsort(grid)
            degree = min(3, grid.size - 1)
            fit = make_interp_spline(grid[order], coefficients.take(order, axis), degree, axis=axis)
            coefficients = np.moveaxis(fit.c, 0, axis)
            breaks.append(jnp.asarray(np.unique(fit.t)))
            bases.append(jnp.asarray(_pieces(fit.t, degree)))
        self.breaks, self.bases = tuple(breaks), tuple(bases)
        self.coefficients = as_floats(coefficients, "A table")

    def __call__(self, *point: ArrayLike) -> Float[Array, " channels"]:
        corner, weights = [], []
        for given, breaks, basis in zip(point, self.breaks, self.bases, strict=True):
            inside = jnp.clip(given, breaks[0], breaks[-1])
            piece = jnp.sum(inside >= breaks[1:-1], dtype=int)
            corner.append(piece)
            weight = jnp.zeros(basis.shape[-1])
            for power in basis[piece][::-1]:
                weight = weight * (inside - breaks[piece]) + power
            weights.append(weight)
        sizes = [weight.size for weight in weights] + [self.coefficients.shape[-1]]
        block = jax.lax.dynamic_slice(self.coefficients, [*corner, 0], sizes)
        for weight in weights:
            # Written out, the sum fuses with its neighbours; a product would be a library call.
            block = reduce(jnp.add, map(jnp.multiply, weight, block))
        return block


def check_grid(name: str, grid: ArrayLike) -> np.ndarray:
    """The points of a table's axis, which must rise."""
    points = np.asarray(grid, float)
    if points.ndim != 1 or points.size < 2 or not np.all(np.diff(points) > 0):
        raise ValueError(f"{name} must be two or more rising values, not {points}")
    return points


def check_values(name: str, values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """A table's values, which must fill its grid."""
    table = np.asarray(values, float)
    if table.shape != shape:
        raise ValueError(f"{name} must have the grid's shape, {shape}, not {table.shape}")
    if not np.isfinite(table).all():
        raise ValueError(f"{name} has {np.sum(~np.isfinite(table))} missing values")
    return table


def _pieces(knots: np.ndarray, degree: int) -> np.ndarray:
    """The Taylor coefficients, at the start of each piece, of the B-splines that cover it."""
    splines = BSpline(knots, np.eye(knots.size - degree - 1), degree)
    starts = np.unique(knots)[:-1]
    factorials = (1, 1, 2, 6)
    taylor = np.stack([splines(starts, nu=n) / factorials[n] for n in range(degree + 1)], axis=1)
    return np.stack([taylor[piece, :, piece : piece + degree + 1] for piece in range(starts.size)])
