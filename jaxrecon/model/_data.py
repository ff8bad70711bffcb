"""The record that a filter runs over."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrecon.model._arrays import (
    as_array,
    as_floats,
    float64_is_on,
    is_array_like,
    refuse_lost_precision,
)
from jaxrecon.model._layout import path_name
from jaxrecon.model._summary import describe_data


class At(NamedTuple):
    """The second argument of every model function: where in the record it is being asked."""

    t: Float[Array, "*steps"]
    dt: Float[Array, "*steps"]  # from this row to the next; zero on the last
    inputs: Any  # this row of `Data.inputs`


class Data(eqx.Module):
    """Readings by sensor name, and known inputs, on one clock.

    Each sensor's readings have shape (steps,) or (steps, channels), with NaN for a missing one.
    `inputs` is any pytree with time first; its row k drives the step from k to k + 1.
    """

    time: Float[Array, " steps"]
    readings: dict[str, Float[Array, "steps ..."]]
    inputs: Any

    def __init__(self, time: Any, readings: Mapping[str, Any], inputs: Any = None) -> None:
        if not isinstance(readings, Mapping):
            raise TypeError('Data readings go by sensor name, as in {"altimeter": values}')
        self.time = as_record(time, "Data time")
        self.readings = {
            name: as_record(values, f"Data readings {name!r}") for name, values in readings.items()
        }
        self.inputs = as_inputs(inputs, "Data inputs")
        check_shapes(self)
        _check_values(self.time, self.readings)

    @classmethod
    def merge(cls, streams: Mapping[str, tuple[Any, Any]]) -> Self:
        """Join sensors that have their own clocks, each given as `(time, readings)`."""
        clocks = {name: np.asarray(time) for name, (time, _) in streams.items()}
        time = np.unique(np.concatenate(list(clocks.values())))
        readings = {}
        for name, (_, given) in streams.items():
            clock, values = clocks[name], np.asarray(as_record(given, f"Data readings {name!r}"))
            if values.shape[:1] != clock.shape:
                raise ValueError(f"{name!r} has {clock.size} times and readings {values.shape}")
            if np.unique(clock).size < clock.size:
                raise ValueError(f"{name!r} has two readings at one time; build Data directly")
            readings[name] = np.full((time.size, *values.shape[1:]), np.nan, values.dtype)
            readings[name][np.searchsorted(time, clock)] = values
        return cls(time, readings)

    def __repr__(self) -> str:
        return describe_data(self)


def check_shapes(data: Data) -> None:
    if data.time.ndim != 1 or data.time.size == 0:
        raise ValueError(
            f"Data time: expected shape (steps,), given {data.time.shape}. "
            "For a batch of records, use jax.vmap."
        )
    columns = {"readings": data.readings, "inputs": data.inputs}
    for path, column in jax.tree.leaves_with_path(columns):
        if column.shape[:1] != data.time.shape:
            raise ValueError(
                f"Data {path_name(path)}: expected shape ({data.time.size}, ...), "
                f"with one row for each time; given {column.shape}"
            )


def rows(time: Float[Array, " steps"], inputs: Any, dtype: Any) -> At:
    """Every row's `at`, stacked. The clock keeps its own precision."""
    return At(time, jnp.diff(time, append=time[-1:]).astype(dtype), inputs)


def as_record(values: Any, field: str) -> Array:
    """As `as_floats`, for measured values: here Python's numbers count as float64 too."""
    if isinstance(values, list | tuple | range) and not any(
        isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)
    ):
        values = np.asarray(values)
    if isinstance(values, float):
        refuse_lost_precision(field)
    if isinstance(values, np.ndarray) and values.dtype.kind in "iu":
        exact = np.array_equal(values.astype(np.float32), values)
        values = values.astype(np.float32 if exact and not float64_is_on() else float)
    return as_floats(values, field)


def as_inputs(inputs: Any, field: str) -> Any:
    return jax.tree.map(lambda leaf: as_array(leaf, field), inputs, is_leaf=is_array_like)


def _check_values(time: Array, readings: Mapping[str, Array]) -> None:
    """Traced values cannot be checked here; the filter's status covers them."""
    if not isinstance(time, jax.core.Tracer):
        clock = np.asarray(time)
        bad = ~np.isfinite(clock) | (np.diff(clock, prepend=clock[0]) < 0)
        if bad.any():
            row = int(bad.argmax())
            raise ValueError(
                f"Data time must be finite and not decrease; row {row} is {clock[row]}"
            )
    for name, values in readings.items():
        if not isinstance(values, jax.core.Tracer) and np.isinf(values).any():
            row = int(np.argwhere(np.isinf(values))[0, 0])
            raise ValueError(f"Data readings {name!r}: row {row} is infinite; NaN marks a gap")
