"""The measurement update, in square-root form.

With S a factor of the state's covariance and N one of the sensor noise, the readings and the state
are, in independent unit normals,

    [ H S  N ]                                   [ L        0  ]
    [  S   0 ]    which `eliminate` turns into   [ P H' W'  S+ ]

Here L L' is the innovation covariance, W is the inverse of L, and S+ is a factor of the updated
covariance in Joseph's form. A missing channel is a row of zeros, and drops out by itself.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Float

from jaxrecon.kernels._covariance import Covariance, keeping_rule, with_derivative_of
from jaxrecon.kernels._factorise import eliminate
from jaxrecon.kernels._linalg import (
    diagonal,
    factor_product,
    invert_lower,
    lower_half,
    matmul,
    matvec,
    rounding,
    sandwich,
    squared_norms,
    widen,
)

_KEPT = "jaxrecon_update"


def recomputed(step: Callable) -> Callable:
    """A scan's `step`, which a gradient computes again rather than stores, but for its updates."""
    policy = jax.checkpoint_policies.save_only_these_names(_KEPT)
    return jax.checkpoint(step, policy=policy, prevent_cse=False)


class Update(NamedTuple):
    gain: Float[Array, "n m"]
    whitener: Float[Array, "m m"]  # lower triangular; zero for a channel that adds nothing
    posterior: Covariance
    reduction: Covariance  # the prior less the posterior
    innovation_factor: Float[Array, "m m"]
    noisy: Bool[Array, " m"]
    # How the unit normals behind the prior's first `traced` columns depend on the whitened
    # innovation, and on the posterior's columns.
    traced_gain: Float[Array, "traced m"]
    traced_factor: Float[Array, "traced r"]


def condition(
    prior: Covariance,
    jacobian: Float[Array, "m n"],
    noise: Covariance,
    traced: int = 0,
    resolution: Float[Array, " m"] | None = None,
) -> Update:
    """Condition a state on readings `jacobian @ state + noise`.

    A noiseless channel that is already known to within its `resolution` is passed over.
    """
    channels, size = jacobian.shape
    slope = lax.stop_gradient(jacobian)
    readings = jnp.hstack([factor_product(slope, prior.factor), noise.factor])
    width = readings.shape[1]
    joint = jnp.vstack(
        [readings, widen(prior.factor, width), np.eye(traced, width, dtype=slope.dtype)]
    )

    # A noiseless channel leaves rounding where zeros belong, and a later one would divide by it.
    variances, noise_variances = squared_norms(prior.factor), squared_norms(noise.factor)
    reach = matvec(slope * slope, variances)
    noiseless = (noise_variances == 0) & (reach > 0)
    floor = rounding(slope) ** 2 * (reach + noise_variances)
    if resolution is not None:
        floor = floor + jnp.where(noiseless, lax.stop_gradient(resolution), 0) ** 2
    columns, rest = eliminate(joint, channels, floor)
    pinned = jnp.any(noiseless) & (squared_norms(rest[:size]) < rounding(slope) ** 2 * variances)
    factor = jnp.where(pinned[:, None], 0, rest[:size])

    innovation_factor, white_gain = columns[:channels], columns[channels : channels + size]
    whitener = invert_lower(innovation_factor)
    values = factor_product(white_gain, whitener), whitener, factor_product(factor, factor.T)
    values = jax.tree.map(lambda value: checkpoint_name(value, _KEPT), values)
    gain, whitener, matrix = _differentiable(values, prior.matrix, jacobian, noise.matrix)
    return Update(
        gain=gain,
        whitener=whitener,
        posterior=Covariance(factor, matrix),
        reduction=Covariance(
            white_gain,
            with_derivative_of(factor_product(white_gain, white_gain.T), prior.matrix - matrix),
        ),
        innovation_factor=innovation_factor,
        noisy=noise_variances > 0,
        traced_gain=columns[channels + size :],
        traced_factor=rest[size:],
    )


def log_density(whitener: Float[Array, "m m"], whitened: Float[Array, " m"]) -> Float[Array, ""]:
    """The Gaussian log density of an innovation, over the channels that add something."""
    precisions = diagonal(whitener)
    counted = precisions != 0
    terms = jnp.log(jnp.where(counted, precisions, 1)) - (whitened**2 + jnp.log(2 * jnp.pi)) / 2
    return jnp.sum(jnp.where(counted, terms, 0))


def contradicted(
    update: Update, innovation: Float[Array, " m"], magnitude: Float[Array, " m"]
) -> Bool[Array, " m"]:
    """The channels left with no uncertainty that cannot simply be passed over.

    A noiseless one that agrees repeats what is known. A noisy one has been lost in rounding.
    """
    explained = matvec(update.innovation_factor, matvec(update.whitener, innovation))
    tolerance = jnp.finfo(innovation.dtype).eps ** 0.5 * (magnitude + jnp.abs(innovation))
    certain = diagonal(update.innovation_factor) == 0
    return certain & (update.noisy | (jnp.abs(innovation - explained) > tolerance))


@jax.custom_jvp
def _differentiable(values: tuple, prior: Array, jacobian: Array, noise: Array) -> tuple:
    """Give the gain, the whitener and the updated matrix their derivatives."""
    return values


@_differentiable.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    # Every term is a product, as in Joseph's form, so a wide prior costs no digits.
    gain, whitener, posterior = values = keeping_rule(_differentiable, *primals)
    _, prior, jacobian, _ = primals
    _, d_prior, d_jacobian, d_noise = tangents
    kept = np.eye(prior.shape[0], dtype=prior.dtype) - matmul(gain, jacobian)
    white_jacobian = matmul(whitener, jacobian)

    kept_d_prior = matmul(kept, d_prior)
    tilt = matmul(posterior, d_jacobian.T)
    pull = tilt - matmul(gain, d_noise)
    d_posterior = matmul(kept_d_prior, kept.T) - matmul(pull, gain.T) - matmul(gain, tilt.T)

    d_cross = matmul(kept_d_prior, white_jacobian.T) + matmul(pull, whitener.T)
    d_gain = matmul(d_cross, whitener) - matmul(gain, matmul(d_jacobian, gain))

    turn = matmul(matmul(whitener, d_jacobian), matmul(prior, white_jacobian.T))
    d_white = sandwich(white_jacobian, d_prior) + sandwich(whitener, d_noise) + turn + turn.T
    return values, (d_gain, -matmul(lower_half(d_white), whitener), d_posterior)
