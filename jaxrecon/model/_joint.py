"""The user's state together with all that a model adds to it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrecon.kernels import safe_sqrt
from jaxrecon.model._at import At
from jaxrecon.model._layout import Layout
from jaxrecon.model._slots import Slot, reported, seen_row


class Derived(NamedTuple):
    """A function of the state, and its first-order sigma. Both have time first."""

    mean: Any
    std: Any


class Joint(eqx.Module):
    """Moments over a system's whole `layout`: the user's `state`, the components, and the rest."""

    mean: Float[Array, "*steps packed"]
    cov: Float[Array, "*steps n n"]
    layout: Layout = eqx.field(static=True)
    state: Layout = eqx.field(static=True)
    slots: tuple[Slot, ...] = eqx.field(static=True)

    @property
    def errors(self) -> dict[str, Derived]:
        mean, first = self.mean[..., self.state.packed_size :], self.state.size
        found = {}
        for name, (shape, terms) in reported(self.slots).items():
            value: Any = sum(mean[..., rows] for rows in terms)
            variance: Any = sum(self.cov[..., first + i, first + j] for i in terms for j in terms)
            moments = value, safe_sqrt(variance)
            found[name] = Derived(*(jnp.reshape(m, m.shape[:-1] + shape) for m in moments))
        return found

    def arguments(self, packed: Float[Array, " packed"], at: At) -> tuple[Any, At]:
        """The `(x, at)` of a model function, at one value of the whole state."""
        own = self.state.packed_size
        return self.state.unpack(packed[:own]), seen_row(self.slots, packed[own:], at)
