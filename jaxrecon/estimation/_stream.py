"""The filter one reading at a time, for data that is still arriving."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float

from jaxrecon.estimation import _stream_programs as programs
from jaxrecon.estimation._adaptation import Adaptation
from jaxrecon.estimation._belief import Parts
from jaxrecon.estimation._estimate import Estimate, Innovations
from jaxrecon.estimation._methods import Method
from jaxrecon.estimation._outliers import Outliers
from jaxrecon.estimation._packing import Flat, Static
from jaxrecon.estimation._resume import Checkpoint, as_checkpoint
from jaxrecon.estimation._rows import Clock, clock_from, converted, flat_row
from jaxrecon.estimation._running import met_long_step
from jaxrecon.estimation._status import Status
from jaxrecon.model import Model, Noise
from jaxrecon.model._arrays import check_precision
from jaxrecon.model._dates import as_clock
from jaxrecon.model._free import resolve
from jaxrecon.model._joint import Derived
from jaxrecon.model._manifolds import Manifold
from jaxrecon.model._mistakes import brief_refusals
from jaxrecon.model._model import require_count
from jaxrecon.model._traced import can_divide, dividing, traced_for_rows
from jaxrecon.model._uncertainty import by_name


@jax.tree_util.register_pytree_node_class
class FilterState:
    """The filter after its latest row, as `init` and `step` give it.

    The fields are one row of an `Estimate`'s, but `log_likelihood` is the total so far. They are
    read-only: `reset` changes the filter. It is a pytree of fixed shape, so a scan can carry it.
    """

    __slots__ = ("_arrays", "_carried", "_clock", "_plan", "_row_form", "_shown")

    def __init__(
        self,
        plan: Static,
        row_form: Static,
        arrays: list[Array],
        clock: Clock,
        carried: Flat,
        shown: Flat,
    ) -> None:
        self._plan, self._row_form, self._arrays, self._clock = plan, row_form, arrays, clock
        self._carried, self._shown = carried, shown

    @property
    def time(self) -> Float[Array, ""]:
        """Of the latest row; for a stream of dates, in seconds since the first."""
        return self._field("time")

    @property
    def date(self) -> Any:
        """The latest row's date or time difference; None for a stream of plain numbers."""
        dates = self._dates(self.time)
        return dates and (dates.index() if np.ndim(self.time) else dates.index()[0])

    @property
    def mean(self) -> Any:
        return self._field("mean")

    @property
    def std(self) -> Any:
        return self._field("std")

    @property
    def cov(self) -> Float[Array, "n n"]:
        return self._field("cov")

    @property
    def errors(self) -> dict[str, Derived]:
        return self._field("errors")

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        return self._field("log_likelihood")

    @property
    def innovations(self) -> dict[str, Innovations]:
        return self._field("innovations")

    @property
    def adaptation(self) -> dict[str, Array]:
        return self._field("adaptation")

    @property
    def status(self) -> Status:
        return self._field("status")

    @property
    def names(self) -> tuple[str, ...]:
        """The rows of `cov`."""
        return programs.Plan(*self._plan.value).names

    def reset(
        self, mean: Any = None, *, std: Any = None, cov: Any = None, throw: bool = True
    ) -> "FilterState":
        """The filter with some of its state replaced; with no arguments, back at its prior.

        What is not named is kept, and the window is emptied. A failed filter starts again from a
        reset to the prior, or from one that gives every leaf both a mean and a spread.

        Args:
            mean: New values, for all the state's leaves or for some by name. With no spread given,
                the covariance stays as it is.
            std: New sigmas, as for `Noise`. The leaves named lose their correlations with all else.
            cov: In place of `std`, a covariance.
            throw: As for `filter`. A mean or spread that is not valid fails as `BAD_PRIOR`.
        """
        spread = None if std is None and cov is None else Noise(std=std, cov=cov)
        if mean is not None:
            unmarked = jax.tree.map(lambda a: a.value if _is_mark(a) else a, mean, is_leaf=_is_mark)
            mean = by_name(unmarked, "reset mean")
        carried, time = programs.reset_beliefs(
            self._plan, self._arrays, self._row_form, self._carried, mean, spread
        )
        return self._take(carried, flat_row(self._row_form, time, {}, None, None), throw)

    def smooth(self) -> Estimate:
        """The window's rows, each given all the readings so far: fixed-lag smoothing.

        Returns:
            An `Estimate` of `window + 1` rows, of which the first lags the latest by `window`.
            Until the stream has taken so many, the leading rows are NaN.

        Raises:
            ValueError: `init` was given no `window`.
        """
        estimate = programs.smooth_window(self._plan, self._arrays, self._row_form, self._carried)
        return replace(estimate, _dates=self._dates(estimate.time))

    def _checkpoint(self) -> Checkpoint:
        found = programs.checkpoint(self._plan, self._arrays, self._row_form, self._carried)
        return replace(found, clock=self._clock)

    def _take(self, carried: Flat, row: Flat, throw: bool) -> "FilterState":
        plan, arrays = self._plan, self._arrays
        traced = isinstance(carried.numbers, Tracer) or isinstance(row.numbers, Tracer)
        take = programs.take_row if traced else programs.take_row_at_once
        taken, shown = take(plan, carried.form, row.form, arrays, carried.numbers, row.numbers)
        state = FilterState(plan, row.form, arrays, self._clock, taken, shown)
        finer = programs.Plan(*plan.value).dividing
        if isinstance(shown.numbers, Tracer) or not (throw or finer):
            return state
        if np.asarray(shown.numbers)[0]:
            if finer and met_long_step(state.status):
                again = FilterState(finer, row.form, arrays, self._clock, carried, shown)
                return again._take(carried, row, throw)
            if throw:
                state.status.check()
        return state

    def _field(self, name: str) -> Any:
        form, numbers = self._shown
        if not eqx.is_array(numbers):
            raise TypeError(
                f"A FilterState's {name} is worked out when read, and cannot be edited as a leaf. "
                "To change the filter, use state.reset(mean, std=...)"
            )
        return programs.field(name, form, numbers)

    def _dates(self, time: Array) -> Any:
        return self._clock and as_clock(time, "time", self._clock)[1]

    def __repr__(self) -> str:
        numbers = self._shown.numbers
        if isinstance(numbers, Tracer) or not eqx.is_array(numbers):
            return f"FilterState of {', '.join(self.names)}"
        mean, std = jax.tree.map(np.asarray, (self.mean, self.std))
        return f"FilterState(time={self.time}, mean={mean}, std={std}, {self.status})"

    def tree_flatten(self) -> tuple[tuple, tuple[Static, Static]]:
        return (self._arrays, self._clock, self._carried, self._shown), (self._plan, self._row_form)

    @classmethod
    def tree_unflatten(cls, forms: tuple[Static, Static], children: tuple) -> Self:
        return cls(*forms, *children)


