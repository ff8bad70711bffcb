"""The compiled halves of `init`, `step` and a `FilterState`'s methods."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxrecon.estimation._belief import Parts, Scores
from jaxrecon.estimation._driver import innovations_by_sensor, own_moments
from jaxrecon.estimation._estimate import Estimate
from jaxrecon.estimation._guards import only_if
from jaxrecon.estimation._packing import Flat, Static, flatten, unflatten
from jaxrecon.estimation._passes import histories, moments, moments_about, void_if
from jaxrecon.estimation._progress import (
    Progress,
    Row,
    Window,
    choose,
    systems_of,
    take,
    take_in_window,
)
from jaxrecon.estimation._reset import reset
from jaxrecon.estimation._resume import Checkpoint, check_inputs, checkpoint_of, resumed
from jaxrecon.estimation._rows import GivenRow, blank_row
from jaxrecon.estimation._status import Status
from jaxrecon.estimation._step import start
from jaxrecon.kernels import as_one_kernel, smooth_backward
from jaxrecon.model import At, Model, Noise
from jaxrecon.model._arrays import working_dtype
from jaxrecon.model._system import System


class Plan(NamedTuple):
    """All of a stream that is not an array."""

    structure: Any  # of the model and the parts
    others: tuple[Any, ...]  # their leaves, with None for each array
    dtype: Any
    names: tuple[str, ...]
    may_hold: bool  # whether a row can go without inputs of its own
    dividing: Static | None  # the plan to go on with after a step that is too long


class Carried(NamedTuple):
    progress: Progress
    window: Window | None


def split(model: Model, parts: Parts) -> tuple[Any, tuple[Any, ...], list[Array]]:
    """A `Plan`'s first two fields, and the arrays that they leave out."""
    leaves, structure = jax.tree.flatten((model, parts))
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return structure, others, [jnp.asarray(leaf) for leaf in leaves if eqx.is_array(leaf)]


@eqx.filter_jit
def begin(
    model: Model, parts: Parts, row: GivenRow, window: int | None, origin: Checkpoint | None
) -> tuple[Flat, Flat, tuple]:
    """The filter before its first row, that row, and the `Plan`'s `dtype` to `may_hold`."""
    dtype = working_dtype(model, row.readings, row.inputs)
    row = row._replace(readings=jax.tree.map(lambda each: each.astype(dtype), row.readings))
    system, at = _bind(model, row, dtype)
    if origin is None:
        beliefs = tuple(start(each, parts, at) for each in systems_of(system))
    else:
        check_inputs(origin, row.inputs)
        at = at._replace(t=origin.time.astype(float), inputs=origin.inputs)
        at = at._replace(elapsed=origin.elapsed.astype(dtype))
        widened = jax.tree.map(lambda a, b: a.astype(jnp.result_type(a, b)), row.inputs, at.inputs)
        row = row._replace(inputs=widened)
        beliefs = tuple(
            start(*resumed(each, parts, at, prior, origin), at)._replace(started=jnp.array(True))
            for each, prior in zip(systems_of(system), origin.priors, strict=False)
        )
    progress = Progress(beliefs, jnp.zeros((), dtype), jnp.int32(0), jnp.int32(-1))
    kept = None if window is None else Window.empty(window + 1, _packed(system, row), progress)
    may_hold = row.inputs is None or not (system.input_errors or system.motion.interpolates)
    facts = dtype, system.state.names, may_hold
    return flatten(Carried(progress, kept)), flatten(row), facts


@partial(jax.jit, static_argnums=(0, 1, 2))
def take_row(
    plan: Static, form: Static, row_form: Static, arrays: list[Array], numbers: Array, row: Array
) -> tuple[Flat, Flat]:
    """What the stream carries after one more row, and what it shows."""

    def work() -> tuple[Flat, Flat]:
        system, parts = _rebuild(plan, arrays, row_form)
        given = _packed(system, unflatten(Flat(row_form, row)))
        return _take(system, parts, _retyped(unflatten(Flat(form, numbers)), given.inputs), given)

    return as_one_kernel(work)


@partial(jax.jit, static_argnums=(0, 1, 2))
def take_row_at_once(*arguments: Any) -> tuple[Flat, Flat]:
    """As `take_row`, on the caller's thread. Waking another costs more than a small step does.

    JAX's CPU runtime stays on the caller's thread for a program that holds a callback. This one is
    never reached, so it changes the speed alone.
    """
    carried, (form, shown) = take_row(*arguments)
    if jax.default_backend() == "cpu":
        shape = jax.ShapeDtypeStruct(shown.shape, shown.dtype)
        shown = lax.cond(shown[0] < 0, lambda: jax.pure_callback(list, shape), lambda: shown)
    return carried, Flat(form, shown)


@eqx.filter_jit
def reset_beliefs(
    plan: Static, arrays: list[Array], row_form: Static, flat: Flat, mean: Any, spread: Noise | None
) -> tuple[Flat, Array]:
    """The filter before its latest row but with those beliefs, and that row's time."""
    system, parts = _rebuild(plan, arrays, row_form)
    progress, window = unflatten(flat)
    progress = reset(system, parts, progress, mean, spread)
    window = window and window._replace(used=jnp.zeros_like(window.used))
    return flatten(Carried(progress, window)), progress.beliefs[0].at.t


