"""A model function as a method sees it, and the linear model that results.

A method that takes points across the state's spread is given only the function's departure from its
tangent, with what is mere rounding set to zero. A linear function thus comes out exactly as in the
EKF, which a noiseless sensor depends on, and the tangent serves where the spread has no width.

A point that would turn an angle too far, or cross a bound, is drawn in, and the function is
continued in a straight line from there.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxrecon.estimation._methods import Method
from jaxrecon.kernels import Covariance, matvec, rounding, safe_sqrt
from jaxrecon.model._bounded import Bounded
from jaxrecon.model._channels import Channels
from jaxrecon.model._layout import Layout, Leaf
from jaxrecon.model._manifolds import Angle, Quaternion
from jaxrecon.model._motion import Packed, value_and_jacobian

_WIDEST_TURN = 2 * np.pi / 3  # a sine still rises with its angle here, and no difference wraps
_NEAREST_TO_BOUND = 0.9  # of the way there
_PROBE = 4.0  # radians: past half a turn


class Linearization(NamedTuple):
    """f(point + e) = value (+) (bias + jacobian @ e + noise of covariance `residual`)."""

    value: Float[Array, " packed"]
    bias: Float[Array, " m"]
    jacobian: Float[Array, "m n"]
    residual: Covariance | None


def approximate(
    method: Method | None,
    function: Callable[[Array], Array],
    point: Float[Array, " n"],
    spread: Covariance | None,
    layout: Layout,
    state: Array,
    channels: Channels | None = None,
) -> Linearization:
    """Linearise a sensor's `channels`, or else the dynamics. With no method, only evaluate.

    `point` starts with the offset that gives `state`, and may go on with further errors.
    """
    minus = channels.minus if channels else layout.minus
    zeros = jnp.zeros(channels.size if channels else layout.size, point.dtype)
    flat = jnp.zeros((zeros.size, point.size), point.dtype)
    if method is None:
        return Linearization(function(point), zeros, flat, None)
    if spread is None or not method._uses_spread:
        value, jacobian = value_and_jacobian(function, minus, point)
        return Linearization(value, zeros, jacobian, None)

    try:
        value, tangent = value_and_jacobian(function, minus, point)
        tangent = lax.stop_gradient(jnp.where(jnp.isfinite(tangent), tangent, 0))
    except (NotImplementedError, TypeError, ValueError):  # as for a callback, with no derivative
        value, tangent = function(point), flat
    sizes = jnp.pad(layout.magnitudes(state), (0, point.size - layout.size)) + jnp.abs(point)
    if channels is None:
        own = layout.magnitudes(value)
    else:
        own = zeros + 1 if channels.rotates else jnp.abs(value)

    def beyond_tangent(step: Array) -> Array:
        rest = minus(function(point + step), value) - matvec(tangent, step)
        blur = rounding(step) * (own + matvec(jnp.abs(tangent), sizes + jnp.abs(step)))
        return rest - lax.stop_gradient(jnp.where(jnp.abs(rest) <= blur, rest, 0))

    def departure(step: Array) -> Array:
        share = _share_within(layout, state, step, bounds=True)
        if channels is None:
            turned = _share_within(layout, value, matvec(tangent, step), bounds=False)
            share = jnp.minimum(share, turned)
        elif channels.rotates or np.any(channels.sensor.angles):
            # A bearing levels off by itself, and keeps its point. A compass does not.
            angles = np.asarray(channels.rotates or channels.sensor.angles)
            turned = _share(_turn(angles * matvec(tangent, step), channels.rotates), _WIDEST_TURN)
            shares = jnp.stack([share, jnp.minimum(share, turned)])
            far, near = jax.vmap(lambda share: beyond_tangent(share * step) / share)(shares)
            straight = shares[1] * jnp.abs(angles * near).max() < 0.15 * _WIDEST_TURN
            return jnp.where(straight, near, far)
        return beyond_tangent(share * step) / share

    bias, slope, residual = method.linearize(departure, spread.cholesky())
    if bias.shape != zeros.shape or slope.shape != flat.shape:
        raise ValueError(
            f"{type(method).__name__}.linearize must give a mean of shape {zeros.shape} and a "
            f"slope of shape {flat.shape}; it gives {bias.shape} and {slope.shape}"
        )
    noise = None if residual is None else Covariance.from_factor(residual)
    return Linearization(value, bias, tangent + slope, noise)


def _share_within(layout: Layout, state: Packed, step: Array, bounds: bool) -> Float[Array, ""]:
    """How much of the step turns no leaf too far and, with `bounds`, crosses none."""
    share = jnp.ones((), step.dtype)
    for leaf in layout.leaves:
        if leaf.kind is None or not leaf.tangent:
            continue
        value = state[leaf.packed.start : leaf.packed.stop]
        move = step[leaf.tangent.start : leaf.tangent.stop]
        if not isinstance(leaf.kind, Bounded):
            turn = _turn(_wrapping(leaf, value) * move, together=leaf.curved)
            share = jnp.minimum(share, _share(turn, _WIDEST_TURN))
        elif bounds:
            lower, upper = (np.asarray(b, step.dtype) for b in (leaf.kind.lower, leaf.kind.upper))
            room = _NEAREST_TO_BOUND * jnp.where(move > 0, upper - value, value - lower)
            tight = (room > 0) & (jnp.abs(move) > room)
            shares = jnp.where(tight, room, 1) / jnp.where(tight, jnp.abs(move), 1)
            share = jnp.minimum(share, shares.min())
    return share


def _wrapping(leaf: Leaf, value: Array) -> Array | bool:
    """Which of a leaf's errors are angles: those that do not come back from past half a turn."""
    kind = leaf.kind
    if kind is None or isinstance(kind, Angle | Quaternion):
        return kind is not None
    origin = lax.stop_gradient(value).reshape(leaf.shape)

    def lost(step: Array) -> Array:
        back = kind.minus(kind.plus(origin, step.reshape(leaf.tangent_shape)), origin)
        return jnp.sum((back.ravel() - step) * step) < -_PROBE

    return jax.vmap(lost)(_PROBE * jnp.eye(len(leaf.tangent), dtype=value.dtype))


def _turn(angles: Array, together: bool) -> Float[Array, ""]:
    return safe_sqrt(jnp.sum(angles**2)) if together else jnp.abs(angles).max()


def _share(size: Array, most: Array | float) -> Array:
    return most / jnp.maximum(size, most)
