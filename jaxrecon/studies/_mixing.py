"""One estimate with the mean and covariance of a mixture of estimates."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrecon.estimation import Cause, Estimate
from jaxrecon.estimation._origin import origin_of, remember
from jaxrecon.kernels import diagonal, safe_sqrt
from jaxrecon.model._joint import Joint
from jaxrecon.studies._importance import FEWEST_EFFECTIVE
from jaxrecon.studies._objective import is_traced
from jaxrecon.studies._posterior import Posterior

_NOTABLE_LOSS = 0.05  # of the draws' weight


class _Mixed(NamedTuple):
    estimate: Estimate
    weight: Float[Array, ""]


def mixture(
    best: Estimate, run: Callable[[dict[str, Any]], Estimate], posterior: Posterior
) -> Estimate:
    """`best`, with its means and spreads mixed over `run(values)` for the posterior's draws.

    A draw at which the estimator fails is left out. If they all do, `best` is left as it is.
    """
    mixed = _Mixed(best, jnp.zeros((), best.cov.dtype))
    weights = jnp.asarray(posterior.weights, best.cov.dtype)
    if is_traced((best, posterior)):
        mixed, _ = jax.lax.scan(
            lambda mixed, draw: (_add(mixed, run(draw[0]), draw[1]), None),
            mixed,
            (posterior.values, weights),
        )
        return mixed.estimate

    for index, weight in enumerate(np.asarray(weights)):
        values = {name: np.asarray(drawn)[index] for name, drawn in posterior.values.items()}
        # Waiting keeps one draw's estimate in memory, and not a queue of them.
        mixed = jax.block_until_ready(_add(mixed, run(values), np.asarray(weight)))
    if np.all(best.status.ok):
        _warn_of_doubts(posterior, 1 - float(mixed.weight))
    if origin := origin_of(best):
        remember(mixed.estimate, origin)
    return mixed.estimate


def _warn_of_doubts(posterior: Posterior, lost: float) -> None:
    if np.asarray(posterior.effective_size) < FEWEST_EFFECTIVE:
        warnings.warn(
            f"After {posterior.evaluations} evaluations the draws of the tuned values are worth "
            f"only {posterior.effective_size:.1f} independent ones, so these bands are rough. Use "
            "fit.with_posterior(max_evaluations=...) with more, or give loose values a prior.",
            stacklevel=5,
        )
    if lost > _NOTABLE_LOSS:
        warnings.warn(
            f"The estimator failed at {lost:.0%} of the draws of the tuned values, and these bands "
            "leave them out. Give the values bounds or priors within which the model works.",
            stacklevel=5,
        )


@eqx.filter_jit
def _add(mixed: _Mixed, other: Estimate, weight: Float[ArrayLike, ""]) -> _Mixed:
    so_far = mixed.estimate
    # Passes that did not converge keep their estimate, and count if the best fit's did no better.
    unsettled = so_far.status.code == Cause.NOT_CONVERGED
    alike = other.status.code == so_far.status.code
    usable = jnp.all(jnp.where(unsettled, other.status.ok | alike, other.status.ok & alike))
    total = mixed.weight + weight
    share = jnp.divide(weight, total)

    whole, layout = _blend(so_far._whole, other._whole, share), so_far._layout
    cov = whole.cov[..., : layout.size, : layout.size]
    blended = dataclasses.replace(
        so_far,
        mean=layout.unpack(whole.mean),
        std=layout.unpack_tangent(safe_sqrt(diagonal(cov))),
        cov=cov,
        _joint=so_far._joint and whole,
    )
    return jax.tree.map(lambda new, old: jnp.where(usable, new, old), _Mixed(blended, total), mixed)


def _blend(one: Joint, other: Joint, share: Array) -> Joint:
    """The mean and covariance of two parts, of which the second has this share."""

    def at_row(mean: Array, cov: Array, other_mean: Array, other_cov: Array) -> tuple[Array, Array]:
        gap = one.layout.minus(other_mean, mean)
        between = share * (1 - share) * jnp.outer(gap, gap)
        return one.layout.plus(mean, share * gap), (1 - share) * cov + share * other_cov + between

    for _ in range(one.cov.ndim - 2):
        at_row = jax.vmap(at_row)
    mean, cov = at_row(one.mean, one.cov, other.mean, other.cov)
    return dataclasses.replace(one, mean=mean, cov=cov)
