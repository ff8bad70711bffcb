"""One step of every filter: predict, weigh the readings, update."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxrecon.estimation._adaptation import Context, first_memory
from jaxrecon.estimation._belief import Belief, Parts, Point, Prediction, Reference, Scores
from jaxrecon.estimation._correct import Correction, correct
from jaxrecon.estimation._damping import rounding_of
from jaxrecon.estimation._guards import Fault, not_finite, only_if
from jaxrecon.estimation._iterate import iterate
from jaxrecon.estimation._linearize import observe, predict
from jaxrecon.estimation._outliers import recovering
from jaxrecon.estimation._recovery import DISOWNED, Rival, contest
from jaxrecon.estimation._status import Cause
from jaxrecon.kernels import Covariance, Link, link, matmul, matvec
from jaxrecon.model import At
from jaxrecon.model._system import System


def start(system: System, parts: Parts, at: At, relinearizes: bool = False) -> Belief:
    anchor, covariance = system.prior(at)
    covariance, offset = covariance.square(), jnp.zeros(system.layout.size, system.dtype)
    screens = bool(parts.outliers and system.sensors)
    return Belief(
        anchor=anchor,
        offset=offset,
        covariance=covariance,
        relinearize_at=Point.of(parts.method, offset, covariance) if relinearizes else None,
        memories=parts.remembered or tuple(first_memory(part, system) for part in parts.adapt),
        at=at,
        started=jnp.array(False),
        fault=Fault.first((not_finite(anchor, covariance.factor), Cause.BAD_PRIOR, 0)),
        rival=Rival.none(offset.size, system.channel_count, system.dtype)
        if recovering(parts.outliers, system).any() or (relinearizes and screens)
        else None,
    )


def advance(
    system: System,
    parts: Parts,
    belief: Belief,
    at: At,
    readings: Float[Array, " m"],
    reference: Reference | None = None,
    smoothing: bool = False,
) -> tuple[Belief, Scores, Link | None]:
    """Take the belief to the row `at`, and update it with that row's readings."""
    return advance_in_full(system, parts, belief, at, readings, reference, smoothing)[:3]


