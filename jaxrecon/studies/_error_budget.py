"""Covariance analysis: carry each source's error alone through the estimator's own gains.

With the gains K (zero in the rows of consider parameters) and the linearisation held fixed, the
filter's error is linear in the process noise w and the sensor noise v:

    e-(k) = F e(k-1) + w,        e(k) = (I - K H) e-(k) - K v.

The smoother adds P(k) pull(k) to the filtered mean, where, with the full gain in A = I - K* H,

    pull(k-1) = F' (H' inv(S) (H e-(k) + v) + A' pull(k)).

Put pull(k) = M e(k) + n(k), where n(k) holds only later noise and so is independent of e(k).
With G = H' inv(S) - A' M K and T = G H + A' M, going backward,

    M <- F' T F,        n <- F' (T w + G v + A' n),

and the smoothed error is (I - P M) e(k) - P n(k). This holds for Schmidt gains too, where the
derivative of the reported variance with respect to a source's size would not.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrecon.estimation import EKF, Adaptation, Estimate, Evidence, filter, smooth
from jaxrecon.estimation._belief import Belief, Parts, Point, Reference
from jaxrecon.estimation._driver import bind, reference_of
from jaxrecon.estimation._estimate import program_along
from jaxrecon.estimation._linearize import predict
from jaxrecon.estimation._passes import Record
from jaxrecon.estimation._step import advance, start
from jaxrecon.kernels import Covariance, Link, diagonal, matmul, sandwich, smooth_backward
from jaxrecon.model import At, Data, Model
from jaxrecon.model._arrays import as_float_tree
from jaxrecon.model._free import resolve
from jaxrecon.model._layout import Layout
from jaxrecon.model._motion import value_and_jacobian
from jaxrecon.model._system import System
from jaxrecon.model._traced import traced
from jaxrecon.studies._budget import Budget
from jaxrecon.studies._sources import Source, find_sources, only

Output = Callable[[Any, At], Any]


def error_budget(
    model: Model,
    data: Data,
    output: Output | None = None,
    *,
    estimator: Callable[..., Estimate] = filter,
    **options: Any,
) -> Budget:
    """Split the variance of an estimate among the prior, each noise and each consider parameter.

    A share is the error that its source alone would leave in this estimator. It is not the gain
    from removing that source, since the estimator would then weigh the rest differently. The shares
    add up to the variance before any `Bounded` leaf is truncated.

    Args:
        model: The model.
        data: The record.
        output: A function of `(x, at)` that gives an array or a dict of them; by default the state.
        estimator: `filter` or `smooth`. After several passes, the model is linearised about the
            last one's result.
        **options: Passed to the estimator: `method`, `adapt`, `outliers`, `passes`, ...
    """
    if estimator is not filter and estimator is not smooth:
        raise TypeError("estimator must be filter or smooth; give its options as keywords.")
    if options.get("start") is not None:
        raise ValueError("A budget cannot resume, since start= hides its errors' sources.")
    estimate = estimator(model, data, **options)
    model = traced(model, data)
    parts = Parts(options.get("method"), options.get("adapt", ()), options.get("outliers"))
    sources: dict[str, Source] = {}

    def look() -> None:
        system, record = bind(model, data)
        sources.update(find_sources(resolve(model), system, _first(record.at)))

    jax.eval_shape(look)
    variances, other = _variances(
        model,
        data,
        parts,
        estimate,
        None if output is None else program_along(estimate, output, "the output"),
        Source(*map(np.array, zip(*sources.values(), strict=True))),
        smoothing=estimator is smooth,
        relinearized=options.get("passes", 1) > 1 or options.get("guess") is not None,
    )
    named = dict(zip(sources, variances, strict=True))
    return Budget(estimate.time, named if other is None else named | {"other": other}, data.dates)


class _SensorNoiseSeen(Adaptation):
    """Changes nothing, and remembers the sensor noise that each update used."""

    def start(self, readings: Mapping[str, Array]) -> Array:
        return jnp.zeros((sum(reading.size for reading in readings.values()),) * 2)

    def learn(self, memory: Array, evidence: Evidence) -> Array:
        return evidence.sensor_cov


class _Step(NamedTuple):
    """One step of the estimator, with all that is held fixed."""

    before: Belief
    at: At
    link: Link
    sensor_noise: Covariance
    gain: Float[Array, "n m"]  # as applied: zero for consider parameters
    output_jacobian: Float[Array, "outputs n"]


@eqx.filter_jit
def _variances(
    model: Model,
    data: Data,
    parts: Parts,
    estimate: Estimate,
    output: Output | None,
    sources: Source,
    smoothing: bool,
    relinearized: bool,
) -> tuple[list[dict[str, Array]], dict[str, Array] | None]:
    system, record = bind(model, data)
    parts, first = resolve(parts), _first(record.at)
    layout, packed_output = _packed_output(system, output, first)
    steps = _freeze(system, parts, record, estimate, layout, packed_output, relinearized)

    def of_source(source: Source) -> Array:
        alone = System(only(source, system, first), first, _first(data.readings), system.dtype)
        alone.components.sounding = source.components
        _, prior = alone.prior(first, source.prior)
        errors, noises = _forward(alone, source, prior, steps)
        if smoothing:
            return _backward(system, steps, errors, noises)
        return jax.vmap(lambda e, slope: e.transform(slope).variances)(
            errors, steps.output_jacobian
        )

    def by_name(variances: Array) -> dict[str, Array]:
        variances = jnp.where(jnp.isnan(estimate.cov[:, :1, 0]), jnp.nan, variances)
        values = jax.tree.leaves(layout.unpack_tangent(variances))
        names = [leaf.name or ("x" if output is None else "value") for leaf in layout.leaves]
        return dict(zip(names, values, strict=True))

    shares = jax.lax.map(of_source, sources)
    other = None
    if parts.adapt or parts.outliers or not isinstance(parts.method, EKF):
        cov = steps.link.filtered.matrix
        if smoothing:
            held = system.considered
            cov = jnp.where(held[:, None] & held, cov, smooth_backward(steps.link)[1])
        total = diagonal(jax.vmap(sandwich)(steps.output_jacobian, cov))
        other = by_name(jnp.maximum(total - shares.sum(axis=0), 0))
    return [by_name(share) for share in shares], other


def _packed_output(
    system: System, output: Output | None, at: At
) -> tuple[Layout, Callable[[Array, At], Array]]:
    if output is None:
        return system.state, lambda packed, at: packed[: system.state.packed_size]

    def value(packed: Array, at: At) -> Any:
        return output(system.x(packed), system.row(packed, at))

    layout = Layout.of(as_float_tree(value(system.whole(system.start), at), "output"))
    return layout, lambda packed, at: layout.pack(value(packed, at), "output", system.dtype)


def _freeze(
    system: System,
    parts: Parts,
    record: Record,
    estimate: Estimate,
    layout: Layout,
    output: Callable[[Array, At], Array],
    relinearized: bool,
) -> _Step:
    """Run the filter's steps once more, and keep their gains and Jacobians."""
    parts = Parts(parts.method, (*parts.adapt, _SensorNoiseSeen()), parts.outliers)
    final = reference_of(system, record, estimate, relinearized)

    def step(before: Belief, row: tuple[Record, Reference, Array]) -> tuple[Belief, _Step]:
        (at, readings, _), reference, mean = row
        after, _, link = advance(system, parts, before, at, readings, reference, smoothing=True)
        assert link is not None
        _, output_jacobian = value_and_jacobian(
            lambda offset: output(system.layout.plus(after.anchor, offset), at),
            layout.minus,
            system.layout.minus(mean, after.anchor),
        )
        noise = Covariance.from_matrix(after.memories[-1], check=False)
        gain = jnp.where(system.considered[:, None], 0, link.gain)
        return after, _Step(before, at, link, noise, gain, output_jacobian)

    first = start(system, parts, _first(record.at), relinearized)
    return jax.lax.scan(step, first, (record, final, estimate._whole.mean.astype(system.dtype)))[1]


