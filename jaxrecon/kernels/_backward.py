"""The smoother's backward step, without an inverse or a subtraction.

Write each filtered error as `factor @ z`, with z a vector of unit normals. The forward pass finds
how one step's z depends on the next one's,

    z(k-1) = shift + slope @ z(k) + independent noise,

by carrying z(k-1) through its eliminations as extra rows. Running that relation backward from
z = N(0, I) is the smoother of Rauch, Tung and Striebel (1965) in whitened coordinates. The slope is
a contraction, so singular covariances need no care and rounding does not grow.

A Schmidt update is the optimal one, followed by noise that gives the consider parameters their
lost covariance back. Treating it as that noise makes the result the consistent consider smoother:
what a copy of each state would become if the Schmidt filter carried it to the end.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxrecon.kernels._covariance import Covariance, keeping_rule, with_derivative_of
from jaxrecon.kernels._factorise import triangularise
from jaxrecon.kernels._linalg import diagonal, factor_product, gram, matmul, matvec, sandwich, widen
from jaxrecon.kernels._update import Update, condition


class Link(NamedTuple):
    """What one step of the filter leaves for the smoother."""

    filtered: Covariance
    shift: Float[Array, "*steps n"]
    slope: Float[Array, "*steps n n"]
    scatter: Float[Array, "*steps n n"]  # the covariance of the independent noise
    # The rest serves the adjoint forms.
    transition: Float[Array, "*steps n n"]  # into this step
    jacobian: Float[Array, "*steps m n"]
    gain: Float[Array, "*steps n m"]
    whitener: Float[Array, "*steps m m"]
    whitened: Float[Array, "*steps m"]
    shift_gain: Float[Array, "*steps n m"]  # from the whitened innovation to `shift`
    moved: Float[Array, "*steps n"]  # by the update
    fresh: Covariance | None  # the noise on the way to this step


def link(
    filtered: Covariance,
    update: Update,
    transition: Float[Array, "n n"],
    jacobian: Float[Array, "m n"],
    innovation: Float[Array, " m"],
    fresh: Covariance | None,
) -> Link:
    """Compress the filtered covariance, and note how the previous step depends on the result."""
    size, width = filtered.factor.shape
    whitened = matvec(update.whitener, innovation)
    columns, rest = triangularise(
        jnp.vstack([filtered.factor, widen(update.traced_factor, width)]), size
    )
    return Link(
        filtered=filtered.refactor(columns[:size]),
        shift=matvec(update.traced_gain, lax.stop_gradient(whitened)),
        slope=columns[size:],
        scatter=factor_product(rest, rest.T),
        transition=transition,
        jacobian=jacobian,
        gain=update.gain,
        whitener=update.whitener,
        whitened=whitened,
        shift_gain=update.traced_gain,
        moved=matvec(update.gain, innovation),
        fresh=fresh,
    )


def smooth_backward(
    links: Link,
    considered: np.ndarray | None = None,
    finish: Callable[..., Any] = lambda correction, cov: (correction, cov),
    *extras: Array,
) -> Any:
    """Each step's `finish(correction to the filtered mean, smoothed covariance, *extras)`."""

    @jax.checkpoint
    def back(later: tuple, row: tuple) -> tuple[tuple, Any]:
        step, *rest = row
        whitened, values = _whitened_step(later[0], step)
        adjoint, twins = _adjoint_step(later[1], step)
        correction, cov = with_derivative_of(values, twins)
        response, following = later[2:]
        if following is not None and step.fresh is not None:
            correction, cov = _steadied((correction, cov), step.filtered, following)
            following = _Following(step.transition, step.fresh, correction + step.moved, cov)
        if considered is not None and considered.any():
            response, cross = _cross_step(response, step, considered)
            correction = jnp.where(considered, 0, correction)
            cov = jnp.where(considered, cross, jnp.where(considered[:, None], cross.T, cov))
            cov = jnp.where(considered[:, None] & considered, step.filtered.matrix, cov)
        return (whitened, adjoint, response, following), finish(
            correction, (cov + cov.T) / 2, *rest
        )

    identity = jnp.eye(links.shift.shape[-1], dtype=links.shift.dtype)
    zero = jnp.zeros_like(identity)
    beyond = links.fresh and _Following(
        zero, jax.tree.map(lambda rows: jnp.zeros_like(rows[0]), links.fresh), zero[0], zero
    )
    last = (zero[0], identity), (zero[0], zero), zero, beyond
    return lax.scan(back, last, (links, *extras), reverse=True)[1]