@jax.jit
def checkpoint(plan: Static, arrays: list[Array], row_form: Static, flat: Flat) -> Checkpoint:
    system, parts = _rebuild(plan, arrays, row_form)
    beliefs = unflatten(flat).progress.beliefs
    return checkpoint_of(system, beliefs, histories(system, parts, beliefs[0]))


@jax.jit
def smooth_window(plan: Static, arrays: list[Array], row_form: Static, flat: Flat) -> Estimate:
    if flat.numbers.ndim > 1:
        return jax.vmap(partial(smooth_window, plan, arrays, row_form))(flat)
    system, parts = _rebuild(plan, arrays, row_form)
    latest, window = unflatten(flat)
    if window is None:
        raise ValueError("The stream keeps no rows to smooth. Start it with init(..., window=rows)")

    def forward(progress: Progress, slot: tuple[Row, Array]) -> tuple[Progress, tuple]:
        row, used = slot
        taken, scores, link = only_if(used, lambda: take(system, parts, progress, row, True))
        taken = choose(used, taken, progress)
        return taken, (taken.beliefs[0], scores, link, histories(system, parts, taken.beliefs[0]))

    oldest = jax.tree.map(lambda column: column[window.used.argmax()], window.before)
    beliefs, scores, links, adaptation = lax.scan(forward, oldest, (window.rows, window.used))[1]
    void = ~window.used | latest.fault.fatal

    def finish(correction: Array, cov: Array, anchor: Array, offset: Array, void: Array) -> Any:
        return moments_about(system.layout, anchor, offset + correction, cov, void)

    smoothed = smooth_backward(
        links, system.considered, finish, beliefs.anchor, beliefs.offset, void
    )
    terms = void_if(latest.fault.fatal, scores.log_likelihood)
    innovations, adaptation = jax.vmap(void_if)(
        void, (innovations_by_sensor(system, scores), adaptation)
    )
    return Estimate(
        time=jnp.where(window.used, window.rows.time, window.rows.time[window.used.argmax()]),
        **own_moments(system, smoothed),
        log_likelihood=terms.sum(),
        step_log_likelihood=terms,
        innovations=innovations,
        adaptation=adaptation,
        status=_status(system, latest, scores.blurred[-1]),
        passes=jnp.int32(1),
        inputs=beliefs.at.inputs,
        _layout=system.state,
    )


@partial(jax.jit, static_argnums=(0, 1))
def field(name: str, form: Static, numbers: Array) -> Any:
    _, fields = unflatten(Flat(form, numbers))
    if name == "errors":
        return fields["_joint"].errors if fields["_joint"] else {}
    return fields[name]


def _take(system: System, parts: Parts, carried: Carried, row: Row) -> tuple[Flat, Flat]:
    progress, window = carried
    if window is None:
        progress, scores, _ = take(system, parts, progress, row)
    else:
        progress, window, scores = take_in_window(system, parts, progress, window, row)
    return flatten(Carried(progress, window)), _shown(system, parts, progress, scores)


def _shown(system: System, parts: Parts, progress: Progress, scores: Scores) -> Flat:
    """Its first number tells whether the status has anything to say."""
    belief, status = progress.beliefs[0], _status(system, progress, scores.blurred)
    fields = {
        "time": belief.at.t,
        **own_moments(system, moments(system, belief)),
        "log_likelihood": progress.log_likelihood,
        "innovations": innovations_by_sensor(system, scores),
        "adaptation": histories(system, parts, belief),
        "status": status,
    }
    return flatten((~status.ok | scores.blurred, fields))


def _status(system: System, progress: Progress, blurred: Array) -> Status:
    fault, sensors = progress.fault, tuple(channels.name for channels in system.sensors)
    imprecise = jnp.where(blurred, progress.rows - 1, -1)
    return Status(fault.code, progress.first_bad, fault.sensor, sensors, _imprecise=imprecise)


def _rebuild(plan: Static, arrays: list[Array], row_form: Static) -> tuple[System, Parts]:
    structure, others, dtype, *_ = plan.value
    remaining = iter(arrays)
    model, parts = structure.unflatten(next(remaining) if o is None else o for o in others)
    return _bind(model, blank_row(row_form), dtype)[0], parts


def _bind(model: Model, row: GivenRow, dtype: Any) -> tuple[System, At]:
    zero = jnp.zeros((), dtype)
    at = At(row.time, zero, row.inputs, zero)
    return System(model, at, row.readings, dtype), at


def _packed(system: System, row: GivenRow) -> Row:
    return Row(row.time, row.inputs, row.holds, system.pack_readings(row.readings))


def _retyped(carried: Carried, inputs: Any) -> Carried:
    """Give the earlier rows' inputs the types of these, which may be wider."""

    def has_inputs(node: Any) -> bool:
        return isinstance(node, At | Row)

    def retype(node: Any) -> Any:
        if not has_inputs(node):
            return node
        cast = jax.tree.map(lambda old, new: old.astype(new.dtype), node.inputs, inputs)
        return node._replace(inputs=cast)

    return jax.tree.map(retype, carried, is_leaf=has_inputs)
