"""One sensor as the estimators see it: its channels, and their place among those of a step."""

import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxrecon.kernels import Covariance
from jaxrecon.model._at import At
from jaxrecon.model._layout import Layout, unknown_name
from jaxrecon.model._manifolds import Manifold, Quaternion, wrap
from jaxrecon.model._model import Sensor
from jaxrecon.model._uncertainty import Noise, bind_noise, by_name, given_form

Seen = Bool[Array, " m"]


class Channels:
    """A quaternion's reading has four numbers and three channels: `shape` is that of its error."""

    def __init__(
        self,
        name: str,
        sensor: Sensor,
        reading_shape: tuple[int, ...],
        rotates: bool,
        start: int,
        dtype: Any,
    ) -> None:
        self.name, self.sensor, self.rotates, self.dtype = name, sensor, rotates, dtype
        self.reading_shape, self.shape = reading_shape, (3,) if rotates else reading_shape
        self.size = math.prod(self.shape)
        self.span = slice(start, start + self.size)
        if np.ndim(sensor.angles) and np.size(sensor.angles) != self.size:
            raise ValueError(
                f"sensor {name!r} angles: expected shape ({self.size},), "
                f"given {np.shape(sensor.angles)}"
            )
        self._noise = self._bind(sensor.noise)
        self._read: list[bool] | None = None

    def measure(self, x: Any, at: At) -> Float[Array, " packed"]:
        expected = self.sensor.measure(x, at)
        if isinstance(expected, Manifold):
            if not self.rotates:
                raise TypeError(
                    f"sensor {self.name!r} returns a {type(expected).__name__}, and its readings "
                    f"have shape {self.reading_shape}. Only a Quaternion, read as four numbers, "
                    "can be marked so; for angles, set angles=True"
                )
            expected = expected.value
        if expected is None or isinstance(expected, Mapping):
            raise TypeError(f"sensor {self.name!r} must return one array, and returns {expected}")
        expected = jnp.asarray(expected, self.dtype)
        if expected.shape != self.reading_shape and not expected.size == self.size == 1:
            raise ValueError(
                f"sensor {self.name!r}: expected shape {self.reading_shape}, as in one row of its "
                f"readings; its function gives {expected.shape}"
            )
        return expected.ravel()

    def leaves_read(self, x: Any, at: At) -> list[bool]:
        """For each leaf of the state, whether the sensor's function touches it."""
        return self._reads(x, at)[: len(jax.tree.leaves(x))]

    def inputs_read(self, x: Any, at: At) -> list[bool]:
        return self._reads(x, at)[len(jax.tree.leaves(x)) :]

    def may_be_padded(self, x: Any, at: At) -> bool:
        """Whether one channel can be missing, with NaN for its inputs, while others are read."""
        if self.size == 1 or self.rotates or not has_float_inputs(at):
            return False
        floats = map(eqx.is_inexact_array, jax.tree.leaves(at.inputs))
        return any(map(operator.and_, floats, self.inputs_read(x, at)))

    def _reads(self, x: Any, at: At) -> list[bool]:
        if self._read is None:
            measure = jax.make_jaxpr(lambda x, inputs: self.measure(x, at._replace(inputs=inputs)))
            program = measure(x, at.inputs).jaxpr
            steps = (variable for step in program.eqns for variable in step.invars)
            used = set(map(id, (*program.outvars, *steps)))
            self._read = [id(variable) in used for variable in program.invars]
        return self._read

    def noise(self, x: Any, at: At) -> Covariance:
        return self._noise(x, at).embed(self.size)

    def noise_of_seen(self, x: Any, at: At, seen: Seen) -> Covariance:
        """As `noise`, where a function may give NaN for the channels that have no reading."""
        form, function = given_form(self.sensor.noise)
        if self.size == 1 or not callable(function):
            return self.noise(x, at)

        def spread(at: At) -> Array:
            array = by_name(function(x, at), f"sensor {self.name!r} noise {form}")
            if not eqx.is_array(array):
                return array
            if form == "cov" and array.shape == (self.size,) * 2:
                return jnp.where(seen[:, None] & seen, array, 0)
            if form == "factor" and array.ndim == 2 and len(array) == self.size:
                return jnp.where(seen[:, None], array, 0)
            return (
                jnp.where(seen.reshape(array.shape), array, 0) if array.size == self.size else array
            )

        given = despite_padding(spread, at)
        return self._bind(Noise(**{form: lambda x, at: given}))(x, at).embed(self.size)

    def plus(self, reading: Array, error: Float[Array, " m"]) -> Float[Array, " packed"]:
        return Quaternion.plus(reading, error) if self.rotates else reading + error

    def minus(self, reading: Array, origin: Array) -> Float[Array, " m"]:
        if self.rotates:
            return Quaternion.minus(reading, origin)
        difference = reading - origin
        if not np.any(self.sensor.angles):
            return difference
        return jnp.where(np.asarray(self.sensor.angles), wrap(difference), difference)

    def pack(self, reading: Array) -> Float[Array, " m"]:
        """One number for each channel. What already has that, as a weight does, is left so."""
        reading = reading.ravel().astype(self.dtype)
        if reading.size == self.size:
            return reading
        missing, empty = jnp.isnan(reading).any(), jnp.all(reading == 0)
        turn = Quaternion.minus(jnp.where(missing | empty, self._origin, reading), self._origin)
        return jnp.where(missing, jnp.nan, jnp.where(empty, jnp.inf, turn))

    def unpack(self, packed: Float[Array, " m"]) -> Float[Array, " packed"]:
        """The reading that `pack` was given, or an equal one: a rotation, or a wrapped angle."""
        if self.rotates:
            return Quaternion.plus(self._origin, packed)
        return packed

    @property
    def _origin(self) -> Array:
        return jnp.array([0, 0, 0, 1], self.dtype)

    def _bind(self, noise: Noise) -> Callable:
        layout = Layout.of(np.empty(self.shape))
        return bind_noise(noise, layout, f"sensor {self.name!r} noise", self.dtype)


