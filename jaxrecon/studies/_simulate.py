"""Draw a true trajectory and its readings from a model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxrecon.kernels import (
    Covariance,
    as_one_kernel,
    computed_once,
    inline_products,
    inner_products,
    invert_lower,
    matvec,
    with_derivative_of,
)
from jaxrecon.model import At, Data, Model
from jaxrecon.model._arrays import check_precision, working_dtype
from jaxrecon.model._bounded import reflected
from jaxrecon.model._components import with_processes
from jaxrecon.model._data import check_shapes, rows_of
from jaxrecon.model._free import resolve
from jaxrecon.model._layout import Layout
from jaxrecon.model._manifolds import Manifold
from jaxrecon.model._mistakes import brief_refusals
from jaxrecon.model._motion import Interval
from jaxrecon.model._samples import as_held
from jaxrecon.model._slots import recorded_inputs
from jaxrecon.model._system import System
from jaxrecon.model._traced import dividing, traced
from jaxrecon.studies._minimize import is_traced


class Simulation(NamedTuple):
    """A simulated record, and the true states behind it, shaped like the state with time first."""

    data: Data
    truth: PyTree


def simulate(model: Model, data: Data | ArrayLike, key: PRNGKeyArray | int) -> Simulation:
    """Draw a state from the prior, move it with process noise, and read it with sensor noise.

    Args:
        model: The truth. Consider parameters are drawn like any other state.
        data: The times; or a `Data` whose times, inputs and missing readings are kept. A sensor
            with no readings in it reads at every step. Its inputs are the true ones, and those
            that come back carry the model's `input_noise` and `input_error`.
        key: A JAX random key, or a seed.
    """
    template = as_template(data)
    check_precision(model, "The model")
    if not isinstance(key, jax.Array) or (key.ndim == 0 and jnp.issubdtype(key.dtype, jnp.integer)):
        key = jax.random.key(key)
    with brief_refusals():
        simulation = _simulate(dividing(traced(model, template)), template, key)
    if not is_traced(simulation):
        _check(simulation, template)
    return simulation


def as_template(data: Data | ArrayLike) -> Data:
    return data if isinstance(data, Data) else Data(data, {})


@eqx.filter_jit
def _simulate(model: Model, template: Data, key: PRNGKeyArray) -> Simulation:
    model = resolve(model)
    check_shapes(template)
    dtype = working_dtype(model, template.readings, template.inputs)
    held = rows_of(template, dtype)
    first = jax.tree.map(lambda column: column[0], held)
    readings = _first_readings(model, template, first, dtype)
    system = System(model, first, readings, dtype, exact_inputs=True)
    ats = system.as_read(held)
    first = jax.tree.map(lambda column: column[0], ats)
    prior_key, process_key, sensor_key, input_key = jax.random.split(key, 4)
    steps = len(template.time)

    def normals(key: PRNGKeyArray, noise: Callable[[], Covariance]) -> Array:
        """A row of unit normals for each step: one call is much faster than one at each step."""
        width = jax.eval_shape(noise).factor.shape[1]
        # XLA vectorises along the last axis only, so a flat draw is three times as fast.
        flat = computed_once(jax.random.normal(key, (steps * width,), dtype))
        return flat.reshape(steps, width)

    mean, prior = system.prior(first)
    kick = _draw(prior, jax.random.normal(prior_key, prior.factor.shape[1:], dtype))
    # No step of the truth may be coarser than a filter's, whatever sigma that filter reaches.
    start = reflected(system.layout, system.layout.plus(mean, kick))
    certain = prior.scale(jnp.asarray(jnp.finfo(dtype).eps))

    def move(state: Array, interval: Interval, added: Array, driving: Array) -> Array:
        mesh = system.mesh(state, certain, interval)
        fresh = _draw(system.fresh_noise(state, interval.at, interval.at), driving)
        kick = _draw(system.added_noise(state, interval, mesh), added)
        moved = system.transition(state, fresh, interval, mesh)
        return reflected(system.layout, system.layout.plus(moved, kick))

    def step(state: Array, row: tuple[Interval, Array, Array]) -> tuple[Array, Array]:
        replay, _ = inline_products(lambda: move(state, *row))
        return replay(), state

    following = jax.tree.map(lambda c: jnp.concatenate([c[1:], c[-1:]]), ats.inputs)
    trial = Interval(first, first.inputs)
    kicks = (
        normals(
            process_key,
            lambda: system.added_noise(start, trial, system.mesh(start, certain, trial)),
        ),
        normals(
            jax.random.fold_in(process_key, 1), lambda: system.fresh_noise(start, first, first)
        ),
    )
    _, states = as_one_kernel(lambda: jax.lax.scan(step, start, (Interval(ats, following), *kicks)))

    readings = {}
    for index, sensor in enumerate(system.sensors):

        def read(state: Array, at: At, unit: Array, sensor: Any = sensor) -> Array:
            error = _draw(system.sensor_noise(sensor, state, at), unit)
            noisy = sensor.plus(system.expected(sensor, state, at), error)
            if not sensor.rotates:
                noisy = sensor.minus(noisy, jnp.zeros_like(noisy))  # wraps an angle
            return noisy.reshape(sensor.reading_shape)

        units = normals(
            jax.random.fold_in(sensor_key, index),
            lambda sensor=sensor: system.sensor_noise(sensor, start, first),  # type: ignore[misc]
        )
        readings[sensor.name] = jax.vmap(read)(states, ats, units)
        if sensor.name in template.readings:
            missing = jnp.isnan(template.readings[sensor.name])
            readings[sensor.name] = jnp.where(missing, jnp.nan, readings[sensor.name])

    def record(state: Array, at: At, unit: Array | None) -> PyTree:
        inputs = recorded_inputs(system.slots, system.component_states(state), at.inputs)
        if unit is None:
            return inputs
        return system.perturb(inputs, _draw(system.input_noise(state, at), unit))

    white = (
        normals(input_key, lambda: system.input_noise(start, first)) if model.input_noise else None
    )
    inputs = as_held(jax.vmap(record)(states, held, white), template.samples)
    data = template.replace(readings=readings, inputs=inputs)
    return Simulation(data, system.state.unpack(states[:, : system.state.packed_size]))


def _draw(covariance: Covariance, unit: Float[Array, " r"]) -> Float[Array, " n"]:
    """A sample, which is differentiable in the covariance although its factor is not."""
    if not unit.size:
        return jnp.zeros(len(covariance.factor), unit.dtype)
    sample = inner_products(covariance.factor, unit)
    lower = covariance.cholesky()
    twin = matvec(lower, jax.lax.stop_gradient(matvec(invert_lower(lower), sample)))
    return with_derivative_of(sample, twin)


def _first_readings(model: Model, template: Data, at: At, dtype: Any) -> dict[str, Array]:
    """One row of readings, for their shapes: the template's, or else what the sensor returns."""
    layout = Layout.of(model.prior.mean)
    x = layout.unpack(layout.pack(model.prior.mean, "prior mean", dtype))
    given = {name: column[0] for name, column in template.readings.items()}
    at = with_processes(model, x, at, dtype)
    expected = {name: s.measure(x, at) for name, s in model.sensors.items() if name not in given}
    return given | {
        name: jnp.asarray(value.value if isinstance(value, Manifold) else value)
        for name, value in expected.items()
    }


def broken_steps(simulation: Simulation, template: Data) -> Array:
    """Flag the steps whose state is not finite, or that lost a reading which the template has."""
    flags = [~jnp.isfinite(leaf) for leaf in jax.tree.leaves(simulation.truth)]
    for name, values in simulation.data.readings.items():
        flags.append(~jnp.isfinite(values) & ~jnp.isnan(template.readings.get(name, 0.0)))
    return jnp.any(jnp.hstack([flag.reshape(len(flag), -1) for flag in flags]), axis=1)


def _check(simulation: Simulation, template: Data) -> None:
    broken = jax.device_get(jax.jit(broken_steps)(simulation, template))
    if broken.any():
        raise ValueError(
            f"The simulation is not finite at step {broken.argmax()}: a model function gave NaN "
            "or overflowed, a covariance is not positive semidefinite, or the step needs more "
            "substeps than the solver may take."
        )
