"""A model function, traced once and then replayed.

JAX keeps compiled code by the identity of a function, which says nothing of what it reads. The
traced program does: it changes with any global, attribute or array that shapes the result, and not
with the function object. Replaying it also makes certain that what is compiled is what was keyed.
"""

import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal

from jaxrecon.model._at import At
from jaxrecon.model._fingerprint import Fingerprint
from jaxrecon.model._layout import Layout
from jaxrecon.model._mistakes import explained, name_of


class _Trace(NamedTuple):
    """A function's operations, for arguments of one structure, shape and type."""

    operations: Jaxpr
    constants: list[Any]  # or, for a tracer that the function closes over, its place among them
    result: Any  # a tree, with a `_Computed` wherever the operations give a leaf
    key: Hashable
    # Not so if a derivative rule needs the function's own call, because it closes over its arrays.
    replays: bool
    mesh: Any  # the devices that it was traced for, which mark every operation

    def replay(self, captured: list[Any], arguments: list[Any]) -> Any:
        constants = [captured[c.place] if isinstance(c, _Computed) else c for c in self.constants]
        values = jax.core.eval_jaxpr(self.operations, constants, *arguments)
        return jax.tree.map(
            lambda r: values[r.place] if isinstance(r, _Computed) else r, self.result
        )


@dataclass(frozen=True)
class _Computed:
    place: int


class _Traces(dict):
    """By their arguments' types. All functions whose first traces are equal share one."""


_SHARED: "weakref.WeakValueDictionary[Hashable, _Traces]" = weakref.WeakValueDictionary()


@dataclass(frozen=True)
class _Source:
    """Where a program came from. Only the identity of its traces counts, so comparing is quick."""

    identity: int
    traces: _Traces = field(compare=False)
    function: Any = field(compare=False)  # less its arrays
    role: str = field(compare=False)
    convert: Callable | None = field(compare=False)
    captured: list[Any] = field(compare=False)  # the tracers that it closes over

    @property
    def first_arguments(self) -> Any:
        structure, types = next(iter(self.traces))
        return structure.unflatten(map(_example, types))

    def __reduce__(self) -> tuple:
        """A trace cannot be pickled, so the function is traced again."""
        return _retraced, (self.function, self.role, self.convert, self.first_arguments)


class Program(eqx.Module):
    """A function of `(x, at)` as it was when traced. Equal programs have equal structure."""

    arrays: list[Any]  # a module's own
    captured: list[Any]
    source: _Source = eqx.field(static=True)

    def __call__(self, x: Any, at: At) -> Any:
        source, arguments = self.source, (self.arrays, x, at._replace(sampling=None))
        types = _types(arguments)
        if types not in source.traces:
            _require_unchanged(source)
            captured = list(source.captured)
            trace = _trace(source.function, source.role, source.convert, arguments, captured)
            if not trace.replays or len(captured) > len(source.captured):
                return _with_arrays(source.function, self.arrays)(x, at)
            source.traces[types] = trace
        return source.traces[types].replay(self.captured, jax.tree.leaves(arguments))

    @property
    def __name__(self) -> str:
        return name_of(self.source.function).strip("`")


class Stamped(eqx.Module):
    """A function that cannot be replayed. It is compiled again if it or its program changes."""

    function: Any
    key: Hashable = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def is_program(function: Any) -> bool:
    return isinstance(function, Program | Stamped)


def is_unique(function: Any) -> bool:
    return isinstance(function, Stamped) and type(function.key) is object


def as_program(function: Any, role: str, x: Any, at: At, convert: Callable | None = None) -> Any:
    """The function as it is now, for arguments like these, which may be mere shapes.

    `role` names it in an error, and `convert` makes a pytree of what it returns.
    """
    if is_program(function):
        return function
    arrays = [leaf for leaf in jax.tree.leaves(function) if eqx.is_array(leaf)]
    bare = jax.tree.map(lambda leaf: _Computed(0) if eqx.is_array(leaf) else leaf, function)
    arguments, captured = (arrays, x, at), list[Any]()
    trace = _trace(bare, role, convert, arguments, captured)
    if not trace.replays:
        return Stamped(function, object() if captured else trace.key)
    traces = _shared(arguments, trace)
    return Program(arrays, captured, _Source(id(traces), traces, bare, role, convert, captured))


def stamped(function: Any, example: Any) -> tuple[Any, Any]:
    """Any function of one argument, such as a whole estimator, and the shapes of its result.

    A plain one may build a `Model` inside itself, so it comes back keyed on its program too.
    """
    if isinstance(function, eqx.Module):
        return function, eqx.filter_eval_shape(cast(Callable, function), example)
    program, shapes = jax.make_jaxpr(lambda given: function(given), return_shape=True)(example)
    return Stamped(function, Fingerprint(program.jaxpr, program.consts).key), shapes


def state_shapes(layout: Layout, dtype: Any) -> Any:
    """An `x` to trace with."""
    return layout.structure.unflatten(jax.ShapeDtypeStruct(f.shape, dtype) for f in layout.leaves)


def row_shapes(time: Any, inputs: Any, dtype: Any) -> At:
    """An `at` to trace with, from arrays whose leading axes are those of `time`."""

    def one_row(column: Any) -> jax.ShapeDtypeStruct:
        whole = jax.typeof(column)
        return _example(whole).update(shape=whole.shape[len(time.shape) :])

    step = jax.ShapeDtypeStruct((), dtype)
    return At(one_row(time), step, jax.tree.map(one_row, inputs), step)


