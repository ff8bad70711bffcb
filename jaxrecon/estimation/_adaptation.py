"""The interface of `adapt=`, and how the filter applies it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxrecon.estimation._forecast import Forecast
from jaxrecon.kernels import Covariance
from jaxrecon.model import At, Noise
from jaxrecon.model._system import System
from jaxrecon.model._uncertainty import bind_noise, require_noise


class Context(NamedTuple):
    """The step that led to this update."""

    system: System
    x: Any
    at: At
    moved: Bool[Array, ""]  # false at the first row, which no step leads to

    def process_noise(self, noise: Noise, field: str) -> Covariance:
        system = self.system
        bound = bind_noise(require_noise(noise, field), system.state, field, system.dtype)
        covariance = bound(self.x, self.at).embed(system.layout.size)
        return covariance.mask(jnp.full(system.layout.size, self.moved))


class Evidence:
    """One row's readings against their prediction, which the filter hands to `Adaptation.learn`.

    The m channels of all the sensors are stacked, and a channel that is not `observed` holds zeros.
    The covariances count the other parts' noise, and not that of the part which is learning.
    """

    def __init__(self, forecast: Any, context: Any) -> None:
        self._forecast: Forecast = forecast
        self._context: Context = context

    @property
    def innovation(self) -> Float[Array, " m"]:
        """The readings less their prediction, each times the root of its weight by `outliers=`."""
        return self._forecast.innovation

    @property
    def observed(self) -> Bool[Array, " m"]:
        """False where a reading is missing or rejected."""
        return self._forecast.observed

    @property
    def cov(self) -> Float[Array, "m m"]:
        """The covariance that the filter expects of the innovation."""
        return self._seen(self._forecast.state) + self.sensor_cov

    @property
    def sensor_cov(self) -> Float[Array, "m m"]:
        """The part of `cov` that is the sensors' noise."""
        return self._forecast.noise.matrix

    def process_cov(self, noise: Noise) -> Float[Array, "m m"]:
        """What `noise`, added to the state on the way to this row, would add to `cov`."""
        return self._seen(self._context.process_noise(noise, "adapt= process noise"))

    def channels(self, sensor: str) -> slice:
        """Where the sensor's channels lie. An unknown name is a `ValueError`."""
        return self._context.system.channels_of(sensor, "adapt").span

    def _seen(self, state: Covariance) -> Float[Array, "m m"]:
        seen = state.transform(self._forecast.jacobian)
        return seen.refactor(seen.factor).matrix


class Adaptation(eqx.Module):
    """The interface of `adapt=`: a part that learns from the innovations, and adds noise.

    Override the methods that the part needs, as pure JAX functions. What it remembers is a pytree
    of fixed shapes. Its settings are fields, which may be `Free`, with their bounds in
    `setting_ranges: ClassVar = {"field": (lower, upper)}`.

    A part only ever adds independent noise, so the smoother and the consider parameters stay
    consistent with it. The likelihood uses what it knew before the reading that is scored, and the
    update what it has learned from that reading.
    """

    def start(self, readings: Mapping[str, Array]) -> PyTree:
        """The memory before any reading, given zeros shaped like one reading of each sensor."""
        return None

    def learn(self, memory: PyTree, evidence: Evidence) -> PyTree:
        """The memory after this row."""
        return memory

    def sensor_noise(self, memory: PyTree) -> Mapping[str, Array]:
        """Variances to add, by sensor: one for each channel, or one for all."""
        return {}

    def process_noise(self, memory: PyTree) -> tuple[Float[Array, ""], Noise] | None:
        """Noise to add to the state before the update: a multiple of a covariance, and that one."""
        return None

    def history(self, memory: PyTree) -> Mapping[str, Array]:
        """This row's entries in `Estimate.adaptation`, by name."""
        return {}


def first_memory(part: Adaptation, system: System) -> PyTree:
    readings = system.unpack_readings(jnp.zeros(system.channel_count, system.dtype))
    return _in_precision(part.start(readings), system.dtype)


def next_memory(part: Adaptation, memory: PyTree, forecast: Forecast, context: Context) -> PyTree:
    learned = _in_precision(part.learn(memory, Evidence(forecast, context)), context.system.dtype)
    before, after = (jax.tree.map(jnp.shape, each) for each in (memory, learned))
    if before != after:
        raise ValueError(
            f"{type(part).__name__}.learn must keep the shapes of the memory from start, {before}; "
            f"it gives {after}"
        )
    return learned


def with_noise_of(
    part: Adaptation, memory: PyTree, forecast: Forecast, context: Context
) -> Forecast:
    system, owner = context.system, type(part).__name__
    for sensor, variances in part.sensor_noise(memory).items():
        channels = system.channels_of(sensor, f"{owner}.sensor_noise")
        variances = jnp.asarray(variances, system.dtype).ravel()
        if variances.size not in (1, channels.size):
            raise ValueError(
                f"{owner}.sensor_noise gives {variances.size} variances for the {channels.size} "
                f"channels of {sensor!r}"
            )
        padding = channels.span.start, system.channel_count - channels.span.stop
        variances = jnp.pad(jnp.broadcast_to(variances, channels.size), padding)
        forecast = forecast.with_sensor_noise(variances)
    if (added := part.process_noise(memory)) is None:
        return forecast
    if not isinstance(added, tuple):
        raise TypeError(f"{owner}.process_noise must give a pair, as in (1.0, Noise(std=...))")
    unit = context.process_noise(added[1], f"{owner} direction")
    scaled = unit.scale(jnp.asarray(added[0], system.dtype))
    return forecast.with_process_noise(scaled)


def _in_precision(memory: PyTree, dtype: Any) -> PyTree:
    arrays = jax.tree.map(jnp.asarray, memory)
    return jax.tree.map(lambda a: a.astype(dtype if eqx.is_inexact_array(a) else a.dtype), arrays)
