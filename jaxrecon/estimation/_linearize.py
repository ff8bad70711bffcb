"""The dynamics and the sensors, made linear about a point."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrecon.estimation._belief import Belief, Point, Prediction
from jaxrecon.estimation._forecast import Forecast
from jaxrecon.estimation._guards import Fault, not_finite, only_if
from jaxrecon.estimation._methods import Method
from jaxrecon.estimation._status import Cause
from jaxrecon.kernels import Covariance, matvec
from jaxrecon.model import At
from jaxrecon.model._motion import Interval, Packed
from jaxrecon.model._system import Channels, System


def predict(system: System, method: Method, belief: Belief, point: Point, at: At) -> Prediction:
    layout, size, own = system.layout, system.layout.size, system.state.size
    interval = Interval(belief.at, at.inputs)
    state = layout.plus(belief.anchor, point.offset)[: system.state.packed_size]
    mesh = system.motion.mesh(state, belief.covariance.take(range(own)), interval)

    errors = Covariance.zero(0, system.dtype)
    if system.input_errors:
        errors = system.input_noise(state, at if system.carried else belief.at)
    linear = method.linearize(
        lambda z: system.transition(layout.plus(belief.anchor, z[:size]), z[size:], interval, mesh),
        layout.minus,
        jnp.pad(point.offset, (0, system.input_errors)),
        point.spread and Covariance.independent([point.spread, errors]),
    )
    transition, offset = linear.jacobian[:, :size], linear.bias
    if belief.relinearize_at is not None:
        offset = offset + matvec(transition, belief.offset - point.offset)

    noise = system.motion.noise(state, interval, mesh) or Covariance.zero(own, system.dtype)
    noise = noise.take([*range(own), *[None] * system.carried])
    if system.input_errors:
        noise = noise.add(errors.transform(linear.jacobian[:, size:]))
    fault = Fault.first(
        (mesh is not None and jnp.isnan(mesh[-1]), Cause.SOLVER_LIMIT, 0),
        (not_finite(errors.factor), Cause.BAD_PROCESS_NOISE, 0),
        (not_finite(linear.value, linear.jacobian), Cause.DYNAMICS_NOT_FINITE, 0),
        (not_finite(noise.factor), Cause.BAD_PROCESS_NOISE, 0),
    )
    return Prediction(linear.value, offset, transition, noise.add(linear.residual), fault)


def observe(
    system: System,
    method: Method,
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
        linear = method.linearize(
            lambda offset: channels.measure(
                system.x(packed(offset)), system.at(packed(offset), at)
            ),
            channels.minus,
            *point,
        )
        reading = jnp.where(seen, readings[channels.span], linear.value)
        shift = linear.bias + matvec(linear.jacobian, prediction.offset - point.offset)
        innovation = jnp.where(seen, channels.minus(reading, linear.value) - shift, 0)
        jacobian = jnp.where(seen[:, None], linear.jacobian, 0)
        noise = channels.noise(system.x(packed(point.offset)), at).add(linear.residual).mask(seen)
        fault = Fault.first(
            (not_finite(innovation, jacobian), Cause.SENSOR_NOT_FINITE, index),
            (not_finite(noise.factor), Cause.BAD_SENSOR_NOISE, index),
        )
        return innovation, jacobian, noise, jnp.abs(reading), fault

    observed = ~jnp.isnan(readings)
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
