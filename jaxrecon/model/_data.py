"""The record that a filter runs over."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrecon.model._at import At, rows
from jaxrecon.model._clocks import join_clocks
from jaxrecon.model._columns import as_inputs, host_record, named_columns
from jaxrecon.model._dates import Dates, as_clock
from jaxrecon.model._layout import path_name
from jaxrecon.model._samples import Clock, Samples, by_clock, every_row, held_samples, with_sampling

_UNCHANGED: Any = object()


class Data(eqx.Module):
    """Readings by sensor name, and known inputs, on one clock.

    Args:
        time: Numbers that do not decrease; or dates or time differences, from pandas, NumPy,
            xarray or `datetime`. Those become seconds, for dates since the first of them, and
            results give them back.
        readings: By sensor name, each of shape (steps,) or (steps, channels); or a data frame with
            a column for each sensor. NaN, None, `pandas.NA` or a mask marks a missing one.
        inputs: Any pytree with time first, or a data frame, whose columns go by name. Row k drives
            the step from k to k + 1.

    Raises:
        TypeError: An array holds something other than numbers.
        ValueError: The lengths differ, time runs backward, a reading is infinite, or float64 is
            off and a number would be rounded.
    """

    time: Float[Array, " steps"]
    readings: dict[str, Float[Array, "steps ..."]]
    inputs: Any
    dates: Dates | None
    samples: tuple[Samples, ...] | None  # the inputs' clocks; None if each row has its own samples

    def __init__(self, time: Any, readings: Mapping[str, Any], inputs: Any = None) -> None:
        seconds, dates = as_clock(time, "Data time")
        self.time, self.dates = jax.tree.map(jnp.asarray, (seconds, dates))
        self.readings = _as_readings(readings)
        self.inputs = as_inputs(inputs, "Data inputs")
        self.samples = None
        check_shapes(self)
        _check_time(seconds, dates)

    @classmethod
    def merge(cls, streams: Mapping[str, Any], inputs: Any = None) -> Self:
        """Join sensors and inputs that have their own clocks, with a row for each distinct time.

        Times that differ only by rounding are one row.

        Args:
            streams: By sensor name, `(time, readings)`; or a pandas or xarray object, whose index
                is the time.
            inputs: One such stream, or several by name. Each sample is held, or interpolated if
                the dynamics ask, until the next; and it has one error, however many rows it spans.

        Raises:
            TypeError: The clocks mix numbers with dates, or dates with and without a zone.
            ValueError: A stream has two readings at one time, or an input starts more than one of
                its own steps after the record.
        """
        named = isinstance(inputs, Mapping) and not hasattr(inputs, "indexes")
        given: Any = {} if inputs is None else inputs if named else {None: inputs}
        labels = {key: "inputs" if key is None else f"input {key!r}" for key in given}
        sensed = {name: _stream(stream, repr(name)) for name, stream in streams.items()}
        driving = {key: _stream(stream, labels[key]) for key, stream in given.items()}
        clocks = {repr(name): time for name, (time, _) in sensed.items()}
        clocks |= {labels[key]: time for key, (time, _) in driving.items()}
        if not clocks:
            raise ValueError("Data.merge needs at least one stream")
        time, dates, places = join_clocks(clocks)

        readings = {
            name: _spread(values, places[repr(name)], time.size, name)
            for name, (_, values) in sensed.items()
        }
        held, samples, distinct = {}, {}, dict[bytes, Clock]()
        for key, (_, values) in driving.items():
            label = labels[key]
            tree = as_inputs({key: values} if named else values, "Data inputs")
            chosen, sampled = held_samples(time, places[label], label)
            held[key] = _take(tree[key] if named else tree, chosen, places[label].size, label)
            sampled = distinct.setdefault(np.sort(places[label]).tobytes(), sampled)
            samples[key] = [sampled] * len(jax.tree.leaves(held[key]))
        data = cls(time, readings, held if named else held.get(None))
        if all(places[label].size == time.size for label in labels.values()):
            return _changed(data, dates=dates)
        by_leaf = [clock for key in sorted(samples) for clock in samples[key]]
        return _changed(data, dates=dates, samples=by_clock(by_leaf) or None)

    def replace(self, *, readings: Any = _UNCHANGED, inputs: Any = _UNCHANGED) -> Self:
        """The same rows, with their dates and their inputs' clocks, holding other values.

        Args:
            readings: All the readings, as for `Data`.
            inputs: All the inputs, as for `Data`. One that keeps its name keeps its clock.
        """
        changes: dict[str, Any] = {}
        if readings is not _UNCHANGED:
            changes["readings"] = _as_readings(readings)
        if inputs is not _UNCHANGED:
            changes["inputs"] = as_inputs(inputs, "Data inputs")
            changes["samples"] = _samples_by_name(self, changes["inputs"])
        data = _changed(self, **changes)
        check_shapes(data)
        return data

    def __repr__(self) -> str:
        concrete = all(
            eqx.is_array(leaf) and not isinstance(leaf, jax.core.Tracer)
            for leaf in jax.tree.leaves(self)
        )
        if not concrete or self.time.ndim != 1:
            return eqx.tree_pformat(self)
        lines = [f"Data of {self.time.size} steps, {describe_span(self.time, self.dates)}"]
        for name, values in self.readings.items():
            missing = np.count_nonzero(np.isnan(values))
            lines.append(f"  readings {name!r}: shape {values.shape}, {missing} missing")
        clocks = _clocks_by_name(self)
        for path, values in jax.tree.leaves_with_path(self.inputs):
            own = f", {np.unique(clocks[path_name(path)].number).size} samples" if clocks else ""
            lines.append(f"  input {path_name(path)!r}: shape {values.shape}{own}")
        return "\n".join(lines)


def describe_span(time: Any, dates: Dates | None) -> str:
    first, last = np.asarray(time)[[0, -1]]
    since = "" if dates is None or dates.differences else f" s, from {dates.index()[0]}"
    return f"t = {first:.12g} to {last:.12g}{since}"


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


def rows_of(data: Data, dtype: Any) -> At:
    """Every row's `at`, stacked, with the samples that it holds. See also `System.as_read`."""
    return with_sampling(rows(data.time, data.inputs, dtype), data.samples)