def _forward(
    alone: System, source: Source, prior: Covariance, steps: _Step
) -> tuple[Covariance, tuple[Covariance, Covariance]]:
    """One source's part of the filtered errors, and of each step's process and sensor noise."""
    size = alone.layout.size

    def step(error: Covariance, frozen: _Step) -> tuple[Covariance, tuple]:
        before, link = frozen.before, frozen.link
        point = before.relinearize_at or Point(before.offset, before.covariance)
        process = predict(alone, EKF(), before, point, frozen.at).noise
        process = process.mask(jnp.full(size, before.started))
        sensor = frozen.sensor_noise.mask(source.channels)
        kept = jnp.eye(size, dtype=alone.dtype) - matmul(frozen.gain, link.jacobian)
        predicted = error.transform(link.transition).add(process)
        error = predicted.transform(kept).add(sensor.transform(frozen.gain)).compress()
        return error, (error, (process, sensor))

    return jax.lax.scan(step, prior.compress(), steps)[1]


def _backward(
    system: System, steps: _Step, errors: Covariance, noises: tuple[Covariance, Covariance]
) -> Float[Array, "steps outputs"]:
    """One source's part of the smoothed outputs' variances."""
    identity = jnp.eye(system.layout.size, dtype=system.dtype)

    def step(later: tuple[Array, Covariance], row: tuple) -> tuple[tuple[Array, Covariance], Array]:
        (response, rest), (frozen, error, (process, sensor)) = later, row
        link, slope = frozen.link, frozen.output_jacobian
        moves = matmul(slope, jnp.where(system.considered[:, None], 0, link.filtered.matrix))
        smoothed = error.transform(slope - matmul(moves, response)).add(rest.transform(moves))

        kept = (identity - matmul(link.gain, link.jacobian)).T
        passed = matmul(kept, response)
        informed = matmul(matmul(link.whitener, link.jacobian).T, link.whitener)
        to_sensor = informed - matmul(passed, frozen.gain)
        to_error = matmul(to_sensor, link.jacobian) + passed
        rest = (
            process.transform(to_error).add(sensor.transform(to_sensor)).add(rest.transform(kept))
        )
        back = link.transition.T
        return (sandwich(back, to_error), rest.transform(back).compress()), smoothed.variances

    zero = jnp.zeros_like(identity)
    last = zero, Covariance(zero, zero)
    return jax.lax.scan(step, last, (steps, errors, noises), reverse=True)[1]


def _first(columns: Any) -> Any:
    return jax.tree.map(lambda column: column[0], columns)
