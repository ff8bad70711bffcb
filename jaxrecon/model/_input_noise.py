"""The white errors of a record's inputs: one for each sample, however many rows it spans."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrecon.kernels import Covariance
from jaxrecon.model._at import At
from jaxrecon.model._layout import Layout
from jaxrecon.model._uncertainty import Noise, bind_noise, by_name, given_form, named_blocks

Errors = Float[Array, " errors"]
Carried = Float[Array, " carried"]


class InputNoise:
    """What a filter carries of these errors is the present sample's.

    Between the samples of an input that is interpolated, it is that and the next sample's.
    """

    def __init__(self, noise: Noise, x: Any, at: At, interpolates: bool, dtype: Any) -> None:
        if at.inputs is None:
            raise ValueError("The model has input_noise, and the data has no inputs")
        self._layout = Layout.of(at.inputs)
        self._spread = bind_noise(noise, self._layout, "input_noise", dtype)
        self._noisy = self._spread(x, at).leaves
        self.leaves = [self._layout.leaves.index(leaf) for leaf in self._noisy]
        self.size = sum(len(leaf.tangent) for leaf in self._noisy)
        self.spans_rows = at.sampling is not None
        self.looks_ahead = self.spans_rows and interpolates
        if self.spans_rows:
            clock_of = {leaf: k for k, clock in enumerate(at.sampling) for leaf in clock.leaves}
            sizes = [len(leaf.tangent) for leaf in self._noisy]
            self._clocks = np.repeat([clock_of[leaf] for leaf in self.leaves], sizes)
            self._refuse_joined_clocks(noise, x, at, clock_of)

    def covariance(
        self, x: Any, at: At, seen: Callable[[At], At], upcoming: bool = False
    ) -> Covariance:
        """Of the samples that a row holds, or of the next. `seen` prepares a row for functions."""
        if not self.spans_rows or not self.size:
            return self._spread(x, seen(at)).covariance
        blocks = []
        for index in np.unique(self._clocks):
            sample = at.sampling[index].upcoming if upcoming else at.sampling[index].current
            own = np.flatnonzero(self._clocks == index).tolist()
            blocks.append(self._spread(x, seen(sample)).covariance.take(own))
        places = np.argsort(np.argsort(self._clocks, kind="stable"))
        return Covariance.independent(blocks).take(places.tolist())

    def present(self, carried: Carried, at: At, fraction: str = "fraction") -> Errors:
        """The errors of the row's own inputs; or, by its `next_fraction`, of the next row's."""
        if not self.looks_ahead:
            return carried
        current, upcoming = carried[: self.size], carried[self.size :]
        return current + self._of_each(at, fraction) * (upcoming - current)

    def advance(self, carried: Carried, fresh: Errors, at: At) -> Carried:
        """What the next row carries. `fresh` enters where that row has a new sample."""
        if not self.spans_rows:
            return fresh
        shifted = jnp.concatenate([carried[self.size :], fresh])
        ends = jnp.tile(self._of_each(at, "ends"), carried.size // self.size)
        return jnp.where(ends, shifted, carried)

    def perturb(self, inputs: Any, errors: Errors) -> Any:
        values, start = jax.tree.leaves(inputs), 0
        for place, leaf in zip(self.leaves, self._noisy, strict=True):
            stop = start + len(leaf.tangent)
            values[place] = values[place] + errors[start:stop].reshape(leaf.shape)
            start = stop
        return self._layout.structure.unflatten(values)

    def _of_each(self, at: At, field: str) -> Array:
        return jnp.stack([getattr(at.sampling[clock], field) for clock in self._clocks])

    def _refuse_joined_clocks(self, noise: Noise, x: Any, at: At, clock_of: dict) -> None:
        form, value = given_form(noise)
        value = by_name(value(x, at), form) if callable(value) else value
        for name, leaves, entry in named_blocks(value, self._layout, f"input_noise {form}"):
            clocks = {clock_of[self._layout.leaves.index(leaf)] for leaf in leaves}
            if len(clocks) > 1 and np.ndim(entry) == 2:
                raise ValueError(
                    f"input_noise correlates {name!r}, which are on different clocks. Give each "
                    "its own noise, or both one clock"
                )
