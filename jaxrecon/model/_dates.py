"""Clocks: numbers, dates or time differences go in, seconds go to the model, and dates come back.

pandas does the calendar, and is loaded only once a date is met.
"""

from datetime import date, timedelta
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxrecon.model._arrays import ENABLE_FLOAT64, float64_is_on
from jaxrecon.model._columns import host_record
from jaxrecon.model._plain import is_missing

if TYPE_CHECKING:
    import pandas as pd

_UNITS = ("s", "ms", "us", "ns")
_SECOND = np.timedelta64(1, "s")
_MOST_STEP_ERROR = 1e-3  # the share of a step that turning whole numbers into floats may cost


class Dates(eqx.Module):
    """The dates or time differences of a record's rows, exactly as they were given.

    They are an array with time first, so another start date compiles nothing, and records can be
    sliced and stacked. It has 32-bit integers, which JAX keeps whatever its precision.
    """

    # The halves of a 64-bit count, and an index into `_UNITS`.
    ticks: Int[Array | np.ndarray, "*steps 3"]
    zone: Any = eqx.field(static=True)  # a DatetimeTZDtype, which unlike a tzinfo always hashes
    differences: bool = eqx.field(static=True)

    @classmethod
    def of(cls, index: Any, shape: tuple[int, ...] = (-1,)) -> Self:
        import pandas as pd

        counts, unit = index.asi8, np.full(len(index), _UNITS.index(index.unit))
        ticks = np.stack([counts >> 32, counts, unit], axis=-1).astype(np.int32)
        zone = getattr(index, "tz", None)
        dtype = None if zone is None else pd.DatetimeTZDtype("ns", zone)
        return cls(ticks.reshape(*shape, 3), dtype, index.dtype.kind == "m")

    def index(self) -> "pd.Index":
        """A `DatetimeIndex` in the zone given, or a `TimedeltaIndex`."""
        import pandas as pd

        high, low, unit = np.asarray(self.ticks, np.int64).reshape(-1, 3).T
        finest = unit.max(initial=0)
        counts = ((high << 32) | (low & 0xFFFFFFFF)) * 1000 ** (finest - unit)
        index = pd.Index(counts.view(f"{'m' if self.differences else 'M'}8[{_UNITS[finest]}]"))
        return index if self.zone is None else index.tz_localize("UTC").tz_convert(self.zone.tz)


def as_clock(
    time: Any, field: str, like: tuple[Any, Dates | None] | None = None
) -> tuple[Any, Dates | None]:
    """One time or many as numbers, in NumPy unless traced, and their dates if they have any.

    Dates count seconds from the first of them. With `like`, the time and dates of a record or of
    one row, they count on that record's clock instead, and numbers get their dates from it.
    """
    index = date_index(time, field)
    origin, dates = (None, None) if like is None else like
    if index is None:
        seconds = _numbers(time, field)
        if dates is None or _is_traced(seconds, origin, dates):
            return seconds, None
        first, start = _first_row(origin, dates)
        return seconds, Dates.of(_later(first, np.ravel(seconds) - start), np.shape(seconds))
    if dates is not None:
        if _is_traced(origin, dates):
            raise TypeError(f"{field}: under jit or vmap, give seconds on the record's clock")
        first, start = _first_row(origin, dates)
        index = on_calendar_of(index, first, field)
        seconds = start + seconds_between(first, index)
    elif index.dtype.kind == "m":
        seconds = index.to_numpy() / _SECOND
    elif like is None:
        seconds = seconds_between(index[:1], index)
    else:
        raise TypeError(f"{field} is a date, and the record's times are plain numbers")
    shape = np.shape(time) if not isinstance(time, list | tuple) else (len(time),)
    keeps_dates = like is None or dates is not None
    return narrowed(seconds, field).reshape(shape), Dates.of(index, shape) if keeps_dates else None


def as_given(time: Any, dates: Dates | None, unit: str | None) -> tuple[Any, str | None]:
    """A result's times for a table or a dataset, and their unit. Dates have none."""
    return (np.asarray(time), unit) if dates is None else (dates.index(), None)


def date_index(time: Any, field: str) -> Any:
    """A flat `DatetimeIndex` or `TimedeltaIndex`; None if `time` holds neither kind."""
    kind = _kind_of(time)
    if kind is None:
        return None
    import pandas as pd

    if hasattr(time, "to_index") and np.ndim(time) == 1:
        time = time.to_index()  # xarray's own values have lost their zone
    if isinstance(time, np.ma.MaskedArray):
        time = np.where(np.ma.getmaskarray(time), np.array("NaT", time.dtype), time.data)
    if not isinstance(time, list | tuple) and np.ndim(time) != 1:
        time = np.ravel(time)
    try:
        index = pd.TimedeltaIndex(time) if kind == "m" else _datetimes(time)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{field} cannot be read as dates or time differences: {error}") from None
    if index.hasnans:
        raise ValueError(f"{field}: row {index.isna().argmax()} has no time. Drop that row")
    return index