def init(
    model: Model,
    time: Any,
    readings: Mapping[str, Any],
    inputs: Any = None,
    *,
    method: Method | None = None,
    adapt: Adaptation | Sequence[Adaptation] = (),
    outliers: Outliers | Mapping[str, Outliers | None] | None = None,
    window: int | None = None,
    start: Any = None,
    throw: bool = True,
) -> FilterState:
    """Start a filter at `time`, where the prior holds unless it resumes, with its first row.

    The arguments are those of `filter`, and:

    Args:
        time: A number, a date or a time difference.
        readings: One for every sensor, to fix its shape; NaN or None marks a missing one.
        inputs: This row's, which drive the step to the next.
        window: How many rows to keep behind the latest. `step` then takes a reading that is late
            by up to so many rows, and `FilterState.smooth` smooths them.
    """
    if not isinstance(model, Model):
        raise TypeError(f"Expected a Model; given {type(model).__name__}")
    check_precision(model, "The model")
    window = None if window is None else require_count(window, "window")
    start = as_checkpoint(start)
    clock = clock_from(time) if start is None else start.clock
    given = converted(time, readings, inputs, clock)
    with brief_refusals():
        model = traced_for_rows(model, given.time, given.readings, given.inputs)
        model, parts = resolve((model, Parts(method, adapt, outliers)))
        carried, row, facts = programs.begin(model, parts, given, window, start)
    structure, others, arrays = programs.split(model, parts)
    divided = programs.split(dividing(model), parts)[0] if can_divide(model) else None
    plan = Static((structure, others, *facts, divided and Static((divided, others, *facts, None))))
    with brief_refusals():
        return FilterState(plan, row.form, arrays, clock, carried, row)._take(carried, row, throw)


def step(
    state: FilterState,
    time: Any,
    readings: Mapping[str, Any],
    inputs: Any = None,
    *,
    throw: bool = True,
) -> FilterState:
    """Predict to `time`, and update with the next row.

    The result equals `filter`'s last row over all the rows so far, so sensors see `at.dt` as zero.
    With a `window`, those rows are in order of time, whatever order they came in; and a reading at
    the time of a kept row joins that row, unless it has that channel's reading already.

    Args:
        state: From `init` or the last `step`. It is not changed.
        time: A number; or a date or time difference, if `init` had one.
        readings: By sensor. One that is left out, NaN or None is missing.
        inputs: This row's. If they are left out, it holds those of the row before it.
        throw: As for `filter`. A row from before the window fails as `TOO_LATE`.
    """
    if inputs is None and not programs.Plan(*state._plan.value).may_hold:
        raise ValueError(
            "step needs inputs for every row of this model, which interpolates them or has "
            "input_noise"
        )
    row = flat_row(state._row_form, time, readings, inputs, state._clock)
    return state._take(state._carried, row, throw)


def _is_mark(node: Any) -> bool:
    return isinstance(node, Manifold)
