"""Where in the record a model function is being asked."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


class _Row(NamedTuple):
    t: Float[Array, "*steps"]
    dt: Float[Array, "*steps"]
    inputs: Any


class At(_Row):
    """The second argument of every model function. It unpacks as `t, dt, inputs`.

    Attributes:
        t: The time.
        dt: From this row to the next; zero on the last.
        inputs: This row of `Data.inputs`, less any errors that the model gives them.
        elapsed: From the row before to this one; zero on the first.
        processes: The present values of the model's `processes`, by name.
    """

    elapsed: Any = None
    processes: Any = None
    sampling: Any = None  # for the engine: the row's place on any clocks of the inputs' own

    def __new__(
        cls,
        t: Any,
        dt: Any,
        inputs: Any,
        elapsed: Any = None,
        processes: Any = None,
        sampling: Any = None,
    ) -> Self:
        at = super().__new__(cls, t, dt, inputs)
        at.elapsed, at.processes, at.sampling = elapsed, processes, sampling
        return at

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**{name: getattr(self, name) for name in _FIELDS} | changes)


_FIELDS = (*_Row._fields, "elapsed", "processes", "sampling")
jax.tree_util.register_pytree_with_keys(
    At,
    lambda at: ([(jax.tree_util.GetAttrKey(name), getattr(at, name)) for name in _FIELDS], None),
    lambda _, values: At(*values),
)


def rows(time: Float[Array, " steps"], inputs: Any, dtype: Any) -> At:
    """Every row's `at`, stacked. The clock keeps its own precision."""
    steps = jnp.diff(time).astype(dtype)
    return At(time, jnp.pad(steps, (0, 1)), inputs, jnp.pad(steps, (1, 0)))
