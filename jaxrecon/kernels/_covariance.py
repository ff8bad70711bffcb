"""A covariance whose value is factored and whose derivative is not.

A factor keeps twice the digits of the matrix, but it has no derivative where the matrix is
singular. The matrix itself is smooth there, and its derivative obeys a short, stable, linear
recursion. So values are computed from factors, and derivatives flow through the matrices. When
nothing is differentiated the matrices are dead code, and the compiler drops them.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from jaxrecon.kernels._factorise import eliminate, pivoted_cholesky, square_factor, triangularise
from jaxrecon.kernels._linalg import (
    diagonal,
    diagonal_matrix,
    factor_product,
    gram,
    invert_lower,
    lower_half,
    matmul,
    rounding,
    sandwich,
    squared_norms,
    take_rows,
)


def keeping_rule(function: Callable, *primals: Any) -> Any:
    """Call a `custom_jvp` function from its own rule, so that second derivatives use the rule too.

    JAX 0.10 drops the rule when it hoists constants from a scan, unless it is in a checkpoint.
    """
    if jax.__version_info__ < (0, 12):
        function = jax.checkpoint(function, prevent_cse=False)
    return function(*primals)


@jax.custom_jvp
def with_derivative_of(value: Any, twin: Any) -> Any:
    """`value`, differentiated as `twin`: another formula for the same quantity."""
    return value


@with_derivative_of.defjvp
def _(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    return keeping_rule(with_derivative_of, *primals), tangents[1]


class Covariance(NamedTuple):
    """`matrix` equals `factor @ factor.T`. An impossible covariance has NaN in its factor."""

    factor: Float[Array, "n r"]
    matrix: Float[Array, "n n"]

    @classmethod
    def zero(cls, size: int, dtype: Any) -> Self:
        return cls(jnp.zeros((size, 0), dtype), jnp.zeros((size, size), dtype))

    @classmethod
    def from_std(cls, std: Float[Array, " n"]) -> Self:
        checked = jnp.where(std < 0, jnp.nan, lax.stop_gradient(std))
        return cls(diagonal_matrix(checked), diagonal_matrix(std**2))

    @classmethod
    def from_variances(cls, variances: Float[Array, " n"]) -> Self:
        std = jnp.sqrt(lax.stop_gradient(variances))
        return cls(diagonal_matrix(std), diagonal_matrix(variances))

    @classmethod
    def from_factor(cls, factor: Float[Array, "n r"]) -> Self:
        return cls(lax.stop_gradient(factor), gram(factor))

    @classmethod
    def from_matrix(cls, matrix: Float[Array, "n n"], *, check: bool = True) -> Self:
        factor, left_out = pivoted_cholesky(lax.stop_gradient(matrix))
        if check:
            factor = jnp.where(left_out <= jnp.finfo(matrix.dtype).eps ** 0.5, factor, jnp.nan)
        return cls(factor, (matrix + matrix.T) / 2)

    @classmethod
    def independent(cls, blocks: Sequence["Covariance"]) -> "Covariance":
        """The joint covariance of independent variables."""
        if len(blocks) == 1:
            return blocks[0]
        factors, matrices = zip(*blocks, strict=True)
        return cls(block_diag(*factors), block_diag(*matrices))

    @property
    def variances(self) -> Float[Array, " n"]:
        return with_derivative_of(squared_norms(self.factor), diagonal(self.matrix))

    def transform(self, jacobian: Float[Array, "m n"]) -> "Covariance":
        factor = factor_product(jacobian, self.factor)
        return Covariance(factor, sandwich(jacobian, self.matrix))

    def scale(self, ratio: Float[Array, ""]) -> "Covariance":
        """Multiply the matrix by `ratio`."""
        return Covariance(self.factor * jnp.sqrt(lax.stop_gradient(ratio)), self.matrix * ratio)

    def add(self, other: "Covariance | None") -> "Covariance":
        """Add independent noise. Its columns go last, which the smoother relies on."""
        if other is None:
            return self
        return Covariance(jnp.hstack([self.factor, other.factor]), self.matrix + other.matrix)

    def take(self, rows: Sequence[int | None]) -> "Covariance":
        """The covariance of the listed variables; None stands for a constant."""
        matrix = take_rows(take_rows(self.matrix, rows).T, rows).T
        return Covariance(take_rows(self.factor, rows), matrix)

    def mask(self, keep: Bool[Array, " n"]) -> "Covariance":
        """Zero the other variables, whatever they held."""
        matrix = jnp.where(keep[:, None] & keep, self.matrix, 0)
        return Covariance(jnp.where(keep[:, None], self.factor, 0), matrix)

    def compress(self) -> "Covariance":
        """The same covariance with a square, lower triangular factor."""
        return self.refactor(triangularise(self.factor, len(self.factor))[0])

    def square(self) -> "Covariance":
        """As `compress`, for work that is done once: the factor need not be triangular."""
        return self._replace(factor=square_factor(self.factor))

    def refactor(self, factor: Float[Array, "n s"]) -> "Covariance":
        """Replace the factor by an equivalent one, and refresh the matrix's digits from it."""
        return Covariance(factor, with_derivative_of(factor_product(factor, factor.T), self.matrix))

    def cholesky(self) -> Float[Array, "n n"]:
        """The lower triangular factor, with a derivative that is exact while the rank holds."""
        floor = rounding(self.factor) ** 2 * squared_norms(self.factor)
        return _as_cholesky(eliminate(self.factor, floor.size, floor)[0], self.matrix)


@jax.custom_jvp
def _as_cholesky(lower: Float[Array, "n n"], matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return lower


@_as_cholesky.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    lower = keeping_rule(_as_cholesky, *primals)
    inverse = invert_lower(lower)
    whitened = sandwich(inverse, tangents[1])
    # The second term turns the range of a singular matrix; it is zero at full rank.
    turning = matmul(tangents[1], inverse.T) - matmul(lower, whitened)
    return lower, matmul(lower, lower_half(whitened)) + turning
