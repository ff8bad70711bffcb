"""The dynamics and the sensors, made linear about a point."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxrecon.estimation._approximate import approximate
from jaxrecon.estimation._belief import Belief, Point, Prediction
from jaxrecon.estimation._forecast import Forecast
from jaxrecon.estimation._guards import Fault, not_finite, only_if
from jaxrecon.estimation._methods import Method
from jaxrecon.estimation._status import Cause
from jaxrecon.kernels import Covariance, matvec
from jaxrecon.model import At
from jaxrecon.model._bounded import is_bounded, within_bounds
from jaxrecon.model._channels import Channels, filled
from jaxrecon.model._motion import Interval, Packed
from jaxrecon.model._system import System


def predict(
    system: System, method: Method | None, belief: Belief, point: Point, at: At
) -> Prediction:
    layout, size = system.layout, system.layout.size
    interval = Interval(belief.at, at.inputs)
    point = point._replace(
        offset=within_bounds(layout, belief.anchor, point.offset, belief.covariance)
    )
    state = layout.plus(belief.anchor, point.offset)
    mesh = system.mesh(state, belief.covariance, interval)

    errors = system.fresh_noise(state, belief.at, at)
    linear = approximate(
        method,
        lambda z: system.transition(layout.plus(belief.anchor, z[:size]), z[size:], interval, mesh),
        jnp.pad(point.offset, (0, len(errors.factor))),
        point.spread and Covariance.independent([point.spread, errors]),
        layout,
        state,
    )
    transition, offset = linear.jacobian[:, :size], linear.bias
    if belief.relinearize_at is not None or is_bounded(layout):
        offset = offset + matvec(transition, belief.offset - point.offset)

    noise = system.added_noise(state, interval, mesh)
    if len(errors.factor):
        noise = noise.add(errors.transform(linear.jacobian[:, size:]))
    failed = not_finite(linear.value, linear.jacobian)
    fault = Fault.first(
        (mesh is not None and mesh.exhausted(failed), Cause.SOLVER_LIMIT, 0),
        (mesh is not None and mesh.uncrossed, Cause.STEP_TOO_LONG, 0),
        (not_finite(errors.factor), Cause.BAD_PROCESS_NOISE, 0),
        (failed, Cause.DYNAMICS_NOT_FINITE, 0),
        (not_finite(noise.factor), Cause.BAD_PROCESS_NOISE, 0),
    )
    return Prediction(linear.value, offset, transition, noise.add(linear.residual), fault)


def observe(
    system: System,
    method: Method | None,
    prediction: Prediction,
    predicted: Covariance,
    point: Point,
    at: At,
    readings: Float[Array, " m"],
) -> tuple[Forecast, Float[Array, " m"], Fault]:
    """Linearise the sensors that have a reading. Also gives the size of the values compared."""

    def packed(offset: Array) -> Packed:
        return system.layout.plus(prediction.anchor, offset)

    def compare(index: int, channels: Channels) -> tuple[Array, Array, Covariance, Array, Fault]:
        seen = observed[channels.span]

        def expected(offset: Array, at: At) -> Array:
            return system.expected(channels, packed(offset), at)

        # The inputs of a missing channel may be NaN, which a gradient would spread to the others.
        arguments = system.x(packed(point.offset)), system.at(packed(point.offset), at)
        padded = channels.may_be_padded(*arguments)
        row = filled(at) if padded else at
        linear = approximate(
            method,
            lambda offset: expected(offset, row),
            *point,
            system.layout,
            packed(point.offset),
            channels,
        )
        given = channels.unpack(jnp.where(seen, readings[channels.span], 0))
        reading = given if channels.rotates else jnp.where(seen, given, linear.value)
        shift = linear.bias + matvec(linear.jacobian, prediction.offset - point.offset)
        innovation = jnp.where(seen, channels.minus(reading, linear.value) - shift, 0)
        jacobian = jnp.where(seen[:, None], linear.jacobian, 0)
        noise = system.sensor_noise(channels, packed(point.offset), at, seen)
        noise = noise.add(linear.residual).mask(seen)
        checked = [innovation, jacobian]
        if padded:
            checked.append(jnp.where(seen, lax.stop_gradient(channels.measure(*arguments)), 0))
        fault = Fault.first(
            (not_finite(*checked), Cause.SENSOR_NOT_FINITE, index),
            (not_finite(noise.factor), Cause.BAD_SENSOR_NOISE, index),
        )
        magnitude = jnp.ones_like(innovation) if channels.rotates else jnp.abs(reading)
        return innovation, jacobian, noise, magnitude, fault

    observed = ~jnp.isnan(readings)
    for channels in system.sensors:
        if (placed := system.can_place(channels, at)) is not True:
            observed = observed.at[channels.span].set(observed[channels.span] & placed)
    inside = within_bounds(system.layout, prediction.anchor, point.offset, predicted)
    point = point._replace(offset=inside)
    none = jnp.zeros((0, system.layout.size), system.dtype)
    compared = [
        only_if(observed[channels.span].any(), jax.tree_util.Partial(compare, index, channels))
        for index, channels in enumerate(system.sensors)
    ] or [(readings, none, Covariance.zero(0, system.dtype), readings, Fault.first())]
    innovations, jacobians, noises, magnitudes, faults = zip(*compared, strict=True)
    forecast = Forecast(
        jnp.concatenate(innovations),
        observed,
        jnp.concatenate(jacobians),
        predicted,
        Covariance.independent(noises),
    )
    return forecast, jnp.concatenate(magnitudes), Fault.first(*faults)