def has_float_inputs(at: At) -> bool:
    return any(map(eqx.is_inexact_array, jax.tree.leaves(at.inputs)))


def filled(at: At) -> At:
    """The row with a stand-in for each NaN among its inputs: the mean of its neighbours, or one."""

    def fill(values: Array) -> Array:
        if not eqx.is_inexact_array(values):
            return values
        gaps, axis = jnp.isnan(values), 0 if values.ndim else None
        count, total = jnp.sum(~gaps, axis), jnp.sum(jnp.where(gaps, 0, values), axis)
        stand_in = jnp.where(count > 0, total / jnp.maximum(count, 1).astype(total.dtype), 1)
        return jnp.where(gaps, lax.stop_gradient(stand_in), values)

    return at._replace(inputs=jax.tree.map(fill, at.inputs))


def despite_padding(function: Callable[[At], Any], at: At) -> Any:
    """`function(at)`, which ignores the inputs of missing channels, with a finite gradient.

    A gradient multiplies an ignored NaN by zero, and keeps it. So the value is taken from filled
    inputs, and is NaN only where the inputs as given make it so.
    """
    if not has_float_inputs(at):
        return function(at)
    return jax.tree.map(
        lambda given, value: jnp.where(jnp.isnan(given), jnp.nan, value),
        lax.stop_gradient(function(at)),
        function(filled(at)),
    )


def find_channels(
    sensors: Mapping[str, Sensor], readings: Mapping[str, Array], x: Any, at: At, dtype: Any
) -> list[Channels]:
    for name in readings:
        if name not in sensors:
            raise ValueError(unknown_name("Data has readings of no sensor", name, list(sensors)))
    found, start = [], 0
    for name, sensor in sorted(sensors.items()):
        if name not in readings:
            raise ValueError(f"Data has no readings for sensor {name!r}; NaN marks missing ones")
        shape = readings[name].shape
        rotates = shape == (4,) and isinstance(
            jax.eval_shape(lambda measure=sensor.measure: measure(x, at)), Quaternion
        )
        found.append(Channels(name, sensor, shape, rotates, start, dtype))
        start += found[-1].size
    return found
