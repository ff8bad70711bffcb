"""The exact step of a Markov process with one repeated pole, for one channel.

Every built-in process is the first entry of a chain that white noise of density q drives,

    dz(i)/dt = decay (z(i+1) - z(i)),    or    dz(i)/dt = z(i+1)  if nothing decays,

the last entry taking the noise in place of z(i+1). The response to a kick k places down the chain,
a time s ago, is (decay s)^k exp(-decay s) / k!, or s^k / k!. In the first form every entry has the
value's units, so a decay that varies is only a change of clock, and leaves the process stationary.

Continuous dynamics feel the process all through a step, and no solver could follow one that is
much shorter-lived than the step. They are given the straight line that has the process's own first
two integrals over the step, drawn jointly with its end. A force then moves a velocity and a
position exactly, for any step.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxrecon.kernels import Covariance, matmul

Scalar = Float[Array, ""]

_SERIES_TERMS = 18  # enough for float64, up to an argument of one
# After this many time constants a response is a straight line, to one part in 1e9.
_MEMORY, _NODES_IN_MEMORY = 24.0, 22


def transition(
    order: int, decay: Scalar | None, dt: Scalar, with_line: bool
) -> Float[Array, "rows order"]:
    """The chain after `dt` and then, `with_line`, the line's two ends, from the chain before."""
    return jnp.stack([_response(order, k, decay, dt, 1.0, with_line) for k in range(order)], axis=1)


def noise(
    order: int, decay: Scalar | None, density: Scalar, dt: Scalar, with_line: bool
) -> Covariance:
    """What the step's noise adds to the rows of `transition`."""
    if order == 1 and not with_line:
        fading = 1.0 if decay is None else _fading_moments(2 * decay * dt, 1)[0]
        return Covariance.from_variances((density * dt * fading)[None])
    if decay is None:
        ago, weights = _gauss(order + 2 * with_line, 0.0, jnp.ones_like(dt))
    else:
        recent = _MEMORY / jnp.maximum(decay * dt, _MEMORY)
        panels = _gauss(_NODES_IN_MEMORY, 0.0, recent), _gauss(2, recent, jnp.ones_like(dt))
        ago, weights = (jnp.concatenate(pair) for pair in zip(*panels, strict=True))
    responses = _response(order, order - 1, decay, dt, ago, with_line)
    weights = weights * density * dt
    factor = lax.stop_gradient(responses * jnp.sqrt(weights))
    return Covariance(factor, matmul(responses * weights, responses.T)).compress()


def _response(
    order: int, place: int, decay: Scalar | None, dt: Scalar, ago: Any, with_line: bool
) -> Float[Array, "rows *nodes"]:
    """To a unit kick at `place` in the chain, the fraction `ago` of the step before its end."""
    lag = ago * dt if decay is None else ago * dt * decay
    faded = jnp.ones_like(lag) if decay is None else jnp.exp(-lag)
    powers = [lag**k / math.factorial(k) for k in range(place + 1)]
    rows = [faded * powers[place - i] if i <= place else 0 * faded for i in range(order)]
    if with_line:
        moments = [1 / (k + 1) for k in range(place + 2)]
        *_, lower, higher = moments if decay is None else _fading_moments(lag, place + 2)
        once, twice = ago * powers[place] * lower, ago**2 * powers[place] * (lower - higher)
        rows += [6 * twice - 2 * once, 4 * once - 6 * twice]
    return jnp.stack(rows)


def _fading_moments(rate: Array, count: int) -> list[Any]:
    """The integrals of u^n exp(-rate u) from 0 to 1, for each n below `count`."""
    slow = rate < 1
    small, large = jnp.where(slow, rate, 0), jnp.where(slow, 1, rate)
    moments, recurred = [], -jnp.expm1(-large) / large
    for n in range(count):
        series: Any = 0.0
        for k in reversed(range(_SERIES_TERMS)):
            series = 1 / (math.factorial(k) * (n + k + 1)) - small * series
        moments.append(jnp.where(slow, series, recurred))
        recurred = ((n + 1) * recurred - jnp.exp(-large)) / large
    return moments


def _gauss(count: int, start: Any, end: Scalar) -> tuple[Array, Array]:
    roots, weights = (part.astype(end.dtype) for part in np.polynomial.legendre.leggauss(count))
    return start + (end - start) * (roots + 1) / 2, (end - start) * weights / 2
