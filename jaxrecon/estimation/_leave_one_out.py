"""Each reading against all the others, from one smoothing (de Jong 1989)."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrecon.estimation._driver import smoothing
from jaxrecon.estimation._passes import void_if
from jaxrecon.estimation._status import Status
from jaxrecon.estimation._trace import Adjoint, Step, Trace, adjoints, ask, beyond, smoothed_as_read
from jaxrecon.kernels import (
    condition,
    diagonal,
    diagonal_matrix,
    matmul,
    matvec,
    safe_reciprocal,
    safe_sqrt,
    sandwich,
    squared_norms,
)
from jaxrecon.model import Data, Model

Channels = Float[Array, " m"]


class Residuals(eqx.Module):
    """One sensor's readings, each against all the other readings. NaN in the gaps.

    Attributes:
        value: The reading less what the others predict of it. Shaped like `Innovations.value`.
        std: The sigma of that difference, with the reading's own noise.
        status: The smoother's.
    """

    value: Float[Array, "steps ..."]
    std: Float[Array, "steps ..."]
    status: Status

    @property
    def normalized(self) -> Float[Array, "steps ..."]:
        return self.value / self.std


class _Found(NamedTuple):
    residuals: dict[str, Residuals]
    status: Status


def leave_one_out(
    model: Model, data: Data, *, throw: bool = True, **options: Any
) -> dict[str, Residuals]:
    """Compare each channel of each reading with what all the others, before and after, predict.

    It costs one smoothing. The linearisation, the other readings' weights and any adapted noise
    stay as the whole record gave them. Consider parameters are solved for, as for the innovations.

    Args:
        model: What is estimated, and how it is seen.
        data: The readings and inputs.
        throw: As for `smooth`.
        **options: Those of `smooth`. A reading that `outliers=` rejects still gets its residual.

    Returns:
        By sensor, the residuals' `value`, `std` and `normalized`, with the smoother's `status`.
    """
    data, settings = smoothing(model, data, **options)
    return ask(_leave_one_out, model, data, settings, throw, solving=True).residuals


def _leave_one_out(trace: Trace) -> _Found:
    steps, system = trace.steps, trace.system
    later, _ = adjoints(steps.link, system.considered)
    found = jax.vmap(_residuals)(steps, later, *smoothed_as_read(steps))
    values, stds = map(system.unpack_readings, void_if(trace.failed, trace.own(found)))
    residuals = {name: Residuals(values[name], stds[name], trace.status) for name in values}
    return _Found(residuals, trace.status)


def _residuals(step: Step, later: Adjoint, shift: Array, cov: Array) -> tuple[Channels, Channels]:
    link, offered, used = step.link, step.correction.offered, step.correction.forecast
    # The record's inverse covariance: its product with the readings, and its diagonal.
    weighted = matvec(link.whitener.T, link.whitened) - matvec(link.gain.T, later.pull)
    precision = squared_norms(link.whitener.T) + diagonal(sandwich(link.gain.T, later.information))
    counted, whole = diagonal(link.whitener) != 0, safe_reciprocal(precision)
    # An outlier rule's extra noise is not the reading's own. If it swamps the rest, taking it off
    # again would cost the digits; but such a reading has next to no effect on the covariance.
    own = whole - (used.noise.variances - offered.noise.variances)
    weighty = counted & (own > jnp.finfo(own.dtype).eps ** 0.5 * whole)
    value, variance = _of_unused(step, weighty, shift, cov)
    value, variance = jnp.where(counted, weighted * whole, value), jnp.where(weighty, own, variance)
    return (
        jnp.where(offered.observed, value, jnp.nan),
        jnp.where(offered.observed, safe_sqrt(variance), jnp.nan),
    )


def _of_unused(
    step: Step, kept: Bool[Array, " m"], shift: Array, cov: Array
) -> tuple[Channels, Channels]:
    """For channels that the smoother did not use: through the state, and the kept ones' noise."""
    offered, used = step.correction.offered, step.correction.forecast
    extra = beyond(used.noise, offered.noise).mask(kept)
    chosen = diagonal_matrix(kept.astype(shift.dtype))
    shared = condition(offered.noise, chosen, extra)
    residual = offered.innovation - matvec(offered.jacobian, shift)
    slope = offered.jacobian - matmul(shared.gain, offered.jacobian)
    variance = diagonal(sandwich(slope, cov)) + shared.posterior.variances
    return residual - matvec(shared.gain, residual), variance
