"""A smoother's pass as a linear model of the whole record, and how well that model holds."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxrecon.estimation._belief import Belief, Parts, Point, Reference
from jaxrecon.estimation._forecast import Forecast
from jaxrecon.estimation._hindsight import Lock
from jaxrecon.estimation._iterate import sensor_errors
from jaxrecon.estimation._linearize import predict
from jaxrecon.estimation._passes import Record, Told, scan_rows
from jaxrecon.estimation._step import residuals_at
from jaxrecon.kernels import (
    Covariance,
    Link,
    as_one_kernel,
    diagonal,
    matvec,
    respond,
    safe_reciprocal,
    safe_sqrt,
    sandwich,
    smooth_backward,
)
from jaxrecon.model._bounded import within_bounds
from jaxrecon.model._system import System


class Rows(NamedTuple):
    """What each row of the filter leaves. Offsets are from its anchor."""

    anchor: Float[Array, "*steps packed"]
    predicted: Float[Array, "*steps n"]
    filtered: Float[Array, "*steps n"]
    link: Link
    innovation: Float[Array, "*steps m"]  # this and the next two, before any reading is rejected
    jacobian: Float[Array, "*steps m n"]
    noise: Float[Array, "*steps m"]  # variances
    used: Bool[Array, "*steps m"]
    lock: Lock | None


class LinearPass(NamedTuple):
    rows: Rows
    offset: Float[Array, "steps n"]  # smoothed
    cov: Float[Array, "steps n n"]
    told: Told
    last: Belief

    @property
    def residuals(self) -> Float[Array, "steps m"]:
        """Of each reading from the smoothed estimate, in the sigmas of one that was left out."""
        rows = self.rows
        left = rows.innovation - jax.vmap(matvec)(rows.jacobian, self.offset - rows.predicted)
        variances = rows.noise + diagonal(jax.vmap(sandwich)(rows.jacobian, self.cov))
        return left * safe_reciprocal(safe_sqrt(variances))


def linear_pass(system: System, parts: Parts, record: Record, reference: Reference) -> LinearPass:
    def keep(belief: Belief, link: Link, correction: Any, prediction: Any) -> Rows:
        offered = correction.offered
        return Rows(
            *(belief.anchor, prediction.offset, belief.offset, link),
            *(offered.innovation, offered.jacobian, offered.noise.variances),
            *(correction.forecast.observed, belief.rival and Lock.of(belief.rival)),
        )

    def run() -> LinearPass:
        last, rows, told = scan_rows(system, parts, record, reference, True, keep)
        correction, cov = smooth_backward(rows.link, system.considered)
        return LinearPass(rows, rows.filtered + correction, cov, told, last)

    return as_one_kernel(run)


def correction_at(
    system: System, record: Record, linear: LinearPass, offsets: Float[Array, "steps n"]
) -> Float[Array, "steps n"]:
    """How the pass's result would move, were it told its errors of linearisation on this path."""
    layout = system.layout

    def errors(carried: tuple[Belief, Array], row: tuple[Record, Rows, Array]) -> tuple[tuple, Any]:
        (before, moved), (given, frozen, offset) = carried, row
        covariance = frozen.link.filtered
        offset = within_bounds(layout, frozen.anchor, offset, covariance)
        prediction = predict(system, None, before, Point(before.offset, None), given.at)
        expected = frozen.predicted + matvec(frozen.link.transition, moved)
        defect = layout.minus(prediction.anchor, layout.plus(frozen.anchor, expected))
        stepped = before.started if given.padding is None else before.started & ~given.padding

        here = prediction._replace(anchor=frozen.anchor)
        residuals = residuals_at(system, here, covariance, offset, given.at, given.readings)
        unused = Covariance.zero(0, system.dtype)
        used = Forecast(frozen.innovation, frozen.used, frozen.jacobian, unused, unused)
        after = before._replace(
            anchor=frozen.anchor,
            offset=offset,
            covariance=covariance,
            at=given.at,
            started=jnp.array(True),
        )
        return (after, offset - frozen.filtered), (
            jnp.where(stepped, defect, 0),
            sensor_errors(used, offset - frozen.predicted, residuals),
        )

    def run() -> Array:
        first = linear.last._replace(started=jnp.array(False), relinearize_at=None, rival=None)
        rows = record, linear.rows, offsets
        _, (defects, misfits) = lax.scan(errors, (first, first.offset), rows)
        return respond(linear.rows.link, defects, misfits, system.considered)

    return as_one_kernel(run)
