"""What is known of a tuned value before the data."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float


class Within(eqx.Module):
    """A prior for a `Free` value, as a data sheet gives it: `Free(3.0, prior=Within(factor=2))`.

    Give one of `factor` and `std`. Each is one sigma, and may be an array like the value.

    Args:
        factor: For a positive value: its logarithm is normal, with a sigma of `log(factor)`.
        std: The value is normal, with this sigma.
        of: The centre. By default it is the start, and it stays there when the value is tuned.

    Raises:
        TypeError: Both or neither of `factor` and `std` are given.
        ValueError: `factor` is not above one, or `std` is not above zero.
    """

    factor: Float[Array, "..."] | None
    std: Float[Array, "..."] | None
    of: Float[Array, "..."] | None

    def __init__(
        self,
        *,
        factor: ArrayLike | None = None,
        std: ArrayLike | None = None,
        of: ArrayLike | None = None,
    ) -> None:
        if (factor is None) == (std is None):
            raise TypeError("Within takes exactly one of factor= and std=")
        self.factor = _checked(factor, "factor", above=1.0)
        self.std = _checked(std, "std", above=0.0)
        self.of = _checked(of, "of", above=-np.inf if factor is None else 0.0)

    def __call__(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The log density up to a constant; with a `factor`, that of the value's logarithm."""
        assert self.of is not None  # `Free` has set it
        if self.factor is not None:
            return -0.5 * (jnp.log(value / self.of) / jnp.log(self.factor)) ** 2
        assert self.std is not None
        return -0.5 * ((value - self.of) / self.std) ** 2


def prior_of_each(prior: Any, value: Any) -> tuple[Any, ...] | None:
    """One log-density function for each array in a `Free`'s value, as a pytree of arrays."""
    if prior is None:
        return None
    if not callable(prior):
        raise TypeError(
            "A Free's prior must be Within(factor=...), Within(std=...), or a function that gives "
            f"the log density of the value; given {type(prior).__name__}"
        )
    starts = [leaf for leaf in jax.tree.leaves(value) if eqx.is_inexact_array(leaf)]
    if isinstance(prior, Within) and prior.of is None:
        return tuple(
            eqx.tree_at(lambda within: within.of, prior, start, is_leaf=lambda node: node is None)
            for start in starts
        )
    is_pytree = isinstance(prior, eqx.Module | jax.tree_util.Partial)
    return (prior if is_pytree else jax.tree_util.Partial(prior),) * len(starts)


def _checked(given: ArrayLike | None, field: str, above: float) -> Array | None:
    if given is None:
        return None
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(given)):
        numbers = np.asarray(given, float)
        if not np.all(np.isfinite(numbers) & (numbers > above)):
            limit = f" and above {above:g}" if np.isfinite(above) else ""
            raise ValueError(f"Within {field} must be finite{limit}; given {given}")
    return jnp.asarray(given, float)
