"""The filter one reading at a time, for data that is still arriving."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxrecon.estimation._adapt import Adaptation
from jaxrecon.estimation._belief import Belief, Parts
from jaxrecon.estimation._driver import innovations_by_sensor, own_moments
from jaxrecon.estimation._estimate import Innovations
from jaxrecon.estimation._guards import Fault
from jaxrecon.estimation._methods import Method
from jaxrecon.estimation._outliers import Outliers
from jaxrecon.estimation._passes import histories, moments, solving_for_all, void_if
from jaxrecon.estimation._status import Status, raise_failure
from jaxrecon.estimation._step import advance, start
from jaxrecon.model import At, Model
from jaxrecon.model._arrays import check_precision, working_dtype
from jaxrecon.model._data import as_inputs, as_record
from jaxrecon.model._free import resolve
from jaxrecon.model._system import System


class FilterState(eqx.Module):
    """The filter after its latest reading. The fields are one row of an `Estimate`'s.

    `log_likelihood` is the total so far. It is a pytree of fixed shape, so a scan can carry it.
    """

    time: Float[Array, ""]
    mean: Any
    std: Any
    cov: Float[Array, "n n"]
    log_likelihood: Float[Array, ""]
    innovations: dict[str, Innovations]
    adaptation: dict[str, Array]
    status: Status
    names: tuple[str, ...] = eqx.field(static=True)
    _model: Model = eqx.field(repr=False)
    _parts: Parts = eqx.field(repr=False)
    _beliefs: tuple[Belief, ...] = eqx.field(repr=False)  # a second solves for consider parameters
    _index: Int[Array, ""] = eqx.field(repr=False)
    _joint: Any = eqx.field(repr=False)


def init(
    model: Model,
    time: Any,
    readings: Mapping[str, Any],
    inputs: Any = None,
    *,
    method: Method | None = None,
    adapt: Adaptation | Sequence[Adaptation] = (),
    outliers: Outliers | None = None,
    throw: bool = True,
) -> FilterState:
    """Start a filter at `time`, where the prior holds, with the first row of data.

    Every sensor needs a reading here, to fix its shape; NaN marks a missing one.
    """
    check_precision(model, "The model")
    parts = Parts(method, adapt, outliers)
    return _take_row(model, parts, None, time, readings, inputs, throw)


def step(
    state: FilterState,
    time: Any,
    readings: Mapping[str, Any],
    inputs: Any = None,
    *,
    throw: bool = True,
) -> FilterState:
    """Predict to `time`, and update with the next row. A sensor that is left out is missing.

    The result equals `filter`'s last row, so sensors see `at.dt` as zero.
    """
    gaps = {name: jnp.full_like(last.value, jnp.nan) for name, last in state.innovations.items()}
    return _take_row(state._model, state._parts, state, time, {**gaps, **readings}, inputs, throw)


def _take_row(
    model: Model,
    parts: Parts,
    state: FilterState | None,
    time: Any,
    readings: Mapping[str, Any],
    inputs: Any,
    throw: bool,
) -> FilterState:
    row = {name: as_record(value, f"reading {name!r}") for name, value in readings.items()}
    result = _update(model, parts, state, as_record(time, "time"), row, as_inputs(inputs, "inputs"))
    if throw:
        raise_failure(result.status)
    return result


@eqx.filter_jit
def _update(
    model: Model,
    parts: Parts,
    state: FilterState | None,
    time: Float[Array, ""],
    readings: dict[str, Array],
    inputs: Any,
) -> FilterState:
    model, parts = resolve((model, parts))
    dtype = working_dtype(model, readings, inputs) if state is None else state.cov.dtype
    at = At(time, jnp.zeros((), dtype), inputs)
    system = System(model, at, readings, dtype)
    systems = [system, solving_for_all(system)] if system.considered.any() else [system]

    beliefs, scores = [], []
    for index, each in enumerate(systems):
        belief = start(each, parts, at) if state is None else state._beliefs[index]
        belief = belief._replace(at=belief.at._replace(dt=(time - belief.at.t).astype(dtype)))
        belief, score, _ = advance(each, parts, belief, at, system.pack_readings(readings))
        beliefs.append(belief)
        scores.append(score)

    fault = Fault.first(*(belief.fault for belief in beliefs))
    row = jnp.int32(0) if state is None else state._index + 1
    first_bad = jnp.where(fault.code != 0, row, -1)
    total = void_if(fault.code != 0, scores[-1].log_likelihood)
    if state is not None:
        first_bad = jnp.where(state.status.ok, first_bad, state.status.step)
        total = total + state.log_likelihood
    return FilterState(
        time=time,
        **own_moments(system, moments(system, beliefs[0])),
        log_likelihood=total,
        innovations=innovations_by_sensor(system, scores[-1]._replace(weight=scores[0].weight)),
        adaptation=histories(system, parts, beliefs[0]),
        status=Status(fault.code, first_bad, fault.sensor, tuple(sorted(model.sensors))),
        names=system.state.names,
        _model=model,
        _parts=parts,
        _beliefs=tuple(beliefs),
        _index=row,
    )
