"""A model with each of its functions as a `Program`: what every compiled entry point is given."""

import copy
import weakref
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxrecon.model._arrays import PlainFunction, float64_is_on, is_free, working_dtype
from jaxrecon.model._components import with_processes
from jaxrecon.model._data import Data
from jaxrecon.model._free import resolve
from jaxrecon.model._layout import Layout, path_name
from jaxrecon.model._model import Continuous, Model
from jaxrecon.model._program import (
    Program,
    as_program,
    is_program,
    is_unique,
    row_shapes,
    state_shapes,
)
from jaxrecon.model._solvers import AdaptiveRK
from jaxrecon.model._system import MOST_STATES, limit_size
from jaxrecon.model._uncertainty import by_name

_NOISE_FORMS = ("std", "cov", "factor")
_GAP = 3  # median steps. It only chooses what is compiled first, and changes no result.


class _Known(NamedTuple):
    structure: Any
    leaves: list[Any]
    by_row: dict[Any, Model]


class _Key(NamedTuple):
    programs: Any
    divides: bool  # though the model was not built to


_KNOWN: dict[int, _Known] = {}


def traced(model: Model, data: Data) -> Model:
    """The model as its functions stand when it first meets rows like these.

    A `Free` inside a function is replaced by its value. Mistakes in the functions are raised here.
    """
    return traced_for_rows(model, data.time, data.readings, data.inputs)


def traced_for_rows(model: Model, time: Any, readings: Any, inputs: Any) -> Model:
    """As `traced`, from arrays whose leading axes are those of `time`: none, for a stream."""
    columns, layout = jax.tree.flatten((time, readings, inputs))
    row = layout, float64_is_on(), *((c.shape[len(time.shape) :], c.dtype) for c in columns)
    known = _what_is_known(model)
    if row in known.by_row:
        return known.by_row[row]
    try:
        result = trace_afresh(model, time, readings, inputs)
    except Exception as error:
        raise error.with_traceback(None) from None
    if result is not model and not _has_tracers(result):
        known.by_row[row] = result
    return result


def keyed(model: Model, records: Sequence[Data], divide: bool = False) -> Model:
    """For a study that compiles a program of its own around the estimator.

    The model keeps its leaves and their paths, `Free` ones included, but its structure changes
    exactly when its functions' programs do. It divides long steps if asked, or if a record has a
    gap. `unkeyed` undoes both.
    """
    first = records[0]
    try:
        present = trace_afresh(model, first.time, first.readings, first.inputs)
        programs = jax.tree.structure(present)
    except Exception:  # the estimator may supply other inputs, and else will tell the mistake
        present, programs = model, object()

    def swap(given: Any, program: Any) -> Any:
        is_plain = isinstance(given, PlainFunction) and isinstance(program, Program)
        return program if is_plain and not program.captured else given

    seen = _what_is_known(model).by_row.values()
    divide |= any(has_gap(record.time) for record in records)
    divide = can_divide(model) and (divide or not all(map(can_divide, seen)))
    result = jax.tree.map(swap, model, present, is_leaf=_is_whole)
    return _changed(dividing(result) if divide else result, _key=_Key(programs, divide))


def unkeyed(model: Any) -> Any:
    """A `keyed` model with its own functions again. Anything else is left as it is."""
    if not isinstance(model, Model) or model._key is None:
        return model
    if model._key.divides:
        model = _changed(model, dynamics=_changed(model.dynamics, divide=None))
    return jax.tree.map(
        lambda node: node.source.function if isinstance(node, Program) else node,
        _changed(model, _key=None),
        is_leaf=lambda node: isinstance(node, Program) and not node.arrays,
    )


def can_divide(model: Model) -> bool:
    """Whether its long steps would be reported, where `dividing(model)` would cross them."""
    dynamics = model.dynamics
    return (
        isinstance(dynamics, Continuous)
        and dynamics.divide is None
        and not isinstance(dynamics.solver, AdaptiveRK)
    )


