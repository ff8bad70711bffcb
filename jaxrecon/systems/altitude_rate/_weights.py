"""Weights that find an inertial navigator's errors from a second source of altitude rate.

The navigator's altitude rate is wrong by `initial_error + misalignment * velocity_change`, where
`velocity_change` (the memo's f) is the integrated horizontal aerodynamic acceleration. The second
source has errors of covariance `noise_cov` (the memo's B). The weights act on their difference.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, ArrayLike, Float

from jaxrecon.model import as_floats
from jaxrecon.systems.altitude_rate._checks import require


class Weights(eqx.Module):
    """A linear estimator of the pair (initial error, misalignment).

    Attributes:
        matrix: Takes the differences to the pair. Problem I has no misalignment: its row is zero.
        cov: The covariance of the pair's errors, if the problem is as stated.
        nominal_std: The sigmas that the solution's own assumptions give. They are those of `cov`
            except for the initial error of solution II.
    """

    matrix: Float[Array, "2 n"]
    cov: Float[Array, "2 2"]
    nominal_std: Float[Array, " 2"]

    def __repr__(self) -> str:
        if isinstance(self.cov, jax.core.Tracer) or self.cov.ndim > 2:
            return f"Weights of shape {self.matrix.shape}"
        initial, misalignment = jnp.sqrt(jnp.diag(self.cov))
        return (
            f"Weights on {self.matrix.shape[1]} differences, which leave sigmas of {initial:.3g} "
            f"m/s in the initial error and {misalignment:.3g} rad in the misalignment"
        )

    def estimate(self, difference: Float[ArrayLike, "*batch n"]) -> Float[Array, "*batch 2"]:
        """The pair, from inertial altitude rate minus that of the second source."""
        return jnp.asarray(difference) @ self.matrix.T

    def correction(
        self, difference: Float[ArrayLike, "*batch n"], velocity_change: Float[ArrayLike, "..."]
    ) -> Float[Array, "..."]:
        """What to subtract from the inertial altitude rate, wherever f is `velocity_change`."""
        return jnp.inner(self.estimate(difference), _sensitivity(velocity_change))

    def corrected_std(self, velocity_change: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """One sigma of the altitude rate after that correction."""
        sensitivity = _sensitivity(velocity_change)
        return jnp.sqrt(jnp.sum(sensitivity @ self.cov * sensitivity, axis=-1))


def weights_i1(noise_cov: Float[ArrayLike, "n n"], *, initial_std: ArrayLike) -> Weights:
    """Crawford (1962), solution I1: w = (B + A)^-1 a, for a constant error alone."""
    noise_cov, variance = _checked(noise_cov), _variance(initial_std, "initial_std")
    return _problem_one(_direct_form(noise_cov, variance), noise_cov, variance)


def weights_i2(noise_cov: Float[ArrayLike, "n n"], *, initial_std: ArrayLike) -> Weights:
    """Crawford (1962), solution I2: the row sums of D^-1, with D = B / variance + 1."""
    noise_cov, variance = _checked(noise_cov), _variance(initial_std, "initial_std")
    return _problem_one(_row_sum_form(noise_cov, variance), noise_cov, variance)


def weights_i3(noise_cov: Float[ArrayLike, "n n"], *, initial_std: ArrayLike) -> Weights:
    """Crawford (1962), solution I3: the row sums of B^-1, scaled once the variance is known.

    The memo's b2 is always 1.
    """
    noise_cov, variance = _checked(noise_cov), _variance(initial_std, "initial_std")
    row_sums = _solve(noise_cov, jnp.ones(len(noise_cov)))
    return _problem_one(row_sums * variance / (row_sums.sum() * variance + 1), noise_cov, variance)


def weights_ii1(
    noise_cov: Float[ArrayLike, "n n"],
    velocity_change: Float[ArrayLike, " n"],
    *,
    initial_std: ArrayLike,
    misalignment_std: ArrayLike,
) -> Weights:
    """Crawford (1962), solution II1: misalignment from successive differences, then the rest."""
    return _problem_two(_direct_form, noise_cov, velocity_change, initial_std, misalignment_std)


def weights_ii2(
    noise_cov: Float[ArrayLike, "n n"],
    velocity_change: Float[ArrayLike, " n"],
    *,
    initial_std: ArrayLike,
    misalignment_std: ArrayLike,
) -> Weights:
    """Crawford (1962), solution II2: II1 as the row sums of G^-1 and J^-1.

    The printed G lacks the division of F by the misalignment's variance.
    """
    return _problem_two(_row_sum_form, noise_cov, velocity_change, initial_std, misalignment_std)


def weights_joint(
    noise_cov: Float[ArrayLike, "n n"],
    velocity_change: Float[ArrayLike, " n"],
    *,
    initial_std: ArrayLike,
    misalignment_std: ArrayLike,
) -> Weights:
    """The optimum of Crawford's problem II, which the memo's two stages do not reach.

    With Z = [1 f], P = (P0^-1 + Z' B^-1 Z)^-1 and the weights are P Z' B^-1. They stay defined
    while the vehicle coasts.
    """
    noise_cov = _checked(noise_cov)
    sensitivity = _sensitivity(_matching(velocity_change, noise_cov))
    prior_std = jnp.sqrt(_prior_variances(initial_std, misalignment_std))
    scaled = sensitivity * prior_std  # in prior sigmas, so that units do not affect the solve
    weighted = _solve(noise_cov, scaled)
    scaled_cov = _solve(jnp.eye(2) + scaled.T @ weighted, jnp.eye(2))
    cov = scaled_cov * jnp.outer(prior_std, prior_std)
    return Weights(prior_std[:, None] * (scaled_cov @ weighted.T), cov, jnp.sqrt(jnp.diag(cov)))


def _direct_form(noise_cov: Array, variance: Array) -> Array:
    return _solve(noise_cov + variance, jnp.full(len(noise_cov), variance))


def _row_sum_form(noise_cov: Array, variance: Array) -> Array:
    require(variance > 0, "solutions I2 and II2 divide by the prior variances; use I1 or II1")
    return _solve(noise_cov / variance + 1, jnp.ones(len(noise_cov)))


def _problem_one(weights: Array, noise_cov: Array, variance: Array) -> Weights:
    matrix = jnp.stack([weights, jnp.zeros_like(weights)])
    variances = jnp.array([variance, 0.0])
    cov = _error_cov(matrix, noise_cov, jnp.zeros_like(weights), variances)
    return Weights(matrix, cov, jnp.sqrt(variances * (1 - weights.sum())))


def _problem_two(
    form: Callable[[Array, Array], Array],
    noise_cov: ArrayLike,
    velocity_change: ArrayLike,
    initial_std: ArrayLike,
    misalignment_std: ArrayLike,
) -> Weights:
    noise_cov = _checked(noise_cov)
    velocity_change = _matching(velocity_change, noise_cov)
    variances = _prior_variances(initial_std, misalignment_std)
    steps = jnp.diff(velocity_change)
    require(
        steps != 0,
        "solution II divides by each step of velocity_change, and one is zero; use weights_joint",
    )
    to_slopes = jnp.diff(jnp.eye(len(noise_cov)), axis=0) / steps[:, None]
    slope_weights = form(to_slopes @ noise_cov @ to_slopes.T, variances[1])
    misalignment = slope_weights @ to_slopes
    misalignment_variance = variances[1] * (1 - slope_weights.sum())

    # The memo takes what is left of the misalignment as independent of the noise that caused it.
    leftover_cov = misalignment_variance * jnp.outer(velocity_change, velocity_change)
    weights = form(noise_cov + leftover_cov, variances[0])
    matrix = jnp.stack([weights - (weights @ velocity_change) * misalignment, misalignment])
    nominal = jnp.array([variances[0] * (1 - weights.sum()), misalignment_variance])
    cov = _error_cov(matrix, noise_cov, velocity_change, variances)
    return Weights(matrix, cov, jnp.sqrt(nominal))


def _error_cov(matrix: Array, noise_cov: Array, velocity_change: Array, variances: Array) -> Array:
    """Joseph's form, which holds for any weights."""
    missed = jnp.eye(2) - matrix @ _sensitivity(velocity_change)
    return (missed * variances) @ missed.T + matrix @ noise_cov @ matrix.T


def _sensitivity(velocity_change: ArrayLike) -> Array:
    velocity_change = jnp.asarray(velocity_change, float)
    return jnp.stack([jnp.ones_like(velocity_change), velocity_change], axis=-1)


def _solve(matrix: Array, right: Array) -> Array:
    factor = jnp.linalg.cholesky(matrix)
    require(jnp.isfinite(factor), "noise_cov is lost in rounding beside the prior variance")
    return cho_solve((factor, True), right)


def _checked(noise_cov: ArrayLike) -> Array:
    matrix = as_floats(noise_cov, "noise_cov")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"noise_cov must be a square matrix; its shape is {matrix.shape}")
    require(jnp.isfinite(matrix), "noise_cov holds NaN; leave out the samples without a rate")
    require(
        jnp.isfinite(jnp.linalg.cholesky(matrix)),
        "noise_cov is not positive definite; choose samples that lie further apart",
    )
    return matrix


def _matching(velocity_change: ArrayLike, noise_cov: Array) -> Array:
    vector = jnp.asarray(velocity_change, float)
    if vector.shape != noise_cov.shape[:1]:
        raise ValueError(
            f"velocity_change must have shape {noise_cov.shape[:1]}; it has {vector.shape}"
        )
    require(jnp.isfinite(vector), "velocity_change must be finite")
    return vector


def _variance(std: ArrayLike, name: str) -> Array:
    sigma = jnp.asarray(std, float)
    if sigma.ndim:
        raise ValueError(f"{name} must be one number; its shape is {sigma.shape}")
    require(jnp.isfinite(sigma) & (sigma >= 0), f"{name} must be finite and not negative")
    return sigma**2


def _prior_variances(initial_std: ArrayLike, misalignment_std: ArrayLike) -> Array:
    return jnp.array(
        [_variance(initial_std, "initial_std"), _variance(misalignment_std, "misalignment_std")]
    )