def _shared(arguments: Any, trace: _Trace) -> _Traces:
    types = _types(arguments)
    return _SHARED.setdefault((types, trace.key), _Traces({types: trace}))


def _retraced(bare: Any, role: str, convert: Callable | None, arguments: Any) -> _Source:
    traces = _shared(arguments, _trace(bare, role, convert, arguments, []))
    return _Source(id(traces), traces, bare, role, convert, [])


def _trace(
    bare: Any, role: str, convert: Callable | None, arguments: Any, captured: list[Any]
) -> _Trace:
    """Adds to `captured` any tracer that the function closes over."""
    results = []

    def call(arrays: list[Any], x: Any, at: At) -> list[Any]:
        result = _with_arrays(bare, arrays)(x, at)
        if result is None:
            raise TypeError("it returns None. Does it lack a `return`?")
        leaves, structure = jax.tree.flatten(convert(result) if convert else result)
        computed = [leaf for leaf in leaves if _is_computed(leaf)]
        places = map(_Computed, range(len(computed)))
        results.append(
            jax.tree.unflatten(structure, [next(places) if _is_computed(v) else v for v in leaves])
        )
        return [v if isinstance(v, jax.Array) else np.asarray(v) for v in computed]

    try:
        program = jax.make_jaxpr(call)(*arguments)
    except Exception as error:
        raise explained(error, bare, role, *arguments[1:]) from None

    def kept(constant: Any) -> Any:
        if not isinstance(constant, jax.core.Tracer):
            return constant if isinstance(constant, jax.Array) else np.array(constant)
        if not any(constant is each for each in captured):
            captured.append(constant)
        return _Computed([constant is each for each in captured].index(True))

    constants = [kept(constant) for constant in program.consts]
    found = Fingerprint(program.jaxpr, constants)
    leaves, structure = jax.tree.flatten(results[0])
    key = found.key, structure, tuple(map(repr, leaves))
    operations, mesh = _with_own_literals(program.jaxpr), jax.sharding.get_abstract_mesh()
    trace = _Trace(operations, constants, results[0], key, replays=True, mesh=mesh)
    if not found.rules:
        return trace
    derivative = None if "custom_vjp" in found.rules else _derivative_key(trace, captured)
    return trace._replace(key=(key, derivative), replays=derivative is not None)


def _derivative_key(trace: _Trace, captured: list[Any]) -> Hashable | None:
    """Two programs may differ in their derivative rules alone. None if the rules do not replay."""

    def slopes(*values: Any) -> Any:
        def results(*values: Any) -> list[Any]:
            found = trace.replay(list(values[: len(captured)]), list(values[len(captured) :]))
            return [leaf for leaf in jax.tree.leaves(found) if eqx.is_inexact_array(leaf)]

        steps = [
            v if jnp.issubdtype(v.dtype, jnp.inexact) else np.zeros(v.shape, jax.dtypes.float0)
            for v in values
        ]
        return jax.jvp(results, values, tuple(steps))[1]

    types = [*map(jax.typeof, captured), *(variable.aval for variable in trace.operations.invars)]
    try:
        program = jax.make_jaxpr(slopes)(*map(_example, types))
    except Exception:  # whatever the cause, calling the function itself is safe
        return None
    if any(isinstance(constant, jax.core.Tracer) for constant in program.consts):
        return None
    return Fingerprint(program.jaxpr, program.consts).key


def _require_unchanged(source: _Source) -> None:
    """Before tracing for other arguments: one program must not mix old values with new."""
    first, arguments = next(iter(source.traces.values())), source.first_arguments
    if source.captured or first.mesh != jax.sharding.get_abstract_mesh():
        return  # the two traces would differ in any case
    if _trace(source.function, source.role, source.convert, arguments, []).key != first.key:
        raise RuntimeError(
            f"Something that {source.role} reads has changed since this Model was first used, or "
            "it draws random numbers. Build a new Model after any change."
        )


def _with_own_literals(operations: Jaxpr) -> Jaxpr:
    """A literal may share its memory with an array that the user goes on to change."""

    def own(atom: Any) -> Any:
        shared = isinstance(atom, Literal) and hasattr(atom.val, "__array__")
        return (
            Literal(np.array(atom.val), atom.aval) if shared and not atom.aval.weak_type else atom
        )

    steps = [step.replace(invars=list(map(own, step.invars))) for step in operations.eqns]
    return operations.replace(eqns=steps, outvars=list(map(own, operations.outvars)))


def _with_arrays(bare: Any, arrays: list[Any]) -> Any:
    remaining = iter(arrays)
    return jax.tree.map(lambda leaf: next(remaining) if isinstance(leaf, _Computed) else leaf, bare)


def _is_computed(leaf: Any) -> bool:
    """A Python number stays one, since it may stand for a whole leaf of the state."""
    return hasattr(leaf, "__array__") and not isinstance(leaf, float)


def _types(arguments: Any) -> tuple[Any, tuple]:
    leaves, structure = jax.tree.flatten(arguments)
    return structure, tuple(map(jax.typeof, leaves))


def _example(of: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(of.shape, of.dtype, weak_type=of.weak_type)