def dividing(model: Model) -> Model:
    """The same model, with the code that divides long steps compiled in."""
    if not can_divide(model):
        return model
    return _changed(model, dynamics=_changed(model.dynamics, divide=True))


def remember_to_divide(model: Model) -> None:
    """Have `traced` give the dividing form from now on, since a step has needed it."""
    by_row = _what_is_known(model).by_row
    by_row.update({row: dividing(each) for row, each in by_row.items()})


def has_gap(time: Any) -> bool:
    """Whether any step, of one record or a stack, is known to be far longer than most."""
    if isinstance(time, jax.core.Tracer | jax.ShapeDtypeStruct):
        return False
    steps = np.diff(time)
    return bool(steps.any() and steps.max() > _GAP * np.median(steps[steps != 0]))


def trace_afresh(model: Model, time: Any, readings: Any, inputs: Any) -> Model:
    if all(map(is_program, filter(_is_function, jax.tree.leaves(model, is_leaf=_is_whole)))):
        return model
    dtype = working_dtype(resolve(model), readings, inputs)
    layout = Layout.of(resolve(model.prior.mean))
    limit_size("states", layout.size, MOST_STATES)
    x, at = state_shapes(layout, dtype), row_shapes(time, inputs, dtype)

    def program(path: Any, node: Any, only_settings: bool) -> Any:
        keys = [path_name([key]) for key in path]
        if not _is_function(node) or (only_settings and not _is_setting(keys)):
            return node
        role = _role(keys)
        is_noise = keys[-1] in _NOISE_FORMS and not _is_setting(keys)
        convert = partial(by_name, field=role) if is_noise else None
        return as_program(resolve(node), role, x, at, convert)

    def with_programs(model: Model, only_settings: bool) -> Model:
        return jax.tree.map_with_path(
            partial(program, only_settings=only_settings), model, is_leaf=_is_whole
        )

    # The processes' settings fix the shapes that the other functions see in `at.processes`.
    model = with_programs(model, only_settings=True)
    if model.processes:
        at = eqx.filter_eval_shape(with_processes, resolve(model), x, at, dtype)
    return with_programs(model, only_settings=False)


def _is_whole(node: Any) -> bool:
    """Where a walk over a model stops. The prior of a `Free` is a function, but not the model's."""
    return callable(node) or is_free(node)


def _is_function(node: Any) -> bool:
    return callable(node.value if is_free(node) else node)


def _is_setting(keys: list[str]) -> bool:
    """Whether the path leads into a random process."""
    owner = keys[2:3] if keys[0] == "sensors" else keys[1:2] if keys[0] == "dynamics" else keys[:1]
    return not {"error", "force", "input_error", "processes"}.isdisjoint(owner)


def _role(keys: list[str]) -> str:
    if keys[0] != "sensors":
        return f"the {' '.join(keys)} function"
    return f"the {' '.join(keys[2:])} function of sensor {keys[1]!r}"


def _changed(module: Any, **fields: Any) -> Any:
    module = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module


def _same(old: list[Any], new: list[Any]) -> bool:
    return all(one is other for one, other in zip(old, new, strict=True))


def _has_tracers(tree: Any) -> bool:
    """Or a function that closes over one, and so has no key but its own."""
    nodes = jax.tree.leaves(tree, is_leaf=is_unique)
    return any(isinstance(node, jax.core.Tracer) or is_unique(node) for node in nodes)


def _what_is_known(model: Model) -> _Known:
    leaves, structure = jax.tree.flatten(model)
    known = _KNOWN.get(id(model))
    if known is None:
        weakref.finalize(model, _KNOWN.pop, id(model), None)
    # A model is frozen, but its dicts are not.
    if known is None or not (known.structure == structure and _same(known.leaves, leaves)):
        known = _KNOWN[id(model)] = _Known(structure, leaves, {})
    return known
