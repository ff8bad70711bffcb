"""The likelihood of a linearised record with trial changes to its model, and its derivatives.

The readings y have a covariance V that no one forms. With u = inv(V) y, the slope of the
log-likelihood along a change dV is (u' dV u - tr(inv(V) dV)) / 2, and along a change dy of the mean
it is u' dy. The disturbance smoother gives every term. The curvatures are inner products of the
signatures dV u and dy, whitened by the filter's own gains; for variances that is the "average
information" of restricted maximum likelihood. So three sweeps serve any number of changes.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxrecon.kernels import (
    Covariance,
    as_one_kernel,
    condition,
    diagonal,
    diagonal_matrix,
    gram,
    log_density,
    matmul,
    matvec,
    row_sums,
    safe_reciprocal,
    safe_sqrt,
    sandwich,
    squared_norms,
)
from jaxrecon.studies._linear_record import LinearRecord


class Changes(NamedTuple):
    """What can be tried on a linearised model: for each state, or for each channel."""

    process: Any  # the logarithm of a factor on the variance of the process noise
    noise: Any  # the same for the sensor noise
    slow: Any  # the variance of a Gauss-Markov error
    force: Any
    offset: Any
    scale: Any
    delay: Any

    @classmethod
    def places(cls, states: int, channels: int) -> "Changes":
        """Where each kind lies when all are packed in one vector."""
        sizes = [states if name in ("process", "force") else channels for name in cls._fields]
        return cls(*np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1]))


class Outcome(NamedTuple):
    """The slope along each packed change is `seen - expected`. Residuals are in sigmas."""

    log_likelihood: Float[Any, " steps"]
    seen: Float[Any, " changes"]
    expected: Float[Any, " changes"]
    curvature: Float[Any, "changes changes"]
    precision: Float[Any, "steps m"]  # of a reading, given the past and the rest of its row
    outlier: Float[Any, "steps m"]  # a reading's residual, given all other readings
    jump: Float[Any, " steps"]  # the largest such residual among the states' steps
    # The mean slope along each scale and delay, were all the process noise an input's error.
    spurious: Float[Any, "2 m"] | None


class _Step(NamedTuple):
    """One step of the model, with a Gauss-Markov state for each channel after its own."""

    transition: Float[Array, "s s"]
    process: Float[Array, "s s"]  # a factor, as is the noise
    jacobian: Float[Array, "m s"]
    noise: Float[Array, "m m"]
    renewal: Float[Array, " m"]  # the share of a slow error's variance that is new
    patterns: Float[Array, "3 m"]  # of an offset, a scale factor and a delay in the readings
    elapsed: Float[Array, ""]


class _Gains(NamedTuple):
    gain: Float[Array, "s m"]
    whitener: Float[Array, "m m"]
    whitened: Float[Array, " m"]
    echoes: Float[Array, "2 m s"] | None  # of the two patterns with the predicted state's error


@jax.jit
def try_changes(
    record: LinearRecord,
    prior: Float[Array, "n n"],
    packed: Float[Array, " changes"],
    times: Float[Array, " m"],
) -> Outcome:
    """Filter the record with the changes made. `times` are those of the slow errors."""

    def sweeps() -> Outcome:
        places = Changes.places(len(prior), len(times))
        changes = Changes(*(packed[place[0] : place[-1] + 1] for place in places))
        rows = record, jnp.arange(len(record.elapsed)) == 0
        start = jnp.zeros(len(prior) + len(times), prior.dtype)
        factor = jnp.pad(prior, (0, len(times)))
        _, gains = lax.scan(
            partial(_filter, changes, times), (start, factor, jnp.zeros_like(factor)), rows
        )

        none = jnp.zeros(len(prior) + 2 * len(times), prior.dtype)
        last = start, jnp.zeros_like(factor), none, none
        (*_, seen, expected), (pulls, (precision, outlier, jump), spurious) = lax.scan(
            partial(_smooth, changes, times), last, (rows, gains), reverse=True
        )
        first = (
            jnp.zeros((len(start), len(packed)), prior.dtype),
            jnp.zeros((len(packed), len(packed)), prior.dtype),
            jnp.zeros_like(packed),
        )
        (_, curvature, slope), terms = lax.scan(
            partial(_whiten, changes, times), first, (rows, gains, pulls)
        )
        variances = np.arange(len(packed)) < len(none)
        # A variance and a mean are uncoupled on average.
        share = np.where(variances[:, None] == variances, np.where(variances, 0.5, 1), 0)
        return Outcome(
            terms,
            jnp.concatenate([seen / 2, slope[len(none) :]]),
            jnp.pad(expected / 2, (0, len(packed) - len(none))),
            curvature * share.astype(prior.dtype),
            precision,
            outlier,
            jump,
            None if spurious is None else spurious.sum(axis=0),
        )

    return as_one_kernel(sweeps)


def _step(changes: Changes, times: Array, row: LinearRecord, first: Array) -> _Step:
    decay = jnp.where(first, 0, jnp.exp(-row.elapsed / times))
    renewal = jnp.where(first, 1, -jnp.expm1(-2 * row.elapsed / times))
    return _Step(
        transition=block_diag(row.transition, diagonal_matrix(decay)),
        process=block_diag(
            jnp.exp(changes.process / 2)[:, None] * row.process,
            diagonal_matrix(jnp.sqrt(changes.slow * renewal)),
        ),
        jacobian=jnp.hstack([row.jacobian, diagonal_matrix(row.used)]),
        noise=jnp.exp(changes.noise / 2)[:, None] * row.noise,
        renewal=renewal,
        patterns=row.used * jnp.stack([row.used, row.predicted, -row.rate]),
        elapsed=row.elapsed,
    )


def _filter(changes: Changes, times: Array, carried: tuple, rows: tuple) -> tuple[tuple, _Gains]:
    """The mean is measured from the original filter's, so it stays small."""
    (mean, factor, shared), row, step = carried, rows[0], _step(changes, times, *rows)
    mean = matvec(step.transition, mean) + jnp.pad(changes.force * row.elapsed, (0, len(times)))
    predicted = Covariance.from_factor(factor).transform(step.transition)
    update = condition(
        predicted.add(Covariance.from_factor(step.process)),
        step.jacobian,
        Covariance.from_factor(step.noise),
    )
    added = jnp.sum(jnp.stack([changes.offset, changes.scale, changes.delay]) * step.patterns, 0)
    innovation = row.innovation - added - matvec(step.jacobian, mean)
    mean = mean + matvec(update.gain, innovation) - jnp.pad(row.correction, (0, len(times)))
    echoes = None
    if row.rate_slope is not None:
        shared, echoes = _echoes(shared, step, update.gain, row.rate_slope)
    gains = _Gains(update.gain, update.whitener, matvec(update.whitener, innovation), echoes)
    return (mean, update.posterior.compress().factor, shared), gains


