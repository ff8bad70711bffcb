"""A model bound to the shapes of its data: what the estimators see, all in flat arrays."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrecon.kernels import Covariance
from jaxrecon.model._at import At
from jaxrecon.model._layout import Layout, unknown_name
from jaxrecon.model._manifolds import wrap
from jaxrecon.model._model import Continuous, Model, Sensor
from jaxrecon.model._motion import Flowing, Interval, Mesh, Packed, Stepping
from jaxrecon.model._uncertainty import Spread, bind_noise, prior_covariance

# One covariance of this size takes 128 MB, and a step takes seconds.
MOST_STATES = MOST_CHANNELS = 4096


class Channels:
    """One sensor's place among all the channels of a step."""

    def __init__(
        self, name: str, sensor: Sensor, shape: tuple[int, ...], start: int, dtype: Any
    ) -> None:
        self.name, self.sensor, self.shape, self.dtype = name, sensor, shape, dtype
        self.size = math.prod(shape)
        self.span = slice(start, start + self.size)
        if np.ndim(sensor.angles) and np.size(sensor.angles) != self.size:
            raise ValueError(
                f"sensor {name!r} angles: expected shape ({self.size},), "
                f"given {np.shape(sensor.angles)}"
            )
        layout = Layout.of(np.empty(shape))
        self._noise = bind_noise(sensor.noise, layout, f"sensor {name!r} noise", dtype)

    def measure(self, x: Any, at: At) -> Float[Array, " m"]:
        expected = self.sensor.measure(x, at)
        if expected is None or isinstance(expected, Mapping):
            raise TypeError(f"sensor {self.name!r} must return one array, and returns {expected}")
        expected = jnp.asarray(expected, self.dtype)
        if expected.shape != self.shape and not expected.size == self.size == 1:
            raise ValueError(
                f"sensor {self.name!r}: expected shape {self.shape}, as in one row of its "
                f"readings; its function gives {expected.shape}"
            )
        return expected.ravel()

    def noise(self, x: Any, at: At) -> Covariance:
        return self._noise(x, at).embed(self.size)

    def minus(self, reading: Float[Array, " m"], origin: Float[Array, " m"]) -> Float[Array, " m"]:
        difference = reading - origin
        if not np.any(self.sensor.angles):
            return difference
        return jnp.where(np.asarray(self.sensor.angles), wrap(difference), difference)


