"""For those who build models: numbers that never recompile, and a linearisation of one's own."""

from collections.abc import Callable
from numbers import Real
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxrecon.model._arrays import as_floats, check_precision

Tree = TypeVar("Tree")


def as_arrays(tree: Tree, field: str = "An input") -> Tree:
    """A pytree with each of its numbers as a floating-point array. Booleans and text stay.

    To `equinox.filter_jit` a Python number is a constant, so each new value would compile afresh.

    Raises `ValueError`, naming `field`, if float64 numbers would be rounded to float32.
    """

    def converted(leaf: Any) -> Any:
        if not (isinstance(leaf, Real) or eqx.is_array(leaf)) or jnp.result_type(leaf).kind == "b":
            return leaf
        return jnp.asarray(as_floats(leaf, field), float)

    check_precision(tree, field)
    return jax.tree.map(converted, tree)


def linearized(
    function: Callable[..., Any],
    point: Float[Array, " n"],
    *args: Any,
    span: Float[ArrayLike, "*#n"] | None = None,
    lower: Float[ArrayLike, "*#n"] | None = None,
) -> Any:
    """`function(point, *args)`, whose derivative by `point` is a slope that is held constant.

    Tuning differentiates a filter's Jacobians. Where they barely change, as over an orbit's error,
    leaving that out saves most of the work.

    Args:
        function: It may return any pytree of arrays. Derivatives by `args` pass as usual.
        point: A vector.
        span: With it, the slope is that of a secant this wide about each entry of `point`, which
            does not jump at a table's corners. A smoother may never settle on one that does.
        lower: Bounds that the secants keep above.
    """
    held = jax.lax.stop_gradient(point)
    if span is None:
        slope, value = _tangent_and_value(function, held, *args)
    else:
        widths = jnp.broadcast_to(jnp.asarray(span, held.dtype), held.shape)
        low = held - jnp.diag(widths) / 2
        if lower is not None:
            low = jnp.maximum(low, lower)
        ends = jax.vmap(lambda end: function(end, *args))(jnp.vstack([low, low + jnp.diag(widths)]))
        slope = jax.tree.map(
            lambda each: jnp.moveaxis(each[held.size :] - each[: held.size], 0, -1) / widths,
            jax.lax.stop_gradient(ends),
        )
        value = function(held, *args)
    return jax.tree.map(
        lambda slope, value: value + jnp.sum(slope * (point - held), axis=-1), slope, value
    )


@eqx.filter_jit  # so that it is traced once, however often a model uses it
def _tangent_and_value(function: Callable[..., Any], point: Array, *args: Any) -> Any:
    return jax.jacfwd(lambda x: (function(x, *args),) * 2, has_aux=True)(point)
