"""Where the times asked of `predict` lie in a record, and whether they can be reached."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrecon.model import Data, Discrete, Model
from jaxrecon.model._columns import as_inputs
from jaxrecon.model._dates import Dates, as_clock

_REFUSALS = (
    "is not finite, is out of order, or is before the record's first row",
    "lies between two rows, where Discrete dynamics have no state. Ask for the rows' own times, or "
    "use Continuous dynamics",
    "is past the record, where the dynamics or sensors need inputs. Give inputs=, with a row for "
    "each time",
    "is not one step after the time before it. Discrete dynamics take one step to each time past "
    "the record, so ask for every step on the way",
)


class Asked(eqx.Module):
    times: Float[Array, " k"]
    dates: Dates | None
    inputs: Any
    # False when it is known that no time needs that code.
    any_inside: bool = eqx.field(static=True)
    any_future: bool = eqx.field(static=True)


class Places(NamedTuple):
    row: Int[Array, " k"]  # the last one at or before each time
    inside: Bool[Array, " k"]  # strictly between that row and the next
    future: Bool[Array, " k"]
    refusal: Int[Array, " k"]  # zero, or one more than an index into `_REFUSALS`


def asked_of(model: Model, data: Data, times: Any, inputs: Any, earliest: Any) -> Asked:
    """Checked, if the clocks are not traced. `earliest` is the time of a resumed row, or None."""
    seconds, dates = as_clock(times, "times", like=(data.time, data.dates))
    if np.ndim(seconds) > 1 or not np.size(seconds):
        raise ValueError(f"times: expected one time or a list; given shape {np.shape(seconds)}")
    inputs = as_inputs(inputs, "inputs")
    if not np.ndim(seconds):
        seconds, dates, inputs = jax.tree.map(lambda leaf: leaf[None], (seconds, dates, inputs))
    expected = jax.tree.map(lambda leaf: (len(seconds), *leaf.shape[1:]), data.inputs)
    if inputs is not None and jax.tree.map(jnp.shape, inputs) != expected:
        raise ValueError(
            f"inputs: expected shapes {expected}, with a row for each time; given "
            f"{jax.tree.map(jnp.shape, inputs)}"
        )
    driven = inputs is not None or data.inputs is None
    inside, future = not isinstance(model.dynamics, Discrete), driven
    if not any(isinstance(each, jax.core.Tracer) for each in (seconds, data.time, earliest)):
        clock = np.asarray(data.time) if earliest is None else np.append(earliest, data.time)
        places = placed(model, clock, np.asarray(seconds), driven)
        if places.refusal.any():
            index = int(np.flatnonzero(places.refusal)[0])
            shown = seconds[index] if dates is None else dates.index()[index]
            raise ValueError(f"times: {shown} {_REFUSALS[places.refusal[index] - 1]}")
        inside, future = bool(places.inside.any()), bool(places.future.any())
    return Asked(jnp.asarray(seconds, float), dates, inputs, inside, future)


def placed(model: Model, clock: Any, times: Any, driven: bool) -> Places:
    """In NumPy or in JAX, as the clock is. A time within rounding of a row's is that row's."""
    xp = clock.__array_namespace__()
    rounding = 16 * np.finfo(clock.dtype).eps * xp.abs(clock).max()
    row = xp.searchsorted(clock, times + rounding, side="right") - 1
    disordered = (row < 0) | ~xp.isfinite(times) | (xp.diff(times, prepend=times[:1]) < 0)
    row = xp.maximum(row, 0)
    off_row = times - clock[row] > rounding
    inside, future = off_row & (row < clock.size - 1), off_row & (row == clock.size - 1)

    stepping, skips = isinstance(model.dynamics, Discrete), xp.zeros_like(future)
    if stepping and clock.size > 1:
        step = (clock[-1] - clock[0]) / (clock.size - 1)
        slack = rounding + 1e-3 * step
        ahead = xp.diff(xp.maximum(times, clock[-1]), prepend=clock[-1:])
        even = (xp.abs(xp.diff(clock) - step) <= slack).all()
        skips = even & future & (ahead > 0) & (xp.abs(ahead - step) > slack)
    refused = [disordered, inside & stepping, future & (not driven), skips]
    return Places(row, inside, future, xp.select(refused, [1, 2, 3, 4], 0))