def with_times(data: Data, times: Any) -> tuple[Data, np.ndarray]:
    """The record with a row at each of `times`, and the number of each one's row.

    A new row has no readings, and holds the input samples of the row before it. A time that the
    record has already gets the last row at that time. Neither clock may be traced.
    """
    old = np.asarray(data.time)
    asked, asked_dates = as_clock(times, "times", like=(old, data.dates))
    asked = np.ravel(asked).astype(old.dtype)
    if not np.all(np.isfinite(asked) & (asked >= old[0])):
        raise ValueError(f"times must be finite, and not before the record's first, {old[0]:.12g}")
    added, first = np.unique(asked, return_index=True)
    new = ~np.isin(added, old)
    every = np.concatenate([old, added[new]])
    order = np.argsort(every, kind="stable")
    time, is_new = every[order], order >= old.size
    source = np.cumsum(~is_new) - 1

    def blanked(values: Array) -> Array:
        library = jnp if isinstance(values, jax.core.Tracer) else np
        gaps = is_new.reshape(-1, *[1] * (values.ndim - 1))
        return library.where(gaps, np.nan, _take(values, source, old.size, "readings"))

    dates, samples = data.dates, data.samples
    if dates is not None and asked_dates is not None:
        ticks = np.concatenate([dates.ticks, asked_dates.ticks.reshape(-1, 3)[first[new]]])
        dates = Dates(ticks[order], dates.zone, dates.differences)
    if new.any():
        samples = samples or by_clock([every_row(old)] * len(jax.tree.leaves(data.inputs)))
        taken = _take(samples, source, old.size, "samples")
        samples = tuple(Samples(s.number, s.age + (time - old[source]), s.leaves) for s in taken)
    changed = _changed(
        data,
        time=time,
        readings={name: blanked(values) for name, values in data.readings.items()},
        inputs=_take(data.inputs, source, old.size, "inputs"),
        dates=dates,
        samples=samples or None,
    )
    return changed, np.searchsorted(time, asked, side="right") - 1


