"""The state and the readings at any times: at rows, between them, and past the record's end."""

from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxrecon.estimation._adaptation import Context, with_noise_of
from jaxrecon.estimation._approximate import approximate
from jaxrecon.estimation._belief import Belief
from jaxrecon.estimation._between import Ahead, Found, between
from jaxrecon.estimation._driver import own_moments, smoothing
from jaxrecon.estimation._estimate import Estimate
from jaxrecon.estimation._forecast import Forecast
from jaxrecon.estimation._guards import Fault, only_if
from jaxrecon.estimation._passes import Moments, moments_about
from jaxrecon.estimation._progress import choose
from jaxrecon.estimation._status import Cause
from jaxrecon.estimation._step import advance
from jaxrecon.estimation._times import Asked, asked_of, placed
from jaxrecon.estimation._trace import Trace, adjoints, ask, row_of, smoothed_as_read
from jaxrecon.kernels import Covariance, diagonal, safe_sqrt, sandwich, smooth_backward
from jaxrecon.model import At, Data, Model
from jaxrecon.model._joint import Derived


class Predicted(Estimate):
    """An `Estimate` at chosen times. It holds no readings, so it has no innovations.

    Attributes:
        readings: By sensor, the `mean` and `std` of a new reading at each time, noise included.
    """

    readings: dict[str, Derived] = eqx.field(kw_only=True)


def predict(
    model: Model, data: Data, times: Any, inputs: Any = None, *, throw: bool = True, **options: Any
) -> Predicted:
    """Estimate the state and the readings at any times, given all the data.

    At a row's time the answer is `smooth`'s. Within the record it does not depend on the other
    times asked. Past the end, each time is a further row with no readings: one step of `Discrete`
    dynamics, and one sample of the inputs.

    Args:
        model: What is estimated, and how it is seen.
        data: The readings and inputs.
        times: One or many, in order and not before the record; dates, if the data has them.
        inputs: A row for each of `times`, shaped like the data's; needed only past the end. Within
            the record the sensors see them, but the dynamics follow the data's own.
        throw: As for `smooth`.
        **options: Those of `smooth`.

    Returns:
        An `Estimate` at `times`, with the bands of `readings[sensor]` too.

    Raises:
        ValueError: A time cannot be reached: it is too early, within a step of `Discrete` dynamics
            or off their even spacing, or past the end with no `inputs`. Under `jit`, the status
            is then `UNREACHABLE_TIME`.
    """
    data, settings = smoothing(model, data, **options)
    asked = asked_of(model, data, times, inputs, settings.start and settings.start.time)
    return ask(_predict, model, data, settings, throw, asked)


def _predict(trace: Trace, asked: Asked) -> Predicted:
    system, steps, rows = trace.system, trace.steps, trace.record.at
    driven = asked.inputs is not None or rows.inputs is None
    row, inside, future, refusal = placed(system.model, rows.t, asked.times, driven)
    corrections, covs = smooth_backward(steps.link, system.considered)
    beliefs, nothing = steps.belief, jnp.zeros(row.size, jnp.int32)
    found = Found(
        *row_of((beliefs.anchor, beliefs.offset + corrections, covs, rows), row),
        Fault(nothing, nothing),
    )
    if asked.any_inside and len(rows.t) > 1:
        found = jax.vmap(choose)(inside, _inside(trace, asked.times, row, inside), found)
    if asked.any_future:
        found = jax.vmap(choose)(future, _future(trace, asked, future), found)
    at = found.at if asked.inputs is None else found.at._replace(inputs=asked.inputs)

    fault = Fault.first((refusal != 0, Cause.UNREACHABLE_TIME, 0), found.fault)
    moments = jax.vmap(lambda *each: moments_about(system.layout, *each))(
        found.anchor, found.offset, found.cov, trace.failed | (fault.code != 0)
    )
    first = (fault.code != 0).argmax().astype(jnp.int32)
    own = replace(trace.status, code=fault.code[first], step=first, sensor=fault.sensor[first])
    zeros = jnp.zeros(asked.times.size, system.dtype)
    return Predicted(
        time=asked.times,
        **own_moments(system, moments),
        log_likelihood=zeros.sum(),
        step_log_likelihood=zeros,
        innovations={},
        adaptation={},
        status=choose(trace.failed | own.ok, trace.status, own),
        passes=jnp.int32(1),
        inputs=at.inputs,
        _layout=system.state,
        _dates=asked.dates,
        readings=jax.vmap(lambda *each: _bands(trace, *each))(
            moments, at, row_of(beliefs.memories, row)
        ),
    )


