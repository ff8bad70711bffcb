"""The update, with all that the parts and the consider parameters do to it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrecon.estimation._adapt import HoldCovariance
from jaxrecon.estimation._adaptation import Context, next_memory, with_noise_of
from jaxrecon.estimation._belief import Parts, Scores
from jaxrecon.estimation._forecast import Forecast
from jaxrecon.estimation._guards import Fault
from jaxrecon.estimation._outliers import screen
from jaxrecon.estimation._status import Cause
from jaxrecon.kernels import (
    Covariance,
    Update,
    contradicted,
    diagonal,
    log_density,
    matvec,
    safe_sqrt,
)

_BLUR = 4  # roundings of a predicted sigma: a sensor's sigma this small comes out 3% wrong


class Correction(NamedTuple):
    offset: Float[Array, " n"]
    covariance: Covariance
    memories: tuple[Any, ...]
    scores: Scores
    fault: Fault
    update: Update
    forecast: Forecast  # as used
    offered: Forecast  # before the outlier rules acted


def correct(
    parts: Parts,
    context: Context,
    memories: tuple[Any, ...],
    forecast: Forecast,
    magnitude: Float[Array, " m"],
    barred: Bool[Array, " m"] | None,
    traced: int,
) -> Correction:
    """Let the parts act on a forecast, and update. The offset returned is the update's own."""

    def adapted(memories: tuple[Any, ...], without: int | None = None) -> Forecast:
        result = forecast
        for index, (part, memory) in enumerate(zip(parts.adapt, memories, strict=True)):
            result = result if index == without else with_noise_of(part, memory, result, context)
        return result

    # Readings are scored against the noise that was expected before they were seen.
    system, expected = context.system, adapted(memories)
    screening = screen(parts.outliers, system, expected, barred) if parts.outliers else None

    def screened(forecast: Forecast) -> Forecast:
        return screening.apply(forecast) if screening else forecast

    def trusted(forecast: Forecast) -> Forecast:
        if not screening:
            return forecast
        softened = forecast._replace(innovation=forecast.innovation * safe_sqrt(screening.weight))
        return softened.keeping(screening.weight > 0)

    learned = tuple(
        next_memory(part, memory, trusted(adapted(memories, without=index)), context)
        for index, (part, memory) in enumerate(zip(parts.adapt, memories, strict=True))
    )
    offered = adapted(learned)
    used = screened(offered)
    update = used.condition(traced)
    whitener = (screened(expected).condition() if jax.tree.leaves(learned) else update).whitener
    whitened = matvec(whitener, used.innovation)

    offset, covariance = matvec(update.gain, used.innovation), update.posterior
    if system.considered.any():
        offset = jnp.where(system.considered, 0, offset)
        covariance = covariance.add(update.reduction.mask(jnp.asarray(system.considered)))
    for part in parts.adapt:
        if isinstance(part, HoldCovariance):
            # A consider parameter has its covariance back already.
            held = system.mask(part.leaves, "HoldCovariance") & ~system.considered
            covariance = covariance.add(update.reduction.mask(jnp.asarray(held)))

    impossible = contradicted(update, used.innovation, magnitude)
    fault = Fault.first(
        *(
            (impossible[channels.span].any(), Cause.IMPOSSIBLE_READING, index)
            for index, channels in enumerate(system.sensors)
        )
    )
    if screening:
        invalid = (screening.invalid & forecast.observed).any()
        fault = Fault.first(fault, (invalid, Cause.UPDATE_NOT_FINITE, 0))
    noise, spread = expected.noise.variances, expected.variances
    blur = (_BLUR * jnp.finfo(system.dtype).eps) ** 2 * spread
    scores = Scores(
        innovation=jnp.where(forecast.observed, forecast.innovation, jnp.nan),
        std=jnp.where(forecast.observed, safe_sqrt(spread), jnp.nan),
        whitened=jnp.where(diagonal(whitener) != 0, whitened, jnp.nan),
        weight=jnp.where(forecast.observed, screening.weight, jnp.nan) if screening else None,
        log_likelihood=screening.log_likelihood if screening else log_density(whitener, whitened),
        blurred=((noise > 0) & (noise < blur)).any(),
    )
    return Correction(offset, covariance, learned, scores, fault, update, used, offered)
