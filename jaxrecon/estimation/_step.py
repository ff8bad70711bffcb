"""One step of every filter: predict, weigh the readings, update."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxrecon.estimation._adaptation import Context, first_memory
from jaxrecon.estimation._belief import Belief, Parts, Point, Prediction, Reference, Scores
from jaxrecon.estimation._correct import Correction, correct
from jaxrecon.estimation._guards import Fault, not_finite, only_if
from jaxrecon.estimation._linearize import observe, predict
from jaxrecon.estimation._methods import Method
from jaxrecon.estimation._status import Cause
from jaxrecon.kernels import Covariance, Link, link, matvec
from jaxrecon.model import At
from jaxrecon.model._system import System


def start(system: System, parts: Parts, at: At, relinearizes: bool = False) -> Belief:
    anchor, covariance = system.prior(at)
    covariance, offset = covariance.square(), jnp.zeros(system.layout.size, system.dtype)
    return Belief(
        anchor=anchor,
        offset=offset,
        covariance=covariance,
        relinearize_at=Point.of(parts.method, offset, covariance) if relinearizes else None,
        memories=parts.remembered or tuple(first_memory(part, system) for part in parts.adapt),
        at=at,
        started=jnp.array(False),
        fault=Fault.first((not_finite(anchor, covariance.factor), Cause.BAD_PRIOR, 0)),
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
    predicted = belief.covariance.transform(prediction.transition).add(prediction.noise)
    earlier = system.x(system.layout.plus(belief.anchor, point.offset))
    context = Context(system, earlier, belief.at, belief.started)

    def preferred(own: Point) -> Point:
        if reference is None:
            return own
        smoothed = Point(
            system.layout.minus(reference.mean, prediction.anchor),
            own.spread and Covariance.from_matrix(reference.cov, check=False),
        )
        return jax.tree.map(lambda a, b: jnp.where(reference.active, a, b), smoothed, own)

    def correct_at(point: Point) -> Correction:
        forecast, magnitude, fault = observe(
            system, parts.method, prediction, predicted, preferred(point), at, readings
        )
        barred = reference and reference.barred
        corrected = correct(
            parts, context, belief.memories, forecast, magnitude, barred, size * smoothing
        )
        return corrected._replace(
            offset=prediction.offset + corrected.offset, fault=Fault.first(fault, corrected.fault)
        )

    corrected = _iterate(
        parts.method, correct_at, Point.of(parts.method, prediction.offset, predicted)
    )
    backward = None
    if smoothing:
        update, forecast = corrected.update, corrected.forecast
        whitened = matvec(update.whitener, forecast.innovation)
        backward = link(
            corrected.covariance, update, prediction.transition, forecast.jacobian, whitened
        )
    covariance = backward.filtered if backward else corrected.covariance.compress()
    fault = Fault.first(
        belief.fault,
        (~(jnp.isfinite(at.t) & (at.t >= belief.at.t)), Cause.BAD_TIME, 0),
        prediction.fault,
        corrected.fault,
        (not_finite(corrected.offset, covariance.factor**2), Cause.UPDATE_NOT_FINITE, 0),
    )
    updated = Belief(
        anchor=prediction.anchor,
        offset=corrected.offset,
        covariance=covariance,
        relinearize_at=reference
        and preferred(Point.of(parts.method, corrected.offset, covariance)),
        memories=corrected.memories,
        at=at,
        started=jnp.array(True),
        fault=fault,
    )
    return updated, corrected.scores, backward, corrected, prediction


def _iterate(method: Method, correct_at: Callable[[Point], Correction], first: Point) -> Correction:
    """Every iteration starts from the same prediction, so a reading counts once."""

    def again(point: Point, _: None) -> tuple[Point, Correction]:
        corrected = correct_at(point)
        return Point.of(method, corrected.offset, corrected.covariance), corrected

    if method.iterations == 1:
        return correct_at(first)
    # With the last iteration in the loop too, the sensors are compiled once.
    _, corrections = lax.scan(again, first, length=method.iterations)
    return jax.tree.map(lambda each: each[-1], corrections)
