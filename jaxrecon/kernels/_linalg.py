"""Dense algebra that keeps a small filter inside one compiled kernel.

XLA's CPU back end compiles a whole loop into one kernel only if its body calls neither LAPACK nor
a library matrix product. Small sizes are therefore spelled out as broadcasts and sums.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import groupby
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxrecon.kernels._fusion import SMALLEST_LIBRARY_SUM, as_one_kernel, computed_once, on_cpu

_VECTORISED_PRODUCTS = range(1000, 50_000)  # multiplications; beyond them the library wins
_MOST_UNROLLED_TERMS = 20
LONGEST_FUSED_SUM = 32  # XLA splits a longer sum into slow windows
MOST_UNROLLED_PIVOTS = 8  # unrolling lets the work shrink, at a price in compilation time


def is_inline(entries: int, length: int) -> bool:
    """Whether to spell out a product that has so many entries, each a sum of this length."""
    return entries * length < SMALLEST_LIBRARY_SUM


def matmul(left: Float[Array, "i k"], right: Float[Array, "k j"]) -> Float[Array, "i j"]:
    if not is_inline(len(left) * right.shape[1], len(right)):
        # A GPU would otherwise round float32 operands to ten bits.
        return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)
    return jnp.sum(left[:, :, None] * right[None, :, :], axis=1)


def factor_product(left: Float[Array, "i k"], right: Float[Array, "k j"]) -> Float[Array, "i j"]:
    """As `matmul`, with no derivative, which allows spellings that XLA vectorises in the loop."""
    left, right = lax.stop_gradient((left, right))
    if not (on_cpu() and left.size * right.shape[1] in _VECTORISED_PRODUCTS):
        return matmul(left, right)
    left, right = computed_once((left, right))
    if len(right) > _MOST_UNROLLED_TERMS:
        return as_one_kernel(lambda: lax.map(lambda row: row @ right, left))
    return computed_once(_sum_of_outer_products(left, right))


@jax.jit
def _sum_of_outer_products(left: Array, right: Array) -> Array:
    return reduce(jnp.add, (left[:, k : k + 1] * right[k : k + 1] for k in range(len(right))))


def matvec(matrix: Float[Array, "i j"], vector: Float[Array, " j"]) -> Float[Array, " i"]:
    if vector.size > LONGEST_FUSED_SUM:
        return inner_products(matrix, vector)
    return jnp.sum(matrix * vector[None, :], axis=1)


def inner_products(rows: Float[Array, "i j"], vector: Float[ArrayLike, " j"]) -> Float[Array, " i"]:
    """As `matvec`, for long rows: it does not fuse, but XLA gives it a tiled loop of its own."""
    return jnp.matmul(rows, vector, precision=lax.Precision.HIGHEST)


def gram(factor: Float[Array, "n r"]) -> Float[Array, "n n"]:
    """The matrix that `factor` is a factor of."""
    return matmul(factor, factor.T)


def sandwich(outer: Float[Array, "m n"], inner: Float[Array, "n n"]) -> Float[Array, "m m"]:
    return matmul(matmul(outer, inner), outer.T)


def squared_norms(rows: Float[Array, "n r"]) -> Float[Array, " n"]:
    return row_sums(rows * rows)


def row_sums(matrix: Float[Array, "n r"]) -> Float[Array, " n"]:
    if matrix.shape[1] <= LONGEST_FUSED_SUM:
        return jnp.sum(matrix, axis=1)
    return inner_products(matrix, np.ones(matrix.shape[1], matrix.dtype))


def diagonal(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n"]:
    """As `jnp.diagonal`, without its gather."""
    return jnp.sum(jnp.where(np.eye(matrix.shape[-1], dtype=bool), matrix, 0), axis=-1)


def diagonal_matrix(entries: Float[Array, " n"]) -> Float[Array, "n n"]:
    return jnp.where(np.eye(entries.size, dtype=bool), entries[:, None], 0)


def safe_sqrt(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with a zero derivative at zero. NaN stays NaN."""
    vanishes = value <= 0
    return jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, value)))


def safe_reciprocal(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """One over `value`, and zero at zero."""
    vanishes = value == 0
    return jnp.where(vanishes, 0, 1 / jnp.where(vanishes, 1, value))


def take_rows(array: Float[Array, "n ..."], rows: Sequence[int | None]) -> Float[Array, "k ..."]:
    """`array[rows]`, with zeros for None. Slices fuse with their neighbours; a gather does not."""
    pieces = []
    for shift, group in groupby(enumerate(rows), lambda p: None if p[1] is None else p[1] - p[0]):
        places = [place for place, _ in group]
        if shift is None:
            pieces.append(jnp.zeros((len(places), *array.shape[1:]), array.dtype))
        else:
            pieces.append(array[places[0] + shift : places[-1] + shift + 1])
    return jnp.concatenate(pieces) if pieces else array[:0]


def widen(factor: Float[Array, "n r"], columns: int) -> Float[Array, "n columns"]:
    return jnp.pad(factor, ((0, 0), (0, columns - factor.shape[1])))


def invert_lower(lower: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Invert a lower triangle. A zero pivot gives a zero row and column."""
    size = lower.shape[0]
    reciprocals = safe_reciprocal(diagonal(lower))

    def substitute(rest: Array, column: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        index, entries, reciprocal = column
        row = computed_once(rest[index] * reciprocal)
        return rest - entries[:, None] * row, row

    start = jnp.asarray(np.eye(size), lower.dtype)
    if size <= MOST_UNROLLED_PIVOTS:
        # Each column's entries under the diagonal, over its pivot, leave the rows above alone.
        multipliers = jnp.where(np.tri(size, k=-1, dtype=bool), lower * reciprocals, 0)
        for index in range(size - 1):
            start = start - multipliers[:, index : index + 1] * start[index : index + 1]
        return computed_once(start * reciprocals[:, None])
    columns: Any = np.arange(size, dtype=np.uint32), lower.T, reciprocals
    return as_one_kernel(lambda: lax.scan(substitute, start, columns)[1])


def lower_half(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower triangle with its diagonal halved, as in the derivative of a Cholesky factor."""
    size = matrix.shape[0]
    return matrix * (np.tri(size) - np.eye(size) / 2).astype(matrix.dtype)


def rounding(array: Array) -> ArrayLike:
    """The relative size under which the result of a few sums cannot be told from zero."""
    return 16 * jnp.finfo(array.dtype).eps