class System:
    """Built while tracing, from a model with no `Free` left in it and one row of its data.

    An input's error is plain process noise when one step of the dynamics is all that sees it. When
    a sensor reads it too, or two steps interpolate it, it is *carried*: `layout` then ends with
    this row's input errors, which keeps their correlations exact.
    """

    def __init__(self, model: Model, at: At, readings: Mapping[str, Array], dtype: Any) -> None:
        self.model, self.dtype = model, dtype
        self.state = Layout.of(model.prior.mean)
        for what, count, most in (
            ("states", self.state.size, MOST_STATES),
            ("channels in a row", sum(row.size for row in readings.values()), MOST_CHANNELS),
        ):
            if count > most:
                raise ValueError(
                    f"The model has {count} {what}, and the limit is {most}. "
                    "Does an array have time along an axis other than its first?"
                )
        self.sensors = _channels(model.sensors, readings, dtype)
        self.channel_count = sum(channels.size for channels in self.sensors)
        dynamics = model.dynamics
        self.motion = (
            Flowing(dynamics, self.state, dtype)
            if isinstance(dynamics, Continuous)
            else Stepping(dynamics, self.state, dtype)
        )
        self.start = self.state.pack(model.prior.mean, "prior mean", dtype)

        self.input_errors, self.carries_inputs = 0, False
        if model.input_noise is not None:
            if at.inputs is None:
                raise ValueError("The model has input_noise, and the data has no inputs")
            self._inputs = Layout.of(at.inputs)
            self._input_noise = bind_noise(model.input_noise, self._inputs, "input_noise", dtype)
            x = self.state.unpack(self.start)
            self._noisy = self._input_noise(x, at).leaves
            self.input_errors = sum(len(leaf.tangent) for leaf in self._noisy)
            self.carries_inputs = self.motion.interpolates or self._sensors_read_errors(x, at)
        self.carried = self.input_errors if self.carries_inputs else 0
        self.layout = self.state
        if self.carried:
            self.layout = Layout.of((model.prior.mean, np.empty(self.carried)))
        self.considered = self.mask(model.consider, "consider")

    def mask(self, names: Any, field: str) -> np.ndarray:
        return np.pad(self.state.mask(names, field), (0, self.carried))

    def channels_of(self, name: str, field: str) -> Channels:
        known = {channels.name: channels for channels in self.sensors}
        if name not in known:
            raise ValueError(unknown_name(field, name, list(known)))
        return known[name]

    def pack_readings(self, readings: Mapping[str, Array]) -> Float[Array, " m"]:
        pieces = [readings[channels.name].ravel().astype(self.dtype) for channels in self.sensors]
        return jnp.concatenate([*pieces, jnp.zeros(0, self.dtype)])

    def unpack_readings(self, packed: Float[Array, "*batch m"]) -> dict[str, Array]:
        return {
            channels.name: packed[..., channels.span].reshape(packed.shape[:-1] + channels.shape)
            for channels in self.sensors
        }

    def prior(self, at: At) -> tuple[Packed, Covariance]:
        covariance = prior_covariance(self.model.prior, self.state, self.dtype)
        if self.carried:
            covariance = Covariance.independent([covariance, self.input_noise(self.start, at)])
        mean = jnp.pad(self.start, (0, self.carried))
        return self.layout.plus(mean, jnp.zeros(self.layout.size, self.dtype)), covariance

    def x(self, packed: Packed) -> Any:
        """The state as model functions see it."""
        return self.state.unpack(packed[: self.state.packed_size])

    def at(self, packed: Packed, at: At) -> At:
        """The row as sensors see it: with the input errors that `packed` carries."""
        if not self.carried:
            return at
        return at._replace(inputs=self.perturb(at.inputs, packed[self.state.packed_size :]))

    def input_noise(self, packed: Packed, at: At) -> Covariance:
        spread: Spread = self._input_noise(self.x(packed), at)
        return spread.covariance

    def perturb(self, inputs: Any, errors: Float[Array, " errors"]) -> Any:
        values, start = jax.tree.leaves(inputs), 0
        for leaf in self._noisy:
            place, stop = self._inputs.leaves.index(leaf), start + len(leaf.tangent)
            values[place] = values[place] + errors[start:stop].reshape(leaf.shape)
            start = stop
        return self._inputs.structure.unflatten(values)

    def transition(
        self, packed: Packed, fresh: Float[Array, " errors"], interval: Interval, mesh: Mesh
    ) -> Packed:
        """The next state. `fresh` is the next row's input errors if carried, else this row's."""
        state = packed[: self.state.packed_size]
        at, next_inputs = self.at(packed, interval.at), interval.next_inputs
        if self.carried:
            next_inputs = self.perturb(next_inputs, fresh)
        elif self.input_errors:
            at = at._replace(inputs=self.perturb(at.inputs, fresh))
        moved = self.motion.advance(state, Interval(at, next_inputs), mesh)
        return jnp.concatenate([moved, fresh]) if self.carried else moved

    def _sensors_read_errors(self, x: Any, at: At) -> bool:
        def reads(measure: Callable) -> bool:
            traced = jax.make_jaxpr(lambda inputs: measure(x, at._replace(inputs=inputs)))(
                at.inputs
            )
            used = [*traced.jaxpr.outvars, *(v for eqn in traced.jaxpr.eqns for v in eqn.invars)]
            noisy = [traced.jaxpr.invars[self._inputs.leaves.index(leaf)] for leaf in self._noisy]
            return any(variable is other for variable in noisy for other in used)

        return any(reads(channels.measure) for channels in self.sensors)


def _channels(
    sensors: Mapping[str, Sensor], readings: Mapping[str, Array], dtype: Any
) -> list[Channels]:
    for name in readings:
        if name not in sensors:
            raise ValueError(unknown_name("Data has readings of no sensor", name, list(sensors)))
    found, start = [], 0
    for name in sorted(sensors):
        if name not in readings:
            raise ValueError(f"Data has no readings for sensor {name!r}; NaN marks missing ones")
        found.append(Channels(name, sensors[name], readings[name].shape, start, dtype))
        start += found[-1].size
    return found
