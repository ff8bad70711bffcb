"""One update, linearised again and again about its own damped result."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxrecon.estimation._belief import Point, Prediction
from jaxrecon.estimation._correct import Correction
from jaxrecon.estimation._damping import Course, Stride, rounding_of, stride, without_derivatives
from jaxrecon.estimation._forecast import Forecast
from jaxrecon.estimation._methods import Method
from jaxrecon.kernels import Covariance, matvec, safe_sqrt
from jaxrecon.model._bounded import within_bounds
from jaxrecon.model._system import System

_UNSOUND = 5.0  # sigmas from the answer, beyond which an update is a failure

Residuals = Callable[[Float[Array, " n"]], Float[Array, " m"]]


def iterate(
    system: System,
    method: Method,
    prediction: Prediction,
    predicted: Covariance,
    correct_at: Callable[[Point], Correction],
    residuals: Residuals,
    damped: Bool[Array, ""],
) -> tuple[Correction, Bool[Array, ""]]:
    """The last update, and whether it is still far from the answer.

    Every iteration starts from the same prediction, so a reading counts once.
    """
    layout = system.layout

    def choose(point: Point, corrected: Correction, course: Course) -> Stride:
        step = corrected.offset - point.offset
        gain = jnp.where(system.considered[:, None], 0, corrected.update.gain)

        def correction(share: Array) -> Array:
            trial = within_bounds(layout, prediction.anchor, point.offset + share * step, predicted)
            moved = trial - prediction.offset
            return matvec(gain, sensor_errors(corrected.forecast, moved, residuals(trial)))

        sizes = layout.magnitudes(prediction.anchor) + jnp.abs(corrected.offset)
        std = safe_sqrt(corrected.covariance.variances)
        return stride(
            step, std, rounding_of(sizes), correction, course, damped, method._uses_spread
        )

    def again(carried: tuple[Point, Course], _: None) -> tuple[tuple, tuple[Correction, Array]]:
        point, course = carried
        corrected = correct_at(point)
        taken = without_derivatives(lambda: choose(point, corrected, course))
        offset = corrected.offset - (1 - taken.share) * (corrected.offset - point.offset)
        following = Point.of(method, offset, corrected.covariance), taken.course
        return following, (corrected._replace(offset=offset), taken.remaining)

    # With the last iteration in the loop too, the sensors are compiled once.
    first = Point.of(method, prediction.offset, predicted), Course.fresh(prediction.offset)
    _, results = lax.scan(again, first, length=method.iterations)
    corrected, remaining = jax.tree.map(lambda each: each[-1], results)
    return corrected, damped & (remaining > _UNSOUND)


def sensor_errors(
    linear: Forecast, moved: Float[Array, " n"], residuals: Float[Array, " m"]
) -> Float[Array, " m"]:
    """The true residuals less the linear model's, with the state `moved` off its prediction."""
    expected = linear.innovation - matvec(linear.jacobian, moved)
    return jnp.where(linear.observed, residuals - expected, 0)