def _inside(
    trace: Trace, times: Float[Array, " k"], row: Int[Array, " k"], inside: Bool[Array, " k"]
) -> Found:
    system, steps = trace.system, trace.steps
    aheads = Ahead(steps, *smoothed_as_read(steps), adjoints(steps.link, system.considered)[1])

    def one(place: tuple[Array, Array, Array]) -> Found:
        time, row, needed = place
        belief, ahead = row_of(steps.belief, row), row_of(aheads, row + 1)
        return only_if(needed, lambda: between(system, trace.parts.method, belief, ahead, time))

    return lax.map(one, (times, row, inside))


def _future(trace: Trace, asked: Asked, future: Bool[Array, " k"]) -> Found:
    system, last = trace.system, row_of(trace.steps.belief, -1)
    gaps = jnp.full(system.channel_count, jnp.nan, system.dtype)
    # The record's inputs may be whole numbers where these are not, or the other way about.
    widen = partial(jax.tree.map, lambda own, other: own.astype(jnp.result_type(own, other)))
    inputs = widen(asked.inputs, last.at.inputs)
    end = last.at._replace(t=widen(last.at.t, asked.times), inputs=widen(last.at.inputs, inputs))
    coming = jnp.diff(asked.times, append=asked.times[-1:]).astype(system.dtype)

    def forward(belief: Belief, row: tuple) -> tuple[Belief, Found]:
        time, dt, inputs, needed = row
        step = (time - belief.at.t).astype(system.dtype)
        at = _resampled(belief.at._replace(t=time, dt=dt, inputs=inputs, elapsed=step))
        earlier = belief._replace(at=belief.at._replace(dt=step))
        later = only_if(needed, lambda: advance(system, trace.parts, earlier, at, gaps)[0])
        fault = later.fault._replace(code=later.fault.code * later.fault.fatal)
        found = Found(later.anchor, later.offset, later.covariance.matrix, at, fault)
        return choose(needed & (step > 0), later, belief), found

    first = last._replace(at=_resampled(end), relinearize_at=None)
    found = lax.scan(forward, first, (asked.times, coming, inputs, future))[1]
    # A time that is asked twice is one row.
    return row_of(found, jnp.searchsorted(asked.times, asked.times))


def _resampled(at: At) -> At:
    """The row as one of those past the record, which each have their own sample of every input."""
    if at.sampling is None:
        return at
    zero, own = jnp.zeros_like(at.dt), at._replace(sampling=None)
    fresh = {"fraction": zero, "next_fraction": zero, "ends": jnp.array(True)}
    clocks = (replace(clock, current=own, upcoming=own, **fresh) for clock in at.sampling)
    return at._replace(sampling=tuple(clocks))


def _bands(trace: Trace, moments: Moments, at: At, memories: tuple) -> dict[str, Derived]:
    system, parts, (mean, _, cov) = trace.system, trace.parts, moments
    spread, origin = Covariance.from_matrix(cov, check=False), jnp.zeros(len(cov), system.dtype)
    count = system.channel_count
    blank = Forecast(
        jnp.zeros(count, system.dtype),
        jnp.ones(count, bool),
        jnp.zeros((count, len(cov)), system.dtype),
        spread,
        Covariance.zero(count, system.dtype),
    )
    context = Context(system, system.x(mean), at, jnp.array(False))
    for part, memory in zip(parts.adapt, memories, strict=True):
        blank = with_noise_of(part, memory, blank, context)

    bands = {}
    for channels in system.sensors:

        def expected(offset: Array, channels: Any = channels) -> Array:
            return system.expected(channels, system.layout.plus(mean, offset), at)

        linear = approximate(parts.method, expected, origin, spread, system.layout, mean, channels)
        noise = system.sensor_noise(channels, mean, at).add(linear.residual).variances
        variances = diagonal(sandwich(linear.jacobian, cov)) + noise
        variances += blank.noise.variances[channels.span]
        value = channels.plus(linear.value, linear.bias)
        bands[channels.name] = Derived(
            value.reshape(channels.reading_shape),
            safe_sqrt(variances).reshape(channels.shape),
        )
    return bands
