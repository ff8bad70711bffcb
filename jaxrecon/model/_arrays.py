"""How users' numbers and functions become pytree leaves, and at what precision."""

from collections.abc import Callable
from datetime import timedelta
from numbers import Number
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrecon.model._plain import is_missing, plain_numbers

ENABLE_FLOAT64 = 'jax.config.update("jax_enable_x64", True)'


class Mark(eqx.Module):
    """The base of `Free`, which conversions leave as it is."""

    value: eqx.AbstractVar[Any]


def is_free(node: object) -> bool:
    return isinstance(node, Mark)


def float64_is_on() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def refuse_lost_precision(field: str) -> None:
    """Call on meeting float64 input."""
    if not float64_is_on():
        raise ValueError(
            f"{field} is float64, and JAX is set to round it to float32. Add the line "
            f"{ENABLE_FLOAT64} after importing jax, or pass float32 arrays to work in float32."
        )


def is_array_like(value: Any) -> bool:
    """Whether `value` stands for one array. A list of numbers does; a tuple is a pytree."""
    if isinstance(value, list):
        return all(is_missing(item) or is_array_like(item) for item in value)
    return isinstance(value, Number | range | timedelta) or hasattr(value, "__array__")


def as_array(value: Any, field: str) -> Any:
    """One array, keeping an integer or boolean type. Missing entries become NaN."""
    value = plain_numbers(value, field)
    check_fits(value, field)
    try:
        return jnp.asarray(value)
    except (TypeError, ValueError, OverflowError) as error:
        raise TypeError(f"{field} must be an array of numbers: {error}") from None


def check_fits(value: Any, field: str) -> None:
    """Refuse an array that JAX, with float64 off, would round or wrap."""
    if not isinstance(value, np.ndarray | jax.Array) or float64_is_on():
        return
    if value.dtype == np.float64:
        refuse_lost_precision(field)
    if isinstance(value, np.ndarray) and value.dtype.kind in "iu":
        narrow = value.astype(jax.dtypes.canonicalize_dtype(value.dtype))
        if not np.array_equal(narrow, value):
            raise ValueError(f"{field} has integers beyond 32 bits. Add the line {ENABLE_FLOAT64}")


def as_floats(value: Any, field: str) -> Any:
    """One floating-point array, or a `Free` left as it is."""
    if is_free(value):
        return value
    array = as_array(float(value) if isinstance(value, int) else value, field)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{field} must be real, and is {array.dtype}")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def as_float_tree(tree: Any, field: str) -> Any:
    return jax.tree.map(
        lambda leaf: as_floats(leaf, field),
        tree,
        is_leaf=lambda node: is_free(node) or is_array_like(node),
    )


def as_function(function: Any, field: str) -> Any:
    """A model function that is a pytree, so that a whole model can pass through `jax.jit`."""
    if not (callable(function) or is_free(function)):
        raise TypeError(f"{field} must be a function of (x, at), and is {type(function).__name__}")
    is_pytree = isinstance(function, eqx.Module | jax.tree_util.Partial)
    return function if is_pytree else PlainFunction(function)


class PlainFunction(eqx.Module):
    function: Callable = eqx.field(static=True)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)


def working_dtype(*trees: Any) -> np.dtype:
    """The widest precision among the arrays. Python's own numbers follow the others."""
    floats = [leaf for leaf in jax.tree.leaves(trees) if eqx.is_inexact_array(leaf)]
    return jnp.promote_types(jnp.result_type(*floats, 0.0), jnp.float32)


def check_precision(tree: Any, field: str) -> None:
    """Refuse numbers that are about to be rounded to float32, or already have been."""
    wide = float64_is_on()
    for leaf in jax.tree.leaves(tree):
        dtype = getattr(leaf, "dtype", None)
        if not wide and dtype == np.float64:
            refuse_lost_precision(f"An array in {field}")
        if wide and dtype == np.float32 and getattr(leaf, "weak_type", False):
            raise ValueError(
                f"{field} was built before {ENABLE_FLOAT64}, so its numbers were rounded to "
                "float32. Build it again."
            )


# A model that was pickled names it so.
_Function = PlainFunction
