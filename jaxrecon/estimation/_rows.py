"""One row of a stream, from what the user gives to one flat array.

Plain numbers of the first row's shapes are copied by NumPy alone. All else takes the converters
of `Data` and ends in the same array, so that the step is compiled once.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrecon.estimation._packing import Flat, Static, as_pieces, flatten, unflatten
from jaxrecon.model._columns import as_inputs, as_record, named_columns
from jaxrecon.model._dates import Dates, as_clock, date_index
from jaxrecon.model._layout import unknown_name

Clock = tuple[Float[Array, ""], Dates] | None  # one time in seconds and as a date, if it has dates

_PLAIN = frozenset({float, int, bool, list, np.ndarray, np.float64, np.float32, np.int64})


class GivenRow(NamedTuple):
    time: Float[Array, ""]
    holds: Bool[Array, ""]  # it has no inputs of its own
    readings: dict[str, Array]
    inputs: Any


def converted(time: Any, readings: Any, inputs: Any, clock: Clock) -> GivenRow:
    named = _by_name(readings)
    if named is None:
        raise TypeError('Readings go by sensor name, as in {"altimeter": value}')
    row = {name: as_record(value, f"reading {name!r}") for name, value in named.items()}
    inputs = _by_name(inputs) if hasattr(inputs, "iloc") else inputs
    seconds = jnp.asarray(in_seconds(time, clock), float)
    return GivenRow(seconds, jnp.array(False), row, as_inputs(inputs, "inputs"))


def clock_from(time: Any) -> Clock:
    seconds, dates = as_clock(time, "time")
    return None if dates is None else jax.tree.map(jnp.asarray, (seconds, dates))


def in_seconds(time: Any, clock: Clock) -> Any:
    like = None if date_index(time, "time") is None else clock or (0.0, None)
    seconds, _ = as_clock(time, "time", like)
    if np.ndim(seconds):
        raise ValueError(
            f"time: a stream takes one time at a step; given shape {np.shape(seconds)}"
        )
    return seconds


def blank_row(form: Static) -> GivenRow:
    """Zeros of a row's shapes."""
    return unflatten(Flat(form, jnp.zeros(form.value[1][-1].stop)))


def flat_row(form: Static, time: Any, readings: Any, inputs: Any, clock: Clock) -> Flat:
    """A later row, laid out as the first one was."""
    if clock is not None and type(time) not in _PLAIN:
        time = in_seconds(time, clock)
    try:
        return Flat(form, _copier(form).copy(time, readings, inputs))
    except (AttributeError, KeyError, TypeError, ValueError):
        pass  # the converters will take it, or say what is wrong
    row = converted(time, readings, inputs, clock)
    # One None or NaN stands for all of a sensor's channels.
    present = {name: value for name, value in row.readings.items() if not _is_gap(value)}
    for name in row.readings:
        if name not in _copier(form).readings:
            known = list(_copier(form).readings)
            raise ValueError(unknown_name("A reading of no sensor", name, known))
    return _flattened(form, row._replace(readings=present))


class _Copier:
    def __init__(self, form: Static) -> None:
        structure, slots = form.value
        places = structure.unflatten(range(len(slots)))
        self.readings = {name: slots[index] for name, index in places.readings.items()}
        self.structure: Any
        indices, self.structure = jax.tree.flatten(places.inputs)
        self.inputs = [slots[index] for index in indices]
        self.gaps = np.zeros(slots[-1].stop, slots[0].dtype)
        for slot in self.readings.values():
            self.gaps[slot.start : slot.stop] = np.nan

    def copy(self, time: Any, readings: Any, inputs: Any) -> np.ndarray:
        numbers = self.gaps.copy()
        numbers[0] = _plain(time, (), numbers.dtype)
        for name, value in readings.items():
            start, stop, shape, _ = self.readings[name]
            numbers[start:stop] = _plain(value, shape, numbers.dtype).ravel()
        if inputs is None:
            numbers[1] = True
            return numbers
        for slot, value in zip(self.inputs, self.structure.flatten_up_to(inputs), strict=True):
            numbers[slot.start : slot.stop] = as_pieces(_plain(value, slot.shape, slot.dtype))
        return numbers


_copier = lru_cache(maxsize=64)(_Copier)


def _plain(value: Any, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    # A subclass of NumPy's array may have a mask or a unit. A traced array raises by itself.
    if type(value) not in _PLAIN and not isinstance(value, jax.Array):
        raise TypeError
    array = np.asarray(value)
    if array.shape != shape:
        raise ValueError
    return array if array.dtype == dtype else array.astype(dtype, casting="safe")


def _is_gap(value: Array) -> bool:
    return value.ndim == 0 and not isinstance(value, jax.core.Tracer) and bool(np.isnan(value))


def _by_name(row: Any) -> dict[str, Any] | None:
    """The entries of a mapping, or of one row of a data frame."""
    return dict(row.items()) if hasattr(row, "iloc") else named_columns(row)


@jax.jit
def _flattened(form: Static, row: GivenRow) -> Flat:
    first = blank_row(form)
    readings = {name: jnp.full_like(each, jnp.nan) for name, each in first.readings.items()}
    for name, value in row.readings.items():
        gap = readings[name]
        if value.shape != gap.shape and not value.size == gap.size == 1:
            raise ValueError(f"reading {name!r}: expected shape {gap.shape}, given {value.shape}")
        readings[name] = value.reshape(gap.shape).astype(gap.dtype)
    if row.inputs is None:
        return flatten(GivenRow(row.time, jnp.array(True), readings, first.inputs))
    expected, given = (jax.tree.map(jnp.shape, each.inputs) for each in (first, row))
    if expected != given:
        raise ValueError(f"inputs: expected shapes {expected}, as init had; given {given}")
    # Whole numbers in the first row must not round the later ones.
    inputs = jax.tree.map(
        lambda old, new: new.astype(jnp.result_type(old, new)), first.inputs, row.inputs
    )
    return flatten(row._replace(readings=readings, inputs=inputs))
