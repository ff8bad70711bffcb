"""Readings and inputs, from arrays, lists and tables."""

import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrecon.model._arrays import (
    as_array,
    as_floats,
    check_fits,
    float64_is_on,
    is_array_like,
)
from jaxrecon.model._layout import path_name
from jaxrecon.model._plain import plain_numbers


class Columns(dict):
    """A table of inputs. Its columns go by name, and in arithmetic it is the array of them all."""

    __array_ufunc__ = None  # so that NumPy's arrays leave their operators to it

    def __jax_array__(self) -> Array:
        return jnp.stack(list(self.values()), axis=-1)

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(key) if isinstance(key, str) else self.__jax_array__()[key]

    def __iter__(self) -> Iterator:
        """The names; but one row unpacks into its numbers, as an array would."""
        is_row = all(getattr(column, "ndim", None) == 0 for column in self.values())
        return iter(self.values() if is_row else self.keys())

    def __neg__(self) -> Array:
        return -self.__jax_array__()


def _act_as_array(name: str) -> None:
    operation: Callable = getattr(operator, name)
    setattr(Columns, f"__{name}__", lambda self, other: operation(self.__jax_array__(), other))
    setattr(Columns, f"__r{name}__", lambda self, other: operation(other, self.__jax_array__()))


for _name in ("add", "sub", "mul", "truediv", "pow", "matmul"):
    _act_as_array(_name)
jax.tree_util.register_pytree_with_keys(
    Columns,
    lambda table: ([(jax.tree_util.DictKey(k), v) for k, v in table.items()], tuple(table.keys())),
    lambda names, columns: Columns(zip(names, columns, strict=True)),
)


def named_columns(table: Any) -> dict[str, Any] | None:
    """The columns of a mapping, a data frame or a structured array; None for anything else."""
    if isinstance(table, Mapping):
        return dict(table)
    if not hasattr(table, "__array__"):
        return None
    names = getattr(getattr(table, "dtype", None), "names", None) or getattr(table, "columns", None)
    if names is None or not all(isinstance(name, str) for name in names):
        return None
    if len(set(names)) < len(names):
        raise ValueError(f"A table's columns need distinct names; given {list(names)}")
    return {name: table[name] for name in names}


def host_record(values: Any, field: str) -> Any:
    """Measured values as floats, in NumPy unless they are JAX's already.

    Here Python's numbers count as float64, so that none is rounded in silence.
    """
    values = plain_numbers(values, field)
    if isinstance(values, jax.Array) or (
        isinstance(values, list | tuple)
        and any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values))
    ):
        return as_floats(values, field)
    try:
        array = np.asarray(values)
    except ValueError:
        raise TypeError(f"{field} must be an array, and its rows differ in length") from None
    if array.dtype.kind in "iub":
        narrow = not float64_is_on() and np.array_equal(array.astype(np.float32), array)
        array = array.astype(np.float32 if narrow else float)
    elif array.dtype.kind != "f":
        return as_floats(values, field)
    elif not float64_is_on() and np.isnan(array).all():
        array = array.astype(np.float32)  # a gap has no digits to lose
    check_fits(array, field)
    return array


def as_record(values: Any, field: str) -> Array:
    """As `host_record`, for JAX."""
    return jnp.asarray(host_record(values, field))


def as_inputs(inputs: Any, field: str) -> Any:
    """A pytree of arrays. A table's columns go by name; a table under a name is one array."""
    if not isinstance(inputs, dict) and (columns := named_columns(inputs)) is not None:
        inputs = columns if isinstance(inputs, Mapping) else Columns(columns)
    return jax.tree.map_with_path(
        lambda path, leaf: as_array(leaf, f"{field} {path_name(path)!r}" if path else field),
        inputs,
        is_leaf=is_array_like,
    )
