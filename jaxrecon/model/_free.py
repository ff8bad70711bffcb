"""The mark on a value that `tune` may change."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxrecon.model._arrays import Mark, as_floats, is_free
from jaxrecon.model._within import Within, prior_of_each


class Free(Mark):
    """A value to be tuned. Everywhere else it stands for the value that it holds.

    Args:
        value: The starting value: a number, an array, a dict of them, or an equinox module
            such as a network. As the `std` or `cov` of a `Noise` or a `Gaussian` it stays
            positive, or positive definite, by itself.
        lower: A bound that the value stays above. With one bound the search is in the
            logarithm of the distance from it, so `lower=0.0` suits any positive quantity.
        upper: A bound that the value stays below.
        name: The value's name in the fit; by default, its path in the model. Marks with the
            same name share one value, which keeps inside the bounds of each place. A mark without
            a name is a separate value in each place where it stands.
        scale: A typical change in a value without bounds; by default the size of the start,
            or one where the start is zero.
        prior: What is known beforehand: `Within(factor=2)`, `Within(std=0.05)`, or a function
            that gives the log density of each array in the value.
    """

    value: PyTree
    lower: Float[Array, "..."] | None
    upper: Float[Array, "..."] | None
    name: str | None = eqx.field(static=True)
    scale: Float[Array, "..."] | None
    _priors: tuple[Callable[[Array], Array], ...] | None

    def __init__(
        self,
        value: Any,
        *,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        name: str | None = None,
        scale: ArrayLike | None = None,
        prior: Within | Callable[[Array], Array] | None = None,
    ) -> None:
        if any(is_free(leaf) for leaf in jax.tree.leaves(value, is_leaf=is_free)):
            raise ValueError("Free holds another Free: mark the whole or its parts, not both.")
        self.value = _as_arrays(value)
        if not any(eqx.is_inexact_array(leaf) for leaf in jax.tree.leaves(self.value)):
            raise TypeError(
                f"Free needs numbers to tune, and a {type(value).__name__} holds none. "
                "Give it a number, an array, or an equinox module with array fields."
            )
        self.lower, self.upper, self.scale = (
            None if given is None else jnp.asarray(given, float) for given in (lower, upper, scale)
        )
        self.name = name
        self._priors = prior_of_each(prior, self.value)


def resolve(tree: PyTree) -> PyTree:
    """Replace each `Free` in a pytree by its value."""
    return jax.tree.map(lambda node: node.value if is_free(node) else node, tree, is_leaf=is_free)


def _as_arrays(value: Any) -> PyTree:
    if isinstance(value, dict):
        return {key: _as_arrays(item) for key, item in value.items()}
    is_listed = isinstance(value, list | tuple) and all(
        isinstance(leaf, Real) or eqx.is_array(leaf) for leaf in jax.tree.leaves(value)
    )
    if is_listed and any(isinstance(item, eqx.Module) for item in value):
        return value
    if is_listed or isinstance(value, Real | np.ndarray | jax.Array):
        return as_floats(value, "Free value")
    return value
