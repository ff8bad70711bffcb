"""Which of a record's inputs are quantities, to be interpolated, and which are labels."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxrecon.model._at import At


def find_quantities(function: Callable[[At], Any], at: At, dtype: Any) -> list[bool]:
    """A flag for each leaf of the inputs. Floats are quantities, and booleans are not.

    Integers are if the function takes floats in their place and varies smoothly with them. An
    index fails the first test, and a mode that is only compared fails the second.
    """
    values, structure = jax.tree.flatten(at.inputs)

    def is_quantity(place: int) -> bool:
        def with_value(value: jax.Array) -> Any:
            inputs = jax.tree.unflatten(structure, [*values[:place], value, *values[place + 1 :]])
            return function(at._replace(inputs=inputs))

        if not jnp.issubdtype(values[place].dtype, jnp.integer):
            return jnp.issubdtype(values[place].dtype, jnp.floating)
        try:
            return _has_slope(with_value, jax.ShapeDtypeStruct(values[place].shape, dtype))
        except (TypeError, ValueError, IndexError):
            return False

    return [is_quantity(place) for place in range(len(values))]


def _has_slope(function: Callable[[jax.Array], Any], example: jax.ShapeDtypeStruct) -> bool:
    """JAX calls a derivative rule only for a value that depends on what is varied."""
    reached: list[bool] = []

    @jax.custom_jvp
    def watched(result: Any) -> Any:
        return result

    def rule(primals: tuple, tangents: tuple) -> tuple:
        reached.extend(not isinstance(each, SymbolicZero) for each in jax.tree.leaves(tangents))
        return primals[0], tangents[0]

    watched.defjvp(rule, symbolic_zeros=True)
    jax.eval_shape(
        lambda value: jax.jvp(lambda v: watched(function(v)), (value,), (value,)), example
    )
    return any(reached)
