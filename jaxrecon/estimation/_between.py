"""The smoothed state between two rows, which leaves the rows' own estimates alone.

The state part of the way through a step, and the state at its end, are both linear in the row's
error and the step's noises. Conditioning the one on the other is a step of the RTS smoother. An
input's error is one draw for the whole step, so it enters both.
"""

import copy
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrecon.estimation._belief import Belief, Point
from jaxrecon.estimation._guards import Fault
from jaxrecon.estimation._linearize import predict
from jaxrecon.estimation._methods import Method
from jaxrecon.estimation._trace import Adjoint, Step, beyond
from jaxrecon.kernels import Covariance, condition, matmul, matvec, safe_reciprocal, sandwich
from jaxrecon.model import At, Continuous
from jaxrecon.model._arrays import as_function
from jaxrecon.model._motion import Flowing, Interval, Packed, value_and_jacobian
from jaxrecon.model._system import System


class Found(NamedTuple):
    """An estimate at one time, about an anchor."""

    anchor: Packed
    offset: Float[Array, " n"]
    cov: Float[Array, "n n"]
    at: At
    fault: Fault


class Ahead(NamedTuple):
    """The row that ends a step."""

    step: Step
    shift: Float[Array, " n"]  # these two are from `smoothed_as_read`
    cov: Float[Array, "n n"]
    adjoint: Adjoint  # of its predicted state


def between(
    system: System, method: Method, belief: Belief, ahead: Ahead, time: Float[Array, ""]
) -> Found:
    size, end, whole = system.layout.size, ahead.step.belief.at, ahead.step.prediction
    fraction = (time - belief.at.t).astype(system.dtype) * safe_reciprocal(belief.at.dt)
    start, middle = _split(system, belief.at, end, fraction)
    legs = _for_part_of_a_step(system, belief, fraction)
    point = belief.relinearize_at or Point(belief.offset, belief.covariance)
    first = predict(legs, method, belief._replace(at=start), point, middle)
    reached = belief.covariance.transform(first.transition).add(first.noise).compress()
    halfway = belief._replace(
        anchor=first.anchor, offset=first.offset, covariance=reached, at=middle
    )
    second = predict(legs, method, halfway, Point(jnp.zeros_like(first.offset), reached), end)

    # The parts add their noise by the step; here it gathers evenly in time.
    adapted = beyond(ahead.step.noise_before, whole.noise)
    # A delayed sensor's copies are made at rows, so no noise from within the step reaches them.
    noisy, identity = whole.noise.variances > 0, jnp.eye(size, dtype=system.dtype)
    causes = [
        (belief.covariance, first.transition, whole.transition),
        (first.noise, identity, jnp.where(noisy[:, None], second.transition, 0)),
    ]
    if adapted.factor.size:
        causes.append((adapted.scale(fraction), identity, identity))
    if system.input_errors:
        causes.append(_input_errors(system, legs, belief, point, start, middle, end))
    spreads, now, then = zip(*causes, strict=True)
    hidden, to_now, to_end = Covariance.independent(spreads), jnp.hstack(now), jnp.hstack(then)
    update = condition(hidden, to_end, second.noise.mask(noisy).add(adapted.scale(1 - fraction)))
    gain = matmul(to_now, update.gain)
    shift = matvec(gain, ahead.shift)
    left = update.posterior.transform(to_now)
    cov = left.refactor(left.factor).matrix + sandwich(gain, ahead.cov)

    if system.considered.any():
        held, predicted = system.considered, hidden.transform(to_now).matrix
        link = matmul(matmul(to_now, hidden.matrix), to_end.T)
        cross = predicted - sandwich(link, ahead.adjoint.response)
        cov = jnp.where(held, cross, jnp.where(held[:, None], cross.T, cov))
        cov, shift = jnp.where(held[:, None] & held, predicted, cov), jnp.where(held, 0, shift)
    at = middle._replace(elapsed=start.dt)
    fault = Fault.first(first.fault, second.fault)
    return Found(first.anchor, first.offset + shift, (cov + cov.T) / 2, at, fault)


def _split(system: System, at: At, end: At, fraction: Float[Array, ""]) -> tuple[At, At]:
    """The rows that start the two parts of a step. Both hold the same samples of the inputs."""
    start = at._replace(dt=fraction * at.dt)
    middle = Interval(at, end.inputs).within(fraction, system.motion.interpolated)
    middle = middle._replace(dt=(1 - fraction) * at.dt)
    if at.sampling is None:
        return start, middle
    before, after = [], []
    for clock in at.sampling:
        last = jnp.where(clock.ends, 1, clock.next_fraction)
        place = clock.fraction + fraction * (last - clock.fraction)
        before.append(replace(clock, next_fraction=place, ends=jnp.array(False)))
        after.append(replace(clock, fraction=place))
    return start._replace(sampling=tuple(before)), middle._replace(sampling=tuple(after))


def _for_part_of_a_step(system: System, belief: Belief, fraction: Float[Array, ""]) -> System:
    """The system with no fresh input errors, whose functions still see the whole step's `dt`."""
    legs: Any = copy.copy(system)
    dynamics, carried = system.model.dynamics, system.carried
    if isinstance(dynamics, Continuous):

        def in_whole_step(node: Any) -> Any:
            if not callable(node):
                return node
            return as_function(lambda x, at: node(x, at._replace(dt=belief.at.dt)), "dynamics")

        def functions(dynamics: Continuous) -> list[Any]:
            return [dynamics.rate, dynamics.noise]

        wrapped = jax.tree.map(in_whole_step, functions(dynamics), is_leaf=callable)
        dynamics = eqx.tree_at(functions, dynamics, wrapped, is_leaf=lambda node: node is None)
        seen = system.x(belief.anchor), system.row(belief.anchor, belief.at)
        legs.motion = Flowing(dynamics, system.state, system.dtype, *seen)
    if not system.input_errors:
        return legs

    def fresh_noise(packed: Packed, at: At, next_at: At) -> Covariance:
        noise = system.fresh_noise(packed, at, next_at)
        return noise.mask(jnp.asarray(np.arange(len(noise.factor)) >= system.input_errors))

    def transition(packed: Packed, fresh: Array, interval: Interval, mesh: Any) -> Packed:
        if carried and interval.at.sampling is None:
            # No new sample comes part of the way: the row's own is held, or blended with the next.
            own, share = packed[-carried:], fraction * system.motion.interpolates
            fresh = fresh.at[:carried].set(own + share * (fresh[:carried] - own))
        return System.transition(legs, packed, fresh, interval, mesh)

    legs.fresh_noise, legs.transition = fresh_noise, transition
    return legs


def _input_errors(
    system: System, legs: System, belief: Belief, point: Point, start: At, middle: At, end: At
) -> tuple[Covariance, Float[Array, "n errors"], Float[Array, "n errors"]]:
    """The step's fresh input errors, and their effects part of the way and at its end."""
    state, count = system.layout.plus(belief.anchor, point.offset), system.input_errors
    fresh = system.fresh_noise(state, belief.at, end)

    def effect(mover: System, interval: Interval) -> Array:
        mesh = mover.mesh(state, belief.covariance, interval)

        def moved(errors: Array) -> Packed:
            padded = jnp.pad(errors, (0, len(fresh.factor) - count))
            return mover.transition(state, padded, interval, mesh)

        return value_and_jacobian(moved, system.layout.minus, jnp.zeros(count, system.dtype))[1]

    effects = (
        effect(legs, Interval(start, middle.inputs)),
        effect(system, Interval(belief.at, end.inputs)),
    )
    return fresh.take(range(count)), *effects