def on_calendar_of(index: Any, other: Any, field: str) -> Any:
    """The same instants in the other's zone. Both must be of one kind."""
    if _describe(index) != _describe(other):
        raise TypeError(
            f"{field} has {_describe(index)}, and the other times are {_describe(other)}. "
            "Give them all alike; pandas' tz_localize gives a date its zone"
        )
    return index if getattr(other, "tz", None) is None else index.tz_convert(other.tz)


def seconds_between(origin: Any, index: Any) -> np.ndarray:
    """From the one entry of `origin` to each of `index`."""
    return (index - origin[0]).to_numpy() / _SECOND if len(index) else np.zeros(0)


def narrowed(seconds: np.ndarray, field: str) -> np.ndarray:
    """In JAX's present precision, or refused."""
    if float64_is_on():
        return seconds
    if not np.array_equal(seconds.astype(np.float32), seconds):
        raise ValueError(
            f"{field} would be rounded in float32. Add the line {ENABLE_FLOAT64} after importing "
            "jax; the other arrays may stay float32."
        )
    return seconds.astype(np.float32)


def _numbers(time: Any, field: str) -> Any:
    if isinstance(time, jax.core.Tracer) and jnp.issubdtype(time.dtype, jnp.integer):
        seconds = time.astype(float)
        rounded = (seconds.astype(time.dtype) != time) & (not float64_is_on())
        return jnp.where(rounded, jnp.nan, seconds)  # which the filter reports as a bad time
    if _is_traced(time):
        return host_record(time, field)
    if isinstance(time, jax.Array):
        time = np.asarray(time)
    seconds = host_record(time, field)
    if np.ndim(seconds) == 1 and np.abs(seconds).max(initial=0) > 2.0**53:
        given = np.asarray(time)
        if given.dtype.kind in "iu":
            steps = np.diff(given.astype(np.int64))
            if np.any(np.abs(np.diff(seconds) - steps) > _MOST_STEP_ERROR * np.abs(steps)):
                raise ValueError(
                    f"{field} has whole numbers too large for float64 to keep their steps. "
                    "Subtract the first from them all, or give them as dates"
                )
    return seconds


def _kind_of(time: Any) -> str | None:
    """NumPy's letter for dates, "M", or for time differences, "m"."""
    if hasattr(time, "__array__") and not hasattr(time, "dtype"):
        time = np.asarray(time)
    kind = getattr(getattr(time, "dtype", None), "kind", None)
    if kind in ("M", "m"):
        return kind
    if isinstance(time, date) or type(time).__name__ == "Period":
        return "M"
    if isinstance(time, timedelta):
        return "m"
    if kind == "O" or isinstance(time, list | tuple):
        entries = np.ravel(time) if kind == "O" else time
        return _kind_of(next((entry for entry in entries if not is_missing(entry)), None))
    return None


def _datetimes(time: Any) -> Any:
    import pandas as pd

    if getattr(getattr(time, "dtype", None), "kind", None) == "M":
        return pd.DatetimeIndex(time)
    entries = [each.to_timestamp() if isinstance(each, pd.Period) else each for each in time]
    given = [each for each in entries if not is_missing(each)]
    if not all(isinstance(each, date | np.datetime64) for each in given):
        raise TypeError("some are dates and some are not")
    zones = [getattr(each, "tzinfo", None) for each in given]
    if all(zone is None for zone in zones):
        return pd.DatetimeIndex(entries)
    if any(zone is None for zone in zones):
        raise TypeError("some dates have a time zone and some have none")
    return pd.to_datetime(entries, utc=True).tz_convert(zones[0])


def _describe(index: Any) -> str:
    if index.dtype.kind == "m":
        return "time differences"
    return "dates without a time zone" if index.tz is None else "dates with a time zone"


def _first_row(time: Any, dates: Dates) -> tuple[Any, float]:
    first = Dates(np.reshape(np.asarray(dates.ticks), (-1, 3))[:1], dates.zone, dates.differences)
    return first.index(), float(np.ravel(np.asarray(time))[0])


def _later(first: Any, seconds: np.ndarray) -> Any:
    """The dates so many seconds after one, in the coarsest unit that holds them."""
    import pandas as pd

    seconds = np.asarray(seconds, float)
    for place in range(len(_UNITS)):
        counts = np.round(seconds * 1000.0**place)
        if np.array_equal(counts / 1000.0**place, seconds) or np.abs(counts).max() > 2.0**53:
            break
    return first[0] + pd.Index(counts.astype(f"m8[{_UNITS[place]}]"))


def _is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))
