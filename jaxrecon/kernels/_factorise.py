"""Factorisations that accept singular input. They are never differentiated: see `Covariance`.

Read each row of a factor as a random variable, written in independent unit normals.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxrecon.kernels._fusion import as_one_kernel, computed_once
from jaxrecon.kernels._linalg import (
    LONGEST_FUSED_SUM,
    MOST_UNROLLED_PIVOTS,
    diagonal,
    gram,
    inner_products,
    invert_lower,
    matmul,
    safe_reciprocal,
    widen,
)

_LARGEST_INLINE_ELIMINATION = 1_000_000  # pivots times entries; beyond it libraries win
_MOST_PIVOTS_IN_A_STAGE = 30
# LLVM unrolls a loop over a short row into scalar code, so a middling row is faster padded.
_WIDEST_SCALAR_ROW, _NARROWEST_VECTOR_ROW = 24, 48

Floor = Float[Array, " count"] | None
Split = tuple[Float[Array, "n count"], Float[Array, "n-count s"]]


def eliminate(rows: Float[Array, "n r"], count: int, floor: Floor = None) -> Split:
    """Take the first `count` rows out of all later ones, by modified Gram-Schmidt.

    The result is every row's coefficients on `count` new unit normals, which form a lower triangle,
    and the part of the later rows that is independent of those, in the old columns.

    `floor` is the squared rounding in each of the first rows, which later ones inherit. A row that
    has fallen to its floor is a combination of earlier ones, and its column is zero.
    """
    if count * rows.size <= _LARGEST_INLINE_ELIMINATION:
        if 0 < count <= MOST_UNROLLED_PIVOTS and rows.shape[1] <= LONGEST_FUSED_SUM:
            return _unrolled(rows, count, floor)
        columns, _, rest = _rolled(rows, count, floor)
        return columns, rest[count:]
    lower, directions, _ = _rolled(rows[:count], count, floor)
    # Solving with the directions' overlaps makes two products equal to one sweep (Bjorck 1994).
    untangle = invert_lower(gram(directions))
    coefficients = matmul(matmul(rows[count:], directions.T), untangle.T)
    return jnp.vstack([lower, coefficients]), rows[count:] - matmul(coefficients, directions)


def triangularise(rows: Float[Array, "n r"], count: int) -> Split:
    """As `eliminate` with no floor, but the remainder may come in any columns."""
    rows = widen(rows, max(rows.shape[1], count))
    if count * rows.size > _LARGEST_INLINE_ELIMINATION:
        lower = jnp.linalg.qr(rows.T, mode="r").T
        return lower[:, :count], lower[count:, count:]
    if count <= _MOST_PIVOTS_IN_A_STAGE:
        return eliminate(rows, count)
    # A loop cannot shrink, so a second one leaves the finished rows behind.
    half = count // 2
    first, rest = triangularise(rows, half)
    second, rest = triangularise(rest, count - half)
    return jnp.hstack([first, jnp.pad(second, ((half, 0), (0, 0)))]), rest


def square_factor(rows: Float[Array, "n r"]) -> Float[Array, "n n"]:
    """Any square factor of the same matrix, by the route that compiles fastest."""
    size, columns = rows.shape
    return widen(rows, size) if columns <= size else _rolled(rows, size, None)[0]


def _reciprocal(pivot: Array, floor: Floor, index: Any) -> Array:
    return jnp.where(pivot > (0 if floor is None else _entry(floor, index)), 1 / pivot, 0)


def _inherit(floor: Floor, ratios: Array, index: Any) -> Floor:
    return None if floor is None else floor + ratios[: floor.size] ** 2 * _entry(floor, index)


def _unrolled(rows: Array, count: int, floor: Floor) -> Split:
    found, reciprocals = [], []
    for index in range(count):
        products = jnp.sum(rows * rows[:1], axis=1)
        reciprocals.append(_reciprocal(products[0], floor, index))
        rows = computed_once(rows[1:] - (products[1:] * reciprocals[-1])[:, None] * rows[:1])
        found.append(jnp.pad(products, (index, 0)))
        floor = _inherit(floor, found[-1] * reciprocals[-1], index)
    # Square roots wait until here, off the chain of dependent pivots.
    return (jnp.stack(found) * jnp.sqrt(jnp.stack(reciprocals))[:, None]).T, rows


def _rolled(rows: Array, count: int, floor: Floor) -> tuple[Array, Array, Array]:
    """The coefficients, the new unit normals in the old columns, and what is left of each row."""
    width = rows.shape[1]
    if not count:
        return jnp.zeros((len(rows), 0), rows.dtype), rows[:0], rows
    if width > _WIDEST_SCALAR_ROW:
        rows = widen(rows, max(_NARROWEST_VECTOR_ROW, width + -width % 8))

    def remove(carried: tuple[Array, Floor, Array], _: None) -> tuple[tuple, tuple]:
        rows, floor, index = carried
        row = computed_once(_entry(rows, index))
        products = inner_products(rows, row)
        reciprocal = _reciprocal(_entry(products, index), floor, index)
        ratios = computed_once(products * reciprocal)
        rest = rows - ratios[:, None] * row
        return (rest, _inherit(floor, ratios, index), index + 1), (products, row, reciprocal)

    (rest, *_), (products, directions, reciprocals) = as_one_kernel(
        lambda: lax.scan(remove, (rows, floor, np.uint32(0)), length=count)
    )
    normalisers = jnp.sqrt(reciprocals)[:, None]
    below = np.tri(len(rows), count, dtype=bool)
    lower = jnp.where(below, (products * normalisers).T, 0)
    return lower, directions[:, :width] * normalisers, rest[:, :width]


def _entry(array: Array, index: Any) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def pivoted_cholesky(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """A factor of a positive semidefinite matrix, and the largest correlation it leaves out.

    Pivots are chosen on the correlation matrix, so units do not matter. What is left out is
    rounding for a covariance, and large or NaN for anything else.
    """
    std = jnp.sqrt(diagonal(matrix))
    scale = safe_reciprocal(std)
    negligible = matrix.shape[0] * jnp.finfo(matrix.dtype).eps

    def remove(rest: Array, _: None) -> tuple[Array, Array]:
        variances = diagonal(rest)
        index = jnp.argmax(variances)
        pivot = variances[index]
        column = rest[index] * jnp.where(pivot > negligible, lax.rsqrt(pivot), 0)
        return rest - column[:, None] * column, column

    rest, columns = lax.scan(remove, matrix * scale[:, None] * scale, length=matrix.shape[0])
    covaries_with_constant = (matrix != 0) & ((std[:, None] == 0) | (std == 0))
    left_out = jnp.max(jnp.where(covaries_with_constant, jnp.inf, jnp.abs(rest)), initial=0)
    return std[:, None] * columns.T, left_out