def _echoes(shared: Array, step: _Step, gain: Array, rate_slope: Array) -> tuple[Array, Array]:
    """An input's noise moves the prediction and not the truth, so it is in the patterns too.

    There it correlates with the innovations, as a scale factor or a delay would. `shared` is the
    covariance of the state's error with the sum of all the process noise so far.
    """
    n = rate_slope.shape[1]
    before = matmul(step.transition, shared)
    shared = matmul(before, step.transition.T) + gram(step.process)
    scale = -matmul(step.jacobian[:, :n], shared[:, :n].T)
    delay = matmul(rate_slope, (shared - before)[:, :n].T)
    return shared - matmul(gain, matmul(step.jacobian, shared)), jnp.stack([scale, delay])


def _smooth(changes: Changes, times: Array, later: tuple, rows: tuple) -> tuple[tuple, tuple]:
    """The pulls of all the readings on this step's noises, and the variances of those pulls."""
    (pull, spread, seen, expected), (gain, whitener, whitened, echoes) = later, rows[1]
    step, states = _step(changes, times, *rows[0]), len(changes.process)
    row_pull, precision = matvec(whitener.T, whitened), gram(whitener.T)
    sensor_pull = row_pull - matvec(gain.T, pull)
    sensor_spread = precision + sandwich(gain.T, spread)
    kept = np.eye(len(pull), dtype=pull.dtype) - matmul(gain, step.jacobian)
    response = matmul(precision, step.jacobian) - matmul(gain.T, matmul(spread, kept))
    spurious = None if echoes is None else jnp.sum(response * echoes, axis=-1)
    pull = pull + matvec(step.jacobian.T, sensor_pull)
    spread = gram(matmul(whitener, step.jacobian).T) + sandwich(kept.T, spread)

    process, noise = gram(step.process[:states, :states]), gram(step.noise)
    seen += jnp.concatenate(
        [
            pull[:states] * matvec(process, pull[:states]),
            sensor_pull * matvec(noise, sensor_pull),
            step.renewal * pull[states:] ** 2,
        ]
    )
    expected += jnp.concatenate(
        [
            row_sums(process * spread[:states, :states]),
            row_sums(noise * sensor_spread),
            step.renewal * diagonal(spread)[states:],
        ]
    )
    residuals = (
        squared_norms(whitener.T),
        _in_sigmas(sensor_pull, sensor_spread),
        jnp.max(jnp.abs(_in_sigmas(pull, spread)[:states])),
    )
    earlier = matvec(step.transition.T, pull), sandwich(step.transition.T, spread)
    return (*earlier, seen, expected), ((pull, sensor_pull), residuals, spurious)


def _whiten(changes: Changes, times: Array, carried: tuple, rows: tuple) -> tuple[tuple, Array]:
    """Push every change's signature through the gains, and sum their inner products."""
    (errors, curvature, slope), (_, gains, (pull, sensor_pull)) = carried, rows
    step, n, m = _step(changes, times, *rows[0]), len(changes.process), len(times)

    def scaled(factor: Array, pull: Array) -> Array:
        matrix = gram(factor)
        return (diagonal_matrix(matvec(matrix, pull)) + matrix * pull) / 2

    def at(block: Array, row: int, rows: int, place: np.ndarray) -> Array:
        gaps = (row, rows - row - len(block)), (place[0], len(slope) - place[0] - block.shape[1])
        return jnp.pad(block, gaps)

    places = Changes.places(n, m)
    errors = (
        matmul(step.transition, errors)
        + at(scaled(step.process[:n, :n], pull[:n]), 0, n + m, places.process)
        + at(diagonal_matrix(step.renewal * pull[n:]), n, n + m, places.slow)
        + at(diagonal_matrix(jnp.full(n, step.elapsed)), 0, n + m, places.force)
    )
    innovations = (
        matmul(step.jacobian, errors)
        + at(scaled(step.noise, sensor_pull), 0, m, places.noise)
        + at(jnp.hstack([diagonal_matrix(one) for one in step.patterns]), 0, m, places.offset)
    )
    white = matmul(gains.whitener, innovations).T
    sums = curvature + gram(white), slope + matvec(white, gains.whitened)
    term = log_density(gains.whitener, gains.whitened)
    return (errors - matmul(gains.gain, innovations), *sums), term


def _in_sigmas(pull: Array, spread: Array) -> Array:
    return pull * safe_reciprocal(safe_sqrt(diagonal(spread)))