def _changed(data: Any, **fields: Any) -> Any:
    data = copy.copy(data)
    for name, value in fields.items():
        object.__setattr__(data, name, jax.tree.map(jnp.asarray, value))
    return data


def _leaf_names(tree: Any) -> list[str]:
    return [path_name(path) for path, _ in jax.tree.leaves_with_path(tree)]


def _clocks_by_name(data: Data) -> dict[str, Samples]:
    names = _leaf_names(data.inputs)
    return {names[leaf]: clock for clock in data.samples or () for leaf in clock.leaves}


def _samples_by_name(data: Data, inputs: Any) -> tuple[Samples, ...] | None:
    known, names = _clocks_by_name(data), _leaf_names(inputs)
    if known.keys().isdisjoint(names):
        return None
    own = every_row(data.time)
    return by_clock([known.get(name, own) for name in names])


def _as_readings(readings: Any) -> dict[str, Array]:
    columns = named_columns(readings)
    if columns is None:
        raise TypeError('Data readings go by sensor name, as in {"altimeter": values}')
    found = {
        name: host_record(values, f"Data readings {name!r}") for name, values in columns.items()
    }
    for name, values in found.items():
        if not isinstance(values, jax.core.Tracer) and np.ndim(values) and np.isinf(values).any():
            row = int(np.argwhere(np.isinf(values))[0, 0])
            raise ValueError(f"Data readings {name!r}: row {row} is infinite; NaN marks a gap")
    return {name: jnp.asarray(values) for name, values in found.items()}


def _check_time(time: Any, dates: Dates | None) -> None:
    """Traced values cannot be checked here; the filter's status covers them."""
    if isinstance(time, jax.core.Tracer):
        return
    clock = np.asarray(time)
    bad = ~np.isfinite(clock) | (np.diff(clock, prepend=clock[0]) < 0)
    if bad.any():
        row = int(bad.argmax())
        shown = clock[row] if dates is None else dates.index()[row]
        raise ValueError(f"Data time must be finite and not decrease; row {row} is {shown}")


def _stream(stream: Any, label: str) -> tuple[Any, Any]:
    """Its time and its values."""
    if hasattr(stream, "indexes") and stream.indexes:  # xarray, with time first
        first = stream[next(iter(stream))] if isinstance(stream, Mapping) else stream
        return stream[first.dims[0]], stream
    if hasattr(stream, "iloc"):
        return stream.index, stream
    if not hasattr(stream, "__len__") or isinstance(stream, Mapping) or len(stream) != 2:
        raise TypeError(f"{label} must be (time, values), or a pandas or xarray object")
    return stream[0], stream[1]


def _spread(given: Any, places: np.ndarray, steps: int, name: str) -> np.ndarray:
    values = np.asarray(host_record(given, f"Data readings {name!r}"))
    if values.shape[:1] != places.shape:
        raise ValueError(f"{name!r} has {places.size} times and readings {values.shape}")
    spread = np.full((steps, *values.shape[1:]), np.nan, values.dtype)
    spread[places] = values
    return spread


def _take(tree: Any, chosen: np.ndarray, count: int, label: str) -> Any:
    def take(values: Any) -> Any:
        if values.shape[:1] != (count,):
            raise ValueError(f"{label} has {count} times and values {values.shape}")
        return (values if isinstance(values, jax.core.Tracer) else np.asarray(values))[chosen]

    return jax.tree.map(take, tree)