def respond(
    links: Link,
    pushes: Float[Array, "steps n"],
    readings: Float[Array, "steps m"],
    considered: np.ndarray,
) -> Float[Array, "steps n"]:
    """How the smoothed means move if these are added to each prediction and to each reading."""

    def forward(mean: Array, row: tuple[Link, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        step, push, reading = row
        mean = matvec(step.transition, mean) + push
        innovation = reading - matvec(step.jacobian, mean)
        mean = mean + jnp.where(considered, 0, matvec(step.gain, innovation))
        return mean, (mean, matvec(step.shift_gain, matvec(step.whitener, innovation)))

    def back(later: Array, row: tuple[Link, Array, Array]) -> tuple[Array, Array]:
        step, mean, shift = row
        smoothed = mean + jnp.where(considered, 0, matvec(step.filtered.factor, later))
        return shift + matvec(step.slope, later), smoothed

    zero = jnp.zeros_like(pushes[0])
    _, filtered = lax.scan(forward, zero, (links, pushes, readings))
    return lax.scan(back, zero, (links, *filtered), reverse=True)[1]


_Moments = tuple[Float[Array, " n"], Float[Array, "n n"]]


def _whitened_step(later: _Moments, step: Link) -> tuple[_Moments, _Moments]:
    mean, cov = later
    factor = step.filtered.factor
    earlier = step.shift + matvec(step.slope, mean), step.scatter + sandwich(step.slope, cov)
    return earlier, (matvec(factor, mean), sandwich(factor, cov))


def _adjoint_step(later: _Moments, step: Link) -> tuple[_Moments, _Moments]:
    """The same smoother in Bierman's (1973) adjoint form: less accurate, but smooth everywhere."""
    pull, information = later
    matrix = step.filtered.matrix
    moved = matmul(step.jacobian, step.transition)
    seen, kept = matmul(step.whitener, moved).T, (step.transition - matmul(step.gain, moved)).T
    earlier = (
        matvec(seen, step.whitened) + matvec(kept, pull),
        gram(seen) + sandwich(kept, information),
    )
    return earlier, (matvec(matrix, pull), matrix - sandwich(matrix, information))


class _Following(NamedTuple):
    """The step after this one: the way there, and its smoothed moments about its prediction."""

    transition: Float[Array, "n n"]
    fresh: Covariance
    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]


@jax.custom_jvp
def _steadied(smoothed: _Moments, filtered: Covariance, following: _Following) -> _Moments:
    """Mend the derivative where later readings take away nearly all of a filtered variance.

    The adjoint form finds what is left by a subtraction. The form of Rauch, Tung and Striebel has
    only products, but is not smooth where a prediction is singular, so it serves only here.
    """
    return smoothed


@_steadied.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[_Moments, _Moments]:
    def by_products(filtered: Covariance, following: _Following) -> _Moments:
        update = condition(filtered, following.transition, following.fresh)
        cov = update.posterior.matrix + sandwich(update.gain, following.cov)
        return matvec(update.gain, following.mean), cov

    def better(smoothed: _Moments, *given: Any) -> _Moments:
        cov, filtered = lax.stop_gradient((smoothed[1], given[0].matrix))
        cancels = diagonal(cov) < jnp.finfo(cov.dtype).eps ** 0.375 * diagonal(filtered)
        return lax.cond(cancels.any(), lambda: by_products(*given), lambda: smoothed)

    return keeping_rule(_steadied, *primals), jax.jvp(better, primals, tangents)[1]


def _cross_step(later: Array, step: Link, considered: np.ndarray) -> tuple[Array, Array]:
    """The covariance of each smoothed error (rows) with the Schmidt filter's own (columns).

    Consider parameters keep their filtered values, so these are the smoother's cross terms. Its
    weights come from the full gain, while the errors that they weigh follow the Schmidt gain.
    """
    moved = matmul(step.jacobian, step.transition)
    removed = matmul(step.gain, moved)
    full = step.transition - removed
    schmidt = step.transition - jnp.where(considered[:, None], 0, removed)
    earlier = gram(matmul(step.whitener, moved).T) + matmul(matmul(full.T, later), schmidt)
    return earlier, step.filtered.matrix - sandwich(step.filtered.matrix, later)