def advance_in_full(
    system: System,
    parts: Parts,
    belief: Belief,
    at: At,
    readings: Float[Array, " m"],
    reference: Reference | None = None,
    smoothing: bool = False,
) -> tuple[Belief, Scores, Link | None, Correction, Prediction]:
    """As `advance`, with the update and the prediction that it made."""
    size = system.layout.size
    point = belief.relinearize_at or Point(belief.offset, belief.covariance)
    prediction = only_if(
        belief.started,
        lambda: predict(system, parts.method, belief, point, at),
        lambda blank: blank._replace(
            anchor=belief.anchor, transition=jnp.asarray(np.eye(size), system.dtype)
        ),
    )
    fresh, jump = prediction.noise, None
    if belief.rival is not None:
        jump = belief.rival.jump(
            matmul(lax.stop_gradient(prediction.transition), belief.rival.effect)
        )
        if reference is not None and reference.jump is not None:
            jump = jnp.where(belief.rival.won, jump, reference.jump)
        fresh = fresh.add(Covariance.from_factor(jump))
    predicted = belief.covariance.transform(prediction.transition).add(fresh)
    earlier = system.x(system.layout.plus(belief.anchor, point.offset))
    context = Context(system, earlier, belief.at, belief.started)

    def preferred(own: Point) -> Point:
        if reference is None or reference.mean is None:
            return own
        smoothed = Point(
            system.layout.minus(reference.mean, prediction.anchor),
            own.spread and Covariance.from_matrix(cast(Array, reference.cov), check=False),
        )
        return jax.tree.map(lambda a, b: jnp.where(reference.active, a, b), smoothed, own)

    def correct_at(point: Point) -> Correction:
        forecast, magnitude, fault = observe(
            system, parts.method, prediction, predicted, preferred(point), at, readings
        )
        forecast = forecast._replace(fresh=fresh if smoothing else None)
        if parts.method._uses_spread:
            # Sigma points are differences of whole values, and carry the rounding of those.
            blur = rounding_of(system.layout.magnitudes(prediction.anchor))
            forecast = forecast._replace(resolution=matvec(jnp.abs(forecast.jacobian), blur))
        if reference is not None and reference.cautious is not None:
            forecast = forecast.underweighted(reference.cautious)
        barred = reference and reference.barred
        corrected = correct(
            parts, context, belief.memories, forecast, magnitude, barred, size * smoothing
        )
        return corrected._replace(
            offset=prediction.offset + corrected.offset, fault=Fault.first(fault, corrected.fault)
        )

    if parts.method.iterations == 1:
        corrected = correct_at(Point.of(parts.method, prediction.offset, predicted))
    else:
        # A later pass is linearised where it is told, and a cautious one is not meant to converge.
        told = [] if reference is None else [reference.active, reference.cautious]
        corrected, unsettled = iterate(
            system,
            parts.method,
            prediction,
            predicted,
            correct_at,
            lambda offset: residuals_at(system, prediction, predicted, offset, at, readings),
            damped=~jnp.array([False, *(flag for flag in told if flag is not None)]).any(),
        )
    backward = None
    if smoothing:
        update, forecast = corrected.update, corrected.forecast
        # Noise that is added after an update has no place in the plain backward relation.
        plain = corrected.covariance.factor.shape == update.posterior.factor.shape
        backward = link(
            corrected.covariance,
            update,
            prediction.transition,
            forecast.jacobian,
            forecast.innovation,
            forecast.fresh if plain else None,
        )
    covariance = backward.filtered if backward else corrected.covariance.compress()
    fault = Fault.first(
        (~(jnp.isfinite(at.t) & (at.t >= belief.at.t)), Cause.BAD_TIME, 0),
        prediction.fault,
        corrected.fault,
        (not_finite(corrected.offset, covariance.factor**2), Cause.UPDATE_NOT_FINITE, 0),
    )
    if parts.method.iterations == 1:
        fault = Fault.first(belief.fault, fault)
    else:
        worst = belief.fault._replace(code=belief.fault.code * belief.fault.fatal)
        fault = Fault.first(worst, fault, belief.fault, (unsettled, Cause.NOT_CONVERGED, 0))
    rival, scores = belief.rival, corrected.scores
    if rival is not None:
        scores = scores._replace(recovered=jnp.any(cast(Array, jump) != 0))
        rival = _contested(system, parts, rival, prediction, corrected, covariance, reference)
    updated = Belief(
        anchor=prediction.anchor,
        offset=corrected.offset,
        covariance=covariance,
        relinearize_at=belief.relinearize_at
        and preferred(Point.of(parts.method, corrected.offset, covariance)),
        memories=corrected.memories,
        at=at,
        started=jnp.array(True),
        fault=fault,
        rival=rival,
    )
    return updated, scores, backward, corrected, prediction


def residuals_at(
    system: System,
    prediction: Prediction,
    covariance: Covariance,
    offset: Float[Array, " n"],
    at: At,
    readings: Float[Array, " m"],
) -> Float[Array, " m"]:
    """The readings less what the sensors themselves give at this offset from the anchor."""
    point = Point(offset, None)
    return observe(system, None, prediction, covariance, point, at, readings)[0].innovation


def _contested(
    system: System,
    parts: Parts,
    rival: Rival,
    prediction: Prediction,
    corrected: Correction,
    covariance: Covariance,
    reference: Reference | None,
) -> Rival:
    offered, weight = corrected.offered, cast(Array, corrected.scores.weight)
    offered = offered.keeping(recovering(parts.outliers, system) | (weight >= 1 / DISOWNED))
    if reference is not None and reference.barred is not None:
        offered = offered.keeping(~reference.barred)
    gain = jnp.where(system.considered[:, None], 0, corrected.update.gain)
    removed = matmul(*lax.stop_gradient((gain, corrected.forecast.jacobian)))
    return contest(
        rival, prediction.transition, offered, weight, removed, covariance, system.considered
    )
