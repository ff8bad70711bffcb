"""Whole trajectories drawn from the posterior.

A draw is the smoothed mean plus an error that the smoother could have made. That error comes from
simulating the linearised model and running the same gains on the result (Durbin and Koopman 2002),
which needs no inverse, and holds for consider parameters as for any linear estimator.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrecon.estimation._adapt import HoldCovariance
from jaxrecon.estimation._driver import smoothing
from jaxrecon.estimation._passes import void_if
from jaxrecon.estimation._status import Status
from jaxrecon.estimation._trace import Step, Trace, ask, beyond
from jaxrecon.kernels import matvec, smooth_backward
from jaxrecon.model import At, Data, Model
from jaxrecon.model._arrays import as_function
from jaxrecon.model._bounded import is_bounded, truncated_draw
from jaxrecon.model._joint import Joint
from jaxrecon.model._model import require_count
from jaxrecon.model._slots import reported


class Draws(eqx.Module):
    """Trajectories from the posterior. It is a pytree.

    Attributes:
        time: The data's times.
        states: Shaped like the state, with the draw first and time second.
        status: The smoother's. After a failure the draws are NaN.
    """

    time: Float[Array, " steps"]
    states: Any
    status: Status
    _whole: Joint = eqx.field(repr=False)  # each draw as a mean, with no covariance
    _at: At = eqx.field(repr=False)

    @property
    def errors(self) -> dict[str, Float[Array, "draws steps ..."]]:
        """The same draws of the model's components, under the names of `Estimate.errors`."""
        states = self._whole.mean[..., self._whole.state.packed_size :]
        return {
            name: jnp.reshape(sum(states[..., rows] for rows in terms), states.shape[:-1] + shape)
            for name, (shape, terms) in reported(self._whole.slots).items()
        }

    def derive(self, function: Callable[[Any, At], Any]) -> Any:
        """Any function of `(x, at)` along every draw, with the draw first and time second."""
        function = as_function(function, "derive's argument")
        along = jax.vmap(lambda packed, at: function(*self._whole.arguments(packed, at)))
        along = jax.vmap(along, (0, None))
        for _ in range(self.time.ndim - 1):
            along = jax.vmap(along)
        return along(self._whole.mean, self._at)


class Normals(NamedTuple):
    """The unit normals behind one draw."""

    prior: Float[Array, " n"]
    process: Float[Array, "steps n"]
    sensors: Float[Array, "steps m"]
    held: Float[Array, "steps n"]  # only for `HoldCovariance`


def sample_posterior(
    model: Model,
    data: Data,
    key: PRNGKeyArray | int,
    draws: int = 1000,
    *,
    throw: bool = True,
    **options: Any,
) -> Draws:
    """Draw whole trajectories, given all the readings, for any function of the path.

    Their mean and covariance at each row are `smooth`'s, and rows are correlated as they should be.

    Args:
        model: What is estimated, and how it is seen.
        data: The readings and inputs.
        key: A JAX random key, or a seed.
        draws: How many trajectories.
        throw: As for `smooth`.
        **options: Those of `smooth`.

    Returns:
        The draws' `time`, `states`, `errors` and `status`, and `derive` for functions of them.
    """
    if not isinstance(key, jax.Array) or (key.ndim == 0 and jnp.issubdtype(key.dtype, jnp.integer)):
        key = jax.random.key(key)
    data, settings = smoothing(model, data, **options)
    return ask(_sample, model, data, settings, throw, key, require_count(draws, "draws"))


def _sample(trace: Trace, key: PRNGKeyArray, count: int) -> Draws:
    system, (steps, channels) = trace.system, trace.record.readings.shape
    size = system.layout.size
    gives_back = any(isinstance(part, HoldCovariance) for part in trace.parts.adapt)
    widths = size, channels, size * gives_back

    def drawn(flat: Float[Array, " normals"]) -> Float[Array, "steps packed"]:
        rows = jnp.split(flat[size:].reshape(steps, -1), np.cumsum(widths[:-1]), axis=1)
        return trace.own(path(trace, Normals(flat[:size], *rows)))

    packed = jax.vmap(drawn)(_unit_normals(key, count, size + steps * sum(widths), system.dtype))
    packed, at = void_if(trace.failed, packed), trace.own(trace.record.at)
    whole = system.joint(packed, jnp.zeros((count, steps, 0, 0), system.dtype))
    return Draws(at.t, system.state.unpack(packed), trace.status, whole, at)


def _unit_normals(key: PRNGKeyArray, count: int, size: int, dtype: Any) -> Array:
    return jax.random.normal(key, (count, size), dtype)


def path(trace: Trace, normals: Normals) -> Float[Array, "steps packed"]:
    """One draw of the whole state."""
    system, steps = trace.system, trace.steps

    def forward(error: Array, row: tuple[Step, Array, Array, Array]) -> tuple[Array, tuple]:
        step, process, sensors, held = row
        forecast, update = step.correction.forecast, step.correction.update
        error = matvec(step.link.transition, error) + matvec(step.noise_before.cholesky(), process)
        innovation = matvec(forecast.jacobian, error) + matvec(forecast.noise.cholesky(), sensors)
        error = error - jnp.where(system.considered, 0, matvec(update.gain, innovation))
        given_back = step.noise_after
        if system.considered.any():  # their share is in the gain that was not applied
            given_back = beyond(given_back, update.reduction.mask(jnp.asarray(system.considered)))
        if given_back.factor.size:
            error = error + matvec(given_back.cholesky(), held)
        # The smoother is linear, so one run on the difference serves the data and the simulation.
        difference = forecast.innovation - innovation
        whitened = matvec(update.whitener, difference)
        shift = matvec(update.traced_gain, lax.stop_gradient(whitened))
        return error, (error, whitened, shift, matvec(update.gain, difference))

    first = matvec(trace.prior.cholesky(), normals.prior)
    errors, whitened, shift, moved = lax.scan(forward, first, (steps, *normals[1:]))[1]

    def finish(correction: Array, cov: Array, anchor: Array, offset: Array, *mean: Array) -> Array:
        if not mean:
            return system.layout.plus(anchor, offset + correction)
        return truncated_draw(system.layout, anchor, mean[0], cov, offset + correction)

    links = steps.link._replace(whitened=whitened, shift=shift, moved=moved)
    rows = [steps.belief.anchor, steps.belief.offset + errors]
    if is_bounded(system.layout):
        rows.append(steps.belief.offset + smooth_backward(steps.link, system.considered)[0])
    return smooth_backward(links, system.considered, finish, *rows)
