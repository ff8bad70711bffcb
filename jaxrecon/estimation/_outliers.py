"""Parts for `outliers=`: each weighs a reading by how far it lies from all the other evidence."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.scipy import special, stats
from jaxtyping import Array, Bool, Float

from jaxrecon.estimation._forecast import Forecast
from jaxrecon.estimation._settings import setting
from jaxrecon.kernels import diagonal, matvec, safe_reciprocal, safe_sqrt, squared_norms

Channels = Float[Array, " m"]


class Outliers(eqx.Module):
    """The interface of `outliers=`. Both methods take residuals in sigmas."""

    @abc.abstractmethod
    def weight(self, residual: Channels) -> Channels:
        """From one for a trusted reading to zero for a rejected one."""

    @abc.abstractmethod
    def log_density(self, residual: Channels) -> Channels:
        """A normalised density, so that tuning cannot gain by disowning readings."""


class Gate(Outliers):
    """Reject a reading outside the chi-square bound that holds `probability` of the good ones.

    In the likelihood, the normal density continues past the bound as an inverse square. A
    probability of one rejects nothing.
    """

    probability: Any

    def __init__(self, probability: Any = 0.999) -> None:
        self.probability = setting(probability, "Gate probability", above=0, maximum=1)

    @property
    def _bound(self) -> Float[Array, ""]:
        """In sigmas. An open gate gets a finite stand-in, which keeps gradients finite."""
        return -special.ndtri(jnp.where(self.probability < 1, 1 - self.probability, 0.5) / 2)

    def weight(self, residual: Channels) -> Channels:
        return ((jnp.abs(residual) <= self._bound) | (self.probability == 1)).astype(residual.dtype)

    def log_density(self, residual: Channels) -> Channels:
        bound, size = self._bound, jnp.abs(residual)
        tails = 2 * bound * stats.norm.pdf(bound)
        beyond = 2 * jnp.log(jnp.maximum(size / bound, 1))
        inside = stats.norm.logpdf(jnp.minimum(size, bound))
        gated = inside - beyond - jnp.log(self.probability + tails)
        return jnp.where(self.probability == 1, stats.norm.logpdf(residual), gated)


class Huber(Outliers):
    """Huber's (1964) weight: past `threshold` sigmas, a reading pulls no harder."""

    threshold: Any

    def __init__(self, threshold: Any = 2.0) -> None:
        self.threshold = setting(threshold, "Huber threshold", above=0)

    def weight(self, residual: Channels) -> Channels:
        return self.threshold / jnp.maximum(jnp.abs(residual), self.threshold)

    def log_density(self, residual: Channels) -> Channels:
        bound, size = self.threshold, jnp.abs(residual)
        inside = jnp.minimum(size, bound)
        mass = 2 * stats.norm.cdf(bound) - 1 + 2 * stats.norm.pdf(bound) / bound
        return stats.norm.logpdf(inside) - bound * (size - inside) - jnp.log(mass)


class StudentT(Outliers):
    """The weight of Student's t with `dof` degrees of freedom, capped at one.

    The pull of a wild reading falls smoothly to nothing.
    """

    dof: Any

    def __init__(self, dof: Any = 4.0) -> None:
        self.dof = setting(dof, "StudentT dof", above=0)

    def weight(self, residual: Channels) -> Channels:
        return jnp.minimum((self.dof + 1) / (self.dof + residual**2), 1)

    def log_density(self, residual: Channels) -> Channels:
        return stats.t.logpdf(residual, self.dof)


class Screening(NamedTuple):
    weight: Channels
    added_variance: Channels
    log_likelihood: Float[Array, ""]

    def apply(self, forecast: Forecast) -> Forecast:
        return forecast.with_sensor_noise(self.added_variance).keeping(self.weight > 0)


def screen(outliers: Outliers, forecast: Forecast, barred: Bool[Array, " m"] | None) -> Screening:
    """Weigh each channel, dividing the variance of its residual by the weight."""
    whitener = forecast.condition().whitener
    counted = diagonal(whitener) != 0
    residual, precision = _peel(whitener, matvec(whitener, forecast.innovation))
    weight = outliers.weight(residual).astype(residual.dtype)
    if barred is not None:
        weight = jnp.where(barred, 0, weight)
    terms = outliers.log_density(residual) + jnp.log(jnp.where(counted, precision, 1)) / 2
    return Screening(
        weight=weight,
        added_variance=(1 - weight) * safe_reciprocal(weight * precision),
        log_likelihood=jnp.sum(jnp.where(counted, terms, 0)).astype(residual.dtype),
    )


def _peel(whitener: Float[Array, "m m"], whitened: Channels) -> tuple[Channels, Channels]:
    """Each channel's residual in sigmas, and its precision, given the channels better than it.

    The channel that most disagrees with all the others is scored and set aside, then the worst of
    the rest, and so on. One wild reading thus neither hides in a wide prior nor taints the others.
    A channel's column of the whitener gives its residual, and projecting that column out sets it
    aside. The densities multiply to the joint one, by the chain rule.
    """

    def set_aside(carried: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        columns, rest, waiting, residuals, precisions = carried
        precision = squared_norms(columns)
        normaliser = safe_reciprocal(safe_sqrt(precision))
        residual = matvec(columns, rest) * normaliser
        worst = jnp.argmax(jnp.where(waiting, jnp.abs(residual), -1))
        chosen = jnp.arange(waiting.size) == worst
        direction = columns[worst] * normaliser[worst]
        columns = columns - matvec(columns, direction)[:, None] * direction
        return (
            jnp.where((waiting & ~chosen)[:, None], columns, 0),
            rest - residual[worst] * direction,
            waiting & ~chosen,
            jnp.where(chosen, residual, residuals),
            jnp.where(chosen, precision, precisions),
        ), None

    zeros = jnp.zeros_like(whitened)
    start: tuple[Array, ...] = whitener.T, whitened, jnp.ones(whitened.size, bool), zeros, zeros
    (*_, residuals, precisions), _ = lax.scan(set_aside, start, length=whitened.size)
    return residuals, precisions
